"""What the user reads of a run, and how far that is from another run's.

These are the masses, integrals, probes, fluxes and variables, and the time of a stop. Each quantity
has a name that messages use, and that also tells its kind.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...base.thresholds import NEGLIGIBLE
from ...physics.interfaces.state import ENERGY
from ...results.result import Columns, Result


def is_flux(name: str) -> bool:
    """Whether it is the name of a flux in a `Reading`."""
    return name.startswith("the flux of")


def is_probe(name: str) -> bool:
    """Whether it is the name of a value at a probe in a `Reading`."""
    return "' at probe " in name


@dataclass(frozen=True)
class Reading:
    """The quantities of one run at its outputs after t = 0.

    times: those of the outputs. Infinity stands for the last, so that two runs are compared at
        their ends even if a stop or a steady state ends them at different times.
    names: by quantity, what messages call it.
    values: as (output, quantity).
    sizes: by quantity, what its errors are relative to.
    """

    times: np.ndarray
    names: list[str]
    values: np.ndarray
    sizes: np.ndarray

    def changes(self, other: "Reading") -> dict[str, float]:
        """By name, the largest relative difference at an output that both have, with its sign.

        Both must have the same quantities. The difference is 1 where only one of the two values is
        a number.
        """
        _, rows, other_rows = np.intersect1d(self.times, other.times, return_indices=True)
        values, other_values = self.values[rows], other.values[other_rows]
        differences = values - other_values
        differences[np.isnan(values) & np.isnan(other_values)] = 0
        relative = np.nan_to_num(np.where(differences == 0, 0, differences / self.sizes), nan=1)
        largest = relative[np.abs(relative).argmax(axis=0), np.arange(len(self.names))]
        return dict(zip(self.names, largest.tolist(), strict=True))


@dataclass(frozen=True)
class Magnitudes:
    """The largest magnitudes in a run. A quantity that is next to nothing is measured by these.

    norms: by species, ∫|ρ|. It is infinite for one that is absent.
    peaks: by species and field, |ρ|.
    integrals: by integral, that of the integrand's modulus.
    rates: by species, a flux below which there is only noise.
    variables: by variable, how far the densities could have moved it in a step.
    """

    norms: np.ndarray
    peaks: np.ndarray
    integrals: np.ndarray
    rates: np.ndarray
    variables: np.ndarray


class _Quantities(NamedTuple):
    """The quantities of one kind, as in a `Reading`."""

    names: list[str]
    values: np.ndarray
    sizes: np.ndarray


def read(
    result: Result, times: list[float], magnitudes: Magnitudes, *, last_only: bool, stops: bool
) -> Reading:
    """Gather the quantities of a run at the `times` of its outputs after 0.

    With `last_only`, only the last output counts. If the run `stops` on a condition, the time of
    that is a quantity too.
    """
    count = len(times)
    is_output = np.isin(result.history["t"], times)
    groups = [_masses(result, is_output, magnitudes)]
    if len(result.integrals) > 1:  # The first column is the time.
        groups.append(_integrals(result, magnitudes))
    if len(result.probes["t"]):
        groups.append(_probes(result, count, magnitudes))
    if result.problem.boundaries:
        groups.append(_fluxes(result, count, magnitudes, last_only=last_only))
    if ENERGY in result.history:
        groups.append(_energy(result, is_output))
    if len(result.variables) > 1:
        groups.append(_variables(result, is_output, magnitudes, last_only=last_only))
    if stops:
        values = np.full((count, 1), result.time)
        groups.append(_Quantities(["the time of the stop"], values, np.array([result.time])))

    rows = slice(-1, None) if last_only else slice(None)
    return Reading(
        times=np.array([*times[:-1], np.inf])[rows],
        names=[name for group in groups for name in group.names],
        # Some tables have a row for t = 0 too.
        values=np.hstack([group.values[-count:] for group in groups])[rows],
        sizes=np.concatenate([group.sizes for group in groups]),
    )


def _masses(result: Result, is_output: np.ndarray, magnitudes: Magnitudes) -> _Quantities:
    species = result.problem.all_species
    values = _stacked(result.history, [f"mass_{name}" for name in species])
    sizes = _unless_negligible(np.abs(values).max(axis=0), magnitudes.norms)
    return _Quantities([f"the mass of '{name}'" for name in species], values[is_output], sizes)


def _energy(result: Result, is_output: np.ndarray) -> _Quantities:
    values = _stacked(result.history, [ENERGY])
    return _Quantities(["the energy"], values[is_output], _largest(values))


def _integrals(result: Result, magnitudes: Magnitudes) -> _Quantities:
    columns = list(result.integrals)[1:]
    values = _stacked(result.integrals, columns)
    sizes = _unless_negligible(_largest(values), magnitudes.integrals)
    return _Quantities([f"the integral '{name}'" for name in columns], values, sizes)


def _probes(result: Result, count: int, magnitudes: Magnitudes) -> _Quantities:
    columns = result.problem.all_names
    # The table is as (output, probe, species or field), from t = 0 on.
    values = _stacked(result.probes, columns).reshape(count + 1, -1, len(columns))
    names = [f"'{name}' at probe {k + 1}" for k in range(values.shape[1]) for name in columns]
    sizes = np.maximum(_largest(values), NEGLIGIBLE * magnitudes.peaks)
    return _Quantities(names, values.reshape(count + 1, -1), sizes.ravel())


def _fluxes(result: Result, count: int, magnitudes: Magnitudes, *, last_only: bool) -> _Quantities:
    species, boundaries = result.problem.model.species, len(result.problem.boundaries)
    # The species' columns follow the time and the boundary, and need not have the species' names.
    columns = list(result.fluxes)[2 : 2 + len(species)]
    values = _stacked(result.fluxes, columns).reshape(count, boundaries, len(species))
    names = [
        f"the flux of '{name}' at boundary {k + 1}" for k in range(boundaries) for name in species
    ]
    largest = _largest(values[-1:] if last_only else values)
    # A flux that is negligible beside the species' largest at any boundary is measured by that.
    sizes = np.maximum(_unless_negligible(largest, largest.max(axis=0)), magnitudes.rates)
    return _Quantities(names, values.reshape(count, -1), sizes.ravel())


def _variables(
    result: Result, is_output: np.ndarray, magnitudes: Magnitudes, *, last_only: bool
) -> _Quantities:
    columns = list(result.variables)[1:]
    values = _stacked(result.variables, columns)
    largest = _largest(values[-1:] if last_only else values)
    sizes = np.maximum(largest, NEGLIGIBLE * magnitudes.variables)
    return _Quantities([f"the variable '{name}'" for name in columns], values[is_output], sizes)


def _stacked(table: Columns, names: Sequence[str]) -> np.ndarray:
    """These columns of a table, as (row, column)."""
    return np.column_stack([table[name] for name in names])


def _largest(values: np.ndarray) -> np.ndarray:
    """The largest finite magnitude along the first axis."""
    return np.nan_to_num(np.abs(values), posinf=0).max(axis=0)


def _unless_negligible(sizes: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
    """The sizes, with the magnitudes in place of those that are negligible beside them."""
    return np.where(sizes > NEGLIGIBLE * magnitudes, sizes, magnitudes)
