"""What tells whether a checkpoint belongs to a problem.

The *fingerprint* has weighted sums of samples of the problem's data, and the *digests* are hashes
of its formulas. Neither depends on the number of ranks, or on the version of UFL.

Checkpoints store both, so the points, the states, the weights and the names here are a part of
their format. With any other values, no stored run could be resumed.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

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
from ...physics.measuring.with_surfaces import integrands_by_place
from ...physics.membranes.forms import in_cells
from ...physics.scales.scales import ScaleFinder
from ...physics.walls.forms import Wall

type Sums = list[list[float]]
"""Two rows, with a column for each entry of a datum: the sums of its values and of their moduli."""
type Fingerprint = dict[str, Sums]
"""The sums of each datum, by the name that a message gives it."""

_SHARES_OF_HORIZON = (0, 0.37, 1)
"""The times at which the data are sampled."""
_QUADRATURE_DEGREE = 3
"""The data are sampled at the points of this rule."""
_SAME_SUM = 1e-11
"""Two sums count as equal if they differ by at most this share of the sum of the moduli."""


def fingerprint(
    discretization: Discretization, inner_state: np.ndarray, horizon: float
) -> Fingerprint:
    """Sample all data near `inner_state`, at times up to `horizon`. All ranks call it together."""
    equations = discretization.equations
    basis = discretization.basis
    sums = partial(_weighted_sums, discretization, inner_state[: equations.size], horizon)

    def cell_points() -> Iterable[Points]:
        places, _ = reference.quadrature(basis.cell, _QUADRATURE_DEGREE)
        return basis.batches(places)

    shrunken_corners = basis.batches(basix.geometry(basis.cell) / 2 + 0.1)
    by_name: Fingerprint = {
        "mesh": sums(shrunken_corners, _position),
        "model": sums(cell_points(), _model),
        "medium": sums(cell_points(), _medium),
        "source": sums(cell_points(), _source, discretization.source),
        "initial datum": sums(cell_points(), _initial_datum, discretization.initial.formula),
        "boundary": [[], []],
    }
    if equations.fields:
        strengths = equations.fields.strengths
        by_name["field"] = [strengths.tolist(), abs(strengths).tolist()]
    if equations.energies:
        by_name["energy or potential"] = sums(cell_points(), _energies)
    if discretization.convolver:
        by_name["convolution"] = sums(cell_points(), _operands)
        for number, of_kernel in enumerate(discretization.convolver.fingerprints, 1):
            by_name[f"kernel {number}"] = of_kernel
    if discretization.variables:
        count = len(discretization.initial_instant.variables)
        by_name["list of variables"] = _of_counts([float(count)])
    if equations.carried:
        by_name["velocity"] = sums(cell_points(), _velocity)
        by_name["outflow"] = _of_counts(_outflow_facets(discretization))
    for number, sheet in enumerate(discretization.membrane_faces, 1):
        has_law = [float(name in sheet.membrane.flux) for name in equations.names]
        centres = basis.centres(sheet.faces.cells[:, 0])
        by_name[f"membrane {number}"] = sums([centres], _membrane, sheet.law, has_law)
    if discretization.domain.periodic:
        faces = total(basis.comm, len(discretization.faces.cells))
        by_name["mesh's periodicity"] = _of_counts([float(faces)])
    for wall in discretization.walls:
        of_wall = sums([basis.facet_points(wall.facets)], _wall, wall)
        for row, columns in zip(by_name["boundary"], of_wall, strict=True):
            row.extend(columns)
    if discretization.surface:
        on_skin = discretization.surface.discretization
        state, _, _ = ScaleFinder(on_skin).inner_state(np.ones(on_skin.equations.size))
        for name, of_surface in fingerprint(on_skin, state, horizon).items():
            by_name[_on_surface(name)] = of_surface
    return by_name


def _on_surface(name: str) -> str:
    """What a message calls a datum of the surface, whose model includes the bulk's fluxes."""
    return "surface's model, or a flux on it," if name == "model" else f"surface's {name}"


def first_difference(stored: Fingerprint, current: Fingerprint) -> str | None:
    """The name of the first datum in which two fingerprints differ, or None if they agree."""
    for name in stored | current:
        old = np.array(stored.get(name, []))
        new = np.array(current.get(name, []))
        if old.shape != new.shape:
            return name
        _, moduli = old
        if (np.abs(new - old) > _SAME_SUM * moduli).any():
            return name
    return None


def _weighted_sums(
    discretization: Discretization,
    densities: np.ndarray,
    horizon: float,
    batches: Iterable[Points],
    datum: Callable,
    *arguments: object,
) -> Sums:
    """Sum the expressions `datum(equations, *arguments, rho)` over these points on all ranks.

    The weight and the state ρ vary irregularly with the cell's original index and with the point,
    so that changes do not cancel. ρ lies between 0.4 and 1 times `densities`.
    """
    equations = discretization.equations
    basis = discretization.basis
    original_indices = basis.mesh.topology.original_cell_index
    species = np.arange(equations.size)[:, None]
    kernel = equations.kernel(_as_one_vector, (equations.size,), of=[datum, *arguments])
    sums = 0.0
    for points in batches:
        point_numbers = np.arange(points.x.shape[-1])
        weights = 1.5 + np.cos(original_indices[points.cells, None] + 2.0 * point_numbers)
        rho = densities[:, None] * (0.7 + 0.3 * np.cos(weights[:, None] * 9 + species))
        for share in _SHARES_OF_HORIZON:
            instant = discretization.initial_instant.with_time(share * horizon)
            values = np.nan_to_num(kernel(points, rho, at=instant)[0], posinf=0, neginf=0)
            sums += (1 + share) * np.einsum("sciq,cq->si", [values, np.abs(values)], weights)
    return total(basis.comm, sums).tolist()


