"""The [[experiment]] tables of a case."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ...base import validation
from ...base.errors import InputError, concerning
from .schema import CaseFile
from .values import fold


def experiments_of(case_file: CaseFile) -> dict[str, dict[str, Any]]:
    """By the name of each experiment, the entries that it replaces, as in {"time.end": 2}."""
    experiments: dict[str, dict[str, Any]] = {}
    for number, table in enumerate(case_file.experiment or [], 1):
        name = str(table.name).strip()
        with concerning(f"experiment[{number}].name"):
            validation.check_name("experiment", name)
            if name in experiments:
                raise InputError(f"Two experiments are called '{name}'. Rename one.")
        experiments[name] = dict(_dotted(table.set))
    return experiments


def parameters_set_by(entries: Mapping[str, Any]) -> list[str]:
    """The names of the parameters among an experiment's entries."""
    paths = [key.split(".") for key in entries]
    return [path[1].strip() for path in paths if fold(path[0]) == "parameters" and len(path) > 1]


@contextmanager
def in_experiment(name: str) -> Iterator[None]:
    """Put the experiment in front of the key of the block's `InputError`."""
    try:
        yield
    except InputError as error:
        error.key = ": ".join(part for part in (f"experiment '{name}'", error.key) if part)
        raise


def _dotted(entries: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield keys and values. TOML makes nested tables of keys with dots that are not in quotes.

    So a table is taken entry by entry, unless its key has a dot. Then it replaces a whole table.
    """
    for key, value in entries.items():
        if isinstance(value, dict) and value and "." not in key:
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
