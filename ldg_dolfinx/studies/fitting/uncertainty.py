"""Standard errors, and what the data cannot tell."""

from collections.abc import Sequence

import numpy as np

from ...base import notices

BLIND = 1e-5
"""A change of the parameters that shows less than this, beside the others, is not seen at all."""
_TIED = 0.995
"""At this correlation, not knowing one parameter makes the other's error ten times larger."""


def uncertainty(
    names: Sequence[str],
    values: np.ndarray,
    slopes: np.ndarray,
    misfits: np.ndarray,
    least_slopes: np.ndarray,
    *,
    is_noise_known: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the parameters' standard errors and correlations, and warn of those that are poor.

    The misfits and their `slopes`, as (measured value, parameter), are weighted. Their noise is
    taken to be independent and of one size, which is 1 if it is known. A parameter is unseen unless
    the norm of its slopes exceeds its `least_slopes`. An error that the data do not bound is
    infinite. All ranks must call it together.
    """
    norms = np.linalg.norm(slopes, axis=0)
    is_unseen = norms <= least_slopes
    norms = np.where(is_unseen, np.inf, norms)
    _, singular_values, directions = np.linalg.svd(slopes / norms, full_matrices=False)

    covariance = (directions.T / np.maximum(singular_values, BLIND**2) ** 2) @ directions
    deviations = np.sqrt(np.diag(covariance))
    correlations = np.clip(covariance / np.outer(deviations, deviations), -1, 1)

    # A parameter is free if it takes part in a direction that the data do not see.
    is_seen = singular_values >= BLIND
    is_free = is_unseen | (np.abs(directions[~is_seen]) > np.sqrt(BLIND)).any(axis=0)
    variances = ((directions[is_seen] / singular_values[is_seen, None]) ** 2).sum(axis=0)
    degrees_of_freedom = len(misfits) - is_seen.sum()
    noise = 1.0
    if not is_noise_known:
        noise = np.sqrt(misfits @ misfits / degrees_of_freedom) if degrees_of_freedom else np.inf
    errors = np.where(is_free, np.inf, noise * np.sqrt(variances) / norms)

    is_tied = (np.abs(correlations) > _TIED) | np.outer(is_free, is_free)
    _warn(names, correlations, is_unseen, is_tied, is_vague=errors > np.abs(values))
    return errors, correlations


def _warn(
    names: Sequence[str],
    correlations: np.ndarray,
    is_unseen: np.ndarray,
    is_tied: np.ndarray,
    is_vague: np.ndarray,
) -> None:
    """Warn of parameters that are unseen, tied to others, or have an error above their value.

    `is_tied` is as (parameter, parameter). Tied ones get one warning, with the first of them.
    """
    for i, name in enumerate(names):
        partners = [k for k in np.flatnonzero(is_tied[i] & ~is_unseen).tolist() if k != i]
        if is_unseen[i]:
            notices.warn(
                f"The data do not depend on '{name}', or only through the place of a jump."
            )
        elif partners and partners[0] > i:
            group = " and ".join(f"'{names[k]}'" for k in [i, *partners])
            if is_vague[i]:
                finding = f"The data cannot tell {group} apart"
            else:
                finding = f"Noise or an error of the model moves {group} far, and together"
            notices.warn(
                f"{finding}: their correlation is {correlations[i, partners[0]]:.4f}. "
                "Hold one of them, or add other measurements."
            )
        elif not partners and is_vague[i]:
            notices.warn(f"The data hardly fix '{name}': its error exceeds its value.")
