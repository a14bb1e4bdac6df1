"""The linear solver follows a step's difficulty, and the answer does not follow the solver."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.newton import linear, linear_solvers
from ldg_dolfinx.newton.condensed import CondensedSystem
from ldg_dolfinx.physics.interfaces.blocks import as_pairs
from ldg_dolfinx.physics.interfaces.context import Context, Stage
from ldg_dolfinx.run import prepared

pytestmark = pytest.mark.filterwarnings("ignore::ldg_dolfinx.TrustWarning")


@pytest.fixture
def small_problems_count(monkeypatch):
    monkeypatch.setattr(linear, "_FEWEST_UNKNOWNS_FOR_ILU", 0)


def chain(domain, lowest, rate=3.0):
    """Three species that a reaction and a wall couple."""

    def reaction(rho):
        return [-rate * rho[0] * rho[1], rate * rho[0] * rho[1] - rho[1], rho[1]]

    def initial(x):
        return [1, lowest + ufl.max_value(0.3 - ufl.dot(x, x), 0), 0.5 + x[0]]

    model = ldg.Model(
        lambda rho: [[0.02 * (1 + rho[0]), 0, 0], [0, 0.01, 0], [0, 0, 0.03]],
        ldg.Boltzmann([1, 1, 1]),
        reaction=reaction,
        species=["a", "b", "c"],
    )
    wall = ldg.Boundary("right", flux={"a": lambda rho: rho[2] - rho[0]}, value={"c": 1.5})
    return ldg.Problem(model, domain, initial, boundaries=wall)


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["paper", "edge"])
@pytest.mark.parametrize("simplices", [True, False])
def test_matrix_without_dense_blocks_is_the_jacobian(scheme, simplices):
    problem = chain(ldg.box([0, 0], [1, 1], [4, 3], simplices=simplices), 0.2)
    space = ldg.Space(scheme=scheme)
    with prepared(problem, ldg.Time(1), space, ldg.Solver(), ldg.Output()) as run:
        state = run.history.state
        operator = run.method.operator(scheme, state.scales)
        stage = Stage(
            Context(state.instant.with_time(0.1), state.scales, 0.1, state.start), state.U
        )
        x = operator.coordinates(state.start).ravel()
        system = CondensedSystem(operator, links=as_pairs([(0, 1), (0, 2), (1, 0), (2, 1)]))
        system.assemble(system.residual(stage, x).evaluation, state.scales.density * [1, 2, 3])
        change, product = system.matrix.createVecs()
        change.array[:] = np.random.default_rng(WORLD.rank).normal(size=len(x))
        system.matrix.mult(change, product)
        ahead, behind = (
            system.residual(stage, x + k * system.columns * change.array).whole
            for k in (1e-7, -1e-7)
        )
        differences = system.rows * (ahead - behind) / 2e-7
        np.testing.assert_allclose(product.array, differences, atol=1e-5 * product.norm(3))


@pytest.mark.parallel
@pytest.mark.parametrize("lowest", [0, 0.2])
@pytest.mark.usefixtures("small_problems_count")
def test_mild_steps_give_the_direct_answer(lowest):
    problem = chain(unit_box(2, 6), lowest)
    time = ldg.Time(0.5, explicit=False)
    mild, direct = (
        ldg.solve(problem, time, solver=ldg.Solver(linear=kind)) for kind in ("auto", "direct")
    )
    assert mild.statistics["linear_iterations"] > mild.statistics["newton_iterations"]
    for name in ("mass_a", "mass_b", "mass_c"):
        assert mild.history[name][-1] == pytest.approx(direct.history[name][-1], rel=1e-4)


@pytest.mark.parallel
@pytest.mark.usefixtures("small_problems_count")
def test_stage_in_which_ilu_fails_is_solved_by_factors(monkeypatch):
    problem, time = chain(unit_box(2, 6), 0.2), ldg.Time(0.3, step=0.1)
    direct = ldg.solve(problem, time, solver=ldg.Solver(linear="direct"))
    monkeypatch.setitem(linear_solvers._GMRES_WITH_ILU, "ksp_max_it", 1)
    monkeypatch.setitem(linear_solvers._GMRES_WITH_ILU, "ksp_rtol", 1e-12)
    result = ldg.solve(problem, time)
    assert (result.statistics["steps"], result.statistics["newton_failures"]) == (3, 0)
    assert result.history["mass_b"][-1] == pytest.approx(direct.history["mass_b"][-1], rel=1e-8)


@pytest.mark.usefixtures("small_problems_count")
def test_invasion_keeps_its_speed():
    """Its leading edge is far below what a Krylov method can see."""
    model = ldg.Model(1.0, ldg.Boltzmann(), reaction=lambda rho: rho[0] * (1 - rho[0]))
    strip = ldg.box([0, 0], [100, 5], [40, 2])
    problem = ldg.Problem(model, strip, lambda x: ufl.conditional(x[0] < 5, 1e-8, 0))
    mild, direct = (
        ldg.solve(problem, ldg.Time(50, explicit=False), solver=ldg.Solver(linear=kind))
        for kind in ("auto", "direct")
    )
    assert mild.history["mass_rho"][-1] == pytest.approx(direct.history["mass_rho"][-1], rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(("dimension", "blocks"), [(2, 5), (3, 7)])
def test_matrix_of_a_box_couples_cells_along_its_axes_only(dimension, blocks):
    """A cell has at most 2d + 1 blocks: its own, and one for each neighbour along an axis.

    The mixed system is the reference. DOLFINx assembles it with all blocks, and no sums by axis.
    """
    domain = ldg.box([0] * dimension, [1] * dimension, [3] * dimension, simplices=False)
    problem = ldg.Problem(
        ldg.models.porous_medium(2), domain, lambda x: (1 + x[0] * x[1] + x[dimension - 1] ** 2) / 4
    )
    time, space = ldg.Time(0.01, step=0.01), ldg.Space(4 - dimension)
    with prepared(problem, time, space, ldg.Solver(), ldg.Output()) as run:
        matrix = CondensedSystem(run.method.operator("paper", run.history.state.scales)).matrix
        assert matrix.getInfo()["nz_used"] < blocks * matrix.getSize()[0] * matrix.getBlockSize()
    condensed, mixed = (
        ldg.solve(problem, time, space=space, solver=ldg.Solver(system, jacobian="fresh"))
        for system in ("condensed", "mixed")
    )
    assert condensed.history["entropy"] == pytest.approx(mixed.history["entropy"], rel=1e-9)
    assert condensed.statistics["newton_iterations"] <= 4


@pytest.mark.parallel
def test_fast_flow_in_3d_needs_no_mumps(monkeypatch):
    def vortex(x):
        return [4 * x[0] * (1 - x[0]) * (1 - 2 * x[1]), -4 * x[1] * (1 - x[1]) * (1 - 2 * x[0]), 0]

    problem = ldg.Problem(
        ldg.Model(1e-3, ldg.Boltzmann()),
        unit_box(3, 8),
        lambda x: 1 + x[0],
        medium=ldg.Medium(velocity=vortex),
    )
    monkeypatch.setitem(linear_solvers._MUMPS, "pc_factor_mat_solver_type", "none_of_that_name")
    time, space = ldg.Time(1, step=1), ldg.Space(1)
    result = ldg.solve(problem, time, space=space, solver=ldg.Solver(linear="iterative"))
    counts = result.statistics
    assert counts["linear_iterations"] < 15 * counts["newton_iterations"]
    mass = fem.assemble_scalar(fem.form(result.density[0] * ufl.dx(degree=4)))
    assert WORLD.allreduce(mass) == pytest.approx(1.5, rel=1e-6)  # the initial mass, ∫(1 + x)


@pytest.mark.parametrize("lowest", [0, 0.2])
@pytest.mark.long
def test_code_for_fixed_sizes_gives_the_same(monkeypatch, lowest):
    problem, time = chain(unit_box(2, 4), lowest), ldg.Time(0.2, step=0.05)
    plain = ldg.solve(problem, time)
    monkeypatch.setattr("ldg_dolfinx.physics.assembly.packs.WORTH_COMPILING", 0)
    fixed = ldg.solve(problem, time)
    np.testing.assert_allclose(fixed.history["mass_b"], plain.history["mass_b"], rtol=1e-8)
