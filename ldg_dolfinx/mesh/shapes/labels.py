"""Telling apart the regions into which some tests divide space."""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from .function import SpatialFunction

_PARTS = 6
"""A stretch of a line that interval arithmetic cannot decide is divided into so many parts."""
_DIVISIONS = 12
"""That is done at most so many times."""
_MOST_IN_DOUBT = _PARTS**2
"""The proof for a line is given up if more of its parts than this are in doubt at once."""
_LINE_WIDTH = 1e-8
"""A line is widened by this share of its length. Else it would pass where two parts only touch."""


class Labels:
    """A number, the *label*, for each combination of the truth values of some tests.

    Each test has a random code of 64 bits, and the label is the exclusive or of the codes of those
    that hold. So it is 0 where none does.

    pixel: the largest `pixel` of the tests, which is 0 if none reads an image.
    """

    def __init__(self, tests: Sequence[SpatialFunction]) -> None:
        self._tests = tests
        self._codes = np.random.PCG64(0).random_raw(len(tests))
        self.pixel = max(test.pixel() for test in tests)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the labels at points (…, axis)."""
        return self.of(test(x) for test in self._tests)

    def of(self, values_by_test: Iterable[np.ndarray]) -> np.ndarray:
        """Return the labels for these values of each test."""
        codes = (
            np.where(values > 0, code, np.uint64(0))
            for values, code in zip(values_by_test, self._codes, strict=True)
        )
        return reduce(np.bitwise_xor, codes)

    def may_change(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return whether interval arithmetic allows a change in boxes with corners (box, axis)."""
        may_change = np.zeros(len(low), bool)
        for test in self._tests:
            lowest, highest = test.bounds(low, high)
            may_change |= lowest != highest
        return may_change

    def are_constant_between(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return whether interval arithmetic proves that the label stays the same along lines.

        The lines are straight, from `start` to `end`, both as (line, axis).
        """
        count, dimension = start.shape
        first_labels = self(start)
        step = end - start
        margins = _LINE_WIDTH * np.linalg.norm(step, axis=1, keepdims=True)
        may_be_constant = np.ones(count, bool)
        # For each stretch that is still in doubt, `start` has its start and `lines` has its line.
        lines = np.arange(count)
        for _ in range(_DIVISIONS):
            step = step / _PARTS
            start = start[:, None] + np.arange(_PARTS)[:, None] * step[lines, None]
            start = start.reshape(-1, dimension)
            lines = lines.repeat(_PARTS)
            end = start + step[lines]
            may_be_constant[lines[self(end) != first_labels[lines]]] = False

            low = np.minimum(start, end) - margins[lines]
            high = np.maximum(start, end) + margins[lines]
            in_doubt = self.may_change(low, high)
            may_be_constant &= np.bincount(lines[in_doubt], minlength=count) <= _MOST_IN_DOUBT
            is_divided = in_doubt & may_be_constant[lines]
            start = start[is_divided]
            lines = lines[is_divided]
            if not len(lines):
                break
        may_be_constant[lines] = False  # these are still in doubt
        return may_be_constant
