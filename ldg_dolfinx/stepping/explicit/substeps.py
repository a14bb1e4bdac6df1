"""The substeps of one explicit step, each under error control."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.parallel import total
from ...base.thresholds import LEAK, MARGIN, NOISE
from ...physics.data.timeline import just_after
from ...physics.interfaces.context import Context, Start
from ...physics.interfaces.state import SUPPLIERS, History
from ...physics.scales.norm import Norm
from ...schemes.edge.mending import Mended
from ...schemes.edge.operator import EdgeOperator
from ..control import SAFETY, TINY, cut_after_rejection
from ..landing import Target
from ..source_error import SourceError
from . import chebyshev
from .chebyshev import Chebyshev, Slope
from .spectrum import POWER_ITERATIONS, SpectralRadius

_LARGEST_GROWTH = 4.0
"""The most that a substep grows."""
_RADIUS_LASTS = 20 * POWER_ITERATIONS
"""After so many evaluations the next step estimates the spectral radius anew, which takes a
twentieth as many."""
_UNSTABLE_ERROR = 10.0
"""An error of so many times the tolerance suggests that the spectral radius has grown."""
_SOURCE_ERROR_FACTOR = 2
"""The factor on the error of a dose, which is estimated for the second half of a substep."""


class ErrorControl(NamedTuple):
    """What measures a substep's error, and the `tolerance` for one substep."""

    norm: Norm
    source_error: SourceError
    tolerance: float


