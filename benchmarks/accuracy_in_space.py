"""Problems in 2D and 3D with no mesh given, at the default accuracy.

    python benchmarks/accuracy_in_space.py [--first 0] [--count 60] [--studies NAME ...]

The error is the largest of the densities' in L¹ at the end, relative to the largest mass in the
run, and of the inflows at the walls. The right values are those of finite volumes. Each
problem is solved once in this process, which also compiles it. The studies then time:

    process  the command as a whole, and what it said beforehand of its longest pass
    uniform  all passes, beside the fastest uniform mesh that is within the accuracy
    numpy    finite volumes, on the coarsest grid with the same error in L¹
"""

import argparse
import hashlib
import json
import pickle
import re
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import sweep
from spatial import answers
from spatial.families import draw
from spatial.finite_volumes import Grid

import ldg_dolfinx as ldg

ACCURACY = 1e-3
LONG, SEARCHED = 15.0, 25.0
"""Seconds. In a longer run compiling does not count, and no longer uniform one is sought."""
STEP = 1.2
"""The factor in the cells along an axis between the meshes that a search tries."""


@dataclass
class Trial:
    """One problem, with its case file in a `folder`. `seconds` limits each solve."""

    seed: int
    folder: Path
    cache: Path
    seconds: float
    probes: int = 0

    def __post_init__(self) -> None:
        self.family, self.statement = draw(self.seed)
        self.path = self.folder / f"{self.seed}.toml"
        self.path.write_text(self.statement.text())
        self.points = answers.points(self.statement)
        self.right = self.cached("answer", lambda: answers.answer(self.statement))
        notable = (self.right.values > self.right.values.max(axis=0) / 20).all(axis=1)
        self.probed = np.flatnonzero(notable)[: self.probes]

    def cached(self, name: str, compute: Callable[[], Any]) -> Any:
        digest = hashlib.sha256(self.statement.text().encode()).hexdigest()[:12]
        path = self.cache / "spatial" / f"{digest}-{name}.pickle"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps(compute()))
        return pickle.loads(path.read_bytes())

    def solve(self, settings: dict, seconds: float | None = None) -> tuple[ldg.Result, float]:
        """With the processor's seconds. It raises `TimeoutError` beyond the limit."""
        started = time.process_time()

        def watch(_: ldg.Result) -> None:
            if time.process_time() - started > (seconds or self.seconds):
                raise TimeoutError

        case = ldg.read_case(self.path, settings)
        output = ldg.Output(probes=self.points[self.probed] if self.probes else None)
        result = ldg.solve(case.problem, case.time, space=case.space, output=output, callback=watch)
        return result, time.process_time() - started

    def sizes(self, result: ldg.Result) -> np.ndarray:
        """The largest mean of each density in the run."""
        masses = np.array([result.history[f"mass_{name}"] for name in self.statement.initial])
        return self.right.values.mean(axis=0) * masses.max(axis=1) / masses[:, -1]

    def errors(self, result: ldg.Result) -> tuple[float, float]:
        """In L¹, and the largest of the inflows' and the probes'."""
        in_l1, others = self.right.in_l1(result.sample(self.points), self.sizes(result)), [0.0]
        if walls := len(self.statement.walls):
            others.append(self.right.of_inflows(result.fluxes["u"][-walls:]))
        for k, name in enumerate(self.statement.initial if self.probes else ()):
            values = result.probes[name].reshape(-1, self.probes)
            others += list(abs(values[-1] - self.right.values[self.probed, k]) / values.max(axis=0))
        return in_l1, max(others)


