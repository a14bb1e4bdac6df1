"""Mesh files that the tests make with Gmsh."""

import gmsh
import numpy as np
from support import WORLD


def make(
    path, shape="square", *, order=1, size=0.3, groups=True, parts=0, periodic=False, **options
):
    if WORLD.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        {
            "square": lambda: occ.addRectangle(0, 0, 5, 1, 1),
            "disc": lambda: occ.addDisk(0, 0, 0, 1, 1),
            "sector": lambda: occ.revolve(
                [(1, occ.addLine(occ.addPoint(1, 0, 0), occ.addPoint(2, 0, 0)))],
                0,
                0,
                0,
                0,
                0,
                1,
                np.pi / 2,
            ),
            "cube": lambda: occ.addBox(0, 0, 0, 1, 1, 1),
            "sphere": lambda: occ.addSphere(0, 0, 0, 1),
            "two squares": lambda: [occ.addRectangle(2 * k, 0, 0, 1, 1) for k in range(2)],
        }[shape]()
        occ.synchronize()
        dimension = 3 if shape == "cube" else 2
        if groups:
            gmsh.model.addPhysicalGroup(dimension, [1], 7, "bulk")
            gmsh.model.addPhysicalGroup(dimension, [1], 9, "again")
            gmsh.model.addPhysicalGroup(dimension - 1, [1], 3, "Inlet")
        if shape == "two squares":
            gmsh.model.mesh.setRecombine(2, 1)
        for name, value in {
            "MeshSizeMax": size,
            "MeshSizeMin": size,
            "ElementOrder": order,
            **options,
        }.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        if periodic:
            gmsh.model.mesh.setPeriodic(1, [2], [4], [1, 0, 0, 1, *np.eye(4)[1:].ravel()])
        if shape == "sector":
            gmsh.model.mesh.setPeriodic(
                1, [4], [1], [0, -1, 0, 0, 1, 0, 0, 0, *np.eye(4)[2:].ravel()]
            )
        gmsh.model.mesh.generate(dimension)
        if parts:
            gmsh.model.mesh.partition(parts)
        gmsh.write(str(path))
        gmsh.finalize()
    WORLD.barrier()
    return path
