"""Coefficients with jumps, poles and roots, as people write them."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erf, erfc
from support import assert_mass_balance, assert_same, case_of, solve_case, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.formulas.graphs.antiderivative import Antiderivative
from ldg_dolfinx.formulas.graphs.graph import Graphs
from ldg_dolfinx.formulas.tracing import Formula

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")

where = ufl.conditional


def melted(time):
    """Neumann's mass for A = 1 above the enthalpy 1, from 0, with 2 on the wall."""
    k = brentq(lambda k: k * np.exp(k**2) * erf(k) - 1 / np.sqrt(np.pi), 0.1, 2)
    return 2 * np.sqrt(time / np.pi) / erf(k)


def fed(diffusion, value, initial=0, cells=8, dimension=1, reaction=None, **options):
    """A bar, or a strip of one cell across, with a value on the left."""
    domain = ldg.box(
        [0] * dimension, [1] + [1 / cells] * (dimension - 1), [cells, 1, 1][:dimension]
    )
    model = ldg.Model(diffusion, species=["u"], reaction=reaction)
    wall = ldg.Boundary("left", value={"u": value})
    return ldg.Problem(model, domain, initial, boundaries=wall, **options)


def mass(result, name="u"):
    return result.history[f"mass_{name}"][-1]


def melting(rho):
    return where(rho[0] > 1, 1, 0)


@pytest.mark.parallel
@pytest.mark.parametrize("dimension", [1, 2, pytest.param(3, marks=pytest.mark.long)])
def test_melting_follows_neumanns_solution(dimension):
    result = ldg.solve(fed(melting, 2, dimension=dimension), 0.2)
    width = 8.0 ** (1 - dimension)
    assert mass(result) / width == pytest.approx(melted(0.2), rel=3e-3)
    assert result.fluxes["u"][-1] / width == pytest.approx(melted(0.2) / 0.4, rel=0.1)
    assert result.history["max_u"].max() < 2.1
    assert_mass_balance(result)


def test_melting_in_si_units_beside_another_species_and_in_an_anisotropic_medium():
    model = ldg.Model(
        lambda rho: [[where(rho[0] > 3e8, 2.5e-8, 0) * rho[1] / 1e-3, 0], [0, 1e-9]],
        species=["u", "v"],
    )
    problem = ldg.Problem(
        model,
        ldg.box([0, 0], [1e-2, 1e-3], [8, 1], simplices=False),
        [0, 1e-3],
        boundaries=ldg.Boundary("left", value={"u": 6e8}),
        medium=ldg.Medium(conductivity=[[4, 0], [0, 1]]),
    )
    assert mass(ldg.solve(problem, 200)) == pytest.approx(3e3 * melted(0.2), rel=3e-3)


@pytest.mark.parametrize("kind", ["test", "table"])
def test_two_diffusivities_follow_their_similarity_solution(kind):
    table = ldg.Table([[0, 0.5 - 1e-7, 0.5 + 1e-7, 2]], [0.1, 0.1, 1, 1])
    laws = {"test": lambda rho: where(rho[0] > 0.5, 1, 0.1), "table": lambda rho: table(rho[0])}
    k = brentq(
        lambda k: np.exp(-(k**2)) / erf(k) - 0.1**0.5 * np.exp(-10 * k**2) / erfc(10**0.5 * k),
        0.1,
        1,
    )
    expected = np.sqrt(0.05 / np.pi) / erf(k)
    assert mass(ldg.solve(fed(laws[kind], 1, cells=12), 0.05)) == pytest.approx(expected, rel=1e-3)


def test_two_materials_with_their_own_jumps_carry_the_steady_flux():
    """∫A dρ falls linearly in each. Both carry the same flux."""

    def diffusion(rho, x):
        return where(x[0] < 0.5, where(rho[0] > 1, 1, 0.5), where(rho[0] > 0.25, 3, 0))

    problem = fed(diffusion, 2, 1)
    walls = [*problem.boundaries, ldg.Boundary("right", value={"u": 0})]
    result = ldg.steady_state(ldg.Problem(problem.model, problem.domain, 1, boundaries=walls))
    between = brentq(lambda c: 3 * (c - 0.25) - 1 - (1 - c) / 2, 0, 1)
    flux = 6 * (between - 0.25)
    assert result.fluxes["u"] == pytest.approx([flux, -flux], rel=2e-3)


def test_soil_with_a_pole_beyond_its_data():
    """The mass is from finite volumes."""
    problem = fed(lambda rho: 0.02 * rho[0] ** 2.5 / (1.02 - rho[0]) ** 0.5, 1, 0.05, cells=16)
    result = ldg.solve(problem, 4)
    assert mass(result) == pytest.approx(0.3733, rel=2e-3)
    assert result.history["max_u"].max() < 1.05


