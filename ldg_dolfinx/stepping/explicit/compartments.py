"""The bulk, or the surfaces, in the course of one explicit step.

Explicit steps treat the moments of both as one flat vector, with the bulk's first.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...base.parallel import total
from ...base.thresholds import LEAK, MARGIN, NEGLIGIBLE, NOISE
from ...physics.interfaces.context import Context, Start
from ...physics.interfaces.state import SUPPLIERS, History
from ...physics.scales.norm import Norm
from ...physics.scales.sizes import Sizes
from ...schemes.edge.mending import Mended
from ...schemes.edge.operator import EdgeOperator


class Compartment:
    """What the substeps need of one of the two. All ranks call each method together.

    U is its own moments, as (owned cell, species, basis function).

    context: it has the coefficients that are frozen for now.
    sizes: the species' sizes, raised to a small share of the data's. The differences for the
        spectral radius, and the mass that the means lack, are relative to them.
    first_state: that at the start of the step.
    growth: the rate at which reactions multiply a *seed*, a density too small for the norm.
    """

    def __init__(
        self, operator: EdgeOperator, context: Context, history: History, norm: Norm, sizes: Sizes
    ) -> None:
        self.operator = operator
        self.context = context = operator.prepare(context)
        self.sizes = np.maximum(context.scales.density, NEGLIGIBLE * sizes.extent.density)
        self._history = history
        self._norm = norm
        # How readily each neighbour or wall lends mass to a cell whose mean must be mended.
        self._lenders = operator.mending.lenders(operator.stiffness(context))
        _, distances = operator.fronts.at_start(
            history.state.start, context.scales, context.instant
        )
        state = history.state._replace(scales=context.scales, front_distances=distances)
        self.first_state = state
        self.growth = state.growth if state.order else operator.seed_growth(context)
        self._norm_weights = norm.weights(state)

        # By part: the share of its mass that the means lack at the start to be admissible, and its
        # size over its largest size so far.
        self._first_shortfall = operator.fronts.shortfall(state.U, self.sizes)
        parts = operator.discretization.equations.parts
        record = np.maximum(self.sizes, history.record)
        self._shares_of_record = parts.sizes(self.sizes) / parts.sizes(record)

        self._means_at_last_renewal = self._largest_limited_means(state.U)
        self._lent = np.zeros(len(self.sizes))

    def mended(self, U: np.ndarray) -> Mended:
        return self.operator.mending(U, self._lenders)

    def error(
        self, errors: np.ndarray, U: np.ndarray, time: float, before: np.ndarray | None
    ) -> float:
        """The relative size of the `errors` of U. A brief substep gives the moments `before` it."""
        state = self.first_state
        new = state._replace(instant=state.instant.with_time(time), U=U)
        (error,) = self._norm.of_errors(
            errors[None], new, self._history, self._norm_weights, before
        )
        return error

    def is_within_bounds(self, U: np.ndarray) -> bool:
        """Whether the cells' means in U are as good as admissible, after their mending.

        The mass that they still lack may have grown by NOISE since the first substep. It may be
        LEAK in all, relative to the part's largest size so far.
        """
        shortfall = self.operator.fronts.shortfall(U, self.sizes)
        added = shortfall - self._first_shortfall
        relative_to_record = shortfall * self._shares_of_record
        return bool(added.max() <= NOISE and relative_to_record.max() <= LEAK)

    def accept(self, mended: Mended, time: float) -> bool:
        """Move on to the end of a substep, and say whether the `context` has been renewed."""
        self._lent = self._lent + mended.inflow
        # The limiter's range is frozen, and would cut off a mean that has risen beyond it.
        means = self._largest_limited_means(mended.U)
        has_outgrown_limits = (means > (1 + MARGIN) * self._means_at_last_renewal).any()
        if not (self.operator.renews_each_substep or has_outgrown_limits):
            return False
        self._means_at_last_renewal = means
        state = self.first_state
        start = Start(state.W, mended.U)  # A substep finds no w, so the first one stands in.
        context = replace(self.context, instant=state.instant.with_time(time), start=start)
        self.context = self.operator.prepare(context)
        return True

    def supplied(self, sums: np.ndarray) -> np.ndarray:
        """The mass that was added, as (supplier, species), from the integral of its rate's sums."""
        supplied = self.operator.rate.supplied(sums)
        supplied[SUPPLIERS.index("inflow")] += self._lent
        return total(self.operator.basis.comm, supplied)

    def _largest_limited_means(self, U: np.ndarray) -> np.ndarray:
        """The largest mean of each species whose peaks the limiter cuts off."""
        has_false_peaks = self.operator.limiter.has_false_peaks
        if not has_false_peaks.any():
            return np.zeros(0)
        return self.operator.discretization.largest_means(U)[has_false_peaks]


def joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Make one flat vector of the arrays. A single one is not copied."""
    if len(arrays) == 1:
        return arrays[0].ravel()
    return np.concatenate([array.ravel() for array in arrays])


def split(vector: np.ndarray, shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    """Undo `joined`, for arrays of these shapes. The results are views."""
    arrays, start = [], 0
    for shape in shapes:
        end = start + math.prod(shape)
        arrays.append(vector[start:end].reshape(shape))
        start = end
    return arrays
