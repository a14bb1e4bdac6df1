"""Domains that are cut out of a box, and meshes with faces on the jumps of formulas."""

import io

import numpy as np
import pytest
import ufl
from dolfinx import fem
from PIL import Image
from scipy import special
from support import WORLD, case_of, solve_case, write_on_root

import ldg_dolfinx as ldg

STEADY = {"control": "steady"}
ACROSS = [{"on": "left", "value": {"c": 1}}, {"on": "right", "value": {"c": 0}}]


def around(dimension, half=1.2, **options):
    return {"lower": [-half] * dimension, "upper": [half] * dimension, "cells": None} | options


def measures(domain):
    """Return the volume and the area of the boundary, as DOLFINx integrates them."""
    forms = (fem.form(1 * over(domain.mesh, degree=8)) for over in (ufl.dx, ufl.ds))
    return [WORLD.allreduce(fem.assemble_scalar(form)) for form in forms]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dimension", "keep", "volume", "area", "tolerance"),
    [
        (1, "abs(x) > 0.31", 1.78, 4, 1e-10),
        (2, "x^2 + y^2 < 1", np.pi, 2 * np.pi, 1e-4),
        (2, "abs(x) + abs(y) < 0.9", 1.62, 3.6 * 2**0.5, 1e-9),
        (2, "x < 0.1 or y < 0.17", 5.76 - 1.1 * 1.03, 9.6, 1e-10),
        (2, "x^2 + y^2 < 1 and y > x", np.pi / 2, np.pi + 2, 1e-4),
        (2, "(x - 0.3)^2 + y^2 > 0.01^2", 5.76 - np.pi * 1e-4, 9.6 + 0.02 * np.pi, 1e-6),
        (3, "x^2 + y^2 + z^2 < 1", 4 * np.pi / 3, 4 * np.pi, 3e-3),
        (3, "x^2 + y^2 < 1 and abs(z) < 0.7", 1.4 * np.pi, 4.8 * np.pi, 3e-3),
    ],
)
def test_volume_and_area(folder, dimension, keep, volume, area, tolerance):
    """The measures are the closed forms of these shapes, in a box of width 2.4."""
    domain = case_of(folder, None, around(dimension, keep=keep), time=STEADY).problem.domain
    assert measures(domain) == pytest.approx([volume, area], rel=tolerance)
    assert set(domain.boundary("cut")) <= set(domain.boundary("all"))


@pytest.mark.parametrize("seed", range(6))
def test_random_ellipses_have_their_areas(seed):
    a, b, turn, *centre = np.random.default_rng(seed).uniform(0.08, 0.5, 5).tolist()
    c, s = np.cos(6 * turn), np.sin(6 * turn)

    def keep(x):
        u, v = x[0] - centre[0], x[1] - centre[1]
        return ((c * u + s * v) / a) ** 2 + ((c * v - s * u) / b) ** 2 < 1

    volume, _ = measures(ldg.box([-1, -1], [1, 1], keep=keep))
    assert volume == pytest.approx(np.pi * a * b, rel=2e-3)


def released(folder, dimension, accuracy):
    """Return the mass at t = 0.05 in a unit disc or ball, whose wall absorbs a density of 1."""
    case = case_of(
        folder,
        None,
        around(dimension, keep=" + ".join(f"{x}^2" for x in "xyz"[:dimension]) + " < 1"),
        boundary={"on": "cut", "value": {"c": 0}},
        space={"accuracy": accuracy},
        time={"end": 0.05},
    )
    return solve_case(case).history["mass_c"][-1]


@pytest.mark.long
def test_release_from_a_disc(folder):
    """The share that is left is Σ 4 exp(−j²t) / j², over the zeros j of the Bessel function J₀."""
    assert released(folder, 2, 1e-4) / np.pi == pytest.approx(0.5478790, abs=1e-4)


@pytest.mark.long
@pytest.mark.parallel
def test_release_from_a_ball(folder):
    """The share that is left is Σ 6 exp(−n²π²t) / (nπ)², over n = 1, 2, …"""
    assert released(folder, 3, 3e-2) / (4 * np.pi / 3) == pytest.approx(0.3930602, abs=1e-2)


@pytest.mark.parallel
def test_round_inclusion_in_a_ring(folder):
    """The current is the closed form for two rings in series, from 0.3 to 0.6 and on to 1."""
    case = case_of(
        folder,
        {"diffusion": "where(x^2 + y^2 < 0.6^2, 0.1, 1)"},
        around(2, keep="x^2 + y^2 < 1 and x^2 + y^2 > 0.3^2"),
        boundary=[
            {"on": "cut", "value": {"c": 2}},
            {"on": "cut", "where": "x^2 + y^2 < 0.5", "value": {"c": 1}},
        ],
        time=STEADY,
    )
    current = 2 * np.pi / (10 * np.log(2) - np.log(0.6))
    assert solve_case(case).fluxes["c"][-2:] == pytest.approx([current, -current], rel=1e-3)


