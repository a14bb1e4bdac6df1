"""The interface through which a piece of physics takes part in a run.

The solver knows the effects through `Effect` alone, and they know it through `SolverTools` alone.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from ...formulas.instant import Instant
from ..assembly.faces import Densities
from ..discretization import Discretization
from ..scales.convergence import Criterion
from ..scales.norm import Norm
from ..scales.scales import Scales
from ..scales.sizes import Sizes
from .border import Border
from .context import Context, Stage
from .diffusion import Diffusion
from .operator import Operator
from .state import History, Solved, State
from .system import Residual, System
from .term import Evaluation, Term


class SchemeParts(NamedTuple):
    """What a scheme offers to the terms that effects add to it.

    diffusion: the scheme's own term, which has the quadrature's points and the walls.
    densities: how its coordinates give the densities.
    solves_for_density: whether those coordinates are the stored density's, and not those of w.
    pins_levels: whether the Jacobian must fix a level that the equations leave open, such as the
        mean of a field that has no boundary value.
    """

    diffusion: Diffusion
    densities: Densities
    solves_for_density: bool
    pins_levels: bool


class Combination(NamedTuple):
    """How a time formula makes the history of a stage: as Σ weightsₖ · (a quantity of sourcesₖ).

    near: the states from which a guess can be made, the nearest in time first.
    """

    weights: np.ndarray
    sources: Sequence[State]
    near: Sequence[State]


class EntropyCheck(NamedTuple):
    """How far the steps can be checked for a rise of the entropy.

    convex: whether the entropy is convex, so that the paper's proof holds.
    highest_order: the highest order of a step whose balance of entropy is known well enough.
    across_schemes: whether both schemes measure the same entropy.
    """

    convex: bool = True
    highest_order: float = math.inf
    across_schemes: bool = True


class Linearization(Protocol):
    """The Jacobian of a scheme's `operator`, for an effect that takes Newton's steps itself."""

    operator: Operator

    def linearize(self, stage: Stage, X: np.ndarray) -> Residual:
        """Make the Jacobian at X, and return the residual there."""

    def exact_update(self, balance: np.ndarray) -> np.ndarray:
        """Return Newton's update for this residual of the stage's equation."""

    def forget(self) -> None:
        """Keep the Jacobian from serving a later solve."""


class SolverTools(Protocol):
    """What an effect may ask of the solver. Schemes are given by their names.

    sizes: the species' sizes, and the scales that belong to them.
    norm: the measure of the steps' errors.
    end: the time at which the run ends, at the latest.
    """

    sizes: Sizes
    norm: Norm
    end: float

    def first_scheme(self, scales: Scales) -> str:
        """Choose the scheme to begin with, while the state at t = 0 is still incomplete."""

    def next_scheme(self, state: State) -> str:
        """Choose the scheme that would go on from this state."""

    def operator(self, scheme: str, scales: Scales) -> Operator:
        """Return the scheme's equations, for densities of these scales."""

    def linearization(self, scheme: str, scales: Scales, *, robust: bool = False) -> Linearization:
        """Return the scheme's Jacobian. If `robust`, it has the linear solver that fails least."""

    def solve_tightly(
        self, scheme: str, stage: Stage, guess: np.ndarray, *, fresh: bool = False
    ) -> Evaluation | str:
        """Solve a stage to the tight tolerance, or return the reason why that failed.

        The `guess` has the coordinates of the first iterate. With `fresh`, each iteration has a new
        Jacobian.
        """

    def state(self, scheme: str, solution: Evaluation, stage: Stage, supplied: np.ndarray) -> State:
        """Make the state of a stage's solution.

        `supplied` is as in a `State`, for the stage's history.
        """

    def backward_euler(self, history: History, time: float) -> State | None:
        """Take one step of backward Euler to that time. Return None if it fails."""


