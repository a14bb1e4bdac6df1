"""Runs for which the solver chooses the mesh, against series and closed forms."""

import json
import os
import shutil
import signal

import numpy as np
import pytest
import ufl
from gmsh_meshes import make
from scipy import special
from support import REPOSITORY, WORLD, case_of, heat_model, solve_case, write_on_root

import ldg_dolfinx as ldg
from ldg_dolfinx.results.stored.snapshots import StoredFields

FREE = {"cells": None}
SQUARE = {"lower": [0, 0], "upper": [1, 1], "cells": None}
ODD = np.pi * np.arange(1, 4000, 2)
STEADY = {"control": "steady"}


def release(folder, accuracy=None, mesh=None, **tables):
    """From c = 1 through walls at 0."""
    given = {
        "boundary": [{"on": "all", "value": {"c": 0}}],
        "time": {"end": 0.05},
        "space": {"accuracy": accuracy} if accuracy else {},
        "output": {"times": [0.01], "probes": [[0.1]]} if mesh is None else {},
    }
    return case_of(folder, None, FREE | (mesh or {}), **given | tables)


def slab(t):
    """The mass that is left in `release`, by its Fourier series."""
    return np.sum(8 / ODD**2 * np.exp(-(ODD**2) * t))


def mass(result):
    return result.history["mass_c"][-1]


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parallel
@pytest.mark.parametrize("accuracy", [None, 1e-5])
def test_all_that_is_read_has_the_accuracy(folder, accuracy, capsys):
    """The probe and the flux are the Fourier series that belong to `slab`."""
    result, asked = release(folder, accuracy).run(folder / "run"), accuracy or 1e-3
    decay = np.exp(-np.outer([0.01, 0.05], ODD**2))
    assert mass(result) == pytest.approx(slab(0.05), abs=asked)
    assert result.probes["c"][1:] == pytest.approx(decay @ (4 * np.sin(ODD / 10) / ODD), abs=asked)
    outflow = 8 * decay.sum(axis=1)
    assert -result.fluxes["c"] == pytest.approx(outflow, abs=asked * outflow[0])
    WORLD.barrier()  # rank 0 clears up last
    stored = summary_of(folder / "run")
    assert stored["accuracy"] == result.accuracy and stored["status"] == "finished"
    assert result.accuracy["estimated"] <= result.accuracy["asked"] == asked
    assert not result.warnings and not (folder / "run/next-pass").exists()
    assert StoredFields(folder / "run").times == [0, 0.01, 0.05]
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Pass ")]
    assert len(lines) == result.accuracy["passes"] * (WORLD.rank == 0)


def test_given_cells_are_kept_without_an_accuracy(folder):
    """Each of the 30 cells has the 3 unknowns of degree 2."""
    result = solve_case(release(folder, mesh={"cells": 30}))
    assert (result.unknowns, result.accuracy) == (90, None)


@pytest.mark.parallel
def test_front_into_a_vacuum():
    """The exact density is Barenblatt's solution of ∂ₜρ = Δρ²."""

    def exact(x, t):
        return np.maximum(1 - x**2 / (1 + 12 * t) ** (2 / 3), 0) / (1 + 12 * t) ** (1 / 3)

    problem = ldg.Problem(
        ldg.models.porous_medium(2), ldg.box(0, 2), lambda x: 0.5 * ufl.max_value(1 - x[0] ** 2, 0)
    )
    x = np.linspace(0, 2, 4001)
    error = ldg.solve(problem, 0.4).sample(x)[:, 0] - exact(x, 0.2) / 2
    assert np.abs(error).mean() < 1e-3 * exact(x, 0).mean() / 2


def test_sink_that_stops_at_zero_is_rounded_less_than_the_accuracy(folder):
    """The steady density is (1 − 2x)² up to x = 1/2, and 0 beyond."""
    case = case_of(
        folder,
        {"reaction": "where(c > 0, -8, 0)"},
        FREE,
        boundary={"on": "left", "value": {"c": 1}},
        space={"accuracy": 3e-5},
        time={"end": 2},
    )
    assert solve_case(case).fluxes["c"][-1] == pytest.approx(4, rel=3e-5)


