"""Nothing waits for compiled code that another thread, rank or run has begun."""

import threading
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import ffcx.codegeneration.jit
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from support import WORLD, unit_box

from ldg_dolfinx.base.parallel import collective
from ldg_dolfinx.formulas.compiling import cache, forms, toolchain

DEADLOCK = 60
"""Seconds after which a wait is taken for one, so that a failing test ends."""


@pytest.fixture
def empty_cache(folder, monkeypatch):
    monkeypatch.setattr(toolchain, "directory", lambda: folder)
    monkeypatch.setattr(cache, "_loaded", {})
    return folder


@pytest.mark.parallel(3)
def test_rank_does_not_wait_for_the_stalled_thread_of_another(empty_cache, monkeypatch):
    """Rank 0 begins a library, and its thread stands still until all ranks have met in PETSc."""
    source, compile_now = "int answer(void) { return 42; }", cache._compile
    begun, met = threading.Event(), threading.Event()

    def stall(*arguments):
        begun.set()
        met.wait()
        compile_now(*arguments)

    if WORLD.rank == 0:
        monkeypatch.setattr(cache, "_compile", stall)
        cache.library(source)
        begun.wait()
    WORLD.barrier()
    try:
        with collective(WORLD):
            if WORLD.rank:
                cache.library(source).result(DEADLOCK)
        PETSc.COMM_WORLD.barrier()
    finally:
        met.set()
    assert cache.library(source).result().answer() == 42
    WORLD.barrier()
    assert not list(empty_cache.glob("draft-*"))


def integral(mesh):
    form = ufl.SpatialCoordinate(mesh)[0] * ufl.dx
    return fem.assemble_scalar(forms.compile_form(form, mesh))


def midpoint(mesh):
    expression = forms.compile_expression(ufl.SpatialCoordinate(mesh)[0], np.array([[0.5]]), mesh)
    return expression.eval(mesh, np.array([0], np.int32)).item()


@pytest.mark.parametrize("compute", [integral, midpoint])
def test_run_does_not_wait_for_one_that_is_stopped_in_ffcx(compute, empty_cache, monkeypatch):
    mesh, jit = unit_box(1, 1, comm=MPI.COMM_SELF).mesh, ffcx.codegeneration.jit
    begun, killed = threading.Event(), threading.Event()

    def stop(*arguments, **options):
        begun.set()
        killed.wait()
        raise RuntimeError("killed")

    with ThreadPoolExecutor(2) as runs:
        try:
            with monkeypatch.context() as patch:
                patch.setattr(jit, "_compile_objects", stop)
                runs.submit(compute, mesh)
                assert begun.wait(DEADLOCK)
            assert runs.submit(compute, mesh).result(DEADLOCK) == pytest.approx(0.5)
        finally:
            killed.set()


@pytest.mark.parametrize("damage", ["cut short", "missing", "stray file", "no folder"])
def test_damaged_entry_is_built_again_once(damage, empty_cache):
    builds = []

    def build(draft):
        builds.append(draft)
        (draft / "note.json").write_text("[1]")

    entry = cache.entry("key", build)
    if damage == "cut short":
        (entry / "note.json").write_text("[")
    elif damage == "missing":
        (entry / "note.json").unlink()
    elif damage == "stray file":
        (entry / "other").touch()
    else:
        entry.rename(empty_cache / "gone")
        entry.touch()
    for _ in range(2):
        assert (cache.entry("key", build) / "note.json").read_text() == "[1]"
    assert len(builds) == 2
