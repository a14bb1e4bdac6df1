"""Right answers where a density vanishes, with default settings.

Each test says where its expected values come from, unless they are plain from the problem.
"""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from support import (
    MILD_A,
    WORLD,
    assert_mass_balance,
    assert_same,
    heat_model,
    random_points,
    unit_box,
    unstructured_square,
)

import ldg_dolfinx as ldg
from ldg_dolfinx.formulas.symbolic import parameter

ODD_WAVE_NUMBERS = np.arange(1, 2001, 2) * np.pi


def masses(result):
    """Return each species' mass at the end."""
    return np.array([result.history[f"mass_{name}"][-1] for name in result.problem.model.species])


def walls(left=None, right=None, name="c"):
    """Return Dirichlet conditions for the sides that are given a value."""
    sides = {"left": left, "right": right}
    return [ldg.Boundary(side, value={name: v}) for side, v in sides.items() if v is not None]


def strip(dimension, cells, simplices=True):
    """Return a bar of length 1, one cell wide, whose cross-section is cells^(1 − dimension)."""
    sides = dimension - 1
    upper = [1] + [1 / cells] * sides
    return ldg.box([0] * dimension, upper, [cells] + [1] * sides, simplices=simplices)


def below(x, limit, inside=1.0, outside=0.0):
    """Return a step function, which is `inside` to the left of the `limit`."""
    return ufl.conditional(x[0] < parameter(limit), parameter(inside), parameter(outside))


def remaining_mass(time):
    """Return the mass left of ρ = 1 between absorbing walls at 0 and 1, by Fourier series."""
    k = ODD_WAVE_NUMBERS
    return (8 / k**2 * np.exp(-(k**2) * time)).sum()


# Absorbing walls


