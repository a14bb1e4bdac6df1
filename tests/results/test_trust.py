"""What a run says about its own accuracy, and what `check` says before it."""

import json

import numpy as np
import pytest
import ufl
from resolution import RIGHT, WRONG, judge
from support import WORLD, case_of, heat_model, unit_box, unstructured_square

import ldg_dolfinx as ldg
from ldg_dolfinx.app.main import main

MESHES = {
    "interval": lambda: unit_box(1, 8),
    "triangles": lambda: unstructured_square(6),
    "squares": lambda: unit_box(2, 6, simplices=False),
    "tetrahedra": lambda: unit_box(3, 3),
}


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("mesh", MESHES)
def test_estimate_is_near_the_error(mesh, degree):
    problem = ldg.Problem(
        heat_model(reaction=lambda rho: -rho[0]),
        MESHES[mesh](),
        exact=lambda x: 1 + ufl.cos(3 * sum(x)) / 2,
        manufacture=True,
    )
    result = ldg.solve(problem, ldg.Time(1e3, step=1e3), space=ldg.Space(degree))
    assert 1 / 3 < result.resolution["c"] / result.errors["l2"]["c"] < 3


@pytest.mark.parametrize(("seed", "coarsening"), [(101, 1), (125, 4), (147, 4), (0, 1), (102, 1)])
def test_warning_tells_wrong_runs_from_right_ones(seed, coarsening):
    """The error is the distance from fine finite volumes, as in benchmarks/resolution.py."""
    verdict = judge(seed, coarsening, cache=None)
    if verdict.warned:
        assert verdict.error > WRONG
    else:
        assert verdict.error < RIGHT


@pytest.mark.parallel
def test_summary_has_the_estimate_and_the_warning_across_a_resume(folder):
    def run(end):
        tables = {"initial": {"c": "1 + 9*exp(-((x - 0.6)/0.02)^2)"}, "time": {"end": end}}
        case_of(folder, mesh={"cells": 12}, **tables).run(folder / "out", resume=True)
        return json.loads((folder / "out" / "summary.json").read_text())

    with pytest.warns(ldg.TrustWarning, match=r"too coarse for 'c'.*near x = \(0\.[56]") as caught:
        first = run(1e-4)
    assert first["warnings"] == [str(warning.message) for warning in caught]
    later = run(1)
    assert (later["resolution"], later["warnings"]) == (first["resolution"], first["warnings"])
    assert first["resolution"]["c"] > 0.02


def test_warning_of_a_model_reaches_the_summary(folder):
    model = {"name": "porous-medium", "m": 3, "entropy": None, "diffusion": None}
    with pytest.warns(ldg.TheoryWarning):
        case = case_of(folder, model=model, initial={"c": 0.5}, time={"end": 1})
    assert "outside the theory" in case.run(folder / "out").warnings[0]


def test_true_jumps_are_no_error():
    medium = ldg.Medium(potential=lambda x: ufl.conditional(x[0] < 0.5, 0, 1))
    result = ldg.solve(ldg.Problem(heat_model(), unit_box(1, 16), 1, medium=medium), 0.1)
    assert result.resolution["c"] < 1e-4
    still = ldg.Problem(heat_model(0), unit_box(1, 4), lambda x: ufl.conditional(x[0] < 0.5, 1, 2))
    assert ldg.solve(still, 1).resolution["c"] < 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("epsilon", "floor", "effect"),
    [(1e-2, 3, "changed the mass"), (1e-2, 1, "of the dissipation"), (1e-7, 1, None)],
)
def test_regularisation_that_shapes_the_result_warns(epsilon, floor, effect, recwarn):
    problem = ldg.Problem(
        heat_model(0.01), unit_box(1, 8), lambda x: floor + ufl.cos(np.pi * x[0]) / 20
    )
    warnings = ldg.solve(problem, 1, space=ldg.Space(regularization=epsilon)).warnings
    if effect is None:
        assert warnings == []
    else:
        (warning,) = warnings
        assert effect in warning


def test_regularisation_that_seeds_empty_land_warns():
    model = heat_model(1e-3, reaction=lambda rho: rho[0] * (1 - rho[0]))
    problem = ldg.Problem(model, unit_box(1, 32), lambda x: ufl.max_value(0.1 - x[0], 0))
    with pytest.warns(ldg.TrustWarning) as caught:
        ldg.solve(problem, ldg.Time(2, step=0.1), space=ldg.Space(regularization=1e-10))
    assert any("seeded empty regions with 'c'" in str(warning.message) for warning in caught)


PAIR = {"species": ["c", "d"]}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "danger"),
    [
        ({}, None),
        ({"reaction": "c^2"}, None),
        ({"diffusion": "c - 0.5"}, None),
        (PAIR | {"diffusion": [[1, 0], [0, 0]], "reaction": ["d - c", "c - d"]}, None),
        ({"diffusion": "1.5 - c"}, "Diffusion runs backwards"),
        (PAIR | {"diffusion": [[1, 9], [0, 1]]}, "The entropy does not suit"),
        ({"reaction": -1}, "consuming 'c' where it is gone"),
        ({"reaction": "-1e3*c*(abs(x - 0.52) < 1e-3)"}, "The reaction is narrow"),
    ],
)
def test_check_tells_dangers_from_gaps_in_the_proof(folder, capsys, model, danger):
    initial = dict.fromkeys(model.get("species", "c"), "1 + x")
    case = case_of(folder, model=model, initial=initial, time={"end": 1})
    assert main(["check", str(case.path)]) == 0
    text = "".join(WORLD.allgather(capsys.readouterr().out))
    assert text.count("DANGER") == bool(danger)
    assert (danger or "Nothing was found that endangers") in text
    assert "Outside the paper's convergence proof" in text


@pytest.mark.parallel
@pytest.mark.parametrize(("cells", "warns"), [(150, True), (300, False)])
def test_front_that_runs_ahead_of_a_large_bulk_warns(cells, warns, recwarn):
    """The colony moves only where it has food. Finite volumes give it the mass 24.498."""
    model = ldg.Model(
        lambda rho: [[rho[0] * rho[1], 0], [0, 1]],
        ldg.Boltzmann([1, 1]),
        reaction=lambda rho: [rho[0] * rho[1], -rho[0] * rho[1]],
        species=["colony", "food"],
    )

    def initial(x):
        return [ufl.conditional(x[0] < 6, 0.7 * ufl.exp(-(x[0] ** 2) / 6.25), 0), 1]

    result = ldg.solve(ldg.Problem(model, ldg.box(0, 60, cells), initial), 60)
    assert (abs(result.history["mass_colony"][-1] / 24.498 - 1) > 1e-3) == warns
    assert any("built up over time" in text for text in result.warnings) == warns
