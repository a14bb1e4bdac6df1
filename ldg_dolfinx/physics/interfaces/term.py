"""The interface of one piece of physics in dU/dt + loss = 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...formulas.instant import Instant
from ..scales.scales import Scales
from .blocks import Blocks
from .context import Context, Stage

STORED, PRODUCTION, INFLOW, DIFFUSION, PENALTY, REGULARIZATION, FLOW, MEMBRANES = range(8)
"""The accounts of a ledger, which is an array (account, cell with ghosts, species, basis function).

STORED holds U. PRODUCTION and INFLOW are gains, and the others losses. The balances of mass and
entropy are read off them.
"""
SIGNS = np.array([0.0, -1, -1, 1, 1, 1, 1, 1])
ACCOUNT = np.eye(len(SIGNS))
"""Each row picks one account."""
SUPPLIES = np.array(
    [ACCOUNT[PRODUCTION] - ACCOUNT[MEMBRANES], ACCOUNT[INFLOW], -ACCOUNT[REGULARIZATION]]
)
"""From the accounts to the mass that is produced, flows in and is regularised. A membrane makes or
takes a species at the border of its region."""


@dataclass(frozen=True, eq=False)
class Stiffness:
    """By cell and species: the factor of the Dirichlet penalty, and the fastest mode's rate.

    `carrying` is the rate of what does not diffuse, such as a flow.
    """

    scales: Scales
    pull: np.ndarray
    rates: np.ndarray
    carrying: np.ndarray | float


@dataclass(eq=False)
class Iterate:
    """An iterate. Newton's method moves the coordinates X, which determine W.

    `ghosted` is X with the ghost cells, and `settings` are for the scheme's kernels.
    """

    context: Context
    settings: np.ndarray
    stiffness: Stiffness
    X: np.ndarray
    ghosted: np.ndarray

    def frozen(self, owner: object) -> Any:
        """What that term or operator has frozen for the stage, or None if there is no start."""
        frozen = self.context.frozen
        return frozen.coefficients[owner] if frozen else None


@dataclass(slots=True, eq=False)
class Evaluation:
    """U and `loss` are moments on the owned cells. `memos` has what each term's residual gave."""

    iterate: Any
    ledger: np.ndarray
    memos: dict["Term", Any]
    U: np.ndarray
    loss: np.ndarray

    @property
    def W(self) -> np.ndarray:
        return self.iterate.W

    def gains(self, account: int) -> np.ndarray:
        """PRODUCTION or INFLOW, which only owned cells have."""
        return self.ledger[account, : len(self.U)]


class Term:
    """No method changes the term. All ranks call each together.

    account: the last one that it writes to.
    in_form: whether the mixed system has it in its UFL form.
    varies: whether its `rates` depend on the time or the variables.
    replayable: whether its residual reads the iterate and the time in C routines alone, so that
        explicit stages can repeat those calls without Python.
    looks_back: whether those calls have arguments that depend on the start of the stage.
    follows_fronts: whether those arguments must be renewed whenever a front has moved.
    """

    account = PRODUCTION
    in_form = False
    varies = False
    replayable = False
    looks_back = False
    follows_fronts = False

    def residual(self, point: Any, ledger: np.ndarray) -> Any:
        """Add this rank's share of its moments. What it returns is its memo."""

    def jacobian(self, point: Any, memo: Any, blocks: Blocks) -> None:
        """Add this rank's share of the loss's derivative in X."""

    # Most terms need none of the following.

    def freeze(self, context: Context) -> Any:
        """The coefficients that it takes from the start of a stage, for `Iterate.frozen`."""

    def residual_in_form(self, point: Any, ledger: np.ndarray) -> None:
        """Add the part of its moments that the mixed system has in its UFL form."""
        if self.in_form:
            self.residual(point, ledger)

    def couplings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows and columns that its Jacobian may get, beyond pairs of neighbours."""
        return []

    def rates(self, scales: Scales, instant: Instant) -> np.ndarray | float:
        """What it adds to the fastest mode's, by cell and species."""
        return 0.0

    def constrain(self, stage: Stage, residual: np.ndarray) -> None:
        """Change a stage's residual in place, so that it has a solution."""

    def levelled(self, point: Any, update: np.ndarray) -> np.ndarray:
        """The update, with what the Jacobian leaves open fixed."""
        return update

    def energy(self, found: Evaluation) -> float:
        """This rank's share of what it adds to the entropy."""
        return 0.0

    def check(self, found: Evaluation) -> None:
        """Raise if a solution shows that the problem has none."""

    def forcing(self, point: Any, means: np.ndarray) -> np.ndarray | float:
        """By cell and species, the mass that it would add if all around had the same `means`."""
        return 0.0

    def blame(self, at_bound: bool) -> str:
        """A sentence on why a run may have failed, if the mixture is full or a bound was hit."""
        return ""
