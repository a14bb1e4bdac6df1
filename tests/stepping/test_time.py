"""Time formulas, step control and steady states."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from support import (
    MILD_A,
    assert_mass_balance,
    assert_same,
    barenblatt_problem,
    heat_model,
    porous_medium_problem,
    smooth,
    unit_box,
)

import ldg_dolfinx as ldg
from ldg_dolfinx.physics.scales.norm import Norm
from ldg_dolfinx.stepping import formulas


def oscillating_problem():
    """w is linear in x, so that space adds no error."""

    def exact(x, t):
        return ufl.exp(ufl.sin(2 * t) + 0.3 * x[0] * ufl.cos(t))

    return ldg.Problem(heat_model(0.05), unit_box(1, 2), exact=exact, manufacture=True)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_observed_order(order, varying):
    errors = []
    for count in (80, 160) if order == 5 else (200, 400):
        s = np.linspace(0, 1, count + 1)
        times = s + varying * 0.08 * np.sin(2 * np.pi * s)
        result = ldg.solve(
            oscillating_problem(),
            ldg.Time(1, step=1, order=order),
            space=ldg.Space(7),
            solver=ldg.Solver(tolerance=1e-14),
            output=ldg.Output(times=times),
        )
        assert (result.history["order"][1:] == order).all()
        errors.append(result.errors["l2"]["c"])
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("seed", range(5))
def test_bdf_is_exact_for_polynomials(seed):
    rng = np.random.default_rng(seed)
    past = -np.cumsum(rng.uniform(0.2, 1, seed + 1))
    polynomial = np.polynomial.Polynomial(rng.normal(size=seed + 2))
    tau, weights = formulas.bdf(0.0, tuple(past), len(past))
    assert polynomial(0) - weights @ polynomial(past) == pytest.approx(tau * polynomial.deriv()(0))


def test_error_is_proportional_to_the_tolerance():
    tolerances = 10.0 ** -np.arange(3, 9)

    def errors(solver):
        times = [ldg.Time(3, tolerance=tolerance) for tolerance in tolerances]
        options = {"space": ldg.Space(7), "solver": solver}
        return [ldg.solve(oscillating_problem(), t, **options).errors["l2"]["c"] for t in times]

    # What an early stop of Newton's method leaves can cancel the error in time by chance.
    converged = errors(ldg.Solver(tolerance=1e-10))
    assert np.polyfit(np.log(tolerances), np.log(converged), 1)[0] == pytest.approx(1, abs=0.15)
    assert (np.maximum(converged, errors(ldg.Solver())) < 5 * tolerances).all()


def test_numpy_numbers_serve_as_options(folder):
    def solve(name, number, integer):
        time = ldg.Time(number(0.5), tolerance=number(2.0**-12), order=integer(3))
        output = ldg.Output(folder / name, times=[number(0.25)], progress=False)
        return ldg.solve(oscillating_problem(), time, space=ldg.Space(3), output=output).history

    np.testing.assert_equal(solve("numpy", np.float32, np.int64), solve("plain", float, int))


def test_porous_medium_needs_few_steps():
    """The error is against a closed form. Both bounds are to notice changes."""
    result = ldg.solve(porous_medium_problem(8), ldg.Time(1, tolerance=1e-5), space=ldg.Space(3))
    assert result.errors["l2"]["rho"] < 5e-7
    assert result.statistics["steps"] <= 40


@pytest.mark.parametrize(
    "time", [ldg.Time(0.02, tolerance=1e-4, explicit=False), ldg.Time(0.02, step=1e-3, order=5)]
)
def test_high_order_never_raises_the_entropy_near_vacuum(time):
    result = ldg.solve(barenblatt_problem(2, 1, 32), time, space=ldg.Space(3))
    assert np.diff(result.history["entropy"]).max() < 0
    assert result.history["order"].max() >= 3
    assert_mass_balance(result)


def test_guard_lowers_the_order_where_entropy_would_rise():
    """With long steps BDF5 overshoots the equilibrium and swings back."""
    problem = ldg.Problem(heat_model(), unit_box(1, 4), lambda x: 1 + 0.5 * ufl.cos(np.pi * x[0]))
    result = ldg.solve(problem, ldg.Time(4, step=0.2, order=5))
    assert result.statistics["entropy_rejections"] > 0
    assert np.diff(result.history["entropy"]).max() < 1e-9


def test_guard_lowers_the_order_where_the_history_is_negative():
    problem = ldg.Problem(heat_model(reaction=lambda c: -10 * c[0]), unit_box(1, 2), 1)
    result = ldg.solve(problem, ldg.Time(3, step=0.5, order=2))
    assert result.statistics["history_rejections"] > 0
    assert (np.diff(result.history["mass_c"]) < 0).all()


@pytest.mark.parallel
def test_error_control_on_several_ranks():
    first, second = (
        ldg.solve(ldg.Problem(ldg.models.skt(MILD_A), unit_box(1, 6, comm=comm), smooth), 0.1)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert_same(first, second, 1e-7)


@pytest.mark.parametrize("control", ["fixed", "growth", "error"])
def test_output_times_are_hit_exactly(control):
    problem = ldg.Problem(ldg.models.skt(MILD_A), unit_box(1, 4), smooth)
    output = ldg.Output(times=[0.3, 1 / 7, 0.30001, 9], every=0.1, probes=[0.5])
    result = ldg.solve(problem, ldg.Time(0.45, control=control, step=0.04, order=3), output=output)
    assert result.probes["t"].tolist() == [0, 0.1, 1 / 7, 0.2, 0.3, 0.30001, 0.4, 0.45]
    assert np.isin(result.probes["t"], result.history["t"]).all()


def test_failed_step_is_retried_from_the_last_good_state():
    """A step of backward Euler for c' = c² has no solution if it exceeds 1/(4c)."""
    problem = ldg.Problem(heat_model(reaction=lambda c: c[0] ** 2), unit_box(1, 2), 1)
    result = ldg.solve(problem, ldg.Time(0.3, step=0.3))
    c, dt = result.history["mass_c"], result.history["dt"]
    assert result.statistics["newton_failures"] > 0
    np.testing.assert_allclose(np.diff(c), dt[1:] * c[1:] ** 2, rtol=1e-8)


