"""Switches, brief data, and runs that would never end."""

import json

import numpy as np
import pytest
import ufl
from scipy.integrate import quad
from support import assert_same, case_of, heat_model, solve_case, unit_box

import ldg_dolfinx as ldg


def between(t, start, end):
    return ufl.conditional(ufl.And(t > start, t < end), 1, 0)


def mass(result):
    return result.history["mass_c"][-1]


def fed(folder, source, end, initial=1, **tables):
    """Pose the heat equation with this source, so that the mass grows by its integral."""
    return case_of(
        folder, source={"c": source}, initial={"c": initial}, time={"end": end}, **tables
    )


@pytest.mark.parallel
@pytest.mark.parametrize("initial", [0, 1])
@pytest.mark.parametrize(
    ("source", "end", "supplied"),
    [
        ("where(t > 100 and t < 105, 1, 0)", 200, 5),
        ("where(t >= 100 and t <= 100.001, 1000, 0)", 1e6, 1),
        ("(t > 3) * (t < 3.5) * 2*x", 50, 0.5),
        ("where(mod(t, 24) < 0.25, 4, 0)", 240, 10),
        ("where(sin(2*pi*t) > 0.9999, 1, 0)", 10, 10 * np.arccos(0.9999) / np.pi),
    ],
)
def test_pulses_are_supplied_exactly(folder, source, end, supplied, initial):
    """Each dose is the integral of its source in closed form."""
    result = solve_case(fed(folder, source, end, initial))
    assert mass(result) == pytest.approx(initial + supplied, rel=1e-6)


def test_month_of_hourly_doses(folder):
    """The mass is 1 + 720 × 0.1."""
    result = solve_case(fed(folder, "where(mod(t, 1) < 0.1, 1, 0)", 720, 1))
    assert mass(result) == pytest.approx(73, rel=1e-7)


@pytest.mark.parametrize(
    ("source", "supplied"),
    [
        ("exp(-((t - 15)/0.001)^2) * 1000", np.sqrt(np.pi)),
        ("exp(-((t - 15)/0.01)^2 - ((x - 0.3)/0.1)^2) * 1000", np.pi),
        ("100*(tanh((t - 7)/1e-3) - tanh((t - 7.01)/1e-3))", 2),
        ("max(0, 1 - abs(t - 33)/0.01) * 100", 1),
        ("t/1000 + 10/(1 + ((t - 20)/0.01)^2)", 5 + 0.1 * (np.arctan(8000) + np.arctan(2000))),
        ("where(t > 9, (t - 9)*exp(-(t - 9)/0.01), 0) * 1e4", 1),
        (
            "exp(50*(cos(2*pi*(t - 3)/25) - 1))",
            4 * quad(lambda s: np.exp(50 * (np.cos(2 * np.pi * s / 25) - 1)), -12, 12)[0],
        ),
    ],
)
def test_brief_smooth_data_are_supplied(folder, source, supplied):
    """Each dose is the integral of its source, in closed form or by quadrature."""
    assert mass(solve_case(fed(folder, source, 100))) == pytest.approx(1 + supplied, rel=5e-4)


def test_dose_into_a_decaying_species(folder):
    """The mass is exp(−2.4), plus the integral of the dose times exp(−0.1 (24 − t))."""
    dose = "20*exp(-((t-15)/0.1)^2)*exp(-((x-0.5)/0.1)^2)"
    case = fed(folder, dose, 24, model={"diffusion": 0.1, "reaction": "-0.1*c"})
    assert mass(solve_case(case)) == pytest.approx(0.34618, rel=2e-4)


@pytest.mark.parallel
def test_wall_that_opens_for_a_while():
    """Finite volumes give the mass, and so does the slab's Fourier series."""
    wall = ldg.Boundary("left", value={"c": lambda t: between(t, 4, 5)})
    result = ldg.solve(ldg.Problem(heat_model(0.1), unit_box(1, 32), 0, boundaries=wall), 10)
    assert mass(result) == pytest.approx(0.051615, rel=1e-4)
    assert {4, 5} < set(result.history["t"])


