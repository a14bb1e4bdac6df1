"""Fits, with data from closed forms and from an experiment."""

import json
import signal

import numpy as np
import pytest
import ufl
from support import WORLD, case_of, example, heat_model, solve_case, unit_box, write_on_root

import ldg_dolfinx as ldg
from ldg_dolfinx.app.main import main
from ldg_dolfinx.studies.fitting.measurements import column_titles, measurements
from ldg_dolfinx.studies.fitting.predictions import Predictor
from ldg_dolfinx.studies.fitting.table import read_measured_table

TIMES, PLACES = (grid.ravel() for grid in np.meshgrid([0.05, 0.1, 0.2, 0.4], [0, 0.3, 0.9]))


def decaying_wave(t, x, D=0.3, k=2.0):
    """The exact solution of `wave_case`. The tests' data have these values of D and k."""
    return np.exp(-k * t) * (2 + np.exp(-D * np.pi**2 * t) * np.cos(np.pi * x))


def wave_case(folder, reaction="-k*c", **parameters):
    return case_of(
        folder,
        {"diffusion": "D", "reaction": reaction},
        {"cells": 6},
        parameters={"D": 1, "k": 1} | parameters,
        initial={"c": "2 + cos(pi*x)"},
        space={"degree": 4},
        time={"end": 1},
    )


def as_csv(columns):
    rows = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    return "\n".join([",".join(columns), *rows])


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["paper", "edge", "field", "field at the edge"])
def test_derivatives_agree_with_differences_of_runs(kind):
    def setup(values):
        a, b, c = (ufl.variable(value) for value in values.tolist())
        model = ldg.Model(
            lambda rho: [[a + rho[1] / 4, rho[0] / 4], [rho[1] / 4, 1 + rho[0] / 4]],
            ldg.Boltzmann([1, 1]),
            reaction=lambda rho: [-b * rho[0] * rho[1], b * rho[0]],
            species=["u", "v"],
        )
        lowest = {"field at the edge": 0.001, "edge": 0.01}.get(kind, 0.5)
        walls = [
            ldg.Boundary("left", value={"u": c}),
            ldg.Boundary("right", flux={"v": lambda rho: -a * rho[1]}),
        ]
        field = ldg.Field("phi", permittivity=c, screening=1, charges={"u": 1, "v": -1})
        problem = ldg.Problem(
            model,
            domain,
            [lambda x: lowest ** (c * x[0]), 1],
            boundaries=walls,
            fields=[field] if kind.startswith("field") else [],
            medium=ldg.Medium(weight=lambda x: 1 + b * x[0], velocity={"v": c}),
        )
        return problem, {"moment": lambda rho, x: a * rho[0] * x[0]}

    domain, values, nan = unit_box(1, 8), np.array([0.7, 1.3, 0.9]), np.nan
    columns = {
        "t": [0, 0.02, 0.04, 0.04, 0.04],
        "x": [0.3, 0.3, 0.8, nan, nan],
        "boundary": [nan, nan, nan, 1, 2],
        "u": [0, 0, 0, 0, nan],
        "v": [nan, 0, 0, nan, 0],
        "moment": [0, nan, 0, nan, nan],
    } | ({"phi": [0, 0, nan, nan, nan]} if kind.startswith("field") else {})
    problem, integrals = setup(values)
    table = read_measured_table(columns, column_titles(problem, integrals), domain.comm)
    data = measurements(table, problem, integrals, 1, np.ones(len(table), bool))
    predict = Predictor(
        setup, ldg.Time(1, step=0.01, order=2), ldg.Space(3), ldg.Solver(tolerance=1e-13)
    )
    found = predict(data, values, values)
    assert bool(found.result.statistics["edge_steps"]) == kind.endswith("edge")
    for slopes, step in zip(found.slopes.T, 1e-4 * np.eye(3), strict=True):
        differences = (
            predict(data, values + step).values - predict(data, values - step).values
        ) / 2e-4
        assert slopes == pytest.approx(differences, abs=1e-6 * np.abs(differences).max())


@pytest.mark.parallel
def test_noisy_wave_from_a_spreadsheet(folder):
    """The reference is SciPy's fit of the exact solution to the same data."""
    noise = 0.01 * np.random.default_rng(0).normal(size=len(TIMES))
    text = as_csv({"T": TIMES, "x": PLACES, "c": decaying_wave(TIMES, PLACES) + noise})
    data = write_on_root(
        folder / "data.csv", (text + "\n0.3,0.5,\n").replace(",", ";").replace(".", ",")
    )
    case = wave_case(folder)
    assert (
        main(["fit", str(case.path), str(data), "--vary", "D", "k", "--output", str(folder)]) == 0
    )
    found = json.loads((folder / "fit.json").read_text())

    from scipy.optimize import curve_fit

    right, covariance = curve_fit(
        lambda _, D, k: decaying_wave(TIMES, PLACES, D, k),
        TIMES,
        decaying_wave(TIMES, PLACES) + noise,
    )
    errors = np.sqrt(np.diag(covariance))
    for k, name in enumerate(("D", "k")):
        expected = {"value": right[k], "error": errors[k]}
        assert found["parameters"][name] == pytest.approx(expected, rel=2e-3)
    assert found["correlations"]["D"]["k"] == pytest.approx(
        covariance[0, 1] / errors.prod(), abs=1e-3
    )
    assert found["format"] == 1 and found["measurements"] == 12 and not found["warnings"]
    assert (folder / "fit.png").exists()


