"""What a run has written outlasts a resumed run and a kill."""

import json
import os
import shutil
from pathlib import Path
from xml.etree import ElementTree as xml

import h5py
import numpy as np
import pytest
from support import WORLD, case_of

import ldg_dolfinx as ldg

pytestmark = pytest.mark.filterwarnings("error::ldg_dolfinx.TrustWarning")


def decay(folder, end, cells=None, stop=None, accuracy=1e-2, **output):
    """A case whose exact solution is c = 1 + exp(−π² t) cos(π x) / 2."""
    return case_of(
        folder,
        mesh={"cells": cells},
        space={} if cells else {"accuracy": accuracy},
        initial={"c": "1 + cos(pi*x)/2"},
        time={"end": end} | ({"stop": stop} if stop else {}),
        output={"probes": [[0]], "integrals": {"total": "c"}} | output,
    )


def resume(folder, *arguments, **options):
    result = decay(folder, *arguments, **options).run(folder / "run", resume=True)
    WORLD.barrier()
    return result


def assert_holds(folder, times):
    """Assert that the folder has these output times, with the exact solution's values at x = 0."""
    stored = ldg.open_results(folder)
    for stored_times in (stored.times, stored.probes["t"], stored.integrals["t"]):
        assert stored_times == pytest.approx(times, rel=1e-2)
    exact = pytest.approx(1 + np.exp(-(np.pi**2) * stored.times) / 2, abs=1e-2)
    assert [stored.sample([0], time)[0, 0] for time in stored.times] == exact
    assert stored.probes["c"] == exact


def subfolders(folder):
    return sorted(path.name for path in folder.iterdir() if path.is_dir())


def abandon(folder, at, **output):
    """Break a run off `at` a time. As a kill does, this leaves outputs beyond the checkpoint."""

    def callback(result):
        if result.time >= at:
            raise ZeroDivisionError

    case = decay(folder, 0.1, 8, checkpoint_seconds=1e9, **output)
    options = ldg.Output(**vars(case.output) | {"directory": folder / "run", "resume": True})
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("ldg_dolfinx.results.directory._GRACE", np.inf)
        ldg.solve(case.problem, case.time, output=options, callback=callback)


@pytest.mark.parallel
def test_passes_keep_the_earlier_output_times(folder):
    resume(folder, 0.05, every=0.02)
    resume(folder, 0.1, times=[0.07])
    resume(folder, 0.2)
    with pytest.raises(ldg.InputError, match=r"already at t = 0\.2"):
        resume(folder, 0.1)
    assert_holds(folder / "run", [0, 0.02, 0.04, 0.05, 0.07, 0.1, 0.2])
    assert subfolders(folder / "run") == ["fields"]


@pytest.mark.parallel
def test_dropped_probes_and_integrals_are_kept_apart(folder):
    resume(folder, 0.05)
    with pytest.warns(ldg.TrustWarning, match=r"'total'.*probe at x = \(0, 0, 0\).*earlier-1"):
        result = resume(folder, 0.1, probes=[[1]], integrals={})
    assert_holds(folder / "run/earlier-1", [0, 0.05])
    assert ldg.open_results(folder / "run").summary["warnings"] == result.warnings != []


@pytest.mark.long
@pytest.mark.parallel
def test_passes_after_a_stop(folder):
    def stop(time):
        """The condition that the exact solution meets from this time on."""
        return f"integral(c^2) < {1 + np.exp(-2 * np.pi**2 * time) / 8}"

    resume(folder, 1, stop=stop(0.05))
    resume(folder, 1, stop=stop(0.05), accuracy=1e-4)
    assert_holds(folder / "run", [0, 0.05])
    resume(folder, 1, stop=stop(0.1), accuracy=1e-4)
    assert_holds(folder / "run", [0, 0.05, 0.1])
    assert subfolders(folder / "run") == ["fields"]
    with pytest.warns(ldg.TrustWarning, match="does not have the results at t = 0.0"):
        resume(folder, 1, stop=stop(0.02), accuracy=1e-4)
    assert_holds(folder / "run", [0, 0.02])
    assert_holds(folder / "run/earlier-1", [0, 0.05, 0.1])


@pytest.mark.parallel
def test_outputs_beyond_the_checkpoint_outlast_two_kills(folder):
    abandon(folder, 0.06, every=0.02)
    abandon(folder, 0.02)
    resume(folder, 0.1, 8)
    assert_holds(folder / "run", [0, 0.02, 0.04, 0.06, 0.1])
    assert subfolders(folder / "run") == ["fields"]


@pytest.mark.parallel
def test_earlier_end_after_a_kill(folder):
    abandon(folder, 0.06, every=0.02)
    with pytest.warns(ldg.TrustWarning, match="the results at t = 0.04, 0.06"):
        resume(folder, 0.03, 8)
    assert_holds(folder / "run", [0, 0.02, 0.03])
    assert_holds(folder / "run/earlier-1", [0, 0.02, 0.04, 0.06])


def assert_whole(folder):
    """Assert that the folder is whole to a reader that knows only XDMF and HDF5."""
    for item in xml.parse(folder / "solution.xdmf").iter("DataItem"):
        name, array = item.text.split(":")
        with h5py.File(folder / name) as file:
            assert file[array].shape == tuple(map(int, item.get("Dimensions").split()))
    json.loads((folder / "summary.json").read_text())


@pytest.mark.long
@pytest.mark.parametrize("cells", [None, 8])
def test_kill_before_any_change_of_the_folder(folder, cells, monkeypatch):
    def copying(action):
        """Make the action keep a copy of the folder first, as a kill there would leave it."""

        def act(path, *arguments, **options):
            is_of_the_run = Path(path).is_relative_to(folder / "run") and Path(path).exists()
            if is_of_the_run and "next-pass" not in str(arguments[0] if arguments else path):
                copies.append(shutil.copytree(folder / "run", folder / str(len(copies))))
            return action(path, *arguments, **options)

        return act

    copies = []
    if cells:
        abandon(folder, 0.04, every=0.02)
    else:
        resume(folder, 0.04, every=0.02)
    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink"):
            patch.setattr(os, name, copying(getattr(os, name)))
        resume(folder, 0.05, cells)
    assert len(copies) > 20
    for copy in copies:
        assert_whole(copy)
        assert ldg.open_results(copy).sample([0.5]) == pytest.approx(1, abs=1e-2)
        decay(folder, 0.05, cells).run(copy, resume=True)
        assert_holds(copy, [0, 0.02, 0.04, 0.05])
        assert not {"earlier-1", "set-aside"} & set(subfolders(copy))
