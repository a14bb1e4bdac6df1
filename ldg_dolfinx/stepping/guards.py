"""The check on the entropy, for steps that no theorem covers."""

from collections.abc import Sequence
from typing import NamedTuple

from ..base.thresholds import ROUND_OFF
from ..physics.interfaces.effect import EntropyCheck
from ..physics.interfaces.state import State
from ..schemes.pair import Schemes


class EntropyGuard(NamedTuple):
    """It finds the steps in which the entropy has risen, as far as the `check` goes."""

    schemes: Schemes
    check: EntropyCheck

    def objects(self, old: State, recent: Sequence[State], order: int, *, strict: bool) -> bool:
        """Whether the entropy rose by more than reactions, sources and the boundary can explain.

        Their work is known at the `recent` states only, of which the step's result is first. The
        step had this `order`, and was solved to the tight tolerance if it was `strict`.
        """
        new, check = recent[0], self.check
        scheme = self.schemes[new.scheme]
        is_proved = order == 1 and strict and check.convex and scheme.proves_entropy_decay
        is_comparable = check.across_schemes or new.scheme == old.scheme
        if is_proved or new.unsuited or order > check.highest_order or not is_comparable:
            return False
        bound, tolerance = scheme.greatest_power(recent), self.schemes.shared.tolerances.tight
        slack = tolerance * new.entropy_scale + ROUND_OFF / 10 * abs(new.entropy)
        return new.entropy - old.entropy > (new.time - old.time) * bound + slack

    def warning(self, *, explicit: bool) -> str:
        """For a step that stands all the same."""
        if explicit:
            return (
                "The entropy rose by more than reactions and walls explain in an explicit step. "
                'The statistics count such steps. With explicit = "auto" they are taken implicitly.'
            )
        if not self.check.convex:
            return (
                "The entropy rose by more than reactions and walls explain. With attraction, "
                "backward Euler lets it decay only in short steps. The statistics count the others."
            )
        return (
            "The entropy rose by more than reactions and walls explain, even with backward Euler. "
            "A front needs a finer mesh there. The statistics count such steps."
        )
