"""Species on a part of the boundary, coupled to the bulk."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from adsorption import AFFINITIES, SITES, by_volumes, langmuir_case
from gmsh_meshes import make
from scipy import optimize, special
from support import assert_mass_balance, case_of, example, heat_model, unit_box

import ldg_dolfinx as ldg

BALL_K, BALL_M = 1.5273387, 0.5992287
"""In the unit ball, u = j₁(kr) cos θ and m = 0.599… cos θ decay at the rate k²."""


def exchanging(domain, initial, on_wall, *, on="all", rate=1.0, diffusion=1.0, **options):
    """The heat equation for c, and a species m on the wall that binds it at `rate`·(c − m)."""
    rate = ufl.variable(rate)
    exact = options.pop("exact", (None, None))
    model = ldg.Model(diffusion, reaction=lambda rho, bulk: rate * (bulk - rho), species=["m"])
    return ldg.Problem(
        heat_model(),
        domain,
        initial,
        exact=exact[0],
        boundaries=ldg.Boundary(on, flux={"c": lambda rho, surface: rate * (surface - rho)}),
        surfaces=ldg.Surface(on, model, on_wall, exact=exact[1]),
        **options,
    )


def assert_total_mass_is_kept(result, weights=None, tolerance=1e-10):
    weights = weights or dict.fromkeys(result.problem.all_species, 1)
    total = sum(weight * result.history[f"mass_{name}"] for name, weight in weights.items())
    assert np.ptp(total) < tolerance * total.max()


@pytest.mark.parallel(3)
@pytest.mark.parametrize("species", [1, 2])
@pytest.mark.parametrize("rate", [1, 1e4, 1e8])
def test_langmuir_against_finite_volumes(folder, rate, species):
    times = [0.02, 0.1, 0.5]
    result = langmuir_case(folder, rate, species, output={"times": times, "probes": [1]}).run()
    coverages = np.transpose([result.probes[name][1:] for name in "ab"[:species]])
    np.testing.assert_allclose(coverages, by_volumes(rate, species, times), rtol=1e-3)
    assert_total_mass_is_kept(result, {"u": 1, "a": SITES})
    assert_mass_balance(result)
    assert np.ptp(result.history["mass_a"] - result.balance["produced_a"]) < 1e-9
    assert result.statistics["steps"] < 500 and not result.warnings


@pytest.mark.parametrize("rate", [1, 1e8])
def test_long_fixed_steps_reach_the_isotherm_within_the_bounds(folder, rate):
    time = {"end": 200, "control": "fixed", "step": 10}
    result = langmuir_case(folder, rate, 2, {"cells": 8}, time=time).run()
    assert result.statistics["steps"] == 20
    u, v, a, b = result.sample([1])[0]
    np.testing.assert_allclose([a, b], np.multiply(AFFINITIES, [u, v]) * (1 - a - b), rtol=1e-6)
    assert (result.history["max_a"] + result.history["max_b"]).max() < 1
    assert_total_mass_is_kept(result, {"v": 1, "b": SITES}, 1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("rate", [1e-3, 1, 1e8])
def test_steady_state_keeps_the_total_mass(folder, rate):
    result = langmuir_case(folder, rate, time={"control": "steady"}).run()
    u = optimize.brentq(lambda u: u + SITES * 3 * u / (1 + 3 * u) - 1, 0, 1)
    assert result.steady
    np.testing.assert_allclose(result.sample([1])[0], [u, 3 * u / (1 + 3 * u)], rtol=1e-6)


@pytest.mark.parallel
def test_flux_of_a_fast_law_is_the_rate_of_uptake(folder):
    times = [0.099, 0.1, 0.101]
    result = langmuir_case(folder, 1e8, output={"times": times}).run()
    before, _, after = by_volumes(1e8, 1, times)[:, 0]
    assert result.fluxes["u"][1] == pytest.approx(-SITES * (after - before) / 0.002, rel=2e-3)


def test_si_units_change_nothing(folder):
    """A gap of a micrometre, nanomolar solute in molecules per m³, and receptors per m²."""
    L, D, c, sites = 1e-6, 1e-10, 6e17, SITES * 6e11
    binding = f"{1e4 * D / L**2} * (3*u/{c} * ({sites} - m) - m)"
    result = case_of(
        folder,
        {"species": ["u"], "diffusion": D},
        {"upper": L, "cells": None},
        surface={"on": "right", "species": "m", "bounds": {"m": [0, sites]}, "reaction": binding},
        boundary={"on": "right", "flux": {"u": f"-{binding}"}},
        initial={"u": c, "m": 0},
        time={"end": 0.1 * L**2 / D},
    ).run()
    (expected,) = by_volumes(1e4, 1, [0.1])[0]
    assert result.sample([L, 0.999 * L])[:, 1] / sites == pytest.approx([expected, 0], rel=1e-3)
    assert_total_mass_is_kept(result)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_order_on_a_periodic_wall(degree):
    """With m = cosh(κ) cos(πx) / (1 + π² − λ), the mode cosh(κy) cos(πx) decays at λ = π² − κ²."""

    def defect(kappa):
        return kappa * np.tanh(kappa) + 1 - 1 / (1 + kappa**2 - 0.9 * np.pi**2)

    kappa = optimize.brentq(defect, 2.82, 3.1)
    rate, on_wall = np.pi**2 - kappa**2, np.cosh(kappa) / (1 + kappa**2 - 0.9 * np.pi**2)

    def wave(x, t):
        return ufl.exp(-rate * t) * ufl.sin(np.pi * x[0])

    exact = (
        lambda x, t: 50 + ufl.cosh(kappa * x[1]) * wave(x, t),
        lambda x, t: 50 + on_wall * wave(x, t),
    )
    errors = []
    for cells in (6, 12):
        domain = ldg.box([0, 0], [2, 1], [2 * cells, cells], periodic=["x"])
        problem = exchanging(domain, None, None, on="top", diffusion=0.1, exact=exact)
        result = ldg.solve(problem, ldg.Time(0.1, tolerance=1e-9), space=ldg.Space(degree))
        assert_total_mass_is_kept(result)
        errors.append(list(result.errors["l2"].values()))
    assert np.log2(np.divide(*errors)).min() > degree + 0.8


def ball_case(folder, mesh, height, radius):
    """The datum has the series of j₁, for the squared `radius`."""
    return case_of(
        folder,
        mesh=mesh | {"keep": "r2 < 1", "cells": None},
        parameters={"k": BALL_K, "r2": radius, "s": "k^2 * r2"},
        surface={"on": "cut", "species": "m", "diffusion": 1, "reaction": "c - m"},
        boundary={"on": "cut", "flux": {"c": "m - c"}},
        initial={
            "c": f"1 + k*{height}/3 * (1 - s/10 + s^2/280 - s^3/15120 + s^4/1330560)",
            "m": f"1 + {BALL_M}*{height}",
        },
        time={"end": 0.5},
        output={"integrals": {"on_wall": f"m*{height}", "in_bulk": f"c*{height}"}},
    )


@pytest.mark.parallel(3)
@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.long)])
def test_rate_of_the_ball_with_no_mesh(folder, dimension):
    if dimension == 2:
        mesh = {"lower": [0, -1.2], "upper": [1.2, 1.2], "symmetry": "cylinder"}
        result = ball_case(folder, mesh, "y", "x^2 + y^2").run()
    else:
        mesh = {"lower": [-1.2] * 3, "upper": [1.2] * 3}
        result = ball_case(folder, mesh, "z", "x^2 + y^2 + z^2").run()
    for first, last in (result.integrals["on_wall"], result.integrals["in_bulk"]):
        assert np.log(first / last) / 0.5 == pytest.approx(BALL_K**2, rel=1e-3)
    assert result.integrals["on_wall"][0] == pytest.approx(4 * np.pi / 3 * BALL_M, rel=1e-3)
    assert_total_mass_is_kept(result)


@pytest.mark.parallel
@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_fast_binding_to_a_fast_surface(folder, linear):
    """Then m = c on the wall of the disc, and J₁(kr) cos θ has k J₁'(k) = (k² − 10) J₁(k)."""
    k = optimize.brentq(lambda k: k * special.jvp(1, k) - (k**2 - 10) * special.j1(k), 2, 3.5)

    def mode(x):
        squared = k**2 * (x[0] ** 2 + x[1] ** 2) / 4
        terms = [(-squared) ** n / special.factorial([n, n + 1]).prod() for n in range(1, 5)]
        return 2 + k * x[0] / 2 * (1 + sum(terms))

    domain = ldg.read_mesh(make(folder / "disc.msh", "disc", order=3, size=0.2))
    problem = exchanging(domain, mode, mode, rate=1e8, diffusion=10.0)
    output = ldg.Output(times=[0.3], integrals={"m": lambda surface, x: surface[0] * x[0]})
    time = ldg.Time(0.5, tolerance=1e-5)
    result = ldg.solve(problem, time, output=output, solver=ldg.Solver(linear=linear))
    _, first, last = result.integrals["m"]
    assert np.log(first / last) / 0.2 == pytest.approx(k**2, rel=2e-3)
    assert_total_mass_is_kept(result)


