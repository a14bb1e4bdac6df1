"""One term of the loss in dU/dt + loss = 0, and what it reads and writes.

A term reads an `Iterate`, and adds its moments to a *ledger*. That is an array (account, cell with
ghosts, species, basis function), with one *account* for each kind of contribution. The loss is a
sum of the accounts, and the balances of mass and of entropy are read off them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...formulas.instant import Instant
from ..scales.scales import Scales
from .blocks import Blocks
from .context import Context, Stage

STORED, PRODUCTION, INFLOW, DIFFUSION, PENALTY, REGULARIZATION, FLOW, MEMBRANES = range(8)
"""The accounts of a ledger. assembly/packs.h relies on the order of the first four.

STORED holds U. PRODUCTION, by reactions and sources, and INFLOW, through the walls, are gains. The
others are losses. PENALTY is that of the numerical flux's penalty on jumps, and REGULARIZATION that
of the paper's term ε c_h.
"""
SIGNS = np.array([0.0, -1, -1, 1, 1, 1, 1, 1])
"""By account, the sign with which it enters the loss."""

_ACCOUNT = np.eye(len(SIGNS))
"""Each row picks one account."""

SUPPLIES = np.array(
    [
        _ACCOUNT[PRODUCTION] - _ACCOUNT[MEMBRANES],
        _ACCOUNT[INFLOW],
        -_ACCOUNT[REGULARIZATION],
    ]
)
"""The matrix from the accounts to the mass that is produced, flows in and is regularised.

