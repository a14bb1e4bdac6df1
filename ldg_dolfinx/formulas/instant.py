"""The time and the variables at which formulas are evaluated."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .symbols import FIRST_VARIABLE_SETTING, SCHEME_SETTINGS, TIME_SETTING

NO_VARIABLES = np.zeros(0)

type Rounding = Callable[[np.ndarray], np.ndarray]
"""A function from the variables' values to those that the formulas see."""


class Instant:
    """The arguments of a formula that are the same at all points. It never changes.

    time: the time.
    variables: the values of the problem's variables, in their order.
    rounding: what rounds off a variable near 0 if a formula takes its root, and else None.
    """

    def __init__(
        self, time: float, variables: np.ndarray, rounding: Rounding | None = None
    ) -> None:
        self.time = time
        self.variables = variables
        self.rounding = rounding

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Instant)
            and self.time == other.time
            and self.rounding is other.rounding
            and self.variables.tolist() == other.variables.tolist()
        )

    def with_time(self, time: float) -> "Instant":
        """The instant with these variables at another time."""
        return self if time == self.time else Instant(time, self.variables, self.rounding)

    def with_variables(self, variables: np.ndarray) -> "Instant":
        """The instant at this time with other values of the variables."""
        return Instant(self.time, variables, self.rounding)

    @property
    def rounded_variables(self) -> np.ndarray:
        """The values of the variables that the formulas see."""
        return self.rounding(self.variables) if self.rounding else self.variables

    @cached_property
    def settings(self) -> np.ndarray:
        """The first entries of `SETTINGS`: the time, and a place for each possible variable."""
        settings = np.zeros(SCHEME_SETTINGS)
        settings[TIME_SETTING] = self.time
        end = FIRST_VARIABLE_SETTING + len(self.variables)
        settings[FIRST_VARIABLE_SETTING:end] = self.rounded_variables
        return settings


ANY_INSTANT = Instant(0.0, NO_VARIABLES)
"""The instant to pass to formulas that depend neither on the time nor on the variables."""
