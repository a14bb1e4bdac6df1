"""Reading a Gmsh mesh into plain arrays, on one rank."""

import pickle
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...base.errors import InputError, SetupError
from ...base.text import decode
from ..layout import geometry_element
from .gmsh_worker import NO_GMSH
from .raw import RawMesh

_FOREWORD = re.compile(rb"\s*(?:\$(?!MeshFormat)(\w+)\s.*?\$End\1\s+)*", re.DOTALL)
"""The sections that come before $MeshFormat, as $Comments may."""
_BINARY_HEADER = re.compile(rb"\$MeshFormat\s+\S+\s+1\s+(\d+)")
"""The start of a binary file. The group is the number of bytes in each of its numbers."""
_PERIODIC_LINKS = re.compile(rb"\n\$Periodic\s+[^0\s]")
"""The start of a section $Periodic that is not empty."""
_LONGEST_CAUSE = 300
"""A message quotes this many characters from the end of what Gmsh has printed."""


def read_gmsh(path: Path, refinements: int, periodic: bool) -> RawMesh:
    """Read a file of format 2.2 or 4.1. The other arguments are those of `read_mesh`."""
    content = _checked_content(path)
    periodic = periodic and bool(_PERIODIC_LINKS.search(content))
    arrays = _run_worker(content, path.name, refinements, periodic)
    if periodic and not len(arrays["twins"]):
        raise InputError(
            "its periodic sides cannot be joined if it is partitioned, or refined from format 2. "
            "Export it whole in format 4.1, or make them walls with `periodic`."
        )
    return RawMesh(
        x=arrays["x"],
        blocks=arrays["blocks"],
        groups=arrays["groups"],
        node_order=partial(_node_order, arrays["reference_nodes"]),
        warnings=[],
        twins=arrays["twins"],
    )


def _checked_content(path: Path) -> bytes:
    """Return the file from $MeshFormat on, and raise if it is no whole mesh.

    A text file is converted to UTF-8 with plain line feeds.
    """
    content = path.read_bytes()
    binary_header = _BINARY_HEADER.match(_without_foreword(content))
    if not binary_header:
        content = re.sub("\r+\n?", "\n", decode(content, fallback="cp1252")).encode()
    elif binary_header[1] != b"8":
        raise InputError(
            f"it is binary with numbers of {int(binary_header[1])} bytes, as a 32-bit Gmsh writes "
            "them. Export it as ASCII."
        )
    content = _without_foreword(content)
    # Gmsh would run anything else as a script.
    if not content.startswith(b"$MeshFormat"):
        raise InputError("it is no Gmsh mesh of format 2.2 or 4.1: it lacks $MeshFormat.")
    if b"$EndElements" not in content:
        raise InputError("it is cut off before the end of its elements. Export it again.")
    return content


def _without_foreword(content: bytes) -> bytes:
    return _FOREWORD.sub(b"", content, count=1)


def _run_worker(content: bytes, name: str, refinements: int, periodic: bool) -> dict[str, Any]:
    """Let gmsh_worker.py convert the `content` of the file `name`, and return its arrays."""
    # Gmsh gets a copy in an empty folder, since it would run a file MESH.opt beside the mesh.
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "mesh.msh")
        target = Path(folder, "mesh.pickle")
        source.write_bytes(content)
        command = [
            sys.executable,
            "-P",
            str(Path(__file__).with_name("gmsh_worker.py")),
            str(source),
            str(target),
            str(refinements),
            str(int(periodic)),
        ]
        run = subprocess.run(command, capture_output=True, text=True, errors="replace")
        cause = run.stderr.strip().replace(str(source), name)[-_LONGEST_CAUSE:]
        if run.returncode == NO_GMSH:
            raise SetupError(
                f"Gmsh cannot be loaded: {cause}. Run `pip install gmsh`, and install its "
                "libraries (Debian, Ubuntu: apt install libglu1-mesa libgl1 libgomp1 "
                "libxcursor1 libxft2 libxinerama1)."
            )
        if run.returncode:
            raise InputError(f"it is damaged. Gmsh says: {cause or 'nothing, and crashes'}")
        return pickle.loads(target.read_bytes())


def _node_order(
    reference_nodes: dict[tuple[str, int], np.ndarray], kind: str, degree: int, count: int
) -> np.ndarray:
    """Return for each of Basix's nodes the one of Gmsh's that has the same reference place.

    `reference_nodes` has Gmsh's places (node, axis), by shape and number of nodes.
    """
    gmsh_nodes = reference_nodes["line" if kind == "interval" else kind, count]
    # Gmsh's reference boxes start at −1, and Basix's at 0.
    gmsh_nodes = (gmsh_nodes - gmsh_nodes.min()) / np.ptp(gmsh_nodes)
    basix_nodes = geometry_element(kind, degree).points
    return np.abs(basix_nodes[:, None] - gmsh_nodes).sum(axis=2).argmin(axis=1)
