"""Time formulas. They act on the moments U, so each keeps the mass, and ρ stays u(w)."""

from collections.abc import Sequence

import numpy as np

from ..formulas.extrapolation import extrapolations

# The Butcher matrix of Hairer and Wanner's L-stable SDIRK method of order 4. Its last stage is the
# result.
SDIRK = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)


def bdf(time: float, past: tuple[float, ...], order: int) -> tuple[float, np.ndarray]:
    """The backward differentiation formula for a step to `time`, from the `past`, newest first.

    Return τ and the weights c in U(time) − Σ cⱼ U(pastⱼ) = τ dU/dt, for the first `order` times.
    """
    rates = [1 / (time - earlier) for earlier in past[:order]]
    tau = 1 / sum(rates)
    return tau, tau * extrapolations(time, past)[order - 1, :order] * rates


def sdirk_stage(stage: int) -> np.ndarray:
    """The weights c in the history Σ cⱼ Uⱼ of an SDIRK stage, which is counted from 0.

    U₀ is at the start of the step, and the others are the results of the stages before this one.
    """
    # The earlier stages have Uⱼ − U₀ = dt Σₖ aⱼₖ U'ₖ. Solving that for their slopes U'ₖ leaves a
    # combination of the moments alone.
    weights = np.linalg.solve(SDIRK[:stage, :stage].T, SDIRK[stage, :stage])
    return np.append(1 - weights.sum(), weights)


def error_weights(time: float, past: tuple[float, ...], orders: Sequence[int]) -> np.ndarray:
    """For each order of BDF, the weights of the values at `time` and at `past` in its error.

    They are (order, value), with the value at `time` first. The error is the step's length times
    the defect of the formula's derivative, since that is what adds up to the final error. It is a
    share of the difference between the new value and the one that is extrapolated from order + 1
    past values.
    """
    weights_by_degree = extrapolations(time, past).tolist()
    rows = []
    for order in orders:
        share = (time - past[0]) / (time - past[order])
        rows.append([share, *[-share * weight for weight in weights_by_degree[order]]])
    return np.array(rows, float)
