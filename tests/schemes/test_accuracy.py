"""Rates in space, and values from independent computations."""

import numpy as np
import pytest
import ufl
from support import MILD_A, porous_medium_problem, smooth_in_time, turing_problem, unit_box

import ldg_dolfinx as ldg


def rates(domains, degree, **options):
    """Return the rates of the density and of its gradient, which should be p + 1 and p.

    The manufactured solution is linear in t, so backward Euler adds no error.
    """
    model = ldg.models.skt(MILD_A)
    table = ldg.convergence_table(
        ldg.solve(
            ldg.Problem(model, domain, exact=smooth_in_time, manufacture=True),
            ldg.Time(0.1, step=0.1),
            space=ldg.Space(degree, **options),
        )
        for domain in domains
    )
    return table.rates["l2_rho1"][-1], table.rates["gradient_rho1"][-1]


@pytest.mark.parametrize(
    ("dimension", "degree", "cells", "simplices"),
    [
        (1, 4, 8, True),
        (2, 3, 6, True),
        (2, 2, 8, False),
        (3, 1, 8, True),
        (3, 2, 6, True),
        (3, 1, 6, False),
    ],
)
def test_rates(dimension, degree, cells, simplices):
    domains = [unit_box(dimension, n, simplices=simplices) for n in (cells, cells * 3 // 2)]
    density, gradient = rates(domains, degree)
    assert density == pytest.approx(degree + 1, abs=0.25)
    assert gradient > degree - 0.2


def test_central_fluxes_converge():
    density, _ = rates([unit_box(2, 6), unit_box(2, 12)], 2, alpha=0.5)
    assert density == pytest.approx(3, abs=0.2)


def test_finest_porous_medium_values():
    """The errors are from a separate implementation of the scheme.

    The demos' tests hold those of the coarser meshes.
    """
    time, space = ldg.Time(1, step=32.0**-2), ldg.Space(1, penalty=2)
    errors = ldg.solve(porous_medium_problem(32), time, space=space).errors
    assert errors["l2"]["rho"] == pytest.approx(2.550e-6, rel=1e-3)
    assert errors["gradient"]["rho"] == pytest.approx(3.350e-4, rel=1e-3)


@pytest.mark.parametrize(("order", "error"), [(1, 1.4317e-2), (2, 2.5210e-4), (3, 4.95e-6)])
def test_fisher_kolmogorov_wave(order, error):
    """The errors are those of Dany02sw/Fisher-Kolmogorov-Methods, on a strip of width 1."""
    model = ldg.Model(1e-3, ldg.Logistic(), reaction=lambda c: c[0] * (1 - c[0]))

    def exact(x, t):
        return 1 / (1 + ufl.exp(-2 * (8 + 5 * t / 12 - x[0] / np.sqrt(0.024)))) ** 2

    problem = ldg.Problem(model, ldg.box(0, 3, 60), exact=exact)
    result = ldg.solve(problem, ldg.Time(10, step=0.025, order=order), space=ldg.Space(4))
    assert result.errors["l2"]["rho"] == pytest.approx(error, rel=0.1)


def test_turing_values_with_error_control():
    """The point values and the masses are from a cosine spectral method."""
    output = ldg.Output(times=[0.5, 2], probes=[[0.25, 0.25], [0.5, 0.5], [0.1, 0.8]])
    time = ldg.Time(10, tolerance=3e-4)
    result = ldg.solve(turing_problem(10), time, space=ldg.Space(4), output=output)
    u = [2.0471, 1.9858, 1.9985, 2.1378, 1.9992, 2.0358, 1.9238, 2.0833, 1.7724]
    v = [0.4773, 0.5035, 0.5022, 0.4524, 0.5048, 0.4937, 0.6624, 0.5776, 0.7479]
    np.testing.assert_allclose([result.probes["u"][3:], result.probes["v"][3:]], [u, v], atol=2e-3)
    rows = np.isin(result.history["t"], [0.5, 2, 10])
    masses = [result.history[name][rows] for name in ("mass_u", "mass_v")]
    expected = [[2.00188, 1.98104, 1.70288], [0.49764, 0.51963, 0.82831]]
    np.testing.assert_allclose(masses, expected, atol=2e-3)
