"""PFHub's benchmark 1b up to t = 1,000, beside FiPy.

    python benchmarks/spinodal.py [PYTHON_WITH_FIPY]

An error is the largest relative one of the energy at six times, against 256² cosines. The first row
is the run to t = 20 with no mesh given.
"""

import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from energies.spectral import spinodal

import ldg_dolfinx as ldg

TIMES = [20, 50, 100, 200, 500, 1000]
CASE = Path(ldg.__file__).with_name("examples") / "spinodal.toml"
OUR_MESHES = [(32, 1e-4), (48, 1e-5)]
"""The squares of degree 3 along a side, and the tolerance in time."""
FIPYS_MESHES = [(100, 0.03), (200, 0.03), (100, 0.005)]
"""The cells along a side, and the steps' share of the time."""


def ours(settings: dict, times: list[int]) -> tuple[float, np.ndarray]:
    case = ldg.read_case(CASE, {"output": {"times": times}, "time.end": times[-1]} | settings)
    started = time.process_time()
    result = ldg.solve(case.problem, case.time, space=case.space, output=case.output)
    history = result.history
    return time.process_time() - started, history["energy"][np.isin(history["t"], times)]


def report(name: str, seconds: float, energies: np.ndarray, right: list[float]) -> None:
    errors = np.abs(energies / np.array(right[: len(energies)]) - 1)
    print(f"{name:32}{seconds:7.1f} s, error {errors.max():.2%}", np.round(energies, 2), flush=True)


def main(python: str = "") -> None:
    right = spinodal(TIMES)
    print("By cosines:", np.round(right, 2))
    no_mesh = {"mesh": {"lower": [0, 0], "upper": [200, 200]}, "space": {}}
    ours({"mesh.cells": [32, 32]}, [1])  # This compiles.
    report("no mesh, to t = 20", *ours(no_mesh, TIMES[:1]), right)
    for cells, tolerance in OUR_MESHES:
        settings = {"mesh.cells": [cells, cells], "time.tolerance": tolerance}
        report(f"{cells}² squares, tolerance {tolerance:g}", *ours(settings, TIMES), right)
    for cells, share in FIPYS_MESHES if python else []:
        command = [python, "-m", "peers.spinodal", *map(str, (cells, share, *TIMES))]
        printed = subprocess.check_output(command, cwd=Path(__file__).parent)
        seconds, energies = json.loads(printed.splitlines()[-1])
        report(f"FiPy, {cells}² cells, share {share:g}", seconds, np.array(energies), right)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ldg.TrustWarning)
    main(*sys.argv[1:])
