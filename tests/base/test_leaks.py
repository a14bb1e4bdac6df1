"""Long work on several ranks holds no more PETSc objects or communicators than short work."""

import gc
import re
from contextlib import suppress

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from support import WORLD, heat_model, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.studies.branching.spectrum import Spectra

pytestmark = pytest.mark.skipif(WORLD.size == 1, reason="one rank frees what it drops at once")


@pytest.fixture
def alive(tmp_path):
    """A function that counts this rank's PETSc objects, as created less destroyed."""
    PETSc.Log.begin()
    gc.collect()
    PETSc.garbage_cleanup(WORLD)

    def count():
        viewer = PETSc.Viewer().createASCII(str(tmp_path / "log"), comm=MPI.COMM_SELF)
        PETSc.Log.view(viewer)
        viewer.destroy()
        text = (tmp_path / "log").read_text()
        rows = re.findall(r"^[A-Za-z ]+ (\d+) +(\d+) *$", text.partition("Creations")[2], re.M)
        assert rows
        return sum(int(created) - int(destroyed) for created, destroyed in rows)

    count()  # the log's own viewer is among them
    return count


def free_communicators():
    made = []
    with suppress(MPI.Exception):
        while len(made) < 4096:  # MPICH has half as many
            made.append(WORLD.Dup())
    for comm in made:
        comm.Free()
    return len(made)


def heat(diffusivity=1.0):
    return ldg.Problem(heat_model(ufl.variable(diffusivity)), unit_box(1, 16), lambda x: 1 + x[0])


SOLVERS = [
    pytest.param({}, marks=pytest.mark.parallel(3), id="direct"),
    pytest.param({"linear": "iterative"}, marks=pytest.mark.parallel, id="iterative"),
    pytest.param({"system": "mixed"}, marks=pytest.mark.parallel, id="mixed"),
]


@pytest.mark.parametrize("options", SOLVERS)
def test_steps_leave_nothing(alive, options):
    before, counts = alive(), []
    solver = ldg.Solver(jacobian="fresh", **options)
    time = ldg.Time(0.008, step=0.001)
    ldg.solve(heat(), time, solver=solver, callback=lambda _: counts.append(alive()))
    assert counts[-1] == counts[1] > before
    assert alive() == before


@pytest.mark.parallel
@pytest.mark.parametrize("system", ["condensed", "mixed"])
def test_failed_runs_leave_nothing(alive, system):
    def fail(result):
        raise ldg.SolveError("enough")

    def run():
        with pytest.raises(ldg.SolveError, match="enough"):
            ldg.solve(heat(), 1, solver=ldg.Solver(system), callback=fail)
        gc.collect()
        return alive(), free_communicators()

    assert run() == run() == run()


@pytest.mark.parallel
def test_passes_leave_nothing(alive):
    before = alive()
    problem = ldg.Problem(heat_model(), ldg.box(0, 1), lambda x: 1 + x[0])
    ldg.solve(problem, 0.01, space=ldg.Space(accuracy=1e-4))
    assert alive() == before


@pytest.mark.parallel
def test_runs_of_a_fit_leave_nothing(alive):
    counts = []

    def problem(D):
        counts.append(alive())
        return heat(D)

    data = {"t": [0.01, 0.02], "x": [0.1, 0.1], "c": [1.14, 1.18]}
    ldg.fit(problem, data, {"D": 3.0}, time=ldg.Time(1, step=0.005))
    assert len(counts) > 10
    assert set(counts) == {alive(), max(counts[:5])}  # between runs, and within one


@pytest.mark.parallel
def test_points_of_a_diagram_leave_nothing(alive, monkeypatch):
    before, counts, find = alive(), [], Spectra.__call__

    def counted(*arguments):
        counts.append(alive())
        return find(*arguments)

    def problem(value):
        model = heat_model(reaction=lambda rho: ufl.variable(value) - rho[0])
        return ldg.Problem(model, domain, 1)

    domain = unit_box(1, 40)  # with so many unknowns SLEPc finds the modes
    monkeypatch.setattr(Spectra, "__call__", counted)
    ldg.branches(problem, 1, 2)
    assert len(counts) > 5
    assert np.ptp(counts[1:]) == 0
    assert alive() == before
