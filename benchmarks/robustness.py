"""Random admissible problems with rough data on the edge, solved with default settings.

    python benchmarks/robustness.py [--count 240] [--first 0]

Problem k is made from the seed k. It passes if it finishes, with the densities within their
bounds, the mass kept to 1e-7 and an entropy that never rises.
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np
import ufl

import ldg_dolfinx as ldg

STEPS = 4
CELLS = {1: (8, 40), 2: (3, 8), 3: (2, 3)}


@dataclass
class Sample:
    label: str
    problem: ldg.Problem
    degree: int
    step: float


def random_model(rng: np.random.Generator) -> tuple[str, ldg.Model]:
    name = rng.choice(["porous-medium", "skt", "volume-filling", "tumor-growth"])
    if name == "porous-medium":
        return name, ldg.models.porous_medium(rng.uniform(1.1, 2))
    if name == "volume-filling":
        return name, ldg.models.volume_filling(10 ** rng.uniform(-1, 0.5, rng.integers(1, 4)))
    if name == "tumor-growth":
        beta = 10 ** rng.uniform(-1, 0.5)
        return name, ldg.models.tumor_growth(beta, rng.uniform(0, 0.95) * 4 / np.sqrt(beta))
    a = 10 ** rng.uniform(-1.5, 0.3, (2, 3))
    a[:, 0] *= rng.integers(0, 2)
    return name, ldg.models.skt(a)


def random_datum(
    rng: np.random.Generator, species: int, x: ufl.SpatialCoordinate
) -> tuple[str, list]:
    """Values in [0, 1] whose sum is at most 1. The numbers are variables: nothing is recompiled."""

    def number(low: float, high: float) -> ufl.core.expr.Expr:
        return ufl.variable(rng.uniform(low, high))

    def profile(shape: str) -> ufl.core.expr.Expr:
        offset = x - ufl.as_vector([number(0.2, 0.8) for _ in x])
        inside = 1 - ufl.dot(offset, offset) / number(0.2, 0.5) ** 2
        waves = ufl.sin(sum(number(3, 12) * xi for xi in x) + number(0, 6))
        return {
            "ball": ufl.conditional(inside > 0, 1, 0),
            "cap": ufl.max_value(inside, 0),
            "stripes": ufl.conditional(waves > 0, 1, 0),
            "clipped waves": ufl.min_value(ufl.max_value(2 * waves, 0), 1),
        }[shape]

    shape = rng.choice(["ball", "cap", "stripes", "clipped waves"])
    room, values = ufl.variable(1.0 if rng.random() < 0.6 else rng.uniform(0.1, 1)), []
    for _ in range(species):
        values.append(room * profile(shape))
        room = room - values[-1]
    return shape, values


def random_sample(seed: int) -> Sample:
    rng = np.random.default_rng(seed)
    name, model = random_model(rng)
    dimension, degree = rng.choice([1, 2, 3], p=[0.4, 0.4, 0.2]), int(rng.integers(1, 5))
    cells = int(rng.integers(*CELLS[dimension], endpoint=True))
    if dimension == 3 and degree * model.size > 4:
        cells = 2
    domain = ldg.box([0] * dimension, [1] * dimension, [cells] * dimension)
    shape, datum = random_datum(rng, model.size, ufl.SpatialCoordinate(domain.mesh))
    step = 10 ** rng.uniform(-5, 1)
    label = f"{name} N={model.size} {dimension}D n={cells} p={degree} {shape} step={step:.1e}"
    return Sample(label, ldg.Problem(model, domain, datum), degree, step)


def faults(result: ldg.Result) -> list[str]:
    history, found = result.history, []
    ceiling = 10 if isinstance(result.problem.model.entropy, ldg.Boltzmann) else 1
    for name in result.problem.model.species:
        if history[f"min_{name}"][1:].min() < 0 or history[f"max_{name}"].max() > ceiling:
            found.append(f"{name} reaches {history[f'max_{name}'].max():.3g}")
        if (drift := np.ptp(history[f"mass_{name}"])) > 1e-7:
            found.append(f"the mass of {name} changes by {drift:.1e}")
    if (rise := np.diff(history["entropy"]).max()) > 1e-9:
        found.append(f"the entropy rises by {rise:.1e}")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=240)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seeds", type=int, nargs="+", help="instead of --first and --count")
    arguments = parser.parse_args()
    seeds = arguments.seeds or range(arguments.first, arguments.first + arguments.count)
    finished = passed = uncut = 0
    for seed in seeds:
        sample, started = random_sample(seed), time.perf_counter()
        steps = ldg.Time(STEPS * sample.step, step=sample.step)
        try:
            result = ldg.solve(sample.problem, steps, space=ldg.Space(sample.degree))
            found = faults(result)
            finished, passed = finished + 1, passed + (not found)
            uncut += result.statistics["steps"] == STEPS
        except ldg.SolveError as error:
            result, found = error.result, [f"FAILED: {error}"]
        counts = result.statistics
        print(
            f"{seed:4} {sample.label:66} {counts['steps']:3} steps "
            f"{counts['newton_iterations']:5} iterations {counts['continuations']:2} continuations "
            f"{counts['entropy_rises']} rises {time.perf_counter() - started:5.1f} s "
            f" {'; '.join(found) or 'ok'}",
            flush=True,
        )
    print(f"Of {len(seeds)}: {finished} finished, {passed} passed, {uncut} kept their step.")


if __name__ == "__main__":
    main()
