"""Thermal equilibrium, found at once as the steady state of a problem that has no other.

A run would wait for the minorities to be generated. With a wide band gap that takes 1e40 of the
time in which they cross a cell, and no step resolves both.
"""

import numpy as np

from ...base.parallel import any_rank, largest
from ...base.thresholds import LARGEST_CHANGE
from ...mesh.spaces.reductions import peaks
from ..discretization import Discretization
from ..interfaces.context import PLAIN, Context, Easing, Stage
from ..interfaces.effect import Linearization, SolverTools
from ..interfaces.state import PAPER, SUPPLIERS, Solved, State
from .contacts import contact_levels

_MOST_ITERATIONS = 300
"""Newton's method gets so many, since a potential that has overshot comes back by only one thermal
voltage in each."""
_TOLERANCE = 1e-8
"""It has converged once an update of the fields is at most so many thermal voltages."""
_REACTION_AT_REST = 1e-6
"""A reaction is at rest if it is at most this share of the loss that a rise of w by its scale
would bring about."""


def equilibrium(start: State, time: float, tools: SolverTools) -> Solved | None:
    """Find the thermal equilibrium of a problem that is undriven. All ranks call it together.

    The result is None if Newton's method fails, or if the reactions would take the state elsewhere.
    The state gets this `time`. The mass that it has gained since the `start` counts as inflow.
    """
    scales = start.scales
    newton = tools.linearization(PAPER, scales, robust=True)
    operator = newton.operator
    context = Context(start.instant.with_time(time), scales, time, easing=Easing(equilibrium=True))
    stage = Stage(context, start.U)

    guess = _state_of_contacts(operator.discretization, start.W.shape)
    # Even an update of 0 moves a floating field to its mean.
    guess = guess + operator.with_levels_fixed(
        operator.iterate(guess, context), np.zeros_like(guess)
    )
    W = _solve(newton, stage, guess)
    if W is None or not _reactions_rest(operator.discretization, W, scales.w):
        return None

    plain_stage = stage.within(easing=PLAIN)
    evaluation = operator.evaluate(W, plain_stage.context)
    state = tools.state(PAPER, evaluation, plain_stage, start.supplied)
    supplied = np.zeros((len(SUPPLIERS), len(state.mass)))
    supplied[SUPPLIERS.index("inflow")] = (state.mass - start.mass) * scales.stored
    return Solved(state._replace(dt=time, supplied=supplied, stage=stage), evaluation)


def _state_of_contacts(discretization: Discretization, shape: tuple[int, ...]) -> np.ndarray:
    """Return the W that has the contacts' w everywhere, and fields midway between theirs."""
    fields = discretization.equations.fields
    N = fields.first
    W = np.zeros(shape)
    W[..., 0] = np.mean(contact_levels(discretization), axis=0) / discretization.basis.constant
    W[:, :N] -= fields.drive[:N, N:] @ W[:, N:]  # This turns the species' w into their μ.
    return W


def _solve(newton: Linearization, stage: Stage, W: np.ndarray) -> np.ndarray | None:
    """Solve the stage by a damped Newton's method from W, or return None if that fails."""
    operator = newton.operator
    basis, fields = operator.discretization.basis, operator.discretization.equations.fields
    N = fields.first
    # By field, the inverse of its thermal voltage, which changes some species' w by its scale.
    per_thermal = np.abs(fields.drive[:N, N:] / stage.context.scales.w[:N, None]).max(axis=0)
    size = np.inf  # It is that of the last update of the fields, in thermal voltages.
    for _ in range(_MOST_ITERATIONS):
        evaluation, balance, _ = newton.linearize(stage, W)
        if size <= _TOLERANCE:
            break
        update = newton.exact_update(balance)
        size = float(largest(basis.comm, (peaks(basis.at_points(update))[N:] * per_thermal).max()))
        # The densities are exponentials, so a large update is cut to about its logarithm.
        share = min(1, LARGEST_CHANGE * (1 + np.log(max(size, 1))) / size)
        W = W + operator.with_levels_fixed(evaluation.iterate, share * update)
    newton.forget()
    return W if size <= _TOLERANCE else None


def _reactions_rest(discretization: Discretization, W: np.ndarray, w_scales: np.ndarray) -> bool:
    """Say whether the reactions vanish at W, and oppose a rise of each species."""
    equations, basis = discretization.equations, discretization.basis
    instant = discretization.initial_instant
    kernel = equations.kernel(
        lambda equations, w: [equations.f(equations.parts_of(w))], (equations.size,)
    )
    points, w = basis.points(basis.cells), basis.at_points(W)
    (rates,) = kernel(points, w, at=instant)
    is_restless = False
    for i in range(equations.fields.first):
        raised = w.copy()
        raised[:, i] += w_scales[i]
        (rates_if_raised,) = kernel(points, raised, at=instant)
        present = ~discretization.voids[:, i]
        allowed = -_REACTION_AT_REST * rates_if_raised[present, i]
        is_restless |= not (np.abs(rates[present, i]) <= allowed).all()
    return not any_rank(basis.comm, is_restless)
