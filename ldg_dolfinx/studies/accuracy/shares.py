"""Where the error of a pass arises: each cell's share of it, by several measures.

The error *in the energy* is that in the norm √∫κ|∇e|², for the conductivity κ. In a cell of the
width h, |∇e| is taken as |e| / h.

The names of the measures are the keys of `Findings.shares`, and so a part of passes.h5.
"""

import numpy as np

from ...base.parallel import total
from ...physics.discretization import Discretization
from ...physics.interfaces.state import EDGE, State

AT_OUTPUTS = "outputs"
"""The error in L¹, at the output time at which it is largest."""
MEAN = "mean"
"""The same on average over the run."""
ENERGY_AT_OUTPUTS = "fluxes"
"""The square of the error in the energy, at the output time at which it is largest. A flux has
about such an error."""
MEAN_ENERGY = "energy"
"""The same on average over the run."""
AT_PROBES = "probes"
"""In a cell with a probe, the error in L¹ that the domain would have if it were all like that."""
MISSED_DATA = "data"
"""In a cell where a coefficient is rough, the share of the coefficient that quadrature misses."""

_POWERS = {
    AT_OUTPUTS: 1,
    MEAN: 1,
    MEAN_ENERGY: 2,
    ENERGY_AT_OUTPUTS: 2,
    AT_PROBES: 1,
    MISSED_DATA: 0,
}
"""For each measure, the power of a species' size that it is divided by to become relative."""
_MOST_CONDUCTIVE = 1e3
"""A cell's conductivity counts up to so many times the mean. In a cell that conducts still better,
the solution is flat, and the estimate of its error is round-off."""


class ErrorShares:
    """Adds up the measures in the course of a pass. All ranks must use it together.

    They are kept with their units, as (owned cell, species or field), since they become relative to
    the sizes in the whole run. `probed_cells` are the owned cells that hold a probe.

    largest_errors: by species and field, the largest error in L¹ at an output time.
    """

    def __init__(self, discretization: Discretization, probed_cells: np.ndarray) -> None:
        self._discretization = discretization
        self._basis = basis = discretization.basis
        self._probed_cells = probed_cells
        # An interval on a surface has an axis in the rectangle behind it.
        is_curve = basis.dimension == 1 < basis.space_dimension
        self._has_axes = is_curve or not basis.mesh.ufl_cell().is_simplex
        components = len(discretization.equations.names)
        shape = basis.owned, components
        self._measures = {name: np.zeros(shape) for name in _POWERS}
        self._by_axis = np.zeros((*shape, basis.dimension))
        self._errors = np.zeros(shape)
        self._energies = np.zeros(shape)
        self.largest_errors = np.zeros(components)

    def note_missed_data(self, cells: np.ndarray, missed: float) -> None:
        """Note that quadrature misses this share of a coefficient that is rough in these cells."""
        self._measures[MISSED_DATA][cells] += missed

    def update(self, state: State, squared_errors: np.ndarray, duration: float) -> None:
        """Take over the cells' squared errors in L² at a state, as (owned cell, species or field).

        They stand for the `duration` since the estimate before.
        """
        discretization, basis, scales = self._discretization, self._basis, state.scales
        # This bounds the error in L¹, by the inequality of Cauchy and Schwarz.
        self._errors = np.sqrt(squared_errors * discretization.volumes[:, None])
        if self._has_axes:
            self._by_axis += duration * (self._errors[..., None] * self._split_by_axis(state))
        conductivity = np.minimum(scales.conductivity / scales.diffusivity, _MOST_CONDUCTIVE)
        widths = basis.diameters[: basis.owned, None] / scales.length
        self._energies = squared_errors * conductivity / widths**2 * discretization.volume

    def add_to_means(self, share_of_run: float) -> None:
        """Count the latest errors for this share of the run's time."""
        self._measures[MEAN] += share_of_run * self._errors
        self._measures[MEAN_ENERGY] += share_of_run * self._energies

    def note_output(self) -> None:
        """Count the latest errors as those of an output time."""
        measures, discretization, cells = self._measures, self._discretization, self._probed_cells
        measures[AT_OUTPUTS] = np.maximum(measures[AT_OUTPUTS], self._errors)
        measures[ENERGY_AT_OUTPUTS] = np.maximum(measures[ENERGY_AT_OUTPUTS], self._energies)
        errors = total(self._basis.comm, self._errors.sum(axis=0))
        self.largest_errors = np.maximum(self.largest_errors, errors)
        mean_errors = self._errors[cells] / discretization.volumes[cells, None]
        np.maximum.at(measures[AT_PROBES], cells, mean_errors * discretization.volume)

    def by_measure(self, sizes: np.ndarray) -> dict[str, np.ndarray]:
        """Each measure by cell of the layout, for the worst species, relative to their `sizes`.

        Those are ∫|ρ|, by species and field.
        """
        columns = [
            (values / sizes ** _POWERS[name]).max(axis=1) for name, values in self._measures.items()
        ]
        table = self._basis.gathered(np.column_stack(columns))
        return dict(zip(self._measures, np.nan_to_num(table.T, posinf=0), strict=True))

    def by_axis(self, sizes: np.ndarray) -> np.ndarray:
        """The errors over the run as (cell of the layout, axis). They are 0 on simplices."""
        return self._basis.gathered((self._by_axis / sizes[:, None]).sum(axis=1))

    def _split_by_axis(self, state: State) -> np.ndarray:
        """The shares of a brick's error, as (owned cell, species, axis of the reference cell).

        The first mode that is left out along an axis is extrapolated from the highest one.
        """
        basis = self._basis
        p, d = basis.degree, basis.dimension
        # In the edge scheme most of the error is that of u(w), at a front or an absorbing wall.
        coefficients = state.W if state.scheme == EDGE else self._discretization.stored(state.U)
        squares = coefficients[: basis.owned] ** 2
        squares = squares.reshape(squares.shape[:2] + (p + 1,) * d)  # by the degree along each axis
        other_axes = tuple(range(2, d + 1))
        highest = np.stack(
            [squares.take(p, axis=2 + axis).sum(axis=other_axes) for axis in range(d)], axis=-1
        )
        # If a mode of the degree p goes with hᵖ, the next goes with its power (p + 1) / p. The
        # further 1/2 takes the root of the squares.
        left_out = (highest / highest.max(axis=2, keepdims=True)) ** ((p + 1) / p / 2)
        return np.nan_to_num(left_out / left_out.sum(axis=2, keepdims=True), nan=1 / d)
