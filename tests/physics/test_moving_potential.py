"""Potentials that change with the time or with a variable, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import (
    WORLD,
    assert_entropy_inequality,
    assert_mass_balance,
    case_of,
    heat_model,
    solve_case,
    unit_box,
)

import ldg_dolfinx as ldg

LINE = {"lower": -5, "upper": 5, "cells": 24}
SCHEMES = [{"space": {"scheme": "paper"}}, {"space": {"scheme": "edge"}}]


def trap(folder, centre="sin(t)", mesh=LINE, **tables):
    """A Gaussian keeps its shape in a parabola, and its centre obeys m' = −2(m − centre)."""
    defaults = {
        "initial": {"c": "exp(-x^2) / sqrt(pi)"},
        "potential": {"c": f"(x - {centre})^2"},
        "time": {"end": 1, "tolerance": 1e-6},
        "output": {"integrals": {"mean": "x*c"}, "probes": [[0.5] * np.size(mesh["cells"])]},
    }
    return case_of(folder, None, mesh, **defaults | tables)


def centre(t):
    """Return the solution of m' = −2(m − sin t) with m(0) = 0."""
    return (4 * np.sin(t) - 2 * np.cos(t) + 2 * np.exp(-2 * t)) / 5


def gaussian(x, mean):
    return np.exp(-((x - mean) ** 2)) / np.sqrt(np.pi)


