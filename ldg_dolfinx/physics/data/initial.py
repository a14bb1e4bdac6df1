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
from .poles import enclosing_boxes
from .refinement import Refinement
from .removable_singularities import RemovableSingularities

ROUND_OFF = 1e-14
"""Data may pass a bound by this share of their size, which is their round-off."""
_MOST_PARTS = {1: 40, 2: 10, 3: 4}
"""By dimension, the most parts along each axis into which the fine rule divides a cell."""
_POINT_BUDGET = 4e6
"""It has fewer parts where it would need more than so many points on the whole mesh."""
_POLYNOMIAL_MISFIT = 1e-12
"""A datum's w counts as a polynomial if one fits it to this share of its size."""
_SAME_MOMENTS = 1e-4
"""Such a datum keeps the scheme's quadrature, if that gives the fine moments to this share."""


@dataclass(frozen=True)
class InitialDatum:
    """The initial datum ρ₀ on a mesh.

    formula: ρ₀ as a vector, which depends on no state.
    limits: fills in its values at removable singularities.
    moments: ∫ω ρ₀ φ, as (owned cell, species, basis function).
    entropy: its entropy in the whole domain.
    lowest, highest: by part, its extreme values in the whole domain.
    """

    formula: Formula
    limits: RemovableSingularities
    moments: np.ndarray
    entropy: float
    lowest: np.ndarray
    highest: np.ndarray


def fine_rule(basis: Basis) -> tuple[reference.Rule, float]:
    """Make a quadrature on evenly subdivided cells, which follows a datum's kinks.

    The second result is each part's share of its cell.
    """
    affordable = _POINT_BUDGET / (basis.cell_map.size_global * len(basis.rule[1]))
    parts = int(np.clip(affordable ** (1 / basis.dimension), 1, _MOST_PARTS[basis.dimension]))
    rule = reference.composite_quadrature(basis.cell, basis.quadrature_degree, parts)
    return rule, parts**-basis.dimension


def integrate_initial(
    equations: Equations, initial: Formula, basis: Basis, refinement: Refinement, start: Instant
) -> InitialDatum:
    """Check the initial datum, and take its moments. All ranks call it together.

    A datum that is some u(w_h), as an equilibrium or an earlier result is, gets the scheme's own
    quadrature. That keeps it to round-off.
    """
    batches = _accurate_quadrature(equations, basis, refinement)
    limits = RemovableSingularities(refinement.datum, basis)
    accurate = _integrate(equations, initial, limits, basis, batches, start)
    if not _has_polynomial_w(equations, initial, basis, start):
        return accurate
    coarse = _integrate(equations, initial, limits, basis, _batches(Pieces.whole(basis)), start)
    # A narrow feature may hide from that test, but not from the moments.
    sums = np.abs([coarse.moments - accurate.moments, accurate.moments]).sum(axis=(1, 2, 3))
    difference, size = total(basis.comm, sums)
    return coarse if difference <= _SAME_MOMENTS * size else accurate


def check_admissible(
    equations: Equations,
    parts: np.ndarray,
    points: Points,
    what: str,
    sizes: np.ndarray | None = None,
) -> None:
    """Refuse data outside the admissible set. They may lie on its edge, or round-off beyond it.

    parts: their values, as (cell, part, point).
    what: their name in messages.
    sizes: each part's largest magnitude at other points, whose round-off counts too.
    """
    origins = equations.origins
    for i, name in enumerate(equations.names):
        require(np.isfinite(parts[:, i]), points, f"{what} of '{name}' is not a finite number")
        if not equations.bounded[i]:
            continue
        size = np.abs(parts[:, i]).max(initial=0 if sizes is None else sizes[i])
        is_within = parts[:, i] >= -ROUND_OFF * (size + abs(origins.offsets[i]))
        if origins.moved[i]:
            require(is_within, points, f"{what} of '{name}' is outside its bounds")
        else:
            require(is_within, points, f"{what} of '{name}' is negative", how_to_free(name))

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


def _accurate_quadrature(
    equations: Equations, basis: Basis, refinement: Refinement
) -> Iterator[Points]:
    """Cover the owned cells with batches of points, on which the datum is integrated accurately.

    A cell gets the `fine_rule`, unless the `refinement` has smaller pieces in it. Where the datum
    is constant, the scheme's own quadrature will do.
    """
    rule, share_of_part = fine_rule(basis)
    pieces = refinement.pieces(0.0)
    is_constant = _is_constant(equations, refinement.datum, basis)
    has_pieces = np.zeros(basis.owned, bool)
    in_pieces: Iterable[Points] = []
    if pieces:
        has_pieces[pieces.cells[pieces.shares < share_of_part]] = True
        in_pieces = _batches(pieces[has_pieces[pieces.cells]])
    cells = Pieces.whole(basis)
    return chain(
        _batches(cells[~is_constant & ~has_pieces], rule),
        in_pieces,
        _batches(cells[is_constant & ~has_pieces]),
    )


