"""The check on the entropy, for steps that no theorem covers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..constants import ROUND_OFF
from .state import State


class EntropyGuard(NamedTuple):
    """tolerance: that of Newton's method.
    convex: whether the entropy is, so that the paper's proof holds.
    highest_order: up to which the entropy's balance is known well enough to be checked.
    across_schemes: whether both schemes measure the same entropy.
    """

    tolerance: float
    convex: bool = True
    highest_order: float = math.inf
    across_schemes: bool = True

    def objects(self, old: State, recent: Sequence[State], order: int, *, strict: bool) -> bool:
        """Whether the entropy rose by more than reactions, sources and the boundary can explain.

        Their work is known at the `recent` states only, of which the step's result is first. The
        largest value plus the spread bounds it in between; where all values are negative, the
        bound is kept at most zero. The edge scheme has no exact balance of entropy, so only a rise
        counts there, against twice the positive work.
        """
        new = recent[0]
        proved = order == 1 and strict and self.convex and not new.edge
        if (
            proved
            or new.unsuited
            or order > self.highest_order
            or not (self.across_schemes or new.edge == old.edge)
        ):
            return False
        if new.edge:
            bound = 2 * max([max(state.work, 0) + max(state.boundary_work, 0) for state in recent])
        else:
            powers = [state.work + state.boundary_work for state in recent]
            bound = 2 * max(powers) - min(powers)
            bound = bound if max(powers) > 0 else min(bound, 0.0)
        slack = self.tolerance * new.entropy_scale + ROUND_OFF / 10 * abs(new.entropy)
        return new.entropy - old.entropy > (new.time - old.time) * bound + slack

    def warning(self, *, explicit: bool) -> str:
        """For a step that stands all the same."""
        if explicit:
            return (
                "The entropy rose by more than reactions and walls explain in an explicit step. "
                'The statistics count such steps. With explicit = "auto" they are taken implicitly.'
            )
        if not self.convex:
            return (
                "The entropy rose by more than reactions and walls explain. With attraction, "
                "backward Euler lets it decay only in short steps. The statistics count the others."
            )
        return (
            "The entropy rose by more than reactions and walls explain, even with backward Euler. "
            "A front needs a finer mesh there. The statistics count such steps."
        )
