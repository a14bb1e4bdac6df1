"""A disc carried round in a vacuum, and Krylov iterations by cell Péclet number."""

import argparse
import warnings

import numpy as np
import ufl

import ldg_dolfinx as ldg


def solute(diffusivity: float) -> ldg.Model:
    return ldg.Model(diffusivity, ldg.Boltzmann(), species=["c"])


def disc(arguments: argparse.Namespace) -> None:
    def datum(x: ufl.SpatialCoordinate) -> ufl.core.expr.Expr:
        return ufl.conditional((x[0] - 0.5) ** 2 + x[1] ** 2 < 0.3**2, 1, 0)

    problem = ldg.Problem(
        solute(0),
        ldg.box([-1, -1], [1, 1], [arguments.cells] * 2),
        datum,
        medium=ldg.Medium(velocity=lambda x: [-2 * np.pi * x[1], 2 * np.pi * x[0]]),
        boundaries=ldg.Boundary(outflow="c"),
    )
    output = ldg.Output(
        arguments.output, overwrite=True, integrals={"miss": lambda rho, x: abs(rho[0] - datum(x))}
    )
    result = ldg.solve(problem, 1, output=output)
    history, mass = result.history, result.history["mass_c"]
    print(
        f"L1 error {result.integrals['miss'][-1] / mass[0]:.3f} of the mass, which changed by "
        f"{mass[-1] / mass[0] - 1:.1e}. Extremes {history['min_c'][-1]:.1e} and "
        f"{history['max_c'][-1]:.3f}, and {history['max_c'].max():.3f} on the way. "
        f"{result.statistics['steps']} steps, {result.seconds['solve']:.0f} s."
    )


def krylov(arguments: argparse.Namespace) -> None:
    """A short step, and one in which a vortex turns about once."""
    d, cells = arguments.dimension, arguments.cells
    data = {
        "smooth": lambda x: 1 + ufl.cos(3 * x[0] + 2 * x[1]) / 2,
        "patch": lambda x: ufl.max_value(0.1 - (x[0] - 0.3) ** 2 - (x[1] - 0.5) ** 2, 0),
    }

    def vortex(x: ufl.SpatialCoordinate) -> list:
        return [4 * x[0] * (1 - x[0]) * (1 - 2 * x[1]), -4 * x[1] * (1 - x[1]) * (1 - 2 * x[0]), 0][
            :d
        ]

    domain = ldg.box([0] * d, [1] * d, [cells] * d)
    for name, datum in data.items():
        for step in (0.02, 2):
            found = []
            for peclet in (0.1, 1, 10, 100):
                model, medium = solute(1 / (peclet * cells)), ldg.Medium(velocity=vortex)
                problem = ldg.Problem(model, domain, datum, medium=medium)
                result = ldg.solve(
                    problem, ldg.Time(step, step=step), solver=ldg.Solver(linear="iterative")
                )
                counts = result.statistics
                found.append(f"{counts['linear_iterations'] / counts['newton_iterations']:.1f}")
            print(f"{result.unknowns} unknowns, {name}, step {step}:", *found, flush=True)


parser = argparse.ArgumentParser(description=__doc__)
studies = parser.add_subparsers(required=True)
for study, names in ((disc, ["cells"]), (krylov, ["dimension", "cells"])):
    options = studies.add_parser(study.__name__)
    options.set_defaults(study=study)
    for name in names:
        options.add_argument(name, type=int)
parser.add_argument("--output", help="a folder for the disc's results")
chosen = parser.parse_args()
warnings.simplefilter("ignore", ldg.TrustWarning)
chosen.study(chosen)
