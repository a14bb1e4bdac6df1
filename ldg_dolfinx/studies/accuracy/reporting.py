"""The lines that a run prints about its passes: what each has cost, and what a long one will."""

import time as clock

from mpi4py import MPI

from ...results.result import Result
from .planning import UNRESOLVED, work
from .request import Level, Limit
from .storage import Pass

_LONG = 15.0
"""Seconds. A forecast may be off by a factor of 2, and no pass of half a minute may lack one."""
_SLOWER = 1.4
"""A long pass takes about so many times longer for the same work, since it leaves the caches."""
_PER_UNKNOWN = {1: 1e-4, 2: 1e-4, 3: 2e-4}
"""By the dimension, the seconds that are usual for a large pass. They serve if none is timed."""


class Reporter:
    """Rank 0 prints, if the lines are to be `shown`. The clock decides nothing but their text."""

    def __init__(self, comm: MPI.Comm, limit: Limit, *, shown: bool, has_folder: bool) -> None:
        self._shown, self._has_folder = shown and comm.rank == 0, has_folder
        self._limit, self._ranks = limit, comm.size
        self._started = clock.perf_counter(), clock.process_time()
        self._seconds_per_work: float | None = None

    def start(self, number: int, level: Level, last: Pass | None) -> None:
        self._started = clock.perf_counter(), clock.process_time()
        seconds = self._forecast(level, last)
        if self._shown and seconds > _LONG:
            size = f"{self._limit.unknowns(level)} unknowns"
            text = f"Pass {number} has {size}, and will take about {_duration(seconds)}."
            print(f"{text} {self._alternative(last)}", flush=True)

    def end(self, number: int, level: Level, outcome: str, result: Result | None) -> None:
        """Only a whole pass has a `result`."""
        seconds = clock.perf_counter() - self._started[0]
        if result:
            # Setting up does not grow with the work, and the processor's time omits the compiler's.
            solving = min(result.seconds["solve"], clock.process_time() - self._started[1])
            self._seconds_per_work = solving / _work(level)
        if self._shown:
            size = f"{len(level.layout)} cells of degree {level.degree}"
            cost = f"{self._limit.unknowns(level)} unknowns, {seconds:.3g} s"
            print(f"Pass {number}: {size}, {cost}, {outcome}", flush=True)

    def _forecast(self, level: Level, last: Pass | None) -> float:
        if self._seconds_per_work and last:
            return _SLOWER * self._seconds_per_work * _work(level) * _more_steps(last.level, level)
        return _PER_UNKNOWN[level.layout.dimension] * self._limit.unknowns(level) / self._ranks

    def _alternative(self, last: Pass | None) -> str:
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


def _work(level: Level) -> float:
    return work(level, len(level.layout), level.degree)


def _more_steps(before: Level, level: Level) -> float:
    """Between what formulas of the orders 2 and 5 need for a tighter tolerance."""
    return (before.tolerance / level.tolerance) ** 0.2


def _duration(seconds: float) -> str:
    return f"{round(seconds / 5) * 5} s" if seconds < 120 else f"{round(seconds / 60)} min"


def _rounded_up(value: float) -> float:
    """To one digit."""
    digit, exponent = f"{value:.0e}".split("e")
    nearest = float(f"{digit}e{exponent}")
    return nearest if nearest >= value else float(f"{int(digit) + 1}e{exponent}")
