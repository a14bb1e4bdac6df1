"""One solve of Newton's method: the callbacks of PETSc's SNES, and the tests that end the solve.

A solve succeeds in one of three ways (`Iteration._accepted_solution`):

- It meets the tight tolerance.
- It meets the loose tolerance, and a small correction makes its masses exact.
- It stagnates at a residual that round-off explains.

It gives up by one of four safeguards (`Iteration._gives_up`). This is the whole list:

1. Interrupted: a signal has asked the run to stop.
2. Stalled: too many updates have been damped to almost nothing.
3. Astray: a large update has multiplied the residual. This counts only if the goal `fails_fast`.
4. Out of patience: it has had as many iterations as the goal allows.

PETSc itself ends it if the linear solver fails, if the residual is not finite, and after the user's
`max_iterations`. stepping/remedies.py lists what follows a solve that has failed.
"""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from ..base import signals
from ..base.parallel import any_rank, total
from ..physics.interfaces.border import Border
from ..physics.interfaces.context import Stage
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.system import Residual, System
from ..physics.interfaces.term import Evaluation
from ..physics.scales.convergence import SLOW_CONTRACTION, Criterion
from .differences import JacobianFreeCorrection
from .linear_solvers import LinearSolver
from .mass_correction import MassCorrection

PATIENCE = 30
"""The most iterations for a solve that can as well be made easier. A converging one takes fewer."""
_STALLED_SHARE = 0.05
"""An update has stalled if damping leaves less than this share of it."""
_MOST_STALLED_UPDATES = 8
"""A solve gives up once more than so many updates have stalled. Few such solves recover."""
_ASTRAY_CHANGE = 0.03
"""An update can have gone astray if it changes a density by more than this share of its size."""
_ASTRAY_GROWTH = 30.0
"""Such an update has gone astray if the residual is then so many times the least one so far."""
_FAR_RESIDUAL = 0.03
"""An iterate with a larger relative residual is far from the solution."""

_RELAXATION_REGAIN = 1.5
"""The factor by which the relaxation recovers after an update that has not swung back. It gives
back less than the half that a swing took, so that the two never cycle."""
_SMALLEST_SWING = 1e-10
"""An update of a smaller norm, without units, is noise. Undoing it does not count as a swing."""
_PERTURBATION = 1e-13
"""The relative change of the unknowns that stands for their round-off."""
_SHIFT_PER_CHANGE = 0.2
"""A mass correction may move w by this share of the last change of the densities. In a long step
the defect of the mass can be far larger than the error, and correcting it would upset the next."""
_SHIFT_PER_TOLERANCE = 10
"""Once the tight tolerance is met, a mass correction may move w by so many times that tolerance,
since the test only estimates the error."""

_REASONS = PETSc.SNES.ConvergedReason


class Goal(NamedTuple):
    """What a solve must achieve, and how hard it is to try.

    tolerance: the tight tolerance on the densities, relative to each species' size.
    loose: unless it is 0, a larger tolerance that will do too, if a `MassCorrection` can then make
        the masses exact.
    patience: the number of iterations after which the solve gives up, if there is one.
    fresh: whether to renew the Jacobian in each iteration, whatever the user's policy.
    fails_fast: whether there is another way to this solution. The solve then gives up once it goes
        astray, and multigrid gets few iterations while the solution is far off.
    """

    tolerance: float
    loose: float = 0.0
    patience: int | None = None
    fresh: bool = False
    fails_fast: bool = False


class Outcome(NamedTuple):
    """The end of a solve.

    evaluation: the solution, if there is one.
    stage: the stage, with the final values of the border's unknowns.
    reason: a clause that says why there is no solution.
    linear_solver_failed: whether the linear solver is to blame for that.
    extras: what the border adds to the solution's state.
    """

    evaluation: Evaluation | None
    stage: Stage
    reason: str = ""
    linear_solver_failed: bool = False
    extras: Mapping[str, np.ndarray] = MappingProxyType({})


class IterationHost(Protocol):
    """The parts of a `Newton` that an `Iteration` uses. They last from one solve to the next."""

    operator: Operator
    system: System
    criterion: Criterion
    mass_correction: MassCorrection
    linear_solver: LinearSolver
    ksp: PETSc.KSP
    border: Border | None
    monitor: Callable[["Iteration"], None] | None

    def assemble(self, evaluation: Evaluation, sizes: np.ndarray) -> None: ...

    def limit_krylov(self, *, fails_fast: bool) -> None: ...


