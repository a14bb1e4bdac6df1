"""This revision of the solver and an earlier one, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

ROOT = Path(__file__).absolute().parents[1]


class Revision:
    """A process that imports the package from `source`, and runs the calling script's functions.

    That script must `serve` them if its arguments include --serve.
    """

    def __init__(self, source: Path, cache: Path) -> None:
        self.source = source
        variables = {
            "PYTHONPATH": str(source),
            "XDG_CACHE_HOME": str(cache),
            "OMP_NUM_THREADS": "1",
        }
        self.process = subprocess.Popen(
            [sys.executable, sys.argv[0], "--serve"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | variables,
        )

    def __call__(self, function: Callable, *arguments: object) -> Any:
        print(json.dumps([function.__name__, arguments]), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())


def serve(functions: Mapping[str, Callable]) -> None:
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        name, arguments = json.loads(line)
        print(json.dumps(functions[name](*arguments)), flush=True)


@contextmanager
def beside(revision: str, caches: Sequence[Path] | None = None) -> Iterator[list[Revision]]:
    """That one, and this one. Their caches of compiled code start empty, unless they are given."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        archive = ["git", "archive", revision, "ldg_dolfinx"]
        subprocess.run(["tar", "-x"], input=subprocess.check_output(archive, cwd=ROOT), cwd=folder)
        both = list(map(Revision, (folder, ROOT), caches or [folder / "before", folder / "now"]))
        for own in both:
            stack.enter_context(own.process)
        yield both
