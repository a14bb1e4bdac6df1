"""Several ranks give the answer of one, and end together."""

from mpi4py import MPI

import pytest
from dolfinx import mesh as dmesh
from support import (
    ENVIRONMENT,
    MILD_A,
    REPOSITORY,
    WORLD,
    assert_same,
    example_path,
    run_python,
    smooth,
    unit_box,
    unstructured_square,
    write_on_root,
)

import ldg_dolfinx as ldg

PARTS = 4  # into which the test files are divided, so that each part ends within its timeout
MESHES = {
    "interval": lambda comm: unit_box(1, 7, comm=comm),
    "one cell": lambda comm: unit_box(1, 1, comm=comm),
    "two triangles": lambda comm: unit_box(2, 1, comm=comm),
    "unstructured": lambda comm: unstructured_square(4, comm),
    "tetrahedra": lambda comm: unit_box(3, 2, comm=comm),
}


@pytest.mark.mpirun
@pytest.mark.long
@pytest.mark.parametrize("part", range(PARTS))
def test_marked_tests_pass_on_two_ranks(part):
    files = sorted(REPOSITORY.glob("tests/**/test_*.py"))
    assert_marked_tests_pass(2, *files[part::PARTS])


@pytest.mark.mpirun
@pytest.mark.long
@pytest.mark.parametrize("marks", ["not long", "long"])
def test_marked_tests_pass_on_three_ranks(marks):
    assert_marked_tests_pass(3, "-m", marks)


def assert_marked_tests_pass(ranks, *selection):
    arguments = ["-m", "pytest", "-x", "-q", "-p", "no:cacheprovider", *selection]
    run = run_python(*arguments, ranks=ranks, cwd=REPOSITORY, timeout=600)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]


@pytest.mark.parallel(3)
@pytest.mark.parametrize("mesh", MESHES)
def test_result_does_not_depend_on_the_ranks(mesh, folder):
    def solve(comm, **options):
        boundary = ldg.Boundary("left", value={"rho1": 0.4}, flux={"rho2": lambda rho: -rho[1]})
        problem = ldg.Problem(
            ldg.models.skt(MILD_A), MESHES[mesh](comm), smooth, boundaries=boundary
        )
        return ldg.solve(problem, ldg.Time(0.02, step=0.01), **options)

    assert_same(solve(WORLD, output=ldg.Output(folder, progress=False)), solve(MPI.COMM_SELF))


@pytest.mark.parallel
def test_mesh_without_ghosts_is_refused():
    if WORLD.size == 1:
        pytest.skip("one rank needs no ghosts")
    with pytest.raises(ldg.InputError, match="no ghost cells"):
        ldg.Domain(unstructured_square(3, ghosts=dmesh.GhostMode.none))


@pytest.mark.parallel
def test_callback_error_on_one_rank_reaches_all():
    def fail(result):
        if WORLD.rank == WORLD.size - 1:
            raise ZeroDivisionError("mine alone")

    problem = ldg.Problem(ldg.models.skt(MILD_A), unit_box(1, 4), smooth)
    with pytest.raises(ZeroDivisionError, match="mine alone"):
        ldg.solve(problem, ldg.Time(1, step=0.5), callback=fail)


SOLVE = """
import ldg_dolfinx as ldg
from mpi4py import MPI
problem = ldg.Problem(ldg.models.porous_medium(), ldg.box(0, 1, 4), 0.5)
ldg.solve(problem, 1)
"""


