"""A given velocity, against closed forms."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    MILD_A,
    WORLD,
    assert_entropy_inequality,
    assert_mass_balance,
    assert_same,
    case_of,
    example,
    heat_model,
    smooth,
    smooth_in_time,
    solve_case,
    unit_box,
)

import ldg_dolfinx as ldg

coarse = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


def vortex(x, speed=1.0):
    """It has no divergence, and is tangent to the unit square."""
    return ufl.variable(float(speed)) * ufl.as_vector(
        [x[0] * (1 - x[0]) * (1 - 2 * x[1]), -x[1] * (1 - x[1]) * (1 - 2 * x[0])]
    )


def channel(model, initial, velocity, inlet, cells=20):
    walls = [ldg.Boundary("left", value=inlet), ldg.Boundary("right", outflow=list(inlet))]
    medium = ldg.Medium(velocity=velocity)
    return ldg.Problem(model, unit_box(1, cells), initial, medium=medium, boundaries=walls)


def test_boundary_layer():
    """The solution is 1 + exp(100 (x − 1)), but for a term of exp(−100)."""
    walls = [ldg.Boundary("left", value={"c": 1}), ldg.Boundary("right", value={"c": 2})]
    domain = ldg.box(0, 1, 24, finest={"right": 0.004})
    problem = ldg.Problem(
        heat_model(), domain, 1, medium=ldg.Medium(velocity=100), boundaries=walls
    )
    result = ldg.steady_state(problem, space=ldg.Space(3))
    assert result.sample([0.99])[0, 0] == pytest.approx(1.3678794, rel=1e-5)
    assert result.history["mass_c"][-1] == pytest.approx(1.01, rel=1e-7)
    assert result.fluxes["c"] == pytest.approx([100, -100], rel=1e-7)


@pytest.mark.parallel
def test_taylor_aris_dispersion():
    """The decay of the wave's modulus is from an independent computation."""
    result = solve_case(example("taylor-aris"))
    moduli = np.hypot(result.integrals["cosine"], result.integrals["sine"])
    assert moduli[[4, 8]] / moduli[0] == pytest.approx([0.7537905, 0.5655105], rel=1e-4)
    assert np.ptp(result.history["mass_c"]) < 1e-9
    assert np.diff(result.history["entropy"]).max() < 0


@pytest.mark.parametrize(("dimension", "degree", "diffusion"), [(2, 2, 1), (1, 3, 1e-6), (2, 1, 0)])
def test_order_at_any_peclet_number(dimension, degree, diffusion):
    def velocity(x, t):
        return [(1 + x[0] * t) * (-1) ** k for k in range(dimension)]

    model = ldg.Model(diffusion * np.eye(2), ldg.Boltzmann([1, 1]))
    walls = ldg.Boundary("left", value={"rho1": lambda x, t: smooth_in_time(x, t)[0]})
    table = ldg.convergence_table(
        ldg.solve(
            ldg.Problem(
                model,
                unit_box(dimension, cells),
                exact=smooth_in_time,
                manufacture=True,
                medium=ldg.Medium(weight=lambda x: 1 + x[0], velocity=velocity),
                boundaries=walls,
            ),
            ldg.Time(0.3, tolerance=1e-8),
            space=ldg.Space(degree),
        )
        for cells in (8, 16)
    )
    for name in model.species:
        assert table.rates[f"l2_{name}"][0] == pytest.approx(degree + 1, abs=0.2)


@coarse
@pytest.mark.parametrize("seed", range(3))
def test_solenoidal_flow_keeps_the_mass_and_makes_no_entropy(seed):
    speed, step = 10 ** np.random.default_rng(seed).uniform([0, -3], [4, 0])
    medium = ldg.Medium(velocity=lambda x: vortex(x, speed))
    problem = ldg.Problem(ldg.models.skt(MILD_A), unit_box(2, 4), smooth, medium=medium)
    result = ldg.solve(problem, ldg.Time(3 * step, step=step))
    assert result.balance["work"].max() < 1e-10 * speed
    assert_entropy_inequality(result)
    assert_mass_balance(result)


