"""Reading Gmsh and XDMF files into plain arrays, on one rank."""

import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree as xml

import h5py
import numpy as np
from dolfinx.io import utils

from ..errors import InputError, SetupError
from ..text import decode

_XDMF_SHAPES = {"polyvertex": "point", "polyline": "line", "edge": "line"}
_NO_GMSH = 3


@dataclass(frozen=True)
class RawMesh:
    """Elements as (shape, nodes), and groups as (names, shape, nodes), in the file's node order."""

    x: np.ndarray
    blocks: list[tuple[str, np.ndarray]]
    groups: list[tuple[list[str], str, np.ndarray]]
    node_order: Callable = utils.cell_perm_gmsh


def read_gmsh(path: Path, refinements: int) -> RawMesh:
    content = path.read_bytes()
    if not re.match(rb"\s*\$MeshFormat\s+\S+\s+1\s", content):
        content = decode(content, fallback="cp1252").lstrip().replace("\r\n", "\n").encode()
    # Gmsh would run anything else as a script, and so it would a file MESH.opt beside the mesh.
    if not content.startswith(b"$MeshFormat"):
        raise InputError("it is no Gmsh mesh of format 2.2 or 4.1: it lacks $MeshFormat.")
    if b"$EndElements" not in content:
        raise InputError("it is cut off before the end of its elements. Export it again.")
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "mesh.msh"), Path(folder, "mesh.pickle")
        source.write_bytes(content)
        worker = Path(__file__).with_name("gmsh_worker.py")
        command = [sys.executable, "-P", str(worker), str(source), str(target), str(refinements)]
        run = subprocess.run(command, capture_output=True, text=True, errors="replace")
        cause = run.stderr.strip().replace(str(source), path.name)[-300:]
        if run.returncode == _NO_GMSH:
            raise SetupError(
                f"Gmsh cannot be loaded: {cause}. Run `pip install gmsh`, and install its "
                "libraries (Debian, Ubuntu: apt install libglu1-mesa libgl1 libgomp1 "
                "libxcursor1 libxft2 libxinerama1)."
            )
        if run.returncode:
            raise InputError(f"it is damaged. Gmsh says: {cause or 'nothing, and crashes'}")
        return RawMesh(**pickle.loads(target.read_bytes()))


def read_xdmf(path: Path) -> RawMesh:
    """The first grid is the mesh. Whole numbers on the cells of any grid are groups."""

    def data(parent: xml.Element) -> np.ndarray:
        (item,) = parent.findall("DataItem")
        shape, text = [int(n) for n in item.attrib["Dimensions"].split()], (item.text or "").strip()
        if item.get("Format", "XML") != "HDF":
            return np.array(text.split(), dtype=float).reshape(shape)
        name, _, dataset = text.rpartition(":")
        with h5py.File(path.parent / name, locking=False) as file:
            return file[dataset][()].reshape(shape)

    def elements(grid: xml.Element) -> tuple[str, np.ndarray]:
        (topology,) = grid.findall("Topology")
        shape = (topology.get("TopologyType") or topology.attrib["Type"]).lower().split("_")[0]
        if shape == "mixed":
            raise InputError("it mixes types of cells. Export the cells of one type alone.")
        nodes = data(topology).astype(np.int64)
        return _XDMF_SHAPES.get(shape, shape), nodes.reshape(len(nodes), -1)

    try:
        grids = [grid for grid in xml.parse(path).iter("Grid") if grid.findall("Topology")]
        groups = []
        for grid in grids:
            for attribute in grid.findall("Attribute[@Center='Cell']")[:1]:
                (shape, nodes), tags = elements(grid), data(attribute).ravel()
                if len(tags) == len(nodes) and not (tags % 1).any():
                    groups += [([str(int(t))], shape, nodes[tags == t]) for t in np.unique(tags)]
        x = data(grids[0].findall("Geometry")[0]).astype(float)
        return RawMesh(x, [elements(grids[0])], groups, utils.cell_perm_vtk)
    except InputError:
        raise
    except (xml.ParseError, LookupError, ValueError, OSError) as error:
        raise InputError(f"it is no whole XDMF mesh: {error}") from error
