"""Drift, heterogeneous media, and the models beyond the paper."""

import numpy as np
import pytest
import sympy
import ufl
from support import (
    MILD_A,
    assert_entropy_inequality,
    assert_mass_balance,
    assert_same,
    example,
    heat_model,
    random_points,
    smooth,
    smooth_in_time,
    solve_case,
    unit_box,
    unstructured_square,
)

import ldg_dolfinx as ldg
from ldg_dolfinx.formulas.compiling.kernel import compile_kernel

MODELS = {
    "maxwell-stefan": ldg.models.maxwell_stefan([[0, 0.8, 0.6], [0.8, 0, 0.2], [0.6, 0.2, 0]]),
    "ion-transport": ldg.models.ion_transport([1, 3]),
    "keller-segel": ldg.models.keller_segel(0.25, chi=2),
    "busenberg-travis": ldg.models.busenberg_travis([[2, 1], [0.5, 1]]),
    "fisher-kolmogorov": ldg.models.fisher_kolmogorov(0.1),
}


def problem_of(model, domain, **data):
    return ldg.Problem(model, domain, lambda x: smooth(x)[: model.size], **data)


@pytest.mark.parallel
@pytest.mark.parametrize("name", MODELS)
def test_entropy_inequality_with_drift_in_a_medium(name):
    model = MODELS[name]
    medium = ldg.Medium(
        weight=lambda x: x[0],
        conductivity=lambda x: (
            ufl.conditional(x[1] < 0.5, 1e4, 1) * ufl.as_matrix([[2, 1], [1, 1 + x[0]]])
        ),
        potential=lambda x: [x[0] * x[1], -x[0]][: model.size],
    )
    problem = problem_of(model, unit_box(2, 4), medium=medium)
    result = ldg.solve(problem, ldg.Time(0.03, step=0.01))
    assert_entropy_inequality(result)
    assert_mass_balance(result)


@pytest.mark.parametrize("name", MODELS)
def test_systems_agree(name):
    problem, time = problem_of(MODELS[name], unit_box(1, 4)), ldg.Time(0.02, step=0.01)
    assert_same(*(ldg.solve(problem, time, solver=ldg.Solver(s)) for s in ("mixed", "condensed")))


def test_entropy_structures_symbolically():
    """Each s''A is positive definite because it has the form that is asserted."""
    r, q, solvent, a, b, c, d = sympy.symbols("r q solvent a b c d", positive=True)
    Matrix, diag = sympy.Matrix, sympy.diag
    H = diag(1 / r, 1 / q) + sympy.ones(2) / solvent

    ions = Matrix([[a * (solvent + r), a * r], [b * q, b * (solvent + q)]])
    assert sympy.simplify(H * ions - H * diag(a * r, b * q) * solvent * H).is_zero_matrix

    B = Matrix([[b + (a - b) * q, (b - a) * r], [(c - a) * q, c + (a - c) * r]])
    pairs = [(a * r * q, [1 / r, -1 / q]), (b * r * solvent, H[:, 0]), (c * q * solvent, H[:, 1])]
    friction = sum((weight * Matrix(v) * Matrix(v).T for weight, v in pairs), sympy.zeros(2))
    # s''B is a sum of squares, and s''A = s''(s''B)⁻¹s''.
    assert sympy.simplify((H * B - friction).subs(solvent, 1 - r - q)).is_zero_matrix

    chemotaxis = diag(1 / r, c / d) * Matrix([[a, -c * r], [d, b]])
    assert chemotaxis + chemotaxis.T == 2 * diag(a / r, b * c / d)
    pressure = diag(c / r, b / q) * Matrix([[a * r, b * r], [c * q, d * q]])
    assert pressure == Matrix([[a * c, b * c], [b * c, b * d]])

    state = {r: 0.2, q: 0.3, solvent: 0.5}
    for name, matrix in [
        ("ion-transport", ions.subs({a: 1, b: 3})),
        ("maxwell-stefan", B.subs({a: 1 / 0.8, b: 1 / 0.6, c: 1 / 0.2}).subs(state).inv()),
    ]:
        kernel = compile_kernel(lambda rho, m=MODELS[name]: [m.A(list(rho), rho, rho[0])], (2,))
        np.testing.assert_allclose(
            kernel.at([[0.2, 0.3]])[0][0], np.array(matrix.subs(state), float)
        )


@pytest.mark.parametrize("components", [2, 4, 6])
def test_maxwell_stefan_for_any_number_of_components(components):
    D = np.random.default_rng(0).uniform(0.1, 1, (components, components))
    model = ldg.models.maxwell_stefan(D + D.T)
    assert ldg.check_model(model).ok
    problem = ldg.Problem(
        model, unit_box(1, 4), lambda x: [0.1 + 0.02 * i * x[0] for i in range(model.size)]
    )
    assert_entropy_inequality(ldg.solve(problem, ldg.Time(0.02, step=0.01)))


