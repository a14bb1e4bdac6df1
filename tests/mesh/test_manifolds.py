"""Meshes that are curves or surfaces. A spherical harmonic of degree l decays at l(l + 1)."""

import numpy as np
import pytest
import ufl
from gmsh_meshes import make
from manifolds import circle, mapped, sphere
from scipy.special import ellipe
from support import WORLD, assert_mass_balance, case_of, heat_model, write_on_root

import ldg_dolfinx as ldg
from ldg_dolfinx.app.main import main
from ldg_dolfinx.results.plots.abscissa import abscissa_of
from ldg_dolfinx.results.stored.snapshots import StoredFields

TIGHT = ldg.Time(0.1, tolerance=1e-8)


def harmonics(x, t):
    return 3 + x[2] * ufl.exp(-2 * t) + x[0] * x[1] * ufl.exp(-6 * t)


def wave_on_circle(x, t):
    return 3 + x[0] * x[1] * ufl.exp(-4 * t)


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["paper", "edge"])
@pytest.mark.parametrize(
    ("mesh", "exact", "degree"),
    [
        (lambda k, p: sphere(4 * k, p), harmonics, 1),
        (lambda k, p: sphere(3 * k, p), harmonics, 2),
        (lambda k, p: sphere(3 * k, p, quadrilaterals=True), harmonics, 2),
        (lambda k, p: circle(11 * k, p), wave_on_circle, 3),
    ],
)
def test_order(mesh, exact, degree, scheme):
    errors = []
    for k in (1, 2):
        problem = ldg.Problem(heat_model(), mesh(k, degree), exact=exact)
        result = ldg.solve(problem, TIGHT, space=ldg.Space(degree, scheme=scheme))
        assert_mass_balance(result)
        errors.append([result.errors[kind]["c"] for kind in ("l2", "gradient")])
    of_density, of_gradient = np.log2(np.divide(*errors))
    assert of_density > degree + 0.75 and of_gradient > degree - 0.25


def test_flat_cells_limit_the_order_to_two():
    problems = [ldg.Problem(heat_model(), sphere(parts, 1), exact=harmonics) for parts in (6, 12)]
    coarse, fine = (ldg.solve(one, TIGHT, space=ldg.Space(3)).errors["l2"]["c"] for one in problems)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.25)


def test_rates_of_the_sphere():
    """A harmonic of degree l decays at the rate l(l + 1)."""
    modes = {2: lambda x: x[2], 6: lambda x: x[0] * x[1], 12: lambda x: x[0] * x[1] * x[2]}
    integrals = {
        f"mode_{rate}": lambda rho, x, mode=mode: rho[0] * mode(x) for rate, mode in modes.items()
    }
    problem = ldg.Problem(
        heat_model(), sphere(6, 3), lambda x: 3 + sum(mode(x) for mode in modes.values())
    )
    output = ldg.Output(integrals=integrals)
    result = ldg.solve(problem, ldg.Time(0.2, tolerance=1e-8), space=ldg.Space(3), output=output)
    rates = [-np.diff(np.log(result.integrals[name]))[0] / 0.2 for name in integrals]
    assert rates == pytest.approx(list(modes), rel=1e-4)


