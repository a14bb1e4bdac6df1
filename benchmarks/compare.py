"""This solver beside NGSolve, FiPy and py-pde, on one core: `make benchmark`.

It writes results/benchmark/peers.md and peers.png. Times leave out the set-up, and are the least
of several runs, taken in turns since the machine's speed drifts. NGSolve starts BDF from exact
values, and so does "ldg, exact start". All others start from the initial datum.
"""

import json
import subprocess
import sys
import time as clock
from collections.abc import Callable
from pathlib import Path

import numpy as np
from exact_start import solve_from_exact
from matplotlib.figure import Figure
from problems import barenblatt, example, fastest, manufactured_skt, unit_box

import ldg_dolfinx as ldg

HERE = Path(__file__).parent
OUTPUT = Path("results", "benchmark")
ROUNDS = 3
EXACT = "ldg, exact start"


def elements(cells: int, degree: int, order: int, steps: int, **more: float) -> dict:
    return {"cells": cells, "degree": degree, "order": order, "steps": steps, **more}


SAME = elements(16, 3, 2, 40)
SMOOTH = {
    EXACT: [SAME, elements(4, 6, 4, 4), elements(6, 5, 4, 4)],
    "ngsolve": [SAME, elements(2, 6, 3, 4), elements(2, 8, 4, 4), elements(2, 8, 4, 6)],
    "ldg": [
        SAME,
        elements(3, 4, 1, 4, tolerance=1e-3),
        elements(4, 4, 2, 2, tolerance=1e-4),
        elements(4, 6, 3, 10, tolerance=1e-7),
    ],
    "fipy": [{"cells": 32, "steps": 10, "sweeps": 2}, {"cells": 76, "steps": 20, "sweeps": 2}],
    "py_pde": [{"cells": 16}, {"cells": 34}],
}
VACUUM = {
    "ldg": elements(16, 3, 1, 20, vacuum=True),
    "ngsolve": elements(16, 3, 1, 20, vacuum=True),
    "fipy_vacuum": {"cells": 64, "steps": 20, "sweeps": 3},
    "py_pde_vacuum": {"cells": 64},
}


def ours(
    solve: Callable[..., ldg.Result],
    cells: int,
    degree: int,
    order: int,
    steps: int,
    tolerance: float = 1e-8,
    vacuum: bool = False,
) -> list[float]:
    """Newton's tolerance is by default that of NGSolve's runs."""
    problem, end = (barenblatt, 0.02) if vacuum else (manufactured_skt, 0.5)
    time = ldg.Time(end, step=end / steps, order=order)
    options = {"space": ldg.Space(degree), "solver": ldg.Solver(tolerance=tolerance)}
    result = fastest(lambda: solve(problem(unit_box(2, cells)), time, **options))
    name = result.problem.model.species[0]
    return [result.errors["l2"][name], result.history[f"min_{name}"][-1], result.seconds["solve"]]


def measure(name: str, settings: dict) -> list[float]:
    """The error, the smallest density and the seconds."""
    if name in ("ldg", EXACT):
        return ours(solve_from_exact if name == EXACT else ldg.solve, **settings)
    command = [sys.argv[1], str(HERE / "peer_solvers.py"), name, json.dumps(settings)]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def mixed_over_condensed() -> float:
    """Per step of the Turing test. The plain mixed system takes a new Jacobian each iteration."""
    case = example("turing")

    def solve(steps: int, **options: object) -> ldg.Result:
        return ldg.solve(
            case.problem, ldg.Time(steps * 1e-3, step=1e-3), space=case.space, **options
        )

    # The machine's speed drifts, so the two take turns and each gets its mean.
    turns: list[float] = []
    pauses: list[float] = []

    def condensed_turn(result: ldg.Result) -> None:
        started = clock.perf_counter()
        turns.append(solve(20).seconds["solve"] / 20)
        pauses.append(clock.perf_counter() - started)

    solve(1)  # compiles
    plain = ldg.Solver("mixed", jacobian="fresh")
    mixed = (solve(20, solver=plain, callback=condensed_turn).seconds["solve"] - sum(pauses)) / 20
    condensed = float(np.mean(turns))
    print(f"Turing, per step: mixed {mixed:.3g} s, condensed {condensed:.3g} s")
    return mixed / condensed


def main() -> None:
    runs = [(name, settings) for name, listed in SMOOTH.items() for settings in listed]
    rounds = [[measure(*run) for run in runs] for _ in range(ROUNDS)]
    smooth = list(zip(runs, np.min(rounds, axis=0), strict=True))
    lines = ["| Solver | Settings | L² error | Smallest density | Seconds |", "|---" * 5 + "|"]
    for (name, settings), (error, least, seconds) in [
        *smooth,
        *((run, measure(*run)) for run in VACUUM.items()),
    ]:
        shown = ", ".join(f"{key} {value}" for key, value in settings.items())
        lines.append(f"| {name} | {shown} | {error:.2e} | {least:.2g} | {seconds:.3g} |")

    figure = Figure(layout="constrained")
    axes = figure.subplots()
    found = {name: np.array([row for run, row in smooth if run[0] == name]) for name in SMOOTH}
    for (name, rows), marker in zip(found.items(), "osD^v", strict=True):
        axes.loglog(rows[:, 2], rows[:, 0], marker, label=name)
    axes.set(xlabel="seconds", ylabel="L² error", title="Manufactured SKT problem, one core")
    axes.legend()

    def best(name: str, error: float) -> float:
        return min((s for e, _, s in found[name] if e <= error), default=np.nan)

    ratios = {}
    for name in (EXACT, "ldg"):
        ratios[f"{name} over NGSolve, same settings"] = found[name][0, 2] / found["ngsolve"][0, 2]
        ratios[f"{name} over NGSolve, to 1e-6"] = best(name, 1e-6) / best("ngsolve", 1e-6)
    ratios["FiPy over ldg, to 5e-5"] = best("fipy", 5e-5) / best("ldg", 5e-5)
    ratios["py-pde over ldg, to 2e-4"] = best("py_pde", 2e-4) / best("ldg", 2e-4)
    ratios["Mixed over condensed"] = mixed_over_condensed()
    summary = [f"- {name}: {ratio:.3g}" for name, ratio in ratios.items()]
    print(*lines, *summary, sep="\n")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / "peers.md").write_text("\n".join([*lines, "", *summary, ""]))
    figure.savefig(OUTPUT / "peers.png")


if __name__ == "__main__":
    main()
