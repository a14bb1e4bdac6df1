"""Intervals by profile likelihood.

A parameter's *profile* is the least sum of squares that the other parameters can reach while it is
held at a value. Its *excess* is the rise of that sum above the fit's, over the noise's variance.
"""

from dataclasses import dataclass

import numpy as np

from ...base.errors import InputError, SolveError
from .objective import NOISE_OF_A_RUN, Objective, Trial
from .search import Search

_TOLERANCE = 1e-3
"""That of the searches along a profile. The last step of one gains far less than this share."""
_NEAR_ENOUGH = 0.02
"""An end is found once the square root of the excess is within this share of its limit."""
_MOST_POINTS = 16
"""The most points on each side of the fitted value."""
_MOST_FAILURES = 3
"""A side is given up after so many failed searches."""
_LONGEST_FIRST_STEP = 0.5
"""In the fit's coordinates. The linearised model, which suggests that step, holds no further."""
_GROWTH = 3.0
"""Each point lies at most so many times as far out as the one before."""
_LOGARITHMIC_REACH = np.log(1e3)
_LINEAR_REACH = 1e3
"""An end is open if it is not within a factor of 1,000, or else within 1,000 units, of both the
fitted value and the start."""


@dataclass(frozen=True)
class Profile:
    """The profile of one parameter.

    values, excesses: its points, in rising order of the values.
    limit: the excess at the ends of the interval.
    interval: its ends. An open one is infinite.
    warnings: what the user should know of it.
    """

    values: np.ndarray
    excesses: np.ndarray
    limit: float
    interval: tuple[float, float]
    warnings: list[str]


def profile_of(
    objective: Objective, best: Trial, parameter: int, variance: float, limit: float
) -> Profile:
    """Follow a parameter's profile both ways from the `best` trial. All ranks call it together.

    `variance` is that of a weighted misfit.
    """
    low, high = (_Side(objective, best, parameter, sign, variance, limit) for sign in (-1, 1))
    interval = low.find_end(), high.find_end()
    values, excesses = np.transpose(sorted({*low.points, *high.points}))

    name = objective.coordinates.names[parameter]
    warnings = [*low.warnings, *high.warnings]
    # A fall counts if it exceeds both the noise of the data and that of the runs.
    noise_of_runs = NOISE_OF_A_RUN * objective.norm(best.predicted)
    least_fall = max(1.0, 2 * noise_of_runs * np.sqrt(best.sum_of_squares) / variance)
    if excesses.min() < -least_fall:
        warnings.append(
            f"This is not the best fit: there is a better one near {name} = "
            f"{values[excesses.argmin()]:.4g}. Start again from there."
        )
    return Profile(values, excesses, limit, interval, warnings)


