"""How the passes are planned and judged, and what they say of themselves.

The limits on the numbers of unknowns, cells and passes are not references. They are there to notice
if the solver's own choices become more costly.
"""

import json
import re
import shutil

import numpy as np
import pytest
import ufl
from PIL import Image
from scipy import special
from support import REPOSITORY, WORLD, case_of, solve_case
from test_passes import SQUARE, STEADY, release

import ldg_dolfinx as ldg
from ldg_dolfinx.app.main import main
from ldg_dolfinx.mesh.layout import NONE, layout_of
from ldg_dolfinx.mesh.lines import GridLines
from ldg_dolfinx.studies.accuracy import reporting
from ldg_dolfinx.studies.accuracy.layers import layered
from ldg_dolfinx.studies.accuracy.regridding import Regridding

SPOTS = {
    "species": ["u", "v"],
    "diffusion": [[1, 0], [0, 40]],
    "reaction": ["100*(0.1 - u + u^2*v)", "100*(0.9 - u^2*v)"],
}
NOISE = {"u": "1 + 0.01*random(1)", "v": "0.9 + 0.01*random(2)"}


def cell_of(result):
    return result.problem.domain.mesh.topology.cell_name()


def passes_printed(capsys):
    return [line for line in capsys.readouterr().out.splitlines() if line.startswith("Pass ")]


@pytest.mark.parametrize("seed", range(6))
def test_new_lines_keep_their_knots_and_give_the_gain(seed):
    generator = np.random.default_rng(seed)
    dimension = 1 + seed % 3
    counts = generator.integers(3, 7, dimension)
    box = ldg.box([0] * dimension, generator.uniform(1, 3, dimension), counts, simplices=False)
    layout = layout_of(box)
    lines = GridLines(layout)
    shares = generator.random((len(layout), dimension)) ** 6
    knots = [places[[0, 2, -1]] for places in lines.places]
    regridding = Regridding(lines, shares, 3, knots, halves=dimension == 1)
    new = regridding.lines(20, (len(layout), 1e6))
    for places, own in zip(new, knots, strict=True):
        assert (np.diff(places) > 0).all() and set(own) <= set(places)
    assert 10 < regridding.gain(new) < 60
    limited = regridding.lines(1e4, (len(layout), 3 * len(layout)))
    assert len(layout) < np.prod([len(places) - 1 for places in limited]) <= 3 * len(layout)

    x = generator.random((50, dimension)) * box.bounds[1]
    cells, places = lines.locate(x)
    assert (places >= 0).all() and (places <= 1).all()
    for point, cell, place in zip(x, cells, places, strict=True):
        assert layout.rows([cell]).at(place[None])[0, 0] == pytest.approx(point)


@pytest.mark.parallel
def test_front_lands_just_within_the_accuracy():
    """Barenblatt's solution of ∂ₜρ = Δρ², from a radius of 0.3."""

    def exact(x, y, t, top=np.maximum):
        spread = (1 + 16 * t / 0.09) ** 0.5
        return top(1 - (x**2 + y**2) / (0.09 * spread), 0) / spread

    model, square = ldg.models.porous_medium(2), ldg.box([0, 0], [1, 1])
    problem = ldg.Problem(model, square, lambda x: exact(x[0], x[1], 0, ufl.max_value))
    result = ldg.solve(problem, 0.05, space=ldg.Space(accuracy=3e-3))
    x = np.random.default_rng(0).random((20_000, 2))
    right = exact(*x.T, 0.05)
    error = np.abs(result.sample(x)[:, 0] - right).sum() / right.sum()
    assert result.accuracy["estimated"] / 4 < error < result.accuracy["estimated"] <= 3e-3
    assert cell_of(result) == "quadrilateral" and result.unknowns < 20_000


