"""One mesh that the solver made, for problems that differ in their parameters."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from ...base.errors import InputError
from ...formulas.symbolic import Data
from ...mesh.domain import Domain
from ...mesh.layout import Layout
from ...physics.problem import Problem
from ...physics.space import Space
from ...results.files.options import Output
from ...stepping.options import Time
from ..accuracy.request import SizeLimit, is_cut, requested_accuracy
from ..perturbed import require_problem
from .meshing import Meshing
from .outline import Outline

type Setup[Parameters] = Callable[[Parameters], tuple[Problem, Mapping[str, Data]]]
"""A function that gives the problem and its integrals, for values of the parameters."""


class HeldMesh:
    """Moves problems to one layout, which was made for a problem with this `outline`.

    Where a parameter moves a side of the box or a plane, the cells stretch to follow it. All ranks
    must use it together.
    """

    def __init__(self, outline: Outline, layout: Layout) -> None:
        self._outline = outline
        self._layout = layout
        self._unstretched_domain: Domain | None = None  # shared by all that need no stretching

    @classmethod
    def first(cls, problem: Problem, space: Space) -> "HeldMesh":
        """Hold the first mesh that the solver makes for the problem."""
        meshing = Meshing(problem, data=False)
        return cls(meshing.outline, SizeLimit(problem, space).first_layout(meshing))

    def __call__(
        self, problem: Problem, formulas: Mapping[str, Data] | None = None
    ) -> tuple[Problem, Mapping[str, Data]]:
        """Move a problem to this mesh, and further `formulas` such as its integrals."""
        require_problem(problem)
        meshing = Meshing(problem, data=self._outline.data)
        layout = meshing.adopted(self._layout, self._outline)
        if layout is None:
            raise InputError(
                "The mesh cannot follow this change: only the sides of a box, and jumps across its "
                "axes, can move, and no curved shape or mesh of the user's."
            )
        if layout is self._layout:
            mover = meshing.mover(layout, self._unstretched_domain)
            self._unstretched_domain = mover.domain
        else:
            mover = meshing.mover(layout)
        return mover.problem(meshing.problem), mover(formulas or {})

    def holding[Parameters](self, setup: Setup[Parameters]) -> Setup[Parameters]:
        """Make a setup that gives the same problems, but on this mesh."""
        return lambda parameters: self(*setup(parameters))


def on_solvers_mesh(
    problem: Problem, time: Time, space: Space, output: Output, mesh: HeldMesh | None = None
) -> tuple[Problem, Time, Output]:
    """Move a problem and its options to the `mesh`, or else to the first that the solver makes.

    They stay as they are if the mesh is not the solver's to make.
    """
    if not (is_cut(problem) or requested_accuracy(problem, space)):
        return problem, time, output
    mesh = mesh or HeldMesh.first(problem, space)
    problem, moved = mesh(problem, {"integrals": output.integrals, "stop": time.stop})
    return problem, replace(time, stop=moved["stop"]), replace(output, integrals=moved["integrals"])
