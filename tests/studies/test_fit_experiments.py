"""Fits of several experiments, with error bars, bounds and profiles.

The references are SciPy's fits of the closed form of a decaying wave.
"""

import csv
import json

import numpy as np
import pytest
import ufl
from scipy import optimize, stats
from support import case_of, write_on_root

import ldg_dolfinx as ldg
from ldg_dolfinx.app.main import main
from ldg_dolfinx.studies.fitting.coordinates import Coordinates
from ldg_dolfinx.studies.fitting.report import to_digits_of

TIMES, PLACES = (grid.ravel() for grid in np.meshgrid([0.05, 0.1, 0.2, 0.4], [0, 0.3, 0.9]))
LEVELS = {"dense": 3.0, "=thin": 1.5}
"""The mean density of each experiment. A spreadsheet would run the second name."""
EXPERIMENTS = [{"name": name, "set": {"parameters.level": level}} for name, level in LEVELS.items()]


def wave(D=0.3, k=2.0, level=2.0):
    return np.exp(-k * TIMES) * (level + np.exp(-D * np.pi**2 * TIMES) * np.cos(np.pi * PLACES))


def wave_case(folder, reaction="-k*c", **tables):
    return case_of(
        folder,
        {"diffusion": "D", "reaction": reaction},
        {"cells": 6},
        parameters={"D": 1, "k": 1, "j": 1, "level": 2},
        initial={"c": "level + cos(pi*x)"},
        space={"degree": 4},
        time={"end": 1},
        **tables,
    )


def two_experiments(rates=(2.0, 2.0)):
    """Noisy data, whose standard deviations differ by a factor of ten."""
    random = np.random.default_rng(1)
    clean = np.ravel([wave(0.3, *pair) for pair in zip(rates, LEVELS.values(), strict=True)])
    deviations = random.uniform(0.005, 0.05, len(clean))
    return {
        "experiment": np.repeat(list(LEVELS), len(TIMES)),
        "t": np.tile(TIMES, 2),
        "x": np.tile(PLACES, 2),
        "c": clean + deviations * random.normal(size=len(clean)),
        "c_sd": deviations,
    }


def profile_interval(misfits, best, k, limit):
    """Where the least sum of squares, with the parameter k held, has risen by `limit`."""

    def rise(value):
        others = optimize.least_squares(
            lambda p: misfits(np.insert(p, k, value)), np.delete(best, k)
        )
        return 2 * others.cost - misfits(best) @ misfits(best) - limit

    return [optimize.brentq(rise, best[k], factor * best[k]) for factor in (0.2, 3)]


@pytest.mark.parallel
def test_weighted_experiments_agree_with_scipy(folder):
    data = two_experiments(rates=(2.0, 1.2))
    order = np.random.default_rng(0).permutation(len(data["t"]))
    lines = [",".join(data), *(",".join(str(data[key][row]) for key in data) for row in order)]
    path = write_on_root(folder / "data.csv", "\n".join(lines))
    case = wave_case(folder, experiment=EXPERIMENTS)
    flags = ["--vary", "D=0:2", "--each", "k", "--profile", "--output", str(folder)]
    assert main(["fit", str(case.path), str(path), *flags]) == 0

    def predicted(p):
        return np.r_[wave(p[0], p[1], 3.0), wave(p[0], p[2], 1.5)]

    def misfits(p):
        return (predicted(p) - data["c"]) / data["c_sd"]

    right = optimize.least_squares(misfits, [1, 1, 1])
    errors = np.sqrt(np.diag(np.linalg.inv(right.jac.T @ right.jac)))
    found = json.loads((folder / "fit.json").read_text())
    assert list(found["parameters"]) == ["D", "k.dense", "k.=thin"] and not found["warnings"]
    for k, entry in enumerate(found["parameters"].values()):
        assert entry["value"] == pytest.approx(right.x[k], abs=0.03 * errors[k])
        assert entry["error"] == pytest.approx(errors[k], rel=0.01)
        interval = profile_interval(misfits, right.x, k, stats.chi2.ppf(0.95, 1))
        assert entry["interval"] == pytest.approx(interval, abs=0.05 * errors[k])
    assert found["chi_squared"] == pytest.approx(2 * right.cost, rel=0.01)
    assert found["aic"] == pytest.approx(found["chi_squared"] + 6)

    rows = list(csv.DictReader((folder / "predictions.csv").read_text().splitlines()))
    assert list(rows[0]) == ["experiment", "t", "x", "c", "c_fit", "c_sd"]
    assert {row["experiment"] for row in rows} == {"dense", "'=thin"}
    assert [float(row["c"]) for row in rows] == data["c"][order].tolist()
    assert [float(row["c_fit"]) for row in rows] == pytest.approx(
        predicted(right.x)[order], abs=3e-4
    )
    assert (folder / "profiles.png").exists()


