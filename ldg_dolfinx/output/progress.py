"""The progress bar."""

import sys

from tqdm import tqdm

from ..stepping.state import State


class Progress:
    """Under mpirun and in logs the bar is not on a terminal, so it is redrawn less often."""

    def __init__(self, end: float | None, *, shown: bool) -> None:
        bar = "{percentage:3.0f}%|{bar:30}| " if end else ""
        self._bar = tqdm(
            total=end,
            bar_format=bar + "{desc} [{elapsed}]",
            mininterval=0.2 if sys.stderr.isatty() else 2.0,
            miniters=0,
            disable=not shown,
        )

    def update(self, state: State, steps: int) -> None:
        text = f"t = {state.time:.4g}, step {steps}, dt = {state.dt:.2g}"
        self._bar.set_description_str(text, refresh=False)
        self._bar.n = state.time
        self._bar.update(0)

    def close(self) -> None:
        self._bar.close()
