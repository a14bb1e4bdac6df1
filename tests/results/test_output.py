"""The files of a run."""

import csv
import json
import os
import shutil
import subprocess
import warnings

import numpy as np
import pytest
import pyvista
from PIL import Image
from support import MILD_A, WORLD, smooth, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.results.plots.figures import literal

NAMES = ['=u,"1"', "<ν> & $x^$"]
CELLS = [(1, True), (2, True), (2, False), (3, True), (3, False)]


def write(folder, dimension=2, simplices=True, **options):
    model = ldg.models.skt(MILD_A, species=NAMES)
    problem = ldg.Problem(model, unit_box(dimension, 2, simplices=simplices), smooth)
    output = ldg.Output(folder, every=0.01, probes=[[0.5] * dimension], progress=False, **options)
    return ldg.solve(problem, ldg.Time(0.02, step=0.005), space=ldg.Space(1), output=output)


@pytest.mark.parallel
@pytest.mark.parametrize(("dimension", "simplices"), CELLS)
def test_xdmf_is_one_grid_with_every_species_and_time(folder, dimension, simplices):
    result = write(folder, dimension, simplices)
    reader = pyvista.get_reader(folder / "solution.xdmf")
    assert reader.time_values == [0, 0.01, 0.02]
    reader.set_active_time_value(0.02)
    grid = reader.read()
    assert isinstance(grid, pyvista.UnstructuredGrid)
    sizes = grid.compute_cell_sizes()[["Length", "Area", "Volume"][dimension - 1]]
    assert np.abs(sizes).sum() == pytest.approx(1)
    vertices = grid.cell_connectivity.reshape(grid.n_cells, -1)
    corners = grid.points[vertices]
    inside = corners[:, 0] + 1e-7 * (corners.mean(axis=1) - corners[:, 0])
    stored = np.array([grid.point_data[name][vertices[:, 0]] for name in NAMES]).T
    np.testing.assert_allclose(stored, result.sample(inside), atol=1e-6)


@pytest.mark.skipif(not shutil.which("pvpython"), reason="ParaView is not installed")
def test_paraview_reads_the_xdmf(folder):
    write(folder)
    (folder / "read.py").write_text(
        "import json, os\nfrom paraview import simple\n"
        "reader = simple.Xdmf3ReaderS(FileName=[os.path.abspath('solution.xdmf')])\n"
        "reader.UpdatePipeline(0.02)\ngrid = simple.servermanager.Fetch(reader)\n"
        "print(json.dumps([grid.GetClassName(), list(reader.TimestepValues), "
        "sorted(reader.PointData.keys())]))"
    )
    environment = {"PATH": os.defpath, "HOME": str(folder)}
    command = [shutil.which("pvpython"), "read.py"]
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, timeout=120)
    assert run.returncode == 0, run.stderr
    printed = json.loads(run.stdout.splitlines()[-1])
    assert printed == ["vtkUnstructuredGrid", [0, 0.01, 0.02], sorted(NAMES)]


@pytest.mark.parallel
def test_tables_and_summary(folder):
    result = write(folder)
    with (folder / "history.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header[:6] == ["t", "dt", "order", "newton_iterations", "entropy", "dissipation"]
    assert header[6:] == [f"{kind}_{name}" for name in NAMES for kind in ("mass", "min", "max")]
    np.testing.assert_array_equal(np.array(rows, dtype=float).T, list(result.history.values()))
    with (folder / "probes.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["t", "x", "y", "z", "'" + NAMES[0], NAMES[1]]
    assert float(rows[-1][4]) == result.sample([[0.5, 0.5]])[0, 0]
    summary = json.loads((folder / "summary.json").read_text())
    # The unknowns are 8 triangles × 3 basis functions × 2 species.
    expected = {"format": 1, "status": "finished", "time": 0.02, "steps": 4, "unknowns": 48}
    assert summary.items() >= {**expected, "ranks": WORLD.size}.items()


@pytest.mark.parallel
def test_earlier_results_are_kept_unless_asked(folder):
    write(folder)
    before = (folder / "history.csv").read_text()
    with pytest.raises(ldg.InputError, match="already holds results"):
        write(folder)
    with pytest.raises(ldg.InputError, match="outside the mesh"):
        problem = ldg.Problem(ldg.models.skt(MILD_A), unit_box(1, 2), smooth)
        ldg.solve(problem, 1, output=ldg.Output(folder, overwrite=True, probes=[2]))
    assert (folder / "history.csv").read_text() == before
    write(folder, 1, overwrite=True)
    assert (folder / "history.csv").read_text() != before


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_plots_need_no_display(folder, dimension, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    write(folder, dimension)
    pictures = [Image.open(path) for path in ldg.plot(folder)]
    assert pictures[2].n_frames == 3
    for picture in pictures:
        assert np.ptp(np.array(picture.convert("RGB")), axis=2).max() > 100


def test_names_in_any_script_are_drawn(folder):
    """Matplotlib warns of each character that it draws as a box."""
    names = ["氧气", "ऑक"]
    model = ldg.Model(np.eye(2), ldg.Boltzmann([1, 1]), species=names)
    ldg.solve(ldg.Problem(model, unit_box(1, 2), [1, 2]), 1, output=ldg.Output(folder))
    with warnings.catch_warnings(action="error"):
        assert ldg.plot(folder, animation=False)
    assert [literal(name) for name in names] == ["氧气", "<U+0911><U+0915>"]