@pytest.mark.long
def test_wave_pinning():
    """Finite volumes in polar coordinates give this polarity."""
    result = example("wave-pinning").run()
    assert result.integrals["polarity"][-1] == pytest.approx(7.42791, rel=1e-3)
    assert_total_mass_is_kept(result)


def test_sphere_in_one_dimension_has_its_area():
    domain = ldg.box([0], [2], [8], symmetry="sphere")
    result = ldg.steady_state(exchanging(domain, 0, 1))
    area, volume = 16 * np.pi, 32 * np.pi / 3
    assert result.history["mass_m"][0] == pytest.approx(area)
    np.testing.assert_allclose(result.sample([2])[0], area / (area + volume), rtol=1e-7)


@pytest.mark.parallel(3)
@pytest.mark.parametrize(("dimension", "simplices"), [(2, True), (2, False), (3, True), (3, False)])
def test_a_wall_of_a_box_is_the_point_of_a_line(dimension, simplices):
    """Some ranks hold none of that wall. The bulk is empty at first."""

    def run(domain):
        problem = exchanging(domain, 0, 1, on="right", rate=5.0)
        return ldg.solve(problem, 0.1, space=ldg.Space(3))

    thin = [0.2] * (dimension - 1)
    box = run(ldg.box([0] * dimension, [1, *thin], [8] + [1] * len(thin), simplices=simplices))
    line = run(unit_box(1, 32))
    points = [[1, 0.1, 0.13][:dimension], [0.8, 0.1, 0.13][:dimension]]
    np.testing.assert_allclose(box.sample(points), line.sample([1, 0.8]), rtol=2e-3)
    assert_total_mass_is_kept(box, tolerance=1e-8)


