"""The entropy inequality and the balance of mass."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    MILD_A,
    WORLD,
    assert_entropy_inequality,
    assert_mass_balance,
    smooth,
    unit_box,
    unstructured_square,
)

import ldg_dolfinx as ldg


@pytest.mark.parallel
@pytest.mark.parametrize("step", [1e-4, 1e-1, 1e3, 1e8])
def test_entropy_falls_and_mass_stays_for_any_step(step):
    problem = ldg.Problem(ldg.models.skt(MILD_A), unstructured_square(4), smooth)
    result = ldg.solve(problem, ldg.Time(3 * step, step=step))
    assert result.statistics["steps"] == 3
    assert_entropy_inequality(result)
    assert max(np.ptp(result.history[f"mass_rho{i}"]) for i in (1, 2)) < 1e-10


@pytest.mark.parametrize("seed", range(6))
def test_entropy_inequality_for_random_models(seed):
    rng = np.random.default_rng(seed)
    model = ldg.models.skt(rng.uniform(0.01, 2, (2, 3)), rng.uniform(0, 1, (2, 3)))
    space = ldg.Space(2, alpha=rng.random(), regularization=10 ** rng.uniform(-6, -2))
    step = 10 ** rng.uniform(-3, -0.5)
    problem = ldg.Problem(model, unit_box(2, 3), smooth)
    result = ldg.solve(problem, ldg.Time(4 * step, step=step), space=space)
    assert_entropy_inequality(result)
    assert_mass_balance(result)


@pytest.mark.parallel
def test_each_term_is_the_papers():
    """Compare the recorded terms with DOLFINx's own integrals of the result's fields."""
    model = ldg.models.skt(MILD_A, [[1, 1, 0.5], [2, 0.5, 1]])
    problem = ldg.Problem(model, unit_box(2, 4), smooth)
    epsilon = 1e-3
    penalty = 3.0
    space = ldg.Space(2, penalty=penalty, regularization=epsilon, quadrature_degree=12)
    result = ldg.solve(problem, ldg.Time(0.02, step=0.01), space=space)
    w = result.w
    u, v = result.density
    h = np.sqrt(2) / 4

    def integral(integrand, measure=ufl.dx):
        return WORLD.allreduce(fem.assemble_scalar(fem.form(integrand * measure(degree=12))))

    jumps = integral(ufl.inner(ufl.jump(w), ufl.jump(w)) / h, ufl.dS)
    expected = {
        "penalty": penalty * jumps,
        "regularization": epsilon * (integral(w**2 + result.zeta**2) + jumps),
        "work": integral(w[0] * u * (1 - u - v / 2) + w[1] * v * (2 - u / 2 - v)),
    }
    for name, value in expected.items():
        assert result.balance[name][-1] == pytest.approx(value, rel=1e-8)
    # The entropy's weights are those of detailed balance: a₂₁ = 2 and a₁₂ = 0.5.
    entropy = integral(2 * (u * ufl.ln(u) - u + 1) + 0.5 * (v * ufl.ln(v) - v + 1))
    assert result.history["entropy"][-1] == pytest.approx(entropy, rel=1e-10)
    gamma = min(2 * MILD_A[0][1], 0.5 * MILD_A[1][2])
    assert result.balance["diffusion"][-1] >= gamma * integral(result.sigma**2)
    lost = np.diff(result.balance["regularized_rho1"])[-1]
    assert lost == pytest.approx(-epsilon * 0.01 * integral(w[0]), rel=1e-9)
