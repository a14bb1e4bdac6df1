"""Problems and helpers that several tests share."""

import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import tomli_w
import ufl
from dolfinx import mesh as dmesh
from scipy.spatial import Delaunay

import ldg_dolfinx as ldg

WORLD = MPI.COMM_WORLD
REPOSITORY = Path(__file__).parents[1]
ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1"}

# The coefficients of diffusion and of reaction of the SKT model in examples/turing.toml.
TURING_A = [[0.05, 2.5e-5, 1.025], [0.05, 0.075, 2.5e-5]]
TURING_B = [[59.7, 24.875, 19.9], [49.75, 19.9, 19.9]]
# Those of diffusion of an SKT model whose entries are all of a similar size.
MILD_A = [[0.1, 1, 0.5], [0.2, 2, 1]]


def launcher(ranks):
    """Return the words that start a command on so many ranks. One rank needs none."""
    if ranks <= 1:
        return []
    beside_python = Path(sys.executable).with_name("mpirun")
    mpirun = str(beside_python) if beside_python.exists() else "mpirun"
    return [mpirun, "-n", str(ranks)]


def run_python(*arguments, ranks=1, timeout=240, **options):
    """Run Python in new processes, and capture what they print."""
    command = [*launcher(ranks), sys.executable, *map(str, arguments)]
    # With more ranks than cores, a waiting rank must sleep.
    sleeps = "1" if ranks > os.cpu_count() else "0"
    options.setdefault("env", ENVIRONMENT | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": sleeps})
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def unit_box(dimension, cells, **options):
    return ldg.box([0] * dimension, [1] * dimension, [cells] * dimension, **options)


def unstructured_square(cells, comm=WORLD, ghosts=dmesh.GhostMode.shared_facet, grading=1):
    """Mesh the unit square by the Delaunay triangles of a shaken lattice.

    All coordinates are then raised to the power `grading`.
    """
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 2), axis=-1).reshape(-1, 2)
    shake = np.random.default_rng(0).uniform(-0.25, 0.25, points.shape) / cells
    is_interior = points % 1 > 0  # by coordinate, so that points slide along the boundary
    points += np.where(is_interior, shake, 0)
    triangles = Delaunay(points).simplices.astype(np.int64)
    if comm.rank:
        points, triangles = points[:0], triangles[:0]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    partitioner = dmesh.create_cell_partitioner(ghosts, 2)
    return dmesh.create_mesh(comm, triangles, element, points**grading, partitioner)


def smooth(x):
    """Return two smooth densities, which are admissible as volume fractions too."""
    wave = sum((k + 1) * xk for k, xk in enumerate(x))
    return [0.3 + 0.1 * ufl.cos(3 * wave), 0.3 + 0.2 * ufl.sin(2 * wave)]


def smooth_in_time(x, t):
    """Return densities that go linearly from `smooth` at t = 0 to the constant 0.3 at t = 1."""
    return [0.3 + (rho - 0.3) * (1 - t) for rho in smooth(x)]


def turing_problem(cells):
    """Return the problem of examples/turing.toml: two bumps on a uniform steady state."""

    def initial(x):
        bumps = [1 - 64 * (x[0] - c) ** 2 - 8 * (x[1] - c) ** 2 for c in (0.25, 0.75)]
        return [2 + 0.31 * sum(ufl.max_value(bump, 0) for bump in bumps), 0.5]

    model = ldg.models.skt(TURING_A, TURING_B, species=["u", "v"])
    return ldg.Problem(model, unit_box(2, cells), initial)


def porous_medium_problem(cells):
    """Return ∂ₜρ = Δρ² with a closed-form solution that stays positive on (0, 1)."""

    def exact(x, t):
        return (x[0] - 2) ** 2 / (12 * (5 - t))

    model = ldg.models.porous_medium(2)
    return ldg.Problem(model, unit_box(1, cells), exact=exact, manufacture=True)


