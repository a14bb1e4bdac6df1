"""Steady branches, against published values and closed forms."""

import signal

import numpy as np
import pytest
import ufl
from support import (
    WORLD,
    case_of,
    example,
    example_path,
    heat_model,
    solve_case,
    unit_box,
    write_on_root,
)

import ldg_dolfinx as ldg
from ldg_dolfinx.app.main import main
from ldg_dolfinx.studies.branching.spectrum import Spectra


def specials(diagram, branch=1):
    rows = zip(*diagram.special.values(), strict=True)
    return [(kind, value) for kind, number, value in rows if number == branch]


def approx(*events, rel=1e-6):
    return [(kind, pytest.approx(value, rel=rel)) for kind, value in events]


def scalar(reaction, domain, initial=0, **options):
    def problem(value):
        law = ldg.Model(
            1, ldg.Quadratic(), reaction=lambda rho: reaction(rho[0], ufl.variable(value))
        )
        return ldg.Problem(law, domain, initial, **options)

    return problem


@pytest.mark.parallel
def test_bratu_folds_and_its_states_can_start_a_run(folder, capsys):
    """Bratu's fold has a closed form, which gives λ = 3.513830719."""
    arguments = ["--parameter", "LAMBDA", "--to", "4", "--set", "parameters.lambda=3"]
    command = ["branches", str(example_path("bratu")), *arguments, "--output", str(folder)]
    assert main(command) == 0
    special = (folder / "special.csv").read_text().splitlines()
    assert special[0] == "kind,branch,parameter"
    assert special[1].startswith("fold,1,3.513830") and len(special) == 2
    points = np.genfromtxt(folder / "branches.csv", delimiter=",", names=True)
    names = "branch", "parameter", "unstable", "mass_u", "min_u", "max_u", "inflow_u_1"
    assert points.dtype.names == names
    assert (points["unstable"] == (np.arange(len(points)) > points["parameter"].argmax())).all()
    assert (folder / "branches.png").exists()

    # Both states at λ = 3 have the height 2 log cosh(θ/4), where θ = √6 cosh(θ/4).
    assert points["parameter"][[0, -1]].tolist() == [3, 3]
    theta = 4 * np.arccosh(np.exp(points["max_u"][[0, -1]] / 2))
    assert theta == pytest.approx(np.sqrt(6) * np.cosh(theta / 4), rel=1e-4)

    upper = {"from": str(folder / "states" / str(len(points)))}
    kept = solve_case(example("bratu", parameters__lambda=3, initial=upper, time={"end": 0.01}))
    assert kept.history["mass_u"] == pytest.approx(points["mass_u"][-1], rel=1e-6)
    assert main(command) == 2
    assert WORLD.rank or "exists" in capsys.readouterr().err


def test_skt_branch_points_and_the_first_pattern():
    """The model is that of Breden, Kuehn and Soresina, arXiv:1910.03436.

    The branch points come from linear analysis. The masses are reference values that do not come
    from this solver.
    """
    case = example("skt-branches")
    with pytest.warns(ldg.TrustWarning, match="More branches"):
        diagram = case.branches("d", 0.02, most=1)
    assert specials(diagram) == approx(("branch", 0.032788418), ("branch", 0.020494561))
    assert diagram.points["unstable"][[0, -1]].tolist() == [0, 2]

    points = case.branches("d", 0.03).points
    ends = (points["parameter"] == 0.03) & (points["branch"] > 1)
    assert points["mass_u"][ends] == pytest.approx([1.6071483] * 2, rel=1e-6)
    assert points["mass_v"][ends] == pytest.approx([0.1358082] * 2, rel=1e-6)
    assert not points["unstable"][ends].any()