def as_process(trial: Trial) -> tuple[float, float]:
    """The processor's seconds, and the seconds foretold for the passes over those they took."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [Path(sys.executable).with_name("ldg-dolfinx"), "run", trial.path]
    command += ["--output", trial.folder / "run", "--overwrite"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    foretold = re.findall(r"will take about (\d+) (s|min).*?unknowns, ([\d.]+) s", printed, re.S)
    ratios = [int(n) * (60 if unit == "min" else 1) / float(took) for n, unit, took in foretold]
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return seconds, ratios[-1] if ratios else np.nan


def best_uniform(trial: Trial) -> dict | None:
    """The settings of the fastest run that is within the accuracy, if any is done in time."""
    upper, best, least = np.array(trial.statement.upper), None, SEARCHED

    def is_within(settings: dict) -> bool:
        nonlocal best, least
        result, seconds = trial.solve(settings, least + 5)  # it may have to compile
        if within := max(trial.errors(result)) <= ACCURACY:
            seconds = trial.solve(settings)[1]
            if seconds < least:
                best, least = settings, seconds
        elif result.seconds["solve"] > least:
            raise TimeoutError
        return within

    for degree in (3, 2, 4):
        cells = 2
        try:
            while True:
                cells = max(round(STEP * cells), cells + 1)
                counts = np.maximum(np.rint(cells * upper / upper.max()), 3).astype(int).tolist()
                settings = {"mesh.cells": counts, "mesh.simplices": False, "space.degree": degree}
                if trial.family == "electrode":  # its rim must be a vertex
                    settings["mesh.cells"] = [8 * cells] * 2
                if is_within(settings):
                    break
            for tolerance in (3e-4, 1e-3):
                is_within(settings | {"time.tolerance": tolerance})
        except (TimeoutError, ldg.LdgError):
            continue
    return best


def by_numpy(trial: Trial, sizes: np.ndarray, error: float, limit: float) -> float:
    """The seconds on the coarsest grid with that error. They are infinite beyond the `limit`."""
    cells = 10.0
    while True:
        started, grid = (
            time.process_time(),
            Grid(trial.statement, cells / max(trial.statement.upper)),
        )
        final = grid.solve(error / 10)
        seconds = time.process_time() - started
        reached = trial.right.in_l1(grid.sample(final, trial.points, order=1), sizes)
        if reached <= error:
            return seconds
        if seconds > limit:
            return np.inf
        cells *= np.clip((reached / error) ** 0.4, 1.1, 1.4)


def measured(trial: Trial, studies: list[str]) -> dict[str, Any]:
    row: dict[str, Any] = {"seed": trial.seed, "family": trial.family, "doubt": trial.right.doubt}
    try:
        result, row["seconds"] = trial.solve({})
    except (TimeoutError, ldg.LdgError) as failure:
        return row | {"failure": str(failure)[:200] or "out of time"}
    in_l1, of_others = trial.errors(result)
    row |= {"error": max(in_l1, of_others), "unknowns": result.unknowns, **result.accuracy}
    row["warned"] = any("accuracy" in text for text in result.warnings)
    if "uniform" in studies:
        best = trial.cached("uniform", lambda: best_uniform(trial))
        if row["seconds"] < LONG:
            row["seconds"] = min(row["seconds"], trial.solve({})[1])
        # If no uniform mesh is done in time, the limit is less than it would take.
        row["uniform"] = min(trial.solve(best)[1] for _ in range(2)) if best else SEARCHED
    if "process" in studies or "numpy" in studies:
        row["process"], row["foretold"] = as_process(trial)
    if "numpy" in studies:
        error = max(in_l1, trial.right.doubt)
        row["numpy"] = by_numpy(trial, trial.sizes(result), error, max(row["process"], 1))
    return row


def summarise(rows: list[dict[str, Any]]) -> None:
    done = [row for row in rows if "failure" not in row]

    def column(name: str) -> np.ndarray:
        return np.array([row[name] for row in done if name in row])

    excess = (column("error") - column("doubt")) / ACCURACY
    spread = np.percentile(column("error") / column("estimated"), [10, 50, 90, 100]).round(2)
    print(
        f"Of {len(rows)}, {len(done)} are done, {sum(excess <= 1)} are within the accuracy, and "
        f"{column('warned').sum()} warn. The largest error is {max(column('error')):.1e}. True "
        f"over estimated error, at 10, 50, 90 and 100 %: {spread}."
    )
    if len(whole := column("process")):
        print(f"As a process, {sum(whole <= 10)} take at most 10 s, and {sum(whole <= 60)} 60 s.")
    if len(uniform := column("uniform")):
        ratio = np.exp(np.log(column("seconds") / uniform).mean())
        print(f"As a geometric mean, the passes cost {ratio:.2f} times the best uniform mesh.")
    if len(numpy := column("numpy")):
        wins = (numpy > whole)[numpy > 1]
        print(f"NumPy takes over a second for {len(wins)}, and is slower in {sum(wins)} of them.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=60)
    parser.add_argument("--seeds", type=int, nargs="+", help="instead of --first and --count")
    parser.add_argument("--studies", nargs="*", default=["process", "uniform", "numpy"])
    parser.add_argument("--seconds", type=float, default=120, help="the limit for each solve")
    parser.add_argument("--probes", type=int, default=0, help="so many count too, with no study")
    parser.add_argument("--cache", type=Path, default=sweep.CACHE)
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        for seed in arguments.seeds or range(arguments.first, arguments.first + arguments.count):
            trial = Trial(seed, Path(folder), arguments.cache, arguments.seconds, arguments.probes)
            rows.append(measured(trial, arguments.studies))
            shown = {
                k: float(f"{v:.2g}") if isinstance(v, float) else v for k, v in rows[-1].items()
            }
            print(json.dumps(shown), flush=True)
    summarise(rows)


if __name__ == "__main__":
    main()
