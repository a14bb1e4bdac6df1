"""The points that have been found, their files and their picture."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...base import notices
from ...base.parallel import largest, on_root, total
from ...base.progress import Progress
from ...base.thresholds import FED, NEGLIGIBLE
from ...mesh.spaces import reference
from ...physics.interfaces.context import Stage
from ...physics.interfaces.state import State
from ...physics.measuring.estimate import Estimator
from ...physics.scales.extent import Extent
from ...results.files import checkpoint, csv_files, files
from ...results.files.cell_files import CellFiles
from ...results.files.files import CASE
from ...results.observers.resolution import LEVEL
from ...schemes.state_builder import StateBuilder
from ..accuracy import storage
from ..accuracy.storage import Pass
from .events import Event
from .family import Lost
from .member import Member
from .walker import SteadyPoint, Walker

POINTS, SPECIAL, STATES = "branches.csv", "special.csv", "states"
_UNRESOLVED = 0.05
"""A branch ends at this estimate of the error in space."""
_ROUGH = 0.2
"""The share of a mode that may lie in the highest degree. Beyond, its rate is some % off."""
_BLENDED = ("W", "U", "mass", "lowest", "highest")


@dataclass(frozen=True)
class Diagram:
    """`points` and `special` have the columns of branches.csv and special.csv.

    `endings` says why each branch ends, by its number.
    """

    points: dict[str, np.ndarray]
    special: dict[str, np.ndarray]
    endings: dict[int, str]
    warnings: list[str]


class Recorder:
    """With a `directory`, each point is on the disk before the next is sought.

    `case` gives the text of a case file for a value of the parameter, and `mesh` is the solver's.

    errors: by cell, its largest share of a density's relative error in L¹.
    """

    def __init__(
        self,
        walker: Walker,
        directory: Path | None,
        case: Callable[[float], str] | None,
        mesh: Pass | None,
        progress: Progress,
    ) -> None:
        self._progress = progress
        self._walker, steady = walker, walker.steady
        self._steady, self._family, self._comm = steady, steady.family, steady.comm
        self._directory, self._case, self._mesh = directory, case, mesh
        self.errors = np.zeros(self._family.basis.owned)
        first = self._family.first.discretization
        self._species = first.problem.model.species
        self._parts, self._storage = first.equations.parts, CellFiles(first.basis)
        own = [f"{kind}_{name}" for name in self._species for kind in ("mass", "min", "max")]
        columns = ["branch", "parameter", "unstable", *own]
        entries = range(1, len(first.problem.boundaries) + 1)
        inflows = [f"inflow_{name}_{k}" for k in entries for name in self._species]
        named = [*self._family.integrals, *(v.name for v in first.problem.variables)]
        columns += csv_files.distinct([*columns, *inflows, *named])[len(columns) + len(inflows) :]
        self._columns = {POINTS: columns + inflows, SPECIAL: ["kind", "branch", "parameter"]}
        self._rows: dict[str, list[list]] = {POINTS: [], SPECIAL: []}
        self._tools: dict[int, tuple[StateBuilder, Estimator]] = {}
        self._endings: dict[int, str] = {}
        self._lowest, self._warned, self.count = np.ones(self._parts.count), False, 0

    def begin(self) -> None:
        self.count, self._warned = self.count + 1, False
        if self.count == 1 and self._directory:
            for name, columns in self._columns.items():
                on_root(
                    self._comm, partial(csv_files.write_csv, self._directory / name, columns, [])
                )

    def admits(self, z: np.ndarray) -> bool:
        """Whether each cell's mean is within the bounds. The edge scheme's need not be."""
        return not self._family.solves_for_density or self._means(z).min() > -(NEGLIGIBLE**3)

    def vanishing(self) -> str | None:
        """The reason for an end, if the last point was about to leave the bounds."""
        near = (self._lowest < NEGLIGIBLE) & (self._lowest != 0)
        if not near.any():
            return None
        i = int(np.where(near, self._lowest, 1).argmin())
        return f"'{self._species[i]}' vanishes" if i < len(self._species) else "the volume is full"

    def add(self, point: SteadyPoint, unstable: int | None = None) -> None:
        self._lowest = self._means(point.z)
        if not self.admits(point.z):
            raise Lost(self.vanishing())
        state, reported, integrals, error = self._state(point)
        value = self._family.value(point.share)
        if error > _UNRESOLVED and self._rows[POINTS]:
            raise Lost(f"the mesh is too coarse, with an estimated error of {error:.0%}")
        if error > LEVEL and not self._warned:
            self._warned = True
            notices.warn(
                f"The mesh is too coarse for branch {self.count} from {value:.6g} on: its error is "
                f"estimated at {error:.1%}. Halve the cells, and compare."
            )
        growing = point.spectrum.modes[:, : point.spectrum.unstable].T
        if not self._rows[POINTS] and any(map(self._is_rough, growing)):
            notices.warn(
                "The mesh is too coarse for a mode that grows at the start, so branch points may "
                "be missed. Halve the cells."
            )
        inflows = self._walker.inflows(point).ravel()
        numbers = np.r_[reported.ravel(), integrals, state.instant.variables, inflows]
        self._store(state, value)
        count = point.spectrum.unstable if unstable is None else unstable
        self._append(POINTS, [self.count, value, count, *numbers.tolist()])
        self._progress.show(f"branch {self.count} at {value:.4g}, point {len(self._rows[POINTS])}")

    def mark(self, event: Event) -> None:
        value = self._family.value(event.point.share)
        self._append(SPECIAL, [event.kind, self.count, value])
        modes, place = len(event.crossing), f"{event.kind} point at {value:.8g}"
        if modes > 1 + (event.kind == "hopf"):
            notices.warn(f"The {place} is multiple: {modes} modes cross there.")
        if self._is_rough(event.point.spectrum.modes[:, event.crossing.start]):
            notices.warn(f"The mesh is too coarse for the mode of the {place}. Halve the cells.")

    def note_departures(self, event: Event, count: int) -> None:
        place = f"branch point at {self._family.value(event.point.share):.8g}"
        if len(event.crossing) > 1:
            notices.warn(f"{count} branches were found to leave the {place}. There may be more.")
        elif not count:
            notices.warn(f"No branch within the range and the bounds leaves the {place}.")

    def end(self, reason: str, *, lost: bool) -> None:
        self._endings[self.count] = reason
        if lost:
            own = [row[1] for row in self._rows[POINTS] if row[0] == self.count]
            place = f" at {own[-1]:.8g}" if own else ""
            notices.warn(f"Branch {self.count} ends{place}: {reason}.")

    def diagram(self) -> Diagram:
        points, special = (
            {key: np.array([row[k] for row in self._rows[name]]) for k, key in enumerate(columns)}
            for name, columns in self._columns.items()
        )
        return Diagram(points, special, dict(self._endings), list(notices.kept()))

    def _is_rough(self, mode: np.ndarray) -> bool:
        basis, steady = self._family.basis, self._steady
        squares = (steady.coordinates(np.abs(mode)) / steady.units[:, None]) ** 2
        degrees, p = reference.degrees(basis.cell, basis.degree), basis.degree
        parts = [squares[..., chosen].sum() for chosen in (degrees >= p, degrees == p - 1)]
        highest, below, whole = total(self._comm, [*parts, squares.sum()])
        if whole < NEGLIGIBLE**4:  # a mode of the variables alone
            return False
        # A wave that fits the cells lacks every other degree. A cosine has this in the highest.
        expected = (below / whole) ** (p / (p - 1)) / 4 if p > 1 else 0
        return bool(max(highest / whole, expected) > _ROUGH**2)

    def _means(self, z: np.ndarray) -> np.ndarray:
        """By part, the least mean of a cell, over the size. It is 0 for what is gone everywhere."""
        family, parts = self._family, self._parts
        if not family.solves_for_density:
            return np.ones(parts.count)
        U = family.first.evaluate(self._steady.unknowns(z)).U
        means = parts.of(family.basis.integrals(U) / family.volumes[:, None]) / parts.sizes(
            family.scales.density
        )
        low, high = largest(self._comm, np.max([-means, np.abs(means)], axis=1, initial=-np.inf))
        return np.where(parts.bounded, -low * (high > NEGLIGIBLE**3), 1)

    def _state(self, point: SteadyPoint) -> tuple[State, np.ndarray, np.ndarray, float]:
        """With its reported masses and extremes, its integrals, and its error in space."""
        at, scales = self._steady.unknowns(point.z), self._family.scales
        members, weights, _ = zip(*self._steady.members(point.z), strict=True)
        states, reported, integrals, supplied = [], [], [], np.zeros((3, at.X.shape[1]))
        for member in members:
            found = member.evaluate(at)
            stage = Stage(replace(found.iterate.context, tau=0.0), at.X)
            states.append(self._tools_of(member)[0].state(member.operator, found, stage, supplied))
            reported.append(
                member.discretization.reported(
                    states[-1].mass, states[-1].lowest, states[-1].highest
                )
            )
            integrals.append(member.integrals(found))
        nearest = int(np.argmax(weights))
        blend: dict[str, Any] = {
            k: np.tensordot(weights, [getattr(s, k) for s in states], 1) for k in _BLENDED
        }
        own = states[nearest]
        squares = self._tools_of(members[nearest])[1].squares(
            own.instant, own.W, own.U, scales.conductivity > 0
        )
        floors = (
            self._family.volumes.sum()
            * (np.where(scales.stored, FED, NEGLIGIBLE) * scales.density) ** 2
        )
        sizes, errors = total(self._comm, squares.sum(axis=1) + np.outer([1, 0], floors))
        in_cells = np.sqrt(squares * self._family.volumes[:, None])
        contents = total(
            self._comm, in_cells[0].sum(axis=0) + np.sqrt(floors * self._family.volumes.sum())
        )
        self.errors = np.maximum(self.errors, (in_cells[1] / contents).max(axis=1))
        error = float(np.sqrt(errors / sizes).max())
        state = own.with_time(1.0)._replace(**blend)
        return state, np.tensordot(weights, reported, 1), np.dot(weights, integrals), error

    def _tools_of(self, member: Member) -> tuple[StateBuilder, Estimator]:
        if id(member) not in self._tools:
            own = member.discretization
            self._tools[id(member)] = StateBuilder(own), Estimator(own)
        return self._tools[id(member)]

    def _store(self, state: State, value: float) -> None:
        if self._directory is None:
            return
        folder, family = self._directory / STATES / f"{len(self._rows[POINTS]) + 1}", self._family
        on_root(self._comm, lambda: files.make_folder(folder))
        extent = Extent(family.scales.density, family.solves_for_density)
        checkpoint.save_state(
            folder / checkpoint.NAME, self._storage, family.first.discretization, state, extent
        )
        if mesh := self._mesh:
            on_root(self._comm, lambda: storage.save(folder / files.PASSES, mesh))
        if case := self._case:
            on_root(self._comm, lambda: files.write_text(folder / CASE, case(value)))

    def _append(self, name: str, row: list) -> None:
        self._rows[name].append(row)
        if directory := self._directory:
            on_root(self._comm, lambda: csv_files.append_rows(directory / name, [row]))
