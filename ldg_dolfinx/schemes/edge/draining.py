"""Noticing data that go on draining an empty cell, which the mending would hide."""

import numpy as np

from ...base.parallel import any_rank, total
from ...base.thresholds import NOISE
from ...physics.interfaces.operator import Operator
from ...physics.interfaces.term import PRODUCTION, Evaluation

_NOTABLE_DRAIN = 1e-3
"""An empty cell is examined if it loses more than this share of the mass that it may hold."""


def drain_of_empty_cells(operator: Operator, evaluation: Evaluation) -> np.ndarray | None:
    """Return by part the mass that reactions, sources and walls take from empty cells in a stage.

    A cell is empty if its mean is below NOISE of the size. The result is relative to the mass of
    such a density in the whole domain, so more than 1 is too much. It is None if no empty cell is
    notably drained. All ranks must call this together.
    """
    discretization, basis, iterate = operator.discretization, operator.basis, evaluation.iterate
    parts = discretization.equations.parts
    means = iterate.means.parts[: len(iterate.X)]
    scales = iterate.context.scales
    is_empty = parts.bounded & (means < NOISE * parts.sizes(scales.density))
    if not any_rank(basis.comm, is_empty.any()):
        return None

    # The noise of the species that feed this one may drain it too.
    noise = NOISE * parts.sizes(np.maximum(scales.density, scales.fed(iterate.context.time)))
    densities = means[:, : parts.species]
    notable = _NOTABLE_DRAIN * np.outer(discretization.volumes, noise)
    is_drained = is_empty & (_masses_taken(operator, evaluation, densities) > notable)
    if not any_rank(basis.comm, is_drained.any()):
        return None

    # A law that vanishes with the density still drains the points at which P is positive. So the
    # data are evaluated again, with those cells flat and their drained species exactly 0.
    cells = is_drained.any(axis=1)
    emptied = np.where(is_drained[:, : parts.species], 0, densities)
    flat_P = iterate.X.copy()
    flat_P[cells] = 0
    flat_P[cells, :, 0] = emptied[cells] / basis.constant
    at_flat_P = operator.evaluate(flat_P, iterate.context)
    losses = _masses_taken(operator, at_flat_P, flat_P[..., 0] * basis.constant)
    masses = total(basis.comm, np.maximum(losses * is_drained, 0).sum(axis=0))
    return masses / (noise * discretization.volume)


def _masses_taken(operator: Operator, evaluation: Evaluation, means: np.ndarray) -> np.ndarray:
    """Return the mass that the data take in the stage, as (owned cell, part).

    `means` has the densities, as (owned cell, species).
    """
    gains = operator.basis.integrals(evaluation.gains(PRODUCTION))
    for term in operator.terms:
        gains = gains + term.forcing(evaluation.iterate, means)
    slopes = operator.discretization.equations.parts.slopes
    return -evaluation.iterate.context.tau * gains @ slopes.T
