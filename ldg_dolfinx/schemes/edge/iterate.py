"""An iterate of the edge scheme."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...physics.interfaces.term import Iterate
from .means import Means


@dataclass(eq=False)
class EdgeIterate(Iterate):
    """An iterate whose coordinates X are the coefficients of the stored density P.

    The residual needs neither W nor the `means`, so each is found when it is first asked for.

    start_means: the means from which the stage set out, if it has a start.
    traces: by part, the amount that does not react.
    limits: of the density that reactions see, as (owned cell, species, lowest and highest).
    find_means, find_W: the operator's methods that compute `means` and `W`.
    """

    start_means: Means | None
    traces: np.ndarray
    limits: np.ndarray
    find_means: Callable[["EdgeIterate"], Means]
    find_W: Callable[["EdgeIterate"], np.ndarray]

    @cached_property
    def means(self) -> Means:
        return self.find_means(self)

    @cached_property
    def W(self) -> np.ndarray:
        """The coefficients of the w that belongs to P, without regard to the trusted ranges."""
        return self.find_W(self)

    @property
    def frozen_means(self) -> Means:
        """The means for coefficients that stay fixed in a stage: its start's, or else its own."""
        return self.start_means or self.means
