"""Fields that the densities make, against closed forms and independent computations."""

import json
import shutil

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from support import (
    REPOSITORY,
    WORLD,
    assert_entropy_inequality,
    assert_mass_balance,
    assert_same,
    case_of,
    example,
    heat_model,
    random_points,
    solve_case,
    unit_box,
)

import ldg_dolfinx as ldg

IONS = {"p": 1, "n": -1}
HALF_CHARGE = {"q": lambda rho, x: ufl.conditional(x[0] < 0, (rho[0] - rho[1]) / 2, 0)}


def point_ions(**options):
    return ldg.Model([[1, 0], [0, 1]], ldg.Boltzmann([1, 1]), species=list(IONS), **options)


def crowded_ions():
    return ldg.models.ion_transport([1, 2], species=list(IONS))


def capacitor(v, debye=0.05, cells=24, model=None, bulk=1.0, comm=WORLD, **options):
    """Pose ions between two blocking electrodes with the potentials −v and v."""
    finest = dict.fromkeys(("left", "right"), debye / 8)
    walls = [ldg.Boundary("left", value={"phi": -v}), ldg.Boundary("right", value={"phi": v})]
    return ldg.Problem(
        model or point_ions(),
        ldg.box(-1, 1, cells, finest=finest, comm=comm),
        options.pop("initial", [bulk, bulk]),
        fields=ldg.Field("phi", permittivity=2 * debye**2 * bulk, charges=IONS),
        **{"boundaries": walls} | options,
    )


def diode_currents(bias, **overrides):
    """Return the steady current at each of the two contacts, in A/cm²."""
    fluxes = solve_case(example("diode", parameters__bias=bias, **overrides)).fluxes
    return 1.6e-19 * (fluxes["p"] - fluxes["n"]) * [1, -1]


@pytest.mark.parametrize(("psi", "tolerance"), [(4, 1e-7), (20, 1e-5)])
def test_double_layer(psi, tolerance):
    """The charge is that of Gouy and Chapman's formula."""
    result = solve_case(example("double-layer", parameters__psi=psi))
    assert result.integrals["charge"][-1] == pytest.approx(2 * np.sinh(psi / 2), rel=tolerance)
    assert not result.warnings


@pytest.mark.parametrize("psi", [4, 20])
def test_double_layer_of_ions_with_a_size(psi):
    """The charge has a closed form, for ions that fill the share ν of the bulk's volume."""
    nu, bulk = 0.1, 0.05
    walls = [
        ldg.Boundary("left", value={"phi": psi}),
        ldg.Boundary("right", value={"phi": 0, "p": bulk, "n": bulk}),
    ]
    field = ldg.Field("phi", permittivity=2 * bulk, charges=IONS)
    domain = ldg.box(0, 20, 48, finest={"left": 0.05})
    problem = ldg.Problem(crowded_ions(), domain, [bulk, bulk], fields=field, boundaries=walls)
    history = ldg.steady_state(problem, space=ldg.Space(3)).history
    exact = np.sqrt(2 / nu * np.log(1 + 2 * nu * np.sinh(psi / 2) ** 2))
    assert (history["mass_n"] - history["mass_p"])[-1] / (2 * bulk) == pytest.approx(exact, 1e-5)


def test_charging():
    """The charges are from an independent computation, and the rate from linear analysis.

    The model is that of Bazant, Thornton and Ajdari (Phys. Rev. E 70, 021506).
    """
    options = {"space": ldg.Space(3), "output": ldg.Output(times=[0.05], integrals=HALF_CHARGE)}
    strong = ldg.solve(capacitor(4), 0.2, **options)
    assert strong.integrals["q"][1:] == pytest.approx([0.1299472, 0.2440352], rel=1e-4)
    assert_mass_balance(strong)

    options["output"] = ldg.Output(every=0.1, integrals=HALF_CHARGE)
    q = ldg.solve(capacitor(0.01), ldg.Time(0.3, tolerance=1e-7), **options).integrals["q"]
    assert -10 * np.diff(np.log(np.diff(q)))[-1] == pytest.approx(20.534, rel=1e-4)


def test_steps_are_not_limited_by_the_debye_time():
    """The final charge is Gouy and Chapman's, for so thin a layer."""
    steps = []
    for debye in (1e-2, 1e-6):
        result = ldg.solve(
            capacitor(1, debye, 48), 1, space=ldg.Space(3), output=ldg.Output(integrals=HALF_CHARGE)
        )
        steps.append(result.statistics["steps"])
    assert result.integrals["q"][-1] == pytest.approx(2e-6 * np.sinh(0.5), rel=1e-4)
    assert steps[1] < 1.5 * steps[0]


