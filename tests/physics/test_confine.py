"""Species that exist in a region only."""

import numpy as np
import pytest
from support import assert_mass_balance, case_of, example, heat_model, solve_case, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.results.stored.snapshots import StoredFields


@pytest.mark.parallel
@pytest.mark.parametrize("system", ["condensed", "mixed"])
def test_membrane_turns_one_species_into_another(system):
    """It is the problem of two layers, whose series gives the mass."""
    result = solve_case(example("uptake", mesh__cells=[32], solver__system=system))
    masses = result.history
    assert masses["mass_bound"][-1] == pytest.approx(0.1559343, abs=1e-4)
    assert np.ptp(masses["mass_free"] + masses["mass_bound"]) < 1e-7
    assert_mass_balance(result, 1e-7)
    assert masses["min_free"].min() > 0.5 and not result.warnings
    sides = result.sample([0.5 - 1e-9, 0.5 + 1e-9])
    assert sides[0, 1] == sides[1, 0] == 0
    border = [result.probes[name][-1] for name in ("free", "bound")]
    assert border == pytest.approx(sides.diagonal(), rel=1e-6)


@pytest.mark.parallel
def test_data_end_at_a_round_border(folder):
    """The logarithms are undefined outside, and the wall's value applies to no facet.

    Inside, c = 3 − 2 exp(−t) reaches 2 at t = log 2.
    """
    case = case_of(
        folder,
        {"reaction": "-c + 0*log(1.2 - x^2 - y^2)"},
        {"lower": [-1.5, -1.5], "upper": [1.5, 1.5], "cells": None},
        confine={"c": "x^2 + y^2 < 1"},
        source={"c": 3},
        boundary={"on": "all", "value": {"c": 7}},
        time={"end": 5, "stop": "lowest(c) > 2"},
    )
    result = case.run(folder / "run")
    assert result.time == pytest.approx(np.log(2), rel=1e-3)
    assert result.history["mass_c"][-1] == pytest.approx(2 * np.pi, rel=1e-3)
    stored = StoredFields(folder / "run")
    (values,), radii = stored.values(1), np.hypot(*stored.points[:, :2].T)
    assert np.isnan(values[radii > 1.01]).all() and np.isfinite(values[radii < 0.99]).all()


def test_ions_in_a_layer(folder):
    """The dipole moments are from Scharfetter and Gummel's scheme."""
    case = case_of(
        folder,
        None,
        {"upper": 4, "cells": 80},
        confine={"c": "x > 1 and x < 3"},
        field={
            "name": "phi",
            "permittivity": 0.02,
            "fixed_charge": "where(x > 1 and x < 3, -1, 0)",
            "charges": {"c": 1},
        },
        boundary=[{"on": "left", "value": {"phi": 10}}, {"on": "right", "value": {"phi": 0}}],
        time={"end": 2},
        output={"times": [0.02], "integrals": {"dipole": "c*(x - 2)"}},
    )
    assert solve_case(case).integrals["dipole"][1:] == pytest.approx([0.07009, 0.14998], rel=1e-3)


def test_flow_stops_at_the_border():
    """At rest u is a multiple of exp(2x), with the mass 1/2."""
    model = ldg.Model(np.eye(2), species=["u", "v"], reaction=lambda rho: [0, -rho[0] * rho[1]])
    medium, confine = ldg.Medium(velocity={"u": 2}), {"u": lambda x: x[0] < 0.5}
    problem = ldg.Problem(model, ldg.box(0, 1), [1, 1], medium=medium, confine=confine)
    u = ldg.solve(problem, 3).sample([0, 0.5])[:, 0]
    assert u == pytest.approx(np.exp([0, 1]) / (np.e - 1), rel=1e-3)


@pytest.mark.parallel
def test_branch_point_of_a_confined_population(folder):
    """It is the least eigenvalue of −u'' on (0, 1), with u(0) = 0 and u'(1) = 0."""
    case = case_of(
        folder,
        {"reaction": "a*c*(1 - c)"},
        {"upper": 2, "cells": 16},
        parameters={"a": 1},
        confine={"c": "x < 1"},
        boundary={"on": "left", "value": {"c": 0}},
        time={"control": "steady"},
    )
    assert case.branches("a", 4).special["parameter"] == pytest.approx([np.pi**2 / 4], rel=1e-4)


def test_resuming_refuses_another_region(folder):
    def run(border, end):
        case = case_of(folder, confine={"c": f"x < {border}"}, time={"end": end})
        return case.run(folder / "run", resume=True)

    run(0.5, 1)
    with pytest.raises(ldg.InputError, match="has changed"):
        run(0.75, 2)
    assert run(0.5, 2).history["mass_c"][-1] == pytest.approx(0.5)


@pytest.mark.parallel
def test_bad_regions():
    def solve(test, **options):
        problem = ldg.Problem(heat_model(), unit_box(1, 4), 1, confine={"c": test}, **options)
        return ldg.solve(problem, 0.1)

    with pytest.raises(ldg.InputError, match="holds no cell"):
        solve(lambda x: x[0] < 0)
    with pytest.raises(ldg.InputError, match="does not reach the part 'right'"):
        solve(lambda x: x[0] < 0.5, boundaries=ldg.Boundary("right", value={"c": 1}))
    with pytest.warns(ldg.TrustWarning, match="runs through cells"):
        solve(lambda x: x[0] < 0.4)
