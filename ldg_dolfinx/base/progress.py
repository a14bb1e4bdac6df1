"""Showing how far a long computation is: by a bar for a person, by a few plain lines for a log."""

import shutil
import sys
from time import monotonic
from typing import Self

from mpi4py import MPI

from tqdm import tqdm

_REDRAW_SECONDS = 0.2
"""The least time between two states of a bar."""
_FIRST_LINE_SECONDS = 2.0
_LONGEST_PAUSE_SECONDS = 60.0
"""The first line comes early, so that a person who watches a log soon sees one. The pauses between
the lines then double, up to the longest."""


class Progress:
    """A report of progress, which rank 0 alone shows. Use it in a `with` statement.

    `total` is the amount of work, if that is known.
    """

    def __init__(self, comm: MPI.Comm, total: float | None = None, *, shown: bool) -> None:
        self._shown = shown and comm.rank == 0
        self._total = total
        self._started = monotonic()
        self._next_line_due = _FIRST_LINE_SECONDS
        self._bar = _make_bar(total) if self._shown else None

    def show(self, text: str, done: float = 0.0) -> None:
        """Report that so much of the total is `done`. It may be called as often as one likes."""
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)
            self._bar.n = done
            self._bar.update(0)
        elif self._shown:
            self._print_line_if_due(text, done)

    def _print_line_if_due(self, text: str, done: float) -> None:
        elapsed = monotonic() - self._started
        if elapsed >= self._next_line_due:
            self._next_line_due = elapsed + min(elapsed, _LONGEST_PAUSE_SECONDS)
            share = f"{done / self._total:.0%}, " if self._total else ""
            print(f"{share}{text} [{tqdm.format_interval(elapsed)}]", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _make_bar(total: float | None) -> tqdm | None:
    """A bar for a terminal or a notebook, or None if the output goes to a log."""
    in_notebook = type(sys.stdout).__module__.startswith("ipykernel")
    # Ask stderr, since Open MPI makes a rank's stdout a terminal even if it goes to a file.
    if not (in_notebook or sys.stderr.isatty()):
        return None
    bar = "{percentage:3.0f}%|{bar:30}| " if total else ""
    # Give the size, since tqdm draws nothing on a terminal that reports none.
    size = shutil.get_terminal_size()
    return tqdm(
        file=sys.stdout if in_notebook else sys.stderr,  # A notebook shows stderr as an error.
        ncols=None if in_notebook else size.columns - 1,
        nrows=size.lines,
        total=total,
        bar_format=bar + "{desc} [{elapsed}]",
        mininterval=_REDRAW_SECONDS,
        miniters=0,
    )
