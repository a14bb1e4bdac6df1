"""Explicit steps: their answers, their promises, and the choice between them and implicit ones."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from support import (
    WORLD,
    assert_mass_balance,
    barenblatt_problem,
    case_of,
    heat_model,
    random_points,
    unit_box,
)

import ldg_dolfinx as ldg
from ldg_dolfinx.stepping.explicit import chebyshev

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")
EDGE = ldg.Space(scheme="edge")


def explicitly(problem, end, output=None, **time):
    result = ldg.solve(problem, ldg.Time(end, explicit=True, **time), output=output)
    assert result.statistics["explicit_steps"] == result.statistics["steps"]
    assert not result.statistics["newton_iterations"]
    return result


def patch(x):
    return ufl.max_value(1 - 8 * ufl.dot(x, x), 0)


@pytest.mark.parametrize("stages", [2, 3, 7, 40, 300])
def test_formula_is_stable_and_of_second_order(stages):
    table, first_weight, bound = chebyshev.formula(stages)

    def growth(z):
        last, second_last, rates = table[0, 3] * z, 0, []
        for of_last, of_second_last, of_last_rate, of_first_rate, *_ in table[1:]:
            rates.append(z * (1 + last))
            following = of_last * last + of_second_last * second_last
            last, second_last = following + of_last_rate * rates[-1] + of_first_rate * z, last
        np.testing.assert_allclose(first_weight * z + table[:-1, 5] @ rates, last, atol=1e-7)
        return 1 + last

    assert np.abs(growth(-np.linspace(0, bound, 2000))).max() < 1 + 1e-9
    z = np.array([-0.1, -0.05])
    errors = np.abs(growth(z) - np.exp(z))
    assert errors[0] / errors[1] == pytest.approx(8, rel=0.05)  # The local error is of order 3.
    assert table[-1, 4] == pytest.approx(1)  # The last stage is at the end of the step.
    assert chebyshev.stages_for(0.999 * bound) == stages


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dimension", "cells", "simplices", "error"),
    [
        (1, 32, True, 3e-3),
        (2, 12, True, 6e-3),
        (2, 12, False, 6e-3),
        pytest.param(3, 6, False, 8e-3, marks=pytest.mark.long),
    ],
)
def test_front_follows_barenblatt(dimension, cells, simplices, error):
    """The errors are against Barenblatt's closed form. Their bounds are to notice changes."""
    problem = barenblatt_problem(2, dimension, cells)
    problem = ldg.Problem(
        problem.model, unit_box(dimension, cells, simplices=simplices), exact=problem.exact
    )
    result = explicitly(problem, 0.02)
    assert result.errors["l2"]["rho"] < error
    assert np.diff(result.history["entropy"]).max() < 0
    assert result.history["min_rho"][1:].min() > 0
    assert_mass_balance(result, 1e-12)
    assert abs(result.balance["regularized_rho"][-1]) < 1e-12


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_error_in_time_is_near_the_tolerance(tolerance):
    """A wall that varies in time, a source and a reaction."""
    problem = ldg.Problem(
        heat_model(0.1, reaction=lambda rho: rho[0] * (1 - rho[0])),
        unit_box(1, 4),
        exact=lambda x, t: (1 + x[0] ** 2) * (1.5 + ufl.sin(3 * t)),
        manufacture=True,
        boundaries=ldg.Boundary("left", value={"c": lambda t: 1.5 + ufl.sin(3 * t)}),
    )
    result = explicitly(problem, 2, tolerance=tolerance)
    tight = ldg.solve(problem, ldg.Time(2, tolerance=1e-8, explicit=False), space=EDGE)
    points = random_points(1)
    np.testing.assert_allclose(result.sample(points), tight.sample(points), rtol=3 * tolerance)
    assert_mass_balance(result, 1e-12)


def medium_and_walls():
    medium = ldg.Medium(
        weight=lambda x: 1 + x[0],
        conductivity=[[1, 0.3], [0.3, 0.5]],
        velocity=[1, 0],
        potential=lambda x: x[1],
    )
    walls = [ldg.Boundary("left", value={"c": 1}), ldg.Boundary("right", outflow="c")]
    return ldg.Problem(heat_model(0.05), unit_box(2, 5), 0, medium=medium, boundaries=walls)


def membrane():
    law = ldg.Membrane(lambda x: x[0] < 0.5, flux={"c": lambda rho, rho_out: rho[0] - rho_out[0]})
    return ldg.Problem(heat_model(0.5), unit_box(1, 8), patch, membranes=law)


