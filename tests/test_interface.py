"""What programs and case files may rely on. interface.txt only ever gains lines."""

import argparse
import inspect
from pathlib import Path
from typing import get_args

import ldg_dolfinx as ldg
from ldg_dolfinx.app.case.schema import CaseFile, CaseTable
from ldg_dolfinx.app.main import _parser

METHODS = [
    "Case.branches",
    "Case.converge",
    "Case.fit",
    "Case.run",
    "Case.scan",
    "ConvergenceTable.save",
    "Domain.by_region",
    "Model.with_reaction",
    "Result.plot",
    "Result.sample",
    "Stability.cell_size",
    "Stability.save",
    "StoredResults.plot",
    "StoredResults.sample",
]


def public_objects():
    """All that the package exports, with the packaged models and the methods above, by name."""
    objects = {name: getattr(ldg, name) for name in ldg.__all__}
    objects |= {f"models.{name}": getattr(ldg.models, name) for name in ldg.models.__all__}
    for name in METHODS:
        class_name, method = name.split(".")
        objects[name] = getattr(objects[class_name], method)
    return objects


def python_interface():
    """Yield a line for each public name, and for each of its arguments."""
    for name, value in public_objects().items():
        yield name
        is_error = inspect.isclass(value) and issubclass(value, BaseException)
        if not callable(value) or is_error or value in (ldg.Result, ldg.StoredResults):
            continue
        for place, parameter in enumerate(inspect.signature(value).parameters.values()):
            if parameter.name == "self" or parameter.name.startswith("_"):
                continue
            kind = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"argument {place}"
            line = f"{name}: {kind} {parameter.name}"
            if isinstance(parameter.default, int | float | str):
                line += f" = {parameter.default!r}"
            yield line


def case_keys(kind=CaseFile, prefix=""):
    """Yield a line for each key of the tables within this type."""
    if inspect.isclass(kind) and issubclass(kind, CaseTable):
        for name, field in kind.model_fields.items():
            yield f"key {prefix}{field.alias or name}"
            yield from case_keys(field.annotation, f"{prefix}{name}.")
    for inner in get_args(kind):
        yield from case_keys(inner, prefix)


def flags():
    """Yield a line for each flag of each command, with … for its positional arguments."""
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        for action in parser._actions:
            if action.dest != "help":
                yield f"command {name} {action.option_strings[0] if action.option_strings else '…'}"


def test_interface_is_as_listed():
    listed = Path(__file__).with_name("interface.txt").read_text(encoding="utf-8").splitlines()
    assert {*python_interface(), *case_keys(), *flags()} == set(listed)
