"""Convolutions, in each place where a species may stand."""

import warnings

import numpy as np
import pytest
import ufl
from scipy.special import j1
from support import (
    WORLD,
    assert_mass_balance,
    assert_same,
    case_of,
    solve_case,
    unit_box,
    unstructured_square,
    write_on_root,
)

import ldg_dolfinx as ldg
from ldg_dolfinx.physics.discretization import discretize

pytestmark = pytest.mark.parallel


def convolution(kernel, of="c"):
    return [{"name": "near", "of": of, "kernel": kernel}]


def ring(length, cells):
    return {"upper": length, "cells": cells, "periodic": ["x"]}


def first_values(folder, kernel, mesh, initial, points, **tables):
    """The convolution of the initial datum at some points."""
    tables |= {"initial": {"c": initial}, "time": {"end": 1e-9}, "output": {"probes": points}}
    case = case_of(
        folder, {"entropy": "quadratic"}, mesh, convolution=convolution(kernel), **tables
    )
    return solve_case(case).probes["near"][: len(points)]


@pytest.mark.parametrize(
    ("kernel", "integral"),
    [
        ("r < 0.2137", lambda x: 0.4274 * x),
        ("(dx > 0) * (dx < 0.2)", lambda x: 0.2 * x + 0.02),
        ("dx", lambda x: 1 / 3 - x / 2),
        ("exp(-r / 1e-6) / 2e-6", lambda x: x),
        ("abs(r - 0.25) < 1e-5", lambda x: 4e-5 * x),
        ("r**(-0.9) * (r < 0.25)", lambda x: 20 * 0.25**0.1 * x),
        ("log(r) * (r < 0.25)", lambda x: 0.5 * (np.log(0.25) - 1) * x),
    ],
)
@pytest.mark.filterwarnings("ignore:The kernel of .near. is too narrow")
def test_kernels_on_a_line(folder, kernel, integral):
    x = np.array([0.43, 0.5, 0.61])
    values = first_values(folder, kernel, {"cells": 32}, "x", x[:, None].tolist())
    assert values == pytest.approx(integral(x), rel=2e-5)


@pytest.mark.parametrize(
    ("mesh", "kernel", "lost"),
    [
        ({}, "(r < 0.002) / 0.004", 0.001),
        ({"lower": [0, 0], "upper": [1, 1], "cells": [8, 8]}, "(r < 0.02) / (0.0004*pi)", 0.016913),
    ],
)
def test_walls_take_their_share_of_a_kernel_that_is_narrower_than_a_cell(
    folder, mesh, kernel, lost
):
    """In a square, that share is 8R/3π − R²/2π for a disc of radius R."""
    tables = {"time": {"end": 1e-9}, "output": {"integrals": {"all": "near"}}}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The mesh is too coarse for 'near'")
        result = solve_case(case_of(folder, mesh=mesh, convolution=convolution(kernel), **tables))
    assert 1 - result.integrals["all"][0] == pytest.approx(lost, rel=0.02)


def test_a_kernel_that_no_grid_resolves_is_reported(folder):
    with pytest.warns(ldg.TrustWarning, match="too narrow"):
        first_values(folder, "r < 1e-7", {}, 1, [[0]])


def test_measured_kernel(folder):
    write_on_root(folder / "hat.csv", "r,k\n0,2\n0.1,1\n0.3,0\n")
    tables = {"tables": {"k": "hat.csv"}}
    assert first_values(folder, "k(r)", ring(1, 8), 1, [[0.1]], **tables) == pytest.approx(0.5)
    write_on_root(folder / "hat.csv", "r,k\n0,2\n0.1,1\n")
    with pytest.raises(ldg.InputError, match="outside its range"):
        first_values(folder, "k(r)", ring(1, 8), 1, [[0.1]], **tables)


@pytest.mark.parametrize("simplices", [True, False])
def test_disc_on_a_torus(folder, simplices):
    mesh = {"lower": [0, 0], "upper": [1, 2], "cells": [10, 14], "periodic": ["x", "y"]}
    mesh["simplices"] = simplices
    points = np.array([[0.03, 0.11], [0.52, 1.97]])
    values = first_values(
        folder, "r < 0.3", mesh, "cos(2*pi*x + pi*y)", points.tolist(), space={"degree": 3}
    )
    k = np.pi * np.sqrt(5)
    expected = 2 * np.pi * 0.3 * j1(0.3 * k) / k * np.cos(points @ [2 * np.pi, np.pi])
    assert values == pytest.approx(expected, abs=2e-4)


def test_singular_kernel_in_a_cube(folder):
    mesh = {"lower": [0] * 3, "upper": [1] * 3, "cells": [5] * 3, "simplices": False}
    (value,) = first_values(folder, "1 / r", mesh, 1, [[0.5] * 3])
    # Newton's potential at the centre of a cube.
    assert value == pytest.approx(3 * np.log(2 + np.sqrt(3)) - np.pi / 2, rel=5e-4)


