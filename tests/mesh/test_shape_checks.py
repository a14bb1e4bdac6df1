"""The check of a cut mesh against its formulas, which is handed meshes that are wrong."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from support import WORLD, case_of, solve_case

import ldg_dolfinx as ldg
from ldg_dolfinx.app.case.expressions import translate
from ldg_dolfinx.formulas.graphs.graph import Graphs
from ldg_dolfinx.mesh.layout import NONE
from ldg_dolfinx.mesh.shapes import fitting
from ldg_dolfinx.mesh.shapes.checking import Specification, first_fault
from ldg_dolfinx.mesh.shapes.function import SpatialFunction
from ldg_dolfinx.mesh.shapes.shaping import shaped_box
from ldg_dolfinx.mesh.shapes.surfaces import jumps_of

DISC = "x^2 + y^2 < 1"
BALL = "x^2 + y^2 + z^2 < 1"


def specified(keep, region=None, wall=None):
    """Return the grid, the jumps and the specification of some tests, in a box of width 2.4."""
    dimension = 3 if "z" in keep else 2
    box = ldg.box([-1.2] * dimension, [1.2] * dimension, comm=MPI.COMM_SELF)
    graphs = Graphs()
    scope = dict(zip("xyz", ufl.SpatialCoordinate(box.mesh), strict=False))

    def function_of(text):
        return SpatialFunction(graphs(translate(text, scope))[0])

    specification = Specification(
        box.grid.bounds,
        keep=function_of(keep),
        regions=[function_of(region)] if region else [],
        walls=[function_of(wall)] if wall else [],
    )
    tests = [specification.keep, *specification.regions, *specification.walls]
    jumps = jumps_of([test.node for test in tests], graphs, box.grid.bounds)
    return box.grid, jumps, specification


def mesh_of(*formulas):
    grid, jumps, specification = specified(*formulas)
    return shaped_box(grid, jumps, specification, max_cells=1e5)


def fault_of(layout, *formulas):
    _, _, specification = specified(*formulas)
    return first_fault(layout, specification)


def pair(gap):
    """Return the formula of two discs that are this far apart at the origin."""
    return f"(x + 0.5)^2 + y^2 < 0.25 or (x - 0.5 - {gap})^2 + y^2 < 0.25"


def plug(radius):
    """Return the formula of the box without a disc, which parts it from the radius 1.2 on."""
    return f"(x - 0.1)^2 + y^2 > {radius}^2"


@pytest.mark.parametrize(
    ("made", "meant", "what", "place"),
    [
        ((DISC,), ("x^2 + y^2 < 1.01",), "volume", None),
        ((DISC,), ("(x - 0.01)^2 + y^2 < 1",), "volume", None),
        ((BALL,), ("x^2 + y^2 + z^2 < 0.99",), "volume", None),
        (("0.998 < x^2 + y^2 < 1",), ("0.9979 < x^2 + y^2 < 1",), "volume", None),
        ((f"{DISC} or (x - 1)^2 + (y - 1)^2 < 1e-4",), (DISC,), "volume", [1, 1]),
        ((DISC,), (f"{DISC} or (x - 1)^2 + (y - 1)^2 < 1e-8",), "lacks a part", [1, 1]),
        ((DISC,), (f"{DISC} and (x - 0.3)^2 + (y - 0.1)^2 > 1e-8",), "hole", [0.3, 0.1]),
        ((BALL,), (f"{BALL} and (x - 0.3)^2 + y^2 + z^2 > 1e-6",), "hole", [0.3, 0, 0]),
        ((DISC,), (f"{DISC} and abs(x - 0.13 + y/7) > 1e-4",), "hole|joins", None),
        ((f"{DISC} and (abs(y) > 1e-5 or x < 0.5)",), (DISC,), "volume", None),
        ((f"{DISC} and (x - 0.3)^2 + y^2 > 1e-4",), (DISC,), "formula lacks", [0.3, 0]),
        ((pair(0),), (pair(-1e-5),), "parts what", [0, 0]),
        ((plug(1.1995),), (plug(1.2),), "joins", None),
        ((DISC,), (DISC, "x^2 + y^2 < 0.3"), "volume", None),
        ((DISC,), (DISC, "(x - 0.3)^2 + (y - 0.1)^2 < 1e-6"), "jump", [0.3, 0.1]),
        ((DISC, None, "x + y > 1"), (DISC, None, "x + y > 1.1"), "boundary", None),
        (
            ("0.94 < x^2 + y^2 < 1",),
            ("0.94 < x^2 + y^2 < 1", None, "x^2 + y^2 < 0.945"),
            "boundary",
            None,
        ),
    ],
)
def test_mesh_of_another_shape_is_found_out(made, meant, what, place):
    """A mesh is `made` for some formulas and checked against others, which differ at `place`."""
    layout = mesh_of(*made)
    assert fault_of(layout, *made) is None
    fault = fault_of(layout, *meant)
    assert any(word in fault.what for word in what.split("|")), fault.what
    if place:
        assert fault.places[0] == pytest.approx(place, abs=0.1)


def test_damaged_meshes_are_found_out():
    layout = mesh_of(DISC)
    inner = np.linalg.norm(layout.nodes.mean(axis=1), axis=1).argmin()
    assert "volume" in fault_of(layout.rows(np.arange(len(layout)) != inner), DISC).what
    assert "lacks a part" in fault_of(layout.rows(np.zeros(0, int)), DISC).what

    named = np.where(layout.neighbours() == NONE, 0, NONE)
    assert "wrong name" in fault_of(replace(layout, walls=named), DISC).what

    nodes = layout.nodes.copy()
    nodes[inner, 3] = 2 * nodes[inner, 0] - nodes[inner, 3]
    assert "folded" in fault_of(replace(layout, nodes=nodes), DISC).what


def square(keep):
    return {"lower": [-1.2] * 2, "upper": [1.2] * 2, "cells": None, "keep": keep}


@pytest.mark.parallel
def test_shape_that_needs_too_many_cells_is_refused_with_its_place(folder):
    mesh = square("abs(y - 0.3*sin(9*x)) < 1e-9")
    with pytest.raises(ldg.InputError, match=r"agree .* near x = \(.*max_unknowns"):
        case_of(folder, None, mesh, space={"max_unknowns": 5000}, time={"end": 1})


@pytest.mark.parallel
def test_wrong_mesh_of_a_later_pass_is_not_solved_on(folder, monkeypatch):
    def swollen(layout, surfaces):
        return layout if layout.degree == 1 else replace(layout, nodes=1.02 * layout.nodes)

    walls = {"on": "cut", "value": {"c": 2}}
    case = case_of(folder, None, square(DISC), boundary=walls, time={"control": "steady"})
    if WORLD.rank == 0:
        monkeypatch.setattr(fitting, "projected", swollen)
    with pytest.warns(ldg.TrustWarning, match="next mesh was refused.*volume is wrong"):
        assert solve_case(case).accuracy["passes"] == 1
