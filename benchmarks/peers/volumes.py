"""py-pde and FiPy, on uniform grids."""

import time

import numpy as np
from scipy.ndimage import map_coordinates

from .jobs import NUMPY, Job

_SAMPLES = 4
"""Across a cell, for the mean of the initial datum."""


def _centres(job: Job, cells: int) -> list[np.ndarray]:
    line = (np.arange(cells) + 0.5) * job.length / cells
    return list(np.meshgrid(*[line] * job.dimension, indexing="ij"))


def _initial(job: Job, cells: int) -> np.ndarray:
    fine = np.array(job.initial(_centres(job, cells * _SAMPLES), NUMPY))
    shape = (len(fine), *(cells, _SAMPLES) * job.dimension)
    return fine.reshape(shape).mean(axis=tuple(range(2, len(shape), 2)))


def _at_points(job: Job, fields: np.ndarray) -> np.ndarray:
    places = job.points.T * len(fields[0]) / job.length - 0.5
    return np.array([map_coordinates(field, places, mode="reflect") for field in fields]).T


def py_pde(job: Job, cells: int, steps: int) -> tuple[np.ndarray, float]:
    """Finite differences and explicit Euler, compiled by Numba."""
    import pde
    import sympy

    grid = pde.CartesianGrid([[0, job.length]] * job.dimension, cells)
    state = pde.FieldCollection([pde.ScalarField(grid, v) for v in _initial(job, cells)])
    rho, rates, constants = sympy.symbols("u v")[: len(state)], {}, {}
    sources = job.sources(_centres(job, cells), NUMPY) if job.sources else []
    for i, name in enumerate(map(str, rho)):
        pressure = job.pressure(rho)[i]
        terms = [f"laplace({pressure})"] * (pressure != 0)
        terms += [f"({job.reaction(rho)[i]})"] if job.reaction else []
        for k, source in enumerate(sources, 1):
            constants[f"g{k}{name}"] = pde.ScalarField(grid, source[i])
            terms.append(f"exp(-{k} * t) * g{k}{name}")
        rates[name] = " + ".join(terms)
    walls = {"*": {"derivative": 0}} | ({"x-": {"value": job.held}} if job.held else {})
    solver = pde.EulerSolver(pde.PDE(rates, bc=walls, consts=constants), backend="numba")
    stepper = solver.make_stepper(state, job.end / steps)
    stepper(state.copy(), 0.0, job.end / steps)  # compiles
    seconds = []
    for field in (state.copy(), state):
        started = time.perf_counter()
        stepper(field, 0.0, job.end)
        seconds.append(time.perf_counter() - started)
    return _at_points(job, state.data), min(seconds)


def fipy(job: Job, cells: int, steps: int, sweeps: int) -> tuple[np.ndarray, float]:
    """Finite volumes, coupled, with backward Euler, Newton's method for f, and an LU solver."""
    import fipy as fp
    import sympy

    d, initial = job.dimension, _initial(job, cells)
    grid = (fp.Grid1D, fp.Grid2D, fp.Grid3D)[d - 1]
    mesh = grid(*[job.length / cells] * d, *[cells] * d)
    rho = [fp.CellVariable(mesh, value=v.T.ravel(), hasOld=True) for v in initial]
    if job.held:
        rho[0].constrain(job.held, mesh.facesLeft)
    symbols, decay = sympy.symbols("u v")[: len(rho)], fp.Variable(1.0)
    sources = job.sources(list(mesh.cellCenters.value), NUMPY) if job.sources else []

    def slope(terms: list, i: int, j: int) -> fp.CellVariable:
        return sympy.lambdify(symbols, sympy.diff(terms[i], symbols[j]))(*rho) + 0 * rho[0]

    system = None
    for i, own in enumerate(rho):
        rate = 0 * own
        for k, source in enumerate(sources, 1):
            rate += fp.CellVariable(mesh, value=source[i]) * decay**k
        rate += job.reaction(rho)[i] if job.reaction else 0
        for j, other in enumerate(rho):
            rate += fp.DiffusionTerm(slope(job.pressure(symbols), i, j).faceValue, var=other)
            if job.reaction:
                tangent = slope(job.reaction(symbols), i, j)
                rate += fp.ImplicitSourceTerm(tangent, var=other) - tangent * other
        equation = fp.TransientTerm(var=own) == rate
        system = equation if system is None else system & equation
    solver, started = fp.LinearLUSolver(tolerance=1e-10), time.perf_counter()
    for step in range(1, steps + 1):
        decay.value = np.exp(-step * job.end / steps)
        for variable in rho:
            variable.updateOld()
        for _ in range(sweeps):
            system.sweep(dt=job.end / steps, solver=solver)
    seconds = time.perf_counter() - started
    return _at_points(job, np.array([v.value.reshape([cells] * d).T for v in rho])), seconds