def test_curved_shape(folder):
    mesh = {
        "lower": [-1.1, -1.1],
        "upper": [1.1, 1.1],
        "cells": [10, 10],
        "keep": "x**2 + y**2 < 1",
    }
    values = first_values(folder, "log(r)", mesh, 1, [[0, 0], [0.3, 0.4]])
    assert values == pytest.approx(np.pi / 2 * (np.array([0, 0.25]) - 1), rel=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_even_kernel_is_symmetric_and_odd_one_is_skew(seed):
    reach = ufl.variable(ufl.as_ufl(np.random.default_rng(seed).uniform(0.05, 2)))
    kernels = [lambda r: ufl.conditional(r < reach, 1, 0), lambda r, d: d[0] * ufl.exp(-r / reach)]
    convolutions = [
        ldg.Convolution(f"c{k}", of=lambda rho: rho[0], kernel=kernel)
        for k, kernel in enumerate(kernels)
    ]
    problem = ldg.Problem(ldg.Model(1), unstructured_square(4), 1, convolutions=convolutions)
    discretization = discretize(problem, ldg.Space(2))
    shape = discretization.initial.moments.shape
    a, b = np.random.default_rng([seed, WORLD.rank]).normal(size=(2, *shape))

    def product(a, b):
        convolved = discretization.convolver(b, discretization.initial_instant)
        return WORLD.allreduce(
            np.einsum("ca,cka->k", a[:, 0], discretization.masses.times(convolved))
        )

    assert product(a, b) == pytest.approx([1, -1] * product(b, a), rel=1e-6)


def test_adhesion_with_no_mesh_given(folder):
    case = case_of(
        folder,
        {"diffusion": 0.1, "entropy": None},
        ring(4, None),
        convolution=convolution("(r < 1) * dx / r"),
        medium={"velocity": ["(1 - c) * near"]},
        initial={"c": "0.4 + 0.05*cos(pi*x/2)"},
        time={"end": 3},
        output={"probes": [[0], [2]]},
    )
    # By Fourier's method.
    assert solve_case(case).probes["c"][-2:] == pytest.approx([0.5056407, 0.3066137], abs=1e-4)
    assert ldg.stability(case.problem).modes == pytest.approx({(1,): 0.48 - 0.1 * np.pi**2 / 4})


def synchronisation(folder, kernel="cos(dx)", **tables):
    tables = {"time": {"end": 60}, "output": {"integrals": {"order": "c*cos(x)"}}} | tables
    initial = {"c": "(1 + 0.1*cos(x)) / (2*pi)"}
    tables |= {"convolution": convolution(kernel), "potential": {"c": "-3*near"}}
    return case_of(folder, mesh=ring("2*pi", 16), initial=initial, **tables)


def test_synchronisation_lowers_the_free_energy(folder):
    case = synchronisation(folder)
    assert ldg.stability(case.problem).modes == pytest.approx({(1,): 0.5})
    result = solve_case(case)
    order = 0.7241587  # It solves m = I₁(3m) / I₀(3m).
    assert result.integrals["order"][-1] == pytest.approx(order, abs=2e-5)
    entropy = result.history["entropy"]
    # At rest, log c = 3m cos x − log Z, and the interaction has the energy −3m²/2.
    at_rest = 1.5 * order**2 - np.log(2 * np.pi * np.i0(3 * order)) - 1 + 2 * np.pi
    assert entropy[-1] == pytest.approx(at_rest, abs=1e-4)
    assert np.diff(entropy).max() < 1e-8
    assert_mass_balance(result)


def test_an_interaction_that_is_not_mutual_has_no_energy(folder):
    for kernel, verdict in (("cos(dx)", "checks that"), ("cos(dx - 0.3)", "No free energy")):
        case = synchronisation(folder, kernel)
        assert verdict in str(ldg.check_problem(case.problem, case.time))


@pytest.mark.filterwarnings("ignore:The (mesh is too coarse|entropy rose)")
def test_singular_kernel_gives_the_semicircle(folder):
    case = case_of(
        folder,
        {"diffusion": None, "mobility": "c"},
        {"lower": -3, "upper": 3, "cells": 64},
        convolution=convolution("r**2/2 - log(r)"),
        potential={"c": "near"},
        initial={"c": "exp(-2*x**2) / sqrt(pi/2)"},
        time={"end": 6},
    )
    x = np.array([0, 0.5, 1, 2])
    semicircle = np.sqrt((2 - x**2).clip(0)) / np.pi
    assert solve_case(case).sample(x)[:, 0] == pytest.approx(semicircle, abs=1e-3)


def everywhere(domain, **options):
    """One convolution in the diffusion, the reaction, a velocity and a potential."""
    model = ldg.Model(
        lambda fields: 0.5 + fields[0], reaction=lambda rho, fields: rho[0] * (1 - fields[0])
    )
    medium = ldg.Medium(
        potential=lambda fields: fields[0] / 2,
        velocity=lambda x, fields: [fields[0]] * len(x),
    )
    box = ldg.Convolution(
        "c", of=lambda rho: rho[0], kernel=lambda r: ufl.conditional(r < 0.3, 1, 0)
    )
    return ldg.Problem(model, domain, medium=medium, convolutions=[box], **options)


@pytest.mark.parametrize(("dimension", "degree", "cells"), [(1, 1, 16), (1, 3, 6), (2, 2, 8)])
def test_manufactured_solution_has_the_full_order(dimension, degree, cells):
    k = 2 * np.pi * np.sqrt(dimension)
    if dimension == 1:
        volume, factor = 0.6, 2 * np.sin(0.3 * k) / k
    else:
        volume, factor = 0.09 * np.pi, 0.6 * np.pi * j1(0.3 * k) / k

    def exact(x, t):
        wave = 0.3 * (1 + t) * ufl.cos(2 * np.pi * sum(x[i] for i in range(dimension)))
        return [1 + wave, volume + factor * wave]

    errors = []
    for count in (cells, 2 * cells):
        domain = unit_box(dimension, count, periodic=list("xy"[:dimension]))
        problem = everywhere(domain, exact=exact, manufacture=True)
        result = ldg.solve(problem, ldg.Time(0.1, step=0.05), space=ldg.Space(degree))
        errors.append(result.errors["l2"]["rho"])
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.25)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_all_solvers_and_explicit_steps_agree():
    problem = everywhere(unit_box(2, 6), initial=lambda x: 1 + x[0] * x[1])
    time = ldg.Time(0.02, step=0.01)
    direct = ldg.solve(problem, time, solver=ldg.Solver(tolerance=1e-11))
    for options in ({"system": "mixed"}, {"linear": "iterative"}):
        other = ldg.solve(problem, time, solver=ldg.Solver(tolerance=1e-11, **options))
        assert_same(direct, other, 1e-8)
    implicit, explicit = (
        ldg.solve(problem, ldg.Time(0.02, explicit=explicit)) for explicit in (False, True)
    )
    points = [[0.3, 0.4], [0.9, 0.1]]
    assert explicit.sample(points, fields=True) == pytest.approx(
        implicit.sample(points, fields=True), rel=1e-4
    )