def test_mixed_system_is_the_same():
    problem = ldg.Problem(heat_model(), sphere(2, 2), exact=harmonics)
    for scheme in ("paper", "edge"):
        condensed, mixed = (
            ldg.solve(
                problem,
                ldg.Time(0.1, step=0.05, control="fixed"),
                space=ldg.Space(2, scheme=scheme),
                solver=ldg.Solver(system=system),
            ).sample([[0, 0.6, 0.8]])
            for system in ("condensed", "mixed")
        )
        assert mixed == pytest.approx(condensed, rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("quadrilaterals", [False, True])
def test_tilted_square_is_the_flat_one(quadrilaterals):
    """It has a front, a flow, an anisotropy and a wall, all turned with the square."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0][:, :2]
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    kind, patches = "quadrilateral", [corners]
    if not quadrilaterals:
        kind, patches = "triangle", [corners[:3], corners[:0:-1]]
    points = np.array([[0.1, 0.2], [0.3, 0.55], [0.45, 0.4]])

    def run(axes):
        def plane(x):
            return ufl.as_matrix(axes.T) * x

        problem = ldg.Problem(
            ldg.Model(lambda rho: 2 * rho[0]),
            mapped(kind, patches, 6, 1, lambda x: x @ axes.T),
            lambda x: ufl.max_value(0.3 - plane(x) ** 2, 0),
            boundaries=ldg.Boundary(value={"rho": 0.3}, where=lambda x: plane(x)[0] < 1e-9),
            medium=ldg.Medium(
                conductivity=axes @ [[1, 0.3], [0.3, 2]] @ axes.T, velocity=axes @ [1, 0.5]
            ),
        )
        return ldg.solve(problem, 0.05).sample(points @ axes.T)

    np.testing.assert_allclose(run(turn), run(np.eye(2)), rtol=0.01)


@pytest.mark.parallel
def test_rotation_and_potential_on_a_sphere():
    def turning(x, t):
        return 2 + ufl.exp(-0.2 * t) * (x[0] * ufl.cos(t) + x[1] * ufl.sin(t))

    medium = ldg.Medium(velocity=lambda x: [-x[1], x[0], 0])
    turned = ldg.solve(ldg.Problem(heat_model(0.1), sphere(5, 3), exact=turning, medium=medium), 1)
    assert turned.errors["l2"]["c"] < 5e-3

    medium = ldg.Medium(potential=lambda x: x[2])
    settled = ldg.steady_state(ldg.Problem(heat_model(), sphere(4, 3), 1, medium=medium))
    poles = settled.sample([[0, 0, 1], [0, 0, -1]])[:, 0]
    np.testing.assert_allclose(poles, np.exp([-1, 1]) / np.sinh(1), rtol=2e-3)


@pytest.mark.parallel
def test_rim_that_absorbs_and_the_flux_in_space():
    def exact(x, t):
        return x[2] * ufl.exp(-2 * t)

    wall = ldg.Boundary("front", value={"c": 0})
    problem = ldg.Problem(heat_model(), sphere(6, 3, heights=[1]), exact=exact, boundaries=wall)
    result = ldg.solve(problem, 0.2, space=ldg.Space(3))
    assert result.fluxes["c"][-1] == pytest.approx(-2 * np.pi * np.exp(-0.4), rel=2e-3)
    # The flux is the tangential part of (0, 0, −1), times the decay. It is longest at the rim.
    q = result.q
    assert q.ufl_shape == (1, 3)
    basis = result._basis
    points = basis.points(basis.cells)
    x = points.x
    expected = (x[:, 2:] * x - np.array([0, 0, 1])[:, None]) * np.exp(-0.4)
    np.testing.assert_allclose(points.evaluate(q)[:, 0], expected, atol=5e-3)


@pytest.mark.parallel
def test_curve_with_a_symmetry_is_a_surface_of_revolution():
    def meridian(angles):
        return np.c_[np.sin(angles), np.cos(angles)]

    mesh = mapped("interval", [[[0], [np.pi]]], 12, 3, meridian).mesh
    problem = ldg.Problem(
        heat_model(),
        ldg.Domain(mesh, symmetry="cylinder"),
        exact=lambda x, t: 2 + x[1] * ufl.exp(-2 * t),
    )
    result = ldg.solve(problem, TIGHT, space=ldg.Space(3))
    assert result.errors["l2"]["c"] < 1e-4
    assert result.history["mass_c"][-1] == pytest.approx(8 * np.pi, rel=1e-5)


@pytest.mark.parallel
def test_sphere_from_a_file_with_its_results(folder):
    make(folder / "sphere.msh", "sphere", order=2, groups=False)
    case = case_of(
        folder,
        mesh={"file": "sphere.msh", "lower": None, "upper": None, "cells": None},
        initial={"c": "2 + z"},
        time={"end": 0.5},
        output={"probes": [[0.6, 0, 0.8]]},
    )
    result = case.run(folder / "out")
    assert result.probes["c"][-1] == pytest.approx(2 + 0.8 / np.e, rel=1e-3)
    stored = ldg.open_results(folder / "out")
    assert stored.sample([[0.6, 0, 0.8]])[0, 0] == pytest.approx(result.probes["c"][-1], rel=1e-4)
    with pytest.raises(ldg.InputError, match="outside the mesh"):
        result.sample([[0, 0, 0.5]])
    with pytest.raises(ldg.InputError, match="would not follow its shape"):
        case.converge()
    if WORLD.size == 1:
        assert len(ldg.plot(folder / "out", mesh=True)) >= 3
        assert main(["export", str(folder / "out"), "--output", str(folder / "grid.csv")]) == 2


def test_closed_curve_is_drawn_along_its_arc(folder):
    def ellipse(angles):
        return np.c_[2 * np.cos(angles), np.sin(angles)]

    problem = ldg.Problem(
        heat_model(), mapped("interval", [[[0], [2 * np.pi]]], 24, 3, ellipse), lambda x: 2 + x[1]
    )
    ldg.solve(problem, 0.1, output=ldg.Output(folder)).plot(mesh=True)
    fields = StoredFields(folder)
    order, lengths, _, label = abscissa_of(fields)
    assert label == "arc length from (2, 0)"
    assert lengths[-1] == pytest.approx(8 * ellipe(0.75), rel=1e-3)
    angles = np.unwrap(np.arctan2(fields.points[order, 1], fields.points[order, 0]))
    assert np.diff(angles).min() > -1e-12


@pytest.mark.parametrize(
    ("options", "space", "message"),
    [
        ({"boundaries": ldg.Boundary(value={"c": 1})}, None, "closed curve or surface"),
        ({}, ldg.Space(accuracy=1e-3), "cannot be refined for an accuracy"),
        ({"exact": 1, "manufacture": True}, None, "neither convolutions nor manufacture"),
    ],
)
def test_what_a_surface_cannot_do_is_refused(options, space, message):
    with pytest.raises(ldg.InputError, match=message):
        ldg.solve(ldg.Problem(heat_model(), sphere(2, 1), 1, **options), 1, space=space)


@pytest.mark.parallel
def test_branching_curve_is_refused(folder):
    star = """<Xdmf><Domain><Grid>
    <Topology TopologyType="Polyline"><DataItem Dimensions="3 2">0 1 0 2 0 3</DataItem></Topology>
    <Geometry><DataItem Dimensions="4 2">0 0 1 0 0 1 -1 -1</DataItem></Geometry>
    </Grid></Domain></Xdmf>"""
    with pytest.raises(ldg.InputError, match="branches"):
        ldg.read_mesh(write_on_root(folder / "star.xdmf", star))
