"""The mesh on which an experiment is solved: choosing one for some values, and comparing two."""

from dataclasses import replace

import numpy as np

from ...base.errors import InputError
from ...base.thresholds import NEGLIGIBLE
from ..accuracy.choosing import choose_mesh
from ..accuracy.request import is_cut, requested_accuracy
from ..accuracy.verdicts import NOT_REACHED
from ..meshing.held import HeldMesh
from .experiments import MeasuredExperiment, opening_for
from .measurements import Measurements
from .predictions import Predictor, options_for


class FitMesh:
    """An experiment's own mesh, or the one that the solver chooses at these `values` of a fit.

    All ranks must use it together.

    predictor: what solves the experiment on it.
    accuracy: as in a `Result`, if the solver chose it for one.
    verdicts: the warnings that this accuracy does not hold in full.
    """

    def __init__(self, measured: MeasuredExperiment, values: np.ndarray) -> None:
        self._measured = measured
        self.accuracy: dict[str, float] | None = None
        self.verdicts: list[str] = []
        experiment, data = measured.experiment, measured.data
        setup, space, solver = experiment.setup, experiment.space, experiment.solver
        if experiment.time.explicit is True:
            raise InputError("A fit's derivatives need implicit steps. Remove explicit = true.")
        time = replace(experiment.time, explicit=False)

        problem, integrals = setup(values[measured.parameters])
        if requested_accuracy(problem, space):
            time_of_data, output = options_for(data, time)
            output = replace(
                output,
                probes=np.unique(data.places[data.kinds == "probes"], axis=0),
                integrals={name: integrals[name] for name in data.integral_names},
            )
            chosen = choose_mesh(problem, time_of_data, space, solver, output)
            setup = HeldMesh(chosen.outline, chosen.level.layout).holding(setup)
            time, space = chosen.level.time(time), chosen.level.space(space)
            self.accuracy = chosen.accuracy
            self.verdicts = [f"{opening_for(measured.name)}{text}" for text in chosen.verdicts]
        elif is_cut(problem):
            setup = HeldMesh.first(problem, space).holding(setup)
        self.predictor = Predictor(setup, time, space, solver)

    def check_at(self, values: np.ndarray, predicted: np.ndarray) -> "FitMesh":
        """Return the mesh that these values need, which is this one if it has `predicted` the same.

        This one's accuracy and verdicts become those at these values.
        """
        if self.accuracy is None:
            return self
        measured = self._measured
        needed = FitMesh(measured, values)
        assert needed.accuracy
        on_needed = needed.predictor(measured.data, values[measured.parameters]).values
        distance = prediction_distance(measured.data, predicted, on_needed)
        self.accuracy = needed.accuracy | {"estimated": max(distance, needed.accuracy["estimated"])}
        self.verdicts = list(needed.verdicts)
        if distance <= self.accuracy["asked"]:
            return self
        self.verdicts.append(
            f"{opening_for(measured.name)}The accuracy {NOT_REACHED}: on the mesh for the fitted "
            f"values, the predictions still change by {distance:.1e}."
        )
        return needed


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
