"""Steady branches of problems with variables, and the columns that measure them."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import case_of, example_path

import ldg_dolfinx as ldg

SCHEMES = [{}, {"space": {"scheme": "paper"}}]
SQUARE = {"lower": [0, 0], "upper": [1, 1], "cells": [3, 2]}
SIGNED = {"entropy": "quadratic"}


def steady_case(folder, model=None, mesh=None, **tables):
    return case_of(folder, model, mesh, time={"control": "steady"}, **tables)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("mesh", "tables"), [(None, SCHEMES[0]), (None, SCHEMES[1]), (SQUARE, {})], ids=str
)
def test_bath_and_slab_share_their_mass(folder, mesh, tables):
    """The mass c + 2 · bath is 9 throughout, and c = K · bath in a steady state."""
    case = steady_case(
        folder,
        mesh=mesh,
        parameters={"K": 1},
        variable={"name": "bath", "initial": 4, "rate": "-inflow(c, 1) / 2"},
        boundary={"on": "right", "value": {"c": "K * bath"}},
        output={"integrals": {"moment": "K * x * c", "parameter": "c"}},
        **tables,
    )
    points = case.branches("K", 1.5).points
    K = points["parameter"]
    assert K[-1] == 1.5
    assert not points["unstable"].any()
    np.testing.assert_allclose(points["bath"], 9 / (2 + K), rtol=1e-7)
    np.testing.assert_allclose(points["moment"], 4.5 * K**2 / (2 + K), rtol=1e-7)
    np.testing.assert_allclose(points["parameter_"], points["mass_c"], rtol=1e-7)
    np.testing.assert_allclose(points["inflow_c_1"], 0, atol=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1, 1e-12])
def test_fold_of_a_surface_reaction(folder, unit):
    """The wall's value T solves T = λ exp(T), so the fold is at λ = 1/e."""
    case = steady_case(
        folder,
        model=SIGNED,
        parameters={"L": 0.1},
        initial={"c": 0},
        variable={"name": "T", "initial": 0, "balance": f"L*exp(T/{unit}) - inflow(c, 2)"},
        boundary=[{"on": "left", "value": {"c": 0}}, {"on": "right", "value": {"c": f"T/{unit}"}}],
    )
    diagram = case.branches("L", 0.5)
    assert diagram.special["kind"].tolist() == ["fold"]
    assert diagram.special["parameter"][0] == pytest.approx(1 / np.e, rel=1e-7)
    T = diagram.points["T"] / unit
    np.testing.assert_allclose(diagram.points["inflow_c_1"], -T, rtol=1e-7)
    clear = abs(T - 1) > 1e-3
    np.testing.assert_array_equal(diagram.points["unstable"][clear], T[clear] > 1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("measure", "response"),
    [
        ("at(c, 0)", lambda k: 1 / np.cosh(k)),
        ("integral(c, 2)", lambda k: 1 / np.cosh(k)),
        ("at(c, 0.5)", lambda k: np.cosh(k / 2) / np.cosh(k)),
        ("integral(c * 3 * (1 - x)^2)", lambda k: 6 * (np.sinh(k) - k) / (k**3 * np.cosh(k))),
    ],
    ids=["end", "wall", "face", "integral"],
)
def test_controller_starts_to_oscillate(folder, measure, response):
    """The wall's value integrates an error. At the Hopf point, iω + gain · response(√iω) = 0."""
    frequency = brentq(lambda w: response(np.sqrt(1j * w)).real, 1, 20)
    gain = -frequency / response(np.sqrt(1j * frequency)).imag
    case = steady_case(
        folder,
        model=SIGNED,
        mesh={"cells": 6},
        parameters={"gain": 0.7 * gain},
        space={"degree": 4},
        variable={"name": "B", "initial": 1, "rate": f"gain * (1 - {measure})"},
        boundary=[{"on": "right", "value": {"c": "B"}}, {"on": "left", "flux": {"c": 0}}],
    )
    special = case.branches("gain", 1.2 * gain).special
    assert special["kind"].tolist() == ["hopf"]
    assert special["parameter"][0] == pytest.approx(gain, rel=1e-5)


def test_balance_that_holds_the_mass(folder):
    """The steady density is 2 everywhere, so s = 4k."""
    case = steady_case(
        folder,
        model={"reaction": ["s - k * c^2"]},
        parameters={"k": 1},
        variable={"name": "s", "initial": 0, "balance": "integral(c) - 2"},
        initial={"c": 2},
    )
    points = case.branches("k", 3).points
    np.testing.assert_allclose(points["s"], 4 * points["parameter"], rtol=1e-7)
    assert not points["unstable"].any()


def test_variable_with_a_branch_point_of_its_own(folder):
    """The steady states are B = 0 and B = ±√(a − 1)."""
    variable = {"name": "B", "initial": 0, "rate": "(a - 1) * B - B^3"}
    case = steady_case(folder, parameters={"a": 0}, variable=variable)
    diagram = case.branches("a", 2)
    points = diagram.points
    assert diagram.special["parameter"] == pytest.approx([1], abs=1e-6)
    assert sorted(points["B"][points["parameter"] == 2]) == pytest.approx([-1, 0, 1], abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("start", "end", "error", "noise"), [(0.5, 0.02, 3e-4, 0), (0, 0.5, 2e-3, 1e-8)]
)
def test_current_voltage_curve(start, end, error, noise):
    """From equilibrium the paper's scheme is followed, which is less accurate on this mesh.

    The current at a bias of 0.5 is that of an extrapolated Scharfetter-Gummel scheme.
    """
    case = ldg.read_case(example_path("diode"), {"parameters.bias": start})
    points = case.branches("bias", end).points
    currents = [1.6e-19 * (points[f"inflow_p_{k}"] - points[f"inflow_n_{k}"]) for k in (1, 2)]
    assert currents[0].max() == pytest.approx(1.815474e-2, rel=error)
    np.testing.assert_allclose(currents[0], -currents[1], rtol=1e-3, atol=noise)
    assert len(currents[0]) < 120