@pytest.mark.parallel
def test_several_surfaces_with_a_switch_a_source_and_a_stop(folder):
    case = case_of(
        folder,
        mesh={"lower": [0, 0], "upper": [1, 1], "cells": [4, 4]},
        surface=[
            {"on": "left", "species": "a", "diffusion": 1, "reaction": "-a*(t > 0.5)"},
            {"on": "all", "where": "y > 0.5", "species": "b", "reaction": "a"},
        ],
        initial={"c": 1, "a": 1, "b": 0},
        source={"b": 0.1},
        time={"end": 5, "stop": "integral(a) < 0.5 and highest(b) > 0"},
        output={"probes": [[0, 0.2], [0, 0.8], [1, 0.8]], "integrals": {"both": "a + 0*b"}},
    )
    result = case.run()
    end = 0.5 + np.log(2)
    assert result.time == pytest.approx(end, rel=1e-3)
    np.testing.assert_allclose(result.probes["a"][-3:], [0.5, 0.5, 0], rtol=1e-3)
    np.testing.assert_allclose(
        result.probes["b"][-3:], np.add([0, 1, 0], [0, 0.1 * end, 0.1 * end]), rtol=1e-3
    )
    assert result.integrals["both"][-1] == pytest.approx(0.25, rel=1e-3)


