"""Which condition holds on each boundary facet, and whether one changes within a facet."""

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
from .forms import Wall, traced_wall
from .options import Boundary

_DEGREE = {1: 1, 2: 41, 3: 12}
"""Of a quadrature whose points come within a few per cent of a facet's rim."""
_REMEDY = "Put a vertex there, or ask for an accuracy: the solver then does."


def find_walls(
    equations: Equations, problem: Problem, basis: Basis, excluded: np.ndarray
) -> list[Wall]:
    """Split the boundary by the conditions that hold, in the same order on all ranks."""
    domain, species, given = as_domain(problem.domain), equations.names, problem.boundaries
    ranks = [(b.on != "all") + (b.where is not None) for b in given]
    order = sorted(range(len(given)), key=ranks.__getitem__)
    exterior = exterior_facet_indices(domain.mesh.topology)
    outer = ~np.isin(exterior, domain.axis())
    governing = np.full((len(exterior), equations.size), -1)
    absent = excluded[basis.facet_cells(exterior.astype(np.int32))[0]]
    for index, entry in enumerate(order):
        boundary = given[entry]
        rows = np.isin(exterior, facets_of(equations, domain, basis, boundary))
        if boundary.on != "all" and boundary.value and not total(domain.comm, (rows & outer).sum()):
            raise InputError(
                f"The part {boundary.on!r} is the centre of the {domain.symmetry}, where no value "
                "can be held. Remove the condition, or start the mesh at a radius above 0."
            )
        rows &= outer
        rivals = [k for k, other in enumerate(order) if ranks[other] == ranks[entry]]
        if still := [
            name for name in boundary.outflow if species.index(name) not in equations.carried
        ]:
            raise InputError(f"'{still[0]}' has an outflow, but no velocity in the medium.")
        for name in (*boundary.flux, *boundary.value, *boundary.outflow):
            column = governing[:, species.index(name)]
            if total(domain.comm, np.isin(column[rows], rivals).sum()):
                raise InputError(
                    f"'{name}' has two conditions on some of the part {boundary.on!r}."
                )
            own = rows & ~absent[:, species.index(name)]
            if (
                name in problem.confine
                and boundary.on != "all"
                and not total(domain.comm, own.sum())
            ):
                raise InputError(
                    f"'{name}' is confined, and does not reach the part {boundary.on!r}."
                )
            column[own] = index

    local = set(map(tuple, np.unique(governing, axis=0).tolist()))
    return [
        traced_wall(
            *(equations, given, {i: order[k] for i, k in enumerate(combination) if k >= 0}),
            exterior[(governing == combination).all(axis=1)],
        )
        for combination in sorted(set().union(*domain.comm.allgather(local)))
        if max(combination) >= 0 or equations.manufactured
    ]


def warn_of_jumps(flux: Datum, basis: Basis) -> None:
    """A law that is fast on a part of a facet holds the polynomial on all of it. A flux that does
    not depend on the densities is integrated piece by piece, and has no such fault."""
    laws = [root for root in flux.roots if On.STATE in root.depends]
    tests = [node for node in walk(laws) if node.is_test and node.depends == On.SPACE]
    if tests and flux.facets is not None:
        points = _samples(basis, flux.facets)
        if place := _first_split(basis, points, _truths(tests, points)):
            notices.warn(
                f"A boundary flux jumps inside a facet near {place}, and may be far off. {_REMEDY}"
            )


def warn_of_split_parts(problem: Problem, basis: Basis) -> None:
    """For parts that are given as functions of coordinates, which no mesh can be made to follow."""
    domain = as_domain(problem.domain)
    for test in (boundary.on for boundary in problem.boundaries if callable(boundary.on)):
        points = _samples(basis, np.setdiff1d(domain.boundary("all"), domain.boundary(test)))
        x = np.pad(points.x.swapaxes(0, 1), ((0, 3 - basis.dimension), (0, 0), (0, 0)))
        passed = np.broadcast_to(test(x.reshape(3, -1)), x[0].size).reshape(x[0].shape)
        if place := _first_split(basis, points, passed[None]):
            notices.warn(
                f"A part of the boundary ends inside a facet near {place}, and its results may be "
                "far off. Name a side, and narrow it down with `where`."
            )


def facets_of(equations: Equations, domain: Domain, basis: Basis, boundary: Boundary) -> np.ndarray:
    facets = domain.boundary(boundary.on)
    if boundary.where is None:
        return facets
    points = _samples(basis, facets)
    (passed,) = _truths(Graphs()(truth("where", boundary.where, x=equations.x)), points)
    facets = facets[passed.mean(axis=1) > 0.5]
    if not total(basis.comm, len(facets)):
        raise InputError(
            f"`where` holds on no facet of the part {boundary.on!r}. If it should, refine the "
            "mesh, or ask for an accuracy."
        )
    if place := _first_split(basis, points, passed[None]):
        notices.warn(f"`where` ends inside a facet near {place}, so its part is off. {_REMEDY}")
    return facets


def _samples(basis: Basis, facets: np.ndarray) -> FacetPoints:
    cells, numbers = basis.facet_cells(facets.astype(np.int32))
    rule = reference.facet_quadrature(basis.cell, _DEGREE[basis.dimension])
    return FacetPoints(basis.mesh, cells, *rule, which=numbers)


def _truths(tests: list[Node], points: FacetPoints) -> np.ndarray:
    """As (test, facet, point)."""
    program = GraphEvaluator(tests)
    values = program.values(program.fields_at(points))
    return np.array([values[test] + 0 * points.x[:, 0] for test in tests]) != 0


def _first_split(basis: Basis, points: FacetPoints, truths: np.ndarray) -> str | None:
    split = (truths.any(axis=2) != truths.all(axis=2)).any(axis=0)
    centres = basis.comm.allreduce(sorted(points.x[split].mean(axis=2).tolist())[:1])
    return notices.place(min(centres)) if centres else None
