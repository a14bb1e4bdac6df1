"""What a fit has found, and how far to trust it."""

from dataclasses import dataclass, field

import numpy as np

from ...base import notices
from ...results.observers.kept_outputs import TOO_MANY_OUTPUTS_OPENING
from ...results.observers.resolution import COARSE_MESH_OPENING
from ...results.result import Result
from .experiments import UNNAMED, Campaign, opening_for
from .objective import NOISE_OF_A_RUN, Objective, Trial
from .profiles import Profile, profile_of
from .search import is_held_by_bound
from .uncertainty import uncertainty

_CONFIDENCE = 0.95
_UNSEEN_EFFECT = 1e-7
"""A parameter counts as unseen if one unit of it changes the predictions by a smaller share."""
_UNEQUAL = 100
"""If one quantity is so many times as large as another, its noise of 1 % hides all of the other."""
_UNLIKELY = 1e-3
"""The fit warns if noise of the given size would reach its χ² in a smaller share of all cases."""


@dataclass(frozen=True)
class Fit:
    """The result of a fit.

    values, errors: by name, the parameters and their standard errors.
    correlations: as (parameter, parameter), in that order.
    residual: the root mean square of the misfits.
    measured, predicted: one entry for each measured value, experiment by experiment, and within
        each, column by column.
    slopes: the derivatives of the predictions, as (value, parameter).
    solves: the number of runs that it took.
    result: the run at the fitted values. With experiments it is the first of the `results`, which
        has the run of each by its name.
    deviations: the standard deviation of each measured value, if the data give them.
    chi_squared: the sum of the squared misfits, each over its standard deviation if that is given.
    aic: Akaike's information criterion. Of two models for the same data, prefer the lower one.
    intervals: by name, the ends of the 95 % intervals, if profiles were asked for. An open end is
        infinite.
    """

    values: dict[str, float]
    errors: dict[str, float]
    correlations: np.ndarray
    residual: float
    measured: np.ndarray
    predicted: np.ndarray
    slopes: np.ndarray
    solves: int
    result: Result
    warnings: list[str]
    results: dict[str, Result] = field(default_factory=dict)
    deviations: np.ndarray | None = None
    chi_squared: float = np.nan
    aic: float = np.nan
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)


def estimate_of(campaign: Campaign, objective: Objective, best: Trial) -> Fit:
    """Find the errors of the best trial's values, and give the warnings that concern it.

    All ranks must call it together.
    """
    names = campaign.coordinates.names
    experiments = [one.name for one in campaign.experiments]
    results = dict(zip(experiments, best.results, strict=True))
    _repeat_warnings_of_runs(results)

    units = campaign.coordinates.units(best.values)
    errors, correlations = uncertainty(
        names,
        best.values,
        slopes=best.jacobian / units,
        misfits=best.misfits,
        least_slopes=_UNSEEN_EFFECT * objective.norm(best.predicted) / units,
        is_noise_known=campaign.deviations is not None,
    )
    for k in np.flatnonzero(is_held_by_bound(objective, best)):
        notices.warn(
            f"'{names[k]}' ends at its bound, and the data would take it further. The standard "
            "errors do not know of that bound."
        )

    misfits = best.predicted - campaign.measured
    count = len(misfits)
    if campaign.deviations is None:
        _warn_of_unequal_quantities(campaign)
        chi_squared = float(misfits @ misfits)
        aic = count * np.log(max(chi_squared / count, np.finfo(float).tiny)) + 2 * len(names)
    else:
        chi_squared = best.sum_of_squares
        aic = chi_squared + 2 * len(names)
        _warn_of_large_misfits(chi_squared, count - len(names))
    return Fit(
        values=dict(zip(names, best.values.tolist(), strict=True)),
        errors=dict(zip(names, errors.tolist(), strict=True)),
        correlations=correlations,
        residual=float(np.sqrt(np.mean(misfits**2))),
        measured=campaign.measured,
        predicted=best.predicted,
        slopes=best.slopes,
        solves=objective.solves,
        result=best.results[0],
        warnings=list(notices.kept()),
        results={} if UNNAMED in results else results,
        deviations=campaign.deviations,
        chi_squared=chi_squared,
        aic=float(aic),
    )


def profiles_of(campaign: Campaign, objective: Objective, best: Trial) -> dict[str, Profile]:
    """The profile of each parameter. All ranks must call it together."""
    from scipy import special  # It is slow to import.

    names = campaign.coordinates.names
    quantile = (1 + _CONFIDENCE) / 2
    if campaign.deviations is None:
        # The noise is estimated from the misfits, so the limit is Student's. Data that are exact
        # still have the noise of the runs.
        freedom = len(best.misfits) - len(names)
        of_runs = (NOISE_OF_A_RUN * objective.norm(best.predicted)) ** 2
        variance = max(best.sum_of_squares, of_runs) / freedom
        limit = special.stdtrit(freedom, quantile) ** 2
    else:
        variance, limit = 1.0, special.ndtri(quantile) ** 2
    return {name: profile_of(objective, best, k, variance, limit) for k, name in enumerate(names)}


def _repeat_warnings_of_runs(results: dict[str, Result]) -> None:
    for name, result in results.items():
        for text in result.warnings:
            is_judged_by_passes = result.accuracy and COARSE_MESH_OPENING in text
            if not is_judged_by_passes and TOO_MANY_OUTPUTS_OPENING not in text:
                notices.warn(f"{opening_for(name)}{text}")


def _warn_of_unequal_quantities(campaign: Campaign) -> None:
    """Warn if one measured quantity is so much smaller than another that it hardly counts."""
    titles = np.concatenate([one.data.titles for one in campaign.experiments])
    sizes = {title: np.abs(campaign.measured[titles == title]).max() for title in set(titles)}
    ordered = sorted((size, title) for title, size in sizes.items() if size > 0)
    if ordered and ordered[-1][0] > _UNEQUAL * ordered[0][0]:
        (least, small), (most, large) = ordered[0], ordered[-1]
        notices.warn(
            f"The values of '{large}' are {most / least:.2g} times as large as those of '{small}', "
            f"and all misfits have one weight, so '{small}' hardly counts. Give standard "
            f"deviations, in columns such as '{small}_sd'."
        )


def _warn_of_large_misfits(chi_squared: float, freedom: int) -> None:
    from scipy import special

    if freedom and special.chdtrc(freedom, chi_squared) < _UNLIKELY:
        notices.warn(
            f"The misfits are {np.sqrt(chi_squared / freedom):.2g} times as large as the standard "
            f"deviations allow: χ² is {chi_squared:.4g}, for {freedom} degrees of freedom. The "
            "model does not explain the data, or those deviations are too small. In both cases "
            "the parameters' errors are too small."
        )