@pytest.mark.parallel(3)
@pytest.mark.parametrize("release", [0.0, 1.0])
def test_explicit_steps_agree_when_a_front_reaches_an_empty_wall(folder, release):
    def run(explicit):
        return case_of(
            folder,
            {"diffusion": "c"},
            {"lower": [0, 0], "upper": [1, 0.5], "cells": [12, 6]},
            definitions={"binding": f"5*c*(1 - m) - {release}*m"},
            surface={
                "on": "all",
                "species": "m",
                "diffusion": "0.1*m",
                "reaction": "binding",
                "bounds": {"m": [0, 1]},
            },
            boundary={"on": "all", "flux": {"c": "-0.1*binding"}},
            initial={"c": "max(2 - 10*x^2 - 20*y^2, 0)", "m": 0},
            time={"end": 0.3, "explicit": explicit},
            output={"every": 0.1},
        ).run()

    explicit, implicit = run(True), run(False)
    assert explicit.statistics["jacobians"] == 0
    assert explicit.history["mass_m"][-1] == pytest.approx(implicit.history["mass_m"][-1], 1e-3)
    np.testing.assert_allclose(explicit.fluxes["c"], implicit.fluxes["c"], rtol=0.01)
    for result in (explicit, implicit):
        assert_total_mass_is_kept(result, {"c": 1, "m": 0.1}, 1e-9)
        assert_mass_balance(result)
        assert np.ptp(result.history["mass_m"] - result.balance["produced_m"]) < 1e-9


def test_front_on_a_surface_is_that_on_a_line():
    model = ldg.Model(1e-3, reaction=lambda rho: rho[0] * (1 - rho[0]), species=["m"])

    def seed(x):
        return ufl.max_value(1 - 10 * x[0], 0)

    line = ldg.solve(ldg.Problem(model, unit_box(1, 200), seed), 10)
    strip = ldg.box([0, 0], [1, 0.1], [50, 1], simplices=False)
    problem = ldg.Problem(heat_model(), strip, 1, surfaces=ldg.Surface("top", model, seed))
    on_wall = ldg.solve(problem, 10)
    assert on_wall.history["mass_m"][-1] == pytest.approx(line.history["mass_m"][-1], rel=2e-3)


def test_a_coarse_surface_warns_and_an_accuracy_refines_it():
    def run(cells):
        domain = ldg.box([0, 0], [1, 1], cells)
        surface = ldg.Surface(
            "top", ldg.Model(1e-3, species=["m"]), lambda x: 1.1 + ufl.cos(9 * np.pi * x[0])
        )
        return ldg.solve(ldg.Problem(heat_model(), domain, 1, surfaces=surface), 1)

    with pytest.warns(ldg.TrustWarning, match="too coarse for 'm'"):
        run([4, 4])
    x = np.linspace(0, 1, 23)
    values = run(None).sample(np.c_[x, 1 + 0 * x])[:, 1]
    expected = 1.1 + np.exp(-0.081 * np.pi**2) * np.cos(9 * np.pi * x)
    assert np.abs(values - expected).mean() < 1e-3


@pytest.mark.parallel
def test_laws_may_read_functions_of_the_bulk_and_the_normal():
    domain = unit_box(2, 4)
    noise = ldg.random_field(domain, 1)
    model = ldg.Model(reaction=lambda bulk: bulk[0], species=["m"])
    problem = ldg.Problem(
        heat_model(),
        domain,
        1,
        boundaries=ldg.Boundary("right", flux={"c": lambda rho, n: -n[0] * rho[0]}),
        surfaces=ldg.Surface("right", model, 2 + noise),
    )
    result = ldg.solve(problem, 0.1)
    assert_total_mass_is_kept(result)
    inside, on_wall = (
        ldg.solve(ldg.Problem(heat_model(), domain, 2 + noise), 1e-12).sample([[0.99, 0.4]], 0),
        result.sample([[1, 0.4]], 0),
    )
    assert on_wall[0, 1] == pytest.approx(inside[0, 0])