@coarse
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("diffusion", "length", "size"), [(0, 1, 1), (1e-5, 1, 1), (0, 1e-6, 1e20)]
)
def test_front_enters_empty_space_and_leaves(diffusion, length, size):
    """The front is at x = t, so it is halfway at the first output and gone at the second."""
    walls = [ldg.Boundary("left", value={"c": size}), ldg.Boundary("right", outflow="c")]
    medium = ldg.Medium(velocity=length)
    problem = ldg.Problem(
        heat_model(diffusion), ldg.box(0, length, 20), 0, medium=medium, boundaries=walls
    )
    output = ldg.Output(times=[0.5], probes=length * np.array([0.3, 0.5, 0.7]))
    result = ldg.solve(problem, 2, output=output)
    assert result.probes["c"][3:] / size == pytest.approx([1, 0.5, 0, 1, 1, 1], abs=0.04)
    assert result.fluxes["c"] / (size * length) == pytest.approx([1, 0, 1, -1], abs=1e-3)
    assert result.history["min_c"][1:].min() > 0
    assert_mass_balance(result, 1e-8 * size * length)


@coarse
def test_full_mixture_is_carried_but_not_compressed():
    model = ldg.Model(np.eye(2) * 1e-3, ldg.VolumeFilling(2), species=["a", "b"])
    result = ldg.solve(channel(model, [0, 1], 1, {"a": 1, "b": 0}), 0.5)
    assert result.history["mass_a"][-1] == pytest.approx(0.5, abs=3e-3)
    squeezed = channel(model, [0.3, 0.3], lambda x: 1 - 0.9 * x[0], {"a": 0.3, "b": 0.3})
    closed = ldg.Problem(model, unit_box(1, 10), [0.3, 0.3], medium=ldg.Medium(velocity=1))
    for problem in (squeezed, closed):
        with pytest.raises(ldg.SolveError, match="compress the mixture"):
            ldg.solve(problem, 5)


def test_sorption_retards_a_solute():
    """At equilibrium the still species holds twice as much, so a third of the speed is left."""
    model = ldg.Model(
        [[1e-3, 0], [0, 0]],
        ldg.Boltzmann([1, 1]),
        reaction=lambda rho: [1e4 * (rho[1] - 2 * rho[0]), 1e4 * (2 * rho[0] - rho[1])],
        species=["free", "held"],
    )
    result = ldg.solve(channel(model, [0, 0], {"free": 1}, {"free": 1}, 30), 1.5)
    # By Ogata and Banks' solution, with the dispersion that the finite rate adds.
    assert result.sample([0.5])[0] == pytest.approx([0.5127, 1.0255], abs=0.025)


def test_brief_flow_is_not_missed(folder):
    """The pulse moves the wave by a quarter of its length."""
    medium = {"velocity": "where(5 < t < 5.01, 25, 0)"}
    mesh = {"cells": 16, "periodic": "x"}
    tables = {"medium": medium, "initial": {"c": "2 + cos(2*pi*x)"}, "time": {"end": 100}}
    result = solve_case(case_of(folder, {"diffusion": 0}, mesh, **tables))
    assert result.sample([0.25, 0.5])[:, 0] == pytest.approx([3, 2], abs=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["part of a mixed function", "Raviart-Thomas", "gradient"])
def test_velocity_from_another_solve(kind):
    domain = unit_box(2, 3)
    mesh, scalar = domain.mesh, basix.ufl.element("P", "triangle", 2)
    vector = basix.ufl.element("P", "triangle", 2, shape=(2,))
    if kind == "gradient":
        pressure = fem.Function(fem.functionspace(mesh, scalar))
        pressure.interpolate(lambda x: x[0] * x[1])
        velocity = ufl.grad(pressure)
    else:
        mixed = basix.ufl.mixed_element([vector, scalar])
        velocity = fem.Function(fem.functionspace(mesh, ("RT", 2) if "-" in kind else mixed))
        velocity = velocity if "-" in kind else velocity.sub(0)
        velocity.interpolate(lambda x: x[[1, 0]])
    results = [
        ldg.solve(
            ldg.Problem(heat_model(), domain, 1, medium=ldg.Medium(velocity=v)),
            ldg.Time(0.1, step=0.1),
        )
        for v in (velocity, lambda x: [x[1], x[0]])
    ]
    assert_same(*results)


