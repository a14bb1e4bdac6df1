"""The one table of UFL's scalar operations: each in C, on arrays of numbers, and on intervals.

The intervals are not rounded outwards: they enclose what floating point gives, near enough. On
arrays, the truth values are 0.0 and 1.0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

type Interval = tuple[np.ndarray, np.ndarray]
"""The lower and the upper ends of some intervals. Below, a[0] is the lower and a[1] the upper."""

COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
"""The operations that make a truth value of two numbers."""
CONNECTIVES = ("and_condition", "or_condition", "not_condition")
"""The operations that make a truth value of other truth values."""

_WIDEST_BRANCH_OF_TAN = 3
"""An interval that is wider than this, which is a little less than π, is taken to hold a pole."""


class Operation(NamedTuple):
    """The three forms of one operation.

    code: a C expression, with {} for each operand.
    value: the function of arrays.
    bounds: the function of intervals, whose result encloses all values on them.
    """

    code: str
    value: Callable[..., np.ndarray]
    bounds: Callable[..., Interval]


def _hull(*values: np.ndarray) -> Interval:
    """The least interval that holds all the values."""
    low = high = values[0]
    for value in values[1:]:
        low = np.minimum(low, value)
        high = np.maximum(high, value)
    return low, high


def _widened_where(condition: np.ndarray, a: Interval, limit: float = np.inf) -> Interval:
    """[−limit, limit] where the condition holds, and `a` elsewhere."""
    return np.where(condition, -limit, a[0]), np.where(condition, limit, a[1])


def _increasing(code: str, f: Callable, domain: tuple[float, float] | None = None) -> Operation:
    """An operation that increases in each operand. One with a single operand may have a domain."""

    def bounds(*intervals: Interval) -> Interval:
        lower, upper = zip(*intervals, strict=True)
        if domain is not None:
            return f(np.clip(lower[0], *domain)), f(np.clip(upper[0], *domain))
        return f(*lower), f(*upper)

    return Operation(code, f, bounds)


def _erf(a: np.ndarray) -> np.ndarray:
    from scipy.special import erf  # It is slow to import.

    return erf(a)


def _abs(a: Interval) -> Interval:
    # The outer abs turns −0 into 0.
    return np.abs(np.maximum(np.maximum(a[0], -a[1]), 0)), np.maximum(-a[0], a[1])


def square(a: Interval) -> Interval:
    """The bounds of x·x, which are tighter than those of a product of two unrelated factors."""
    low, high = _abs(a)
    return low**2, high**2


def _product(a: Interval, b: Interval) -> Interval:
    # Usually one factor is a number other than 0, which both of its ends then are.
    for (factor, other_end), (low, high) in ((a, b), (b, a)):
        if factor is other_end and isinstance(factor, float) and factor:
            return (factor * low, factor * high) if factor > 0 else (factor * high, factor * low)
    products = [u * v for u in a for v in b]
    # 0 times infinity gives NaN, which is not equal to itself, and counts as 0.
    return _hull(*(np.where(product == product, product, 0) for product in products))


def _division(a: Interval, b: Interval) -> Interval:
    inverse = np.where(b[1] == 0, -np.inf, 1 / b[1]), np.where(b[0] == 0, np.inf, 1 / b[0])
    changes_sign = (b[0] < 0) & (b[1] > 0)
    return _product(a, _widened_where(changes_sign, inverse))


def _power(base: Interval, exponent: Interval) -> Interval:
    lowest, highest = exponent
    is_one_whole_number = not np.ndim(lowest) and lowest == highest and not lowest % 1
    return _whole_power(base, lowest) if is_one_whole_number else _general_power(base, exponent)


def _whole_power(base: Interval, exponent: np.ndarray) -> Interval:
    """The bounds of a power whose exponent is a single whole number."""
    low, high = base if exponent % 2 else _abs(base)
    power = low ** abs(exponent), high ** abs(exponent)
    return power if exponent >= 0 else _division((np.ones(()), np.ones(())), power)


def _general_power(base: Interval, exponent: Interval) -> Interval:
    """The bounds of any power. A negative base has one wherever the exponent is whole."""
    holds_whole_exponent = np.floor(exponent[1]) >= exponent[0]
    has_either_sign = (base[0] < 0) & holds_whole_exponent
    magnitudes = [
        np.where(has_either_sign, magnitude, np.maximum(end, 0))
        for end, magnitude in zip(base, _abs(base), strict=True)
    ]
    low, high = _hull(*(u**v for u in magnitudes for v in exponent))
    return np.where(has_either_sign, -high, low), high


def _holds_phase(a: Interval, phase: float) -> np.ndarray:
    """Whether the interval holds phase + 2πk for some whole k."""
    period = 2 * np.pi
    return np.floor((a[0] - phase) / period) != np.floor((a[1] - phase) / period)


def _wave(code: str, f: Callable, crest: float) -> Operation:
    """The sine or the cosine, which is 1 at the `crest`."""

    def bounds(a: Interval) -> Interval:
        low, high = _hull(f(a[0]), f(a[1]))
        holds_trough = _holds_phase(a, crest + np.pi)
        holds_crest = _holds_phase(a, crest)
        return np.where(holds_trough, -1.0, low), np.where(holds_crest, 1.0, high)

    return Operation(code, f, bounds)


def _tan(a: Interval) -> Interval:
    low, high = np.tan(a[0]), np.tan(a[1])
    holds_pole = (low > high) | (a[1] - a[0] > _WIDEST_BRANCH_OF_TAN)
    return _widened_where(holds_pole, (low, high))


def _acos(a: Interval) -> Interval:
    return np.arccos(np.clip(a[1], -1, 1)), np.arccos(np.clip(a[0], -1, 1))


def _atan2(y: Interval, x: Interval) -> Interval:
    meets_cut = (x[0] <= 0) & np.signbit(y[0]) & (y[1] >= 0) & (y[0] < y[1])
    at_corners = _hull(*(np.arctan2(u, v) for u in y for v in x))
    return _widened_where(meets_cut, at_corners, np.pi)


def _cosh(a: Interval) -> Interval:
    low, high = _abs(a)
    return np.cosh(low), np.cosh(high)


def _less(code: str, f: Callable) -> Operation:
    """The comparison < or ≤. Its lower bound says if it must hold, and its upper one if it may."""
    return Operation(
        code,
        value=lambda a, b: f(a, b) * 1.0,
        bounds=lambda a, b: (f(a[1], b[0]) * 1.0, f(a[0], b[1]) * 1.0),
    )


def _greater(code: str, f: Callable) -> Operation:
    """The comparison > or ≥, with bounds as for `_less`."""
    return Operation(
        code,
        value=lambda a, b: f(a, b) * 1.0,
        bounds=lambda a, b: (f(a[0], b[1]) * 1.0, f(a[1], b[0]) * 1.0),
    )


def _equal(a: Interval, b: Interval) -> Interval:
    must_hold = (a[0] >= b[1]) & (a[1] <= b[0])
    may_hold = (a[0] <= b[1]) & (a[1] >= b[0])
    return must_hold * 1.0, may_hold * 1.0


def _not(a: Interval) -> Interval:
    return 1 - a[1], 1 - a[0]


def _conditional(test: Interval, a: Interval, b: Interval) -> Interval:
    """The hull of those branches that may be taken: `a` if the test holds, and else `b`."""
    must_hold = test[0] > 0
    may_hold = test[1] > 0
    low = np.minimum(np.where(may_hold, a[0], np.inf), np.where(must_hold, np.inf, b[0]))
    high = np.maximum(np.where(may_hold, a[1], -np.inf), np.where(must_hold, -np.inf, b[1]))
    return low, high


OPERATIONS = {
    "sum": _increasing("{} + {}", np.add),
    "product": Operation("{} * {}", np.multiply, _product),
    "division": Operation("{} / {}", np.divide, _division),
    "power": Operation("pow({}, {})", np.power, _power),
    "abs": Operation("fabs({})", np.abs, _abs),
    "min_value": _increasing("fmin({}, {})", np.minimum),
    "max_value": _increasing("fmax({}, {})", np.maximum),
    "sqrt": _increasing("sqrt({})", np.sqrt, domain=(0, np.inf)),
    "exp": _increasing("exp({})", np.exp),
    "ln": _increasing("log({})", np.log, domain=(0, np.inf)),
    "erf": _increasing("erf({})", _erf),
    "sin": _wave("sin({})", np.sin, crest=np.pi / 2),
    "cos": _wave("cos({})", np.cos, crest=0),
    "tan": Operation("tan({})", np.tan, _tan),
    "asin": _increasing("asin({})", np.arcsin, domain=(-1, 1)),
    "acos": Operation("acos({})", np.arccos, _acos),
    "atan": _increasing("atan({})", np.arctan),
    "atan2": Operation("atan2({}, {})", np.arctan2, _atan2),
    "sinh": _increasing("sinh({})", np.sinh),
    "cosh": Operation("cosh({})", np.cosh, _cosh),
    "tanh": _increasing("tanh({})", np.tanh),
    "lt": _less("{} < {}", np.less),
    "le": _less("{} <= {}", np.less_equal),
    "gt": _greater("{} > {}", np.greater),
    "ge": _greater("{} >= {}", np.greater_equal),
    "eq": Operation("{} == {}", lambda a, b: (a == b) * 1.0, _equal),
    "ne": Operation("{} != {}", lambda a, b: (a != b) * 1.0, lambda a, b: _not(_equal(a, b))),
    "and_condition": _increasing("!!{} & !!{}", np.minimum),
    "or_condition": _increasing("!!{} | !!{}", np.maximum),
    "not_condition": Operation("!{}", lambda a: 1 - a, _not),
    "conditional": Operation(
        "{} ? {} : {}", lambda test, a, b: np.where(test > 0, a, b), _conditional
    ),
}
"""The operations that can be both compiled and analysed, by UFL's names."""

_ONLY_IN_C = {
    "bessel_j": "jn({}, {})",
    "bessel_y": "yn({}, {})",
    "read": "*(const double*)(long){}",
}
"""The operations that can only be compiled. To an analysis, their values may be anything."""

C_CODE = {kind: operation.code for kind, operation in OPERATIONS.items()} | _ONLY_IN_C
"""The C expression of each operation that a kernel may hold."""
