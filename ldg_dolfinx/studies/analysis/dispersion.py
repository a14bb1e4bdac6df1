"""The equations for a small wave on a uniform state, and the rate at which it grows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl

from ...base.errors import InputError
from ...formulas.compiling.kernel import compile_kernel
from ...formulas.symbolic import Expr, entries, parameter
from ...physics.convolutions.transform import KernelTransform
from ...physics.equations.equations import Equations
from ...physics.flow import drift_forms
from ...physics.problem import Problem

_SCANNED = np.geomspace(0.1, 1e6, 4000)
"""The wavenumbers at which growth is sought, in units of π over the longest side of the box."""
_SCAN_MARGIN = 1.01
"""The largest of those that grows is raised by this factor, which covers the gap to the next."""
_NOISE_OF_REACTIONS = 1e-10
"""A rate below this share of the reactions' fastest is no growth."""
_ROUND_OFF = 1e-14
"""Eigenvalues are known to this share of the largest."""
_NOISE_OF_TRANSPORT = 1e-13
"""In the scan, nor is one below this share of the rates of diffusion and flow."""


@dataclass(frozen=True)
class DispersionRelation:
    """The linearised equations. The `species` are the first components, and the `derived` the last.

    J: the Jacobian of the reactions, as (component, component). The row of a derived field has the
        derivative of its local terms, or of its operand.
    A: the diffusion matrix, with the drift in the fields, in the same shape.
    K: the anisotropy, as (axis, axis).
    V: the derivative of what the flows carry, as (component, axis, component).
    transforms: that of the kernel of each convolution. These are the first derived fields.
    """

    species: int
    derived: int
    J: np.ndarray
    A: np.ndarray
    K: np.ndarray
    V: np.ndarray
    transforms: Sequence[KernelTransform]

    @property
    def noise(self) -> float:
        """The largest rate that does not count as growth."""
        N = self.species
        return _NOISE_OF_REACTIONS * np.abs(np.linalg.eigvals(self.J[:N, :N])).max()

    def rates(self, k: np.ndarray) -> np.ndarray:
        """The largest growth rate of each wave vector in k, which is as (wave, axis).

        One that is lost in the round-off of its matrix counts as 0.
        """
        squares = np.einsum("mi,ij,mj->m", k, self.K, k)[:, None, None]
        matrices = self.J - squares * self.A
        if self.V.any() or self.transforms:
            matrices = matrices - 1j * np.einsum("ma,iaj->mij", k, self.V)
        if self.derived:
            matrices = self._without_derived_fields(matrices, k, squares)
        eigenvalues = np.linalg.eigvals(self._without_fields(matrices))
        rates = eigenvalues.real.max(axis=1)
        is_lost = np.abs(rates) < _ROUND_OFF * np.abs(eigenvalues).max(axis=1)
        return np.where(is_lost, 0, rates)

    def growth_limit(self, longest_side: float) -> float:
        """A wavenumber just beyond all that grow, or 0 if none does."""
        N, K = self.species, self.K
        scan = np.pi / longest_side * _SCANNED
        velocities = self.V[:N, :, :N].diagonal(axis1=0, axis2=2).T
        diffusion = scan**2 * np.abs(self.A[:N, :N]).max() * K.max()
        noise = self.noise + _NOISE_OF_TRANSPORT * (diffusion + scan * np.abs(velocities).max())
        # The slowest diffusion lets the shortest waves grow, unless species pass each other.
        directions = [np.linalg.eigh(K)[1][:, 0]]
        slips = velocities - velocities[0]
        directions += [slip / np.linalg.norm(slip) for slip in slips if slip.any()]
        if self.transforms and len(K) > 1:  # A kernel need not be round.
            directions += [*np.eye(len(K)), np.ones(len(K)) / np.sqrt(len(K))]
        growing = [scan[self.rates(np.outer(scan, direction)) > noise] for direction in directions]
        return _SCAN_MARGIN * np.concatenate(growing).max(initial=0)

    def _without_derived_fields(
        self, matrices: np.ndarray, k: np.ndarray, squares: np.ndarray
    ) -> np.ndarray:
        """The matrices for the other components, once each derived field has been put in."""
        first = len(self.J) - self.derived
        for j in reversed(range(first, len(self.J))):
            # The field is this row times the components before it.
            row = self.J[j, :j] + squares[:, 0] * self.A[j, :j]
            if j - first < len(self.transforms):
                row = row * self.transforms[j - first](k)[:, None]
            matrices = matrices[:, :j, :j] + matrices[:, :j, j, None] * row[:, None]
        return matrices

    def _without_fields(self, matrices: np.ndarray) -> np.ndarray:
        """The matrices for the species alone, once the fields have followed them."""
        N = self.species
        if matrices.shape[1] == N:
            return matrices
        followed = np.linalg.pinv(matrices[:, N:, N:]) @ matrices[:, N:, :N]
        return matrices[:, :N, :N] - matrices[:, :N, N:] @ followed


