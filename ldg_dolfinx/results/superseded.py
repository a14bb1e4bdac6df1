"""The results that a resumed run computes again. None of them goes without a warning.

Before any is replaced, all are set aside. When the run ends, that copy is removed if the folder
has every time, probe and integral that the copy has. Otherwise it is kept.
"""

import itertools
import json
import math
import shutil
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..base import notices
from ..base.parallel import on_root
from . import summary
from .files import csv_files, files, xdmf
from .files.options import SAME_TIME

ASIDE = "set-aside"
"""The subfolder that holds the copies, by number, until the resumed run has ended."""
_KEPT_PREFIX = "earlier-"
"""A copy that is kept becomes a subfolder with this name and a number."""
_MOST_LISTED = 3
"""A warning names at most so many times, and so many other things."""


class Superseded:
    """It keeps the earlier results in a folder safe while a resumed run replaces them.

    All ranks call each method together. Only `times` may be called without the folder's lock.

    file_names: those of the run's files, apart from its fields.
    """

    def __init__(self, path: Path, file_names: Iterable[str], comm: MPI.Comm) -> None:
        self._path = path
        self._file_names = list(file_names)
        self._comm = comm

    def times(self, *, same_ending: bool = False) -> list[float]:
        """The output times that the resumed run must have too.

        With `same_ending`, it will find the folder's stop or steady state anew, at its own time.
        """

        def read() -> list[float]:
            times = _Contents(self._path).output_times(with_ending=not same_ending)
            for copy in self._copies():
                times += _Contents(copy).output_times(with_ending=False)
            return sorted(set(times))

        return on_root(self._comm, read)

    def reached(self) -> float:
        """The last time of which the folder has any result."""
        return on_root(self._comm, lambda: _Contents(self._path).reached())

    def set_aside(self) -> None:
        """Make a copy of the folder's results.

        The copy is made of hard links, so a writer must replace a file before it appends to it.
        """
        on_root(self._comm, self._make_copy)

    def settle(self) -> list[str]:
        """Remove or keep each copy, warn of those that are kept, and return the warnings.

        Call it once the run has ended and written its summary.
        """
        warnings = on_root(self._comm, self._remove_or_keep_copies)
        for text in warnings:
            notices.warn(text)
        return warnings

    def _make_copy(self) -> None:
        self._remove_redundant_copies()
        target = _first_free(self._path / ASIDE, prefix="")
        draft = files.draft_of(target)
        shutil.rmtree(draft, ignore_errors=True)
        files.make_folder(draft / xdmf.FOLDER)
        with files.writing(target):
            for path in (self._path / xdmf.FOLDER).glob("*.h5"):
                files.link(path, draft / xdmf.FOLDER / path.name)
            for name in self._file_names:
                if (self._path / name).exists():
                    files.link(self._path / name, draft / name)
            draft.rename(target)

    def _remove_or_keep_copies(self) -> list[str]:
        """Return a warning for each copy that is kept, after adding it to the summary."""
        self._remove_redundant_copies()
        warnings = []
        for copy in self._copies():
            missing = _Contents(copy).missing_from(_Contents(self._path))
            kept = _first_free(self._path, _KEPT_PREFIX)
            with files.writing(kept):
                copy.rename(kept)
            warnings.append(
                f"The resumed run does not have {missing}. The results that it has replaced "
                f"are kept in {kept}."
            )
        shutil.rmtree(self._path / ASIDE, ignore_errors=True)
        if warnings:
            earlier_warnings = _Contents(self._path).summary["warnings"]
            summary.amend(self._path / summary.NAME, {"warnings": earlier_warnings + warnings})
        return warnings

    def _copies(self) -> list[Path]:
        """The copies that are set aside. There can be several if a resumed run was interrupted."""
        return sorted((self._path / ASIDE).glob("[0-9]*"))

    def _remove_redundant_copies(self) -> None:
        """Remove each copy that has nothing which the folder lacks."""
        for copy in self._copies():
            if not _Contents(copy).missing_from(_Contents(self._path)):
                with files.writing(copy):
                    # It is renamed first, so that a kill leaves no half of a copy.
                    hidden = copy.rename(files.draft_of(copy))
                    shutil.rmtree(hidden)


