"""Reading a folder of results: `open_results`, `export`, and what a notebook shows."""

import base64
import io
import re
import shutil

import numpy as np
import pytest
import xarray
from jupyter_client.manager import start_new_kernel
from PIL import Image
from support import REPOSITORY, WORLD, case_of

import ldg_dolfinx as ldg
from ldg_dolfinx.app.main import main
from ldg_dolfinx.results.plots.ranges import ranges
from ldg_dolfinx.results.stored.snapshots import StoredFields

pytestmark = pytest.mark.filterwarnings("ignore::ldg_dolfinx.TrustWarning")
MIXTURE = {"species": ["a", "b"], "entropy": "volume-filling", "diffusion": [[1, 0], [0, 1]]}


def box(dimension, simplices=True, cells=3):
    ends = {"lower": [0] * dimension, "upper": [1] * dimension}
    return ends | {"cells": [cells] * dimension, "simplices": simplices}


def cosine(folder, mesh, **tables):
    """Run the heat equation from a cosine, and return the folder of its results."""
    defaults = {"initial": {"c": "1 + cos(pi*x)/2"}, "time": {"end": 0.1, "tolerance": 1e-6}}
    case_of(folder, None, mesh, output={"every": 0.05}, **defaults | tables).run(folder / "run")
    return folder / "run"


def decayed(x, t):
    """The exact solution of that run."""
    return 1 + np.cos(np.pi * x) * np.exp(-(np.pi**2) * t) / 2


@pytest.mark.parallel
@pytest.mark.parametrize("mesh", [box(1), box(2), box(2, False), box(3, cells=1), box(3, False, 2)])
@pytest.mark.parametrize(
    ("model", "initial"),
    [
        ({}, {"c": "where(x < 0.4, 1, 0)"}),
        ({"entropy": "quadratic"}, {"c": "x - 0.3"}),
        (MIXTURE, {"a": "0.1 + 0.7*x", "b": "0.1"}),
    ],
    ids=["front", "signed", "mixture"],
)
def test_samples_are_those_of_the_probes(folder, mesh, model, initial):
    points = np.random.default_rng(1).random((20, len(mesh["cells"])))
    points[:2] = [[1 / 3], [1]]
    output = {"probes": points.tolist(), "times": [0.002]}
    case = case_of(folder, model, mesh, initial=initial, time={"end": 0.004}, output=output)
    result = case.run(folder / "run")
    stored = ldg.open_results(folder / "run")
    assert stored.times.tolist() == [0, 0.002, 0.004]
    assert stored.summary["steps"] == len(stored.history["t"]) - 1
    for time in stored.times[1:]:
        probed = [result.probes[name][result.probes["t"] == time] for name in initial]
        np.testing.assert_allclose(stored.sample(points, time).T, probed, rtol=1e-7, atol=1e-10)
    first = stored.sample(points, 0)[:, 0]
    datum = StoredFields(folder / "run").values(0)[0]
    assert datum.min() - 1e-9 <= first.min() <= first.max() <= datum.max() + 1e-9


@pytest.mark.parallel
def test_export_as_csv_and_netcdf(folder):
    run = cosine(folder, box(2, cells=6), space={"degree": 3})
    for name in ("u.csv", "u.nc"):
        assert (
            main(["export", str(run), "--points", "11", "3", "--output", str(folder / name)]) == 0
        )
    rows = np.genfromtxt(folder / "u.csv", delimiter=",", names=True)
    assert rows.dtype.names == ("t", "x", "y", "z", "c") and len(rows) == 3 * 11 * 3
    np.testing.assert_allclose(rows["c"], decayed(rows["x"], rows["t"]), atol=2e-4)
    with xarray.open_dataset(folder / "u.nc") as data:
        assert data["c"].dims == ("t", "x", "y")
        np.testing.assert_array_equal(data["c"].values.ravel(), rows["c"])
        np.testing.assert_allclose(data["x"], np.linspace(0, 1, 11), atol=1e-14)


def test_curved_shape_has_no_values_outside(folder):
    disc = {"lower": [-1, -1], "upper": [1, 1], "cells": [6, 6], "keep": "x^2 + y^2 < 0.81"}
    model = {"species": ["β"], "diffusion": 1e-9}
    case_of(folder, model, disc, initial={"β": "2 + x"}, time={"end": 1}).run(folder / "run")
    assert (
        main(["export", str(folder / "run"), "--points", "21", "--output", str(folder / "u.nc")])
        == 0
    )
    with xarray.open_dataset(folder / "u.nc") as data:
        (density,) = data.data_vars.values()
        assert density.attrs["long_name"] == "β"
        radius = np.hypot(data["x"], data["y"])
        assert density.where(radius > 0.91).isnull().all()
        assert (abs(density - 2 - data["x"]) < 1e-3).where(radius < 0.89, True).all()


