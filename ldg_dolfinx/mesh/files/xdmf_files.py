"""Reading an XDMF mesh into plain arrays, on one rank."""

import math
import zlib
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree as xml

import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.io import utils

from ...base import hdf5, validation
from ...base.errors import InputError
from .raw import RawMesh

_SHAPES = {"polyvertex": "point", "polyline": "line", "edge": "line"}
"""The shapes that XDMF calls otherwise than a `RawMesh` does."""
_DTYPE_LETTERS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_MIXED_CODES = {
    1: ("point", None),
    2: ("line", None),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    38: ("tetrahedron", 10),
    50: ("hexahedron", 27),
}
"""The shape and the number of nodes for each code of a mixed topology.

Where the number is None, it follows the code in the file.
"""
_BOOKKEEPING = ("geometrical", "entity", "elementary", "partition", "ghost")
"""An attribute with one of these words in its name is a mesher's own, and not the user's."""
_ZLIB_OR_GZIP = zlib.MAX_WBITS + 32
"""With this `wbits`, zlib takes either header."""


class _ElementBlock(NamedTuple):
    """The elements of one type in a grid.

    nodes: as (element, node).
    indices: by element, its number among all those of the grid.
    """

    shape: str
    nodes: np.ndarray
    indices: np.ndarray


def read_xdmf(path: Path, tags: str | None) -> RawMesh:
    """Read the first grid as the mesh, and whole numbers on the cells of any grid as groups.

    `tags` names the attribute that holds the groups, if the user has chosen one.
    """
    folder = path.parent
    try:
        grids = [grid for grid in xml.parse(path).iter("Grid") if grid.findall("Topology")]
        blocks_by_grid = [_blocks(grid, folder) for grid in grids]
        labels_by_grid = [
            _labels(grid, blocks, folder)
            for grid, blocks in zip(grids, blocks_by_grid, strict=True)
        ]
        x = _data(grids[0].findall("Geometry")[0], folder).astype(float)
    except InputError:
        raise
    except (xml.ParseError, LookupError, ValueError, TypeError, OSError, zlib.error) as error:
        raise InputError(f"it is no whole XDMF mesh: {error}") from error
    if tags is not None:
        names = dict.fromkeys(name for labels in labels_by_grid for name in labels)
        validation.one_of("attribute of whole numbers", tags, names)

    groups = []
    clashes = []
    for blocks, labels in zip(blocks_by_grid, labels_by_grid, strict=True):
        grid_groups, grid_clashes = _groups(blocks, _preferred(labels, tags))
        groups += grid_groups
        clashes += grid_clashes
    return RawMesh(
        x=x,
        blocks=[(block.shape, block.nodes) for block in blocks_by_grid[0]],
        groups=groups,
        node_order=_node_order,
        warnings=[f"In {path.name}, {clash}" for clash in clashes[:1]],
    )


def data_files(path: Path) -> list[Path]:
    """List the files in which an XDMF file keeps its arrays. One that is no XML has none."""
    try:
        items = list(xml.parse(path).iter("DataItem"))
    except (xml.ParseError, OSError):
        return []
    names = []
    for item in items:
        text = (item.text or "").strip()
        match item.get("Format", "XML").lower():
            case "hdf":
                names.append(text.rpartition(":")[0])
            case "binary":
                names.append(text)
    return [path.parent / name for name in dict.fromkeys(names)]


def _groups(
    blocks: list[_ElementBlock], labels: dict[str, np.ndarray]
) -> tuple[list[tuple[list[str], str, np.ndarray]], list[str]]:
    """Make a group of a `RawMesh` from each number in a grid's attributes.

    If two attributes have the same number, the first counts. The second result tells of such cases.
    """
    groups = []
    clashes = []
    first_attributes: dict[tuple[str, int], str] = {}
    for name, values in labels.items():
        for shape, nodes, indices in blocks:
            numbers = values[indices]
            for number in np.unique(numbers).tolist():
                first = first_attributes.setdefault((shape, number), name)
                if first == name:
                    groups.append(([str(number)], shape, nodes[numbers == number]))
                else:
                    clashes.append(
                        f"'{first}' and '{name}' both have a group {number}, and the former is "
                        "used. Choose one with `tags`."
                    )
    return groups, clashes