@pytest.mark.parallel
@pytest.mark.parametrize("tables", [{}, *SCHEMES], ids=str)
def test_trap_that_moves(folder, tables):
    case = trap(folder, mesh=LINE | {"cells": 48}, **tables)
    result = case.run(folder / "run")
    assert result.integrals["mean"][-1] == pytest.approx(centre(1), abs=2e-5)
    assert result.probes["c"][-1] == pytest.approx(gaussian(0.5, centre(1)), abs=1e-3)
    assert_mass_balance(result)
    # ∫ρ ∂V/∂t
    t = result.balance["t"][5:]
    power = -2 * (centre(t) - np.sin(t)) * np.cos(t)
    np.testing.assert_allclose(result.balance["work"][5:], power, atol=1e-3)
    assert "entropy" not in " ".join(result.warnings)

    x = ufl.SpatialCoordinate(case.problem.domain.mesh)[0]
    for density in (result.density, ldg.read_density(folder / "run", case.problem)):
        form = fem.form(x * density[0] * ufl.dx(degree=10))
        assert WORLD.allreduce(fem.assemble_scalar(form)) == pytest.approx(centre(1), abs=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
@pytest.mark.parametrize("solver", [{"system": "mixed"}, {"linear": "iterative"}], ids=str)
def test_every_solver_in_2d(folder, scheme, solver):
    strip = {"lower": [-4, 0], "upper": [4, 1], "cells": [16, 1]}
    result = solve_case(trap(folder, mesh=strip, time={"end": 0.5}, solver=solver, **scheme))
    assert result.integrals["mean"][-1] == pytest.approx(centre(0.5), abs=5e-4)


def test_entropy_inequality_holds_with_the_work(folder):
    time = {"end": 2, "step": 0.1, "control": "fixed", "order": 1}
    result = solve_case(trap(folder, time=time, **SCHEMES[0]))
    assert_entropy_inequality(result)
    assert np.diff(result.history["entropy"]).max() > 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize("tables", SCHEMES, ids=str)
def test_trap_that_a_variable_steers(folder, tables):
    """The centre and the variable obey the linear system m' = −2(m − B), B' = −3m."""
    variable = {"name": "B", "initial": 1, "rate": "-3*integral(x*c)"}
    result = solve_case(trap(folder, "B", LINE | {"cells": 40}, variable=variable, **tables))
    final = result.integrals["mean"][-1], result.variables["B"][-1]
    assert final == pytest.approx(expm(np.array([[-2, 2], [-3, 0]])) @ [0, 1], abs=5e-5)
    assert result.sample([0.5])[0, 0] == pytest.approx(gaussian(0.5, final[0]), abs=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("switch", ["t > 0.5", "t >= 0.5"])
@pytest.mark.parametrize("tables", [{}, *SCHEMES], ids=str)
def test_partition_that_is_switched_on(folder, switch, tables):
    """The step in V stands on a face. Until the switch, nothing may move."""
    potential = {"c": f"where(x > 0.5 and {switch}, log(3), 0)"}
    output = {"times": [0.5, 0.6], "probes": [[0.25], [0.75]], "integrals": {"all": "c"}}
    case = case_of(
        folder, None, {"cells": 16}, potential=potential, time={"end": 4}, output=output, **tables
    )
    result = solve_case(case)
    # Both halves follow the series of a slab whose wall is held at its final value.
    k = np.pi * (2 * np.arange(20) + 1)
    left = 0.5 * np.sum(4 / k * np.sin(k / 4) * np.exp(-(k**2) * 0.1))
    expected = [1, 1, 1, 1, 1.5 - left, 0.5 + left, 1.5, 0.5]
    np.testing.assert_allclose(result.probes["c"], expected, atol=2e-3)
    np.testing.assert_allclose(result.integrals["all"], 1, atol=1e-8)
    work = (result.balance["work"] * result.history["dt"]).sum()
    assert work == pytest.approx(np.log(3) / 2, rel=0.02)


def test_with_a_flow_and_a_field():
    """A manufactured solution, whose source takes the potential at each time."""

    def exact(x, t):
        return [1 + 0.3 * ufl.cos(3 * x[0] + t), 0.2 * ufl.sin(2 * x[0] - t)]

    medium = ldg.Medium(potential=lambda x, t: [ufl.sin(4 * x[0] + 3 * t)], velocity=[0.7])
    field = ldg.Field("phi", charges={"c": 1}, screening=1)
    for scheme in ("paper", "edge"):
        errors = []
        for cells in (8, 16):
            problem = ldg.Problem(
                heat_model(),
                unit_box(1, cells),
                exact=exact,
                manufacture=True,
                medium=medium,
                fields=[field],
            )
            time, space = ldg.Time(0.5, tolerance=1e-8), ldg.Space(2, scheme=scheme)
            errors.append(ldg.solve(problem, time, space=space).errors["l2"]["c"])
        assert errors[0] / errors[1] > 2**2.7


def test_constant_that_a_callback_changes():
    """It ends in Boltzmann's distribution of the mass 1 in the potential 2x."""
    mesh = unit_box(1, 8).mesh
    tilt = fem.Constant(mesh, 0.0)

    def callback(result):
        tilt.value = 2.0 if result.time > 0.1 else 0.0

    problem = ldg.Problem(
        heat_model(), mesh, 1, medium=ldg.Medium(potential=lambda x: [tilt * x[0]])
    )
    result = ldg.solve(problem, ldg.Time(3, step=0.05, control="fixed", order=1), callback=callback)
    assert result.sample([0.3])[0, 0] == pytest.approx(2 * np.exp(-0.6) / (1 - np.exp(-2)), 1e-6)


def test_accuracy_and_resuming(folder):
    mesh = {"lower": -5, "upper": 5, "cells": None}
    result = solve_case(trap(folder, mesh=mesh, time={"end": 1}, space={"accuracy": 1e-4}))
    assert result.probes["c"][-1] == pytest.approx(gaussian(0.5, centre(1)), abs=6e-5)

    output = {"times": [0.5]}
    whole = trap(folder, output=output).run(folder / "whole")
    trap(folder, time={"end": 0.5, "tolerance": 1e-6}).run(folder / "parts")
    parts = trap(folder).run(folder / "parts", resume=True)
    np.testing.assert_allclose(parts.balance["work"], whole.balance["work"], atol=1e-7)


def test_fit_in_a_deep_potential():
    """The tails fall to 1e-14, where a constant penalty's round-off would swamp the slopes."""

    def problem(k):
        medium = ldg.Medium(potential=lambda x: [(x[0] - ufl.variable(k)) ** 2])
        initial = lambda x: [ufl.exp(-(x[0] ** 2)) / np.sqrt(np.pi)]  # noqa: E731
        return ldg.Problem(heat_model(), ldg.box(-5, 5, 30), initial, medium=medium)

    times, integrals = np.linspace(0.2, 1, 5), {"mean": lambda rho, x: x[0] * rho[0]}
    data = {"t": times, "mean": 0.8 * (1 - np.exp(-2 * times))}
    fit = ldg.fit(problem, data, {"k": 0.6}, integrals=integrals)
    assert fit.values["k"] == pytest.approx(0.8, abs=1e-3)


def test_fit_of_a_frequency():
    def problem(k):
        medium = ldg.Medium(potential=lambda x, t: [(x[0] - ufl.sin(ufl.variable(k) * t)) ** 2])
        initial = lambda x: [ufl.exp(-(x[0] ** 2)) / np.sqrt(np.pi)]  # noqa: E731
        return ldg.Problem(heat_model(), ldg.box(-5, 5, 30), initial, medium=medium)

    times = np.linspace(0.2, 1, 5)
    means = solve_ivp(
        lambda t, m: -2 * (m - np.sin(1.7 * t)), (0, 1), [0], t_eval=times, rtol=1e-10, atol=1e-12
    ).y[0]
    integrals = {"mean": lambda rho, x: x[0] * rho[0]}
    fit = ldg.fit(problem, {"t": times, "mean": means}, {"k": 1.2}, integrals=integrals)
    assert fit.values["k"] == pytest.approx(1.7, abs=2e-3)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize(
    ("potential", "stiffness"),
    [("where(t > 2, 20, 1) * (x - sin(t))^2", 20), ("20 * (x - 1)^2", 20), ("6 * (x - 2)^2", 6)],
)
def test_steep_trap_shows_no_false_peak_in_its_tails(folder, potential, stiffness):
    """In the trap k (x − c)², a Gaussian narrows until its height is √(k/π), however c moves."""
    result = case_of(
        folder,
        mesh={"lower": -5, "upper": 5, "cells": 48},
        potential={"c": potential},
        initial={"c": "exp(-x^2) / sqrt(pi)"},
        time={"end": 4},
    ).run(folder / "run")
    assert result.history["max_c"].max() == pytest.approx(np.sqrt(stiffness / np.pi), rel=0.02)
    np.testing.assert_allclose(result.history["mass_c"], 1, rtol=1e-8)
    assert result.statistics["newton_iterations"] < 1000
