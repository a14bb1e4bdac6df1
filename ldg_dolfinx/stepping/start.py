"""The start from data on the edge of the admissible set.

No u(w) may have the moments of a datum that jumps inside a cell. A short first step would then
need a huge w, whose u(w) overshoots between the quadrature points. So the default regularisation
first acts alone, in a step of no duration: U(W) + ν h² C W = U₀. That keeps the mass, and solves
a convex problem.
"""

from dataclasses import replace

import numpy as np

from ..discrete.discretization import Discretization
from ..parallel import largest
from ..systems.system import Stage
from .newton import NotConverged
from .stages import StageSolver
from .state import Diagnostics, State

_STRENGTHS = 10.0 ** -np.arange(2, 11)
_OVERSHOOT = 2.0
_STEEPEST = 50.0
_INSTANT = 1e-30


def settle(
    initial: State, discretization: Discretization, stages: StageSolver, diagnostics: Diagnostics
) -> State:
    """Take the weakest ν with which the entropy does not rise and the fields stay moderate."""
    basis = discretization.basis
    stage = Stage(0.0, _INSTANT * discretization.cell_time, initial.U)
    ceiling = _OVERSHOOT * discretization.scales.density

    settled = initial
    for strength in _STRENGTHS:
        try:
            terms = stages.at_level(strength / _INSTANT, stage, settled.W)
        except NotConverged:
            continue
        found = diagnostics.state(0.0, terms, initial.supplied, 0.0)
        slopes = np.abs(found.W[..., 1:]) / discretization.scales.w[:, None]
        steep = largest(basis.comm, slopes.max(initial=0) * basis.constant) > _STEEPEST
        strays = steep or found.entropy > initial.entropy or (found.highest > ceiling).any()
        if strays and settled is not initial:
            break
        settled = replace(initial, W=found.W, U=found.U)
    return settled
