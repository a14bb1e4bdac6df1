"""Periodic boxes and Gmsh meshes."""

import gmsh
import numpy as np
import pytest
import ufl
from gmsh_meshes import make
from support import (
    TURING_A,
    TURING_B,
    WORLD,
    assert_same,
    case_of,
    heat_model,
    random_points,
    solve_case,
    unit_box,
)

import ldg_dolfinx as ldg


def wave_problem(domain, axes):
    """Return the heat equation with an exact, decaying wave that walls without flux would spoil."""

    def exact(x, t):
        phase = 2 * np.pi * sum(x[k] for k in axes) + 1
        return 2 + ufl.exp(-4 * np.pi**2 * len(axes) * t) * ufl.sin(phase)

    return ldg.Problem(heat_model(), domain, exact=exact)


@pytest.mark.parallel(3)
@pytest.mark.parametrize(
    ("dimension", "axes", "simplices"),
    [(1, [0], True), (2, [0, 1], True), (2, [1], False), (3, [0, 2], True), (3, [0, 1, 2], False)],
)
def test_wave_in_a_periodic_box(dimension, axes, simplices):
    cells = [(12, 8, 4)[dimension - 1] if k in axes else 1 for k in range(dimension)]
    periodic = ["xyz"[k] for k in axes]
    domain = ldg.box(
        [0] * dimension, [1] * dimension, cells, simplices=simplices, periodic=periodic
    )
    solver = ldg.Solver(linear="iterative")
    result = ldg.solve(
        wave_problem(domain, axes), ldg.Time(0.01, step=0.005, order=3), solver=solver
    )
    assert result.errors["l2"]["c"] < (2e-3, 6e-3, 3e-2)[dimension - 1]
    assert np.ptp(result.history["mass_c"]) < 1e-8


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_pattern_shifts_with_its_seed():
    domain, shift = unit_box(2, 5, periodic=["x", "y"]), np.array([0.4, 0.8])

    def grown(origin):
        def initial(x):
            waves = [ufl.cos(2 * np.pi * (x[k] - ufl.variable(float(origin[k])))) for k in (0, 1)]
            return [2 + 0.1 * ufl.exp(waves[0] + 2 * waves[1] - 3), 0.5]

        problem = ldg.Problem(ldg.models.skt(TURING_A, TURING_B), domain, initial)
        return ldg.solve(problem, ldg.Time(4, step=0.25)).sample((random_points(2) + origin) % 1)

    pattern = grown(0 * shift)
    assert np.ptp(pattern[:, 0]) > 0.5
    assert grown(shift) == pytest.approx(pattern, abs=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "refinements"),
    [
        ({"order": 2}, 0),
        ({"Binary": 1, "size": 0.3}, 1),
        ({"MshFileVersion": 2.2, "SaveAll": 1}, 0),
    ],
)
def test_gmsh_brings_its_periodic_sides(folder, options, refinements):
    path = make(folder / "m.msh", periodic=True, **{"size": 0.15} | options)
    domain = ldg.read_mesh(path, refinements=refinements)
    assert set(domain.periodic) == {"left", "right"}
    assert ldg.solve(wave_problem(domain, [0]), 0.01).errors["l2"]["c"] < 3e-3
    assert not ldg.read_mesh(path, periodic=False).periodic


def test_sector_that_is_periodic_by_rotation(folder):
    """A swirl carries a wave through the seam of a quarter ring."""
    domain = ldg.read_mesh(make(folder / "m.msh", "sector", order=3, size=0.25))

    def exact(x, t):
        return 2 + ufl.cos(4 * (ufl.atan2(x[1], x[0]) - t))

    medium = ldg.Medium(velocity=lambda x: [-x[1], x[0]])
    problem = ldg.Problem(heat_model(1e-7), domain, exact=exact, medium=medium)
    assert ldg.solve(problem, 1, space=ldg.Space(3)).errors["l2"]["c"] < 2e-3


@pytest.mark.parallel
def test_restart_output_and_a_new_start(folder):
    def case(end, periodic="x", **tables):
        tables = {"initial": {"c": "2 + sin(2*pi*x) + 0.1*random(1)"}} | tables
        time = {"end": end, "step": 0.01}
        return case_of(folder, mesh={"cells": 12, "periodic": periodic}, time=time, **tables)

    case(0.02).run(folder / "run")
    with pytest.raises(ldg.InputError, match="periodicity has changed"):
        case(0.04, []).run(folder / "run", resume=True)
    unbroken = solve_case(case(0.04))
    carried = solve_case(case(0.02, initial={"from": "run"}))
    assert carried.sample([0, 0.3]) == pytest.approx(unbroken.sample([0, 0.3]))
    assert_same(case(0.04).run(folder / "run", resume=True), unbroken)


