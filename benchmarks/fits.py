"""How good fits are: the cost of derivatives, the coverage of intervals, and an experiment."""

import argparse
import time

import numpy as np
import ufl
from ordinary.finite_volumes import Bar, solve
from problems import BULBS, example, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.studies.fitting.measurements import measurements
from ldg_dolfinx.studies.fitting.predictions import Predictor
from ldg_dolfinx.studies.fitting.table import MeasuredTable

TRUTH = {"D": 0.1, "crowding": 0.3, "growth": 2.0}
TIMES, PLACES = [0.1, 0.25, 0.5, 1.0], np.linspace(0.05, 0.95, 7)


def population(domain: ldg.Domain, lowest: float, **parameters: float) -> ldg.Problem:
    D, crowding, growth = (ufl.variable(parameters[name]) for name in TRUTH)
    model = ldg.Model(
        lambda rho: D + crowding * rho[0],
        ldg.Boltzmann(),
        reaction=lambda rho: growth * rho[0] * (1 - rho[0]),
        species=["c"],
    )
    return ldg.Problem(model, domain, lambda x: lowest + ufl.cos(np.pi * x[0] / 2) ** 4)


def by_finite_volumes() -> dict[str, np.ndarray]:
    D, crowding, growth = TRUTH.values()
    terms = (
        lambda rho: [[D + crowding * rho[0]]],
        lambda rho: [growth * rho[0] * (1 - rho[0])],
        lambda x: [0.1 + np.cos(np.pi * x / 2) ** 4],
    )
    centres = (np.arange(400) + 0.5) / 400
    values = [np.interp(PLACES, centres, solve(Bar(*terms, [{}, {}], t), 400)[0]) for t in TIMES]
    return {
        "t": np.repeat(TIMES, len(PLACES)),
        "x": np.tile(PLACES, len(TIMES)),
        "c": np.ravel(values),
    }


def coverage(arguments: argparse.Namespace) -> None:
    """Even seeds give the noise's size with the data, and odd ones leave it to be estimated."""
    clean, domain = by_finite_volumes(), unit_box(1, 8)
    by_errors, by_profiles = [], []
    for seed in range(arguments.first, arguments.first + arguments.count):
        noise = 0.01 * np.random.default_rng(seed).normal(size=len(clean["c"]))
        deviations = {} if seed % 2 else {"c_sd": np.full(len(noise), 0.01)}
        found = ldg.fit(
            lambda **parameters: population(domain, 0.1, **parameters),
            clean | {"c": clean["c"] + noise} | deviations,
            dict.fromkeys(TRUTH, 0.5),
            space=ldg.Space(3),
            profile=True,
        )
        by_errors.append([abs(found.values[k] - TRUTH[k]) < 1.96 * found.errors[k] for k in TRUTH])
        by_profiles.append([low < TRUTH[k] < high for k, (low, high) in found.intervals.items()])
    print(f"Of {arguments.count} intervals for each of {', '.join(TRUTH)}, so many hold the truth:")
    print("1.96 standard errors:", *np.sum(by_errors, axis=0))
    print("profiles:", *np.sum(by_profiles, axis=0))


def cost(_: argparse.Namespace) -> None:
    values = np.array(list(TRUTH.values()))
    for dimension, cells, lowest in ((1, 32, 0.1), (1, 32, 0.0), (2, 24, 0.1), (2, 24, 0.0)):
        domain = unit_box(dimension, cells)

        def setup(values: np.ndarray, domain: ldg.Domain = domain, lowest: float = lowest) -> tuple:
            return population(domain, lowest, **dict(zip(TRUTH, values.tolist(), strict=True))), {}

        table = MeasuredTable(by_finite_volumes(), labels=None)
        data = measurements(table, *setup(values), 1, np.ones(len(table), bool))
        predict, seconds = Predictor(setup, ldg.Time(1), ldg.Space(), ldg.Solver()), []
        for count in (0, 1, 3) * 3:
            started = time.perf_counter()
            predict(data, values, values[:count])
            seconds.append(time.perf_counter() - started)
        none, one, three = np.reshape(seconds, (3, 3)).min(axis=0)
        print(
            f"{dimension}D, lowest density {lowest}: {none:.2f} s a solve. The first parameter "
            f"adds {one / none - 1:.2f} of that, each further one {(three - one) / none / 2:.2f}."
        )


def bulbs(arguments: argparse.Namespace) -> None:
    gases, sides = (
        {"H2": "H2", "N2": "N2", "CO2": "1 - H2 - N2"},
        ("(x < 0) / 77.99", "(x > length) / 78.63"),
    )
    integrals = {
        f"{gas} in bulb {k}": f"({formula}) * {side}"
        for k, side in enumerate(sides, 1)
        for gas, formula in gases.items()
    }
    data = {"t": list(BULBS)} | dict(
        zip(integrals, np.transpose(list(BULBS.values())), strict=True)
    )
    published = {"H2_N2": 0.833, "H2_CO2": 0.680, "N2_CO2": 0.168}
    for varied in (list(published), ["H2_N2", "N2_CO2"]):
        start = {f"parameters.{name}": 0.4 for name in varied}
        case = example("duncan-toor", {"output.integrals": integrals} | start)
        found = case.fit(data, varied, directory=arguments.output, overwrite=True)
        for name, value in found.values.items():
            print(f"{name}: {value:.3g} ± {found.errors[name]:.2g}, published {published[name]}")
        print(f"Residual {found.residual:.4f}, in {found.solves} solves.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["coverage", "cost", "bulbs"])
    parser.add_argument("--count", type=int, default=200, help="of noisy data sets")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    parser.add_argument("--output", help="a folder for the fit to the bulbs")
    chosen = parser.parse_args()
    {"coverage": coverage, "cost": cost, "bulbs": bulbs}[chosen.study](chosen)
