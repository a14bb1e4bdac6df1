"""Reading an XDMF mesh into plain arrays, on one rank."""

import math
import zlib
from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree as xml

import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.io import utils

from ...base import hdf5, validation
from ...base.errors import InputError
from .raw import RawMesh

_SHAPES = {"polyvertex": "point", "polyline": "line", "edge": "line"}
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
# In a mixed topology, the shape and the nodes for each code. Those with 0 give their number next.
_CODES = {
    **{1: ("point", 0), 2: ("line", 0), 4: ("triangle", 3), 5: ("quadrilateral", 4)},
    **{6: ("tetrahedron", 4), 7: ("pyramid", 5), 8: ("prism", 6), 9: ("hexahedron", 8)},
    **{34: ("line", 3), 35: ("quadrilateral", 9), 36: ("triangle", 6), 38: ("tetrahedron", 10)},
    50: ("hexahedron", 27),
}
_BOOKKEEPING = ("geometrical", "entity", "elementary", "partition", "ghost")

type Block = tuple[str, np.ndarray, np.ndarray]
"""A shape, the nodes of its elements, and their indices in the grid."""


def read_xdmf(path: Path, tags: str | None) -> RawMesh:
    """The first grid is the mesh. Whole numbers on the cells of any grid are groups."""
    try:
        grids = [grid for grid in xml.parse(path).iter("Grid") if grid.findall("Topology")]
        blocks = [_elements(grid, path.parent) for grid in grids]
        labels = [_labels(*pair, path.parent) for pair in zip(grids, blocks, strict=True)]
        x = _data(grids[0].findall("Geometry")[0], path.parent).astype(float)
    except InputError:
        raise
    except (xml.ParseError, LookupError, ValueError, TypeError, OSError, zlib.error) as error:
        raise InputError(f"it is no whole XDMF mesh: {error}") from error
    if tags is not None:
        validation.one_of("attribute of whole numbers", tags, {n: 0 for g in labels for n in g})
    groups = []
    warnings: list[str] = []
    for elements, found in zip(blocks, labels, strict=True):
        taken: dict[tuple[str, int], str] = {}
        for name in _preferred(list(found), tags):
            for shape, nodes, indices in elements:
                values = found[name][indices]
                for number in np.unique(values).tolist():
                    if taken.setdefault((shape, number), name) == name:
                        groups.append(([str(number)], shape, nodes[values == number]))
                    elif not warnings:
                        warnings.append(
                            f"In {path.name}, '{taken[shape, number]}' and '{name}' both have a "
                            f"group {number}, and the former is used. Choose one with `tags`."
                        )
    return RawMesh(x, [block[:2] for block in blocks[0]], groups, _node_order, warnings)


def _node_order(name: str, degree: int, count: int) -> np.ndarray:
    return utils.cell_perm_vtk(dmesh.to_type(name), count)


def _preferred(names: list[str], chosen: str | None) -> list[str]:
    if chosen in names:
        return [chosen]
    physical = [name for name in names if "physical" in name.lower()]
    meant = [name for name in names if not any(word in name.lower() for word in _BOOKKEEPING)]
    return physical or meant or names


def _labels(grid: xml.Element, blocks: list[Block], folder: Path) -> dict[str, np.ndarray]:
    """The attributes with a whole number for each cell, those stored as integers first."""
    count, found = sum(len(block[2]) for block in blocks), {}
    for attribute in grid.findall("Attribute"):
        if attribute.get("Center", "").lower() == "cell":
            values = _data(attribute, folder).ravel()
            if len(values) == count and np.isfinite(values).all() and not (values % 1).any():
                found[attribute.get("Name", "")] = values
    order = sorted(found, key=lambda name: found[name].dtype.kind == "f")
    return {name: found[name].astype(np.int64) for name in order}


def _elements(grid: xml.Element, folder: Path) -> list[Block]:
    (topology,) = grid.findall("Topology")
    shape = (topology.get("TopologyType") or topology.attrib["Type"]).lower().split("_")[0]
    nodes = _data(topology, folder).astype(np.int64)
    if shape == "mixed":
        return _unmixed(nodes.ravel().tolist())
    count = int(topology.get("NumberOfElements", len(nodes))) if nodes.ndim == 1 else len(nodes)
    return [(_SHAPES.get(shape, shape), nodes.reshape(count, -1), np.arange(count))]


def _unmixed(numbers: list[int]) -> list[Block]:
    rows, position, index = defaultdict(list), 0, 0
    while position < len(numbers):
        if numbers[position] not in _CODES:
            raise InputError(f"cells of XDMF's type {numbers[position]} are not supported.")
        shape, count = _CODES[numbers[position]]
        start = position + (1 if count else 2)
        position = start + (count or max(numbers[position + 1], 1))
        rows[shape, position - start].append([index, *numbers[start:position]])
        index += 1
    return [(shape, np.array(r)[:, 1:], np.array(r)[:, 0]) for (shape, _), r in rows.items()]


def _data(parent: xml.Element, folder: Path) -> np.ndarray:
    (item,) = parent.findall("DataItem")
    shape, text = [int(n) for n in item.attrib["Dimensions"].split()], (item.text or "").strip()
    kind = (item.get("NumberType") or item.get("DataType") or "Float").lower()
    match item.get("Format", "XML").lower():
        case "hdf":
            name, _, dataset = text.rpartition(":")
            with hdf5.reading(folder / name) as file:
                return file[dataset][()].reshape(shape)
        case "binary":
            order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
            size = 1 if kind.endswith("char") else int(item.get("Precision", 4))
            content = (folder / text).read_bytes()[int(item.get("Seek", 0)) :]
            if item.get("Compression", "").lower() == "zlib":
                content = zlib.decompress(content, wbits=zlib.MAX_WBITS + 32)
            values = np.frombuffer(content, f"{order}{_KINDS[kind]}{size}", math.prod(shape))
            return values.reshape(shape)
    values = np.array(text.split(), dtype=float).reshape(shape)
    return values if kind == "float" else values.astype(np.int64)