@pytest.mark.parametrize("cells", [2, 3, 4])
def test_mode_that_the_mesh_misses_warns(cells):
    """On a fine mesh, cos(3πx) would start to grow at a = 9π²."""
    problem = scalar(lambda u, a: a * u - u**3, unit_box(1, cells))
    with pytest.warns(ldg.TrustWarning):
        diagram = ldg.branches(problem, 80, 120, most=1)
    assert "The mesh is too coarse for" in diagram.warnings[0]
    assert specials(diagram) != approx(("branch", 9 * np.pi**2), rel=0.01)


def test_hopf_point_of_the_brusselator():
    """Linear analysis puts it at b = 1 + a², and a is 1.5."""

    def problem(b):
        def reaction(rho):
            made = rho[0] ** 2 * rho[1] - ufl.variable(b) * rho[0]
            return [1.5 - rho[0] + made, -made]

        model = ldg.Model(np.eye(2), ldg.Boltzmann([1, 1]), reaction=reaction)
        return ldg.Problem(model, domain, [1, 1])

    domain = unit_box(1, 4)
    diagram = ldg.branches(problem, 2, 4)
    assert specials(diagram) == approx(("hopf", 1 + 1.5**2))
    assert diagram.points["unstable"][-1] == 2


@pytest.mark.parallel
@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.long
def test_double_point_on_a_square_has_stripes_and_diagonals(simplices):
    """The heights are those of the amplitude equations, to leading order in a − π²."""
    domain = unit_box(2, 3, simplices=simplices)
    problem = scalar(lambda u, a: a * u - u**3, domain)
    with pytest.warns(ldg.TrustWarning):
        diagram = ldg.branches(problem, 9, 10.2, space=ldg.Space(3))
    multiple, departures = diagram.warnings
    assert "2 modes cross" in multiple and departures.startswith("8 branches")
    assert specials(diagram) == approx(("branch", np.pi**2), rel=1e-5)
    points = diagram.points
    heights = np.sort(points["max_rho"][(points["parameter"] == 10.2) & (points["branch"] > 1)])
    stripe = np.sqrt(4 / 3 * (10.2 - np.pi**2))
    assert heights == pytest.approx([stripe] * 4 + [2 * stripe / np.sqrt(3)] * 4, rel=0.02)


@pytest.mark.parallel
def test_conserved_mass_is_held_and_may_be_the_parameter():
    """Attraction with a mean that floats: the uniform state gives way at a density of π²."""

    def problem(density):
        mean = ufl.variable(density)
        field = ldg.Field("signal", charges={"c": 1}, fixed_charge=-mean, strength=-1)
        return ldg.Problem(heat_model(), domain, mean, fields=field)

    domain = unit_box(1, 8)
    diagram = ldg.branches(problem, 9, 10.5, space=ldg.Space(4))
    assert specials(diagram) == approx(("branch", np.pi**2))
    points = diagram.points
    assert points["mass_c"] == pytest.approx(points["parameter"], rel=1e-9)
    assert points["unstable"][points["parameter"] == 10.5].tolist() == [1, 0, 0]


def test_length_as_the_parameter_and_a_population_that_is_gone(folder):
    """Between absorbing walls a population can live once the length exceeds π."""
    case = case_of(
        folder,
        {"reaction": "c * (1 - c)"},
        {"upper": "L", "cells": 12},
        parameters={"L": 3},
        boundary={"on": "all", "value": {"c": 0}},
        space={"degree": 3},
        time={"end": 1},
    )
    diagram = case.branches("L", 3.3)
    assert specials(diagram) == approx(("branch", np.pi))
    assert set(diagram.endings) == {1, 2}
    direct = ldg.read_case(case.path, {"parameters.L": 3.3, "time": {"control": "steady"}})
    assert diagram.points["mass_c"][-1] == pytest.approx(solve_case(direct).history["mass_c"][-1])


