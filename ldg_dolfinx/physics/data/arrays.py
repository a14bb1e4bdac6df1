"""Arrays of values on a grid over the domain, as data."""

from collections.abc import Mapping

import numpy as np

from ...base.errors import InputError
from ...formulas.symbolic import Data
from ...formulas.tables.table import Table, check_size
from ...mesh.domain import Domain


def over_domain(values: np.ndarray, domain: Domain, *, name: str, between: str = "linear") -> Table:
    """Lay values, indexed as [x, y, z], over the domain's bounding box.

    Each stands in the middle of its pixel, and the outermost ones hold up to the edge.
    """
    axes = [
        low + (high - low) * np.clip((np.arange(-1, size + 1) + 0.5) / size, 0, 1)
        for low, high, size in zip(*domain.frame, values.shape, strict=True)
    ]
    return Table(axes, np.pad(values, 1, "edge"), name=name, between=between)


def with_arrays_as_functions(initial: Data, species: int, domain: Domain) -> Data:
    """Replace each array of values on a grid, in an initial datum, by the function of x.

    An array with one number for each species is left as the constants that it stands for.
    """
    if isinstance(initial, Mapping):
        return {name: _as_function(entry, domain) for name, entry in initial.items()}
    if _is_grid(initial) and initial.shape != (species,):
        if species == 1 and initial.ndim == domain.space_dimension:
            return _as_function(initial, domain)
        if initial.ndim != domain.space_dimension + 1 or len(initial) != species:
            raise InputError(
                f"The initial array has the shape {initial.shape}. Give one array for each of the "
                f"{species} species, as a list or by name, with an axis for each of the mesh's."
            )
        initial = list(initial)
    if isinstance(initial, list | tuple):
        return [_as_function(entry, domain) for entry in initial]
    return initial


def _is_grid(entry: Data) -> bool:
    return isinstance(entry, np.ndarray) and entry.size > 1 and entry.dtype.kind in "biuf"


def _as_function(entry: Data, domain: Domain) -> Data:
    if not _is_grid(entry):
        return entry
    if entry.ndim != domain.space_dimension:
        raise InputError(
            f"An initial array has {entry.ndim} axes, but the mesh has {domain.space_dimension}."
        )
    check_size(entry.size)
    if not np.isfinite(entry).all():
        index = np.argwhere(~np.isfinite(entry))[0].tolist()
        raise InputError(f"An initial array is not finite at the index {index}.")
    table = over_domain(entry, domain, name="initial array")
    return lambda x: table(*(x[axis] for axis in range(domain.space_dimension)))
