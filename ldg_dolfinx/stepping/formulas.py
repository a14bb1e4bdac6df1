"""Time formulas. They act on the moments U, so each keeps the mass, and ρ stays u(w)."""

from collections.abc import Sequence

import numpy as np

from ..formulas.extrapolation import extrapolations

# Hairer and Wanner's L-stable SDIRK method of order 4. Its last stage is the result.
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
    """τ and c in U(time) − Σ cⱼ U(pastⱼ) = τ dU/dt, for the first `order` of the times."""
    rates = [1 / (time - earlier) for earlier in past[:order]]
    tau = 1 / sum(rates)
    return tau, tau * extrapolations(time, past)[order - 1, :order] * rates


def sdirk_stage(stage: int) -> np.ndarray:
    """c in the history Σ cⱼ Uⱼ of a stage, where U₀ starts the step and Uⱼ ends stage j."""
    weights = np.linalg.solve(SDIRK[:stage, :stage].T, SDIRK[stage, :stage])
    return np.append(1 - weights.sum(), weights)


def error_weights(time: float, past: tuple[float, ...], orders: Sequence[int]) -> np.ndarray:
    """For each order of BDF, the weights of the values at `time` and at `past` in its error.

    They give the step times the defect of the formula's derivative, which is what adds up.
    """
    table, rows = extrapolations(time, past).tolist(), []
    for order in orders:
        share = (time - past[0]) / (time - past[order])
        rows.append([share, *[-share * weight for weight in table[order]]])
    return np.array(rows, float)
