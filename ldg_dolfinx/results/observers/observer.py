"""What the time loop tells an observer, and what an observer may look at."""

from dataclasses import dataclass
from typing import Any

from ...physics.discretization import Discretization
from ...physics.interfaces.state import History
from ...stepping.method import Method
from ..files.options import Output


@dataclass(frozen=True)
class ObservedRun:
    discretization: Discretization
    method: Method
    output: Output


class Observer:
    """All ranks call each method together. Making one checks its options, and writes nothing.

    `memory` is plain JSON, which a checkpoint keeps under the observer's `name`.
    """

    name: str
    memory: Any = None

    def __init__(self, scene: ObservedRun) -> None: ...

    def open(self) -> None:
        """The run has taken its directory, and `memory` is that of the run that it resumes."""

    def step(self, history: History) -> None:
        """At t = 0, and after each accepted step."""

    def output(self, history: History) -> None:
        """After `step`, at an output time."""

    def close(self) -> None:
        """The run gives up its directory. One rank may be alone in this, so do not communicate."""
