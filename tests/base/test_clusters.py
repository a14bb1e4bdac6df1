"""What differs from node to node, and what schedulers do to a job."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from petsc4py import PETSc
from support import ENVIRONMENT, WORLD, case_of, command_line, heat_model, launcher, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.base import memory, parallel
from ldg_dolfinx.physics.scales.convergence import Convergence

CAUGHT = """
import sys, ldg_dolfinx as ldg
try:
    ldg.read_case(sys.argv[1]).run("out")
except ldg.LdgError as error:
    sys.exit(str(error))
"""


@pytest.mark.mpirun
@pytest.mark.parametrize(
    ("odd", "variables", "script", "message"),
    [
        (1, "CC=nocc XDG_CACHE_HOME=empty", False, "'nocc' was not found"),
        (0, "CC=false XDG_CACHE_HOME=empty", True, "compiler failed"),
        (1, f"XDG_CACHE_HOME={os.devnull}", True, "not writable"),
        (1, "PYTHONPATH=broken", False, "needs DOLFINx"),
    ],
)
def test_fault_of_one_node_ends_the_job(folder, odd, variables, script, message):
    path = case_of(folder, time={"end": 1}).path
    (folder / "broken").mkdir()
    (folder / "broken" / "dolfinx.py").write_text("raise ImportError('no library')")
    command = [sys.executable, "-c", CAUGHT, path] if script else command_line("run", path)
    ranks = [["-n", "1", "env", *command], ["-n", "1", "env", *command]]
    ranks[odd] = ["-n", "1", "env", *variables.split(), *command]
    run = subprocess.run(
        [launcher(2)[0], *ranks[0], ":", *ranks[1]],
        capture_output=True,
        text=True,
        cwd=folder,
        env=ENVIRONMENT,
        timeout=60,
    )
    assert run.returncode
    assert message in run.stderr


def test_shell_of_a_slurm_step_is_no_launcher(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    monkeypatch.setenv("SLURM_PROCID", "0")
    parallel.check_launcher()
    monkeypatch.setenv("SLURM_PROCID", "1")
    with pytest.raises(ldg.SetupError, match="another MPI"):
        parallel.check_launcher()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("line", "group", "file", "shared"),
    [
        ("0::/slurm/job/task", "slurm/job", "memory.max", True),
        ("7:memory:/slurm/job/task", "memory/slurm/job", "memory.limit_in_bytes", True),
        ("0::/", "", "memory.max", True),
        (f"0::/job/task{WORLD.rank}", f"job/task{WORLD.rank}", "memory.max", False),
    ],
    ids=range(4),
)
def test_memory_limit_of_a_job(folder, monkeypatch, line, group, file, shared):
    (folder / group).mkdir(parents=True, exist_ok=True)
    (folder / group / file).write_text("1000000\n")
    (folder / f"own{WORLD.rank}").write_text(f"3:cpu:/other\n{line}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIPS", folder / f"own{WORLD.rank}")
    monkeypatch.setattr(memory, "_GROUPS", folder)
    WORLD.barrier()
    limit = 1e6 * (1 if shared else WORLD.size)
    memory.require(WORLD, limit)
    with pytest.raises(ldg.InputError, match="too large"):
        memory.require(WORLD, 1.01 * limit)


def during_newton(monkeypatch, action):
    """Have `action` called in each of Newton's iterations."""
    update = Convergence.update

    def act_and_update(*arguments, **options):
        action()
        return update(*arguments, **options)

    monkeypatch.setattr(Convergence, "update", act_and_update)


def stepping(folder, callback):
    problem = ldg.Problem(heat_model(), unit_box(1, 16), lambda x: 1 + x[0])
    output = ldg.Output(folder, progress=False, resume=True)
    return ldg.solve(problem, ldg.Time(0.3, step=0.1), output=output, callback=callback)


@pytest.mark.parallel
def test_signal_to_one_rank_does_not_wait_for_the_step(folder, monkeypatch):
    times = []

    def strike():
        if times == [0.1] and WORLD.rank == WORLD.size - 1:
            signal.raise_signal(signal.SIGTERM)

    during_newton(monkeypatch, strike)
    with pytest.raises(ldg.Interrupted, match=r"at t = 0\.1\."):
        stepping(folder, lambda result: times.append(round(result.time, 9)))
    monkeypatch.undo()
    assert stepping(folder, None).history["t"] == pytest.approx([0, 0.1, 0.2, 0.3])


def test_each_long_step_is_followed_by_a_checkpoint(folder, monkeypatch):
    saved = []
    monkeypatch.setattr("ldg_dolfinx.results.directory._AFFORDABLE", 0)  # disks differ

    def note(result):
        time.sleep(0.6)
        saved.append(json.loads(Path(folder, "summary.json").read_text())["steps"])

    stepping(folder, note)
    assert saved == [0, 1, 2]


@pytest.mark.parallel
def test_petsc_without_mumps_is_named(monkeypatch):
    class Bare(PETSc.Sys):
        hasExternalPackage = staticmethod(lambda name: False)

    monkeypatch.setattr(PETSc, "Sys", Bare)
    with pytest.raises(ldg.SetupError, match="MUMPS, which this PETSc was built without"):
        ldg.solve(ldg.Problem(heat_model(), unit_box(1, 4), 1), 1, solver=ldg.Solver("mixed"))
