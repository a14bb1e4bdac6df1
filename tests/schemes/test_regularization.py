"""The matrix C of the paper's regularisation, a discrete Sobolev inner product."""

import numpy as np
import pytest
import ufl
from support import WORLD, heat_model, unit_box, unstructured_square

import ldg_dolfinx as ldg
from ldg_dolfinx.physics.assembly.matrices import ScalarMatrix
from ldg_dolfinx.physics.discretization import discretize
from ldg_dolfinx.schemes.paper.regularization import Regularization


def discretized(domain, kind, degree):
    """Return the discretisation of the datum exp(x + 2y), and its matrix C."""
    problem = ldg.Problem(heat_model(), domain, lambda x: ufl.exp(x[0] + 2 * x[1]))
    space = ldg.Space(degree, regularization=1, regularization_type=kind)
    discretization = discretize(problem, space)
    weights = np.ones(discretization.basis.owned)
    return discretization, Regularization(discretization, None, weights, 0.0).C


@pytest.mark.parametrize("kind", ["H1", "H2"])
def test_matrix_is_symmetric_positive_definite(kind):
    C = discretized(unstructured_square(3), kind, 2)[1].toarray()
    np.testing.assert_allclose(C, C.T, atol=1e-12 * np.abs(C).max())
    assert np.linalg.eigvalsh(C)[0] > 0.01


@pytest.mark.parallel
@pytest.mark.parametrize(("kind", "factor"), [("H1", 1 + 5), ("H2", 1 + 5 + 25)])
def test_quadratic_form_converges_to_the_sobolev_norm(kind, factor):
    """The norm is in closed form: for w = exp(x + 2y), |∇w|² = 5w² and |∇∇w|² = 25w²."""
    norm = factor * (np.e**2 - 1) * (np.e**4 - 1) / 8
    errors = []
    for cells in (4, 8):
        discretization, C = discretized(unit_box(2, cells), kind, 3)
        basis = discretization.basis
        W = basis.with_ghosts(basis.project(discretization.initial.moments))
        product = np.zeros(W.shape)
        ScalarMatrix(C).add(W, np.ones(1), product)
        errors.append(abs(WORLD.allreduce(np.vdot(W, product)) / norm - 1))
    assert errors[1] < min(errors[0] / 3, 1e-3)
