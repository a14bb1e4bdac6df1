"""The energy of the densities in the potential V, which may depend on convolutions of them.

If V is an affine function of the densities whose linear part is symmetric, as with an even kernel,
it is the derivative of ½∫ωρ·(V(ρ) + V(0)). Any other V is the derivative of no energy.
"""

from functools import cached_property

import numpy as np

from ...base.parallel import total
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr, entries
from ...formulas.tracing import is_linear, reads, varies
from ...mesh.spaces.points import Points
from ..discretization import Discretization
from ..equations.equations import Equations
from ..interfaces.term import Evaluation

_ASYMMETRY = 1e-7
"""V is symmetric if it is so to within this share, which covers the quadrature of a kernel."""


class Interaction:
    """It measures that energy. All ranks use it together."""

    def __init__(self, discretization: Discretization) -> None:
        equations = discretization.equations
        assert equations.energies
        self._discretization = discretization
        self._species = equations.fields.first
        self._rows = equations.convolutions.rows
        self._reads = reads(equations.energies.users_potential.expression)
        self._is_given = discretization.problem.medium.potential is not None
        self._kernel = equations.kernel(_potential, (equations.size,))

    @cached_property
    def has_energy(self) -> bool:
        """Whether V is the derivative of an energy."""
        if not self._reads:
            return True
        equations = self._discretization.equations
        assert equations.energies
        V = equations.energies.users_potential
        laws = [V.like(entry) for entry in entries(V.expression)]
        felt = zip(self._rows, equations.convolutions.operands, strict=True)
        operands = [operand for row, operand in felt if row in self._reads]
        is_affine = all(is_linear(law, len(self._discretization.problem.names)) for law in laws)
        is_affine &= all(is_linear(operand, self._species) for operand in operands)
        return is_affine and self._reads <= set(self._rows) and self._is_symmetric()

    def _is_symmetric(self) -> bool:
        """Whether the linear part of V is so, which is tried on two random densities."""
        discretization, basis = self._discretization, self._discretization.basis
        instant = discretization.initial_instant
        random = np.random.default_rng(basis.comm.rank)
        first, second = random.normal(size=(2, *discretization.initial.moments.shape))
        at_zero = self._moments(self._first_empty, instant)
        N = self._species
        one = first[:, :N] * (self._moments_for(second, instant) - at_zero)
        other = second[:, :N] * (self._moments_for(first, instant) - at_zero)
        gap, size = total(basis.comm, [(one - other).sum(), np.vdot(one, one)])
        return bool(abs(gap) <= _ASYMMETRY * np.sqrt(size))

    def energy(self, evaluation: Evaluation, P: np.ndarray) -> float:
        """Return this rank's share of the energy for a solution's P, or 0 if V has none."""
        if not (self._is_given and self.has_energy):
            return 0.0
        N, iterate = self._species, evaluation.iterate
        X, instant = iterate.X, iterate.context.instant
        if not self._reads:
            return float(np.vdot(P[:, :N], self._moments(X, instant)))
        at_X, at_zero = self._moments(X, instant), self._moments(self._empty(instant), instant)
        # The energy is known at the iterate X. What mending has added counts to first order.
        return float(np.vdot(X[:, :N], at_X + at_zero) / 2 + np.vdot((P - X)[:, :N], at_X))

    def _empty(self, instant: Instant) -> np.ndarray:
        """Return the coefficients of the state without any density, with its convolutions."""
        operands = self._discretization.equations.convolutions.operands
        if any(varies(operand.expression) for operand in operands):
            return self._with_convolutions(0 * self._first_empty, instant)
        return self._first_empty

    @cached_property
    def _first_empty(self) -> np.ndarray:
        nothing = np.zeros_like(self._discretization.initial.moments)
        return self._with_convolutions(nothing, self._discretization.initial_instant)

    def _with_convolutions(self, P: np.ndarray, instant: Instant) -> np.ndarray:
        assert self._discretization.convolver
        P = P.copy()
        P[:, self._rows] = self._discretization.convolver(P, instant)
        return P

    def _moments_for(self, P: np.ndarray, instant: Instant) -> np.ndarray:
        """Return the `_moments` for these densities, whose convolutions are yet to be found."""
        return self._moments(self._with_convolutions(P, instant), instant)

    def _moments(self, P: np.ndarray, instant: Instant) -> np.ndarray:
        """Return ∫ωVφ in a state, as (owned cell, species, basis function)."""
        discretization, basis = self._discretization, self._discretization.basis
        moments = []
        for points in self._batches:
            (V,) = self._kernel(points, basis.at_points(P[points.cells]), at=instant)
            moments.append(basis.moments(V * discretization.weights[points.cells, None]))
        return np.concatenate(moments)

    @cached_property
    def _batches(self) -> list[Points]:
        basis = self._discretization.basis
        return list(basis.batches(*basis.rule))


def _potential(equations: Equations, state: Expr) -> list[Expr]:
    assert equations.energies
    return [equations.energies.users_potential(entries(state))]
