"""One Newton solve, by a PETSc SNES."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from .. import signals
from ..edge.constants import NEGLIGIBLE, PATIENCE
from ..errors import InputError
from ..parallel import total
from ..systems.condensed import CondensedSystem
from ..systems.mixed import MixedSystem
from ..systems.scheme import Evaluation, Scheme
from ..systems.system import Stage, System
from .balance import MassCorrection
from .convergence import Convergence, Tolerances
from .differences import Differences
from .linear import LinearSolver
from .options import Solver
from .petsc_options import PetscOptions
from .swings import Swings

_SLOW = 0.2
_STALE = 0.3
"""A Jacobian for a step that differs by this share lets stiff modes converge at that rate."""
_STALLED, _MOST_STALLS = 0.05, 8
_JACOBIAN_COST = 12
"""In iterations. It is fixed, not timed, so that runs can be repeated."""
_CIRCLING = 2
"""Rises of the residual in one solve. A single one is common where a barrier sets in."""
_LARGE, _ASTRAY = 0.03, 30
"""An update of this share of the size that multiplies the residual by so much has lost its way."""
_REFINEMENTS, _REFINED = 4, 1e-4
"""A correction of this share leaves an error of its square."""
_REASONS = PETSc.SNES.ConvergedReason


class NotConverged(Exception):
    """Raised on all ranks, with the reason."""


@dataclass
class Counts:
    newton_iterations: int = 0
    linear_iterations: int = 0
    jacobians: int = 0
    continuations: int = 0
    raised_regularizations: int = 0
    flattened_steps: int = 0
    entropy_rises: int = 0


class Newton[E: Evaluation]:
    def __init__(
        self,
        scheme: Scheme[E],
        options: Solver,
        tolerances: Tolerances,
        correction: MassCorrection,
        convergence: Convergence,
        counts: Counts,
        linear: LinearSolver,
    ) -> None:
        self._scheme, self._options, self._tolerances = scheme, options, tolerances
        self._correction, self.convergence, self.counts = correction, convergence, counts
        self.monitor: Callable[[], None] | None = None
        """Called after each new Jacobian."""
        self._build(linear)

    def use(self, chosen: LinearSolver) -> bool:
        """Take this linear solver. Return whether it is another."""
        if changed := chosen != self._linear:
            self.close()
            self._build(chosen)
        return changed

    def _build(self, chosen: LinearSolver) -> None:
        scheme, options = self._scheme, self._options
        self._linear, self._coarse = chosen, None
        self._petsc = PetscOptions(
            {"snes_linesearch_type": "basic", **chosen.options}, options.petsc
        )
        self.system: System
        if options.system == "mixed":
            self.system = MixedSystem(scheme)
        else:
            self.system = CondensedSystem(scheme, chosen.coarse_degree, plain=chosen.plain)
            self._coarse = self.system.blocks.coarse
        self._jacobian_tau: float | None = None
        self._scales, self._revision = scheme.scales, scheme.revision
        self._fewest, self._wasted = np.inf, 0.0

        self._snes = snes = PETSc.SNES().create(scheme.basis.comm)
        snes.setFunction(self._residual, self.system.matrix.createVecLeft())
        snes.setJacobian(self._jacobian, self.system.matrix)
        snes.setTolerances(max_it=options.max_iterations)
        snes.setOptionsPrefix(self._petsc.prefix)
        if self._coarse:
            self._coarse.attach(snes.getKSP().getPC(), chosen.guide)
        try:
            with self._petsc.blamed():
                snes.setFromOptions()
        except InputError:
            self.close()
            raise
        self._krylov = snes.getKSP().max_it
        snes.setLineSearchPreCheck(self._damp)
        snes.setConvergenceTest(self._test)

    def forget(self) -> None:
        """Make a new Jacobian in the next solve."""
        self._jacobian_tau = None

    def close(self) -> None:
        """Free PETSc's objects, which only all ranks together can do."""
        self._petsc.close()
        self._snes.destroy()
        if self._coarse:
            self._coarse.destroy()
        self.system.matrix.destroy()

    def solve(
        self,
        stage: Stage,
        guess: np.ndarray,
        jacobian: str,
        tolerance: float = 0.0,
        patience: int | None = None,
        *,
        strict: bool = True,
        hasty: bool = False,
    ) -> E:
        """Converge to the solver's tolerance or a looser one, or give up after `patience`.

        Unless it is `strict`, the loose tolerance will do. If it is `hasty`, there is another way
        to the solution, so multigrid is not given long while that is far off.
        """
        self._loose = 0.0 if strict or not self._linear.forgiving else self._tolerances.loose
        self._early: E | None = None
        self._patience, self._signal, self._hasty = patience, 0, hasty and bool(self._coarse)
        jacobian = "fresh" if self._petsc.differences else jacobian
        self._stage, self._policy, self._damped = stage, jacobian, False
        scheme = self._scheme
        if jacobian != "reuse" or abs(stage.tau / (self._jacobian_tau or np.inf) - 1) > _STALE:
            self._jacobian_tau = None
        if self._scales is not scheme.scales or self._revision != scheme.revision:
            self._jacobian_tau, self._scales, self._revision = None, scheme.scales, scheme.revision
        scheme.set_time(stage.time)
        self.system.start(guess)
        self.convergence.start(
            stage, scheme.scales, scheme.stiffness, max(tolerance, self._tolerances.tight)
        )
        self._blurred = self._linear.direct and scheme.blurs(stage)
        self._stalls, self._eased, self._least = 0, 0.0, np.inf
        self._swings, self._rises = Swings(scheme.basis.comm), 0
        built = self.counts.jacobians
        with self._petsc.blamed():
            self._snes.solve(None, self.system.x)
        signals.heed(self._signal)
        if self._eased:
            scheme.ease(0)
        iterations = self._snes.getIterationNumber()
        self.counts.newton_iterations += iterations
        self.counts.linear_iterations += self._snes.getLinearSolveIterations()
        if not (self.convergence.done or self._early):
            self._jacobian_tau = None
            raise NotConverged(self._diagnosis(iterations))
        self._petsc.note_unused()
        if self.counts.jacobians > built:
            self._fewest, self._wasted = np.inf, 0.0
        else:
            self._fewest = min(self._fewest, iterations)
            self._wasted += iterations - self._fewest
        if self._wasted > _JACOBIAN_COST:
            self._jacobian_tau = None
        return self._early or self.system.evaluation

    def roughly(
        self, stage: Stage, guess: np.ndarray, tolerance: float, patience: int | None = None
    ) -> np.ndarray:
        """The coordinates of a solution that is good enough as a guess."""
        self.solve(stage, guess, "fresh", tolerance, patience)
        return self.system.coefficients(self.system.x)

    def once(self, stage: Stage, guess: np.ndarray) -> np.ndarray:
        """The coordinates after one iteration."""
        return self.roughly(stage, guess, np.finfo(float).max)

    def last_update(self, stage: Stage, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A solution, and the update that is left, which may be below round-off."""
        self.solve(stage, guess, "fresh")
        system, scheme = self.system, self._scheme
        balance = scheme.constraints.residual(stage, system.evaluation, scheme.scales)
        return system.coefficients(system.x), self.exact_update(balance)

    def linearize(self, stage: Stage, X: np.ndarray) -> tuple[E, np.ndarray]:
        """The terms and the residual at X. The Jacobian there then serves `exact_update`."""
        self.system.start(X)
        _, balance = self.system.residual(stage, self.system.x)
        self.system.jacobian(stage, self.convergence.sizes)
        self._jacobian_tau = stage.tau
        return self.system.evaluation, balance

    def exact_update(self, balance: np.ndarray) -> np.ndarray:
        """Newton's for this residual, refined beyond the linear solver's own accuracy."""
        system, ksp = self.system, self._snes.getKSP()
        (update, residual), (more, left) = system.matrix.createVecs(), system.matrix.createVecs()
        residual.array[:] = system.padded(balance) * system.rows
        ksp.solve(residual, update)
        for _ in range(_REFINEMENTS):
            system.matrix.mult(update, left)
            left.aypx(-1, residual)
            ksp.solve(left, more)
            update.axpy(1, more)
            if more.norm() <= _REFINED * update.norm():
                break
        update.array[:] *= -system.columns
        return system.coefficients(update)

    @property
    def blames_linear_solver(self) -> bool:
        return self._snes.getConvergedReason() == _REASONS.DIVERGED_LINEAR_SOLVE

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        self._whole, self._balance = self.system.residual(self._stage, x)
        np.multiply(self._whole, self.system.rows, out=F.array_w)

    def _scaled_residual(self, x: PETSc.Vec) -> np.ndarray:
        return self.system.residual(self._stage, x)[0] * self.system.rows

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        """PETSc keeps the factorisation as long as the matrix is left alone."""
        convergence = self.convergence
        nearly = convergence.residual * convergence.contraction**2 < self._loose
        slow = self._damped or convergence.contraction > (1 if nearly else _SLOW)
        slow |= self._rises >= _CIRCLING
        due = self._policy == "fresh" or (self._policy == "reuse" and slow)
        if self._jacobian_tau is None or due:
            self.system.jacobian(self._stage, self.convergence.sizes)
            np.multiply(self._whole, self.system.rows, out=snes.getFunction()[0].array_w)
            self._jacobian_tau = self._stage.tau
            self.counts.jacobians += 1
            if self.monitor:
                self.monitor()

    def _damp(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        system, comm = self.system, self._scheme.basis.comm
        if self._blurred:
            Differences(self._scaled_residual, self._snes.getKSP()).improve(x, step, system.columns)
        share = self._swings.fraction(system.coefficients(step))
        step.array[:] *= share * system.columns
        wanted = -system.coefficients(step)
        allowed, cut = self._scheme.restrained(
            system.coefficients(x), wanted, self._stage.tau, wary=self._rises >= _CIRCLING
        )
        allowed = self._scheme.constraints.levelled(system.coefficients(x), allowed)
        if total(comm, allowed is not wanted):
            system.replace(step, -allowed)
        sizes = total(comm, [np.abs(allowed).sum(), np.abs(wanted).sum()]) if cut else np.ones(2)
        self._stalls += (
            share * sizes[0] < _STALLED * sizes[1] and not self._scheme.scales.field_times.size
        )
        self._damped = cut or share < 1
        return True

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        self.convergence.update(self.system.evaluation.U, self._balance, damped=self._damped)
        self._early = self._balanced() if self._loose else None
        if self.convergence.done or self._early:
            return _REASONS.CONVERGED_FNORM_ABS
        if iteration >= PATIENCE // 2 and self._eased < self.convergence.change < NEGLIGIBLE**2:
            self._eased = 10 * self.convergence.change
            self._scheme.ease(self._eased)
        self._signal = signals.pending(self._scheme.basis.comm)
        residual = self.convergence.residual
        self._rises += iteration > 1 and self.convergence.rose
        self._least = min(self._least, residual)
        hasty = self._hasty and residual > _LARGE
        snes.getKSP().max_it = min(PATIENCE, self._krylov) if hasty else self._krylov
        astray = self.convergence.change > _LARGE and residual > _ASTRAY * self._least
        impatient = self._patience and (astray or iteration == self._patience)
        lost = self._stalls > _MOST_STALLS or impatient or self._signal
        return _REASONS.DIVERGED_LINE_SEARCH if lost else _REASONS.ITERATING

    def _balanced(self) -> E | None:
        """The iterate with exact masses, if it is good enough to stop at."""
        convergence, scheme, found = self.convergence, self._scheme, self.system.evaluation
        # In a long step the defect can be far larger than the error, and would upset the next.
        most = _SLOW * convergence.change
        if convergence.done:
            most = min(most, 10 * self._tolerances.tight)
        elif not (convergence.error < self._loose and scheme.may_stop(found, self._balance)):
            return None
        if len(scheme.scales.field_times):  # the correction moves charge, which a field magnifies
            most = min(most, self._loose / scheme.scales.magnification(self._stage.tau).max())
        return self._correction.restored(found, convergence.defect, scheme.scales.w, most)

    def _diagnosis(self, iterations: int) -> str:
        if self.blames_linear_solver:
            return "the linear solver failed" + (" (try the direct one)" if self._coarse else "")
        if total(self._scheme.basis.comm, not np.isfinite(self._balance).all()):
            return "the residual is not finite"
        return (
            f"Newton's method stopped after {iterations} iterations with a relative residual of "
            f"{self.convergence.residual:.1e}"
        )
