"""When Newton's method is done. Sizes are densities relative to each species' size."""

import math
from typing import NamedTuple

import numpy as np

from ...base.last_result import keeps_last_result
from ...base.parallel import largest, total
from ...base.thresholds import FED, LEAK, NEGLIGIBLE, ROUND_OFF
from ...formulas.compiling.native import load
from ..discretization import Discretization
from ..interfaces.context import Context
from ..interfaces.term import Evaluation, Stiffness

SLOW = 0.2
"""An iteration that contracts by less renews the Jacobian."""
REDUCTION = 0.05
"""A guess of high order multiplies the last steps' errors about twentyfold, so an early stop must
take the residual down by that much, however small it is."""


class Tolerances(NamedTuple):
    """A solve may stop at the `loose` one, if it can keep the masses and bounds of the `tight`."""

    tight: float
    loose: float


class ComponentScales(NamedTuple):
    """What one component's errors are compared with, in one stage.

    scale: its size.
    floor: what stands in for its magnitude once it has all but vanished.
    least: what others could have fed it.
    unshared: the relative defect of its mass that round-off explains.
    noise: the same of its residual and of its change, as densities.
    """

    scale: float
    floor: float
    least: float
    unshared: float
    noise: tuple[float, float] = (0.0, 0.0)


class IterateSizes(NamedTuple):
    """Of one iterate, in the worst species.

    stiff: the residual over the step's stiffness.
    imbalance: the defect of the mass, beyond round-off.
    held: by species, its largest magnitude.
    amounts: by species, what it may amount to after the next update.
    defect: by species, the mass that the residual has.
    """

    residual: float
    change: float
    stiff: float
    imbalance: float
    held: np.ndarray
    amounts: list[float]
    defect: np.ndarray


class Criterion:
    """Measures iterates."""

    def __init__(self, discretization: Discretization) -> None:
        self._basis, self._volume = discretization.basis, discretization.volume
        self._per_volume = 1 / (discretization.volumes * self._basis.constant)
        conditions = {i for w in discretization.walls for i in (*w.values, *w.fluxes, *w.outflow)}
        self._walled = [i in conditions for i in range(discretization.equations.size)]
        self._library = load(__file__, "convergence.c")

    def follow(self, context: Context, stiffness: Stiffness, tolerance: float) -> "Convergence":
        return Convergence(self, self.species(context, stiffness, tolerance), tolerance)

    def species(
        self, context: Context, stiffness: Stiffness, tolerance: float
    ) -> list[ComponentScales]:
        scales, found = context.scales, []
        given = scales.density, scales.fed(context.time), scales.steps(context.tau)
        fastest = largest(self._basis.comm, self._rates(stiffness)[1]).tolist()
        rows = zip(*[a.tolist() for a in given], *fastest, self._walled, strict=True)
        for scale, fed, step, diffusion, reaction, walled in rows:
            # In a long step, round-off hides the mass of a species that has all but vanished, and
            # that which walls and fast reactions exchange.
            hidden = ROUND_OFF * (1 + step * diffusion)
            exchanged = ROUND_OFF * (1 + step * reaction)
            floor = scale * min(max(hidden / tolerance, NEGLIGIBLE), 1)
            found.append(ComponentScales(scale, floor, FED * fed, exchanged + hidden * walled))
        return found

    def measure(
        self,
        species: list[ComponentScales],
        found: Evaluation,
        residual: np.ndarray,
        before: np.ndarray,
        levels: np.ndarray | None = None,
    ) -> IterateSizes:
        """`before` is the last iterate's U. `levels` lowers the sizes, by cell and species."""
        basis, context = self._basis, found.iterate.context
        maxima, sums = np.empty((4, len(species))), np.empty(len(species))
        self._library.measure(
            *(*residual.shape, self._per_volume, self._rates(found.iterate.stiffness)[0]),
            *(context.scales.steps(context.tau), levels, found.U, before, residual, maxima, sums),
        )
        if basis.comm.size > 1:
            maxima, sums = largest(basis.comm, maxima), total(basis.comm, sums)
        defect, amounts = sums / basis.constant, []
        plain = change = stiff = imbalance = 0.0
        for own, held, missed, moved, damped, lost in zip(
            species, *maxima.tolist(), defect.tolist(), strict=True
        ):
            if not math.isfinite(held + missed):
                return IterateSizes(
                    math.inf,
                    math.inf,
                    math.inf,
                    math.inf,
                    maxima[0],
                    [s.scale for s in species],
                    defect,
                )
            size = max(own.floor if held < NEGLIGIBLE * own.scale else held, own.least)
            plain = max(plain, (missed - own.noise[0]) / size)
            change = max(change, (moved - own.noise[1]) / size)
            stiff = max(stiff, damped / size)
            imbalance = max(imbalance, abs(lost) / (self._volume * size) - own.unshared)
            amounts.append(max(own.scale, size, damped))
        return IterateSizes(plain, change, stiff, imbalance, maxima[0], amounts, defect)

    @keeps_last_result
    def _rates(self, stiffness: Stiffness) -> tuple[np.ndarray, np.ndarray]:
        """Of diffusion and reactions together by cell, and the fastest of each on this rank."""
        both = np.array([stiffness.rates, stiffness.scales.reactivity])
        return both.sum(axis=0), both.max(axis=1, initial=0)