@pytest.mark.parallel
@pytest.mark.parametrize("entropy", [ldg.Boltzmann, ldg.Logistic])
@pytest.mark.parametrize("order", [0.5, 0.85])
def test_integrable_pole_at_saturation_carries_its_whole_integral(entropy, order):
    """The steady flux is ∫A from 0 to 1."""
    model = ldg.Model(lambda rho: (1 - rho[0]) ** -order, entropy(), species=["u"])
    walls = [ldg.Boundary(side, value={"u": v}) for side, v in (("left", 1), ("right", 0))]
    result = ldg.steady_state(ldg.Problem(model, unit_box(1, 8), 0.1, boundaries=walls))
    assert result.fluxes["u"][0] == pytest.approx(1 / (1 - order), rel=1e-3)


def test_saturated_start_sits_on_its_pole():
    result = ldg.solve(fed(lambda rho: (1 - rho[0]) ** -0.5, 0, initial=1), 0.01)
    assert 0.8 < mass(result) < 1 - 2 * np.sqrt(0.01 / np.pi)  # A > 1 drains faster than A = 1


def test_pole_near_a_wall_leaves_no_cell_empty():
    """Mass that is put at a cell's face may feed a peak there, which then drains the cell."""
    problem = fed(lambda rho: (1.056 - rho[0]) ** -2, 0, cells=32)
    walls = [*problem.boundaries, ldg.Boundary("right", value={"u": 1})]
    first, last = 1 / 1.056, 1 / 0.056  # Φ = 1/(1.056 − u) is linear in the end
    expected = 1.056 - np.log(last / first) / (last - first)
    assert mass(ldg.solve(replace(problem, boundaries=walls), 20)) == pytest.approx(
        expected, rel=1e-3
    )


def test_crossing_a_pole_is_an_error():
    model = ldg.Model(lambda rho: (1.5 - rho[0]) ** -0.5)
    with pytest.raises(ldg.SolveError, match="undefined at rho"):
        ldg.solve(ldg.Problem(model, unit_box(1, 4), 1, source=1), 1)


def test_jump_in_another_species_lets_a_solute_into_the_melt():
    """The melt stays where it is, so the solute levels out in the left half."""
    model = ldg.Model(lambda rho: [[0, 0], [0, where(rho[0] > 1, 1, 0)]], species=["h", "c"])
    initial = [lambda x: where(x[0] < 0.5, 2, 0.5), lambda x: where(x[0] < 0.25, 1, 0)]
    result = ldg.solve(ldg.Problem(model, unit_box(1, 32), initial), 2)
    assert result.sample([0.1, 0.4, 0.7])[:, 1] == pytest.approx([0.5, 0.5, 0], abs=0.03)


@pytest.mark.parallel
def test_melting_point_that_rises_in_time_and_with_another_species():
    """The source raises u as fast as the threshold rises, so the difference melts as before."""
    model = ldg.Model(
        lambda rho, t: [[where(rho[0] > 0.5 + rho[1] + t, 1, 0), 0], [0, 1]], species=["u", "v"]
    )
    wall = ldg.Boundary("left", value={"u": lambda t: 2 + 3 * t})
    problem = ldg.Problem(model, unit_box(1, 8), [0, 0.5], source=[3, 2], boundaries=wall)
    assert mass(ldg.solve(problem, 0.2)) - 0.6 == pytest.approx(melted(0.2), rel=3e-3)


def test_threshold_that_varies_in_space():
    """At the steady state u = 1 − qx up to where that is 0.6 − x/4, and falls ten times as fast."""
    problem = fed(lambda rho, x: where(rho[0] > 0.6 - x[0] / 4, 1, 0.1), 1, 0.1, cells=16)
    walls = [*problem.boundaries, ldg.Boundary("right", value={"u": 0})]
    flux = brentq(lambda q: 1 - 10 * q + 3.6 * q / (q - 0.25), 0.66, 2)
    result = ldg.steady_state(replace(problem, boundaries=walls))
    assert result.fluxes["u"][0] == pytest.approx(flux, rel=5e-3)


def test_pole_that_another_species_moves():
    """With v = 0.1 it is the soil with a pole beyond its data, whose mass finite volumes give."""

    def diffusion(rho):
        return [[0.02 * rho[0] ** 2.5 / (1.12 - rho[0] - rho[1]) ** 0.5, 0], [0, 1]]

    wall = ldg.Boundary("left", value={"u": 1})
    model = ldg.Model(diffusion, species=["u", "v"])
    result = ldg.solve(ldg.Problem(model, unit_box(1, 32), [0.05, 0.1], boundaries=wall), 4)
    assert mass(result) == pytest.approx(0.3733, rel=5e-3)


