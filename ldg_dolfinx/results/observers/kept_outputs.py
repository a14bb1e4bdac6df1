"""The solution at each output time, kept in memory for the `Result`."""

from typing import NamedTuple

import numpy as np

from ...base import notices
from ...formulas.instant import Instant
from ...physics.interfaces.state import History, State
from .observer import ObservedRun, Observer

MOST_BYTES = 2**28
"""What all output times together may take, on all ranks together."""
TOO_MANY_OUTPUTS_OPENING = "The result will hold only its last time"


class KeptOutput(NamedTuple):
    """What is needed of a state to evaluate its densities."""

    instant: Instant
    W: np.ndarray
    surface_W: np.ndarray | None

    @classmethod
    def of(cls, state: State) -> "KeptOutput":
        return cls(state.instant, state.W, state.surface_W)


class KeptOutputs(Observer):
    """It keeps the coefficients at each output time, unless they would take too much memory."""

    name = "kept outputs"

    def __init__(self, run: ObservedRun) -> None:
        self._bytes_of_each = run.discretization.unknowns * np.dtype(float).itemsize
        self._has_folder = run.output.directory is not None
        self._is_keeping = True
        self.outputs: list[KeptOutput] = []

    def expect(self, count: int) -> None:
        """Decide whether so many output times are kept, and ask for a folder if they are lost."""
        needed = count * self._bytes_of_each
        self._is_keeping = needed <= MOST_BYTES
        has_times_between = count > 2
        if not self._is_keeping and not self._has_folder and has_times_between:
            notices.warn(
                f"{TOO_MANY_OUTPUTS_OPENING}, since its {count} output times would take "
                f"{needed / 2**20:.0f} MiB, and it keeps {MOST_BYTES / 2**20:.0f} MiB at most. "
                "Give the run a folder, and read them with `open_results`."
            )

    def output(self, history: History) -> None:
        if self._is_keeping:
            self.outputs.append(KeptOutput.of(history.state))
