"""Bounds that a user states, and upper bounds that a model keeps by itself."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import assert_mass_balance, case_of, random_points, solve_case, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.formulas.symbolic import parameter
from ldg_dolfinx.physics.discretization import discretize
from ldg_dolfinx.physics.equations.equations import Equations
from ldg_dolfinx.physics.scales.mobility import states_up_to
from ldg_dolfinx.physics.scales.upper_bounds import find_upper_bounds

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")

BARKLEY = {
    "species": ["u", "v"],
    "entropy": None,
    "diffusion": [[1, 0], [0, 0]],
    "reaction": ["u*(1-u)*(u - (v+0.02)/0.75)/0.05", "u - v"],
}
FITZHUGH = BARKLEY | {"reaction": ["u*(1-u)*(u-0.1) - v", "0.01*(u - 2*v)"]}


def fisher(capacity=1.0, rate=20.5, height=1.0, cells=8, bounds=None):
    K, r, top = map(parameter, (capacity, rate, height))
    model = ldg.Model(
        parameter(0.01),
        reaction=lambda rho: [r * rho[0] * (1 - rho[0] / K)],
        species=["u"],
        bounds=bounds,
    )
    return ldg.Problem(
        model, unit_box(1, cells), lambda x: [ufl.conditional(abs(x[0] - 0.1817) < 0.02, top, 0)]
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    "bounds", [None, pytest.param({"U": [0, "2/2"], "v": "none"}, marks=pytest.mark.long)]
)
def test_barkley_keeps_its_bound(folder, bounds):
    mesh, initial = {"upper": 30, "cells": 60}, {"u": "x < 15", "v": 0}
    case = case_of(folder, BARKLEY | {"bounds": bounds}, mesh, initial=initial, time={"end": 10})
    assert ("keeps 'u' below 1" in str(ldg.check_problem(case.problem, 10))) == (bounds is None)
    result = solve_case(case)
    assert result.history["max_u"].max() <= 1
    # The masses are from finite volumes on 1200 cells, which step 1 − u as well as u.
    assert result.history["mass_u"][-1] == pytest.approx(5.097e-6, rel=0.01)
    assert result.history["mass_v"][-1] == pytest.approx(0.1681, rel=0.04)
    assert_mass_balance(result, 1e-7)


@pytest.mark.parametrize(
    ("model", "tables", "expected"),
    [
        ({"reaction": ["3*c*(1 - c/2.5e18)"]}, {"initial": {"c": "1e-3*x"}}, 2.5e18),
        ({"reaction": ["3*c - 7*c^2"]}, {}, 3 / 7),
        ({"reaction": ["c*(2 + sin(pi*x) - c)"]}, {}, 3),
        ({"reaction": ["c*(c - 0.3)*(1 - c)"]}, {}, 1),
        ({"diffusion": "sqrt(1 - c)"}, {}, 1),
        ({}, {"medium": {"velocity": ["2 - c"]}}, 2),
        (
            {"reaction": ["c*(1 - c)"]},
            {"boundary": [{"on": "left", "value": {"c": "sin(t)^2"}}]},
            1,
        ),
        ({"reaction": ["c*(1 - c)"]}, {"boundary": [{"on": "left", "flux": {"c": "1 - c"}}]}, 1),
        (
            {"reaction": ["y0^2*c*(1 - c)"]},
            {"variable": [{"name": "y0", "initial": 1, "rate": -1}]},
            1,
        ),
        ({}, {}, None),
        ({"diffusion": "exp(-c)"}, {}, None),
        ({"reaction": ["c*(1 - c)"], "bounds": {"c": [0, "inf"]}}, {}, None),
        ({"reaction": ["c*(1 - c)"]}, {"initial": {"c": "1.01*x"}}, None),
        ({"reaction": ["c*(1 - c)"]}, {"source": {"c": "t > 5"}}, None),
        ({"reaction": ["c*(1 - c)"]}, {"boundary": [{"on": "left", "value": {"c": "t"}}]}, None),
        ({"reaction": ["c*(1 - c)"]}, {"boundary": [{"on": "left", "flux": {"c": 0.1}}]}, None),
        ({"reaction": ["c*(1 - c)"]}, {"potential": {"c": "x"}}, None),
        ({"reaction": ["c*(1 - c)"]}, {"medium": {"velocity": [1]}}, None),
        ({"reaction": ["c*(1 - c)"]}, {"space": {"scheme": "paper"}}, None),
    ],
)
@pytest.mark.parallel
def test_upper_bound_is_found_only_where_it_is_certain(folder, model, tables, expected):
    """The `expected` bound is the largest density at which the reaction, A or the speed is 0."""
    tables = {"initial": {"c": "0.4*x"}, "time": {"end": 1}} | tables
    case = case_of(folder, {"entropy": None} | model, **tables)
    bounds = find_upper_bounds(discretize(case.problem, case.space))
    assert bounds == ({} if expected is None else {"c": pytest.approx(expected, rel=1e-12)})


@pytest.mark.parametrize("sites", [1, 2e-9, 3e20])
def test_occupancy_is_bounded_however_much_there_is_to_bind(folder, sites):
    binding = f"50*u*({sites} - v) - v"
    model = BARKLEY | {"reaction": [f"-({binding})", binding]}
    case = case_of(folder, model, initial={"u": "3*x", "v": 0}, time={"end": 1})
    assert find_upper_bounds(discretize(case.problem, case.space)) == {"v": sites}


@pytest.mark.parallel
@pytest.mark.parametrize("K", [3e-6, 2.5e23])
def test_run_with_a_found_bound_can_be_resumed_and_read(folder, K):
    problem = fisher(capacity=K, height=K, cells=24)
    whole = ldg.solve(problem, 0.5, output=ldg.Output(times=[0.3]))
    ldg.solve(problem, 0.3, output=ldg.Output(folder))
    resumed = ldg.solve(problem, 0.5, output=ldg.Output(folder, resume=True))
    assert resumed.history["max_u"].max() <= K
    points = random_points(1)
    np.testing.assert_allclose(resumed.sample(points), whole.sample(points), atol=3e-4 * K)
    again = ldg.solve(replace(problem, initial=ldg.read_density(folder, problem)), 1e-9)
    assert again.history["mass_u"][0] == pytest.approx(resumed.history["mass_u"][-1], rel=1e-4)
    with pytest.raises(ldg.InputError, match="the model has changed"):
        ldg.solve(fisher(K / 2, height=K, cells=24), 1, output=ldg.Output(folder, resume=True))


@pytest.mark.parallel
@pytest.mark.long
def test_later_source_may_break_a_found_bound(folder):
    problem, options = fisher(cells=24), {"directory": folder, "probes": [[0.5]]}
    ldg.solve(problem, 1, output=ldg.Output(**options))
    fed = replace(problem, source=lambda t: [ufl.conditional(t > 2, 41, 0)])
    with pytest.warns(ldg.TrustWarning, match="computed again from t = 0"):
        result = ldg.solve(fed, 3, output=ldg.Output(**options, resume=True))
    assert result.probes["t"].tolist() == ldg.open_results(folder).times.tolist() == [0, 1, 3]
    # u = 2 is the equilibrium of 20.5 u (1 − u) + 41.
    assert result.probes["u"][-1] == pytest.approx(2, rel=1e-4)
    assert len(ldg.open_results(folder).history["t"]) == len(result.history["t"])


@pytest.mark.long
@pytest.mark.parametrize(
    ("truth", "start"),
    [
        ({"capacity": 2, "rate": 15}, {"capacity": 1.5, "rate": 20}),
        ({"height": 0.6}, {"height": 1}),
    ],
)
def test_fit_follows_a_bound_that_moves_or_is_lost(truth, start):
    output = ldg.Output(every=0.1, probes=[[0.2], [0.4], [0.6]])
    data = ldg.solve(fisher(cells=40, **truth), 0.6, output=output).probes
    fitted = ldg.fit(lambda **values: fisher(cells=40, **values), data, start)
    assert fitted.values == pytest.approx(truth, rel=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("bounds", [None, {}])
def test_step_that_is_longer_than_the_time_of_growth(bounds):
    rng = np.random.default_rng(0)
    cases = [
        (20.5, 8, 0.1),
        *zip(rng.uniform(12, 40, 3), (6, 8, 16), (0.1, 0.05, 0.2), strict=True),
    ]
    for rate, cells, step in cases:
        result = ldg.solve(fisher(rate=rate, cells=cells, bounds=bounds), ldg.Time(2, step=step))
        # By then the population has reached its capacity of 1 everywhere.
        assert result.history["mass_u"][-1] == pytest.approx(1, abs=1e-3)


def test_species_that_changes_sign_is_told_the_cure(folder):
    tables = {"initial": {"u": "exp(-(x/5)^2)", "v": 0}, "time": {"end": 40}}
    case = case_of(folder, FITZHUGH, {"upper": 100, "cells": 50}, **tables)
    cure = 'bounds = { u = "none" }, or entropy = "quadratic"'
    assert cure in str(ldg.check_problem(case.problem, case.time))
    with pytest.raises(ldg.SolveError, match=cure):
        solve_case(case)
    with pytest.raises(ldg.InputError, match=cure):
        ldg.solve(replace(case.problem, initial=[-1, 0]), 1)


def coupled_problem(origin, sign, interval):
    """The same physics for any user's density origin + sign·u, where u lies in (0, 2)."""

    def u(rho):
        return sign * (rho[0] - origin)

    def shown(value):
        return origin + sign * value

    model = ldg.Model(
        lambda rho: [[0.5 + 0.1 * u(rho), sign * 0.02 * u(rho) * (2 - u(rho))], [0, 0.3]],
        reaction=lambda rho: [sign * u(rho) * (2 - u(rho)) * (0.5 - rho[1]), u(rho) - rho[1]],
        species=["a", "b"],
        bounds={"a": interval},
    )
    return ldg.Problem(
        model,
        unit_box(1, 12),
        lambda x: [shown(1.5 * x[0]), 0.2],
        source=lambda x: [sign * 0.1 * x[0], 0],
        boundaries=[
            ldg.Boundary("left", value={"a": lambda variables: shown(variables[0])}),
            ldg.Boundary("right", flux={"a": lambda rho: sign * (1 - u(rho))}),
        ],
        medium=ldg.Medium(potential={"a": lambda x: sign * 0.5 * x[0]}),
        fields=[ldg.Field("phi", charges={"a": sign}, fixed_charge=-sign * origin, screening=1)],
        membranes=[
            ldg.Membrane(
                lambda x: x[0] < 0.5, flux={"a": lambda rho, rho_out: 3 * (rho[0] - rho_out[0])}
            )
        ],
        variables=[
            ldg.Variable(
                "bath", 0.3, rate=lambda measure: measure.at(u, 0.7) - sign * measure.inflow("a", 1)
            )
        ],
    )


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::ldg_dolfinx.TheoryWarning", "ignore:.*membrane")
@pytest.mark.parametrize(
    ("origin", "sign", "interval"),
    [(5, 1, (5, 7)), (-3, -1, (-5, -3)), (-0.5, 1, (-0.5, "inf")), (4, -1, ("-inf", 4))],
)
def test_every_result_moves_with_the_interval(folder, origin, sign, interval):
    def run(origin, sign, interval, name):
        lower = "lowest" if sign > 0 else "highest"
        time = ldg.Time(
            1, stop=lambda measure: sign * (getattr(measure, lower)("a") - origin) > 0.5
        )
        integrals = {"square": lambda rho: (rho[0] - origin) ** 2}
        output = ldg.Output(folder / name, every=0.05, probes=[[0.3]], integrals=integrals)
        return ldg.solve(coupled_problem(origin, sign, interval), time, output=output)

    is_open = any(isinstance(end, str) for end in interval)
    plain = run(0, 1, (0, "inf" if is_open else 2), "plain")
    moved = run(origin, sign, interval, "moved")
    assert moved.stopped
    assert moved.time == pytest.approx(plain.time, rel=1e-4)

    def agree(actual, expected):
        np.testing.assert_allclose(actual, expected, atol=1e-4)

    ends = ["min_a", "max_a"]
    for mine, theirs in zip([*ends, "mass_a"], [*ends[::sign], "mass_a"], strict=True):
        agree(moved.history[mine][[0, -1]], origin + sign * plain.history[theirs][[0, -1]])
    agree(moved.probes["a"], origin + sign * plain.probes["a"])
    agree(moved.probes["phi"], plain.probes["phi"])
    agree(moved.fluxes["a"], sign * plain.fluxes["a"])
    agree(moved.integrals["square"], plain.integrals["square"])
    agree(moved.variables["bath"], plain.variables["bath"])
    for name in ("w", "sigma", "q"):
        agree(getattr(moved, name).x.array[::2], sign * getattr(plain, name).x.array[::2])
    points = random_points(1)
    stored = ldg.open_results(folder / "moved").sample(points)
    np.testing.assert_allclose(stored[:, 0], moved.sample(points)[:, 0], atol=1e-3)
    assert_mass_balance(moved, 1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("velocity", "interval"),
    [
        ("1 + x", ["-inf", 0.5]),
        pytest.param("1 + x", [-1.5, 2], marks=pytest.mark.long),
        pytest.param("1 - c/4", [-2, 0.5], marks=pytest.mark.long),
        pytest.param("1 - c/4", [-1, "inf"], marks=pytest.mark.long),
    ],
)
def test_flow_carries_the_whole_density(folder, velocity, interval):
    """Without diffusion, the flux is the same everywhere once the flow has passed."""
    case = case_of(
        folder,
        {"entropy": None, "diffusion": 0, "bounds": {"c": interval}},
        {"cells": 12},
        medium={"velocity": [velocity], "weight": "1 + x" if "c" in velocity else 1},
        initial={"c": "-0.8 + 0.4*x"},
        boundary=[{"on": "left", "value": {"c": -0.8}}, {"on": "right", "outflow": ["c"]}],
        time={"end": 3},
        output={"probes": [[0.5]]},
    )
    result = solve_case(case)
    # The flux is weight · velocity · c. It is known at x = 0, and is solved for c at x = 0.5.
    if "c" in velocity:
        flux = -0.8 * 1.2
        middle = 2 - np.sqrt(4 - 4 * flux / 1.5)
    else:
        flux = -0.8
        middle = flux / 1.5
    assert result.probes["c"][-1] == pytest.approx(middle, rel=1e-3)
    assert result.fluxes["c"][-2:] == pytest.approx([flux, -flux], rel=1e-3)
    assert_mass_balance(result, 1e-7)


