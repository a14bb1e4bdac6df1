"""Rounding off the jumps and roots that a law has in the densities.

An implicit step has no solution where such a law holds a density on its threshold, as a sink does
at 0. So each jump becomes a ramp. The limit of ever sharper ramps is Filippov's solution, in which
the law takes whatever value between its two sides keeps the density there.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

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
"""The index in SETTINGS from which each scheme lists the species' sizes."""

_NARROW_ROOT = RAMP**2
"""The width of a root at 0 that does not drain its species, as a share of the species' size."""
_NEAR_PROBE = RAMP**4
_FAR_PROBE = RAMP**2
"""A law is probed at these two shares of a species' size, to see how it vanishes at 0."""
_DRAINING_RATIO = 2 * RAMP**2
"""A law drains a species if its loss at the near probe exceeds this share of that at the far one.
A loss in proportion to the density has half of this ratio."""
_LEAST_FRACTION = 1e-6
"""An exponent e counts as a whole number, whose power has no root, if |sin πe| is at most this."""
_SMOOTH_EXPONENTS = (2, 3, 4)
"""Powers with these literal exponents are left as they are."""

_OPAQUE_ZERO = ufl.min_value(abs(SETTINGS[0]), 0)
"""A zero that UFL does not recognise. It would try to take the logarithm of a literal one."""

_COMPARISONS = {"gt": (1, True), "ge": (-1, False), "lt": (-1, True), "le": (1, False)}
"""By UFL's name of a comparison: the sign of left − right on the side of the threshold that does
not include the threshold itself, and whether the comparison holds on that side."""


def rounded(law: Formula, ramp: Expr, loss: int = -1) -> Formula:
    """Round off a law, whose rows are the species'. One that is smooth is returned as it is.

    The result is the same where the law is smooth, and on each threshold itself. It reads the
    species' sizes from a scheme's settings.

    ramp: the share of a density over which a jump is spread.
    loss: the sign with which the law takes a density away, or 0 if it is no gain or loss.
    """
    if not any(_may_be_rough(node) for node in nodes_of([law.expression])):
        return law
    rounding = _Rounding(law.expression, ramp, loss)
    entries = np.reshape(np.array(rounding(law.expression)), law.shape)
    return law.like(ufl.as_tensor(entries.tolist()))


class _Widths(NamedTuple):
    """The changes of one density over which a jump and a root are rounded."""

    jump: Expr
    root: Expr


class _Rounding(Entries):
    """Rebuilds a law entry by entry. A test of the state becomes a weight between 0 and 1."""

    def __init__(self, law: Expr, ramp: Expr, loss: int) -> None:
        super().__init__()
        self._law = law
        self._ramp = ramp
        self._loss = loss
        self._widths = cache(self._find_widths)

    def operation(self, kind: str, *operands: Expr) -> Expr:
        """Rebuild one operation, from operands that are rounded already."""
        if kind in _COMPARISONS and reads(operands[0] - operands[1]):
            return self._comparison(kind, *operands)
        if kind in ("sqrt", "power") and reads(operands[0]) and not _is_polynomial(*operands[1:]):
            width = _change(operands[0], lambda rho: self._widths(rho).root)
            return _rounded_power(width, *operands)
        if kind == "conditional" and _is_weight(operands[0]):
            return _blend(*operands)
        if kind.endswith("_condition") and any(_is_weight(operand) for operand in operands):
            return _logic_of_weights(kind, *operands)
        return super().operation(kind, *operands)

    def _comparison(self, kind: str, left: Expr, right: Expr) -> Expr:
        """Return a comparison's weight. Its ramp starts at the threshold, and ends smoothly."""
        sign, holds_beyond = _COMPARISONS[kind]
        distance = sign * (left - right)
        share = distance / _change(distance, lambda rho: self._widths(rho).jump)
        ramp = ufl.conditional(ufl.lt(share, 1), share * (2 - share), 1)
        weight = ufl.conditional(ufl.gt(distance, 0), ramp, 0)
        return weight if holds_beyond else 1 - weight

    def _find_widths(self, rho: Unknown) -> _Widths:
        """Find the widths for one density: a share of its value, plus one of its size.

        The second matters near 0. It is large only where the species' own law drains it, since a
        wide ramp would otherwise keep a seed from growing.
        """
        size, ramp = SETTINGS[SIZES + rho.index], self._ramp
        drains = self._drains(rho, size)
        return _Widths(
            jump=ramp * abs(rho) + size * ufl.conditional(drains, ramp, TRACE),
            root=ROOT * ramp * abs(rho) + size * ufl.conditional(drains, ramp, _NARROW_ROOT),
        )

    def _drains(self, rho: Unknown, size: Expr) -> Expr:
        """Return the condition that a species' loss near 0 is faster than in proportion to it."""
        rank = len(self._law.ufl_shape)
        own_entry = self._law[(rho.index,) * rank]

        def law_at(share: Expr) -> Expr:
            return finite(substitute(own_entry, {rho: share * size}))

        at_zero = law_at(_OPAQUE_ZERO)
        near_loss = self._loss * (law_at(_NEAR_PROBE) - at_zero)
        far_loss = self._loss * (law_at(_FAR_PROBE) - at_zero)
        return ufl.gt(near_loss, _DRAINING_RATIO * abs(far_loss))


