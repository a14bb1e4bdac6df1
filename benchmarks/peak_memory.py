"""The peak resident memory of explicit runs with a million unknowns in 3D, against its estimate.

Each has a process of its own, and writes its results. In all it takes about two minutes.
"""

import resource
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

from radial_fronts import FRONTS

import ldg_dolfinx as ldg
from ldg_dolfinx.base import memory

_MESHES = {"hexahedra": (34, False), "tetrahedra": (26, True)}
_STEP, _STEPS = 1e-6, 8
"""Short steps, and more of them than a history holds."""


def measure(cells: int, simplices: bool, dirichlet: bool) -> str:
    front = replace(FRONTS["3D"], cells=cells, simplices=simplices)
    walls = [ldg.Boundary(value={"u": 0.01})] if dirichlet else []
    problem = replace(front.case().problem, boundaries=walls)
    time = ldg.Time(_STEPS * _STEP, max_step=_STEP, explicit=True)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        ldg.solve(problem, time, output=ldg.Output(folder, progress=False))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    count = cells**3 * (6 if simplices else 1)
    estimate = memory.BYTES_PER_RANK + memory.estimate(count, 3, simplices, 2, 1, explicit=True)
    return f"{peak / 1e9:.3f} GB, estimated at {estimate / 1e9:.3f} GB"


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, mesh in _MESHES.items():
            for walls in ("closed", "Dirichlet"):
                found = pool.submit(measure, *mesh, walls == "Dirichlet").result()
                print(f"{name:10} {walls:9} {found}", flush=True)
