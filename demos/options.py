"""The command line that the demos share."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

ROOT = MPI.COMM_WORLD.rank == 0


def parse(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    default = Path("results", Path(sys.argv[0]).stem)
    parser.add_argument("--output", type=Path, default=default, help="a demo replaces its results")
    parser.add_argument("--small", action="store_true", help="a coarser and quicker run")
    return parser.parse_args()


def report(directory: Path, **numbers: Any) -> None:
    """Print the numbers, and write them to numbers.json."""
    if ROOT:
        directory.mkdir(parents=True, exist_ok=True)
        text = json.dumps(numbers, indent=1, default=lambda array: array.tolist())
        (directory / "numbers.json").write_text(text + "\n")
        for name, value in numbers.items():
            print(f"{name}: {value}")
        print(f"Results are in {directory}")
