"""The initial datum, which enters the scheme through its moments alone."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import basix
import numpy as np
import ufl

from ...base.parallel import any_rank, collective, largest, total
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, On
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr, entries
from ...formulas.tracing import Formula
from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis, in_batches
from ...mesh.spaces.pieces import Pieces
from ...mesh.spaces.points import Points, require
from ...mesh.spaces.reductions import extremes
from ...models.bounds import how_to_free
from ..equations.equations import Equations
from .inventory import Datum
from .refinement import Refinement
from .removable_singularities import Limits

ROUND_OFF = 1e-14
_SUBDIVISIONS = {1: 40, 2: 10, 3: 4}
_POINT_BUDGET = 4e6


@dataclass(frozen=True)
class InitialDatum:
    """∫ω ρ₀ φ, the entropy, and the extreme values of each part."""

    formula: Formula
    limits: Limits
    moments: np.ndarray
    entropy: float
    lowest: np.ndarray
    highest: np.ndarray


def fine_rule(basis: Basis) -> tuple[reference.Rule, float]:
    """A quadrature on evenly subdivided cells, for kinks, and each part's share of its cell."""
    affordable = _POINT_BUDGET / (basis.cell_map.size_global * len(basis.rule[1]))
    parts = int(np.clip(affordable ** (1 / basis.dimension), 1, _SUBDIVISIONS[basis.dimension]))
    rule = reference.composite_quadrature(basis.cell, basis.quadrature_degree, parts)
    return rule, parts**-basis.dimension


def integrate_initial(
    equations: Equations, initial: Formula, basis: Basis, refinement: Refinement, start: Instant
) -> InitialDatum:
    """With `fine_rule`, except in cells where the `refinement` has smaller pieces.

    Where the datum is constant, the scheme's own quadrature will do.
    """
    (rule, share), pieces = fine_rule(basis), refinement.pieces(0.0)
    plain = _is_constant(equations, refinement.datum, basis)
    fine, in_pieces = ~plain, iter(list[Points]())
    if pieces:
        pieces = pieces[np.isin(pieces.cells, pieces.cells[pieces.shares < share])]
        plain[pieces.cells] = fine[pieces.cells] = False
        in_pieces = _quadratures(pieces)
    whole = Pieces.whole(basis)
    batches = chain(_quadratures(whole[fine], rule), in_pieces, _quadratures(whole[plain]))
    limits = Limits(refinement.datum, basis)
    datum = _integrate(equations, initial, limits, basis, batches, start)
    if _is_discrete(equations, initial, basis, start):
        coarse = _integrate(equations, initial, limits, basis, _quadratures(whole), start)
        # A narrow feature may hide from the test, but not from the moments.
        gap = total(
            basis.comm, np.abs([coarse.moments - datum.moments, datum.moments]).sum(axis=(1, 2, 3))
        )
        if gap[0] <= 1e-4 * gap[1]:
            return coarse
    return datum


def _is_constant(equations: Equations, datum: Datum, basis: Basis) -> np.ndarray:
    """By cell, whether bounds on the datum show that its moments and entropy need no fine rule."""
    constant, program = np.zeros(basis.owned, bool), GraphEvaluator(datum.roots)
    curved = basis.mesh.geometry.cmaps[0].degree > 1
    if equations.kernel(_integrands, (equations.size,)).needs_places or curved:
        return constant
    if not all(
        isinstance(node.detail[0], ufl.SpatialCoordinate)
        for node in program.inputs
        if node.depends == On.SPACE
    ):
        return constant  # a Function's extremes need not lie in the corners
    for corners in basis.batches(basix.geometry(basis.cell)):
        boxes = {k: (x.min(axis=1), x.max(axis=1)) for k, x in program.fields_at(corners).items()}
        bounds = program.bounds(boxes | {TIME: (np.float64(0),) * 2})
        constant[corners.cells] = True
        for low, high in (bounds[root] for root in datum.roots):
            constant[corners.cells] &= low == high
    return constant


def _integrands(equations: Equations, rho: Expr) -> list[Expr]:
    return [equations.weight, equations.entropy_density(equations.entropy.complete(entries(rho)))]


def _quadratures(pieces: Pieces, rule: reference.Rule | None = None) -> Iterator[Points]:
    """In batches, with this rule or else the scheme's."""
    points, weights = rule or pieces.rule
    for rows in in_batches(len(pieces), len(points)) if len(pieces) else ():
        yield pieces[rows].points(points, weights)


