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
from .time_factors import Kind, Signal

SAME = 1e-12
"""Times that differ by less than this share are one."""
_LOOKAHEAD = 1e3
"""A run without an end scans this many times as far as it has to."""
_BRIEF = 0.1
"""A feature is brief if it takes less than this share of the longest wait for one."""


class DataEvent(NamedTuple):
    """It lasts `until` the next level is passed. Other kinds are instants. `name` is a datum's."""

    time: float
    until: float
    name: str


class Timeline:
    """It scans ahead as the run goes on. `bounded` says whether `end` is the user's."""

    def __init__(self, data: list[Datum], basis: Basis, end: float, *, bounded: bool) -> None:
        nodes = {node: datum for datum in data for node in factors(datum.roots, On.TIME)}
        self._comm = basis.comm
        self._signals = [
            Signal(datum.name, node, _ranges(node, datum, basis) | {TIME: (0.0, end)})
            for node, datum in nodes.items()
        ]
        supplied = {
            node for datum in data if datum.supplies for node in factors(datum.roots, On.TIME)
        }
        self._supplies = [
            s for s, node in zip(self._signals, nodes, strict=True) if node in supplied
        ]
        horizon = end * (1 + 2 * SAME) if bounded else None
        self._tracks = {
            kind: [_Track(s, kind, basis.comm, horizon) for s in self._signals if s.has(kind)]
            for kind in Kind
        }
        self.is_empty = not any(self._tracks.values())

    def first(self, kind: Kind, start: float, end: float) -> DataEvent | None:
        """Of the events that lie wholly in (start, end], the one that is over first."""
        best = None
        for track in self._tracks[kind]:
            event = track.first(start, best.until if best else end)
            best = event if event and (not best or event.until < best.until) else best
        return best

    def has(self, kind: Kind) -> bool:
        return bool(self._tracks[kind])

    def is_at(self, kind: Kind, time: float) -> bool:
        return bool(time and not self.is_empty and self.first(kind, time * (1 - 2 * SAME), time))

    def doses(self) -> list[tuple[Signal, float]]:
        """The signals of sources and fluxes that have brief features, with the briefest's duration.

        Those that only switch are left out, since any formula supplies them exactly.
        """
        found = []
        for signal in (signal for signal in self._supplies if not signal.stepwise):
            tracks = [t for tracks in self._tracks.values() for t in tracks if t.signal is signal]
            if briefest := min((d for track in tracks if (d := track.briefest())), default=0.0):
                found.append((signal, briefest))
        return found

    def settled(self, time: float, share: float) -> bool:
        """Whether the data stay as they are from now on, within this share of their size."""
        return not self._signals or on_root(
            self._comm, lambda: all(signal.settled(time, share) for signal in self._signals)
        )


class _Track:
    """One signal's events of one kind. Rank 0 scans, since processors differ in their sines."""

    def __init__(self, signal: Signal, kind: Kind, comm: MPI.Comm, horizon: float | None) -> None:
        self.signal, self._kind, self._comm, self._horizon = signal, kind, comm, horizon
        self._events: list[DataEvent] = []
        self._latest: dict[int, list[float]] = {}
        self._scanned = 0.0
        if horizon:
            self._scan(0.0, horizon)

    def first(self, start: float, end: float) -> DataEvent | None:
        best, limit = None, min(end * (1 + SAME), self._horizon or math.inf)
        while True:
            index = bisect_right(self._events, (start * (1 + SAME), math.inf))
            while index < len(self._events) and (event := self._events[index]).time <= limit:
                if event.until <= limit:
                    best, limit = event, event.until
                index += 1
            if self._scanned >= limit:
                return best
            self._scan(start * (1 - 4 * SAME), self._horizon or _LOOKAHEAD * end)

    def briefest(self) -> float | None:
        """In what has been scanned. Any stretch between switches counts."""
        ends = np.unique([event[:2] for event in self._events])
        lengths = np.array([event.until - event.time for event in self._events])
        lengths = lengths if self._kind is Kind.LEVEL else np.diff(ends)
        lengths = lengths[lengths > SAME * self._scanned]
        wait = np.diff(ends, prepend=0, append=self._scanned).max()
        brief = lengths < (np.inf if self._kind is Kind.SWITCH else _BRIEF * wait)
        return float(lengths.min()) if brief.any() else None

    def _scan(self, now: float, end: float) -> None:
        start, name = max(self._scanned, now), self.signal.name
        channels, self._scanned = on_root(
            self._comm, lambda: self.signal.scan(self._kind, start, end)
        )
        events = [event for event in self._events if event.time >= now]
        for number, found in enumerate(channels):
            times = [_rounded(time) for time in found.tolist()]
            if self._kind is Kind.LEVEL:
                times = self._latest.get(number, []) + times
                events += [DataEvent(a, b, name) for a, b in pairwise(times)]
                self._latest[number] = times[-1:]
            else:
                events += [DataEvent(time, time, name) for time in times]
        self._events = sorted(events)


def just_before(time: float) -> float:
    """A time at which data that switch at `time` still have their old value."""
    return time * (1 - 5 * SHARPNESS)


def just_after(time: float) -> float:
    """A time at which data that switch at `time` have their new value."""
    return time * (1 + 2 * SAME) + 1e-300


def _rounded(time: float) -> float:
    """100 rather than 100.000000000001."""
    short = float(f"{time:.12g}")
    return short if abs(short - time) <= 2 * SHARPNESS * time else time


def _ranges(node: Node, datum: Datum, basis: Basis) -> dict[Hashable, tuple[float, float]]:
    if On.SPACE not in node.depends:
        return {}
    fields = GraphEvaluator([node]).fields_at(datum.points(basis))
    ends = [[(sign * v).max(initial=-np.inf) for sign in (-1, 1)] for v in fields.values()]
    return {key: (-a, b) for key, (a, b) in zip(fields, largest(basis.comm, ends), strict=True)}
