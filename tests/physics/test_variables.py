"""Single numbers beside the densities, and runs that stop, against series and ODE solvers."""

import json

import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import case_of, example, heat_model, solve_case, unit_box

import ldg_dolfinx as ldg

CELLS = {"cells": 16}
PRECISE = {"tolerance": 1e-6}


def bath(folder, mesh=CELLS, rate="-inflow(c, 1) / 2", start=0, **tables):
    """Pose a stirred bath of volume 2, whose density B is the value on the right wall."""
    defaults = {
        "variable": {"name": "B", "initial": 1, "rate": rate},
        "boundary": {"on": "right", "value": {"c": "B"}},
        "initial": {"c": start},
        "time": {"end": 0.5} | PRECISE,
        "output": {"times": [0.05]},
    }
    return case_of(folder, None, mesh, **defaults | tables)


def assert_conserved(result):
    """Check the sum of bath and slab, but for the floors that keep u(w) positive."""
    mass = result.history["mass_c"] - result.balance["regularized_c"]
    assert np.ptp(2 * result.variables["B"] + mass) < 1e-12


def at_times(result, name, *times):
    return result.variables[name][np.isin(result.variables["t"], times)]


@pytest.mark.parallel
@pytest.mark.parametrize("time", [PRECISE, {}])
def test_stirred_bath(folder, time):
    """The values are those of Crank's series."""
    result = bath(folder, {"cells": 32}, time={"end": 0.5} | time).run(folder / "run")
    assert at_times(result, "B", 0.05, 0.5) == pytest.approx([0.8853652, 0.7115747], abs=1e-4)
    assert_conserved(result)
    stored = np.genfromtxt(folder / "run/variables.csv", delimiter=",", names=True)
    assert stored["B"].tolist() == result.variables["B"].tolist()


@pytest.mark.parallel
@pytest.mark.parametrize(
    "tables",
    [
        {"space": {"scheme": "paper"}},
        {"space": {"scheme": "edge"}},
        {"solver": {"system": "mixed"}},
        {"solver": {"linear": "iterative"}},
    ],
    ids=str,
)
@pytest.mark.long
def test_every_scheme_and_solver_in_2d(folder, tables):
    """The problem is linear, so Crank's series gives this start too."""
    square = {"lower": [0, 0], "upper": [1, 1], "cells": [8, 2]}
    result = solve_case(bath(folder, square, start=0.5, time={"end": 0.5}, **tables))
    assert result.variables["B"][-1] == pytest.approx(0.5 + 0.7115747 / 2, abs=2e-4)
    assert_conserved(result)


@pytest.mark.parametrize("time", [{"control": "steady"}, {"end": 1e9}])
def test_long_steps_keep_the_sum(folder, time):
    """In the end the mass 2 fills the volume 3 evenly."""
    result = solve_case(bath(folder, time=time))
    assert result.variables["B"][-1] == pytest.approx(2 / 3, abs=1e-7)
    assert result.statistics["steps"] < 200


@pytest.mark.parametrize("unit", [1e-12, 1e20])
def test_units_do_not_matter(folder, unit):
    """It is the stirred bath with 1 − c in place of c, so Crank's series gives B."""
    variable = {"name": "B", "initial": 0, "rate": f"-inflow(c, 1) / 2 * {unit}"}
    wall = {"on": "right", "value": {"c": f"B / {unit}"}}
    result = solve_case(bath(folder, start=1, variable=variable, boundary=wall, time={"end": 0.5}))
    assert result.variables["B"][-1] / unit == pytest.approx(1 - 0.7115747, abs=1e-4)
    assert result.statistics["steps"] < 200


def test_bath_that_runs_dry_and_one_that_fills(folder):
    """The pulse brings the mass 6, which ends up in the volume 3."""
    dry = solve_case(bath(folder, rate="-inflow(c, 1) - 50 * B", time={"end": 30}))
    assert abs(dry.variables["B"][-1]) < 1e-8 and dry.history["mass_c"][-1] < 1e-8
    variable = {"name": "B", "initial": 0, "rate": "(t > 1 and t < 1.01) * 300 - inflow(c, 1) / 2"}
    full = solve_case(bath(folder, variable=variable, time={"end": 30}))
    assert full.variables["B"][-1] == pytest.approx(2, rel=1e-6)


