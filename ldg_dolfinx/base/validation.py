"""Checks on the numbers and names that users pass in.

Each check raises an `InputError` whose message calls the value by its `name`.
"""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import InputError


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Check for a finite number in [low, high], and return it as a float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        limits = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {limits}, not {value}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Check for a finite number above 0, and return it as a float."""
    if number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value}.")
    return float(value)


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Check for a whole number in [low, high], and return it as an int."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    number(name, value, low, high)
    return int(value)


def array(name: str, values: Any, dimensions: int) -> np.ndarray:
    """Check for finite numbers in a list (1 dimension) or a matrix (2), and return a new array."""
    kind = "a list of numbers" if dimensions == 1 else "a matrix with rows of equal length"
    try:
        result = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be {kind}.") from None
    if result.ndim != dimensions or result.size == 0:
        raise InputError(f"{name} must be {kind}, but has shape {result.shape}.")
    if not np.isfinite(result).all():
        raise InputError(f"{name} must be finite.")
    return result


def positive_list(name: str, values: Any) -> np.ndarray:
    """Check for a list of finite numbers above 0, and return it as an array."""
    result = array(name, values, 1)
    if (result <= 0).any():
        raise InputError(f"{name} must be positive, not {result.tolist()}.")
    return result


def one_of(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Check that the value is among the choices."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"Unknown {name} {value!r}. {suggestion(value, choices)}")


def suggestion(word: Any, choices: Iterable[Any]) -> str:
    """A sentence that names the nearest choice, and all of them."""
    names = {str(choice).casefold(): str(choice) for choice in choices}
    if not names:
        return "None is defined."
    close = difflib.get_close_matches(str(word).casefold(), names, n=1)
    guess = f"Did you mean '{names[close[0]]}'? " if close else ""
    return f"{guess}Choose from: {', '.join(map(str, choices))}."


def truths(name: str, values: Any) -> np.ndarray:
    """Convert what a user's test has returned for some points to booleans.

    Whole numbers serve too, such as those of a sum of tests.
    """
    results = np.asarray(values)
    if results.dtype.kind == "f" and (results % 1 != 0).any():
        raise InputError(
            f"{name} must give true or false, but gives numbers such as "
            f"{results[results % 1 != 0][0]:.3g}. Write a comparison, with < or >."
        )
    return results != 0


def check_region(name: str, region: object) -> None:
    """Check for a region's name or number, or for a function that tests points."""
    if not (isinstance(region, str | int) or callable(region)):
        raise InputError(f"{name} must be a region or a test, not {region!r}.")


def check_name(kind: str, name: object) -> None:
    """Check that the name of a thing of this `kind`, such as "field", is printable text."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"The {kind}'s name must be printable text, not {name!r}.")
