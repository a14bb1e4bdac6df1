"""Barenblatt profiles with default settings, and error control against backward Euler."""

import numpy as np
import ufl
from problems import barenblatt, fastest, unit_box

import ldg_dolfinx as ldg

POINTS = np.linspace(0, 1, 400)
MESHES = {1: [(16, 32)] * 4, 2: [(4, 8)] * 4, 3: [(3, 5), (2, 4), (2, 3), (1, 2)]}


def barenblatt_table() -> None:
    for dimension, meshes in MESHES.items():
        for m in (1.5, 2):
            cells = []
            for degree, pair in enumerate(meshes, 1):
                errors = []
                for n in pair:
                    time = ldg.Time(0.01, step=0.01 / n, order=2)
                    result = ldg.solve(
                        barenblatt(unit_box(dimension, n), m), time, space=ldg.Space(degree)
                    )
                    rho = result.sample(np.random.default_rng(0).random((2000, dimension)))
                    assert 0 <= rho.min() <= rho.max() <= 1
                    assert np.diff(result.history["entropy"]).max() < 0
                    errors.append(f"{result.errors['l2']['rho']:.1e} ({n})")
                cells.append(", ".join(errors))
            print(f"| {dimension}D | {m} | {' | '.join(cells)} |", flush=True)


def race(name: str, problem: ldg.Problem, end: float) -> None:
    """Time errors are measured against a tight run on the same mesh."""
    lower, upper = problem.domain.bounds[:, 0]
    x, space = lower + (upper - lower) * POINTS, ldg.Space(3)
    truth = ldg.solve(problem, ldg.Time(end, tolerance=1e-7), space=space).sample(x)
    for time in (ldg.Time(end), ldg.Time(end, step=end / 200), ldg.Time(end, step=end / 1000)):
        result = fastest(lambda time=time: ldg.solve(problem, time, space=space), patience=0)
        print(
            f"| {name} | {time.control} | {result.statistics['steps']} "
            f"| {result.history['order'].max():.0f} "
            f"| {np.sqrt(np.mean((result.sample(x) - truth) ** 2)):.1e} "
            f"| {np.diff(result.history['entropy']).max():.0e} | {result.seconds['solve']:.2f} |",
            flush=True,
        )


def hump(x: ufl.SpatialCoordinate) -> ufl.core.expr.Expr:
    return ufl.conditional(abs(x[0] - np.pi / 2) < np.pi / 2, ufl.sin(x[0]) ** 2, 0)


if __name__ == "__main__":
    domain = ldg.box(-np.pi / 4, 5 * np.pi / 4, 60)
    race("waiting time", ldg.Problem(ldg.models.porous_medium(), domain, hump), 0.2)
    race("Barenblatt", barenblatt(unit_box(1, 32)), 0.02)
    barenblatt_table()
