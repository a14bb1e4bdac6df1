"""The misfits of all experiments together, as a function of a fit's coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.errors import InputError, SolveError
from ...base.progress import Progress
from ...results.result import Result
from .experiments import Campaign, opening_for
from .predictions import Prediction, Predictor

NOISE_OF_A_RUN = 3e-5
"""Runs with nearly the same parameters may differ by this share, since their steps differ."""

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


@dataclass(frozen=True)
class Trial:
    """What the experiments give at the coordinates `x`, where the parameters have these `values`.

    predicted, slopes: the predictions, and their derivatives as (measured value, parameter).
    misfits, jacobian: the weighted differences from the data, and their derivatives in x.
    results: the run of each experiment.
    """

    x: np.ndarray
    values: np.ndarray
    predicted: np.ndarray
    slopes: np.ndarray
    misfits: np.ndarray
    jacobian: np.ndarray
    results: list[Result]

    @property
    def sum_of_squares(self) -> float:
        return float(self.misfits @ self.misfits)


class Objective:
    """Solves each experiment with its predictor. All ranks must use it together.

    weights: what each misfit is multiplied by. Without standard deviations, it is the reciprocal of
        the largest measured value.
    solves: the number of runs so far.
    best: the trial with the least sum of squares so far, over all searches.
    """

    def __init__(
        self, campaign: Campaign, predictors: Sequence[Predictor], progress: Progress
    ) -> None:
        self.coordinates = campaign.coordinates
        self.comm = campaign.comm
        self._experiments = campaign.experiments
        self._measured = campaign.measured
        self._predictors = predictors
        self._progress = progress
        if campaign.deviations is None:
            self.weights = np.ones(len(self._measured)) / (np.abs(self._measured).max() or 1.0)
        else:
            self.weights = 1 / campaign.deviations
        self.solves = 0
        self.best: Trial | None = None

    def __call__(self, x: np.ndarray) -> Trial:
        """Solve at these coordinates. It raises `SolveError` or `InputError` if a run fails."""
        values = self.coordinates.values(x)
        predictions = self._predict(values, self.coordinates.inward_units(values))
        predicted = np.concatenate([prediction.values for prediction in predictions])
        blocks = []
        for one, prediction in zip(self._experiments, predictions, strict=True):
            blocks.append(np.zeros((len(prediction.values), len(values))))
            blocks[-1][:, one.parameters] = prediction.slopes
        slopes = np.concatenate(blocks)
        if not (np.isfinite(predicted).all() and np.isfinite(slopes).all()):
            raise SolveError("The run gives numbers that are not finite.")
        trial = Trial(
            x=x,
            values=values,
            predicted=predicted,
            slopes=slopes,
            misfits=self.weights * (predicted - self._measured),
            jacobian=self.weights[:, None] * slopes * self.coordinates.units(values),
            results=[prediction.result for prediction in predictions],
        )
        if self.best is None or trial.sum_of_squares <= self.best.sum_of_squares:
            self.best = trial
        residual = np.sqrt(np.mean((self.best.predicted - self._measured) ** 2))
        self._progress.show(f"solve {self.solves}, least misfit {residual:.3g}")
        return trial

    def first_trial(self, x: np.ndarray) -> Trial:
        """Solve where a search begins, and limit the steps of later runs by those of this one."""
        trial = self(x) if x.any() else self._with_suitable_units()
        for predictor, result in zip(self._predictors, trial.results, strict=True):
            predictor.most_steps = _SLOWEST * max(result.statistics["steps"], _FEWEST_STEPS)
        return trial

    def has_wrong_slopes(self, trial: Trial) -> bool:
        """Whether a run beside this trial differs from what its slopes say."""
        coordinates = self.coordinates
        units = coordinates.inward_units(trial.values)
        beside = trial.values + _PROBE * units * np.linspace(1, 0.5, len(units))
        change = beside.clip(coordinates.lowest, coordinates.highest) - trial.values
        try:
            predictions = self._predict(trial.values + change)
        except (SolveError, InputError):
            return False
        effect = np.concatenate([prediction.values for prediction in predictions]) - trial.predicted
        miss = self.norm(effect - trial.slopes @ change)
        size_of_effect = self.norm(np.abs(trial.slopes) @ np.abs(change))
        return miss > _ALLOWED_MISS * size_of_effect + NOISE_OF_A_RUN * self.norm(trial.predicted)

    def norm(self, by_value: np.ndarray) -> float:
        """The weighted norm of an array that has an entry for each measured value."""
        return float(np.linalg.norm(self.weights * by_value))

    def _predict(self, values: np.ndarray, units: np.ndarray | None = None) -> list[Prediction]:
        predictions = []
        for one, predictor in zip(self._experiments, self._predictors, strict=True):
            self.solves += 1
            own_units = None if units is None else units[one.parameters]
            try:
                predictions.append(predictor(one.data, values[one.parameters], own_units))
            except (SolveError, InputError) as error:
                error.args = (f"{opening_for(one.name)}{error}",)
                raise
        return predictions

    def _with_suitable_units(self) -> Trial:
        """Solve at the start. A parameter that is 0 there gets its unit from what it does."""
        units = self.coordinates.linear_units  # These are changed in place.
        origin = np.zeros(len(units))
        is_zero = self.coordinates.start == 0
        is_unsuitable = is_zero
        first_working_units = None
        for _ in range(_MOST_SCALINGS):
            try:
                trial = self(origin)
            except (SolveError, InputError):
                if first_working_units is not None:
                    break
                if not is_zero.any() or units[is_zero].min() < _SMALLEST_UNIT:
                    raise
                units[is_zero] /= _LEAP
                continue
            size = max(self.norm(trial.predicted), self.norm(self._measured)) or 1.0
            effects = np.linalg.norm(trial.jacobian, axis=0) / size
            is_unsuitable = is_zero & ~((effects > _LEAST_EFFECT) & (effects < _MOST_EFFECT))
            if not is_unsuitable.any():
                return trial
            if first_working_units is None:
                first_working_units = units.copy()
            units[is_unsuitable] /= effects[is_unsuitable].clip(1 / _LEAP, _LEAP)
        # The parameters that are left have no effect of first order.
        assert first_working_units is not None
        units[is_unsuitable] = first_working_units[is_unsuitable]
        return self(origin)
