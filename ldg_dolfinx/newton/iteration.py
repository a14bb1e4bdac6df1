"""One solve of Newton's method: what the SNES calls back."""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from ..base import signals
from ..base.parallel import any_rank, total
from ..base.thresholds import NOISE, ROUND_OFF
from ..physics.interfaces.border import Border
from ..physics.interfaces.context import Stage
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.system import Residual, System
from ..physics.interfaces.term import Evaluation
from ..physics.scales.convergence import SLOW, Criterion
from .differences import Differences
from .linear import LinearSolver
from .mass_correction import MassCorrection

PATIENCE = 30
"""Iterations for a solve that can as well be made easier. A converging one takes fewer."""
STALLED = (0.05, 8)
"""A solve has failed once more than so many updates were cut below this share. Few recover."""
ASTRAY = (0.03, 30.0)
"""An update of this share of the size that multiplies the residual by so much has lost its way."""
REGAIN = 1.5
"""A success gives back less than the half that a failure or a swing took, so they never cycle."""

_REASONS = PETSc.SNES.ConvergedReason


class Goal(NamedTuple):
    """tolerance: on the densities, relative to each species' size.
    loose: if it is not 0, this one will do, with the masses put right.
    patience: after so many iterations the solve has failed.
    fresh: renew the Jacobian in each iteration, whatever the user's policy.
    hasty: there is another way to this solution. So the solve has failed once it goes astray, and
        multigrid is not given long while the solution is far off.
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
    linear: whether it is the linear solver that has failed.
    extras: what the border adds to the solution's state.
    """

    evaluation: Evaluation | None
    stage: Stage
    reason: str = ""
    linear: bool = False
    extras: Mapping[str, np.ndarray] = MappingProxyType({})


class Host(Protocol):
    """What lasts from one solve to the next."""

    operator: Operator
    system: System
    criterion: Criterion
    correction: MassCorrection
    linear: LinearSolver
    ksp: PETSc.KSP
    border: Border | None
    monitor: Callable[["Iteration"], None] | None

    def limit_krylov(self, *, fails_fast: bool) -> None: ...


