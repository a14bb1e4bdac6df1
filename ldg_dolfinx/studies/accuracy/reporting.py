"""The lines that a run prints about its passes: what each has cost, and what a long one will."""

import time as clock

from mpi4py import MPI

from ...results.result import Result
from .planning import UNRESOLVED, work
from .request import Level, SizeLimit
from .storage import Pass
from .survey import Hopeless

_LONG = 15.0
"""A pass that is forecast to take more seconds is announced. A forecast may be off by a factor of
2, and no pass of half a minute may lack one."""
_SLOWER = 1.4
"""A long pass takes about so many times longer for the same work, since it leaves the caches."""
_SECONDS_PER_UNKNOWN = {1: 1e-4, 2: 1e-4, 3: 2e-4}
"""By the dimension, what is usual for a large pass. It serves if no pass has been timed."""
_STEPS_BY_TOLERANCE = 0.2
"""The steps grow in number with this power of a tightening of the tolerance. It lies between what
formulas of the orders 2 and 5 need."""


class Reporter:
    """Prints the lines on rank 0, if they are to be `shown`.

    The clock decides nothing but their text.
    """

    def __init__(self, comm: MPI.Comm, limit: SizeLimit, *, shown: bool, has_folder: bool) -> None:
        self._shown = shown and comm.rank == 0
        self._has_folder = has_folder
        self._limit = limit
        self._ranks = comm.size
        self._seconds_per_work: float | None = None
        self._start_clocks()

    def start(self, number: int, level: Level, last: Pass | None) -> None:
        """Start to time a pass, and announce it if it will be long."""
        self._start_clocks()
        seconds = self._forecast(level, last)
        if self._shown and seconds > _LONG:
            size = f"{self._limit.unknowns(level)} unknowns"
            text = f"Pass {number} has {size}, and will take about {_duration(seconds)}."
            print(f"{text} {self._alternative(last)}", flush=True)

    def finished(self, number: int, level: Level, error: float, result: Result) -> None:
        """Report a complete pass with this estimated error, and note its speed."""
        # Only the solving counts, since setting up does not grow with the work. Its seconds may
        # include waiting for the compiler, which this process's time on the processor does not.
        solving = min(result.seconds["solve"], clock.process_time() - self._processor_start)
        self._seconds_per_work = solving / _work_of(level)
        outcome = f"estimated error {error:.1e}" if error < UNRESOLVED else "far too coarse"
        self._report(number, level, outcome)

    def failed(self, number: int, level: Level, failure: Exception, time_reached: float) -> None:
        """Report a pass that has failed, or was cut short."""
        if isinstance(failure, Hopeless):
            self._report(number, level, f"cut short at t = {time_reached:.3g}, since {failure}")
        else:
            self._report(number, level, f"failed: {failure}")

    def _start_clocks(self) -> None:
        self._wall_start = clock.perf_counter()
        self._processor_start = clock.process_time()

    def _report(self, number: int, level: Level, outcome: str) -> None:
        if self._shown:
            seconds = clock.perf_counter() - self._wall_start
            size = f"{len(level.layout)} cells of degree {level.degree}"
            cost = f"{self._limit.unknowns(level)} unknowns, {seconds:.3g} s"
            print(f"Pass {number}: {size}, {cost}, {outcome}", flush=True)

    def _forecast(self, level: Level, last: Pass | None) -> float:
        """The seconds that a pass on this level will take."""
        if self._seconds_per_work and last:
            more_steps = (last.level.tolerance / level.tolerance) ** _STEPS_BY_TOLERANCE
            return _SLOWER * self._seconds_per_work * _work_of(level) * more_steps
        per_unknown = _SECONDS_PER_UNKNOWN[level.layout.dimension]
        return per_unknown * self._limit.unknowns(level) / self._ranks

    def _alternative(self, last: Pass | None) -> str:
        """Tell a user who does not want to wait what there is so far."""
        if not last:
            return "No pass is complete yet."
        holder = "The folder holds" if self._has_folder else "The best so far is"
        if len(last.estimates) == 1:
            return f"{holder} pass {last.number}, whose error is not yet known."
        error = last.estimates[-1].safe
        text = f"{holder} pass {last.number}, with an estimated error of {error:.1e}."
        if error >= UNRESOLVED:
            return text
        return f"{text} An accuracy of {_rounded_up(error):g} would be quick."


def _work_of(level: Level) -> float:
    return work(level, len(level.layout), level.degree)


def _duration(seconds: float) -> str:
    """Word a duration, to five seconds or to a minute."""
    return f"{round(seconds / 5) * 5} s" if seconds < 120 else f"{round(seconds / 60)} min"


def _rounded_up(value: float) -> float:
    """Round up to one significant digit."""
    digit, exponent = f"{value:.0e}".split("e")
    nearest = float(f"{digit}e{exponent}")
    return nearest if nearest >= value else float(f"{int(digit) + 1}e{exponent}")
