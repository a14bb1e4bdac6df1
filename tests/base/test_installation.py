"""Each missing piece of an installation gets a message with the remedy."""

import re
import subprocess
import sys
import tomllib
import warnings
from types import SimpleNamespace

import pytest
import yaml
from support import ENVIRONMENT, REPOSITORY, command_line, example_path

from ldg_dolfinx.results.plots import figures

TURING = example_path("turing")
MESH_CASE = """
model.name = "porous-medium"
mesh.file = "mesh.msh"
initial.rho = 0.5
time.end = 1
"""


def run_without(module, failure, folder, *arguments, ranks=1):
    """The command, with a module that fails as the real one does when it lacks something."""
    (folder / f"{module}.py").write_text(failure)
    return subprocess.run(
        command_line(*arguments, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=120,
        cwd=folder,
        env={**ENVIRONMENT, "PYTHONPATH": str(folder)},
    )


def assert_remedy(run, remedy):
    assert run.returncode == 2
    assert run.stderr.count(remedy) == 1
    assert "Traceback" not in run.stderr


@pytest.mark.parametrize(
    "failure", ["raise ModuleNotFoundError('dolfinx')", "__version__ = '0.9.0'"]
)
def test_missing_or_old_dolfinx(failure, tmp_path):
    run = run_without("dolfinx", failure, tmp_path, "run", TURING)
    assert_remedy(run, "pip install dolfinx-solver-real")


def test_complex_build_is_refused(tmp_path):
    change = "import mpi4py.MPI, h5py, numpy, petsc4py.PETSc as P; P.ScalarType = numpy.complex128"
    run = run_without("sitecustomize", change, tmp_path, "check", TURING)
    assert_remedy(run, "computes with complex128")


RANKS = [1, pytest.param(2, marks=pytest.mark.mpirun)]


@pytest.mark.parametrize("ranks", RANKS)
def test_gmsh_without_its_libraries(ranks, tmp_path):
    (tmp_path / "case.toml").write_text(MESH_CASE)
    (tmp_path / "mesh.msh").write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$EndElements\n")
    failure = "raise OSError('libGLU.so.1: cannot open shared object file')"
    run = run_without("gmsh", failure, tmp_path, "run", "case.toml", ranks=ranks)
    assert_remedy(run, "apt install libglu1-mesa")


@pytest.mark.parametrize("ranks", RANKS)
def test_plots_without_opengl(ranks, tmp_path):
    """Only 3D needs it."""
    cube = "mesh.lower=[0,0,0]", "mesh.upper=[1,1,1]", "mesh.cells=[1,1,1]", "space.degree=1"
    short = ["--set", "time.end=1e-4", *cube, "output.probes=[]", "--output", "out"]
    subprocess.run(command_line("run", TURING, *short), cwd=tmp_path, timeout=120, check=True)
    run = run_without("pyvista", "import os; os._exit(139)", tmp_path, "plot", "out", ranks=ranks)
    assert_remedy(run, "apt install libegl1")


def test_table_is_saved_without_matplotlib(tmp_path):
    arguments = "converge", example_path("porous-medium"), "--levels", 2, "--output", "out"
    run = run_without("matplotlib", "import not_installed", tmp_path, *arguments)
    assert_remedy(run, "A library is missing")
    assert (tmp_path / "out" / "convergence.csv").exists()


CONDA_NAMES = {
    "dolfinx-solver-real": "fenics-dolfinx",
    "gmsh": "python-gmsh",
    "matplotlib": "matplotlib-base",
}
ONLY_IN_CONDA = {"c-compiler", "mpich", "petsc", "petsc4py", "slepc4py", "pip"}
"""With pip, these come with the system or with dolfinx-solver-real."""


def versions(requirements):
    return dict(re.match(r"([\w-]+)([^;]*)", line).groups() for line in requirements)


def test_conda_environment_has_the_dependencies_of_the_package():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    needed = versions([*project["dependencies"], "python" + project["requires-python"]])
    environment = yaml.safe_load((REPOSITORY / "cluster" / "environment.yml").read_text())
    *from_conda, from_pypi = environment["dependencies"]
    listed = versions(from_conda + from_pypi["pip"])
    assert set(listed) >= ONLY_IN_CONDA
    assert {name: listed[name] for name in listed if name not in ONLY_IN_CONDA} == {
        CONDA_NAMES.get(name, name): version for name, version in needed.items()
    }


@pytest.mark.parametrize("font", ["not installed", "missing", "damaged"])
def test_picture_without_the_font_for_chinese(font, tmp_path, monkeypatch, request):
    if font == "damaged":
        (tmp_path / "font.ttc").write_text("no font")
    package = None if font == "not installed" else SimpleNamespace(FONT_PATH=tmp_path / "font.ttc")
    monkeypatch.setitem(sys.modules, "noto_cjk_sans_otc", package)
    figures._fonts.cache_clear()
    request.addfinalizer(figures._fonts.cache_clear)
    with warnings.catch_warnings(action="error"), figures.figure(tmp_path / "a.png") as (axes,):
        axes.set_title(figures.literal("O₂ 氧"))
    assert axes.get_title() == "O₂ <U+6C27>"
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