def _node_order(kind: str, degree: int, count: int) -> np.ndarray:
    """Return the `node_order` of a `RawMesh`. XDMF orders the nodes as VTK does."""
    return utils.cell_perm_vtk(dmesh.to_type(kind), count)


def _preferred(labels: dict[str, np.ndarray], chosen: str | None) -> dict[str, np.ndarray]:
    """Keep the attributes that most likely hold the groups, or the one that the user has chosen."""
    if chosen in labels:
        return {chosen: labels[chosen]}
    physical = [name for name in labels if "physical" in name.lower()]
    the_users = [name for name in labels if not any(word in name.lower() for word in _BOOKKEEPING)]
    return {name: labels[name] for name in physical or the_users or labels}


def _labels(grid: xml.Element, blocks: list[_ElementBlock], folder: Path) -> dict[str, np.ndarray]:
    """Read the attributes with a whole number for each element, those stored as integers first."""
    count = sum(len(block.indices) for block in blocks)
    labels = {}
    for attribute in grid.findall("Attribute"):
        if attribute.get("Center", "").lower() == "cell":
            values = _data(attribute, folder).ravel()
            if len(values) == count and np.isfinite(values).all() and not (values % 1).any():
                labels[attribute.get("Name", "")] = values
    names = sorted(labels, key=lambda name: labels[name].dtype.kind == "f")
    return {name: labels[name].astype(np.int64) for name in names}


def _blocks(grid: xml.Element, folder: Path) -> list[_ElementBlock]:
    """Read the elements of a grid."""
    (topology,) = grid.findall("Topology")
    topology_type = topology.get("TopologyType") or topology.attrib["Type"]
    shape = topology_type.lower().split("_")[0]  # as in "Triangle_6"
    nodes = _data(topology, folder).astype(np.int64)
    if shape == "mixed":
        return _blocks_of_mixed(nodes.ravel().tolist())
    count = int(topology.get("NumberOfElements", len(nodes))) if nodes.ndim == 1 else len(nodes)
    return [_ElementBlock(_SHAPES.get(shape, shape), nodes.reshape(count, -1), np.arange(count))]


def _blocks_of_mixed(numbers: list[int]) -> list[_ElementBlock]:
    """Sort a mixed topology by type. It lists a code and then the nodes for each element."""
    rows_by_type = defaultdict(list)
    position = 0
    index = 0
    while position < len(numbers):
        code = numbers[position]
        if code not in _MIXED_CODES:
            raise InputError(f"cells of XDMF's type {code} are not supported.")
        shape, count = _MIXED_CODES[code]
        position += 1
        if count is None:
            count = max(numbers[position], 1)
            position += 1
        rows_by_type[shape, count].append([index, *numbers[position : position + count]])
        position += count
        index += 1
    blocks = []
    for (shape, _), rows in rows_by_type.items():
        table = np.array(rows)
        blocks.append(_ElementBlock(shape, nodes=table[:, 1:], indices=table[:, 0]))
    return blocks


def _data(parent: xml.Element, folder: Path) -> np.ndarray:
    """Read the one DataItem of `parent`: from its text, or from the file in `folder` it names."""
    (item,) = parent.findall("DataItem")
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    text = (item.text or "").strip()
    number_type = (item.get("NumberType") or item.get("DataType") or "Float").lower()
    match item.get("Format", "XML").lower():
        case "hdf":
            name, _, dataset = text.rpartition(":")
            with hdf5.reading(folder / name) as file:
                return file[dataset][()].reshape(shape)
        case "binary":
            return _binary_data(item, folder / text, number_type, math.prod(shape)).reshape(shape)
    values = np.array(text.split(), dtype=float).reshape(shape)
    return values if number_type == "float" else values.astype(np.int64)


def _binary_data(item: xml.Element, path: Path, number_type: str, count: int) -> np.ndarray:
    """Read `count` numbers from a raw file, as the DataItem describes them."""
    byte_order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
    size = 1 if number_type.endswith("char") else int(item.get("Precision", 4))
    content = path.read_bytes()[int(item.get("Seek", 0)) :]
    if item.get("Compression", "").lower() == "zlib":
        content = zlib.decompress(content, wbits=_ZLIB_OR_GZIP)
    return np.frombuffer(content, f"{byte_order}{_DTYPE_LETTERS[number_type]}{size}", count)
