"""The time to the end of the first step with a warm cache, against importing the stack."""

import subprocess
import sys
import time
from pathlib import Path

STACK = "from mpi4py import MPI; import dolfinx, dolfinx.fem.petsc"
FIRST_STEP = """
from problems import *
ldg.solve(manufactured_skt(unit_box(2, 8)), ldg.Time(0.01, step=0.01))
"""


def seconds(script: str) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parent)
    return time.perf_counter() - started


stack, ours = (min(seconds(script) for _ in range(4)) for script in (STACK, FIRST_STEP))
print(f"import {stack:.2f} s, first step {ours:.2f} s, ratio {ours / stack:.2f}")
