"""When Newton's method is done.

The residual and the change of an iterate are converted to densities in each cell, and divided by
the species' size. A `Criterion` does that, and a `Convergence` judges the results of one solve.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.last_result import keeps_last_result
from ...base.parallel import largest, total
from ...base.thresholds import FED, NEGLIGIBLE, ROUND_OFF
from ...formulas.compiling.native import load
from ..discretization import Discretization
from ..interfaces.context import Context
from ..interfaces.term import Evaluation, Stiffness

SLOW_CONTRACTION = 0.2
"""An iteration that leaves more than this share of the error renews the Jacobian."""
_EARLY_REDUCTION = 0.05
"""A guess of high order multiplies the last steps' errors about twentyfold, so an early stop must
take the residual down by that much, however small it is."""
_STAGNANT_CONTRACTION = 0.5
"""An iteration that leaves more than this share of the error counts as no progress."""
_STAGNANT_CHANGE = 1e-7
"""Iterates whose change and imbalance are at most this have all but stopped moving."""

_MEASURES = 4
"""The rows of `maxima` in convergence.c."""


class Tolerances(NamedTuple):
    """The two tolerances of Newton's method, relative to each species' size.

    A solve may stop at the `loose` one, if it can keep the masses and bounds of the `tight`.
    """

    tight: float
    loose: float


class ComponentScales(NamedTuple):
    """What the errors of one species or field are compared with, in one stage.

    scale: its size.
    floor: what stands in for its magnitude once it has all but vanished.
    least: a lower limit on that magnitude, which is a share of what others could have fed it.
    unshared: the relative defect of its mass that round-off explains.
    noise: the residual and the change that round-off explains, as densities.
    """

    scale: float
    floor: float
    least: float
    mass_round_off: float
    noise: tuple[float, float] = (0.0, 0.0)


class IterateSizes(NamedTuple):
    """The measures of one iterate. The four numbers are relative, and those of the worst species.

    residual: the largest residual.
    change: the largest change since the last iterate.
    stiff_residual: the largest residual over its cell's stiffness, 1 + τ · rate.
    imbalance: the defect of the mass, beyond round-off.
    held: by species, its largest magnitude, as a density.
    amounts: by species, what that may come to after the next update.
    defect: by species, the mass that the residual has.
    """

    residual: float
    change: float
    stiff_residual: float
    imbalance: float
    held: np.ndarray
    amounts: list[float]
    defect: np.ndarray


class Criterion:
    """Measures the iterates of Newton's method. All ranks call each method together."""

    def __init__(self, discretization: Discretization) -> None:
        self._basis = discretization.basis
        self._volume = discretization.volume
        self._per_volume = 1 / (discretization.volumes * self._basis.constant)
        with_condition = {
            i for wall in discretization.walls for i in (*wall.values, *wall.given, *wall.outflow)
        }
        self._crosses_walls = [i in with_condition for i in range(discretization.equations.size)]
        self._library = load(__file__, "convergence.c")

    def follow(self, context: Context, stiffness: Stiffness, tolerance: float) -> "Convergence":
        """Begin to follow the iterates of a solve."""
        return Convergence(self, self.species(context, stiffness, tolerance), tolerance)

    def species(
        self, context: Context, stiffness: Stiffness, tolerance: float
    ) -> list[ComponentScales]:
        """Find what each species' errors are compared with in a stage."""
        scales = context.scales
        _, fastest_on_rank = self._rates(stiffness)
        diffusion_rates, reaction_rates = largest(self._basis.comm, fastest_on_rank).tolist()
        fed = scales.fed(context.time).tolist()
        steps = scales.steps(context.tau).tolist()
        components = []
        for i, size in enumerate(scales.density.tolist()):
            # In a long step, round-off hides the mass of a species that has all but vanished, and
            # that which walls and fast reactions exchange.
            diffusion_round_off = ROUND_OFF * (1 + steps[i] * diffusion_rates[i])
            mass_round_off = ROUND_OFF * (1 + steps[i] * reaction_rates[i])
            if self._crosses_walls[i]:
                mass_round_off += diffusion_round_off
            floor = size * min(max(diffusion_round_off / tolerance, NEGLIGIBLE), 1)
            if scales.derived[i]:  # It has no mass, and may vanish while the densities do not.
                components.append(ComponentScales(size, size, size, math.inf))
            else:
                components.append(ComponentScales(size, floor, FED * fed[i], mass_round_off))
        return components

    def measure(
        self,
        species: list[ComponentScales],
        evaluation: Evaluation,
        residual: np.ndarray,
        before: np.ndarray,
        levels: np.ndarray | None = None,
    ) -> IterateSizes:
        """Measure an iterate that has this `residual`, and follows one with the moments `before`.

        `levels` has, by cell and species, the share of the size that errors are compared with.
        """
        basis, context = self._basis, evaluation.iterate.context
        cells, count, functions = residual.shape
        rates, _ = self._rates(evaluation.iterate.stiffness)
        maxima, sums = np.empty((_MEASURES, count)), np.empty(count)
        self._library.measure(
            cells,
            count,
            functions,
            self._per_volume,
            rates,
            context.scales.steps(context.tau),
            levels,
            evaluation.U,
            before,
            residual,
            maxima,
            sums,
        )
        if basis.comm.size > 1:
            maxima = largest(basis.comm, maxima)
            sums = total(basis.comm, sums)
        return self._relative(species, maxima, sums / basis.constant)

    def _relative(
        self, species: list[ComponentScales], maxima: np.ndarray, defects: np.ndarray
    ) -> IterateSizes:
        """Divide the `maxima` of convergence.c by each species' magnitude, and take the worst."""
        worst_residual = worst_change = worst_stiff = imbalance = 0.0
        peaks, amounts = maxima[0], []
        for component, peak, residual, change, stiff_residual, defect in zip(
            species, *maxima.tolist(), defects.tolist(), strict=True
        ):
            if not math.isfinite(peak + residual):
                sizes = [component.scale for component in species]
                return IterateSizes(math.inf, math.inf, math.inf, math.inf, peaks, sizes, defects)
            has_vanished = peak < NEGLIGIBLE * component.scale
            magnitude = max(component.floor if has_vanished else peak, component.least)
            residual_noise, change_noise = component.noise
            worst_residual = max(worst_residual, (residual - residual_noise) / magnitude)
            worst_change = max(worst_change, (change - change_noise) / magnitude)
            worst_stiff = max(worst_stiff, stiff_residual / magnitude)
            relative_defect = abs(defect) / (self._volume * magnitude)
            imbalance = max(imbalance, relative_defect - component.mass_round_off)
            amounts.append(max(component.scale, magnitude, stiff_residual))
        return IterateSizes(
            worst_residual, worst_change, worst_stiff, imbalance, peaks, amounts, defects
        )

    @keeps_last_result
    def _rates(self, stiffness: Stiffness) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of the rates of diffusion and of reaction, and the fastest of each.

        The first is (owned cell, species). The second is (2, species), and of this rank alone.
        """
        both = np.array([stiffness.rates, stiffness.scales.reactivity])
        return both.sum(axis=0), both.max(axis=1, initial=0)


class Convergence:
    """Follows the iterates of one solve. All ranks call each method together.

    It is done when the residual, as a density in each cell, is below the tolerance. In long steps
    round-off keeps the residual above that. Then it is done when the densities have stopped
    changing, the masses balance and the residual is small for the step's stiffness.

    sizes: the measures of the latest iterate.
    residual, change: two of those. The change is infinite until there have been two iterates.
    error: an estimate of the iterate's error, if the iteration is seen to converge. Else infinite.
    contraction: the share of the error that the last iteration has left.
    done: whether the iterate meets the tolerance.
    waits: whether the iterate would do, and more iterations are only to polish it.
    """

    def __init__(
        self, criterion: Criterion, species: list[ComponentScales], tolerance: float
    ) -> None:
        self._criterion = criterion
        self._species = species
        self._tolerance = tolerance
        self._last_U: np.ndarray | None = None
        self._first_residual = math.inf
        self.residual = self.change = self.error = math.inf
        self.contraction = 0.0
        self.done = self.waits = False

    def update(self, evaluation: Evaluation, residual: np.ndarray, *, damped: bool) -> None:
        """Judge the next iterate. It is `damped` if the update that led to it was cut short."""
        is_first = self._last_U is None
        before = evaluation.U if self._last_U is None else self._last_U
        self.sizes = sizes = self._measure(evaluation, residual, before)
        tolerance = self._tolerance
        if is_first:
            self._first_residual = sizes.residual

        # The changes that are still to come form a geometric series. If its rate is not known to
        # be below 1/2, the last change stands in for their sum.
        residual_ratio = sizes.residual / self.residual if self.residual > 0 else 0.0
        change_ratio = sizes.change / self.change if self.change > 0 else 0.0
        rate = max(residual_ratio, change_ratio) if self.change < math.inf else 1.0
        contracts = rate < 0.5
        remaining = sizes.change * (rate / (1 - rate)) if contracts else sizes.change

        has_settled = max(remaining, sizes.stiff_residual, sizes.imbalance) <= tolerance
        meets_tolerance = sizes.residual <= tolerance or (has_settled and not damped)
        # There must be at least one iteration, or short steps would never move.
        self.done = meets_tolerance and not is_first

        if not sizes.residual < _EARLY_REDUCTION * self._first_residual:
            self.error = math.inf
        elif contracts and not damped:
            self.error = min(sizes.residual, max(remaining, sizes.stiff_residual))
        else:
            self.error = sizes.residual

        self.contraction = residual_ratio if sizes.stiff_residual > tolerance else change_ratio
        self.residual = sizes.residual
        self.change = math.inf if is_first else sizes.change
        self._last_U = evaluation.U

    @property
    def amounts(self) -> np.ndarray:
        """The size of each species for which the Jacobian is to be scaled."""
        return np.array(self.sizes.amounts)

    def largest_shift(self, loose: float) -> float:
        """Return the most that a mass correction may add to w, after a stop at this tolerance."""
        return math.inf

    @property
    def stagnates(self) -> bool:
        """Whether the iterates have all but stopped moving, and yet get no better."""
        return (
            self.contraction > _STAGNANT_CONTRACTION
            and max(self.change, self.sizes.imbalance) <= _STAGNANT_CHANGE
        )

    def is_round_off(self, evaluation: Evaluation, noise: np.ndarray) -> bool:
        """Whether the residual is less than the `noise` that round-off in the unknowns makes."""
        return self.done or self.residual <= self._measure(evaluation, noise, evaluation.U).residual

    def _measure(
        self, evaluation: Evaluation, residual: np.ndarray, before: np.ndarray
    ) -> IterateSizes:
        return self._criterion.measure(self._species, evaluation, residual, before)