def test_profile_without_deviations_has_students_limit(folder):
    measured = wave() + 0.1 * np.random.default_rng(0).normal(size=len(TIMES))
    found = wave_case(folder).fit(
        {"t": TIMES, "x": PLACES, "c": measured}, ["D", "k"], profile=True
    )
    right = optimize.least_squares(lambda p: wave(*p) - measured, [1, 1])
    limit = 2 * right.cost / 10 * stats.t.ppf(0.975, 10) ** 2
    for k, (name, ends) in enumerate(found.intervals.items()):
        interval = profile_interval(lambda p: wave(*p) - measured, right.x, k, limit)
        assert ends == pytest.approx(interval, abs=0.05 * found.errors[name])
    assert found.aic == pytest.approx(12 * np.log(2 * right.cost / 12) + 4, abs=0.01)


def test_profile_is_open_where_only_a_product_is_seen(folder):
    case = wave_case(folder, "-k*j*c")
    data = {"t": TIMES, "x": PLACES, "c": wave(D=1), "c_sd": np.full(len(TIMES), 0.01)}
    with pytest.warns(ldg.TrustWarning):
        found = case.fit(
            data, ["k", "j"], bounds={"j": (0.5, None)}, profile=True, directory=folder
        )
    # The product is 2, so j's bound closes k's interval too.
    assert found.intervals["j"] == (0.5, np.inf)
    assert found.intervals["k"] == pytest.approx((-np.inf, 4), rel=0.03)
    assert json.loads((folder / "fit.json").read_text())["parameters"]["k"]["interval"][0] is None
    assert any("do not bound 'j' from above" in text for text in found.warnings)


@pytest.mark.parametrize(
    ("rate", "ends", "bound"), [(2, (0, 1), 1), (-1, (0, 3), 0), (-1, (-0.5, 1), -0.5)]
)
def test_bound_that_the_data_would_pass(folder, rate, ends, bound):
    data = {"t": TIMES, "x": PLACES, "c": wave(k=rate)}
    with pytest.warns(ldg.TrustWarning):
        found = wave_case(folder).fit(data, ["D", "k"], bounds={"K": ends})
    right = optimize.least_squares(lambda D: wave(D, bound) - data["c"], 1)
    assert found.values == pytest.approx({"D": right.x[0], "k": bound}, abs=1e-3)
    assert ends[0] <= found.values["k"] <= ends[1]
    assert any("'k' ends at its bound" in text for text in found.warnings)


@pytest.mark.parametrize("bounds", [{}, {"k": (0, 1)}])
def test_what_the_data_do_not_see_stays_near_its_start(folder, bounds):
    noise = 0.01 * np.random.default_rng(0).normal(size=len(TIMES))
    data = {"t": TIMES, "x": PLACES, "c": wave() + noise}
    with pytest.warns(ldg.TrustWarning):
        found = wave_case(folder, "-k*j*c").fit(data, ["D", "k", "j"], bounds=bounds)
    assert found.values["k"] * found.values["j"] == pytest.approx(2, rel=0.02)
    assert 0.2 < found.values["j"] < 10


def test_infinite_bound_frees_the_sign(folder):
    data = {"t": TIMES, "x": PLACES, "c": wave(k=-1)}
    found = wave_case(folder).fit(data, ["D", "k"], bounds={"k": (-np.inf, np.inf)})
    assert found.values == pytest.approx({"D": 0.3, "k": -1}, rel=1e-3)


def test_upper_end_of_a_value_at_zero(folder):
    """With these deviations the end lies beyond the start, and far beyond the fitted value."""
    data = {"t": TIMES, "x": PLACES, "c": wave(D=1, k=-0.5), "c_sd": np.full(len(TIMES), 2)}
    with pytest.warns(ldg.TrustWarning):
        found = wave_case(folder).fit(data, ["k"], bounds={"k": (0, None)}, profile=True)

    def chi_squared(k):
        return np.sum((wave(1, k) - data["c"]) ** 2) / 4

    end = optimize.brentq(lambda k: chi_squared(k) - chi_squared(0) - 3.8415, 1, 100)
    assert found.intervals["k"] == pytest.approx((0, end), rel=0.03)


def test_experiments_in_python_with_no_mesh():
    def problem(D, k, level):
        D, k, level = map(ufl.variable, map(ufl.as_ufl, (D, k, level)))
        model = ldg.Model(D, reaction=lambda c: -k * c, species="c")
        return ldg.Problem(model, ldg.box([0], [1]), lambda x: level + ufl.cos(np.pi * x))

    data = two_experiments()
    data["c"] = np.r_[wave(level=3), wave(level=1.5)]
    experiments = {"dense": {"level": 2.5}, "=thin": {"level": 2.0}, "unused": {"level": 9.0}}
    start = {"D": 1, "k": 1, "level": 5}
    found = ldg.fit(problem, data, start, experiments=experiments, each=["level"])
    expected = {"D": 0.3, "k": 2, "level.dense": 3, "level.=thin": 1.5}
    assert found.values == pytest.approx(expected, rel=2e-3)
    assert list(found.results) == list(LEVELS)
    assert all(result.accuracy["estimated"] < 1e-3 for result in found.results.values())


