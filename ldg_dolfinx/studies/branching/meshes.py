"""Branches on a mesh that the solver chooses. They are followed again until two diagrams agree."""

import warnings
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
from ..accuracy.passes import SHORT, Passes
from ..accuracy.planning import Errors
from ..accuracy.storage import Pass
from ..accuracy.survey import Findings
from ..meshing.held import HeldMesh
from .diagram import Diagram
from .family import Setup

type Trace = Callable[[Setup, Space, Pass], tuple[Diagram, np.ndarray]]
"""From a problem, its options and its mesh: the diagram, and each cell's error."""

_ROUNDS = 5
"""Diagrams that still differ then do so in which branches they find, which no mesh mends."""


def on_chosen_meshes(
    setup: Setup,
    first: Problem,
    ends: tuple[float, float],
    space: Space,
    solver: Solver,
    trace: Trace,
    said: Sequence[str],
) -> Diagram:
    passes = Passes(first, Time(control="steady"), space, solver, Output(), data=False)
    with warnings.catch_warnings(action="ignore"):  # the diagrams start with the same run
        passes.complete()
    assert passes.last
    refiner, outline, level, earlier = passes.refiner, passes.last.outline, passes.last.level, None
    for count in range(1, _ROUNDS + 1):
        mesh = HeldMesh(outline, level.layout)
        with warnings.catch_warnings(record=True, action="always") as caught:
            diagram, errors = trace(
                lambda value, mesh=mesh: mesh(*setup(value)),  # type: ignore[misc]
                *(level.space(space), Pass(outline, level)),
            )
        gap = _distance(diagram, earlier, ends) if earlier else refiner.accuracy
        error = max(gap, float(errors.sum()))
        if earlier and error <= refiner.accuracy:
            break
        findings = Findings({"outputs": errors}, float(errors.sum()), 0.0, error)
        following = refiner.after(level, findings, Errors(error, findings.error, findings.error))
        if not following or count == _ROUNDS:
            break
        level, earlier = following, diagram
    held = [(str(one.message), one.category) for one in caught]
    if error > refiner.accuracy or not earlier:
        text = f"The accuracy {refiner.accuracy:g} {SHORT}: after {count} diagrams on ever finer "
        text += f"meshes, the error is estimated at {error:.1e}." if earlier else "meshes."
        held.append((text, TrustWarning))
    return replace(diagram, warnings=notices.replay(held, said))


def _distance(new: Diagram, old: Diagram, ends: tuple[float, float]) -> float:
    """Of the special points, and of the masses at both ends of the range, from the nearest."""
    masses = [name for name in new.points if name.startswith("mass_")]
    sizes = np.array([np.abs(new.points[name]).max() for name in masses]) + 1e-300

    def special(diagram: Diagram, kind: str) -> np.ndarray:
        values = diagram.special["parameter"][diagram.special["kind"].astype(str) == kind]
        return values[:, None] / np.abs(ends).max()

    def last(diagram: Diagram, end: float) -> np.ndarray:
        rows = np.abs(diagram.points["parameter"] - end) <= 1e-9 * abs(ends[1] - ends[0])
        return np.column_stack([diagram.points[name][rows] for name in masses]) / sizes

    kinds = {*new.special["kind"].tolist(), *old.special["kind"].tolist()}
    pairs = [(special(new, kind), special(old, kind)) for kind in kinds]
    pairs += [(last(new, end), last(old, end)) for end in ends]
    gaps = [np.abs(a[:, None] - b).max(axis=2) for a, b in pairs]
    return max(float(g.min(axis=k, initial=1).max(initial=0)) for g in gaps for k in (0, 1))
