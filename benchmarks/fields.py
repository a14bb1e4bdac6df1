"""What fields cost: Krylov iterations, a step, and a diode's current-voltage curve."""

import argparse
import json
import resource
import subprocess
import time
from pathlib import Path

import numpy as np
import ufl

import ldg_dolfinx as ldg

IONS = {"p": 1, "n": -1}
CURRENTS = np.array([1.592664e-5, 1.815474e-2])
"""At 0.3 and 0.5 V, in A/cm², by extrapolated Scharfetter-Gummel."""


def electrolyte(dimension: int, cells: int, debye: float | None, crowded: bool) -> ldg.Problem:
    """Between two electrodes. Without a Debye length there is no field."""
    model = ldg.Model([[1, 0], [0, 1]], ldg.Boltzmann([1, 1]), species=list(IONS))
    if crowded:
        model = ldg.models.ion_transport([1, 1], species=list(IONS))
    finest = dict.fromkeys(("left", "right"), debye or 1)
    domain = ldg.box([0] * dimension, [1] * dimension, [cells] * dimension, finest=finest)
    initial = [lambda x: 0.2 + 0.06 * ufl.cos(2 * x[0] + 3 * x[dimension - 1])] * 2
    if debye is None:
        return ldg.Problem(model, domain, initial)
    walls = [ldg.Boundary("left", value={"phi": -1}), ldg.Boundary("right", value={"phi": 1})]
    field = ldg.Field("phi", permittivity=0.4 * debye**2, charges=IONS)
    return ldg.Problem(model, domain, initial, fields=field, boundaries=walls)


def krylov(arguments: argparse.Namespace) -> None:
    for debye in (1, 0.03, 1e-3):
        problem = electrolyte(arguments.dimension, arguments.cells, debye, crowded=False)
        result = ldg.solve(problem, ldg.Time(0.1, step=0.1), solver=ldg.Solver(linear="iterative"))
        counts, peak = result.statistics, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"{result.unknowns} unknowns, Debye length {debye}: "
            f"{counts['linear_iterations'] / counts['newton_iterations']:.1f} Krylov iterations, "
            f"{result.seconds['solve']:.1f} s, {peak:.2f} GB",
            flush=True,
        )


def cost(arguments: argparse.Namespace) -> None:
    for dimension, cells, steps in ((1, 100, 100), (2, 24, 10), (2, 96, 5), (3, 6, 5)):
        for crowded in (False, True):
            seconds = [
                min(
                    ldg.solve(problem, ldg.Time(1e-3 * steps, step=1e-3)).seconds["solve"]
                    for _ in range(2)
                )
                for problem in (electrolyte(dimension, cells, d, crowded) for d in (None, 0.2))
            ]
            kind = "crowded" if crowded else "point"
            print(f"{dimension}D, {cells} cells, {kind} ions: {seconds[1] / seconds[0]:.2f} times")


def diode(arguments: argparse.Namespace) -> None:
    def show(name: str, seconds: float, currents: np.ndarray) -> None:
        errors = np.abs(np.array(currents)[[2, 4]] / CURRENTS - 1)
        print(f"{name}: {seconds:.3f} s, off by {errors[0]:.1e} and {errors[1]:.1e}")

    path = Path(ldg.__file__).with_name("examples") / "diode.toml"
    # The ramp is so slow that each step is a steady state.
    ramp = {"boundary.1.value.psi": "t / 1e5 - built_in", "time": {"end": 5e4, "step": 1e4}}
    for cells, degree in ((80, 3), (80, 3), (40, 5)):  # the first fills the cache
        started = time.perf_counter()
        changes = {"mesh.cells": cells, "space.degree": degree, "output.every": 1e4}
        case = ldg.read_case(path, ramp | changes)
        fluxes = ldg.solve(case.problem, case.time, space=case.space, output=case.output).fluxes
        currents = 1.6e-19 * (fluxes["p"] - fluxes["n"])[::2]
        show(f"{cells} cells of degree {degree}", time.perf_counter() - started, currents)
    script = Path(__file__).with_name("peers") / "diode.py"
    for width in (6e-8, 3e-8, 1e-8, 3e-9, 1e-9):
        command = [arguments.python, "-P", script, str(width)]
        run = subprocess.run(command, capture_output=True, text=True, check=True)
        show(f"DEVSIM, {width:g} cm", **json.loads(run.stdout.splitlines()[-1]))


parser = argparse.ArgumentParser(description=__doc__)
studies = parser.add_subparsers(required=True)
for study, names in ((krylov, ["dimension", "cells"]), (cost, []), (diode, ["python"])):
    options = studies.add_parser(study.__name__)
    options.set_defaults(study=study)
    for name in names:
        options.add_argument(name, type=str if name == "python" else int)
chosen = parser.parse_args()
chosen.study(chosen)