A membrane counts as production, since it makes or takes a species at the border of its region.
"""
ENTROPY_RATES = np.array(
    [
        _ACCOUNT[DIFFUSION],
        _ACCOUNT[PENALTY],
        _ACCOUNT[REGULARIZATION],
        _ACCOUNT[PRODUCTION] - _ACCOUNT[FLOW],  # work
        _ACCOUNT[INFLOW] - _ACCOUNT[MEMBRANES],  # boundary_work
    ]
)
"""The matrix from the accounts, each tested with w, to the five numbers of `EntropyRates`."""


@dataclass(frozen=True, eq=False)
class Stiffness:
    """How fast the discrete equations act, for densities of some `scales`.

    The arrays are (owned cell, species).

    pull: the factor of the penalty on a Dirichlet facet. It is a diffusivity over a length in the
        paper's scheme. In the edge scheme it is 1 over a length, and the wall's condition has A.
    rates: the rate of the cell's fastest mode, per time. Reactions are not included.
    carrying: the share of those rates that terms other than diffusion add, such as a flow. It is 0
        if there is no such term.
    """

    scales: Scales
    pull: np.ndarray
    rates: np.ndarray
    carrying: np.ndarray | float


@dataclass(eq=False)
class Iterate:
    """An iterate of Newton's method, with all that the terms need to be evaluated there.

    Each scheme has a subclass, which also gives W, the coefficients of w.

    settings: the numbers that the scheme's kernels read, such as the time and the sizes.
    X: the *coordinates*, which Newton's method moves, as (owned cell, species, basis function).
        They are the coefficients of w in the paper's scheme, and those of the stored density P in
        the edge scheme.
    ghosted: X with the ghost cells.
    """

    context: Context
    settings: np.ndarray
    stiffness: Stiffness
    X: np.ndarray
    ghosted: np.ndarray

    def frozen(self, owner: object) -> Any:
        """Return what that term or operator has frozen for the stage, or None without a start."""
        frozen = self.context.frozen
        return frozen.coefficients[owner] if frozen else None


@dataclass(slots=True, eq=False)
class Evaluation:
    """The result of evaluating all terms at an `iterate`.

    ledger: this rank's share of the terms' moments, by account.
    memos: by term, what its `residual` has returned.
    U, loss: the moments of the density and of the loss, as (owned cell, species, basis function).
        They include the shares of all ranks.
    """

    iterate: Any
    ledger: np.ndarray
    memos: dict["Term", Any]
    U: np.ndarray
    loss: np.ndarray

    @property
    def W(self) -> np.ndarray:
        return self.iterate.W

    def gains(self, account: int) -> np.ndarray:
        """Return the account PRODUCTION or INFLOW on the owned cells. No other cell has any."""
        return self.ledger[account, : len(self.U)]


class FreeEnergy(NamedTuple):
    """What a gradient flow adds to the entropy. The numbers are this rank's shares.

    energy: ∫(e + ½∇ρ·κ∇ρ).
    interaction: the energy of the densities in their potential.
    scale: the magnitude of the energy's terms, which its errors are relative to.
    driving: the coefficients of the whole free energy's derivative θw + Ψ, in the shape of W.
    """

    energy: float
    interaction: float
    scale: float
    driving: np.ndarray


class Term:
    """One term of the loss. Most only have an `account`, a `residual` and a `jacobian`.

    No method changes the term. All ranks call each method together.

    account: the highest account that it writes to. A ledger ends with the highest of any term.
    in_form: whether the mixed system has it in its UFL form.
    varies: whether its `rates` depend on the time or the variables.
    replayable: whether its residual reads the iterate and the time in C routines alone, so that
        explicit stages can repeat those calls without Python.
    looks_back: whether those calls have arguments that depend on the start of the stage.
    follows_fronts: whether those arguments must be renewed whenever a front has moved.
    reaches_far: whether it has a `distant_jacobian`.
    derives: the derived fields that it computes directly. Each iterate has their due values, so
        their residual is 0, and their rows of the Jacobian only pass on the densities' changes.
    """

    account = PRODUCTION
    in_form = False
    varies = False
    replayable = False
    looks_back = False
    follows_fronts = False
    reaches_far = False
    derives: Sequence[int] = ()

    def residual(self, iterate: Any, ledger: np.ndarray) -> Any:
        """Add this rank's share of the term's moments to the ledger.

        What it returns is its *memo*: intermediate results, which `jacobian` is given.
        """

    def jacobian(self, iterate: Any, memo: Any, blocks: Blocks) -> None:
        """Add this rank's share of the derivative of the term's loss with respect to X.

        A term that writes to the account STORED adds the derivative of U/τ too.
        """

    # Most terms need none of the following.

    def freeze(self, context: Context) -> Any:
        """Compute coefficients from the start of a stage. `Iterate.frozen` then returns them."""

    def residual_in_form(self, iterate: Any, ledger: np.ndarray) -> None:
        """Add the part of its moments that the mixed system has in its UFL form."""
        if self.in_form:
            self.residual(iterate, ledger)

    def couplings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """List the `rows` and `columns` that it may give to `Blocks.add`.

        A cell with itself, and with its neighbour across a face, need not be listed.
        """
        return []

    def derive(self, X: np.ndarray, settings: np.ndarray) -> np.ndarray:
        """Return the due coefficients of the fields that it `derives`, on the owned cells."""
        raise NotImplementedError

    def distant_jacobian(self, iterate: Any, memo: Any) -> Callable[[np.ndarray], np.ndarray]:
        """Return the product with the part of its derivative that `jacobian` leaves out.

        That function takes a change of X to the change of the loss, both on the owned cells.
        """
        raise NotImplementedError

    def rates(self, scales: Scales, instant: Instant) -> np.ndarray | float:
        """Return what it adds to the rate of the fastest mode, as (owned cell, species)."""
        return 0.0

    def constrain(self, stage: Stage, residual: np.ndarray) -> None:
        """Change a stage's residual in place, so that the stage has a solution."""

    def with_levels_fixed(self, iterate: Any, update: np.ndarray) -> np.ndarray:
        """Return Newton's update of X, after fixing any level that the equations leave open.

        A *level* is a constant that could be added to an unknown without changing the residual. An
        example is the mean of a field that has no boundary value.
        """
        return update

    def energy(self, evaluation: Evaluation) -> float:
        """Return this rank's share of what it adds to the entropy."""
        return 0.0

    def free_energy(self, evaluation: Evaluation, W: np.ndarray) -> FreeEnergy | None:
        """Measure a gradient flow's solution, whose w is W. At most one term does so."""
        return None

    def check(self, evaluation: Evaluation) -> None:
        """Raise if the solution of a stage shows that the problem itself has none."""

    def forcing(self, iterate: Any, means: np.ndarray) -> np.ndarray | float:
        """Return the mass per time that it would add to a cell if all around had that cell's mean.

        The `means` and the result are (owned cell, species). This shows whether the data go on
        draining a cell that is empty.
        """
        return 0.0

    def blame(self, at_bound: bool) -> str:
        """Return a sentence on how the term may have made a run fail, or "".

        `at_bound` says whether the mixture is full or a bound was hit.
        """
        return ""
