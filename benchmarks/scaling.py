"""Krylov iterations, time and memory of a solve with multigrid, at degree 2.

    [mpirun -n 2] python benchmarks/scaling.py PROBLEM DIMENSION CELLS [CELLS ...]

PROBLEM is skt, barenblatt, turing (2D), or graded: SKT on an unstructured mesh by Gmsh, whose cells
shrink from 1/CELLS to a fiftieth of that towards a corner.
Memory is the peak so far, summed over the ranks, so list the meshes from small to large.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

from problems import barenblatt, example, manufactured_skt, unit_box

import ldg_dolfinx as ldg

GRADED = """SetFactory("OpenCASCADE");
{shape};
Field[1] = MathEval;
Field[1].F = "(0.02 + Sqrt((x^2 + y^2 + z^2) / {dimension})) / {cells}";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
"""
SHAPES = {2: "Rectangle(1) = {0, 0, 0, 1, 1}", 3: "Box(1) = {0, 0, 0, 1, 1, 1}"}


def graded(dimension: int, cells: int) -> ldg.Domain:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "graded.geo")
        path.write_text(GRADED.format(shape=SHAPES[dimension], dimension=dimension, cells=cells))
        if MPI.COMM_WORLD.rank == 0:
            mesher = [sys.executable, Path(sys.executable).with_name("gmsh")]
            subprocess.run([*mesher, path, f"-{dimension}", "-v", "0"], check=True)
        return ldg.read_mesh(path.with_suffix(".msh"))


PROBLEMS = {
    "skt": lambda *size: manufactured_skt(unit_box(*size)),
    "graded": lambda *size: manufactured_skt(graded(*size)),
    "barenblatt": lambda *size: barenblatt(unit_box(*size)),
    "turing": lambda _, cells: example("turing", {"mesh.cells": [cells, cells]}).problem,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("problem", choices=PROBLEMS)
parser.add_argument("dimension", type=int, choices=[2, 3])
parser.add_argument("cells", type=int, nargs="+")
parser.add_argument("--rtol", type=float, default=1e-6, help="of GMRES. The solver's own is 1e-3.")
parser.add_argument("--steps", type=int, default=1)
parser.add_argument("--default", action="store_true", help="the default solver, in place of GMRES")
arguments = parser.parse_args()
name, dimension, world = arguments.problem, arguments.dimension, MPI.COMM_WORLD
for cells in arguments.cells:
    problem, step = PROBLEMS[name](dimension, cells), 0.002 if name == "barenblatt" else 0.1
    solver = ldg.Solver(linear="iterative", petsc={"ksp_rtol": arguments.rtol})
    solver = ldg.Solver() if arguments.default else solver
    result = ldg.solve(problem, ldg.Time(arguments.steps * step, step=step), solver=solver)

    counts, seconds = result.statistics, result.seconds
    memory = world.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    halo = world.allreduce(problem.domain.mesh.topology.index_map(dimension).num_ghosts, MPI.MAX)
    if world.rank == 0:
        print(
            f"{name} {dimension}D, {world.size} ranks: {result.unknowns} unknowns, "
            f"{counts['linear_iterations'] / counts['newton_iterations']:.1f} Krylov iterations in "
            f"each of {counts['newton_iterations']} Newton iterations, "
            f"set-up {seconds['setup']:.1f} s, "
            f"solve {seconds['solve']:.2f} s, {1e6 * seconds['solve'] / result.unknowns:.0f} µs "
            f"per unknown, {memory:.2f} GB, at most {halo} ghost cells",
            flush=True,
        )
    del result
