"""The Runge-Kutta-Chebyshev formula of order 2 with error control, in NumPy.

It follows Sommeijer, Shampine and Verwer, J. Comput. Appl. Math. 88 (1997).
"""

from collections.abc import Callable

import numpy as np

type Rate = Callable[[np.ndarray], np.ndarray]

_RENEWAL = 25
"""Steps between estimates of the fastest rate of decay."""


def integrate(rate: Rate, y: np.ndarray, end: float, tolerance: float) -> np.ndarray:
    """`y` has the species first. Each one's error is relative to its own norm."""
    time, slope, steps = 0.0, rate(y), 0
    mode, axes = np.random.default_rng(0).uniform(-1, 1, y.shape), tuple(range(1, y.ndim))
    fastest, mode = _fastest(rate, y, slope, mode, 8)
    h = min(1 / fastest, end / 1000)
    while time < end:
        h = min(h, end - time)
        new = _step(rate, y, slope, h, 2 + int(np.sqrt(1.54 * h * fastest)))
        new_slope = rate(new)
        defect = 0.8 * (y - new) + 0.4 * h * (slope + new_slope)
        squares = (defect**2).sum(axis=axes) / ((new**2).sum(axis=axes) + 1e-300)
        error = np.nan_to_num(np.sqrt(squares.max()) / tolerance, nan=1e9)
        steps += 1
        if error <= 1:
            time, y, slope = end if h == end - time else time + h, new, new_slope
        if error > 1 or steps % _RENEWAL == 0:
            fastest, mode = _fastest(rate, y, slope, mode, 3)
        h *= np.clip(0.8 / (error + 1e-9) ** (1 / 3), 0.1, 5)
    return y


def _fastest(
    rate: Rate, y: np.ndarray, slope: np.ndarray, mode: np.ndarray, iterations: int
) -> tuple[float, np.ndarray]:
    """By the power method, with a margin. Also the mode, to start from next time."""
    size = 1e-7 * (np.linalg.norm(y) or 1)
    for _ in range(iterations):
        mode = rate(y + size / np.linalg.norm(mode) * mode) - slope
    return 1.3 * np.linalg.norm(mode) / size, mode


def _step(rate: Rate, y: np.ndarray, slope: np.ndarray, h: float, stages: int) -> np.ndarray:
    w0 = 1 + 2 / 13 / stages**2
    # Chebyshev's polynomials at w0, and their first two derivatives.
    T, dT, ddT = [1.0, w0], [0.0, 1.0], [0.0, 0.0]
    for _ in range(stages - 1):
        ddT.append(4 * dT[-1] + 2 * w0 * ddT[-1] - ddT[-2])
        dT.append(2 * T[-1] + 2 * w0 * dT[-1] - dT[-2])
        T.append(2 * w0 * T[-1] - T[-2])
    w1 = dT[-1] / ddT[-1]
    b = [ddT[max(j, 2)] / dT[max(j, 2)] ** 2 for j in range(stages + 1)]
    before, latest = y, y + b[1] * w1 * h * slope
    for j in range(2, stages + 1):
        mu, nu, weight = 2 * b[j] * w0 / b[j - 1], -b[j] / b[j - 2], 2 * b[j] * w1 / b[j - 1] * h
        new = weight * rate(latest) - weight * (1 - b[j - 1] * T[j - 1]) * slope
        new += (1 - mu - nu) * y + mu * latest + nu * before
        before, latest = latest, new
    return latest
