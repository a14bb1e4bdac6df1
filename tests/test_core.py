"""What the core's design promises: shared kernels, no side effects, and a history that is whole."""

import ast
from collections import defaultdict
from copy import deepcopy
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    MILD_A,
    WORLD,
    assert_mass_balance,
    assert_same,
    barenblatt_problem,
    case_of,
    example,
    heat_model,
    smooth,
    unit_box,
)

import ldg_dolfinx as ldg
from ldg_dolfinx.base.last_result import keeps_last_result
from ldg_dolfinx.base.parallel import total
from ldg_dolfinx.formulas.compiling import kernel
from ldg_dolfinx.formulas.instant import Instant
from ldg_dolfinx.newton.condensed import CondensedSystem
from ldg_dolfinx.physics.interfaces.context import Context, Easing, Start
from ldg_dolfinx.physics.interfaces.state import Plan
from ldg_dolfinx.run import prepared

LAYERS = [
    "base",
    "formulas",
    "mesh",
    "models",
    "physics",
    "newton",
    "schemes",
    "stepping",
    "results",
    "run",
    "studies",
    "app",
    "__init__",
]


def run_of(problem, time, space=None, output=None):
    return prepared(problem, time, space or ldg.Space(2), ldg.Solver(), output or ldg.Output())


def assert_equal_histories(first, second):
    """Compare two histories exactly, but for what a checkpoint does not keep."""

    def stored(state):
        not_kept = dict.fromkeys(["stage", "ranges", "front_distances"])
        comparable = {
            "scales": state.scales.density,
            "instant": state.instant.settings,
            "extras": dict(state.extras),
        }
        return state._asdict() | not_kept | comparable

    def plain(history):
        past = [stored(state) for state in history.past]
        return history._replace(past=past)._asdict()

    np.testing.assert_equal(plain(first), plain(second))


def imports_by_module():
    """Map each module of the package to those that it imports, all as tuples of names."""
    root = Path(ldg.__file__).parent
    imports = defaultdict(set)
    for path in root.rglob("*.py"):
        module = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                names = [node.module] if node.module else [alias.name for alias in node.names]
                imports[module] |= {(*module[: -node.level], *name.split(".")) for name in names}
    return imports


def test_imports_run_one_way():
    """A module imports from its own folder and from those before it in LAYERS, with no cycle."""
    imports = imports_by_module()
    assert {module[0] for module in imports} == set(LAYERS)
    upwards = [
        (module, other)
        for module, others in imports.items()
        for other in others
        if LAYERS.index(other[0]) > LAYERS.index(module[0])
    ]
    assert not upwards
    TopologicalSorter(imports).prepare()


def test_solver_knows_no_single_effect():
    """The solver imports no effect. It reaches them through their list and their interface."""
    effects = {"fields", "flow", "membranes", "variables", "walls", "source", "medium"}
    direct_imports = [
        (module, other)
        for module, others in imports_by_module().items()
        for other in others
        if module[0] in ("stepping", "newton") and other[0] == "physics" and other[1] in effects
    ]
    assert not direct_imports


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["paper", "edge"])
def test_other_numbers_and_meshes_take_no_ufl_work(folder, monkeypatch, scheme):
    """After the first run, no kernel is translated again.

    The closed form is the first sine mode between two walls, which decays at the rate k + D(π/L)².
    """
    rng = np.random.default_rng(0)
    for attempt in range(4):
        D, k, level, length = rng.uniform(0.5, 2, 4).tolist()
        case = case_of(
            folder,
            model={"diffusion": "D", "reaction": ["k*(level - c)"]},
            mesh={"upper": length, "cells": 6 + attempt},
            parameters={"D": D, "k": k, "level": level, "L": length},
            initial={"c": "level*(1 + sin(pi*x/L))"},
            boundary=[{"on": "all", "value": {"c": "level"}}],
            time={"end": 0.1, "tolerance": 1e-6},
        )
        result = ldg.solve(case.problem, case.time, space=ldg.Space(3, scheme=scheme))
        exact = level * (1 + np.exp(-0.1 * (k + D * (np.pi / length) ** 2)))
        assert result.sample([length / 2]).item() == pytest.approx(exact, rel=2e-4)
        monkeypatch.setattr(kernel, "_translate", lambda *_: pytest.fail("a kernel was made anew"))


