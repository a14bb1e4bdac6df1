"""Newton's method for one scheme, by a PETSc SNES. It keeps the Jacobian from solve to solve."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..base import signals
from ..base.errors import InputError
from ..base.parallel import free_dropped
from ..physics.interfaces.context import Context, Stage
from ..physics.interfaces.effect import Effect
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.system import Residual, System
from ..physics.interfaces.term import Evaluation
from ..physics.scales.convergence import Criterion
from .algebra.petsc_options import PetscOptions
from .condensed import CondensedSystem
from .iteration import PATIENCE, Goal, Iteration, Outcome
from .linear import LinearSolver
from .mass_correction import MassCorrection
from .mixed import MixedSystem
from .options import Solver

STALE = 0.3
"""A Jacobian for a step that differs by this share lets stiff modes converge at that rate."""
JACOBIAN_COST = 12
"""In iterations. It is fixed, not timed, so that runs can be repeated."""

_REFINEMENTS, _REFINED = 4, 1e-4
"""A correction of this share leaves an error of its square."""


class Newton:
    """Any `context` will do to make one. `monitor` is called after each new Jacobian."""

    def __init__(
        self,
        operator: Operator,
        context: Context,
        criterion: Criterion,
        options: Solver,
        linear: LinearSolver,
        effects: Sequence[Effect],
    ) -> None:
        self.operator, self.criterion, self.linear = operator, criterion, linear
        self.correction = MassCorrection(operator)
        self.monitor: Callable[[Iteration], None] | None = None
        self._petsc = PetscOptions(
            {"snes_linesearch_type": "basic", **linear.options}, options.petsc
        )
        self.policy = "fresh" if self._petsc.differences else options.jacobian
        self.system: System = (
            MixedSystem(operator, context)
            if options.system == "mixed"
            else CondensedSystem(
                operator, linear.coarse_degree, plain=linear.plain, links=linear.links
            )
        )
        self._vectors = [self.system.matrix.createVecRight() for _ in range(6)]
        self._x, self._F = self._vectors[:2]
        self._linearized: Evaluation | None = None
        self._fewest, self._wasted = math.inf, 0.0

        self._snes = snes = PETSc.SNES().create(operator.basis.comm)
        snes.setFunction(None, self._F)
        snes.setJacobian(None, self.system.matrix)
        snes.setTolerances(max_it=options.max_iterations)
        snes.setOptionsPrefix(self._petsc.prefix)
        self.ksp = snes.getKSP()
        if self.system.coarse:
            self.system.coarse.attach(self.ksp.getPC(), linear.guide, upwinded=linear.upwinded)
        try:
            with self._petsc.blamed():
                snes.setFromOptions()
        except InputError:
            self.close()
            raise
        self._krylov = self.ksp.max_it
        borders = [effect.border(operator, self.system, self.ksp) for effect in effects]
        self.border = next((border for border in borders if border), None)

    def solve(
        self,
        stage: Stage,
        guess: np.ndarray,
        goal: Goal,
        work: Counter[str],
    ) -> Outcome:
        """The iterations are counted in `work`."""
        stage = replace(stage, context=self.operator.prepare(stage.context))
        snes, policy = self._snes, "fresh" if goal.fresh else self.policy
        kept = self._linearized if policy == "reuse" and self._serves(stage.context) else None
        iteration = Iteration(self, stage, goal, policy, kept)
        snes.setFunction(iteration.residual, self._F)
        snes.setJacobian(iteration.jacobian)
        snes.setLineSearchPreCheck(iteration.limit)
        snes.setConvergenceTest(iteration.test)
        self._x.array_w[:] = self.system.vector(guess, stage.context)
        with self._petsc.blamed():
            snes.solve(None, self._x)
        free_dropped(self.operator.basis.comm)
        signals.heed(iteration.signal)
        count = snes.getIterationNumber()
        work["newton_iterations"] += count
        work["linear_iterations"] += snes.getLinearSolveIterations()
        work["jacobians"] += iteration.jacobians

        outcome = iteration.outcome(count, snes.getConvergedReason())
        if iteration.jacobians:
            self._fewest, self._wasted = math.inf, 0.0
        else:
            self._fewest = min(self._fewest, count)
            self._wasted += count - self._fewest
        unbordered = self.border and not self.border.is_unknown_in(stage)
        worn = outcome.evaluation is None or self._wasted > JACOBIAN_COST or unbordered
        self._linearized = None if worn else iteration.linearized
        if outcome.evaluation:
            self._petsc.note_unused()
        return outcome

    def limit_krylov(self, *, fails_fast: bool) -> None:
        self.ksp.max_it = min(PATIENCE, self._krylov) if fails_fast else self._krylov

    def forget(self) -> None:
        """Make a new Jacobian in the next solve."""
        self._linearized = None

    def linearize(self, stage: Stage, X: np.ndarray) -> Residual:
        """The residual at X. The Jacobian there then serves `exact_update`."""
        residual = self.system.residual(stage, self.system.vector(X, stage.context))
        convergence = self.criterion.follow(
            stage.context, residual.evaluation.iterate.stiffness, 1.0
        )
        convergence.update(residual.evaluation, residual.balance, damped=False)
        self.system.assemble(residual.evaluation, convergence.amounts)
        self._linearized = residual.evaluation
        if self.border and self.border.is_unknown_in(stage):
            self.border.linearize(stage, self.system.vector(X, stage.context), residual)
        return residual

    def exact_update(self, balance: np.ndarray) -> np.ndarray:
        """Newton's for this residual, refined beyond the linear solver's own accuracy."""
        system, (update, residual, more, left) = self.system, self._vectors[2:]
        np.multiply(system.padded(balance), system.rows, out=residual.array_w)
        self.ksp.solve(residual, update)
        for _ in range(_REFINEMENTS):
            system.matrix.mult(update, left)
            left.aypx(-1, residual)
            self.ksp.solve(left, more)
            update.axpy(1, more)
            if more.norm() <= _REFINED * update.norm():
                break
        return system.coordinates(-system.columns * update.array_r)

    def close(self) -> None:
        """Free PETSc's objects, which only all ranks together can do."""
        self._petsc.close()
        coarse = [self.system.coarse] if self.system.coarse else []
        for made in (self.ksp, self._snes, *self._vectors, *coarse, self.system.matrix):
            made.destroy()
        free_dropped(self.operator.basis.comm)
        self._linearized = None

    def _serves(self, context: Context) -> bool:
        if self._linearized is None:
            return False
        old = self._linearized.iterate.context
        return (
            old.scales is context.scales
            and abs(context.tau / old.tau - 1) <= STALE
            and old.easing.smoothing == context.easing.smoothing
            and old.easing.flattening is context.easing.flattening
        )
