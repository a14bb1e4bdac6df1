"""One Newton solve, by a PETSc SNES."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..parallel import total
from ..systems.condensed import CondensedSystem
from ..systems.mixed import MixedSystem
from ..systems.reduced import Evaluation, ReducedScheme
from ..systems.system import Stage, System
from . import linear
from .convergence import Convergence
from .damping import Damping
from .inertia import Inertia
from .options import Solver

_SLOW = 0.2
_STALLED, _MOST_STALLS = 0.05, 8
_JACOBIAN_COST = 12
"""In iterations. It is fixed, not timed, so that runs can be repeated."""
_REASONS = PETSc.SNES.ConvergedReason
_instances = itertools.count()


class NotConverged(Exception):
    """Raised on all ranks, with the reason."""


@dataclass
class Counts:
    newton_iterations: int = 0
    linear_iterations: int = 0
    jacobians: int = 0
    continuations: int = 0
    raised_regularizations: int = 0


class Newton:
    def __init__(self, scheme: ReducedScheme, options: Solver, tolerance: float) -> None:
        self._scheme, self._options, self._tolerance = scheme, options, tolerance
        discretization = scheme.discretization
        self.damping = Damping(discretization)
        self.convergence = Convergence(discretization)
        self._inertia = Inertia(discretization)
        self.counts = Counts()
        self.monitor: Callable[[], None] | None = None
        """Called after each new Jacobian."""
        self._build(linear.choose(discretization, options, vacuum=discretization.extent.near_edge))
        if ignored := sorted({"snes_rtol", "snes_atol", "snes_stol"} & set(self._petsc_options)):
            warnings.warn(
                f"{', '.join(ignored)}: the solver's own `tolerance` decides convergence.",
                stacklevel=2,
            )

    def expect(self, *, vacuum: bool) -> bool:
        """Take the linear solver that suits a vacuum, or none. Return whether it is another."""
        chosen = linear.choose(self._scheme.discretization, self._options, vacuum=vacuum)
        if changed := chosen != self._linear:
            self.close()
            self._build(chosen)
        return changed

    def _build(self, chosen: linear.LinearSolver) -> None:
        scheme, options = self._scheme, self._options
        self._linear, self._coarse = chosen, None
        self.system: System
        if options.system == "mixed":
            self.system = MixedSystem(scheme)
        else:
            self.system = CondensedSystem(scheme, chosen.coarse_degree, plain=chosen.plain)
            self._coarse = self.system.blocks.coarse
        self._jacobian_tau: float | None = None
        self._fewest, self._wasted = np.inf, 0.0

        self._snes = snes = PETSc.SNES().create(scheme.basis.comm)
        snes.setFunction(self._residual, self.system.matrix.createVecLeft())
        snes.setJacobian(self._jacobian, self.system.matrix)
        snes.setTolerances(max_it=options.max_iterations)
        snes.setOptionsPrefix(f"ldg{next(_instances)}_")
        if self._coarse:
            self._coarse.attach(snes.getKSP().getPC())
        self._petsc_options = {"snes_linesearch_type": "basic", **chosen.options}
        self._database = PETSc.Options(snes.getOptionsPrefix())
        for key, value in self._petsc_options.items():
            self._database[key] = value
        try:
            self._guarded(snes.setFromOptions)
        except InputError:
            self.close()
            raise
        snes.setLineSearchPreCheck(self._damp)
        snes.setConvergenceTest(self._test)

    def close(self) -> None:
        """Free PETSc's objects, which only all ranks together can do."""
        for key in self._petsc_options:
            del self._database[key]
        self._snes.destroy()
        if self._coarse:
            self._coarse.destroy()
        self.system.matrix.destroy()

    def solve(
        self, stage: Stage, guess: np.ndarray, jacobian: str, tolerance: float = 0.0
    ) -> Evaluation:
        """Converge to the solver's tolerance, or to `tolerance` if that is looser."""
        self._stage, self._policy, self._damped = stage, jacobian, False
        if jacobian != "reuse" or abs(stage.tau / (self._jacobian_tau or np.inf) - 1) > 0.25:
            self._jacobian_tau = None
        self._scheme.set_time(stage.time)
        self.system.start(guess)
        self.convergence.start(stage.tau, max(tolerance, self._tolerance))
        self._stalls = 0
        self._inertia.reset()
        built = self.counts.jacobians
        self._guarded(lambda: self._snes.solve(None, self.system.x))
        iterations = self._snes.getIterationNumber()
        self.counts.newton_iterations += iterations
        self.counts.linear_iterations += self._snes.getLinearSolveIterations()
        if not self.convergence.done:
            self._jacobian_tau = None
            raise NotConverged(self._diagnosis(iterations))
        if self.counts.jacobians > built:
            self._fewest, self._wasted = np.inf, 0.0
        else:
            self._fewest = min(self._fewest, iterations)
            self._wasted += iterations - self._fewest
        if self._wasted > _JACOBIAN_COST:
            self._jacobian_tau = None
        return self.system.evaluation()

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        self._iterate = self.system.residual(self._stage, x, F)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        """PETSc keeps the factorisation as long as the matrix is left alone."""
        slow = self._damped or self._inertia.value or self.convergence.contraction > _SLOW
        due = self._policy == "fresh" or (self._policy == "reuse" and slow)
        if self._jacobian_tau is None or due:
            self.system.jacobian(self._stage, self._inertia.value)
            if self._scheme.regularization:
                # Where a species is absent, only round-off decides J's action on a constant.
                J.setDiagonal(J.getDiagonal() * (1 + 4e-15))
            self._jacobian_tau = self._stage.tau
            self.counts.jacobians += 1
            if self.monitor:
                self.monitor()

    def _damp(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        coefficients = self.system.coefficients
        update = -coefficients(step)
        fraction = self.damping.fraction(coefficients(x), update)
        self._stalls += fraction < _STALLED
        fraction = min(fraction, self._inertia.fraction(update))
        self._damped = fraction < 1
        if self._damped:
            step.scale(fraction)
        return self._damped

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        self.convergence.update(*self._iterate, damped=self._damped or self._inertia.value > 1)
        if self._scheme.regularization and self._policy != "frozen":
            self._inertia.watch(self.convergence.residual)
        if self.convergence.done:
            return _REASONS.CONVERGED_FNORM_ABS
        return _REASONS.DIVERGED_LINE_SEARCH if self._stalls > _MOST_STALLS else _REASONS.ITERATING

    def _diagnosis(self, iterations: int) -> str:
        if self._snes.getConvergedReason() == _REASONS.DIVERGED_LINEAR_SOLVE:
            return "the linear solver failed" + (" (try the direct one)" if self._coarse else "")
        if total(self._scheme.basis.comm, not np.isfinite(self._iterate[1]).all()):
            return "the residual is not finite"
        return (
            f"Newton's method stopped after {iterations} iterations with a relative residual of "
            f"{self.convergence.residual:.1e}"
        )

    def _guarded(self, action: Callable[[], None]) -> None:
        try:
            action()
        except PETSc.Error as error:
            if error.__cause__ is not None:  # raised by one of the callbacks
                raise error.__cause__ from None
            if not self._options.petsc:
                raise
            details = [line.partition("] ")[2] for line in str(error).splitlines()]
            cause = " ".join(line for line in details if line and "() at " not in line)
            raise InputError(
                f"PETSc cannot work with the options {dict(self._options.petsc)}: {cause}"
            ) from None
