"""solution.xdmf: one grid per time that carries every species and field.

A problem with surfaces also has surface.xdmf, which is the same for those and their species.

ρ = u(w) is evaluated point by point on subdivided, disconnected cells, so it keeps its bounds.
Each time has its own HDF5 file, which never changes once it is there.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as xml

import numpy as np

from ...base import hdf5
from ...base.errors import InputError
from ...base.parallel import on_root
from ...mesh.spaces import reference
from ...physics.interfaces.state import State
from . import files
from .cell_files import CellFiles, read_header
from .frames import XDMF_CELLS, Grid, lattice_pieces, lattice_points, lattice_values
from .growing_xml import GrowingXml

FORMAT = 1
FOLDER = "fields"
"""The subfolder with the HDF5 files: one for the mesh, and one for each output time."""
_OPENING = """<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="3.0"><Domain>
<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">"""
_CLOSING = "</Grid></Domain></Xdmf>\n"


@dataclass(frozen=True)
class Series:
    """The files of one grid: its `name` in the index, and the `prefix` of its HDF5 files."""

    name: str
    prefix: str

    @property
    def index(self) -> str:
        return f"{self.name}.xdmf"

    @property
    def mesh_file(self) -> str:
        return f"{self.prefix}mesh.h5"

    def output_file(self, number: int) -> str:
        """The name of the HDF5 file of an output time. They are numbered from 0."""
        return f"{self.prefix}{number:06}.h5"

    def output_files(self, directory: Path) -> dict[int, Path]:
        """Those of these files that a folder of results has, by their numbers."""
        paths = (directory / FOLDER).glob(f"{self.prefix}[0-9]*.h5")
        by_ending = {path.stem.removeprefix(self.prefix): path for path in paths}
        return {int(ending): path for ending, path in by_ending.items() if ending.isdigit()}


BULK, SURFACE = Series("solution", ""), Series("surface", "surface-")


def array_names(species_count: int, name_count: int) -> list[str]:
    """The names of the arrays in such a file: those of the species, then those of the fields."""
    species = [f"species_{i}" for i in range(species_count)]
    fields = [f"field_{k}" for k in range(name_count - species_count)]
    return species + fields


def listed_times(directory: Path, series: Series = BULK) -> list[float]:
    """The times that an index lists. There are none if it is missing or damaged."""
    try:
        times = xml.parse(directory / series.index).findall("Domain/Grid/Grid/Time")
        return [float(time.attrib["Value"]) for time in times]
    except (OSError, xml.ParseError, KeyError, ValueError):
        return []


def index_from_above(directory: Path, series: Series) -> bytes:
    """An index of this folder, as it must read in the folder above."""
    index = (directory / series.index).read_bytes()
    return index.replace(f">{FOLDER}/".encode(), f">{directory.name}/{FOLDER}/".encode())


