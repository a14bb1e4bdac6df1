"""Data with a removable singularity, against their limits and integrals."""

import numpy as np
import pytest
from scipy.special import exp1, sici
from support import WORLD, case_of

import ldg_dolfinx as ldg
from ldg_dolfinx.results.stored.snapshots import StoredFields

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")
DOUBT = "stronger singularity"


def start(folder, formula, lower, cells, dimension=1):
    mesh = {"lower": [lower] * dimension, "upper": [1] * dimension, "cells": [cells] * dimension}
    output = {"probes": [[0] * dimension]}
    case = case_of(folder, None, mesh, initial={"c": formula}, time={"end": 1e-3}, output=output)
    result = case.run(folder / "run")
    WORLD.barrier()
    return result


def assert_greatest_at_the_origin(folder, result, limit):
    assert not any(DOUBT in text for text in result.warnings)
    assert result.probes["c"][0] == pytest.approx(limit, abs=1e-8)
    values = StoredFields(folder / "run").values(0)
    for densities in (
        values,
        np.array([result.history[f"{kind}_c"][0] for kind in ("min", "max")]),
    ):
        assert limit / 2 < densities.min() and densities.max() < limit + 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("formula", "lower", "cells", "limit", "mass"),
    [
        ("sin(x)/x", -1, 5, 1, 2 * sici(1)[0]),
        ("(1 - exp(-x))/x", 0, 4, 1, np.euler_gamma + exp1(1)),
        ("1 + x*log(x)", 0, 4, 1, 0.75),
        pytest.param(
            "(1 - cos(x))/x^2", -1, 4, 0.5, 2 * (sici(1)[0] + np.cos(1) - 1), marks=pytest.mark.long
        ),
    ],
)
def test_limit_on_a_line(folder, formula, lower, cells, limit, mass):
    """The limits and the masses are closed forms."""
    result = start(folder, formula, lower, cells)
    assert_greatest_at_the_origin(folder, result, limit)
    assert result.history["mass_c"][0] == pytest.approx(mass, rel=1e-7)


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize(("dimension", "cells"), [(2, 4), (2, 5), (3, 2), (3, 3)])
def test_limit_at_a_point(folder, dimension, cells):
    r = f"sqrt({' + '.join(f'{axis}^2' for axis in 'xyz'[:dimension])})"
    assert_greatest_at_the_origin(folder, start(folder, f"sin({r})/{r}", -1, cells, dimension), 1)


def test_limit_of_zero_is_not_negative(folder):
    assert start(folder, "-x*log(x)", 0, 4).probes["c"][0] == 0


def test_narrow_peak_beside_a_removable_singularity_is_found(folder):
    result = start(folder, "1 + x*log(x) + 1e3*exp(-((x - 0.05)/1e-5)^2)", 0, 4)
    assert result.history["mass_c"][0] == pytest.approx(0.75 + 1e-2 * np.sqrt(np.pi), rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("formula", ["1/sqrt(x)", "-log(x)", "1 + x*log(x) + 1e-3/abs(x - 0.03)"])
def test_true_singularity_warns(folder, formula):
    with pytest.warns(ldg.TrustWarning, match=DOUBT):
        result = start(folder, formula, 0, 4)
    assert np.isinf(result.probes["c"][0]) == ("0.03" not in formula)
