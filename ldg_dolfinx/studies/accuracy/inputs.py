"""What the passes are given: the meshing of the problem, and the input of each pass."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ...physics.problem import Problem
from ...physics.space import Space
from ...results.files.options import Output
from ...stepping.options import Time
from ..meshing.meshing import Meshing, coarseness_for
from .patterns import grain_of_noise
from .request import Level
from .storage import Pass


def meshing_for(
    problem: Problem, accuracy: float, stored: Pass | None, *, follows_data: bool
) -> Meshing:
    """Make the problem's meshing, with the choices of the stored pass if there is one.

    If it `follows_data`, its meshes get faces on the jumps of the initial datum and the source, and
    noise that grows into a pattern is drawn anew on cells that suit the pattern.
    """
    if stored:
        outline = stored.outline
        return Meshing(
            problem, data=outline.data, grain=outline.grain, coarseness=outline.coarseness
        )
    coarseness = coarseness_for(accuracy)
    meshing = Meshing(problem, data=follows_data, coarseness=coarseness)
    grain = grain_of_noise(meshing) if follows_data else 0.0
    if grain:
        return Meshing(problem, data=True, grain=grain, coarseness=coarseness)
    return meshing


class PassInput(NamedTuple):
    """The user's problem and options, moved to the level of one pass."""

    problem: Problem
    time: Time
    space: Space
    output: Output


class PassInputs:
    """Moves the meshing's problem and the user's options to each level. All ranks use it together.

    Each pass finds the user's constants as they were before a callback changed them.
    """

    def __init__(self, meshing: Meshing, time: Time, space: Space) -> None:
        self._meshing = meshing
        self._time = time
        self._space = space
        self._constants: dict[fem.Constant, np.ndarray] = {}

    def on(self, level: Level, output: Output) -> PassInput:
        """The input for a pass on this level, with this output."""
        mover = self._meshing.mover(level.layout)
        # All movers share this table, and add each constant's value when they first meet it.
        mover.constants = self._constants
        for constant, value in self._constants.items():
            constant.value = value
        return PassInput(
            problem=mover.problem(self._meshing.problem),
            time=replace(level.time(self._time), stop=mover(self._time.stop)),
            space=level.space(self._space),
            output=replace(output, integrals=mover(output.integrals)),
        )
