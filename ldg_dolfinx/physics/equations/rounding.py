"""Rounding off the jumps and roots that a law has in the densities.

An implicit step has no solution where such a law holds a density on its threshold, as a sink does
at 0. The limit of ever sharper ramps is Filippov's solution, in which the law takes whatever value
between its two sides keeps the density there.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import ufl
from ufl import classes

from ...base.thresholds import RAMP, TRACE
from ...formulas.compiling.entries import Entries
from ...formulas.rewriting import nodes_of, substitute
from ...formulas.symbolic import Expr, finite
from ...formulas.symbols import SCHEME_SETTINGS, SETTINGS, Unknown
from ...formulas.tracing import Formula, reads

ROOT = 0.1
"""A root or a pole away from 0 is rounded over this share of a ramp. With a whole ramp, clay takes
up 0.6 % too much water; with a thousandth, Newton's method circles around the root."""

SIZES = SCHEME_SETTINGS + 1
"""Where each scheme's settings have the species' sizes."""
_TESTS = {"gt": (1, True), "ge": (-1, False), "lt": (-1, True), "le": (1, False)}
"""The sign of left − right on the open side of the threshold, and the test's value there."""


def rounded(law: Formula, ramp: Expr, loss: int = -1) -> Formula:
    """The same law where it is smooth, and on each threshold itself. Its rows are the species'.

    `ramp` is the share of a density over which it now changes. `loss` is the sign with which it
    takes a density away, or 0.
    """
    kinds = classes.Condition, classes.Sqrt, classes.Power
    nodes = (node for node in nodes_of([law.expression]) if isinstance(node, kinds))
    if not any(reads(node) and not _is_polynomial(*node.ufl_operands[1:]) for node in nodes):
        return law
    entries = np.reshape(np.array(_Rounding(law.expression, ramp, loss)(law.expression)), law.shape)
    return law.like(ufl.as_tensor(entries.tolist()))


class _Rounding(Entries):
    """A test of the state becomes a weight between 0 and 1."""

    def __init__(self, law: Expr, ramp: Expr, loss: int) -> None:
        super().__init__()
        self._law, self._ramp, self._loss, self._widths = law, ramp, loss, cache(self._widths_of)

    def operation(self, kind: str, *operands: Expr) -> Expr:
        if kind in _TESTS and reads(operands[0] - operands[1]):
            sign, beyond = _TESTS[kind]
            distance = sign * (operands[0] - operands[1])
            share = distance / _change(distance, lambda rho: self._widths(rho)[0])
            ramp = ufl.conditional(ufl.lt(share, 1), share * (2 - share), 1)
            weight = ufl.conditional(ufl.gt(distance, 0), ramp, 0)
            return weight if beyond else 1 - weight
        if kind in ("sqrt", "power") and reads(operands[0]) and not _is_polynomial(*operands[1:]):
            width = _change(operands[0], lambda rho: self._widths(rho)[1])
            return _root(width, *operands)
        logical = operands[:1] if kind == "conditional" else operands * kind.endswith("_condition")
        if all(isinstance(operand, classes.Condition) for operand in logical):
            return super().operation(kind, *operands)
        first, last = _weight(logical[0]), _weight(logical[-1])
        if kind != "conditional":
            both = first * last
            return {"and": both, "or": first + last - both, "not": 1 - first}[kind.split("_")[0]]
        _, true, false = operands  # either may be undefined where it does not hold
        between = ufl.conditional(ufl.gt(first, 0), false + first * (true - false), false)
        return ufl.conditional(ufl.lt(first, 1), between, true)

    def _widths_of(self, rho: Unknown) -> tuple[Expr, Expr]:
        """Of a ramp and of a root. At 0 they are wide only where the species' own law drains it
        faster than in proportion. Else they would keep a seed from growing."""
        size, own = _size(rho), self._law[(rho.index,) * len(self._law.ufl_shape)]
        at_zero, *beyond = (
            finite(substitute(own, {rho: share * size})) for share in (_ZERO, RAMP**4, RAMP**2)
        )
        near, far = (self._loss * (value - at_zero) for value in beyond)
        drains, ramp = ufl.gt(near, 2 * RAMP**2 * abs(far)), self._ramp
        return (
            ramp * abs(rho) + size * ufl.conditional(drains, ramp, TRACE),
            ROOT * ramp * abs(rho) + size * ufl.conditional(drains, ramp, RAMP**2),
        )


_ZERO = ufl.min_value(abs(SETTINGS[0]), 0)
"""A zero that UFL does not fold, and take the logarithm of."""


def _root(width: Expr, base: Expr, exponent: Expr = 0.5) -> Expr:
    """Just above 0 a root becomes linear, and a pole constant. Beyond, both keep their value."""
    limit = ufl.conditional(ufl.lt(exponent, 1), width, 0)
    near = ufl.And(ufl.lt(base, limit), ufl.gt(abs(ufl.sin(math.pi * exponent)), RAMP**2))
    share = ufl.conditional(ufl.gt(base, 0), base / width, 0)
    factor = ufl.conditional(ufl.And(near, ufl.gt(exponent, 0)), share, 1)
    return ufl.conditional(near, width, base) ** exponent * factor


def _change(expression: Expr, width: Callable[[Unknown], Expr]) -> Expr:
    """What moving each density by its `width` does to an expression, at most."""
    states = [node for node in nodes_of([expression]) if isinstance(node, Unknown)]
    moved = (substitute(expression, {rho: rho + width(rho)}) for rho in states)
    return sum(abs(value - expression) for value in moved)


def _size(rho: Unknown) -> Expr:
    return SETTINGS[SIZES + rho.index]


def _weight(test: Expr) -> Expr:
    return ufl.conditional(test, 1, 0) if isinstance(test, classes.Condition) else test


def _is_polynomial(exponent: Expr = None) -> bool:
    return isinstance(exponent, classes.ScalarValue) and float(exponent) in (2, 3, 4)
