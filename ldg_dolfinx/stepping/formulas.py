"""Time formulas. They act on the moments U, so each keeps the mass, and ρ stays u(w)."""

import math
from collections.abc import Sequence

import numpy as np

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


def bdf(time: float, past: Sequence[float]) -> tuple[float, np.ndarray]:
    """τ and c in U(time) − Σ cⱼ U(pastⱼ) = τ dU/dt, of the order len(past)."""
    gaps = time - np.array(past)
    tau = 1 / (1 / gaps).sum()
    return tau, tau / gaps * extrapolation(time, past)


def sdirk_stage(stage: int) -> np.ndarray:
    """c in the history Σ cⱼ Uⱼ of a stage, where U₀ starts the step and Uⱼ ends stage j."""
    weights = np.linalg.solve(SDIRK[:stage, :stage].T, SDIRK[stage, :stage])
    return np.append(1 - weights.sum(), weights)


def extrapolation(time: float, past: Sequence[float]) -> np.ndarray:
    """The weights of values at `past` in their interpolating polynomial at `time`."""
    return np.array([math.prod((time - s) / (t - s) for s in past if s != t) for t in past], float)


def corrections(time: float, past: Sequence[float]) -> np.ndarray:
    """In each row, the weights of what one more of the values at `past` adds to `extrapolation`."""
    weights = np.zeros((len(past), len(past)))
    for count in range(1, len(past) + 1):
        weights[count - 1, :count] = extrapolation(time, past[:count])
    return weights[1:] - weights[:-1]


def error_weights(times: Sequence[float]) -> np.ndarray:
    """Weights of values at `times`, newest first, in the error of BDF of order len(times) − 2.

    They give the step times the defect of the formula's derivative, which is what adds up.
    """
    new, *past = times
    share = (new - past[0]) / (new - past[-1])
    return share * np.append(1, -extrapolation(new, past))


def combine(weights: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
    return sum(
        (weight * value for weight, value in zip(weights[1:], values[1:], strict=True)),
        weights[0] * values[0],
    )
