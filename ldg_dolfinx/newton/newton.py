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
from .iteration import Goal, Iteration, Outcome
from .linear_solvers import LinearSolver
from .mass_correction import MassCorrection
from .mixed import MixedSystem
from .options import Solver
from .whole_jacobian import WholeJacobian

_LARGEST_CHANGE_OF_TAU = 0.3
"""A Jacobian serves for stages whose length differs from its own by at most this share. Stiff modes
then converge at that rate."""
_JACOBIAN_COST = 12
"""The cost of a Jacobian, in iterations. It is fixed, not timed, so that runs can be repeated."""
_FEW_KRYLOV_ITERATIONS = 30
"""The most iterations of multigrid in a solve that is to fail fast."""
_MOST_REFINEMENTS = 4
"""The most steps of iterative refinement in `exact_update`."""
_LAST_CORRECTION = 1e-4
"""Refinement ends after a correction of this share, which leaves an error of its square."""


class Newton:
    """Newton's method for one operator, with one linear solver.

    All ranks call each method together, and must `close` it.

    criterion: it measures the iterates, for the test of convergence.
    system: the layout of the unknowns, with their residual and their Jacobian.
    ksp: PETSc's object for the `linear_solver`.
    jacobian_policy: when the Jacobian is renewed, as in `Solver.jacobian`.
    border: the unknowns that do not live on the mesh, if an effect has any.
    monitor: if it is set, it is called after each new Jacobian of a solve.
    """

    def __init__(
        self,
        operator: Operator,
        context: Context,
        criterion: Criterion,
        options: Solver,
        linear_solver: LinearSolver,
        effects: Sequence[Effect],
    ) -> None:
        """Allocate the system and set up the SNES. Any `context` will do."""
        self.operator = operator
        self.criterion = criterion
        self.linear_solver = linear_solver
        self.mass_correction = MassCorrection(operator)
        self.monitor: Callable[[Iteration], None] | None = None
        self._petsc = PetscOptions(
            {"snes_linesearch_type": "basic", **linear_solver.options}, options.petsc
        )
        self.jacobian_policy = "fresh" if self._petsc.asks_for_differences else options.jacobian
        self.system = _system(operator, context, options, linear_solver)
        self._whole = WholeJacobian(operator, self.system) if operator.reaches_far else None
        self._jacobian = self._whole.matrix() if self._whole else self.system.matrix
        self._x = self.system.matrix.createVecRight()
        self._F = self.system.matrix.createVecRight()
        self._work_vectors = [self.system.matrix.createVecRight() for _ in range(4)]

        # The evaluation at which the Jacobian was made, if that may serve the next solve.
        self._linearized: Evaluation | None = None
        # How far that Jacobian has aged, as `_keep_or_drop_jacobian` describes.
        self._fewest_iterations = math.inf
        self._wasted_iterations = 0.0

        # Each solve gives the SNES its callbacks.
        self._snes = PETSc.SNES().create(operator.basis.comm)
        self._snes.setFunction(None, self._F)
        self._snes.setJacobian(None, self._jacobian, self.system.matrix)
        self._snes.setTolerances(max_it=options.max_iterations)
        self._snes.setOptionsPrefix(self._petsc.prefix)
        self.ksp = self._snes.getKSP()
        self._set_up_linear_solver()
        self._most_krylov_iterations = self.ksp.max_it
        borders = [effect.border(operator, self.system, self.ksp) for effect in effects]
        self.border = next(filter(None, borders), None)

    def solve(self, stage: Stage, guess: np.ndarray, goal: Goal, work: Counter[str]) -> Outcome:
        """Solve the stage, and count the iterations and the Jacobians in `work`.

        The `guess` has the first iterate's coordinates, which are the scheme's unknowns X, as
        (owned cell, species, basis function).
        """
        stage = replace(stage, context=self.operator.prepare(stage.context))
        policy = "fresh" if goal.fresh else self.jacobian_policy
        reuses = policy == "reuse" and self._jacobian_serves(stage.context)
        iteration = Iteration(self, stage, goal, policy, self._linearized if reuses else None)

        snes = self._snes
        snes.setFunction(iteration.residual, self._F)
        snes.setJacobian(iteration.jacobian)
        snes.setLineSearchPreCheck(iteration.limit)
        snes.setConvergenceTest(iteration.test)
        self._x.array_w[:] = self.system.vector(guess, stage.context)
        with self._petsc.blaming_the_user():
            snes.solve(None, self._x)
        free_dropped(self.operator.basis.comm)
        signals.raise_if_signalled(iteration.signal)

        count = snes.getIterationNumber()
        work["newton_iterations"] += count
        work["linear_iterations"] += snes.getLinearSolveIterations()
        work["jacobians"] += iteration.jacobians
        outcome = iteration.outcome(count, snes.getConvergedReason())
        self._keep_or_drop_jacobian(stage, iteration, count, outcome)
        if outcome.evaluation:
            self._petsc.warn_of_unused()
        return outcome

    def limit_krylov(self, *, fails_fast: bool) -> None:
        """Give the next linear solves few iterations if they are to fail fast, and else all."""
        limit = self._most_krylov_iterations
        self.ksp.max_it = min(_FEW_KRYLOV_ITERATIONS, limit) if fails_fast else limit

    def forget(self) -> None:
        """Make a new Jacobian in the next solve."""
        self._linearized = None

    def linearize(self, stage: Stage, X: np.ndarray) -> Residual:
        """Make the Jacobian at the coordinates X for `exact_update`, and return the residual."""
        residual = self.system.residual(stage, self.system.vector(X, stage.context))
        evaluation = residual.evaluation
        # The iterate is measured only to scale the Jacobian, so any tolerance will do.
        convergence = self.criterion.follow(stage.context, evaluation.iterate.stiffness, 1.0)
        convergence.update(evaluation, residual.balance, damped=False)
        self.assemble(evaluation, convergence.amounts)
        self._linearized = evaluation
        if self.border and self.border.is_unknown_in(stage):
            self.border.linearize(stage, self.system.vector(X, stage.context), residual)
        return residual

    def assemble(self, evaluation: Evaluation, sizes: np.ndarray) -> None:
        """Make the Jacobian at the last residual's iterate, for species of these sizes."""
        self.system.assemble(evaluation, sizes)
        if self._whole:
            self._whole.linearize(evaluation)

    def exact_update(self, balance: np.ndarray) -> np.ndarray:
        """Newton's update for this residual, refined beyond the linear solver's own accuracy.

        It uses the Jacobian that `linearize` has made, and holds any border's unknowns fixed. The
        residual and the update are (owned cell, species, basis function), with units.
        """
        system = self.system
        update, right_side, correction, defect = self._work_vectors
        np.multiply(system.padded(balance), system.rows, out=right_side.array_w)
        self.ksp.solve(right_side, update)
        for _ in range(_MOST_REFINEMENTS):
            self._jacobian.mult(update, defect)
            defect.aypx(-1, right_side)
            self.ksp.solve(defect, correction)
            update.axpy(1, correction)
            if correction.norm() <= _LAST_CORRECTION * update.norm():
                break
        return system.coordinates(-system.columns * update.array_r)

    def close(self) -> None:
        """Free PETSc's objects, which only all ranks together can do."""
        self._petsc.close()
        for petsc_object in (self.ksp, self._snes, self._x, self._F, *self._work_vectors):
            petsc_object.destroy()
        if self.system.coarse:
            self.system.coarse.destroy()
        if self._whole:
            self._jacobian.destroy()
        self.system.matrix.destroy()
        free_dropped(self.operator.basis.comm)
        self._linearized = None

    def _set_up_linear_solver(self) -> None:
        """Attach any coarse level, and let PETSc read the options."""
        linear_solver = self.linear_solver
        if self.system.coarse:
            self.system.coarse.attach(
                self.ksp.getPC(), linear_solver.guiding_field, upwinded=linear_solver.upwinded
            )
        try:
            with self._petsc.blaming_the_user():
                self._snes.setFromOptions()
        except InputError:
            self.close()
            raise

    def _jacobian_serves(self, context: Context) -> bool:
        """Whether there is a Jacobian that was made for a stage like this one."""
        if self._linearized is None:
            return False
        old = self._linearized.iterate.context
        return (
            old.scales is context.scales
            and abs(context.tau / old.tau - 1) <= _LARGEST_CHANGE_OF_TAU
            and old.easing.smoothing == context.easing.smoothing
            and old.easing.flattening is context.easing.flattening
        )

    def _keep_or_drop_jacobian(
        self, stage: Stage, iteration: Iteration, count: int, outcome: Outcome
    ) -> None:
        """Decide whether the Jacobian of a solve of `count` iterations may serve the next solve.

        As a Jacobian ages, solves take more iterations than the fewest that it has allowed. It is
        worn out once those add up to the cost of a new one.
        """
        if iteration.jacobians:
            self._fewest_iterations = math.inf
            self._wasted_iterations = 0.0
        else:
            self._fewest_iterations = min(self._fewest_iterations, count)
            self._wasted_iterations += count - self._fewest_iterations
        is_worn_out = self._wasted_iterations > _JACOBIAN_COST
        # A solve in which the border's unknowns were given has not made their rows and columns.
        lacks_border = self.border and not self.border.is_unknown_in(stage)
        if outcome.evaluation is None or is_worn_out or lacks_border:
            self._linearized = None
        else:
            self._linearized = iteration.linearized


def _system(
    operator: Operator, context: Context, options: Solver, linear_solver: LinearSolver
) -> System:
    """The system that the options ask for, with the kind of matrix that the linear solver needs."""
    if options.system == "mixed":
        return MixedSystem(operator, context)
    return CondensedSystem(
        operator,
        linear_solver.coarse_degree,
        by_entries=linear_solver.needs_entries,
        links=linear_solver.links,
    )
