"""The points that have been found, as tables and as files."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ...base import notices
from ...base.parallel import on_root
from ...base.progress import Progress
from ...physics.interfaces.state import State
from ...physics.problem import Problem
from ...physics.scales.extent import Extent
from ...results.files import checkpoint, csv_files, files
from ...results.files.cell_files import CellFiles
from ...results.files.files import CASE
from ...results.observers.resolution import LEVEL
from ..accuracy import storage
from ..accuracy.storage import Pass
from .events import Event
from .examining import PointExaminer
from .family import Lost
from .walker import SteadyPoint, Walker

POINTS = "branches.csv"
SPECIAL = "special.csv"
STATES = "states"
"""The subfolder that has a numbered folder with the state of each point."""

_LARGEST_ERROR = 0.05
"""A branch ends at this estimate of the error in space."""
_NEARLY_GONE = 1e-3
"""If a branch is lost while a cell's mean is below this share of the size, that is the reason."""


@dataclass(frozen=True)
class Diagram:
    """The branches that were followed.

    points, special: the columns of branches.csv and special.csv.
    endings: why each branch ends, by its number.
    """

    points: dict[str, np.ndarray]
    special: dict[str, np.ndarray]
    endings: dict[int, str]
    warnings: list[str]


class Recorder:
    """Collects the points of a diagram, and warns of doubtful ones. All ranks use it together.

    With a `directory`, each point is on the disk before the next is sought. Beside its state go the
    text that `case` gives for its value of the parameter, and the `mesh` if the solver chose that.

    branches: how many have been begun, which is the number of the present one.
    errors: by owned cell, its largest share of a density's relative error in L¹.
    """

    def __init__(
        self,
        walker: Walker,
        directory: Path | None,
        case: Callable[[float], str] | None,
        mesh: Pass | None,
        progress: Progress,
    ) -> None:
        self._walker = walker
        self._directory = directory
        self._case = case
        self._mesh = mesh
        self._progress = progress
        self._family = family = walker.steady.family
        self._comm = walker.steady.comm
        self._examiner = PointExaminer(walker.steady)
        self._cell_files = CellFiles(family.basis)
        self._problem = family.first.discretization.problem

        self._titles = {
            POINTS: _titles_of_points(self._problem, family.integral_names),
            SPECIAL: ["kind", "branch", "parameter"],
        }
        self._rows: dict[str, list[list]] = {POINTS: [], SPECIAL: []}
        self._endings: dict[int, str] = {}
        self._lowest_means = np.ones(family.equations.parts.count)  # of the latest point
        self._has_warned_of_mesh = False  # on the present branch
        self.branches = 0
        self.errors = np.zeros(family.basis.owned)

    def begin_branch(self) -> None:
        """Begin the next branch, and with the first one the files."""
        self.branches += 1
        self._has_warned_of_mesh = False
        if self.branches == 1 and self._directory:
            for name, titles in self._titles.items():
                on_root(
                    self._comm, partial(csv_files.write_csv, self._directory / name, titles, [])
                )

    def end_branch(self, reason: str, *, lost: bool) -> None:
        """Note why the present branch ends, and warn of that if it was `lost`."""
        self._endings[self.branches] = reason
        if lost:
            values = [value for branch, value, *_ in self._rows[POINTS] if branch == self.branches]
            place = f" at {values[-1]:.8g}" if values else ""
            notices.warn(f"Branch {self.branches} ends{place}: {reason}.")

    def add_point(self, point: SteadyPoint, unstable: int | None = None) -> None:
        """Add a point to the present branch. Raise `Lost` if it is out of bounds or unresolved.

        `unstable` takes the place of its own number of growing modes.
        """
        self._lowest_means = self._examiner.lowest_means(point.z)
        if not self.admits(point.z):
            raise Lost(self.vanishing())
        examined = self._examiner.examine(point)
        self.errors = np.maximum(self.errors, examined.errors_by_cell)
        value = self._family.value(point.share)
        self._check_mesh(point, value, examined.error)

        inflows = self._walker.inflows(point)
        variables = examined.state.instant.variables
        numbers = np.r_[examined.reported.ravel(), examined.integrals, variables, inflows.ravel()]
        if unstable is None:
            unstable = point.spectrum.unstable
        self._store(examined.state, value)
        self._append(POINTS, [self.branches, value, unstable, *numbers.tolist()])
        points = len(self._rows[POINTS])
        self._progress.show(f"branch {self.branches} at {value:.4g}, point {points}")

    def add_event(self, event: Event) -> None:
        """Add a special point, and warn if it is multiple or its mode is unresolved."""
        value = self._family.value(event.point.share)
        self._append(SPECIAL, [event.kind, self.branches, value])
        place = f"{event.kind} point at {value:.8g}"
        usual_modes = 2 if event.kind == "hopf" else 1
        if len(event.crossing) > usual_modes:
            notices.warn(f"The {place} is multiple: {len(event.crossing)} modes cross there.")
        if self._examiner.is_rough(event.point.spectrum.modes[:, event.crossing.start]):
            notices.warn(f"The mesh is too coarse for the mode of the {place}. Halve the cells.")

    def note_departures(self, event: Event, count: int) -> None:
        """Warn if the number of branches that were found to leave a branch point is in doubt."""
        place = f"branch point at {self._family.value(event.point.share):.8g}"
        if len(event.crossing) > 1:
            notices.warn(f"{count} branches were found to leave the {place}. There may be more.")
        elif not count:
            notices.warn(f"No branch within the range and the bounds leaves the {place}.")

    def admits(self, z: np.ndarray) -> bool:
        """Whether a solution is within the bounds, as a point of the diagram must be."""
        return self._examiner.is_admissible(z)

    def vanishing(self) -> str | None:
        """The reason for the end of a branch, if its latest point was about to leave the bounds."""
        lowest, species = self._lowest_means, self._problem.model.species
        is_vanishing = (lowest < _NEARLY_GONE) & (lowest != 0)
        if not is_vanishing.any():
            return None
        part = int(np.where(is_vanishing, lowest, 1).argmin())
        return f"'{species[part]}' vanishes" if part < len(species) else "the volume is full"

    def diagram(self) -> Diagram:
        """Make the diagram of all that has been recorded."""
        return Diagram(
            points=self._columns(POINTS),
            special=self._columns(SPECIAL),
            endings=dict(self._endings),
            warnings=list(notices.kept()),
        )

    def _check_mesh(self, point: SteadyPoint, value: float, error: float) -> None:
        """Warn of a coarse mesh, or end the branch. The diagram's first point is always kept."""
        is_first = not self._rows[POINTS]
        if error > _LARGEST_ERROR and not is_first:
            raise Lost(f"the mesh is too coarse, with an estimated error of {error:.0%}")
        if error > LEVEL and not self._has_warned_of_mesh:
            self._has_warned_of_mesh = True
            notices.warn(
                f"The mesh is too coarse for branch {self.branches} from {value:.6g} on: its error "
                f"is estimated at {error:.1%}. Halve the cells, and compare."
            )
        if is_first and any(map(self._examiner.is_rough, point.spectrum.growing_modes.T)):
            notices.warn(
                "The mesh is too coarse for a mode that grows at the start, so branch points may "
                "be missed. Halve the cells."
            )

    def _store(self, state: State, value: float) -> None:
        """Write the folder of the next point, from which a run can start."""
        if self._directory is None:
            return
        family, mesh, case = self._family, self._mesh, self._case
        folder = self._directory / STATES / str(len(self._rows[POINTS]) + 1)
        on_root(self._comm, lambda: files.make_folder(folder))
        extent = Extent(family.scales.density, family.solves_for_density)
        checkpoint.save_state(
            folder / checkpoint.NAME, self._cell_files, family.first.discretization, state, extent
        )
        if mesh:
            on_root(self._comm, lambda: storage.save(folder / files.PASSES, mesh))
        if case:
            on_root(self._comm, lambda: files.write_text(folder / CASE, case(value)))

    def _append(self, table: str, row: list) -> None:
        self._rows[table].append(row)
        if self._directory:
            on_root(self._comm, partial(csv_files.append_rows, self._directory / table, [row]))

    def _columns(self, table: str) -> dict[str, np.ndarray]:
        rows = self._rows[table]
        return {
            title: np.array([row[k] for row in rows]) for k, title in enumerate(self._titles[table])
        }


def _titles_of_points(problem: Problem, integral_names: list[str]) -> list[str]:
    """The titles in branches.csv. The user's names give way where they clash with the others."""
    species = problem.model.species
    leading = ["branch", "parameter", "unstable"]
    leading += [f"{kind}_{name}" for name in species for kind in ("mass", "min", "max")]
    boundaries = range(1, len(problem.boundaries) + 1)
    inflows = [f"inflow_{name}_{k}" for k in boundaries for name in species]
    of_user = [*integral_names, *(variable.name for variable in problem.variables)]
    reserved = leading + inflows
    return leading + csv_files.distinct(reserved + of_user)[len(reserved) :] + inflows