@pytest.mark.parallel
@pytest.mark.parametrize(("bias", "current"), [(0.5, 1.815474e-2), (0.3, 1.592664e-5)])
def test_diode(bias, current):
    """The currents are from Scharfetter and Gummel's scheme, extrapolated in the mesh."""
    currents = diode_currents(bias)
    assert currents == pytest.approx(current, rel=2e-4)
    assert currents[0] == pytest.approx(currents[1], rel=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"initial__n": 0, "initial__p": 0},
        {"initial__n": 1e18, "initial__p": 1e18},
        {"mesh__cells": 60, "mesh__finest": {"left": 1e-8, "right": 1e-8}},
        {"solver__system": "mixed"},
    ],
    ids=["empty", "flooded", "coarse junction", "mixed"],
)
def test_diode_from_other_starts(changes):
    """The current is that of `test_diode`."""
    assert diode_currents(0.3, **changes) == pytest.approx(1.592664e-5, rel=1e-3)


def test_reverse_bias_carries_what_the_depleted_layer_generates():
    """The current is less than if the whole diode generated at the largest rate, nᵢ/(2τ)."""
    currents = diode_currents(-1)
    assert currents[0] == pytest.approx(currents[1], rel=1e-4)
    assert -1.6e-19 * 1e10 / 2e-8 * 1e-5 < currents[0] < -1e-7


def test_coarse_mesh_warns_of_a_minority():
    with pytest.warns(ldg.TrustWarning, match="too coarse"):
        currents = diode_currents(-1, mesh__cells=16, space__degree=2)
    assert currents[0] != pytest.approx(diode_currents(-1)[0], rel=0.01)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_solves_end_at_their_round_off_floor():
    """A change of the bias in its last digits rounds all differently, and must change nothing."""
    biases = -1 + 1e-12 * np.arange(4)
    currents = [
        diode_currents(bias, mesh__cells=16, space__degree=2)[0] for bias in biases.tolist()
    ]
    assert currents == pytest.approx([currents[0]] * 4, rel=1e-4)


@pytest.mark.filterwarnings("error:The mesh is too coarse")
@pytest.mark.long
def test_mesh_on_which_newton_crawls_is_named():
    """Round-off decides whether the run gets through, and warns."""
    with pytest.raises((ldg.SolveError, ldg.TrustWarning), match="The mesh is too coarse"):
        diode_currents(0.3, mesh__cells=16, space__degree=1)


def test_limiting_current_at_an_absorbing_wall():
    """With the anion blocked, the neutral bulk carries twice the flux of diffusion alone."""
    walls = [
        ldg.Boundary("left", value={"p": 1, "n": 1, "phi": 0}),
        ldg.Boundary("right", value={"p": 0}, flux={"phi": 0}),
    ]
    field = ldg.Field("phi", permittivity=1e-12, charges=IONS)
    domain = ldg.box(0, 1, 40, finest={"right": 1e-5})
    problem = ldg.Problem(point_ions(), domain, [0, 0], fields=field, boundaries=walls)
    assert ldg.steady_state(problem).fluxes["p"] == pytest.approx([2, -2], rel=1e-3)


def manufactured(dimension, cells, model, walls):
    def exact(x, t):
        wave = sum((k + 1) * xk for k, xk in enumerate(x))
        return [
            0.3 + 0.1 * ufl.cos(2 * wave) * (1 - t),
            0.3 + 0.1 * ufl.sin(wave),
            ufl.cos(wave + t),
        ]

    field = ldg.Field("phi", permittivity=lambda x: 1 + x[0], charges=IONS)
    values = {name: lambda x, t, i=i: exact(x, t)[i] for i, name in enumerate([*IONS, "phi"])}
    return ldg.Problem(
        model.with_reaction(lambda rho, fields: [0.1 * fields[0] * rho[1], 0]),
        unit_box(dimension, cells),
        exact=exact,
        manufacture=True,
        fields=field,
        boundaries=[ldg.Boundary("left", value=values)] if walls else [],
    )


