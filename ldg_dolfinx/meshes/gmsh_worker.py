"""A script that converts a Gmsh file to NumPy arrays: gmsh_worker.py IN.msh OUT.pickle LEVELS.

It runs in a process of its own, because Gmsh may crash on a damaged file.
"""

import pickle
import sys
from pathlib import Path
from typing import Any

import numpy as np


def convert(gmsh: Any, path: str, refinements: int) -> dict[str, Any]:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.merge(path)
    model, mesh = gmsh.model, gmsh.model.mesh
    for _ in range(refinements):
        mesh.refine()
    tags, coordinates, _ = mesh.getNodes()
    by_tag = np.argsort(tags)

    def blocks(dimension: int, entity: int) -> list[tuple[str, np.ndarray]]:
        found = []
        for kind, _, nodes in zip(*mesh.getElements(dimension, entity), strict=True):
            name, _, _, size, *_ = mesh.getElementProperties(kind)
            indices = by_tag[np.searchsorted(tags, nodes, sorter=by_tag)]
            found.append((name.split()[0].lower(), indices.reshape(-1, size)))
        return found

    groups = [
        ([name for name in (model.getPhysicalName(dimension, tag), str(tag)) if name], *block)
        for dimension, tag in model.getPhysicalGroups()
        for entity in model.getEntitiesForPhysicalGroup(dimension, tag)
        for block in blocks(dimension, entity)
    ]
    return {"x": coordinates.reshape(-1, 3), "blocks": blocks(-1, -1), "groups": groups}


if __name__ == "__main__":
    try:
        import gmsh
    except (ImportError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(3)
    try:
        Path(sys.argv[2]).write_bytes(pickle.dumps(convert(gmsh, sys.argv[1], int(sys.argv[3]))))
    except Exception as error:
        sys.exit(str(error))
