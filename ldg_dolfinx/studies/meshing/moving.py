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
from ...formulas.compiling.memory_read import TableLabel
from ...formulas.rewriting import nodes_of, substitute
from ...formulas.symbolic import Data, Expr
from ...mesh.domain import Domain
from ...mesh.spaces.basis import element
from ...physics.problem import Problem

_FORMULAS_OF_A_MODEL = (
    "diffusion",
    "reaction",
    "coercivity",
    "mobility",
    "energy",
    "gradient_energy",
)
_PADDING_IF_CURVED = 0.02
"""How far one curved mesh of a shape may lie beyond another, as a share of the largest cell."""
_PADDING_IF_STRAIGHT = 1e-8
"""The same for meshes with straight cells."""


class Mover:
    """Moves the functions in formulas to the mesh of `domain`. All ranks must use it together.

    What a user's function returns is moved when it is called. The coordinates stay, since the
    equations take those of any mesh.

    `replace_test` gives the replacement for an inequality, or None if it is to stay. `redrawn` maps
    a function to another that is moved in its place.

    constants: the value that each `fem.Constant` had when it was first met.
    """

    def __init__(
        self,
        domain: Domain,
        replace_test: Callable[[Expr], Expr | None] | None = None,
        redrawn: Mapping[fem.Function, fem.Function] | None = None,
    ) -> None:
        self.domain = domain
        self.constants: dict[fem.Constant, np.ndarray] = {}
        self._replace_test = replace_test
        self._redrawn = redrawn or {}
        self._moved_functions: dict[fem.Function, fem.Function] = {}

    def problem(self, problem: Problem) -> Problem:
        """Move all the formulas of a problem, and give it the new domain."""
        return replace(
            self._with_moved(problem, "initial", "source", "exact"),
            domain=self.domain,
            model=self._with_moved(problem.model, *_FORMULAS_OF_A_MODEL),
            convolutions=[self._with_moved(entry, "of") for entry in problem.convolutions],
            medium=self._with_moved(problem.medium, *(one.name for one in fields(problem.medium))),
            boundaries=[
                self._with_moved(boundary, "flux", "value", "where")
                for boundary in problem.boundaries
            ],
            surfaces=[
                replace(
                    self._with_moved(surface, "initial", "where", "source", "exact"),
                    model=self._with_moved(surface.model, "diffusion", "reaction"),
                )
                for surface in problem.surfaces
            ],
            variables=[
                self._with_moved(variable, "rate", "balance") for variable in problem.variables
            ],
            confine={name: self._region(region) for name, region in problem.confine.items()},
            fields=[
                self._with_moved(field, "permittivity", "fixed_charge", "screening")
                for field in problem.fields
            ],
            membranes=[
                replace(membrane, flux=self(membrane.flux), inside=self._region(membrane.inside))
                for membrane in problem.membranes
            ],
        )

    def __call__(self, data: Data) -> Data:
        """Move an expression, a function that gives one, or a collection of those."""
        if isinstance(data, classes.Expr):
            return self._expression(data)
        if isinstance(data, Mapping):
            return {name: self(entry) for name, entry in data.items()}
        if isinstance(data, list | tuple) or getattr(data, "dtype", None) is np.dtype(object):
            return list(map(self, data))
        if not callable(data):
            return data

        @wraps(data, updated=())
        def moved(**arguments: Expr) -> Data:
            # What the function hands to its `measure` must be moved too.
            if "measure" in arguments:
                arguments["measure"] = arguments["measure"].through(self)
            return self(data(**arguments))

        return moved

    def _with_moved(self, owner: Any, *names: str) -> Any:
        """Copy a dataclass, with the fields of these names moved."""
        return replace(owner, **{name: self(getattr(owner, name)) for name in names})

    def _region(self, region: Data) -> Data:
        """Move a region if it is a formula. A name or a function for NumPy's arrays stays."""
        return self(region) if isinstance(region, classes.Expr) else region

    def _expression(self, expression: Expr) -> Expr:
        replacements = {}
        for node in nodes_of([expression]):
            replacement = self._replacement(node)
            if replacement is not None:
                replacements[node] = replacement
        return substitute(expression, replacements) if replacements else expression

    def _replacement(self, node: Expr) -> Expr | None:
        """What takes the place of one node of an expression, or None if it stays."""
        mesh = self.domain.mesh
        match node:
            case fem.Function() if node.function_space.mesh is not mesh:
                if node not in self._moved_functions:
                    self._moved_functions[node] = _transferred(self._redrawn.get(node, node), mesh)
                return self._moved_functions[node]
            case fem.Constant():
                self.constants.setdefault(node, np.array(node.value))
            case TableLabel():  # It holds the arguments of a look-up in a table.
                arguments = self(node.arguments)
                stays = all(new is old for new, old in zip(arguments, node.arguments, strict=True))
                return None if stays else TableLabel(node.table, arguments)
            case classes.LT() | classes.LE() | classes.GT() | classes.GE() if self._replace_test:
                return self._replace_test(node)
        return None


def _transferred(function: fem.Function, mesh: Mesh) -> fem.Function:
    """Interpolate a function on another mesh as a broken polynomial, exactly on a refinement.

    The result remembers the original function as its `source`. If it is moved again, that is
    interpolated in its place, so a coarse mesh in between loses nothing.
    """
    source = getattr(function, "source", function)
    old_space = source.function_space
    old_mesh = old_space.mesh
    comm, dimension = comm_of(mesh), mesh.topology.dim
    if old_mesh.topology.dim != dimension:
        raise InputError(f"'{source.name}' is given on a mesh of another dimension.")
    degree = old_space.ufl_element().embedded_superdegree
    space = fem.functionspace(mesh, element(mesh.basix_cell(), degree, source.ufl_shape))
    moved = fem.Function(space, name=source.name)

    is_curved = max(old_mesh.geometry.cmaps[0].degree, mesh.geometry.cmaps[0].degree) > 1
    width = float(largest(comm, old_mesh.h(dimension, _owned_cells(old_mesh)).max(initial=0)))
    padding = width * (_PADDING_IF_CURVED if is_curved else _PADDING_IF_STRAIGHT)
    cells = _owned_cells(mesh)
    locations = fem.create_interpolation_data(space, old_space, cells, padding)
    if total(comm, (np.asarray(locations.src_owner) < 0).sum()):
        raise InputError(f"The mesh of '{source.name}' does not cover this one.")
    moved.interpolate_nonmatching(source, cells, locations)
    moved.x.scatter_forward()
    moved.source = source
    return moved


def _owned_cells(mesh: Mesh) -> np.ndarray:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
