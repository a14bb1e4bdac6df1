"""Reading back the fields that solution.xdmf lists."""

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
from ..files.frames import TOPOLOGIES, Frames


def whole_folder(directory: Path) -> Path:
    """The folder itself, or that of a complete pass whose files have not all been moved up."""
    apart = directory / files.NEXT_PASS
    needed = apart / files.PASSES, apart / xdmf.FOLDER / "mesh.h5"
    return apart if all(os.access(path, os.F_OK) for path in needed) else directory


class StoredFields(Frames):
    """positive: by name, whether its values are. It is None in runs of earlier releases.
    shares: for each room that species fill, what a unit of each takes of it.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory = whole_folder(directory)
        with self._reading():
            grids = xml.parse(directory / xdmf.INDEX).findall("Domain/Grid/Grid")
            times = [float(grid.findall("Time")[0].attrib["Value"]) for grid in grids]
            kinds = {kind: cell for cell, (kind, _) in TOPOLOGIES.items()}
            cell = kinds[grids[0].findall("Topology")[0].attrib["TopologyType"]]
            with hdf5.reading(directory / xdmf.FOLDER / "mesh.h5") as file:
                header = read_header(file)
                if header["format"] != xdmf.FORMAT:
                    raise ValueError(f"format {header['format']} needs a newer ldg-dolfinx")
                mesh = cell, file["geometry"][()], file["topology"][()]
            names = [*header["species"], *header.get("fields", [])]
        super().__init__(header["species"], names, *mesh, times, self._read)
        self.positive: list[bool] | None = header.get("positive")
        self.shares = np.reshape(header.get("shares", []), (-1, len(names)))

    def _read(self, index: int) -> np.ndarray:
        path = self._directory / xdmf.FOLDER / f"{index:06}.h5"
        with self._reading(), hdf5.reading(path) as file:
            return np.array(
                [file[name] for name in xdmf.array_names(len(self.species), len(self.names))]
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, xml.ParseError, LookupError, ValueError) as error:
            raise InputError(f"{self._directory} holds no readable results: {error}") from error
