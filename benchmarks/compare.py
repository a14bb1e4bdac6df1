"""This solver beside NGSolve, FiPy and py-pde, on one core: `make benchmark`.

It writes results/benchmark/peers.md and peers.png. Times leave out the set-up. The peers' BDF
runs start from exact values; this solver starts itself.
"""

import json
import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure
from problems import barenblatt, example, fastest, manufactured_skt, unit_box

import ldg_dolfinx as ldg

HERE = Path(__file__).parent
OUTPUT = Path("results", "benchmark")


def elements(cells: int, degree: int, order: int, steps: int, **more: bool) -> dict:
    return {"cells": cells, "degree": degree, "order": order, "steps": steps, **more}


SAME, VACUUM = elements(16, 3, 2, 40), elements(16, 3, 1, 20, vacuum=True)
RUNS = {
    "ldg": [
        SAME,
        *(
            elements(*s)
            for s in [
                (3, 4, 2, 3),
                (2, 6, 2, 4),
                (2, 7, 2, 7),
                (2, 9, 3, 10),
                (3, 7, 3, 10),
                (4, 6, 3, 12),
            ]
        ),
        VACUUM,
    ],
    "ngsolve": [SAME, *(elements(*s) for s in [(2, 6, 3, 4), (2, 8, 4, 4), (2, 8, 4, 6)]), VACUUM],
    "fipy": [{"cells": 32, "steps": 10, "sweeps": 2}, {"cells": 68, "steps": 40, "sweeps": 2}],
    "py_pde": [{"cells": 16}, {"cells": 34}],
}


def ours(cells: int, degree: int, order: int, steps: int, vacuum: bool = False) -> list[float]:
    """Newton's tolerance is 1e-8, as for NGSolve."""
    problem, end = (barenblatt, 0.02) if vacuum else (manufactured_skt, 0.5)
    time = ldg.Time(end, step=end / steps, order=order)
    options = {"space": ldg.Space(degree), "solver": ldg.Solver(tolerance=1e-8)}
    result = fastest(lambda: ldg.solve(problem(unit_box(2, cells)), time, **options))
    name = result.problem.model.species[0]
    return [result.errors["l2"][name], result.history[f"min_{name}"][-1], result.seconds["solve"]]


def peer(name: str, settings: dict) -> list[float]:
    command = [sys.argv[1], str(HERE / "peer_solvers.py"), name, json.dumps(settings)]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def mixed_over_condensed() -> float:
    """Per step of the Turing test. The plain mixed system takes a new Jacobian each iteration."""
    case = example("turing")

    def solve(steps: int, **options: object) -> ldg.Result:
        return ldg.solve(
            case.problem, ldg.Time(steps * 1e-3, step=1e-3), space=case.space, **options
        )

    condensed = fastest(lambda: solve(20)).seconds["solve"] / 20
    # Its first steps take more iterations, and are left out in its favour.
    marks: list[float] = []
    solve(
        5,
        solver=ldg.Solver("mixed", jacobian="fresh"),
        callback=lambda r: marks.append(r.seconds["solve"]),
    )
    mixed = (marks[4] - marks[2]) / 2
    print(f"Turing, per step: mixed {mixed:.3g} s, condensed {condensed:.3g} s")
    return mixed / condensed


def main() -> None:
    lines = [
        "| Solver | Settings | L² error | Smallest density | Seconds |",
        "|---|---|---|---|---|",
    ]
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    found: dict[str, list[list[float]]] = {}
    for name, runs in RUNS.items():
        for settings in runs:
            error, least, seconds = ours(**settings) if name == "ldg" else peer(name, settings)
            shown = ", ".join(f"{key} {value}" for key, value in settings.items())
            lines.append(f"| {name} | {shown} | {error:.2e} | {least:.2g} | {seconds:.3g} |")
            print(lines[-1], flush=True)
            if settings is not VACUUM:
                found.setdefault(name, []).append([seconds, error])
        axes.loglog(*zip(*found[name], strict=True), "o", label=name)
    axes.set(xlabel="seconds", ylabel="L² error", title="Manufactured SKT problem, one core")
    axes.legend()

    def best(name: str, error: float) -> float:
        return min((s for s, e in found[name] if e <= error), default=float("nan"))

    ratios = {
        "Ours over NGSolve, same settings": found["ldg"][0][0] / found["ngsolve"][0][0],
        "Ours over NGSolve, to 1e-6": best("ldg", 1e-6) / best("ngsolve", 1e-6),
        "FiPy over ours, to 5.3e-5": best("fipy", 5.3e-5) / best("ldg", 5.3e-5),
        "py-pde over ours, to 2e-4": best("py_pde", 2e-4) / best("ldg", 2e-4),
        "Mixed over condensed": mixed_over_condensed(),
    }
    summary = [f"- {name}: {ratio:.3g}" for name, ratio in ratios.items()]
    print(*summary, sep="\n")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / "peers.md").write_text("\n".join([*lines, "", *summary, ""]))
    figure.savefig(OUTPUT / "peers.png")


if __name__ == "__main__":
    main()
