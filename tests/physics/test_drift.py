"""Velocities that depend on the densities, against waves and entropy solutions."""

import numpy as np
import pytest
import ufl
from support import assert_mass_balance, assert_same, case_of, example, solve_case, unit_box

import ldg_dolfinx as ldg

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")
WAVE = "0.5 - 0.5*tanh((x - t/2) / 0.08)"


def burgers(folder, cells, **tables):
    return case_of(
        folder,
        {"diffusion": 0.02},
        {"lower": -0.5, "upper": 1, "cells": cells},
        medium={"velocity": ["c/2"]},
        initial={"c": WAVE},
        exact={"c": WAVE},
        boundary={"on": "all", "value": {"c": WAVE}},
        **{"time": {"end": 1}} | tables,
    )


@pytest.mark.parallel
def test_burgers_wave(folder):
    case = burgers(folder, None, space={"accuracy": 1e-4})
    assert solve_case(case).errors["l2"]["c"] < 1e-4


@pytest.mark.parametrize("scheme", ["paper", "edge"])
@pytest.mark.parametrize(
    ("dimension", "degree"), [(1, 1), (1, 2), (1, 3), pytest.param(2, 2, marks=pytest.mark.long)]
)
def test_order_of_a_system(scheme, dimension, degree):
    def exact(x, t):
        wave = 2 * np.pi * sum(x[k] for k in range(dimension))
        return [1 + 0.3 * ufl.sin(wave - t), 1 + 0.2 * ufl.cos(wave + t)]

    def error(cells):
        medium = ldg.Medium(
            velocity={
                "u": lambda rho: [rho[0] + rho[1] / 2] * dimension,
                "v": lambda rho: [-rho[1]] * dimension,
            }
        )
        model = ldg.Model(1e-4 * np.eye(2), ldg.Boltzmann([1, 1]), species=["u", "v"])
        domain = unit_box(dimension, cells, periodic=list("xy"[:dimension]))
        problem = ldg.Problem(model, domain, exact=exact, manufacture=True, medium=medium)
        space = ldg.Space(degree, scheme=scheme)
        time = ldg.Time(0.1, tolerance=1e-7 / 10 ** (degree - 1) if dimension == 1 else 1e-6)
        return np.array(list(ldg.solve(problem, time, space=space).errors["l2"].values()))

    cells = 32 if dimension == 1 else 12
    assert np.log2(error(cells) / error(2 * cells)).min() > degree + 0.7


@pytest.mark.parallel
def test_systems_agree(folder):
    time = {"end": 0.1, "step": 0.02}
    first, second = (
        solve_case(burgers(folder, 12, time=time, solver={"system": system}))
        for system in ("condensed", "mixed")
    )
    assert_same(first, second, 1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, *(pytest.param(p, marks=pytest.mark.long) for p in (2, 3))])
def test_buckley_leverett(degree):
    """The values are those of the entropy solution.

    Its shock has the height 1/√3, and at x = 0.65 its fan is about 0.012 above that.
    """
    result = solve_case(example("buckley-leverett", space__degree=degree))
    assert result.integrals["moment"][-1] == pytest.approx(0.156291, rel=3e-3)
    behind, ahead = result.sample([0.65, 0.72])[:, 0]
    assert behind == pytest.approx(3**-0.5 + 0.0115, abs=0.01) and ahead < 1e-3
    assert result.history["min_u"].min() >= 0 and result.history["max_u"].max() <= 1
    assert_mass_balance(result)


def test_queue_dissolves_in_a_fan(folder):
    """The jump from 1 to 0 would also be a weak solution."""

    def error(cells):
        case = case_of(
            folder,
            {"diffusion": 0, "entropy": "logistic"},
            {"lower": -1, "cells": cells},
            medium={"velocity": ["1 - c"]},
            initial={"c": "x < 0"},
            time={"end": 0.5},
        )
        x = np.array([-0.3, -0.1, 0.1, 0.3])
        return np.abs(solve_case(case).sample(x)[:, 0] - (0.5 - x)).max()

    assert error(80) < min(0.02, 0.6 * error(40))


@pytest.mark.long
def test_infiltration(folder):
    """The soil of Celia, Bouloutas and Zarba, against finite volumes."""
    k = "0.00922/0.266 * sqrt(c) * (1 - sqrt(1 - c^2))^2"
    dry, wet = (float((1 + (0.0335 * h) ** 2) ** -0.5) for h in (1000, 75))
    case = case_of(
        folder,
        {"diffusion": f"{k} / (0.0335 * c^2 * sqrt(1 - c^2))"},
        {"upper": 100, "cells": None},
        medium={"velocity": [f"{k} / c"]},
        initial={"c": dry},
        boundary=[{"on": "left", "value": {"c": wet}}, {"on": "right", "value": {"c": dry}}],
        time={"end": 86400},
    )
    masses = solve_case(case).history["mass_c"]
    assert 0.266 * (masses[-1] - masses[0]) == pytest.approx(4.1126, rel=3e-3)