def _batches(pieces: Pieces, rule: reference.Rule | None = None) -> Iterator[Points]:
    """Yield the pieces' quadrature points in batches, for this rule or else the scheme's."""
    if len(pieces) == 0:
        return
    points, weights = rule or pieces.rule
    for rows in in_batches(len(pieces), len(points)):
        yield pieces[rows].points(points, weights)


def _is_constant(equations: Equations, datum: Datum, basis: Basis) -> np.ndarray:
    """Say by owned cell whether bounds show that the datum and its entropy are constant in it."""
    is_constant = np.zeros(basis.owned, bool)
    evaluator = GraphEvaluator(datum.roots)
    medium_varies = equations.kernel(_weight_and_entropy, (equations.size,)).needs_places
    # The bounds are taken between the corners. A curved cell may pass those, and so may a Function.
    is_curved = basis.mesh.geometry.cmaps[0].degree > 1
    terminals = [node.detail[0] for node in evaluator.inputs if node.depends == On.SPACE]
    has_function = not all(isinstance(terminal, ufl.SpatialCoordinate) for terminal in terminals)
    if medium_varies or is_curved or has_function:
        return is_constant

    for corners in basis.batches(basix.geometry(basis.cell)):
        boxes = enclosing_boxes(evaluator.fields_at(corners))
        bounds = evaluator.bounds(boxes | {TIME: (np.float64(0),) * 2})
        is_constant[corners.cells] = True
        for root in datum.roots:
            low, high = bounds[root]
            is_constant[corners.cells] &= low == high
    return is_constant


def _integrate(
    equations: Equations,
    initial: Formula,
    limits: RemovableSingularities,
    basis: Basis,
    batches: Iterable[Points],
    start: Instant,
) -> InitialDatum:
    """Check and integrate the datum on these batches of points, which cover the owned cells."""
    kernel = equations.kernel(_integrands, of=[initial])

    def evaluate(points: Points) -> np.ndarray:
        """Return (cell, row, point). The rows are the parts, the weight and the entropy density."""
        parts, weight, entropy_density = kernel(points, at=start)
        return np.concatenate([parts, weight[:, None], entropy_density[:, None]], axis=1)

    moments = np.zeros((basis.owned, equations.size, basis.size))
    entropies = np.zeros(basis.owned)
    peaks = np.full((2, len(equations.bounded)), -np.inf)  # By part, the largest −value and value.
    with collective(basis.comm):
        for points in batches:
            values = evaluate(points)
            limits.mend(values, points, evaluate)
            parts, weight, entropy_density = values[:, :-2], values[:, -2], values[:, -1]
            check_admissible(equations, parts, points, "The initial datum", peaks.max(axis=0))
            is_finite = np.isfinite(entropy_density)
            require(is_finite, points, "The entropy of the initial datum is not finite")
            weighted = parts[:, : equations.size] * (weight * points.weights)[:, None]
            np.add.at(moments, points.cells, points.moments(basis.element, weighted))
            np.add.at(entropies, points.cells, np.vecdot(entropy_density, points.weights))
            peaks = np.maximum(peaks, extremes(parts))
    minus_lowest, highest = largest(basis.comm, peaks)
    return InitialDatum(
        formula=initial,
        limits=limits,
        moments=moments,
        entropy=float(total(basis.comm, entropies.sum())),
        lowest=-minus_lowest,
        highest=highest,
    )


def _has_polynomial_w(equations: Equations, initial: Formula, basis: Basis, start: Instant) -> bool:
    """Say whether the datum's entropy variable is one of the scheme's polynomials in each cell."""
    kernel = equations.kernel(_w_and_potential, of=[initial])
    nodes = reference.composite_quadrature(basis.cell, basis.quadrature_degree, 2)[0]
    table = basis.tabulate(nodes)
    to_coefficients = np.linalg.pinv(table)

    def fits(points: Points) -> bool:
        w, potential = kernel(points, at=start)
        size = np.abs(w).max(initial=0) + np.abs(potential).max(initial=0)
        if not np.isfinite(size):
            return False
        misfit = np.abs(w - w @ to_coefficients @ table).max(initial=0)
        return misfit <= _POLYNOMIAL_MISFIT * size

    fits_on_this_rank = all(map(fits, basis.batches(nodes)))
    return not any_rank(basis.comm, not fits_on_this_rank)


def _weight_and_entropy(equations: Equations, rho: Expr) -> list[Expr]:
    """Build the kernel of ω and of the entropy density, for any densities."""
    return [equations.weight, equations.entropy_density(equations.entropy.complete(entries(rho)))]


def _integrands(equations: Equations, initial: Formula) -> list[Expr]:
    """Build the kernel of the datum's parts, of ω and of the datum's entropy density."""
    parts = equations.entropy.complete(entries(initial()))
    return [ufl.as_vector(parts), equations.weight, equations.entropy_density(parts)]


def _w_and_potential(equations: Equations, initial: Formula) -> list[Expr]:
    """Build the kernel of the datum's entropy variable, and of V."""
    parts = equations.entropy.complete(entries(initial()))
    return [equations.entropy_variable(parts), equations.potential]
