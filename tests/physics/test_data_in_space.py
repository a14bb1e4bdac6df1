"""Data that are narrow, or jump inside a cell."""

from inspect import signature

import numpy as np
import pytest
import ufl
from support import (
    WORLD,
    assert_mass_balance,
    assert_same,
    heat_model,
    unit_box,
    unstructured_square,
)

import ldg_dolfinx as ldg
from ldg_dolfinx.formulas.compiling.kernel import compile_kernel
from ldg_dolfinx.formulas.graphs.evaluator import GraphEvaluator
from ldg_dolfinx.formulas.graphs.graph import TIME, Graphs, On
from ldg_dolfinx.formulas.graphs.operations import OPERATIONS
from ldg_dolfinx.formulas.symbols import Clock
from ldg_dolfinx.physics.data.initial import _is_constant
from ldg_dolfinx.physics.discretization import discretize

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")
ONE_STEP = ldg.Time(0.1, step=0.1)
MESHES = {
    "interval": lambda: unit_box(1, 8),
    "triangles": lambda: unstructured_square(8),
    "squares": lambda: unit_box(2, 8, simplices=False),
}


def bell(x, centre, width):
    """Return a Gaussian whose integral is 1."""
    *centre, width = (ufl.variable(float(value)) for value in (*centre, width))
    squares = sum((x[k] - c) ** 2 for k, c in enumerate(centre))
    return ufl.exp(-squares / (2 * width**2)) / (width * np.sqrt(2 * np.pi)) ** len(centre)


def masses(problem, time=ONE_STEP, **options):
    return ldg.solve(problem, time, **options).history["mass_c"]


@pytest.mark.parallel
@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("share", [1 / 3, 1 / 30, 1e-6])
def test_total_of_a_narrow_bell(mesh, share):
    domain, rng = MESHES[mesh](), np.random.default_rng(0)
    dimension = 1 if mesh == "interval" else 2
    for centre in ([0.5] * dimension, *rng.uniform(0.3, 0.7, (2, dimension))):

        def narrow(x, centre=centre):
            return bell(x, centre, share / 8)

        assert masses(ldg.Problem(heat_model(), domain, narrow))[0] == pytest.approx(1, rel=1e-5)
        fed = masses(ldg.Problem(heat_model(), domain, 1, source=narrow))
        assert fed[-1] - 1 == pytest.approx(0.1, rel=1e-4)


@pytest.mark.parametrize(
    ("dimension", "volume", "error", "radius"),
    [
        (1, 2, 1e-7, 1e-3),
        (2, np.pi, 3e-4, 1e-3),
        (2, np.pi, 3e-4, 0.31),
        (3, 4 * np.pi / 3, 3e-3, 0.31),
    ],
)
def test_total_of_a_ball(dimension, volume, error, radius):
    def ball(x):
        offset = x - ufl.as_vector([0.47] * dimension)
        return ufl.conditional(ufl.dot(offset, offset) < ufl.variable(radius**2), 1, 0)

    computed = masses(ldg.Problem(heat_model(), unit_box(dimension, 3), ball, source=ball))
    expected = volume * radius**dimension
    np.testing.assert_allclose(computed[[0, -1]], [expected, 1.1 * expected], rtol=error)


