"""The warnings of a study on several meshes: holding them back, and judging the accuracy.

Passes, fits and branches all repeat their work on better meshes. Only the warnings of the last
attempt concern the user, so each attempt's are held back. A *verdict* is the warning that the
accuracy does not hold in full.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

type HeldWarnings = list[tuple[str, type[Warning]]]
"""The text and the category of each warning, as `notices.replay` takes them."""

NOT_REACHED = "was not reached"
ONLY_RESOLVED = "holds only for how well the mesh resolves the solution"
"""What the two kinds of verdict say of the accuracy, and are recognised by."""


def is_verdict(warning: str) -> bool:
    """Whether a warning says that the accuracy does not hold in full."""
    return NOT_REACHED in warning or ONLY_RESOLVED in warning


def not_reached(accuracy: float, explanation: str) -> str:
    """Word the verdict that this accuracy was not reached."""
    return f"The accuracy {accuracy:g} {NOT_REACHED}: {explanation}"


@contextmanager
def holding_back_warnings() -> Iterator[HeldWarnings]:
    """Collect the block's warnings without showing them. The list is filled when the block ends."""
    held: HeldWarnings = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield held
    held.extend((str(warning.message), warning.category) for warning in caught)
