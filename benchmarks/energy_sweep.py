"""Random gradient flows and nonlocal problems in 1D, with no mesh given, against finite volumes.

    python benchmarks/energy_sweep.py [FIRST_SEED] [COUNT]

The error is relative, in L¹ between the means over 200 cells, for the worst species. The answer is
extrapolated from 200 and 400 finite volumes, and its doubt is how far that moves the latter. A run
is right if its error is within the default accuracy of 1e-3, plus that doubt.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomli_w
from energies.families import Drawn, draw
from energies.volumes import WEIGHTS, Volumes, nodes

import ldg_dolfinx as ldg

CELLS = 200
ACCURACY = 1e-3


class Comparison(NamedTuple):
    """`messages` are the run's warnings, or its error. The `error` is then infinite."""

    family: str
    seconds: float
    error: float
    doubt: float
    messages: list[str]

    @property
    def ok(self) -> bool:
        return self.error <= ACCURACY + self.doubt


def distance(means: np.ndarray, answer: np.ndarray) -> float:
    return float((np.abs(means - answer).sum(axis=1) / np.abs(answer).sum(axis=1)).max())


def answer_and_doubt(drawn: Drawn) -> tuple[np.ndarray, float]:
    coarse = Volumes(drawn, CELLS).solve()
    fine = Volumes(drawn, 2 * CELLS).solve().reshape(-1, CELLS, 2).mean(axis=2)
    answer = fine + (fine - coarse) / 3
    return answer, distance(fine, answer)


def compare(seed: int) -> Comparison:
    drawn = draw(seed)
    answer, doubt = answer_and_doubt(drawn)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "case.toml")
        path.write_text(tomli_w.dumps(drawn.case))
        case = ldg.read_case(path)
        started = time.process_time()
        try:
            result = ldg.solve(case.problem, case.time)
        except ldg.SolveError as error:
            seconds = time.process_time() - started
            return Comparison(drawn.family, seconds, np.inf, doubt, [str(error)])
    seconds = time.process_time() - started
    points = nodes(drawn.case["mesh"]["upper"][0], CELLS)
    means = result.sample(points.reshape(-1, 1)).T.reshape(-1, *points.shape) @ WEIGHTS / 2
    return Comparison(drawn.family, seconds, distance(means, answer), doubt, list(result.warnings))


def main(first: int = 0, count: int = 60) -> None:
    comparisons = []
    for seed in range(first, first + count):
        one = compare(seed)
        comparisons.append(one)
        figures = f"{one.seconds:5.1f} s, error {one.error:.1e}, doubt {one.doubt:.1e}"
        print(f"{seed:4} {one.family:17}{figures}", "" if one.ok else "WRONG", flush=True)
        for message in one.messages:
            print(f"       {message[:110]}")
    silent = sum(not one.ok and not one.messages for one in comparisons)
    print(f"{sum(one.ok for one in comparisons)} of {count} are right, {silent} wrong in silence.")
    print(f"The median time is {np.median([one.seconds for one in comparisons]):.1f} s.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
