"""The arguments of an evaluation, besides the unknowns."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..discrete.scales import Scales


@dataclass(frozen=True, eq=False)
class Easing:
    """Ways to make a stage easier than it is. The default changes nothing.

    smoothing: extra diffusion, as a share of the problem's own.
    flattening: by cell, the rate at which a density decays to its mean.
    equilibrium: each species has the w of its contacts everywhere.
    """

    smoothing: float | None = None
    flattening: np.ndarray | None = None
    equilibrium: bool = False


PLAIN = Easing()
NO_VARIABLES = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Start:
    """The coefficients of w and the moments from which a stage sets out.

    Unless they were `solved` for, as at t = 0, W is only a guess.
    """

    W: np.ndarray
    U: np.ndarray
    solved: bool = True


@dataclass(frozen=True, eq=False)
class Context:
    """`tau` is the length of the stage. Without one, the equations are the steady ones."""

    time: float
    scales: Scales
    tau: float = math.inf
    start: Start | None = None
    easing: Easing = PLAIN
    variables: np.ndarray = field(default_factory=lambda: NO_VARIABLES)


@dataclass(frozen=True, eq=False)
class Stage:
    """The equation U(W) − `history` + τ · loss(W, time) = 0, which all formulas lead to.

    A field's is loss = 0. An `instant` one finds the fields alone, for the densities of `history`.
    With a `variable_history` the variables are unknown too, and those of the context are a guess.
    """

    context: Context
    history: np.ndarray
    instant: bool = False
    variable_history: np.ndarray | None = None

    def within(self, **changes: Any) -> "Stage":
        """The same stage, with these changes to its context."""
        return replace(self, context=replace(self.context, **changes))
