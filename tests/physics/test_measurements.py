"""Integrals and fluxes, and the graded and round boxes on which people take them."""

import numpy as np
import pytest
import ufl
from support import MILD_A, WORLD, case_of, heat_model, smooth, solve_case, unit_box

import ldg_dolfinx as ldg
from ldg_dolfinx.results.files.csv_files import read_columns


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("traps", "k", "p", "outflows"),
    [
        (10, 10, 10, {0.5: 0.1107395, 1: 0.4049601, 2: 0.8407075}),
        (1000, 1e11, 9.04837418e12, {1: 0.1936985, 2: 0.6168358}),  # TMAP8's case ver-1d
    ],
)
def test_outflow_through_traps(folder, traps, k, p, outflows):
    """The outflows are from independent computations, and TMAP8's from refined finite volumes."""
    rate = f"({k}*m*({traps} - w) - {p}*w)"
    case = case_of(
        folder,
        model={
            "species": ["m", "w"],
            "diffusion": [[1, 0], [0, 0]],
            "reaction": [f"-{rate}", rate],
        },
        mesh={"cells": 24},
        initial={"m": 0, "w": 0},
        boundary=[{"on": "left", "value": {"m": 1}}, {"on": "right", "value": {"m": 0}}],
        time={"end": 2},
        output={"times": list(outflows)},
    )
    fluxes = solve_case(case).fluxes
    assert fluxes["t"][1::2].tolist() == list(outflows)
    np.testing.assert_allclose(
        -fluxes["m"][fluxes["boundary"] == 2], list(outflows.values()), rtol=1e-3
    )
    assert not fluxes["w"].any()


@pytest.mark.parallel(3)
@pytest.mark.parametrize("wall", [0.3, 0])
def test_fluxes_balance_the_mass_by_entry(wall):
    boundaries = [
        ldg.Boundary("left", value={"rho1": wall}),
        ldg.Boundary("all", flux={"rho1": 0.1, "rho2": lambda rho: -rho[1]}),
        ldg.Boundary("bottom", value={"rho1": 0.4, "rho2": 0.2}),
    ]
    problem = ldg.Problem(ldg.models.skt(MILD_A), unit_box(2, 4), smooth, boundaries=boundaries)
    result = ldg.solve(problem, ldg.Time(0.03, step=0.01), output=ldg.Output(every=0.01))
    rates = {name: result.fluxes[name].reshape(3, 3) for name in ("rho1", "rho2")}
    for name, values in rates.items():
        np.testing.assert_allclose(
            0.01 * values.sum(axis=1), np.diff(result.history[f"mass_{name}"]), atol=1e-9
        )
    np.testing.assert_allclose(rates["rho1"][:, 1], 0.2)
    assert not rates["rho2"][:, 0].any()


@pytest.mark.parallel
def test_integrals_of_a_decaying_mode(folder):
    """All are closed forms for c = 1 + exp(−π²t) cos(πx)/2."""
    integrals = {"mass": "c", "=left": "where(x < 0.3, c, 0)", "above": "c > 1.1", "late": "t*x"}
    case = case_of(
        folder,
        mesh={"cells": 16},
        initial={"c": "1 + cos(pi*x)/2"},
        time={"end": 0.1, "tolerance": 1e-7},
        output={"every": 0.05, "integrals": integrals},
        boundary=[{"on": "left", "flux": {"c": 0}}],
    )
    measured = case.run(folder / "out").integrals
    height = np.exp(-(np.pi**2) * measured["t"]) / 2
    np.testing.assert_allclose(measured["mass"], 1, rtol=1e-9)
    np.testing.assert_allclose(
        measured["=left"], 0.3 + height * np.sin(0.3 * np.pi) / np.pi, rtol=1e-5
    )
    np.testing.assert_allclose(measured["above"], np.arccos(0.1 / height) / np.pi, rtol=1e-3)
    np.testing.assert_allclose(measured["late"], [0, 0.025, 0.05])
    assert (folder / "out" / "integrals.csv").read_text().startswith("t,mass,'=left,above,late\n")
    assert {"integrals.png", "fluxes.png"} < {
        p.name for p in ldg.plot(folder / "out", animation=False)
    }


