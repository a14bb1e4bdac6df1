"""The faces of the membranes."""

from dataclasses import dataclass

import numpy as np
import ufl

from ..errors import InputError, concerning
from ..forms.membranes import trace_law
from ..forms.physics import Physics
from ..jit.kernel import compile_kernel
from ..jit.tracing import Formula
from ..meshes.domain import Domain, as_domain
from ..parallel import collective, total
from ..problem import Membrane, Problem
from ..spaces.basis import Basis
from ..spaces.faces import Faces


@dataclass(frozen=True)
class Sheet:
    """A membrane's `faces`, with the inside first."""

    membrane: Membrane
    law: Formula
    faces: Faces


def find_sheets(physics: Physics, problem: Problem, faces: Faces) -> tuple[list[Sheet], np.ndarray]:
    """Also, by face and species, whether a membrane's law is the whole flux."""
    basis, domain = faces.basis, as_domain(problem.domain)
    sheets, closed = [], np.zeros((len(faces.cells), physics.size), dtype=bool)
    for number, membrane in enumerate(problem.membranes, 1):
        with concerning(f"membrane[{number}]"):
            first, second = _inside(domain, basis, membrane)[faces.cells.T]
            named = np.outer(first != second, np.isin(physics.names, list(membrane.flux)))
            count, twice = total(basis.comm, [(first != second).sum(), (named & closed).sum()])
            if not count:
                raise InputError("The membrane has no face: all cells are inside it, or none.")
            if twice:
                raise InputError("A species has two membranes on the same faces. Give it one.")
            law = trace_law(physics, membrane)
        closed |= named
        sheets.append(Sheet(membrane, law, faces.part(first != second, flipped=second)))
    return sheets, closed


def _inside(domain: Domain, basis: Basis, membrane: Membrane) -> np.ndarray:
    test, centres = membrane.inside, basis.centres(basis.cells)
    if isinstance(test, str | int):
        test = domain.by_region({str(test): 1}, 0)
    with collective(basis.comm):
        if isinstance(test, ufl.classes.Condition):
            test = ufl.conditional(test, 1, 0)
        if isinstance(test, ufl.core.expr.Expr):
            found = compile_kernel(lambda: [test])(centres)[0][:, 0]
        else:
            found = test(np.pad(centres.x[..., 0].T, ((0, 3 - basis.dimension), (0, 0))))
        if np.shape(found) != (basis.owned,):
            raise InputError("A membrane's `inside` must give one truth value for each point.")
    return basis.with_ghosts(np.asarray(found, dtype=float)) != 0
