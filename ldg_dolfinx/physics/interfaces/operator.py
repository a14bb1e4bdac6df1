"""A scheme's equations on a mesh: the sum of its terms."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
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
    ENTROPY_RATES,
    SIGNS,
    STORED,
    SUPPLIES,
    Evaluation,
    FreeEnergy,
    Iterate,
    Stiffness,
    Term,
)


class Conclusion(NamedTuple):
    """What a scheme makes of a solution, for its `State`.

    W: the coefficients of the w that is reported.
    entropic_W: those of the w that the entropy is taken of. In the edge scheme it differs from W by
        not being confined to the trusted ranges.
    masses: this rank's share of each species' ∫ωu(w), where ω is the medium's weight.
    ranges, front_distances: as in a `State`.
    """

    W: np.ndarray
    entropic_W: np.ndarray
    masses: np.ndarray
    ranges: TrustedRanges | None = None
    front_distances: np.ndarray | None = None


class Operator(ABC):
    """A scheme's equations on a mesh, as a function of its coordinates X and of a `Context`.

    Three methods are the core: `evaluate` computes U and the loss, `residual` puts those into a
    stage's equation, and `add_jacobian` differentiates it. The others are grouped by who needs
    them. A scheme gives the abstract ones, and overrides any whose default will not do.

    No result depends on what was evaluated before. All ranks call each method together.

    scheme: the scheme's name.
    solves_for_density: whether X has the coefficients of the stored density, and not those of w.
    limiter: what limits the density that reactions see, if anything does.
    reaches_far: whether a term has a `distant_jacobian`.
    terms: the walls, the scheme's `diffusion` and all others, in the order of their evaluation.
    """

    scheme: str
    solves_for_density: bool
    limiter: Any = None

    def __init__(
        self, discretization: Discretization, diffusion: Diffusion, others: Sequence[Term]
    ) -> None:
        equations, basis = discretization.equations, discretization.basis
        self.discretization = discretization
        self.basis = basis
        self.diffusion = diffusion
        self.terms = [diffusion.walls, diffusion, *others]

        accounts = 1 + max(term.account for term in self.terms)
        self._ledger_shape = accounts, basis.local, equations.size, basis.size
        self._loss_signs = SIGNS[STORED + 1 : accounts]
        # As a column, 1 for each species and 0 for each field.
        self._stored = equations.fields.stored[:, None].astype(float)
        self._rates_vary = any(term.varies for term in self.terms)

        # Few terms do anything in these methods, so the others are not called.
        self._freezing_terms = _overriding(Term.freeze, self.terms)
        self._constraining_terms = _overriding(Term.constrain, self.terms)
        self._levelling_terms = _overriding(Term.with_levels_fixed, self.terms)
        self._terms_with_energy = _overriding(Term.energy, self.terms)
        self._terms_with_free_energy = _overriding(Term.free_energy, self.terms)
        self._distant_terms = [term for term in self.terms if term.reaches_far]
        self.reaches_far = bool(self._distant_terms)
        self._checking_terms = _overriding(Term.check, self.terms)

    # The equations.

    def evaluate(self, X: np.ndarray, context: Context) -> Evaluation:
        """Compute the moments U and the loss at these coordinates."""
        iterate = self.iterate(X, self.prepare(context))
        ledger = np.zeros(self._ledger_shape)
        memos = {term: term.residual(iterate, ledger) for term in self.terms}
        loss = self.basis.sum_ghosts(self._loss(ledger))
        # If U were a view, each past state would keep its whole ledger alive.
        U = ledger[STORED, : len(X)].copy()
        return Evaluation(iterate, ledger, memos, U, loss)

    def residual(self, stage: Stage, evaluation: Evaluation) -> np.ndarray:
        """Return U − history + τ · loss. A field has only its loss, times a time of its own."""
        U, loss, context = evaluation.U, evaluation.loss, stage.context
        if self._stored.all():
            residual = combine(np.array([1, -1, context.tau]), [U, stage.history, loss])
        else:
            steps = context.scales.steps(context.tau)
            residual = self._stored * (U - stage.history) + steps[:, None] * loss
        self.constrain(stage, residual)
        return residual

    def add_jacobian(self, evaluation: Evaluation, blocks: Blocks, *, whole: bool = True) -> None:
        """Add the derivative of U/τ + loss with respect to X.

        Unless it is to be `whole`, the terms in the mixed system's UFL form are left out.
        """
        for term, memo in evaluation.memos.items():
            if whole or not term.in_form:
                term.jacobian(evaluation.iterate, memo, blocks)

    def distant_jacobians(self, evaluation: Evaluation) -> list[Callable[[np.ndarray], np.ndarray]]:
        """List the products with the parts of the derivative that `add_jacobian` leaves out."""
        iterate, memos = evaluation.iterate, evaluation.memos
        return [term.distant_jacobian(iterate, memos[term]) for term in self._distant_terms]

    def couplings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """List all `rows` and `columns` that the Jacobian may give to `Blocks.add`."""
        neighbours = self.discretization.faces.cells
        further = [pair for term in self.terms for pair in term.couplings()]
        return [(neighbours, neighbours), *further]

    def constrain(self, stage: Stage, residual: np.ndarray) -> None:
        """Let the terms change a stage's residual in place, as `Term.constrain` describes."""
        for term in self._constraining_terms:
            term.constrain(stage, residual)

    def _loss(self, ledger: np.ndarray) -> np.ndarray:
        """Sum a ledger's accounts with their signs, as (cell with ghosts, species, function)."""
        accounts = ledger.reshape(len(ledger), ledger[0].size)
        return (self._loss_signs @ accounts[STORED + 1 :]).reshape(ledger.shape[1:])

    # What an evaluation is set up from.

    @abstractmethod
    def coordinates(self, state: Start) -> np.ndarray:
        """Return X, for a state that this scheme has made."""

    @abstractmethod
    def iterate(self, X: np.ndarray, context: Context) -> Iterate:
        """Gather all that the terms need to be evaluated at these coordinates."""

    @abstractmethod
    def settings(self, context: Context) -> np.ndarray:
        """Return the numbers that the scheme's kernels and its form read as SETTINGS."""

    def prepare(self, context: Context) -> Context:
        """Return the context with the coefficients that are frozen at the start of its stage.

        An evaluation does this itself if it must, so calling it first saves repeating that.
        """
        start, scales, frozen = context.start, context.scales, context.frozen
        if start is None:
            return context
        if frozen and frozen.operator is self and frozen.start is start and frozen.scales is scales:
            return context
        coefficients: dict[object, Any] = {
            term: term.freeze(context) for term in self._freezing_terms
        }
        coefficients[self] = self.freeze(context)
        variables = context.frozen_instant.variables
        return replace(context, frozen=Frozen(self, start, scales, variables, coefficients))

    def freeze(self, context: Context) -> Any:
        """Compute the coefficients that the scheme's terms share, as `Term.freeze` does."""
        return None

    def suits(self, scales: Scales) -> bool:
        """Whether the operator serves for these scales, as it did for those it was made with."""
        return True

    # Rates and units, for the choice of a solver and for scaling.

    def stiffness(self, context: Context) -> Stiffness:
        """Estimate how fast the equations act in each cell."""
        instant = context.frozen_instant if self._rates_vary else ANY_INSTANT
        return self._stiffness(context.scales, instant)

    @keeps_last_result
    def _stiffness(self, scales: Scales, instant: Instant) -> Stiffness:
        carrying = sum(term.rates(scales, instant) for term in self.terms)
        pull, rates = self.diffusive_rates(scales, carrying)
        return Stiffness(scales, pull, rates, carrying)

    @abstractmethod
    def diffusive_rates(self, scales: Scales, others: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the `pull` and `rates` of a `Stiffness`.

        `others` is the sum of all `Term.rates`, which the returned rates must include.
        """

    @abstractmethod
    def units(self, scales: Scales, sizes: np.ndarray) -> list[np.ndarray]:
        """Return typical magnitudes of X, the gradients and q, for densities of these `sizes`.

        There is one array by species for each unknown of the mixed system.
        """

    # For Newton's method.

    @abstractmethod
    def guess(self, context: Context, predicted: np.ndarray) -> np.ndarray:
        """Return the first iterate of a stage, given the X that is `predicted` from past states."""

    def damped(self, update: np.ndarray, scales: Scales) -> tuple[np.ndarray, bool]:
        """Return as much of an update of X as is safe, and whether it has been cut."""
        return update, False

    def with_levels_fixed(self, iterate: Iterate, update: np.ndarray) -> np.ndarray:
        """Return an update of X with its open levels fixed, by each term in turn."""
        for term in self._levelling_terms:
            update = term.with_levels_fixed(iterate, update)
        return update

    def magnitudes(self, X: np.ndarray, scales: Scales) -> np.ndarray:
        """Return what the round-off in X is relative to, as (owned cell, species, 1)."""
        return np.abs(X).max(axis=2, keepdims=True)

    def is_ill_conditioned(self, stage: Stage) -> bool:
        """Whether round-off in the matrix may hide a slow mode that differences would show."""
        return False

    # For a solve that stops early, and then corrects the masses by a constant in each w.

    @abstractmethod
    def may_stop_early(self, context: Context) -> bool:
        """Whether an iterate of this stage within a loose tolerance is safe near a bound too."""

    def approximate_W(self, evaluation: Evaluation) -> np.ndarray:
        """Return W, or something that is cheaper and gives about the same mass in each cell."""
        return evaluation.W

    def shifted(self, iterate: Any, shift: np.ndarray) -> Iterate:
        """Return the iterate after the constant `shift`, by species, has been added to w."""
        return iterate

    # From the solution of a stage to its state.

    def check(self, evaluation: Evaluation) -> None:
        """Raise if any term sees from a solution that the problem itself has none."""
        for term in self._checking_terms:
            term.check(evaluation)

    @abstractmethod
    def forced(self, evaluation: Evaluation) -> np.ndarray | None:
        """Measure how hard the data push each part beyond its bound, as a sink does in a vacuum.

        A value above 1 makes the stage fail. The result is None if there is no sign of that.
        """

    def mended(self, evaluation: Evaluation) -> tuple[Evaluation, np.ndarray | float]:
        """Move mass between cells until all means of a solution are admissible.

        It also returns this rank's share of the mass that walls have given for that, by species.
        """
        return evaluation, 0.0

    def concluded(self, evaluation: Evaluation) -> Conclusion:
        """Find the w and the masses that a solution's state reports."""
        return Conclusion(evaluation.W, evaluation.W, self.basis.masses(evaluation.U))

    # The balances and the results.

    def energy(self, evaluation: Evaluation) -> float:
        """Return this rank's share of what the terms add to the entropy."""
        return sum([term.energy(evaluation) for term in self._terms_with_energy], 0.0)

    def free_energy(self, evaluation: Evaluation, W: np.ndarray) -> FreeEnergy | None:
        """Return what a gradient flow adds to the entropy, or None for any other problem."""
        terms = self._terms_with_free_energy
        return terms[0].free_energy(evaluation, W) if terms else None

    def entropy_rates(self, evaluation: Evaluation, W: np.ndarray) -> np.ndarray:
        """Return this rank's share of the five `EntropyRates`, by testing the accounts with W."""
        driving = self.discretization.equations.fields.driven(self.basis.with_ghosts(W))
        accounts = evaluation.ledger.reshape(len(evaluation.ledger), driving.size)
        tested = accounts @ (driving * self._stored).ravel()
        return ENTROPY_RATES[:, : len(accounts)] @ tested

    def mass_rates(self, evaluation: Evaluation) -> np.ndarray:
        """Return this rank's share of the mass per time from SUPPLIERS, as (supplier, species)."""
        # The first basis function is a constant, so its moment is the mass times that constant.
        first_moments = evaluation.ledger[..., 0].sum(axis=1)
        return SUPPLIES[:, : len(first_moments)] @ first_moments / self.basis.constant

    def inflows(self, evaluation: Evaluation) -> np.ndarray:
        """Return this rank's share of the mass per time that enters, as (wall, species)."""
        return self.cell_inflows(evaluation).sum(axis=1)

    def cell_inflows(self, evaluation: Evaluation) -> np.ndarray:
        """Return the `inflows` before they are summed over the cells, as (wall, cell, species)."""
        return self.diffusion.walls.by_wall(evaluation, self.diffusion.wall_flux(evaluation))

    @abstractmethod
    def results(self, evaluation: Evaluation) -> list[np.ndarray]:
        """Return the coefficients of ζ, σ and q, as (owned cell, species, direction, function)."""

    # For the mixed system, in which DOLFINx assembles the terms that are `in_form`.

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
        """State the mixed system in UFL, without the history and the `remainder`.

        fields, tests: the unknowns X, the gradients and q, and a test function for each.
        walls: each wall, under the measure of its facets.
        tau: by species, what multiplies its loss.
        w: the density that the `limiter` gives, in a scheme that has one.
        pull: that of the `Stiffness`, as a vector by species.
        """

    def remainder(self, evaluation: Evaluation) -> np.ndarray:
        """Return this rank's share, with ghosts, of the loss that is not in the UFL form."""
        in_form = np.zeros(self._ledger_shape)
        for term in self.terms:
            term.residual_in_form(evaluation.iterate, in_form)
        return self._loss(evaluation.ledger - in_form)


def _overriding(method: Callable, terms: Sequence[Term]) -> list[Term]:
    """Return those terms whose class has its own version of a method of `Term`."""
    return [term for term in terms if getattr(type(term), method.__name__) is not method]