@pytest.mark.long
def test_studies_report_the_users_densities(folder):
    model = {"entropy": None, "diffusion": 0.1, "reaction": ["r - c^3"], "bounds": {"c": [-3, 2]}}
    case = case_of(folder, model, parameters={"r": 1}, time={"end": 1})
    # The equilibrium of r − c³ is the cube root of r.
    assert ldg.stability(case.problem, near=[0.8]).equilibrium == pytest.approx([1])
    points = case.branches("r", 3).points
    for name in ("mass_c", "min_c", "max_c"):
        assert points[name] == pytest.approx(np.cbrt(points["parameter"]), rel=1e-4)


@pytest.mark.long
def test_bound_is_found_on_a_mesh_that_the_solver_chooses(folder):
    tables = {"initial": {"u": "x < 15", "v": 0}, "time": {"end": 1}, "space": {"accuracy": 0.01}}
    result = solve_case(case_of(folder, BARKLEY, {"upper": 30, "cells": None}, **tables))
    assert result.history["max_u"].max() <= 1


@pytest.mark.long
def test_branch_passes_the_bound_of_its_first_parameter(folder):
    model = {"entropy": None, "diffusion": 0.1, "reaction": ["c*(K - c)"]}
    case = case_of(folder, model, parameters={"K": 1}, initial={"c": 0.5}, time={"end": 1})
    assert case.branches("K", 2).points["max_c"].max() == pytest.approx(2)


