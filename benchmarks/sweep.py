"""Ordinary problems with default settings, judged by the answer of finite volumes.

    python benchmarks/sweep.py [--first 0] [--count 300] [--seeds 3 17] [--seconds 60]
    mpirun -n 2 python benchmarks/sweep.py --strips

A problem passes if each species' final mass, and its mass in the left half, is right within 0.5 %
of the former, and if an absent species stays below 1e-12 of the others. Seeds from 10000 on have a
flow or a membrane. Those from 20000 on are drawn from a grammar of terms. Their first moments must
be as right as the masses, and their peaks within 5 %. Those from 30000 on have variables, confined
species, a velocity of the densities or a moving potential.
"""

import argparse
import hashlib
import json
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from ordinary import answers
from ordinary.answers import Masses, Reference
from ordinary.drawing import Ordinary, dimension_of, draw
from translation import translate

import ldg_dolfinx as ldg

TOLERANCE = 5e-3
ABSENT = 1e-12
CACHE = Path(__file__).parents[1] / "results" / "sweep-cache"
WORLD = MPI.COMM_WORLD


def reference(seed: int, cache: Path | None = CACHE) -> Reference:
    """The mesh and the answer, computed once for each version of the generator."""
    attempt, cells, right = cached(str(seed), lambda: answers.reference(seed), cache)
    return Reference(attempt, cells, Masses(*right))


def cached(name: str, compute: Callable[[], Any], cache: Path | None) -> Any:
    """Rank 0 finds the value, which must be plain JSON."""
    return WORLD.bcast(_cached(name, compute, cache) if WORLD.rank == 0 else None)


def _cached(name: str, compute: Callable[[], Any], cache: Path | None) -> Any:
    if cache is None:
        return compute()
    source = b"".join(
        path.read_bytes() for path in sorted(Path(answers.__file__).parent.glob("*.py"))
    )
    path = cache / hashlib.sha256(source).hexdigest()[:12] / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")  # other sweeps may be reading
        draft.write_text(json.dumps(compute()))
        draft.replace(path)
    return json.loads(path.read_text())


def quadrature(case: Ordinary, result: ldg.Result, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points as (cell, point, axis) and their weights, for the whole mesh on every rank."""
    mesh, dimension = result.problem.domain.mesh, case.dimension
    owned = mesh.topology.index_map(dimension).size_local
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], :dimension]
    corners = np.concatenate(WORLD.allgather(corners))
    axes = [1, 2, 3] if case.simplices else [1, 2, 4]
    edges = corners[:, axes[:dimension]] - corners[:, :1]
    nodes, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    return corners[:, :1] + nodes @ edges, np.outer(np.abs(np.linalg.det(edges)), weights)


def masses(case: Ordinary, result: ldg.Result) -> Masses:
    """The total masses and the peaks as reported, and the others by quadrature."""
    points, weights = quadrature(case, result, 6)
    x = points @ case.rotation[:, 0] / case.length
    left = (x.mean(axis=1, keepdims=True) < 0.5) * weights
    rho = result.sample(points.reshape(-1, case.dimension)) / (case.densities * weights.sum())
    total, peak = (
        [result.history[f"{kind}_{name}"][-1] for name in result.problem.model.species]
        / case.densities
        for kind in ("mass", "max")
    )
    total /= weights.sum()
    return Masses(total, left.ravel() @ rho, total, (x * weights).ravel() @ rho, peak)


@dataclass(frozen=True)
class Comparison:
    """`verdict` is "ok", "FAILED", or "WRONG" unless it has "WARNED" of its mesh.

    `seconds` leaves out the setup.
    """

    seed: int
    family: str
    dimension: int
    cells: int
    verdict: str
    message: str
    error: float
    steps: int
    iterations: int
    seconds: float

    @property
    def ok(self) -> bool:
        return self.verdict == "ok"

    def __str__(self) -> str:
        return (
            f"{self.seed:4} {self.family:14} {self.dimension}D {self.cells:3} cells "
            f"error {self.error:7.1e} {self.steps:5} steps {self.iterations:6} iterations "
            f"{self.seconds:5.1f} s  {self.verdict} {self.message}"
        ).rstrip()


def _faults(right: Masses, final: Masses) -> list[str]:
    errors, found = right.errors(final), []
    for i, size in enumerate(right.size):
        if not size and not (share := abs(final.total[i]) / max(right.size)) <= ABSENT:
            found.append(f"the absent u{i} has {share:.1e} of the others")
        found += [
            f"u{i} has the {name} {getattr(final, name)[i]:.5g} for {getattr(right, name)[i]:.5g}"
            for name in errors
            if not errors[name][i] <= TOLERANCE
        ][:1]
    return found


def compare(seed: int, seconds: float = np.inf, cache: Path | None = CACHE) -> Comparison:
    """Solve a seed's problem, and give up after the step that exceeds `seconds`."""
    found = reference(seed, cache)
    case, latest = draw(seed, found.attempt), None

    def watch(result: ldg.Result) -> None:
        nonlocal latest
        latest = result
        if result.time < end and WORLD.bcast(result.seconds["solve"] > seconds):
            raise TimeoutError(f"out of time at {result.time / end:.1e} of the end")

    translated, end = translate(case, found.cells)
    try:
        output = ldg.Output(every=end / case.statement.outputs)
        time = end
        if case.statement.stops:
            count = len(translated.variables)
            time = ldg.Time(1.7 * end, stop=lambda variables: variables[count - 1] > 1)
        latest = ldg.solve(translated, time, output=output, callback=watch)
    except (ldg.LdgError, TimeoutError) as failure:
        latest = getattr(failure, "result", None) or latest
        verdict, message, error = "FAILED", " ".join(str(failure).split()), np.nan
    else:
        final = masses(case, latest)
        message = "; ".join(_faults(found.masses, final))
        error = found.masses.distance(final)
        warned = any("too coarse" in text for text in latest.warnings)
        verdict = "ok" if not message else "WARNED" if warned else "WRONG"
    effort = (0, 0, 0.0)
    if latest:
        counts = latest.statistics
        effort = counts["steps"], counts["newton_iterations"], latest.seconds["solve"]
    label = seed, case.family, case.dimension, found.cells
    return Comparison(*label, verdict, message, float(error), *effort)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--seeds", type=int, nargs="+", help="instead of --first and --count")
    parser.add_argument("--strips", action="store_true", help="only the problems in 2D and 3D")
    parser.add_argument("--seconds", type=float, default=60, help="the limit for each solve")
    parser.add_argument("--cache", type=Path, default=CACHE, help="the folder of the references")
    parser.add_argument("--prepare", action="store_true", help="only compute the references")
    arguments = parser.parse_args()
    seeds = arguments.seeds or range(arguments.first, arguments.first + arguments.count)
    seeds = [seed for seed in seeds if not arguments.strips or dimension_of(seed) > 1]
    if arguments.prepare:
        for seed in seeds:
            reference(seed, arguments.cache)
        return
    score: Counter[str] = Counter()
    for seed in seeds:
        comparison = compare(seed, arguments.seconds, arguments.cache)
        score[comparison.verdict] += 1
        if WORLD.rank == 0:
            print(comparison, flush=True)
    if WORLD.rank == 0:
        counts = ", ".join(f"{score[v]} {v.lower()}" for v in ("ok", "WARNED", "WRONG", "FAILED"))
        print(f"Of {len(seeds)}: {counts}.")


if __name__ == "__main__":
    main()