def periodic():
    domain = ldg.box([0, 0], [1, 1], [5, 5], periodic=["x"], simplices=False)
    return ldg.Problem(heat_model(0.05), domain, patch, medium=ldg.Medium(velocity=[-1, 0]))


def mixture():
    def initial(x):
        return [ufl.conditional(x[0] < 0.5, 1, 0), ufl.conditional(x[0] > 0.75, 1, 0)]

    model = ldg.models.maxwell_stefan([[0, 0.8, 0.6], [0.8, 0, 0.2], [0.6, 0.2, 0]])
    return ldg.Problem(model, unit_box(1, 16), initial)


@pytest.mark.parallel
@pytest.mark.parametrize("make", [medium_and_walls, membrane, periodic, mixture])
def test_explicit_and_implicit_steps_agree(make):
    problem = make()
    explicit = explicitly(problem, 0.3, tolerance=1e-5)
    implicit = ldg.solve(problem, ldg.Time(0.3, tolerance=1e-5, explicit=False), space=EDGE)
    assert not implicit.statistics["explicit_steps"]
    points = random_points(problem.domain.dimension)
    np.testing.assert_allclose(explicit.sample(points), implicit.sample(points), atol=5e-4)
    assert_mass_balance(explicit, 1e-12)


@pytest.mark.parallel
def test_empty_region_stays_empty_while_a_front_grows():
    model = ldg.Model(lambda rho: 0.01 * rho[0], reaction=lambda rho: rho[0] * (1 - rho[0]))
    result = explicitly(ldg.Problem(model, ldg.box(0, 10, 100), patch), 100)
    # The patch ends at x = 1/√8 = 0.35. From there a sharp wave runs at the speed √(0.01/2).
    assert result.history["mass_rho"][-1] == pytest.approx(0.35 + 100 * 0.005**0.5, abs=0.15)
    assert result.sample([8.5, 9.5]).max() < 1e-30


def test_small_seed_invades_at_the_right_speed():
    model = heat_model(reaction=lambda rho: rho[0] * (1 - rho[0]))
    problem = ldg.Problem(model, ldg.box(0, 150, 75), lambda x: ufl.conditional(x[0] < 4, 1e-8, 0))
    explicit = explicitly(problem, 60)
    implicit = ldg.solve(problem, ldg.Time(60, tolerance=1e-6, explicit=False))
    assert explicit.history["mass_c"][-1] == pytest.approx(implicit.history["mass_c"][-1], rel=1e-3)


@pytest.mark.parallel
def test_sink_that_drains_an_empty_region_is_an_error():
    problem = ldg.Problem(heat_model(), unit_box(1, 8), patch, source=-0.01)
    with pytest.raises(ldg.SolveError, match="bounds"):
        explicitly(problem, 1)


@pytest.mark.parallel
def test_ranks_take_the_same_steps():
    shared, alone = (
        explicitly(barenblatt_problem(2, 1, 24, comm), 0.02) for comm in (WORLD, MPI.COMM_SELF)
    )
    assert shared.statistics == alone.statistics
    np.testing.assert_allclose(shared.history["entropy"], alone.history["entropy"], rtol=1e-6)


@pytest.mark.parallel
def test_resumed_run_takes_the_same_steps(folder):
    def case(end):
        model = {"diffusion": "c", "reaction": "c*(1 - c)"}
        tables = {"initial": {"c": "max(1 - 4*x, 0)"}, "output": {"every": 0.05}}
        return case_of(folder, model, {"cells": 16}, time={"end": end, "explicit": True}, **tables)

    whole = case(0.1).run(folder / "whole")
    case(0.05).run(folder / "parts")
    resumed = case(0.1).run(folder / "parts", resume=True)
    assert resumed.statistics == whole.statistics
    for name in ("t", "entropy", "max_c"):
        np.testing.assert_allclose(resumed.history[name], whole.history[name], rtol=1e-9)


def test_no_step_is_longer_than_max_step():
    result = explicitly(barenblatt_problem(2, 1, 16), 0.02, max_step=1e-3)
    assert result.history["dt"].max() <= 1e-3 * (1 + 1e-9)


def test_front_is_explicit_by_default():
    counts = ldg.solve(barenblatt_problem(2, 2, 12), 0.02).statistics
    assert counts["explicit_steps"] == counts["steps"]


@pytest.mark.long
def test_front_on_a_fine_mesh_is_explicit_from_its_first_step():
    """Its first substeps would not pay if the solution were taken to be smooth."""
    counts = ldg.solve(barenblatt_problem(2, 2, 92), 1e-3).statistics
    assert counts["explicit_steps"] == counts["steps"]


