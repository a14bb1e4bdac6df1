"""Reading the command's arguments of the form NAME=VALUE."""

import math
import tomllib
from argparse import ArgumentTypeError
from typing import Any

import numpy as np

from ..studies.scanning.scan import MOST_RUNS


def override(text: str) -> tuple[str, Any]:
    """The key and the value of KEY=VALUE. A value that is not valid TOML is taken as text."""
    key, equals_sign, value = text.partition("=")
    if not equals_sign or not key.strip():
        raise ArgumentTypeError(f"'{text}' is not of the form table.key=value")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value


def bounded(text: str) -> tuple[str, list[float | None] | None]:
    """The name and any bounds of NAME or NAME=LOW:HIGH, in which an end may be left out."""
    name, equals_sign, ends = text.partition("=")
    if not equals_sign:
        return text, None
    try:
        low, high = (float(end) if end.strip() else None for end in ends.split(":"))
    except ValueError:
        raise ArgumentTypeError(f"'{text}' is not of the form name=low:high, as m=0:3 is") from None
    return name.strip(), [low, high]


def scanned(text: str) -> tuple[str, list[float]]:
    """The name and the values of NAME=A,B,… or NAME=FIRST:LAST:COUNT, perhaps with :log."""
    name, _, values = text.partition("=")
    try:
        if ":" in values:
            return name.strip(), _spaced(text, values.split(":"))
        return name.strip(), [float(value) for value in values.split(",")]
    except ValueError:
        raise ArgumentTypeError(
            f"'{text}' is of none of the forms d=8,10,12 or b=0.9:1.4:6 or k=1e-3:1:4:log"
        ) from None


def _spaced(text: str, parts: list[str]) -> list[float]:
    is_logarithmic = parts[-1].strip().lower() == "log"
    *ends, last_part = parts[:-1] if is_logarithmic else parts
    first, last = map(float, ends)
    count = int(last_part)
    if not (math.isfinite(first) and math.isfinite(last) and 2 <= count <= MOST_RUNS):
        raise ArgumentTypeError(f"'{text}' needs finite ends, and 2 to {MOST_RUNS} values")
    if is_logarithmic and np.sign(first) * np.sign(last) <= 0:
        raise ArgumentTypeError(f"'{text}' is logarithmic, so it cannot reach or pass 0")
    values = (np.geomspace if is_logarithmic else np.linspace)(first, last, count)
    # Rounding makes 0.9 + 3 × 0.1 the 1.2 that the user expects, and leaves no trace of a 0.
    is_zero = (np.abs(values) < 1e-14 * np.abs(values).max()) & (not is_logarithmic)
    return [float(f"{value:.14g}") for value in np.where(is_zero, 0, values)]
