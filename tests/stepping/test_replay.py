"""The tape of an explicit stage against the residual that implicit steps solve for."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from support import MILD_A, WORLD, smooth, unit_box, unstructured_square

import ldg_dolfinx as ldg
from ldg_dolfinx.physics.interfaces.context import Context, Start
from ldg_dolfinx.run import prepared
from ldg_dolfinx.schemes.edge.rate import Rate
from ldg_dolfinx.stepping.explicit.chebyshev import Chebyshev

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::ldg_dolfinx.TrustWarning")]

SKT = ldg.models.skt(MILD_A, [[1, 1, 0.5], [2, 0.5, 1]])
ONE_IMMOBILE = ldg.Model([[1, 0], [0, 0]], species=["rho1", "rho2"])


def problem(model=SKT, domain=None, **options):
    return ldg.Problem(model, domain or unstructured_square(3), smooth, **options)


def carried(velocity, **options):
    return problem(medium=ldg.Medium(weight=lambda x: 1 + x[0], velocity=velocity), **options)


def step(x, left, right):
    return ufl.conditional(x[0] < 0.5, left, right)


def peak(x, place):
    return ufl.exp(-(((x[0] - place) / 0.02) ** 2))


def skewed_squares():
    domain = unit_box(2, 3, simplices=False)
    x = domain.mesh.geometry.x
    x[:, 0] *= 1 + 0.3 * x[:, 1]
    return domain.mesh


WALLS = [
    ldg.Boundary("left", value={"rho1": lambda x, t: 0.3 + 0.2 * t * x[1]}),
    ldg.Boundary("top", flux={"rho1": lambda rho, t: t - rho[0] * rho[1]}, value={"rho2": 0.2}),
    ldg.Boundary("right", outflow=["rho1", "rho2"]),
]
MEMBRANE = ldg.Membrane(
    lambda x: x[0] < 0.5, flux={"rho1": lambda rho, rho_out, t: (1 + t) * rho[0] - rho_out[1]}
)

# Each has the term that it is there for, and the terms that may be called back.
CASES = {
    "walls": (lambda: carried([1, 0.5], boundaries=WALLS), "Walls", []),
    "narrow flux": (
        lambda: problem(
            boundaries=ldg.Boundary("top", flux={"rho1": lambda x, t: (1 + t) * peak(x, 0.4)})
        ),
        "NarrowFluxes",
        [],
    ),
    "narrow flux that moves": (
        lambda: problem(boundaries=ldg.Boundary("top", flux={"rho1": lambda x, t: peak(x, t)})),
        "NarrowFluxes",
        ["NarrowFluxes"],
    ),
    "steady source": (lambda: problem(source=lambda x: [x[0], 1]), "Source", []),
    "source in time": (lambda: problem(source=lambda x, t: [t * x[0], ufl.cos(t)]), "Source", []),
    "narrow source": (
        lambda: problem(domain=unit_box(1, 5), source=lambda x, t: [t * peak(x, 0.3), t]),
        "Source",
        [],
    ),
    "narrow source that moves": (
        lambda: problem(domain=unit_box(1, 5), source=lambda x, t: [peak(x, t), 0]),
        "Source",
        ["Source"],
    ),
    "medium": (
        lambda: problem(
            ONE_IMMOBILE,
            unit_box(2, 4),
            medium=ldg.Medium(
                weight=lambda x: 1 + x[0],
                conductivity=lambda x: [[2 + x[1], 0.5], [0.5, 1]],
                potential=lambda x: [x[1] + step(x, 0, 1), step(x, 1, 0)],
            ),
        ),
        "Contacts",
        [],
    ),
    "potential in time": (
        lambda: problem(medium=ldg.Medium(potential=lambda x, t: [t * x[0], 0])),
        "EdgeDiffusion",
        ["Walls", "EdgeDiffusion"],
    ),
    "flow in time": (
        lambda: carried(lambda x, t: [ufl.cos(5 * t) * x[1], t - x[0]], domain=skewed_squares()),
        "Flow",
        [],
    ),
    "periodic flow": (
        lambda: problem(
            domain=unit_box(2, 3, periodic=["x"]), medium=ldg.Medium(velocity={"rho2": [1, 0]})
        ),
        "Flow",
        [],
    ),
    "drift": (lambda: carried({"rho1": lambda rho: [1 - rho[0], rho[1]]}), "ShockDamping", []),
    "one cell": (
        lambda: carried(
            {"rho1": lambda t: [1 + t], "rho2": lambda rho: [rho[1]]},
            domain=unit_box(1, 1),
            source=lambda t: [t, 0],
        ),
        "Flow",
        [],
    ),
    "drift in time": (
        lambda: carried({"rho1": lambda rho, t: [t - rho[0]]}, domain=unit_box(1, 5)),
        "Drift",
        [],
    ),
    "membrane": (lambda: problem(domain=unit_box(2, 4), membranes=MEMBRANE), "MembraneFlux", []),
    "membrane of a confined species": (
        lambda: problem(
            ldg.Model([[1, 0], [0, 1]], species=["rho1", "rho2"]),
            unit_box(2, 4),
            membranes=MEMBRANE,
            confine={"rho1": lambda x: x[0] < 0.5},
        ),
        "MembraneFlux",
        [],
    ),
    "jumping A": (
        lambda: ldg.Problem(
            ldg.Model(lambda rho: ufl.conditional(rho[0] > 1, 1, 0.1), species=["u"]),
            unit_box(1, 5),
            lambda x: 0.5 + x[0],
        ),
        "Kirchhoff",
        ["Kirchhoff"],
    ),
}


def edge_operator(problem, space):
    with prepared(problem, ldg.Time(1), space, ldg.Solver(), ldg.Output()) as run:
        state = run.history.state
        return run.method.schemes.edge.operator(state.scales), state


@pytest.mark.parametrize("case", CASES)
@np.errstate(invalid="ignore")  # as in a run: an immobile species has the conductance 0/0
def test_replay_equals_the_residual_elsewhere(case, monkeypatch):
    make, present, in_python = CASES[case]
    operator, state = edge_operator(make(), ldg.Space(1))
    assert present in {type(term).__name__ for term in operator.terms}
    discretization = operator.discretization
    random = np.random.default_rng(WORLD.rank)
    called = []
    add_in_python = Rate._add_in_python

    def spy(rate, term, context):
        called.append(type(term).__name__)
        add_in_python(rate, term, context)

    def nearby():
        return state.U + discretization.masses.times(0.02 * random.normal(size=state.U.shape))

    def context_at(time, scales):
        start = Start(state.W, nearby())
        return operator.prepare(Context(state.instant.with_time(time), scales, 0.3, start))

    def check(time):
        U = nearby()
        called.clear()
        rate = formula.slope(time, U).rate
        with monkeypatch.context() as patch:  # a tape keeps this from its own time
            stiffness = operator.stiffness(context)
            patch.setattr(operator, "stiffness", lambda _: stiffness)
            loss = operator.evaluate(
                discretization.stored(U), replace(context, instant=state.instant.with_time(time))
            ).loss
        size = max(WORLD.allgather(np.abs(loss).max(initial=0)))
        error = max(WORLD.allgather(np.abs(rate + loss).max(initial=0)))
        assert error < 1e-12 * size
        assert called == in_python

    monkeypatch.setattr(Rate, "_add_in_python", spy)
    context = context_at(0.1, state.scales)
    formula = Chebyshev(operator.rate, state.U, context)
    check(0.35)
    check(0.6)
    # Terms that look back must follow a new start, and all must follow new scales.
    for scales in (state.scales, replace(state.scales, density=2 * state.scales.density)):
        context = context_at(0.7, scales)
        formula.follow(state.U, context)
        check(0.8)


def test_code_for_fixed_sizes_gives_the_same(monkeypatch):
    def loss():
        rotating = carried(lambda x: [x[1], -x[0]], domain=skewed_squares(), source=[1, 2])
        operator, state = edge_operator(rotating, ldg.Space(1))
        context = Context(state.instant.with_time(0.1), state.scales, 0.3, Start(state.W, state.U))
        return operator.evaluate(operator.discretization.stored(state.U), context).loss

    general = loss()
    monkeypatch.setattr("ldg_dolfinx.physics.assembly.cells.WORTH_COMPILING", 0)
    np.testing.assert_allclose(loss(), general, rtol=0, atol=1e-12)
