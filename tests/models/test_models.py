"""Entropies, weights, and the check of the hypotheses."""

import numpy as np
import pytest
import ufl
from support import TURING_A, TURING_B, assert_entropy_inequality, assert_same, smooth, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.formulas.compiling.kernel import compile_kernel


def weights(model):
    return np.array([float(weight.expression()) for weight in model.entropy.weights])


def test_skt_weights_are_the_papers():
    # For two species, detailed balance gives π = (a₂₁, a₁₂).
    assert weights(ldg.models.skt(TURING_A)) == pytest.approx([0.075, 1.025])


@pytest.mark.parametrize("seed", range(3))
def test_skt_weights_from_detailed_balance(seed):
    rng = np.random.default_rng(seed)
    pi, symmetric = rng.uniform(0.1, 5, 4), rng.random((4, 4))
    model = ldg.models.skt(np.c_[np.ones(4), (symmetric + symmetric.T) / pi[:, None]])
    assert np.ptp(weights(model) / pi) < 1e-12


@pytest.mark.parametrize(
    "a",
    [
        [[1, 0, 0], [1, 0, 0]],
        [[0.1, 1, 5], [0.1, 0, 1]],
        [[0, 1, 1, 0.2], [0, 0.3, 1, 1], [0, 1, 0.1, 1]],
    ],
    ids=["uncoupled", "one-sided", "unbalanced"],
)
def test_skt_weights_without_detailed_balance_are_coercive(a):
    assert ldg.check_model(ldg.models.skt(a)).gamma > 0


def test_skt_without_weights():
    with pytest.raises(ldg.InputError, match="No entropy weights exist"):
        ldg.models.skt([[1, 0, 1, 0], [1, 0, 0, 1], [1, 1, 0, 0]])
    with pytest.warns(ldg.TheoryWarning, match="one-sided"):
        ldg.models.skt([[1, 0, 1], [1, 0, 0]])


@pytest.mark.parametrize(
    "entropy",
    [ldg.Boltzmann([1, 2]), ldg.Logistic([1, 2]), ldg.VolumeFilling(2)],
    ids=lambda entropy: type(entropy).__name__,
)
def test_entropies_are_accurate_for_large_w(entropy):
    def terms(w):
        parts = entropy.parts(list(w))
        inverse = entropy.hessian(parts) * ufl.diff(ufl.as_vector(parts[:2]), w)
        return [entropy.gradient(parts), entropy.s(parts), entropy.hessian(parts), inverse]

    kernel, rng = compile_kernel(terms, (2,)), np.random.default_rng(0)
    w = rng.uniform(-300, 300, (200, 2))
    gradient, value, hessian, _ = kernel.at(w)
    np.testing.assert_allclose(gradient, w, atol=1e-11)
    assert np.isfinite(hessian).all()
    assert (np.isfinite(value) & (value >= 0)).all()
    np.testing.assert_allclose(kernel.at(w / 100)[3], np.tile(np.eye(2), (200, 1, 1)), atol=1e-11)


@pytest.mark.parametrize(
    "model", [ldg.models.volume_filling([1, 0.5, 2]), ldg.models.tumor_growth(0.5, 2)]
)
def test_closed_forms_of_the_coercivity(model):
    def difference(w):
        parts, zero = model.entropy.parts(list(w)), ufl.as_ufl(0)
        product = model.entropy.hessian(parts) * model.A(parts, zero, zero)
        return [product - model.hessian_A(parts, zero, zero)]

    w = np.random.default_rng(0).normal(size=(50, model.size))
    assert np.abs(compile_kernel(difference, (model.size,)).at(w)[0]).max() < 1e-12


@pytest.mark.parametrize(
    ("model", "gamma"),
    [(ldg.models.porous_medium(2), 2), (ldg.models.volume_filling([1, 0.5, 2]), 0.5)],
)
def test_check_finds_gamma(model, gamma):
    """By the closed forms of s''A, γ is m for the porous medium, and else the least pressure."""
    report = ldg.check_model(model)
    assert report.ok
    assert report.gamma == pytest.approx(gamma, rel=1e-3)
    assert report.c_f == 0


def test_check_finds_the_reaction_bound():
    assert ldg.check_model(ldg.models.skt(TURING_A, TURING_B)).ok
    decay = ldg.check_model(ldg.Model(1, ldg.Logistic(), reaction=lambda c: c[0] * (1 - c[0])))
    # That is the maximum of f·s' = c (1 − c) log(c / (1 − c)).
    assert decay.c_f == pytest.approx(0.2239, abs=1e-3)
    for reaction in (-1, lambda c: c[0] ** 2):
        assert not ldg.check_model(
            ldg.Model(1, ldg.Boltzmann(), reaction=reaction)
        ).reaction_bounded


@pytest.mark.parametrize(
    ("make", "initial"),
    [
        (lambda: ldg.models.porous_medium(3), lambda x: ufl.max_value(0.5 - x[0], 0)),
        (lambda: ldg.models.tumor_growth(1, 4.5), smooth),
    ],
)
def test_parameters_outside_the_theory_warn_and_run(make, initial):
    with pytest.warns(ldg.TheoryWarning, match="outside the theory"):
        model = make()
    assert not ldg.check_model(model).coercive
    result = ldg.solve(ldg.Problem(model, unit_box(1, 8), initial), ldg.Time(0.02, step=0.01))
    assert_entropy_inequality(result)


class OwnEntropy(ldg.Entropy):
    size = 1

    def __init__(self, slip=0.0):
        self.slip = slip

    def s(self, rho):
        return rho[0] * (ufl.ln(rho[0]) - 1) + 1

    def u(self, w):
        return [ufl.exp(w[0] + self.slip)]


def test_own_entropy_needs_only_s_and_u():
    def solve(entropy):
        model = ldg.Model(lambda rho: 1 + rho[0], entropy)
        wall = ldg.Boundary("left", value={"rho": 2})
        problem = ldg.Problem(model, unit_box(1, 8), lambda x: 1 + x[0], boundaries=wall)
        return ldg.solve(problem, ldg.Time(0.02, step=0.01))

    assert_same(solve(OwnEntropy()), solve(ldg.Boltzmann()))
    # s'(u(w)) − w is the slip.
    assert ldg.check_model(ldg.Model(1, OwnEntropy(0.1))).inverse_error == pytest.approx(0.1)
