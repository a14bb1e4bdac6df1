"""The iterative solver gives the direct one's answer, in few iterations."""

import pytest
from support import (
    MILD_A,
    assert_same,
    barenblatt_problem,
    smooth,
    turing_problem,
    unit_box,
    unstructured_square,
)

import ldg_dolfinx as ldg

SKT = ldg.models.skt(MILD_A)
CASES = {
    "2D": lambda: (ldg.Problem(SKT, unit_box(2, 24), smooth), 0.1),
    "3D": lambda: (ldg.Problem(SKT, unit_box(3, 3), smooth), 0.1),
    "graded": lambda: (ldg.Problem(SKT, unstructured_square(10, grading=2), smooth), 0.1),
    "one cell": lambda: (ldg.Problem(SKT, unit_box(1, 1), smooth), 0.1),
    "turing": lambda: (turing_problem(10), 0.1),
    "vacuum": lambda: (barenblatt_problem(2, 3, 2), 0.002),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", CASES)
def test_multigrid(name):
    problem, step = CASES[name]()
    solvers = ldg.Solver(linear="iterative", petsc={"ksp_rtol": 1e-6}), ldg.Solver(linear="direct")
    iterative, direct = (
        ldg.solve(problem, ldg.Time(2 * step, step=step), solver=s) for s in solvers
    )
    assert_same(iterative, direct, 1e-8)
    counts = iterative.statistics
    assert counts["linear_iterations"] <= 25 * counts["newton_iterations"]


OPENING = {
    "competition": lambda: ldg.Problem(
        ldg.models.skt([[1e-4, 1e-3, 1e-3]] * 2, [[1, 1, 200], [1, 200, 1]]),
        unit_box(2, 12),
        lambda x: [0.1 + 0.8 * x[0], 0.9 - 0.8 * x[0]],
    ),
    "drain": lambda: ldg.Problem(
        ldg.models.porous_medium(2),
        unit_box(2, 20),
        0.5,
        boundaries=[ldg.Boundary("left", value={"rho": 0})],
    ),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", OPENING)
def test_vacuum_that_opens_later(name):
    """The fast linear solvers fail in it, and must give way without a cut of the step."""
    time = ldg.Time(1.5, step=0.05)
    results = [
        ldg.solve(OPENING[name](), time, solver=ldg.Solver(linear=linear))
        for linear in ("iterative", "direct")
    ]
    assert [result.statistics["steps"] for result in results] == [30, 30]  # 1.5 / 0.05
    assert results[0].history["entropy"] == pytest.approx(results[1].history["entropy"], rel=1e-2)