@pytest.mark.parametrize(
    ("dimension", "degree", "model", "walls"),
    [(1, 1, point_ions, 1), (1, 3, crowded_ions, 0), (2, 2, point_ions, 1)],
)
def test_order_in_densities_and_field(dimension, degree, model, walls):
    table = ldg.convergence_table(
        ldg.solve(
            manufactured(dimension, cells, model(), walls),
            ldg.Time(0.05, tolerance=1e-9),
            space=ldg.Space(degree),
        )
        for cells in (8, 16)
    )
    for name in (*IONS, "phi"):
        assert table.rates[f"l2_{name}"][0] == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_entropy_decays_in_steps_of_any_size(seed):
    rng = np.random.default_rng(seed)
    a = rng.uniform(-0.1, 0.1, 4).tolist()
    v, stern = rng.uniform(1, 6, 2).tolist()
    walls = [
        ldg.Boundary("left", value={"phi": -v}),
        ldg.Boundary("right", flux={"phi": lambda fields: 0.01 * stern * (v - fields[0]) + 1e-3}),
    ]

    def initial(x):
        return [0.3 + a[k] * ufl.cos(3 * x[0]) + a[k + 2] * x[0] for k in (0, 1)]

    model = (point_ions, crowded_ions)[seed % 2]()
    problem = capacitor(v, 0.2, model=model, bulk=0.3, initial=initial, boundaries=walls)
    for step in (1e-4, 1e-1, 1e5):
        result = ldg.solve(problem, ldg.Time(3 * step, step=step))
        assert result.statistics["steps"] == 3
        assert np.diff(result.history["entropy"]).max() < 1e-10
        assert_entropy_inequality(result)


def test_entropy_falls_at_the_rate_of_dissipation():
    """So the field's energy is the right one, and not just any that falls."""
    walls = [
        ldg.Boundary("left", value={"phi": -2}),
        ldg.Boundary("right", flux={"phi": lambda fields: 0.1 * (2 - fields[0] ** 3)}),
    ]
    history = ldg.solve(capacitor(2, 0.3, boundaries=walls), ldg.Time(3e-5, step=1e-5)).history
    assert np.diff(history["entropy"]) == pytest.approx(-1e-5 * history["dissipation"][1:], 1e-3)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_equilibrium_is_kept_exactly():
    walls = [
        ldg.Boundary("left", value={"phi": 6}),
        ldg.Boundary("right", value={"phi": 0, "p": 1, "n": 1}),
    ]
    problem = capacitor(6, 0.5, 8, boundaries=walls)
    rest = ldg.steady_state(problem, tolerance=1e-12)
    assert np.abs(rest.w.x.array).max() < 1e-10
    again = capacitor(6, 0.5, 8, boundaries=walls)
    again = ldg.Problem(
        again.model, problem.domain, rest.density, fields=again.fields, boundaries=walls
    )
    later = ldg.solve(again, ldg.Time(1, step=0.5))
    assert np.abs(later.w.x.array).max() < 1e-10
    assert np.ptp(later.history["entropy"]) < 1e-10


def test_stern_layer_and_a_voltage_that_is_switched_on(folder):
    """The diffuse layer takes what the Stern layer leaves: 4 sinh(ψ/2) = C (V − ψ)."""
    result = solve_case(
        example(
            "double-layer",
            boundary__1={"on": "left", "flux": {"phi": "3 * (where(t < 1, 0, 5) - phi)"}},
            time={"end": 5000},
            output={"times": [1], "probes": [0]},
        )
    )
    before, psi = result.probes["phi"][1:]
    assert abs(before) < 1e-12
    assert 4 * np.sinh(psi / 2) == pytest.approx(3 * (5 - psi), rel=1e-4)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_floating_field_has_zero_mean_and_refuses_a_net_charge():
    """At t = 0 the field is (1 − x)² − 1/3."""

    def problem(fixed_charge):
        field = ldg.Field("phi", permittivity=0.01, charges=IONS, fixed_charge=fixed_charge)
        wall = ldg.Boundary("left", flux={"phi": 0.02})
        return ldg.Problem(point_ions(), unit_box(2, 4), [1, 1], fields=field, boundaries=wall)

    output = ldg.Output(integrals={"mean": lambda fields: fields[0]}, probes=[[0, 0.5], [1, 0.5]])
    result = ldg.solve(problem(-0.02), 0.01, output=output)
    assert result.integrals["mean"] == pytest.approx([0, 0], abs=1e-12)
    assert result.probes["phi"][:2] == pytest.approx([2 / 3, -1 / 3], rel=1e-9)
    for attempt in (ldg.solve, ldg.check_problem):
        with pytest.raises(ldg.InputError, match=r"'phi' has a net charge of 0\.02"):
            attempt(problem(0), 1)
    with pytest.raises(ldg.SolveError, match="net charge"):
        ldg.solve(problem(lambda t: t - 0.02), 1)


