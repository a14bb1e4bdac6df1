"""The entry point of the command: its arguments, its messages and its exit status."""

import argparse
import contextlib
import io
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..base.errors import InputError, Interrupted, LdgError, SetupError
from ..base.failures import abort, has_struck_all_ranks
from ..studies.branching.branches import MOST_BRANCHES
from . import arguments, commands

_FAILED = 1
"""The exit status of a run that has failed."""
_BAD_INPUT = 2
"""The exit status if the input or the installation is at fault."""
_SIGNALLED = 128
"""After a signal, the exit status is this plus the signal's number."""


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. All ranks call it, and only rank 0 prints."""
    world = MPI.COMM_WORLD
    with contextlib.ExitStack() as stack:
        if world.rank != 0:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = _show_warning
        options = _parser().parse_args(words)
        try:
            options.command(options)
        except (Exception, KeyboardInterrupt) as error:
            status, message = _status_and_message(error)
            if not has_struck_all_ranks(
                error, world
            ):  # The other ranks would wait for this one for ever.
                abort(message, status)
            print(f"error: {message}", file=sys.stderr, flush=True)
            return status
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning without the file and the line that it comes from."""
    print(f"warning: {message}", file=sys.stderr)


def _status_and_message(error: BaseException) -> tuple[int, str]:
    if isinstance(error, KeyboardInterrupt):
        signal = getattr(error, "signal", Interrupted.signal)
        return _SIGNALLED + signal, str(error) or "Interrupted."
    if isinstance(error, InputError | SetupError):
        return _BAD_INPUT, str(error)
    if isinstance(error, LdgError):
        return _FAILED, str(error)
    if isinstance(error, ImportError):
        return _BAD_INPUT, f"A library is missing: {error}. Install all that pyproject.toml lists."
    if isinstance(error, MemoryError):
        return _FAILED, "The memory ran out. Use fewer cells, a lower degree or more nodes."
    message = f"{type(error).__name__}: {error}. This is a fault of ldg-dolfinx: please report it."
    return _FAILED, message


def _parser() -> argparse.ArgumentParser:
    """The parser of all commands. It gives the function to call as `command`."""
    parser = argparse.ArgumentParser(
        prog="ldg-dolfinx", description="Solve nonlinear cross-diffusion systems."
    )
    parser.add_argument("--version", action="version", version=metadata.version("ldg-dolfinx"))
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(command: Callable[[argparse.Namespace], None]) -> argparse.ArgumentParser:
        text = command.__doc__
        subparser = subparsers.add_parser(
            command.__name__, help=text, description=text, allow_abbrev=False
        )
        subparser.set_defaults(command=command)
        return subparser

    _arguments_of_run(add(commands.run))
    _add_case(add(commands.check))
    _arguments_of_converge(add(commands.converge))
    _arguments_of_stability(add(commands.stability))
    _arguments_of_branches(add(commands.branches))
    _arguments_of_fit(add(commands.fit))
    _arguments_of_scan(add(commands.scan))
    _arguments_of_plot(add(commands.plot))
    _arguments_of_export(add(commands.export))
    add(commands.examples).add_argument("name", nargs="?", metavar="NAME")
    return parser


def _arguments_of_run(parser: argparse.ArgumentParser) -> None:
    _add_case(parser)
    _add_output_folder(parser)
    parser.add_argument("--experiment", metavar="NAME", help="run this [[experiment]] of the case")
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
    earlier.add_argument("--overwrite", action="store_true", help="replace earlier results")


def _arguments_of_converge(parser: argparse.ArgumentParser) -> None:
    _add_case(parser)
    _add_output_folder(parser)
    parser.add_argument("--levels", type=int, default=3, help="the number of meshes")
    _add_overwrite_study(parser)


def _arguments_of_stability(parser: argparse.ArgumentParser) -> None:
    _add_case(parser)
    _add_output_folder(parser)
    parser.add_argument("--near", type=float, nargs="+", help="densities near the equilibrium")
    _add_overwrite_study(parser)


def _arguments_of_branches(parser: argparse.ArgumentParser) -> None:
    _add_case(parser)
    _add_output_folder(parser)
    parser.add_argument("--parameter", required=True, metavar="NAME", help="one of [parameters]")
    parser.add_argument("--to", required=True, type=float, metavar="VALUE", help="its last value")
    parser.add_argument("--most", type=int, default=MOST_BRANCHES, help="the number of branches")
    _add_overwrite_study(parser)
    # With argparse's own pattern, a number such as -1e-3 passes for a flag.
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def _arguments_of_fit(parser: argparse.ArgumentParser) -> None:
    _add_case(parser)
    _add_output_folder(parser)
    parser.add_argument("data", type=Path, metavar="DATA.csv")
    helps = {
        "--vary": "of [parameters], perhaps with bounds, as in m=0:3",
        "--each": "the same for those that have a value of their own in each experiment",
    }
    for flag, text in helps.items():
        parser.add_argument(
            flag,
            type=arguments.bounded,
            action="extend",
            nargs="+",
            default=[],
            metavar="NAME",
            help=text,
        )
    parser.add_argument(
        "--profile", action="store_true", help="find intervals by profile likelihood"
    )
    _add_overwrite_study(parser)


def _arguments_of_scan(parser: argparse.ArgumentParser) -> None:
    _add_case(parser)
    _add_output_folder(parser)
    parser.add_argument(
        "--over",
        type=arguments.scanned,
        required=True,
        action="extend",
        nargs="+",
        metavar="NAME=VALUES",
        help="of [parameters], as in d=8,10,12 or b=0.9:1.4:6 or k=1e-3:1:4:log",
    )
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="do only the runs that are missing")
    earlier.add_argument("--overwrite", action="store_true", help="replace an earlier scan")


def _arguments_of_plot(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", type=Path, metavar="DIR")
    parser.add_argument("--mesh", action="store_true", help="draw the cells too")
    parser.add_argument("--no-animation", action="store_true", help="leave out animation.gif")


def _arguments_of_export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", type=Path, metavar="DIR")
    parser.add_argument(
        "--points", type=int, nargs="+", default=[101], metavar="N", help="along each axis"
    )
    parser.add_argument("--output", type=Path, required=True, metavar="FILE", help=".csv or .nc")
    parser.add_argument("--overwrite", action="store_true", help="replace that file")


def _add_case(parser: argparse.ArgumentParser) -> None:
    """Add the case file, and the flag that replaces its entries."""
    parser.add_argument("case", type=Path, metavar="CASE.toml")
    parser.add_argument(
        "--set",
        type=arguments.override,
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=VALUE",
        help="replace an entry of the case, as in time.end=2",
    )


def _add_output_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", type=Path, metavar="DIR", help="by default results/CASE")


def _add_overwrite_study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier study")
