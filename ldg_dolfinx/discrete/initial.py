"""The initial datum, which enters the scheme through its moments alone."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
import ufl

from ..data.refinement import Refinement
from ..forms.physics import Physics
from ..jit.tracing import Formula
from ..models.bounds import how_to_free
from ..parallel import any_rank, collective, largest, total
from ..spaces import reference
from ..spaces.basis import Basis
from ..spaces.pieces import Pieces
from ..spaces.points import Points, require
from ..spaces.reductions import extremes
from ..symbolic import Expr, entries
from .limits import Limits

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
    physics: Physics, initial: Formula, basis: Basis, refinement: Refinement
) -> InitialDatum:
    """With `fine_rule`, except in cells where the `refinement` has smaller pieces."""
    (rule, share), pieces = fine_rule(basis), refinement.pieces(0.0)
    if pieces:
        pieces = pieces[np.isin(pieces.cells, pieces.cells[pieces.shares < share])]
    limits = Limits(refinement.datum, basis)
    datum = _integrate(physics, initial, limits, basis, rule, pieces)
    if _is_discrete(physics, initial, basis):
        coarse = _integrate(physics, initial, limits, basis, basis.rule, None)
        # A narrow feature may hide from the test, but not from the moments.
        gap = total(
            basis.comm, np.abs([coarse.moments - datum.moments, datum.moments]).sum(axis=(1, 2, 3))
        )
        if gap[0] <= 1e-4 * gap[1]:
            return coarse
    return datum


def _integrate(
    physics: Physics,
    initial: Formula,
    limits: Limits,
    basis: Basis,
    rule: reference.Rule,
    pieces: Pieces | None,
) -> InitialDatum:
    moments, entropy = np.zeros((basis.owned, physics.size, basis.size)), np.zeros(basis.owned)
    bounds = np.full((2, len(physics.bounded)), -np.inf)
    kernel = physics.kernel(_values, of=[initial])

    def stacked(points: Points) -> np.ndarray:
        parts, weight, density = kernel(points, at=0.0)
        return np.concatenate([parts, weight[:, None], density[:, None]], axis=1)

    with collective(basis.comm):
        for points in chain(basis.batches(*rule), [pieces.quadrature] if pieces else []):
            limits.mend(found := stacked(points), points, stacked)
            values, weight, density = found[:, :-2], found[:, -2], found[:, -1]
            check_admissible(physics, values, points, "The initial datum")
            require(np.isfinite(density), points, "The entropy of the initial datum is not finite")
            weighted = values[:, : physics.size] * (weight * points.weights)[:, None]
            moments[points.cells] = entropy[points.cells] = 0
            np.add.at(moments, points.cells, weighted @ points.tabulate(basis.element)[0].mT)
            np.add.at(entropy, points.cells, (density * points.weights).sum(axis=1))
            bounds = np.maximum(bounds, extremes(values))
    bounds = largest(basis.comm, bounds)
    return InitialDatum(
        initial, limits, moments, float(total(basis.comm, entropy.sum())), -bounds[0], bounds[1]
    )


def _values(physics: Physics, initial: Formula) -> list[Expr]:
    parts = physics.entropy.complete(entries(initial()))
    return [ufl.as_vector(parts), physics.weight, physics.entropy_density(parts)]


def _entropy_variable(physics: Physics, initial: Formula) -> list[Expr]:
    return [
        physics.entropy_variable(physics.entropy.complete(entries(initial()))),
        physics.potential,
    ]


def _is_discrete(physics: Physics, initial: Formula, basis: Basis) -> bool:
    """Whether the datum is some u(w_h), as an equilibrium or an earlier result is.

    The scheme's own quadrature then keeps it to round-off.
    """
    kernel = physics.kernel(_entropy_variable, of=[initial])
    nodes = reference.composite_quadrature(basis.cell, basis.quadrature_degree, 2)[0]
    table = basis.tabulate(nodes)
    fit, fits = np.linalg.pinv(table), True
    for points in basis.batches(nodes):
        w, potential = kernel(points, at=0.0)
        size = np.abs(w).max(initial=0) + np.abs(potential).max(initial=0)
        fits = np.isfinite(size) and np.abs(w - w @ fit @ table).max(initial=0) <= 1e-12 * size
        if not fits:
            break
    return not any_rank(basis.comm, not fits)


def check_admissible(physics: Physics, parts: np.ndarray, points: Points, what: str) -> None:
    """Data may lie on the edge of the admissible set, or round-off beyond it."""
    origins = physics.origins
    for i, name in enumerate(physics.names):
        require(np.isfinite(parts[:, i]), points, f"{what} of '{name}' is not a finite number")
        if not physics.bounded[i]:
            continue
        slack = ROUND_OFF * (np.abs(parts[:, i]).max(initial=0) + abs(origins.offsets[i]))
        if origins.moved[i]:
            require(parts[:, i] >= -slack, points, f"{what} of '{name}' is outside its bounds")
        else:
            negative = f"{what} of '{name}' is negative"
            require(parts[:, i] >= -slack, points, negative, how_to_free(name))
    for k, room in enumerate(physics.parts.room):
        first, *others = np.flatnonzero(physics.parts.shares[k])
        name = physics.names[first]
        if others:
            fault = f"{what} is outside the admissible set: the sum of the fractions exceeds 1"
        elif origins.moved[first]:
            fault = f"{what} of '{name}' is outside its bounds"
        else:
            fault = f"{what} is outside the admissible set: '{name}' exceeds {room:g}"
        slack = ROUND_OFF * (room + abs(origins.offsets[first]))
        require(parts[:, physics.size + k] >= -slack, points, fault)