@pytest.mark.parametrize("kind", ["tanh", "ramp", "hill"])
def test_jump_that_the_user_has_smoothed(kind):
    laws = {
        "tanh": lambda rho: (1 + ufl.tanh(1000 * (rho[0] - 1))) / 2,
        "ramp": lambda rho: ufl.min_value(1, ufl.max_value(0, 0.5 + 1000 * (rho[0] - 1))),
        "hill": lambda rho: 1 - 1 / (1 + rho[0] ** 300),
    }
    assert mass(ldg.solve(fed(laws[kind], 2), 0.2)) == pytest.approx(melted(0.2), rel=3e-3)


def test_dolfinx_constants_in_a_jump_and_beside_it():
    problem = fed(lambda rho: factor * where(rho[0] > level, 1, 0), 2)
    factor, level = (fem.Constant(problem.domain.mesh, 1.0) for _ in range(2))

    def double(result):
        factor.value = 2.0 if result.time >= 0.1 else 1.0

    result = ldg.solve(problem, 0.15, output=ldg.Output(times=[0.1]), callback=double)
    assert mass(result) == pytest.approx(melted(0.2), rel=3e-3)
    with pytest.raises(ldg.SolveError, match="callback has changed a constant"):
        ldg.solve(problem, 0.1, callback=lambda _: setattr(level, "value", 0.5))


def test_jump_that_cannot_be_integrated_warns():
    problem = fed(lambda rho, x: where(rho[0] * (1 + x[0]) > 0.5, 1, 0.5), 1)
    with pytest.warns(ldg.TrustWarning, match="A jumps with 'u' in a way that cannot"):
        ldg.solve(problem, 0.01)


@pytest.mark.parallel
def test_uptake_at_a_constant_rate_leaves_a_dead_core():
    """The steady state is (1 − 2x)² up to x = 1/2, and 0 beyond."""
    problem = fed(1, 1, 1, cells=16, reaction=lambda rho: where(rho[0] > 0, -8, 0))
    result = ldg.solve(problem, 2)
    assert mass(result) == pytest.approx(1 / 6, rel=1e-3)
    assert result.sample([0.25, 0.8])[:, 0] == pytest.approx([0.25, 0], abs=1e-3)


def test_root_sink_leaves_a_dead_core():
    """The steady state is (1 − 2x)⁴ up to x = 1/2, and 0 beyond."""
    problem = fed(1, 1, 1, cells=16, reaction=lambda rho: -48 * ufl.sqrt(rho[0]))
    assert mass(ldg.solve(problem, 1)) == pytest.approx(0.1, rel=1e-3)


def test_wall_that_takes_a_constant_flux_while_anything_is_left():
    """The wall would take more than can arrive, so the steady state is 1 − x."""
    wall = ldg.Boundary("right", flux={"u": lambda rho: where(rho[0] > 0, -10, 0)})
    problem = fed(1, 1, 1)
    problem = ldg.Problem(problem.model, problem.domain, 1, boundaries=[*problem.boundaries, wall])
    assert mass(ldg.solve(problem, 2)) == pytest.approx(0.5, rel=1e-3)


def test_thermostat_holds_its_threshold():
    model = ldg.Model(1, reaction=lambda rho: where(rho[0] < 0.7, 2, 0) - rho[0], species=["u"])
    assert mass(ldg.solve(ldg.Problem(model, unit_box(1, 2), 0.1), 3)) == pytest.approx(0.7, 1e-3)


