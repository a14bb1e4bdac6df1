"""Whole jobs beside NGSolve, py-pde and FiPy, on one core: `make benchmark`.

    compare.py PYTHON_OF_THE_PEERS [JOB ...]

Every solver starts from the initial datum alone. Its settings are the fastest that a short search
found to meet the job's error. "Solve" is the least of up to five runs without set-up, and "whole"
the first run with imports, set-up and what is compiled anew in each process. "First" is the same
for this solver with an empty cache. All code is for AVX2. It writes results/benchmark/peers.md.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from peers.jobs import JOBS

HERE, OUTPUT = Path(__file__).parent.absolute(), Path("results", "benchmark")
OURS = "ldg_dolfinx"
AVX2 = {
    "CC": str(HERE / "avx2-cc"),
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma",
}


def ours(cells: int, degree: int, simplices: bool = True, **more: float) -> tuple[str, dict]:
    return OURS, {"cells": cells, "degree": degree, "simplices": simplices, **more}


def ngsolve(*values: float) -> tuple[str, dict]:
    keys = "cells", "degree", "order", "steps", "ramp", "tolerance", "simplices"
    return "ngsolve", dict(zip(keys, values, strict=False))


def py_pde(cells: int, steps: int) -> tuple[str, dict]:
    return "py_pde", {"cells": cells, "steps": steps}


def fipy(cells: int, steps: int, sweeps: int) -> tuple[str, dict]:
    return "fipy", {"cells": cells, "steps": steps, "sweeps": sweeps}


REFERENCES = {
    "turing": ("cosines", {"modes": 24, "steps": 70_000}),
    "gray-scott": ours(24, 3, False, tolerance=1e-5),
    "binding": ours(128, 3, tolerance=1e-6),
}
"""Far finer runs. The other solvers' small errors against them show that they are right."""
RUNS = {
    "manufactured, equal settings": [
        ours(16, 3, newton=1e-8, step=0.5 / 40, order=2),
        ngsolve(16, 3, 2, 40, 4, 1e-8, True),
    ],
    "manufactured": [ours(4, 6, newton=1e-6, step=0.5 / 9, order=3), ngsolve(2, 7, 3, 5, 4, 1e-6)],
    "turing": [
        ours(6, 5, False, tolerance=1e-4),
        ngsolve(3, 9, 4, 100, 10, 1e-6),
    ],
    "turing, equal steps": [
        ours(6, 5, False, newton=1e-5, step=0.1, order=4),
        ngsolve(3, 9, 4, 100, 10, 1e-6),
    ],
    "gray-scott, as in the case file": [ours(24, 2), py_pde(96, 10_000)],
    "gray-scott": [
        ours(4, 4, False, tolerance=3e-3),
        ngsolve(8, 3, 3, 60, 8, 1e-4),
        py_pde(36, 1400),
    ],
    "front": [
        ours(16, 2, False, tolerance=1e-3),
        ngsolve(12, 2, 2, 6, 3, 1e-3),
        py_pde(32, 140),
        fipy(48, 30, 2),
    ],
    "binding": [
        ours(8, 2, newton=1e-3, step=0.015, order=2),
        ngsolve(8, 2, 3, 15, 12, 1e-4),
        py_pde(24, 450),
    ],
    "3D": [
        ours(4, 3, False, newton=1e-4, step=0.25, order=2),
        ngsolve(4, 3, 2, 5, 2, 1e-5),
    ],
}
"""py-pde and FiPy are of low order. They are left out where they fall far behind."""


def measure(job: str, name: str, settings: dict, cache: str) -> list:
    """The values at the job's points, and the seconds of the solve and of the whole."""
    python = sys.executable if name == OURS else Path(sys.argv[1]).absolute()
    command = [python, "-m", "peers", name, job, json.dumps(settings)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "XDG_CACHE_HOME": cache} | AVX2
    return json.loads(subprocess.check_output(command, cwd=HERE, env=environment).splitlines()[-1])


def error(name: str, values: list) -> float:
    job, stored = JOBS[name], OUTPUT / f"{name}.npy"
    if job.exact:
        misses = np.array(values)[:, 0] - job.exact(job.points.T, job.end)
        return float(np.sqrt(np.mean(misses**2)))
    if not stored.exists():
        with tempfile.TemporaryDirectory() as cache:
            np.save(stored, measure(name, *REFERENCES[name], cache)[0])
    return float(np.abs(values - np.load(stored)).max())


def main() -> None:
    OUTPUT.mkdir(parents=True, exist_ok=True)
    lines = [
        "| Job | Solver | Settings | Error | Solve, s | Whole, s | First, s |",
        "|---" * 7 + "|",
    ]
    for title, runs in RUNS.items():
        job = title.partition(",")[0]
        if job not in (sys.argv[2:] or JOBS):
            continue
        for name, settings in runs:
            with tempfile.TemporaryDirectory() as cache:
                rehearsal = settings | {"rehearsal": True}
                first = f"{measure(job, name, rehearsal, cache)[2]:.3g}" if name == OURS else ""
                values, solve, whole = measure(job, name, settings, cache)
            found, shown = error(job, values), ", ".join(f"{k} {v}" for k, v in settings.items())
            lines.append(
                f"| {title} | {name} | {shown} | {found:.1e}"
                f"{' (too large)' * (not found <= JOBS[job].error)} | {solve:.3g} | {whole:.3g} |"
                f" {first} |"
            )
            print(lines[-1], flush=True)
    (OUTPUT / "peers.md").write_text("\n".join([*lines, ""]))


if __name__ == "__main__":
    main()