def test_models_that_differ_in_one_place_share_no_wrong_kernel():
    """A step τ of backward Euler for c' = rc, from c = 1, gives 1/(1 − τr) in closed form."""
    a, b = ufl.variable(2.0), ufl.variable(3.0)
    rates_by_value = {
        -1: a - b,
        1: b - a,
        0: a - a,
        2 / 3: a / b,
        1.5: b / a,
        0.8: a**b / 10,
        0.9: b**a / 10,
    }
    for value, rate in rates_by_value.items():
        model = heat_model(reaction=lambda rho, rate=rate: [rate * rho[0]])
        problem = ldg.Problem(model, unit_box(1, 1), 1)
        result = ldg.solve(problem, ldg.Time(0.1, step=0.1), space=ldg.Space(1))
        assert result.history["mass_c"][-1] == pytest.approx(1 / (1 - 0.1 * value), rel=1e-8)


@pytest.mark.parallel
def test_callback_may_change_a_constant():
    """The source doubles after each step of length 1, so the mass 1 gains 1, 2 and 4."""
    domain = unit_box(1, 4)
    supply = fem.Constant(domain.mesh, 1.0)

    def double(result):
        supply.value *= 2

    problem = ldg.Problem(heat_model(), domain, 1, source=[supply])
    result = ldg.solve(problem, ldg.Time(3, step=1), callback=double)
    assert result.history["mass_c"] == pytest.approx([1, 2, 4, 8])


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["paper", "edge"])
def test_evaluation_depends_on_its_arguments_alone(scheme):
    """Other evaluations change neither an evaluation nor what is read from it afterwards.

    Each datum depends on the time and on a variable, so that any value left behind would show.
    """
    problem = ldg.Problem(
        ldg.models.skt(MILD_A),
        unit_box(1, 6),
        smooth,
        source=lambda t, variables: [t * variables[0], 0],
        boundaries=ldg.Boundary("left", value={"rho1": lambda t, variables: variables[0] + t}),
        medium=ldg.Medium(
            potential=lambda x, t, variables: [(t + variables[0]) * x[0] ** 2, 0],
            velocity=lambda t, variables: [t * variables[0]],
        ),
        variables=[ldg.Variable("bath", 0.3, rate=1)],
    )
    with run_of(problem, ldg.Time(1)) as run:
        state, sizes = run.history.state, run.integrator.sizes
        operator = run.method.operator(scheme, state.scales)
        start = Start(state.W, state.U)
        other_scales = sizes.find_scales(7 * state.scales.density, state.instant)
    X = operator.coordinates(start)

    def evaluate(time=0.1, variable=0.4):
        instant = Instant(time, np.array([variable]))
        return operator.evaluate(X, Context(instant, state.scales, 0.1, start))

    def disturb():
        instant = Instant(0.5, np.array([0.9]))
        operator.evaluate(
            1.1 * X, Context(instant, other_scales, 3.0, start, Easing(smoothing=0.1))
        )

    def jacobian(evaluation):
        system = CondensedSystem(operator)
        system.assemble(evaluation, state.scales.density)
        return system.matrix.getValuesCSR()[2]

    readers = [
        lambda evaluation: evaluation.ledger,
        lambda evaluation: evaluation.W,
        lambda evaluation: operator.concluded(evaluation).W,
        lambda evaluation: operator.results(evaluation)[2],
        operator.inflows,
        jacobian,
    ]
    for read in readers:
        undisturbed = read(evaluate()).copy()
        disturb()
        evaluation = evaluate()
        disturb()
        np.testing.assert_array_equal(read(evaluation), undisturbed)
    # The time and the variable do matter, or the above would show nothing.
    for other in (evaluate(time=0.2), evaluate(variable=0.5)):
        assert WORLD.allreduce(np.abs(other.loss - evaluate().loss).sum()) > 1e-3


