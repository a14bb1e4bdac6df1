"""solution.xdmf: one grid per time that carries every species and field.

ρ = u(w) is evaluated point by point on subdivided, disconnected cells, so it keeps its bounds.
Each time has its own HDF5 file, which never changes once it is there.
"""

from pathlib import Path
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
from .frames import TOPOLOGIES, lattice_pieces, lattice_points, lattice_values
from .growing_xml import GrowingXml

FORMAT = 1
INDEX = "solution.xdmf"
FOLDER = "fields"
_OPENING = """<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="3.0"><Domain>
<Grid Name="solution" GridType="Collection" CollectionType="Temporal">"""
_CLOSING = "</Grid></Domain></Xdmf>\n"


def array_names(species: int, names: int) -> list[str]:
    return [
        *(f"species_{i}" for i in range(species)),
        *(f"field_{k}" for k in range(names - species)),
    ]


def listed_times(directory: Path) -> list[float]:
    """There are none if solution.xdmf is missing or damaged."""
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
    """`count` is the number of output times that are written."""

    def __init__(self, directory: Path, discretization: Discretization) -> None:
        basis, problem = discretization.basis, discretization.problem
        self._directory, self._basis, self._storage = directory, basis, CellFiles(basis)
        self._own, self._names = discretization, problem.names
        self._header = {"format": FORMAT, "species": problem.model.species}
        if problem.fields:
            self._header["fields"] = [field.name for field in problem.fields]
        self._arrays = array_names(problem.model.size, len(problem.names))
        self._lattice, self._pieces = reference.output_lattice(basis.cell, basis.degree)
        self._kind = TOPOLOGIES[basis.cell][0]
        self._index = GrowingXml(directory / INDEX, _OPENING, _CLOSING)
        self.count = 0

    def keep(self, count: int) -> None:
        """Go on from an earlier run's first outputs, and drop what it wrote after them."""

        def drop_later() -> None:
            # The output at t = 0 stays until it is written again, so the index is never empty.
            times = _first_times(self._directory, count) or listed_times(self._directory)[:1]
            index = self._index
            if not count:  # the run's own index must stay empty, since it starts at t = 0 again
                index = GrowingXml(self._directory / INDEX, _OPENING, _CLOSING)
            if times:
                index.extend([self._grid(*output) for output in enumerate(times)])
            for path in (self._directory / FOLDER).glob("[0-9]*.h5"):
                if path.stem.isdigit() and int(path.stem) >= len(times):
                    files.discard(path)

        on_root(self._basis.comm, drop_later)
        self.count = count

    def write(self, state: State) -> None:
        if not self.count:
            self._write_mesh()
        rows = self._storage.to_rows(lattice_values(self._own, state))
        arrays = {name: rows[:, i] for i, name in enumerate(self._arrays)}
        self._write(f"{self.count:06}", arrays, time=state.time)
        on_root(self._basis.comm, lambda: self._index.extend([self._grid(self.count, state.time)]))
        self.count += 1

    def close(self) -> None:
        self._index.close()

    def _write_mesh(self) -> None:
        basis, storage, parts = self._basis, self._storage, self._own.equations.parts
        arrays = {
            "geometry": storage.to_rows(lattice_points(basis)),
            "topology": lattice_pieces(basis, storage.rows),
        }
        # Readers keep only the bounds that are measured from 0.
        plain = ~self._own.equations.origins.moved
        bounds = {
            "positive": (parts.bounded[: parts.species] & plain).tolist(),
            "shares": [row.tolist() for row in parts.shares if plain[row != 0].all()],
        }
        self._write("mesh", arrays, dimension=basis.dimension, **bounds)

    def _write(self, name: str, arrays: dict[str, np.ndarray], **facts: object) -> None:
        header = self._header | facts
        self._storage.write(self._directory / FOLDER / f"{name}.h5", arrays, header, flatten=True)

    def _grid(self, number: int, time: float) -> str:
        cells = self._basis.cell_map.size_global
        points, (pieces, corners) = cells * len(self._lattice), self._pieces.shape

        def data(parent: xml.Element, source: str, shape: str, kind: str = "Float") -> None:
            item = xml.SubElement(
                parent, "DataItem", Dimensions=shape, DataType=kind, Precision="8", Format="HDF"
            )
            item.text = f"{FOLDER}/{source}"

        grid = xml.Element("Grid", Name="solution", GridType="Uniform")
        xml.SubElement(grid, "Time", Value=repr(float(time)))
        sizes = {"NumberOfElements": str(cells * pieces), "NodesPerElement": str(corners)}
        topology = xml.SubElement(grid, "Topology", sizes, TopologyType=self._kind)
        data(topology, "mesh.h5:/topology", f"{cells * pieces} {corners}", "Int")
        data(
            xml.SubElement(grid, "Geometry", GeometryType="XYZ"), "mesh.h5:/geometry", f"{points} 3"
        )
        for name, array in zip(self._names, self._arrays, strict=True):
            field = xml.SubElement(
                grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node"
            )
            data(field, f"{number:06}.h5:/{array}", str(points))
        xml.indent(grid)
        return xml.tostring(grid, encoding="unicode")


def _first_times(directory: Path, count: int) -> list[float]:
    """Those that solution.xdmf has lost are read from their own files."""
    times = listed_times(directory)[:count]
    for number in range(len(times), count):
        path = directory / FOLDER / f"{number:06}.h5"
        try:
            with hdf5.reading(path) as file:
                times.append(read_header(file)["time"])
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"Cannot read {path}, which the run had written: {error}") from error
    return times