def test_uphill_diffusion():
    """The values are from finite volumes."""
    result = solve_case(example("maxwell-stefan"))
    np.testing.assert_allclose(
        result.probes["first"][1:], [0.2712, 0.3425, 0.3951, 0.3999], atol=1e-3
    )
    np.testing.assert_allclose(
        result.probes["second"][1:], [0.1645, 0.1582, 0.1728, 0.1914], atol=1e-3
    )
    early = solve_case(example("maxwell-stefan", time__end=0.05))
    flux, descent = (field.eval([0.51, 0, 0], 10)[1] for field in (early.q, early.sigma))
    assert flux * descent < 0


def test_duncan_and_toors_experiment():
    """AIChE J. 8 (1962), Fig. 2, as digitised by the PyMRM Gallery."""
    measured = [
        [[0.4568, 0.5041, 0.0348], [0.0809, 0.4761, 0.4410]],
        [[0.4165, 0.5130, 0.0651], [0.1190, 0.4690, np.nan]],
        [[0.3587, 0.5334, 0.1006], [0.1785, 0.4479, 0.3744]],
        [[0.2691, 0.5574, 0.1689], [np.nan, 0.4233, 0.3092]],
    ]
    probes = solve_case(example("duncan-toor")).probes
    rows = np.isin(probes["t"], [1, 2, 4, 12])
    H2, N2 = probes["H2"][rows], probes["N2"][rows]
    deviation = np.abs(np.c_[H2, N2, 1 - H2 - N2].reshape(4, 2, 3) - measured)
    assert np.nanmean(deviation) < 0.01
    assert np.nanmax(deviation) < 0.026


def test_segregated_species_stay_apart():
    rho = solve_case(example("busenberg-travis")).sample(np.linspace(0, 1, 201))
    assert np.ptp(rho.sum(axis=1)) < 0.2
    assert (rho.min(axis=1) > 0.01).mean() < 0.1


@pytest.mark.parallel
@pytest.mark.parametrize("fermi", [False, True])
def test_equilibrium_in_a_potential_is_reached_and_kept(fermi):
    model = ldg.models.ion_transport([1], species="c") if fermi else heat_model()
    medium = ldg.Medium(potential=lambda x: 3 * x[0] + ufl.sin(4 * x[1]))
    domain = unstructured_square(4)
    reached = ldg.steady_state(ldg.Problem(model, domain, 0.4, medium=medium))
    x = random_points(2)
    rho = reached.sample(x)[:, 0]
    assert np.ptp(np.log(rho / (1 - fermi * rho)) + 3 * x[:, 0] + np.sin(4 * x[:, 1])) < 1e-9

    def equilibrium(x):
        return 1 / (ufl.exp(3 * x[0] + ufl.sin(4 * x[1])) + int(fermi))

    kept = ldg.solve(
        ldg.Problem(model, domain, exact=lambda x: equilibrium(x), medium=medium),
        ldg.Time(3, step=1),
    )
    assert kept.errors["l2"]["c"] < 1e-12


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.long
def test_rate_with_anisotropy_weight_and_drift(degree):
    medium = ldg.Medium(
        weight=lambda x: 1 + x[0],
        conductivity=lambda x: [[2 + ufl.sin(3 * x[1]), x[0] / 2], [x[0] / 2, 1]],
        potential=lambda x: [ufl.cos(x[0]), x[1]],
    )
    data = {"exact": smooth_in_time, "manufacture": True, "medium": medium}
    table = ldg.convergence_table(
        ldg.solve(
            ldg.Problem(ldg.models.skt(MILD_A), unit_box(2, n), **data),
            ldg.Time(0.1, step=0.1),
            space=ldg.Space(degree),
        )
        for n in (10, 20)
    )
    assert table.rates["l2_rho1"][0] == pytest.approx(degree + 1, abs=0.2)
    assert table.rates["gradient_rho1"][0] > degree - 0.2


@pytest.mark.parallel
@pytest.mark.parametrize("tensor", [False, True])
def test_steady_flux_through_two_layers(tensor):
    """The resistances of the layers add up, and the profile is linear in each."""

    def conductivity(x):
        return ufl.conditional(x[0] < 0.5, 1, 1e4) * (
            ufl.as_matrix([[1, 0], [0, 7]]) if tensor else 1
        )

    walls = [ldg.Boundary("left", value={"rho": 2}), ldg.Boundary("right", value={"rho": 1})]
    medium = ldg.Medium(conductivity=conductivity)
    problem = ldg.Problem(
        ldg.Model(1, ldg.Quadratic()), unit_box(2, 4), 1, boundaries=walls, medium=medium
    )
    result = ldg.steady_state(problem)
    flux = 1 / (0.5 + 0.5e-4)
    np.testing.assert_allclose(
        result.sample([[0.3, 0.4], [0.8, 0.1]])[:, 0],
        [2 - 0.3 * flux, 1 + 0.2e-4 * flux],
        rtol=1e-11,
    )
    assert result.balance["diffusion"][-1] == pytest.approx(flux, rel=1e-9)