def _rounded_power(width: Expr, base: Expr, exponent: Expr = 0.5) -> Expr:
    """Return base^exponent, rounded off where the base is below this `width`.

    There a root becomes linear, and a pole constant. Below 0, both keep their value at 0.
    """
    limit = ufl.conditional(ufl.lt(exponent, 1), width, 0)
    is_fractional = ufl.gt(abs(ufl.sin(math.pi * exponent)), _LEAST_FRACTION)
    is_rounded = ufl.And(ufl.lt(base, limit), is_fractional)
    share = ufl.conditional(ufl.gt(base, 0), base / width, 0)
    factor = ufl.conditional(ufl.And(is_rounded, ufl.gt(exponent, 0)), share, 1)
    return ufl.conditional(is_rounded, width, base) ** exponent * factor


def _blend(weight: Expr, if_true: Expr, if_false: Expr) -> Expr:
    """Return a conditional whose test has become a weight.

    Off the ramp only one branch is used, since either may be undefined where it does not hold.
    """
    between = ufl.conditional(ufl.gt(weight, 0), if_false + weight * (if_true - if_false), if_false)
    return ufl.conditional(ufl.lt(weight, 1), between, if_true)


def _logic_of_weights(kind: str, *tests: Expr) -> Expr:
    """Return the weight of a "not", an "and" or an "or", as if weights were probabilities."""
    weights = [test if _is_weight(test) else ufl.conditional(test, 1, 0) for test in tests]
    if kind == "not_condition":
        return 1 - weights[0]
    first, second = weights
    both = first * second
    return both if kind == "and_condition" else first + second - both


def _change(expression: Expr, width: Callable[[Unknown], Expr]) -> Expr:
    """Sum the changes of an expression when each density in turn moves by its `width`."""
    densities = [node for node in nodes_of([expression]) if isinstance(node, Unknown)]
    moved = (substitute(expression, {rho: rho + width(rho)}) for rho in densities)
    return sum(abs(value - expression) for value in moved)


def _may_be_rough(node: Expr) -> bool:
    """Whether a node is a test, a root or a power of the state, which may need rounding."""
    if not isinstance(node, classes.Condition | classes.Sqrt | classes.Power):
        return False
    return bool(reads(node)) and not _is_polynomial(*node.ufl_operands[1:])


def _is_weight(test: Expr) -> bool:
    """Whether a test has been turned into a weight."""
    return not isinstance(test, classes.Condition)


def _is_polynomial(exponent: Expr = None) -> bool:
    """Whether a power with this exponent is known to be smooth. A square root has no exponent."""
    return isinstance(exponent, classes.ScalarValue) and float(exponent) in _SMOOTH_EXPONENTS
