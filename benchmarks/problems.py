"""Problems that several benchmarks share."""

import os
import time
from collections.abc import Callable
from importlib import resources

from mpi4py import MPI

import numpy as np
import ufl
from ufl import cos, exp, pi

import ldg_dolfinx as ldg

# Duncan and Toor, AIChE J. 8 (1962), Fig. 2, as digitised by the PyMRM Gallery: H₂, N₂, CO₂ twice.
BULBS = {
    1: [0.4568, 0.5041, 0.0348, 0.0809, 0.4761, 0.4410],
    2: [0.4165, 0.5130, 0.0651, 0.1190, 0.4690, np.nan],
    4: [0.3587, 0.5334, 0.1006, 0.1785, 0.4479, 0.3744],
    12: [0.2691, 0.5574, 0.1689, np.nan, 0.4233, 0.3092],
}


def unit_box(dimension: int, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> ldg.Domain:
    return ldg.box([0] * dimension, [1] * dimension, [cells] * dimension, comm=comm)


def manufactured_skt(domain: ldg.Domain) -> ldg.Problem:
    """The paper's solution, times cos(πz) in 3D."""

    def exact(x: ufl.SpatialCoordinate, t: ufl.core.expr.Expr) -> list:
        amplitude = 0.25 * exp(-t) * (cos(pi * x[2]) if len(x) == 3 else 1)
        return [0.5 + amplitude * cos(k * pi * x[0]) * cos((3 - k) * pi * x[1]) for k in (2, 1)]

    return ldg.Problem(ldg.models.skt([[0, 1, 1]] * 2), domain, exact=exact, manufacture=True)


def barenblatt(domain: ldg.Domain, m: float = 2.0) -> ldg.Problem:
    """It starts with the height 0.8 and the radius 0.5, in a corner of the unit box."""
    d = domain.dimension
    alpha, height = d / (d * (m - 1) + 2), 0.8 ** (m - 1)
    speed = 8 * m * d * height / (alpha * (m - 1))

    def exact(x: ufl.SpatialCoordinate, t: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        theta = 1 + speed * t
        core = height * (1 - 4 * ufl.dot(x, x) * theta ** (-2 * alpha / d))
        return theta**-alpha * ufl.conditional(core > 0, core ** (1 / (m - 1)), 0)

    return ldg.Problem(ldg.models.porous_medium(m), domain, exact=exact)


def example(name: str, overrides: dict | None = None) -> ldg.Case:
    path = resources.files("ldg_dolfinx") / "examples" / f"{name}.toml"
    return ldg.read_case(os.fspath(path), overrides)


def fastest(solve: Callable[[], ldg.Result], patience: float = 4.0) -> ldg.Result:
    """The quickest of up to five runs, since the first may compile."""
    started, results = time.perf_counter(), [solve()]
    while len(results) < 2 or (len(results) < 5 and time.perf_counter() - started < patience):
        results.append(solve())
    return min(results, key=lambda result: result.seconds["solve"])
