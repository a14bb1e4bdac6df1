"""Checkpoints, signals and disks that refuse."""

import json
import os
import resource
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack, suppress

from mpi4py import MPI

import h5py
import numpy as np
import psutil
import pytest
from support import (
    ENVIRONMENT,
    REPOSITORY,
    WORLD,
    assert_same,
    case_of,
    command_line,
    example_path,
    solve_case,
    write_on_root,
)

import ldg_dolfinx as ldg
from ldg_dolfinx.app.main import main
from ldg_dolfinx.results.stored.snapshots import StoredFields

SMALL = {"mesh.cells": [3, 3], "space.degree": 2, "output.times": [], "output.every": 0.01}
FIXED = {"time.control": "fixed", "time.step": 0.002, "time.order": 3}


def case(comm=WORLD, **overrides):
    return ldg.read_case(example_path("turing"), SMALL | overrides, comm=comm)


def assert_same_files(first, second):
    """Compare the tables and the fields in two folders of results."""
    for name in ("history.csv", "probes.csv", "balance.csv"):
        tables = [
            np.loadtxt(folder / name, delimiter=",", skiprows=1) for folder in (first, second)
        ]
        if name == "history.csv":  # A resumed run has a new Jacobian, and so other iterations.
            tables = [np.delete(table, 3, axis=1) for table in tables]
        np.testing.assert_allclose(*tables, rtol=1e-6, atol=1e-7)
    stored = StoredFields(first), StoredFields(second)
    assert stored[0].times == stored[1].times
    for index in range(len(stored[0].times)):
        np.testing.assert_allclose(*(fields.values(index) for fields in stored), atol=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("steps", [FIXED, {"time.control": "error"}])
def test_resume_on_other_ranks_with_a_later_end(folder, steps):
    whole = case(**steps, **{"time.end": 0.05}).run(folder / "whole")
    if WORLD.rank == 0:
        case(MPI.COMM_SELF, **steps, **{"time.end": 0.02}).run(folder / "parts")
    WORLD.barrier()
    for _ in range(2):
        resumed = case(**steps, **{"time.end": 0.05}).run(folder / "parts", resume=True)
    assert_same(whole, resumed, 1e-8)
    assert_same_files(folder / "whole", folder / "parts")


@pytest.mark.parallel
def test_resume_refuses_a_changed_case(folder):
    case(**{"time.end": 0.001}).run(folder)
    for change, name in [
        ({"model.b.1.1": 59.7001}, "model"),
        ({"model.reaction": [0, "t"]}, "model"),
        ({"mesh.upper": [1, 1.001]}, "mesh"),
        ({"mesh.cells": [3, 4]}, "mesh"),
        ({"space.degree": 3}, "space"),
        ({"parameters.height": 0.3}, "initial datum"),
        ({"boundary": {"on": "top", "flux": {"u": 1}}}, "boundary"),
    ]:
        with pytest.raises(ldg.InputError, match=f"the {name} has changed"):
            case(**change).run(folder, resume=True)


def dosed(folder, end, rows="0,0 0.2,0 0.25,1 0.3,0 1,0", total="c", **formulas):
    """A case with formulas and a table that act only briefly, or only at some densities."""
    write_on_root(folder / "feed.csv", "\n".join(rows.split()))
    formulas = {
        "source": "feed(t) + (t > 0.5 and t < 0.6) * (1 + random(1))",
        "diffusion": "1 + max(c - 1.02, 0)",
        "flux": "0.1 * (t > 0.7 and t < 0.8) * (c - 2*c_out)",
    } | formulas
    return case_of(
        folder,
        {"diffusion": formulas["diffusion"]},
        tables={"feed": "feed.csv"},
        source={"c": formulas["source"]},
        membrane=[{"inside": "x < 0.5", "flux": {"c": formulas["flux"]}}],
        time={"end": end},
        output={"integrals": {"total": total}},
    )


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_resume_compares_formulas_and_tables_up_to_the_time_reached(folder):
    dosed(folder, 1).run(folder / "run")
    for change, name in [
        ({"rows": "0,0 0.2,0 0.25,100 0.3,0 1,0"}, "source"),
        ({"source": "feed(t) + 50 * (t > 0.5 and t < 0.6) * (1 + random(1))"}, "source"),
        ({"source": "feed(t) + (t > 0.5 and t < 0.61) * (1 + random(1))"}, "source"),
        ({"source": "feed(t) + (t > 0.5 and t < 0.6) * (1 + random(2))"}, "source"),
        ({"diffusion": "1 + max(c - 1.03, 0)"}, "model"),
        ({"flux": "0.1 * (t > 0.7 and t < 0.8) * (c_out - 2*c)"}, "membrane 1"),
        ({"total": "2*c"}, "integral 'total'"),
    ]:
        with pytest.raises(ldg.InputError, match=f"the {name} has changed"):
            dosed(folder, 1, **change).run(folder / "run", resume=True)
    source = "(random(1) + 1) * (0.6 > t and t > 0.5) + 2*feed(t) - feed(t) + (t >= 1 and t < 1.5)"
    later = dosed(folder, 2, rows="0,0 0.2,0 0.25,1 0.3,0 1,0 1.5,2 2,0", source=source)
    resumed = later.run(folder / "run", resume=True)
    assert resumed.history["mass_c"][-1] == pytest.approx(solve_case(later).history["mass_c"][-1])


def test_integral_that_was_dropped_keeps_its_meaning(folder):
    def run(end, **integrals):
        case = case_of(folder, time={"end": end}, output={"integrals": integrals})
        return case.run(folder / "run", resume=True)

    run(1, total="c")
    run(2, other="c^2")
    with pytest.raises(ldg.InputError, match=r"integral 'total' has changed.*new name"):
        run(3, total="c^2")
    assert run(3, total="c").integrals["total"][-1] == pytest.approx(1)


@pytest.mark.parametrize("stored", [f"format-{number}" for number in range(1, 6)])
def test_stored_results_can_be_resumed_and_plotted(folder, stored):
    shutil.copytree(REPOSITORY / "tests" / stored, folder, dirs_exist_ok=True)
    later = ldg.read_case(folder / "case.toml", {"time.end": 0.04})
    resumed, whole = later.run(folder, resume=True), later.run(folder / "whole")
    # Format 2's sample has a false peak, which its rows keep, and from which it took a size.
    # The edge scheme made these three samples with its fluxes and reactions at u(w).
    tolerance = {"format-2": 5e-4, "format-4": 1e-6, "format-5": 1e-6}.get(stored, 1e-8)
    peaks_from = 0.03 if stored == "format-2" else 0
    assert_same(resumed, whole, tolerance, peaks_from)
    assert StoredFields(folder).times == [0, 0.02, 0.04]
    assert main(["plot", str(folder)]) == 0


def test_vacuum_of_format_1_goes_on_in_the_edge_scheme(folder):
    shutil.copytree(REPOSITORY / "tests" / "format-1-vacuum", folder, dirs_exist_ok=True)
    later = ldg.read_case(folder / "case.toml", {"time.end": 0.04})
    resumed, whole = later.run(folder, resume=True), later.run(folder / "whole")
    assert resumed.statistics["edge_steps"] == 2  # Two steps of 0.01 follow the stored run.
    assert np.ptp(resumed.history["mass_u"]) < 1e-9
    np.testing.assert_allclose(resumed.sample([0.3, 0.6]), whole.sample([0.3, 0.6]), atol=0.02)


def test_files_that_this_process_has_open_can_be_resumed_and_plotted(folder):
    case(**{"time.end": 0.001}).run(folder)
    with ExitStack() as stack:
        for path in folder.rglob("*.h5"):
            stack.enter_context(h5py.File(path))
        assert case(**{"time.end": 0.002}).run(folder, resume=True).time == 0.002
        assert StoredFields(folder).values(0).shape[0] == 2


def start(folder, ranks=1, end=1):
    """Start or resume the case in a process of its own."""
    settings = {**SMALL, **FIXED, "time.end": end, "output.checkpoint_seconds": 0.1}
    flags = [f"--set={key}={json.dumps(value)}" for key, value in settings.items()]
    arguments = ["run", example_path("turing"), "--output", folder, "--resume", *flags]
    command = command_line(*arguments, ranks=ranks)
    return subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True)