def test_bound_of_one_species_leaves_the_range_of_another(folder):
    model = BARKLEY | {"bounds": {"u": [0, 2]}}
    case = case_of(folder, model, initial={"u": 1, "v": 1}, time={"end": 1})
    box = states_up_to(Equations(case.problem), np.array([5.0, 5.0]))
    assert box == {0: (0, 2), 1: (0, 5)}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:No entropy is known")
def test_units_of_a_bound_change_no_step(folder):
    def run(K):
        model = {
            "species": ["a", "b", "c"],
            "entropy": None,
            "diffusion": [[0.1, "-5*a", 0], [0, 1, 0], [0, 0, 0.01]],
            "reaction": [0, "a - b", "20*c*(1 - c/K)"],
        }
        initial = {"a": "1 + cos(pi*x)/2", "b": 1, "c": "K*(x < 0.25)"}
        tables = {"parameters": {"K": K}, "initial": initial, "time": {"end": 0.3}}
        return solve_case(case_of(folder, model, {"cells": 16}, **tables))

    plain = run(2)
    for K in (2e-12, 2e12):
        scaled = run(K)
        assert scaled.history["mass_c"][-1] / K == pytest.approx(
            plain.history["mass_c"][-1] / 2, 1e-4
        )
        assert scaled.statistics["steps"] == pytest.approx(plain.statistics["steps"], rel=0.1)
        assert scaled.warnings == plain.warnings


