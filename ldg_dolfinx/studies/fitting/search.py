"""The optimiser's loop. Rank 0 chooses each trial, and all ranks solve it."""

from mpi4py import MPI

import numpy as np

from ...base.errors import InputError, SolveError
from ...base.progress import Progress
from .measurements import Measurements
from .predictions import Prediction, Predictor

_MOST_SOLVES = 100
"""SciPy gives up after so many trials."""
_SETTLED = 1e-6
"""The search ends below this relative change of the sum of squares, or ten times it in a step."""
_LARGEST_EXPONENT = 700
"""The exponential of a coordinate is cut off here, just short of overflow."""
_SLOWEST = 30
"""A trial that takes so many times the steps of the first run counts as failed."""
_FEWEST_STEPS = 100
"""For that, the first run is taken to have at least so many steps."""

_LEAST_EFFECT, _MOST_EFFECT = 1e-2, 10.0
"""What one unit of a parameter that starts at 0 should do, over the size of the values."""
_LEAP = 1e8
"""The change of such a unit where a run shows nothing: about what a difference can resolve."""
_SMALLEST_UNIT = _LEAP**-2.5
"""If the first run fails with such a unit too, after three leaps, the unit is not at fault."""
_MOST_SCALINGS = 8
"""The most runs in which those units are sought."""

_PROBE = 0.01
"""The change of the parameters, in their units, with which the slopes are checked in the end."""
_ALLOWED_MISS = 0.2
"""The effect of that change may differ from what the slopes say by this share."""
_NOISE_OF_A_RUN = 3e-5
"""It may differ by this share of the predictions besides."""

_WORTHWHILE = 100 * _SETTLED
"""A minimum of the linearised model is still to be reached if both the step to it and the relative
fall of the sum of squares exceed this."""
_NEARBY = 0.1
"""A failed trial may have kept the search from that minimum if it lies within this distance."""


