"""Whether the warning of a coarse mesh comes when it should, on the problems of sweep.py.

    python benchmarks/resolution.py [--first 0] [--count 300] [--seconds 20]

Each problem runs on its own mesh, and on half and a quarter as many cells. Its error is the largest
relative L² distance of a species from fine finite volumes, at the end.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ordinary import answers
from ordinary.drawing import Ordinary, draw
from sweep import CACHE, WORLD, cached, quadrature, reference
from translation import translate

import ldg_dolfinx as ldg

WRONG, RIGHT = 0.05, 0.005
_DEGREES = {1: 40, 2: 16, 3: 8}


class Verdict(NamedTuple):
    error: float
    estimate: float
    warned: bool


def error(case: Ordinary, result: ldg.Result, profile: np.ndarray) -> float:
    points, weights = quadrature(case, result, _DEGREES[case.dimension])
    points, volumes = points.reshape(-1, case.dimension), profile.shape[1]
    along, found = (
        points @ case.rotation[:, 0] / case.length,
        result.sample(points) / case.densities,
    )
    centres, worst = np.r_[0, (np.arange(volumes) + 0.5) / volumes, 1], 0.0
    for values, computed in zip(profile, found.T, strict=True):
        first, last = 1.5 * values[[0, -1]] - 0.5 * values[[1, -2]]
        right = np.interp(along, centres, np.r_[first, values, last])
        if right.any():
            gap, size = (weights.ravel() @ v**2 for v in (computed - right, right))
            worst = max(worst, np.sqrt(gap / size))
    return worst


def judge(
    seed: int, coarsening: int, seconds: float = np.inf, cache: Path | None = CACHE
) -> Verdict:
    found = reference(seed, cache)
    case = draw(seed, found.attempt)
    profile = cached(
        f"{seed}-profile", lambda: answers.final_profile(case.statement).tolist(), cache
    )

    def watch(result: ldg.Result) -> None:
        if WORLD.bcast(result.seconds["solve"] > seconds):
            raise TimeoutError("out of time")

    with warnings.catch_warnings(action="ignore"):
        result = ldg.solve(*translate(case, found.cells // coarsening), callback=watch)
    warned = any("mesh" in text and "entropy" not in text for text in result.warnings)
    return Verdict(error(case, result, np.array(profile)), max(result.resolution.values()), warned)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--seconds", type=float, default=20, help="the limit for each solve")
    parser.add_argument("--cache", type=Path, default=CACHE, help="the folder of the references")
    options, verdicts = parser.parse_args(), []
    for seed in range(options.first, options.first + options.count):
        for coarsening in (1, 2, 4):
            try:
                verdicts.append(judge(seed, coarsening, options.seconds, options.cache))
                print(seed, coarsening, *verdicts[-1], flush=True)
            except (ldg.LdgError, TimeoutError, answers.UnresolvedError) as failure:
                print(seed, coarsening, "unfinished:", failure, flush=True)
    errors, estimates, warned = np.transpose(verdicts)
    for name, chosen in (("wrong", errors > WRONG), ("right", errors < RIGHT)):
        print(f"Of {chosen.sum()} runs that are {name}, {warned[chosen].sum():.0f} warn.")
    ratios = np.quantile((estimates / errors)[errors > RIGHT / 5], [0.05, 0.5, 0.95])
    print("Estimate over error, at 5, 50 and 95 %:", ratios.round(2))


if __name__ == "__main__":
    main()
