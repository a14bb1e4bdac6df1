"""Data on the edge of the admissible set, with default settings."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from support import MILD_A, assert_same, barenblatt_problem, heat_model, random_points, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.results.stored.snapshots import StoredFields


def left(x):
    return ufl.conditional(x[0] < 0.43, 1, 0)


ROUGH = {
    "step": (ldg.models.porous_medium(2), left),
    "separated": (ldg.models.skt(MILD_A), lambda x: [left(x), 1 - left(x)]),
    "no solvent": (
        ldg.models.volume_filling([1, 0.5, 2]),
        lambda x: [0.7 * left(x), 0.3 * left(x), 0.4 * (1 - left(x))],
    ),
}


def assert_sound(result, folder):
    """Check the bounds, the fall of the entropy, the masses, and that no solve has failed."""
    history, model = result.history, result.problem.model
    dimension = result.problem.domain.dimension
    stored = StoredFields(folder)
    samples = [result.sample(random_points(dimension, 1000)).T]
    samples += [stored.values(k) for k in range(len(stored.times))]
    largest_sum = 4 if isinstance(model.entropy, ldg.Boltzmann) else 1 + 1e-15
    for rho in samples:
        assert rho.min() >= 0
        assert rho.sum(axis=0).max() <= largest_sum
    assert np.diff(history["entropy"]).max() < 0
    assert max(np.ptp(history[f"mass_{name}"]) for name in model.species) < 1e-9
    assert result.statistics["newton_failures"] == 0


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize(("dimension", "cells"), [(1, 16), (2, 3)])
@pytest.mark.parametrize("name", ROUGH)
@pytest.mark.long
def test_rough_data_just_run(name, dimension, cells, degree, folder):
    model, initial = ROUGH[name]
    problem = ldg.Problem(model, unit_box(dimension, cells), initial)
    output = ldg.Output(folder, every=0.002, progress=False)
    result = ldg.solve(problem, ldg.Time(0.006, step=0.002), space=ldg.Space(degree), output=output)
    assert_sound(result, folder)


@pytest.mark.parametrize(
    ("m", "dimension", "degree", "cells"),
    [(m, 1, p, 8) for m in (1.5, 2) for p in (1, 2, 3, 4)]
    + [(1.5, 2, 2, 3), (2, 2, 3, 3), (2, 3, 1, 3)],
)
def test_barenblatt_converges(m, dimension, degree, cells, folder):
    """The errors are against Barenblatt's closed form."""
    errors = []
    for n in (cells, 2 * cells):
        result = ldg.solve(
            barenblatt_problem(m, dimension, n),
            ldg.Time(0.02, step=0.02 / n, order=2),
            space=ldg.Space(degree),
            output=ldg.Output(folder, overwrite=True, progress=False),
        )
        assert_sound(result, folder)
        errors.append(result.errors["l2"]["rho"])
    assert errors[1] < 0.6 * errors[0]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("system", "kind"), [("mixed", None), ("condensed", None), ("condensed", "H2")]
)
def test_vacuum_on_several_ranks_and_in_both_systems(system, kind):
    time, space = ldg.Time(0.004, step=0.002), ldg.Space(1, regularization_type=kind)
    result = ldg.solve(barenblatt_problem(2, 2, 3), time, space=space, solver=ldg.Solver(system))
    alone = ldg.solve(barenblatt_problem(2, 2, 3, MPI.COMM_SELF), time, space=space)
    assert_same(result, alone, 1e-8)


@pytest.mark.parametrize("time", [ldg.Time(0.05), ldg.Time(300, step=100)])
@pytest.mark.parametrize(
    ("model", "initial"),
    [
        (ldg.models.porous_medium(), 0.0),
        (ldg.models.porous_medium(), 1.0),
        (ldg.models.skt(MILD_A), lambda x: [1 + x[0], 0]),
        (ldg.models.volume_filling([1, 2]), lambda x: [x[0], 1 - x[0]]),
    ],
)
def test_species_or_solvent_may_be_absent_everywhere(model, initial, time):
    result = ldg.solve(ldg.Problem(model, unit_box(1, 8), initial), time)
    assert result.statistics["steps"] < 100
    assert max(np.ptp(result.history[f"mass_{name}"]) for name in model.species) < 1e-8


def test_empty_domain_fills_from_a_source():
    """The solution is 1e-9 t²."""
    result = ldg.solve(ldg.Problem(heat_model(), unit_box(1, 8), 0, source=lambda t: 2e-9 * t), 1)
    assert result.sample([0.3])[0, 0] == pytest.approx(1e-9, rel=1e-3)


@pytest.mark.parametrize("name", ROUGH)
def test_rough_data_with_error_control(name, folder):
    model, initial = ROUGH[name]
    output = ldg.Output(folder, progress=False)
    result = ldg.solve(ldg.Problem(model, unit_box(1, 16), initial), 0.01, output=output)
    assert_sound(result, folder)
    assert result.statistics["steps"] < 400


@pytest.mark.parametrize("vacuum", [False, True])
@pytest.mark.parametrize(("length", "duration", "density"), [(1e-6, 1e3, 1e20), (1e-6, 1e3, 1e-9)])
def test_units_do_not_matter(length, duration, density, vacuum):
    def solve(L, T, R):
        a = np.array(MILD_A) * L**2 / T / [1, R, R]
        b = np.array([[1, 1, 0.5], [2, 0.5, 1]]) / T / [1, R, R]
        scales = [ufl.variable(L), ufl.variable(R), ufl.variable(0.0 if vacuum else 0.2)]

        def initial(x):
            L, R, floor = scales
            return [R * (floor + ufl.max_value(0.5 - x[0] / L, 0)), R * (0.1 + x[1] / L)]

        problem = ldg.Problem(ldg.models.skt(a, b), ldg.box([0, 0], [L, L], [4, 4]), initial)
        result = ldg.solve(problem, ldg.Time(0.05 * T, step=0.01 * T))
        return result.sample(L * random_points(2)) / R, result.statistics["newton_iterations"]

    (plain, count), (scaled, scaled_count) = solve(1.0, 1.0, 1.0), solve(length, duration, density)
    np.testing.assert_allclose(scaled, plain, rtol=0, atol=1e-8)
    assert scaled_count == pytest.approx(count, rel=0.1)


def test_given_regularization_that_is_too_weak_gets_help_and_a_warning():
    model = ldg.models.porous_medium()
    problem = ldg.Problem(model, unit_box(2, 8), lambda x: ufl.max_value(0.8 - 4 * x**2, 0))
    with pytest.warns(ldg.TheoryWarning, match="too weak"):
        result = ldg.solve(
            problem, ldg.Time(1e-3, step=1e-3), space=ldg.Space(regularization=1e-12)
        )
    assert result.statistics["raised_regularizations"] > 0
    assert np.ptp(result.history["mass_rho"]) < 1e-9