class UniformStates:
    """A problem's equations at uniform states, which list the species and the fields."""

    def __init__(
        self,
        equations: Equations,
        problem: Problem,
        source: Expr,
        transforms: Sequence[KernelTransform],
    ) -> None:
        self._equations = equations
        self._source = source
        self._transforms = transforms
        self._derived = int(equations.fields.derived.sum())
        shape = (equations.size - self._derived,)
        self._reactions = compile_kernel(self._build_reactions, shape)
        self._matrices = compile_kernel(self._build_matrices, shape)
        is_placed = self._reactions.needs_places or self._matrices.needs_places
        if is_placed or equations.has_potential or problem.membranes:
            raise InputError(
                "A uniform equilibrium needs a model, a source and a medium that do not depend on "
                "the position, and no potential or membrane."
            )

    def reactions(self, rho: np.ndarray) -> list[np.ndarray]:
        """The parts, f and its derivative, while the derived fields follow the state."""
        return [values[0] for values in self._reactions.at([rho])]

    def dispersion(self, rho: np.ndarray) -> DispersionRelation:
        """Linearise the equations at this state."""
        J, A, K, V = (values[0] for values in self._matrices.at([rho]))
        species = self._equations.fields.first
        return DispersionRelation(species, self._derived, J, A, K, V, self._transforms)

    def _completed(self, rho: Expr) -> list[Expr]:
        """Add the derived fields to a state."""
        equations, state = self._equations, entries(rho)
        uniform = np.zeros((1, equations.dimension))
        for operand, transform in zip(
            equations.convolutions.operands, self._transforms, strict=True
        ):
            state.append(parameter(transform(uniform)[0].real) * operand(state))
        if equations.energies:
            state += [law(state) for law in equations.energies.local.values()]
        return state

    def _build_reactions(self, rho: Expr) -> list[Expr]:
        equations = self._equations
        parts = equations.entropy.complete(self._completed(rho))
        all_rows = equations.f(parts) + self._source / equations.weight
        f = ufl.as_vector(entries(all_rows)[: len(rho)])
        return [ufl.as_vector(parts), f, ufl.diff(f, rho)]

    def _build_matrices(self, rho: Expr) -> list[Expr]:
        """Return the J, A, K and V of the dispersion relation."""
        equations = self._equations
        state = ufl.variable(ufl.as_vector(self._completed(rho)))
        parts = equations.entropy.complete(entries(state))
        laws = [
            *equations.convolutions.operands,
            *(equations.energies.local.values() if equations.energies else []),
        ]
        rows = entries(equations.f(parts))[: len(rho)] + [law(parts) for law in laws]
        K = equations.anisotropy
        if K is None:
            K = ufl.Identity(equations.dimension)
        A = equations.diffusion(parts) / equations.weight
        if equations.fields.drive_of:
            w = ufl.variable(equations.entropy.gradient(parts))
            A += A * ufl.diff(equations.density(w), w) * equations.fields.potential_matrix()
        carried = [
            drift_forms.flux(equations, i, state[i], parts)
            if i in equations.drifts
            else state[i] * equations.moving[i]
            for i in range(equations.size)
        ]
        V = ufl.diff(ufl.as_tensor(carried), state) / equations.weight
        return [ufl.diff(ufl.as_vector(rows), state), A, K, V]
