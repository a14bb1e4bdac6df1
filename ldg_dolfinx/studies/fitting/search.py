"""The optimiser's loop. Rank 0 chooses each trial, and all ranks solve it."""

from mpi4py import MPI

import numpy as np

from ...base.errors import InputError, SolveError
from ...base.progress import Progress
from .measurements import Measurements
from .predictions import Prediction, Predictor

_MOST_SOLVES = 100
_SLOWEST = 30
"""A trial that takes so many times the steps of the first run counts as failed."""
_SETTLED = 1e-6
"""The search ends below this relative change of the sum of squares, or ten times it in a step."""
_PROBE = 0.01
"""The change of the parameters with which the derivatives are checked in the end."""
_EFFECT = 1e-2, 10.0
"""What one unit of a parameter that starts at 0 should do, over the size of the values."""
_LEAP = 1e8
"""The change of such a unit where a run shows nothing: about what a difference can resolve."""
_SCALINGS = 8


class Search:
    """It moves the logarithm of each parameter that starts out positive."""

    def __init__(
        self,
        predictor: Predictor,
        data: Measurements,
        start: np.ndarray,
        comm: MPI.Comm,
        progress: Progress,
    ) -> None:
        self._progress = progress
        self._predictor, self._data, self._start, self._comm = predictor, data, start, comm
        self._positive, self._size = start > 0, np.abs(data.values).max() or 1.0
        self._best: tuple[np.ndarray, Prediction] | None = None
        self._x = self._least = self._slopes = np.zeros(0)
        self._units = np.where(start, np.abs(start), 1.0)
        self._failures: list[tuple[np.ndarray, str]] = []
        self.solves = 0

    @property
    def values(self) -> np.ndarray | None:
        """The best so far."""
        return self._best[0] if self._best else None

    def units(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._positive, values, self._units)

    def run(self) -> tuple[np.ndarray, Prediction]:
        from scipy.optimize import least_squares  # slow to import

        origin = np.ones(len(self._start))  # SciPy's first radius and its xtol are relative to it
        self._keep(origin - 1, self._start, self._first())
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
        if not self._comm.bcast(converged):
            raise SolveError(
                f"The fit has not converged in {_MOST_SOLVES} solves. Start again from the best "
                "values, or vary fewer parameters."
            )
        if cause := self._comm.bcast(self._obstacle()):
            raise SolveError(
                "The fit has stopped short of a minimum, since the trials beyond its best values "
                f"have failed. The nearest said: {cause}"
            )
        assert self._best
        return self._best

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

    def _first(self) -> Prediction:
        """The run at the start. A parameter that is 0 there gets its unit from what it does."""
        zero = off = self._start == 0
        solved = None
        for _ in range(_SCALINGS):
            try:
                found = self._solve(self._start)
            except (SolveError, InputError):
                if solved is not None:
                    break
                if not zero.any() or self._units[zero].min() < _LEAP**-2.5:
                    raise
                self._units[zero] /= _LEAP
                continue
            size = max(np.linalg.norm(found.values), np.linalg.norm(self._data.values)) or 1.0
            effects = np.linalg.norm(found.slopes, axis=0) * self._units / size
            off = zero & ~((effects > _EFFECT[0]) & (effects < _EFFECT[1]))
            if not off.any():
                return found
            solved = self._units.copy() if solved is None else solved
            self._units[off] /= effects[off].clip(1 / _LEAP, _LEAP)
        assert solved is not None
        self._units[off] = solved[off]  # these have no effect of first order
        return self._solve(self._start)

    def _trial(self, x: np.ndarray) -> np.ndarray:
        """The misfits, which are infinite where the solve fails. The optimiser then steps back."""
        start = self._start
        values = np.where(self._positive, start * np.exp(x.clip(max=700)), start + x * self._units)
        try:
            return self._keep(x, values, self._solve(values))
        except (SolveError, InputError) as error:
            self._failures.append((x, str(error)))
            return np.full(len(self._data.values), np.inf)

    def _solve(self, values: np.ndarray) -> Prediction:
        self.solves += 1
        found = self._predictor(self._data, values, self.units(values))
        if not np.isfinite([*found.values, *found.slopes.ravel()]).all():
            raise SolveError("The run gives numbers that are not finite.")
        return found

    def _keep(self, x: np.ndarray, values: np.ndarray, found: Prediction) -> np.ndarray:
        misfits = (found.values - self._data.values) / self._size
        if self._best is None:
            self._predictor.most_steps = _SLOWEST * max(found.result.statistics["steps"], 100)
        if self._best is None or misfits @ misfits < self._least @ self._least:
            self._best, self._x, self._least = (values, found), x, misfits
            self._slopes = found.slopes * self.units(values) / self._size
        least = self._size * np.sqrt(np.mean(self._least**2))
        self._progress.show(f"solve {self.solves}, least misfit {least:.3g}")
        return misfits

    def _obstacle(self) -> str | None:
        """The message of a failed trial that is nearer than the minimum of the linearised model.

        SciPy reports success too where such trials have shrunk its radius to nothing.
        """
        step = np.linalg.lstsq(self._slopes, -self._least, rcond=_SETTLED)[0]
        gain, length = np.linalg.norm(self._slopes @ step) ** 2, float(np.linalg.norm(step))
        if length < 100 * _SETTLED or gain < 100 * _SETTLED * (self._least @ self._least):
            return None
        failures = [(float(np.linalg.norm(x - self._x)), text) for x, text in self._failures]
        distance, text = min(failures, default=(np.inf, None))
        return text if distance < min(length, 10 * _PROBE) else None
