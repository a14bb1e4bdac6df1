"""Ordinary problems with default settings, judged by the answer of finite volumes.

    python benchmarks/sweep.py [--first 0] [--count 300] [--seeds 3 17] [--seconds 60]
    mpirun -n 2 python benchmarks/sweep.py --strips

A problem passes if each species' final mass, and its mass in the left half, is right within 0.5 %
of the former, and if an absent species stays below 1e-12 of the others. From Python,
`compare(seed)` gives the verdict, and `problem(seed)` the arguments of `ldg.solve`.
"""

import argparse
import hashlib
import json
import os
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import basix
import finite_volumes
import numpy as np
import ordinary_problems as ordinary
import ufl
from ordinary_problems import Exchange, Masses, Ordinary, Profile, Reference

import ldg_dolfinx as ldg

TOLERANCE = 5e-3
ABSENT = 1e-12
CACHE = Path(__file__).parents[1] / "results" / "sweep-cache"
WORLD = MPI.COMM_WORLD


def reference(seed: int, cache: Path | None = CACHE) -> Reference:
    """The mesh and the answer, computed once for each version of the generator."""
    return WORLD.bcast(_cached(seed, cache) if WORLD.rank == 0 else None)


def _cached(seed: int, cache: Path | None) -> Reference:
    if cache is None:
        return ordinary.reference(seed)
    source = b"".join(Path(module.__file__).read_bytes() for module in (finite_volumes, ordinary))
    path = cache / hashlib.sha256(source).hexdigest()[:12] / f"{seed}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")  # other sweeps may be reading
        draft.write_text(json.dumps(ordinary.reference(seed)))
        draft.replace(path)
    attempt, cells, masses = json.loads(path.read_text())
    return Reference(attempt, cells, Masses(*masses))


def problem(seed: int, cache: Path | None = CACHE) -> tuple[ldg.Problem, float]:
    """The problem of a seed, and its end."""
    found = reference(seed, cache)
    return _translated(ordinary.draw(seed, found.attempt), found.cells)


def _variables(values: Any) -> Any:
    """Numbers that change without a new compilation."""
    return [_variables(v) for v in values] if np.ndim(values) else ufl.variable(float(values))


def _entropy(case: Ordinary) -> ldg.Entropy:
    kinds, weights = case.statement.entropies, np.array(case.statement.weights)
    if ordinary.FILLING in kinds:
        return ldg.VolumeFilling(len(kinds))
    if len(weights):  # s''A must stay definite in these units
        weights = weights / case.densities ** np.where(np.isin(kinds, ordinary.SIGNED), 2, 1)
        weights /= weights[0]
    else:
        weights = np.ones(len(kinds))
    classes = {
        ordinary.BOLTZMANN: ldg.Boltzmann,
        ordinary.LOGISTIC: ldg.Logistic,
        ordinary.SIGNED: ldg.Quadratic,
    }
    if len(set(kinds)) == 1:
        return classes[kinds[0]](weights.tolist())
    return ldg.Combined(*(classes[k]([w]) for k, w in zip(kinds, weights.tolist(), strict=True)))


def _strip(case: Ordinary, cells: int) -> ldg.Domain:
    sides = case.dimension - 1
    upper = case.length * np.array([1] + [case.across * case.aspect / cells] * sides)
    box = ldg.box(0 * upper, upper, [cells] + [case.across] * sides, simplices=case.simplices)
    ends = {name: box.boundary(name) for name in ("left", "right")}
    x = box.mesh.geometry.x[:, : case.dimension]
    x[:] = x @ case.rotation.T
    return ldg.Domain(box.mesh, ends)


