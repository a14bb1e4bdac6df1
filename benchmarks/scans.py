"""A 6 × 6 scan of Schnakenberg's pattern in 1D, beside finite volumes in SciPy's LSODA.

    python benchmarks/scans.py

An error is the largest relative one of ∫u² over all runs, against volumes that are extrapolated
from 400 and 800 cells. Each of our rows is beside SciPy's fastest setting that has no larger one.
"""

import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
from patterns import second_differences
from scipy.integrate import odeint

import ldg_dolfinx as ldg

CASE = """
parameters = { b = 0.9, d = 10 }
mesh = { lower = [0], upper = [1] }
initial = { u = "0.1 + b + cos(2*pi*x)/10", v = "b / (0.1 + b)^2" }
time = { end = 1 }
output = { integrals = { square = "u^2" } }

[model]
species = ["u", "v"]
diffusion = [[1, 0], [0, "d"]]
reaction = ["200 * (0.1 - u + u^2*v)", "200 * (b - u^2*v)"]
"""
OVER = {"b": np.linspace(0.9, 1.4, 6), "d": np.linspace(8, 18, 6)}
OUR_SETTINGS = {
    "no mesh": {},
    "4 cells of degree 4": {"mesh.cells": [4], "space.degree": 4},
    "8 cells of degree 4": {"mesh.cells": [8], "space.degree": 4},
    "the same to 1e-5 in time": {"mesh.cells": [8], "space.degree": 4, "time.tolerance": 1e-5},
}
SCIPYS_SETTINGS = list(
    itertools.product([25, 50, 100, 200, 400, 600, 800, 1200, 1600, 2400], [1e-4, 1e-6, 1e-7, 1e-8])
)
"""Its cells and its tolerance."""


def by_volumes(cells: int, tolerance: float) -> np.ndarray:
    x = (np.arange(cells) + 0.5) / cells

    def rates(state: np.ndarray, _: float, b: float, diffusivities: np.ndarray) -> np.ndarray:
        rho = state.reshape(cells, 2)
        u, v = rho.T
        result = second_differences(rho) * diffusivities
        conversion = u * u * v
        result[:, 0] += 200 * (0.1 - u + conversion)
        result[:, 1] += 200 * (b - conversion)
        return result.ravel()

    squares = []
    for b, d in itertools.product(*OVER.values()):
        first = np.c_[0.1 + b + np.cos(2 * np.pi * x) / 10, np.full(cells, b / (0.1 + b) ** 2)]
        arguments = (b, np.array([1, d]) * cells**2)
        options = {"rtol": tolerance, "atol": tolerance, "ml": 2, "mu": 2, "mxstep": 10**5}
        last = odeint(rates, first.ravel(), [0, 1], arguments, **options)[-1]
        squares.append(np.mean(last[::2] ** 2))
    return np.array(squares)


def main() -> None:
    right = (4 * by_volumes(800, 1e-10) - by_volumes(400, 1e-10)) / 3
    peers = []
    for setting in SCIPYS_SETTINGS:
        started = time.process_time()
        error = np.abs(by_volumes(*setting) / right - 1).max()
        peers.append((time.process_time() - started, error, setting))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pattern.toml")
        path.write_text(CASE)
        for name, settings in OUR_SETTINGS.items():
            case = ldg.read_case(path, settings)
            case.run()  # This compiles.
            started = time.process_time()
            error = np.abs(case.scan(OVER)["square"] / right - 1).max()
            seconds = time.process_time() - started
            as_good = [peer for peer in peers if peer[1] <= error]
            peer_seconds, peer_error, setting = min(as_good or [min(peers, key=lambda p: p[1])])
            print(
                f"{name}: {seconds:.1f} s for {error:.1e}. SciPy with {setting}: "
                f"{peer_seconds:.2f} s for {peer_error:.1e}. Ratio {seconds / peer_seconds:.1f}."
            )


if __name__ == "__main__":
    main()
