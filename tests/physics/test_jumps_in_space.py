"""Potentials, diffusivities and nonlinear fluxes that jump from one place to the next."""

import numpy as np
import pytest
import ufl
from support import assert_mass_balance, case_of, solve_case

import ldg_dolfinx as ldg
from ldg_dolfinx.formulas.symbolic import parameter

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore:The mesh is too coarse")]
ACROSS = [{"on": "left", "value": {"c": 1}}, {"on": "right", "value": {"c": 0}}]


def either(x, left, right, place=0.0):
    return ufl.conditional(x[0] < parameter(place), left, right)


def two_layers(ratio, right=0.0, entropy=None):
    """The right half of (−1/2, 1/2) holds `ratio` times as much at equilibrium."""
    return ldg.Problem(
        ldg.Model(1.0, entropy, species=["c"]),
        ldg.box(-0.5, 0.5, 16),
        0.0,
        medium=ldg.Medium(potential={"c": lambda x: either(x, 0, parameter(-np.log(ratio)))}),
        boundaries=[
            ldg.Boundary("left", value={"c": 1.0}),
            ldg.Boundary("right", value={"c": right}),
        ],
    )


@pytest.mark.parametrize(("ratio", "right"), [(1e3, 0), (1e3, 1), (1e-3, 0), (1e9, 0), (30, 1)])
def test_profile_across_a_partition_is_piecewise_linear(ratio, right):
    """The flux is the closed form of the steady state."""
    result = ldg.solve(two_layers(ratio, right), 5)
    flux = 2 * (ratio - right) / (1 + ratio)
    assert result.fluxes["c"][-2:] == pytest.approx([flux, -flux], rel=1e-4)
    assert result.history["max_c"][-1] <= max(1, right + flux / 2) * (1 + 1e-4)
    assert_mass_balance(result, 1e-7)


@pytest.mark.long
def test_partition_that_saturates():
    result = ldg.solve(two_layers(1e3, entropy=ldg.Logistic()), 5)
    assert result.fluxes["c"][-2] == pytest.approx(2 - 2 / (1 + np.sqrt(1e3)), rel=1e-4)


def road(velocities, states, weights=(1, 1), place=0.0, diffusion=0.0, dimension=1):
    """Pose a Riemann problem on (−1, 1). Each pair has the values left and right of `place`."""

    def velocity(rho, x):
        return [either(x, *(v(rho[0]) for v in velocities), place), 0][:dimension]

    return ldg.Problem(
        ldg.Model(parameter(diffusion), species=["u"]),
        ldg.box([-1, 0][:dimension], [1, 0.1][:dimension], [128, 2][:dimension]),
        lambda x: [either(x, *map(parameter, states), place)],
        medium=ldg.Medium(
            velocity=velocity, weight=lambda x: either(x, *map(parameter, weights), place)
        ),
        boundaries=[
            ldg.Boundary(side, value={"u": state})
            for side, state in zip(("left", "right"), states, strict=True)
        ],
    )


def traffic(*limits):
    """Make the velocities of a traffic flow with these speed limits."""
    return [lambda u, limit=limit: parameter(limit) * (1 - u) for limit in limits]


@pytest.mark.parametrize(
    "degree", [2, *(pytest.param(degree, marks=pytest.mark.long) for degree in (1, 3, 4, 5))]
)
@pytest.mark.parametrize(
    ("limits", "weights", "place", "diffusion"),
    [((2, 1), (1, 1), 0, 0), ((1, 1), (2, 1), 0, 0), ((2, 1), (1, 1), 0.004, 1e-6)],
)
def test_bottleneck_passes_its_capacity(degree, limits, weights, place, diffusion):
    """The narrow road carries its largest flux, 1/4, and the queue has 2u(1 − u) = 1/4.

    Beyond the bottleneck lies the fan u = (1 − x/t)/2.
    """
    problem = road(traffic(*limits), (0.3, 0.3), weights, place, diffusion)
    result = ldg.solve(problem, 1, space=ldg.Space(degree))
    queue, fan = result.sample([-0.1, 0.2])[:, 0]
    assert queue == pytest.approx((1 + np.sqrt(0.5)) / 2, abs=1e-3)
    assert fan == pytest.approx(0.4, abs=0.01)
    assert_mass_balance(result, 1e-7)


@pytest.mark.long
def test_bottleneck_in_a_plane():
    result = ldg.solve(road(traffic(2, 1), (0.3, 0.3), dimension=2), 1, space=ldg.Space(3))
    assert result.sample([[-0.1, 0.03]])[0, 0] == pytest.approx((1 + np.sqrt(0.5)) / 2, abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_standing_jump_between_fluxes_that_cross_opens_into_fans(degree):
    """Both states carry 0.588. Both fluxes peak at 16/27, just beside them."""
    velocities = lambda u: 4 * u * (1 - u), lambda u: 4 * (1 - u) ** 2
    result = ldg.solve(road(velocities, (0.7, 0.3)), 2, space=ldg.Space(degree))
    left = (8 + np.sqrt(64 + 48 * 0.05)) / 24  # where the slope of 4u²(1 − u) is x/t
    assert result.sample([-0.1, 0.1])[:, 0] == pytest.approx([left, 1 - left], abs=3e-3)


@pytest.mark.parametrize(("cells", "radius"), [(8, 0.3), (8, 0.37), (10, 0.4), (12, 0.4)])
def test_impermeable_disc_that_cuts_cells(folder, cells, radius):
    """Rayleigh's formula (1892) gives the conductivity of a square array of such discs."""
    case = case_of(
        folder,
        {"diffusion": f"where((x - 0.5)^2 + (y - 0.5)^2 > {radius}^2, 1, 0)"},
        {"lower": [0, 0], "upper": [1, 1], "cells": [cells] * 2, "simplices": False},
        initial={"c": 0.5},
        boundary=ACROSS,
        time={"control": "steady"},
    )
    result, share = solve_case(case), np.pi * radius**2
    expected = 1 - 2 * share / (1 + share - 0.3058 * share**4)
    assert result.fluxes["c"] == pytest.approx([expected, -expected], rel=0.05)
    assert result.history["max_c"].max() < 1.05
    assert result.statistics["newton_iterations"] < 80
