"""A scheme's equations on a mesh: the sum of its terms."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...base.last_result import keeps_last_result
from ...formulas.instant import ANY_INSTANT, Instant
from ...formulas.symbolic import Expr
from ...mesh.spaces.reductions import combine
from ..discretization import Discretization
from ..scales.scales import Scales
from ..walls.forms import Wall
from .blocks import Blocks
from .context import Context, Frozen, Stage, Start, TrustedRanges
from .diffusion import Diffusion
from .term import (
    ACCOUNT,
    DIFFUSION,
    FLOW,
    INFLOW,
    MEMBRANES,
    PENALTY,
    PRODUCTION,
    REGULARIZATION,
    SIGNS,
    STORED,
    SUPPLIES,
    Evaluation,
    Iterate,
    Stiffness,
    Term,
)

_RATES = np.array(
    [
        *ACCOUNT[[DIFFUSION, PENALTY, REGULARIZATION]],
        ACCOUNT[PRODUCTION] - ACCOUNT[FLOW],
        ACCOUNT[INFLOW] - ACCOUNT[MEMBRANES],
    ]
)
"""From the accounts to a state's diffusion, penalty, regularization, work and boundary_work."""


class Conclusion(NamedTuple):
    """What a scheme makes of a solution, for its `State`.

    W: the coefficients of the w that is reported.
    entropic_W: those of the w that the entropy is taken of.
    masses: this rank's share of each species' ∫u(w).
    ranges, front_distances: as in a `State`.
    """

    W: np.ndarray
    entropic_W: np.ndarray
    masses: np.ndarray
    ranges: TrustedRanges | None = None
    front_distances: np.ndarray | None = None


