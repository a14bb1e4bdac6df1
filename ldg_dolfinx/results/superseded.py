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
_KEPT = "earlier"
_LISTED = 3
"""A warning names at most so many times, and so many other things."""


class Superseded:
    """All ranks call each method together. Only `times` may be called without the folder's lock.

    `names` are those of the run's files, apart from its fields.
    """

    def __init__(self, path: Path, names: Iterable[str], comm: MPI.Comm) -> None:
        self._path, self._names, self._comm = path, list(names), comm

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
        """The copy is made of hard links, so a writer must replace a file before it appends."""

        def copy() -> None:
            self._remove_covered()
            target = _first_free(self._path / ASIDE, "")
            draft = files.draft_of(target)
            shutil.rmtree(draft, ignore_errors=True)
            files.make_folder(draft / xdmf.FOLDER)
            with files.writing(target):
                for path in (self._path / xdmf.FOLDER).glob("*.h5"):
                    files.link(path, draft / xdmf.FOLDER / path.name)
                for name in self._names:
                    if (self._path / name).exists():
                        files.link(self._path / name, draft / name)
                draft.rename(target)

        on_root(self._comm, copy)

    def settle(self) -> list[str]:
        """Once the run has ended and written its summary. It returns the warnings that it gave."""

        def settle() -> list[str]:
            self._remove_covered()
            texts = []
            for copy in self._copies():
                missing = _Contents(copy).missing_from(_Contents(self._path))
                kept = _first_free(self._path, f"{_KEPT}-")
                with files.writing(kept):
                    copy.rename(kept)
                texts.append(
                    f"The resumed run does not have {missing}. The results that it has replaced "
                    f"are kept in {kept}."
                )
            shutil.rmtree(self._path / ASIDE, ignore_errors=True)
            if texts:
                said = _Contents(self._path).summary["warnings"]
                summary.amend(self._path / summary.NAME, {"warnings": said + texts})
            return texts

        texts = on_root(self._comm, settle)
        for text in texts:
            notices.warn(text)
        return texts

    def _copies(self) -> list[Path]:
        """More than one waits if the resumed run was itself interrupted."""
        return sorted((self._path / ASIDE).glob("[0-9]*"))

    def _remove_covered(self) -> None:
        for copy in self._copies():
            if not _Contents(copy).missing_from(_Contents(self._path)):
                with files.writing(copy):
                    shutil.rmtree(copy.rename(files.draft_of(copy)))


class _Contents:
    """What a folder has results for."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.times = xdmf.listed_times(path)
        try:
            self.summary = json.loads((path / summary.NAME).read_text(encoding="utf-8-sig"))
        except (OSError, ValueError):  # a run that is killed at its start has none
            self.summary = {}

    def output_times(self, *, with_ending: bool) -> list[float]:
        found = self.summary.get("steady") or self.summary.get("stopped")
        return [t for t in self.times if with_ending or not found or t != self.summary["time"]]

    def reached(self) -> float:
        return float(max([0.0, *self.times, *self.table("history")["t"]]))

    def missing_from(self, new: "_Contents") -> str:
        """In words. It is empty if the `new` folder has all that this one has."""
        same_ending, missing = self._ends_like(new), []
        times = np.array(self.output_times(with_ending=not same_ending))
        later = np.array([*new.times, np.inf])
        nearest = later[np.searchsorted(later, times * (1 - SAME_TIME))]
        if len(lost := times[nearest > times * (1 + SAME_TIME)]):
            listed = ", ".join(f"{time:.9g}" for time in lost[:_LISTED])
            more = f" and {len(lost) - _LISTED} more times" if len(lost) > _LISTED else ""
            missing.append(f"the results at t = {listed}{more}")
        elif not same_ending and self.reached() > new.reached():
            missing.append(f"the steps up to t = {self.reached():.9g}")
        shared = set(self.times) & set(new.times)
        for name in sorted({name for t, name in self.readings() - new.readings() if t in shared}):
            missing.append(f"all the earlier rows of {name}")
        return ", nor ".join(missing[:_LISTED])

    def table(self, name: str) -> dict[str, np.ndarray]:
        return csv_files.read_columns(self._path / f"{name}.csv")

    def readings(self) -> set[tuple[float, str]]:
        """Each probe and integral in words, with each time at which it has a value."""
        probes, integrals = self.table("probes"), self.table("integrals")
        rows = zip(*(probes.get(name, []) for name in "txyz"), strict=True)
        found = {(t, f"the probe at x = ({x:.12g}, {y:.12g}, {z:.12g})") for t, x, y, z in rows}
        times = integrals.pop("t")
        for name, values in integrals.items():
            found |= {(t, f"the integral '{name}'") for t in times[~np.isnan(values)]}
        return found

    def _ends_like(self, new: "_Contents") -> bool:
        """Whether the `new` run has found the same steady state or stop, at a time of its own."""
        if new.summary.get("steady"):  # a run that was cut short was on its way there
            return bool(self.summary.get("steady")) or self.summary.get("status") != "finished"
        if not (self.summary.get("stopped") and new.summary.get("stopped")):
            return False
        gap = abs(new.summary["time"] - self.summary["time"]) / self.summary["time"]
        return gap <= self._uncertainty() + new._uncertainty()

    def _uncertainty(self) -> float:
        """Relative, of the time of a stop. That of a pass before the last is not known."""
        if self.summary["status"] != "finished":
            return math.inf
        accuracy = self.summary.get("accuracy", {})
        return max(accuracy.get("asked", 0.0), accuracy.get("estimated") or 0.0)


def _first_free(folder: Path, prefix: str) -> Path:
    paths = (folder / f"{prefix}{number}" for number in itertools.count(1))
    return next(path for path in paths if not path.exists())