class _Side:
    """The profile on one side of the fitted value, which the `sign` gives.

    It goes by the distance in the parameter's coordinate. The square root of the excess, its
    *height*, is about proportional to that, so secants find the end in a few points.

    points: the parameter's value and the excess, of each point so far.
    """

    def __init__(
        self,
        objective: Objective,
        best: Trial,
        parameter: int,
        sign: int,
        variance: float,
        limit: float,
    ) -> None:
        self._objective = objective
        self._best = best
        self._parameter = parameter
        self._sign = sign
        self._variance = variance
        self._target = np.sqrt(limit)
        self._inner_trial = best  # the furthest point within the interval
        self._inner = (0.0, 0.0)  # its distance, and its height
        self._outer: tuple[float, float] | None = None  # those of the nearest one beyond it
        self.points = [(float(best.values[parameter]), 0.0)]
        self.warnings: list[str] = []

        coordinates = objective.coordinates
        self._name = coordinates.names[parameter]
        self._word = "below" if sign < 0 else "above"
        lowest, highest = coordinates.limits
        self._to_bound = abs((lowest if sign < 0 else highest)[parameter] - best.x[parameter])
        reach = _LOGARITHMIC_REACH if coordinates.is_logarithmic[parameter] else _LINEAR_REACH
        reach += max(-sign * best.x[parameter], 0)  # The start may lie on this side.
        self._reach = self._to_bound if np.isfinite(self._to_bound) else reach

    def find_end(self) -> float:
        """Return the end of the interval, which is infinite if it is open."""
        comm = self._objective.comm
        distance, failures = self._first_distance(), 0
        for _ in range(_MOST_POINTS):
            # Rank 0 decides, since the others might round differently.
            distance = comm.bcast(min(distance, self._reach))
            earlier = [self._inner, *([self._outer] if self._outer else [])]
            try:
                height = comm.bcast(self._visit(distance))
            except (SolveError, InputError) as error:
                failures += 1
                if failures == _MOST_FAILURES:
                    return self._give_up(str(error))
                distance = (self._inner[0] + distance) / 2
                continue
            if abs(height - self._target) < _NEAR_ENOUGH * self._target:
                return self._value_at(self._crossing((distance, height), earlier))
            if height < self._target and comm.bcast(distance == self._reach):
                return self._unclosed_end()
            distance = self._next_distance()
        return self._give_up("It rises too unevenly.")

    def _crossing(self, point: tuple[float, float], others: list[tuple[float, float]]) -> float:
        """The distance of the end, by the secant from a point near it to the nearest other one."""
        distance, height = point
        other_distance, other_height = min(others, key=lambda other: abs(other[0] - distance))
        rise, run = height - other_height, distance - other_distance
        if rise * run <= 0:
            return distance
        correction = np.clip((self._target - height) * run / rise, -abs(run), abs(run))
        return min(distance + float(correction), self._reach)

    def _first_distance(self) -> float:
        """Half the distance to the end, as the linearised model has it."""
        rise = np.linalg.norm(self._best.jacobian @ self._direction(self._best))
        wanted_rise = self._target / 2 * np.sqrt(self._variance)
        return float(wanted_rise / max(rise, wanted_rise / _LONGEST_FIRST_STEP))

    def _next_distance(self) -> float:
        inner_distance, inner_height = self._inner
        if self._outer is None:
            return inner_distance * self._target / max(inner_height, self._target / _GROWTH)
        outer_distance, outer_height = self._outer
        share = (self._target - inner_height) / (outer_height - inner_height)
        # A secant alone may creep up to the end from one side.
        return inner_distance + float(np.clip(share, 0.1, 0.9)) * (outer_distance - inner_distance)

    def _direction(self, trial: Trial) -> np.ndarray:
        """The change of x per unit of distance, with which the others make up for the parameter."""
        is_other = np.arange(len(trial.x)) != self._parameter
        own_slopes = trial.jacobian[:, self._parameter]
        direction = np.ones(len(trial.x))
        direction[is_other] = np.linalg.lstsq(trial.jacobian[:, is_other], -own_slopes, 1e-4)[0]
        return self._sign * direction

    def _visit(self, distance: float) -> float:
        """Fit the other parameters at this distance, and return the height."""
        objective, inner = self._objective, self._inner_trial
        step = distance - self._inner[0]
        # The linearised model is not trusted to move the others much further than this one.
        reach_of_others = max(step, _LONGEST_FIRST_STEP) * _GROWTH
        change = (step * self._direction(inner)).clip(-reach_of_others, reach_of_others)
        x = objective.comm.bcast((inner.x + change).clip(*objective.coordinates.limits))
        trial = Search(objective, objective(x), held=self._parameter, tolerance=_TOLERANCE).run()

        excess = (trial.sum_of_squares - self._best.sum_of_squares) / self._variance
        height = float(np.sqrt(max(excess, 0)))
        self.points.append((float(trial.values[self._parameter]), excess))
        if height < self._target:
            self._inner, self._inner_trial = (distance, height), trial
        else:
            self._outer = (distance, height)
        return height

    def _value_at(self, distance: float) -> float:
        x = self._best.x.copy()
        x[self._parameter] += self._sign * distance
        return float(self._objective.coordinates.values(x)[self._parameter])

    def _unclosed_end(self) -> float:
        """The end of a profile that stays below the limit: the user's bound, or an open one."""
        finding = f"The data do not bound '{self._name}' from {self._word}"
        if not np.isfinite(self._to_bound):
            self.warnings.append(f"{finding}: {self._value_at(self._reach):.3g} fits them too.")
            return self._sign * np.inf
        coordinates = self._objective.coordinates
        bound = (coordinates.lowest if self._sign < 0 else coordinates.highest)[self._parameter]
        self.warnings.append(f"{finding}, so its interval ends at the given bound {bound:g}.")
        return float(bound)

    def _give_up(self, reason: str) -> float:
        """Return the nearest point that is known to lie beyond the end, or else an open end."""
        end = self._value_at(self._outer[0]) if self._outer else self._sign * np.inf
        self.warnings.append(
            f"The profile of '{self._name}' could not be followed {self._word} "
            f"{self._value_at(self._inner[0]):.4g}, so its interval may be too wide. {reason}"
        )
        return end
