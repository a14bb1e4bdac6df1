"""The interface of unknowns that do not live on the mesh, such as the concentration in a bath.

They are not in PETSc's vector, but in the stage's context. Their rows and columns form a
border around the Jacobian, which is eliminated from each of Newton's updates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from ..scales.convergence import SLOW_CONTRACTION
from .context import Stage
from .system import Residual
from .term import Evaluation

ROUND_OFF_ERROR = 1e-7
"""A relative error of such unknowns below this may be round-off, and needs no new Jacobian."""


class BorderIteration(ABC):
    """The border's part in one solve of Newton's method.

    Each residual is passed to `follow`, and each update to `eliminate` and then to `advanced`.
    After each update, `admitted` decides whether the solve may stop. If so, `concluded` ends it.
    `admitted` first passes the relative error of the border's unknowns to `_note_error`.
    """

    def __init__(self, tight: float, loose: float) -> None:
        self._tight = tight
        self._loose = loose
        self._error = math.inf
        self._previous_error = math.inf

    @property
    def is_slow(self) -> bool:
        """Whether its unknowns converge so slowly that the Jacobian should be renewed."""
        good_enough = self._loose or ROUND_OFF_ERROR
        return self._error > max(SLOW_CONTRACTION * self._previous_error, good_enough)

    @property
    def _has_converged(self) -> bool:
        """Whether its unknowns meet the tight tolerance, or have reached their round-off."""
        is_at_round_off = self._previous_error / 2 < self._error <= ROUND_OFF_ERROR
        return self._error <= self._tight or is_at_round_off

    def _note_error(self, error: float) -> None:
        self._previous_error, self._error = self._error, error

    @property
    @abstractmethod
    def obstacle(self) -> str | None:
        """A clause that says why its equations have no single solution, if that is so."""

    @abstractmethod
    def follow(self, stage: Stage, residual: Residual) -> None:
        """Take note of a new iterate. The stage's context has the border's unknowns."""

    def condensed(self, residual: Residual, linearized: Evaluation | None) -> Residual:
        """Return the residual that was last followed, as Newton's method is to see it.

        The Jacobian was made at `linearized`, if there is one yet.
        """
        return residual

    @abstractmethod
    def eliminate(self, x: np.ndarray, update: np.ndarray, linearized: Evaluation) -> np.ndarray:
        """Return Newton's update of the vector x, with the border's unknowns free to change.

        `update` is the one for which they stay fixed. The Jacobian was made at `linearized`.
        """

    @abstractmethod
    def advanced(self, share: float) -> Stage:
        """Return the stage, with this share of the last update added to the border's unknowns."""

    @abstractmethod
    def admitted(self, solution: Evaluation | None, *, done: bool) -> Evaluation | None:
        """Return the densities' `solution` if the border's unknowns have converged too, or None.

        If the densities are `done`, it may return the iterate itself, without a correction of mass.
        """

    @abstractmethod
    def concluded(self, solution: Evaluation) -> tuple[Stage, Mapping[str, np.ndarray]]:
        """Return the stage with the unknowns' final values, and the `extras` for its state."""


class Border(ABC):
    """The rows and columns of those unknowns. Like the Jacobian, they outlast a solve."""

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
        """Begin a solve with these tolerances, of which `loose` may be 0.

        If the solve begins with an earlier Jacobian, that was made at `linearized`.
        """
