"""Reading a Gmsh mesh into plain arrays, on one rank."""

import pickle
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import basix.ufl
import numpy as np

from ...base.errors import InputError, SetupError
from ...base.text import decode
from .raw import RawMesh

_NO_GMSH = 3
_FOREWORD = re.compile(rb"\s*(?:\$(?!MeshFormat)(\w+)\s.*?\$End\1\s+)*", re.DOTALL)
_BINARY = re.compile(rb"\$MeshFormat\s+\S+\s+1\s+(\d+)")


def read_gmsh(path: Path, refinements: int, periodic: bool) -> RawMesh:
    content = path.read_bytes()
    binary = _BINARY.match(_without_foreword(content))
    if not binary:
        content = re.sub("\r+\n?", "\n", decode(content, fallback="cp1252")).encode()
    elif binary[1] != b"8":
        raise InputError(
            f"it is binary with numbers of {int(binary[1])} bytes, as a 32-bit Gmsh writes them. "
            "Export it as ASCII."
        )
    content = _without_foreword(content)
    # Gmsh would run anything else as a script, and so it would a file MESH.opt beside the mesh.
    if not content.startswith(b"$MeshFormat"):
        raise InputError("it is no Gmsh mesh of format 2.2 or 4.1: it lacks $MeshFormat.")
    if b"$EndElements" not in content:
        raise InputError("it is cut off before the end of its elements. Export it again.")
    periodic = periodic and bool(re.search(rb"\n\$Periodic\s+[^0\s]", content))
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "mesh.msh"), Path(folder, "mesh.pickle")
        source.write_bytes(content)
        worker = Path(__file__).with_name("gmsh_worker.py")
        command = [
            sys.executable,
            "-P",
            str(worker),
            str(source),
            str(target),
            str(refinements),
            str(int(periodic)),
        ]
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
        found = pickle.loads(target.read_bytes())
    if periodic and not len(found["twins"]):
        raise InputError(
            "its periodic sides cannot be joined if it is partitioned, or refined from format 2. "
            "Export it whole in format 4.1, or make them walls with `periodic`."
        )
    return RawMesh(node_order=partial(_node_order, found.pop("layouts")), warnings=[], **found)


def _without_foreword(content: bytes) -> bytes:
    """Sections such as $Comments may come first."""
    return _FOREWORD.sub(b"", content, count=1)


def _node_order(
    layouts: dict[tuple[str, int], np.ndarray], name: str, degree: int, count: int
) -> np.ndarray:
    """By where the nodes lie in Gmsh's reference element, which for boxes starts at −1."""
    theirs = layouts["line" if name == "interval" else name, count]
    theirs = (theirs - theirs.min()) / np.ptp(theirs)
    element = basix.ufl.element("Lagrange", name, degree, basix.LagrangeVariant.equispaced)
    return np.abs(element.basix_element.points[:, None] - theirs).sum(axis=2).argmin(axis=1)