def test_adsorption_in_si_units(folder):
    """It ends on Langmuir's isotherm, with the mass shared between the slab and its wall."""
    case = case_of(
        folder,
        {"diffusion": 1e-9},
        {"upper": 1e-4, "cells": 32},
        initial={"c": 1e-3},
        variable={"name": "theta", "initial": 0, "rate": "-inflow(c, 1) / 1e-7"},
        boundary={"on": "left", "flux": {"c": "-1e-2*c*(1 - theta) + 1e-6*theta"}},
        space={"degree": 3},
        time={"end": 1e4},
    )
    result = solve_case(case)
    expected = brentq(lambda theta: 10 * (1 - theta) ** 2 - theta, 0, 1)
    assert result.variables["theta"][-1] == pytest.approx(expected, rel=1e-6)
    assert result.statistics["steps"] < 400


def galvanostat(folder, mesh=CELLS, **tables):
    """Pose a wall whose rate constant exp(E) is such that it always takes the flux 1/2."""
    defaults = {
        "variable": {"name": "E", "initial": 5, "balance": "inflow(c, 1) + 0.5"},
        "boundary": {"on": "left", "flux": {"c": "-exp(E) * c"}},
        "time": {"end": 3, "stop": "lowest(c) < 0.01"},
        "output": {"times": [1]},
    }
    return case_of(folder, None, mesh, **defaults | tables)


@pytest.mark.parallel
@pytest.mark.parametrize("mesh", [CELLS | {"finest": {"left": 2e-3}}, {"cells": None}])
def test_given_current_until_the_wall_is_depleted(folder, mesh):
    """E and the time of the stop are from the series for the wall's density.

    That is 1 − (t + 1/3 − 2 Σ exp(−k²π²t)/(k²π²))/2.
    """
    result = galvanostat(folder, mesh).run(folder / "run")
    assert at_times(result, "E", 0, 1) == pytest.approx([np.log(0.5), 0.4054494], abs=1e-4)
    assert result.time == pytest.approx(1.6466667, rel=1e-4)
    summary = json.loads((folder / "run/summary.json").read_text())
    assert summary["stopped"] and summary["status"] == "finished"
    assert result.fluxes["t"].tolist() == [1, result.time]
    resumed = galvanostat(folder, mesh).run(folder / "run", resume=True)
    assert resumed.stopped and resumed.time == pytest.approx(1.6466667, rel=1e-4)


@pytest.mark.parallel
def test_capacitor():
    """The values are from finite volumes."""
    result = solve_case(example("capacitor", time__tolerance=1e-5))
    assert result.variables["U"][-1] == pytest.approx(0.83877, abs=1e-4)
    assert result.probes["u"][-1] == pytest.approx(0.47092, abs=1e-4)


def test_duncan_and_toors_bulbs():
    """The other example makes each bulb a short stretch of the mesh.

    The last value is Duncan and Toor's measurement after 12 hours.
    """
    lumped, meshed = solve_case(example("two-bulbs")), solve_case(example("duncan-toor"))
    for name in ("H2", "N2"):
        ends = [lumped.variables[f"{name}_{side}"][-1] for side in ("left", "right")]
        assert ends == pytest.approx(meshed.probes[name][-2:], abs=5e-4)
    assert lumped.variables["H2_left"][-1] == pytest.approx(0.2691, abs=0.017)


def test_balance_that_holds_a_mass(folder):
    """The variable is not in its own equation: the source must make up for the decay."""
    case = case_of(
        folder,
        {"reaction": "-3*c"},
        CELLS,
        variable={"name": "s", "initial": 0, "balance": "integral(c) - 1"},
        source={"c": "s * 2*x"},
        time={"end": 1},
    )
    assert solve_case(case).variables["s"] == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize("rate", [1, 1e9])
def test_pool_in_python(rate):
    """It exchanges with a uniform density, and a second variable follows it at once."""

    def exchange(rho, variables):
        return rate * (variables[0] - rho[0] ** 2)

    pool = ldg.Variable("pool", 2, rate=lambda measure: -measure.integral(exchange))
    echo = ldg.Variable(
        "echo", 0, balance=lambda variables: variables[1] ** 3 - variables[0] + variables[1]
    )
    model = heat_model(reaction=lambda rho, variables: [exchange(rho, variables) - rho[0]])
    problem = ldg.Problem(model, unit_box(2, 2), 0.5, variables=[pool, echo])
    result = ldg.solve(problem, ldg.Time(1, tolerance=1e-6))

    def rates(_, y):
        return rate * (y[0] - y[1] ** 2) * np.array([-1, 1]) - [0, y[1]]

    expected = solve_ivp(rates, (0, 1), [2, 0.5], "Radau", rtol=1e-10, atol=1e-12).y[:, -1]
    values = result.variables
    assert [values["pool"][-1], result.history["mass_c"][-1]] == pytest.approx(expected, rel=1e-5)
    assert values["echo"] ** 3 + values["echo"] == pytest.approx(values["pool"], rel=1e-5)
    assert result.statistics["steps"] < 300