def test_parameters_that_act_alike_or_not_at_all_are_named(folder):
    case = wave_case(folder, "-k*j*c", j=1.5, idle=1)
    data = {"t": TIMES, "x": PLACES, "c": decaying_wave(TIMES, PLACES)}
    with pytest.warns(ldg.TrustWarning):
        found = case.fit(data, ["D", "k", "j", "idle"])
    apart, idle = found.warnings
    assert "cannot tell 'k' and 'j' apart" in apart
    assert "do not depend on 'idle'" in idle
    assert (found.values["D"], found.values["k"] * found.values["j"]) == pytest.approx(
        (0.3, 2), 1e-3
    )
    assert [np.isinf(error) for error in found.errors.values()] == [False, True, True, True]


def test_trial_that_blows_up_is_survived():
    """c' = k c² from 1 has no solution up to t = 1 for the first trial's k."""
    tried = []

    def problem(k):
        tried.append(k)
        return ldg.Problem(
            heat_model(reaction=lambda rho: ufl.variable(k) * rho[0] ** 2), domain, 1
        )

    domain, t = unit_box(1, 1), np.array([0.5, 1])
    found = ldg.fit(problem, {"t": t, "c": 1 / (1 - 0.9 * t)}, {"k": 0.5})
    assert max(tried) > 1
    assert found.values["k"] == pytest.approx(0.9, rel=1e-3)


def test_steady_flux_and_a_negative_parameter(folder):
    """The data are those of the linear profile for D = 3 and a drop of 0.5."""
    walls = [{"on": "left", "value": {"c": 2}}, {"on": "right", "value": {"c": "2 + drop"}}]
    case = case_of(
        folder,
        {"diffusion": "D", "entropy": "quadratic"},
        parameters={"D": 1, "drop": -1},
        boundary=walls,
        time={"control": "steady"},
    )
    nan = np.nan
    found = case.fit(
        {"x": [0.5, 1, nan], "boundary": [nan, nan, 1], "c": [2.25, 2.5, -1.5]}, ["D", "drop"]
    )
    assert found.values == pytest.approx({"D": 3, "drop": 0.5}, rel=1e-6)


def test_parameter_that_moves_a_switch_warns(folder):
    case = wave_case(folder, "-k*c*(t < 0.1*k)")
    with pytest.warns(ldg.TrustWarning, match="not change as their derivatives say"):
        case.fit({"t": TIMES, "x": PLACES, "c": decaying_wave(TIMES, PLACES)}, ["k"])


@pytest.mark.parametrize(
    ("text", "vary", "message"),
    [
        ("t,x,d\n1,0,1", "D", "Unknown column 'd'"),
        ("1,0,1\n2,0,1", "D", "needs a name"),
        ("t,x,c\n1,7,1", "D", "outside the mesh"),
        ("t,x,c\n-1,0,1", "D", "no valid time"),
        ("t,x,c\n0,0,1", "D", "no value after t = 0"),
        ("t,x,c\n1,0,high", "D", "not a finite number"),
        ("t,boundary,c\n1,1,0", "D", "one of the boundaries"),
        ("t,x,c\n1,0,1", "D k", "cannot fix 2 parameters"),
        ("t,x,c\n1,0,1", "D D", "named twice"),
        ("t,x,c\n1,0,1", "E", "Unknown parameter 'E'"),
    ],
)
def test_bad_fits_are_refused(folder, text, vary, message):
    with pytest.raises(ldg.InputError, match=message):
        wave_case(folder).fit(write_on_root(folder / "data.csv", text), vary.split())


@pytest.mark.parallel
def test_currents_fit_where_newton_stops_early():
    """With error control the stored state is not converged to the size of the perturbation."""
    domain = unit_box(1, 8)

    def cell(permittivity):
        walls = [
            ldg.Boundary("left", value={"p": 1, "n": 1, "phi": 1}),
            ldg.Boundary("right", value={"p": 0.5, "n": 0.5, "phi": 0}),
        ]
        field = ldg.Field("phi", permittivity=ufl.variable(permittivity), charges={"p": 1, "n": -1})
        model = ldg.Model([[1.5, 0], [0, 1]], ldg.Boltzmann([1, 1]), species=["p", "n"])
        return ldg.Problem(model, domain, [1, 1], fields=field, boundaries=walls)

    fluxes = ldg.solve(cell(0.02), 0.2, output=ldg.Output(every=0.05)).fluxes
    found = ldg.fit(cell, fluxes, {"permittivity": 0.04})
    assert found.values["permittivity"] == pytest.approx(0.02, rel=1e-3)


