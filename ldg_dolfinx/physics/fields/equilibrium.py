"""Thermal equilibrium, found at once as the steady state of a problem that has no other.

A run would wait for the minorities to be generated. With a wide band gap that takes 1e40 of the
time in which they cross a cell, and no step resolves both.
"""

import numpy as np

from ...base.parallel import any_rank, largest
from ...base.thresholds import LARGEST_CHANGE, NEGLIGIBLE, NOISE
from ...mesh.spaces.reductions import peaks
from ..discretization import Discretization
from ..interfaces.context import PLAIN, Context, Easing, Stage
from ..interfaces.effect import SolverTools
from ..interfaces.state import PAPER, SUPPLIERS, Solved, State
from .contacts import contact_levels

_MOST_ITERATIONS = 300
"""A potential that has overshot comes back by one thermal voltage in each."""


def equilibrium(start: State, time: float, tools: SolverTools) -> Solved | None:
    """For a problem that is undriven, unless its reactions would take it elsewhere.

    The state gets this `time`. The mass that it has gained counts as inflow.
    """
    scales, newton = start.scales, tools.linearization(PAPER, start.scales, robust=True)
    operator, own = newton.operator, newton.operator.discretization
    basis, fields, N = own.basis, own.equations.fields, own.equations.fields.first
    per_thermal = np.abs(fields.drive[:N, N:] / scales.w[:N, None]).max(axis=0)
    instant = start.instant.with_time(time)
    stage = Stage(Context(instant, scales, time, easing=Easing(equilibrium=True)), start.U)

    # From the densities on the contacts, and the potential that goes with them.
    W = np.zeros(start.W.shape)
    W[..., 0] = np.mean(contact_levels(own), axis=0) / basis.constant
    W[:, :N] -= fields.drive[:N, N:] @ W[:, N:]
    W = W + operator.levelled(operator.iterate(W, stage.context), 0 * W)
    size = np.inf
    for _ in range(_MOST_ITERATIONS):
        found, balance, _ = newton.linearize(stage, W)
        if not size > 100 * NOISE:
            break
        update = newton.exact_update(balance)
        size = float(largest(basis.comm, (peaks(basis.at_points(update))[N:] * per_thermal).max()))
        share = min(1, LARGEST_CHANGE * (1 + np.log(max(size, 1))) / size)
        W = W + operator.levelled(found.iterate, share * update)
    newton.forget()
    if not size <= 100 * NOISE or not _reactions_rest(own, W, scales.w):
        return None
    plain = stage.within(easing=PLAIN)
    found = operator.evaluate(W, plain.context)
    state = tools.state(PAPER, found, plain, start.supplied)
    supplied = np.outer(np.equal(SUPPLIERS, "inflow"), (state.mass - start.mass) * scales.stored)
    return Solved(state._replace(dt=time, supplied=supplied, stage=stage), found)


def _reactions_rest(own: Discretization, W: np.ndarray, scale: np.ndarray) -> bool:
    """Whether they vanish at W, and oppose a change of each species."""
    equations, basis = own.equations, own.basis
    kernel = equations.kernel(
        lambda equations, w: [equations.f(equations.parts_of(w))], (equations.size,)
    )
    points, w, restless = basis.points(basis.cells), basis.at_points(W), False
    (rates,) = kernel(points, w, at=own.initial_instant)
    for i in range(equations.fields.first):
        (moved,) = kernel(
            points, w + (scale * np.eye(len(scale))[i])[:, None], at=own.initial_instant
        )
        live = ~own.voids[:, i]
        restless |= not (np.abs(rates[live, i]) <= -(NEGLIGIBLE**2) * moved[live, i]).all()
    return not any_rank(basis.comm, restless)
