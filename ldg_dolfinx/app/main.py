"""Arguments, messages and the exit status."""

import argparse
import contextlib
import io
import re
import sys
import tomllib
import warnings
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..base.errors import InputError, Interrupted, LdgError, SetupError
from ..base.failures import abort, struck_all
from ..studies.branching.branches import MOST_BRANCHES
from . import commands


def main(arguments: Sequence[str] | None = None) -> int:
    world = MPI.COMM_WORLD
    with contextlib.ExitStack() as stack:
        if world.rank:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        options = _parser().parse_args(arguments)
        try:
            options.command(options)
        except (Exception, KeyboardInterrupt) as error:
            status, message = _describe(error)
            if not struck_all(error, world):
                abort(message, status)
            print(f"error: {message}", file=sys.stderr, flush=True)
            return status
    return 0


def _describe(error: BaseException) -> tuple[int, str]:
    if isinstance(error, KeyboardInterrupt):
        return 128 + getattr(error, "signal", Interrupted.signal), str(error) or "Interrupted."
    if isinstance(error, LdgError):
        return 2 if isinstance(error, InputError | SetupError) else 1, str(error)
    if isinstance(error, ImportError):
        return 2, f"A library is missing: {error}. Install all that pyproject.toml lists."
    if isinstance(error, MemoryError):
        return 1, "The memory ran out. Use fewer cells, a lower degree or more nodes."
    return 1, f"{type(error).__name__}: {error}. This is a fault of ldg-dolfinx: please report it."


def _override(text: str) -> tuple[str, Any]:
    key, sign, value = text.partition("=")
    if not sign or not key.strip():
        raise argparse.ArgumentTypeError(f"'{text}' is not of the form table.key=value")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ldg-dolfinx", description="Solve nonlinear cross-diffusion systems."
    )
    parser.add_argument("--version", action="version", version=metadata.version("ldg-dolfinx"))
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(command: Any, *, case: bool = True, output: bool = True) -> argparse.ArgumentParser:
        text = command.__doc__
        one = choices.add_parser(command.__name__, help=text, description=text, allow_abbrev=False)
        one.set_defaults(command=command)
        if case:
            one.add_argument("case", type=Path, metavar="CASE.toml")
            one.add_argument(
                "--set",
                type=_override,
                action="extend",
                nargs="+",
                default=[],
                metavar="KEY=VALUE",
                help="replace an entry of the case, as in time.end=2",
            )
        if case and output:
            one.add_argument("--output", type=Path, metavar="DIR", help="by default results/CASE")
        return one

    earlier = add(commands.run).add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    earlier.add_argument("--overwrite", action="store_true", help="replace earlier results")
    add(commands.check, output=False)
    converge, stability = add(commands.converge), add(commands.stability)
    converge.add_argument("--levels", type=int, default=3, help="the number of meshes")
    stability.add_argument("--near", type=float, nargs="+", help="densities near the equilibrium")
    branches, fit = add(commands.branches), add(commands.fit)
    branches.add_argument("--parameter", required=True, metavar="NAME", help="one of [parameters]")
    branches.add_argument("--to", required=True, type=float, metavar="VALUE", help="its last value")
    branches.add_argument("--most", type=int, default=MOST_BRANCHES, help="the number of branches")
    branches._negative_number_matcher = re.compile(r"-\.?\d")  # else -1e-3 passes for a flag
    fit.add_argument("data", type=Path, metavar="DATA.csv")
    fit.add_argument(
        "--vary", required=True, nargs="+", action="extend", metavar="NAME", help="of [parameters]"
    )
    for study in (converge, stability, branches, fit):
        study.add_argument("--overwrite", action="store_true", help="replace an earlier study")
    plot, export = add(commands.plot, case=False), add(commands.export, case=False)
    for reader in (plot, export):
        reader.add_argument("directory", type=Path, metavar="DIR")
    plot.add_argument("--mesh", action="store_true", help="draw the cells too")
    export.add_argument(
        "--points", type=int, nargs="+", default=[101], metavar="N", help="along each axis"
    )
    export.add_argument("--output", type=Path, required=True, metavar="FILE", help=".csv or .nc")
    export.add_argument("--overwrite", action="store_true", help="replace that file")
    add(commands.examples, case=False).add_argument("name", nargs="?", metavar="NAME")
    return parser