@pytest.mark.parallel
def test_sphere_by_symmetry(folder):
    """The share that is left is the series 6/π² Σ exp(−n²π²t)/n², at t = 0.05."""
    case = release(
        folder, 1e-5, {"symmetry": "sphere"}, boundary={"on": "right", "value": {"c": 0}}
    )
    masses = solve_case(case).history["mass_c"]
    assert masses[-1] / masses[0] == pytest.approx(0.3930602, abs=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("simplices", [True, False])
def test_periodic_sides_stay_joined(folder, simplices):
    """The closed form is one Fourier mode, which the flow carries and diffusion damps."""
    case = case_of(
        folder,
        {"diffusion": 0.02},
        SQUARE | {"periodic": ["x", "y"], "simplices": simplices},
        medium={"velocity": [1, 0.5]},
        initial={"c": "1 + 0.5 * sin(2*pi*(x + y))"},
        time={"end": 0.2},
        output={"probes": [[0.02, 0.97]]},
    )
    right = 1 + 0.5 * np.sin(2 * np.pi * (0.99 - 0.3)) * np.exp(-0.032 * np.pi**2)
    assert solve_case(case).probes["c"][-1] == pytest.approx(right, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.long
def test_users_mesh_keeps_its_groups_and_its_curved_wall(folder):
    """The share that is left is the series Σ 4 exp(−j²t)/j² over the zeros j of J₀, at t = 0.05."""
    make(folder / "disc.msh", "disc", order=2, size=0.4)
    mesh = {"file": "disc.msh", "lower": None, "upper": None}
    walls = [{"on": "Inlet", "value": {"c": 0}}]
    result = release(folder, 1e-3, mesh, boundary=walls).run(folder / "run")
    assert mass(result) == pytest.approx(np.pi * 0.5478790, abs=np.pi * 1e-3)
    adapted = ldg.read_mesh(folder / "run/adapted.msh")
    assert {"Inlet"} <= set(adapted.facets) and {"bulk", "again"} <= set(adapted.regions)
    cells = WORLD.allgather(result.problem.domain.mesh.topology.index_map(2).size_local)
    assert max(cells) < 1.15 * min(cells)


@pytest.mark.parallel
def test_stored_mesh_gives_the_same_answer(folder):
    """The current is that of the electrode in test_planning.py, from a conformal map."""
    walls = [
        {"on": "bottom", "flux": {"c": "where(x < 0.13, -1e4*c, 0)"}},
        {"on": "top", "value": {"c": 1}},
    ]
    first = case_of(folder, None, SQUARE, boundary=walls, time=STEADY).run(folder / "run")
    assert first.fluxes["c"][-1] == pytest.approx(0.4962, rel=1e-3)
    mesh = {"file": "run/adapted.msh", "lower": None, "upper": None, "cells": None}
    space = {"degree": summary_of(folder / "run")["degree"]}
    again = solve_case(case_of(folder, None, mesh, boundary=walls, time=STEADY, space=space))
    assert again.unknowns == first.unknowns
    assert again.fluxes["c"][-1] == pytest.approx(first.fluxes["c"][-1], rel=1e-6)


@pytest.mark.parallel
def test_double_layer_needs_no_graded_mesh():
    """The charge is the closed form of Gouy and Chapman."""
    ions = ldg.Model(np.eye(2), ldg.Boltzmann([1, 1]), species=["p", "n"])
    field = ldg.Field("phi", permittivity=2, charges={"p": 1, "n": -1})
    walls = [
        ldg.Boundary("left", value={"phi": 12}),
        ldg.Boundary("right", value={"p": 1, "n": 1, "phi": 0}),
    ]
    problem = ldg.Problem(ions, ldg.box(0, 20), [1, 1], boundaries=walls, fields=[field])
    history = ldg.steady_state(problem).history
    charge = (history["mass_n"] - history["mass_p"])[-1] / 2
    assert charge == pytest.approx(2 * np.sinh(6), rel=1e-3)


@pytest.mark.parallel
def test_limit_keeps_the_best_pass_and_a_higher_one_goes_on(folder):
    def run(limit, **options):
        case = release(folder, space={"accuracy": 1e-7, "max_unknowns": limit})
        return case.run(folder / "run", **options)

    with pytest.warns(ldg.TrustWarning, match=r"1e-07 was not reached.*max_unknowns = 150"):
        short = run(150)
    assert short.unknowns <= 150
    assert abs(mass(short) - slab(0.05)) < short.accuracy["estimated"] < 0.01
    assert summary_of(folder / "run")["warnings"] == short.warnings
    whole = run(1e5, resume=True)
    assert mass(whole) == pytest.approx(slab(0.05), abs=1e-7) and not whole.warnings
    with pytest.raises(ldg.InputError, match="more than max_unknowns = 5 allows"):
        run(5, overwrite=True)
    assert summary_of(folder / "run")["accuracy"] == whole.accuracy


@pytest.mark.parallel
@pytest.mark.parametrize("interrupted", [1, 3])
def test_interruption_keeps_the_last_whole_pass(folder, interrupted):
    def interrupt(result):
        sizes.add(result.unknowns)
        if len(sizes) == interrupted and 0.02 < result.time < 0.04 and WORLD.rank == 0:
            os.kill(os.getpid(), signal.SIGINT)

    def run(name, callback=None, resume=False):
        output = ldg.Output(folder / name, resume=resume)
        return ldg.solve(case.problem, 0.05, space=case.space, output=output, callback=callback)

    case, sizes = release(folder, 1e-6), set()
    with pytest.raises(KeyboardInterrupt, match="can be resumed"):
        run("broken", interrupt)
    kept = summary_of(folder / "broken")
    assert kept["status"] == "interrupted" and (kept["time"] == 0.05) == (interrupted > 1)
    resumed, whole = run("broken", resume=True), run("whole")
    assert resumed.unknowns == whole.unknowns
    assert resumed.accuracy == pytest.approx(whole.accuracy)
    assert mass(resumed) == pytest.approx(mass(whole), rel=1e-10)


def test_stored_passes_can_be_resumed(folder):
    shutil.copytree(REPOSITORY / "tests/format-4-passes", folder, dirs_exist_ok=True)
    before = summary_of(folder)["accuracy"]["passes"]
    result = ldg.read_case(folder / "case.toml", {"space.accuracy": 1e-5}).run(folder, resume=True)
    assert mass(result) == pytest.approx(slab(0.05), abs=1e-5)
    assert result.accuracy["passes"] > before


def test_resuming_refuses_what_has_changed(folder):
    release(folder).run(folder / "run")
    with pytest.raises(ldg.InputError, match="shape"):
        release(folder, mesh={"upper": 2}).run(folder / "run", resume=True)
    with pytest.raises(ldg.InputError, match="source has changed"):
        release(folder, source={"c": 1}).run(folder / "run", resume=True)
    later = release(folder, time={"end": 0.1}).run(folder / "run", resume=True)
    assert mass(later) == pytest.approx(slab(0.1), abs=1e-3)
    case = release(folder, initial={"from": "run"})
    assert mass(solve_case(case)) == pytest.approx(slab(0.15), rel=2e-3)


@pytest.mark.parallel
def test_blow_up_fails_on_every_mesh():
    """The solution 1/(1 − t) ends at t = 1."""
    problem = ldg.Problem(heat_model(reaction=lambda rho: [rho[0] ** 2]), ldg.box(0, 1), 1)
    with pytest.raises(ldg.SolveError, match="after finer meshes were tried") as caught:
        ldg.solve(problem, 2)
    assert caught.value.result.time == pytest.approx(1, abs=0.02)


@pytest.mark.parallel
def test_fit_checks_its_mesh_at_the_answer(folder):
    """The layer at the answer is ten times thinner than that at the start."""
    case = case_of(
        folder,
        {"diffusion": "D"},
        FREE,
        parameters={"D": 0.1},
        initial={"c": 0},
        boundary={"on": "left", "value": {"c": 1}},
        time={"end": 1},
    )
    points = [(t, x) for t in (0.5, 1) for x in (0.01, 0.03, 0.06)]
    rows = [f"{t},{x},{special.erfc(x / np.sqrt(4e-3 * t))}" for t, x in points]
    data = write_on_root(folder / "data.csv", "\n".join(["t,x,c", *rows]))
    assert case.fit(data, ["D"]).values["D"] == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.parallel
def test_branches_find_the_fold(folder):
    """This is Bratu's problem for c − 1, whose fold has a closed form."""
    case = case_of(
        folder,
        {"reaction": "a * exp(c - 1)"},
        FREE,
        parameters={"a": 3},
        boundary={"on": "all", "value": {"c": 1}},
        space={"accuracy": 1e-5},
        time={"end": 1},
    )
    assert case.branches("a", 4).special["parameter"] == pytest.approx([3.513830719], rel=1e-5)


def test_wall_flux_does_not_carry_the_error_of_newtons_method(folder):
    """The flux is the first term of its Fourier series."""
    result = solve_case(release(folder, mesh={"cells": 2000}, time={"end": 0.2}))
    assert -result.fluxes["c"][-1] == pytest.approx(8 * np.exp(-0.2 * np.pi**2), rel=2e-3)


@pytest.mark.parametrize("options", [{"accuracy": 0}, {"accuracy": 2}, {"max_unknowns": -1}])
def test_bad_requests(options):
    with pytest.raises(ldg.InputError, match=next(iter(options))):
        ldg.Space(**options)
