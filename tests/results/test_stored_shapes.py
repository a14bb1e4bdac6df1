"""Runs of a release that cut their shape, a quarter of a ring, along other functions."""

import shutil

import numpy as np
import pytest
from support import REPOSITORY, WORLD, write_on_root

import ldg_dolfinx as ldg

pytestmark = pytest.mark.filterwarnings("ignore::ldg_dolfinx.TrustWarning")
MASS = 0.3 * np.pi + (0.8**1.5 - 0.2**1.5) / 3  # ∫(2 + x) between r² = 0.2 and 0.8.
KINDS = "cells", "passes"


def stored(folder, kind, overrides=None):
    """Copy a stored run into the folder, and read its case."""
    if WORLD.rank == 0:
        shutil.copytree(REPOSITORY / f"tests/format-4-shape-{kind}", folder / "run")
    WORLD.barrier()
    return ldg.read_case(folder / "run/case.toml", overrides)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_resumed_again_and_again(folder, kind):
    case = stored(folder, kind, {"time.end": 0.03})
    case.run(folder / "run", resume=True)
    case = ldg.read_case(case.path, {"time.end": 0.04})
    resumed = case.run(folder / "run", resume=True)
    fresh = case.run(folder / "fresh")
    assert resumed.history["mass_c"][-1] == pytest.approx(MASS, rel=1e-4)
    assert resumed.integrals["moment"][-1] == pytest.approx(fresh.integrals["moment"][-1], rel=1e-3)
    assert any("earlier release" in text for text in resumed.warnings) == (kind == "cells")


@pytest.mark.parallel
@pytest.mark.parametrize("kind", KINDS)
def test_another_run_starts_from_it(folder, kind):
    text = stored(folder, kind).path.read_text().replace('c = "2 + x"', 'from = "run"')
    write_on_root(folder / "next.toml", text)
    result = ldg.read_case(folder / "next.toml").run(folder / "next")
    last = np.genfromtxt(folder / "run/integrals.csv", delimiter=",", names=True)["moment"][-1]
    assert result.integrals["moment"][0] == pytest.approx(last, rel=2e-4)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("cells", {"mesh.keep": "(x^2 + y^2 - 0.2)*(x^2 + y^2 - 0.8001) < 0"}, "off its wall"),
        ("cells", {"mesh.cells": [4, 4]}, "mesh has changed"),
        ("passes", {"mesh.keep": "(x^2 + y^2 - 0.2)*(x^2 + y^2 - 0.8001) < 0"}, "has changed"),
        ("passes", {"mesh.keep": "(x^2 + y^2 - 0.2)*(x^2 + y^2 - 0.8) > 0"}, "does not agree"),
    ],
)
def test_another_shape_is_refused(folder, kind, change, message):
    with pytest.raises(ldg.InputError, match=message):
        stored(folder, kind, change).run(folder / "run", resume=True)
