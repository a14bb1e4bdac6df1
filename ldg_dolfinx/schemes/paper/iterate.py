"""An iterate of the paper's scheme."""

from dataclasses import dataclass

import numpy as np

from ...physics.interfaces.term import Iterate


@dataclass(eq=False)
class PaperIterate(Iterate):
    """An iterate whose coordinates X are the coefficients of w.

    W: those coefficients, as (owned cell, species, basis function). A mass correction shifts them,
        and leaves X as it is. With fields they are those of μ, which lacks the fields' share of w.
    variation: the entropy variable that drives the fluxes, less its mean over all cells, as (cell
        with ghosts, species, basis function). The gradient and the penalty ignore constants, but
        their round-off on one would spoil long steps.
    """

    W: np.ndarray
    variation: np.ndarray
