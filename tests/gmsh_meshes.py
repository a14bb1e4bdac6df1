"""Mesh files that the tests make with Gmsh."""

import gmsh
import numpy as np
from support import WORLD


def make(
    path, shape="square", *, order=1, size=0.3, groups=True, parts=0, periodic=False, **options
):
    """Mesh a shape on rank 0, write it to `path`, and return that on all ranks.

    order, size: the degree of the geometry, and the size of the cells.
    groups: whether the body is in the groups "bulk" (7) and "again" (9), with an "Inlet" (3).
    parts: the number of partitions, or 0 for none.
    periodic: whether the square's right side is a copy of its left one.
    options: those of Gmsh whose names start with "Mesh.", without that.
    """
    if WORLD.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        _add_shape(shape)
        dimension = 3 if shape == "cube" else 2
        if groups:
            gmsh.model.addPhysicalGroup(dimension, [1], 7, "bulk")
            gmsh.model.addPhysicalGroup(dimension, [1], 9, "again")
            gmsh.model.addPhysicalGroup(dimension - 1, [1], 3, "Inlet")
        if shape == "two squares":
            gmsh.model.mesh.setRecombine(2, 1)  # the first gets quadrilaterals
        defaults = {"MeshSizeMax": size, "MeshSizeMin": size, "ElementOrder": order}
        for name, value in (defaults | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        if periodic:
            shift = np.eye(4)
            shift[0, 3] = 1
            gmsh.model.mesh.setPeriodic(1, [2], [4], shift.ravel())
        if shape == "sector":
            quarter_turn = np.eye(4)
            quarter_turn[:2, :2] = [[0, -1], [1, 0]]
            gmsh.model.mesh.setPeriodic(1, [4], [1], quarter_turn.ravel())
        gmsh.model.mesh.generate(dimension)
        if parts:
            gmsh.model.mesh.partition(parts)
        gmsh.write(str(path))
        gmsh.finalize()
    WORLD.barrier()
    return path


def _add_shape(shape):
    """Add the geometry to Gmsh's model. Its sides and radii are 1."""
    occ = gmsh.model.occ
    match shape:
        case "square":  # it lies in the plane z = 5
            occ.addRectangle(0, 0, 5, 1, 1)
        case "disc":
            occ.addDisk(0, 0, 0, 1, 1)
        case "sector":  # a quarter of the ring between the radii 1 and 2
            radial_line = occ.addLine(occ.addPoint(1, 0, 0), occ.addPoint(2, 0, 0))
            occ.revolve([(1, radial_line)], x=0, y=0, z=0, ax=0, ay=0, az=1, angle=np.pi / 2)
        case "cube":
            occ.addBox(0, 0, 0, 1, 1, 1)
        case "sphere":  # only its surface is meshed
            occ.addSphere(0, 0, 0, 1)
        case "two squares":
            occ.addRectangle(0, 0, 0, 1, 1)
            occ.addRectangle(2, 0, 0, 1, 1)
        case _:
            raise ValueError(f"Unknown shape {shape!r}.")
    occ.synchronize()
