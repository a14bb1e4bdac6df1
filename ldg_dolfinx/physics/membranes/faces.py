"""Finding the faces of the membranes, and checking that the mesh and the model suit them."""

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
from ..medium.regions import TOLERATED_CUT_SHARE, inside
from ..problem import Problem
from .forms import trace_law
from .options import Membrane


@dataclass(frozen=True)
class MembraneFaces:
    """A membrane on a mesh.

    law: its outward flux by species, as a formula of the states inside and outside.
    faces: this rank's share of its faces. The first side of each is the inside.
    """

    membrane: Membrane
    law: Formula
    faces: Faces


def find_membrane_faces(
    equations: Equations, problem: Problem, faces: Faces
) -> tuple[list[MembraneFaces], np.ndarray]:
    """Place each membrane on the interior `faces`. All ranks call it together.

    The second result says, as (face, species), whether a membrane's law is the whole flux.
    """
    basis, domain = faces.basis, as_domain(problem.domain)
    membrane_faces = []
    closed = np.zeros((len(faces.cells), equations.size), dtype=bool)
    for number, membrane in enumerate(problem.membranes, 1):
        with concerning(f"membrane[{number}]"):
            # As (face, side, place). The first place is the cell's centre, which decides.
            is_inside = inside(domain, basis, membrane.inside)[faces.cells]
            first_is_inside, second_is_inside = is_inside[..., 0].T
            on_membrane = first_is_inside != second_is_inside
            governed = np.outer(on_membrane, np.isin(equations.names, list(membrane.flux)))
            count, overlaps = total(basis.comm, [on_membrane.sum(), (governed & closed).sum()])
            if not count:
                raise InputError("The membrane has no face: all cells are inside it, or none.")
            if overlaps:
                raise InputError("A species has two membranes on the same faces. Give it one.")
            law = trace_law(equations, membrane)

        has_cut_cell = (is_inside.any(axis=2) != is_inside.all(axis=2)).any(axis=1)
        if total(basis.comm, has_cut_cell[on_membrane].sum()) > TOLERATED_CUT_SHARE * count:
            notices.warn(
                f"Membrane {number} runs through cells, so it is taken along their faces, where "
                "its area or its place may be far off. Put faces on it, or ask for an accuracy "
                "and write `inside` as a formula: the solver then does."
            )
        _warn_of_open_cross_diffusion(equations, membrane, number)
        closed |= governed
        inside_first = faces.part(on_membrane, flipped=second_is_inside)
        membrane_faces.append(MembraneFaces(membrane, law, inside_first))
    return membrane_faces, closed


def _warn_of_open_cross_diffusion(equations: Equations, membrane: Membrane, number: int) -> None:
    """Warn of a species that passes freely, but is driven by one that jumps at the membrane.

    In a thin layer, the steep gradient of the latter would push the former. A density that is
    taken to be continuous misses that push.
    """
    A = equations.A.expression
    species = equations.names[: equations.fields.first]
    jumping = [j for j, name in enumerate(species) if name in membrane.flux]
    for i, name in enumerate(species):
        if i in jumping:
            continue
        drivers = [species[j] for j in jumping if not _is_zero(A[i, j])]
        if drivers:
            notices.warn(
                f"'{name}' is taken to be continuous across membrane {number}, though the gradient "
                f"of '{drivers[0]}' drives it and that jumps there. If it should feel the jump, "
                "give it a law of its own."
            )


def _is_zero(entry: Expr) -> bool:
    """Say whether interval arithmetic shows that the expression is 0 for all of its inputs."""
    (node,) = Graphs()(entry)
    low, high = GraphEvaluator([node]).bounds({})[node]
    return bool(low == 0 == high)