@pytest.mark.long
@pytest.mark.parametrize("sites", [1e-20, 1e20])
def test_empty_sites_fill_in_any_units(folder, sites):
    model = BARKLEY | {"reaction": [0, f"5*u*({sites} - v) - v"]}
    result = solve_case(case_of(folder, model, initial={"u": 1, "v": 0}, time={"end": 0.2}))
    # The occupied share θ solves θ' = 5 (1 − θ) − θ from 0, up to t = 0.2.
    expected = 5 / 6 * (1 - np.exp(-1.2))
    assert result.history["mass_v"][-1] / sites == pytest.approx(expected, rel=1e-3)


def test_flux_may_name_the_normal():
    wall = ldg.Boundary("all", flux={"u": lambda rho, n: n[0] ** 2 * (1 - rho[0])})
    problem = replace(fisher(), boundaries=[wall])
    assert find_upper_bounds(discretize(problem, ldg.Space())) == {"u": 1}


def test_law_that_a_callback_may_change_has_no_bound():
    domain = unit_box(1, 4)
    jam = fem.Constant(domain.mesh, 1.0)
    medium = ldg.Medium(velocity=lambda rho: [jam - rho[0]])
    problem = ldg.Problem(ldg.Model(1.0), domain, 0.5, medium=medium)
    assert find_upper_bounds(discretize(problem, ldg.Space())) == {}


