"""A problem on another mesh. Its formulas may hold functions that live on the first."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import wraps
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes

from ...base.errors import InputError
from ...base.parallel import comm_of, largest, total
from ...formulas.compiling.memory_read import Use
from ...formulas.rewriting import nodes_of, substitute
from ...formulas.symbolic import Data, Expr
from ...mesh.domain import Domain
from ...mesh.spaces.basis import element
from ...physics.problem import Problem

_BULGE = 0.02
"""Of the largest cell: how far one curved mesh of a shape may lie beyond another."""


class Mover:
    """It moves the functions in formulas to `domain`. What a user's function returns is treated
    when it does. The coordinates stay, since the equations take those of any mesh.

    `instead` may give a replacement for a comparison.
    `redrawn` has other functions that take the place of some.
    `constants` has the value that each `fem.Constant` had when it was first met.
    """

    def __init__(
        self,
        domain: Domain,
        instead: Callable[[Expr], Expr | None] | None = None,
        redrawn: Mapping[fem.Function, fem.Function] | None = None,
    ) -> None:
        self._redrawn = redrawn or {}
        self.domain, self._instead = domain, instead
        self._functions: dict[fem.Function, fem.Function] = {}
        self.constants: dict[fem.Constant, np.ndarray] = {}

    def problem(self, problem: Problem) -> Problem:
        return replace(
            self._with(problem, "initial", "source", "exact"),
            domain=self.domain,
            model=self._with(problem.model, "diffusion", "reaction", "coercivity"),
            medium=self._with(problem.medium, *(field.name for field in fields(problem.medium))),
            boundaries=[self._with(b, "flux", "value", "where") for b in problem.boundaries],
            variables=[self._with(v, "rate", "balance") for v in problem.variables],
            confine={
                name: self(test) if isinstance(test, classes.Expr) else test
                for name, test in problem.confine.items()
            },
            fields=[
                self._with(f, "permittivity", "fixed_charge", "screening") for f in problem.fields
            ],
            membranes=[
                self._with(m, "flux", *["inside"] * isinstance(m.inside, classes.Expr))
                for m in problem.membranes
            ],
        )

    def __call__(self, data: Data) -> Data:
        if isinstance(data, classes.Expr):
            return self._expression(data)
        if isinstance(data, Mapping):
            return {name: self(entry) for name, entry in data.items()}
        if isinstance(data, list | tuple) or getattr(data, "dtype", None) is np.dtype(object):
            return list(map(self, data))
        if not callable(data):
            return data

        @wraps(data, updated=())
        def moved(**given: Expr) -> Data:
            if "measure" in given:
                given["measure"] = given["measure"].through(self)
            return self(data(**given))

        return moved

    def _with(self, owner: Any, *names: str) -> Any:
        return replace(owner, **{name: self(getattr(owner, name)) for name in names})

    def _expression(self, expression: Expr) -> Expr:
        pairs = ((node, self._replacement(node)) for node in nodes_of([expression]))
        replacements = {old: new for old, new in pairs if new is not None}
        return substitute(expression, replacements) if replacements else expression

    def _replacement(self, node: Expr) -> Expr | None:
        mesh = self.domain.mesh
        match node:
            case fem.Function() if node.function_space.mesh is not mesh:
                if node not in self._functions:
                    self._functions[node] = _transferred(self._redrawn.get(node, node), mesh)
                return self._functions[node]
            case fem.Constant():
                self.constants.setdefault(node, np.array(node.value))
            case Use():
                arguments = self(node.arguments)
                same = all(a is b for a, b in zip(arguments, node.arguments, strict=True))
                return None if same else Use(node.table, arguments)
            case classes.LT() | classes.LE() | classes.GT() | classes.GE() if self._instead:
                return self._instead(node)
        return None


def _transferred(function: fem.Function, mesh: Mesh) -> fem.Function:
    """As a broken polynomial, which is exact on a refinement. It remembers its `source`, so that a
    way over a coarse mesh loses nothing."""
    source = getattr(function, "source", function)
    old, comm, d = source.function_space, comm_of(mesh), mesh.topology.dim
    if old.mesh.topology.dim != d:
        raise InputError(f"'{source.name}' is given on a mesh of another dimension.")
    degree = old.ufl_element().embedded_superdegree
    space = fem.functionspace(mesh, element(mesh.basix_cell(), degree, source.ufl_shape))
    moved = fem.Function(space, name=source.name)
    theirs, cells = (
        np.arange(one.topology.index_map(d).size_local, dtype=np.int32) for one in (old.mesh, mesh)
    )
    curved = max(one.geometry.cmaps[0].degree for one in (old.mesh, mesh)) > 1
    width = float(largest(comm, old.mesh.h(d, theirs).max(initial=0)))
    data = fem.create_interpolation_data(space, old, cells, width * (_BULGE if curved else 1e-8))
    if total(comm, (np.asarray(data.src_owner) < 0).sum()):
        raise InputError(f"The mesh of '{source.name}' does not cover this one.")
    moved.interpolate_nonmatching(source, cells, data)
    moved.x.scatter_forward()
    moved.source = source
    return moved
