"""Gradient flows: mobilities, energies and gradient energies."""

import numpy as np
import pytest
import ufl
from support import WORLD, assert_mass_balance, assert_same, case_of, solve_case, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.app.main import main

pytestmark = pytest.mark.parallel

WELL = {
    "entropy": "quadratic",
    "diffusion": None,
    "mobility": 1,
    "energy": "(c**2 - 1)**2 / 4",
    "gradient_energy": 0.01,
}
COSINE = {"c": "0.2 + 0.1*cos(pi*x)"}
ENDS = {"probes": [[0], [1]]}
NO_MESH = {"cells": None}


def well(folder, model=None, mesh=None, **tables):
    tables = {"initial": COSINE, "time": {"end": 0.3}, "output": ENDS} | tables
    return case_of(folder, WELL | (model or {}), {"cells": 24} | (mesh or {}), **tables)


def assert_energy_falls(result):
    entropy = result.history["entropy"]
    assert np.diff(entropy).max() <= 1e-9 * np.abs(entropy).max()


def test_double_well_with_no_mesh_given(folder):
    result = solve_case(well(folder, mesh=NO_MESH))
    # By Fourier's method on 64 and 128 points.
    assert result.probes["c"][-2:] == pytest.approx([0.5009395, -0.8916499], abs=5e-5)
    assert result.history["energy"] == pytest.approx(result.history["entropy"], abs=1e-14)
    assert list(result.probes) == ["t", "x", "y", "z", "c"]
    assert_energy_falls(result)
    assert_mass_balance(result)


def test_double_well_in_si_units(folder):
    length, energy, mobility = 1e-8, 1e8, 1e-27
    model = {
        "mobility": mobility,
        "energy": f"{energy} * (c**2 - 1)**2 / 4",
        "gradient_energy": 0.01 * energy * length**2,
    }
    case = well(
        folder,
        model,
        {"upper": length},
        initial={"c": f"0.2 + 0.1*cos(pi*x / {length})"},
        time={"end": 0.3 * length**2 / (energy * mobility)},
        output={"probes": [[0], [length]]},
    )
    assert solve_case(case).probes["c"][-2:] == pytest.approx([0.5009395, -0.8916499], abs=5e-4)


@pytest.mark.parametrize(
    "model",
    [
        {"mobility": "c*(1 - c)", "energy": "c*log(c) + (1 - c)*log(1 - c) + 3*c*(1 - c)"},
        {"mobility": None, "diffusion": 1, "energy": "3*c*(1 - c)"},
    ],
)
@pytest.mark.parametrize("initial", ["0.5 + 0.2*cos(pi*x)", "x < 0.5"])
def test_flory_huggins_finds_its_phases(folder, model, initial):
    model = model | {"entropy": "logistic", "gradient_energy": 0.005}
    result = solve_case(well(folder, model, {"cells": 32}, initial={"c": initial}, time={"end": 9}))
    # The roots of log(c / (1 − c)) = 3(2c − 1).
    assert result.probes["c"][-2:] == pytest.approx([0.9292798, 0.0707202], abs=1e-4)
    assert result.history["min_c"].min() >= 0 and result.history["max_c"].max() <= 1
    assert_mass_balance(result)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_film_spreads_as_the_source_solution_does(folder):
    exact = {"c": "max(1 - x**2 * (1 + t)**(-0.4), 0)**2 / (120 * (1 + t)**0.2)"}
    model = {"entropy": None, "mobility": "c", "energy": None, "gradient_energy": 1}
    mesh = {"lower": -3, "upper": 3, "cells": 40}
    result = solve_case(well(folder, model, mesh, initial=exact, exact=exact, time={"end": 31}))
    assert result.errors["l2"]["c"] < 2e-3 / 240
    assert result.history["min_c"].min() >= 0
    assert_energy_falls(result)
    assert_mass_balance(result)


@pytest.mark.parametrize("model", [{"diffusion": "c"}, {"diffusion": None, "energy": "c**2/2"}])
def test_mobility_sets_the_drift_in_a_field(folder, model):
    case = case_of(
        folder,
        model | {"mobility": "c"},
        {"upper": 2, "cells": 24, "periodic": ["x"]},
        field=[{"name": "s", "screening": 1, "charges": {"c": 1}, "strength": -8}],
        initial={"c": "0.5 + 0.3*cos(pi*x)"},
        time={"end": 0.5},
        output=ENDS,
    )
    # By Fourier's method. The default mobility c² gives other values.
    assert solve_case(case).probes["c"][-2:] == pytest.approx([0.6560380, 0.3331533], abs=3e-5)


def test_logarithm_in_the_energy_is_diffusion_into_a_vacuum(folder):
    tables = {
        "initial": {"c": 0},
        "boundary": [{"on": "left", "value": {"c": 1}}, {"on": "right", "value": {"c": 0}}],
        "time": {"end": 3},
        "output": {"probes": [[0.5]]},
    }
    model = {"diffusion": None, "mobility": "c", "energy": "c*log(c) + 2*x*c"}
    result = solve_case(case_of(folder, model, {"cells": 12}, **tables))
    steady = (np.exp(-1) - np.exp(-2)) / (1 - np.exp(-2))
    assert result.probes["c"][-1] == pytest.approx(steady, rel=1e-3)
    assert result.fluxes["c"] == pytest.approx(np.array([2, -2]) / (np.exp(2) - 1), rel=1e-3)