def disc(refinements):
    """Cubic triangles whose nodes are moved from a hexagon onto the disc."""
    corners = np.array(
        [[0, 0], *([np.cos(k * np.pi / 3), np.sin(k * np.pi / 3)] for k in range(6))]
    )
    flat = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    mesh = dmesh.create_mesh(
        MPI.COMM_SELF, np.array([[0, k, k % 6 + 1] for k in range(1, 7)]), flat, corners
    )
    for _ in range(refinements):
        mesh.topology.create_entities(1)
        mesh = dmesh.refine(mesh)[0]
    element = basix.ufl.element(
        "Lagrange", "triangle", 3, basix.LagrangeVariant.equispaced, shape=(2,)
    )
    nodes = element.basix_element.points
    x = np.c_[1 - nodes.sum(axis=1), nodes] @ mesh.geometry.x[mesh.geometry.dofmaps[0], :2]
    x, cells = np.unique(x.reshape(-1, 2).round(12) + 0.0, axis=0, return_inverse=True)
    stretch = np.cos(np.arctan2(*x.T[::-1]) % (np.pi / 3) - np.pi / 6) / np.cos(np.pi / 6)
    x *= (1 + (stretch - 1) * (np.hypot(*x.T) * stretch) ** 4)[:, None]
    return dmesh.create_mesh(MPI.COMM_SELF, cells.reshape(-1, 10), ufl.Mesh(element), x)


def attraction(domain, density):
    field = ldg.Field("signal", charges={"c": 1}, strength=-1)
    wall = ldg.Boundary(value={"signal": 0})
    return ldg.Problem(heat_model(), domain, density, fields=field, boundaries=wall)


def test_attraction_on_curved_cells():
    """The values in time are from an independent computation along the radius.

    The steady state is 8/(1 + r²)².
    """
    output = ldg.Output(times=[0.05], probes=[[0, 0]])
    result = ldg.solve(attraction(disc(2), 4), 0.2, space=ldg.Space(4), output=output)
    assert result.probes["c"][1:] == pytest.approx([4.979518, 7.239694], rel=1e-4)
    assert np.diff(result.history["entropy"]).max() < 0
    steady = ldg.steady_state(attraction(disc(2), 4), space=ldg.Space(4))
    assert steady.sample([[0, 0], [0, 0.5]])[:, 0] == pytest.approx([8, 8 / 1.25**2], rel=1e-4)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_blow_up_is_reported_beyond_the_critical_mass_alone():
    """The critical mean density is 8. Below it, a mean m has the steady peak 8m/(8 − m)."""
    domain = ldg.box(0, 1, 24, symmetry="cylinder")
    with pytest.raises(ldg.SolveError, match="blow up"):
        ldg.solve(attraction(domain, 9), 100)
    assert ldg.steady_state(attraction(domain, 7.5)).sample([0])[0] == pytest.approx(120, rel=0.01)


def test_stability_knows_of_attraction():
    """The growth rates are those of linear analysis."""
    field = ldg.Field("signal", charges={"c": 1}, screening=1, strength=-1)
    stability = ldg.stability(ldg.Problem(heat_model(), unit_box(1, 4), 50, fields=field))
    k2 = np.pi**2 * np.array([1, 4])
    assert stability.modes == pytest.approx(
        dict(zip([(1,), (2,)], k2 * (50 / (k2 + 1) - 1), strict=True))
    )


@pytest.mark.parallel(3)
@pytest.mark.parametrize("vacuum", [False, True])
@pytest.mark.long
def test_systems_solvers_and_ranks_agree_on_two_fields(vacuum):
    def solve(comm, **options):
        fields = [
            ldg.Field("phi", permittivity=0.1, charges=IONS),
            ldg.Field("bait", screening=2, charges={"p": 1}, strength=-0.5),
        ]
        initial = [lambda x: ufl.max_value(0.5 - x[0], 0) + (0.0 if vacuum else 0.4), 0.5]
        walls = [
            ldg.Boundary("left", value={"phi": 1, "n": 0.4}),
            ldg.Boundary("right", flux={"phi": lambda fields: -fields[0]}),
        ]
        domain = unit_box(2, 4, comm=comm)
        problem = ldg.Problem(point_ions(), domain, initial, fields=fields, boundaries=walls)
        return ldg.solve(problem, ldg.Time(0.02, step=0.01), solver=ldg.Solver(**options))

    alone, points = solve(MPI.COMM_SELF, jacobian="fresh"), random_points(2)
    assert alone.history["newton_iterations"][-1] <= (8 if vacuum else 4)
    assert bool(alone.statistics["edge_steps"]) == vacuum
    for options in ({"system": "mixed"}, {"linear": "iterative"}):
        other = solve(WORLD, **options)
        assert_same(alone, other, 1e-8)
        assert other.sample(points, fields=True) == pytest.approx(
            alone.sample(points, fields=True), abs=1e-8
        )


