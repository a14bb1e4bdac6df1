"""The time to the end of the first step with warm caches, against importing the stack."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parent
TURING = HERE.parent / "ldg_dolfinx" / "examples" / "turing.toml"
SCRIPTS = {
    "import": "from mpi4py import MPI; import dolfinx, dolfinx.fem.petsc",
    "script": "from problems import *\n"
    "ldg.solve(manufactured_skt(unit_box(2, 8)), ldg.Time(0.01, step=0.01))",
    "case file": "import ldg_dolfinx as ldg\n"
    f"case = ldg.read_case({str(TURING)!r})\n"
    "ldg.solve(case.problem, ldg.Time(1e-3, step=1e-3), space=case.space)",
}


def seconds(script: str, bytecode: str) -> float:
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": bytecode}
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], check=True, cwd=HERE, env=environment)
    return time.perf_counter() - started


with tempfile.TemporaryDirectory() as folder:
    rounds = [[seconds(script, folder) for script in SCRIPTS.values()] for _ in range(8)]
least = [min(times) for times in zip(*rounds, strict=True)]
for name, taken in zip(SCRIPTS, least, strict=True):
    print(f"{name}: {taken:.2f} s, ratio {taken / least[0]:.2f}")