def test_modes_that_change_places_are_both_seen():
    """One species stops growing just as the other starts, so their count hardly changes."""

    def problem(a):
        rates = 0.5001 - ufl.variable(a), ufl.variable(a) - 0.52
        model = ldg.Model(
            np.eye(2),
            ldg.Quadratic([1, 1]),
            reaction=lambda rho: [k * u - u**3 for k, u in zip(rates, rho, strict=True)],
        )
        return ldg.Problem(model, domain, [0, 0])

    domain = unit_box(1, 2)
    with pytest.warns(ldg.TrustWarning, match="More branches"):
        diagram = ldg.branches(problem, 0, 1, most=1)
    assert specials(diagram) == approx(("branch", 0.5001), ("branch", 0.52))


def test_lost_branch_keeps_its_points_and_says_why():
    def problem(feed):
        return ldg.Problem(heat_model(reaction=lambda rho: ufl.variable(feed) - rho[0]), domain, 1)

    domain = unit_box(1, 2)
    with pytest.warns(ldg.TrustWarning, match="Branch 1 ends at .*: 'c' vanishes"):
        points = ldg.branches(problem, 1, -1).points
    assert 0 <= points["parameter"][-1] < 0.06
    assert points["mass_c"] == pytest.approx(points["parameter"], abs=1e-9)


@pytest.mark.parametrize(
    ("name", "end", "message"),
    [
        ("lamda", 1, "Did you mean 'lambda'"),
        ("ramp", 1, "varies in space"),
        ("lambda", 0.5, "0.5 already"),
        ("lambda", float("nan"), "finite number"),
    ],
)
def test_bad_studies_are_refused(folder, name, end, message):
    text = example_path("bratu").read_text().replace("[parameters]", '[parameters]\nramp = "x"')
    with pytest.raises(ldg.InputError, match=message):
        ldg.read_case(write_on_root(folder / "case.toml", text)).branches(name, end)


@pytest.mark.parallel
@pytest.mark.parametrize("ends", [(3, 4.5), (4.5, 3)])
def test_branch_point_beside_a_hopf_point(ends):
    """Both come from linear analysis of the mode cos(πx) in the Brusselator."""

    def problem(b):
        def reaction(rho):
            made = rho[0] ** 2 * rho[1] - ufl.variable(b) * rho[0]
            return [1 - rho[0] + made, -made]

        model = ldg.Model(0.1 * np.eye(2), ldg.Boltzmann([1, 1]), reaction=reaction)
        return ldg.Problem(model, domain, [1, b])

    domain, decay = unit_box(1, 12), 0.1 * np.pi**2
    with pytest.warns(ldg.TrustWarning, match="More branches"):
        found = specials(ldg.branches(problem, *ends, most=1))
    right = approx(("hopf", 2 + 2 * decay), ("branch", (1 + decay) ** 2 / decay), rel=1e-5)
    assert sorted(found, key=lambda event: event[1]) == right


@pytest.mark.parallel
def test_overwriting_spares_what_the_case_starts_from(folder):
    example("bratu", parameters__lambda=1).branches("lambda", 1.1, directory=folder)
    case = example("bratu", parameters__lambda=1, initial={"from": str(folder / "states" / "2")})
    with pytest.raises(ldg.InputError, match=r"would replace .*checkpoint"):
        case.branches("lambda", 2, directory=folder, overwrite=True)
    with pytest.raises(ldg.InputError, match=r"would replace .*checkpoint"):
        case.run(folder / "states" / "2", overwrite=True)
    assert (folder / "states" / "2" / "checkpoint.h5").exists()


@pytest.mark.parallel
def test_signal_inside_the_eigensolver_is_an_interruption(folder, monkeypatch):
    def mult(self, *arguments, plain=Spectra.mult):
        if WORLD.rank == 0 and (folder / "states" / "3").exists() and not sent:
            sent.append(signal.raise_signal(signal.SIGINT))
        plain(self, *arguments)

    sent = []
    monkeypatch.setattr(Spectra, "mult", mult)
    with pytest.raises(KeyboardInterrupt, match="points so far are in"):
        example("bratu", mesh__cells=[30]).branches("lambda", 3, directory=folder)
