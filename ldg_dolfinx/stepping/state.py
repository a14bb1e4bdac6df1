"""The solution at one time, with its diagnostics."""

from dataclasses import dataclass, replace

import numpy as np

from ..discrete import reference
from ..discrete.discretization import Discretization
from ..discrete.extremes import extremes
from ..jit.kernel import Kernel
from ..jit.native import lanes
from ..parallel import largest, total
from ..symbolic import Expr, entries
from ..systems.reduced import Evaluation

SUPPLIERS = ("produced", "inflow", "regularized")
"""What changes the mass: reactions and sources, the boundary, and ε c_h."""


@dataclass(frozen=True)
class State:
    """W and U live on the owned cells; all else is reduced over the ranks.

    At t = 0, W is only a first guess. `supplied` is the mass that each of SUPPLIERS has added
    since then. The rates satisfy W · dU/dt = work + boundary_work − dissipation.
    """

    time: float
    W: np.ndarray
    U: np.ndarray
    entropy: float
    mass: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    supplied: np.ndarray
    diffusion: float = 0.0
    penalty: float = 0.0
    regularization: float = 0.0
    work: float = 0.0
    boundary_work: float = 0.0
    entropy_scale: float = 0.0
    dt: float = 0.0
    order: int = 0
    iterations: int = 0

    @property
    def dissipation(self) -> float:
        return self.diffusion + self.penalty + self.regularization


class Diagnostics:
    """Makes states. Extremes are taken at the quadrature points and on a lattice in each cell."""

    def __init__(self, discretization: Discretization) -> None:
        self._discretization = discretization
        self._basis, physics = discretization.basis, discretization.physics
        lattice, _ = reference.output_lattice(self._basis.cell, self._basis.degree)
        points = np.concatenate([self._basis.rule[0], lattice])
        points = np.pad(points, ((0, -len(points) % lanes()), (0, 0)), "edge")  # for full vectors
        self._table = self._basis.tabulate(points)
        self._batches = list(self._basis.batches(points))

        def pointwise(w: Expr) -> list[Expr]:
            return [physics.density(w), physics.entropy_density(physics.parts(w))]

        self._kernel = Kernel(pointwise, (physics.size,))

    def initial_state(self) -> State:
        initial, species = self._discretization.initial, self._discretization.physics.size
        return State(
            time=0.0,
            W=self._first_guess(),
            U=initial.moments,
            entropy=initial.entropy,
            mass=total(self._basis.comm, self._basis.masses(initial.moments)),
            lowest=initial.lowest[:species],
            highest=initial.highest[:species],
            supplied=np.zeros((len(SUPPLIERS), species)),
        )

    def state(self, time: float, terms: Evaluation, supplied: np.ndarray, tau: float) -> State:
        """The state after a stage of length `tau`, whose history had been `supplied` this mass."""
        basis, W = self._basis, terms.W
        entropy, bounds = 0.0, np.full((2, W.shape[1]), -np.inf)
        for points in self._batches:
            rho, density = self._kernel(points, basis.at_points(W[points.cells], self._table))
            entropy += np.vdot(density[:, : len(basis.rule[1])], basis.weights[points.cells])
            bounds = np.maximum(bounds, extremes(rho))
        bounds = largest(basis.comm, bounds)

        scale = self._discretization.scales.w
        rates = {
            "entropy": entropy,
            "diffusion": np.vdot(terms.fields.Z, terms.fields.Q),
            "penalty": terms.penalty_energy,
            "regularization": terms.regularization_energy,
            "work": np.vdot(W, terms.production),
            "boundary_work": np.vdot(W, terms.inflow) + terms.lifting_work,
            "entropy_scale": np.abs(W * terms.U).sum()
            + (np.abs(basis.integrals(terms.U)) @ scale).sum(),
        }
        sums = total(basis.comm, list(rates.values())).tolist()
        masses = [basis.masses(m) for m in (terms.U, terms.production, terms.inflow)]
        mass, *gains = total(basis.comm, [*masses, terms.regularization_mass])
        state = State(
            time, W, terms.U, 0.0, mass, -bounds[0], bounds[1], supplied + tau * np.array(gains)
        )
        return replace(state, **dict(zip(rates, sums, strict=True)))

    def _first_guess(self) -> np.ndarray:
        """s' of the projected datum. Near the edge, where s' may be infinite, of its cell means."""
        discretization, basis = self._discretization, self._basis
        physics, inner = discretization.physics, discretization.scales.inner_state
        means = basis.integrals(discretization.initial.moments) / discretization.volumes[:, None]
        if discretization.extent.touches_edge:
            absent = discretization.initial.highest[: physics.size] == 0
            means += np.where(absent, 1e-14, 1e-3) * (inner[: physics.size] - means)
        projection = basis.project(discretization.initial.moments)

        def guess(mean: Expr, weighted: Expr) -> list[Expr]:
            rho = mean if discretization.extent.near_edge else weighted / physics.weight
            return [physics.entropy_variable(physics.entropy.complete(entries(rho)))]

        kernel, moments = Kernel(guess, (physics.size,), (physics.size,)), []
        for points in basis.batches(*basis.rule):
            weights = basis.weights[points.cells, None]
            mean = means[points.cells, :, None] * np.ones_like(weights)
            (w,) = kernel(points, mean, basis.at_points(projection[points.cells]))
            moments.append(basis.moments(w * weights))
        return basis.project(np.concatenate(moments))
