"""The term div(ωρv) for a velocity that depends on the densities. Its flux is monotone."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise

import ufl

from ...formulas.symbolic import Expr, entries, finite
from ...formulas.tracing import reads
from ..equations.equations import Equations

type Seen = Callable[[list[Expr]], Sequence[Expr]]
"""What a user's law gets for a state that may lie beyond the bounds."""

_SHARES = (0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1)
"""Of the way between two states. They follow a flux with an inflection and a peak. They crowd at
the ends, since a peak that is missed just beside a state lets a false shock stand still."""
_MIDDLE = _SHARES.index(0.5)
_SECANT = 1e-4
"""The share of a density over which a speed is a difference. It only sets a dissipation."""


def velocity(equations: Equations, i: int, rho: Sequence[Expr]) -> Expr:
    """With the weight. One that is written as a flux over the density is 0 in a vacuum."""
    return equations.weight * finite(equations.drifts[i](rho))


def flux(equations: Equations, i: int, carried: Expr, rho: Sequence[Expr]) -> Expr:
    """ωρv, where the density that is `carried` may lie beyond the bounds that `rho` keeps."""
    return equations.origins.carried(i, carried) * velocity(equations, i, rho)


def speed(equations: Equations, i: int, rho: Sequence[Expr], along: Expr) -> Expr:
    """|v| + Σⱼ|ρⱼ ∂v/∂ρⱼ| in a direction. The largest one bounds the speeds of all waves."""
    here = ufl.dot(velocity(equations, i, rho), along)
    found = abs(here)
    for j in sorted(reads(equations.drifts[i].expression) & set(equations.carried)):
        less = [(1 - _SECANT * (k == j)) * entry for k, entry in enumerate(rho)]
        change = abs(here - ufl.dot(velocity(equations, i, less), along)) / _SECANT
        found += change * abs(_leverage(equations, j, rho[j]))
    return found


def _leverage(equations: Equations, j: int, rho: Expr) -> Expr:
    """The user's density over the solver's, of which the secants take a share."""
    if not equations.origins.moved[j]:
        return 1
    return finite(equations.origins.carried(j, rho) / rho)


def fastest(equations: Equations, rho: Expr) -> list[Expr]:
    """A kernel: by species, the sum of its `speed` along the axes."""
    axes = [ufl.unit_vector(k, equations.dimension) for k in range(equations.dimension)]
    own = {i: sum(speed(equations, i, entries(rho), e) for e in axes) for i in equations.drifts}
    return [ufl.as_vector([own.get(i, 0) for i in range(equations.size)])]


def across(
    equations: Equations, first: list[Expr], second: list[Expr], seen: Seen
) -> dict[int, Expr]:
    """By species, from the first state to the second along the normal.

    It is Engquist and Osher's for a species that drifts by itself, and Rusanov's for the others.
    """
    normal = equations.normal
    path = [[(1 - s) * a + s * b for a, b in zip(first, second, strict=True)] for s in _SHARES]
    states, coupled = list(map(seen, path)), _coupled(equations)
    speeds = [speed(equations, i, rho, normal) for i in coupled for rho in states[::_MIDDLE]]
    found = {}
    for i in equations.drifts:
        pairs = zip(path, states, strict=True)
        fluxes = [ufl.dot(flux(equations, i, P[i], rho), normal) for P, rho in pairs]
        jump = second[i] - first[i]
        if i in coupled:
            spread = reduce(ufl.max_value, speeds) * jump
        else:
            # The slope of the path's flux has no sign where the two states agree.
            variation = sum(abs(b - a) for a, b in pairwise(fluxes))
            local = abs(_slope(equations, i, path[_MIDDLE], seen)) * jump
            apart = ufl.gt(abs(jump), _SECANT * (abs(first[i]) + abs(second[i])) + 1e-300)
            spread = ufl.conditional(apart, ufl.sign(jump) * variation, local)
        found[i] = (fluxes[0] + fluxes[-1] - spread) / 2
    return found


def _slope(equations: Equations, i: int, P: list[Expr], seen: Seen) -> Expr:
    """Of the species' flux along the normal, in its own density."""
    less = [(1 - _SECANT * (k == i)) * entry for k, entry in enumerate(P)]
    here, there = (ufl.dot(velocity(equations, i, seen(z)), equations.normal) for z in (P, less))
    return there + (here - there) / _SECANT * _leverage(equations, i, P[i])


def _coupled(equations: Equations) -> list[int]:
    return [i for i, law in equations.drifts.items() if reads(law.expression) != {i}]
