"""A variable, as a user states it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ...base import validation
from ...base.errors import InputError
from ...base.validation import check_name
from ...formulas.symbolic import Data, is_parameter


@dataclass(frozen=True)
class Variable:
    """A single number that is solved for with the densities.

    `rate` is its derivative in time. Or else it is such that `balance` is 0, and `initial` is a
    guess. Both are functions of any of `measure`, `t` and `variables`, a vector in the problem's
    order. The model, the source, the velocity and all laws and values may name `variables` too.

    `measure.integral(f)`, `measure.integral(f, boundary)` and `measure.at(f, *point)` take a
    function of `rho`, `x` and `t`. `measure.inflow(species, boundary)` is a rate as in fluxes.csv.
    Boundaries are numbered from 1.
    """

    name: str
    initial: float
    _: KW_ONLY
    rate: Data = None
    balance: Data = None

    def __post_init__(self) -> None:
        check_name("variable", self.name)
        if (self.rate is None) == (self.balance is None):
            raise InputError(f"The variable '{self.name}' needs either a rate or a balance.")
        initial = float(self.initial) if is_parameter(self.initial) else self.initial
        object.__setattr__(self, "initial", validation.number("initial", initial))


def initial_values(variables: Sequence[Variable]) -> np.ndarray:
    return np.array([variable.initial for variable in variables], float)


def have_rates(variables: Sequence[Variable]) -> np.ndarray:
    """Say by variable whether it has a rate, and not a balance."""
    return np.array([variable.rate is not None for variable in variables], bool)
