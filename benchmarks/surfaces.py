"""What a surface adds to the time of a run, at about 1e5 unknowns in the bulk.

    python benchmarks/surfaces.py

The run without the surface has the same law at its wall, with the coverage held at its first value.
Each time is the least of two runs, and includes the set-up.
"""

import argparse
import time

import ufl

import ldg_dolfinx as ldg

MESHES = {2: (129, True), 3: (15, False)}
"""By dimension, the cells along each axis, and whether they are simplices."""
CASES = {
    "smooth": {},
    "smooth, fixed sites": {"diffusion": None},
    "smooth, fast binding": {"rate": 1e8},
    "empty at first": {"empty": True},
    "a front": {"front": True},
}


def problem(
    dimension: int,
    *,
    with_surface: bool,
    diffusion: float | None = 0.1,
    rate: float = 1.0,
    empty: bool = False,
    front: bool = False,
) -> ldg.Problem:
    cells, simplices = MESHES[dimension]
    cells = round(cells / 2**0.5) if simplices else cells
    domain = ldg.box([0] * dimension, [1] * dimension, [cells] * dimension, simplices=simplices)
    k = ufl.variable(rate)

    def binding(u: ufl.core.expr.Expr, m: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return k * (u * (1 - m) - m)

    def initial(x: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        if front:
            return ufl.max_value(1 - 4 * ufl.dot(x, x), 0)
        return 0 * x[0] if empty else 1 + ufl.cos(3 * x[0]) * ufl.cos(2 * x[1]) / 2

    bulk = ldg.Model((lambda rho: rho[0]) if front else 1.0, species=["u"])
    coverage = 0.0 if front else 0.3
    if not with_surface:
        wall = ldg.Boundary(flux={"u": lambda rho: -binding(rho[0], coverage)})
        return ldg.Problem(bulk, domain, initial, boundaries=wall)
    on_wall = ldg.Model(
        diffusion,
        reaction=lambda rho, bulk: binding(bulk[0], rho[0]),
        species=["m"],
        bounds={"m": (0, 1)},
    )
    wall = ldg.Boundary(flux={"u": lambda rho, surface: -binding(rho[0], surface[0])})
    surface = ldg.Surface("all", on_wall, coverage)
    return ldg.Problem(bulk, domain, initial, boundaries=wall, surfaces=surface)


def timed(dimension: int, repeats: int, **options: object) -> tuple[float, ldg.Result]:
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = ldg.solve(problem(dimension, **options), 0.1)
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", type=int, nargs="+", default=list(MESHES))
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    for dimension in arguments.dimensions:
        for name in arguments.cases:
            (alone, first), (coupled, second) = (
                timed(dimension, arguments.repeats, with_surface=with_surface, **CASES[name])
                for with_surface in (False, True)
            )
            counts = ", ".join(
                f"{key} {first.statistics[key]} and {second.statistics[key]}"
                for key in ("steps", "explicit_steps", "jacobians", "linear_iterations")
            )
            print(
                f"{dimension}D, {name}, {first.unknowns} unknowns: {alone:.1f} s alone, "
                f"{coupled:.1f} s with the surface, ratio {coupled / alone:.2f}; {counts}",
                flush=True,
            )


if __name__ == "__main__":
    main()
