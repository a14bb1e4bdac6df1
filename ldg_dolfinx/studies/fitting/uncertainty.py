"""Standard errors, and what the data cannot tell."""

from collections.abc import Sequence

import numpy as np

from ...base import notices

_BLIND = 1e-5
"""A change of the parameters that shows less than this, beside the others, is not seen at all."""
_TIED = 0.995
"""At this correlation, not knowing one parameter makes the other's error ten times larger."""


def uncertainty(
    names: Sequence[str],
    values: np.ndarray,
    slopes: np.ndarray,
    misfits: np.ndarray,
    signal: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The errors and the correlations, for independent noise of one unknown size.

    `signal` is by how much, at least, a parameter's slopes must exceed 0. An error that the data
    do not bound is infinite.
    """
    lengths = np.linalg.norm(slopes, axis=0)
    unseen = lengths <= signal
    lengths = np.where(unseen, np.inf, lengths)
    _, strengths, axes = np.linalg.svd(slopes / lengths, full_matrices=False)
    inverse = (axes.T / np.maximum(strengths, _BLIND**2) ** 2) @ axes
    spreads = np.sqrt(np.diag(inverse))
    correlations = np.clip(inverse / np.outer(spreads, spreads), -1, 1)
    free = unseen | (np.abs(axes[strengths < _BLIND]) > np.sqrt(_BLIND)).any(axis=0)

    seen = strengths >= _BLIND
    variances = ((axes[seen] / strengths[seen, None]) ** 2).sum(axis=0)
    spare = len(misfits) - seen.sum()
    noise = np.sqrt(misfits @ misfits / spare) if spare else np.inf
    errors = np.where(free, np.inf, noise * np.sqrt(variances) / lengths)

    for i, name in enumerate(names):
        partners = [k for k in range(len(names)) if k != i and not unseen[k]]
        tied = [k for k in partners if abs(correlations[i, k]) > _TIED or (free[i] and free[k])]
        if unseen[i]:
            notices.warn(
                f"The data do not depend on '{name}', or only through the place of a jump."
            )
        elif tied and tied[0] > i:
            others = " and ".join(f"'{names[k]}'" for k in tied)
            together = f"'{name}' and {others}"
            notices.warn(
                (
                    f"The data cannot tell {together} apart"
                    if errors[i] > abs(values[i])
                    else f"Noise or an error of the model moves {together} far, and together"
                )
                + f": their correlation is {correlations[i, tied[0]]:.4f}. "
                "Hold one of them, or add other measurements."
            )
        elif not tied and errors[i] > abs(values[i]):
            notices.warn(f"The data hardly fix '{name}': its error exceeds its value.")
    return errors, correlations