def test_lifetime_from_the_current_of_a_diode():
    """The data are this solver's own currents, for the example's lifetime of 1e-8."""
    case = example("diode", parameters__bias=0.3, parameters__recombination_time=3e-8)
    fluxes = solve_case(example("diode", parameters__bias=0.3)).fluxes
    found = case.fit({key: fluxes[key] for key in ("boundary", "n", "p")}, ["recombination_time"])
    assert found.values["recombination_time"] == pytest.approx(1e-8, rel=1e-4)
    assert not found.warnings


def fed_case(folder, source, **parameters):
    write_on_root(folder / "ramp.csv", "0,0\n1,1\n")
    tables = {"tables": {"feed": "ramp.csv"}, "source": {"c": source}, "time": {"end": 1}}
    return case_of(folder, parameters=parameters, **tables)


@pytest.mark.parallel
def test_failed_trials_make_no_minimum(folder, monkeypatch):
    """The exact solution is 1 + kt²/2, and the table ends at kt = 1."""
    case, t = fed_case(folder, "feed(k*t)", k=0.5), np.array([0.5, 1])
    monkeypatch.setattr("ldg_dolfinx.app.case.building.read_table", None)  # it has been read
    with pytest.raises(ldg.SolveError, match=r"short of a minimum.*outside its range.*k = 0\.9999"):
        case.fit({"t": t, "c": 1 + 1.5 * t**2 / 2}, ["k"])
    found = case.fit({"t": t, "c": 1 + 0.99 * t**2 / 2}, ["k"])
    assert found.values["k"] == pytest.approx(0.99, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("size", [1e-20, 1e-9, 1, 1e23])
def test_parameter_that_starts_at_zero_finds_its_unit(folder, size):
    case = wave_case(folder, f"-c * sinh(k / {size})", k=0)
    data = {"t": TIMES, "x": PLACES, "c": decaying_wave(TIMES, PLACES)}
    found = case.fit(data, ["D", "k"])
    assert found.values == pytest.approx({"D": 0.3, "k": size * np.arcsinh(2)}, rel=1e-3, abs=0)


@pytest.mark.parallel
def test_what_a_fit_has_found_is_not_lost(folder):
    tried = []

    def problem(k):
        tried.append(k)
        if len(tried) == 7 and WORLD.rank == WORLD.size - 1 and interrupted:
            signal.raise_signal(signal.SIGINT)
        return ldg.Problem(heat_model(), domain, 1, source=ufl.variable(k))

    domain, data, interrupted = unit_box(1, 2), {"t": [1], "c": [4]}, False
    with pytest.raises(ldg.InputError, match="Cannot write"):
        ldg.fit(problem, data, {"k": 1}, directory=write_on_root(folder / "file", "") / "fit")
    assert len(tried) == 1
    (folder / "fit.json").mkdir(exist_ok=True)
    with pytest.raises(ldg.OutputError, match=r"best values so far are k = (3|2\.9999)"):
        ldg.fit(problem, data, {"k": 1}, directory=folder, overwrite=True)
    tried.clear()
    interrupted = True
    with pytest.raises(KeyboardInterrupt, match=r"Interrupted\. The best values so far are k = 2"):
        ldg.fit(problem, data, {"k": 1})


@pytest.mark.parametrize("name", ["CO₂", "µ", "氧"])
def test_own_files_fit_whatever_the_names(folder, name):
    def case(k):
        return case_of(
            folder,
            {"species": [name], "reaction": f"-k*{name}"},
            parameters={"k": k},
            initial={name: "1 + x"},
            time={"end": 1},
            output={"every": 0.5, "probes": [[0.3]], "integrals": {"x": f"x*{name}"}},
        )

    case(2).run(folder / "run")
    for table in ("probes", "integrals"):
        found = case(1).fit(folder / "run" / f"{table}.csv", ["k"])
        assert found.values["k"] == pytest.approx(2, rel=1e-3)


def test_text_columns_are_passed_over(folder):
    text = "date,t,c,note\n,s,mM,\n2024-05-01 12:00,0.5,2,start\n2024-05-01 13:00,1,3,\n"
    found = fed_case(folder, "k", k=1).fit(write_on_root(folder / "data.csv", text), ["k"])
    assert found.measured.tolist() == [2, 3]
