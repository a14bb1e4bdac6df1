"""What a convolution costs in 2D, beside the same run with the density in its place.

    python benchmarks/convolutions.py [--runs 2] [NAME ...]
    python benchmarks/convolutions.py --growth

A time includes the set-up, and is the least of a few runs after one that compiles. The densities
have 1e5 unknowns. With --growth, ten fixed steps are timed from 1e5 to 1e6 unknowns, each in a
process of its own, whose peak memory is read too.
"""

import argparse
import resource
import subprocess
import sys
import time

import numpy as np
import ufl

import ldg_dolfinx as ldg
from ldg_dolfinx.formulas.symbolic import Expr

SIDE = 10.0
REACHES = (0.2, 2.0, 20.0)
"""Two cells, a fifth of the square, and all of it."""


def wave(x: Expr) -> Expr:
    return 0.5 + 0.3 * ufl.cos(np.pi * x[0] / 5) * ufl.sin(2 * np.pi * x[1] / 5)


def seed(x: Expr) -> Expr:
    return ufl.max_value(1 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2, 0)


def problem(kind: str, reach: float | None, unknowns: float = 1e5) -> ldg.Problem:
    """A problem of this kind, whose convolution is a mean over a disc. None leaves it out."""
    simplices = kind == "triangles"
    cells = round(np.sqrt(unknowns / (12 if simplices else 9)))
    domain = ldg.box([0, 0], [SIDE, SIDE], [cells, cells], simplices=simplices)
    convolutions = []
    if reach:
        radius = ufl.variable(ufl.as_ufl(reach))
        area = min(np.pi * reach**2, SIDE**2)

        def disc(r: Expr) -> Expr:
            return ufl.conditional(ufl.lt(r, radius), 1 / ufl.variable(ufl.as_ufl(area)), 0)

        convolutions = [ldg.Convolution("c", of=lambda rho: rho[0], kernel=disc)]

    def logistic(rho: Expr, fields: Expr = None) -> Expr:
        return rho[0] * (1 - (fields[0] if reach else rho[0]))

    def potential(x: Expr, fields: Expr = None) -> Expr:
        return -0.005 * (fields[0] if reach else wave(x))

    def velocity(rho: Expr, fields: Expr = None) -> Expr:
        return [0.1 * (fields[0] if reach else rho[0]), 0]

    medium = {
        "potential": ldg.Medium(potential=potential),
        "velocity": ldg.Medium(velocity=velocity),
    }.get(kind)
    model = ldg.Model(0.01, reaction=None if medium else logistic)
    initial = seed if kind == "invasion" else wave
    return ldg.Problem(
        model, domain, initial, medium=medium or ldg.Medium(), convolutions=convolutions
    )


def seconds(posed: ldg.Problem, span: ldg.Time) -> float:
    started = time.process_time()
    ldg.solve(posed, span)
    return time.process_time() - started


def compare(runs: int, names: list[str]) -> None:
    spans = {
        "reaction": ldg.Time(5),
        "triangles": ldg.Time(5),
        "fixed steps": ldg.Time(5, step=0.25, control="fixed"),
        "invasion": ldg.Time(5),
        "potential": ldg.Time(5),
        "velocity": ldg.Time(2),
    }
    print(f"{'':12} {'without':>8}", *(f"reach {reach:<4g}" for reach in REACHES))
    for kind, span in spans.items():
        if names and kind not in names:
            continue
        times = []
        for reach in (None, *REACHES):
            posed = problem(kind, reach)
            compiles = reach in (None, REACHES[0])
            times.append(min(seconds(posed, span) for _ in range(runs + compiles)))
        ratios = [f"{taken / times[0]:9.1f}×" for taken in times[1:]]
        print(f"{kind:12} {times[0]:6.1f} s", *ratios, flush=True)


def of_size(unknowns: float) -> None:
    taken = seconds(
        problem("reaction", REACHES[-1], unknowns), ldg.Time(0.1, step=0.01, control="fixed")
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{unknowns:9.0f} unknowns: {taken:6.1f} s, {peak:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--growth", action="store_true")
    parser.add_argument("--size", type=float, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.size:
        of_size(options.size)
    elif options.growth:
        for unknowns in (1e5, 1e5, 3e5, 1e6):  # The first run compiles.
            subprocess.run([sys.executable, __file__, "--size", str(unknowns)], check=True)
    else:
        compare(options.runs, options.names)


if __name__ == "__main__":
    main()
