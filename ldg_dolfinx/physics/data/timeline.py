"""The times that the data ask the steps to respect."""

import math
from bisect import bisect_right
from collections.abc import Hashable
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...base.parallel import largest, on_root
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, Node, On, factors
from ...formulas.graphs.search import SHARPNESS
from ...mesh.spaces.basis import Basis
from .inventory import Datum
from .time_factors import EventKind, Signal

SAME_TIME = 1e-12
"""Times that differ by less than this share are one."""
_LOOKAHEAD = 1e3
"""A run without an end scans this many times as far as it has to."""
_BRIEF = 0.1
"""A feature is brief if it takes less than this share of the longest wait for one."""
_BEFORE_SWITCH = 5 * SHARPNESS
"""A switch has not happened yet this share of its time earlier, which exceeds that time's error."""
_TINY_TIME = 1e-300
"""This stands for the time just after 0."""
_ROUND_DIGITS = 12
"""An event's time is rounded to so many digits, if that moves it by no more than its error."""


class DataEvent(NamedTuple):
    """Something that a datum does in time.

    time: when it begins.
    until: when it is over. The passing of a level lasts until the next one is passed, and the other
        kinds of events are instants.
    name: that of the datum.
    """

    time: float
    until: float
    name: str


class Timeline:
    """The events of all data in time. It scans ahead as the run goes on.

    All ranks make it and call its methods together. `bounded` says whether `end` is the user's, so
    that no later time is needed.

    is_empty: whether the data can have no event at all.
    """

    def __init__(
        self, data: list[tuple[Datum, Basis]], comm: MPI.Comm, end: float, *, bounded: bool
    ) -> None:
        """Each of the `data` comes with the basis on whose mesh it is given."""
        self._comm = comm
        # A factor that several data share is one signal, with the name of the last of them.
        datum_of = {
            node: (datum, basis) for datum, basis in data for node in factors(datum.roots, On.TIME)
        }
        signals = {
            node: Signal(
                datum.name, node, _ranges_in_space(node, datum, basis) | {TIME: (0.0, end)}
            )
            for node, (datum, basis) in datum_of.items()
        }
        supply_roots = [root for datum, _ in data if datum.is_supply for root in datum.roots]
        supply_factors = set(factors(supply_roots, On.TIME))
        self._signals = list(signals.values())
        self._supplies = [signal for node, signal in signals.items() if node in supply_factors]

        horizon = end * (1 + 2 * SAME_TIME) if bounded else None
        self._tracks = {
            kind: [_Track(s, kind, comm, horizon) for s in self._signals if s.has(kind)]
            for kind in EventKind
        }
        self.is_empty = not any(self._tracks.values())

    def first(self, kind: EventKind, start: float, end: float) -> DataEvent | None:
        """Return the event that is over first, of those that lie wholly in (start, end]."""
        first = None
        for track in self._tracks[kind]:
            event = track.first(start, first.until if first else end)
            if event and (first is None or event.until < first.until):
                first = event
        return first

    def has(self, kind: EventKind) -> bool:
        """Say whether the data can have events of this kind."""
        return bool(self._tracks[kind])

    def is_at(self, kind: EventKind, time: float) -> bool:
        """Say whether an event of this kind happens at this time. None does at t = 0."""
        if not time or self.is_empty:
            return False
        return self.first(kind, time * (1 - 2 * SAME_TIME), time) is not None

    def doses(self) -> list[tuple[Signal, float]]:
        """List the signals of sources and fluxes that have brief features, with the least duration.

        Those that only switch are left out, since any formula supplies them exactly.
        """
        all_tracks = [track for tracks in self._tracks.values() for track in tracks]
        doses = []
        for signal in self._supplies:
            if signal.stepwise:
                continue
            by_track = [track.briefest() for track in all_tracks if track.signal is signal]
            durations = [duration for duration in by_track if duration]
            if durations:
                doses.append((signal, min(durations)))
        return doses

    def settled(self, time: float, share: float) -> bool:
        """Say whether the data stay as they are from this time on, within a share of their size."""
        if not self._signals:
            return True
        return on_root(
            self._comm, lambda: all(signal.settled(time, share) for signal in self._signals)
        )


