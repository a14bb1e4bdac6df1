"""Explicit runs need little memory, and are judged by that need."""

import tracemalloc

import numpy as np
import pytest
import ufl
from support import WORLD, heat_model, unit_box, unstructured_square

import ldg_dolfinx as ldg
from ldg_dolfinx.base import memory
from ldg_dolfinx.physics.discretization import discretize

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


def bump(x):
    return 1 + ufl.cos(ufl.pi * x[0]) / 2


def live_blocks(problem, degree, folder):
    """The sizes in bytes of all that a short explicit run holds after its last output."""
    sizes = []

    def note(_):
        sizes[:] = [trace.size for trace in tracemalloc.take_snapshot().traces]

    time, space = ldg.Time(1e-7, explicit=True), ldg.Space(degree)
    ldg.solve(problem, time, space=space)  # so that nothing is compiled while it is traced
    tracemalloc.start()
    try:
        ldg.solve(problem, time, space=space, output=ldg.Output(folder), callback=note)
    finally:
        tracemalloc.stop()
    return sizes


@pytest.mark.skipif(WORLD.size > 1, reason="the mesh is sized for one rank")
def test_an_explicit_run_holds_no_matrix_for_each_cell(tmp_path):
    cells, degree = 40, 4
    walls = [ldg.Boundary(value={"c": 1.0})]
    domain = unit_box(2, cells, simplices=False)
    problem = ldg.Problem(heat_model(), domain, [bump], boundaries=walls)
    # The bytes of a dense matrix for each cell. One vector of coefficients has a 25th of them.
    matrices = 8 * cells**2 * (degree + 1) ** 4
    assert matrices / 25 <= max(live_blocks(problem, degree, tmp_path)) < matrices / 2


@pytest.mark.parallel
def test_the_lean_mass_matrices_are_those_of_the_quadrature():
    medium = ldg.Medium(weight=lambda x: 1 + ufl.max_value(x[0] - 0.5, 0))
    problem = ldg.Problem(heat_model(), unstructured_square(6), [bump], medium=medium)
    discretization = discretize(problem, ldg.Space(2))
    basis, masses = discretization.basis, discretization.masses
    cells = basis.cells
    matrices = basis.mass(discretization.weights)
    assert 0 < WORLD.allreduce(int(masses.is_dense.sum())) < basis.cell_map.size_global
    P = np.random.default_rng(0).random((len(cells), 1, basis.size))
    assert np.allclose(masses.matrices(cells), matrices, rtol=0, atol=1e-14)
    assert np.allclose(masses.times(P), P @ matrices, rtol=0, atol=1e-14)
    assert np.allclose(masses.solve(P @ matrices), P, rtol=0, atol=1e-12)
    assert np.allclose(P @ matrices @ masses.inverses(cells), P, rtol=0, atol=1e-12)


@pytest.fixture
def needs():
    """The bytes that an explicit and an implicit run of `tight_problem` are estimated to need."""
    return [memory.estimate(16, 2, False, 2, 1, explicit=explicit) for explicit in (True, False)]


def tight_problem(monkeypatch, available, **options):
    monkeypatch.setattr(memory, "available", lambda _: available)
    return ldg.Problem(heat_model(), unit_box(2, 4, simplices=False), [bump], **options)


@pytest.mark.parallel
def test_a_mesh_on_which_only_explicit_steps_fit_takes_those(monkeypatch, needs):
    problem = tight_problem(monkeypatch, np.mean(needs))
    assert not ldg.solve(problem, ldg.Time(0.01, explicit=True)).warnings
    with pytest.warns(ldg.TrustWarning, match="All steps will be explicit"):
        statistics = ldg.solve(problem, 0.01).statistics
    assert statistics["explicit_steps"] == statistics["steps"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("time", "space"),
    [
        (ldg.Time(0.01, explicit=False), ldg.Space()),
        (ldg.Time(0.01, order=1), ldg.Space()),
        (ldg.Time(0.01), ldg.Space(scheme="paper")),
    ],
)
def test_such_a_mesh_is_refused_if_no_step_can_be_explicit(monkeypatch, needs, time, space):
    with pytest.raises(ldg.InputError, match="too large"):
        ldg.solve(tight_problem(monkeypatch, np.mean(needs)), time, space=space)


@pytest.mark.parallel
def test_a_mesh_too_large_for_explicit_steps_is_refused(monkeypatch, needs):
    with pytest.raises(ldg.InputError, match="too large"):
        ldg.solve(tight_problem(monkeypatch, 0.9 * needs[0]), ldg.Time(0.01, explicit=True))


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:All steps will be explicit")
def test_a_failed_explicit_step_says_that_no_implicit_one_fits(monkeypatch, needs):
    problem = tight_problem(monkeypatch, np.mean(needs), source=[lambda t: ufl.sqrt(1e-3 - t)])
    with pytest.raises(ldg.SolveError, match=r"An implicit step .* GB of memory"):
        ldg.solve(problem, 0.01)