@pytest.mark.parametrize("order", [1, 2, 3])
def test_order_in_time(folder, order):
    """The solution is a = sin t, with c = exp(1 − cos t)."""

    def error(step):
        case = case_of(
            folder,
            {"reaction": "c * a"},
            variable={"name": "a", "initial": 0, "rate": "cos(t) * at(c, 0.3) * exp(cos(t) - 1)"},
            time={"end": 1, "step": step, "order": order},
        )
        return abs(solve_case(case).variables["a"][-1] - np.sin(1))

    assert np.log2(error(1 / 32) / error(1 / 64)) == pytest.approx(order, abs=0.25)


def test_error_control_sees_a_variable_that_nothing_feels(folder):
    variables = [
        {"name": "p", "initial": 1, "rate": "20 * q"},
        {"name": "q", "initial": 0, "rate": "-20 * p"},
    ]
    result = solve_case(case_of(folder, variable=variables, time={"end": 1}))
    assert result.variables["p"][-1] == pytest.approx(np.cos(20), abs=1e-3)


@pytest.mark.parallel
def test_variables_in_a_diffusivity_a_velocity_and_a_wall_integral(folder):
    """The clock s is t, so the wave decays by ∫s dt and moves by as much."""
    case = case_of(
        folder,
        {"diffusion": "0.05 * s"},
        {"lower": [0, 0], "upper": [1, 0.25], "cells": [12, 2], "periodic": ["x"]},
        variable=[
            {"name": "s", "initial": 0, "rate": 1},
            {"name": "m", "initial": 0, "balance": "m - integral(c * sin(2*pi*x), 1)"},
        ],
        boundary={"on": "top"},
        medium={"velocity": ["s", 0]},
        initial={"c": "2 + cos(2*pi*x)"},
        time={"end": 0.8},
    )
    expected = np.sin(2 * np.pi * 0.32) * np.exp(-0.2 * np.pi**2 * 0.32) / 2
    assert solve_case(case).variables["m"][-1] == pytest.approx(expected, rel=1e-3)


def test_potential_of_an_electrode_that_holds_a_charge():
    """A double layer holds 2 sinh(ψ/2)."""
    ions = ldg.Model(np.eye(2), ldg.Boltzmann([1, 1]), species=["p", "n"])
    field = ldg.Field("phi", permittivity=2, charges={"p": 1, "n": -1})
    walls = [
        ldg.Boundary("left", value={"phi": lambda variables: variables[0]}),
        ldg.Boundary("right", value={"p": 1, "n": 1, "phi": 0}),
    ]

    def rate(measure):
        return 0.05 * (2 * np.sinh(1) - measure.integral(lambda rho: (rho[1] - rho[0]) / 2))

    domain, psi = ldg.box(0, 20, 24, finest={"left": 0.1}), ldg.Variable("psi", 0, rate=rate)
    problem = ldg.Problem(ions, domain, [1, 1], boundaries=walls, fields=[field], variables=[psi])
    assert ldg.steady_state(problem).variables["psi"][-1] == pytest.approx(2, rel=1e-4)


@pytest.mark.parallel
def test_resuming(folder):
    whole = bath(folder).run(folder / "whole")
    bath(folder, time={"end": 0.05} | PRECISE).run(folder / "run")
    with pytest.raises(ldg.InputError, match="variable's equation has changed"):
        bath(folder, rate="-inflow(c, 1) / 3").run(folder / "run", resume=True)
    resumed = bath(folder).run(folder / "run", resume=True)
    assert resumed.variables["B"] == pytest.approx(whole.variables["B"], rel=1e-6)


@pytest.mark.parallel
@pytest.mark.long
def test_fit_to_a_bath(folder):
    """The data are those of Crank's series."""
    variable = {"name": "B", "initial": "start", "rate": "-inflow(c, 1) / V"}
    case = bath(folder, {"cells": 32}, parameters={"V": 1, "start": 0.7}, variable=variable)
    fit = case.fit({"t": [0, 0.05, 0.5], "B": [1, 0.8853652, 0.7115747]}, ["V", "start"])
    assert fit.values == pytest.approx({"V": 2, "start": 1}, rel=1e-3) and not fit.warnings


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("stop", "time"),
    [
        ("integral(c) < 0.5", np.log(2)),
        ("highest(c) < 0.2 or t > 0.3", 0.3),
        ("at(c^2, 0.5) < 0.5 and t > 0.1", np.log(2) / 2),
        ("integral(c) < 2", 0),
        ("lowest(c) < 0", 2),
    ],
)
def test_stop(folder, stop, time):
    """The times follow from c = exp(−t)."""
    case = case_of(folder, {"reaction": "-c"}, time={"end": 2, "stop": stop} | PRECISE)
    result = case.run(folder / "run")
    assert result.time == pytest.approx(time, rel=1e-5) and result.stopped == (time < 2)