@pytest.mark.parallel
def test_resume_with_other_integrals_loses_none(folder):
    for end, names in ((1, ["-a", "b"]), (2, ["b", "c"])):
        output = {"integrals": dict.fromkeys(names, "t")}
        case_of(folder, time={"end": end}, output=output).run(folder / "out", resume=True)
    WORLD.barrier()
    columns = dict(read_columns(folder / "out" / "integrals.csv"))
    for name, values in {"-a": [0, 1, np.nan], "b": [0, 1, 2], "c": [np.nan, np.nan, 2]}.items():
        np.testing.assert_allclose(columns[name], values)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("symmetry", "cells", "volume", "kept"),
    [
        ("cylinder", [16], np.pi, 0.5478790),
        ("sphere", [16], 4 * np.pi / 3, 0.3930602),
        ("cylinder", [12, 1], np.pi, 0.5478790),
    ],
)
def test_release_from_round_bodies(folder, symmetry, cells, volume, kept):
    """The share that is kept is the series Σ (2d/a²) exp(−a²t).

    For the cylinder d = 2 and a runs over the zeros of J₀. For the sphere d = 3 and a = kπ.
    """
    mesh = {"lower": [0] * len(cells), "upper": [1] * len(cells), "cells": cells}
    case = case_of(
        folder,
        mesh=mesh | {"symmetry": symmetry, "finest": {"right": 0.02}, "simplices": False},
        boundary=[{"on": "all" if len(cells) == 1 else "right", "value": {"c": 0}}],
        time={"end": 0.05},
    )
    mass = solve_case(case).history["mass_c"]
    np.testing.assert_allclose(mass[[0, -1]], [volume, kept * volume], rtol=1e-3)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("floor", [3, 1.08])
@pytest.mark.parametrize(
    ("symmetry", "dimension"), [("cylinder", 1), ("sphere", 1), ("cylinder", 2)]
)
def test_axis_costs_no_order(symmetry, dimension, degree, floor):
    """The lower floor brings in the edge scheme."""

    def error(cells):
        problem = ldg.Problem(
            heat_model(reaction=lambda rho: -rho[0]),
            unit_box(dimension, cells, symmetry=symmetry),
            exact=lambda x: floor + ufl.cos(3 * x[0]) * ufl.cos(x[dimension - 1] * (dimension - 1)),
            manufacture=True,
        )
        return ldg.solve(problem, ldg.Time(2e3, step=1e3), space=ldg.Space(degree)).errors["l2"][
            "c"
        ]

    cells = 32 if dimension == 1 else 12
    assert np.log2(error(cells) / error(2 * cells)) > degree + 0.8


def test_axis_takes_no_value():
    domain = unit_box(1, 4, symmetry="sphere")
    with pytest.raises(ldg.InputError, match="centre of the sphere"):
        ldg.solve(
            ldg.Problem(heat_model(), domain, 1, boundaries=ldg.Boundary("left", value={"c": 1})), 1
        )
    with pytest.raises(ldg.InputError, match="x is the radius"):
        ldg.box(-1, 1, 4, symmetry="cylinder")
    with pytest.raises(ldg.InputError, match="sphere needs a mesh in 1D"):
        unit_box(2, 4, symmetry="sphere")


@pytest.mark.parallel
def test_graded_box_has_its_widths():
    domain = ldg.box([1, 0], [3, 1], [30, 12], finest={"left": 1e-4, "right": 1e-2, "top": 1e-3})
    x = np.concatenate(WORLD.allgather(domain.mesh.geometry.x))
    across, up = (np.diff(np.unique(x[:, axis])) for axis in (0, 1))
    np.testing.assert_allclose([across[0], across[-1], up[-1]], [1e-4, 1e-2, 1e-3], rtol=1e-9)
    assert (len(across), len(up), domain.bounds.tolist()) == (30, 12, [[1, 0], [3, 1]])
    assert np.abs(np.diff(np.log(across))).max() < np.log(1.6)
    with pytest.raises(ldg.InputError, match="cannot grow smoothly"):
        unit_box(1, 3, finest={"left": 1e-6})


@pytest.mark.parametrize("cells", [[24], [24, 2]])
def test_graded_box_resolves_a_thin_layer(cells):
    """With a decay rate of 1e6, the wall feeds a layer 1e-3 thick at the rate 1e3."""
    domain = ldg.box([0] * len(cells), [1] * len(cells), cells, finest={"left": 3e-4})
    wall = ldg.Boundary("left", value={"c": 1})
    problem = ldg.Problem(
        heat_model(reaction=lambda rho: -1e6 * rho[0]), domain, 0, boundaries=wall
    )
    assert ldg.steady_state(problem).fluxes["c"] == pytest.approx([1e3], rel=1e-3)