SCRIPT = """
import sys, time
import ldg_dolfinx as ldg
from mpi4py import MPI
ldg.failures._PATIENCE = {patience}
rank = MPI.COMM_WORLD.rank

def fail(*arguments):
    assert rank == 0, "alone"
    return arguments[0][0] < 0.5

def on_all_ranks_but_0(function):
    return lambda *arguments, **options: fail([0]) and function(*arguments, **options)
"""
CAUGHT = "try:\n    {}\nexcept Exception:\n    pass"
BREAK = "from ldg_dolfinx.{0} import {1} as module\nmodule.{2} = on_all_ranks_but_0(module.{2})\n"
LONE_FAILURES = {
    "before any mesh": "fail([0])\nldg.box(0, 1, 4)",
    "exit with a message": "if rank: sys.exit('alone')\nldg.box(0, 1, 4)",
    "caught in keep": CAUGHT.format("ldg.box(0, 1, 4, keep=lambda x: fail(x))"),
    "exit with a status": "if not rank: print('alone', file=sys.stderr); exit(3)\nldg.box(0, 1, 4)",
    "after a solve": SOLVE + "fail([0])\nldg.solve(problem, 1)",
    "caught in box": CAUGHT.format("ldg.box(0, 1, 'alone' if rank else 4)"),
    "caught in a file": BREAK.format("mesh.files", "reading", "partitioner")
    + CAUGHT.format("ldg.read_mesh('mesh.msh')"),
    "caught in a case": BREAK.format("app.case", "case", "build_problem")
    + CAUGHT.format(f"ldg.read_case({str(example_path('turing'))!r})"),
}
QUICK = ("before any mesh", "caught in keep")
TWO_APART = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
4
1 0 0 0
2 1 0 0
3 2 0 0
4 4 0 0
$EndNodes
$Elements
2
1 1 2 1 1 1 2
2 1 2 1 2 3 4
$EndElements
"""


@pytest.mark.mpirun
@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[] if k in QUICK else pytest.mark.long) for k in LONE_FAILURES]
)
def test_failure_of_one_rank_ends_all(kind, tmp_path):
    (tmp_path / "mesh.msh").write_text(TWO_APART)
    script = SCRIPT.format(patience=0.1) + LONE_FAILURES[kind]
    run = run_python("-c", script, ranks=2, timeout=60, cwd=tmp_path)
    assert run.returncode != 0
    assert "alone" in run.stderr


SAVES_SLOWLY = """
try:
    ldg.box(0, 1, -1)
except ldg.InputError:
    if rank == 0:
        time.sleep(4)
        print("saved")
    sys.exit(7)
"""
CATCHES_EXIT = """
try:
    sys.exit(rank)
except SystemExit:
    ldg.box(0, 1, 4)
if rank == 0:
    time.sleep(4)
    print("saved")
sys.exit()
"""


@pytest.mark.mpirun
@pytest.mark.long
@pytest.mark.parametrize(("script", "status"), [(SAVES_SLOWLY, 7), (CATCHES_EXIT, 0)], ids=range(2))
def test_rank_that_nobody_waits_for_may_finish(script, status):
    run = run_python("-c", SCRIPT.format(patience=2) + script, ranks=2, timeout=60)
    assert (run.returncode, run.stdout, run.stderr) == (status, "saved\n", "")


@pytest.mark.parallel(3)
def test_cells_that_share_no_face_need_no_graph_partitioner(folder, monkeypatch):
    """ParMETIS, the only one in some builds of DOLFINx, refuses them."""
    monkeypatch.setattr("dolfinx.graph.partitioner_scotch", None, raising=False)
    domain = ldg.read_mesh(write_on_root(folder / "mesh.msh", TWO_APART))
    assert domain.mesh.topology.index_map(1).size_local == (
        2 if WORLD.size == 1 else WORLD.rank < 2
    )
    problem = ldg.Problem(ldg.models.skt(MILD_A), domain, lambda x: [1 + x[0], 1])
    result = ldg.solve(problem, ldg.Time(0.02, step=0.01))
    # These are the integrals of 1 + x over (0, 1) and over (2, 4).
    assert result.history["mass_rho1"] == pytest.approx([1.5 + 8] * 3)


def test_foreign_launcher_is_named():
    run = run_python("-c", SOLVE, env={**ENVIRONMENT, "OMPI_COMM_WORLD_SIZE": "2"})
    assert "belongs to another MPI" in run.stderr
