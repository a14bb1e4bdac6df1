"""Choosing the mesh for a study that solves many problems on it, as fits and branches do.

Both start from the mesh that passes find for one problem, and hold it while the parameters vary.
They differ in how they get the next one. A fit has an answer, at which it chooses a mesh anew. A
diagram has no single state to solve for, so it refines its mesh by the errors of all its points.
"""

import warnings
from dataclasses import dataclass

from ...newton.options import Solver
from ...physics.problem import Problem
from ...physics.space import Space
from ...results.files.options import Output
from ...stepping.options import Time
from ..meshing.outline import Outline
from .passes import Passes
from .refining import Refiner
from .request import Level
from .verdicts import is_verdict


@dataclass(frozen=True)
class ChosenMesh:
    """What the passes have arrived at for one problem.

    outline, level: those of the last complete pass.
    refiner: what makes finer levels from that one.
    accuracy: as in a `Result`.
    verdicts: the warnings that the accuracy does not hold in full, which have not been shown.
    """

    outline: Outline
    level: Level
    refiner: Refiner
    accuracy: dict[str, float]
    verdicts: list[str]


def choose_mesh(
    problem: Problem, time: Time, space: Space, solver: Solver, output: Output
) -> ChosenMesh:
    """Take passes until the problem has its accuracy. All ranks must call it together.

    The mesh does not follow the jumps of the initial datum and the source. No warning is shown,
    since the study solves the problem again and gives its own.
    """
    passes = Passes(problem, time, space, solver, output, follows_data=False)
    with warnings.catch_warnings(action="ignore"):
        result = passes.complete()
    assert passes.last and result.accuracy
    return ChosenMesh(
        outline=passes.last.outline,
        level=passes.last.level,
        refiner=passes.refiner,
        accuracy=result.accuracy,
        verdicts=[text for text in result.warnings if is_verdict(text)],
    )
