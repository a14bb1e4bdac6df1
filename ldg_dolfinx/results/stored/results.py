"""A folder of results, as arrays."""

import json
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...base.errors import InputError
from ...physics.measuring.sampling import as_points
from ...physics.measuring.with_surfaces import snapped
from .. import summary
from ..files import csv_files
from ..files.options import index_of_time
from ..observers.catalogue import TABLES
from ..plots.notebook import as_html, as_text, picture_of, save_picture
from .snapshots import StoredFields, readable_folder

if TYPE_CHECKING:
    from PIL.Image import Image

    from .interpolation import Interpolation


class StoredResults:
    """A folder of results, as `open_results` gives it.

    Each rank reads for itself, so none has to wait for another.

    summary: the content of summary.json.
    times: the output times.
    species, names: the species, and the same followed by the fields.
    surface_species: those that live on surfaces, and are not among these.
    history, balance, probes, integrals, fluxes, variables: the columns of those files, by name.
        `tables` has them all. One that the run did not write has no rows.
    """

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        folder = readable_folder(directory)
        self._fields = StoredFields(folder)
        self.summary = _read_summary(folder / summary.NAME)
        self.times = np.array(self._fields.times)
        self.species = self._fields.species
        self.names = self._fields.names
        self.surface_species = self._fields.surface.species if self._fields.surface else []
        self.tables = {
            table.name: csv_files.read_columns(folder / f"{table.name}.csv") for table in TABLES
        }
        self.history = self.tables["history"]
        self.balance = self.tables["balance"]
        self.probes = self.tables["probes"]
        self.integrals = self.tables["integrals"]
        self.fluxes = self.tables["fluxes"]
        self.variables = self.tables["variables"]

    def sample(
        self, points: ArrayLike, time: float | None = None, *, fields: bool = False
    ) -> np.ndarray:
        """The densities at these points, as (points, species). `fields` adds their columns.

        `time` is one of the `times`, by default the last. The species of surfaces come last, and
        are 0 at a point that is not on their surface.
        """
        from .interpolation import LocatedPoints  # SciPy's interpolation is slow to import.

        index = index_of_time(self.times, time, "Choose one of `times`, or run with more outputs.")
        x = as_points(points, self._fields.space_dimension)
        is_initial = self.times[index] == 0
        on_surface = np.zeros((len(x), 0))
        surface, reach = self._fields.surface, self._fields.surface_reach
        if surface and reach is not None:
            skin = self._interpolation_on_surface
            located = LocatedPoints(skin, x, reach)
            on_surface = np.nan_to_num(
                located.interpolate(surface.values(index), initial=is_initial)
            )
            x = snapped(self._interpolation.basis, skin.basis, x, reach)
        located = LocatedPoints(self._interpolation, x)
        if not located.inside.all():
            outside = x[located.inside.argmin(), : self._fields.space_dimension].tolist()
            advice = " `ldg-dolfinx export` gives a whole grid, with NaN at such points."
            raise InputError(
                f"The point {outside} lies outside the mesh."
                + ("" if self._fields.is_manifold else advice)
            )
        values = located.interpolate(self._fields.values(index), initial=is_initial)
        return np.hstack([values if fields else values[:, : len(self.species)], on_surface])

    def plot(self, path: str | PathLike[str] | None = None, *, mesh: bool = False) -> "Image":
        """The picture of the densities, as `Result.plot` gives it."""
        picture = picture_of(self._fields, steady=self.summary["steady"], mesh=mesh)
        if path is not None:
            save_picture(picture, Path(path))
        return picture

    @cached_property
    def _interpolation(self) -> "Interpolation":
        from .interpolation import Interpolation

        return Interpolation(self._fields)

    @cached_property
    def _interpolation_on_surface(self) -> "Interpolation":
        from .interpolation import Interpolation

        assert self._fields.surface
        return Interpolation(self._fields.surface)

    def __repr__(self) -> str:
        return as_text(self.summary)

    def _repr_html_(self) -> str:
        return as_html(self.summary, self.history, self._fields)


def open_results(directory: str | PathLike[str]) -> StoredResults:
    """Read what a run has written so far."""
    return StoredResults(Path(directory))


def _read_summary(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        if content["format"] != summary.FORMAT:
            raise ValueError(f"format {content['format']} needs a newer ldg-dolfinx")
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error
    return content
