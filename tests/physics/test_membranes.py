"""Membranes, against series and closed forms."""

import numpy as np
import pytest
import ufl
from support import (
    MILD_A,
    assert_entropy_inequality,
    assert_mass_balance,
    case_of,
    example,
    heat_model,
    smooth,
    solve_case,
    unit_box,
)

import ldg_dolfinx as ldg


@pytest.mark.parallel
def test_two_layers_with_a_permeability():
    """The mass on the right is that of the series solution."""
    result = solve_case(example("two-layers"))
    assert result.integrals["right"][-1] == pytest.approx(0.1559343, rel=1e-4)
    assert_mass_balance(result)
    assert not result.warnings


@pytest.mark.parametrize(
    "changes",
    [
        {"membrane": [], "potential": {"u": "where(x < 0.5, 0, -log(3))"}},
        {"membrane__1__flux__u": "1e7 * (u - u_out/3)"},
    ],
    ids=["potential", "fast membrane"],
)
def test_two_layers_with_a_partition_coefficient(changes):
    """The mass on the right is that of the series solution with u₊ = 3u₋ at the interface."""
    result = solve_case(example("two-layers", mesh__cells=48, **changes))
    assert result.integrals["right"][-1] == pytest.approx(0.2310983, rel=1e-4)


def test_sealed_compartment_stays_empty_and_others_pass():
    """Each species has the mass 1/2, which spreads over the left half or over all."""
    model = ldg.Model(np.eye(2), ldg.Boltzmann([1, 1]), species=["kept", "free"])
    membrane = ldg.Membrane(lambda x: x[0] < 0.5, flux={"kept": 0})
    initial = [lambda x: ufl.conditional(x[0] < 0.25, 2, 0)] * 2
    result = ldg.solve(ldg.Problem(model, unit_box(1, 16), initial, membranes=membrane), 5)
    inside, outside = result.sample([0.4, 0.6])
    assert inside == pytest.approx([1, 0.5], rel=1e-4)
    assert outside == pytest.approx([0, 0.5], rel=1e-4, abs=1e-30)


@pytest.mark.parallel
def test_saturable_pump_in_a_sphere():
    """It settles where the pump, c/(1 + c) inwards, meets the leak."""
    law = {"c": lambda rho, rho_out: rho[0] - rho_out[0] - 4 * rho_out[0] / (1 + rho_out[0])}
    problem = ldg.Problem(
        heat_model(),
        ldg.box(0, 2, 8, symmetry="sphere"),
        0,
        boundaries=ldg.Boundary(value={"c": 1}),
        membranes=ldg.Membrane(lambda x: x[0] < 1, flux=law),
    )
    assert ldg.steady_state(problem).sample([0.5, 1.5])[:, 0] == pytest.approx([3, 1], rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_entropy_balance_counts_the_membrane(seed):
    rate, pump = map(ufl.variable, np.random.default_rng(seed).uniform(100, 300, 2).tolist())
    membrane = ldg.Membrane(
        lambda x: (x[0] < 0.5) & (x[1] > 0.25),
        flux={"rho1": lambda rho, rho_out: rate * (rho[0] - rho_out[0]) + pump * rho[0] * rho[1]},
    )
    problem = ldg.Problem(ldg.models.skt(MILD_A), unit_box(2, 4), smooth, membranes=membrane)
    result = ldg.solve(problem, ldg.Time(3e-8, step=1e-8))
    assert_entropy_inequality(result)
    rates = result.balance["boundary_work"] - result.history["dissipation"]
    assert np.diff(result.history["entropy"])[1:] == pytest.approx(1e-8 * rates[2:], rel=4e-3)
    assert abs(result.balance["boundary_work"][-1]) > 1e-2 * abs(rates[-1])
    assert np.ptp(result.history["mass_rho1"]) < 1e-12


def test_region_names_the_inside():
    """At rest the inside has three times the density, and the mean is still 2."""
    box = unit_box(1, 4)
    left = np.flatnonzero(box.mesh.geometry.x[box.mesh.geometry.dofmaps[0], 0].mean(axis=1) < 0.5)
    domain = ldg.Domain(box.mesh, regions={"Cell": left})
    membrane = ldg.Membrane("cell", flux={"c": lambda rho, rho_out: rho[0] - 3 * rho_out[0]})
    result = ldg.steady_state(ldg.Problem(heat_model(), domain, 2, membranes=membrane))
    assert result.sample([0.2, 0.8])[:, 0] == pytest.approx([3, 1])


def test_donnan_potential():
    """A large anion that cannot cross leaves p·n equal on both sides."""
    model = ldg.Model(np.eye(3), ldg.Boltzmann([1] * 3), species=["p", "n", "big"])
    problem = ldg.Problem(
        model,
        unit_box(1, 60),
        [
            1,
            lambda x: ufl.conditional(x[0] < 0.5, 0, 1),
            lambda x: ufl.conditional(x[0] < 0.5, 1, 0),
        ],
        boundaries=ldg.Boundary("right", value={"p": 1, "n": 1, "phi": 0}),
        fields=ldg.Field("phi", permittivity=1e-3, charges={"p": 1, "n": -1, "big": -1}),
        membranes=ldg.Membrane(lambda x: x[0] < 0.5, flux={"big": 0}),
    )
    ((p, n, big, phi),) = ldg.steady_state(problem).sample([0.1], fields=True)
    assert (p * n, p - n, phi) == pytest.approx((1, big, -np.log(p)), rel=2e-5)
    assert big == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("membranes", "message"),
    [
        ([{"inside": "x < 2", "flux": {"c": 0}}], "has no face"),
        ([{"inside": "x < 0.5", "flux": {}}], "one or more species"),
        ([{"inside": "x < 0.5", "flux": {"d": 0}}], "Unknown species 'd'"),
        ([{"inside": "x < 0.5", "flux": {"c": "c_in"}}], "'c_in' is not known"),
        ([{"inside": "c < 0.5", "flux": {"c": 0}}], "'c' is not known"),
        ([{"inside": test, "flux": {"c": 0}} for test in ("x < 0.5", "x > 0.5")], "two membranes"),
    ],
)
def test_bad_membranes_are_refused(folder, membranes, message):
    with pytest.raises(ldg.InputError, match=message):
        solve_case(case_of(folder, time={"end": 1}, membrane=membranes))


@pytest.mark.parametrize("across", [0, 0.5])
def test_species_that_would_feel_a_jump_warns(across):
    model = ldg.Model([[1, 0], [across, 1]], species=["u", "v"])
    membrane = ldg.Membrane(lambda x: x[0] < 0.5, flux={"u": 0})
    result = ldg.solve(ldg.Problem(model, unit_box(1, 4), [1, 1], membranes=membrane), 0.01)
    assert any("'v' is taken to be continuous" in text for text in result.warnings) == bool(across)
