"""Other solvers on the manufactured SKT problem and on a vacuum. It runs in their environment.

    peer_solvers.py FUNCTION '{"keyword": value}'

prints the L² error of the first species, its smallest value at the end, and the seconds without
set-up.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

END, VACUUM_END = 0.5, 0.02
BDF = {
    1: [1, -1],
    2: [3 / 2, -2, 1 / 2],
    3: [11 / 6, -3, 3 / 2, -1 / 3],
    4: [25 / 12, -4, 3, -4 / 3, 1 / 4],
}


def skt_data(x: Any, y: Any, cos: Callable, sin: Callable) -> tuple[list, list, list]:
    """φ, g and h in ρᵢ = 0.5 + e⁻ᵗφᵢ and its source e⁻ᵗgᵢ + e⁻²ᵗhᵢ."""
    pi, waves = np.pi, [(2 * np.pi, np.pi), (np.pi, 2 * np.pi)]
    phi = [0.25 * cos(a * x) * cos(b * y) for a, b in waves]
    dx = [-0.25 * a * sin(a * x) * cos(b * y) for a, b in waves]
    dy = [-0.25 * b * cos(a * x) * sin(b * y) for a, b in waves]
    both = phi[0] + phi[1]
    g = [-p + 5 * pi**2 * (p + 0.5 * both) for p in phi]
    h = [
        10 * pi**2 * phi[i] * both - 2 * (dx[i] * (dx[0] + dx[1]) + dy[i] * (dy[0] + dy[1]))
        for i in range(2)
    ]
    return phi, g, h


def barenblatt(x: Any, y: Any, t: float) -> Any:
    """Its positive part solves ∂ₜρ = Δρ²."""
    spread = (1 + 51.2 * t) ** 0.5
    return 0.8 * (1 - 4 * (x**2 + y**2) / spread) / spread


def barenblatt_result(x: Any, y: Any, rho: np.ndarray, seconds: float) -> list[float]:
    return [np.sqrt(np.mean((rho - barenblatt(x, y, VACUUM_END).clip(0)) ** 2)), rho.min(), seconds]


def ngsolve(cells: int, degree: int, order: int, steps: int, vacuum: bool = False) -> list[float]:
    """Continuous elements in ρ: the load apart, the Jacobian by hand, its factorisation reused."""
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured2DMesh

    ng.SetNumThreads(1)
    mesh = MakeStructured2DMesh(quads=False, nx=cells, ny=cells)
    species, end = (1, VACUUM_END) if vacuum else (2, END)
    space = ng.FESpace([ng.H1(mesh, order=degree)] * species)
    trial, test = space.TnT()
    state, tau = ng.GridFunction(space), end / steps
    rho, (phi, g, h) = state.components, skt_data(ng.x, ng.y, ng.cos, ng.sin)

    def exact(t: float, i: int) -> Any:
        if not vacuum:
            return 0.5 + np.exp(-t) * phi[i]
        core = barenblatt(ng.x, ng.y, t)
        return ng.IfPos(core, core, 0)

    def flux(u: Any, v: Any, i: int) -> Any:
        """Bilinear, and ∇(ρᵢ Σρ) for u = v = ρ."""
        return ng.grad(u[i]) * sum(v) + u[i] * sum(map(ng.grad, v[1:]), ng.grad(v[0]))

    indices, dx = range(species), ng.dx(bonus_intorder=degree // 2)
    mass = ng.BilinearForm(sum(u * v for u, v in zip(trial, test, strict=True)) * ng.dx).Assemble()
    diffusion = ng.BilinearForm(space, nonassemble=True)
    diffusion += sum(flux(trial, trial, i) * ng.grad(test[i]) for i in indices).Compile() * dx
    jacobian = ng.BilinearForm(space)
    jacobian += (
        sum(
            BDF[order][0] / tau * trial[i] * test[i]
            + (flux(trial, rho, i) + flux(rho, trial, i)) * ng.grad(test[i])
            for i in indices
        ).Compile()
        * dx
    )
    loads = [
        ng.LinearForm(sum(f[i] * test[i] for i in indices) * ng.dx(bonus_intorder=4)).Assemble().vec
        for f in (g, h)
    ]
    past = []
    for k in range(order):  # exact starting values
        for i in indices:
            rho[i].Set(exact(k * tau, i), bonus_intorder=4)
        past.insert(0, state.vec.FV().NumPy().copy())
    work, right, residual, update = (state.vec.CreateVector() for _ in range(4))
    inverse, started = None, time.perf_counter()
    for step in range(order, steps + 1):
        decay = 0.0 if vacuum else float(np.exp(-step * tau))
        work.FV().NumPy()[:] = np.dot(BDF[order][1:], past) / tau
        right.data = decay * loads[0] + decay**2 * loads[1] - mass.mat * work
        guess = {1: [1], 2: [2, -1], 3: [3, -3, 1], 4: [4, -6, 4, -1]}[order]
        state.vec.FV().NumPy()[:], last = np.dot(guess, past), np.inf
        for _ in range(50):
            diffusion.Apply(state.vec, residual)
            residual.data += BDF[order][0] / tau * (mass.mat * state.vec) - right
            if inverse is None:
                inverse = jacobian.Assemble().mat.Inverse(inverse="umfpack")
            update.data = inverse * residual
            state.vec.data -= update
            size = np.abs(update.FV().NumPy()).max()
            rate, last = size / last, size
            if size * (rate / (1 - rate) if 0 < rate < 0.5 else 1) < 1e-8:
                break
            inverse = None if rate > 0.2 else inverse
        else:
            raise RuntimeError("Newton's method did not converge")
        past = [state.vec.FV().NumPy().copy(), *past[:-1]]
    seconds = time.perf_counter() - started
    error = np.sqrt(ng.Integrate((rho[0] - exact(end, 0)) ** 2, mesh, order=2 * degree + 6))
    x, y = np.random.default_rng(0).random((2, 20000))
    return [error, rho[0](mesh(x, y)).min(), seconds]


def fipy(cells: int, steps: int, sweeps: int) -> list[float]:
    """Finite volumes, coupled, with an LU solver."""
    import fipy as fp

    mesh = fp.Grid2D(nx=cells, ny=cells, dx=1 / cells, dy=1 / cells)
    phi, g, h = skt_data(*mesh.cellCenters.value, np.cos, np.sin)
    u, v = (fp.CellVariable(mesh, value=0.5 + p, hasOld=True) for p in phi)
    sources = [fp.CellVariable(mesh, value=0.0) for _ in phi]
    first, second = (
        fp.TransientTerm(var=a)
        == fp.DiffusionTerm((2 * a + b).faceValue, var=a) + fp.DiffusionTerm(a.faceValue, var=b) + s
        for a, b, s in ((u, v, sources[0]), (v, u, sources[1]))
    )
    system, solver, started = (
        first & second,
        fp.LinearLUSolver(tolerance=1e-10),
        time.perf_counter(),
    )
    for step in range(1, steps + 1):
        decay = np.exp(-step * END / steps)
        for i, variable in enumerate((u, v)):
            variable.updateOld()
            sources[i].value = decay * g[i] + decay**2 * h[i]
        for _ in range(sweeps):
            system.sweep(dt=END / steps, solver=solver)
    error = np.sqrt(np.mean((u.value - 0.5 - decay * phi[0]) ** 2))
    return [error, u.value.min(), time.perf_counter() - started]


def fipy_vacuum(cells: int, steps: int, sweeps: int) -> list[float]:
    import fipy as fp

    mesh = fp.Grid2D(nx=cells, ny=cells, dx=1 / cells, dy=1 / cells)
    x, y = mesh.cellCenters.value
    rho = fp.CellVariable(mesh, value=barenblatt(x, y, 0).clip(0), hasOld=True)
    equation = fp.TransientTerm() == fp.DiffusionTerm((2 * rho).faceValue)
    solver, started = fp.LinearLUSolver(tolerance=1e-10), time.perf_counter()
    for _ in range(steps):
        rho.updateOld()
        for _ in range(sweeps):
            equation.sweep(rho, dt=VACUUM_END / steps, solver=solver)
    return barenblatt_result(x, y, rho.value, time.perf_counter() - started)


def py_pde(cells: int) -> list[float]:
    """Finite differences and explicit Euler at the stability limit, compiled by Numba."""
    import pde

    grid = pde.CartesianGrid([[0, 1], [0, 1]], cells)
    phi, g, h = skt_data(*np.moveaxis(grid.cell_coords, -1, 0), np.cos, np.sin)
    fields = dict(
        zip(["gu", "gv", "hu", "hv"], (pde.ScalarField(grid, f) for f in g + h), strict=True)
    )
    rates = {s: f"laplace({s} * (u + v)) + exp(-t) * g{s} + exp(-2 * t) * h{s}" for s in "uv"}
    state = pde.FieldCollection([pde.ScalarField(grid, 0.5 + p) for p in phi])
    seconds = _euler(pde.PDE(rates, consts=fields), state, END, 11 * cells**2)
    error = np.sqrt(np.mean((state[0].data - 0.5 - np.exp(-END) * phi[0]) ** 2))
    return [error, state[0].data.min(), seconds]


def py_pde_vacuum(cells: int) -> list[float]:
    import pde

    grid = pde.CartesianGrid([[0, 1], [0, 1]], cells)
    x, y = np.moveaxis(grid.cell_coords, -1, 0)
    state = pde.ScalarField(grid, barenblatt(x, y, 0).clip(0))
    seconds = _euler(pde.PDE({"u": "laplace(u**2)"}), state, VACUUM_END, 6.4 * cells**2)
    return barenblatt_result(x, y, state.data, seconds)


def _euler(equation: Any, state: Any, end: float, steps_per_time: float) -> float:
    """Advance `state`, and return the seconds."""
    import pde

    solver = pde.EulerSolver(equation, backend="numba")
    stepper = solver.make_stepper(state, end / np.ceil(end * steps_per_time))
    seconds = []
    for field in (state.copy(), state.copy(), state):  # the first run compiles
        started = time.perf_counter()
        stepper(field, 0.0, end)
        seconds.append(time.perf_counter() - started)
    return min(seconds)


if __name__ == "__main__":
    solve = {f.__name__: f for f in (ngsolve, fipy, fipy_vacuum, py_pde, py_pde_vacuum)}[
        sys.argv[1]
    ]
    runs = [solve(**json.loads(sys.argv[2])) for _ in range(5 if solve is ngsolve else 1)]
    print(json.dumps(np.min(runs, axis=0).tolist()))
