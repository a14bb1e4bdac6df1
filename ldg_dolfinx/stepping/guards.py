"""Checks on steps that no theorem covers: those of order above 1, and those outside (H2b)."""

from collections.abc import Sequence

import numpy as np
import ufl

from ..discrete.discretization import Discretization
from ..jit.kernel import Kernel
from ..parallel import total
from ..symbolic import entries
from ..systems.reduced import Evaluation
from .newton import NotConverged
from .state import State

_HISTORY_SLACK = 1e-6
_UNDERFLOW = 700
_WEAKEST_FORCE = 1e-9
"""In typical masses per diffusion time. The regularisation lets less through an absorbing wall."""


class Admissibility:
    """Whether a formula's combination of past moments has admissible means in all cells.

    Beside a vacuum the means are of the size of the regularisation and of either sign, and the
    step absorbs that, so there is some slack.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._discretization = discretization
        entropy = discretization.physics.entropy
        self._parts = Kernel(
            lambda rho: [ufl.as_vector(entropy.complete(entries(rho)))], (entropy.size,)
        )

    def holds(self, history: np.ndarray) -> bool:
        discretization = self._discretization
        means = discretization.basis.integrals(history) / discretization.volumes[:, None]
        (parts,) = self._parts.at(means)
        outside = parts < -_HISTORY_SLACK * discretization.scales.inner_state
        return not total(discretization.comm, outside[:, discretization.physics.bounded].sum())


def creates_entropy(old: State, new: State, recent: Sequence[State], tolerance: float) -> bool:
    """Whether the entropy rose by more than reactions, sources and the boundary can explain.

    Their work is known at the `recent` states only. The largest value plus the spread bounds it
    in between; where all values are negative, the bound is kept at most zero.
    """
    powers = [state.work + state.boundary_work for state in recent]
    bound = 2 * max(powers) - min(powers)
    if max(powers) <= 0:
        bound = min(bound, 0.0)
    slack = tolerance * new.entropy_scale + 1e-14 * abs(new.entropy)
    return new.entropy - old.entropy > (new.time - old.time) * bound + slack


def check_bounds_unforced(discretization: Discretization, terms: Evaluation) -> None:
    """Fail if the data push a density outward where it sits on the edge to the last digit.

    The regularisation would give such a step a solution, but not one of the user's problem.
    """
    physics, scales = discretization.physics, discretization.scales
    w = terms.W[..., 0] * discretization.basis.constant / scales.w
    outward = np.sign(w) * discretization.basis.integrals(terms.production + terms.inflow)
    rates = total(discretization.comm, np.where(np.abs(w) > _UNDERFLOW, outward.clip(0), 0).sum(0))
    shares = rates * discretization.diffusion_times / discretization.volume / scales.density
    shares *= physics.bounded[: physics.size]
    if shares.max() > _WEAKEST_FORCE:
        raise NotConverged(
            f"'{physics.model.species[shares.argmax()]}' is forced out of its bounds"
        )