@pytest.mark.parallel
def test_stiff_run_becomes_implicit_and_a_long_one_ends():
    wall = ldg.Boundary("left", value={"c": 0})
    problem = ldg.Problem(heat_model(), unit_box(1, 32), 0, source=1, boundaries=wall)
    result = ldg.solve(problem, 1e6)
    counts = result.statistics
    assert 0 < counts["explicit_steps"] < counts["steps"] < 150
    assert counts["explicit_evaluations"] < 20_000
    # The steady state is x − x²/2.
    assert result.history["mass_c"][-1] == pytest.approx(1 / 3, rel=1e-6)


def test_steady_flow_is_not_held_back_by_stability():
    walls = [ldg.Boundary("left", value={"c": 1}), ldg.Boundary("right", outflow="c")]
    model = heat_model(0, reaction=lambda rho: -5 * rho[0])
    problem = ldg.Problem(
        model, unit_box(1, 16), 0, medium=ldg.Medium(velocity=1), boundaries=walls
    )
    result = ldg.solve(problem, 1e4)
    assert result.statistics["steps"] < 200
    # The steady state is exp(−5x).
    assert result.history["mass_c"][-1] == pytest.approx((1 - np.exp(-5)) / 5, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"time": ldg.Time(0.01, step=0.005)},
        {"time": ldg.Time(0.01, order=1, tolerance=1e-2)},
        {"time": ldg.Time(0.01), "solver": ldg.Solver(linear="direct")},
    ],
)
def test_options_of_implicit_steps_keep_them(options):
    assert not ldg.solve(barenblatt_problem(2, 1, 8), **options).statistics["explicit_steps"]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"time": {"end": 1, "step": 0.1, "explicit": True}}, "need error control"),
        ({"time": {"end": 1, "order": 1, "explicit": True}}, "of order 2"),
        ({"time": {"end": 1, "explicit": True}, "space": {"scheme": "paper"}}, "paper's scheme"),
        (
            {
                "time": {"end": 1, "explicit": True},
                "variable": [{"name": "bath", "initial": 1, "rate": "-bath"}],
            },
            "has variables",
        ),
        ({"time": {"end": 1, "explicit": "yes"}}, "true, false or"),
        ({"time": {"end": 1, "explicit": [True]}}, "true, false or"),
    ],
)
def test_what_cannot_be_explicit_is_refused(folder, tables, message):
    with pytest.raises(ldg.InputError, match=message):
        case_of(folder, **tables).run(folder / "run")


def pulse_on_a_ring(folder, **time):
    return case_of(
        folder,
        model={"species": ["u"], "diffusion": 1e-5},
        mesh={"lower": [0], "upper": [1], "cells": [48], "periodic": ["x"]},
        medium={"velocity": 1},
        initial={"u": "exp(-(x - 0.5)^2 / 0.005)"},
        time=time,
    ).run(folder / "run")


def test_errors_of_a_long_journey_do_not_pile_up(folder):
    """After 6 rounds the pulse is a Gaussian whose variance has grown by 2 D t."""
    result = pulse_on_a_ring(folder, end=6, explicit=True)
    x, width = np.linspace(0, 1, 201), 0.005 + 4e-5 * 6
    exact = np.sqrt(0.005 / width) * np.exp(-((x - 0.5) ** 2) / width)
    assert np.abs(result.sample(x[:, None])[:, 0] - exact).max() < 5e-3


def test_stop_sees_a_pulse_that_passes(folder):
    result = pulse_on_a_ring(folder, end=1, stop="at(u, 0.8) > 0.97")
    assert result.statistics["explicit_steps"]
    # The Gaussian's centre arrives at t = 0.3. By then its width is 0.005 + 4Dt = 0.00501 and its
    # height 0.9988, so it exceeds 0.97 from √(0.00501 log(0.9988 / 0.97)) = 0.0121 before that.
    assert result.time == pytest.approx(0.3 - 0.0121, abs=5e-4)


@pytest.mark.parallel
def test_explicit_steps_let_an_inflow_build_up():
    """The density grows manyfold within one step, beyond the range that the limiter began with."""
    walls = [ldg.Boundary("left", flux={"c": 0.3})]
    flow = ldg.Medium(velocity=[1])
    model = ldg.Model([[0.003]], ldg.Boltzmann([1]), species=["c"])
    problem = ldg.Problem(model, ldg.box(0, 1, 32), 0, boundaries=walls, medium=flow)
    x = np.linspace(0, 0.2, 400)
    explicit, implicit = (
        ldg.solve(problem, ldg.Time(0.075, explicit=choice), space=ldg.Space(3)).sample(x)
        for choice in (True, False)
    )
    assert np.abs(explicit - implicit).sum() < 2e-3 * implicit.sum()
