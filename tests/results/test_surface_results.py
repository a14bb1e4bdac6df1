"""The files, the restarts and the fits of runs with a surface."""

from xml.etree import ElementTree as xml

import numpy as np
import pytest
from adsorption import by_volumes, langmuir_case
from gmsh_meshes import make
from support import WORLD, case_of, run_python

import ldg_dolfinx as ldg
from ldg_dolfinx.app.main import main


def disc_case(folder, end, rate=3, **tables):
    """Its mesh is a polygon, so the true circle lies a little outside it."""
    if not (folder / "disc.msh").exists():
        make(folder / "disc.msh", "disc", size=0.4)
    return case_of(
        folder,
        mesh={"file": "disc.msh", "lower": None, "upper": None, "cells": None},
        definitions={"binding": f"{rate}*(c*(2 - m) - m)"},
        surface={
            "on": "all",
            "species": "m",
            "diffusion": 0.1,
            "reaction": "binding",
            "bounds": {"m": [0, 2]},
        },
        boundary={"on": "all", "flux": {"c": "-binding"}},
        initial={"c": "2 + x", "m": 0},
        time={"end": end},
        output={"every": 0.1, "probes": [[0.6, 0.8], [0.5, 0.7]], "integrals": {"tilt": "m*x"}},
        **tables,
    )


@pytest.mark.parallel(3)
def test_surface_is_a_grid_of_its_own(folder):
    result = disc_case(folder, 0.2).run(folder / "out")
    on_surface, inside = result.probes["m"][-2:]
    assert on_surface > 0.5 and inside == 0

    grids = xml.parse(folder / "out" / "surface.xdmf").findall("Domain/Grid/Grid")
    assert [grid.find("Attribute").get("Name") for grid in grids] == ["m"] * 3
    stored = ldg.open_results(folder / "out")
    assert stored.surface_species == ["m"] == stored.summary["surface_species"]
    points = [[0.6, 0.8], [0.5, 0.7]]
    for time in (0.1, 0.2):
        np.testing.assert_allclose(stored.sample(points, time), result.sample(points, time), 1e-6)
    assert stored.plot().size == result.plot().size
    assert "<th>m</th>" in stored._repr_html_()


@pytest.mark.parallel(3)
def test_resumed_run_goes_on_as_if_uninterrupted(folder):
    whole = disc_case(folder, 0.3).run()
    disc_case(folder, 0.1).run(folder / "out")
    resumed = disc_case(folder, 0.3).run(folder / "out", resume=True)
    for name in ("m", "c"):
        np.testing.assert_allclose(resumed.probes[name], whole.probes[name], rtol=1e-5)
    np.testing.assert_allclose(resumed.integrals["tilt"], whole.integrals["tilt"], rtol=1e-5)
    assert len(xml.parse(folder / "out" / "surface.xdmf").findall("Domain/Grid/Grid")) == 4
    with pytest.raises(ldg.InputError, match="surface's model, or a flux on it, has changed"):
        disc_case(folder, 0.4, rate=4).run(folder / "out", resume=True)


@pytest.mark.mpirun
def test_run_is_resumed_on_other_ranks(folder):
    whole = disc_case(folder, 0.2).run()
    disc_case(folder, 0.1).run(folder / "out")
    path, out = disc_case(folder, 0.2).path, folder / "out"
    script = f"import ldg_dolfinx as ldg; ldg.read_case('{path}').run('{out}', resume=True)"
    assert run_python("-c", script, ranks=2).returncode == 0
    probes = ldg.open_results(folder / "out").probes
    np.testing.assert_allclose(probes["m"], whole.probes["m"], rtol=1e-5)


@pytest.mark.parallel
def test_passes_are_resumed_and_drawn(folder):
    output = {"times": [0.1], "probes": [1]}
    langmuir_case(folder, 10, output=output).run(folder / "out")
    finer = langmuir_case(folder, 10, output=output, space={"accuracy": 1e-6})
    result = finer.run(folder / "out", resume=True)
    np.testing.assert_allclose(result.probes["a"][1:], by_volumes(10, 1, [0.1, 0.5])[:, 0], 1e-6)
    assert ldg.open_results(folder / "out").sample([1])[0, 1] == pytest.approx(
        result.probes["a"][-1]
    )
    if WORLD.size == 1:
        assert main(["plot", str(folder / "out")]) == 0
        assert main(["check", str(finer.path)]) == 0


@pytest.mark.parallel
@pytest.mark.parametrize("rate", [5.0, 1e8])
def test_fit_has_the_slopes_of_finite_differences(folder, rate):
    def case(**changes):
        parameters = {"k": rate, "K_u": 3.0, "K_v": 10, "sites": 0.5, "start": 0.1} | changes
        return langmuir_case(
            folder,
            mesh={"cells": 12, "finest": {"right": 0.005}},
            parameters=parameters,
            initial={"u": 1, "a": "start"},
            space={"degree": 3},
            time={"end": 0.3, "tolerance": 1e-7},
            output={"times": [0.1], "probes": [1], "integrals": {"square": "a^2"}},
        )

    def measured(result):
        return np.r_[result.probes["a"][1:], result.integrals["square"][1:], result.fluxes["u"]]

    clean = measured(case().run()).reshape(3, 2)
    nothing = [np.nan] * 2
    data = {
        "t": [0.1, 0.3] * 2,
        "x": [1, 1, *nothing],
        "boundary": [*nothing, 1, 1],
        "a": [*clean[0], *nothing],
        "square": [*clean[1], *nothing],
        "u": [*nothing, *clean[2]],
    }
    found = case(K_u=2.0, start=0.2).fit(data, ["K_u", "start"])
    assert found.values == pytest.approx({"K_u": 3, "start": 0.1}, rel=1e-3)
    for slopes, (name, value) in zip(found.slopes.T, found.values.items(), strict=True):
        above, below = (measured(case(**{name: value * f}).run()) for f in (1.01, 0.99))
        np.testing.assert_allclose(slopes, (above - below) / (0.02 * value), rtol=5e-3)


@pytest.mark.parallel
def test_fit_refuses_a_value_that_is_not_on_the_surface(folder):
    case = langmuir_case(folder, mesh={"cells": 8})
    with pytest.raises(ldg.InputError, match=r"'a' is measured at .*not on its surface"):
        case.fit({"t": [0.1, 0.3], "x": [1, 0.98], "a": [0.2, 0.4]}, ["k"])


@pytest.mark.parallel
def test_a_run_starts_from_the_bulk_of_one_with_a_surface(folder):
    first = langmuir_case(folder, mesh={"cells": 8}).run(folder / "first")
    initial = {"from": "first", "a": 0}
    second = langmuir_case(folder, mesh={"cells": 16}, initial=initial).run()
    assert second.history["mass_u"][0] == pytest.approx(first.history["mass_u"][-1], rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("laws", "danger"),
    [
        ({"diffusion": 0.1, "reaction": "binding_u"}, None),
        ({"diffusion": -0.1}, "On the surface, rho is (a, u). Diffusion runs backwards"),
        ({"reaction": -1}, "On the surface, rho is (a, u). The reaction goes on consuming 'a'"),
    ],
)
def test_check_examines_the_surface(folder, laws, danger):
    square = {"lower": [0, 0], "upper": [1, 1], "cells": [2, 2]}
    surface = {"on": "right", "species": "a", "entropy": "logistic", **laws}
    case = langmuir_case(folder, mesh=square, surface=surface)
    report = ldg.check_problem(case.problem, case.time)
    assert "for m = (a) on a surface" in report.equation
    assert [text[: len(danger or text)] for text in report.model.dangers] == [danger] * bool(danger)
