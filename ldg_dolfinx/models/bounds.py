"""An entropy for each interval, so that a user can state bounds and need not know one."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from ..base import validation
from ..base.errors import InputError
from .entropies import BinaryMixture, Boltzmann, Combined, Quadratic
from .entropy import Entropy
from .origins import Origins

type Interval = tuple[float, float]

POSITIVE = 0.0, math.inf
_OPEN_ENDS = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}


class Within(Combined):
    """Keeps each species in its interval. It is a function of the distances from the `origins`."""

    def __init__(
        self, intervals: Sequence[Interval], weights: Sequence[float] | None = None
    ) -> None:
        self.intervals = list(intervals)
        self.weights = [1.0] * len(intervals) if weights is None else list(weights)
        super().__init__(*map(_entropy, self.intervals, self.weights))
        self.origins = Origins(*zip(*map(_origin, self.intervals), strict=True))


def _entropy(interval: Interval, weight: float) -> Entropy:
    low, high = interval
    if math.isinf(low) and math.isinf(high):
        return Quadratic([weight])
    if math.isinf(high - low):
        return Boltzmann([weight])
    return BinaryMixture(weight, high - low)


def _origin(interval: Interval) -> tuple[float, float]:
    """The end that is nearer to 0, and the direction from it into the interval."""
    low, high = interval
    if abs(high) < abs(low):
        return high, -1.0
    return (low if math.isfinite(low) else 0.0), 1.0


def how_to_free(name: str) -> str:
    """Say what to do about a species that is meant to fall below 0."""
    return (
        f"If '{name}' may be negative, as a voltage may, give the model "
        f'bounds = {{ {name} = "none" }}, or entropy = "quadratic" to free all species.'
    )


def read_bounds(bounds: Any, species: Sequence[str]) -> list[Interval]:
    """Check the user's `bounds`, and list the interval of each species."""
    if not isinstance(bounds, Mapping):
        raise InputError(
            f"bounds gives an interval for each species by name, such as {species[0]} = [0, 1]."
        )
    for name in bounds:
        validation.one_of("species", name, species)
    return [_interval(name, bounds.get(name, POSITIVE)) for name in species]


def _interval(name: str, given: Any) -> Interval:
    if given is None or (isinstance(given, str) and given.strip().casefold() == "none"):
        return -math.inf, math.inf
    ends = [_end(end) for end in given] if isinstance(given, list | tuple) else []
    if len(ends) != 2 or any(map(math.isnan, ends)):
        raise InputError(
            f'The bounds of \'{name}\' must be two numbers such as [0, 1], with "inf" or "-inf" '
            f'for an open end, or "none". They are {given!r}.'
        )
    if not ends[0] < ends[1]:
        raise InputError(f"The lower bound of '{name}' must be below the upper one: {given!r}.")
    return ends[0], ends[1]


def _end(given: Any) -> float:
    """NaN if it is neither a number nor an open end."""
    if isinstance(given, str):
        return _OPEN_ENDS.get(given.strip().casefold(), math.nan)
    return float(given) if isinstance(given, Real) and not isinstance(given, bool) else math.nan
