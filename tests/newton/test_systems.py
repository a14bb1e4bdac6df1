"""The condensed system against the mixed one, and against its own residual."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import MILD_A, WORLD, assert_same, smooth, unit_box, unstructured_square

import ldg_dolfinx as ldg
from ldg_dolfinx.newton.condensed import CondensedSystem
from ldg_dolfinx.physics.interfaces.context import Context, Stage, Start
from ldg_dolfinx.physics.interfaces.effect import Combination
from ldg_dolfinx.run import prepared

SKT = ldg.models.skt(MILD_A, [[1, 1, 0.5], [2, 0.5, 1]])
TUMOUR = ldg.models.tumor_growth(0.5, 2, growth=1, death=0.5, matrix_growth=1)


def loaded_problem(domain):
    """Every kind of term at once."""
    return ldg.Problem(
        TUMOUR,
        domain,
        smooth,
        source=lambda x, t: [0.1 * t * x[0], 0],
        boundaries=[
            ldg.Boundary("left", value={"rho1": lambda x, t: 0.3 + 0.2 * t * x[1]}),
            ldg.Boundary(
                "top", flux={"rho1": lambda rho, t: t - rho[0] * rho[1]}, value={"rho2": 0.2}
            ),
        ],
        medium=ldg.Medium(
            weight=lambda x: 1 + x[0],
            conductivity=lambda x: [[2 + x[1], 0.5], [0.5, 1]],
            potential=lambda x: [x[0], -(x[1] ** 2)],
        ),
    )


CASES = {
    "1D": lambda: (ldg.Problem(SKT, unit_box(1, 5), smooth), ldg.Space(3)),
    "2D": lambda: (ldg.Problem(SKT, unstructured_square(3), smooth), ldg.Space(2, alpha=0.3)),
    "3D": lambda: (ldg.Problem(SKT, unit_box(3, 1), smooth), ldg.Space(1, regularization=1e-3)),
    "H2": lambda: (
        ldg.Problem(SKT, unstructured_square(3), smooth),
        ldg.Space(2, regularization=1e-4, regularization_type="H2"),
    ),
    "all terms": lambda: (loaded_problem(unstructured_square(3)), ldg.Space(1)),
    "quadrilaterals": lambda: (loaded_problem(unit_box(2, 2, simplices=False)), ldg.Space(1)),
}


@pytest.mark.parallel
@pytest.mark.parametrize("case", CASES)
def test_mixed_and_condensed_agree(case):
    problem, space = CASES[case]()
    time = ldg.Time(0.02, step=0.01)
    solvers = [ldg.Solver(system, tolerance=1e-11) for system in ("mixed", "condensed")]
    assert_same(*(ldg.solve(problem, time, space=space, solver=solver) for solver in solvers))


@pytest.mark.parallel
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("scheme", ["paper", "edge"])
def test_jacobian_passes_taylor_test(case, scheme):
    problem, space = CASES[case]()
    with prepared(problem, ldg.Time(1), space, ldg.Solver(), ldg.Output()) as run:
        state = run.history.state
        operator = run.method.operator(scheme, state.scales)
    system = CondensedSystem(operator)
    X, direction = 0.05 * np.random.default_rng(WORLD.rank).normal(size=(2, *state.U.shape))
    if scheme == "edge":  # rough enough to be relaxed
        X[..., 0] = operator.discretization.stored(state.U)[..., 0]
    context = Context(state.instant.with_time(0.1), state.scales, 0.3, Start(state.W, state.U))
    # The effects add their own histories, as in a step of backward Euler.
    context = run.method.schemes[scheme].posed(context, Combination(np.ones(1), [state], [state]))
    stage = Stage(context, state.U)

    def vector(values):
        result = system.matrix.createVecRight()
        result.array[:] = values
        return result

    def residual(X):
        return vector(system.residual(stage, X.ravel()).whole * system.rows)

    system.assemble(operator.evaluate(X, stage.context), state.scales.density)
    base, slope = residual(X), system.matrix @ vector(direction.ravel() / system.columns)
    remainders = [(residual(X + h * direction) - base - h * slope).norm() for h in (1e-3, 1e-4)]
    # With the exact Jacobian, Taylor's remainder is of order 2.
    assert np.log10(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.02)


@pytest.mark.parallel
def test_result_fields_work_in_forms():
    problem, space = CASES["2D"]()
    result = ldg.solve(problem, ldg.Time(0.01, step=0.01), space=space)
    dx = ufl.dx(degree=10)
    integrands = [
        result.density[0],
        ufl.inner(result.q, result.zeta),
        result.sigma[0, 0],
        -result.density[0].dx(0),
    ]
    mass, diffusion, sigma, slope = (
        WORLD.allreduce(fem.assemble_scalar(fem.form(f * dx))) for f in integrands
    )
    assert mass == pytest.approx(result.history["mass_rho1"][-1], rel=1e-5)
    assert diffusion == pytest.approx(result.balance["diffusion"][-1], rel=1e-10)
    assert sigma == pytest.approx(slope, rel=0.05)


def test_factorisation_is_reused_and_policies_agree():
    problem, space = CASES["1D"]()
    reuse, fresh, frozen = (
        ldg.solve(
            problem, ldg.Time(0.01, step=5e-4), space=space, solver=ldg.Solver(jacobian=policy)
        )
        for policy in ("reuse", "fresh", "frozen")
    )
    assert reuse.statistics["jacobians"] < 10
    assert fresh.statistics["jacobians"] == fresh.statistics["newton_iterations"]
    assert frozen.statistics["jacobians"] == 20  # one in each step
    assert_same(reuse, fresh)
    assert_same(frozen, fresh)


@pytest.mark.parallel
def test_petsc_options_pass_through():
    problem, space = CASES["2D"]()
    time = ldg.Time(0.01, step=0.01)
    options = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-10}
    result = ldg.solve(problem, time, space=space, solver=ldg.Solver(petsc=options))
    assert result.statistics["linear_iterations"] > 3 * result.statistics["newton_iterations"]
    assert_same(result, ldg.solve(problem, time, space=space))
    with pytest.raises(ldg.InputError, match="nonesuch"):
        ldg.solve(problem, time, solver=ldg.Solver(petsc={"ksp_type": "nonesuch"}))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("option", "message"),
    [("ksp_tpye", "not used the option.*ksp_tpye"), ("snes_mf_operator", "Jacobian is exact")],
)
def test_petsc_options_without_effect_warn(option, message):
    problem, time = CASES["1D"]()[0], ldg.Time(0.01, step=0.01)
    with pytest.warns(UserWarning, match=message):
        result = ldg.solve(problem, time, solver=ldg.Solver(petsc={option: True}))
    assert_same(result, ldg.solve(problem, time))


@pytest.mark.parametrize("kind", [int, np.int32, np.float32])
def test_options_of_any_number_type_give_the_same(kind):
    def solve(number):
        space = ldg.Space(1, penalty=number(2), alpha=number(1), regularization=number(1))
        return ldg.solve(CASES["1D"]()[0], ldg.Time(number(2), step=number(1)), space=space)

    assert_same(solve(kind), solve(float))


@pytest.mark.parametrize("method", ["gmres", "bicg", "ibcgs"])
def test_krylov_method_alone_can_be_chosen(method):
    problem, time = CASES["1D"]()[0], ldg.Time(0.01, step=0.01)
    solver = ldg.Solver(petsc={"ksp_type": method})
    result = ldg.solve(problem, time, solver=solver)
    assert_same(result, ldg.solve(problem, time))
    assert not result.warnings
