"""The check on the entropy, for steps that no theorem covers."""

from collections.abc import Sequence
from typing import NamedTuple

from ..physics.interfaces.effect import EntropyCheck
from ..physics.interfaces.state import State
from ..schemes.pair import Schemes

_ENTROPY_ROUND_OFF = 1e-14
"""A rise of the entropy by less than this share of its value counts as round-off."""


class EntropyGuard(NamedTuple):
    """It finds the steps in which the entropy has risen. `check` says which steps it can judge."""

    schemes: Schemes
    check: EntropyCheck

    def finds_rise(
        self, old: State, recent_states: Sequence[State], order: int, *, strict: bool
    ) -> bool:
        """Whether the entropy rose by more than reactions, sources and the boundary can explain.

        The step has led from `old` to the first of the `recent_states`. The rate at which those
        terms add entropy is known only at the `recent_states`. The step had this `order`, and was
        solved to the tight tolerance if it was `strict`.

        The answer is also no if the paper's theorem covers the step, or if it cannot be checked.
        """
        new, check = recent_states[0], self.check
        scheme = self.schemes[new.scheme]
        is_proved = order == 1 and strict and check.convex and scheme.proves_entropy_decay
        is_comparable = check.across_schemes or new.scheme == old.scheme
        can_be_checked = is_comparable and order <= check.highest_order and not new.unsuited
        if is_proved or not can_be_checked:
            return False
        work = (new.time - old.time) * scheme.greatest_power(recent_states)
        solvers_error = self.schemes.shared.tolerances.tight * new.entropy_scale
        slack = solvers_error + _ENTROPY_ROUND_OFF * abs(new.entropy)
        return new.entropy - old.entropy > work + slack

    def lets_stand(self, *, has_risen: bool) -> bool:
        """Whether a step that raises the entropy stands at once, and is only counted.

        It does after an earlier one, if backward Euler would not be sure to lower the entropy
        either. The cause is then a front that the mesh does not resolve.
        """
        return has_risen and not self.check.convex

    def warning(self, *, explicit: bool) -> str:
        """The warning for a step that stands although its entropy has risen."""
        if explicit and self.check.convex:
            return (
                "The entropy rose by more than reactions and walls explain in an explicit step. "
                'The statistics count such steps. With explicit = "auto" they are taken implicitly.'
            )
        if not self.check.convex:
            return (
                "The entropy rose by more than reactions and walls explain. "
                "With attraction or an energy, it is the free energy. That decays only in short "
                "steps, and where the mesh resolves the solution. The statistics count the others."
            )
        return (
            "The entropy rose by more than reactions and walls explain, even with backward Euler. "
            "A front needs a finer mesh there. The statistics count such steps."
        )