def test_refining_pays_at_an_absorbing_wall():
    """The solution is exp(−π²t) sin(πx)."""

    def error(cells):
        problem = ldg.Problem(
            heat_model(),
            unit_box(1, cells),
            lambda x: ufl.sin(np.pi * x[0]),
            boundaries=walls(0, 0),
        )
        mass = masses(ldg.solve(problem, ldg.Time(0.1, tolerance=1e-9)))[0]
        return abs(mass * np.pi / 2 * np.exp(0.1 * np.pi**2) - 1)

    errors = [error(cells) for cells in (4, 8, 16)]
    assert errors[2] < min(errors[1] / 4, errors[0] / 16, 2e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(("dimension", "simplices"), [(1, True), (2, True), (2, False), (3, True)])
def test_permeation_into_an_empty_bar(dimension, simplices):
    domain = strip(dimension, 8, simplices)
    result = ldg.solve(ldg.Problem(heat_model(), domain, 0, boundaries=walls(1, 0)), 0.2)
    exact = (1 - remaining_mass(0.2)) / 2  # Two such walls would let in twice as much.
    assert masses(result) * 8 ** (dimension - 1) == pytest.approx(exact, rel=1e-4)
    assert_mass_balance(result)


@pytest.mark.parametrize("full", [False, True])
def test_release_at_either_edge(full):
    model = ldg.Model(1, ldg.Logistic() if full else ldg.Boltzmann(), species="c")
    edge = 1 if full else 0
    problem = ldg.Problem(model, unit_box(1, 16), 1 - edge, boundaries=walls(edge, edge))
    remaining = abs(edge - masses(ldg.solve(problem, 0.05)))
    assert remaining == pytest.approx(remaining_mass(0.05), rel=1e-4)


def test_fast_exchange_acts_as_an_absorbing_wall():
    wall = ldg.Boundary(flux={"c": lambda rho: -1e7 * rho[0]})
    result = ldg.solve(ldg.Problem(heat_model(), unit_box(1, 16), 1, boundaries=wall), 0.05)
    assert masses(result) == pytest.approx(remaining_mass(0.05), rel=1e-4)


def test_mesh_graded_towards_an_absorbing_wall():
    """The steady state is 1 − x."""
    mesh = dmesh.create_unit_interval(WORLD, 24)
    mesh.geometry.x[:, 0] = 1 - (1 - mesh.geometry.x[:, 0]) ** 4
    conditions = [ldg.Boundary("left", flux={"c": 1}), *walls(right=0)]
    result = ldg.solve(ldg.Problem(heat_model(), mesh, 0, boundaries=conditions), 10)
    assert result.sample([0.5, 0.8])[:, 0] == pytest.approx([0.5, 0.2], rel=1e-3)


# Fronts


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize(("background", "full"), [(0, False), (1e-4, False), (0, True)])
def test_front_does_not_stall(side, background, full):
    """The mass gained grows as √t, and is 0.41242 at t = 0.3 by refined finite volumes."""
    power = (lambda c: (1 - c[0]) ** 2) if full else (lambda c: c[0] ** 2)
    model = ldg.Model(power, ldg.Logistic() if full else ldg.Boltzmann(), species="c")
    edge = 1 if full else 0
    problem = ldg.Problem(
        model, unit_box(1, 32), abs(edge - background), boundaries=walls(**{side: 1 - edge})
    )
    gained = abs(edge - masses(ldg.solve(problem, ldg.Time(0.3, tolerance=1e-3)))) - background
    assert gained == pytest.approx(0.41242, rel=2e-3)


def test_front_starts_where_diffusion_vanishes_on_both_sides():
    """By symmetry the middle is 1/2, and the solution is that of a wall with this value."""
    model = ldg.Model(lambda c: (c[0] * (1 - c[0])) ** 2, ldg.Logistic(), species="c")
    time = ldg.Time(0.5, tolerance=1e-3)
    jump = ldg.solve(ldg.Problem(model, ldg.box(-1, 1, 64), lambda x: below(x, 0)), time)
    wall = ldg.solve(ldg.Problem(model, unit_box(1, 32), 0, boundaries=walls(0.5)), time)
    x = np.linspace(0, 1, 2001)
    assert np.trapezoid(jump.sample(x)[:, 0], x) == pytest.approx(masses(wall)[0], rel=0.02)
    assert masses(wall) > 0.05


@pytest.mark.parallel
def test_entropy_falls_at_a_very_steep_front():
    """The wall is at w = 0, so it does next to no work."""
    model = ldg.Model(lambda c: c[0] ** 8, ldg.Boltzmann(), species="c")
    problem = ldg.Problem(model, unit_box(1, 4), 0, boundaries=walls(1))
    result = ldg.solve(problem, ldg.Time(0.5, step=2e-3))
    assert result.statistics["flattened_steps"] > 0
    work = np.maximum(result.balance["boundary_work"], 0).max()
    assert np.diff(result.history["entropy"]).max() < 4e-3 * work + 1e-9
    assert result.statistics["entropy_rises"] == 0


def test_model_without_an_entropy_gets_a_warning():
    model = ldg.Model(lambda r: [[0.1, -r[0]], [0, 1e-3]], ldg.Boltzmann([1, 1]))
    problem = ldg.Problem(model, unit_box(1, 16), [1, lambda x: x[0] ** 2])
    with pytest.warns(ldg.TheoryWarning, match="No entropy is known to decay"):
        ldg.solve(problem, ldg.Time(0.02, step=0.01))


def test_species_may_die_out_in_finite_time():
    """The solution is (1 − t/2)² up to t = 2."""
    problem = ldg.Problem(heat_model(reaction=lambda c: -ufl.sqrt(c[0])), unit_box(1, 2), 1)
    probes = ldg.solve(problem, 3, output=ldg.Output(times=[1], probes=[0.5])).probes
    assert probes["c"] == pytest.approx([1, 0.25, 0], rel=1e-4, abs=1e-30)


# Empty stays empty


def logistic_growth():
    return heat_model(reaction=lambda c: c[0] * (1 - c[0]))


@pytest.mark.parallel
@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_invasion_of_empty_land(linear):
    """The mass is from refined finite volumes."""
    problem = ldg.Problem(logistic_growth(), ldg.box(0, 200, 200), lambda x: below(x, 5))
    result = ldg.solve(problem, 80, solver=ldg.Solver(linear=linear))
    assert masses(result) == pytest.approx(155.946, rel=2e-3)


def predator_and_prey(predators, **data):
    model = ldg.Model(
        lambda r: [[1 + r[1], r[0]], [r[1], 1 + r[0]]],
        ldg.Boltzmann([1, 1]),
        reaction=lambda r: [r[0] * (1 - r[0] - r[1]), r[1] * (2 * r[0] - 0.5)],
    )
    initial = [lambda x: 1 + 0.2 * ufl.cos(np.pi * x[0]), predators]
    return ldg.Problem(model, unit_box(1, 4), initial, **data)


@pytest.mark.parallel
def test_absent_species_stays_absent():
    result = ldg.solve(predator_and_prey(0), 1e9)
    assert masses(result)[0] == pytest.approx(1, rel=1e-9)
    assert result.history["max_rho2"].max() < 1e-100
    assert result.statistics["steps"] < 150


def test_absent_solvent_stays_absent():
    model = ldg.Model(1, ldg.Logistic(), reaction=lambda c: -c[0] * (1 - c[0]))
    assert 1 - masses(ldg.solve(ldg.Problem(model, unit_box(1, 4), 1), 1000)) < 1e-12


def test_absent_species_appears_when_it_is_fed():
    """The prey has settled at 1, so from t = 100 on the predators follow ρ' = 1.5ρ + 1e-20."""
    problem = predator_and_prey(0, source=lambda t: [0, ufl.conditional(t > 100, 1e-20, 0)])
    result = ldg.solve(problem, 110, output=ldg.Output(times=[100]))
    assert masses(result)[1] == pytest.approx(1e-20 * np.expm1(15) / 1.5, rel=2e-3, abs=0)


def test_small_seed_grows_beside_a_large_population():
    """Logistic growth takes a seed of 1e-20 to 1/2 in the time log(1e20)."""
    model = ldg.Model(0, ldg.Boltzmann(), reaction=lambda c: c[0] * (1 - c[0]))
    problem = ldg.Problem(model, unit_box(1, 2), lambda x: below(x, 0.5, 1, 1e-20))
    assert ldg.solve(problem, 20 * np.log(10)).sample([0.75]) == pytest.approx(0.5, rel=5e-3)


def test_seeds_that_cannot_grow_get_a_warning():
    problem = ldg.Problem(logistic_growth(), unit_box(1, 4), lambda x: below(x, 0.5, 1, 1e-20))
    with pytest.warns(ldg.TheoryWarning, match="keeps it from growing"):
        ldg.solve(problem, 1e-3, solver=ldg.Solver(linear="iterative"))
    model = heat_model(reaction=lambda c, t: (t - 10) * c[0])
    with pytest.warns(ldg.TheoryWarning, match="return is not resolved"):
        ldg.solve(ldg.Problem(model, unit_box(1, 1), 1e-60), 11)


# Sizes follow the solution


@pytest.mark.parallel
@pytest.mark.parametrize("absorbing", [False, True])
def test_decay_by_twenty_orders_and_back(absorbing):
    """The mass has a linear equation of its own, whose solution is `exact`."""

    def initial(x):
        return ufl.sin(np.pi * x[0]) if absorbing else 1 + ufl.cos(np.pi * x[0]) / 2

    model = heat_model(1e-3, reaction=lambda c, t: (t - 10) * c[0])
    boundaries = walls(0, 0) if absorbing else []
    problem = ldg.Problem(model, unit_box(1, 8), initial, boundaries=boundaries)
    history = ldg.solve(problem, 20).history
    t, mass = history["t"], history["mass_c"]
    loss_to_walls = 1e-3 * np.pi**2 if absorbing else 0
    exact = mass[0] * np.exp(t**2 / 2 - 10 * t - loss_to_walls * t)
    assert mass.min() < 1e-20
    np.testing.assert_allclose(mass, exact, rtol=5e-3)


def test_signed_species_that_starts_from_nothing():
    """The cells keep their mass of 1.5, and that of the signal follows m' = 1.5 − m."""
    problem = ldg.Problem(ldg.models.keller_segel(0.2), unit_box(1, 4), [lambda x: 1 + x[0], 0])
    result = ldg.solve(problem, 1)
    assert masses(result) == pytest.approx([1.5, -1.5 * np.expm1(-1)], rel=1e-3)
    assert result.statistics["steps"] < 200


def test_result_does_not_depend_on_the_end():
    """The steady state is 4x(1 − x)."""
    problem = ldg.Problem(heat_model(), unit_box(1, 10), 0, source=8, boundaries=walls(0, 0))
    output = ldg.Output(times=[0.05], probes=[0.5])
    short, long = (ldg.solve(problem, end, output=output).probes["c"] for end in (10, 1e9))
    np.testing.assert_allclose(short, long, rtol=1e-6)
    assert long[-1] == pytest.approx(1, rel=1e-4)


def test_steady_state_with_a_dead_core_is_quicker_than_a_transient():
    model = heat_model(
        1e-4, reaction=lambda c, x: -below(x, 2.7e-4, 0, 1.41e6) * c / (c[0] + 5.8e-4)
    )
    problem = ldg.Problem(
        model, ldg.box(0, 3e-4, 100), lambda x: 1 - x[0] / 3e-4, boundaries=walls(1)
    )
    steady, transient = ldg.steady_state(problem), ldg.solve(problem, 0.05)
    assert steady.sample([1.35e-4]) == pytest.approx(transient.sample([1.35e-4]), rel=1e-5)
    assert steady.statistics["newton_iterations"] < transient.statistics["newton_iterations"]


# Species that do not diffuse


def trapping(diffusivity, sites, on, off):
    """Return a model in which c diffuses, and binds to immobile sites as b."""
    D, N, k, p = map(parameter, (diffusivity, sites, on, off))

    def reaction(r):
        rate = k * r[0] * (N - r[1]) - p * r[1]
        return [-rate, rate]

    return ldg.Model([[D, 0], [0, 0]], ldg.Boltzmann([1, 1]), reaction=reaction, species=["c", "b"])


@pytest.mark.parallel
def test_binding_to_sites_that_do_not_move():
    """The masses are from refined finite volumes."""
    problem = ldg.Problem(trapping(1, 1, 50, 1), unit_box(1, 32), [0, 0], boundaries=walls(1))
    result = ldg.solve(problem, 0.3)
    assert masses(result) == pytest.approx([0.33839, 0.62056], rel=2e-4)
    assert_mass_balance(result, 1e-8)


def test_traps_in_si_units():
    """The density is from refined finite volumes."""
    model, domain = trapping(1e-9, 1e25, 1e-19, 1e3), ldg.box(0, 1e-3, 20)
    result = ldg.solve(ldg.Problem(model, domain, [0, 0], boundaries=walls(1e22, 0)), 1e5)
    assert result.sample([5e-4])[0, 0] == pytest.approx(3.61e21, rel=2e-3)


def test_very_stiff_traps():
    """TMAP8's case ver-1d, with the outflow at t = 1 from refined finite volumes."""
    model = trapping(1, 1000, 1e11, 9.04837418e12)
    result = ldg.solve(ldg.Problem(model, unit_box(1, 64), [0, 0], boundaries=walls(1, 0)), 1)
    assert result.q.eval([1, 0, 0], 63)[0] == pytest.approx(0.1936985, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("side", [1, -1])
def test_nothing_enters_or_leaves_a_region_without_diffusion(side):
    def still(x):
        return side * (x[0] - 0.5) > 0

    model = ldg.Model(lambda x: ufl.conditional(still(x), 0, 1), ldg.Boltzmann())
    problem = ldg.Problem(model, unit_box(2, 4), lambda x: ufl.conditional(x[1] < 0.5, 2, 0))
    points = random_points(2)
    expected = np.where(still(points.T), 2 * (points[:, 1] < 0.5), 1)
    np.testing.assert_allclose(ldg.solve(problem, 10).sample(points)[:, 0], expected, atol=1e-5)


@pytest.mark.parallel
def test_species_without_diffusion_takes_no_boundary_condition():
    def solve(**conditions):
        wall, model = ldg.Boundary("left", **conditions), trapping(1, 1, 0, 0)
        return ldg.solve(ldg.Problem(model, unit_box(1, 4), [1, 0.5], boundaries=wall), 1)

    with pytest.warns(ldg.TheoryWarning, match="'b' does not diffuse"):
        assert masses(solve(value={"b": 0})) == pytest.approx([1, 0.5], rel=1e-12)
    with pytest.raises(ldg.InputError, match="'b' takes no boundary condition"):
        solve(flux={"b": 1})


# Potentials


@pytest.mark.parallel
def test_partition_at_a_jump_of_the_potential():
    """The mass on the right is from a series solution.

    D is 1 on the left and 0.1 on the right, and the density triples across the jump.
    """
    medium = ldg.Medium(
        conductivity=lambda x: below(x, 0.5, 1, 0.1), potential=lambda x: below(x, 0.5, np.log(3))
    )
    problem = ldg.Problem(heat_model(), unit_box(1, 16), lambda x: below(x, 0.5), medium=medium)
    x = 0.5 + (np.arange(1000) + 0.5) / 2000
    assert ldg.solve(problem, 0.2).sample(x).mean() / 2 == pytest.approx(0.2310983, rel=5e-4)


@pytest.mark.parametrize("slope", [20, -20])
def test_drift_to_an_absorbing_wall(slope):
    """The steady state is a + b exp(−slope · x), whose integral is `exact`."""
    medium = ldg.Medium(potential=lambda x: parameter(slope) * x[0])
    problem = ldg.Problem(heat_model(), unit_box(1, 16), 0, boundaries=walls(1, 0), medium=medium)
    exact = 1 / slope - 1 / np.expm1(slope)
    assert masses(ldg.steady_state(problem)) == pytest.approx(exact, rel=1e-3)


def test_papers_scheme_takes_over_and_keeps_the_equilibrium():
    medium = ldg.Medium(potential=lambda x: 6 * x[0])
    problem = ldg.Problem(heat_model(), unit_box(1, 8), lambda x: below(x, 0.3), medium=medium)
    result, x = ldg.solve(problem, 10), np.linspace(0, 1, 9)
    assert 0 < result.statistics["edge_steps"] < result.statistics["steps"]
    assert np.ptp(np.log(result.sample(x)[:, 0]) + 6 * x) < 1e-6


# What holds in both systems, on any ranks, and across a restart


def crowded_problem(comm):
    """Return a problem with every term of the edge scheme at once."""
    model = ldg.Model(
        lambda r, x: [[1 + r[1], r[0]], [below(x, 0.5) * r[1], below(x, 0.5) * (1 + r[0])]],
        ldg.Boltzmann([1, 1]),
        reaction=lambda r: [-r[0] * r[1], r[0] - r[1]],
    )
    medium = ldg.Medium(
        weight=lambda x: 1 + x[0],
        conductivity=[[2, 0.5], [0.5, 1]],
        potential=lambda x: [x[0] + ufl.conditional(x[1] < 0.5, 1, 0), 0],
    )
    conditions = ldg.Boundary("left", value={"rho1": 0}, flux={"rho2": lambda rho: 1 - 3 * rho[1]})
    initial = [lambda x: below(x, 0.4), 0]
    return ldg.Problem(
        model, unit_box(2, 4, comm=comm), initial, boundaries=conditions, medium=medium
    )


def saturated_problem(comm):
    initial = [lambda x: below(x, 0.4, 0.7), lambda x: below(x, 0.4, 0.3, 0.2)]
    return ldg.Problem(ldg.models.ion_transport([1, 3]), unstructured_square(3, comm), initial)


@pytest.mark.parallel(3)
@pytest.mark.parametrize("system", ["mixed", "condensed"])
@pytest.mark.parametrize("problem", [crowded_problem, saturated_problem])
def test_systems_and_ranks_agree(problem, system):
    time, space = ldg.Time(0.002, step=0.001), ldg.Space(1)
    result = ldg.solve(problem(WORLD), time, space=space, solver=ldg.Solver(system))
    assert result.statistics["edge_steps"] == 2
    assert_same(result, ldg.solve(problem(MPI.COMM_SELF), time, space=space), 1e-8)
    assert_mass_balance(result)


@pytest.mark.parallel(3)
def test_ranks_without_cells():
    time = ldg.Time(0.1, step=0.01)
    first, second = (
        ldg.solve(
            ldg.Problem(heat_model(), unit_box(1, 1, comm=c), 0, boundaries=walls(1, 0)), time
        )
        for c in (WORLD, MPI.COMM_SELF)
    )
    assert_same(first, second)


@pytest.mark.parallel
def test_resume_and_carry_over(folder):
    problem = ldg.Problem(
        ldg.models.skt(MILD_A), unit_box(1, 8), lambda x: [below(x, 0.4), 0], source=[0, 1e-6]
    )

    def solve(end, name, **options):
        output = ldg.Output(folder / name, times=[0.001], progress=False, **options)
        return ldg.solve(problem, ldg.Time(end, tolerance=1e-3), output=output)

    first = solve(0.001, "parts")
    carried = ldg.Problem(
        problem.model, problem.domain, ldg.read_density(folder / "parts", problem)
    )
    assert ldg.solve(carried, 1e-9).history["mass_rho1"][0] == pytest.approx(masses(first)[0], 1e-2)
    assert_same(solve(0.01, "parts", resume=True), solve(0.01, "whole"), 1e-8)


def test_options_select_the_papers_scheme_and_it_warns():
    problem = ldg.Problem(heat_model(), unit_box(1, 8), lambda x: below(x, 0.5))
    for option in ({"penalty": 1}, {"quadrature_degree": 8}):
        with pytest.warns(ldg.TheoryWarning, match="selects the paper's scheme"):
            result = ldg.solve(problem, ldg.Time(0.002, step=0.001), space=ldg.Space(**option))
        assert result.statistics["edge_steps"] == 0


@pytest.mark.parallel
@pytest.mark.parametrize(("cells", "finest"), [(56, 2e-5), (40, 1e-5)])
def test_front_runs_into_cells_that_diffusion_crosses_a_million_times_a_step(cells, finest):
    """The steady state is 1 − x. It is sampled where the cells are wide."""
    conditions = [ldg.Boundary("left", flux={"c": 1}), ldg.Boundary("right", value={"c": 0})]
    domain = ldg.box(0, 1, cells, finest={"right": finest})
    result = ldg.solve(ldg.Problem(heat_model(), domain, 0, boundaries=conditions), 10)
    assert result.sample([0.5, 0.8]).ravel() == pytest.approx([0.5, 0.2], rel=1e-3)
    assert result.history["mass_c"][-1] == pytest.approx(0.5, rel=1e-5)
    assert_mass_balance(result, 1e-7)
