"""Which condition holds on each boundary facet, and whether one changes within a facet."""

from collections.abc import Sequence

import numpy as np
from dolfinx.mesh import exterior_facet_indices

from ...base import notices
from ...base.errors import InputError
from ...base.parallel import total
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import Graphs, Node, On, walk
from ...formulas.graphs.truth import truth
from ...mesh.domain import Domain, as_domain
from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.points import FacetPoints
from ..data.inventory import Datum
from ..equations.equations import Equations
from ..problem import Problem
from ..surfaces.options import Surface
from .forms import Wall, traced_wall
from .options import Boundary

_SAMPLING_DEGREE = {1: 1, 2: 41, 3: 12}
"""By dimension, the degree of a quadrature whose points come within a few per cent of a facet's
rim. Tests of the position are sampled at those points."""
_REMEDY = "Put a vertex there, or ask for an accuracy: the solver then does."
_NO_CONDITION = -1


def find_walls(
    equations: Equations,
    problem: Problem,
    basis: Basis,
    excluded: np.ndarray,
    of_surfaces: Sequence[np.ndarray] = (),
) -> list[Wall]:
    """Split the boundary into walls, on each of which one set of conditions holds.

    All ranks call it together, and get the same walls in the same order, each with its own facets.
    The facets without any condition make a wall only for a manufactured solution.

    excluded: as (cell with ghosts, species), where a confined species does not exist.
    of_surfaces: the facets of each surface. A wall lies wholly among those, or wholly outside.
    """
    domain, boundaries = as_domain(problem.domain), problem.boundaries
    order = sorted(range(len(boundaries)), key=lambda entry: _precedence(boundaries[entry]))
    exterior = exterior_facet_indices(domain.mesh.topology)
    absent = excluded[basis.facet_cells(exterior.astype(np.int32))[0]]
    is_on_surface = np.isin(exterior, np.concatenate([exterior[:0], *of_surfaces]))
    in_order = [boundaries[entry] for entry in order]
    governing = _governing_boundaries(
        equations, problem, basis, in_order, exterior, absent, is_on_surface
    )
    kinds = np.column_stack([governing, is_on_surface])

    on_this_rank = set(map(tuple, np.unique(kinds, axis=0).tolist()))
    walls = []
    for kind in sorted(set().union(*domain.comm.allgather(on_this_rank))):
        *combination, on_surface = kind
        entries = {i: order[k] for i, k in enumerate(combination) if k != _NO_CONDITION}
        if entries or equations.manufactured:
            facets = exterior[(kinds == kind).all(axis=1)]
            wall = traced_wall(equations, boundaries, entries, facets, on_surface=bool(on_surface))
            walls.append(wall)
    return walls


def _precedence(boundary: Boundary) -> int:
    """Rank a boundary. A named part overrides "all", and one with `where` overrides a whole one."""
    return sum([boundary.on != "all", boundary.where is not None])


def _governing_boundaries(
    equations: Equations,
    problem: Problem,
    basis: Basis,
    boundaries: list[Boundary],
    exterior: np.ndarray,
    absent: np.ndarray,
    is_on_surface: np.ndarray,
) -> np.ndarray:
    """Find which of the `boundaries` sets each condition, and refuse those that make no sense.

    They must be in the order of their precedence. The result has an index into them, or
    `_NO_CONDITION`, as (exterior facet, species). `absent` says in the same shape where a species
    does not exist.
    """
    domain, names = as_domain(problem.domain), equations.names
    is_off_axis = ~np.isin(exterior, domain.axis())
    governing = np.full((len(exterior), equations.size), _NO_CONDITION)

    def is_anywhere(chosen: np.ndarray) -> bool:
        return bool(total(domain.comm, chosen.sum()))

    for index, boundary in enumerate(boundaries):
        on_part = np.isin(exterior, facets_of(equations, domain, basis, boundary)) & is_off_axis
        is_named = boundary.on != "all"
        if is_named and boundary.value and not is_anywhere(on_part):
            raise InputError(
                f"The part {boundary.on!r} is the centre of the {domain.symmetry}, where no value "
                "can be held. Remove the condition, or start the mesh at a radius above 0."
            )
        for name in boundary.outflow:
            if names.index(name) not in equations.carried:
                raise InputError(f"'{name}' has an outflow, but no velocity in the medium.")

        peers = [k for k, b in enumerate(boundaries) if _precedence(b) == _precedence(boundary)]
        for name in (*boundary.flux, *boundary.value, *boundary.outflow):
            i = names.index(name)
            if is_anywhere(np.isin(governing[on_part, i], peers)):
                raise InputError(
                    f"'{name}' has two conditions on some of the part {boundary.on!r}."
                )
            reached = on_part & ~absent[:, i]
            if name in problem.confine and is_named and not is_anywhere(reached):
                raise InputError(
                    f"'{name}' is confined, and does not reach the part {boundary.on!r}."
                )
            if name in boundary.flux and is_anywhere(on_part & absent[:, i] & is_on_surface):
                raise InputError(
                    f"'{name}' is confined, and does not reach all of the surface on the part "
                    f"{boundary.on!r}, which would react without its flux there. Narrow both down "
                    "with `where`."
                )
            governing[reached, i] = index
    return governing