def membrane(folder, cells):
    """Return the case of a unit disc behind a membrane, with both sides well mixed.

    The excess of 0.8 inside decays at the rate 0.05 · area / volume = 0.1, so by 1/e until t = 10.
    """
    return case_of(
        folder,
        {"diffusion": 1e4},
        around(2, 2, cells=cells),
        membrane={"inside": "x^2 + y^2 < 1", "flux": {"c": "0.05*(c - c_out)"}},
        boundary={"on": "all", "value": {"c": 0.2}},
        time={"end": 10},
        output={"probes": [[0.01, 0.02]]},
    )


@pytest.mark.parallel
def test_round_membrane_has_its_area_or_warns(folder):
    result = solve_case(membrane(folder, None))
    assert result.probes["c"][-1] == pytest.approx(0.2 + 0.8 / np.e, abs=1e-3)
    with pytest.warns(ldg.TrustWarning, match="Membrane 1 runs through cells"):
        solve_case(membrane(folder, [10, 10]))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "electrode", [{"flux": {"c": "where(x < A, -1e4*c, 0)"}}, {"where": "x < A", "value": {"c": 0}}]
)
def test_electrode_that_ends_inside_a_given_facet_warns(folder, electrode):
    def warnings(end):
        case = case_of(
            folder,
            None,
            {"lower": [0, 0], "upper": [1, 1], "cells": [5, 5]},
            parameters={"A": end},
            boundary=[{"on": "bottom"} | electrode, {"on": "top", "value": {"c": 1}}],
            time=STEADY,
        )
        return [text for text in solve_case(case).warnings if "inside a facet" in text]

    assert warnings(0.33) and not warnings(0.4)


def picture(folder, pixels):
    """Write pixels between 0 and 1 to the grey image pores.png."""
    content = io.BytesIO()
    Image.fromarray(np.uint8(255 * pixels)).save(content, "png")
    write_on_root(folder / "pores.png", content.getvalue())


@pytest.mark.parallel
@pytest.mark.parametrize("cut", [True, False])
@pytest.mark.long
def test_channels_of_square_pixels(folder, cut):
    """Two straight channels are 3 pixels wide in all and 8 long, so the flux is 3/8."""
    picture(folder, np.isin(np.arange(8), [1, 4, 5])[:, None] * np.ones(8))
    test = "pore(x, y) > 0.5"
    case = case_of(
        folder,
        {"diffusion": 1 if cut else f"where({test}, 1, 0)"},
        {"lower": [0, 0], "upper": [8, 8], "cells": None, "keep": test if cut else None},
        tables={"pore": {"file": "pores.png", "between": "nearest"}},
        boundary=ACROSS,
        time=STEADY,
    )
    assert solve_case(case).fluxes["c"][0] == pytest.approx(3 / 8, rel=1e-5)


def test_contour_of_a_grey_image(folder):
    """The contour is a circle of radius 20."""
    x, y = np.meshgrid(*[np.arange(64) - 31.5] * 2)
    picture(folder, special.expit((20 - np.hypot(x, y)) / 2))
    mesh = {"lower": [0, 0], "upper": [64, 64], "cells": None, "keep": "pore(x, y) > 0.5"}
    case = case_of(folder, None, mesh, tables={"pore": "pores.png"}, time=STEADY)
    assert measures(case.problem.domain) == pytest.approx([400 * np.pi, 40 * np.pi], rel=5e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_small_pore_of_a_table_in_other_units(unit):
    """The pore is a circle of radius 4, in a square of side 128."""
    axis = np.arange(129.0)
    distance = ldg.Table([axis, axis], np.hypot(*np.meshgrid(axis - 41.5, axis - 41.5)))
    domain = ldg.box(
        [0, 0], [128 * unit] * 2, keep=lambda x: distance(x[0] / unit, x[1] / unit) > 4
    )
    assert measures(domain)[1] / unit - 4 * 128 == pytest.approx(8 * np.pi, rel=0.02)


def test_cut_keeps_periodic_sides_joined(folder):
    """A hole across the sides is the same as one in the middle."""

    def decay(centres):
        keep = " and ".join(f"(x - {c})^2 + (y - 0.5)^2 > 0.09" for c in centres)
        mesh = {"lower": [0, 0], "upper": [1, 1], "cells": None, "periodic": ["x"], "keep": keep}
        walls = {"on": "cut", "flux": {"c": "-3*c"}}
        case = case_of(folder, None, mesh, boundary=walls, time={"end": 0.1})
        return solve_case(case).history["mass_c"][-1]

    assert decay([0.1, 1.1]) == pytest.approx(decay([0.5]), rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("keep", "cause"),
    [
        ("x^2 + y^2 < -1", "empty"),
        ("sin(900*x) * sin(900*y) + x > 0.5", "finer than"),
        ("x < t", "keep"),
        ("c > 0", "keep"),
    ],
)
def test_bad_shapes(folder, keep, cause):
    with pytest.raises(ldg.InputError, match=cause):
        space = {"max_unknowns": 1e5}
        solve_case(case_of(folder, None, around(2, keep=keep), space=space, time=STEADY))
