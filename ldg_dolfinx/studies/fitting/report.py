"""What a fit leaves in its folder, and how its values are printed."""

import json
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...base.parallel import on_root
from ...results.files import csv_files, files
from .estimate import Fit
from .experiments import Campaign
from .predictions import Predictor
from .profiles import Profile
from .table import EXPERIMENT

_FORMAT = 1
SUMMARY = "fit.json"
PREDICTIONS = "predictions.csv"
_PICTURE = "fit.png"
_PROFILES = "profiles.png"
FILES = (SUMMARY, PREDICTIONS, _PICTURE, _PROFILES)
_TIMES_IN_A_CURVE = 80
"""The number of times at which a fitted curve is drawn, besides those of the data."""
_MOST_DIGITS = 10
_PLAIN_SIZES = (1e-4, 1e6)
"""Between these, a number is printed without an exponent."""


def write_tables(fitted: Fit, campaign: Campaign, directory: Path) -> None:
    """Write fit.json and predictions.csv. Call it on one rank."""
    files.make_folder(directory)
    for picture in (_PICTURE, _PROFILES):  # They may be those of an earlier fit.
        files.discard(directory / picture)
    text = json.dumps(_summary(fitted), indent=2, ensure_ascii=False)
    files.write_text(directory / SUMMARY, text + "\n")
    titles, columns = zip(*_predictions_beside_data(fitted, campaign), strict=True)
    rows = zip(*columns, strict=True)
    csv_files.write_csv(directory / PREDICTIONS, csv_files.distinct(titles), rows)


def draw_fit(
    fitted: Fit, campaign: Campaign, predictors: Sequence[Predictor], directory: Path
) -> None:
    """Solve once more for smooth curves, and draw them over the data. All ranks call it."""
    from . import picture  # Matplotlib is slow to import.

    values = np.array(list(fitted.values.values()))
    comparisons = []
    for one, predictor in zip(campaign.experiments, predictors, strict=True):
        is_steady = one.experiment.time.control == "steady"
        curves = one.data.with_more_times(_TIMES_IN_A_CURVE, steady=is_steady)
        predictor.most_steps = np.inf
        with warnings.catch_warnings(action="ignore"):
            predicted = predictor(curves, values[one.parameters]).values
        comparisons.append(picture.Comparison(one.name, one.data, curves, predicted))
    on_root(campaign.comm, lambda: picture.draw_fit(comparisons, directory / _PICTURE))


def draw_profiles(profiles: Mapping[str, Profile], directory: Path) -> None:
    """Call it on one rank."""
    from . import picture

    picture.draw_profiles(profiles, directory / _PROFILES)


def to_digits_of(value: float, error: float) -> str:
    """Print a value down to the second digit of its error, or to three digits if that is open."""
    if math.isinf(value):
        return str(value)
    if not 0 < error < math.inf:
        return f"{value:.{3 if error else _MOST_DIGITS}g}"
    size = max(abs(value), error)
    last_place = max(_exponent(error) - 1, _exponent(size) + 1 - _MOST_DIGITS)
    rounded = round(value, -last_place) + 0.0  # Adding 0.0 turns −0.0 into 0.0.
    smallest, largest = _PLAIN_SIZES
    if smallest <= size < largest:
        return f"{rounded:.{max(-last_place, 0)}f}"
    return f"{rounded:.{_exponent(rounded) - last_place}e}" if rounded else "0"


def interval_in_words(low: float, high: float, error: float) -> str:
    """Print an interval of a value with this standard error."""
    error = min(error, high - low)
    first, last = (to_digits_of(end, error) for end in (low, high))
    if math.isinf(low):
        return "open at both ends" if math.isinf(high) else f"open below, and up to {last}"
    return f"from {first}, and open above" if math.isinf(high) else f"from {first} to {last}"


def _exponent(number: float) -> int:
    return math.floor(math.log10(abs(number)))


def _summary(fitted: Fit) -> dict[str, Any]:
    """The content of fit.json, with null for what is infinite."""

    def finite(number: float) -> float | None:
        return number if math.isfinite(number) else None

    names = list(fitted.values)
    parameters: dict[str, dict[str, Any]] = {
        name: {"value": fitted.values[name], "error": finite(fitted.errors[name])} for name in names
    }
    for name, ends in fitted.intervals.items():
        parameters[name]["interval"] = [finite(end) for end in ends]
    summary = {
        "format": _FORMAT,
        "parameters": parameters,
        "residual": fitted.residual,
        "chi_squared": fitted.chi_squared,
        "aic": fitted.aic,
        "correlations": {
            name: dict(zip(names, row, strict=True))
            for name, row in zip(names, fitted.correlations.tolist(), strict=True)
        },
        "measurements": len(fitted.measured),
        "solves": fitted.solves,
        "warnings": fitted.warnings,
    }
    accuracies = [run.accuracy for run in (fitted.result, *fitted.results.values()) if run.accuracy]
    if accuracies:
        summary["accuracy"] = max(accuracies, key=lambda accuracy: accuracy["estimated"])
    return summary


def _predictions_beside_data(fitted: Fit, campaign: Campaign) -> list[tuple[str, list[Any]]]:
    """The titles and the entries of the data's columns, each quantity followed by its fit."""
    table = campaign.table
    rows = np.concatenate([one.data.rows for one in campaign.experiments])
    titles = np.concatenate([one.data.titles for one in campaign.experiments])
    columns: list[tuple[str, list[Any]]] = []
    if table.labels is not None:
        columns.append((EXPERIMENT, table.labels))
    for title, entries in table.columns.items():
        columns.append((title, entries.tolist()))
        if title in titles:
            predicted = np.full(len(table), np.nan)
            predicted[rows[titles == title]] = fitted.predicted[titles == title]
            columns.append((f"{title}_fit", predicted.tolist()))
    return columns