class _Track:
    """One signal's events of one kind, up to the `horizon` if the run has an end.

    Rank 0 scans for all, since processors differ in their sines.
    """

    def __init__(
        self, signal: Signal, kind: EventKind, comm: MPI.Comm, horizon: float | None
    ) -> None:
        self.signal = signal
        self._kind = kind
        self._comm = comm
        self._horizon = horizon
        self._events: list[DataEvent] = []
        self._scanned_until = 0.0
        # By channel, the last time at which it has passed a level. The next scan ends that event.
        self._last_passing: dict[int, list[float]] = {}
        if horizon:
            self._scan(0.0, horizon)

    def first(self, start: float, end: float) -> DataEvent | None:
        """Return the event in (start, end] that is over first, and scan as far as that needs."""
        first = None
        limit = min(end * (1 + SAME_TIME), self._horizon or math.inf)
        while True:
            after_start = bisect_right(self._events, (start * (1 + SAME_TIME), math.inf))
            for index in range(after_start, len(self._events)):
                event = self._events[index]
                if event.time > limit:
                    break
                if event.until <= limit:
                    first = event
                    limit = event.until
            if self._scanned_until >= limit:
                return first
            self._scan(start * (1 - 4 * SAME_TIME), self._horizon or _LOOKAHEAD * end)

    def briefest(self) -> float | None:
        """Return the least duration of a feature in what has been scanned, if any is brief.

        For switches and corners, a feature is the stretch between two of them. Any stretch between
        switches counts as brief.
        """
        times = np.unique([(event.time, event.until) for event in self._events])
        if self._kind is EventKind.LEVEL:
            durations = np.array([event.until - event.time for event in self._events])
        else:
            durations = np.diff(times)
        durations = durations[durations > SAME_TIME * self._scanned_until]
        longest_wait = np.diff(times, prepend=0, append=self._scanned_until).max()
        limit = np.inf if self._kind is EventKind.SWITCH else _BRIEF * longest_wait
        return float(durations.min()) if (durations < limit).any() else None

    def _scan(self, now: float, end: float) -> None:
        """Forget the events before `now`, and scan on towards `end`. The scan may stop short."""
        start, name = max(self._scanned_until, now), self.signal.name
        by_channel, self._scanned_until = on_root(
            self._comm, lambda: self.signal.scan(self._kind, start, end)
        )
        events = [event for event in self._events if event.time >= now]
        for channel, located in enumerate(by_channel):
            times = [_rounded(time) for time in located.tolist()]
            if self._kind is EventKind.LEVEL:
                times = self._last_passing.get(channel, []) + times
                events += [DataEvent(time, until, name) for time, until in pairwise(times)]
                self._last_passing[channel] = times[-1:]
            else:
                events += [DataEvent(time, time, name) for time in times]
        self._events = sorted(events)


def just_before(time: float) -> float:
    """Return a time at which data that switch at `time` still have their old value."""
    return time * (1 - _BEFORE_SWITCH)


def just_after(time: float) -> float:
    """Return a time at which data that switch at `time` have their new value."""
    return time * (1 + 2 * SAME_TIME) + _TINY_TIME


def _rounded(time: float) -> float:
    """Turn a time such as 100.000000000001 into 100."""
    short = float(f"{time:.{_ROUND_DIGITS}g}")
    return short if abs(short - time) <= 2 * SHARPNESS * time else time


def _ranges_in_space(node: Node, datum: Datum, basis: Basis) -> dict[Hashable, tuple[float, float]]:
    """Return the ranges of the node's inputs that depend on the position, where the datum holds."""
    if On.SPACE not in node.depends:
        return {}
    inputs = GraphEvaluator([node]).fields_at(datum.points(basis))
    on_this_rank = [[(-x).max(initial=-np.inf), x.max(initial=-np.inf)] for x in inputs.values()]
    extremes = largest(basis.comm, on_this_rank)
    return {
        key: (-minus_lowest, highest)
        for key, (minus_lowest, highest) in zip(inputs, extremes, strict=True)
    }