def test_pooled_experiments_and_their_large_misfits_warn(folder):
    with pytest.warns(ldg.TrustWarning):
        found = wave_case(folder).fit(two_experiments(), ["k"])
    pooled, misfits = found.warnings
    assert "the case has none" in pooled and "as the standard deviations allow" in misfits


def test_quantities_of_very_different_size_warn_without_deviations(folder):
    case = wave_case(folder, output={"integrals": {"mass": "1000*c"}})
    data = {"t": TIMES, "x": PLACES, "c": wave(D=1), "mass": 2000 * np.exp(-2 * TIMES)}
    with pytest.warns(ldg.TrustWarning, match="'c' hardly counts"):
        case.fit(data, ["k"])


def test_run_of_one_experiment(folder):
    nested = {"name": 7, "set": {"parameters": {"level": 4}, "time.end": 0.1}}
    case = wave_case(folder, experiment=[*EXPERIMENTS, nested])
    flags = ["--experiment", "7", "--set", "parameters.k=3", "--output", str(folder / "out")]
    assert main(["run", str(case.path), *flags]) == 0
    mass = ldg.open_results(folder / "out").history["mass_c"][-1]
    assert mass == pytest.approx(4 * np.exp(-0.3), rel=1e-4)
    with pytest.raises(ldg.InputError, match="Did you mean 'dense'"):
        ldg.read_case(case.path, experiment="dens")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"experiment": None}, {}, "need a column 'experiment'"),
        ({"experiment": ["dense"] * 23 + ["dens"]}, {}, "Row 24 names the unknown experiment"),
        ({"experiment": [""] + ["dense"] * 23}, {}, "Row 1 names no experiment"),
        ({"c_sd": [1] * 23 + [0]}, {}, "Row 24 .* no positive 'c_sd'"),
        ({"c_sd": [1] * 12 + [np.nan] * 12}, {}, "Row 13 .* no positive 'c_sd'"),
        ({"c": None}, {}, "'c_sd' needs a column 'c'"),
        ({"x": [0] * 23 + [2]}, {}, "experiment '=thin'.*outside the mesh"),
        ({}, {"vary": ["level"]}, "'dense' sets 'level'"),
        ({}, {"bounds": {"k": (2, 3)}}, "starts at 1, outside its bounds"),
        ({}, {"bounds": {"k": (3, 0)}}, "must be below"),
        ({}, {"bounds": {"D": (0, 3)}}, "Unknown varied parameter 'D'"),
        ({}, {"vary": []}, "one or more parameters"),
    ],
)
def test_bad_campaigns_are_refused(folder, changes, options, message):
    data = {key: value for key, value in (two_experiments() | changes).items() if value is not None}
    with pytest.raises(ldg.InputError, match=message):
        wave_case(folder, experiment=EXPERIMENTS).fit(data, **{"vary": ["k"]} | options)


def test_fit_does_not_replace_its_data(folder):
    data = write_on_root(folder / "predictions.csv", "t,x,c\n0.1,0,1\n0.2,0,1\n")
    with pytest.raises(ldg.InputError, match="would replace the data"):
        wave_case(folder).fit(data, ["k"], directory=folder, overwrite=True)


def test_coordinates_keep_the_bounds_and_have_their_units():
    random = np.random.default_rng(0)
    for _ in range(200):
        low, start, high = np.sort(random.normal(size=3) * 10.0 ** random.integers(-9, 9))
        low = 0 if start > 0 and random.random() < 0.5 else low
        coordinates = Coordinates({"a": start}, {"a": (low, high)})
        lowest, highest = coordinates.limits
        ends = np.ravel([coordinates.values(x) for x in (lowest, np.zeros(1), highest)])
        assert ends == pytest.approx([low, start, high], abs=1e-12 * (high - low))
        x, step = random.uniform(lowest, highest), 1e-7 * min(highest - lowest, 1)
        slope = (coordinates.values(x + step) - coordinates.values(x - step)) / (2 * step)
        assert slope == pytest.approx(coordinates.units(coordinates.values(x)), rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.0982345, 0.00081, "0.09823"),
        (1234.56, 230, "1230"),
        (1.23456e-9, 5.6e-11, "1.235e-09"),
        (-0.0001, 0.3, "0.00"),
        (2.34567, np.inf, "2.35"),
        (1 / 3, 1e-30, "0.3333333333"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert to_digits_of(value, error) == text