def facets_of(
    equations: Equations, domain: Domain, basis: Basis, boundary: Boundary | Surface
) -> np.ndarray:
    """Return this rank's facets of a boundary or a surface. All ranks call it together.

    If it has a test `where`, they are those on most of which it holds.
    """
    facets = domain.boundary(boundary.on)
    if boundary.where is None:
        return facets
    points = _sample_points(basis, facets)
    (holds,) = _truths(Graphs()(truth("where", boundary.where, x=equations.x)), points)
    facets = facets[holds.mean(axis=1) > 0.5]
    if not total(basis.comm, len(facets)):
        raise InputError(
            f"`where` holds on no facet of the part {boundary.on!r}. If it should, refine the "
            "mesh, or ask for an accuracy."
        )
    if place := _first_split_facet(basis, points, holds[None]):
        notices.warn(f"`where` ends inside a facet near {place}, so its part is off. {_REMEDY}")
    return facets


def warn_of_jumps(flux: Datum, basis: Basis) -> None:
    """Warn if a flux that depends on the densities jumps with the position inside a facet.

    A law that is fast on a part of a facet holds the polynomial on all of it. A flux that does not
    depend on the densities is integrated piece by piece, and has no such fault.
    """
    laws = [root for root in flux.roots if On.STATE in root.depends]
    tests = [node for node in walk(laws) if node.is_test and node.depends == On.SPACE]
    if tests and flux.facets is not None:
        points = _sample_points(basis, flux.facets)
        if place := _first_split_facet(basis, points, _truths(tests, points)):
            notices.warn(
                f"A boundary flux jumps inside a facet near {place}, and may be far off. {_REMEDY}"
            )


def warn_of_split_parts(problem: Problem, basis: Basis) -> None:
    """Warn if a part that is given as a function of the coordinates ends inside a facet.

    No mesh can be made to follow such a function.
    """
    domain = as_domain(problem.domain)
    parts = [entry.on for entry in problem.boundaries] + [entry.on for entry in problem.surfaces]
    tests = [part for part in parts if callable(part)]
    for test in tests:
        other_facets = np.setdiff1d(domain.boundary("all"), domain.boundary(test))
        points = _sample_points(basis, other_facets)
        # The function takes three coordinates in any dimension. This is (axis, facet, point).
        x = np.pad(points.x.swapaxes(0, 1), ((0, 3 - basis.space_dimension), (0, 0), (0, 0)))
        holds = np.broadcast_to(test(x.reshape(3, -1)), x[0].size).reshape(x[0].shape)
        if place := _first_split_facet(basis, points, holds[None]):
            notices.warn(
                f"A part of the boundary ends inside a facet near {place}, and its results may be "
                "far off. Name a side, and narrow it down with `where`."
            )


def _sample_points(basis: Basis, facets: np.ndarray) -> FacetPoints:
    cells, numbers = basis.facet_cells(facets.astype(np.int32))
    points, weights = reference.facet_quadrature(basis.cell, _SAMPLING_DEGREE[basis.dimension])
    return FacetPoints(basis.mesh, cells, points, weights, which=numbers)


def _truths(tests: list[Node], points: FacetPoints) -> np.ndarray:
    """Evaluate tests of the position, as (test, facet, point)."""
    evaluator = GraphEvaluator(tests)
    values = evaluator.values(evaluator.fields_at(points))
    shape = points.x[:, 0].shape
    return np.array([np.broadcast_to(values[test], shape) for test in tests]) != 0


def _first_split_facet(basis: Basis, points: FacetPoints, truths: np.ndarray) -> str | None:
    """Name the place of a facet on which a test holds in part, if any rank has one.

    It is the one with the least coordinates, so that it does not depend on the partition.
    """
    is_split = (truths.any(axis=2) != truths.all(axis=2)).any(axis=0)
    first_on_this_rank = sorted(points.x[is_split].mean(axis=2).tolist())[:1]
    centres = basis.comm.allreduce(first_on_this_rank)  # The sum of lists joins them.
    return notices.place(min(centres)) if centres else None
