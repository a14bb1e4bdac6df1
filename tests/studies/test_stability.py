"""Linear stability against independent growth rates, and against a simulation."""

import numpy as np
import pytest
from support import WORLD, example, example_path, solve_case

import ldg_dolfinx as ldg
from ldg_dolfinx.app.main import main

# By mode of the Turing example, the growth rates from an independent linear analysis.
RATES = {
    (1, 1): 0.1637, (2, 0): 1.0538, (2, 1): 1.2884, (2, 2): 1.4774,
    (3, 0): 1.4192, (3, 1): 1.3168, (3, 2): 0.8054, (4, 0): 0.0726,
}  # fmt: skip


@pytest.mark.parallel
def test_turing_growth_rates(folder, capsys):
    assert main(["stability", str(example_path("turing")), "--output", str(folder)]) == 0
    assert "u = 2, v = 0.5" in WORLD.bcast(capsys.readouterr().out)
    rows = np.loadtxt(folder / "modes.csv", delimiter=",", skiprows=1)
    expected = RATES | {mode[::-1]: rate for mode, rate in RATES.items()}
    assert {(m, n): rate for m, n, _, rate in rows} == pytest.approx(expected, abs=5e-5)


def test_small_mode_grows_at_that_rate():
    initial = {"u": "2 + 1e-4 * cos(2*pi*x) * cos(2*pi*y)", "v": 0.5}
    time = {"end": 2, "step": 0.05, "order": 3}
    output = {"times": [1], "probes": [[0, 0]]}
    u = solve_case(example("turing", initial=initial, time=time, output=output)).probes["u"]
    assert np.log((u[2] - 2) / (u[1] - 2)) == pytest.approx(RATES[2, 2], rel=0.01)


def test_equilibrium_keeps_a_conserved_mass():
    found = ldg.stability(example("keller-segel", initial={"cells": 3, "signal": 1}).problem)
    assert found.equilibrium == pytest.approx([3, 3])
    assert found.modes
    assert not ldg.stability(example("keller-segel").problem, near=[0.5, 0.5]).modes


def test_medium_must_be_uniform():
    with pytest.raises(ldg.InputError, match="uniform equilibrium needs"):
        ldg.stability(example("tumor-growth").problem)
