"""Models with no entropy, media that change, and many outputs."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import assert_entropy_inequality, assert_mass_balance, case_of, solve_case, unit_box

import ldg_dolfinx as ldg

where = ufl.conditional


@pytest.mark.parallel
def test_chemotaxis_with_growth_has_no_false_spike(folder):
    case = case_of(
        folder,
        {
            "species": ["u", "v"],
            "entropy": None,
            "diffusion": [["0.1", "-5*u"], ["0", "1"]],
            "reaction": ["u*(1-u)", "u-v"],
        },
        {"upper": 10, "cells": 100},
        initial={"u": "1+0.1*cos(4*pi*x/10)", "v": 1},
        time={"end": 5},
    )
    with pytest.warns(ldg.TheoryWarning, match="No entropy is known to decay"):
        result = solve_case(case)
    masses = [result.history[f"mass_{name}"][-1] for name in "uv"]
    # The masses are from finite volumes. The peak and the limit on the steps have no recorded
    # source, and serve to notice changes.
    assert masses == pytest.approx([6.4937, 7.3211], rel=5e-4)
    assert result.history["max_u"].max() == pytest.approx(5, rel=0.05)
    assert result.statistics["steps"] < 150
    assert len(result.warnings) == 1
    assert_mass_balance(result)


def pushing(a):
    """Shigesada, Kawasaki and Teramoto's A, with no self-diffusion."""
    size = range(len(a))
    return lambda rho: [
        [(i == j) * (0.1 + sum(a[i][k] * rho[k] for k in size)) + a[i][j] * rho[i] for j in size]
        for i in size
    ]


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(4))
def test_weights_are_found_where_detailed_balance_has_them(seed):
    rng = np.random.default_rng(seed)
    size = 2 + seed % 2
    weights, coupling = 10 ** rng.uniform(-2, 2, size), np.triu(rng.uniform(1, 2, (size, size)), 1)
    model = ldg.Model(
        pushing(((coupling + coupling.T) / weights[:, None]).tolist()), species=list("uvw"[:size])
    )
    initial = [lambda x, k=k: 1 + ufl.cos((k + 1) * np.pi * x[0]) / 2 for k in range(size)]
    result = ldg.solve(ldg.Problem(model, unit_box(1, 16), initial), ldg.Time(1e-3, step=1e-4))
    chosen = np.array([float(w.expression()) for w in result.problem.model.entropy.weights])
    assert chosen == pytest.approx(weights / weights[0], rel=1e-4)
    assert not result.statistics["edge_steps"]
    assert not any("entropy" in text for text in result.warnings)
    assert_entropy_inequality(result)


def test_run_with_found_weights_can_start_another(folder):
    model = {"species": ["c", "v"], "entropy": None, "diffusion": [["1+9*v", "9*c"], ["v", "1+c"]]}
    first = case_of(folder, model, initial={"c": "1+x/2", "v": 2}, time={"end": 0.01})
    earlier = first.run(folder / "first")
    later = case_of(folder, model, initial={"from": "first"}, time={"end": 1e-9})
    assert solve_case(later).sample([0.3]) == pytest.approx(earlier.sample([0.3]), rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("diffusion", "initial"),
    [
        (-1, 1),
        (lambda rho: 1.5 - rho[0], lambda x: 1 + x[0] / 5),
        ([[1, 2], [2, 1]], [1, 1]),
        (lambda t: 0.2 - t, 1),
    ],
)
def test_diffusion_that_runs_backwards_is_an_error(diffusion, initial):
    size = np.size(initial)
    problem = ldg.Problem(ldg.Model(diffusion), unit_box(1, 8), initial, source=[1] * size)
    with pytest.raises(ldg.SolveError, match="runs backwards"):
        ldg.solve(problem, 1)


def filled(time):
    """The mass of a bar that starts at 1/2, with 1 on one wall, by its Fourier series."""
    rates = (np.pi * (np.arange(200) + 0.5)) ** 2
    return 1 - (np.exp(-rates * time) / rates).sum()


def gated(diffusion, dimension=1, value=1):
    domain = ldg.box([0] * dimension, [1] * dimension, [16, 1][:dimension])
    wall = ldg.Boundary("left", value={"rho": value})
    return ldg.Problem(ldg.Model(diffusion), domain, 0.5, boundaries=wall)


@pytest.mark.parallel
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("shut", [0, 1e-12])
def test_gate_at_a_wall_opens(dimension, shut):
    problem = gated(lambda x, t: where(x[0] < 1 / 16, where(t > 0.1, 1, shut), 1), dimension)
    assert ldg.solve(problem, 0.4).history["mass_rho"][-1] == pytest.approx(filled(0.3), rel=1e-3)


@pytest.mark.parametrize("shut", [0, 1e-12])
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_gate_at_a_wall_closes(shut):
    problem = gated(lambda x, t: where(x[0] < 1 / 16, where(t > 0.1, shut, 1), 1))
    assert ldg.solve(problem, 2).history["mass_rho"][-1] == pytest.approx(filled(0.1), rel=1e-3)


def test_gate_that_another_species_opens():
    model = ldg.Model(
        lambda rho, x: [[where(x[0] < 1 / 16, where(rho[1] > 1, 1, 0), 1), 0], [0, 1]],
        species=["rho", "v"],
    )
    problem = replace(gated(1), model=model, initial=[0.5, 0], source=[0, 10])
    assert ldg.solve(problem, 0.4).history["mass_rho"][-1] == pytest.approx(filled(0.3), rel=1e-3)


def test_gate_that_a_callback_opens():
    opening = []
    problem = gated(lambda x: where(x[0] < 1 / 16, opening[0], 1))
    opening.append(fem.Constant(problem.domain.mesh, 0.0))

    def open_gate(result):
        opening[0].value = float(result.time >= 0.1)

    result = ldg.solve(problem, 0.4, output=ldg.Output(times=[0.1]), callback=open_gate)
    assert result.history["mass_rho"][-1] == pytest.approx(filled(0.3), rel=1e-3)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_wall_that_reaches_the_conducting_range_late():
    """A conducts only in a narrow range, far above what the data hold at first."""
    problem = gated(
        lambda rho: where(abs(rho[0] - 5) < 0.01, 50, 0), value=lambda t: where(t > 0.7, 6, 0.5)
    )
    result = ldg.solve(problem, 0.8)
    # As in melting: the latent heat is 4.5, and ∫A is 1 across a layer that holds next to nothing.
    # So the mass that enters in the last 0.1 of the time is √(2 · 4.5 · 1 · 0.1).
    assert result.history["mass_rho"][-1] - 0.5 == pytest.approx(np.sqrt(0.9), rel=0.02)
    assert not any("does not diffuse" in text for text in result.warnings)


@pytest.mark.parallel
@pytest.mark.parametrize("limit", [{"every": 2e-4}, {"every": 2e-3}, {"max_step": 2e-4}])
def test_short_steps_cost_no_accuracy(limit):
    problem = ldg.Problem(ldg.Model(1), unit_box(1, 8), lambda x: 2 + ufl.cos(np.pi * x[0]))

    def error(every=None, max_step=None):
        time, output = ldg.Time(0.2, max_step=max_step), ldg.Output(every=every)
        result = ldg.solve(problem, time, space=ldg.Space(4), output=output)
        assert np.median(result.history["order"]) >= 3
        # The exact solution is 2 + exp(−π²t) cos(πx).
        return abs(result.sample([0.1])[0, 0] - 2 - np.exp(-0.2 * np.pi**2) * np.cos(0.1 * np.pi))

    assert error(**limit) < min(error(), 1e-5)