def test_narrow_source_has_its_place():
    """In the steady state of a unit source at a, between absorbing walls, c(x) = x(1 − a)."""
    walls = ldg.Boundary(value={"c": 1})
    problem = ldg.Problem(
        heat_model(), unit_box(1, 10), 1, source=lambda x: bell(x, [0.537], 1e-4), boundaries=walls
    )
    assert ldg.steady_state(problem).sample([0.25]) - 1 == pytest.approx(0.25 * 0.463, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The steps are too long")
def test_narrow_source_that_moves():
    problem = ldg.Problem(
        heat_model(), unit_box(1, 8), 1, source=lambda x, t: bell([x[0] - 0.5 * t], [0.2], 2e-3)
    )
    assert masses(problem, ldg.Time(1, step=0.05))[-1] == pytest.approx(2, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("initial", [0, 1])
def test_narrow_flux_in_both_systems(initial):
    def solve(flux, system="condensed"):
        wall = ldg.Boundary("bottom", flux={"c": flux})
        problem = ldg.Problem(heat_model(), unit_box(2, 4), initial, boundaries=wall)
        return ldg.solve(problem, ONE_STEP, solver=ldg.Solver(system))

    prescribed = solve(lambda x: bell(x, [0.4], 1e-3))
    assert prescribed.history["mass_c"][-1] == pytest.approx(initial + 0.1, rel=1e-5)
    assert prescribed.fluxes["c"] == pytest.approx([1], rel=1e-5)
    both = [
        solve(lambda x, rho: bell(x, [0.4], 1e-3) * (2 - rho[0]), s) for s in ("condensed", "mixed")
    ]
    assert_same(*both)
    assert_mass_balance(both[1])
    assert both[1].statistics["newton_iterations"] <= both[0].statistics["newton_iterations"] + 3
    assert both[0].fluxes["c"] == pytest.approx(2 - both[0].sample([[0.4, 0]])[0], rel=0.05)


def test_narrow_flux_on_a_face_in_3d():
    wall = ldg.Boundary("front", flux={"c": lambda x: bell(x, [0.4, 0.3], 5e-3)})
    problem = ldg.Problem(heat_model(), unit_box(3, 2), 1, boundaries=wall)
    assert masses(problem)[-1] - 1 == pytest.approx(0.1, rel=3e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("reaction", heat_model(reaction=lambda rho, x: -bell(x, [0.52], 1e-3) * rho[0])),
        ("diffusion", heat_model(lambda x: ufl.conditional(abs(x[0] - 0.52) < 1e-3, 1e-4, 1))),
    ],
)
def test_narrow_coefficient_warns(name, model):
    with pytest.warns(ldg.TrustWarning, match=rf"The {name}.* near x = \(0\.55\)"):
        ldg.solve(ldg.Problem(model, unit_box(1, 10), 1), ONE_STEP)


def test_jump_on_a_face_is_no_cause_for_a_warning():
    model = heat_model(lambda x: ufl.conditional(x[0] + x[1] < 1, 1e-4, 1))
    assert ldg.solve(ldg.Problem(model, unit_box(2, 4), 1), ONE_STEP).warnings == []


@pytest.mark.parametrize("seed", range(5))
def test_graphs_agree_with_compiled_code_and_intervals_enclose_it(seed):
    rng, t = np.random.default_rng(seed), ufl.variable(Clock())
    curve = ldg.Table([np.sort(rng.uniform(-3, 3, 37))], rng.normal(size=37))
    grid = ldg.Table([np.linspace(-2, 2, 9), np.linspace(-1, 3, 6)], rng.normal(size=(9, 6)))
    unary = [ufl.sin, ufl.cos, ufl.tan, ufl.tanh, ufl.atan, ufl.erf, abs, curve, ufl.sign]
    unary += [
        lambda a: ufl.exp(-a * a),
        lambda a: ufl.sqrt(abs(a)),
        lambda a: a**3,
        lambda a: a**-2,
    ]
    unary += [lambda a: ufl.acos(ufl.sin(a)), lambda a: ufl.ln(ufl.cosh(ufl.atan(a)))]
    binary = [ufl.max_value, ufl.atan2, grid, lambda a, b: a * b, lambda a, b: a / (b + 0.1)]
    binary += [lambda a, b: ufl.conditional(ufl.Or(a > b, ufl.Not(b <= 0.3)), a, -b)]
    terms = [3 * t - 1, 0.7 - t]
    for _ in range(12):
        a, b = (terms[k] for k in rng.integers(len(terms), size=2))
        terms += [rng.choice(unary)(a + 0.123), rng.choice(binary)(a, b) + t]
    roots = Graphs()(ufl.as_vector(terms))
    a = rng.uniform(-2, 2, 300)
    b = a + 10 ** rng.uniform(-4, 0.5, 300)
    times = np.linspace(a, b, 20)
    values = GraphEvaluator(roots).values({TIME: times})
    bounds = GraphEvaluator(roots).bounds({TIME: (a, b)})
    kernel = compile_kernel(lambda s: [ufl.replace(ufl.as_vector(terms), {t.expression(): s})], ())
    for root, compiled in zip(roots, kernel.at(times.ravel())[0].T, strict=True):
        assert np.isclose(values[root].ravel(), compiled, rtol=1e-6, atol=1e-9).mean() > 0.999
        slack = 1e-9 * (1 + np.abs(values[root]))
        assert not (
            (values[root] < bounds[root][0] - slack) | (values[root] > bounds[root][1] + slack)
        ).any()


@pytest.mark.parametrize("kind", OPERATIONS)
def test_each_operation_is_enclosed_on_any_intervals(kind):
    """Their ends may be whole, equal or infinite, and two operands may have the same interval."""
    rng, operation = np.random.default_rng(1), OPERATIONS[kind]
    graphs = Graphs()
    count = getattr(operation.value, "nin", None) or len(signature(operation.value).parameters)
    inputs = [graphs.node("input", detail=k, on=On.STATE) for k in range(count)]
    node = graphs.node(kind, *inputs)
    evaluator = GraphEvaluator([node])
    numbers = np.r_[-np.inf, np.inf, -3:4, -0.5, 0.5, rng.normal(size=8) * 3]
    for _ in range(300):
        boxes, samples = {}, {}
        for k in range(count):
            logical = kind.endswith("_condition") or (kind == "conditional" and not k)
            choices = np.array([0.0, 1.0]) if logical else numbers
            if not k or kind == "conditional" or rng.uniform() < 0.7:
                ends = tuple(np.sort(rng.choice(choices, 2)).repeat(2)[[0, rng.choice([1, 2, 2])]])
            inside = choices if logical else np.r_[numbers[2:], rng.normal(size=20) * 5, -1e9, 1e9]
            boxes[k], samples[k] = ends, rng.choice(np.clip(inside, *ends), 200)
        if np.isfinite(list(samples.values())).all():
            values = evaluator.values(samples)[node]
            low, high = evaluator.bounds(boxes)[node]
            values = values[np.isfinite(values)]
            slack = 1e-12 * np.abs(values)
            assert ((values >= low - slack) & (values <= high + slack)).all(), boxes


def test_only_cells_in_which_the_datum_varies_get_the_fine_rule():
    """The datum is constant beyond x = 0.33, and so in the last six of ten cells."""

    def initial(x):
        return 2 + ufl.max_value(0.33 - x[0], 0)

    def constant_cells(**options):
        discretization = discretize(
            ldg.Problem(heat_model(), unit_box(1, 10), [initial], **options), ldg.Space()
        )
        is_constant = _is_constant(
            discretization.equations, discretization.inventory.initial, discretization.basis
        )
        return WORLD.allreduce(int(is_constant.sum()))

    assert constant_cells() == 6
    assert constant_cells(medium=ldg.Medium(weight=lambda x: 1 + x[0])) == 0