def test_bounds_that_change_a_drift_warn(folder):
    model = {"entropy": None, "bounds": {"c": [0, 3]}}
    case = case_of(folder, model, potential={"c": "x"}, time={"end": 1})
    with pytest.warns(ldg.TheoryWarning, match="bounds of 'c' change how a potential"):
        discretize(case.problem, case.space)


@pytest.mark.long
def test_bound_far_from_the_species_warns(folder):
    model = {"entropy": None, "bounds": {"c": [-1e3, 1e3]}}
    with pytest.warns(ldg.TrustWarning, match="'c' is over 100 times smaller than its bound"):
        solve_case(case_of(folder, model, initial={"c": "x"}, time={"end": 0.1}))


@pytest.mark.parametrize(
    ("model", "tables", "message"),
    [
        ({"bounds": {"d": [0, 1]}}, {}, "model.bounds: Unknown species 'd'"),
        ({"bounds": {"c": [1, 0]}}, {}, "lower bound of 'c' must be below"),
        ({"bounds": {"c": ["inf", "inf"]}}, {}, "lower bound of 'c' must be below"),
        ({"bounds": {"c": 1}}, {}, "bounds of 'c' must be two numbers"),
        ({"bounds": {"c": [0, True]}}, {}, "bounds of 'c' must be two numbers"),
        ({"bounds": [0, 1]}, {}, "an interval for each species by name"),
        ({"bounds": {"c": [0, 1], "C": [0, 2]}}, {}, "'c' is given twice"),
        ({"bounds": {"c": [0, 1]}, "entropy": "logistic"}, {}, "an entropy or bounds, but not"),
        ({"bounds": {"c": [0, 0.5]}}, {}, "'c' exceeds 0.5"),
        ({"bounds": {"c": [2, 3]}}, {}, "datum of 'c' is outside its bounds"),
        ({"bounds": {"c": [-1, 2]}}, {"confine": {"c": "x < 0.5"}}, "one of its bounds must be 0"),
    ],
)
def test_bad_bounds_are_refused(folder, model, tables, message):
    with pytest.raises(ldg.InputError, match=message):
        solve_case(case_of(folder, {"entropy": None} | model, time={"end": 1}, **tables))
