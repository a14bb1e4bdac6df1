"""The sweeps' problems with no mesh given, at a requested accuracy.

    python benchmarks/accuracy.py [--accuracy 1e-2 1e-3] [--first 3400 13400 24400] [--count 34]

The error is the largest of the final masses' and, on a line, of the distances in L¹ between the
means over 192 equal parts. Those are relative to the largest ∫|ρ| in the run. On a line, the final
fluxes through the walls count too, each relative to its largest. The right values are those of
finite volumes, extrapolated from three meshes, and their own doubt is allowed for. A strip in 2D or
3D starts from eight cells along it.
"""

import argparse
import itertools
import time
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sweep
from ordinary import answers, finite_volumes
from ordinary.drawing import Ordinary, dimension_of, draw
from translation import translate

import ldg_dolfinx as ldg

PARTS = 192
RUNGS = 6
DOUBT = 2e-5
LONGEST = 3.0  # seconds: after such a solve, finite volumes try no finer mesh


class Right(NamedTuple):
    """`means` are as (species, part), with their `doubts` in L¹ by species. `inflows` and their
    doubts are as (species, left and right)."""

    means: list
    doubts: list
    inflows: list
    inflow_doubts: list


def extrapolated(ladder: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The limit of three or more arrays from halved meshes, and its doubt for each row."""

    def limit(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
        before, last = np.abs([second - first, third - second]).mean(axis=-1, keepdims=True)
        return third + (third - second) / (np.clip(before / (last + 1e-300), 2, 4) - 1)

    best = limit(*ladder[-3:])
    second_best = limit(*ladder[-4:-1]) if len(ladder) > 3 else ladder[-1]
    return best, np.abs(best - second_best).mean(axis=-1)


def right_values(seed: int, attempt: int, parts: int = PARTS) -> Right | None:
    """There are half as many parts if the finite volumes fail on fine meshes."""
    bar = answers.bar(draw(seed, attempt).statement)
    bar, means, inflows = replace(bar, tolerance=min(bar.tolerance, 3e-6)), [], []
    with suppress(finite_volumes.UnresolvedError):
        for volumes in (parts * 2**rung for rung in range(RUNGS)):
            started = time.perf_counter()
            rho, inflow = finite_volumes.solve_with_inflows(bar, volumes)
            means.append(rho.reshape(len(rho), parts, -1).mean(axis=2))
            inflows.append(inflow[..., None])
            if len(means) < 3:
                continue
            best, doubts = extrapolated(means)
            settled = (doubts <= DOUBT * np.abs(best).mean(axis=1)).all()
            if settled or time.perf_counter() - started > LONGEST:
                break
    if len(means) < 3:
        return right_values(seed, attempt, parts // 2) if parts == PARTS else None
    inflow, inflow_doubts = extrapolated(inflows)
    return Right(best.tolist(), doubts.tolist(), inflow[..., 0].tolist(), inflow_doubts.tolist())


def our_means(case: Ordinary, result: ldg.Result, count: int) -> np.ndarray:
    vertices = sweep.WORLD.allgather(result.problem.domain.mesh.geometry.x[:, 0] / case.length)
    cuts = np.unique(np.r_[*vertices, np.linspace(0, 1, count + 1)].clip(0, 1).round(14))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    x = cuts[:-1, None] + np.diff(cuts)[:, None] * (nodes + 1) / 2
    rho = result.sample(case.length * x.reshape(-1, 1)).reshape(*x.shape, -1) / case.densities
    sums = np.einsum("cqi,q,c->ic", rho, weights / 2, np.diff(cuts))
    parts = (x.mean(axis=1) * count).astype(int).clip(max=count - 1)
    return np.array([np.bincount(parts, row) * count for row in sums])


def inflow_errors(
    case: Ordinary, result: ldg.Result, right: Right, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The relative errors of the final fluxes, and the reference's doubts. `sizes` are the species'
    largest ∫|ρ|. A flux that is next to nothing is measured as the manual says."""
    species, walls = result.problem.model.species, result.problem.boundaries
    units = case.densities[:, None] * case.length / case.time
    ours = np.array([result.fluxes[name].reshape(-1, len(walls)) for name in species])
    ours /= units[..., None]
    sides = [("left", "right").index(wall.on) for wall in walls]
    values, doubts = (np.array(table)[: len(species), sides] for table in right[2:])
    largest = np.abs(ours).max(axis=1)
    of_species = largest.max(axis=1, keepdims=True)
    largest = np.where(largest > 1e-3 * of_species, largest, of_species)
    inflows = np.abs([result.balance[f"inflow_{name}"][-1] for name in species])
    mean = inflows[:, None] / result.time / units
    largest = np.maximum(
        largest, np.maximum(0.01 * mean, 1e-3 * sizes[:, None] / case.statement.end)
    )
    largest = np.maximum(largest, 1e-6 * sizes[:, None])  # a diffusion time is about 1
    # Without a condition the flux is 0, and the finite volumes give only their noise.
    given = [[name in (*w.flux, *w.value, *w.outflow) for w in walls] for name in species]
    return (np.abs(ours[:, -1] - values) / largest)[given], (doubts / largest)[given]


class Outcome(NamedTuple):
    """`cost` is the time of all passes over that of the last. The reference knows only the end, so
    it has all that was estimated only if there is `one_output`."""

    verdict: str
    error: float = np.nan
    doubt: float = np.nan
    estimate: float = np.nan
    passes: int = 0
    unknowns: int = 0
    cost: float = np.nan
    message: str = ""
    one_output: bool = False


def judge(case: Ordinary, right: Right, accuracy: float, seconds: float) -> Outcome:
    problem, end = translate(case, None if case.dimension == 1 else 8)
    deadline = time.perf_counter() + seconds

    def watch(result: ldg.Result) -> None:
        if sweep.WORLD.bcast(time.perf_counter() > deadline):
            raise TimeoutError(f"with {result.unknowns} unknowns")

    options = {"space": ldg.Space(accuracy=accuracy), "callback": watch}
    try:
        result = ldg.solve(
            problem, end, output=ldg.Output(every=end / case.statement.outputs), **options
        )
    except (ldg.LdgError, TimeoutError) as failure:
        verdict = "UNFINISHED" if isinstance(failure, TimeoutError) else "FAILED"
        return Outcome(verdict, message=" ".join(str(failure).split())[:200])
    means, doubts = np.array(right.means), np.array(right.doubts)
    volume = sweep.quadrature(case, result, 1)[1].sum()
    masses = np.array([result.history[f"mass_{name}"] for name in result.problem.model.species])
    masses /= volume * case.densities[:, None]
    sizes = np.maximum(np.abs(masses).max(axis=1), np.abs(means).mean(axis=1))
    sizes[~means.any(axis=1)] = np.inf
    errors = np.abs(masses[:, -1] - means.mean(axis=1))
    if case.dimension == 1:
        errors = np.maximum(
            errors, np.abs(our_means(case, result, len(means[0])) - means).mean(axis=1)
        )
    errors, doubts = errors / sizes, doubts / sizes
    if case.dimension == 1 and problem.boundaries:
        of_inflows, inflow_doubts = inflow_errors(case, result, right, sizes)
        errors, doubts = np.r_[errors, of_inflows], np.r_[doubts, inflow_doubts]
    within = (errors <= accuracy + doubts).all()
    warned = [text for text in result.warnings if "was not reached" in text]
    spent = result.seconds
    return Outcome(
        "WARNED" if warned else "ok" if within else "WRONG",
        *(errors.max(), doubts.max()),
        *(result.accuracy["estimated"], result.accuracy["passes"], result.unknowns),
        sum(spent.values()) / (spent["setup"] + spent["solve"]),
        "".join(warned[-1:]),
        case.statement.outputs == 1,
    )


def summarise(accuracy: float, outcomes: list[Outcome]) -> str:
    score = Counter(one.verdict for one in outcomes)
    done = [one for one in outcomes if one.passes]
    known = [one for one in done if one.doubt < one.estimate / 3]
    ratios = [one.error / one.estimate for one in known]
    at_end = [one.error / one.estimate for one in known if one.one_output] or [np.nan]
    spread = " ".join(f"{v:.2g}" for v in np.percentile(ratios or [np.nan], [10, 50, 90, 100]))
    return (
        f"At {accuracy:g}: {', '.join(f'{n} {k.lower()}' for k, n in score.most_common())}; the "
        f"reference's doubt exceeds half of that in {sum(o.doubt > accuracy / 2 for o in done)}. "
        f"True over estimated error in {len(ratios)}, at 10, 50, 90 and 100 %: {spread}. Its "
        f"median in the {len(at_end)} with one output time: {np.median(at_end):.2f}. Median "
        f"cost over the last pass: {np.median([one.cost for one in done]):.2f}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--accuracy", type=float, nargs="*", default=[1e-2, 1e-3, 1e-4])
    parser.add_argument("--first", type=int, nargs="+", default=[3400, 13400, 24400])
    parser.add_argument("--count", type=int, default=34, help="from each first seed on")
    parser.add_argument("--strips", action="store_true", help="those in 2D and 3D instead")
    parser.add_argument("--seconds", type=float, default=120, help="the limit for each solve")
    parser.add_argument("--cache", type=Path, default=sweep.CACHE)
    arguments, problems = parser.parse_args(), {}
    for first in arguments.first:
        seeds = (s for s in itertools.count(first) if (dimension_of(s) > 1) == arguments.strips)
        for seed in itertools.islice(seeds, arguments.count):
            attempt = sweep.reference(seed, arguments.cache).attempt
            right = sweep.cached(
                f"{seed}-means", lambda s=seed, a=attempt: right_values(s, a), arguments.cache
            )
            if right:
                problems[seed] = draw(seed, attempt), Right(*right)
    warnings.simplefilter("ignore")
    say = print if sweep.WORLD.rank == 0 else lambda *_, **__: None
    for accuracy in arguments.accuracy:
        outcomes = []
        for seed, (case, right) in problems.items():
            started = time.perf_counter()
            outcomes.append(one := judge(case, right, accuracy, arguments.seconds))
            say(
                f"{seed:5} {case.family:14} error {one.error:7.1e} ±{one.doubt:.0e} estimate "
                f"{one.estimate:7.1e} {one.passes} passes {one.unknowns:6} unknowns "
                f"{time.perf_counter() - started:5.1f} s  {one.verdict} {one.message}",
                flush=True,
            )
        say(summarise(accuracy, outcomes))


if __name__ == "__main__":
    main()
