"""A fit on a mesh that the solver chooses: at the start, and again at the answer."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from ...base.thresholds import NEGLIGIBLE
from ...newton.options import Solver
from ...physics.space import Space
from ...stepping.options import Time
from ..accuracy.passes import Passes, is_verdict
from ..meshing.held import HeldMesh
from .measurements import Measurements
from .predictions import Predictor, Setup, until


@dataclass(frozen=True)
class Chosen:
    """`accuracy` is as in a result, and `doubts` has the warning if it was not reached."""

    predictor: Predictor
    accuracy: dict[str, float]
    doubts: list[str]


def held(mesh: HeldMesh, setup: Setup) -> Setup:
    return lambda values: mesh(*setup(values))


def choose(
    setup: Setup, data: Measurements, values: np.ndarray, time: Time, space: Space, solver: Solver
) -> Chosen:
    """For the measured quantities, at these values of the parameters."""
    problem, integrals = setup(values)
    timed, output = until(data, time)
    output = replace(
        output,
        probes=np.unique(data.places[data.kinds == "probes"], axis=0),
        integrals={
            name: integrals[name] for name in data.names[data.kinds == "integrals"].tolist()
        },
    )
    passes = Passes(problem, timed, space, solver, output, data=False)
    with warnings.catch_warnings(action="ignore"):  # those of the fit's last run count
        result = passes.complete()
    assert passes.last and result.accuracy
    level, mesh = passes.last.level, HeldMesh(passes.last.outline, passes.last.level.layout)
    predictor = Predictor(held(mesh, setup), level.time(time), level.space(space), solver)
    return Chosen(
        predictor, result.accuracy, [text for text in result.warnings if is_verdict(text)]
    )


def distance(data: Measurements, first: np.ndarray, second: np.ndarray) -> float:
    """Between two predictions, relative to the largest of each quantity."""
    kinds = np.unique(np.char.add(data.kinds, data.names), return_inverse=True)[1]
    columns = np.unique(np.c_[kinds, np.nan_to_num(data.places)], axis=0, return_inverse=True)[1]
    sizes = []
    for groups in (columns, kinds):
        largest = np.zeros(groups.max() + 1)
        np.maximum.at(largest, groups, np.abs(second))
        sizes.append(largest[groups])
    return float(
        (np.abs(first - second) / np.maximum(sizes[0], NEGLIGIBLE * sizes[1] + 1e-300)).max()
    )
