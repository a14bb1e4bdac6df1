"""The mesh of a fit to an accuracy: choosing one for some values, and comparing two."""

from dataclasses import replace

import numpy as np

from ...base.thresholds import NEGLIGIBLE
from ...newton.options import Solver
from ...physics.space import Space
from ...stepping.options import Time
from ..accuracy.choosing import ChosenMesh, choose_mesh
from ..meshing.held import HeldMesh, Setup
from .measurements import Measurements
from .predictions import Predictor, options_for


def choose_predictor(
    setup: Setup[np.ndarray],
    data: Measurements,
    values: np.ndarray,
    time: Time,
    space: Space,
    solver: Solver,
) -> tuple[Predictor, ChosenMesh]:
    """Choose a mesh for the measured quantities at these values, and make a predictor on it.

    All ranks must call it together.
    """
    problem, integrals = setup(values)
    time_of_data, output = options_for(data, time)
    output = replace(
        output,
        probes=np.unique(data.places[data.kinds == "probes"], axis=0),
        integrals={name: integrals[name] for name in data.integral_names},
    )
    chosen = choose_mesh(problem, time_of_data, space, solver, output)
    level = chosen.level
    on_mesh = HeldMesh(chosen.outline, level.layout).holding(setup)
    return Predictor(on_mesh, level.time(time), level.space(space), solver), chosen


def prediction_distance(data: Measurements, first: np.ndarray, second: np.ndarray) -> float:
    """The largest relative distance between two predictions of the data.

    Each value is measured against the largest of its quantity in its place, unless that is
    negligible beside the largest of the quantity anywhere.
    """
    # These number the values by their quantity, and by their quantity and place.
    _, quantities = np.unique(np.char.add(data.kinds, data.names), return_inverse=True)
    with_places = np.c_[quantities, np.nan_to_num(data.places)]
    _, series = np.unique(with_places, axis=0, return_inverse=True)

    def largest_in(groups: np.ndarray) -> np.ndarray:
        largest = np.zeros(groups.max() + 1)
        np.maximum.at(largest, groups, np.abs(second))
        return largest[groups]

    sizes = np.maximum(largest_in(series), NEGLIGIBLE * largest_in(quantities) + 1e-300)
    return float((np.abs(first - second) / sizes).max())
