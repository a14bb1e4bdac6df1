"""The time and the variables at which formulas are evaluated."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .symbolic import MOST_VARIABLES

NO_VARIABLES = np.zeros(0)

type Rounding = Callable[[np.ndarray], np.ndarray]
"""From the variables' values to those that the formulas see."""


class Instant:
    """The arguments of a formula that are the same at all points. It never changes.

    time: the time.
    variables: the values of the problem's variables, in their order.
    rounding: if a formula takes the root of a variable, what rounds that off near 0. Else None.
    """

    def __init__(
        self, time: float, variables: np.ndarray, rounding: Rounding | None = None
    ) -> None:
        self.time, self.variables, self.rounding = time, variables, rounding

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Instant)
            and self.time == other.time
            and self.rounding is other.rounding
            and self.variables.tolist() == other.variables.tolist()
        )

    def with_time(self, time: float) -> "Instant":
        return self if time == self.time else Instant(time, self.variables, self.rounding)

    def with_variables(self, variables: np.ndarray) -> "Instant":
        return Instant(self.time, variables, self.rounding)

    @property
    def rounded_variables(self) -> np.ndarray:
        """The values that the formulas see."""
        return self.rounding(self.variables) if self.rounding else self.variables

    @cached_property
    def settings(self) -> np.ndarray:
        """The first entries of `SETTINGS`: the time, and a place for each possible variable."""
        settings = np.zeros(1 + MOST_VARIABLES)
        settings[0] = self.time
        settings[1 : 1 + len(self.variables)] = self.rounded_variables
        return settings


ANY_INSTANT = Instant(0.0, NO_VARIABLES)
"""For formulas that depend neither on the time nor on the variables."""
