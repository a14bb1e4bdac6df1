"""Numbers that stand where a test is expected."""

import numpy as np
import pytest
import ufl
from support import WORLD, case_of, heat_model, solve_case, unit_box

import ldg_dolfinx as ldg

SQUARE = {"lower": [0, 0], "upper": [1, 1], "cells": [4, 4]}
STEADY = {"control": "steady"}


def area(domain):
    """The area of a mesh of triangles."""
    nodes = domain.mesh.geometry.dofmaps[0][: domain.mesh.topology.index_map(2).size_local]
    x = domain.mesh.geometry.x[nodes, :2]
    return WORLD.allreduce(np.abs(np.linalg.det(x[:, 1:3] - x[:, :1])).sum() / 2)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "keep",
    [
        "x - 0.5",
        "x",
        "max(abs(x), abs(y)) - 0.5",
        "min(x - 0.5, y - 0.5)",
        "(x < 0.5) - 0.5",
        "where(y < 0.5, x - 0.5, 1)",
        "x - 0.5 and y < 0.5",
        "not (x - 0.5)",
    ],
)
def test_keep_must_be_a_test(folder, keep):
    with pytest.raises(ldg.InputError, match=r"mesh\.keep: .*must be a test"):
        case_of(folder, None, SQUARE | {"keep": keep}, time=STEADY)


@pytest.mark.parametrize(
    ("keep", "kept"),
    [
        ("(x < 0.5) * (y < 0.3)", 0.15),
        ("(x < 0.5) + (y < 0.3)", 0.65),
        ("1 - (x < 0.3)", 0.7),
        ("max(0, x - 0.3)", 0.7),
        ("(1 + y) * (x < 0.3) / 2", 0.3),
        ("where(x < 0.3, 2, 0) and y < 0.5", 0.15),
        ("1", 1),
    ],
)
def test_numbers_that_rest_at_zero_serve(folder, keep, kept):
    """`kept` is the exact area of the part of the unit square in which `keep` is not 0."""
    case = case_of(folder, None, SQUARE | {"keep": keep}, time=STEADY)
    assert area(case.problem.domain) == pytest.approx(kept)


@pytest.mark.parametrize(("between", "kept"), [("nearest", 0.375), ("linear", 0.5)])
def test_image_of_zeros_and_ones_serves(between, kept):
    """The mask is 1 up to x = 0.25 and 0 from 0.5. Its nearest value changes halfway."""
    axis = np.linspace(0, 1, 5)
    mask = ldg.Table([axis, axis], (axis < 0.3)[:, None] * np.ones(5), between=between)
    assert area(unit_box(2, 4, keep=lambda x: mask(*x))) == pytest.approx(kept)
    assert area(unit_box(2, 4, keep=lambda x: 1 - mask(*x))) >= 1 - kept - 1e-9
    with pytest.raises(ldg.InputError, match="must be a test"):
        unit_box(2, 4, keep=lambda x: mask(*x) - 0.5)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "tables",
    [
        {"boundary": {"on": "all", "where": "x - 0.3", "value": {"c": 0}}},
        {"membrane": {"inside": "x - 0.3", "flux": {"c": "c - c_out"}}},
        {"confine": {"c": "x - 0.3"}},
        {"time": {"end": 1, "stop": "highest(c) - 0.1"}},
        {"time": {"end": 1, "stop": "t - 0.1"}},
    ],
)
def test_other_keys_must_be_tests(folder, tables):
    with pytest.raises(ldg.InputError, match="must be a test"):
        solve_case(case_of(folder, **({"time": {"end": 1}} | tables)))


@pytest.mark.parallel
def test_functions_of_arrays_must_be_tests():
    domain = unit_box(1, 4)
    with pytest.raises(ldg.InputError, match="true or false"):
        domain.boundary(lambda x: x[0] - 0.3)
    with pytest.raises(ldg.InputError, match="true or false"):
        ldg.solve(ldg.Problem(heat_model(), domain, 1, confine={"c": lambda x: x[0] - 0.3}), 1)
    with pytest.raises(ldg.InputError, match="must be a test"):
        unit_box(2, 4, keep=lambda x: ufl.dot(x, x) - 0.3)
