"""NGSolve: continuous elements in ρ, BDF, an exact Jacobian, and a factorisation that is reused."""

import math
import time
from types import SimpleNamespace

import ngsolve as ng
import numpy as np
import sympy
from ngsolve import meshes

from .jobs import Job

_FUNCTIONS = SimpleNamespace(cos=ng.cos, sin=ng.sin, step=lambda a: ng.IfPos(a, 1, 0))


def _extrapolation(new: float, past: list[float]) -> np.ndarray:
    return np.array([math.prod((new - s) / (t - s) for s in past if s != t) for t in past])


def _mesh(job: Job, cells: int, simplices: bool) -> ng.Mesh:
    if job.dimension == 1:
        return meshes.Make1DMesh(cells)
    if job.dimension == 3:
        return meshes.MakeStructured3DMesh(not simplices, cells)
    scaled = lambda x, y: (job.length * x, job.length * y)  # noqa: E731
    return meshes.MakeStructured2DMesh(not simplices, cells, cells, mapping=scaled)


def ngsolve(
    job: Job,
    cells: int,
    degree: int,
    order: int,
    steps: int,
    ramp: int,
    tolerance: float,
    simplices: bool = False,
) -> tuple[np.ndarray, float]:
    """BDF starts itself, with `ramp` more steps that each are 1.5 times the one before."""
    ng.SetNumThreads(1)
    mesh, x = _mesh(job, cells, simplices), [ng.x, ng.y, ng.z][: job.dimension]
    initial = job.initial(x, _FUNCTIONS)
    species = range(len(initial))
    walls = ["left" if job.held and not i else "" for i in species]
    space = ng.FESpace([ng.H1(mesh, order=degree, dirichlet=wall) for wall in walls])
    (trial, test), state, tau = space.TnT(), ng.GridFunction(space), ng.Parameter(1)
    dx, fine = ng.dx(bonus_intorder=degree // 2), ng.dx(bonus_intorder=8 if job.sources else 50)

    symbols = sympy.symbols("u v")[: len(initial)]
    A = sympy.Matrix(job.pressure(symbols)).jacobian(symbols)
    f = sympy.Matrix(job.reaction(symbols) if job.reaction else [0] * len(initial))

    def form(terms: list[tuple], at: list, **options: bool) -> ng.BilinearForm:
        """The sum of formulas in the densities, each times its factor."""
        made = ng.BilinearForm(space, **options)
        products = [sympy.lambdify(symbols, c)(*at) * factor for c, factor in terms if c != 0]
        made += sum(products[1:], products[0]).Compile() * dx
        return made

    rho, pairs = list(state.components), [(i, j) for i in species for j in species]
    mass = form([(1, trial[i] * test[i]) for i in species], rho).Assemble()
    diffusion = [(A[i, j], ng.grad(trial[j]) * ng.grad(test[i])) for i, j in pairs]
    losses = form(diffusion + [(-f[i], test[i]) for i in species], trial, nonassemble=True)
    terms = diffusion + [(1, trial[i] * test[i] / tau) for i in species]
    for i, j in pairs:
        terms.append((-f[i].diff(symbols[j]), trial[j] * test[i]))
        for k in species:
            terms.append((A[i, k].diff(symbols[j]), trial[j] * ng.grad(rho[k]) * ng.grad(test[i])))
    jacobian = form(terms, rho)
    start, *loads = (
        ng.LinearForm(sum((g[i] + ng.Parameter(0)) * test[i] for i in species) * fine)
        .Assemble()
        .vec
        for g in [initial, *(job.sources(x, _FUNCTIONS) if job.sources else [])]
    )
    if job.held:
        rho[0].Set(job.held, ng.BND)
    state.vec.data += mass.mat.Inverse(space.FreeDofs()) * (start - mass.mat * state.vec)

    lengths = np.minimum(1.5 ** np.arange(-ramp, steps), 1)
    values, times, past = state.vec.FV().NumPy(), [0.0], [state.vec.FV().NumPy().copy()]
    work, right, residual = (state.vec.CreateVector() for _ in range(3))
    inverse, started = None, time.perf_counter()
    for new in (job.end * lengths.cumsum() / lengths.sum()).tolist():
        gaps = new - np.array(times[:order])
        rate = float((1 / gaps).sum())
        work.FV().NumPy()[:] = np.dot(_extrapolation(new, times[:order]) / gaps, past[:order])
        right.data = mass.mat * work
        for k, load in enumerate(loads, 1):
            right.data += math.exp(-k * new) * load
        values[:], last = np.dot(_extrapolation(new, times), past), np.inf
        inverse = inverse if abs(rate * tau.Get() - 1) < 0.4 else None
        for _ in range(50):
            losses.Apply(state.vec, residual)
            residual.data += rate * (mass.mat * state.vec) - right
            if inverse is None:
                tau.Set(1 / rate)
                inverse = jacobian.Assemble().mat.Inverse(space.FreeDofs(), inverse="umfpack")
            work.data = inverse * residual
            state.vec.data -= work
            size = np.abs(work.FV().NumPy()).max()
            ratio, last = size / last, size
            if size * (ratio / (1 - ratio) if 0 < ratio < 0.5 else 1) < tolerance:
                break
            inverse = None if ratio > 0.3 else inverse
        else:
            raise RuntimeError("Newton's method did not converge")
        times, past = [new, *times[:order]], [values.copy(), *past[:order]]
    seconds = time.perf_counter() - started
    return np.array([u(mesh(*job.points.T)).ravel() for u in rho]).T, seconds
