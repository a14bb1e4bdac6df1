"""What patterns, fronts, many species and flows cost: costs.py [NAME ...]

`mpirun -n 2 python costs.py ranks` times the gain from a second rank.
With CC=benchmarks/avx2-cc, given as an absolute path, the code is for AVX2.
"""

import os
import resource
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from time import sleep

from mpi4py import MPI

import numpy as np
import ufl
from problems import barenblatt, fastest, manufactured_skt, unit_box

import ldg_dolfinx as ldg

WORLD = MPI.COMM_WORLD
WORK = "steps", "explicit_steps", "explicit_evaluations", "newton_iterations", "jacobians"


def report(name: str, result: ldg.Result, more: str = "") -> float:
    counts, seconds = result.statistics, result.seconds["solve"]
    work = ", ".join(f"{counts[key]} {key}" for key in WORK if counts[key])
    if WORLD.rank == 0:
        print(f"{name}: {result.unknowns} unknowns, {work}, {seconds:.2f} s {more}", flush=True)
    return seconds


def spots(cells: int, end: float = 500, comm: MPI.Comm = WORLD) -> ldg.Result:
    def reaction(rho: ufl.core.expr.Expr) -> list:
        u, v = rho
        return [0.04 * (1 - u) - u * v**2, u * v**2 - 0.1 * v]

    def initial(x: ufl.SpatialCoordinate) -> list:
        inside = ufl.conditional(ufl.And(x[0] < 0.05, x[1] < 0.05), 1, 0)
        return [1 - 0.5 * inside, 0.25 * inside]

    model = ldg.Model([[2e-5, 0], [0, 1e-5]], ldg.Boltzmann([1, 1]), reaction=reaction)
    problem = ldg.Problem(model, ldg.box([0, 0], [0.2, 0.2], [cells] * 2, comm=comm), initial)
    return ldg.solve(problem, end)


def gray_scott() -> None:
    spots(24, 1e-3)
    for cells in (24, 64, 128):
        report("Gray-Scott", spots(cells))


def ranks() -> None:
    """Under mpirun: the first rank alone, and all together. A whole copy of the problem on each
    rank then shows the most that the machine has to give."""

    def skt(dimension: int, cells: int, comm: MPI.Comm) -> ldg.Result:
        domain = unit_box(dimension, cells, comm)
        return ldg.solve(manufactured_skt(domain), ldg.Time(0.5, step=0.1))

    def spreading(dimension: int, cells: int, end: float, comm: MPI.Comm) -> ldg.Result:
        return ldg.solve(barenblatt(unit_box(dimension, cells, comm)), end)

    solves = [
        ("Barenblatt in 2D", partial(spreading, 2, 92, 0.004)),
        ("Barenblatt in 3D", partial(spreading, 3, 12, 0.02)),
        ("Gray-Scott", partial(spots, 64, 500)),
        ("SKT in 2D", partial(skt, 2, 65)),
        ("SKT in 3D", partial(skt, 3, 10)),
    ]
    for name, solve in solves if WORLD.size > 1 else ():
        alone, copies, together = [], [], []
        for _ in range(2):
            if WORLD.rank == 0:
                alone.append(solve(MPI.COMM_SELF).seconds["solve"])
            arrived = WORLD.Ibarrier()
            while not arrived.Test():
                sleep(0.05)  # a barrier would keep the core busy
            together.append(solve(WORLD))
            copies.append(WORLD.allreduce(solve(MPI.COMM_SELF).seconds["solve"], MPI.MAX))
        best, one = min(together, key=lambda r: r.seconds["solve"]), min(alone, default=0)
        gain, most = one / best.seconds["solve"], WORLD.size * one / min(copies)
        report(name, best, f"for {one:.2f} s on one rank: a gain of {gain:.2f}, of {most:.2f}")


def flow() -> None:
    """A vortex in a cube, at a cell Péclet number of 10."""

    def vortex(x: ufl.SpatialCoordinate) -> list:
        return [4 * x[0] * (1 - x[0]) * (1 - 2 * x[1]), -4 * x[1] * (1 - x[1]) * (1 - 2 * x[0]), 0]

    problem = ldg.Problem(
        *(ldg.Model(1 / 260, ldg.Boltzmann()), unit_box(3, 26)),
        lambda x: 1 + ufl.cos(3 * x[0] + 2 * x[1]) / 2,
        medium=ldg.Medium(velocity=vortex),
    )
    result = ldg.solve(problem, ldg.Time(0.5, step=0.5))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    report("Flow", result, f"after {result.seconds['setup']:.0f} s of set-up, in {memory:.1f} GB")


def sharp_wave() -> ldg.Result:
    model = ldg.Model(lambda rho: rho[0], ldg.Boltzmann(), reaction=lambda r: r[0] * (1 - r[0]))
    problem = ldg.Problem(
        *(model, ldg.box(0, 100, 200)),
        exact=lambda x, t: ufl.max_value(1 - ufl.exp((x[0] - 20) / np.sqrt(2) - t / 2), 0),
    )
    return ldg.solve(problem, 80, output=ldg.Output(times=[20, 40]))


def wave() -> None:
    result = sharp_wave()
    report("Sharp wave", result, f"and the mass {result.history['mass_rho'][-1]:.3f} for 75.154")


def smooth_and_empty() -> tuple[ldg.Problem, ldg.Problem]:
    empty = barenblatt(unit_box(2, 130))
    return replace(empty, exact=None, initial=lambda x: 0.5 + 0.25 * ufl.cos(np.pi * x[0])), empty


def front() -> None:
    (smooth, empty), time = smooth_and_empty(), ldg.Time(0.01, step=0.002)
    report("Smooth data", fastest(lambda: ldg.solve(smooth, time)))
    ldg.solve(barenblatt(unit_box(2, 30)), ldg.Time(1e-5, step=1e-5))  # compiles
    report("Barenblatt", ldg.solve(empty, time))


def chain(species: int, dimension: int = 2) -> ldg.Result:
    model = ldg.Model(
        *(np.eye(species), ldg.Boltzmann([1] * species)),
        reaction=lambda rho: [rho[(i - 1) % species] - rho[i] for i in range(species)],
    )
    problem = ldg.Problem(
        *(model, unit_box(dimension, 64 if dimension == 1 else 16)),
        lambda x: [2 + ufl.cos((1 + i % 3) * np.pi * x[0]) for i in range(species)],
    )
    return ldg.solve(problem, ldg.Time(0.01, step=0.001))


def species() -> None:
    for size in ((4, 1), (16, 1), (4, 2), (16, 2)):
        report("{} species in {}D".format(*size), fastest(lambda size=size: chain(*size)))
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, __file__, "cold"], env=os.environ | {"XDG_CACHE_HOME": folder}
        )


def cold() -> None:
    first, second = (chain(16, 1).seconds for _ in range(2))
    print(f"Set-up of 16 species, all compiled anew: {sum(first.values()) - second['solve']:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {f.__name__: f for f in (gray_scott, wave, front, species, ranks, flow, cold)}
    for name in sys.argv[1:] or list(studies)[:-1]:
        studies[name]()