class Search:
    """Minimises the sum of the squared misfits. All ranks must use it together.

    Its coordinates x are 0 at the start. For a parameter that starts out positive, x is the
    logarithm of its ratio to the start. For any other, it is its change in its unit. The misfits
    are relative to the largest measured value.

    solves: the number of runs so far.
    """

    def __init__(
        self,
        predictor: Predictor,
        data: Measurements,
        start: np.ndarray,
        comm: MPI.Comm,
        progress: Progress,
    ) -> None:
        self._predictor = predictor
        self._data = data
        self._start = start
        self._comm = comm
        self._progress = progress
        self._is_positive = start > 0
        self._units = np.where(start, np.abs(start), 1.0)
        self._size_of_data = np.abs(data.values).max() or 1.0
        self._failures: list[tuple[np.ndarray, str]] = []  # the x and the message of each
        self.solves = 0

        self._best: tuple[np.ndarray, Prediction] | None = None  # with the parameters' values
        self._best_x = np.zeros(0)
        self._best_misfits = np.zeros(0)
        self._best_slopes = np.zeros(0)  # of the misfits in x, as (value, parameter)

    def best_values(self) -> np.ndarray | None:
        """The best values of the parameters so far, if any run has succeeded."""
        return self._best[0] if self._best else None

    def units(self, values: np.ndarray) -> np.ndarray:
        """The derivatives of the parameters in their coordinates, at these values."""
        return np.where(self._is_positive, values, self._units)

    def run(self) -> tuple[np.ndarray, Prediction]:
        """Return the best values with their prediction, or raise if they are no minimum."""
        self._note(np.zeros(len(self._start)), self._start, self._first_prediction())
        has_converged = False
        if self._comm.rank == 0:
            has_converged = self._lead()
        else:
            self._follow()
        if not self._comm.bcast(has_converged):
            raise SolveError(
                f"The fit has not converged in {_MOST_SOLVES} solves. Start again from the best "
                "values, or vary fewer parameters."
            )
        obstacle = self._comm.bcast(self._obstacle())
        if obstacle:
            raise SolveError(
                "The fit has stopped short of a minimum, since the trials beyond its best values "
                f"have failed. The nearest said: {obstacle}"
            )
        assert self._best
        return self._best

    def belies_slopes(self, values: np.ndarray, best: Prediction) -> bool:
        """Whether a run beside the best one differs from what the slopes of that say."""
        change = _PROBE * self.units(values) * np.linspace(1, 0.5, len(values))
        try:
            effect = self._predictor(self._data, values + change).values - best.values
        except (SolveError, InputError):
            return False
        self.solves += 1
        miss = np.linalg.norm(effect - best.slopes @ change)
        size_of_effect = np.linalg.norm(np.abs(best.slopes) @ np.abs(change))
        noise = _NOISE_OF_A_RUN * np.linalg.norm(best.values)
        return bool(miss > _ALLOWED_MISS * size_of_effect + noise)

    def _lead(self) -> bool:
        """On rank 0, run the optimiser, and return whether it has converged."""
        from scipy.optimize import least_squares  # It is slow to import.

        # SciPy's first radius and its xtol are relative to its start, so that is moved from 0 to 1.
        outcome = least_squares(
            lambda shifted: self._misfits_at(shifted - 1),
            np.ones(len(self._start)),
            lambda _: self._best_slopes,
            ftol=_SETTLED,
            xtol=10 * _SETTLED,
            gtol=1e-15,
            max_nfev=_MOST_SOLVES,
        )
        self._comm.bcast(None)
        return outcome.success

    def _follow(self) -> None:
        """On the other ranks, solve each trial that rank 0 sends, until it sends None."""
        while (x := self._comm.bcast(None)) is not None:
            self._try(x)

    def _misfits_at(self, x: np.ndarray) -> np.ndarray:
        """Answer the optimiser. A step that is so short as to end the search needs no solve."""
        step = x - self._best_x
        if np.linalg.norm(step) < _SETTLED:
            return self._best_misfits + self._best_slopes @ step
        return self._try(self._comm.bcast(x))

    def _first_prediction(self) -> Prediction:
        """Solve at the start. A parameter that is 0 there gets its unit from what it does."""
        is_zero = self._start == 0
        is_unsuitable = is_zero
        first_working_units = None
        for _ in range(_MOST_SCALINGS):
            try:
                prediction = self._solve(self._start)
            except (SolveError, InputError):
                if first_working_units is not None:
                    break
                if not is_zero.any() or self._units[is_zero].min() < _SMALLEST_UNIT:
                    raise
                self._units[is_zero] /= _LEAP
                continue
            size = max(np.linalg.norm(prediction.values), np.linalg.norm(self._data.values)) or 1.0
            effects = np.linalg.norm(prediction.slopes, axis=0) * self._units / size
            is_unsuitable = is_zero & ~((effects > _LEAST_EFFECT) & (effects < _MOST_EFFECT))
            if not is_unsuitable.any():
                return prediction
            if first_working_units is None:
                first_working_units = self._units.copy()
            self._units[is_unsuitable] /= effects[is_unsuitable].clip(1 / _LEAP, _LEAP)
        # The parameters that are left have no effect of first order.
        assert first_working_units is not None
        self._units[is_unsuitable] = first_working_units[is_unsuitable]
        return self._solve(self._start)

    def _try(self, x: np.ndarray) -> np.ndarray:
        """Return the misfits at x. They are infinite if the solve fails, so SciPy steps back."""
        scaled = self._start * np.exp(x.clip(max=_LARGEST_EXPONENT))
        shifted = self._start + x * self._units
        values = np.where(self._is_positive, scaled, shifted)
        try:
            return self._note(x, values, self._solve(values))
        except (SolveError, InputError) as error:
            self._failures.append((x, str(error)))
            return np.full(len(self._data.values), np.inf)

    def _solve(self, values: np.ndarray) -> Prediction:
        self.solves += 1
        prediction = self._predictor(self._data, values, self.units(values))
        if not (np.isfinite(prediction.values).all() and np.isfinite(prediction.slopes).all()):
            raise SolveError("The run gives numbers that are not finite.")
        return prediction

    def _note(self, x: np.ndarray, values: np.ndarray, prediction: Prediction) -> np.ndarray:
        """Keep a trial if it is the best so far, and return its misfits."""
        misfits = (prediction.values - self._data.values) / self._size_of_data
        is_first = self._best is None
        if is_first:
            steps = prediction.result.statistics["steps"]
            self._predictor.most_steps = _SLOWEST * max(steps, _FEWEST_STEPS)
        if is_first or misfits @ misfits < self._best_misfits @ self._best_misfits:
            self._best = values, prediction
            self._best_x = x
            self._best_misfits = misfits
            self._best_slopes = prediction.slopes * self.units(values) / self._size_of_data
        residual = self._size_of_data * np.sqrt(np.mean(self._best_misfits**2))
        self._progress.show(f"solve {self.solves}, least misfit {residual:.3g}")
        return misfits

    def _obstacle(self) -> str | None:
        """The message of a failed trial that is nearer than the minimum of the linearised model.

        SciPy reports success too where such trials have shrunk its radius to nothing.
        """
        slopes, misfits = self._best_slopes, self._best_misfits
        step = np.linalg.lstsq(slopes, -misfits, rcond=_SETTLED)[0]
        length = float(np.linalg.norm(step))
        gain = np.linalg.norm(slopes @ step) ** 2
        if length < _WORTHWHILE or gain < _WORTHWHILE * (misfits @ misfits):
            return None
        failures = [(float(np.linalg.norm(x - self._best_x)), text) for x, text in self._failures]
        distance, message = min(failures, default=(np.inf, None))
        return message if distance < min(length, _NEARBY) else None