@pytest.mark.parametrize("cells", [24, None])
def test_stop_at_breakthrough(cells):
    """The time is that of the slab's Fourier series."""

    def outflow(t):
        k = np.arange(1, 50)
        return 1 + 2 * np.sum((-1) ** k * np.exp(-((k * np.pi) ** 2) * t))

    walls = [ldg.Boundary("left", value={"c": 1}), ldg.Boundary("right", value={"c": 0})]
    problem = ldg.Problem(heat_model(), ldg.box(0, 1, cells), 0, boundaries=walls)
    time = ldg.Time(1, stop=lambda measure: ufl.lt(measure.inflow("c", 2), -0.5))
    expected = brentq(lambda t: outflow(t) - 0.5, 0.01, 1)
    assert ldg.solve(problem, time).time == pytest.approx(expected, rel=3e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        ({"rate": "c"}, r"has many values. Write integral\(c\)"),
        ({"rate": "x"}, "position only within"),
        ({"rate": "inflow(c, 2)"}, "no boundary 2"),
        ({"rate": "inflow(2*c, 1)"}, "name of a species"),
        ({"rate": "at(c, 2)"}, "outside the mesh"),
        ({"rate": "at(c, 0, 0)"}, "1 coordinate"),
        ({"rate": "lowest(c)"}, "`stop` only"),
        ({"rate": "integral(integral(c))"}, "serves in a variable's"),
        ({"rate": 1, "balance": "B"}, "either a rate or a balance"),
        ({"rate": 1, "name": "c"}, "taken"),
        ({"balance": "t - 1"}, "does not determine"),
    ],
)
def test_bad_variables(folder, variable, cause):
    with pytest.raises(ldg.InputError, match=cause):
        bath(folder, variable={"name": "B", "initial": 1} | variable).run(folder / "run")
    assert not (folder / "run").exists()


def test_balance_that_holds_for_any_value(folder):
    case = case_of(
        folder,
        {"diffusion": "D"},
        variable={"name": "D", "initial": 1, "balance": "integral(c) - 1"},
        initial={"c": "0.5 + x"},
        time={"end": 1},
    )
    with pytest.raises(ldg.SolveError, match="do not determine the variable 'D'"):
        solve_case(case)


def test_check_knows_variables(folder):
    case = bath(folder, source={"c": "B"}, time={"end": 1, "stop": "B < 0.8"})
    assert not ldg.check_problem(case.problem, case.time).model.dangers


@pytest.mark.parametrize("tilt", [0, 0.1])
def test_threshold_of_a_diffusivity_that_is_a_variable(folder, tilt):
    """A variable that grows as t does must act as t."""
    results = []
    for level, tables in (("t", {}), ("B", {"variable": {"name": "B", "initial": 0, "rate": 1}})):
        model = {"diffusion": f"where(c > 0.3 + {level} + {tilt}*x, 1, 0.1)"}
        wall = {"on": "left", "value": {"c": 1}}
        all_tables = {"initial": {"c": 0}, "boundary": wall, "time": {"end": 0.2}} | tables
        results.append(solve_case(case_of(folder, model, {"cells": 32}, **all_tables)))
        assert "cannot be integrated" not in " ".join(results[-1].warnings)
    assert results[1].history["mass_c"][-1] == pytest.approx(results[0].history["mass_c"][-1], 2e-3)


@pytest.mark.parametrize("entropy", ["boltzmann", "quadratic"])
def test_given_current_into_an_empty_slab(folder, entropy):
    """Nothing has a size yet by which the balance's derivative could be taken.

    For a constant inflow j, the wall's density tends to j (t + 1/3).
    """
    case = case_of(
        folder,
        {"entropy": entropy},
        {"cells": 16},
        initial={"c": 0},
        variable={"name": "T", "initial": 0, "balance": "0.1 - inflow(c, 1)"},
        boundary={"on": "right", "value": {"c": "T"}},
        time={"end": 1},
    )
    assert solve_case(case).variables["T"][-1] == pytest.approx(0.4 / 3, rel=1e-4)
