"""What the user reads of a run, and how far that is from another run's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.thresholds import NEGLIGIBLE
from ...results.result import Columns, Result


def is_flux(name: str) -> bool:
    """Whether it is the name of a flux in a `Reading`."""
    return name.startswith("the flux of")


def is_probe(name: str) -> bool:
    return "' at probe " in name


@dataclass(frozen=True)
class Reading:
    """`values` is by output after t = 0, and by quantity. `sizes` are what errors are relative to.

    times: those of the outputs. The last, which a steady state may bring forward, is infinite.
    """

    times: np.ndarray
    names: list[str]
    values: np.ndarray
    sizes: np.ndarray

    def changes(self, other: "Reading") -> dict[str, float]:
        """By name, the largest relative difference at an output that both have, with its sign."""
        _, mine, theirs = np.intersect1d(self.times, other.times, return_indices=True)
        gaps = self.values[mine] - other.values[theirs]
        gaps[np.isnan(self.values[mine]) & np.isnan(other.values[theirs])] = 0
        shares = np.nan_to_num(np.where(gaps == 0, 0, gaps / self.sizes), nan=1)
        largest = shares[np.abs(shares).argmax(axis=0), np.arange(len(self.names))]
        return dict(zip(self.names, largest.tolist(), strict=True))


@dataclass(frozen=True)
class Magnitudes:
    """The largest in a run, which a quantity is measured against if it is next to nothing.

    norms: by species, of ∫|ρ|. It is infinite for one that is absent.
    peaks: by species and field, of |ρ|.
    integrals: of the integral of each integrand's modulus.
    rates: by species, a flux below which there is only noise.
    variables: how far the densities could have moved each in a step.
    """

    norms: np.ndarray
    peaks: np.ndarray
    integrals: np.ndarray
    rates: np.ndarray
    variables: np.ndarray


def read(
    result: Result, times: list[float], large: Magnitudes, *, last_only: bool, stops: bool
) -> Reading:
    """`times` are those of the outputs after 0."""
    problem, count, history = result.problem, len(times), result.history
    species, groups = problem.model.species, []

    def add(names: list[str], values: np.ndarray, sizes: np.ndarray) -> None:
        groups.append((names, values.reshape(len(values), -1)[-count:], sizes.ravel()))

    masses = _stacked(history, [f"mass_{name}" for name in species])
    sizes = _or(np.abs(masses).max(axis=0), large.norms)
    add([f"the mass of '{name}'" for name in species], masses[np.isin(history["t"], times)], sizes)
    if names := list(result.integrals)[1:]:
        values = _stacked(result.integrals, names)
        add([f"the integral '{n}'" for n in names], values, _or(_largest(values), large.integrals))
    if len(result.probes["t"]):
        values = _stacked(result.probes, problem.names).reshape(count + 1, -1, len(problem.names))
        names = [f"'{n}' at probe {k + 1}" for k in range(values.shape[1]) for n in problem.names]
        add(names, values, np.maximum(_largest(values), NEGLIGIBLE * large.peaks))
    if parts := len(problem.boundaries):
        columns = list(result.fluxes)[2:]  # a species' column need not have its name
        values = _stacked(result.fluxes, columns).reshape(count, parts, len(species))
        names = [f"the flux of '{n}' at boundary {k + 1}" for k in range(parts) for n in species]
        own = _largest(values[-1:] if last_only else values)
        add(names, values, np.maximum(_or(own, own.max(axis=0)), large.rates))
    if names := list(result.variables)[1:]:
        values = _stacked(result.variables, names)
        sizes = np.maximum(
            _largest(values[-1:] if last_only else values), NEGLIGIBLE * large.variables
        )
        add([f"the variable '{n}'" for n in names], values[np.isin(history["t"], times)], sizes)
    if stops:
        add(["the time of the stop"], np.full((count, 1), result.time), np.array([result.time]))
    rows = slice(-1 if last_only else 0, None)
    return Reading(
        np.array([*times[:-1], np.inf])[rows],
        [name for names, _, _ in groups for name in names],
        np.hstack([values for _, values, _ in groups])[rows],
        np.concatenate([sizes for _, _, sizes in groups]),
    )


def _stacked(table: Columns, names: Sequence[str]) -> np.ndarray:
    return np.column_stack([table[name] for name in names])


def _largest(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(values), posinf=0).max(axis=0)


def _or(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.where(own > NEGLIGIBLE * others, own, others)