@pytest.mark.parallel
def test_layer_gets_cells_across_it_alone(folder):
    """The flux is that out of a half-space, −1/√(πt)."""
    tables = {"boundary": {"on": "left", "value": {"c": 0}}, "time": {"end": 1e-4}}
    result = solve_case(release(folder, mesh=SQUARE, **tables))
    assert result.fluxes["c"][-1] == pytest.approx(-((1e-4 * np.pi) ** -0.5), rel=1e-3)
    across, along = map(np.diff, GridLines(layout_of(result.problem.domain)).places)
    assert across.min() < along.min() / 3


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("periodic", [(), ("x",)])
def test_wall_layer_keeps_the_mesh_conforming(dimension, periodic):
    box = ldg.box(
        [0] * dimension, [1] * dimension, [4] * dimension, simplices=True, periodic=periodic
    )
    layout = layout_of(box)
    finer, gain = layered(layout, np.full(len(layout), 1 / len(layout)))
    assert np.bincount(finer.parents, finer.volumes) == pytest.approx(layout.volumes)
    assert 1 < gain < 5
    on_walls = [(one.neighbours(periodic=True) == NONE).sum() for one in (layout, finer)]
    assert on_walls[0] == on_walls[1]
    heights = np.unique(finer.x[:, 1].round(12))
    assert heights[:3] == pytest.approx([0, 0.3 / 4, 1 / 4])  # A layer is 0.3 of a cell.


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dimension", "end", "accuracy", "most"), [(2, 0.06, 5e-4, 4400), (3, 0.01, 1e-2, 40_000)]
)
def test_absorbing_wall_of_a_ball_gets_a_layer(folder, dimension, end, accuracy, most):
    """The right masses are the series for a disc and a ball in Crank's Mathematics of Diffusion.

    Halving the cells alone takes more than the `most` unknowns.
    """
    keep = "x^2 + y^2 < 1" if dimension == 2 else "x^2 + y^2 + z^2 < 1"
    mesh = {"lower": [-1.1] * dimension, "upper": [1.1] * dimension, "keep": keep}
    tables = {"boundary": {"on": "cut", "value": {"c": 0}}, "time": {"end": end}}
    result = solve_case(release(folder, mesh=mesh, space={"accuracy": accuracy}, **tables))
    roots = special.jn_zeros(0, 50) if dimension == 2 else np.pi * np.arange(1, 50)
    volume = np.pi if dimension == 2 else 4 * np.pi / 3
    right = volume * 2 * dimension * (np.exp(-end * roots**2) / roots**2).sum()
    assert result.history["mass_c"][-1] == pytest.approx(right, rel=accuracy)
    assert result.unknowns < most and not result.warnings


@pytest.mark.parallel
def test_rim_of_an_electrode_gets_triangles(folder):
    """A conformal map gives 0.4962 for this current."""
    walls = [
        {"on": "bottom", "where": "x < 0.13", "value": {"c": 0}},
        {"on": "top", "value": {"c": 1}},
    ]
    result = solve_case(case_of(folder, None, SQUARE, boundary=walls, time=STEADY))
    assert result.fluxes["c"][-1] == pytest.approx(0.4962, rel=1e-3)
    assert cell_of(result) == "triangle" and result.unknowns < 5000


@pytest.mark.parallel
@pytest.mark.parametrize(("contrast", "place"), [(1e4, 0.5), (300, 0.4)])
def test_passes_that_creep_name_the_place(folder, contrast, place):
    """By Keller's duality the even board conducts as the root of its contrast."""
    board = {"diffusion": f"where((x - {place})*(y - 0.5) > 0, {contrast}, 1)"}
    walls = [{"on": "left", "value": {"c": 1}}, {"on": "right", "value": {"c": 0}}]
    tables = {
        "boundary": walls,
        "time": STEADY,
        "space": {"accuracy": 0.05 if place == 0.5 else 3e-3},
    }
    with pytest.warns(ldg.TrustWarning, match=r"not reached.*near x = \(0.[345]\d*, 0.[45]"):
        result = solve_case(case_of(folder, board, SQUARE, **tables))
    assert result.accuracy["estimated"] > result.accuracy["asked"]


