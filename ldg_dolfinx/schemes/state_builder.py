"""Making states: the entropy, the masses and the extremes of a solution."""

from functools import reduce

import numpy as np

from ..base.parallel import largest, total
from ..base.thresholds import NEGLIGIBLE
from ..formulas.instant import Instant
from ..formulas.symbolic import Expr, entries
from ..physics.discretization import Discretization
from ..physics.equations.equations import Equations, all_parts
from ..physics.interfaces.context import Stage
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.state import SUPPLIERS, EntropyRates, State
from ..physics.interfaces.term import Evaluation
from ..physics.scales.scales import Scales


class StateBuilder:
    """Extremes are taken at the quadrature points and on a lattice in each cell."""

    def __init__(self, discretization: Discretization) -> None:
        self.discretization, self._basis = discretization, discretization.basis
        basis, equations = self._basis, discretization.equations
        points, self._table = basis.samples
        self._samples = list(basis.batches(points))
        self._quadrature = list(basis.batches(*basis.rule))
        self._parts = equations.kernel(all_parts, (equations.size,))
        self._entropy_density = equations.kernel(_entropy_density, (equations.size,))

    def initial_state(self, scales: Scales, inner: np.ndarray, *, smooth: bool) -> State:
        """`inner` is a state well inside. A `smooth` datum's projection is admissible."""
        initial, N = self.discretization.initial, self.discretization.equations.size
        return State(
            instant=self.discretization.initial_instant,
            W=self._first_guess(inner[:N], smooth),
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
        found: Evaluation,
        stage: Stage,
        supplied: np.ndarray,
        lent: np.ndarray | float = 0.0,
    ) -> State:
        """After a `stage` whose history was `supplied` this mass.

        `lent` is this rank's share of what the walls have given to mend the means.
        """
        basis, context, fields = self._basis, stage.context, self.discretization.equations.fields
        conclusion, instant = operator.concluded(found), found.iterate.context.instant
        W, entropic = conclusion.W, conclusion.entropic_W
        U, N, own = found.U, len(supplied[0]), slice(fields.first)
        entropy = operator.energy(found) + self._entropy(entropic, instant)
        below, highest = largest(basis.comm, self._extremes(W, instant))

        magnitudes = np.abs(U[:, own])
        scale = np.vdot(np.abs(fields.driven(W)[:, own]), magnitudes)
        scale += basis.masses(magnitudes) @ context.scales.w[own]
        shares = [
            np.array([entropy, scale]),
            operator.entropy_rates(found, entropic),
            conclusion.masses,
        ]
        supplies = context.tau * operator.mass_rates(found)
        supplies[SUPPLIERS.index("inflow")] += lent
        shares += [basis.masses(U), supplies.ravel()]
        sums = total(basis.comm, np.concatenate(shares))
        entropy, scale, *rates = sums[:7].tolist()
        masses = sums[7:].reshape(-1, N)
        return State(
            instant=context.instant,
            W=W,
            U=U,
            scales=context.scales,
            entropy=entropy,
            mass=masses[0],
            lowest=-below[:N],
            highest=highest[:N],
            room=-below[N:],
            supplied=supplied + masses[2:],
            rates=EntropyRates(*rates),
            entropy_scale=scale,
            floor_mass=masses[0] - masses[1],
            scheme=operator.scheme,
            ranges=conclusion.ranges,
            front_distances=conclusion.front_distances,
            stage=stage,
            order=1,
        )

    def _entropy(self, W: np.ndarray, instant: Instant) -> float:
        """This rank's share."""
        basis, entropy = self._basis, 0.0
        for points in self._quadrature:
            w = basis.at_points(W.take(points.cells, 0))
            (density,) = self._entropy_density(points, w, at=instant)
            entropy += float(np.vdot(density, basis.weights.take(points.cells, 0)))
        return entropy

    def _extremes(self, W: np.ndarray, instant: Instant) -> np.ndarray:
        """The largest −value and value of each part on this rank."""
        bounds = []
        for points in self._samples:
            w = self._basis.at_points(W.take(points.cells, 0), self._table)
            (parts,) = self._parts(points, w, at=instant)
            bounds.append(self.discretization.extremes(parts, points.cells))
        return reduce(np.maximum, bounds)

    def _first_lowest(self) -> np.ndarray:
        """The datum's own counts the zeros beyond a confined species' region."""
        own, basis = self.discretization, self._basis
        lowest, W = own.initial.lowest[: own.equations.size].copy(), 0 * own.initial.moments
        if confined := list(map(own.equations.names.index, own.problem.confine)):
            rho = own.densities(own.initial_instant, basis.points(basis.cells), basis.at_points(W))
            found = own.extremes(rho, basis.cells)
            lowest[confined] = -largest(basis.comm, found)[0, confined]
        return lowest

    def _first_guess(self, inner: np.ndarray, smooth: bool) -> np.ndarray:
        """s' of the projected datum. On the edge, where s' is infinite, of means just inside."""
        own, basis, U = self.discretization, self._basis, self.discretization.initial.moments
        means, projection = basis.integrals(U) / own.volumes[:, None], basis.project(U)
        means += NEGLIGIBLE * (inner - means)
        kernel, moments = own.equations.kernel(_entropy_variable, inner.shape), []
        for points in basis.batches(*basis.rule):
            weights = basis.weights[points.cells, None]
            rho = means[points.cells, :, None] * np.ones_like(weights)
            if smooth:
                rho = (
                    basis.at_points(projection[points.cells])
                    * weights
                    / own.weights[points.cells, None]
                )
            moments.append(basis.moments(kernel(points, rho, at=own.initial_instant)[0] * weights))
        return basis.project(np.concatenate(moments))


def _entropy_density(equations: Equations, w: Expr) -> list[Expr]:
    return [equations.entropy_density(equations.parts_of(w))]


def _entropy_variable(equations: Equations, rho: Expr) -> list[Expr]:
    return [equations.entropy_variable(equations.entropy.complete(entries(rho)))]