class XdmfWriter:
    """It writes the densities and fields at each output time, and lists them in the index.

    All ranks call each method together, except for `close`.

    count: the number of output times that are written.
    """

    def __init__(self, directory: Path, grid: Grid, series: Series, **header: Any) -> None:
        """`header` has further entries for the headers of the HDF5 files."""
        self._directory = directory
        self._shown = grid
        self._series = series
        self._basis = basis = grid.discretization.basis
        self._storage = CellFiles(basis)
        self._names = grid.names
        self._array_names = array_names(len(grid.species), len(grid.names))
        self._header = {"format": FORMAT, "species": grid.species, **header}
        if fields := grid.names[len(grid.species) :]:
            self._header["fields"] = fields
        self._lattice, self._pieces = reference.output_lattice(basis.cell, basis.degree)
        self._index = _empty_index(directory, series)
        self.count = 0

    def keep(self, count: int) -> None:
        """Go on from an earlier run's first `count` outputs, and drop what it wrote after them."""
        on_root(self._basis.comm, lambda: self._drop_outputs_after(count))
        self.count = count

    def write(self, state: State) -> None:
        """Add the next output time."""
        if self.count == 0:
            self._write_mesh()
        rows = self._storage.to_rows(lattice_values(self._shown, state.instant, state.W))
        arrays = {name: rows[:, i] for i, name in enumerate(self._array_names)}
        self._write_file(self._series.output_file(self.count), arrays, {"time": state.time})
        on_root(self._basis.comm, lambda: self._index.extend([self._grid(self.count, state.time)]))
        self.count += 1

    def close(self) -> None:
        self._index.close()

    def _drop_outputs_after(self, count: int) -> None:
        """List only the first `count` outputs, and remove the files of the others. On one rank."""
        if count:
            times = _first_times(self._directory, self._series, count)
            index = self._index
        else:
            # The output at t = 0 stays until it is written again, so the file is never empty.
            # The run's own index must not list it, since the run starts at t = 0 again.
            times = listed_times(self._directory, self._series)[:1]
            index = _empty_index(self._directory, self._series)
        if times:
            index.extend([self._grid(number, time) for number, time in enumerate(times)])
        for number, path in self._series.output_files(self._directory).items():
            if number >= len(times):
                files.discard(path)

    def _write_mesh(self) -> None:
        """Write the lattice's points and pieces, with the bounds that readers are to keep."""
        basis = self._basis
        equations = self._shown.discretization.equations
        arrays = {
            "geometry": self._storage.to_rows(lattice_points(basis)),
            "topology": lattice_pieces(basis, self._storage.rows),
        }
        # Readers keep only the bounds that are measured from 0.
        parts = equations.parts
        from_zero = ~equations.origins.moved
        named = len(self._names)
        header = {
            "dimension": basis.space_dimension,
            "positive": (parts.bounded[: parts.species] & from_zero)[:named].tolist(),
            "shares": [
                row[:named].tolist()
                for row in parts.shares
                if row[:named].any() and from_zero[row != 0].all()
            ],
        }
        self._write_file(self._series.mesh_file, arrays, header)

    def _write_file(self, name: str, arrays: dict[str, np.ndarray], header: dict[str, Any]) -> None:
        path = self._directory / FOLDER / name
        self._storage.write(path, arrays, self._header | header, flatten=True)

    def _grid(self, number: int, time: float) -> str:
        """The element of the index for one output time."""
        series = self._series
        cells = self._basis.cell_map.size_global
        points = cells * len(self._lattice)
        pieces = cells * len(self._pieces)
        corners = self._pieces.shape[1]

        grid = xml.Element("Grid", Name=series.name, GridType="Uniform")
        xml.SubElement(grid, "Time", Value=repr(float(time)))
        topology = xml.SubElement(
            grid,
            "Topology",
            NumberOfElements=str(pieces),
            NodesPerElement=str(corners),
            TopologyType=XDMF_CELLS[self._basis.cell].name,
        )
        _add_data_item(topology, f"{series.mesh_file}:/topology", f"{pieces} {corners}", "Int")
        geometry = xml.SubElement(grid, "Geometry", GeometryType="XYZ")
        _add_data_item(geometry, f"{series.mesh_file}:/geometry", f"{points} 3", "Float")
        for name, array in zip(self._names, self._array_names, strict=True):
            attribute = xml.SubElement(
                grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node"
            )
            _add_data_item(
                attribute, f"{series.output_file(number)}:/{array}", str(points), "Float"
            )
        xml.indent(grid)
        return xml.tostring(grid, encoding="unicode")


def _empty_index(directory: Path, series: Series) -> GrowingXml:
    return GrowingXml(directory / series.index, _OPENING.format(name=series.name), _CLOSING)


def _add_data_item(parent: xml.Element, source: str, shape: str, data_type: str) -> None:
    """Make an element refer to an array in HDF5. `source` is of the form file:/array."""
    item = xml.SubElement(
        parent, "DataItem", Dimensions=shape, DataType=data_type, Precision="8", Format="HDF"
    )
    item.text = f"{FOLDER}/{source}"


def _first_times(directory: Path, series: Series, count: int) -> list[float]:
    """The first `count` output times. Any that the index has lost come from their own files."""
    times = listed_times(directory, series)[:count]
    for number in range(len(times), count):
        path = directory / FOLDER / series.output_file(number)
        try:
            with hdf5.reading(path) as file:
                times.append(read_header(file)["time"])
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"Cannot read {path}, which the run had written: {error}") from error
    return times
