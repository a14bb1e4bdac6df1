"""python -m peers SOLVER JOB SETTINGS prints the values at the points, and the times, as JSON."""

import json
import sys
import time
from importlib import import_module

from .jobs import JOBS

MODULES = {"ldg_dolfinx": "ours", "ngsolve": "elements", "py_pde": "volumes", "fipy": "volumes"}

started, (name, job, settings) = time.perf_counter(), sys.argv[1:]
solve = getattr(import_module(f"peers.{MODULES.get(name, name)}"), name)
options = json.loads(settings)
most = 1 if options.pop("rehearsal", False) else 5
runs = [solve(JOBS[job], **options)]
whole = time.perf_counter() - started
while len(runs) < most and time.perf_counter() - started < 5:
    runs.append(solve(JOBS[job], **options))
print(json.dumps([runs[0][0].tolist(), min(seconds for _, seconds in runs), whole]))