class Substeps:
    """A sequence of substeps from the state of a history. All ranks call each method together.

    time: the time that they have reached.
    explicit_plan: the plan with the length of the next substep, and with the spectral radius.
    """

    def __init__(
        self,
        operator: EdgeOperator,
        context: Context,
        history: History,
        control: ErrorControl,
        spectral_radius: SpectralRadius,
        sizes: np.ndarray,
    ) -> None:
        """Evaluate the rate at the start, and plan the first substep.

        `sizes` are the species' sizes, raised to a small share of the data's. The differences for
        the radius, and the mass that the means lack, are relative to them.
        """
        self._operator = operator
        self._history = history
        self._control = control
        self._spectral_radius = spectral_radius
        self._sizes = sizes
        self._context = context = operator.prepare(context)
        # How readily each neighbour or wall lends mass to a cell whose mean must be mended.
        self._lenders = operator.mending.lenders(operator.stiffness(context))
        _, distances = operator.fronts.at_start(
            history.state.start, context.scales, context.instant
        )
        state = history.state._replace(scales=context.scales, front_distances=distances)
        self._first_state = state
        self._norm_weights = control.norm.weights(state)

        # By part: the share of its mass that the means lack at the start to be admissible, and its
        # size over its largest size so far.
        self._first_shortfall = operator.fronts.shortfall(state.U, sizes)
        parts = operator.discretization.equations.parts
        record = np.maximum(sizes, history.record)
        self._shares_of_record = parts.sizes(sizes) / parts.sizes(record)

        self._formula = Chebyshev(operator.rate, state.U, context)
        self._slope = self._formula.slope(just_after(state.time), state.U)
        self._means_at_last_renewal = self._largest_limited_means()
        self.time = state.time
        self.explicit_plan = history.explicit_plan
        self._last_was_rejected = False
        # What the accepted substeps add up: the rate's sums, the walls' loans and the mending.
        self._sums = 0 * self._slope.sums
        self._lent = np.zeros(len(sizes))
        self._mending_rounds: list[int] = []

        if not self.explicit_plan.radius or self.explicit_plan.age > _RADIUS_LASTS:
            self._estimate_radius()
        # A *seed* is a density that is too small for the norm, and that reactions multiply. It sets
        # the speed of an invasion, so no substep may be too long for its exponential growth.
        growth = state.growth if state.order else operator.seed_growth(context)
        self._longest = chebyshev.accurate_step(control.tolerance) / growth if growth else math.inf
        # If no length is known yet, start within the fastest time, in which rough data change.
        radius = self.explicit_plan.radius
        fastest_time = 1 / radius if radius else math.inf
        self._plan(self.explicit_plan.substep or min(history.plan.dt, fastest_time))

    @property
    def U(self) -> np.ndarray:
        """The moments at `time`, as (owned cell, species, basis function)."""
        return self._slope.U

    @property
    def evaluations(self) -> int:
        """The number of evaluations of the rate so far, for whatever purpose."""
        return self._formula.evaluations

    def supplied(self) -> np.ndarray:
        """The mass that has been added in the accepted substeps, as (supplier, species)."""
        supplied = self._operator.rate.supplied(self._sums)
        supplied[SUPPLIERS.index("inflow")] += self._lent
        return total(self._operator.basis.comm, supplied)

    def attempt(self, target: Target, *, is_brief: bool) -> bool:
        """Try a substep to the `target`, plan the next, and return whether it was accepted.

        If it `is_brief`, a species may appear or die out in it with any relative error.
        """
        formula, tolerance = self._formula, self._control.tolerance
        dt = target.time - self.time
        evaluations_before = formula.evaluations
        radius = self.explicit_plan.radius
        U, sums = formula.take_stages(self._slope, self.time, target.data_time, radius)
        mended = self._operator.mending(U, self._lenders)
        end, errors = formula.slope_and_error(self._slope, mended.U, self.time, target.data_time)
        age = self.explicit_plan.age + formula.evaluations - evaluations_before
        self.explicit_plan = self.explicit_plan._replace(age=age)

        error = self._error(errors, end.U, target, is_brief=False)
        # An instability would pass for a species that appears, so it must be ruled out first.
        if error > tolerance and is_brief and self._was_stable(end, target.data_time):
            error = self._error(errors, end.U, target, is_brief=True)
        ratio = SAFETY * (tolerance / max(error, TINY)) ** (1 / (chebyshev.ORDER + 1))

        if error <= tolerance and (not mended.rounds or self._is_within_bounds(end.U)):
            grown = dt * min(ratio, 1 if self._last_was_rejected else _LARGEST_GROWTH)
            # A substep that was cut short to land on a time says little about the next.
            self._plan(max(grown, min(self.explicit_plan.substep, dt * ratio)))
            self._accept(target.time, end, sums, mended)
            return True

        # The radius is not estimated again before the substeps have cost more than an estimate.
        is_radius_fresh = age <= POWER_ITERATIONS
        seems_stable = error < _UNSTABLE_ERROR * tolerance
        if not (seems_stable or is_radius_fresh):
            self._estimate_radius()
        self._last_was_rejected = True
        self._plan(dt * cut_after_rejection(ratio))
        return False

    def _accept(self, time: float, end: Slope, sums: np.ndarray, mended: Mended) -> None:
        """Move on to the end of a substep."""
        self.time = time
        self._slope = end
        self._last_was_rejected = False
        self._sums = self._sums + sums
        self._lent = self._lent + mended.inflow
        self._mending_rounds.append(mended.rounds)
        mean_rounds = sum(self._mending_rounds) / len(self._mending_rounds)
        self.explicit_plan = self.explicit_plan._replace(rounds=mean_rounds)
        if self._operator.renews_each_substep or self._has_outgrown_limits():
            self._renew_frozen_coefficients()

    def _renew_frozen_coefficients(self) -> None:
        """Take the coefficients that are frozen at the start of a stage from the present state."""
        U, state = self.U, self._first_state
        self._means_at_last_renewal = self._largest_limited_means()
        start = Start(state.W, U)  # A substep finds no w, so the first one stands in.
        context = replace(self._context, instant=state.instant.with_time(self.time), start=start)
        self._context = self._operator.prepare(context)
        self._formula.follow(U, self._context)
        self._slope = self._formula.slope(self.time, U)

    def _has_outgrown_limits(self) -> bool:
        """Whether a mean has risen beyond the limiter's range, so that it would be cut off.

        That range is one of the frozen coefficients, and so dates from their last renewal.
        """
        limits = (1 + MARGIN) * self._means_at_last_renewal
        return bool((self._largest_limited_means() > limits).any())

    def _largest_limited_means(self) -> np.ndarray:
        """The largest mean of each species whose peaks the limiter cuts off."""
        has_false_peaks = self._operator.limiter.has_false_peaks
        if not has_false_peaks.any():
            return np.zeros(0)
        return self._operator.discretization.largest_means(self.U)[has_false_peaks]

    def _error(self, errors: np.ndarray, U: np.ndarray, target: Target, *, is_brief: bool) -> float:
        """The relative size of the `errors` of the moments U, or the doses' error if it is more."""
        norm, source_error = self._control.norm, self._control.source_error
        state = self._first_state
        new = state._replace(instant=state.instant.with_time(target.time), U=U)
        U_before_brief_step = self.U if is_brief else None
        (error,) = norm.of_errors(
            errors[None], new, self._history, self._norm_weights, U_before_brief_step
        )
        if source_error.doses:
            times = [target.data_time, (self.time + target.data_time) / 2, self.time]
            error = max(error, _SOURCE_ERROR_FACTOR * source_error(times))
        return error

    def _is_within_bounds(self, U: np.ndarray) -> bool:
        """Whether the cells' means in U are as good as admissible, after their mending.

        The mass that they still lack may have grown by NOISE since the first substep. It may be
        LEAK in all, relative to the part's largest size so far.
        """
        shortfall = self._operator.fronts.shortfall(U, self._sizes)
        added = shortfall - self._first_shortfall
        relative_to_record = shortfall * self._shares_of_record
        return bool(added.max() <= NOISE and relative_to_record.max() <= LEAK)

    def _was_stable(self, end: Slope, time: float) -> bool:
        """Whether the last substep had enough stages for the spectral radius at its `end` too."""
        dt = time - self.time
        radius_at_end = self._spectral_radius(self._formula, time, end, self._sizes)
        stages = chebyshev.stages_for(dt * self.explicit_plan.radius)
        return dt * radius_at_end <= chebyshev.formula(stages).stability_bound

    def _estimate_radius(self) -> None:
        """Put the spectral radius at the present state into the plan."""
        time = just_after(self.time)
        radius = self._spectral_radius(self._formula, time, self._slope, self._sizes)
        self.explicit_plan = self.explicit_plan._replace(radius=radius, age=0)

    def _plan(self, substep: float) -> None:
        """Plan the next substep, as far as stability and the growth of seeds allow its length."""
        stable = chebyshev.longest_step(self.explicit_plan.radius)
        substep = min(substep, self._longest, stable)
        self.explicit_plan = self.explicit_plan._replace(substep=substep)
