"""The substeps of one explicit step, each under error control."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...base.parallel import largest
from ...physics.data.timeline import just_after
from ...physics.interfaces.context import Context, Stage
from ...physics.interfaces.state import History
from ...physics.surfaces.exchange import SurfaceStage, with_surface
from ...schemes.edge.mending import Mended
from ...schemes.edge.rate import Rate
from ..control import SAFETY, TINY, cut_after_rejection
from ..landing import Target
from ..source_error import SourceError
from . import chebyshev
from .chebyshev import Chebyshev, Slope
from .compartments import Compartment, joined, split
from .coupled_rate import CoupledRate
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
    """What measures the error of a substep's doses, and the `tolerance` for one substep."""

    source_error: SourceError
    tolerance: float


class Substeps:
    """A sequence of substeps from the state of a history. All ranks call each method together.

    time: the time that they have reached.
    explicit_plan: the plan with the length of the next substep, and with the spectral radius.
    """

    def __init__(
        self,
        compartments: Sequence[Compartment],
        history: History,
        control: ErrorControl,
        spectral_radius: SpectralRadius,
    ) -> None:
        """Evaluate the rate at the start, and plan the first substep.

        The `compartments` are the bulk, and its surface if it has one.
        """
        self._compartments = compartments
        self._control = control
        self._spectral_radius = spectral_radius
        self._shapes = [part.first_state.U.shape for part in compartments]
        self._sizes = [part.sizes for part in compartments]
        bulk = compartments[0].operator
        self._comm = bulk.basis.comm
        rate: Rate | CoupledRate = bulk.rate
        if surface := bulk.discretization.surface:
            rate = CoupledRate(bulk, compartments[1].operator, surface.placement)

        self.time = history.state.time
        U = joined([part.first_state.U for part in compartments])
        self._formula = Chebyshev(rate, U, self._context())
        self._slope = self._formula.slope(just_after(self.time), U)
        self.explicit_plan = history.explicit_plan
        self._last_was_rejected = False
        # What the accepted substeps add up: the rate's sums and the mending.
        self._sums = 0 * self._slope.sums
        self._mending_rounds: list[int] = []

        if not self.explicit_plan.radius or self.explicit_plan.age > _RADIUS_LASTS:
            self._estimate_radius()
        # A seed sets the speed of an invasion, so no substep may be too long for its growth.
        growth = self._largest([part.growth for part in compartments])
        self._longest = chebyshev.accurate_step(control.tolerance) / growth if growth else math.inf
        # If no length is known yet, start within the fastest time, in which rough data change.
        radius = self.explicit_plan.radius
        fastest_time = 1 / radius if radius else math.inf
        self._plan(self.explicit_plan.substep or min(history.plan.dt, fastest_time))

    @property
    def moments(self) -> list[np.ndarray]:
        """Each compartment's moments at `time`, as (owned cell, species, basis function)."""
        return split(self._slope.U, self._shapes)

    @property
    def evaluations(self) -> int:
        """The number of evaluations of the rate so far, for whatever purpose."""
        return self._formula.evaluations

    def supplied(self) -> list[np.ndarray]:
        """By compartment, the mass that the substeps have added, as (supplier, species)."""
        parts = self._compartments
        sums = split(self._sums, [part.operator.rate.sums.shape for part in parts])
        return [part.supplied(own) for part, own in zip(parts, sums, strict=True)]

    def attempt(self, target: Target, *, is_brief: bool) -> bool:
        """Try a substep to the `target`, plan the next, and return whether it was accepted.

        If it `is_brief`, a species may appear or die out in it with any relative error.
        """
        formula, tolerance = self._formula, self._control.tolerance
        dt = target.time - self.time
        evaluations_before = formula.evaluations
        radius = self.explicit_plan.radius
        U, sums = formula.take_stages(self._slope, self.time, target.data_time, radius)
        mended = [part.mended(own) for part, own in self._by_compartment(U)]
        U = joined([one.U for one in mended])
        end, errors = formula.slope_and_error(self._slope, U, self.time, target.data_time)
        age = self.explicit_plan.age + formula.evaluations - evaluations_before
        self.explicit_plan = self.explicit_plan._replace(age=age)

        error = self._error(errors, end.U, target, is_brief=False)
        # An instability would pass for a species that appears, so it must be ruled out first.
        if error > tolerance and is_brief and self._was_stable(end, target.data_time):
            error = self._error(errors, end.U, target, is_brief=True)
        ratio = SAFETY * (tolerance / max(error, TINY)) ** (1 / (chebyshev.ORDER + 1))

        if error <= tolerance and self._is_within_bounds(mended):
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

    def _accept(self, time: float, end: Slope, sums: np.ndarray, mended: list[Mended]) -> None:
        """Move on to the end of a substep."""
        self.time = time
        self._slope = end
        self._last_was_rejected = False
        self._sums = self._sums + sums
        self._mending_rounds.append(mended[0].rounds)
        mean_rounds = sum(self._mending_rounds) / len(self._mending_rounds)
        self.explicit_plan = self.explicit_plan._replace(rounds=mean_rounds)
        pairs = zip(self._compartments, mended, strict=True)
        if self._largest([part.accept(own, time) for part, own in pairs]):
            self._formula.follow(end.U, self._context())
            self._slope = self._formula.slope(time, end.U)

    def _context(self) -> Context:
        """The bulk's context for the rate, with the surface's in it if there is one."""
        bulk, *others = self._compartments
        context = bulk.context
        for surface in others:
            U = surface.first_state.U  # The rate reads only the stage's context.
            stage = SurfaceStage(surface.operator, Stage(surface.context, U), U)
            context = with_surface(context, stage)
        return context

    def _error(self, errors: np.ndarray, U: np.ndarray, target: Target, *, is_brief: bool) -> float:
        """The relative size of the `errors` of the moments U, or the doses' error if it is more."""
        source_error = self._control.source_error
        pieces = zip(
            self._by_compartment(U), split(errors, self._shapes), self.moments, strict=True
        )
        error = self._largest(
            [
                part.error(own_errors, own, target.time, before if is_brief else None)
                for (part, own), own_errors, before in pieces
            ]
        )
        if source_error.doses:
            times = [target.data_time, (self.time + target.data_time) / 2, self.time]
            error = max(error, _SOURCE_ERROR_FACTOR * source_error(times))
        return error

    def _is_within_bounds(self, mended: list[Mended]) -> bool:
        """Whether the mending, where there was any, has made the means as good as admissible."""
        pairs = zip(self._compartments, mended, strict=True)
        faults = [own.rounds > 0 and not part.is_within_bounds(own.U) for part, own in pairs]
        return not self._largest(faults)

    def _by_compartment(self, U: np.ndarray) -> Iterator[tuple[Compartment, np.ndarray]]:
        return zip(self._compartments, split(U, self._shapes), strict=True)

    def _largest(self, by_compartment: Sequence[float]) -> float:
        """The largest of these values. Each rank has its own surface, so all must agree on it."""
        if len(by_compartment) == 1:
            return by_compartment[0]
        return float(largest(self._comm, np.nan_to_num(by_compartment, nan=math.inf).max()))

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