class Iteration:
    """`linearized` is where the Jacobian was made. `policy` says when it is made anew."""

    def __init__(
        self,
        newton: Host,
        stage: Stage,
        goal: Goal,
        policy: str,
        linearized: Evaluation | None,
    ) -> None:
        self._newton, self._system, self._operator = newton, newton.system, newton.operator
        self._stage, self._goal, self._policy, self.linearized = stage, goal, policy, linearized
        operator, context, self._comm = self._operator, stage.context, newton.operator.basis.comm
        self.convergence = newton.criterion.follow(
            context, operator.stiffness(context), goal.tolerance
        )
        self._loose = goal.loose * newton.linear.forgiving
        self._ill_conditioned = newton.linear.direct and operator.is_ill_conditioned(stage)
        self.now: Residual
        self._may_stop_early = bool(self._loose) and operator.may_stop_early(context)
        self._solution: Evaluation | None = None
        self._last_step: np.ndarray | None = None
        self._share, self._damped, self._least = 1.0, False, math.inf
        self._border = None
        if newton.border and newton.border.is_unknown_in(stage):
            self._border = newton.border.iteration(linearized, goal.tolerance, self._loose)
        self.jacobians = self.signal = self._stalls = 0

    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        self.now = self._system.residual(self._stage, x.array_r)
        if self._border:
            self._border.follow(self._stage, self.now)
        np.multiply(self.now.whole, self._system.rows, out=F.array_w)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        """PETSc keeps the factorisation as long as the matrix is left alone."""
        convergence = self.convergence
        nearly = (
            convergence.residual * convergence.contraction * convergence.contraction < self._loose
        )
        slow = self._damped or convergence.contraction > (1 if nearly else SLOW)
        slow |= bool(self._border and self._border.is_slow)
        if self.linearized is None or self._policy == "fresh" or (self._policy == "reuse" and slow):
            self._renew()
            np.multiply(self.now.whole, self._system.rows, out=snes.getFunction()[0].array_w)
            if self._newton.monitor:
                self._newton.monitor(self)

    def limit(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Turn the linear solver's `step` into what is to be taken from x."""
        system = self._system
        assert self.linearized
        if self._ill_conditioned:
            Differences(self._scaled_residual, self._newton.ksp).improve(x, step, system.columns)
        values = step.array
        if self._border:
            whole = self._border.eliminate(x.array_r, -system.columns * values, self.linearized)
            values[:] = -whole / system.columns
        share = self._calmed(system.coordinates(values))
        update = -share * system.columns * values
        wanted = system.coordinates(update)
        allowed, cut = self._operator.damped(wanted, self._stage.context.scales)
        allowed = self._operator.levelled(self.now.evaluation.iterate, allowed)
        np.negative(system.replaced(update, allowed), out=values)
        self._damped = cut or share < 1
        if self._border:
            self._stage = self._border.advanced(share)
        # A minority that must grow a billionfold is always cut short, and yet gets there.
        if self._damped and self._stage.context.scales.stored.all():
            taken, asked = total(self._comm, [np.abs(allowed).sum(), np.abs(wanted).sum()])
            self._stalls += share * taken < STALLED[0] * asked
        return True

    def test(self, snes: PETSc.SNES, count: int, norms: tuple[float, ...]) -> int:
        convergence, goal = self.convergence, self._goal
        convergence.update(self.now.evaluation, self.now.balance, damped=self._damped)
        self._solution = self._corrected() if self._loose else None
        if not self._solution and (
            convergence.done or (convergence.stagnates and self._is_at_floor())
        ):
            self._solution = self.now.evaluation
        if self._border and count:
            self._solution = self._border.admitted(self._solution, done=convergence.done)
        if self._solution:
            return _REASONS.CONVERGED_FNORM_ABS
        self.signal = signals.pending(self._comm)
        if count or not self._border:  # the border may have all of the first residual
            self._least = min(self._least, convergence.residual)
        if self._system.coarse:
            self._newton.limit_krylov(
                fails_fast=goal.fails_fast and convergence.residual > ASTRAY[0]
            )
        astray = convergence.change > ASTRAY[0] and convergence.residual > ASTRAY[1] * self._least
        lost = (
            self.signal
            or self._stalls > STALLED[1]
            or (goal.fails_fast and astray)
            or (goal.patience and count >= goal.patience and not convergence.waits)
        )
        return _REASONS.DIVERGED_LINE_SEARCH if lost else _REASONS.ITERATING

    def outcome(self, count: int, reason: int) -> Outcome:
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
            return Outcome(None, stage, f"the linear solver failed{hint}", linear=True)
        if any_rank(self._comm, not np.isfinite(self.now.balance).all()):
            return Outcome(None, stage, "the residual is not finite")
        return Outcome(
            None,
            stage,
            f"Newton's method stopped after {count} iterations with a relative residual of "
            f"{self.convergence.residual:.1e}",
        )

    def _renew(self) -> None:
        self._system.assemble(self.now.evaluation, self.convergence.amounts)
        self.linearized, self.jacobians = self.now.evaluation, self.jacobians + 1

    def _calmed(self, step: np.ndarray) -> float:
        """The share to take of a `step` without units. It is halved by one that undoes half of the
        last, as happens across a front."""
        if self._last_step is not None:
            last = self._last_step
            along, size = total(self._comm, [np.vdot(last, step), np.vdot(last, last)]).tolist()
            swung = along < -size / 2 and size > NOISE**2
            self._share = self._share / 2 if swung else min(REGAIN * self._share, 1)
        self._last_step = step.copy()
        return self._share

    def _scaled_residual(self, x: PETSc.Vec) -> np.ndarray:
        return self._system.residual(self._stage, x.array_r).whole * self._system.rows

    def _is_at_floor(self) -> bool:
        """Whether the residual is less than what the unknowns' round-off changes it by."""
        operator, stage, found = self._operator, self._stage, self.now.evaluation
        X = found.iterate.X
        shares = np.random.default_rng(0).uniform(-ROUND_OFF, ROUND_OFF, X.shape)
        moved = X + shares * operator.magnitudes(X, stage.context.scales)
        residuals = [
            operator.residual(stage, e) for e in (operator.evaluate(moved, stage.context), found)
        ]
        return self.convergence.is_round_off(found, residuals[0] - residuals[1])

    def _corrected(self) -> Evaluation | None:
        """The iterate with exact masses, if it is good enough to stop at."""
        convergence, found = self.convergence, self.now.evaluation
        # In a long step the defect can be far larger than the error, and would upset the next.
        most = min(SLOW * convergence.change, convergence.largest_shift(self._loose))
        if convergence.done:
            most = min(most, 10 * self._goal.tolerance)  # since it only estimates the error
        elif not (convergence.error < self._loose and self._may_stop_early):
            return None
        return self._newton.correction.restored(found, convergence.sizes.defect, most)
