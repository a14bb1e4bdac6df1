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

type Bounds = tuple[float, float]
"""A species' lower and upper bound. Either may be infinite."""

POSITIVE = 0.0, math.inf
"""The bounds of a species for which the user states none."""
_OPEN_ENDS = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}


class Shifted(Combined):
    """An entropy of the distances from the `origins`, and not of the user's densities."""

    origins: Origins


class Within(Shifted):
    """The entropy that keeps each species in its interval."""

    def __init__(self, intervals: Sequence[Bounds], weights: Sequence[float] | None = None) -> None:
        self.intervals = list(intervals)
        self.weights = [1.0] * len(intervals) if weights is None else list(weights)
        super().__init__(*map(_entropy, self.intervals, self.weights))
        offsets, signs = zip(*map(_origin, self.intervals), strict=True)
        self.origins = Origins(offsets, signs)


def _entropy(interval: Bounds, weight: float) -> Entropy:
    """The entropy of one species that has no bound, one bound, or two."""
    low, high = interval
    if math.isinf(low) and math.isinf(high):
        return Quadratic([weight])
    if math.isinf(high - low):
        return Boltzmann([weight])
    return BinaryMixture(weight, high - low)


def _origin(interval: Bounds) -> tuple[float, float]:
    """The end that is nearer to 0, and the direction from it into the interval.

    A species without bounds is measured from 0.
    """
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


def read_bounds(bounds: Any, species: Sequence[str]) -> list[Bounds]:
    """Check the user's `bounds`, and list the interval of each species."""
    if not isinstance(bounds, Mapping):
        raise InputError(
            f"bounds gives an interval for each species by name, such as {species[0]} = [0, 1]."
        )
    for name in bounds:
        validation.one_of("species", name, species)
    return [_read_interval(name, bounds.get(name, POSITIVE)) for name in species]


def _read_interval(name: str, value: Any) -> Bounds:
    """Check and convert what the user has given as the bounds of one species."""
    if value is None or (isinstance(value, str) and value.strip().casefold() == "none"):
        return -math.inf, math.inf
    ends = [_read_end(end) for end in value] if isinstance(value, list | tuple) else []
    if len(ends) != 2 or any(map(math.isnan, ends)):
        raise InputError(
            f'The bounds of \'{name}\' must be two numbers such as [0, 1], with "inf" or "-inf" '
            f'for an open end, or "none". They are {value!r}.'
        )
    low, high = ends
    if not low < high:
        raise InputError(f"The lower bound of '{name}' must be below the upper one: {value!r}.")
    return low, high


def _read_end(value: Any) -> float:
    """Convert one end of an interval. It is NaN if it is neither a number nor an open end."""
    if isinstance(value, str):
        return _OPEN_ENDS.get(value.strip().casefold(), math.nan)
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
