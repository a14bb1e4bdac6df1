"""Progress on a terminal and in a log."""

import io
import itertools
import sys

import pytest
from support import WORLD, case_of, write_on_root

from ldg_dolfinx.app.main import main
from ldg_dolfinx.base import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, *arguments):
    """What a command writes to this stream, by a clock that gains a second whenever it is read."""
    monkeypatch.setattr(progress, "monotonic", itertools.count().__next__)
    monkeypatch.setattr(sys, "stderr", stream)
    assert main(list(map(str, arguments))) == 0
    return stream.getvalue()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("command", "word"),
    [
        ("run", "step"),
        pytest.param("converge", "step", marks=pytest.mark.long),
        pytest.param("fit", "solve", marks=pytest.mark.long),
        pytest.param("branches", "point", marks=pytest.mark.long),
    ],
)
def test_bar_on_a_terminal_and_lines_in_a_log(folder, monkeypatch, command, word):
    walls = {"on": "left", "value": {"c": "a"}}
    case = case_of(folder, parameters={"a": 1.1}, boundary=walls, time={"end": 0.1})
    data = write_on_root(folder / "data.csv", "t,x,c\n0.1,0.2,1.2\n0.1,0.4,1.1")
    more = {"fit": [data, "--vary", "a"], "branches": ["--parameter", "a", "--to", 2]}
    arguments = command, case.path, *more.get(command, []), "--output", folder / "out"
    log, screen = (
        shown(monkeypatch, stream, *arguments, "--overwrite")
        for stream in (io.StringIO(), Terminal())
    )
    assert "\r" not in log and log.replace("\n", "").isprintable()
    assert (word in log, "\r" in screen) == (WORLD.rank == 0,) * 2


def test_lines_become_rare(monkeypatch, capsys):
    monkeypatch.setattr(progress, "monotonic", itertools.count().__next__)
    with progress.Progress(WORLD, 200, shown=True) as report:
        for second in range(1, 201):
            report.show("on", second)
    lines = capsys.readouterr().err.splitlines()
    # The pauses double up to a minute, so lines are due at 2, 4, 8, 16, 32, 64, 124 and 184 s.
    assert (len(lines), lines[0], lines[-1]) == (8, "1%, on [00:02]", "92%, on [03:04]")
