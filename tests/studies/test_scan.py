"""Scans, of a wave whose decay has a closed form."""

import csv
import signal
from argparse import ArgumentTypeError

import numpy as np
import pytest
from dolfinx.io import XDMFFile
from support import WORLD, case_of

import ldg_dolfinx as ldg
from ldg_dolfinx.app.arguments import scanned
from ldg_dolfinx.app.main import main


def decay_case(folder, **tables):
    defaults = {
        "parameters": {"D": 1, "k": 1, "T": 0.2},
        "initial": {"c": "2 + cos(pi*x)"},
        "space": {"degree": 4},
        "time": {"end": "T"},
        "output": {"integrals": {"wave": "2*c*cos(pi*x)"}},
    }
    return case_of(
        folder, {"diffusion": "D", "reaction": "-k*c"}, {"cells": 6}, **defaults | tables
    )


@pytest.fixture
def runs(monkeypatch):
    """The cases that this rank has run."""
    started, run = [], ldg.Case.run
    monkeypatch.setattr(ldg.Case, "run", lambda case: started.append(case) or run(case))
    return started


@pytest.mark.parallel(3)
def test_every_combination_is_run_once(folder, runs):
    case = decay_case(folder, variable=[{"name": "clock", "initial": 0, "rate": "k"}])
    over = ["k=0.5:2:3:log", "T=0.1:0.3:3"]
    assert main(["scan", str(case.path), "--over", *over, "--output", str(folder)]) == 0
    counts = WORLD.allgather(len(runs))
    assert sum(counts) == 9 and max(counts) - min(counts) <= 1

    rows = list(csv.DictReader((folder / "scan.csv").read_text().splitlines()))
    assert list(rows[0])[:4] == ["k", "T", "status", "t"]
    assert {(row["status"], row["message"]) for row in rows} == {("finished", "")}
    k, T, t, mass, wave, clock = (
        np.array([float(row[name]) for row in rows])
        for name in ("k", "T", "t", "mass_c", "wave", "clock")
    )
    assert k.tolist() == np.repeat([0.5, 1, 2], 3).tolist()
    assert T.tolist() == t.tolist() == [0.1, 0.2, 0.3] * 3
    assert mass == pytest.approx(2 * np.exp(-k * T), rel=1e-3)
    assert wave == pytest.approx(np.exp(-(k + np.pi**2) * T), abs=1e-3)
    assert clock == pytest.approx(k * T)
    assert (folder / "scan.png").exists()


@pytest.mark.parallel
def test_failed_run_is_a_row_that_says_why(folder):
    case = decay_case(folder)
    with pytest.warns(ldg.TrustWarning, match="1 of the 3 runs failed.*T = -1"):
        table = case.scan({"T": [0.1, -1, 0.2]}, directory=folder)
    assert table["status"].tolist() == ["finished", "failed", "finished"]
    assert "positive" in table["message"][1]
    assert np.isnan(table["mass_c"]).tolist() == [False, True, False]
    flags = ["--over", "T=-1,-2", "--output", str(folder), "--overwrite"]
    assert main(["scan", str(case.path), *flags]) == 1


def test_warnings_of_runs_reach_the_table(folder):
    case = decay_case(folder, space={"degree": 1}, initial={"c": "2 + cos(9*pi*x)"})
    with pytest.warns(ldg.TrustWarning, match="1 of the 2 runs gave warnings"):
        table = case.scan({"D": [1e-4, 1]})
    assert "too coarse" in table["message"][0]


@pytest.mark.parallel
def test_interrupted_scan_resumes(folder, monkeypatch):
    case, run, started = decay_case(folder), ldg.Case.run, []

    def interrupted_in_second_round(case):
        started.append(case)
        if len(started) == 2 and WORLD.rank == WORLD.size - 1:
            signal.raise_signal(signal.SIGTERM)
        return run(case)

    monkeypatch.setattr(ldg.Case, "run", interrupted_in_second_round)
    done = 2 * WORLD.size - 1
    with pytest.raises(ldg.Interrupted, match=f"after {done} of 5 runs") as caught:
        case.scan({"k": [1, 2, 3, 4, 5]}, directory=folder)
    assert caught.value.signal == signal.SIGTERM

    before = len(started)
    table = case.scan({"k": [0, 1, 2, 3, 4, 5]}, directory=folder, resume=True)
    assert WORLD.allreduce(len(started) - before) == 6 - done
    assert table["mass_c"] == pytest.approx(2 * np.exp(-0.2 * np.arange(6)), rel=1e-3)


def test_nothing_of_an_earlier_scan_is_lost(folder):
    case = decay_case(folder)
    case.scan({"k": [1, 2]}, directory=folder)
    before = (folder / "scan.csv").read_text()
    changed = ldg.read_case(case.path, {"parameters.D": 2})
    for scanning, over, resume, message in [
        (case, {"k": [1, 2]}, False, "exists"),
        (case, {"k": [1, 3]}, True, "k = 2, which would be lost"),
        (case, {"D": [1, 2]}, True, "is over k"),
        (changed, {"k": [1, 2]}, True, "case has changed"),
    ]:
        with pytest.raises(ldg.InputError, match=message):
            scanning.scan(over, directory=folder, resume=resume)
    assert (folder / "scan.csv").read_text() == before


def test_scan_does_not_resume_on_another_mesh(folder):
    def case_on(length):
        with XDMFFile(WORLD, folder / "line.xdmf", "w") as file:
            file.write_mesh(ldg.box([0], [length], [6]).mesh)
        return ldg.read_case(decay_case(folder).path, {"mesh": {"file": "line.xdmf"}})

    case_on(1).scan({"k": [1]}, directory=folder)
    with pytest.raises(ldg.InputError, match="case has changed"):
        case_on(2).scan({"k": [1]}, directory=folder, resume=True)


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({}, "one or more"),
        ({"kk": [1]}, "Did you mean 'k'"),
        ({"k": [1, 1]}, "twice"),
        ({"k": [1, np.nan]}, "finite"),
        ({"k": np.arange(400), "D": np.arange(400)}, "160000 runs"),
    ],
)
def test_bad_scans_are_refused(folder, over, message):
    with pytest.raises(ldg.InputError, match=message):
        decay_case(folder).scan(over)


def test_values_on_the_command_line():
    assert scanned("b=0.9:1.4:6") == ("b", [0.9, 1.0, 1.1, 1.2, 1.3, 1.4])
    assert scanned("k=1e-3:1:4:log") == ("k", [1e-3, 1e-2, 0.1, 1])
    assert scanned("a=-0.1:0.2:4") == ("a", [-0.1, 0, 0.1, 0.2])
    assert scanned("d=8,10,12") == ("d", [8, 10, 12])
    for text in ("b", "b=1:2", "b=1:2:1", "b=0:1:3:log", "b=1:2:3:lin", "b=1,,2", "b=1:inf:3"):
        with pytest.raises(ArgumentTypeError):
            scanned(text)
