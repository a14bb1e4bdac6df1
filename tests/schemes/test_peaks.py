"""A density stays near the range of the true solution, however coarse the mesh is.

The bounds are the extremes of the initial datum, with a margin.
"""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, assert_mass_balance, unit_box

import ldg_dolfinx as ldg

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


def disc(x, centre=(0.5, 0.5, 0.5), radius=0.3):
    """Return the function that is 1 in a ball, and 0 outside."""
    return ufl.conditional(
        sum((a - b) ** 2 for a, b in zip(x, centre, strict=False)) < radius**2, 1, 0
    )


def samples(result, count=3000):
    """Return the densities at random points of the unit box."""
    points = np.random.default_rng(0).uniform(size=(count, result.problem.domain.dimension))
    return result.sample(points)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dimension", "cells", "simplices", "degree"),
    [(1, 9, True, 2), (2, 8, True, 1), (2, 8, True, 2), (2, 7, False, 3), (3, 3, True, 2)],
)
def test_disc_that_only_diffuses(dimension, cells, simplices, degree):
    model = ldg.Model(lambda rho: 0.01 * rho[0] ** 3)
    problem = ldg.Problem(model, unit_box(dimension, cells, simplices=simplices), disc)
    result = ldg.solve(problem, 0.1, space=ldg.Space(degree))
    assert max(result.history["max_rho"].max(), samples(result).max()) < 1.05
    assert np.ptp(result.history["mass_rho"]) < 1e-10
    assert (np.diff(result.history["entropy"]) < 1e-9).all()


@pytest.mark.parametrize(
    ("entropy", "low", "high"),
    [
        (ldg.Boltzmann, 0.5, 1),
        (ldg.Boltzmann, 1e17, 1e18),
        (ldg.Logistic, 0, 0.4),
        (ldg.Quadratic, -1, 2),
    ],
)
def test_disc_on_a_background_keeps_both_ends(entropy, low, high):
    model = ldg.Model(1e-4, entropy())
    result = ldg.solve(
        ldg.Problem(model, unit_box(2, 8), lambda x: low + (high - low) * disc(x)), 0.1
    )
    assert result.history["max_rho"].max() < high + 0.05 * (high - low)
    assert result.history["min_rho"].min() > low - 0.05 * (high - low)


def test_mixture_and_a_low_disc_beside_a_high_one():
    def initial(x):
        return [0.5 * disc(x, (0.25, 0.5), 0.2) + 0.1 * disc(x, (0.75, 0.5), 0.2), 0.3 * disc(x)]

    model = ldg.Model([[1e-4, 0], [0, 1e-4]], ldg.VolumeFilling(2))
    result = ldg.solve(ldg.Problem(model, unit_box(2, 12), initial), 0.1)
    assert (samples(result).max(axis=0) < [0.525, 0.315]).all()
    right = np.random.default_rng(0).uniform([0.6, 0], 1, (2000, 2))
    assert result.sample(right)[:, 0].max() < 0.125


@pytest.mark.parallel
def test_disc_that_a_flow_carries():
    """A quarter of a turn takes the disc's centre from (0.5, 0.7) to (0.3, 0.5)."""
    medium = ldg.Medium(velocity=lambda x: [0.5 - x[1], x[0] - 0.5])
    problem = ldg.Problem(
        ldg.Model(0),
        unit_box(2, 12),
        lambda x: disc(x, (0.5, 0.7), 0.18),
        medium=medium,
        boundaries=ldg.Boundary(outflow=["rho"]),
    )
    result = ldg.solve(problem, np.pi / 2)
    assert 0.95 < result.history["max_rho"].max() < 1.1
    assert result.sample([[0.3, 0.5]])[0, 0] == pytest.approx(1, abs=0.1)
    assert_mass_balance(result)


@pytest.mark.parallel
def test_what_is_shown_has_the_mass_and_is_what_reactions_see():
    model = ldg.Model(
        [[1e-3, 0], [0, 0]], reaction=lambda rho: [0, ufl.max_value(rho[0] - 1.05, 0)]
    )
    result = ldg.solve(ldg.Problem(model, unit_box(2, 8), [disc, 0]), 0.1)
    shown = fem.assemble_scalar(fem.form(result.density[0] * ufl.dx(degree=16)))
    assert WORLD.allreduce(shown) == pytest.approx(result.history["mass_rho1"][-1], rel=1e-3)
    assert result.history["mass_rho2"][-1] < 1e-6


def test_smooth_peak_on_three_cells_keeps_its_height():
    """The solution is exp(−π²t) sin(πx)."""
    wall = ldg.Boundary(value={"rho": 0})
    problem = ldg.Problem(
        ldg.Model(1), unit_box(1, 3), lambda x: ufl.sin(np.pi * x[0]), boundaries=wall
    )
    result = ldg.solve(problem, 0.01, space=ldg.Space(4))
    assert result.sample([0.5])[0, 0] == pytest.approx(np.exp(-(np.pi**2) / 100), rel=1e-4)


@pytest.mark.parallel
def test_front_that_only_one_rank_holds():
    def solve(comm):
        model = ldg.Model(lambda rho: rho[0], reaction=lambda rho: [rho[0] * (1 - rho[0])])
        domain = ldg.box(0, 1, 24, comm=comm)
        problem = ldg.Problem(model, domain, lambda x: ufl.conditional(x[0] < 0.11, 0.5, 0))
        return ldg.solve(problem, 0.01).sample([0.05, 0.15])

    assert solve(MPI.COMM_WORLD) == pytest.approx(solve(MPI.COMM_SELF), rel=1e-3)
