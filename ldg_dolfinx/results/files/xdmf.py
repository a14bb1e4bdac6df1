"""solution.xdmf: one grid per time that carries every species and field.

ρ = u(w) is evaluated point by point on subdivided, disconnected cells, so it keeps its bounds.
Each time has its own HDF5 file, which never changes once it is there.
"""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree as xml

import numpy as np

from ...base import hdf5
from ...base.errors import InputError
from ...base.parallel import on_root
from ...mesh.spaces import reference
from ...physics.discretization import Discretization
from ...physics.interfaces.state import State
from . import files
from .cell_files import CellFiles, read_header
from .frames import XDMF_CELLS, lattice_pieces, lattice_points, lattice_values
from .growing_xml import GrowingXml

FORMAT = 1
INDEX = "solution.xdmf"
FOLDER = "fields"
"""The subfolder with the HDF5 files: one for the mesh, and one for each output time."""
MESH_FILE = "mesh.h5"
_OPENING = """<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="3.0"><Domain>
<Grid Name="solution" GridType="Collection" CollectionType="Temporal">"""
_CLOSING = "</Grid></Domain></Xdmf>\n"


def output_file(number: int) -> str:
    """The name of the HDF5 file of an output time. They are numbered from 0."""
    return f"{number:06}.h5"


def array_names(species_count: int, name_count: int) -> list[str]:
    """The names of the arrays in such a file: those of the species, then those of the fields."""
    species = [f"species_{i}" for i in range(species_count)]
    fields = [f"field_{k}" for k in range(name_count - species_count)]
    return species + fields


def listed_times(directory: Path) -> list[float]:
    """The times that solution.xdmf lists. There are none if it is missing or damaged."""
    try:
        times = xml.parse(directory / INDEX).findall("Domain/Grid/Grid/Time")
        return [float(time.attrib["Value"]) for time in times]
    except (OSError, xml.ParseError, KeyError, ValueError):
        return []


def index_from_above(directory: Path) -> bytes:
    """The solution.xdmf of this folder, as it must read in the folder above."""
    index = (directory / INDEX).read_bytes()
    return index.replace(f">{FOLDER}/".encode(), f">{directory.name}/{FOLDER}/".encode())


class XdmfWriter:
    """It writes the densities and fields at each output time, and lists them in solution.xdmf.

    All ranks call each method together, except for `close`.

    count: the number of output times that are written.
    """

    def __init__(self, directory: Path, discretization: Discretization) -> None:
        problem = discretization.problem
        self._directory = directory
        self._discretization = discretization
        self._basis = basis = discretization.basis
        self._storage = CellFiles(basis)
        self._names = problem.names
        self._array_names = array_names(problem.model.size, len(problem.names))
        self._header = {"format": FORMAT, "species": problem.model.species}
        if fields := problem.names[problem.model.size :]:
            self._header["fields"] = fields
        self._lattice, self._pieces = reference.output_lattice(basis.cell, basis.degree)
        self._index = _empty_index(directory)
        self.count = 0

    def keep(self, count: int) -> None:
        """Go on from an earlier run's first `count` outputs, and drop what it wrote after them."""
        on_root(self._basis.comm, lambda: self._drop_outputs_after(count))
        self.count = count

    def write(self, state: State) -> None:
        """Add the next output time."""
        if self.count == 0:
            self._write_mesh()
        rows = self._storage.to_rows(lattice_values(self._discretization, state.instant, state.W))
        arrays = {name: rows[:, i] for i, name in enumerate(self._array_names)}
        self._write_file(output_file(self.count), arrays, {"time": state.time})
        on_root(self._basis.comm, lambda: self._index.extend([self._grid(self.count, state.time)]))
        self.count += 1

    def close(self) -> None:
        self._index.close()

    def _drop_outputs_after(self, count: int) -> None:
        """List only the first `count` outputs, and remove the files of the others. On one rank."""
        if count:
            times = _first_times(self._directory, count)
            index = self._index
        else:
            # The output at t = 0 stays until it is written again, so the file is never empty.
            # The run's own index must not list it, since the run starts at t = 0 again.
            times = listed_times(self._directory)[:1]
            index = _empty_index(self._directory)
        if times:
            index.extend([self._grid(number, time) for number, time in enumerate(times)])
        for path in (self._directory / FOLDER).glob("[0-9]*.h5"):
            if path.stem.isdigit() and int(path.stem) >= len(times):
                files.discard(path)

    def _write_mesh(self) -> None:
        """Write the lattice's points and pieces, with the bounds that readers are to keep."""
        basis = self._basis
        equations = self._discretization.equations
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
            "shares": [row[:named].tolist() for row in parts.shares if from_zero[row != 0].all()],
        }
        self._write_file(MESH_FILE, arrays, header)

    def _write_file(self, name: str, arrays: dict[str, np.ndarray], header: dict[str, Any]) -> None:
        path = self._directory / FOLDER / name
        self._storage.write(path, arrays, self._header | header, flatten=True)

    def _grid(self, number: int, time: float) -> str:
        """The element of solution.xdmf for one output time."""
        cells = self._basis.cell_map.size_global
        points = cells * len(self._lattice)
        pieces = cells * len(self._pieces)
        corners = self._pieces.shape[1]

        grid = xml.Element("Grid", Name="solution", GridType="Uniform")
        xml.SubElement(grid, "Time", Value=repr(float(time)))
        topology = xml.SubElement(
            grid,
            "Topology",
            NumberOfElements=str(pieces),
            NodesPerElement=str(corners),
            TopologyType=XDMF_CELLS[self._basis.cell].name,
        )
        _add_data_item(topology, f"{MESH_FILE}:/topology", f"{pieces} {corners}", "Int")
        geometry = xml.SubElement(grid, "Geometry", GeometryType="XYZ")
        _add_data_item(geometry, f"{MESH_FILE}:/geometry", f"{points} 3", "Float")
        for name, array in zip(self._names, self._array_names, strict=True):
            attribute = xml.SubElement(
                grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node"
            )
            _add_data_item(attribute, f"{output_file(number)}:/{array}", str(points), "Float")
        xml.indent(grid)
        return xml.tostring(grid, encoding="unicode")


def _empty_index(directory: Path) -> GrowingXml:
    return GrowingXml(directory / INDEX, _OPENING, _CLOSING)


def _add_data_item(parent: xml.Element, source: str, shape: str, data_type: str) -> None:
    """Make an element refer to an array in HDF5. `source` is of the form file:/array."""
    item = xml.SubElement(
        parent, "DataItem", Dimensions=shape, DataType=data_type, Precision="8", Format="HDF"
    )
    item.text = f"{FOLDER}/{source}"


def _first_times(directory: Path, count: int) -> list[float]:
    """The first `count` output times. Any that solution.xdmf has lost come from their own files."""
    times = listed_times(directory)[:count]
    for number in range(len(times), count):
        path = directory / FOLDER / output_file(number)
        try:
            with hdf5.reading(path) as file:
                times.append(read_header(file)["time"])
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"Cannot read {path}, which the run had written: {error}") from error
    return times
