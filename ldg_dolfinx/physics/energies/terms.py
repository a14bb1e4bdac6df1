"""The equation of the chemical potentials, and the free energy."""

from collections.abc import Sequence

import numpy as np
import ufl

from ...formulas.instant import Instant
from ...formulas.symbolic import Expr, entries, finite, gradients
from ...formulas.symbols import SETTINGS
from ...formulas.tracing import reads
from ...mesh.spaces.points import Points
from ..discretization import Discretization
from ..equations.equations import Equations
from ..equations.rounding import SIZES
from ..equations.traced import ZERO
from ..interfaces.blocks import Blocks, as_pairs
from ..interfaces.term import DIFFUSION, PRODUCTION, Evaluation, FreeEnergy, Iterate, Term
from .interaction import Interaction

BARRIER = 1e-8
"""An energy is followed down to this share of a part's size, and is continued by its Taylor
polynomial beyond. A logarithm then holds the stored density inside its bounds by a steep but finite
slope. A smaller share would cost Newton's method more iterations, and change no result."""


class ChemicalPotentials(Term):
    """The moments of V + βzφ + ∂e/∂ρ − μ, in the rows of the chemical potentials μ.

    The scheme's diffusion adds −div(κ∇ρ) to these. The energy is taken at the stored density P, and
    not at the limited one that reactions see. So μ is the exact derivative of the discrete energy.
    """

    def __init__(self, discretization: Discretization) -> None:
        equations, basis = discretization.equations, discretization.basis
        assert equations.energies
        self._basis = basis
        self._batches = list(basis.batches(*basis.rule))
        self._weights = discretization.weights
        self._rows = list(equations.energies.local)
        self.derives = [] if equations.energies.fourth_order else self._rows
        self._masses = discretization.masses
        self._pairs = _pairs(equations)
        self._values = equations.kernel(_defects, (), (equations.size,))
        self._slopes = equations.kernel(_slopes_of_defects, (), (equations.size,))

    def derive(self, X: np.ndarray, settings: np.ndarray) -> np.ndarray:
        return X[:, self._rows] + self._masses.solve(self._moments(X, settings))

    def residual(self, iterate: Iterate, ledger: np.ndarray) -> None:
        if not self.derives:
            moments = self._moments(iterate.X, iterate.settings)
            ledger[PRODUCTION][: len(moments), self._rows] -= moments

    def _moments(self, X: np.ndarray, settings: np.ndarray) -> np.ndarray:
        """Return the term's moments, as (owned cell, chemical potential, basis function)."""
        basis = self._basis
        moments = []
        for points in self._batches:
            P = basis.at_points(X[points.cells])
            (weighted,) = self._values(points, self._weights[points.cells], P, at=settings)
            moments.append(basis.moments(weighted))
        return np.concatenate(moments)

    def jacobian(self, iterate: Iterate, memo: None, blocks: Blocks) -> None:
        basis = self._basis
        for points in self._batches:
            cells = points.cells
            P = basis.at_points(iterate.X[cells])
            (weighted,) = self._slopes(points, self._weights[cells], P, at=iterate.settings)
            alone = cells[:, None]
            blocks.add(alone, alone, basis.mass(weighted), pairs=as_pairs(self._pairs))