def wait_for_rows(process, folder, count):
    path, deadline = folder / "history.csv", time.monotonic() + 60
    while not (path.exists() and path.read_text().count("\n") > count):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.mark.mpirun
@pytest.mark.long
def test_run_killed_at_twenty_random_moments(folder):
    case(**FIXED, **{"time.end": 1}).run(folder / "whole")
    rng, killed = np.random.default_rng(0), folder / "killed"
    for rows in np.sort(rng.choice(np.arange(0, 440, 15), 20, replace=False)):
        with start(killed, ranks=rng.integers(1, 3)) as process:
            wait_for_rows(process, killed, rows + 2)
            time.sleep(rng.uniform(0, 0.02))
            family = [
                psutil.Process(process.pid),
                *psutil.Process(process.pid).children(recursive=True),
            ]
            for member in reversed(family):
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        fields = StoredFields(killed)
        assert np.isfinite(fields.values(len(fields.times) - 1)).all()
    with start(killed, ranks=2) as process:
        assert process.wait(60) == 0
    assert_same_files(folder / "whole", killed)


@pytest.mark.mpirun
@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 1), (signal.SIGTERM, 2)]
)
def test_signal_leaves_a_checkpoint(folder, number, ranks):
    with start(folder, ranks, end=100) as process:
        wait_for_rows(process, folder, 5)
        process.send_signal(number)
        assert "can be resumed" in process.communicate(timeout=30)[1]
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["status"] == "interrupted"
    assert summary["steps"] == (folder / "history.csv").read_text().count("\n") - 2


def test_full_disk_leaves_the_checkpoint_whole(folder):
    case(**FIXED, **{"time.end": 0.002}).run(folder / "full")
    before = (folder / "full" / "checkpoint.h5").read_bytes()

    later = case(**FIXED, **{"time.end": 0.1})
    whole = later.run(folder / "whole")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before), limits[1]))
    try:
        with pytest.raises(ldg.OutputError, match="Cannot write"):
            later.run(folder / "full", resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (folder / "full" / "checkpoint.h5").read_bytes() == before
    assert_same(later.run(folder / "full", resume=True), whole, 1e-8)


@pytest.mark.parallel
def test_unwritable_folder():
    with pytest.raises(ldg.InputError, match="Cannot write"):
        case().run(f"{os.devnull}/results")