@pytest.mark.parallel
def test_blow_up_is_named_and_results_are_kept(folder):
    """The solution of c' = c² is 1/(1 − t)."""
    problem = ldg.Problem(heat_model(reaction=lambda c: c[0] ** 2), unit_box(1, 2), 1)
    with pytest.raises(ldg.SolveError, match=r"failed at t = (0\.99|1\.00).*blow up") as failure:
        ldg.solve(problem, ldg.Time(2, tolerance=1e-3), output=ldg.Output(folder, progress=False))
    result = failure.value.result
    assert result.status == "failed"
    # The file also has a header, and a row for t = 0.
    assert len((folder / "history.csv").read_text().splitlines()) == result.statistics["steps"] + 2
    assert '"status": "failed"' in (folder / "summary.json").read_text()


@pytest.mark.parallel
def test_steady_state_keeps_the_masses():
    problem = ldg.Problem(ldg.models.skt(MILD_A), unit_box(2, 3), smooth)
    result = ldg.steady_state(problem)
    masses = [result.history[f"mass_rho{i}"][0] for i in (1, 2)]
    assert result.steady
    np.testing.assert_allclose(result.sample([[0.1, 0.8]])[0], masses, rtol=1e-9)


def test_run_stops_once_nothing_changes():
    problem = ldg.Problem(ldg.models.skt(MILD_A), unit_box(1, 4), smooth)
    result = ldg.solve(problem, ldg.Time(1e6, steady=1e-6))
    assert result.steady
    assert result.time < 100
    assert result.history["max_rho1"][-1] - result.history["min_rho1"][-1] < 1e-6


def test_first_step_that_is_never_accurate_ends_the_run(monkeypatch):
    monkeypatch.setattr(Norm, "of_errors", lambda _, errors, *more, **named: [1.0] * len(errors))
    problem = ldg.Problem(ldg.Model([[1]]), ldg.box(0, 1, 4), lambda x: 1 + x[0])
    with pytest.raises(ldg.SolveError, match="t = 0: the error estimate stayed above"):
        ldg.solve(problem, ldg.Time(1, explicit=False))