class EnergyAccount(Term):
    """It adds nothing to the loss, and measures the free energy of a solution."""

    def __init__(self, discretization: Discretization, interaction: Interaction) -> None:
        equations, basis = discretization.equations, discretization.basis
        assert equations.energies
        self._discretization = discretization
        self._energies = equations.energies
        self._interaction = interaction
        self._batches = list(basis.batches(*basis.rule))
        self._kernel = equations.kernel(_energy_densities, (equations.size,))

    def free_energy(self, evaluation: Evaluation, W: np.ndarray) -> FreeEnergy:
        discretization, basis = self._discretization, self._discretization.basis
        iterate, N = evaluation.iterate, discretization.problem.model.size
        # Unlike the iterate, this P has any mending and any correction of the masses.
        P = discretization.stored(evaluation.U)
        energy = scale = 0.0
        moments = []
        for points in self._batches:
            weights = discretization.weights[points.cells]
            state = self._state_at(points, P, W, iterate.context.instant)
            density, magnitude, folded = self._kernel(points, state, at=iterate.settings)
            energy += float(np.vdot(density, weights))
            scale += float(np.vdot(magnitude, weights))
            moments.append(basis.moments(folded * weights[:, None]))

        driving = W.copy()
        driving[:, :N] *= discretization.equations.entropy_share
        driving[:, :N] += discretization.stored(np.concatenate(moments))
        masses = basis.masses(np.abs(evaluation.U))
        for i, j in self._energies.chemical_potentials.items():
            driving[:, i] += P[:, j]
            scale += masses[i] * iterate.context.scales.density[j]
        scale += float(np.vdot(np.abs(driving[:, :N]), np.abs(evaluation.U[:, :N])))
        energy += self._gradient_energy(evaluation, P)
        return FreeEnergy(energy, self._interaction.energy(evaluation, P), scale, driving)

    def _state_at(
        self, points: Points, P: np.ndarray, W: np.ndarray, instant: Instant
    ) -> np.ndarray:
        """Return the state at which e is taken, as (cell, component, point).

        A species of fourth order has P there, as in its chemical potential. Any other has u(w), as
        in the entropy, since nothing keeps its P within the bounds.
        """
        discretization, fourth_order = self._discretization, self._energies.fourth_order
        state = discretization.basis.at_points(P[points.cells])
        others = [i for i in range(discretization.problem.model.size) if i not in fourth_order]
        if others:
            w = discretization.basis.at_points(W[points.cells])
            state[:, others] = discretization.densities(instant, points, w)[:, others]
        return state

    def _gradient_energy(self, evaluation: Evaluation, P: np.ndarray) -> float:
        """Return this rank's share of ½∫∇P·κ∇P, with the LDG gradient and the penalty on jumps.

        The ledger has its derivative at the iterate X. The difference P − X, which mending makes,
        is added to first order.
        """
        species = self._energies.fourth_order
        if not species:
            return 0.0
        rows = [self._energies.chemical_potentials[i] for i in species]
        tests = self._discretization.basis.with_ghosts(P) - evaluation.iterate.ghosted / 2
        return float(np.vdot(tests[:, species], evaluation.ledger[DIFFUSION][:, rows]))


def _inside(equations: Equations, state: Sequence[Expr]) -> list[Expr]:
    """Return the nearest state in which each bounded part is at least BARRIER times its size."""
    parts = equations.parts
    sizes = [*(SETTINGS[SIZES + i] for i in range(equations.size)), *parts.room_terms]
    floors = [BARRIER * size for size in sizes]
    return parts.above(floors, equations.entropy.complete(list(state)))[: equations.size]


def _pairs(equations: Equations) -> list[tuple[int, int]]:
    """List the pairs of a chemical potential and a component that its `_defects` depend on."""
    energies = equations.energies
    assert energies
    return [
        (row, j)
        for row, law in energies.local.items()
        for j in (*sorted(reads(law.expression)), row)
    ]


def _tangent(equations: Equations, inside: list[Expr]) -> dict[tuple[int, int], Expr]:
    """Return the derivatives of `_defects` at an admissible state, by their `_pairs`."""
    pairs = _pairs(equations)
    slopes = gradients(lambda state: _by_row(equations, state), ufl.as_vector(inside), pairs)
    return dict(zip(pairs, map(ufl.as_ufl, slopes), strict=True))


def _by_row(equations: Equations, state: Sequence[Expr]) -> dict[int, Expr]:
    """Return V + βzφ + ∂e/∂ρ − μ at an admissible state, by the index of μ."""
    energies = equations.energies
    assert energies
    return {row: law(state) - state[row] for row, law in energies.local.items()}


def _defects(equations: Equations, dx: Expr, P: Expr) -> list[Expr]:
    """Build the kernel of `_by_row`, continued linearly beyond the barrier, times `dx`."""
    inside = _inside(equations, entries(P))
    defects = _by_row(equations, inside)
    for (row, j), slope in _tangent(equations, inside).items():
        if equations.bounded[j]:
            defects[row] += slope * (P[j] - inside[j])
    return [dx * ufl.as_vector(list(defects.values()))]


def _slopes_of_defects(equations: Equations, dx: Expr, P: Expr) -> list[Expr]:
    """Build the kernel of the derivatives of `_defects`, by pair."""
    tangent = _tangent(equations, _inside(equations, entries(P)))
    return [dx * finite(ufl.as_vector(list(tangent.values())))]


def _energy_densities(equations: Equations, state: Expr) -> list[Expr]:
    """Build the kernel of e, of the size of its terms, and of the folded terms of Ψ by species."""
    energies = equations.energies
    assert energies
    inside = _inside(equations, entries(state))
    # Along the line from there to the state, e is continued by its Taylor polynomial of degree 2.
    on_line = energies.energy([q + ZERO * (p - q) for p, q in zip(state, inside, strict=True)])
    slope = ufl.diff(on_line, ZERO)
    density = on_line + slope + ufl.diff(slope, ZERO) / 2

    # The second derivative along the ray through the state gives a size even at a minimum of e.
    scaled = energies.energy([q * (1 + ZERO) for q in inside])
    magnitude = abs(density) + abs(finite(ufl.diff(ufl.diff(scaled, ZERO), ZERO)))
    return [density, magnitude, energies.folded(inside)]
