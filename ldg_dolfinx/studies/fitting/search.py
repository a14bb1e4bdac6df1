"""The optimiser's loop. Rank 0 chooses each trial, and all ranks solve it."""

import numpy as np

from ...base.errors import InputError, SolveError
from .objective import Objective, Trial
from .uncertainty import BLIND

_MOST_TRIALS = 100
"""SciPy gives up after so many."""
_SETTLED = 1e-6
"""By default, the search ends below this relative change of the sum of squares, or ten times it in
a step."""
_WORTHWHILE = 100
"""A minimum of the linearised model is still to be reached if both the step to it and the relative
fall of the sum of squares exceed this multiple of the tolerance."""
_NEARBY = 0.1
"""A failed trial may have kept the search from that minimum if it lies within this distance."""
_NEAR_BOUND = 0.1
"""A parameter is held by a bound only if it is within this distance of it."""


class Search:
    """Minimises the sum of squares from a `first` trial. All ranks must use it together.

    The parameter with the index `held` stays as it is.
    """

    def __init__(
        self,
        objective: Objective,
        first: Trial,
        *,
        held: int | None = None,
        tolerance: float = _SETTLED,
    ) -> None:
        self._objective = objective
        self._comm = objective.comm
        self._is_free = np.arange(len(first.x)) != held
        self._tolerance = tolerance
        self._best = first
        self._failures: list[tuple[np.ndarray, str]] = []  # the x and the message of each

    def run(self) -> Trial:
        """Return the best trial, or raise if it is no minimum."""
        if not self._is_free.any():
            return self._best
        has_converged = False
        if self._comm.rank == 0:
            has_converged = self._lead()
        else:
            self._follow()
        if not self._comm.bcast(has_converged):
            raise SolveError(
                f"The fit has not converged in {_MOST_TRIALS} trials. Start again from the best "
                "values, or vary fewer parameters."
            )
        obstacle = self._comm.bcast(self._obstacle())
        if obstacle:
            raise SolveError(
                "The fit has stopped short of a minimum, since the trials beyond its best values "
                f"have failed. The nearest said: {obstacle}"
            )
        return self._best

    def _lead(self) -> bool:
        """On rank 0, run the optimiser, and return whether it has converged."""
        from scipy.optimize import least_squares  # It is slow to import.

        # SciPy's first radius and its xtol are relative to its start, so that is moved to 1.
        is_free = self._is_free
        shift = 1 - self._best.x[is_free]
        lowest, highest = (ends[is_free] + shift for ends in self._objective.coordinates.limits)
        # It asks for the Jacobian only where it has accepted a step, which is at the best trial.
        outcome = least_squares(
            lambda shifted: np.r_[self._misfits_at(shifted - shift), np.zeros(len(shift))],
            np.ones(len(shift)).clip(lowest, highest),
            lambda _: _with_damping(self._best.jacobian[:, is_free]),
            bounds=(lowest, highest),
            # The default method takes a huge first radius if it starts on a bound.
            method="dogbox" if np.isfinite([lowest, highest]).any() else "trf",
            ftol=self._tolerance,
            xtol=10 * self._tolerance,
            gtol=1e-15,
            max_nfev=_MOST_TRIALS,
        )
        self._comm.bcast(None)
        return outcome.success

    def _follow(self) -> None:
        """On the other ranks, solve each trial that rank 0 sends, until it sends None."""
        while (x := self._comm.bcast(None)) is not None:
            self._try(x)

    def _misfits_at(self, free_x: np.ndarray) -> np.ndarray:
        """Answer the optimiser. A step that is so short as to end the search needs no solve."""
        best = self._best
        x = best.x.copy()
        x[self._is_free] = free_x
        if np.linalg.norm(x - best.x) < self._tolerance:
            return best.misfits + best.jacobian @ (x - best.x)
        return self._try(self._comm.bcast(x))

    def _try(self, x: np.ndarray) -> np.ndarray:
        """Return the misfits at x. They are infinite if the solve fails, so SciPy steps back."""
        try:
            trial = self._objective(x)
        except (SolveError, InputError) as error:
            self._failures.append((x, str(error)))
            return np.full(len(self._best.misfits), np.inf)
        if trial.sum_of_squares < self._best.sum_of_squares:
            self._best = trial
        return trial.misfits

    def _obstacle(self) -> str | None:
        """The message of a failed trial that is nearer than the minimum of the linearised model.

        SciPy reports success too where such trials have shrunk its radius to nothing.
        """
        best = self._best
        jacobian = best.jacobian[:, self._is_free & ~is_held_by_bound(self._objective, best)]
        step = np.linalg.lstsq(jacobian, -best.misfits, rcond=_SETTLED)[0]
        length = float(np.linalg.norm(step))
        gain = np.linalg.norm(jacobian @ step) ** 2
        worthwhile = _WORTHWHILE * self._tolerance
        if length < worthwhile or gain < worthwhile * best.sum_of_squares:
            return None
        failures = [(float(np.linalg.norm(x - best.x)), text) for x, text in self._failures]
        distance, message = min(failures, default=(np.inf, None))
        return message if distance < min(length, _NEARBY) else None


def _with_damping(jacobian: np.ndarray) -> np.ndarray:
    """Add a row for each parameter, whose misfit is always 0.

    Without them SciPy goes as far as it may in a direction that the data do not see.
    """
    norms = np.linalg.norm(jacobian, axis=0)
    return np.vstack([jacobian, BLIND * np.diag(norms.clip(BLIND * norms.max()))])


def is_held_by_bound(objective: Objective, trial: Trial) -> np.ndarray:
    """Say of each parameter whether it is near a bound, beyond which it would fit better."""
    curvatures = (trial.jacobian**2).sum(axis=0)
    steps = -(trial.misfits @ trial.jacobian) / np.where(curvatures, curvatures, np.inf)
    wanted = trial.x + steps.clip(-_NEAR_BOUND, _NEAR_BOUND)
    lowest, highest = objective.coordinates.limits
    return (wanted < lowest) | (wanted > highest)