def test_immobile_charges_count():
    """Traps take up the mobile ions, and the field stays x(1 − x)/2, that of the whole charge."""
    model = ldg.Model(
        [[1, 0], [0, 0]],
        ldg.Boltzmann([1, 1]),
        reaction=lambda rho: [-1e6 * rho[0], 1e6 * rho[0]],
        species=["free", "held"],
    )
    field = ldg.Field("phi", charges={"free": 1, "held": 1})
    wall = ldg.Boundary(value={"phi": 0})
    result = ldg.solve(ldg.Problem(model, unit_box(1, 8), [1, 0], fields=field, boundaries=wall), 1)
    assert result.sample([0.5], fields=True)[0] == pytest.approx([0, 1, 1 / 8], abs=1e-4)


@pytest.mark.parallel
def test_results_restart_and_a_new_start(folder):
    def case(end, **changes):
        output = {"times": [0.5], "probes": [0.3]}
        return example("double-layer", time={"end": end, "step": 0.25}, output=output, **changes)

    whole = case(1).run(folder / "whole")
    case(0.5).run(folder / "parts")
    resumed = case(1).run(folder / "parts", resume=True)
    assert list(resumed.probes)[4:] == ["cation", "anion", "phi"]
    assert resumed.probes["phi"] == pytest.approx(whole.probes["phi"], rel=1e-8)
    assert whole.probes["phi"][0] == pytest.approx(4 * (1 - 0.3 / 20))
    assert not any("phi" in name for table in (whole.history, whole.balance) for name in table)
    assert 'Name="phi"' in (folder / "whole/solution.xdmf").read_text()
    assert json.loads((folder / "whole/summary.json").read_text())["fields"] == ["phi"]
    assert all(path.exists() for path in ldg.plot(folder / "whole", animation=False))
    with pytest.raises(ldg.InputError, match="field has changed"):
        case(2, field__1__strength=2).run(folder / "parts", resume=True)

    carried = solve_case(case(0.25, initial={"from": str(folder / "whole")}))
    assert carried.probes["phi"][0] == pytest.approx(whole.probes["phi"][-1], rel=1e-8)


def test_stored_run_with_a_field_resumes(tmp_path):
    shutil.copytree(REPOSITORY / "tests/format-3-field", tmp_path / "run")
    case = ldg.read_case(tmp_path / "run/case.toml", {"time.end": 1})
    assert_same(case.run(tmp_path / "run", resume=True), solve_case(case), 1e-8)


def test_check_names_a_layer_that_the_mesh_misses():
    case = example("double-layer", field__1__permittivity=1e-6)
    (danger,) = ldg.check_problem(case.problem, case.time).model.dangers
    assert "Debye lengths" in danger


@pytest.mark.parametrize(
    ("field", "tables", "message"),
    [
        ({"name": "c"}, {}, "name 'c' is taken"),
        ({"charges": {"d": 1}}, {}, "Unknown species 'd'"),
        ({"charges": {"phi": 1}}, {}, "Unknown species 'phi'"),
        ({"permittivity": "x - 0.5"}, {}, "permittivity of 'phi' is not positive"),
        ({"screening": -1}, {}, "screening of 'phi' is negative"),
        ({"permittivity": "1 + c"}, {}, "'c' is not known here"),
        ({}, {"initial": {"c": 1, "phi": 0}}, "follows from its charges"),
        ({}, {"exact": {"c": 1}}, "no entry for the field 'phi'"),
        ({}, {"medium": {"conductivity": [[2]]}}, "single expression"),
    ],
)
def test_bad_fields_are_refused(folder, field, tables, message):
    with pytest.raises(ldg.InputError, match=message):
        solve_case(
            case_of(
                folder, field={"name": "phi", "screening": 1} | field, time={"end": 1}, **tables
            )
        )
