"""Krylov iterations to 1e-6, time and memory of one step with multigrid, at degree 2.

    [mpirun -n 2] python benchmarks/scaling.py PROBLEM DIMENSION CELLS [CELLS ...]

PROBLEM is skt, barenblatt, turing, or graded (SKT with cells that shrink towards a corner).
Memory is the peak so far, summed over the ranks, so list the meshes from small to large.
"""

import resource
import sys

from mpi4py import MPI

import numpy as np
from problems import barenblatt, example, manufactured_skt, unit_box

import ldg_dolfinx as ldg

name, dimension, world = sys.argv[1], int(sys.argv[2]), MPI.COMM_WORLD
for cells in map(int, sys.argv[3:]):
    domain, step = unit_box(dimension, cells), 0.002 if name == "barenblatt" else 0.1
    if name == "graded":
        x = domain.mesh.geometry.x
        x += 0.2 / cells * np.sin(1e3 * x @ np.arange(1, 10).reshape(3, 3)) * (x % 1 > 0)
        x **= 2
    if name == "turing":
        problem = example("turing", {"mesh.cells": [cells, cells]}).problem
    else:
        problem = (barenblatt if name == "barenblatt" else manufactured_skt)(domain)
    solver = ldg.Solver(linear="iterative", petsc={"ksp_rtol": 1e-6})
    result = ldg.solve(problem, ldg.Time(step, step=step), solver=solver)

    counts, seconds = result.statistics, result.seconds
    memory = world.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    halo = world.allreduce(domain.mesh.topology.index_map(dimension).num_ghosts, MPI.MAX)
    if world.rank == 0:
        print(
            f"{name} {dimension}D, {world.size} ranks: {result.unknowns} unknowns, "
            f"{counts['linear_iterations'] / counts['newton_iterations']:.1f} Krylov iterations in "
            f"each of {counts['newton_iterations']} Newton iterations, "
            f"set-up {seconds['setup']:.1f} s, "
            f"step {seconds['solve']:.2f} s, {1e6 * seconds['solve'] / result.unknowns:.0f} µs per "
            f"unknown, {memory:.2f} GB, at most {halo} ghost cells",
            flush=True,
        )
    del result
