"""Fronts and a pattern with default settings on given meshes, beside an earlier revision.

    python benchmarks/fronts.py [--revision e2ae23a] [--runs 2] [NAME ...]
    python benchmarks/fronts.py --sweep 1000 300

The two revisions take turns, and the least of a few runs counts, after one that compiles. A time
includes the set-up. An error is relative, in L¹ at the end, of the worst species.

With --sweep, it times so many of the sweep's problems from that seed on, and lists the slower ones.
"""

import argparse
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import sweep
from costs import spots
from ordinary.drawing import draw
from radial_fronts import FRONTS
from revisions import Revision, beside, serve
from translation import translate

import ldg_dolfinx as ldg

SPOTS = "gray-scott"
SPOTS_AT = np.random.default_rng(0).random((4000, 2)) / 5
SLOWER = 1.2


def answer(name: str) -> list:
    """By finite volumes, or for the pattern by a far finer run."""
    if name != SPOTS:
        return FRONTS[name].answer().tolist()
    problem = spots(48, end=1).problem
    result = ldg.solve(problem, ldg.Time(500, tolerance=1e-6), space=ldg.Space(3))
    return result.sample(SPOTS_AT).tolist()


def of_front(name: str) -> list:
    """The seconds, and the densities at the answer's points."""
    case = None if name == SPOTS else FRONTS[name].case()
    started = time.process_time()
    result = ldg.solve(case.problem, case.time) if case else spots(24)
    seconds = time.process_time() - started
    return [seconds, result.sample(FRONTS[name].points() if case else SPOTS_AT).tolist()]


@cache
def _ordinary(seed: int, attempt: int, cells: int) -> tuple[ldg.Problem, float]:
    return translate(draw(seed, attempt), cells)


def of_sweep(seed: int, attempt: int, cells: int) -> float:
    """The seconds, which are infinite if it fails."""
    problem, end = _ordinary(seed, attempt, cells)
    started = time.process_time()
    try:
        ldg.solve(problem, end)
    except ldg.SolveError:
        return np.inf
    return time.process_time() - started


def compare_fronts(both: list[Revision], names: list[str], runs: int, cache: Path) -> None:
    print("| Problem | Seconds before | Now | Gain | Error before | Now |\n" + "|---" * 6 + "|")
    rows = []
    for name in names:
        right = np.array(sweep.cached(name, lambda name=name: both[1](answer, name), cache))
        results = [[ask(of_front, name) for ask in both] for _ in range(1 + runs)]
        before, now = np.min([[seconds for seconds, _ in pair] for pair in results], axis=0)
        misses = [np.abs(values - right).sum(axis=0) for _, values in results[0]]
        errors = (misses / np.abs(right).sum(axis=0)).max(axis=1)
        rows.append([before / now, errors[1] / errors[0]])
        shown = f"{before:.3g} | {now:.3g} | {before / now:.1f} | {errors[0]:.1e} | {errors[1]:.1e}"
        print(f"| {name} | {shown} |", flush=True)
    gain, error = np.exp(np.log(rows).mean(axis=0))
    print(f"As geometric means, it is {gain:.1f} times as fast, at {error:.2f} times the error.")


def compare_sweep(both: list[Revision], seeds: range, runs: int, cache: Path) -> None:
    ratios = []
    for seed in seeds:
        given = seed, *sweep.reference(seed, cache)[:2]
        times = [[ask(of_sweep, *given) for ask in both] for _ in range(1 + runs)]
        before, now = np.min(times, axis=0)
        ratios.append(now / before)
        if now > SLOWER * before:
            print(f"Seed {seed} takes {now:.3g} s for {before:.3g} s.", flush=True)
    finite = [ratio for ratio in ratios if 0 < ratio < np.inf]
    print(
        f"The {len(finite)} that both solve take {np.exp(np.log(finite).mean()):.2f} of the time."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[*FRONTS, SPOTS])
    parser.add_argument("--revision", default="e2ae23a")
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--sweep", type=int, nargs=2, metavar=("FIRST", "COUNT"))
    parser.add_argument("--cache", type=Path, default=sweep.CACHE, help="of the answers")
    parser.add_argument("--caches", type=Path, nargs=2, help="to keep, instead of empty ones")
    arguments = parser.parse_args()
    with beside(arguments.revision, arguments.caches) as both:
        if arguments.sweep:
            first, count = arguments.sweep
            compare_sweep(both, range(first, first + count), arguments.runs, arguments.cache)
        else:
            compare_fronts(both, arguments.names, arguments.runs, arguments.cache)


if __name__ == "__main__":
    serve(globals()) if "--serve" in sys.argv else main()
