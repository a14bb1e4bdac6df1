"""The interface of unknowns that do not live on the mesh.

They are not in PETSc's vector. Their rows and columns form a border around the Jacobian, which is
eliminated from each of Newton's updates.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from .context import Stage
from .system import Residual
from .term import Evaluation


class BorderIteration(ABC):
    """The border's part in one solve of Newton's method."""

    @property
    @abstractmethod
    def is_slow(self) -> bool:
        """Whether its unknowns converge so slowly that the Jacobian should be renewed."""

    @property
    @abstractmethod
    def obstacle(self) -> str | None:
        """A clause that says why its equations have no single solution, if that is so."""

    @abstractmethod
    def follow(self, stage: Stage, residual: Residual) -> None:
        """Take note of a new iterate. The stage's context has the border's unknowns."""

    @abstractmethod
    def eliminate(self, x: np.ndarray, update: np.ndarray, linearized: Evaluation) -> np.ndarray:
        """Newton's update of the vector x, from the `update` for fixed unknowns of the border.

        The Jacobian was made at `linearized`.
        """

    @abstractmethod
    def advanced(self, share: float) -> Stage:
        """The stage, with this share of the last update added to the border's unknowns."""

    @abstractmethod
    def admitted(self, solution: Evaluation | None, *, done: bool) -> Evaluation | None:
        """The densities' `solution`, if the border's unknowns have converged too.

        If the densities are `done`, the iterate itself may serve, without a correction of mass.
        """

    @abstractmethod
    def concluded(self, solution: Evaluation) -> tuple[Stage, Mapping[str, np.ndarray]]:
        """The stage with the final values, and the extras for its state."""


class Border(ABC):
    """It lasts from solve to solve, as the Jacobian does."""

    @abstractmethod
    def is_unknown_in(self, stage: Stage) -> bool:
        """Whether that stage solves for the border's unknowns. Else they are given."""

    @abstractmethod
    def linearize(self, stage: Stage, x: np.ndarray, residual: Residual) -> None:
        """Make its rows and columns at x, where the cells' Jacobian has just been made."""

    @abstractmethod
    def iteration(
        self, linearized: Evaluation | None, tight: float, loose: float
    ) -> BorderIteration:
        """For a solve with these tolerances, whose first Jacobian is from `linearized`, if any."""