def test_front_comes_to_rest_against_a_potential_in_long_steps(folder):
    """The upwinding must not vanish where two cells' means are negative."""
    case = case_of(
        folder,
        {"diffusion": "0.5*c", "mobility": "c"},
        {"lower": -2.9, "upper": 3, "cells": 100},
        potential={"c": "0.275*x**2"},
        initial={"c": "exp(-2*x**2) / sqrt(pi/2)"},
        space={"degree": 3},
        time={"end": 50, "explicit": False},
        output={"probes": [[0]]},
    )
    result = solve_case(case)
    assert result.probes["c"][-1] == pytest.approx((0.75 * 0.55**0.5) ** (2 / 3), rel=1e-3)
    assert result.statistics["steps"] < 200


def mixture(domain, **options):
    """Two species with every kind of term in Ψ, of which the second has no gradient energy."""
    model = ldg.Model(
        [[0.5, 0], [0, 0.2]],
        mobility=lambda rho: [[rho[0], 0.1], [0.1, 1 + rho[1]]],
        energy=lambda rho, x: rho[0] ** 3 + (1 + x[0]) * rho[1] ** 2 + rho[0] * rho[1] / 2,
        gradient_energy=lambda x: [[0.02 * (1 + x[0]), 0], [0, 0]],
    )
    medium = ldg.Medium(weight=lambda x: 1 + x[0] / 2, potential=lambda x: [x[0] ** 2, x[0]])
    return ldg.Problem(model, domain, medium=medium, **options)


def waves(x, t):
    product = np.prod([ufl.cos(2 * x[k] + k) for k in range(len(x))])
    return [1 + 0.3 * (1 + t) * product, 1 - 0.2 * (1 - t) * product]


@pytest.mark.parametrize(("dimension", "degree", "cells"), [(1, 1, 16), (1, 3, 6), (2, 2, 4)])
def test_manufactured_solution_has_the_full_order(dimension, degree, cells):
    errors = []
    for count in (cells, 2 * cells):
        problem = mixture(unit_box(dimension, count), exact=waves, manufacture=True)
        result = ldg.solve(problem, ldg.Time(0.1, step=0.05), space=ldg.Space(degree))
        errors.append(list(result.errors["l2"].values()))
    assert np.log2(np.divide(*errors)) == pytest.approx(degree + 1, abs=0.25)


def test_mixed_and_condensed_systems_agree():
    problem = mixture(unit_box(2, 3), initial=lambda x: waves(x, 0))
    solvers = [ldg.Solver(system, tolerance=1e-11) for system in ("mixed", "condensed")]
    time = ldg.Time(0.02, step=0.01)
    assert_same(*(ldg.solve(problem, time, solver=solver) for solver in solvers))


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize(("seed", "dimension", "cells"), [(0, 1, 12), (1, 2, 4), (2, 3, 2)])
def test_energy_falls_by_the_dissipation_on_any_mesh(seed, dimension, cells):
    """Rough random data on a coarse mesh: the discrete energy's balance holds all the same."""
    random = np.random.default_rng(seed)
    k, phases = random.uniform(3, 9, (2, dimension)).tolist()
    model = ldg.Model(
        entropy=ldg.Quadratic(),
        mobility=lambda rho: 1 + rho[0] ** 2,
        energy=lambda rho: (rho[0] ** 2 - 1) ** 2 / 4,
        gradient_energy=0.02,
    )

    def initial(x):
        return sum(ufl.sin(k[axis] * x[axis] + phases[axis]) for axis in range(dimension)) / 2

    problem = ldg.Problem(model, unit_box(dimension, cells), initial)
    result = ldg.solve(problem, ldg.Time(4e-8, step=1e-8, order=1), space=ldg.Space(2))
    fall = -np.diff(result.history["energy"]) / 1e-8
    assert fall == pytest.approx(result.history["dissipation"][1:], rel=0.05)
    assert_mass_balance(result)


def test_a_rise_of_the_energy_is_reported(folder):
    """Long steps of backward Euler jump over the barrier between the wells."""
    case = well(folder, initial={"c": "0.01*cos(pi*x)"}, time={"end": 2, "step": 1, "order": 1})
    with pytest.warns(ldg.TheoryWarning, match="free energy"):
        result = solve_case(case)
    assert np.diff(result.history["energy"]).max() > 0


