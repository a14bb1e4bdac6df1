"""The flux ωρv in UFL, for a velocity that depends on the densities. On faces it is monotone."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise

import ufl

from ...formulas.symbolic import Expr, entries, finite
from ...formulas.tracing import reads
from ..equations.equations import Equations

type ToAdmissible = Callable[[list[Expr]], Sequence[Expr]]
"""Turns a state that may lie beyond the bounds into the one that a user's law gets."""

_PATH_SHARES = (0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 1)
"""Where the flux is sampled between two states, as shares of the way.

They follow a flux with an inflection and a peak. They crowd at the ends, since a peak that is
missed just beside a state lets a false shock stand still.
"""
_MIDDLE = _PATH_SHARES.index(0.5)
_SECANT = 1e-4
"""The share of a density over which a derivative of the velocity is taken as a difference.

It need not be accurate, since it only sets a dissipation.
"""
_TINY = 1e-300
"""Two densities that differ by less count as equal, even if both are that small."""


def velocity(equations: Equations, i: int, rho: Sequence[Expr]) -> Expr:
    """Return ωv of species i. A velocity written as a flux over the density is 0 in a vacuum."""
    return equations.weight * finite(equations.drifts[i](rho))


def flux(equations: Equations, i: int, carried: Expr, rho: Sequence[Expr]) -> Expr:
    """Return ωρv of species i, with the density `carried` and the velocity of the state `rho`.

    The former may lie beyond the bounds that the latter keeps.
    """
    return equations.origins.carried(i, carried) * velocity(equations, i, rho)


def speed(equations: Equations, i: int, rho: Sequence[Expr], direction: Expr) -> Expr:
    """Return ω(|v| + Σⱼ|ρⱼ ∂v/∂ρⱼ|) of species i, for the component of v in a direction.

    The largest one among the species bounds the speeds of all waves.
    """
    component = ufl.dot(velocity(equations, i, rho), direction)
    bound = abs(component)
    for j in sorted(reads(equations.drifts[i].expression) & set(equations.carried)):
        lowered = ufl.dot(velocity(equations, i, _with_less_of(j, rho)), direction)
        change = abs(component - lowered) / _SECANT
        bound += change * abs(_carried_over_stored(equations, j, rho[j]))
    return bound


def fastest(equations: Equations, rho: Expr) -> list[Expr]:
    """Build the kernel that gives, by species, the sum of its `speed` along the axes."""
    axes = [ufl.unit_vector(k, equations.space_dimension) for k in range(equations.space_dimension)]
    speeds = {
        i: sum(speed(equations, i, entries(rho), axis) for axis in axes) for i in equations.drifts
    }
    return [ufl.as_vector([speeds.get(i, 0) for i in range(equations.size)])]


def numerical_fluxes(
    equations: Equations, first: list[Expr], second: list[Expr], to_admissible: ToAdmissible
) -> dict[int, Expr]:
    """Return each drifting species' flux along the normal, from the first state to the second.

    It is Engquist and Osher's for a species whose velocity depends on its own density alone, and
    Rusanov's for the others.
    """
    normal = equations.normal
    path = [[(1 - s) * a + s * b for a, b in zip(first, second, strict=True)] for s in _PATH_SHARES]
    states = [to_admissible(P) for P in path]
    coupled = [i for i, law in equations.drifts.items() if reads(law.expression) != {i}]
    ends_and_middle = states[0], states[_MIDDLE], states[-1]
    speeds = [speed(equations, i, rho, normal) for i in coupled for rho in ends_and_middle]

    fluxes = {}
    for i in equations.drifts:
        along_path = [
            ufl.dot(flux(equations, i, P[i], rho), normal)
            for P, rho in zip(path, states, strict=True)
        ]
        jump = second[i] - first[i]
        if i in coupled:
            dissipation = reduce(ufl.max_value, speeds) * jump
        else:
            variation = sum(abs(b - a) for a, b in pairwise(along_path))
            # Where the two states agree, the variation has no derivative, so the slope stands in.
            by_slope = abs(_flux_slope(equations, i, path[_MIDDLE], to_admissible)) * jump
            are_apart = ufl.gt(abs(jump), _SECANT * (abs(first[i]) + abs(second[i])) + _TINY)
            dissipation = ufl.conditional(are_apart, ufl.sign(jump) * variation, by_slope)
        fluxes[i] = (along_path[0] + along_path[-1] - dissipation) / 2
    return fluxes


def _flux_slope(equations: Equations, i: int, P: list[Expr], to_admissible: ToAdmissible) -> Expr:
    """Return the derivative of species i's normal flux in its own density, as a difference."""
    at_state = ufl.dot(velocity(equations, i, to_admissible(P)), equations.normal)
    lowered = ufl.dot(velocity(equations, i, to_admissible(_with_less_of(i, P))), equations.normal)
    return lowered + (at_state - lowered) / _SECANT * _carried_over_stored(equations, i, P[i])


def _with_less_of(j: int, rho: Sequence[Expr]) -> list[Expr]:
    """Return the state with the share `_SECANT` of species j taken away."""
    return [(1 - _SECANT) * entry if k == j else entry for k, entry in enumerate(rho)]


def _carried_over_stored(equations: Equations, j: int, rho: Expr) -> Expr:
    """Return the density that a flow carries over the solver's, of which the secants take a share.

    The two differ for a species that is stored as its distance from a bound.
    """
    if not equations.origins.moved[j]:
        return 1
    return finite(equations.origins.carried(j, rho) / rho)
