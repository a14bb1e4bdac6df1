"""Branches on a mesh that the solver chooses. They are followed again until two diagrams agree."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...base import notices
from ...base.errors import TrustWarning
from ...newton.options import Solver
from ...physics.problem import Problem
from ...physics.space import Space
from ...results.files.options import Output
from ...stepping.options import Time
from ..accuracy.choosing import choose_mesh
from ..accuracy.planning import PassErrors
from ..accuracy.refining import Refiner
from ..accuracy.request import Level
from ..accuracy.shares import AT_OUTPUTS
from ..accuracy.storage import Pass
from ..accuracy.survey import Findings
from ..accuracy.verdicts import holding_back_warnings, not_reached
from ..meshing.held import HeldMesh, Setup
from .diagram import Diagram

type Trace = Callable[[Setup[float], Space, Pass], tuple[Diagram, np.ndarray]]
"""A function from a setup, its options and its mesh to the diagram and each cell's error."""

_MOST_DIAGRAMS = 5
"""Diagrams that still differ then do so in which branches they find, which no mesh mends."""
_AT_THE_END = 1e-9
"""A point within this share of the range from one of its ends counts as at that end."""


def on_chosen_meshes(
    setup: Setup[float],
    first: Problem,
    ends: tuple[float, float],
    space: Space,
    solver: Solver,
    trace: Trace,
    earlier_warnings: Sequence[str],
) -> Diagram:
    """Trace the diagram on ever finer meshes, from that for the `first` problem's steady state.

    `earlier_warnings` were given while the problem was made. All ranks must call it together.
    """
    chosen = choose_mesh(first, Time(control="steady"), space, solver, Output())
    accuracy, level = chosen.refiner.accuracy, chosen.level
    previous = None
    for count in range(1, _MOST_DIAGRAMS + 1):
        on_mesh = HeldMesh(chosen.outline, level.layout).holding(setup)
        with holding_back_warnings() as held:
            diagram, errors_by_cell = trace(
                on_mesh, level.space(space), Pass(chosen.outline, level)
            )
        distance = _distance(diagram, previous, ends) if previous else accuracy
        error = max(distance, float(errors_by_cell.sum()))
        if previous and error <= accuracy:
            break
        finer = _finer_level(chosen.refiner, level, errors_by_cell, error)
        if not finer or count == _MOST_DIAGRAMS:
            break
        level = finer
        previous = diagram

    if error > accuracy or not previous:
        estimate = f", the error is estimated at {error:.1e}" if previous else ""
        verdict = not_reached(accuracy, f"after {count} diagrams on ever finer meshes{estimate}.")
        held.append((verdict, TrustWarning))
    return replace(diagram, warnings=notices.replay(held, earlier_warnings))


def _finer_level(
    refiner: Refiner, level: Level, errors_by_cell: np.ndarray, error: float
) -> Level | None:
    """Refine as after a pass that had a diagram's `error`, and its cells' own estimates."""
    estimated = float(errors_by_cell.sum())
    findings = Findings({AT_OUTPUTS: errors_by_cell}, error=estimated, missed=0.0, drift=error)
    errors = PassErrors(likely=error, in_space=estimated, densities=estimated)
    return refiner.after(level, findings, errors)


def _distance(new: Diagram, old: Diagram, ends: tuple[float, float]) -> float:
    """The relative distance of two diagrams: in their special points, and their masses at the ends.

    Each is compared with the nearest of its kind in the other diagram.
    """
    masses = [title for title in new.points if title.startswith("mass_")]
    sizes = np.array([np.abs(new.points[title]).max() for title in masses]) + 1e-300

    def special_values(diagram: Diagram, kind: str) -> np.ndarray:
        values = diagram.special["parameter"][diagram.special["kind"].astype(str) == kind]
        return values[:, None] / np.abs(ends).max()

    def masses_at(diagram: Diagram, end: float) -> np.ndarray:
        rows = np.abs(diagram.points["parameter"] - end) <= _AT_THE_END * abs(ends[1] - ends[0])
        return np.column_stack([diagram.points[title][rows] for title in masses]) / sizes

    kinds = {*new.special["kind"].tolist(), *old.special["kind"].tolist()}
    pairs = [(special_values(new, kind), special_values(old, kind)) for kind in kinds]
    pairs += [(masses_at(new, end), masses_at(old, end)) for end in ends]
    return max(_hausdorff_distance(first, second) for first, second in pairs)


def _hausdorff_distance(first: np.ndarray, second: np.ndarray) -> float:
    """How far any row of one array is from the nearest of the other, by their largest difference.

    It is at most 1, which it also is if just one array has no rows.
    """
    distances = np.abs(first[:, None] - second).max(axis=2)
    to_first = distances.min(axis=0, initial=1).max(initial=0)
    to_second = distances.min(axis=1, initial=1).max(initial=0)
    return float(max(to_first, to_second))