def test_restart_gives_the_same_run_and_notices_another_energy(folder):
    output = ENDS | {"every": 0.1}
    whole = well(folder, output=output).run(folder / "whole")
    well(folder, output=output, time={"end": 0.1}).run(folder / "parts")
    with pytest.raises(ldg.InputError, match="energy"):
        well(folder, {"energy": "(c**2 - 1)**2 / 5"}, output=output).run(
            folder / "parts", resume=True
        )
    parts = well(folder, output=output).run(folder / "parts", resume=True)
    assert parts.probes["c"] == pytest.approx(whole.probes["c"], abs=1e-4)
    assert parts.history["energy"][-1] == pytest.approx(whole.history["energy"][-1], rel=1e-5)

    stored = ldg.open_results(folder / "whole").sample([[0], [1]], 0.3)
    assert stored[:, 0] == pytest.approx(whole.probes["c"][-2:], abs=1e-6)

    earlier = {"from": str(folder / "whole")}
    later = solve_case(well(folder, initial=earlier, time={"end": 1e-9}))
    assert later.probes["c"][-2:] == pytest.approx(whole.probes["c"][-2:], abs=1e-4)


def test_fit_finds_the_gradient_energy(folder):
    data = folder / "data.csv"
    if WORLD.rank == 0:
        data.write_text("t,x,c\n0.3,0,0.5009395\n0.3,1,-0.8916499\n")
    case = well(folder, {"gradient_energy": "k"}, parameters={"k": 0.011})
    assert case.fit(data, ["k"]).values["k"] == pytest.approx(0.01, rel=1e-3)


def test_stability_and_branches_find_the_growing_modes(folder):
    rates = ldg.stability(well(folder).problem).modes
    squares = (np.pi * np.array([2, 1])) ** 2
    assert list(rates) == [(2,), (1,)]
    assert list(rates.values()) == pytest.approx(squares * (0.88 - 0.01 * squares))

    initial = {"c": "0.01*cos(pi*x)"}
    case = well(folder, {"gradient_energy": "k"}, parameters={"k": 0.12}, initial=initial)
    assert case.branches("k", 0.09, most=1).special["parameter"] == pytest.approx([np.pi**-2], 1e-5)


def test_check_prints_the_equation(folder, capsys):
    case_of(folder, {"diffusion": "c"}, potential={"c": "x"}, time={"end": 1})
    assert main(["check", str(folder / "case.toml")]) == 0
    printed = WORLD.bcast(capsys.readouterr().out)
    assert "∂ₜρ = div(A∇ρ + M∇Ψ)" in printed and "A times the density" in printed


TWO = {"species": ["c", "b"], "mobility": [[1, 0], [0, 1]]}
BOTH = {"initial": {"c": 0.1, "b": 0.1}}


@pytest.mark.parametrize(
    ("model", "tables", "message"),
    [
        ({"gradient_energy": -1}, {}, "gradient energy is not positive"),
        ({"gradient_energy": 0}, {}, "must be positive"),
        ({"gradient_energy": "x - 0.5"}, {}, "not positive at x"),
        ({"gradient_energy": "c**2"}, {}, "cannot depend on the densities"),
        (TWO | {"gradient_energy": [[1, 2], [2, 1]]}, BOTH, "not positive definite"),
        (TWO | {"gradient_energy": [[1, 0.1], [0, 1]]}, BOTH, "not symmetric"),
        ({"gradient_energy": None}, {}, "give a gradient_energy"),
        ({"gradient_energy": None, "energy": "-(1 + x) * c**2"}, {}, "runs backwards"),
        ({"energy": "log(c - 1)"}, {}, "not finite"),
        ({"mobility": -1}, {}, "gradient energy is negative"),
        ({}, {"boundary": [{"on": "left", "value": {"c": 0}}]}, "fourth order"),
        ({}, {"space": {"scheme": "paper"}}, "paper's scheme does not take"),
        ({}, {"time": {"end": 1, "explicit": True}}, "cannot be explicit"),
        (
            {"gradient_energy": None, "energy": "c**2"},
            {"potential": {"c": "x > 0.5"}},
            "jumps in space",
        ),
    ],
)
def test_bad_input_is_refused(folder, model, tables, message):
    with pytest.raises(ldg.InputError, match=message):
        solve_case(well(folder, model, **tables))


def test_a_bound_that_the_equation_does_not_keep_ends_the_run(folder):
    with pytest.raises(ldg.SolveError, match=r"forced out of its bounds.*quadratic"):
        solve_case(well(folder, {"entropy": None}))


def test_long_steps_to_a_steady_state_are_warned_of(folder):
    with pytest.warns(ldg.TrustWarning, match="unstable state"):
        solve_case(well(folder, initial={"c": 0.2}, time={"control": "steady"}))


def test_attraction_with_a_given_mobility_is_seen_to_blow_up(folder):
    case = case_of(
        folder,
        {"mobility": "c"},
        {"symmetry": "cylinder", "cells": 16},
        field=[{"name": "s", "charges": {"c": 1}, "strength": -1}],
        boundary=[{"on": "right", "value": {"s": 0}}],
        initial={"c": 12},
        time={"end": 1},
    )
    with pytest.raises(ldg.SolveError, match="attraction has pulled"):
        solve_case(case)


def test_a_singular_mobility_has_no_modes_of_round_off(folder):
    model = TWO | {
        "mobility": [[0.3, -0.3], [-0.3, 0.3]],
        "energy": "c**2 + 0.7 * b**2",
        "gradient_energy": [[0.013, 0], [0, 0.007]],
    }
    assert not ldg.stability(well(folder, model, **BOTH).problem).modes
