"""The loop over a scan's runs. In each round, every rank takes one run and solves it alone."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from time import monotonic

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ...base import notices, signals, validation
from ...base.errors import InputError, Interrupted, SolveError
from ...base.parallel import on_root
from ...base.progress import Progress
from ...results.result import Columns, Result
from .folder import PICTURE, ScanFolder
from .rows import FAILED, Point, Row, as_table, row_of

type RunAlone = Callable[[Mapping[str, float]], Result]
"""It solves on this rank alone, for values of the parameters by name."""

MOST_RUNS = 100_000
"""A scan of more runs is taken for a slip."""
_SAVING_SHARE = 0.05
"""The rows are saved after a round unless saving would take more than this share of the time."""


def scan(
    run_alone: RunAlone,
    over: Mapping[str, ArrayLike],
    comm: MPI.Comm,
    find_identity: Callable[[], str],
    directory: Path | None,
    *,
    resume: bool,
    overwrite: bool,
) -> Columns:
    """Run every combination, and return the columns of scan.csv. All ranks call it together.

    `find_identity` gives a text that changes whenever the case does. Only a folder needs it.
    """
    axes = _checked_axes(over)
    names = list(axes)
    points = list(itertools.product(*axes.values()))
    if resume and overwrite:
        raise InputError("Choose either overwrite or resume.")
    if resume and directory is None:
        raise InputError("resume needs the directory of the earlier scan.")

    with ExitStack() as stack:
        folder, rows = None, {}
        if directory is not None:
            folder = ScanFolder(directory, names, find_identity(), comm)
            stack.callback(folder.close)
            rows = folder.open(resume=resume, overwrite=overwrite)
            _require_all_kept(names, rows, points)
        stack.enter_context(signals.deferred())
        progress = stack.enter_context(Progress(comm, len(points), shown=folder is not None))

        def in_order() -> dict[Point, Row]:
            return {point: rows[point] for point in points if point in rows}

        missing = [point for point in points if point not in rows]
        # A failure may have had a cause that has passed, such as a lack of memory.
        missing += [point for point, row in in_order().items() if row.status == FAILED]
        done, saving_is_due = len(points) - len(missing), 0.0
        for new_rows in _rounds(run_alone, names, missing, comm):
            rows |= new_rows
            done += len(new_rows)
            progress.show(f"{done} of {len(points)} runs", done)
            if folder and comm.bcast(monotonic() >= saving_is_due):
                began = monotonic()
                folder.save(in_order())
                saving_is_due = began + (monotonic() - began) / _SAVING_SHARE
        if folder:
            folder.save(in_order())
        if done < len(points):
            _raise_interruption(done, len(points), comm, can_resume=folder is not None)
        if directory is not None:
            on_root(comm, lambda: _draw(axes, in_order(), directory / PICTURE))
    _warn_of_rows(names, in_order())
    return as_table(names, in_order())


def _checked_axes(over: Mapping[str, ArrayLike]) -> dict[str, list[float]]:
    """The values of each parameter, as distinct numbers."""
    if not over:
        raise InputError("Name one or more parameters to scan.")
    axes = {}
    for name, given in over.items():
        listed = [given] if np.isscalar(given) else given
        axes[name] = validation.array(f"The values of '{name}'", listed, 1).tolist()
        if len(set(axes[name])) < len(axes[name]):
            raise InputError(f"A value of '{name}' is given twice.")
    count = math.prod(len(values) for values in axes.values())
    if count > MOST_RUNS:
        raise InputError(f"These values make {count} runs, and a scan has {MOST_RUNS} at most.")
    return axes


def _require_all_kept(names: list[str], stored: Mapping[Point, Row], points: list[Point]) -> None:
    """Refuse to resume a scan with values that would drop rows of it."""
    dropped = sorted(set(stored) - set(points))
    if dropped:
        raise InputError(
            f"The earlier scan has a run for {_in_words(names, dropped[0])}, which would be lost. "
            "A resumed scan may add values, but not drop any."
        )


def _rounds(
    run_alone: RunAlone, names: list[str], points: list[Point], comm: MPI.Comm
) -> Iterator[dict[Point, Row]]:
    """Yield the rows of each round on all ranks, until all are done or a signal has come."""
    for batch in itertools.batched(points, comm.size):
        own_rows = {}
        if comm.rank < len(batch):
            point = batch[comm.rank]
            row = _run(run_alone, dict(zip(names, point, strict=True)))
            own_rows = {point: row} if row else {}
        yield {point: row for of_rank in comm.allgather(own_rows) for point, row in of_rank.items()}
        if signals.pending(comm):
            return


def _run(run_alone: RunAlone, values: Mapping[str, float]) -> Row | None:
    """The row of one run, or None if a signal has stopped it."""
    try:
        with warnings.catch_warnings(action="ignore"):  # The row has them.
            return row_of(run_alone(values))
    except (SolveError, InputError) as error:
        return Row(FAILED, str(error), {})
    except Exception as error:  # Even a fault of the program must not cost the other rows.
        return Row(FAILED, f"{type(error).__name__}: {error}", {})
    except Interrupted:
        return None


def _raise_interruption(done: int, count: int, comm: MPI.Comm, *, can_resume: bool) -> None:
    advice = " The scan can be resumed." if can_resume else ""
    interruption = Interrupted(f"Interrupted after {done} of {count} runs.{advice}")
    interruption.signal = signals.pending(comm) or Interrupted.signal
    raise interruption


def _draw(axes: Mapping[str, list[float]], rows: Mapping[Point, Row], path: Path) -> None:
    from .picture import draw  # Matplotlib is slow to import.

    draw(axes, rows, path)


def _warn_of_rows(names: list[str], rows: Mapping[Point, Row]) -> None:
    """Say how many runs have failed and how many have warned, and quote the first of each."""
    failed = [point for point, row in rows.items() if row.status == FAILED]
    warned = [point for point, row in rows.items() if row.status != FAILED and row.message]
    for points, outcome in ((failed, "failed"), (warned, "gave warnings")):
        if points:
            notices.warn(
                f"{len(points)} of the {len(rows)} runs {outcome}: see the column 'message'. For "
                f"{_in_words(names, points[0])} it says: {rows[points[0]].message}"
            )


def _in_words(names: list[str], point: Point) -> str:
    return ", ".join(
        f"{name} = {value!r}".removesuffix(".0") for name, value in zip(names, point, strict=True)
    )
