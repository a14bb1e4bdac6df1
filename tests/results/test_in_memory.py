"""Working without files: arrays as data, and a result that holds all its output times."""

import numpy as np
import pytest
import ufl
from PIL import Image
from scipy.spatial import Delaunay
from support import WORLD, case_of, heat_model, random_points, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.app.main import main
from ldg_dolfinx.results.observers import kept_outputs
from ldg_dolfinx.results.plots.raster import Raster


def front_case(folder, dimension=1, **mesh):
    return case_of(
        folder,
        {"diffusion": "0.1*c", "reaction": "c*(1 - c)"},
        {"lower": [0] * dimension, "upper": [1] * dimension} | mesh,
        initial={"c": "max(1 - 4*x^2, 0)"},
        time={"end": 0.2},
        output={"every": 0.05, "probes": random_points(dimension, 5).tolist()},
    )


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::ldg_dolfinx.TrustWarning")
@pytest.mark.parametrize(("dimension", "mesh"), [(1, {"cells": None}), (2, {"cells": [4, 4]})])
def test_samples_of_each_time_are_what_probes_recorded(folder, dimension, mesh):
    result = front_case(folder, dimension, **mesh).run()
    assert result.times.tolist() == [0, 0.05, 0.1, 0.15, 0.2]
    samples = [result.sample(random_points(dimension, 5), time) for time in result.times]
    assert np.ravel(samples) == pytest.approx(result.probes["c"], rel=1e-12)
    with pytest.raises(ldg.InputError, match=r"The nearest is 0\.15"):
        result.sample(random_points(dimension), 0.14)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::ldg_dolfinx.TrustWarning")
@pytest.mark.parametrize("cells", [[8], [4, 4]])
def test_picture_is_that_of_the_folder(folder, cells):
    result = front_case(folder, len(cells), cells=cells).run(folder / "out")
    picture = result.plot(folder / "own.png")
    assert main(["plot", str(folder / "out"), "--no-animation"]) == 0
    assert not (folder / "out" / "animation.gif").exists()
    for other in (
        Image.open(folder / "own.png"),
        Image.open(folder / "out" / "fields.png"),
        ldg.open_results(folder / "out").plot(),
    ):
        assert np.abs(np.array(picture, float) - np.array(other)).mean() < 0.01
    with pytest.raises(ldg.InputError, match="needs an ending"):
        result.plot(folder / "own.toml")


@pytest.mark.filterwarnings("ignore::ldg_dolfinx.TrustWarning")
@pytest.mark.parametrize("cells", [[8], [4, 4]])
def test_frames_of_an_animation_differ(folder, cells):
    front_case(folder, len(cells), cells=cells).run(folder / "out")
    ldg.plot(folder / "out")
    animation = Image.open(folder / "out" / "animation.gif")
    assert animation.n_frames == 5
    first = np.array(animation.convert("RGB"), float)
    animation.seek(4)
    below_titles = (np.array(animation.convert("RGB")) - first)[40:]
    assert (np.abs(below_titles) > 20).sum() > 500


@pytest.mark.parallel
def test_large_run_asks_for_a_folder(monkeypatch):
    monkeypatch.setattr(kept_outputs, "MOST_BYTES", 1000)
    problem = ldg.Problem(heat_model(), unit_box(1, 8), lambda x: 2 + ufl.cos(np.pi * x))
    with pytest.warns(ldg.TrustWarning, match="only its last time.*Give the run a folder"):
        result = ldg.solve(problem, 0.1, output=ldg.Output(every=0.01))
    assert result.times.tolist() == [0.1]
    with pytest.raises(ldg.InputError, match="Give the run a folder"):
        result.sample([0.5], 0.05)


def test_results_of_a_callback_do_not_grow():
    problem = ldg.Problem(heat_model(), unit_box(1, 8), lambda x: 2 + ufl.cos(np.pi * x))
    seen = []
    ldg.solve(problem, ldg.Time(0.4, step=0.1), output=ldg.Output(every=0.2), callback=seen.append)
    assert seen[0].times.tolist() == [0, 0.1]
    assert seen[2].times == pytest.approx([0, 0.2, 0.3])


@pytest.mark.parallel
@pytest.mark.parametrize("form", ["alone", "by name", "stacked"])
def test_array_as_initial_datum(form):
    x, y = np.meshgrid((np.arange(64) + 0.5) / 32, (np.arange(48) + 0.5) / 48, indexing="ij")
    wave = 2 + np.cos(np.pi * x / 2) * np.cos(np.pi * y)
    species, initial = {
        "alone": (["u"], wave),
        "by name": (["u", "v"], {"u": wave, "v": 1}),
        "stacked": (["u", "v"], np.array([wave, 2 * wave])),
    }[form]
    model = ldg.Model(np.eye(len(species)), species=species)
    problem = ldg.Problem(model, ldg.box([0, 0], [2, 1], [4, 4], comm=WORLD), initial)
    result = ldg.solve(problem, 0.05, space=ldg.Space(3))
    points = random_points(2) * [2, 1]
    decayed = np.exp(-1.25 * np.pi**2 * 0.05) * np.cos(np.pi * points / [2, 1]).prod(axis=1)
    assert result.sample(points)[:, 0] == pytest.approx(2 + decayed, abs=2e-3)
    assert result.history["mass_u"][0] == pytest.approx(4, rel=1e-5)


def test_arrays_that_do_not_fit_are_refused():
    model = ldg.Model(np.eye(2), species=["u", "v"])
    with pytest.raises(ldg.InputError, match="one array for each of the 2 species"):
        ldg.Problem(model, unit_box(1, 4), np.ones(10))
    with pytest.raises(ldg.InputError, match="2 axes, but the mesh has 1"):
        ldg.Problem(model, unit_box(1, 4), [np.ones((3, 3)), 1])
    constants = ldg.solve(ldg.Problem(model, unit_box(1, 4), np.array([1.0, 3.0])), 0.1)
    assert constants.sample([0.2]) == pytest.approx(np.array([[1, 3]]))


def test_one_species_needs_no_index():
    model = ldg.Model(lambda u: 1 + u, reaction=lambda u: u * (1 - u), species="u")
    output = ldg.Output(integrals={"square": lambda u: u * u})
    result = ldg.solve(ldg.Problem(model, ldg.box([0], [1]), 0.1), 2, output=output)
    logistic = 1 / (1 + 9 * np.exp(-2))
    assert result.sample([0.3]) == pytest.approx(logistic, rel=1e-3)
    assert result.integrals["square"][-1] == pytest.approx(logistic**2, rel=2e-3)

    two = ldg.Model(np.eye(2), reaction=lambda u: u * (1 - u))
    with pytest.raises(ldg.InputError, match=r"rho\[0\] \* \(1 - rho\[0\]\)"):
        ldg.solve(ldg.Problem(two, unit_box(1, 4), [0.1, 0.1]), 1)


def test_raster_is_exact_for_a_plane():
    x = np.r_[np.random.default_rng(0).uniform(size=(40, 2)), [[0, 0], [0, 1], [1, 0], [1, 1]]]
    triangles = Delaunay(x).simplices
    columns, rows = np.meshgrid((np.arange(30) + 0.5) / 30, (np.arange(20) + 0.5) / 20)
    assert Raster(x, triangles, (30, 20))(x @ [1, 3]) == pytest.approx(columns + 3 * rows)
    corner = Raster(x, np.array([[40, 41, 42]]), (30, 20))(x[:, 0])
    assert (np.isnan(corner) == (columns + rows > 1)).all()
