"""Seeded properties of the edge scheme's gradient, limiter and mending."""

from contextlib import contextmanager

import numpy as np
import pytest
from support import WORLD, case_of, heat_model, solve_case, unit_box, unstructured_square

import ldg_dolfinx as ldg
from ldg_dolfinx.physics.interfaces.context import Context
from ldg_dolfinx.run import prepared

pytestmark = pytest.mark.parallel(3)


@contextmanager
def edge_operator(problem, degree=2, alpha=1.0):
    """Yield the edge scheme's operator for a problem, and a context at t = 0."""
    space = ldg.Space(degree, alpha=alpha, scheme="edge")
    with prepared(problem, ldg.Time(1), space, ldg.Solver(), ldg.Output()) as run:
        scales = run.history.state.scales
        yield run.method.schemes.edge.operator(scales), Context(scales.instant, scales)


def bent(dimension):
    """Return a mesh of boxes that are not affine."""
    domain = unit_box(dimension, 3, simplices=False)
    x = domain.mesh.geometry.x
    x[:, 0] *= 1 + 0.3 * x[:, 1]
    return domain.mesh


def anisotropy(x):
    return [[1 + x[0], 0.3], [0.3, 0.5]]


MESHES = {
    "interval": (lambda: ldg.box(0, 1, 7, finest={"left": 0.1}), None),
    "triangles": (lambda: unstructured_square(3), None),
    "anisotropy": (lambda: unstructured_square(3), anisotropy),
    "periodic squares": (lambda: unit_box(2, 3, simplices=False, periodic=["x"]), None),
    "quadrilaterals": (lambda: bent(2), None),
    "tetrahedra": (lambda: unit_box(3, 2), None),
    "hexahedra": (lambda: bent(3), None),
}


@pytest.mark.parametrize("mesh", MESHES)
def test_gradient_without_a_matrix_is_that_of_the_form(mesh):
    make, conductivity = MESHES[mesh]
    problem = ldg.Problem(heat_model(), make(), 1, medium=ldg.Medium(conductivity=conductivity))
    with edge_operator(problem, alpha=0.8) as (operator, context):
        basis = operator.basis
        P = np.random.default_rng(WORLD.rank).normal(size=(basis.owned, 1, basis.size))
        sigma, _ = operator.diffusion.coefficients(operator.evaluate(P, context))
        by_matrix = operator.diffusion.patches.gradient(basis.with_ghosts(P))
    np.testing.assert_allclose(sigma, by_matrix, atol=1e-9 * np.abs(by_matrix).max(initial=1))


def mixture(domain, **options):
    model = ldg.Model(
        np.eye(2).tolist(), ldg.VolumeFilling(2), reaction=lambda rho: [-rho[0], rho[0]]
    )
    return ldg.Problem(model, domain, [0.3, 0.3], **options)


def noisy(operator, seed, lowest):
    """Return random coefficients of two species.

    Their means may be as low as `lowest`, and may overfill their room as much.
    """
    basis = operator.basis
    rng = np.random.default_rng([seed, WORLD.rank])
    P = 0.1 * rng.normal(size=(basis.owned, 2, basis.size))
    P[..., 0] = (lowest + (1 - 3 * lowest) * rng.dirichlet([0.3] * 3, basis.owned))[:, :2]
    return P / basis.constant


@pytest.mark.parametrize("seed", range(3))
def test_limiter_keeps_the_means_and_the_room(seed):
    with edge_operator(mixture(unstructured_square(4))) as (operator, context):
        P = noisy(operator, seed, 0.001)
        limited = operator.limiter(operator.evaluate(P, context).iterate)
        values, before = operator.basis.at_points(limited), operator.basis.at_points(P)
    np.testing.assert_allclose(limited[..., 0], P[..., 0], atol=1e-14)
    assert WORLD.allreduce((before.sum(axis=1) > 1).sum()) > 0
    assert (values.sum(axis=1) < 1 + 1e-13).all()
    # Only making room for the complement can take a species below 0 again.
    has_room = np.maximum(before, 0).sum(axis=1).max(axis=1) < 0.5
    assert (values[has_room] > -1e-14).all()


def test_limiter_has_slopes_in_a_tail_that_underflows():
    with edge_operator(mixture(unit_box(1, 6))) as (operator, context):
        iterate = operator.evaluate(1e-320 * noisy(operator, 0, -0.02), context).iterate
        assert np.isfinite(operator.limiter.slopes(iterate)).all()


@pytest.mark.parametrize("seed", range(3))
def test_mending_keeps_the_mass_on_each_side_of_a_membrane(seed):
    laws = dict.fromkeys(["rho1", "rho2"], 0)
    membrane = ldg.Membrane(lambda x: x[0] < 0.5, flux=laws)
    with edge_operator(mixture(unit_box(2, 6), membranes=membrane)) as (operator, context):
        discretization, basis = operator.discretization, operator.basis
        U = discretization.masses.times(noisy(operator, seed, -0.02))
        mended = operator.mending(U, operator.mending.lenders(operator.stiffness(context)))
    assert mended.rounds
    means = basis.integrals(mended.U) / discretization.volumes[:, None]
    assert (discretization.equations.parts.of(means) > -1e-12).all()
    left = basis.centres(basis.cells).x[:, 0, 0] < 0.5
    for side in (left, ~left):
        moved = WORLD.allreduce(basis.integrals(mended.U - U)[side].sum(axis=0))
        np.testing.assert_allclose(moved, 0, atol=1e-15)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_steady_fluxes_balance_where_each_step_mends_a_mean(folder):
    """In the steady state, the inflow equals what the reaction takes.

    The layer at the wall is an eighth of a cell thick, and the next cell undershoots.
    """
    case = case_of(
        folder,
        {"diffusion": 1, "reaction": "-1000 * c"},
        {"lower": 0, "upper": 1, "cells": 4},
        initial={"c": 0.5},
        space={"degree": 1},
        boundary={"on": "left", "value": {"c": 1}},
        time={"control": "steady"},
    )
    result = solve_case(case)
    assert result.fluxes["c"].sum() == pytest.approx(1000 * result.history["mass_c"][-1], rel=1e-6)
