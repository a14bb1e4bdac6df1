"""Variables that start at 0 under a root."""

import numpy as np
import pytest
import ufl
from support import case_of, solve_case, unit_box

import ldg_dolfinx as ldg


def enclosure(folder, law="S*sqrt(P2)", volume=2e-6):
    """Hydrogen passes a foil into an empty volume, in SI units."""
    rate = "-inflow(c, {})*2e-3*1.380649e-23*700/(2*{})".format
    return case_of(
        folder,
        {"entropy": None, "diffusion": 3e-9},
        {"upper": 5e-4, "cells": 16},
        parameters={"S": 2e22},
        initial={"c": 0},
        variable=[
            {"name": "P1", "initial": 1e4, "rate": rate(1, 1e-6)},
            {"name": "P2", "initial": 0, "rate": rate(2, volume)},
        ],
        boundary=[
            {"on": "left", "value": {"c": "S*sqrt(P1)"}},
            {"on": "right", "value": {"c": law}},
        ],
        time={"end": 100},
        output={"times": [10, 30]},
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    "law", ["S*sqrt(P2)", pytest.param("S*max(P2, 0)^0.5", marks=pytest.mark.long)]
)
def test_sieverts_law_with_an_empty_enclosure(folder, law):
    variables = solve_case(enclosure(folder, law)).variables
    pressures = np.interp([10, 30, 100], variables["t"], variables["P2"])
    assert pressures == pytest.approx([22.37, 386.45, 1400.65], rel=1e-3)  # by finite volumes


def uptake(variable, power=0.5):
    """Pose a slab with the mass 1/4, whose wall has this power of the variable as its value."""
    wall = ldg.Boundary("right", value={"u": lambda variables: variables[0] ** power})
    return ldg.Problem(
        ldg.Model(1.0, species=["u"]),
        unit_box(1, 16),
        lambda x: [ufl.conditional(x[0] < 0.25, 1, 0)],
        boundaries=[wall],
        variables=[variable],
    )


@pytest.mark.long
@pytest.mark.parametrize(("power", "volume"), [(0.2, 1), (0.5, 1e-4), (0.7, 100), (1.5, 1)])
def test_freundlichs_law_reaches_its_equilibrium(power, volume):
    bath = ldg.Variable("P", 0, rate=lambda measure: -measure.inflow("u", 1) / volume)
    result = ldg.solve(uptake(bath, power), 20)
    P, u = result.variables["P"][-1], result.history["mass_u"][-1]
    assert [P**power, volume * P + u] == pytest.approx([u, 0.25], rel=1e-4)


@pytest.mark.long
def test_balance_under_a_root():
    """At rest P = u = √P."""

    def balance(measure, variables):
        return variables[0] - measure.at(lambda rho: rho[0], 0.9)

    result = ldg.solve(uptake(ldg.Variable("P", 0, balance=balance)), 10)
    assert result.variables["P"][-1] == pytest.approx(1, rel=1e-3)


@pytest.mark.long
def test_pump_holds_the_pressure_behind_a_foil_that_starts_empty(folder):
    """At rest the flux through the foil is 1 − √P, and equals P."""
    case = case_of(
        folder,
        mesh={"cells": 16},
        initial={"c": 0},
        variable=[{"name": "P", "initial": 0, "balance": "inflow(c, 2) + P"}],
        boundary=[{"on": "left", "value": {"c": 1}}, {"on": "right", "value": {"c": "sqrt(P)"}}],
        time={"end": 5},
    )
    assert solve_case(case).variables["P"][-1] == pytest.approx((3 - np.sqrt(5)) / 2, rel=1e-4)


@pytest.mark.long
def test_variable_that_is_driven_below_zero_under_a_root_fails():
    with pytest.raises(ldg.SolveError, match=r"at t = 1\.0"):
        ldg.solve(uptake(ldg.Variable("P", 1, rate=-1)), 2)
