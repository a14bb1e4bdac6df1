"""Making states: the entropy, the masses and the extremes of a solution."""

from functools import reduce

import numpy as np

from ..base.parallel import largest, total
from ..formulas.instant import Instant
from ..formulas.symbolic import Expr, entries
from ..physics.discretization import Discretization
from ..physics.equations.equations import Equations, all_parts
from ..physics.interfaces.context import Stage
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.state import ENERGY, SUPPLIERS, EntropyRates, State
from ..physics.interfaces.term import Evaluation
from ..physics.scales.scales import Scales

_INWARD_SHARE = 1e-3
"""For the first guess of w, each cell's mean moves this share of the way to an inner state, since
s' is infinite on the edge."""
_ENTROPY_SUMS = 3 + len(EntropyRates._fields)
"""The number of a state's sums that concern the entropy: itself, its scale, the energy within
it, and its rates."""


class StateBuilder:
    """It makes a `State` of the initial datum or of a solution. All ranks call it together.

    Extremes are taken at the quadrature points and on a lattice in each cell. ω is the medium's
    weight, by which the densities are multiplied in the moments and the masses.
    """

    def __init__(self, discretization: Discretization) -> None:
        self.discretization = discretization
        self._basis = basis = discretization.basis
        equations = discretization.equations
        sample_points, self._sample_table = basis.samples
        self._samples = list(basis.batches(sample_points))
        self._quadrature = list(basis.batches(*basis.rule))
        self._parts = equations.kernel(all_parts, (equations.size,))
        self._entropy_density = equations.kernel(_entropy_density, (equations.size,))

    def initial_state(self, scales: Scales, inner_state: np.ndarray, *, smooth: bool) -> State:
        """The state at t = 0, whose W is only a guess.

        `inner_state` has the parts of a state well inside the admissible set. The datum is `smooth`
        if its projection is admissible.
        """
        initial, N = self.discretization.initial, self.discretization.equations.size
        return State(
            instant=self.discretization.initial_instant,
            W=self._first_guess(inner_state[:N], smooth),
            U=initial.moments,
            scales=scales,
            entropy=initial.entropy,
            mass=total(self._basis.comm, self._basis.masses(initial.moments)),
            lowest=self._first_lowest(),
            highest=initial.highest[:N],
            room=initial.lowest[N:],
            supplied=np.zeros((len(SUPPLIERS), N)),
        )

    def state(
        self,
        operator: Operator,
        evaluation: Evaluation,
        stage: Stage,
        supplied: np.ndarray,
        lent: np.ndarray | float = 0.0,
    ) -> State:
        """The state of the `evaluation` that solves a `stage`.

        supplied: as (supplier, species), the mass that had been added to the stage's history.
        lent: by species, this rank's share of what the walls have given to mend the means.
        """
        basis, context = self._basis, stage.context
        instant = evaluation.iterate.context.instant
        N = supplied.shape[1]
        conclusion = operator.concluded(evaluation)
        entropy = operator.energy(evaluation) + self._entropy(conclusion.entropic_W, instant)
        minus_lowest, highest = largest(basis.comm, self._extremes(conclusion.W, instant))

        entropy_scale = self._entropy_scale(conclusion.W, evaluation.U, context.scales)
        driving, energy = conclusion.entropic_W, 0.0
        free_energy = operator.free_energy(evaluation, driving)
        if free_energy:
            driving, energy = free_energy.driving, free_energy.energy
            entropy += energy + free_energy.interaction
            entropy_scale *= self.discretization.equations.entropy_share
            entropy_scale += free_energy.scale
        entropy_rates = operator.entropy_rates(evaluation, driving)
        supplies = context.tau * operator.mass_rates(evaluation)
        supplies[SUPPLIERS.index("inflow")] += lent
        # All the ranks' shares are summed in one call.
        shares = [
            np.array([entropy, entropy_scale, energy]),
            entropy_rates,
            conclusion.masses,
            basis.masses(evaluation.U),
            supplies.ravel(),
        ]
        sums = total(basis.comm, np.concatenate(shares))
        entropy, entropy_scale, energy, *rates = sums[:_ENTROPY_SUMS].tolist()
        by_species = sums[_ENTROPY_SUMS:].reshape(-1, N)
        mass, mass_of_U, supplies = by_species[0], by_species[1], by_species[2:]

        return State(
            instant=context.instant,
            W=conclusion.W,
            U=evaluation.U,
            scales=context.scales,
            entropy=entropy,
            mass=mass,
            lowest=-minus_lowest[:N],
            highest=highest[:N],
            room=-minus_lowest[N:],
            supplied=supplied + supplies,
            rates=EntropyRates(*rates),
            entropy_scale=entropy_scale,
            floor_mass=mass - mass_of_U,
            scheme=operator.scheme,
            ranges=conclusion.ranges,
            front_distances=conclusion.front_distances,
            stage=stage,
            order=1,
            extras={ENERGY: energy} if free_energy else {},
        )

    def _entropy(self, W: np.ndarray, instant: Instant) -> float:
        """This rank's share of the integral of the entropy density."""
        basis = self._basis
        entropy = 0.0
        for points in self._quadrature:
            w = basis.at_points(W.take(points.cells, 0))
            (density,) = self._entropy_density(points, w, at=instant)
            entropy += float(np.vdot(density, basis.weights.take(points.cells, 0)))
        return entropy

    def _entropy_scale(self, W: np.ndarray, U: np.ndarray, scales: Scales) -> float:
        """This rank's share of the size of the entropy's terms: |W| · |U| plus w's scale · mass."""
        fields = self.discretization.equations.fields
        species = slice(fields.first)
        magnitudes = np.abs(U[:, species])
        products = np.vdot(np.abs(fields.driven(W)[:, species]), magnitudes)
        return float(products + self._basis.masses(magnitudes) @ scales.w[species])

    def _extremes(self, W: np.ndarray, instant: Instant) -> np.ndarray:
        """The largest −value and value of each part on this rank, as (2, part)."""
        by_batch = []
        for points in self._samples:
            w = self._basis.at_points(W.take(points.cells, 0), self._sample_table)
            (parts,) = self._parts(points, w, at=instant)
            by_batch.append(self.discretization.extremes(parts, points.cells))
        return reduce(np.maximum, by_batch)

    def _first_lowest(self) -> np.ndarray:
        """Each species' least value at t = 0.

        That of a confined species is found anew, since the datum's counts the zeros beyond the
        species' region.
        """
        discretization, basis = self.discretization, self._basis
        equations, initial = discretization.equations, discretization.initial
        lowest = initial.lowest[: equations.size].copy()
        confined = [equations.names.index(name) for name in discretization.problem.confine]
        if confined:
            w = basis.at_points(0 * initial.moments)  # At t = 0 the densities are the datum's.
            points = basis.points(basis.cells)
            rho = discretization.densities(discretization.initial_instant, points, w)
            extremes = discretization.extremes(rho, basis.cells)
            lowest[confined] = -largest(basis.comm, extremes)[0, confined]
        return lowest

    def _first_guess(self, inner_densities: np.ndarray, smooth: bool) -> np.ndarray:
        """The coefficients of s' of the projected datum if it is `smooth`, else of its means."""
        discretization, basis = self.discretization, self._basis
        U = discretization.initial.moments
        projection = basis.project(U)
        means = basis.integrals(U) / discretization.volumes[:, None]
        means += _INWARD_SHARE * (inner_densities - means)
        kernel = discretization.equations.kernel(_entropy_variable, inner_densities.shape)
        moments = []
        for points in basis.batches(*basis.rule):
            cells = points.cells
            weights = basis.weights[cells, None]
            if smooth:
                # The projection is that of ωρ, and the discretization's weights include ω.
                weighted = basis.at_points(projection[cells]) * weights
                rho = weighted / discretization.weights[cells, None]
            else:
                rho = means[cells, :, None] * np.ones_like(weights)
            (w,) = kernel(points, rho, at=discretization.initial_instant)
            moments.append(basis.moments(w * weights))
        return basis.project(np.concatenate(moments))


def _entropy_density(equations: Equations, w: Expr) -> list[Expr]:
    """The kernel of s(u(w))."""
    return [equations.entropy_density(equations.parts_of(w))]


def _entropy_variable(equations: Equations, rho: Expr) -> list[Expr]:
    """The kernel of w = s'(ρ)."""
    return [equations.entropy_variable(equations.entropy.complete(entries(rho)))]
