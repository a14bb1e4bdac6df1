"""What the time loop tells an observer, and what an observer may look at."""

from dataclasses import dataclass
from typing import Any

from ...physics.discretization import Discretization
from ...physics.interfaces.state import History
from ...stepping.method import Method
from ..files.options import Output


@dataclass(frozen=True)
class ObservedRun:
    """The parts of a run that an observer may look at."""

    discretization: Discretization
    method: Method
    output: Output


class Observer:
    """Something that records or checks a run's states. Each method does nothing by default.

    All ranks call each method together. Making one checks its options, and writes nothing.

    name: the key of its `memory` in a checkpoint, and so a part of that format.
    memory: what it needs to go on after a restart, as plain JSON.
    """

    name: str
    memory: Any = None

    def __init__(self, run: ObservedRun) -> None: ...

    def open(self) -> None:
        """Prepare its files, once the run has taken its directory and restored `memory`."""

    def step(self, history: History) -> None:
        """Observe the state at t = 0, and the state after each accepted step."""

    def output(self, history: History) -> None:
        """Observe the state at an output time. `step` has seen it already."""

    def close(self) -> None:
        """Finish its files. One rank may be alone in this, so it must not communicate."""
