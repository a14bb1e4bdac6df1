"""The shortcuts that make runs fast leave the answers alone. Work is counted, never timed."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from problems import barenblatt
from support import WORLD, assert_mass_balance, assert_same, heat_model, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.physics.equations.equations import Equations

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")
TIGHT = ldg.Solver(tolerance=1e-10)


def each_step(result, count):
    return result.statistics[count] / result.statistics["steps"]


def spots():
    def reaction(rho):
        return [0.04 * (1 - rho[0]) - rho[0] * rho[1] ** 2, rho[0] * rho[1] ** 2 - 0.1 * rho[1]]

    def initial(x):
        inside = ufl.conditional(x[0] < 0.05, 1, 0)
        return [1 - 0.5 * inside, 0.25 * inside]

    model = ldg.Model([[2e-5, 0], [0, 1e-5]], ldg.Boltzmann([1, 1]), reaction=reaction)
    return ldg.Problem(model, ldg.box(0, 0.2, 24), initial), ldg.Time(300, explicit=False)


def mixing():
    model = ldg.models.skt([[0, 1, 1]] * 2)
    return ldg.Problem(model, unit_box(1, 8), lambda x: [1 + ufl.cos(3 * x[0]) / 2, 1 + x[0]]), 0.1


@pytest.mark.parallel
@pytest.mark.parametrize("job", [spots, mixing])
def test_newton_stops_early_and_keeps_the_mass(job):
    quick, tight = ldg.solve(*job()), ldg.solve(*job(), solver=TIGHT)
    assert each_step(quick, "newton_iterations") < 0.7 * each_step(tight, "newton_iterations")
    assert each_step(quick, "jacobians") < 0.5
    points = np.linspace(*quick.problem.domain.bounds[:, 0], 20)
    np.testing.assert_allclose(quick.sample(points), tight.sample(points), atol=1e-4)
    for name in quick.problem.model.species:
        supplied = quick.balance[f"produced_{name}"]
        masses = quick.history[f"mass_{name}"]
        np.testing.assert_allclose(masses - supplied, masses[0], rtol=1e-10)


def test_the_mass_that_is_reported_is_that_of_the_density():
    problem, end = mixing()
    result = ldg.solve(problem, end, output=ldg.Output(integrals={"first": lambda rho: rho[0]}))
    assert result.integrals["first"][-1] == pytest.approx(result.history["mass_rho1"][0], rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dimension", "cells", "linear"), [(1, 100, "direct"), (1, 800, "direct"), (2, 24, "iterative")]
)
def test_front_crosses_many_cells_in_one_step(dimension, cells, linear):
    problem, solver = barenblatt(unit_box(dimension, cells)), ldg.Solver(linear=linear)
    result = ldg.solve(problem, ldg.Time(0.02, step=0.01), solver=solver)
    assert result.statistics["steps"] == 2
    assert each_step(result, "newton_iterations") < 45
    assert result.statistics["linear_iterations"] < 12 * result.statistics["newton_iterations"]
    assert result.errors["l2"]["rho"] < 0.025  # that of backward Euler
    assert np.ptp(result.history["mass_rho"]) < 1e-10


def test_steps_do_not_follow_the_jolts_of_a_front():
    """The exact solution is a sharp wave of speed 1/√2, and the cells are 0.5 wide."""
    model = ldg.Model(lambda rho: rho[0], ldg.Boltzmann(), reaction=lambda r: r[0] * (1 - r[0]))
    problem = ldg.Problem(
        model,
        ldg.box(0, 20, 40),
        exact=lambda x, t: ufl.max_value(1 - ufl.exp((x[0] - 10) / np.sqrt(2) - t / 2), 0),
    )
    result = ldg.solve(problem, 10)
    assert result.statistics["steps"] < 8 * 14  # it crosses 14 cells
    assert result.errors["l2"]["rho"] < 0.03


def network(coupling, comm=WORLD):
    def diffusion(rho):
        return [[1 + rho[0], coupling, 0], [0, 2, 0], [0, 0, 0.5 + rho[2] ** 2]]

    def reaction(rho):
        return [rho[2] - rho[0] * rho[1], rho[0] - rho[1], -rho[2]]

    model = ldg.Model(diffusion, ldg.Boltzmann([1, 2, 1]), reaction=reaction, species=list("abc"))
    wall = ldg.Boundary("left", value={"b": 1.5}, flux={"c": lambda rho: rho[0] - rho[2]})
    domain = unit_box(2, 3, comm=comm)
    return ldg.Problem(model, domain, lambda x: [1 + x[0], 1 + x[1], 2], boundaries=wall)


@pytest.mark.parallel
@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_species_that_share_no_flux_are_treated_apart(linear):
    apart, coupled = network(0), network(1e-300, MPI.COMM_SELF)
    assert [Equations(problem).structure.group for problem in (apart, coupled)] == [1, 3]
    time, solver = ldg.Time(0.02, step=0.01), ldg.Solver(jacobian="fresh", linear=linear)
    first, second = (ldg.solve(problem, time, solver=solver) for problem in (apart, coupled))
    assert_same(first, second)
    assert_mass_balance(first)
    assert each_step(first, "newton_iterations") < 6  # the Jacobian is exact


def test_literal_zero_is_an_initial_datum():
    """With a unit source the density is t."""
    problem = ldg.Problem(heat_model(), unit_box(1, 4), lambda x: 0 * x[0], source=1)
    assert ldg.solve(problem, 1).sample([0.3])[0, 0] == pytest.approx(1, rel=1e-6)


def test_immobile_product_of_a_species_that_starts_from_nothing():
    def reaction(rho):
        rate = 50 * rho[0] * (1 - rho[1]) - rho[1]
        return [-rate, rate]

    model = ldg.Model(
        [[1, 0], [0, 0]], ldg.Boltzmann([1, 1]), reaction=reaction, species=["c", "b"]
    )
    problem = ldg.Problem(
        model, unit_box(1, 8), [0, 0], boundaries=ldg.Boundary("left", value={"c": 1})
    )
    masses = ldg.solve(problem, 0.3, space=ldg.Space(3)).history["mass_b"]
    assert masses[-1] == pytest.approx(0.62056, rel=1e-3)  # by refined finite volumes


def test_stiff_traps_beside_a_vacuum():
    def reaction(rho):
        rate = 1e-19 * rho[0] * (1e25 - rho[1]) - 1e3 * rho[1]
        return [-rate, rate]

    model = ldg.Model([[1e-9, 0], [0, 0]], ldg.Boltzmann([1, 1]), reaction=reaction)
    walls = [ldg.Boundary(side, value={"rho1": c}) for side, c in (("left", 1e22), ("right", 0))]
    result = ldg.solve(ldg.Problem(model, ldg.box(0, 1e-3, 50), [0, 0], boundaries=walls), 1e5)
    # The value is from refined finite volumes.
    assert result.sample([5e-4])[0, 0] == pytest.approx(3.61e21, rel=2e-3)
