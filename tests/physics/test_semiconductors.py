"""Inversion layers, species in part of the domain, and currents that cannot be carried."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from scipy.optimize import brentq
from support import assert_mass_balance

import ldg_dolfinx as ldg

THERMAL, DOPING, OXIDE = 0.025887, 1e17, 1e-6
SILICON, GLASS = (relative * 8.85e-14 / 1.6e-19 for relative in (11.7, 3.9))


def surface(intrinsic, gate):
    """Return the surface potential and the charge of the capacitor in equilibrium.

    They follow from the first integral of Poisson and Boltzmann's equation.
    """

    def charge(psi):
        s = psi / THERMAL
        energy = DOPING * (np.exp(-s) + s - 1) + intrinsic**2 / DOPING * (np.exp(s) - s - 1)
        return np.sqrt(2 * SILICON * THERMAL * energy)

    psi = brentq(lambda psi: psi + charge(psi) * OXIDE / GLASS - gate, 0.1, 4.5)
    return psi, charge(psi)


def body(x, value):
    """Return `value` in the semiconductor, and 0 in the oxide."""
    return ufl.conditional(x[0] < OXIDE, 0, value)


def capacitor(intrinsic, gate, region=True, dimension=1, cells=200):
    """Pose a MOS capacitor. The oxide is a `region` of the mesh, or else a wall's law."""

    def recombination(rho, x):
        n, p = rho
        return [body(x, (intrinsic**2 - n * p) / (1e-7 * (n + p + 2 * intrinsic)))] * 2

    model = ldg.Model(
        lambda x: [[body(x, 400 * THERMAL), 0], [0, body(x, 200 * THERMAL)]],
        reaction=recombination,
        species=["n", "p"],
    )
    field = ldg.Field(
        "psi",
        charges={"n": -1, "p": 1},
        strength=1 / THERMAL,
        permittivity=lambda x: GLASS + body(x, SILICON - GLASS),
        fixed_charge=lambda x: body(x, -DOPING),
    )
    oxide = ldg.Boundary("left", flux={"psi": lambda fields: GLASS / OXIDE * (gate - fields[0])})
    walls = [
        ldg.Boundary("left", value={"psi": gate}) if region else oxide,
        ldg.Boundary("right", value={"n": intrinsic**2 / DOPING, "p": DOPING, "psi": 0}),
    ]
    lower = [0.0 if region else OXIDE, 0][:dimension]
    upper = [4e-5, 1e-6][:dimension]
    domain = ldg.box(lower, upper, [cells, 1][:dimension])
    initial = [lambda x: body(x, intrinsic**2 / DOPING), lambda x: body(x, DOPING)]
    return ldg.Problem(model, domain, initial, fields=[field], boundaries=walls)


def assert_inverted(result, intrinsic, gate):
    psi, charge = surface(intrinsic, gate)
    dimension = result.problem.domain.dimension
    assert result.sample([[OXIDE, 5e-7][:dimension]], fields=True)[0, -1] == pytest.approx(
        psi, rel=2e-3
    )
    assert result.integrals["charge"][-1] == pytest.approx(
        charge * 1e-6 ** (dimension - 1), rel=2e-3
    )


CHARGE = ldg.Output(integrals={"charge": lambda rho, x: body(x, rho[0] - rho[1] + DOPING)})


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize(("region", "dimension"), [(True, 1), (False, 1), (True, 2)])
@pytest.mark.parametrize(("intrinsic", "gate"), [(1e10, 1.5), (2e6, 2.5), (1e-8, 5)])
def test_steady_inversion(intrinsic, gate, region, dimension):
    result = ldg.steady_state(capacitor(intrinsic, gate, region, dimension), output=CHARGE)
    assert_inverted(result, intrinsic, gate)
    assert result.steady
    assert not result.fluxes["p"].any()
    assert_mass_balance(result, 1e3)


@pytest.mark.long
@pytest.mark.parallel
def test_generation_fills_the_inversion_layer_in_time():
    assert_inverted(ldg.solve(capacitor(1e10, 1.5), 100, output=CHARGE), 1e10, 1.5)