@pytest.mark.parallel
def test_pattern_from_noise_is_resolved_and_says_so(folder):
    mesh = SQUARE | {"upper": [3, 3]}
    tables = {"initial": NOISE, "time": {"end": 0.5}, "space": {"accuracy": 3e-3}}
    case = case_of(folder, SPOTS, mesh, **tables)
    with pytest.warns(ldg.TrustWarning, match="grows from noise.*0.003 therefore holds only"):
        result = case.run(folder / "run")
    assert result.accuracy["resolved"] <= 3e-3 < result.accuracy["estimated"]
    assert result.accuracy["passes"] <= 4 and cell_of(result) == "quadrilateral"
    assert result.history["max_u"][-1] > 4
    with pytest.warns(ldg.TrustWarning, match="grows from noise"):
        again = case.run(folder / "run", resume=True)
    assert (again.accuracy, again.warnings) == (result.accuracy, result.warnings)


def test_noise_that_dies_out_is_kept_in_all_passes(folder):
    """The reference is this solver's own result with degree 5, on a given mesh."""
    tables = {"initial": {"c": "1 + 0.5*random(3)"}, "time": {"end": 0.01}}
    result = solve_case(case_of(folder, None, SQUARE, **tables))
    mesh = SQUARE | {"cells": [6, 6]}
    given = solve_case(case_of(folder, None, mesh, **tables, space={"degree": 5}))
    x = np.random.default_rng(0).random((500, 2))
    assert np.abs(result.sample(x) - given.sample(x)).mean() < 1e-3
    assert not result.warnings and "resolved" not in result.accuracy


@pytest.mark.parallel
@pytest.mark.long
def test_chaos_is_recognised(folder):
    """Lorenz's equations in each place, coupled by diffusion."""
    model = {
        "species": ["a", "b", "c"],
        "entropy": "quadratic",
        "diffusion": (0.05 * np.eye(3)).tolist(),
        "reaction": ["10*(b - a)", "a*(28 - c) - b", "a*b - 8/3*c"],
    }
    initial = {"a": "1 + 0.1*cos(pi*x)", "b": 1, "c": 20}
    tables = {"initial": initial, "time": {"end": 40}, "space": {"accuracy": 1e-2}}
    with pytest.warns(ldg.TrustWarning, match="chaotic"):
        result = solve_case(case_of(folder, model, {"cells": None}, **tables))
    assert result.accuracy["resolved"] <= 1e-2 and result.accuracy["passes"] <= 6


def released_from_a_disc(time):
    """The mass that is left in a unit disc, by the series in Crank's Mathematics of Diffusion."""
    roots = special.jn_zeros(0, 200)
    return np.pi * np.sum(4 / roots**2 * np.exp(-(roots**2) * time))


@pytest.mark.parallel
@pytest.mark.parametrize("pixels", [316, 1000])
def test_black_and_white_mask_needs_no_cells_of_a_pixel(folder, pixels):
    x = ((np.arange(pixels) + 0.5) / pixels - 0.5) * 2.2
    if WORLD.rank == 0:
        Image.fromarray(np.hypot(x[:, None], x) < 1).save(folder / "mask.png")
    mesh = {"lower": [-1.1, -1.1], "upper": [1.1, 1.1], "keep": "mask(x, y) > 0.5"}
    result = solve_case(release(folder, 1e-2, mesh, tables={"mask": "mask.png"}))
    assert result.history["mass_c"][-1] == pytest.approx(released_from_a_disc(0.05), rel=3e-3)
    assert result.unknowns < 5000


