"""Each scalar operation of UFL on arrays of numbers, and on arrays of intervals.

The intervals are not rounded outwards: they enclose what floating point gives, near enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

type Interval = tuple[np.ndarray, np.ndarray]


class Operation(NamedTuple):
    value: Callable[..., np.ndarray]
    bounds: Callable[..., Interval]


def _hull(*values: np.ndarray) -> Interval:
    low = high = values[0]
    for value in values[1:]:
        low, high = np.minimum(low, value), np.maximum(high, value)
    return low, high


def _unless(fails: np.ndarray, a: Interval, limit: float = np.inf) -> Interval:
    return np.where(fails, -limit, a[0]), np.where(fails, limit, a[1])


def _holds_zero(a: Interval) -> np.ndarray:
    return (a[0] <= 0) & (a[1] >= 0)


def _increasing(f: Callable, low: float = -np.inf, high: float = np.inf) -> Operation:
    def bounds(*intervals: Interval) -> Interval:
        lower, upper = zip(*intervals, strict=True)
        if np.isfinite(low):
            return f(np.clip(lower[0], low, high)), f(np.clip(upper[0], low, high))
        return f(*lower), f(*upper)

    return Operation(f, bounds)


def _erf(a: np.ndarray) -> np.ndarray:
    from scipy.special import erf  # slow to import

    return erf(a)


def _abs(a: Interval) -> Interval:
    return np.abs(np.maximum(np.maximum(a[0], -a[1]), 0)), np.maximum(-a[0], a[1])


def square(a: Interval) -> Interval:
    low, high = _abs(a)
    return low**2, high**2


def _product(a: Interval, b: Interval) -> Interval:
    for (factor, same), (low, high) in ((a, b), (b, a)):
        if factor is same and isinstance(factor, float) and factor:  # the usual case
            return (factor * low, factor * high) if factor > 0 else (factor * high, factor * low)
    products = [u * v for u in a for v in b]
    return _hull(*(np.where(p == p, p, 0) for p in products))  # 0 times anything is 0


def _division(a: Interval, b: Interval) -> Interval:
    low, high = 1 / b[1], 1 / b[0]
    inverse = np.where(b[1] == 0, -np.inf, low), np.where(b[0] == 0, np.inf, high)
    return _product(a, _unless((b[0] < 0) & (b[1] > 0), inverse))


def _power(a: Interval, b: Interval) -> Interval:
    if np.ndim(b[0]) or b[0] != b[1] or b[0] % 1:
        # A negative base has a power wherever the exponent is whole.
        signed = (a[0] < 0) & (np.floor(b[1]) >= b[0])
        base = [
            np.where(signed, size, np.maximum(u, 0)) for u, size in zip(a, _abs(a), strict=True)
        ]
        low, high = _hull(*(u**v for u in base for v in b))
        return np.where(signed, -high, low), high
    low, high = a if b[0] % 2 else _abs(a)
    power = low ** abs(b[0]), high ** abs(b[0])
    return power if b[0] >= 0 else _division((np.ones(()), np.ones(())), power)


def _passes(a: Interval, phase: float, period: float) -> np.ndarray:
    return ~(np.floor((a[0] - phase) / period) == np.floor((a[1] - phase) / period))


def _wave(f: Callable, crest: float) -> Operation:
    def bounds(a: Interval) -> Interval:
        low, high = _hull(f(a[0]), f(a[1]))
        dips, peaks = (_passes(a, phase, 2 * np.pi) for phase in (crest + np.pi, crest))
        return np.where(dips, -1.0, low), np.where(peaks, 1.0, high)

    return Operation(f, bounds)


def _tan(a: Interval) -> Interval:
    low, high = np.tan(a[0]), np.tan(a[1])
    return _unless((low > high) | (a[1] - a[0] > 3), (low, high))


def _atan2(y: Interval, x: Interval) -> Interval:
    cut = (x[0] <= 0) & np.signbit(y[0]) & (y[1] >= 0) & (y[0] < y[1])
    return _unless(cut, _hull(*(np.arctan2(u, v) for u in y for v in x)), np.pi)


def _less(f: Callable) -> Operation:
    return Operation(
        lambda a, b: f(a, b) * 1.0, lambda a, b: (f(a[1], b[0]) * 1.0, f(a[0], b[1]) * 1.0)
    )


def _swapped(operation: Operation) -> Operation:
    return Operation(lambda a, b: operation.value(b, a), lambda a, b: operation.bounds(b, a))


def _equal(a: Interval, b: Interval) -> Interval:
    return ((a[0] >= b[1]) & (a[1] <= b[0])) * 1.0, ((a[0] <= b[1]) & (a[1] >= b[0])) * 1.0


def _not(a: Interval) -> Interval:
    return 1 - a[1], 1 - a[0]


def _conditional(test: Interval, a: Interval, b: Interval) -> Interval:
    low = np.minimum(np.where(test[1] > 0, a[0], np.inf), np.where(test[0] > 0, np.inf, b[0]))
    high = np.maximum(np.where(test[1] > 0, a[1], -np.inf), np.where(test[0] > 0, -np.inf, b[1]))
    return low, high


OPERATIONS = {
    "sum": _increasing(np.add),
    "product": Operation(np.multiply, _product),
    "division": Operation(np.divide, _division),
    "power": Operation(np.power, _power),
    "abs": Operation(np.abs, _abs),
    "min_value": _increasing(np.minimum),
    "max_value": _increasing(np.maximum),
    "sqrt": _increasing(np.sqrt, 0),
    "exp": _increasing(np.exp),
    "ln": _increasing(np.log, 0),
    "erf": _increasing(_erf),
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0),
    "tan": Operation(np.tan, _tan),
    "asin": _increasing(np.arcsin, -1, 1),
    "acos": Operation(np.arccos, lambda a: _increasing(np.arccos, -1, 1).bounds(a[::-1])),
    "atan": _increasing(np.arctan),
    "atan2": Operation(np.arctan2, _atan2),
    "sinh": _increasing(np.sinh),
    "cosh": Operation(np.cosh, lambda a: _increasing(np.cosh).bounds(_abs(a))),
    "tanh": _increasing(np.tanh),
    "lt": _less(np.less),
    "le": _less(np.less_equal),
    "gt": _swapped(_less(np.less)),
    "ge": _swapped(_less(np.less_equal)),
    "eq": Operation(lambda a, b: (a == b) * 1.0, _equal),
    "ne": Operation(lambda a, b: (a != b) * 1.0, lambda a, b: _not(_equal(a, b))),
    "and_condition": _increasing(np.minimum),
    "or_condition": _increasing(np.maximum),
    "not_condition": Operation(lambda a: 1 - a, _not),
    "conditional": Operation(lambda test, a, b: np.where(test > 0, a, b), _conditional),
}
