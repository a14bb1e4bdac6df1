"""Species that make one another from nothing, far from the wall through which the first enters.

Until it arrives they are all noise, which must neither stop the run nor shorten its steps.
"""

import numpy as np
import pytest
import ufl
from scipy.linalg import expm
from support import assert_mass_balance

import ldg_dolfinx as ldg

FEED = ldg.Boundary("left", value={"a": 1})


def slab(dimension, cells):
    return ldg.box([0] * dimension, [1] * dimension, [cells] + [2] * (dimension - 1))


def masses_by_volumes(uptake, on_wall, cells=200):
    """The masses of a, first, second and b at t = 1, for a → first → second → b."""
    h = 1 / cells
    x = (np.arange(cells) + 0.5) * h
    second_difference = (np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells)) / h**2
    second_difference[[0, -1], [0, -1]] += 1 / h**2
    of_a = second_difference.copy()
    of_a[0, 0] -= 2 / h**2
    # On the wall, the reaction is in series with the diffusion across half a cell.
    rates = (x > 1 - h) / (1 / uptake + h / 2) / h if on_wall else uptake * (x > 0.75)
    # The unknowns are the cells' a, the three other masses, and the wall's value 1.
    matrix = np.zeros((cells + 4, cells + 4))
    matrix[:cells, :cells] = of_a - np.diag(rates)
    matrix[0, -1] = 2 / h**2
    matrix[cells, :cells] = h * rates
    matrix[cells:-1, cells:-2] = [[-20, 0], [20, -5], [0, 5]]
    state = expm(matrix)[:, -1]
    return [h * state[:cells].sum(), *state[cells:-1]]


def assert_is_right(result, uptake, *, on_wall):
    masses = [result.history[f"mass_{name}"][-1] for name in ("a", "first", "second", "b")]
    np.testing.assert_allclose(masses, masses_by_volumes(uptake, on_wall), rtol=1e-3)
    assert_mass_balance(result)
    assert result.statistics["steps"] < 400


@pytest.mark.parallel(2)
@pytest.mark.parametrize("explicit", [False, "auto"])
def test_chain_in_the_bulk(explicit):
    def reaction(rho, x):
        taken = ufl.conditional(x[0] > 0.75, 10, 0) * rho[0]
        return [-taken, taken - 20 * rho[1], 20 * rho[1] - 5 * rho[2], 5 * rho[2]]

    diffusion = np.diag([1, 0, 0, 0.5]).tolist()
    model = ldg.Model(diffusion, species=["a", "first", "second", "b"], reaction=reaction)
    problem = ldg.Problem(model, slab(1, 16), [0] * 4, boundaries=FEED)
    assert_is_right(ldg.solve(problem, ldg.Time(1, explicit=explicit)), 10, on_wall=False)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(("dimension", "cells", "uptake"), [(1, 4, 10), (1, 16, 1e6), (2, 16, 10)])
def test_chain_through_a_surface(dimension, cells, uptake):
    """On 4 cells, the polynomial of a is negative at the wall before a arrives."""
    rate = ufl.variable(float(uptake))
    on_wall = ldg.Model(
        None,
        species=["first", "second"],
        reaction=lambda rho, bulk: [rate * bulk[0] - 20 * rho[0], 20 * rho[0] - 5 * rho[1]],
    )
    fluxes = {"a": lambda rho: -rate * rho[0], "b": lambda surface: 5 * surface[1]}
    problem = ldg.Problem(
        ldg.Model([[1, 0], [0, 0.5]], species=["a", "b"]),
        slab(dimension, cells),
        [0, 0],
        boundaries=[FEED, ldg.Boundary("right", flux=fluxes)],
        surfaces=ldg.Surface("right", on_wall, [0, 0]),
    )
    assert_is_right(ldg.solve(problem, ldg.Time(1, explicit=False)), uptake, on_wall=True)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_product_that_is_released_beside_a_wall_which_absorbs_it():
    """The surface undershoots beside its front, which must not count as data that drain b."""
    on_wall = ldg.Model(
        0.3,
        ldg.VolumeFilling(2),
        species=["first", "second"],
        reaction=lambda rho, bulk: [3 * bulk[0] * (1 - sum(rho)) - 5 * rho[0], 5 * rho[0] - rho[1]],
    )
    fluxes = {
        "a": lambda rho, surface: -3 * rho[0] * (1 - sum(surface)),
        "b": lambda surface: surface[1],
    }
    problem = ldg.Problem(
        ldg.Model([[1, 0], [0, 0.5]], species=["a", "b"]),
        ldg.box([0, 0], [1, 1], [6, 6]),
        [0, 0],
        boundaries=[
            ldg.Boundary("left", value={"a": 1, "b": 0}),
            ldg.Boundary("bottom", flux=fluxes),
        ],
        surfaces=ldg.Surface("bottom", on_wall, [0, 0]),
    )
    result = ldg.solve(problem, ldg.Time(0.1, explicit=False))
    assert_mass_balance(result)
    assert result.statistics["newton_failures"] < 4
