"""What the systems need of a scheme: the paper's, or the one for the edge."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.basis import Basis
from ..discrete.scales import Scales
from ..forms.walls import Wall
from ..symbolic import Expr
from .system import Stage

if TYPE_CHECKING:
    from ..fields.constraints import Constraints
    from .boundary import BoundaryTerms


@dataclass(frozen=True)
class Evaluation:
    """The terms of dU/dt + `loss` = 0 at the coefficients W, as moments on the owned cells.

    remainder: this rank's share, with ghosts, of the terms of the loss that are not UFL forms.
    rates: this rank's shares of W·loss and what it consists of, by the names of a `State`.
    regularization_mass: this rank's share of the rate of mass from εC.
    mass: the same of ∫u(w).
    wall_q: the moments of q in the cells that have a Dirichlet facet.
    """

    W: np.ndarray
    U: np.ndarray
    loss: np.ndarray
    production: np.ndarray
    inflow: np.ndarray
    remainder: np.ndarray
    rates: dict[str, float]
    regularization_mass: np.ndarray
    mass: np.ndarray
    wall_q: np.ndarray


class Scaling(NamedTuple):
    """The Jacobian of U/τ + loss is wanted, with these factors by species."""

    tau: float
    rows: np.ndarray
    columns: np.ndarray

    def of(self, blocks: np.ndarray) -> np.ndarray:
        """Scale (cell, member, i, a, member, j, b), where single members need no axis."""
        between = (1,) * (1 + (blocks.ndim == 7))
        factors = np.outer(self.rows, self.columns)
        return blocks * factors.reshape(len(self.rows), *between, len(self.columns), 1)


class Blocks(Protocol):
    def add(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        coarse: bool = True,
        pairs: np.ndarray | None = None,
    ) -> None:
        """Add (cell, member, i, a, member, j, b). Members numbered −1 are left out.

        Without `coarse`, the term is left out of the coarse level. With `pairs`
        of species, all others are zero, and the values are (cell, pair, member, a, member, b).
        """


def own_pairs(species: int) -> np.ndarray:
    return np.arange(species).repeat(2).reshape(-1, 2)


def with_all_pairs(
    values: np.ndarray, pairs: np.ndarray, species: int, height: int, width: int
) -> np.ndarray:
    """Values for some `pairs`, as `Blocks.add` takes them without."""
    cells = len(values)
    size = math.isqrt(values.size // max(cells * len(pairs) * height * width, 1))
    dense = np.zeros((cells, height, species, size, width, species, size))
    listed = values.reshape(cells, len(pairs), height, size, width, size)
    dense[:, :, pairs[:, 0], :, :, pairs[:, 1]] = listed.swapaxes(0, 1)
    return dense


class Scheme[E: Evaluation](Protocol):
    """Newton's method moves its *coordinates* X, an array of the shape of W that determines W."""

    basis: Basis
    volumes: np.ndarray
    scales: Scales
    walls: list[Wall]
    boundary: "BoundaryTerms"
    constraints: "Constraints"
    load: np.ndarray
    """The moments of the source."""
    pull: np.ndarray
    """The factor of the Dirichlet penalty, by cell and species."""
    stiffness: np.ndarray
    """The rate of the fastest diffusive mode, by cell and species."""

    revision: int
    """It changes with the equations, so that no Jacobian outlives them."""

    def rescale(self, scales: Scales) -> None: ...

    def set_time(self, time: float) -> None: ...

    def evaluate(self, X: np.ndarray) -> E: ...

    def coordinates(self, W: np.ndarray, U: np.ndarray) -> np.ndarray:
        """Those of a state that this scheme made."""

    def ease(self, share: float) -> None:
        """Stop correcting what lies beyond the edge by less than this share of its size."""

    def guess(self, X: np.ndarray, predicted: np.ndarray, tau: float) -> np.ndarray:
        """Where to start instead of `predicted`, in a step from X."""

    def restrained(
        self, X: np.ndarray, update: np.ndarray, tau: float, *, wary: bool = False
    ) -> tuple[np.ndarray, bool]:
        """What to add to X instead of Newton's `update`, and whether that falls short of it.

        It is `wary` once the iteration has been seen to circle, and each Jacobian is then new.
        """

    def blurs(self, stage: Stage) -> bool:
        """Whether round-off in the matrix may hide a slow mode that differences would show."""

    def may_stop(self, evaluation: E, residual: np.ndarray) -> bool:
        """Whether an iterate within a loose tolerance is safe near the edge too."""

    def units(self, sizes: np.ndarray) -> list[np.ndarray]:
        """By species, the units of X and of the other fields, for densities of these sizes."""

    def fields(self, evaluation: E) -> list[np.ndarray]:
        """The coefficients of the mixed system's other fields."""

    def prepare(self) -> None:
        """Compile what `add_jacobian` needs."""

    def couplings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows and columns of all that the Jacobian may get."""

    def add_jacobian(self, evaluation: E, scaling: Scaling, blocks: Blocks) -> None: ...

    def spreads(self, evaluation: E, tau: float) -> np.ndarray | None:
        """By cell and species, whether a change spreads so far that a coarse level should act."""

    def add_remainder(self, evaluation: E, scaling: Scaling, blocks: Blocks) -> np.ndarray | None:
        """Add the remainder's Jacobian alone. Return dW/dX by cell, unless X is W."""

    def weak_form(
        self,
        fields: Sequence[Expr],
        tests: Sequence[Expr],
        walls: Mapping[ufl.Measure, Wall],
        tau: Expr,
        w: fem.Function,
        pull: Expr,
    ) -> ufl.Form:
        """The mixed system, without the history, the source and the remainder."""


def inflows[E: Evaluation](scheme: Scheme[E], X: np.ndarray) -> np.ndarray:
    """This rank's share of the rates, as (wall, species)."""
    found = scheme.evaluate(X)
    return scheme.boundary.by_wall(X, found.wall_q, found.inflow)
