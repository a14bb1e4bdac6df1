"""The scheme as a function of w alone: ζ, σ and q are eliminated cell by cell."""

from dataclasses import dataclass

import numpy as np

from ..discrete import operators
from ..discrete.discretization import Discretization
from ..jit.kernel import Kernel
from ..jit.native import lanes
from ..parallel import total
from .boundary import BoundaryTerms
from .cells import Cells, Fields

_SOFTENING = 1e-12


@dataclass(frozen=True)
class Evaluation:
    """The terms of dU/dt + `loss` = 0 at the coefficients W, as moments on the owned cells.

    The last four are this rank's shares of W·SW, W·εCW, the rate of mass from εC, and of the
    Dirichlet lifting's part in Z·Q.
    """

    W: np.ndarray
    U: np.ndarray
    loss: np.ndarray
    production: np.ndarray
    inflow: np.ndarray
    fields: Fields
    penalty_energy: float
    regularization_energy: float
    regularization_mass: np.ndarray
    lifting_work: float


class ReducedScheme:
    def __init__(self, discretization: Discretization) -> None:
        self.discretization = discretization
        self.basis, self.physics = discretization.basis, discretization.physics
        self.boundary = BoundaryTerms(discretization)
        self.cells = Cells(discretization, self.boundary.slots)
        self._source = Kernel(lambda dx: [dx * self.physics.source], ())
        self._load_time: float | None = None
        self.load = np.zeros((self.basis.owned, self.physics.size, self.basis.size))
        self.set_level(0.0)

    def set_time(self, time: float) -> None:
        """Move the data to this time. `load` holds the moments of the source."""
        self.physics.time.value = time
        varies = any(constant is self.physics.time for constant in self._source.constants)
        if self._load_time is None or (varies and time != self._load_time):
            patches, table = self.discretization.patches, self.basis.table
            (source,) = self._source(patches, patches.weights)
            source = source.reshape(*source.shape[:2], table.shape[1], lanes())
            self.load = patches.by_cell(table @ source)
        self._load_time = time

    def set_level(self, level: float) -> None:
        """Set the default regularisation to `level` times the mobility."""
        self.regularization = self.discretization.regularization(level)
        self.physics.softening.value = np.clip(level, _SOFTENING, 0.1) * bool(self.regularization)

    def evaluate(self, W: np.ndarray) -> Evaluation:
        basis, discretization, boundary = self.basis, self.discretization, self.boundary
        W = np.ascontiguousarray(W)
        variation = basis.with_ghosts(self._without_mean(W))
        inflow, lifting = boundary.evaluate(W)
        fields, U, production, divergence = self.cells.residual(W, variation, lifting)
        lifting_work = 0.0
        if len(boundary.fixed_cells):
            Q = discretization.patches.by_cell(fields.Q, boundary.fixed_cells)
            inflow[boundary.fixed_cells] -= np.einsum("cika,cikab->cib", Q, boundary.trace)
            lifting_work = np.vdot(Q, lifting)

        jumps = operators.apply(discretization.S, variation, discretization.eta)
        divergence += jumps
        energy, smoothed = 0.0, np.zeros(self.physics.size)
        if self.regularization:
            smoothing, energy = self.smoothing(W, variation)
            divergence += smoothing
            smoothed = -basis.masses(smoothing)
        production += self.load
        return Evaluation(
            W=W,
            U=U,
            loss=basis.sum_ghosts(divergence) - production - inflow,
            production=production,
            inflow=inflow,
            fields=fields,
            penalty_energy=np.vdot(jumps, variation),
            regularization_energy=energy,
            regularization_mass=smoothed,
            lifting_work=lifting_work,
        )

    def smoothing(self, W: np.ndarray, variation: np.ndarray) -> tuple[np.ndarray, float]:
        """This rank's shares of εC W and of W·εCW."""
        smoothing, energy = np.zeros(variation.shape), 0.0
        for index, (epsilon, C) in enumerate(self.regularization):
            sees_mean = index == 0 and self.discretization.space.regularization
            argument = self.basis.with_ghosts(W) if sees_mean else variation
            term = operators.apply(C, argument, epsilon)
            smoothing, energy = smoothing + term, energy + np.vdot(term, argument)
        return smoothing, energy

    def _without_mean(self, W: np.ndarray) -> np.ndarray:
        """G and S ignore constants, but their round-off on one would spoil long steps."""
        variation = W.copy()
        sums = total(self.basis.comm, self.basis.masses(W)) * self.basis.constant
        variation[..., 0] -= sums / self.basis.cell_map.size_global
        return variation

    def fields(self, evaluation: Evaluation) -> list[np.ndarray]:
        """The coefficients of ζ, σ and q on the owned cells."""
        by_cell, packed = self.discretization.patches.by_cell, evaluation.fields
        return [by_cell(packed.Z), by_cell(packed.Sigma), self.basis.project(by_cell(packed.Q))]