def test_light_is_no_equilibrium():
    """All that a source generates leaves through the contact."""
    problem = replace(capacitor(1e10, 0, region=False, cells=40), source=[1e20, 1e20])
    result = ldg.steady_state(problem)
    assert result.fluxes["n"][-1] == pytest.approx(-1e20 * 3.9e-5, rel=0.02)


def test_gate_voltage_is_fitted_from_an_equilibrium():
    def problem(gate):
        return capacitor(1e10, ufl.variable(gate), cells=120)

    data = {"charge": [surface(1e10, 1.5)[1]]}
    fit = ldg.fit(
        problem, data, {"gate": 1.2}, time=ldg.Time(control="steady"), integrals=CHARGE.integrals
    )
    assert fit.values["gate"] == pytest.approx(1.5, rel=2e-3)


@pytest.mark.parallel
def test_ions_in_one_layer_raise_no_warning_outside_it():
    def layer(x):
        return ufl.conditional(abs(x[0] - 2) < 1, 1, 0)

    field = ldg.Field("phi", charges={"a": 1}, permittivity=0.02, fixed_charge=lambda x: -layer(x))
    walls = [ldg.Boundary(side, value={"phi": v}) for side, v in (("left", 10), ("right", 0))]
    model = ldg.Model(lambda x: layer(x), species=["a"])
    problem = ldg.Problem(model, ldg.box(0, 4, 80), layer, fields=[field], boundaries=walls)
    output = ldg.Output(times=[0.02], integrals={"dipole": lambda rho, x: rho[0] * (x[0] - 2)})
    result = ldg.solve(problem, 2, output=output)
    # By Scharfetter and Gummel's method.
    assert result.integrals["dipole"][1:] == pytest.approx([0.07009, 0.14998], rel=2e-4)
    assert result.sample([0.5, 3.5])[:, 0].max() < 1e-30
    assert not result.warnings


def salt(current):
    """Pose a binary electrolyte between two electrodes that pass this current, in SI units."""
    field = ldg.Field(
        "phi",
        charges={"Li": 1, "X": -1},
        permittivity=20 * 8.854e-12 / 96485,
        strength=1 / 0.025693,
    )
    walls = [
        ldg.Boundary("left", flux={"Li": current / 96485}),
        ldg.Boundary("right", flux={"Li": -current / 96485}, value={"phi": 0}),
    ]
    model = ldg.Model([[1e-10, 0], [0, 2e-10]], species=["Li", "X"])
    return ldg.Problem(model, ldg.box(0, 5e-4, 32), [1000, 1000], fields=[field], boundaries=walls)


@pytest.mark.parallel
@pytest.mark.parametrize("time", [58, ldg.Time(600, step=1)])
def test_current_beyond_sands_time_ends_the_run(time):
    """The run ends at the time that Sand's formula gives."""
    with pytest.raises(ldg.SolveError, match=r"'Li' is used up.*no longer carry") as caught:
        ldg.solve(salt(200), time)
    sand = np.pi * 4e-10 / 3 * (1000 * 96485 * 3 / 800) ** 2
    assert caught.value.result.time == pytest.approx(sand, rel=0.03)


def test_current_below_the_limiting_one_goes_on():
    """The limit is 4FDc/L for the cation's D, or 77.19 A/m².

    The steady profile is linear, so the wall has 1000 (1 − 70/77.19) = 93.1.
    """
    assert ldg.solve(salt(70), 1e4).sample([5e-4])[0, 0] == pytest.approx(93.1, rel=0.01)


def test_failure_after_large_growth_is_no_blow_up():
    model = ldg.Model(1, reaction=lambda rho, t: ufl.conditional(t < 1, 10 * rho[0], -1e9))
    with pytest.raises(ldg.SolveError) as caught:
        ldg.solve(ldg.Problem(model, ldg.box(0, 1, 2), 1), 2)
    assert "blow up" not in str(caught.value)
