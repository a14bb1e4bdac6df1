"""An iterate of the edge scheme."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...physics.interfaces.term import Iterate
from .means import Means


@dataclass(eq=False)
class EdgeIterate(Iterate):
    """X is the stored density P. The residual needs neither w nor the `means`, so each is found
    when it is first asked for.

    before: the means from which the stage set out, if it has a start.
    traces: by part, what does not react.
    limits: of the density that reactions see, as (owned cell, species, lowest and highest).
    """

    before: Means | None
    traces: np.ndarray
    limits: np.ndarray
    find_means: Callable[["EdgeIterate"], Means]
    find_W: Callable[["EdgeIterate"], np.ndarray]

    @cached_property
    def means(self) -> Means:
        return self.find_means(self)

    @cached_property
    def W(self) -> np.ndarray:
        return self.find_W(self)

    @property
    def outset(self) -> Means:
        return self.before or self.means