def test_a_harmless_test_at_zero_keeps_a_seed_growing():
    model = ldg.Model(0, reaction=lambda rho: where(rho[0] > 0, rho[0], 0), species=["u"])
    problem = ldg.Problem(model, unit_box(1, 2), lambda x: where(x[0] < 0.5, 1, 1e-9))
    assert ldg.solve(problem, 1).sample([0.75])[0, 0] == pytest.approx(np.e * 1e-9, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", [{"system": "mixed"}, {"linear": "iterative"}])
def test_other_solvers_agree_on_a_jump(solver):
    problem = fed(lambda rho, x: where(rho[0] > 0.5, 1 + x[0], 0.1), 1, 0.1, 4)
    problem = replace(problem, domain=unit_box(2, 4))
    time = ldg.Time(0.02, step=0.005)
    assert_same(
        ldg.solve(problem, time), ldg.solve(problem, time, solver=ldg.Solver(**solver)), 1e-7
    )


def test_a_threshold_can_be_fitted():
    def problem(level):
        return fed(lambda rho: where(rho[0] > ufl.variable(level), 1, 0.1), 1, 0.1)

    integrals = {"mass": lambda rho: rho[0]}
    made = ldg.solve(problem(0.5), 0.05, output=ldg.Output(every=0.01, integrals=integrals))
    fit = ldg.fit(problem, made.integrals, {"level": 0.4}, integrals=integrals)
    assert fit.values["level"] == pytest.approx(0.5, rel=2e-3)


def test_case_file_with_a_jump_resumes(folder):
    def case(end):
        return case_of(
            folder,
            {"entropy": None, "diffusion": "where(c > 1, 1, 0)"},
            {"cells": 8},
            initial={"c": 0},
            boundary=[{"on": "left", "value": {"c": 2}}],
            time={"end": end},
        )

    case(0.05).run(folder / "run")
    resumed = case(0.1).run(folder / "run", resume=True)
    assert mass(resumed, "c") == pytest.approx(mass(solve_case(case(0.1)), "c"), rel=1e-3)
    assert mass(resumed, "c") == pytest.approx(melted(0.1), rel=3e-3)


@pytest.mark.parametrize("seed", range(8))
def test_antiderivative_has_every_step_and_pole(seed):
    rng = np.random.default_rng(seed)
    size, order, pole = 10 ** rng.uniform(-20, 20), rng.uniform(0.1, 0.7), rng.uniform(1, 1.2)
    start, width, height = rng.uniform(0.1, 0.8), 10 ** rng.uniform(-6, -1), 10 ** rng.uniform(0, 5)

    def law(rho):
        u = rho[0] / size
        return where(abs(u - start) < width, height, 0) + u**1.5 * (pole - u) ** -order

    (node,) = Graphs()(Formula(law, 1).expression)
    integral = Antiderivative(node, 0, size, (0.0, 8 * size), size / 2)
    expected = (
        2 * width * height + quad(lambda u: u**1.5, 0, pole, weight="alg", wvar=(0, -order))[0]
    )
    assert integral(np.array(pole * size)) / size == pytest.approx(expected, rel=1e-5)
    assert (np.diff(integral(size * np.linspace(-1, 10, 1000))) >= 0).all()


@pytest.mark.parallel
def test_jump_of_the_data_inside_a_cell_overshoots_no_pole():
    def solved(cells):
        model = ldg.Model(lambda rho: (1.044 - rho[0]) ** -1.5, species=["u"])
        patch = ldg.Problem(
            model, unit_box(1, cells), lambda x: where(abs(x[0] - 0.577) < 0.095, 1, 0)
        )
        return ldg.solve(patch, 0.02).sample([0.1, 0.6])

    assert solved(16) == pytest.approx(solved(40), rel=1e-2)


def ponded(folder, n):
    """Richards' equation with van Genuchten's laws, for the saturation S. Gravity acts through the
    gradient of an immobile depth. Return the result, and the water that has entered."""
    conductivity = "1.68/0.352 * sqrt(S) * (1 - (1 - S^(1/m))^m)^2"
    head = "(1 - m)/(0.01*m) * S^(-1/m) * (1 - S^(1/m))^-m"
    model = {
        "species": ["S", "depth"],
        "entropy": ["logistic", "quadratic"],
        "diffusion": [[f"{conductivity} * {head}", f"-{conductivity}"], [0, 0]],
    }
    walls = [{"on": "left", "value": {"S": 1}}, {"on": "right", "flux": {"S": f"-{conductivity}"}}]
    case = case_of(
        folder,
        model,
        {"upper": 100, "cells": 50},
        parameters={"m": 1 - 1 / n},
        initial={"S": "2^-m", "depth": "x"},
        boundary=walls,
        time={"end": 2},
    )
    result = solve_case(case)
    return result, 0.352 * np.ptp(result.history["mass_S"])


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:No entropy is known")
def test_clay_at_saturation_is_right_and_warns_of_its_steep_law(folder):
    with pytest.warns(ldg.TrustWarning, match="so steep that the flux of 'S'"):
        _, water = ponded(folder, n=1.23)
    assert water == pytest.approx(3.48, rel=2e-3)  # by finite volumes


@pytest.mark.filterwarnings("ignore:No entropy is known")
def test_sand_at_saturation_does_not_warn_of_its_law(folder):
    result, _ = ponded(folder, n=2.68)
    assert not any("so steep" in text for text in result.warnings)


def test_exponent_may_be_a_table_of_the_density():
    """With the exponent 1 throughout, it is the same problem as A = ρ."""
    one = ldg.Table([[0, 5]], [1, 1])
    samples = []
    for law in (lambda rho: [[rho[0] ** one(rho[0])]], lambda rho: [[rho[0]]]):
        problem = ldg.Problem(ldg.Model(law), ldg.box(0, 1, 8), lambda x: 2 + ufl.cos(np.pi * x[0]))
        samples.append(ldg.solve(problem, 0.02).sample([0.2, 0.7]))
    assert samples[0] == pytest.approx(samples[1], rel=1e-3)
