"""Every snippet of the manual runs and gives what it quotes, and the manual names the interface.

The blocks of a page are taken in their order, in one empty folder:

toml: a whole case, with a first line such as `# bath.toml`. It is run, unless `sh` names it.
csv: a data file, named by the last `something.csv` in backticks before it.
python: a script. A line such as `print(mass)  # 0.7116` must print that, to the digits shown.
    One that imports FiPy or py-pde runs only if there is a Python that has them.
sh: the lines that start with `ldg-dolfinx` or `mpirun -n 2 ldg-dolfinx` are run, on one rank.
"""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import textwrap
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import pytest
from support import ENVIRONMENT, REPOSITORY

import ldg_dolfinx as ldg
from ldg_dolfinx.app.main import main

PAGES = sorted(
    path.relative_to(REPOSITORY).as_posix()
    for path in (REPOSITORY / "docs").rglob("*.md")
    if path.name != "gallery.md"
)
FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
NUMBER = r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
QUOTE = re.compile(rf"\s*print\(.*\)\s+# \[?((?:{NUMBER}[, ]*)+)")


class Block(NamedTuple):
    """A fenced block of a page, with all the text `before` it."""

    language: str
    code: str
    before: str


class Transcript(NamedTuple):
    """What running a page has given.

    text: the page itself.
    cases: the names of its cases.
    printed: all output, the warnings included.
    """

    text: str
    cases: list[str]
    printed: str


def blocks(text):
    return [Block(m[1], textwrap.dedent(m[2]), text[: m.start()]) for m in FENCE.finditer(text)]


def rounds_to(value, quoted):
    """Whether the value is the quoted one, to the digits that the quote shows."""
    last_digit = 10.0 ** Decimal(quoted).as_tuple().exponent
    return abs(float(value) - float(quoted)) <= 0.5001 * last_digit


def shows(output, quote):
    """Whether the quoted numbers are among those of the output, in their order."""
    remaining = iter(re.findall(NUMBER, output))  # Each search goes on where the last one ended.
    return all(
        any(rounds_to(value, quoted) for value in remaining) for quoted in re.findall(NUMBER, quote)
    )


def run_command(words):
    """Run the command with the `words` after the program's name, and return what it printed."""
    target = None
    if ">" in words:
        target = words[-1]
        words = words[:-2]
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main(words)
        except SystemExit as stop:  # from argparse, as after --version
            status = stop.code
    assert status == 0, f"ldg-dolfinx {shlex.join(words)}\n{err.getvalue()}"
    if target:
        Path(target).write_text(out.getvalue(), encoding="utf-8")
    return ("" if target else out.getvalue()) + err.getvalue()


def commands(code):
    """Yield the words of each call of ldg-dolfinx in a shell block."""
    for line in re.split("\n|&&", code.replace("\\\n", " ")):
        if call := re.match(r"\s*(?:mpirun -n 2 )?ldg-dolfinx (.*)", line):
            yield shlex.split(call[1], comments=True)


def python_for(code):
    """The Python that can run this script, or None if it needs a package that none has."""
    if not re.search(r"^(import|from) (fipy|pde)\b", code, re.MULTILINE):
        return sys.executable
    peers = REPOSITORY / ".venv-peers/bin/python"
    return os.environ.get("LDG_PEERS_PYTHON") or (peers if peers.exists() else None)


def run_script(code, python=sys.executable):
    """Run a script, check the numbers that its comments quote, and return what it printed.

    Each `print` is made to start with its line's index, so that its output can be recognised.
    """
    lines = code.splitlines()
    marked = [re.sub(r"^\s*print\(", rf'\g<0>"<line {i}>", ', line) for i, line in enumerate(lines)]
    Path("snippet.py").write_text("\n".join(marked), encoding="utf-8")
    run = subprocess.run(
        [python, "snippet.py"], capture_output=True, text=True, timeout=240, env=ENVIRONMENT
    )
    assert run.returncode == 0, f"{code}\n{run.stderr}"
    for index, line in enumerate(lines):
        if quote := QUOTE.match(line):
            output = " ".join(re.findall(rf"(?s)<line {index}>(.*?)(?=<line |\Z)", run.stdout))
            assert shows(output, quote[1]), f"{line.strip()} printed {output.strip()}"
    return re.sub(r"<line \d+> ?", "", run.stdout) + run.stderr


