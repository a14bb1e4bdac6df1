"""Everyday runs, beside an earlier revision of this solver.

    python benchmarks/everyday.py [--revision 3d2fd71] [STUDY ...]

Each revision gets a process and a cache of its own. They take turns, and the least of a few runs
counts. The studies are `sweep`, `setup`, `compile`, `fit`, `calls` and `jobs`, or a job's title.
"""

import argparse
import cProfile
import pstats
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import costs
import fits
import numpy as np
import sweep
import ufl
from compare import RUNS
from ordinary.drawing import dimension_of, draw
from peers.jobs import JOBS
from peers.ours import ldg_dolfinx as whole_job
from problems import barenblatt, example, manufactured_skt, unit_box
from revisions import Revision, beside, serve
from translation import translate

import ldg_dolfinx as ldg

SEEDS = [seed for seed in range(1000, 1300) if dimension_of(seed) == 1]
PATIENCE = 10.0
"""Seconds, after which a problem of the sweep counts as unfinished."""


def timed(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def ordinary(seed: int) -> tuple[ldg.Problem, float]:
    found = sweep.reference(seed)
    return translate(draw(seed, found.attempt), found.cells)


def finishes(seed: int) -> bool:
    return sweep.compare(seed, PATIENCE).verdict != "FAILED"


def of_sweep(seed: int) -> float:
    given = ordinary(seed)
    return timed(lambda: ldg.solve(*given))


def competition(cells: int, rate: float, lowest: float, variant: int = 0) -> ldg.Problem:
    """Each `variant` is another model. Where the `lowest` density is 0, the edge scheme runs."""
    d, k, power = ufl.variable(0.1), ufl.variable(rate), variant + 2

    def reaction(rho: Any) -> list:
        return [k * rho[0] * (1 - rho[0] ** power - rho[1]), rho[1] * (rho[0] - k * rho[1])]

    model = ldg.Model(
        lambda rho: [[d + rho[0] ** power + rho[1], rho[0]], [rho[1], d + rho[0]]],
        ldg.Boltzmann([1, 1]),
        reaction=reaction,
    )
    initial = [lambda x: ufl.variable(lowest) + ufl.cos(np.pi * x[0] / 2) ** 4, 0.5]
    wall = ldg.Boundary("left", value={"rho1": 1.0})
    return ldg.Problem(model, unit_box(1, cells), initial, boundaries=wall)


def of_setup(cells: int, rate: float, lowest: float) -> list[float]:
    """As the run reports it, and to the end of a first step, which makes what is made on demand."""
    problem, started = competition(cells, rate, lowest), time.perf_counter()
    result = ldg.solve(problem, ldg.Time(1e-6, step=1e-6))
    return [result.seconds["setup"], time.perf_counter() - started]


def of_compile(lowest: float, variant: int) -> float:
    first, second = (
        timed(lambda: ldg.solve(competition(16, 1, lowest, variant), 0.01)) for _ in range(2)
    )
    return first - second


def of_fit(lowest: float) -> float:
    domain, truth = unit_box(1, 16), fits.TRUTH

    def problem(**parameters: float) -> ldg.Problem:
        return fits.population(domain, lowest, **truth | parameters)

    output = ldg.Output(times=fits.TIMES, probes=fits.PLACES)
    probes = ldg.solve(problem(), 1, output=output).probes
    data = {name: probes[name][probes["t"] > 0] for name in ("t", "x", "c")}
    return timed(lambda: ldg.fit(problem, data, {"D": 0.3, "growth": 1.0}))


def of_calls(seed: int) -> float:
    """A run's calls of Python's and of built-in functions, over its Newton iterations."""
    given, profile = ordinary(seed), cProfile.Profile()
    result = profile.runcall(ldg.solve, *given)
    return pstats.Stats(profile).total_calls / result.statistics["newton_iterations"]


def _solved(problem: ldg.Problem, steps: int, step: float, **solver: Any) -> ldg.Result:
    return ldg.solve(problem, ldg.Time(steps * step, step=step), solver=ldg.Solver(**solver))


def _diode() -> ldg.Result:
    case = example("diode", {"mesh.cells": [80]})
    return ldg.solve(case.problem, case.time, space=case.space)


LARGE: dict[str, Callable[[], ldg.Result]] = {
    "Gray-Scott, 64² cells": lambda: costs.spots(64),
    "sharp wave": costs.sharp_wave,
    "diode": _diode,
    "16 species, 1D": lambda: costs.chain(16, 1),
    "16 species, 2D": lambda: costs.chain(16),
    "smooth, 202,800 unknowns": lambda: _solved(costs.smooth_and_empty()[0], 5, 0.002),
    "front, 202,800 unknowns": lambda: _solved(costs.smooth_and_empty()[1], 5, 0.002),
    "SKT, 2D, 101,400 unknowns": lambda: _solved(manufactured_skt(unit_box(2, 65)), 1, 0.1),
    "SKT, 3D, 120,000 unknowns": lambda: _solved(manufactured_skt(unit_box(3, 10)), 1, 0.1),
    "front, 3D, 103,680 unknowns": lambda: _solved(barenblatt(unit_box(3, 12)), 1, 0.002),
}


def of_job(title: str) -> float:
    if title in LARGE:
        return timed(LARGE[title])
    return timed(lambda: whole_job(JOBS[title.partition(",")[0]], **RUNS[title][0][1]))


def least(both: list[Revision], runs: int, function: Callable, *arguments: object) -> np.ndarray:
    return np.min([[ask(function, *arguments) for ask in both] for _ in range(runs)], axis=0)


def from_nothing(revision: Revision, lowest: float) -> list[float]:
    """The time that compiling takes for a first model, and for a second."""
    with tempfile.TemporaryDirectory() as cache:
        fresh = Revision(revision.source, Path(cache))
        with fresh.process:
            return [fresh(of_compile, lowest, variant) for variant in (0, 1)]


def report(title: str, rows: Any) -> None:
    before, now = np.exp(np.log(np.reshape(rows, (-1, 2))).mean(axis=0))
    print(f"| {title} | {before:.4g} | {now:.4g} | {now / before:.2f} |", flush=True)


def study(name: str, both: list[Revision], seeds: list[int], runs: int) -> None:
    schemes = {"paper's scheme": 0.2, "edge scheme": 0.0}
    if name == "sweep":
        done = [seed for seed in seeds if all(ask(finishes, seed) for ask in reversed(both))]
        report(f"{len(done)} problems of the sweep", [least(both, 2, of_sweep, s) for s in done])
    if name == "calls":
        rows = [least(both, 2, of_calls, seed) for seed in seeds[:20]]
        report("Python calls per Newton iteration", rows)
    for scheme, lowest in schemes.items():
        if name == "setup":
            least(both, 1, of_setup, 8, 1.0, lowest)
            rows = [least(both, 1, of_setup, 60 + k, 1 + k / 7, lowest) for k in range(9)]
            alone, whole = np.median(rows, axis=0).T
            report(f"Set-up, {scheme}", alone)
            report(f"Set-up and one step, {scheme}", whole)
        if name == "compile":
            first, second = np.transpose([from_nothing(revision, lowest) for revision in both])
            report(f"Compiling a model with an empty cache, {scheme}", first)
            report(f"Compiling a further model, {scheme}", second)
        if name == "fit":
            report(f"Fit of two parameters, {scheme}", least(both, 3, of_fit, lowest))
    for title in (*RUNS, *LARGE):
        if name in ("jobs", title):
            report(title, least(both, runs, of_job, title))


def main() -> None:
    every = ["compile", "setup", "fit", "calls", "sweep", "jobs"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=every)
    parser.add_argument("--revision", default="3d2fd71")
    parser.add_argument("--count", type=int, default=len(SEEDS), help="of the sweep's problems")
    parser.add_argument("--runs", type=int, default=3, help="of each job")
    parser.add_argument("--caches", type=Path, nargs=2, help="to keep, instead of empty ones")
    arguments = parser.parse_args()
    with beside(arguments.revision, arguments.caches) as both:
        print(f"| Seconds | {arguments.revision} | Now | Ratio |\n|---|---|---|---|")
        for name in arguments.studies:
            study(name, both, SEEDS[: arguments.count], arguments.runs)


if __name__ == "__main__":
    serve(globals()) if "--serve" in sys.argv else main()