class Convergence:
    """Follows the iterates of one solve.

    It is done when the residual, as a density in each cell, is below the tolerance. In long steps
    round-off keeps the residual above that. Then it is done when the densities have stopped
    changing, the masses balance and the residual is small for the step's stiffness.

    error: an estimate of the iterate's, if the iteration is seen to converge.
    contraction: the factor by which the last iteration lowered it.
    waits: whether the iterate would do, and more iterations are only to polish it.
    """

    def __init__(
        self, criterion: Criterion, species: list[ComponentScales], tolerance: float
    ) -> None:
        self._criterion, self._species, self._tolerance = criterion, species, tolerance
        self._U: np.ndarray | None = None
        self.residual = self.change = self.error = self._initial = math.inf
        self.contraction, self.done, self.waits = 0.0, False, False

    def update(self, found: Evaluation, residual: np.ndarray, *, damped: bool) -> None:
        first = self._U is None
        self.sizes = self._measure(found, residual, found.U if self._U is None else self._U)
        (plain, change, stiff, imbalance, *_), tolerance = self.sizes, self._tolerance
        by_residual = plain / self.residual if self.residual > 0 else 0.0
        by_change = change / self.change if self.change > 0 else 0.0
        rate = max(by_residual, by_change) if self.change < math.inf else 1.0
        remaining = change * (rate / (1 - rate) if rate < 0.5 else 1.0)
        settled = max(remaining, stiff, imbalance) <= tolerance and not damped
        # One iteration is the least: without it, short steps would never move.
        self.done = not first and (plain <= tolerance or settled)
        estimate = min(plain, max(remaining, stiff) if rate < 0.5 and not damped else math.inf)
        self._initial = plain if first else self._initial
        self.error = estimate if plain < REDUCTION * self._initial else math.inf
        self.contraction = by_residual if stiff > tolerance else by_change
        self.residual, self.change, self._U = plain, math.inf if first else change, found.U

    @property
    def amounts(self) -> np.ndarray:
        """By species, the sizes for which the Jacobian is scaled."""
        return np.array(self.sizes.amounts)

    def largest_shift(self, loose: float) -> float:
        """Of w in a mass correction, if the solve stops at this tolerance."""
        return math.inf

    @property
    def stagnates(self) -> bool:
        """Whether the iterates have all but stopped moving, and yet get no better."""
        return self.contraction > 0.5 and max(self.change, self.sizes.imbalance) <= LEAK

    def is_round_off(self, found: Evaluation, noise: np.ndarray) -> bool:
        """Whether the residual is less than the `noise` that round-off in the unknowns makes."""
        return self.done or self.residual <= self._measure(found, noise, found.U).residual

    def _measure(self, found: Evaluation, residual: np.ndarray, before: np.ndarray) -> IterateSizes:
        return self._criterion.measure(self._species, found, residual, before)