@coarse
@pytest.mark.parametrize("peclet", [0.1, 10, 100])
def test_krylov_iterations_at_any_peclet_number(peclet):
    medium = ldg.Medium(velocity=lambda x: vortex(x, 4 * 24 * peclet))
    problem = ldg.Problem(heat_model(), unit_box(2, 24), lambda x: smooth(x)[0], medium=medium)
    counts = ldg.solve(
        problem, ldg.Time(0.01, step=0.01), solver=ldg.Solver(linear="iterative")
    ).statistics
    assert counts["linear_iterations"] <= 30 * counts["newton_iterations"]


@coarse
@pytest.mark.parallel(3)
@pytest.mark.parametrize("floor", [0.3, 0])
@pytest.mark.long
def test_flow_field_membrane_and_period_together_in_both_systems(floor):
    def solve(comm, **options):
        problem = ldg.Problem(
            ldg.Model(
                [[1, 0], [0, 0.5 if floor else 0.0]], ldg.Boltzmann([1, 1]), species=["a", "b"]
            ),
            unit_box(2, 4, periodic=["x"], comm=comm),
            [lambda x: floor + ufl.max_value(ufl.sin(2 * np.pi * x[0]), 0), 0.5],
            medium=ldg.Medium(velocity={"a": lambda x, t: [2 + t, x[1]]}),
            boundaries=[ldg.Boundary("top", outflow="a", value={"phi": 1})],
            fields=ldg.Field("phi", charges={"a": 1, "b": -1}),
            membranes=ldg.Membrane(
                lambda x: x[0] < 0.5,
                flux={"a": lambda rho, rho_out, fields: rho[0] * fields[0] - rho_out[0] * rho[1]},
            ),
        )
        return ldg.solve(problem, ldg.Time(0.02, step=0.01), solver=ldg.Solver(**options))

    alone = solve(MPI.COMM_SELF, jacobian="fresh")
    assert (alone.statistics["edge_steps"] == 2) == (not floor)
    assert alone.history["newton_iterations"][-1] <= (5 if floor else 12)
    assert_mass_balance(alone)
    for options in ({"system": "mixed"}, {"linear": "iterative"}):
        assert_same(alone, solve(WORLD, **options), 1e-8)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"medium": {"velocity": [1, 2]}}, "velocity must be a list of 1"),
        ({"medium": {"velocity": {"d": 1}}}, "Unknown species 'd'"),
        ({"medium": {"velocity": "w"}}, "'w' is not known here"),
        ({"medium": {"velocity": "log(x - 0.5)"}}, "velocity is not finite"),
        ({"boundary": {"on": "left", "outflow": "c"}}, "no velocity"),
        ({"boundary": {"on": "left", "outflow": "c", "value": {"c": 1}}}, "another condition"),
    ],
)
def test_bad_flows_are_refused(folder, tables, message):
    with pytest.raises(ldg.InputError, match=message):
        solve_case(case_of(folder, time={"end": 1}, **tables))


def test_outflow_at_the_inlet_warns(folder):
    tables = {"medium": {"velocity": 1}, "boundary": {"on": "left", "outflow": "c"}}
    with pytest.warns(ldg.TrustWarning, match="flow enters through boundary 1"):
        solve_case(case_of(folder, time={"end": 0.1}, **tables))


def test_changed_flow_is_no_restart(folder):
    case_of(folder, time={"end": 0.1}).run(folder / "run")
    with pytest.raises(ldg.InputError, match="velocity has changed"):
        case_of(folder, time={"end": 1}, medium={"velocity": 1}).run(folder / "run", resume=True)