def test_method_that_keeps_its_result_may_not_communicate():
    class Counter:
        @keeps_last_result
        def ranks(self):
            return total(WORLD, 1)

    with pytest.raises(AssertionError, match="ranks keeps its result"):
        Counter().ranks()
    assert total(WORLD, 1) == WORLD.size


@pytest.mark.parallel
def test_attempts_that_are_not_kept_leave_no_trace():
    """A step gives the same history, whether or not another was tried and dropped before it.

    The dropped one is far too long at first: it multiplies the density by 1/(1 − 5 · 0.19) = 20.
    """
    model = heat_model(reaction=lambda rho: [5 * rho[0]])
    problem = ldg.Problem(model, unit_box(1, 8), lambda x: ufl.max_value(0.5 - x[0], 0))
    with run_of(problem, ldg.Time(1, explicit=False)) as run:
        integrator, history = run.integrator, run.history
        for _ in range(5):
            history, _ = integrator.advance(history, 1)
        before = deepcopy(history._replace(past=()))

        def next_history(plan):
            integrator.schemes.shared.pool.forget()
            return integrator.advance(history._replace(plan=plan), 1)[0]

        first = next_history(history.plan)
        discarded = next_history(Plan(dt=0.19, order=1))
        again = next_history(history.plan)
    assert discarded.statistics["error_rejections"] > first.statistics["error_rejections"]
    assert_equal_histories(first, again)
    assert_equal_histories(before, history._replace(past=()))


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::ldg_dolfinx.TrustWarning")
@pytest.mark.parametrize("name", ["front", "double-layer"])
def test_checkpoint_holds_the_whole_history(folder, name):
    problem = barenblatt_problem(2, 1, 8) if name == "front" else example(name).problem
    time = ldg.Time(0.02)
    output = {"directory": folder, "progress": False}
    with run_of(problem, time, output=ldg.Output(**output)) as original:
        original.complete()
    with run_of(problem, time, output=ldg.Output(**output, resume=True)) as resumed:
        assert_equal_histories(original.history, resumed.history)


@pytest.mark.parallel
@pytest.mark.parametrize(("mean", "automatic"), [(2, "paper"), (1.01, "edge")])
def test_scheme_that_is_named_takes_every_step(folder, mean, automatic):
    """The data's contrasts are 3 and 201, so "auto" chooses a different scheme for each.

    The closed form is the heat equation's first cosine mode, which decays at the rate π².
    """
    start = f"{mean} + cos(pi*x)"
    exact = mean + np.cos(0.3 * np.pi) * np.exp(-0.004 * np.pi**2)
    results = {}
    for scheme in ("auto", "paper", "edge"):
        tables = {"initial": {"c": start}, "space": {"scheme": scheme}, "time": {"end": 0.004}}
        result = case_of(folder, mesh={"cells": 32}, **tables).run(folder / scheme)
        results[scheme] = result
        used = automatic if scheme == "auto" else scheme
        edge_steps = result.statistics["steps"] if used == "edge" else 0
        assert result.statistics["edge_steps"] == edge_steps
        assert result.sample([0.3]).item() == pytest.approx(exact, rel=2e-4)
        assert_mass_balance(result)
    assert_same(results["auto"], results[automatic], 1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"space": {"scheme": "ldg"}}, "scheme.*paper.*edge"),
        ({"space": {"scheme": "paper"}, "initial": {"c": 0}}, "cannot hold a species"),
        ({"space": {"scheme": "edge", "regularization": 1e-6}}, "regularization"),
    ],
)
def test_scheme_that_cannot_serve_is_refused(folder, tables, message):
    with pytest.raises(ldg.InputError, match=message):
        case_of(folder, time={"end": 1}, **tables).run(folder / "run")