def test_round_off_seeds_no_distant_invasion(folder):
    model = {"diffusion": 0, "reaction": ["near - c + 5*c*(1 - c)"]}
    case = case_of(
        folder,
        model,
        {"upper": 20, "cells": 200},
        convolution=convolution("10 * (r < 0.05)"),
        initial={"c": "max(1 - x**2, 0)**2"},
        time={"end": 12},
    )
    near, far = solve_case(case).sample([0.5, 19])[:, 0]
    assert near > 0.9 and far < 1e-20


def test_restart_notices_another_kernel(folder):
    synchronisation(folder, time={"end": 1}).run(folder / "run")
    with pytest.raises(ldg.InputError, match="kernel"):
        synchronisation(folder, "cos(dx) + 0.01*dx").run(folder / "run", resume=True)
    result = synchronisation(folder).run(folder / "run", resume=True)
    assert result.integrals["order"][-1] == pytest.approx(0.7241587, abs=2e-5)
    assert ldg.open_results(folder / "run").names == ["c", "near"]


def test_fit_finds_the_reach(folder):
    data = write_on_root(folder / "data.csv", "t,x,c\n3,0,0.5056407\n3,2,0.3066137\n")
    case = case_of(
        folder,
        {"diffusion": 0.1},
        ring(4, 24),
        parameters={"reach": 0.9},
        convolution=convolution("(r < reach) * dx / r"),
        medium={"velocity": ["(1 - c) * near"]},
        initial={"c": "0.4 + 0.05*cos(pi*x/2)"},
        time={"end": 3},
    )
    assert case.fit(data, ["reach"]).values["reach"] == pytest.approx(1, rel=1e-3)
    with pytest.raises(ldg.InputError, match="branches takes no convolutions"):
        case.branches("reach", 1)


@pytest.mark.parametrize(
    ("kernel", "tables", "message"),
    [
        ("1 / r", {}, "cannot be integrated"),
        ("1 / dx", {}, "cannot be integrated"),
        ("1 / (r - 0.3)**2", {}, "singularity at r = 0.3"),
        ("sqrt(0.5 - r)", {}, "not a number"),
        ("x * r", {}, "'x'"),
        ("k * r", {"parameters": {"k": "x"}}, "only on x′ − x"),
        ("c * r", {}, "'c'"),
        ("r", {"convolution": convolution("r", "log(c - 2)")}, "not finite at the initial"),
        ("r", {"mesh": {"symmetry": "sphere"}}, "whole body"),
        ("r", {"model": {"energy": "c * near"}}, "cannot depend on 'near'"),
        ("r", {"boundary": [{"on": "left", "value": {"near": 1}}]}, "near"),
        ("r", {"source": {"near": 1}}, "near"),
    ],
)
def test_bad_input_is_refused(folder, kernel, tables, message):
    with pytest.raises(ldg.InputError, match=message):
        solve_case(
            case_of(folder, time={"end": 1}, **{"convolution": convolution(kernel)} | tables)
        )