@pytest.mark.parametrize(("name", "reaction", "flux"), [("a", "-1", "0"), ("u", "0", "-10*a")])
def test_draining_an_empty_species_fails(folder, name, reaction, flux):
    with pytest.raises(ldg.SolveError, match=f"'{name}' is forced out of its bounds"):
        langmuir_case(
            folder,
            mesh={"cells": 8},
            surface={"on": "right", "species": "a", "reaction": reaction},
            boundary={"on": "right", "flux": {"u": flux}},
            initial={"u": 1, "a": 0.3},
        ).run()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"boundary": {"on": "all", "flux": {"u": "a"}}}, "names 'a' where that has no surface"),
        ({"boundary": {"on": "right", "value": {"a": 1}}}, "'a' lives on a surface"),
        ({"source": {"u": "a"}}, "'a' lives on a surface. Only"),
        ({"initial": {"u": 1}}, "'a' needs an initial datum"),
        ({"initial": {"u": 1, "a": 2}}, "initial"),
        ({"potential": {"a": "x"}}, "not for a surface's"),
        ({"field": {"name": "phi"}}, "do not work with fields"),
        ({"variable": {"name": "bath", "initial": 0, "rate": 1}}, "do not work with variables"),
        ({"space": {"scheme": "paper"}}, "a surface"),
        ({"solver": {"system": "mixed"}}, "condensed"),
        ({"time": {"end": 1, "stop": "at(a, 1) > 1"}}, "can be measured by"),
        ({"exact": {"u": 1}}, "for the bulk and each surface"),
        ({"surface": {"on": "top", "species": "a"}}, r"surface\[1\]: Unknown boundary part"),
        ({"surface": [{"on": side, "species": "a"} for side in ("left", "right")]}, "taken"),
    ],
)
def test_what_does_not_go_with_a_surface_is_refused(folder, tables, message):
    with pytest.raises(ldg.InputError, match=message):
        langmuir_case(folder, mesh={"cells": 4}, **tables).run()


@pytest.mark.parallel
def test_exchange_where_the_bulk_cannot_follow_is_refused():
    problem = exchanging(ldg.box(0, 1, 8), 1, 2)
    with pytest.raises(ldg.InputError, match="does not reach all of the surface"):
        ldg.solve(replace(problem, confine={"c": lambda x: x[0] < 0.5}), 1)
    partly = ldg.Model(lambda x: ufl.conditional(x[0] < 0.5, 1, 0), species=["c"])
    with pytest.raises(ldg.InputError, match="where it does not diffuse"):
        ldg.solve(replace(problem, model=partly), 1)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize("dimension", [1, 2])
def test_convergence_without_an_exact_solution(dimension):
    def run(cells):
        domain = ldg.box([0] * dimension, [1] * dimension, [cells] * dimension)
        problem = exchanging(domain, lambda x: 2 + ufl.cos(2 * x[0]), 1)
        return ldg.solve(problem, ldg.Time(0.2, tolerance=1e-7), space=ldg.Space(1))

    rates = ldg.convergence_table(map(run, (4, 8, 16))).rates
    assert rates["l2_c"][0] == pytest.approx(2, abs=0.3) and 1.7 < rates["l2_m"][0] < 3.3


def test_analyses_refuse_a_surface(folder):
    case = langmuir_case(folder, mesh={"cells": 4})
    with pytest.raises(ldg.InputError, match="no surfaces"):
        ldg.stability(case.problem)
    with pytest.raises(ldg.InputError, match="no surfaces"):
        case.branches("k", 2)
