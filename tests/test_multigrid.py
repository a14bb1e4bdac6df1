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
