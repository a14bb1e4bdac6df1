"""An iterate of the paper's scheme."""

from dataclasses import dataclass

import numpy as np

from ...physics.interfaces.term import Iterate


@dataclass(eq=False)
class PaperIterate(Iterate):
    """X is W. `variation` is the driving entropy variable with ghosts, less its mean: G and S
    ignore constants, but their round-off on one would spoil long steps."""

    W: np.ndarray
    variation: np.ndarray