def _integrate(
    equations: Equations,
    initial: Formula,
    limits: Limits,
    basis: Basis,
    batches: Iterable[Points],
    start: Instant,
) -> InitialDatum:
    moments, entropy = np.zeros((basis.owned, equations.size, basis.size)), np.zeros(basis.owned)
    bounds = np.full((2, len(equations.bounded)), -np.inf)
    kernel = equations.kernel(_values, of=[initial])

    def stacked(points: Points) -> np.ndarray:
        parts, weight, density = kernel(points, at=start)
        return np.concatenate([parts, weight[:, None], density[:, None]], axis=1)

    with collective(basis.comm):
        for points in batches:
            limits.mend(found := stacked(points), points, stacked)
            values, weight, density = found[:, :-2], found[:, -2], found[:, -1]
            check_admissible(equations, values, points, "The initial datum", bounds.max(axis=0))
            require(np.isfinite(density), points, "The entropy of the initial datum is not finite")
            weighted = values[:, : equations.size] * (weight * points.weights)[:, None]
            np.add.at(moments, points.cells, points.moments(basis.element, weighted))
            np.add.at(entropy, points.cells, np.vecdot(density, points.weights))
            bounds = np.maximum(bounds, extremes(values))
    bounds = largest(basis.comm, bounds)
    return InitialDatum(
        initial, limits, moments, float(total(basis.comm, entropy.sum())), -bounds[0], bounds[1]
    )


def _values(equations: Equations, initial: Formula) -> list[Expr]:
    parts = equations.entropy.complete(entries(initial()))
    return [ufl.as_vector(parts), equations.weight, equations.entropy_density(parts)]


def _entropy_variable(equations: Equations, initial: Formula) -> list[Expr]:
    return [
        equations.entropy_variable(equations.entropy.complete(entries(initial()))),
        equations.potential,
    ]


def _is_discrete(equations: Equations, initial: Formula, basis: Basis, start: Instant) -> bool:
    """Whether the datum is some u(w_h), as an equilibrium or an earlier result is.

    The scheme's own quadrature then keeps it to round-off.
    """
    kernel = equations.kernel(_entropy_variable, of=[initial])
    nodes = reference.composite_quadrature(basis.cell, basis.quadrature_degree, 2)[0]
    table = basis.tabulate(nodes)
    fit, fits = np.linalg.pinv(table), True
    for points in basis.batches(nodes):
        w, potential = kernel(points, at=start)
        size = np.abs(w).max(initial=0) + np.abs(potential).max(initial=0)
        fits = np.isfinite(size) and np.abs(w - w @ fit @ table).max(initial=0) <= 1e-12 * size
        if not fits:
            break
    return not any_rank(basis.comm, not fits)


def check_admissible(
    equations: Equations,
    parts: np.ndarray,
    points: Points,
    what: str,
    sizes: np.ndarray | None = None,
) -> None:
    """Data may lie on the edge of the admissible set, or round-off beyond it.

    `sizes` has each part's largest magnitude at other points, whose round-off counts too.
    """
    origins = equations.origins
    for i, name in enumerate(equations.names):
        require(np.isfinite(parts[:, i]), points, f"{what} of '{name}' is not a finite number")
        if not equations.bounded[i]:
            continue
        size = np.abs(parts[:, i]).max(initial=0 if sizes is None else sizes[i])
        slack = ROUND_OFF * (size + abs(origins.offsets[i]))
        if origins.moved[i]:
            require(parts[:, i] >= -slack, points, f"{what} of '{name}' is outside its bounds")
        else:
            negative = f"{what} of '{name}' is negative"
            require(parts[:, i] >= -slack, points, negative, how_to_free(name))
    for k, room in enumerate(equations.parts.room):
        first, *others = np.flatnonzero(equations.parts.shares[k])
        name = equations.names[first]
        if others:
            fault = f"{what} is outside the admissible set: the sum of the fractions exceeds 1"
        elif origins.moved[first]:
            fault = f"{what} of '{name}' is outside its bounds"
        else:
            fault = f"{what} is outside the admissible set: '{name}' exceeds {room:g}"
        slack = ROUND_OFF * (room + abs(origins.offsets[first]))
        require(parts[:, equations.size + k] >= -slack, points, fault)
