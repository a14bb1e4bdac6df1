"""The check on the entropy, for steps that no theorem covers."""

from collections.abc import Sequence

from .state import State


def creates_entropy(old: State, new: State, recent: Sequence[State], tolerance: float) -> bool:
    """Whether the entropy rose by more than reactions, sources and the boundary can explain.

    Their work is known at the `recent` states only. The largest value plus the spread bounds it
    in between; where all values are negative, the bound is kept at most zero. The edge scheme
    has no exact balance of entropy, so only a rise counts there, against twice the positive work.
    """
    powers = [state.work + state.boundary_work for state in recent]
    bound = 2 * max(powers) - min(powers)
    if max(powers) <= 0:
        bound = min(bound, 0.0)
    if new.edge:
        bound = 2 * max(max(state.work, 0) + max(state.boundary_work, 0) for state in recent)
    slack = tolerance * new.entropy_scale + 1e-14 * abs(new.entropy)
    return new.entropy - old.entropy > (new.time - old.time) * bound + slack
