"""Reading back the fields that solution.xdmf and surface.xdmf list."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np

from ...base import hdf5
from ...base.errors import InputError
from ..files import files, xdmf
from ..files.cell_files import read_header
from ..files.frames import XDMF_CELLS, Frames


def readable_folder(directory: Path) -> Path:
    """The folder to read from: this one, or that of a complete pass that is not yet moved up."""
    next_pass = directory / files.NEXT_PASS
    needed = next_pass / files.PASSES, next_pass / xdmf.FOLDER / xdmf.BULK.mesh_file
    return next_pass if all(os.access(path, os.F_OK) for path in needed) else directory


class StoredFields(Frames):
    """The frames in a folder of results. The values of a time are read when they are asked for.

    positive: by name, whether its values are. It is None in runs of earlier releases.
    shares: as (room, name). For each room that species fill, what a unit of each takes of it.
    surface_reach: if there is a `surface`, the share of a cell by which a point may lie off it.
    """

    surface: "StoredFields | None"

    def __init__(self, directory: Path, series: xdmf.Series = xdmf.BULK) -> None:
        self._series = series
        self._directory = readable_folder(directory)
        with self._reading():
            grids = xml.parse(self._directory / series.index).findall("Domain/Grid/Grid")
            times = [float(grid.findall("Time")[0].attrib["Value"]) for grid in grids]
            cell_by_name = {kind.name: cell for cell, kind in XDMF_CELLS.items()}
            cell = cell_by_name[grids[0].findall("Topology")[0].attrib["TopologyType"]]
            with hdf5.reading(self._directory / xdmf.FOLDER / series.mesh_file) as file:
                header = read_header(file)
                if header["format"] != xdmf.FORMAT:
                    raise ValueError(f"format {header['format']} needs a newer ldg-dolfinx")
                points = file["geometry"][()]
                pieces = file["topology"][()]
            names = [*header["species"], *header.get("fields", [])]
        super().__init__(
            species=header["species"],
            names=names,
            cell=cell,
            space_dimension=header["dimension"],
            points=points,
            cells=pieces,
            times=times,
            values=self._read_values,
        )
        self.surface_reach: float | None = header.get("surface_reach")
        if self.surface_reach is not None:
            self.surface = StoredFields(directory, xdmf.SURFACE)
        self.positive: list[bool] | None = header.get("positive")
        self.shares = np.reshape(header.get("shares", []), (-1, len(names)))

    def _read_values(self, index: int) -> np.ndarray:
        path = self._directory / xdmf.FOLDER / self._series.output_file(index)
        array_names = xdmf.array_names(len(self.species), len(self.names))
        with self._reading(), hdf5.reading(path) as file:
            return np.array([file[name] for name in array_names])

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Report whatever the block cannot read as a folder without results."""
        try:
            yield
        except (OSError, xml.ParseError, LookupError, ValueError) as error:
            raise InputError(f"{self._directory} holds no readable results: {error}") from error
