"""Reading the velocities that a user states, and the upwind flux of a given one in UFL."""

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
    data: Data, species: Sequence[str], mesh: Mesh, size: int, arguments: Callable[[Expr], dict]
) -> tuple[dict[int, Expr], dict[int, Formula]]:
    """Trace a medium's velocity, and return the given velocities and the drifts.

    Both are by the index of the species. The drifts are formulas of a state with `size` entries.

    data: one velocity for all species, or a mapping from their names, or a function that gives one.
    arguments: gives the keyword arguments of a user's function for a state.
    """
    keywords = arguments(ufl.as_vector(unknowns(0, size)))
    data = evaluate("The velocity", data, **keywords)
    if data is None:
        return {}, {}

    def trace(velocity: Data) -> Expr:
        vector = tensor("The velocity", velocity, keywords["x"].ufl_shape, **keywords)
        return _for_kernels(vector, mesh)

    if isinstance(data, Mapping):
        for name in data:
            validation.one_of("species", name, species)
        traced = {i: trace(data[name]) for i, name in enumerate(species) if name in data}
    else:
        traced = dict.fromkeys(range(len(species)), trace(data))
    drifts = {i: Formula(lambda _, v=v: v, size) for i, v in traced.items() if reads(v)}
    return {i: v for i, v in traced.items() if i not in drifts}, drifts


def leaving(velocity: Expr, normal: Expr) -> Expr:
    """Return the volume that leaves through a face, per area and time. The `velocity` is ωv."""
    return ufl.max_value(ufl.dot(velocity, normal), 0)


def upwind(rates: Sequence[Expr], densities: Sequence[Expr]) -> Expr:
    """Return the flux from the first side to the second, where each is `leaving` at its rate."""
    return rates[0] * densities[0] - rates[1] * densities[1]


def _for_kernels(velocity: Expr, mesh: Mesh) -> Expr:
    """Return the velocity in a form that kernels can evaluate.

    They read only the values of Lagrange and DG functions. So a part of a mixed function, a
    Raviart-Thomas function or a function's gradient is interpolated into a DG space.
    """
    nodes = nodes_of([velocity])
    spaces = [node.function_space for node in nodes if isinstance(node, Coefficient)]
    if not spaces:
        return velocity
    if any(space.mesh is not mesh for space in spaces):
        raise InputError("The velocity must be on the problem's mesh. Interpolate it first.")
    are_lagrange = all(
        space.ufl_element().family_name == "P" and not space.component() for space in spaces
    )
    has_gradient = any(isinstance(node, Grad) for node in nodes)
    if are_lagrange and not has_gradient:
        return velocity
    if varies(velocity) or reads(velocity):
        raise InputError("Interpolate the velocity's functions into a Lagrange or DG space first.")

    degree = max(space.ufl_element().embedded_superdegree for space in spaces)
    element = basix.ufl.element("DG", mesh.basix_cell(), degree, shape=velocity.ufl_shape)
    interpolant = fem.Function(fem.functionspace(mesh, element), name="velocity")
    points = interpolant.function_space.element.interpolation_points
    interpolant.interpolate(compile_expression(on_mesh(velocity, mesh), points, mesh))
    interpolant.x.scatter_forward()
    return interpolant
