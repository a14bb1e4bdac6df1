"""The term div(ωρv) for a velocity that depends on the densities. Its flux is monotone."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise

import ufl

from ..jit.tracing import reads
from ..symbolic import Expr, entries, finite
from .physics import Physics

type Seen = Callable[[list[Expr]], Sequence[Expr]]
"""What a user's law gets for a state that may lie beyond the bounds."""

_SHARES = (0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1)
"""Of the way between two states. They follow a flux with an inflection and a peak. They crowd at
the ends, since a peak that is missed just beside a state lets a false shock stand still."""
_MIDDLE = _SHARES.index(0.5)
_SECANT = 1e-4
"""The share of a density over which a speed is a difference. It only sets a dissipation."""


def velocity(physics: Physics, i: int, rho: Sequence[Expr]) -> Expr:
    """With the weight. One that is written as a flux over the density is 0 in a vacuum."""
    return physics.weight * finite(physics.drifts[i](rho))


def flux(physics: Physics, i: int, carried: Expr, rho: Sequence[Expr]) -> Expr:
    """ωρv, where the density that is `carried` may lie beyond the bounds that `rho` keeps."""
    return physics.origins.carried(i, carried) * velocity(physics, i, rho)


def speed(physics: Physics, i: int, rho: Sequence[Expr], along: Expr) -> Expr:
    """|v| + Σⱼ|ρⱼ ∂v/∂ρⱼ| in a direction. The largest one bounds the speeds of all waves."""
    here = ufl.dot(velocity(physics, i, rho), along)
    found = abs(here)
    for j in sorted(reads(physics.drifts[i].expression) & set(physics.carried)):
        less = [(1 - _SECANT * (k == j)) * entry for k, entry in enumerate(rho)]
        change = abs(here - ufl.dot(velocity(physics, i, less), along)) / _SECANT
        found += change * abs(_leverage(physics, j, rho[j]))
    return found


def _leverage(physics: Physics, j: int, rho: Expr) -> Expr:
    """The user's density over the solver's, of which the secants take a share."""
    if not physics.origins.moved[j]:
        return 1
    return finite(physics.origins.carried(j, rho) / rho)


def fastest(physics: Physics, rho: Expr) -> list[Expr]:
    """A kernel: by species, the sum of its `speed` along the axes."""
    axes = [ufl.unit_vector(k, physics.dimension) for k in range(physics.dimension)]
    own = {i: sum(speed(physics, i, entries(rho), e) for e in axes) for i in physics.drifts}
    return [ufl.as_vector([own.get(i, 0) for i in range(physics.size)])]


def across(physics: Physics, first: list[Expr], second: list[Expr], seen: Seen) -> dict[int, Expr]:
    """By species, from the first state to the second along the normal.

    It is Engquist and Osher's for a species that drifts by itself, and Rusanov's for the others.
    """
    normal = physics.normal
    path = [[(1 - s) * a + s * b for a, b in zip(first, second, strict=True)] for s in _SHARES]
    states, coupled = list(map(seen, path)), _coupled(physics)
    speeds = [speed(physics, i, rho, normal) for i in coupled for rho in states[::_MIDDLE]]
    found = {}
    for i in physics.drifts:
        pairs = zip(path, states, strict=True)
        fluxes = [ufl.dot(flux(physics, i, P[i], rho), normal) for P, rho in pairs]
        jump = second[i] - first[i]
        if i in coupled:
            spread = reduce(ufl.max_value, speeds) * jump
        else:
            # The slope of the path's flux has no sign where the two states agree.
            variation = sum(abs(b - a) for a, b in pairwise(fluxes))
            local = abs(_slope(physics, i, path[_MIDDLE], seen)) * jump
            apart = ufl.gt(abs(jump), _SECANT * (abs(first[i]) + abs(second[i])) + 1e-300)
            spread = ufl.conditional(apart, ufl.sign(jump) * variation, local)
        found[i] = (fluxes[0] + fluxes[-1] - spread) / 2
    return found


def _slope(physics: Physics, i: int, P: list[Expr], seen: Seen) -> Expr:
    """Of the species' flux along the normal, in its own density."""
    less = [(1 - _SECANT * (k == i)) * entry for k, entry in enumerate(P)]
    here, there = (ufl.dot(velocity(physics, i, seen(z)), physics.normal) for z in (P, less))
    return there + (here - there) / _SECANT * _leverage(physics, i, P[i])


def _coupled(physics: Physics) -> list[int]:
    return [i for i, law in physics.drifts.items() if reads(law.expression) != {i}]
