"""Thin, tangent and polar shapes: a quick part of benchmarks/shapes.py, and solutions on them."""

import numpy as np
import pytest
from shape_families import MEMBERS, Shape
from shapes import errors_of, judged, meshes, tables_of
from support import case_of, solve_case

STEADY = {"control": "steady"}
QUICK = {"channel", "in_its_box", "plug", "window", "coat"}
"""The families whose member in 2D is not among the long tests."""


def box_of(half, keep, dimension=2, cells=None):
    return {"lower": [-half] * dimension, "upper": [half] * dimension, "cells": cells, "keep": keep}


@pytest.mark.parametrize(
    "number",
    [
        pytest.param(
            MEMBERS.index((family, d)),
            id=f"{family.__name__}-{d}",
            marks=() if d == 2 and family.__name__ in QUICK else pytest.mark.long,
        )
        for family, d in dict.fromkeys(MEMBERS)
    ],
)
def test_one_shape_of_each_family(number):
    """The known measures of each shape are in benchmarks/shape_families.py."""
    verdict, errors, remark = judged(0, number)
    assert verdict == "right", (errors, remark)


@pytest.mark.parametrize(
    ("keep", "volume", "pieces"),
    [
        ("X^2 + Y^2 < 1 and Y/X > 0.3", np.pi / 2 - np.arctan(0.3), 2),
        ("X^2 + Y^2 < 1 and X/sqrt(X^2 + Y^2) > 0.8", np.arccos(0.8), 1),
        ("(X - 0.1)*(X + Y) > 0 and abs(X - 0.1) < 0.5 and abs(Y + 0.1) < 0.5", 0.75, 2),
        ("abs(X) < 1 and 0 < Y < mod(X, 0.5)", 0.5, 4),
        ("(0 <= X <= 1 and 0 <= Y <= 1) or (-1 <= X <= 0 and -1 <= Y <= 0)", 2, 2),
        ("abs(Y) < sqrt(1 - X^2)", np.pi, 1),
        ("abs(X)^(2/3) + abs(Y)^(2/3) < 1", 3 * np.pi / 8, 1),
    ],
)
def test_formulas_with_poles_corners_and_roots(keep, volume, pieces):
    """The areas are closed forms: of sectors, polygons, the disc and the astroid."""
    shape = Shape([1.3, 1.3], keep, volume, pieces)
    (problem,) = meshes(tables_of(shape, 1, [5, 5]), 1)
    assert errors_of(problem, shape, 1) == pytest.approx({"volume": 0, "pieces": 0}, abs=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dimension", "inner", "cells"),
    [
        (2, 0.97, None),
        pytest.param(2, 0.999, None, marks=pytest.mark.long),
        pytest.param(2, 0.999, [9, 9], marks=pytest.mark.long),
        pytest.param(3, 0.99, [4, 4, 4], marks=pytest.mark.long),
    ],
)
def test_current_through_a_thin_ring(folder, dimension, inner, cells):
    """The current is the closed form for a ring or a spherical shell, whose walls differ by 1."""
    square = " + ".join(f"{x}^2" for x in "xyz"[:dimension])
    middle = (1 + inner) / 2
    case = case_of(
        folder,
        None,
        box_of(1.1, f"{square} < 1 and {square} > {inner}^2", dimension, cells),
        boundary=[
            {"on": "cut", "where": f"{square} < {middle}^2", "value": {"c": 2}},
            {"on": "cut", "where": f"{square} > {middle}^2", "value": {"c": 1}},
        ],
        time=STEADY,
        space={} if cells else {"accuracy": 0.01},
    )
    current = -2 * np.pi / np.log(inner) if dimension == 2 else 4 * np.pi / (1 / inner - 1)
    assert solve_case(case).fluxes["c"][-2:] == pytest.approx([current, -current], rel=5e-3)


@pytest.mark.long
@pytest.mark.parallel
def test_disc_that_touches_its_box_is_like_one_that_does_not(folder):
    def stop(half):
        case = case_of(
            folder,
            None,
            box_of(half, "x^2 + y^2 < 1"),
            initial={"c": "where(abs(y) < 0.02, 1, 0)"},
            space={"accuracy": 0.01},
            time={"end": 5, "stop": "highest(c) < 0.1"},
        )
        return solve_case(case).time

    # On a line, the peak is erf(0.01/√t), which is 0.1 at t = 0.01267. The rim's curvature keeps
    # it up a little longer.
    assert 0.01267 < stop(1) == pytest.approx(stop(1.2), rel=0.01)


@pytest.mark.long
@pytest.mark.parallel
def test_escape_through_a_window(folder):
    """The steady state is the mean time of escape from the unit disc.

    At the centre it has the closed form 1/4 − log sin(ε/2), for a window of the half angle ε.
    """
    case = case_of(
        folder,
        None,
        box_of(1.2, "x^2 + y^2 < 1"),
        source={"c": 1},
        initial={"c": 0},
        boundary={"on": "cut", "where": "abs(atan2(y, x)) < 0.02", "value": {"c": 0}},
        space={"accuracy": 0.01},
        time=STEADY,
        output={"probes": [[0, 0]]},
    )
    assert solve_case(case).probes["c"][-1] == pytest.approx(0.25 - np.log(np.sin(0.01)), rel=2e-3)