def test_stability_lists_the_periodic_modes():
    """The rates come from the linear analysis of the SKT model about (2, 0.5).

    Each is the largest eigenvalue of f′ − k²A, where the mode (m, n) has k² = (2πm)² + (πn)².
    """
    model = ldg.models.skt(TURING_A, TURING_B)
    stability = ldg.stability(ldg.Problem(model, unit_box(2, 3, periodic=["x"]), [2, 0.5]))
    rates = {(1, 0): 1.0538, (1, 1): 1.2884, (1, 2): 1.4774, (1, 3): 0.8054, (2, 0): 0.0726}
    rates |= {(0, 2): 1.0538, (0, 3): 1.4192, (0, 4): 0.0726}
    assert stability.modes == pytest.approx(rates, abs=1e-4)


@pytest.mark.parametrize(
    ("mesh", "on", "message"),
    [
        ({}, "left", "is periodic, and takes no boundary condition"),
        ({}, "all", "is periodic"),
        ({"cells": 2}, None, "at least three cells"),
        ({"periodic": "y"}, None, "Unknown periodic axis 'y'"),
        ({"symmetry": "sphere"}, None, "cannot be periodic"),
    ],
)
def test_bad_periods_are_refused(folder, mesh, on, message):
    walls = [{"on": on, "value": {"c": 1}}] if on else []
    with pytest.raises(ldg.InputError, match=message):
        case_of(folder, mesh={"periodic": "x"} | mesh, time={"end": 1}, boundary=walls)


def coarse_wall(path, dimension, rotation, version=4.1, order=1):
    """Write a periodic mesh whose first wall has only two edges along the period.

    It is a square, or with `rotation` a sixth of a ring. In 3D it is a prism of height 0.5 on that.
    """
    if WORLD.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        geo = gmsh.model.geo
        c, s = 0.5, np.sqrt(0.75)  # the cosine and the sine of 60°
        ring = [(1, 0), (c, s), (2 * c, 2 * s), (2, 0)]
        square = [(0, 0), (1, 0), (1, 1), (0, 1)]
        for corner in [*(ring if rotation else square), (0, 0)]:
            geo.addPoint(*corner, 0, 0.2)
        lines = [geo.addLine(k + 1, (k + 1) % 4 + 1) for k in (1, 2, 3)]
        wall = geo.addCircleArc(1, 5, 2) if rotation else geo.addLine(1, 2)
        geo.addPlaneSurface([geo.addCurveLoop([wall, *lines])])
        geo.mesh.setTransfiniteCurve(wall, 3)
        sides = [wall, *lines]
        if dimension == 3:
            sides = [tag for _, tag in geo.extrude([(2, 1)], 0, 0, 0.5)[2:]]
        geo.synchronize()
        shift = np.eye(4)
        shift[:2] = [[c, -s, 0, 0], [s, c, 0, 0]] if rotation else [[1, 0, 0, 1], [0, 1, 0, 0]]
        gmsh.model.mesh.setPeriodic(dimension - 1, [sides[1]], [sides[-1]], shift.ravel())
        if version > 4:
            gmsh.model.addPhysicalGroup(dimension - 1, sides[:1], name="wall")
            gmsh.model.addPhysicalGroup(dimension, [1], name="body")
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(order)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.write(str(path))
        gmsh.finalize()
    WORLD.barrier()
    return path


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh")
@pytest.mark.parametrize(
    ("dimension", "rotation", "version"),
    [(2, False, 4.1), (2, True, 4.1), (2, True, 2.2), (3, False, 4.1), (3, True, 4.1)],
)
def test_wall_with_two_edges_along_the_period_stays_a_wall(folder, dimension, rotation, version):
    domain = ldg.read_mesh(coarse_wall(folder / "m.msh", dimension, rotation, version))
    has_groups = version > 4
    parts = ["all", "wall"] if has_groups else ["all"]
    walls = [ldg.Boundary(on, flux={"c": 1}) for on in parts]
    source = domain.by_region({"body": 0.0}) if has_groups else 0
    problem = ldg.Problem(heat_model(), domain, 1, boundaries=walls, source=source)
    areas = ldg.solve(problem, 1e-3, space=ldg.Space(1)).fluxes["c"][-len(walls) :]
    # The inner arc has become two chords of 30°. The outer wall is a straight line of length 2.
    chords = 4 * np.sin(np.pi / 12)
    if dimension == 2 or not rotation:
        assert areas.sum() == pytest.approx(chords + 2 if rotation else dimension)
    if has_groups:  # the prism's curved wall is finer away from its base
        assert areas[1] == pytest.approx((chords if rotation else 1) / (dimension - 1), rel=0.03)


def test_curved_wall_with_two_edges_along_the_period_is_refused(folder):
    with pytest.raises(ldg.InputError, match="only two edges along the period"):
        ldg.read_mesh(coarse_wall(folder / "m.msh", 2, True, order=2))