def _translated(case: Ordinary, cells: int) -> tuple[ldg.Problem, float]:
    """The statement in UFL and in the problem's units."""
    s, unit = case.statement, case.densities
    p = SimpleNamespace(**{name: _variables(value) for name, value in s.numbers.items()})
    names, spread = [f"u{i}" for i in range(len(unit))], case.length**2 / case.time

    def scaled(rho: Any) -> list:
        # Fractions have no unit, and a solver may want to recognise 1 − ρ.
        fractions = np.isin(s.entropies, [ordinary.LOGISTIC, ordinary.FILLING])
        return [rho[i] if fractions[i] else rho[i] / _variables(u) for i, u in enumerate(unit)]

    def times(factors: np.ndarray, values: Any) -> Any:
        if np.ndim(factors):
            return [times(*pair) for pair in zip(factors, values, strict=True)]
        return _variables(factors) * values

    def along(x: Any) -> Any:
        return ufl.dot(x, ufl.as_vector(_variables(case.rotation[:, 0] / case.length)))

    def profiles(shapes: list[Profile], x: Any) -> list:
        return [Profile(*_variables(q)).at(along(x), ufl.sin, ufl.conditional) for q in shapes]

    def diffusion(rho: Any, x: Any) -> list:
        A = s.diffusion(scaled(rho), p)
        if s.barrier:
            A[0] = [ufl.conditional(along(x) < _variables(s.barrier), a, 0) for a in A[0]]
        return times(spread * np.outer(unit, 1 / unit), A)

    def reaction(rho: Any) -> list:
        return times(unit / case.time, s.reaction(scaled(rho), p))

    def coercivity(rho: Any) -> list:
        return times(np.full((len(unit),) * 2, spread), s.coercivity(scaled(rho), p))

    def inflow(i: int, wall: Exchange, rho: Any) -> Any:
        scaled_inflow = s.inflow(i, Exchange(*_variables(wall)), scaled(rho))
        return times(unit[i] * case.length / case.time, scaled_inflow)

    boundaries = []
    for side, walls in zip(("left", "right"), zip(*s.walls, strict=True), strict=True):
        flux, value = {}, {}
        for i, wall in enumerate(walls):
            if isinstance(wall, Exchange):
                flux[names[i]] = partial(inflow, i, wall)
            elif wall is not None:
                value[names[i]] = wall * unit[i]
        if flux or value:
            boundaries.append(ldg.Boundary(side, flux=flux, value=value))
    model = ldg.Model(
        diffusion,
        _entropy(case),
        reaction=s.reaction and reaction,
        species=names,
        coercivity=s.coercivity and coercivity,
    )
    fed = any(q.height for q in s.source)
    translated = ldg.Problem(
        model,
        _strip(case, cells),
        lambda x: times(unit, s.datum(profiles(s.initial, x))),
        source=(lambda x: times(unit / case.time, profiles(s.source, x))) if fed else None,
        boundaries=boundaries,
    )
    return translated, float(s.end * case.time)


def _masses(case: Ordinary, result: ldg.Result) -> tuple[np.ndarray, np.ndarray]:
    """The total masses as reported, and those of the left half by quadrature, in scaled units."""
    mesh, dimension = result.problem.domain.mesh, case.dimension
    owned = mesh.topology.index_map(dimension).size_local
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], :dimension]
    corners = np.concatenate(WORLD.allgather(corners))
    axes = [1, 2, 3] if case.simplices else [1, 2, 4]
    edges = corners[:, axes[:dimension]] - corners[:, :1]
    nodes, weights = basix.make_quadrature(mesh.basix_cell(), 6)
    weights = np.outer(np.abs(np.linalg.det(edges)), weights)
    left = corners.mean(axis=1) @ case.rotation[:, 0] < case.length / 2
    points = (corners[:, :1] + nodes @ edges)[left].reshape(-1, dimension)
    total = [result.history[f"mass_{name}"][-1] for name in result.problem.model.species]
    unit = case.densities * weights.sum()
    return total / unit, weights[left].ravel() @ result.sample(points) / unit


@dataclass(frozen=True)
class Comparison:
    """`verdict` is "ok", "WRONG" or "FAILED". `seconds` leaves out the setup."""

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


def _faults(right: Masses, total: np.ndarray, left: np.ndarray) -> list[str]:
    errors, found = right.errors(total, left), []
    for i, size in enumerate(right.size):
        if not size:
            if not (share := abs(total[i]) / max(right.size)) <= ABSENT:
                found.append(f"the absent u{i} has {share:.1e} of the others")
        elif not errors[0, i] <= TOLERANCE:
            found.append(f"u{i} has {total[i]:.5g} for {right.total[i]:.5g}")
        elif not errors[1, i] <= TOLERANCE:
            found.append(f"the left half of u{i} has {left[i]:.5g} for {right.left[i]:.5g}")
    return found


def compare(seed: int, seconds: float = np.inf, cache: Path | None = CACHE) -> Comparison:
    """Solve a seed's problem, and give up after the step that exceeds `seconds`."""
    found = reference(seed, cache)
    case, latest = ordinary.draw(seed, found.attempt), None

    def watch(result: ldg.Result) -> None:
        nonlocal latest
        latest = result
        if result.time < end and WORLD.bcast(result.seconds["solve"] > seconds):
            raise TimeoutError(f"out of time at {result.time / end:.1e} of the end")

    translated, end = _translated(case, found.cells)
    try:
        latest = ldg.solve(translated, end, callback=watch)
    except (ldg.LdgError, TimeoutError) as failure:
        latest = getattr(failure, "result", None) or latest
        verdict, message, error = "FAILED", " ".join(str(failure).split()), np.nan
    else:
        masses = _masses(case, latest)
        message = "; ".join(_faults(found.masses, *masses))
        error = found.masses.errors(*masses).max()
        verdict = "WRONG" if message else "ok"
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
    seeds = [seed for seed in seeds if not arguments.strips or ordinary.dimension_of(seed) > 1]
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
        print(
            f"Of {len(seeds)}: {score['ok']} ok, {score['WRONG']} wrong, {score['FAILED']} failed."
        )


if __name__ == "__main__":
    main()
