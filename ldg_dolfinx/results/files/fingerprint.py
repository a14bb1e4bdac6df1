"""What tells whether a checkpoint belongs to a problem: samples of its data, and digests of its
formulas. Neither depends on the number of ranks, or on the version of UFL."""

from collections.abc import Callable, Iterable, Mapping

import basix
import numpy as np
import ufl

from ...base.parallel import total
from ...formulas.graphs.graph import Node
from ...formulas.symbolic import Data, Expr, entries, flattened
from ...formulas.symbols import unknowns
from ...formulas.tracing import Formula
from ...mesh.spaces import reference
from ...mesh.spaces.points import Points
from ...physics.data.digests import Digest
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from ...physics.measuring.functionals import integrand
from ...physics.membranes.forms import in_cells
from ...physics.walls.forms import Wall

type Fingerprint = dict[str, list[list[float]]]


def fingerprint(discretization: Discretization, inner: np.ndarray, horizon: float) -> Fingerprint:
    """Weighted sums of all data and of their sizes, near the state `inner` and up to `horizon`."""
    equations, basis = discretization.equations, discretization.basis
    size, inner = equations.size, inner[: equations.size]
    start = discretization.initial_instant
    original = basis.mesh.topology.original_cell_index

    def sums(batches: Iterable[Points], data: Callable, *of: object) -> list[list[float]]:
        kernel, found = equations.kernel(_flat, (size,), of=[data, *of]), 0.0
        for points in batches:
            count = points.x.shape[-1]
            weights = 1.5 + np.cos(original[points.cells, None] + 2.0 * np.arange(count))
            rho = inner[:, None] * (
                0.7 + 0.3 * np.cos(weights[:, None] * 9 + np.arange(size)[:, None])
            )
            for share in (0, 0.37, 1):
                values = np.nan_to_num(
                    kernel(points, rho, at=start.with_time(share * horizon))[0], posinf=0, neginf=0
                )
                found += (1 + share) * np.einsum("sciq,cq->si", [values, np.abs(values)], weights)
        return total(basis.comm, found).tolist()

    def cells() -> Iterable[Points]:
        return basis.batches(reference.quadrature(basis.cell, 3)[0])

    corners = basis.batches(basix.geometry(basis.cell) / 2 + 0.1)
    prints: Fingerprint = {
        "mesh": sums(corners, lambda equations, _: [equations.x]),
        "model": sums(cells(), _model),
        "medium": sums(cells(), _medium),
        "source": sums(cells(), lambda equations, f, _: [equations.load(f)], discretization.source),
        "initial datum": sums(
            cells(), lambda equations, f, _: [f()], discretization.initial.formula
        ),
        "boundary": [[], []],
    }
    if equations.fields:
        prints["field"] = [
            v.tolist() for v in (equations.fields.strengths, abs(equations.fields.strengths))
        ]
    if discretization.variables:
        prints["list of variables"] = [[float(len(start.variables))]] * 2
    if equations.carried:
        prints["velocity"] = sums(cells(), lambda equations, _: equations.moving)
        outflows = [
            [len(wall.facets) * (i in wall.outflow) for i in range(size)]
            for wall in discretization.walls
        ]
        prints["outflow"] = [total(basis.comm, outflows).ravel().tolist()] * 2
    for number, sheet in enumerate(discretization.membrane_faces, 1):
        named = [float(name in sheet.membrane.flux) for name in equations.names]
        centres = [basis.centres(sheet.faces.cells[:, 0])]
        prints[f"membrane {number}"] = sums(centres, _membrane, sheet.law, named)
    if discretization.domain.periodic:
        prints["mesh's periodicity"] = [
            [float(total(basis.comm, len(discretization.faces.cells)))]
        ] * 2
    for wall in discretization.walls:
        data = sums([basis.facet_points(wall.facets)], _wall, wall)
        prints["boundary"] = [old + new for old, new in zip(prints["boundary"], data, strict=True)]
    return prints


def _flat(equations: Equations, data: Callable, *given: Expr) -> list[Expr]:
    return [flattened(data(equations, *given))]


def _model(equations: Equations, rho: Expr) -> list[Expr]:
    return [
        equations.A(rho),
        equations.f(rho),
        equations.entropy.s(equations.entropy.complete(entries(rho))),
    ]


def _medium(equations: Equations, rho: Expr) -> list[Expr]:
    anisotropy = 1 if equations.anisotropy is None else equations.anisotropy
    return [equations.weight, equations.conductivity * anisotropy, equations.potential]


def _membrane(equations: Equations, law: Formula, named: list[float], rho: Expr) -> list[Expr]:
    return [in_cells(equations, law(rho, rho / 3)), *named]


def _wall(equations: Equations, wall: Wall, rho: Expr) -> list[Expr]:
    return [
        wall.flux(rho),
        ufl.as_vector([wall.values.get(i, -1.0) for i in range(equations.size)]),
    ]


def digests(discretization: Discretization, integrals: Mapping[str, Data]) -> dict[str, Digest]:
    """By the name that a message gives each."""
    equations, inventory = discretization.equations, discretization.inventory
    roots: dict[str, list[Node]] = {}
    given = inventory.initial, inventory.source, inventory.exact
    for datum in (*given, *inventory.fluxes, *inventory.coefficients, *inventory.rates):
        name = "model" if datum.name in ("diffusion matrix", "reaction") else datum.name
        roots.setdefault(name, []).extend(datum.roots)
    if discretization.variables:
        roots["variable's equation"] += _of_variables(discretization)
    both = unknowns(0, 2 * equations.size)
    for number, sheet in enumerate(discretization.membrane_faces, 1):
        law = sheet.law(both[: equations.size], both[equations.size :])
        roots[f"membrane {number}"] = inventory.graphs(law)
    for name, data in integrals.items():
        formula = integrand(equations, {name: data})
        roots[f"integral '{name}'"] = inventory.graphs(formula.expression)
    return {name: Digest(own, discretization.basis) for name, own in roots.items()}


def _of_variables(own: Discretization) -> list[Node]:
    """Where they start, and what they measure."""
    assert own.variables
    graphs, requests = own.inventory.graphs, own.variables.requests
    numbers = [z for v in own.problem.variables for z in (v.initial, v.rate is None)]
    numbers += [z for one in requests for z in (one.species, one.boundary, *one.point)]
    formulas = [graphs(one.formula.expression)[0] for one in requests if one.formula]
    return [*(graphs.number(float(z)) for z in numbers), *formulas]


def first_difference(stored: Fingerprint, current: Fingerprint) -> str | None:
    for name in stored | current:
        old, new = np.array(stored.get(name, [])), np.array(current.get(name, []))
        if old.shape != new.shape or (np.abs(new - old) > 1e-11 * old[1]).any():
            return name
    return None
