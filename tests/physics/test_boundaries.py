"""Inflow, Robin and Dirichlet conditions."""

import numpy as np
import pytest
from support import (
    MILD_A,
    assert_entropy_inequality,
    assert_mass_balance,
    example,
    heat_model,
    smooth,
    smooth_in_time,
    solve_case,
    unit_box,
    unstructured_square,
)

import ldg_dolfinx as ldg


def exact(i):
    return lambda x, t: smooth_in_time(x, t)[i]


CONDITIONS = {
    "neumann": [],
    "robin": [ldg.Boundary(flux={"rho1": lambda rho: 1 - 3 * rho[0] * rho[1]})],
    "dirichlet": [ldg.Boundary(value={"rho1": exact(0), "rho2": exact(1)})],
    "by species": [
        ldg.Boundary("left", value={"rho1": exact(0)}),
        ldg.Boundary(value={"rho2": exact(1)}),
    ],
}


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", CONDITIONS)
def test_rate_on_an_unstructured_mesh(name, degree):
    model = ldg.models.volume_filling([1, 2]) if name == "by species" else ldg.models.skt(MILD_A)
    data = {"exact": smooth_in_time, "manufacture": True, "boundaries": CONDITIONS[name]}
    problems = [ldg.Problem(model, unstructured_square(n), **data) for n in (12, 24)]
    results = [ldg.solve(p, ldg.Time(0.1, step=0.1), space=ldg.Space(degree)) for p in problems]
    coarse, fine = (result.errors["l2"]["rho1"] for result in results)
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parallel
@pytest.mark.parametrize("order", [1, 3])
def test_balances_include_the_boundary(order):
    boundaries = [
        ldg.Boundary("left", flux={"rho1": lambda t: 2.0}, value={"rho2": 0}),
        ldg.Boundary("top", flux={"rho2": lambda rho: 0.1 - rho[1]}),
    ]
    problem = ldg.Problem(ldg.models.skt(MILD_A), unit_box(2, 4), smooth, boundaries=boundaries)
    result = ldg.solve(problem, ldg.Time(0.05, step=0.01, order=order))
    assert_mass_balance(result)
    np.testing.assert_allclose(result.balance["inflow_rho1"], 2 * result.history["t"], atol=1e-13)
    if order == 1:
        assert_entropy_inequality(result)


def test_absorbing_wall_value():
    """The value is from refined finite volumes."""
    assert solve_case(example("absorbing-wall")).probes["u1"][-1] == pytest.approx(
        0.71093, rel=0.01
    )


@pytest.mark.parametrize("model", [heat_model(), ldg.models.porous_medium(species="c")])
def test_wall_fills_and_empties_a_domain(model):
    def run(initial, value, time):
        wall = ldg.Boundary("left", value={"c": value})
        return ldg.solve(ldg.Problem(model, unit_box(1, 16), initial, boundaries=wall), time)

    assert run(0, 1, ldg.Time(20, tolerance=1e-3)).history["mass_c"][-1] == pytest.approx(
        1, abs=1e-3
    )
    for end in (100, 1e4):  # the heat equation's density underflows
        assert 0 <= run(1, 0, ldg.Time(end, tolerance=1e-3)).history["mass_c"][-1] < 0.01
