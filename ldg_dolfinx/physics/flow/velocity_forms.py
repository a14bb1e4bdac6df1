"""The term div(ωρv), for a given velocity. Its flux takes the density from upwind."""

from collections.abc import Callable, Mapping, Sequence

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.classes import Coefficient, Grad

from ...base import validation
from ...base.errors import InputError
from ...formulas.compiling.forms import compile_expression
from ...formulas.rewriting import nodes_of, on_mesh
from ...formulas.symbolic import Data, Expr, evaluate, tensor
from ...formulas.symbols import unknowns
from ...formulas.tracing import Formula, reads, varies


def velocities(
    given: Data, species: Sequence[str], mesh: Mesh, size: int, arguments: Callable[[Expr], dict]
) -> tuple[dict[int, Expr], dict[int, Formula]]:
    """By index of each species that is carried: those that are given, and the drifts, which depend
    on a state of this `size`. `arguments` has what a user's function gets for a state."""
    state = ufl.as_vector(unknowns(0, size))
    given = evaluate("The velocity", given, **(known := arguments(state)))
    if given is None:
        return {}, {}

    def vector(data: Data) -> Expr:
        return _pointwise(tensor("The velocity", data, known["x"].ufl_shape, **known), mesh)

    if isinstance(given, Mapping):
        for name in given:
            validation.one_of("species", name, species)
        found = {i: vector(given[name]) for i, name in enumerate(species) if name in given}
    else:
        found = dict.fromkeys(range(len(species)), vector(given))
    drifts = {i: Formula(lambda _, v=v: v, size) for i, v in found.items() if reads(v)}
    return {i: v for i, v in found.items() if i not in drifts}, drifts


def leaving(velocity: Expr, normal: Expr) -> Expr:
    """The volume that leaves through a face, per area and time. `velocity` has the weight."""
    return ufl.max_value(ufl.dot(velocity, normal), 0)


def upwind(rates: Sequence[Expr], densities: Sequence[Expr]) -> Expr:
    """From the first side to the second, where each is `leaving` at its own rate."""
    return rates[0] * densities[0] - rates[1] * densities[1]


def _pointwise(velocity: Expr, mesh: Mesh) -> Expr:
    """A part of a mixed function, a Raviart-Thomas one or a gradient, as a broken polynomial."""
    nodes = nodes_of([velocity])
    spaces = [node.function_space for node in nodes if isinstance(node, Coefficient)]
    if any(space.mesh is not mesh for space in spaces):
        raise InputError("The velocity must be on the problem's mesh. Interpolate it first.")
    plain = all(
        space.ufl_element().family_name == "P" and not space.component() for space in spaces
    )
    if plain and not (spaces and any(isinstance(node, Grad) for node in nodes)):
        return velocity
    if varies(velocity) or reads(velocity):
        raise InputError("Interpolate the velocity's functions into a Lagrange or DG space first.")
    degree = max(space.ufl_element().embedded_superdegree for space in spaces)
    element = basix.ufl.element("DG", mesh.basix_cell(), degree, shape=velocity.ufl_shape)
    copy = fem.Function(fem.functionspace(mesh, element), name="velocity")
    points = copy.function_space.element.interpolation_points
    copy.interpolate(compile_expression(on_mesh(velocity, mesh), points, mesh))
    copy.x.scatter_forward()
    return copy