def test_confined_species_and_fields(folder):
    case = case_of(
        folder,
        {"species": ["c", "d"], "diffusion": [[1, 0], [0, 1]]},
        initial={"c": 1, "d": 2},
        confine={"c": "x < 0.5"},
        field={"name": "phi", "charges": {"d": 1}, "screening": 1},
        time={"end": 0.1},
    )
    result = case.run(folder / "run")
    points = [0.2, 0.5, 0.8]
    sampled = ldg.open_results(folder / "run").sample(points, fields=True)
    np.testing.assert_allclose(sampled, result.sample(points, fields=True), atol=1e-9)
    assert sampled[:, 0] == pytest.approx([1, 1, 0])  # c stays at 1 in its region.


@pytest.mark.parametrize(
    "stored", sorted((REPOSITORY / "tests").glob("format-*")), ids=lambda p: p.name
)
def test_runs_of_earlier_releases(folder, stored):
    shutil.copytree(stored, folder, dirs_exist_ok=True)
    results = ldg.open_results(folder)
    fields = StoredFields(folder)
    inner = fields.nodes(fields.lattice.mean(axis=0)[None])[:, 0]
    sampled = results.sample(fields.points[inner, : fields.dimension])
    at_nodes = fields.values(len(fields.times) - 1)[: sampled.shape[1], inner]
    np.testing.assert_allclose(sampled.T, at_nodes, rtol=0.05)


@pytest.mark.parallel
def test_what_is_refused(folder, capsys):
    run = cosine(folder, None)
    before = (run / "history.csv").read_text()
    for arguments, cause in [
        ([run, "--output", folder / "u.txt"], ".csv or .nc"),
        ([run, "--output", run / "history.csv", "--overwrite"], "run's own files"),
        ([run, "--points", 5, 5, "--output", folder / "u.csv"], "one number"),
        ([run, "--points", 10**9, "--output", folder / "u.csv"], "too many"),
        ([folder, "--output", folder / "u.csv"], "no readable results"),
    ]:
        assert main(["export", *map(str, arguments)]) == 2
        assert WORLD.rank or cause in capsys.readouterr().err
    assert (run / "history.csv").read_text() == before
    command = ["export", str(run), "--output", str(folder / "u.csv")]
    assert [main(command), main(command), main([*command, "--overwrite"])] == [0, 2, 0]
    with pytest.raises(ldg.InputError, match=r"nearest is 0\.05"):
        ldg.open_results(run).sample([0.5], 0.06)
    with pytest.raises(ldg.InputError, match="outside"):
        ldg.open_results(run).sample([1.5])


@pytest.mark.parametrize(
    ("datum", "linear", "logarithmic"),
    [("where(x < 0.5, 0.97, 0)", (0, 1), None), ("10^(6 - 12*x)", (0, 1e6), (1e-6, 1e6))],
)
def test_ranges_are_round_and_logarithmic_where_needed(folder, datum, linear, logarithmic):
    """The ends are the datum's extremes, rounded."""
    case = case_of(folder, None, {"cells": 32}, initial={"c": datum}, time={"end": 1e-12})
    case.run(folder / "run")
    (ends,) = ranges(StoredFields(folder / "run"), [0])
    assert ends.linear == pytest.approx(linear)
    if logarithmic is None:
        assert ends.logarithmic is None
    else:
        assert ends.logarithmic == pytest.approx(logarithmic)


NOTEBOOK = """
import ufl
import ldg_dolfinx as ldg
model = ldg.Model(0.01, species=["<b>u"])
problem = ldg.Problem(model, ldg.box(0, 1, 3), lambda x: ufl.conditional(x[0] < 0.4, 1, 0))
result = ldg.solve(problem, 0.1, output=ldg.Output("run", every=0.01))
display(result)
ldg.open_results("run")
"""


def test_in_a_jupyter_kernel(tmp_path):
    manager, client = start_new_kernel(cwd=tmp_path, startup_timeout=60)
    messages = []
    try:
        reply = client.execute_interactive(NOTEBOOK, output_hook=messages.append, timeout=200)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok", reply["content"]
    contents = [message["content"] for message in messages]
    out = "".join(content["text"] for content in contents if content.get("name") == "stdout")
    err = "".join(content["text"] for content in contents if content.get("name") == "stderr")
    assert "100%" in out and out.count("\n") == 1
    assert "TrustWarning: The mesh is too coarse" in err and "%|" not in err
    shown = [content["data"] for content in contents if "data" in content]
    assert len(shown) == 2
    for data in shown:
        assert data["text/plain"].startswith("Finished at t = 0.1 after")
        assert "&lt;b&gt;u" in data["text/html"] and "<b>u" not in data["text/html"]
        png = base64.b64decode(re.search('base64,(.*)"', data["text/html"])[1])
        assert np.ptp(np.array(Image.open(io.BytesIO(png))), axis=2).max() > 100
