"""The optimiser's loop. Rank 0 chooses each trial, and all ranks solve it."""

from mpi4py import MPI

import numpy as np

from ...errors import InputError, SolveError
from .measurements import Measurements
from .predictions import Prediction, Predictor

_MOST_SOLVES = 100
_SLOWEST = 30
"""A trial that takes so many times the steps of the first run counts as failed."""
_SETTLED = 1e-6
"""The search ends below this relative change of the sum of squares, or ten times it in a step."""
_PROBE = 0.01
"""The change of the parameters with which the derivatives are checked in the end."""


class Search:
    """It moves the logarithm of each parameter that starts out positive."""

    def __init__(
        self, predictor: Predictor, data: Measurements, start: np.ndarray, comm: MPI.Comm
    ) -> None:
        self._predictor, self._data, self._start, self._comm = predictor, data, start, comm
        self._positive, self._size = start > 0, np.abs(data.values).max() or 1.0
        self._best: tuple[np.ndarray, Prediction] | None = None
        self._x = self._least = self._slopes = np.zeros(0)
        self.solves = 0

    def units(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._positive, values, np.where(self._start, -self._start, 1.0))

    def run(self) -> tuple[np.ndarray, Prediction]:
        from scipy.optimize import least_squares  # slow to import

        origin = np.ones(len(self._start))  # SciPy's first radius and its xtol are relative to it
        self._trial(origin - 1)
        converged = False
        if self._comm.rank:
            while (trial := self._comm.bcast(None)) is not None:
                self._trial(trial)
        else:
            converged = least_squares(
                lambda x: self._misfits(x - 1),
                origin,
                lambda _: self._slopes,
                ftol=_SETTLED,
                xtol=10 * _SETTLED,
                gtol=1e-15,
                max_nfev=_MOST_SOLVES,
            ).success
            self._comm.bcast(None)
        assert self._best
        values, best = self._best
        if not self._comm.bcast(converged):
            raise SolveError(
                f"The fit has not converged in {_MOST_SOLVES} solves. The best values so far are "
                f"{values.tolist()}: start from those, or vary fewer parameters."
            )
        return values, best

    def doubtful(self, values: np.ndarray, best: Prediction) -> bool:
        """Whether a run beside the best one belies its slopes."""
        change = _PROBE * self.units(values) * np.linspace(1, 0.5, len(values))
        try:
            found = self._predictor(self._data, values + change).values - best.values
        except (SolveError, InputError):
            return False
        self.solves += 1
        noise = 3e-5 * np.linalg.norm(best.values)
        sizes = np.linalg.norm(np.abs(best.slopes) @ np.abs(change))
        return bool(np.linalg.norm(found - best.slopes @ change) > 0.2 * sizes + noise)

    def _misfits(self, x: np.ndarray) -> np.ndarray:
        """A step that is so short as to end the search needs no solve."""
        step = x - self._x
        if np.linalg.norm(step) < _SETTLED:
            return self._least + self._slopes @ step
        return self._trial(self._comm.bcast(x))

    def _trial(self, x: np.ndarray) -> np.ndarray:
        """The misfits, which are infinite where the solve fails. The optimiser then steps back."""
        start, self.solves = self._start, self.solves + 1
        values = np.where(
            self._positive, start * np.exp(x.clip(max=700)), start + x * self.units(start)
        )
        try:
            found = self._predictor(self._data, values, self.units(values))
        except (SolveError, InputError):
            if self._best is None:
                raise
            return np.full(len(self._data.values), np.inf)
        misfits = (found.values - self._data.values) / self._size
        if not np.isfinite([*misfits, *found.slopes.ravel()]).all():
            if self._best is None:
                raise SolveError("The run at the first values gives numbers that are not finite.")
            return np.full(len(misfits), np.inf)
        if self._best is None:
            self._predictor.most_steps = _SLOWEST * max(found.result.statistics["steps"], 100)
        if self._best is None or misfits @ misfits < self._least @ self._least:
            self._best, self._x, self._least = (values, found), x, misfits
            self._slopes = found.slopes * self.units(values) / self._size
        return misfits
