"""Case files and the command."""

import json
import math
import subprocess
import tomllib

import numpy as np
import pytest
from support import (
    ENVIRONMENT,
    WORLD,
    assert_same,
    command_line,
    example,
    example_path,
    solve_case,
    turing_problem,
    unit_box,
    write_on_root,
)

import ldg_dolfinx as ldg
from ldg_dolfinx.app.case.expressions import as_ufl, translate
from ldg_dolfinx.app.main import main
from ldg_dolfinx.formulas.compiling.kernel import compile_kernel

CASE = """
[parameters]
lambda = 0.25
[model]
name = "skt"
species = ["u", "ν"]
a = [[0.1, 1, 0.5], [0.2, 2, 1]]
[mesh]
lower = [0]
upper = [1]
cells = [4]
[initial]
u = "1 + lambda * cos(pi*x)"
"ν" = 0.5
[time]
end = 0.01
step = 1e-3
"""


def set_(*settings):
    """The text and the flags of `CASE` with these settings on the command line."""
    return CASE, ["--set", *settings]


def edit(old, new):
    """The text and the flags of `CASE` with this change in the file."""
    return CASE.replace(old, new), []


# The text and the flags of bad input, by a part of the message that it must give.
BAD = {
    "time: Unknown key 'ned'. Did you mean 'end'?": edit("end =", "ned ="),
    "Unknown key 'modle'. Did you mean 'model'?": edit("[model]", "[modle]"),
    "time: The time needs an end": edit("end = 0.01", ""),
    "time: It is missing": (CASE.split("[time]")[0], []),
    "initial: The initial datum has no entry for the species 'ν'": edit('"ν" = 0.5', ""),
    "initial.w: Unknown species 'w'": set_("initial.w=1"),
    "initial.u: Expected a finite number": set_("initial.u=nan"),
    "initial: The initial datum of 'u' is negative": set_("initial.u=0.9-x"),
    "initial: The initial datum of 'u' is not a finite": set_("initial.u=log(x-2)"),
    "output.probes: The point [1.5] lies outside": set_("output.probes=[[1.5]]"),
    "output.probes: Each point needs 1": set_("output.probes=[[0.5,0.5]]"),
    "boundary[1]: Unknown boundary part 'rigth'. Did you mean 'right'?": set_(
        'boundary={on="rigth"}'
    ),
    "boundary[1]: 'u' has both": set_('boundary={on="left",flux={u=1},value={u=1}}'),
    "boundary: At t = 0, the boundary value of 'u' is negative": set_(
        'boundary={on="left",value={u=-1}}'
    ),
    "is not a valid expression": set_("initial.u=__import__('os').system('true')"),
    "'x.real' is not a valid": set_("initial.u=x.real"),
    "'2 x' is not a valid": set_("initial.u=2 x"),
    "the function 'eval' is not known": set_("initial.u=eval(1)"),
    "initial.u: '9^9^9^9' has no finite value": set_("initial.u=9^9^9^9"),
    "'x/0' has no finite value": set_("initial.u=x/0"),
    "nested more than 100 deep": set_("initial.u=" + "-" * 200 + "x"),
    "longer than 4000": set_("initial.u=" + "1+" * 3000 + "1"),
    "Did you mean 'lambda'?": set_("initial.u=lamda"),
    "the name 'y' is not known": set_("initial.u=y"),
    "source.u: In 'u': the name 'u' is not known": set_("source.u=u"),
    "mesh: The mesh is too large": set_(
        "mesh.lower=[0,0,0]", "mesh.upper=[1,1,1]", "mesh.cells=[900,900,900]"
    ),
    "mesh.cells[1]: Expected a whole number": set_("mesh.cells=[2.5]"),
    "mesh: lower, upper and cells must have the same length": set_("mesh.cells=[2,2]"),
    "mesh: Give either a file or a box": set_("mesh.file=m.msh"),
    "model.name: Unknown model 'porus-medium'. Did you mean 'porous-medium'?": set_(
        "model.name=porus-medium"
    ),
    "model: a must have N rows": set_("model.a=[[1,1],[1,1]]"),
    "model: Unknown key 'c'": set_("model.c=1"),
    "model: The model has 2 species, but 1 names": set_('model.species=["u"]'),
    "model.reaction: Give one expression per species": set_('model.reaction=["u"]'),
    "parameters.pi: This name is reserved": edit("lambda = 0.25", "pi = 3"),
    "The case has no such parameter": set_("parameters.lamda=1"),
    "space: degree must be between 1 and 16": set_("space.degree=0"),
    "time: step must be positive": set_("time.step=-1"),
    "time: order must be between 1 and 5": set_("time.order=6"),
    "time: Unknown control 'eror'": set_("time.control=eror"),
    "time.end: '0,5' is not a valid": set_("time.end=0,5"),
    "output: every = 1e-30 asks for more": set_("output.every=1e-30"),
    "not valid TOML": edit("cells = [4]", "cells = [4"),
    "typographic quotes": edit('"skt"', "“skt”"),
    "not in UTF-8": (CASE.replace("ν", "é").encode("cp1252"), []),
    "has format 2": ("format = 2\n" + CASE, []),
}


@pytest.mark.parallel
@pytest.mark.parametrize("message", BAD, ids=range(len(BAD)))
def test_bad_input_exits_2_with_one_message(message, folder, capsys):
    text, flags = BAD[message]
    path = write_on_root(folder / "bad.toml", text)
    assert main(["run", str(path), "--output", str(folder / "out"), *flags]) == 2
    printed = "".join(WORLD.allgather(capsys.readouterr().err))
    assert printed.startswith(f"error: {path}: ")
    assert message in printed
    assert printed.count("\n") == 1
    assert not (folder / "out").exists()