class _Contents:
    """The times, probes and integrals that a folder has results for. Use it on one rank."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.times = xdmf.listed_times(path)
        try:
            self.summary = json.loads((path / summary.NAME).read_text(encoding="utf-8-sig"))
        except (OSError, ValueError):  # A run that is killed at its start has no summary.
            self.summary = {}

    def output_times(self, *, with_ending: bool) -> list[float]:
        """The output times. That of a stop or a steady state counts only `with_ending`."""
        has_ending = self.summary.get("steady") or self.summary.get("stopped")
        if has_ending and not with_ending:
            return [time for time in self.times if time != self.summary["time"]]
        return list(self.times)

    def reached(self) -> float:
        """The last time of an output or of a step."""
        return float(max([0.0, *self.times, *self._table("history")["t"]]))

    def missing_from(self, new: "_Contents") -> str:
        """What this folder has and the `new` one lacks, in words. It is empty if nothing is."""
        missing = []
        same_ending = self._ends_like(new)
        lost_times = _unmatched(self.output_times(with_ending=not same_ending), new.times)
        if len(lost_times):
            missing.append(f"the results at t = {_listed(lost_times)}")
        elif not same_ending and self.reached() > new.reached():
            missing.append(f"the steps up to t = {self.reached():.9g}")

        shared_times = set(self.times) & set(new.times)
        lost_readings = self._readings() - new._readings()
        for name in sorted({name for time, name in lost_readings if time in shared_times}):
            missing.append(f"all the earlier rows of {name}")
        return ", nor ".join(missing[:_MOST_LISTED])

    def _table(self, name: str) -> dict[str, np.ndarray]:
        return csv_files.read_columns(self._path / f"{name}.csv")

    def _readings(self) -> set[tuple[float, str]]:
        """All pairs of a time and of a probe or an integral, in words, that has a value then."""
        probes = self._table("probes")
        rows = zip(*(probes.get(name, []) for name in "txyz"), strict=True)
        readings = {(t, f"the probe at x = ({x:.12g}, {y:.12g}, {z:.12g})") for t, x, y, z in rows}
        integrals = self._table("integrals")
        times = integrals.pop("t")
        for name, values in integrals.items():
            readings |= {(t, f"the integral '{name}'") for t in times[~np.isnan(values)]}
        return readings

    def _ends_like(self, new: "_Contents") -> bool:
        """Whether the `new` run has found the same steady state or stop, at a time of its own."""
        if new.summary.get("steady"):
            was_cut_short = self.summary.get("status") != "finished"  # It was on its way there.
            return bool(self.summary.get("steady")) or was_cut_short
        if not (self.summary.get("stopped") and new.summary.get("stopped")):
            return False
        gap = abs(new.summary["time"] - self.summary["time"]) / self.summary["time"]
        return gap <= self._uncertainty_of_stop() + new._uncertainty_of_stop()

    def _uncertainty_of_stop(self) -> float:
        """The relative error of the time of a stop. That of a pass before the last is not known."""
        if self.summary["status"] != "finished":
            return math.inf
        accuracy = self.summary.get("accuracy", {})
        return max(accuracy.get("asked", 0.0), accuracy.get("estimated") or 0.0)


def _unmatched(old_times: list[float], new_times: list[float]) -> np.ndarray:
    """The old times that are not among the new ones, up to round-off. The new ones are sorted."""
    times = np.array(old_times)
    candidates = np.array([*new_times, np.inf])
    next_candidates = candidates[np.searchsorted(candidates, times * (1 - SAME_TIME))]
    return times[next_candidates > times * (1 + SAME_TIME)]


def _listed(times: np.ndarray) -> str:
    """The first few times in words, and the number of the others."""
    text = ", ".join(f"{time:.9g}" for time in times[:_MOST_LISTED])
    if len(times) > _MOST_LISTED:
        text += f" and {len(times) - _MOST_LISTED} more times"
    return text


def _first_free(folder: Path, prefix: str) -> Path:
    """The first of the paths `prefix`1, `prefix`2, … in the folder that does not exist."""
    paths = (folder / f"{prefix}{number}" for number in itertools.count(1))
    return next(path for path in paths if not path.exists())
