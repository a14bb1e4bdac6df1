"""The shares of a run that go to the error estimate, and to watching smooth data.

    python benchmarks/overhead.py

Each is the time spent in that code, set-up included, over the time of the whole warm run.
"""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import ufl

import ldg_dolfinx as ldg
from ldg_dolfinx.physics.data.inventory import Inventory
from ldg_dolfinx.physics.data.refinement import Refinement
from ldg_dolfinx.physics.data.timeline import Timeline
from ldg_dolfinx.results.observers.resolution import Resolution
from ldg_dolfinx.stepping.landing import Landing
from ldg_dolfinx.stepping.source_error import SourceError

WATCHED = {
    "estimate": {Resolution: ["__init__", "step", "output"]},
    "data": {
        Inventory: ["__init__"],
        Refinement: ["__init__", "at"],
        Timeline: ["__init__", "is_at"],
        Landing: ["__call__"],
        SourceError: ["__init__", "__call__"],
    },
}
spent: Counter[str] = Counter()


def timed(part: str, method: Callable) -> Callable:
    def wrapper(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        try:
            return method(*arguments, **options)
        finally:
            spent[part] += time.perf_counter() - start

    return wrapper


def runs() -> dict[str, Callable[[], ldg.Result]]:
    def example(name: str) -> Callable[[], ldg.Result]:
        case = ldg.read_case(Path(ldg.__file__).with_name("examples") / f"{name}.toml")
        return lambda: ldg.solve(case.problem, case.time, space=case.space, output=case.output)

    def driven(cells: list[int], source: Callable) -> Callable[[], ldg.Result]:
        model = ldg.Model(0.1, ldg.Boltzmann(), reaction=lambda rho: -rho[0], species=["c"])
        problem = ldg.Problem(model, ldg.box([0] * len(cells), [1] * len(cells), cells), 1)
        return lambda: ldg.solve(replace(problem, source=source), 20)

    return {
        **{name: example(name) for name in ("turing", "maxwell-stefan", "porous-medium")},
        "standing wave, 1D": driven([32], lambda x, t: 1 + ufl.sin(t) * ufl.cos(3 * x[0])),
        "moving wave, 1D": driven([32], lambda x, t: 1 + ufl.sin(t - 3 * x[0])),
        "moving wave, 2D": driven([16, 16], lambda x, t: 1 + ufl.sin(t - 3 * x[0])),
    }


def main() -> None:
    for part, classes in WATCHED.items():
        for kind, names in classes.items():
            for name in names:
                setattr(kind, name, timed(part, getattr(kind, name)))
    for name, run in runs().items():
        run()
        spent.clear()
        result = timed("run", run)()
        shares = ", ".join(f"{part} {spent[part] / spent['run']:.1%}" for part in WATCHED)
        print(f"{name:20}{result.statistics['steps']:5} steps {spent['run']:6.2f} s: {shares}")


if __name__ == "__main__":
    main()
