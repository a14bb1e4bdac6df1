"""Showing how far a long computation is: by a bar for a person, by a few plain lines for a log."""

import shutil
import sys
from time import monotonic
from typing import Self

from mpi4py import MPI

from tqdm import tqdm

_REDRAW = 0.2
"""Seconds between two states of a bar."""
_FIRST_LINE, _LONGEST_PAUSE = 2.0, 60.0
"""Seconds. The pauses between lines grow, so that a person who watches them soon sees one."""


class Progress:
    """Rank 0 alone shows it. `total` is the amount of work, if that is known."""

    def __init__(self, comm: MPI.Comm, total: float | None = None, *, shown: bool) -> None:
        self._shown, self._total = shown and comm.rank == 0, total
        self._started, self._due = monotonic(), _FIRST_LINE
        self._bar: tqdm | None = None
        in_notebook = type(sys.stdout).__module__.startswith("ipykernel")
        # Open MPI makes a rank's stdout a terminal even if the job's output goes to a file.
        if self._shown and (in_notebook or sys.stderr.isatty()):
            bar = "{percentage:3.0f}%|{bar:30}| " if total else ""
            size = shutil.get_terminal_size()  # tqdm draws nothing on a terminal that has none
            self._bar = tqdm(
                file=sys.stdout if in_notebook else sys.stderr,  # there stderr looks like an error
                ncols=None if in_notebook else size.columns - 1,
                nrows=size.lines,
                total=total,
                bar_format=bar + "{desc} [{elapsed}]",
                mininterval=_REDRAW,
                miniters=0,
            )

    def show(self, text: str, done: float = 0.0) -> None:
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)
            self._bar.n = done
            self._bar.update(0)
        elif self._shown and (elapsed := monotonic() - self._started) >= self._due:
            self._due = elapsed + min(elapsed, _LONGEST_PAUSE)
            share = f"{done / self._total:.0%}, " if self._total else ""
            print(f"{share}{text} [{tqdm.format_interval(elapsed)}]", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
