"""The faces of the membranes."""

from dataclasses import dataclass

import numpy as np

from ...base import notices
from ...base.errors import InputError, concerning
from ...base.parallel import total
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import Graphs
from ...formulas.symbolic import Expr
from ...formulas.tracing import Formula
from ...mesh.domain import as_domain
from ...mesh.spaces.faces import Faces
from ..equations.equations import Equations
from ..medium.regions import STEPPED, inside
from ..problem import Problem
from .forms import trace_law
from .options import Membrane


@dataclass(frozen=True)
class MembraneFaces:
    """A membrane's `faces`, with the inside first."""

    membrane: Membrane
    law: Formula
    faces: Faces


def find_membrane_faces(
    equations: Equations, problem: Problem, faces: Faces
) -> tuple[list[MembraneFaces], np.ndarray]:
    """Also, by face and species, whether a membrane's law is the whole flux."""
    basis, domain = faces.basis, as_domain(problem.domain)
    membrane_faces, closed = [], np.zeros((len(faces.cells), equations.size), dtype=bool)
    for number, membrane in enumerate(problem.membranes, 1):
        with concerning(f"membrane[{number}]"):
            sides = inside(domain, basis, membrane.inside)[faces.cells]
            first, second = sides[..., 0].T
            named = np.outer(first != second, np.isin(equations.names, list(membrane.flux)))
            count, twice = total(basis.comm, [(first != second).sum(), (named & closed).sum()])
            if not count:
                raise InputError("The membrane has no face: all cells are inside it, or none.")
            if twice:
                raise InputError("A species has two membranes on the same faces. Give it one.")
            law = trace_law(equations, membrane)
        crossed = (sides.any(axis=2) != sides.all(axis=2)).any(axis=1)
        if total(basis.comm, crossed[first != second].sum()) > STEPPED * count:
            notices.warn(
                f"Membrane {number} runs through cells, so it is taken along their faces, where "
                "its area or its place may be far off. Put faces on it, or ask for an accuracy "
                "and write `inside` as a formula: the solver then does."
            )
        _warn_of_open_cross_diffusion(equations, membrane, number)
        closed |= named
        membrane_faces.append(
            MembraneFaces(membrane, law, faces.part(first != second, flipped=second))
        )
    return membrane_faces, closed


def _warn_of_open_cross_diffusion(equations: Equations, membrane: Membrane, number: int) -> None:
    """A thin layer would pass on the push of a jump, and a continuous density does not."""
    A, species = equations.A.expression, list(enumerate(equations.names[: equations.fields.first]))
    named = [(j, name) for j, name in species if name in membrane.flux]
    for i, name in (entry for entry in species if entry not in named):
        if felt := [other for j, other in named if not _is_zero(A[i, j])]:
            notices.warn(
                f"'{name}' is taken to be continuous across membrane {number}, though the gradient "
                f"of '{felt[0]}' drives it and that jumps there. If it should feel the jump, give "
                "it a law of its own."
            )


def _is_zero(entry: Expr) -> bool:
    (node,) = Graphs()(entry)
    low, high = GraphEvaluator([node]).bounds({})[node]
    return bool(low == 0 == high)