class Effect(ABC):
    """One piece of physics. Most effects only have `terms`, and all else does nothing by default.

    To add one, write a subclass and list it in physics/catalogue.py.

    An effect changes neither itself nor its arguments. All ranks call each method together.

    obstacle_to_explicit_steps: a clause that says why no step can be explicit, if that is so.
    obstacle_to_papers_scheme: the effect's name in a sentence, if only the edge scheme has it.
    needs_tight_outputs: whether a step that ends at an output time needs the tight tolerance.
    keeps_scheme_on_branches: whether a branch of steady states must keep the scheme of its first.
    """

    obstacle_to_explicit_steps = ""
    obstacle_to_papers_scheme = ""
    needs_tight_outputs = False
    keeps_scheme_on_branches = False

    def __init__(self, discretization: Discretization) -> None:
        self.discretization = discretization

    @staticmethod
    @abstractmethod
    def applies_to(discretization: Discretization) -> bool:
        """Whether that problem has the effect."""

    # The equations.

    def terms(self, scheme: SchemeParts) -> list[Term]:
        """Make the effect's terms in the species' balances."""
        return []

    def border(self, operator: Operator, system: System, ksp: PETSc.KSP) -> Border | None:
        """Make the Jacobian's border, if the effect has unknowns that do not live on the mesh."""
        return None

    # The start of a run.

    def initial_state(self, state: State, tools: SolverTools) -> State:
        """Return the state at t = 0, with what the effect adds to it."""
        return state

    def consistent_start(self, history: History, tools: SolverTools) -> Instant | None:
        """Return another instant to begin with, if the first state fails the effect's equations."""
        return None

    def steady_state(self, start: State, stop: float, tools: SolverTools) -> Solved | None:
        """Return the steady state, if it can be found from the `start` without any steps."""
        return None

    # Each stage.

    def instant_ahead(self, state: State, instant: Instant) -> Instant:
        """Predict the instant at the end of a step from `state`, before anything is solved for."""
        return instant

    def pose(self, context: Context, combination: Combination) -> Context:
        """Return the stage's context, with the effect's own histories and first guesses."""
        return context

    def conclude(self, state: State, combination: Combination) -> State:
        """Return the stage's result, with what the effect adds to it."""
        return state

    # The control of the steps.

    def norm(self) -> Norm | None:
        """Return a measure of the steps' errors, if the usual one will not do."""
        return None

    def criterion(self) -> Criterion | None:
        """Return a test of Newton's iterates, if the usual one will not do."""
        return None

    def relative_changes(
        self, weights: np.ndarray, states: Sequence[State], *, is_brief: bool = False
    ) -> np.ndarray:
        """Return the relative size of Σₖ weights[row, k] · (its own unknowns in states[k]), by row.

        The first state is the newest. If it follows the second by a step that `is_brief`, what
        appears or vanishes in that step does not count.
        """
        return np.zeros(len(weights))

    def unrest(self, new: State, old: State) -> float:
        """Return the relative change of its own unknowns in a step, to test for a steady state."""
        # The weights 1 and −1 form the difference of the two states.
        return float(self.relative_changes(np.array([[1, -1]]), [new, old])[0])

    def entropy_check(self, check: EntropyCheck) -> EntropyCheck:
        """Return what remains of that check in a problem with this effect."""
        return check

    # The choice of the scheme.

    def needs_edge_scheme(self, state: State, scales: Scales, instant: Instant) -> bool:
        """Whether the effect needs the edge scheme for a step to that instant.

        The step starts from `state`, or has led to it.
        """
        return False

    def contrasts(
        self, ratios: list[float], state: State, scales: Scales, *, is_ahead: bool
    ) -> list[float]:
        """Return the contrast of each part, as far as it counts against the paper's scheme.

        `ratios` has each part's largest value over its least. The step `is_ahead` of the state, or
        else has led to it.
        """
        return ratios

    def objection(self, state: State) -> str:
        """Return a sentence if the mesh is so coarse that Newton may fail in both schemes."""
        return ""

    # The results.

    def check(self, state: State, tools: SolverTools) -> None:
        """Warn or raise if an accepted state is not to be trusted."""
        return

    def inflows(self, state: State, X: np.ndarray, tools: SolverTools) -> np.ndarray | None:
        """Return what `Operator.inflows` does, if the scheme's own result will not do.

        X has the coordinates of the state.
        """
        return None