def barenblatt_problem(m, dimension, cells, comm=WORLD):
    """Return ∂ₜρ = Δρᵐ with Barenblatt's closed-form solution, centred at the origin.

    It starts with the height 0.8 and the radius 0.5. The radius is below 0.9 at t = 0.02.
    """
    alpha = dimension / (dimension * (m - 1) + 2)
    height = 0.8 ** (m - 1)
    curvature = 4 * height
    speed = 2 * m * dimension * curvature / (alpha * (m - 1))
    # As UFL variables these are parameters, so other values compile nothing.
    values = [ufl.variable(v) for v in (alpha, height, curvature, speed, 1 / (m - 1))]

    def exact(x, t):
        alpha, height, curvature, speed, power = values
        theta = 1 + speed * t
        core = height - curvature * ufl.dot(x, x) * theta ** (-2 * alpha / dimension)
        return theta**-alpha * ufl.conditional(core > 0, core**power, 0)

    domain = unit_box(dimension, cells, comm=comm)
    return ldg.Problem(ldg.models.porous_medium(m), domain, exact=exact)


def heat_model(diffusivity=1.0, **options):
    return ldg.Model(diffusivity, ldg.Boltzmann(), species=["c"], **options)


def random_points(dimension, count=50):
    return np.random.default_rng(1).uniform(0.01, 0.99, (count, dimension))


def assert_same(first, second, tolerance=1e-9, peaks_from=0):
    """Compare two results: their last densities, and their masses, entropies and maxima.

    The maxima count from the time `peaks_from` on.
    """
    points = random_points(first.problem.domain.dimension)
    np.testing.assert_allclose(first.sample(points), second.sample(points), rtol=0, atol=tolerance)
    for name, column in first.history.items():
        if name.startswith(("mass", "entropy", "max")):
            first_time = peaks_from if name.startswith("max") else 0
            rows = first.history["t"] >= first_time - 1e-12
            np.testing.assert_allclose(
                column[rows], second.history[name][rows], rtol=0, atol=tolerance
            )


def assert_entropy_inequality(result):
    """Check Sₙ₊₁ + τ · dissipation ≤ Sₙ + τ · work, and that no part of the dissipation is < 0."""
    history, balance = result.history, result.balance
    terms = [balance[name][1:] for name in ("diffusion", "penalty", "regularization")]
    assert min(term.min() for term in terms) > -1e-14
    np.testing.assert_allclose(sum(terms), history["dissipation"][1:])
    work = (balance["work"] + balance["boundary_work"])[1:]
    assert (np.diff(history["entropy"]) + history["dt"][1:] * (sum(terms) - work)).max() < 1e-9


def assert_mass_balance(result, tolerance=1e-9):
    """Check that each species' mass changes only by what its balance lists."""
    for name in result.problem.model.species:
        supplied = sum(result.balance[f"{k}_{name}"] for k in ("produced", "inflow", "regularized"))
        assert np.ptp(result.history[f"mass_{name}"] - supplied) < tolerance


def example_path(name):
    return Path(ldg.__file__).with_name("examples") / f"{name}.toml"


def example(name, **overrides):
    """Read a packaged example. An override of its key time.end is written as time__end=2."""
    return ldg.read_case(
        example_path(name), {k.replace("__", "."): v for k, v in overrides.items()}
    )


def solve_case(case):
    """Solve a case with its own options, through `ldg.solve`."""
    return ldg.solve(
        case.problem, case.time, space=case.space, solver=case.solver, output=case.output
    )


def command_line(*arguments, ranks=1):
    """Return the words of a call of the program ldg-dolfinx."""
    return [
        *launcher(ranks),
        str(Path(sys.executable).with_name("ldg-dolfinx")),
        *map(str, arguments),
    ]


def write_on_root(path, content):
    """Write text or bytes on rank 0, and return the path once all ranks can read it."""
    if WORLD.rank == 0:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    WORLD.barrier()
    return path


def case_of(folder, model=None, mesh=None, **tables):
    """Write and read a case file: the heat equation for c on a few cells of (0, 1).

    `model` and `mesh` change single keys of those tables, and None removes one. The other `tables`
    are added whole.
    """
    document = {
        "model": {"species": ["c"], "entropy": "boltzmann", "diffusion": 1} | (model or {}),
        "mesh": {"lower": 0, "upper": 1, "cells": 4} | (mesh or {}),
        "initial": {"c": 1},
    }
    for name in ("model", "mesh"):
        document[name] = {k: v for k, v in document[name].items() if v is not None}
    WORLD.barrier()
    return ldg.read_case(write_on_root(folder / "case.toml", tomli_w.dumps(document | tables)))