def run_page(text):
    """Run all blocks of a page in the working directory."""
    shell = " ".join(block.code for block in blocks(text) if block.language == "sh").split()
    cases, printed = [], []
    for language, code, before in blocks(text):
        if language == "toml":
            name = re.match(r"# ([\w-]+)\.toml\b", code)
            assert name, f"This case does not start with its file's name:\n{code}"
            cases.append(name[1])
            path = f"{name[1]}.toml"
            Path(path).write_text(code, encoding="utf-8")
            if path not in shell:
                printed.append(run_command(["run", path]))
        elif language == "csv":
            names = re.findall(r"`([\w-]+\.csv)`", before)
            assert names, f"The text does not name this file:\n{code}"
            Path(names[-1]).write_text(code, encoding="utf-8")
        elif language == "sh":
            printed += map(run_command, commands(code))
        elif language == "python":
            python = python_for(code)
            if python:
                printed.append(run_script(code, python))
    return Transcript(text, cases, "".join(printed))


def check_readme(page):
    """The mass stays that of the initial datum max(1 − 2x, 0), which is 1/4."""
    assert float(page.printed.split()[0]) == pytest.approx(0.25, abs=1e-8)


def check_tutorial(page):
    assert "warning" not in page.printed.lower() and "DANGER" not in page.printed
    assert float(re.search(r"largest error: (\S+)", page.printed)[1]) < 1e-4
    assert Path("check.png").exists()
    probes = ldg.open_results("results/crowd").probes
    assert probes["t"][-1] == 2
    assert f"u = {probes['u'][2]:.3f} and v = {probes['v'][2]:.3f}" in page.text
    for name in ("d", "a"):
        fitted = rf"^{name} = (\S+ ± \S+)"
        printed = re.search(fitted, page.printed, re.MULTILINE)[1]
        quoted = re.search(fitted, page.text, re.MULTILINE)[1]
        assert shows(printed, quoted)


def check_accuracy(page):
    """A unit disc with an absorbing wall keeps Σ 4 exp(−α² t)/α², over the zeros α of J₀."""
    mass = ldg.open_results(f"results/{page.cases[0]}").history["mass_c"][-1]
    assert mass == pytest.approx(0.5478790, abs=1e-3)


def check_variables(page):
    """The case stops at `bath < 0.8`."""
    results = ldg.open_results(f"results/{page.cases[0]}")
    assert results.summary["stopped"]
    assert results.variables["bath"][-1] == pytest.approx(0.8, abs=1e-5)


CHECKS = {
    "README.md": check_readme,
    "docs/tutorial.md": check_tutorial,
    "docs/accuracy.md": check_accuracy,
    "docs/variables.md": check_variables,
}


@pytest.mark.parametrize(
    "path", ["README.md", *(pytest.param(page, marks=pytest.mark.long) for page in PAGES)]
)
def test_page(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = run_page((REPOSITORY / path).read_text(encoding="utf-8"))
    if alarm := re.search(r".*(warning:|Warning:|DANGER).*", page.printed):
        assert re.search("warn|DANGER", page.text), f"The page does not explain this: {alarm[0]}"
    if path in CHECKS:
        CHECKS[path](page)


def test_a_wrong_quote_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_script("print(2 / 3, -1.26e-5)  # 0.667 -1.3e-5, as it should")
    for wrong in ("print(2 / 3)  # 0.666", "print(1, 2)  # 2 1", "print(1)  # 2\nprint(2)"):
        with pytest.raises(AssertionError, match="printed"):
            run_script(wrong)


def test_every_public_name_is_documented():
    api, models = ((REPOSITORY / "docs" / page).read_text() for page in ("api.md", "models.md"))
    assert [name for name in ldg.__all__ if f"`{name}" not in api] == []
    assert [
        name for name in ldg.models.__all__ if f"`{name.replace('_', '-')}`" not in models
    ] == []