class Iteration:
    """The state of one solve. All ranks call each of its methods together.

    The SNES calls `residual` and `test` for the guess. In each iteration it then calls `jacobian`,
    solves the linear system, and calls `limit`, `residual` and `test`.

    now: the residual at the latest iterate.
    convergence: the measures of that iterate, and of the progress towards it.
    linearized: the evaluation at which the Jacobian was made, or None if one must be made.
    jacobians: the number of Jacobians that this solve has made.
    signal: the number of a signal that has asked the run to stop, or 0.
    """

    now: Residual

    def __init__(
        self,
        newton: IterationHost,
        stage: Stage,
        goal: Goal,
        jacobian_policy: str,
        linearized: Evaluation | None,
    ) -> None:
        """Begin a solve. The `jacobian_policy` is one of the values of `Solver.jacobian`."""
        operator, context = newton.operator, stage.context
        self._newton = newton
        self._system = newton.system
        self._operator = operator
        self._comm = operator.basis.comm
        self._stage = stage
        self._goal = goal
        self._jacobian_policy = jacobian_policy
        self.linearized = linearized
        self.jacobians = 0
        self.signal = 0

        stiffness = operator.stiffness(context)
        self.convergence = newton.criterion.follow(context, stiffness, goal.tolerance)
        self._loose = goal.loose if newton.linear_solver.allows_early_stop else 0.0
        self._ill_conditioned = newton.linear_solver.direct and operator.is_ill_conditioned(stage)
        self._may_stop_early = bool(self._loose) and operator.may_stop_early(context)
        self._border = None
        if newton.border and newton.border.is_unknown_in(stage):
            self._border = newton.border.iteration(linearized, goal.tolerance, self._loose)

        self._solution: Evaluation | None = None
        self._last_step: np.ndarray | None = None
        self._relaxation = 1.0
        self._was_damped = False
        self._stalled_updates = 0
        self._least_residual = math.inf

    # The callbacks of the SNES.

    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        """Evaluate the system at x, and put its residual, without units, into F."""
        self.now = self._uncondensed = self._system.residual(self._stage, x.array_r)
        if self._border:
            self._border.follow(self._stage, self.now)
            self.now = self._border.condensed(self.now, self.linearized)
        np.multiply(self.now.whole, self._system.rows, out=F.array_w)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        """Assemble a new Jacobian if one is needed. Else PETSc keeps the factors of the last."""
        if not self._needs_new_jacobian():
            return
        self._newton.assemble(self.now.evaluation, self.convergence.amounts)
        self.linearized = self.now.evaluation
        self.jacobians += 1
        if self._border:
            self.now = self._border.condensed(self._uncondensed, self.linearized)
        # Assembling changes the scaling of the rows, which the residual must follow.
        np.multiply(self.now.whole, self._system.rows, out=snes.getFunction()[0].array_w)
        if self._newton.monitor:
            self._newton.monitor(self)

    def limit(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Turn the linear solver's `step`, which has no units, into what PETSc subtracts from x.

        If the step swings back against the last one, only a share of it is taken: the *relaxation*.
        The scheme damps it if it is large. The result tells PETSc that the step has changed.
        """
        system, scales = self._system, self._stage.context.scales
        assert self.linearized
        if self._ill_conditioned:
            correction = JacobianFreeCorrection(self._scaled_residual, self._newton.ksp)
            correction.improve(x, step, system.columns)
        values = step.array
        if self._border:
            bordered = self._border.eliminate(x.array_r, -system.columns * values, self.linearized)
            values[:] = -bordered / system.columns

        relaxation = self._next_relaxation(system.coordinates(values))
        update = -relaxation * system.columns * values
        wanted = system.coordinates(update)
        allowed, was_cut = self._operator.damped(wanted, scales)
        allowed = self._operator.with_levels_fixed(self.now.evaluation.iterate, allowed)
        np.negative(system.replaced(update, allowed), out=values)
        self._was_damped = was_cut or relaxation < 1
        if self._border:
            self._stage = self._border.advanced(relaxation)

        # With fields that are not derived, no update counts as stalled. A species that a
        # field keeps tiny may have to grow a billionfold. It is always cut short, yet gets there.
        if self._was_damped and (scales.stored | scales.derived).all():
            taken, asked = total(self._comm, [np.abs(allowed).sum(), np.abs(wanted).sum()])
            if relaxation * taken < _STALLED_SHARE * asked:
                self._stalled_updates += 1
        return True

    def test(self, snes: PETSc.SNES, count: int, norms: tuple[float, ...]) -> int:
        """Tell PETSc whether the solve has converged, has failed or goes on, after `count` updates.

        PETSc's own `norms` are ignored, since the iterate is measured in densities.
        """
        convergence = self.convergence
        convergence.update(self.now.evaluation, self.now.balance, damped=self._was_damped)
        self._solution = self._accepted_solution()
        if self._border and count:
            self._solution = self._border.admitted(self._solution, done=convergence.done)
        if self._solution:
            return _REASONS.CONVERGED_FNORM_ABS

        self.signal = signals.pending(self._comm)
        # All of the first residual may lie in the border's equations, which are not measured here.
        if count or not self._border:
            self._least_residual = min(self._least_residual, convergence.residual)
        if self._system.coarse:
            is_far_off = convergence.residual > _FAR_RESIDUAL
            self._newton.limit_krylov(fails_fast=self._goal.fails_fast and is_far_off)
        # PETSc's code for a failed line search stands for any of the four safeguards.
        return _REASONS.DIVERGED_LINE_SEARCH if self._gives_up(count) else _REASONS.ITERATING

    # The end of the solve.

    def outcome(self, count: int, reason: int) -> Outcome:
        """The result of a solve that PETSc has ended after `count` iterations, for its `reason`."""
        stage = self._stage
        if self._solution and self._border:
            stage, extras = self._border.concluded(self._solution)
            return Outcome(self._solution, stage, extras=extras)
        if self._solution:
            return Outcome(self._solution, stage)
        if self._border and self._border.obstacle:
            return Outcome(None, stage, self._border.obstacle)
        if reason == _REASONS.DIVERGED_LINEAR_SOLVE:
            hint = " (try the direct one)" if self._system.coarse else ""
            clause = f"the linear solver failed{hint}"
            return Outcome(None, stage, clause, linear_solver_failed=True)
        if any_rank(self._comm, not np.isfinite(self.now.balance).all()):
            return Outcome(None, stage, "the residual is not finite")
        return Outcome(
            None,
            stage,
            f"Newton's method stopped after {count} iterations with a relative residual of "
            f"{self.convergence.residual:.1e}",
        )

    def _gives_up(self, count: int) -> bool:
        """Whether one of the four safeguards ends the solve, after `count` iterations."""
        convergence, goal = self.convergence, self._goal
        is_interrupted = self.signal != 0
        has_stalled = self._stalled_updates > _MOST_STALLED_UPDATES
        is_astray = (
            goal.fails_fast
            and convergence.change > _ASTRAY_CHANGE
            and convergence.residual > _ASTRAY_GROWTH * self._least_residual
        )
        # An iterate that would do, and is only being polished, may have more iterations.
        is_out_of_patience = goal.patience and count >= goal.patience and not convergence.waits
        return bool(is_interrupted or has_stalled or is_astray or is_out_of_patience)

    def _accepted_solution(self) -> Evaluation | None:
        """The solution, if the latest iterate is good enough to stop at."""
        if self._loose:
            corrected = self._with_exact_masses()
            if corrected:
                return corrected
        convergence = self.convergence
        if convergence.done or (convergence.stagnates and self._residual_is_round_off()):
            return self.now.evaluation
        return None

    def _with_exact_masses(self) -> Evaluation | None:
        """The iterate with its masses corrected, or None.

        It must meet the tight or the loose tolerance, and the correction must hardly move its w.
        """
        convergence = self.convergence
        largest_shift = min(
            _SHIFT_PER_CHANGE * convergence.change, convergence.largest_shift(self._loose)
        )
        if convergence.done:
            largest_shift = min(largest_shift, _SHIFT_PER_TOLERANCE * self._goal.tolerance)
        elif not (convergence.error < self._loose and self._may_stop_early):
            return None
        return self._newton.mass_correction.corrected(
            self.now.evaluation, convergence.sizes.defect, largest_shift
        )

    def _residual_is_round_off(self) -> bool:
        """Whether round-off in the unknowns changes the residual by more than its own size."""
        operator, stage, evaluation = self._operator, self._stage, self.now.evaluation
        X = evaluation.iterate.X
        shares = np.random.default_rng(0).uniform(-_PERTURBATION, _PERTURBATION, X.shape)
        perturbed_X = X + shares * operator.magnitudes(X, stage.context.scales)
        perturbed = operator.evaluate(perturbed_X, stage.context)
        noise = operator.residual(stage, perturbed) - operator.residual(stage, evaluation)
        return self.convergence.is_round_off(evaluation, noise)

    # The parts of an iteration.

    def _needs_new_jacobian(self) -> bool:
        """Whether the policy asks for one. "reuse" does so when convergence is slow."""
        if self.linearized is None or self._jacobian_policy == "fresh":
            return True
        if self._jacobian_policy == "frozen":
            return False
        # If two more such iterations meet the loose tolerance, any contraction is good enough.
        contraction = self.convergence.contraction
        is_nearly_done = self.convergence.residual * contraction * contraction < self._loose
        is_slow = contraction > (1 if is_nearly_done else SLOW_CONTRACTION)
        is_border_slow = bool(self._border and self._border.is_slow)
        return self._was_damped or is_slow or is_border_slow

    def _next_relaxation(self, step: np.ndarray) -> float:
        """The share to take of a `step` of the coordinates, which has no units.

        It is halved by a step that undoes more than half of the last, as happens across a front.
        """
        last = self._last_step
        if last is not None:
            products = total(self._comm, [np.vdot(last, step), np.vdot(last, last)])
            along_last, last_squared = products.tolist()
            has_swung = along_last < -last_squared / 2 and last_squared > _SMALLEST_SWING**2
            if has_swung:
                self._relaxation /= 2
            else:
                self._relaxation = min(_RELAXATION_REGAIN * self._relaxation, 1)
        self._last_step = step.copy()
        return self._relaxation

    def _scaled_residual(self, x: PETSc.Vec) -> np.ndarray:
        return self._system.residual(self._stage, x.array_r).whole * self._system.rows