@pytest.mark.parametrize("system", ["condensed", "mixed"])
def test_switches_in_reactions_coefficients_and_fluxes(system):
    """Each acts for one unit of time, which gives the closed forms."""

    def solve(model, initial=1.0, **options):
        problem = ldg.Problem(model, unit_box(1, 6), initial, **options)
        return ldg.solve(problem, 1000, solver=ldg.Solver(system))

    decay = heat_model(reaction=lambda rho, t: -between(t, 500, 501) * rho[0])
    assert mass(solve(decay)) == pytest.approx(np.exp(-1), rel=3e-4)
    wall = ldg.Boundary("left", flux={"c": lambda t: between(t, 500, 501)})
    assert mass(solve(heat_model(), boundaries=wall)) == pytest.approx(2, rel=1e-7)
    mixing = heat_model(lambda t: 1e-9 + 0.1 * between(t, 500, 501))
    result = solve(mixing, lambda x: 1 + 0.1 * ufl.cos(np.pi * x[0]))
    assert result.sample([0.25]) - 1 == pytest.approx(
        np.sqrt(0.005) * np.exp(-0.1 * np.pi**2), rel=3e-3
    )


@pytest.mark.parametrize("order", [1, 3])
def test_fixed_steps_land_on_switches(order):
    problem = ldg.Problem(heat_model(), unit_box(1, 2), 1, source=lambda t: between(t, 1.23, 1.3))
    result = ldg.solve(problem, ldg.Time(5, step=0.5, order=order))
    assert mass(result) == pytest.approx(1.07, rel=1e-9)
    assert result.history["dt"].max() <= 0.5


def test_fixed_steps_that_are_too_long_warn():
    problem = ldg.Problem(
        heat_model(), unit_box(1, 2), 1, source=lambda t: ufl.exp(-1e4 * (t - 1.23) ** 2)
    )
    with pytest.warns(ldg.TrustWarning, match="too long for the source.* near t = 1.2"):
        ldg.solve(problem, ldg.Time(5, step=0.5))
    assert ldg.solve(problem, ldg.Time(1.5, step=0.005)).warnings == []


@pytest.mark.parametrize("time", [ldg.Time(1e4, steady=1e-6), ldg.Time(control="steady")])
def test_no_steady_state_while_data_are_yet_to_change(time):
    problem = ldg.Problem(heat_model(), unit_box(1, 2), 1, source=lambda t: between(t, 900, 902))
    result = ldg.solve(problem, time)
    assert result.steady
    assert mass(result) == pytest.approx(3, rel=1e-6)


def test_comparison_that_intervals_cannot_decide_does_no_harm(folder):
    source = "where(t*t - 2*t + 1 >= -1e-13 and sin(t)^2 + cos(t)^2 < 1 + 1e-9, 1, 0)"
    assert mass(solve_case(fed(folder, source, 2))) == pytest.approx(3, rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("pause", [1, 1.25])
def test_resume_on_and_between_switches(folder, pause):
    def run(name, end, **options):
        tables = {"output": {"times": [pause]}, "model": {"reaction": "-c"}}
        return fed(folder, "(t >= 1)*(t < 1.5)*x", end, **tables).run(folder / name, **options)

    run("parts", pause)
    assert_same(run("parts", 3, resume=True), run("whole", 3), 1e-8)


def test_hopeless_step_is_refused():
    with pytest.raises(ldg.InputError, match=r"5\.0e\+14 steps away"):
        ldg.Time(0.5, step=1e-15)
    with pytest.raises(ldg.InputError, match="max_step = 1e-12"):
        ldg.Time(0.5, max_step=1e-12)
    assert ldg.Time(0.5, step=1e-15, tolerance=1e-4).control == "error"


@pytest.mark.parallel
def test_crawl_is_named_and_can_be_resumed(folder, monkeypatch):
    monkeypatch.setattr("ldg_dolfinx.results.observers.pace._PATIENCE", 500)
    source = "where(sin(1e6*t) > 0, 1, 0)"
    with (
        pytest.warns(ldg.TrustWarning, match="source keeps changing"),
        pytest.raises(ldg.SolveError, match="can be resumed") as failure,
    ):
        fed(folder, source, 1000).run(folder / "out")
    summary = json.loads((folder / "out" / "summary.json").read_text())
    assert (summary["status"], len(summary["warnings"])) == ("failed", 1)
    end = round(failure.value.result.time * 1e6 / (2 * np.pi) + 2) * 2e-6 * np.pi
    resumed = fed(folder, source, end).run(folder / "out", resume=True)
    assert mass(resumed) - 1 == pytest.approx(end / 2, rel=1e-4)
    assert resumed.warnings == summary["warnings"]