def test_torus_starts_from_few_cells(folder):
    """The mass is the mean density 2 times the volume 2π²Rr²."""
    keep = "(sqrt(x^2 + y^2) - 1)^2 + z^2 < 0.09"
    mesh = {"lower": [-1.5, -1.5, -0.5], "upper": [1.5, 1.5, 0.5], "keep": keep, "cells": None}
    tables = {"initial": {"c": "2 + x"}, "time": {"end": 0.01}, "space": {"accuracy": 1e-2}}
    result = solve_case(case_of(folder, None, mesh, **tables))
    assert result.history["mass_c"][-1] == pytest.approx(4 * np.pi**2 * 0.09, rel=3e-3)
    assert result.problem.domain.mesh.topology.index_map(3).size_global < 4000


@pytest.mark.parallel
def test_long_pass_is_announced(folder, capsys, monkeypatch):
    monkeypatch.setattr(reporting, "_LONG", 0.0)
    result = release(folder, 1e-5).run(folder / "run")
    lines = passes_printed(capsys)
    assert len(lines) == 2 * result.accuracy["passes"] * (WORLD.rank == 0)
    if lines:
        assert re.match(r"Pass 1 has 48 unknowns, and will take about \d+ s. No pass", lines[0])
        held = r"The folder holds pass 2, with an estimated error of (\S+)\. An accuracy of (\S+) "
        error, quick = map(float, re.search(held, lines[4]).groups())
        assert error <= quick < 2.1 * error


@pytest.mark.parallel
def test_pass_that_is_cut_short_says_why(folder, capsys):
    model = {"diffusion": "1 - 0.99*exp(-((x - 0.437)/0.001)^2)"}
    walls = [{"on": "left", "value": {"c": 1}}, {"on": "right", "value": {"c": 2}}]
    case_of(folder, model, {"cells": None}, boundary=walls, time=STEADY).run(folder / "run")
    said = "".join(passes_printed(capsys))
    assert ("since a coefficient has a feature that is narrower" in said) == (WORLD.rank == 0)


def test_estimate_on_a_given_mesh_says_what_it_leaves_out(folder, capsys):
    case_of(folder, time={"end": 0.1})
    assert not main(["run", str(folder / "case.toml"), "--output", str(folder / "run")])
    note = json.loads((folder / "run/summary.json").read_text())["resolution_note"]
    assert "amplifies" in note and "`accuracy = " in note and note in capsys.readouterr().out


def test_stored_passes_of_format_2_can_be_resumed(folder):
    """The share that has left is the closed form for short times, 2√(t/π)."""
    shutil.copytree(REPOSITORY / "tests/format-5-passes", folder, dirs_exist_ok=True)
    before = json.loads((folder / "summary.json").read_text())["accuracy"]["passes"]
    result = ldg.read_case(folder / "case.toml", {"space.accuracy": 1e-4}).run(folder, resume=True)
    released = 1 - result.history["mass_c"][-1] / 0.2
    assert released == pytest.approx(2 * (0.05 / np.pi) ** 0.5, abs=1e-4)
    assert result.accuracy["passes"] > before


@pytest.mark.long
def test_given_tolerance_is_tightened_too(folder):
    """Two passes with the same steps would not see their error, which a rotation adds up."""
    model = {"species": ["a", "b"], "entropy": "quadratic", "reaction": ["-b", "a"]}
    model["diffusion"] = [[1, 0], [0, 1]]
    time, output = {"end": 20, "tolerance": 1e-4}, {"probes": [[0.5]]}
    tables = {"initial": {"a": 1, "b": 0}, "time": time, "output": output}
    result = solve_case(case_of(folder, model, {"cells": None}, **tables))
    assert result.probes["b"][-1] == pytest.approx(np.sin(20), abs=1e-3)
    assert result.probes["a"][-1] == pytest.approx(np.cos(20), abs=1e-3)


def test_tightest_tolerance_in_time_suits_the_passes():
    """The density decays uniformly, as exp(−t)."""
    model = ldg.Model([[1]], reaction=lambda rho: [-rho[0]])
    result = ldg.solve(ldg.Problem(model, ldg.box(0, 1), 1), ldg.Time(0.1, tolerance=1e-11))
    assert result.sample([0.5]).item() == pytest.approx(np.exp(-0.1), rel=1e-8)
