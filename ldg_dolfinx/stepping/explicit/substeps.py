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
from ..control import CUTS, SAFETY
from ..landing import Target
from ..source_error import SourceError
from . import chebyshev
from .chebyshev import Chebyshev
from .spectrum import ITERATIONS, SpectralRadius

_GROWTH = 4.0
"""The most that a substep grows."""
_RADIUS_LASTS = 20 * ITERATIONS
"""After so many evaluations the next step estimates it anew, which takes a twentieth of them."""
_UNSTABLE = 10.0
"""An error of so many times the tolerance suggests that the spectral radius has grown."""


class ErrorControl(NamedTuple):
    """`tolerance` is the error allowed in one substep."""

    norm: Norm
    source_error: SourceError
    tolerance: float


class Substeps:
    """They start from the state of a `history`. `sizes` are those that the species may reach.

    time, U: where they stand.
    tempo: with the length of the next substep.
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
        self._operator, self._history = operator, history
        self._context = context = operator.prepare(context)
        self._lenders = operator.mending.lenders(operator.stiffness(context))
        self._control, self._spectral_radius, self._sizes = control, spectral_radius, sizes
        _, distances = operator.fronts.at_start(
            history.state.start, context.scales, context.instant
        )
        state = history.state._replace(scales=context.scales, front_distances=distances)
        self._state = state
        self._weights = control.norm.weights(state)
        self._lacking = operator.fronts.shortfall(state.U, sizes)
        parts = operator.discretization.equations.parts
        self._record_shares = parts.sizes(sizes) / parts.sizes(np.maximum(sizes, history.record))
        self._formula = Chebyshev(operator.rate, state.U, context)
        self._start = self._formula.slope(just_after(state.time), state.U)
        self._limited_at = self._largest_limited()
        self._sums, self._lent = 0 * self._start.sums, np.zeros(len(sizes))
        self._rejected, self._rounds = False, list[int]()
        self.time, self.explicit_plan = state.time, history.explicit_plan
        if not self.explicit_plan.radius or self.explicit_plan.age > _RADIUS_LASTS:
            self._estimate_radius()

        # A seed that the norm cannot see sets the speed of an invasion.
        growth = state.growth if state.order else operator.seed_growth(context)
        self._longest = chebyshev.reach(control.tolerance) / growth if growth else math.inf
        # Rough data change as fast as anything can.
        first = min(
            history.plan.dt,
            1 / self.explicit_plan.radius if self.explicit_plan.radius else math.inf,
        )
        self._plan(self.explicit_plan.substep or first)

    @property
    def U(self) -> np.ndarray:
        return self._start.U

    @property
    def evaluations(self) -> int:
        return self._formula.evaluations

    def supplied(self) -> np.ndarray:
        """The mass that each of SUPPLIERS has added in them, by species."""
        supplied = self._operator.rate.supplied(self._sums)
        supplied[SUPPLIERS.index("inflow")] += self._lent
        return total(self._operator.basis.comm, supplied)

    def attempt(self, target: Target, *, instant: bool) -> bool:
        """Try one that ends at `target`, and return whether it was accepted.

        In an `instant`, a species may appear or die out with any relative error.
        """
        operator, formula, dt = self._operator, self._formula, target.time - self.time
        before, tolerance = formula.evaluations, self._control.tolerance
        U, sums = formula.stages(self._start, self.time, target.seen, self.explicit_plan.radius)
        mended = operator.mending(U, self._lenders)
        end, errors = formula.concluded(self._start, mended.U, self.time, target.seen)
        self.explicit_plan = self.explicit_plan._replace(
            age=self.explicit_plan.age + formula.evaluations - before
        )

        error = self._error(errors, end.U, target, instant=False)
        # An instability would pass for a species that appears.
        if error > tolerance and instant and self._is_stable(end, target.seen):
            error = self._error(errors, end.U, target, instant=True)
        ratio = SAFETY * (tolerance / max(error, 1e-300)) ** (1 / (chebyshev.ORDER + 1))
        if error <= tolerance and (not mended.rounds or self._is_within_bounds(end.U)):
            longer = dt * min(ratio, 1 if self._rejected else _GROWTH)
            # A substep that was cut short to land on a time says little about the next.
            self._plan(max(longer, min(self.explicit_plan.substep, dt * ratio)))
            self._accept(target.time, end, sums, mended)
            return True
        just_estimated = self.explicit_plan.age <= ITERATIONS
        if not (error < _UNSTABLE * tolerance or just_estimated):
            self._estimate_radius()
        self._rejected = True
        self._plan(dt * (min(max(ratio, CUTS[0]), CUTS[1]) if math.isfinite(error) else CUTS[0]))
        return False

    def _accept(self, time: float, end: chebyshev.Slope, sums: np.ndarray, mended: Mended) -> None:
        self.time, self._start, self._rejected = time, end, False
        self._sums, self._lent = self._sums + sums, self._lent + mended.inflow
        self._rounds.append(mended.rounds)
        self.explicit_plan = self.explicit_plan._replace(
            rounds=sum(self._rounds) / len(self._rounds)
        )
        if self._operator.renews_each_substep or self._has_outgrown_limits():
            self._limited_at = self._largest_limited()
            start = Start(self._state.W, end.U)  # a substep finds no w
            context = replace(
                self._context, instant=self._state.instant.with_time(time), start=start
            )
            self._context = self._operator.prepare(context)
            self._formula.follow(end.U, self._context)
            self._start = self._formula.slope(time, end.U)

    def _has_outgrown_limits(self) -> bool:
        """The limiter cuts off what rises beyond the range that it was last given."""
        return bool((self._largest_limited() > (1 + MARGIN) * self._limited_at).any())

    def _largest_limited(self) -> np.ndarray:
        """The largest mean of each species whose peaks the limiter cuts off."""
        peakless = self._operator.limiter.peakless
        if not peakless.any():
            return np.zeros(0)
        return self._operator.discretization.largest_means(self.U)[peakless]

    def _error(self, errors: np.ndarray, U: np.ndarray, target: Target, *, instant: bool) -> float:
        norm, source_error, _ = self._control
        new = self._state._replace(instant=self._state.instant.with_time(target.time), U=U)
        before = self._start.U if instant else None
        (error,) = norm.of_errors(errors[None], new, self._history, self._weights, before)
        if source_error.doses:
            middle = (self.time + target.seen) / 2
            error = max(error, 2 * source_error([target.seen, middle, self.time]))
        return error

    def _is_within_bounds(self, U: np.ndarray) -> bool:
        lacking = self._operator.fronts.shortfall(U, self._sizes)
        ever = lacking * self._record_shares
        return bool((lacking - self._lacking).max() <= NOISE and ever.max() <= LEAK)

    def _is_stable(self, end: chebyshev.Slope, time: float) -> bool:
        """Whether the last stages would have been enough at their `end` too."""
        radius = self._spectral_radius(self._formula, time, end, self._sizes)
        stages = chebyshev.stages_for((time - self.time) * self.explicit_plan.radius)
        return (time - self.time) * radius <= chebyshev.formula(stages).bound

    def _estimate_radius(self) -> None:
        radius = self._spectral_radius(
            self._formula, just_after(self.time), self._start, self._sizes
        )
        self.explicit_plan = self.explicit_plan._replace(radius=radius, age=0)

    def _plan(self, substep: float) -> None:
        stable = chebyshev.longest_step(self.explicit_plan.radius)
        self.explicit_plan = self.explicit_plan._replace(
            substep=min(substep, self._longest, stable)
        )