class Operator(ABC):
    """A scheme's equations on a mesh, as a function of its coordinates X and of a `Context`.

    No result depends on what was evaluated before. All ranks call each method together.

    scheme: the scheme's name.
    solves_for_density: whether X has the coefficients of the stored density, and not those of w.
    limiter: what limits the density that reactions see, if anything does.
    """

    scheme: str
    solves_for_density: bool
    limiter: Any = None

    def __init__(
        self, discretization: Discretization, diffusion: Diffusion, others: Sequence[Term]
    ) -> None:
        self.diffusion, terms = diffusion, [diffusion.walls, diffusion, *others]
        self.discretization, self.basis, self.terms = discretization, discretization.basis, terms
        equations, basis = discretization.equations, discretization.basis
        self._signs = SIGNS[1 : 1 + max(term.account for term in terms)]
        self._shape = 1 + len(self._signs), basis.local, equations.size, basis.size
        self._stored = equations.fields.stored[:, None].astype(float)
        self._varies = any(term.varies for term in terms)
        # The terms that do anything in these methods.
        self._having = {
            name: [term for term in terms if getattr(type(term), name) is not getattr(Term, name)]
            for name in ("freeze", "constrain", "levelled", "energy", "check")
        }

    def prepare(self, context: Context) -> Context:
        """The context with the coefficients that are frozen at the start of its stage.

        An evaluation does this itself if it must, so calling it first saves repeating that.
        """
        start, frozen = context.start, context.frozen
        if start is None:
            return context
        if (
            frozen
            and frozen.operator is self
            and (frozen.start, frozen.scales) == (start, context.scales)
        ):
            return context
        coefficients: dict[object, Any] = {
            term: term.freeze(context) for term in self._having["freeze"]
        }
        coefficients[self] = self.freeze(context)
        variables = context.frozen_instant.variables
        return replace(context, frozen=Frozen(self, start, context.scales, variables, coefficients))

    def evaluate(self, X: np.ndarray, context: Context) -> Evaluation:
        """The moments and the loss at these coordinates."""
        point, ledger = self.iterate(X, self.prepare(context)), np.zeros(self._shape)
        memos = {term: term.residual(point, ledger) for term in self.terms}
        loss = self.basis.sum_ghosts(self._loss(ledger))
        U = ledger[STORED, : len(X)].copy()  # as a view, each past state would keep its ledger
        return Evaluation(point, ledger, memos, U, loss)

    def residual(self, stage: Stage, found: Evaluation) -> np.ndarray:
        if self._stored.all():
            weights = np.array([1, -1, stage.context.tau])
            residual = combine(weights, [found.U, stage.history, found.loss])
        else:
            steps = stage.context.scales.steps(stage.context.tau)
            residual = self._stored * (found.U - stage.history) + steps[:, None] * found.loss
        self.constrain(stage, residual)
        return residual

    def constrain(self, stage: Stage, residual: np.ndarray) -> None:
        for term in self._having["constrain"]:
            term.constrain(stage, residual)

    def add_jacobian(self, found: Evaluation, blocks: Blocks, *, whole: bool = True) -> None:
        """Of U/τ + loss. Unless it is `whole`, the terms in the UFL form are left out."""
        for term, memo in found.memos.items():
            if whole or not term.in_form:
                term.jacobian(found.iterate, memo, blocks)

    def remainder(self, found: Evaluation) -> np.ndarray:
        """This rank's share, with ghosts, of the loss that is not in the UFL form."""
        ledger = np.zeros(self._shape)
        for term in self.terms:
            term.residual_in_form(found.iterate, ledger)
        return self._loss(found.ledger - ledger)

    def couplings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows and columns of all that the Jacobian may get."""
        faces = self.discretization.faces.cells
        return [(faces, faces), *(pair for term in self.terms for pair in term.couplings())]

    def stiffness(self, context: Context) -> Stiffness:
        return self._stiffness(
            context.scales, context.frozen_instant if self._varies else ANY_INSTANT
        )

    def levelled(self, point: Iterate, update: np.ndarray) -> np.ndarray:
        for term in self._having["levelled"]:
            update = term.levelled(point, update)
        return update

    def entropy_rates(self, found: Evaluation, W: np.ndarray) -> np.ndarray:
        """This rank's share of the diffusion, penalty, regularization, work and boundary_work."""
        driving = self.discretization.equations.fields.driven(self.basis.with_ghosts(W))
        accounts = found.ledger.reshape(len(found.ledger), driving.size)
        return _RATES[:, : len(accounts)] @ (accounts @ (driving * self._stored).ravel())

    def mass_rates(self, found: Evaluation) -> np.ndarray:
        """This rank's share of what is produced, flows in and is regularised, by species."""
        ledger = found.ledger
        return SUPPLIES[:, : len(ledger)] @ ledger[..., 0].sum(axis=1) / self.basis.constant

    def energy(self, found: Evaluation) -> float:
        """This rank's share of what the terms add to the entropy."""
        return sum([term.energy(found) for term in self._having["energy"]], 0.0)

    def check(self, found: Evaluation) -> None:
        for term in self._having["check"]:
            term.check(found)

    def inflows(self, found: Evaluation) -> np.ndarray:
        """This rank's share of the rates, as (wall, species)."""
        return self.cell_inflows(found).sum(axis=1)

    def cell_inflows(self, found: Evaluation) -> np.ndarray:
        """As (wall, cell, species)."""
        return self.diffusion.walls.by_wall(found, self.diffusion.wall_flux(found))

    @keeps_last_result
    def _stiffness(self, scales: Scales, instant: Instant) -> Stiffness:
        carrying = sum(term.rates(scales, instant) for term in self.terms)
        return Stiffness(scales, *self.diffusive_rates(scales, carrying), carrying)

    def _loss(self, ledger: np.ndarray) -> np.ndarray:
        return (self._signs @ ledger.reshape(len(ledger), ledger[0].size)[1:]).reshape(
            ledger.shape[1:]
        )

    # What a scheme may change.

    def freeze(self, context: Context) -> Any:
        """As `Term.freeze`, for what the scheme's terms share."""
        return None

    def suits(self, scales: Scales) -> bool:
        """Whether it serves for these scales, as it did for those that it was made with."""
        return True

    def magnitudes(self, X: np.ndarray, scales: Scales) -> np.ndarray:
        """By cell and species, what round-off in the coordinates is relative to."""
        return np.abs(X).max(axis=2, keepdims=True)

    def concluded(self, found: Evaluation) -> Conclusion:
        return Conclusion(found.W, found.W, self.basis.masses(found.U))

    def rough_W(self, found: Evaluation) -> np.ndarray:
        """W, or something that is cheaper and gives about the same mass in each cell."""
        return found.W

    def shifted(self, point: Any, shift: np.ndarray) -> Iterate:
        """The point after a mass correction has added a constant to each species' w."""
        return point

    def damped(self, update: np.ndarray, scales: Scales) -> tuple[np.ndarray, bool]:
        return update, False

    def mended(self, found: Evaluation) -> tuple[Evaluation, np.ndarray | float]:
        """A solution with admissible means, and this rank's share of what walls gave for that."""
        return found, 0.0

    def is_ill_conditioned(self, stage: Stage) -> bool:
        """Whether round-off in the matrix may hide a slow mode that differences would show."""
        return False

    # What a scheme must give.

    @abstractmethod
    def iterate(self, X: np.ndarray, context: Context) -> Iterate: ...

    @abstractmethod
    def settings(self, context: Context) -> np.ndarray:
        """For its kernels and its form."""

    @abstractmethod
    def diffusive_rates(self, scales: Scales, others: Any) -> tuple[np.ndarray, np.ndarray]:
        """The `pull` and the `rates` of a `Stiffness`, given what `others` add to the latter."""

    @abstractmethod
    def coordinates(self, state: Start) -> np.ndarray:
        """X, for a state that this scheme made."""

    @abstractmethod
    def guess(self, context: Context, predicted: np.ndarray) -> np.ndarray:
        """Where to start in a stage, instead of these coordinates."""

    @abstractmethod
    def may_stop_early(self, context: Context) -> bool:
        """Whether an iterate of this stage within a loose tolerance is safe near a bound too."""

    @abstractmethod
    def forced(self, found: Evaluation) -> np.ndarray | None:
        """By part, how far data push it beyond its bound, if at all. More than 1 is too far."""

    @abstractmethod
    def units(self, scales: Scales, sizes: np.ndarray) -> list[np.ndarray]:
        """By species, the units of X and of the other fields, for densities of these sizes."""

    @abstractmethod
    def results(self, found: Evaluation) -> list[np.ndarray]:
        """The coefficients of ζ, σ and q."""

    @abstractmethod
    def weak_form(
        self,
        fields: Sequence[Expr],
        tests: Sequence[Expr],
        walls: Mapping[ufl.Measure, Wall],
        tau: Expr,
        w: fem.Function,
        pull: Expr,
    ) -> ufl.Form:
        """The mixed system, without the history and the remainder."""