@pytest.mark.mpirun
@pytest.mark.parametrize(
    ("setting", "status"),
    [("initial.u=0.9-x", 2), ("source.u=-1e4", 1)],
)
def test_exit_status_under_mpirun(folder, setting, status):
    path = write_on_root(folder / "case.toml", CASE)
    command = command_line("run", path, "--set", setting, ranks=2)
    run = subprocess.run(
        command, capture_output=True, text=True, cwd=folder, env=ENVIRONMENT, timeout=100
    )
    assert (run.returncode, run.stderr.count("error:")) == (status, 1)
    assert "Traceback" not in run.stderr


VARIANTS = {
    "Windows-1252": ("# Größe\n" + CASE.replace("ν", "\\u03bd")).encode("cp1252"),
    "byte-order mark": CASE.encode("utf-8-sig"),
    "UTF-16": CASE.encode("utf-16"),
    "UTF-16 without a mark": CASE.encode("utf-16-le"),
    "CRLF": CASE.replace("\n", "\r\n"),
    "letter case": CASE.replace("[time]", "[Time]")
    .replace("skt", "SKT")
    .replace("\nu =", "\nU =")
    .replace("cos(pi", "COS(PI"),
    "quoted numbers": CASE.replace("1e-3", '"1e-3"')
    .replace("[4]", '["4"]')
    .replace("0.25", '" 1/4"'),
    "typography": CASE.replace("lambda =", '"λ" =').replace("+ lambda * cos(pi", "− (−λ) × cos(π"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(name, folder):
    def solve(text):
        return solve_case(ldg.read_case(write_on_root(folder / "c.toml", text)))

    assert_same(solve(CASE), solve(VARIANTS[name]), 0)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a^2 + 2^3^2 - a**-1", -0.09 + 512 - 1 / 0.3),
        ("where(0 < a <= 0.3 and not a > 1 or a == 7, 2, 3) + 10*(a > 1)", 2),
        ("min(a, 1, 0.1) + max(a, 0) * abs(-a)", 0.19),
        (
            "asinh(-a) + acosh(1 + a) + atanh(a)",
            math.asinh(-0.3) + math.acosh(1.3) + math.atanh(0.3),
        ),
        ("atan2(a, -1) * log(sqrt(exp(a))) * 1.5E+1", math.atan2(0.3, -1) * 2.25),
    ],
)
def test_expressions_mean_the_same_as_numbers_and_as_ufl(text, value):
    """The values are worked out by hand, for a = 0.3."""
    assert translate(text, {"a": 0.3}) == pytest.approx(value)
    kernel = compile_kernel(lambda a: [as_ufl(translate(text, {"a": a}))], ())
    assert kernel.at([0.3])[0] == pytest.approx([value])


def test_turing_file_equals_the_script():
    time, output = ldg.Time(10, control="growth", step=1e-4), ldg.Output(times=[0.5, 2])
    script = ldg.solve(turing_problem(10), time, space=ldg.Space(3), output=output)
    assert_same(solve_case(example("turing")), script)


@pytest.mark.parallel
@pytest.mark.parametrize("name", sorted(path.stem for path in example_path("").parent.iterdir()))
def test_every_example_passes_check(name, capsys):
    assert main(["check", str(example_path(name))]) == 0
    printed = WORLD.bcast(capsys.readouterr().out)
    verdicts = ("(H2a)", "checks that the free energy falls", "not cover species on a surface")
    assert any(verdict in printed for verdict in verdicts)


@pytest.mark.parallel
def test_written_case_has_the_defaults_and_runs_again(folder):
    first = example("porous-medium", time__end=0.1).run(folder / "first")
    written = tomllib.loads((folder / "first" / "case.toml").read_text())
    assert written["time"] == {"end": 0.1, "control": "error", "order": 5, "tolerance": 1e-6}
    assert (written["space"]["degree"], written["model"]["species"]) == (2, ["rho"])
    again = ldg.read_case(folder / "first" / "case.toml")
    assert_same(first, again.run(folder / "second"), 0)
    assert json.loads((folder / "second" / "summary.json").read_text())["errors"] == first.errors
    with pytest.raises(ldg.InputError, match="would replace"):
        again.run(folder / "first", overwrite=True)


@pytest.mark.parallel
@pytest.mark.parametrize("exact", [True, False])
def test_converge(folder, exact):
    path = example_path("porous-medium") if exact else write_on_root(folder / "c.toml", CASE)
    arguments = ["converge", str(path), "--output", str(folder), "--set", "time.order=3"]
    assert main(arguments) == 0
    table = np.genfromtxt(folder / "convergence.csv", delimiter=",", skip_header=1)
    assert table[-1, 3] == pytest.approx(3, abs=0.2)  # The order p + 1, for the degree 2.
    assert main(arguments) == 2


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [4, 6])
def test_initial_datum_from_an_earlier_result(folder, cells):
    first = ldg.read_case(write_on_root(folder / "c.toml", CASE)).run(folder / "first")
    overrides = {
        "initial": {"from": "first", "ν": "2 * ν"},
        "mesh.cells": [cells],
        "space.degree": 3,
    }
    second = solve_case(ldg.read_case(folder / "c.toml", overrides))
    for name, factor in (("u", 1), ("ν", 2)):
        expected = factor * first.history[f"mass_{name}"][-1]
        assert second.history[f"mass_{name}"][0] == pytest.approx(
            expected, rel=1e-10 if cells == 4 else 1e-3
        )
    other = ldg.Problem(
        ldg.Model(1, ldg.Boltzmann([1, 1]), species=["u", "ν"]), unit_box(1, 4), [1, 1]
    )
    with pytest.raises(ldg.InputError, match="another mesh, entropy or medium"):
        ldg.read_density(folder / "first", other)