def _of_counts(counts: list[float]) -> Sums:
    """The entry for numbers that are not negative, and so are their own moduli."""
    return [counts, counts]


def _outflow_facets(discretization: Discretization) -> list[float]:
    """For each wall and then each species, the number of facets on which it has an outflow."""
    species = range(discretization.equations.size)
    counts = [
        [len(wall.facets) if i in wall.outflow else 0 for i in species]
        for wall in discretization.walls
    ]
    return total(discretization.basis.comm, counts).ravel().tolist()


def _as_one_vector(equations: Equations, datum: Callable, *arguments: Expr) -> list[Expr]:
    """Build the kernel of a datum, which is one of the functions below."""
    return [flattened(datum(equations, *arguments))]


def _position(equations: Equations, rho: Expr) -> list[Expr]:
    return [equations.x]


def _model(equations: Equations, rho: Expr) -> list[Expr]:
    return [
        equations.A(rho),
        equations.f(rho),
        equations.entropy.s(equations.entropy.complete(entries(rho))),
    ]


def _energies(equations: Equations, rho: Expr) -> list[Expr]:
    energies = equations.energies
    assert energies
    return [
        law(rho) for law in (energies.energy, energies.users_potential, *energies.local.values())
    ]


def _operands(equations: Equations, rho: Expr) -> list[Expr]:
    return [operand(rho) for operand in equations.convolutions.operands]


def _medium(equations: Equations, rho: Expr) -> list[Expr]:
    anisotropy = 1 if equations.anisotropy is None else equations.anisotropy
    return [equations.weight, equations.conductivity * anisotropy, equations.potential]


def _source(equations: Equations, source: Formula, rho: Expr) -> list[Expr]:
    return [equations.load(source)]


def _initial_datum(equations: Equations, initial: Formula, rho: Expr) -> list[Expr]:
    return [initial()]


def _velocity(equations: Equations, rho: Expr) -> Expr:
    return equations.moving


def _membrane(equations: Equations, law: Formula, has_law: list[float], rho: Expr) -> list[Expr]:
    """The law with a third of ρ on the other side, and whether each species has one."""
    return [in_cells(equations, law(rho, rho / 3)), *has_law]


def _wall(equations: Equations, wall: Wall, rho: Expr) -> list[Expr]:
    """The wall's fluxes and its values, with −1 for a species that has no value."""
    return [
        wall.flux(rho),
        ufl.as_vector([wall.values.get(i, -1.0) for i in range(equations.size)]),
    ]


def digests(discretization: Discretization, integrals: Mapping[str, Data]) -> dict[str, Digest]:
    """The digests of the problem's formulas and of the integrals, by their names in a message."""
    equations = discretization.equations
    inventory = discretization.inventory
    data = [
        inventory.initial,
        inventory.source,
        inventory.exact,
        *inventory.fluxes,
        *inventory.coefficients,
        *inventory.rates,
    ]
    roots: dict[str, list[Node]] = {}
    for datum in data:
        name = "model" if datum.name in ("diffusion matrix", "reaction") else datum.name
        roots.setdefault(name, []).extend(datum.roots)
    if discretization.variables:
        roots["variable's equation"] += _of_variables(discretization)
    both_sides = unknowns(0, 2 * equations.size)
    for number, sheet in enumerate(discretization.membrane_faces, 1):
        law = sheet.law(both_sides[: equations.size], both_sides[equations.size :])
        roots[f"membrane {number}"] = inventory.graphs(law)
    in_bulk, on_surface = integrands_by_place(discretization, integrals)
    for name, integral in in_bulk.items():
        formula = integrand(equations, {name: integral})
        roots[f"integral '{name}'"] = inventory.graphs(formula.expression)
    by_name = {name: Digest(nodes, discretization.basis) for name, nodes in roots.items()}
    if discretization.surface:
        for name, digest in digests(discretization.surface.discretization, on_surface).items():
            by_name[name if name.startswith("integral") else _on_surface(name)] = digest
    return by_name


def _of_variables(discretization: Discretization) -> list[Node]:
    """The graphs that say where the variables start, and what they measure."""
    assert discretization.variables
    graphs = discretization.inventory.graphs
    numbers: list[float] = []
    formulas = []
    for variable in discretization.problem.variables:
        numbers += [variable.initial, variable.rate is None]
    for request in discretization.variables.requests:
        numbers += [request.species, request.boundary, *request.point]
        if request.formula:
            formulas.append(graphs(request.formula.expression)[0])
    return [graphs.number(float(number)) for number in numbers] + formulas
