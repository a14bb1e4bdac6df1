"""One mesh that the solver made, for problems that differ in their parameters."""

from collections.abc import Mapping
from dataclasses import replace

from ...base.errors import InputError
from ...formulas.symbolic import Data
from ...mesh.domain import Domain
from ...mesh.layout import Layout
from ...physics.problem import Problem
from ...physics.space import Space
from ...results.files.options import Output
from ...stepping.options import Time
from ..accuracy.request import Limit, asked, is_cut
from .meshing import Meshing, Outline


class HeldMesh:
    """Where a parameter moves a side of the box or a plane, the cells stretch to follow it."""

    def __init__(self, outline: Outline, layout: Layout) -> None:
        self.outline, self._layout = outline, layout
        self._domain: Domain | None = None

    @classmethod
    def first(cls, problem: Problem, space: Space) -> "HeldMesh":
        meshing = Meshing(problem, data=False)
        return cls(meshing.outline, Limit(problem, space).first(meshing))

    def __call__(
        self, problem: Problem, integrals: Mapping[str, Data] | None = None
    ) -> tuple[Problem, Mapping[str, Data]]:
        if not isinstance(problem, Problem):
            raise InputError(
                f"The function of the parameters must return a Problem, not {problem!r}."
            )
        meshing = Meshing(problem, data=self.outline.data)
        if (layout := meshing.adopted(self._layout, self.outline)) is None:
            raise InputError(
                "The mesh cannot follow this change: only the sides of a box, and jumps across its "
                "axes, can move, and no curved shape or mesh of the user's."
            )
        same = layout is self._layout
        mover = meshing.mover(layout, self._domain if same else None)
        self._domain = mover.domain if same else self._domain
        return mover.problem(meshing.problem), mover(integrals or {})


def with_faces(
    problem: Problem, time: Time, space: Space, output: Output, mesh: HeldMesh | None = None
) -> tuple[Problem, Time, Output]:
    """On the given `mesh`, or else on the first that the solver makes, if it makes any."""
    if not (is_cut(problem) or asked(problem, space)):
        return problem, time, output
    given = {"integrals": output.integrals, "stop": time.stop}
    problem, moved = (mesh or HeldMesh.first(problem, space))(problem, given)
    return problem, replace(time, stop=moved["stop"]), replace(output, integrals=moved["integrals"])
