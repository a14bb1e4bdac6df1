"""Mesh files, made here with Gmsh and DOLFINx.

The expected volumes and areas are those of the exact shapes.
"""

import struct

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import io
from dolfinx import mesh as dmesh
from gmsh_meshes import make
from support import WORLD, assert_same, heat_model, unit_box, write_on_root

import ldg_dolfinx as ldg

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


def masses(domain, part="all"):
    """Measure the volume as a mass, and the area of a part of the boundary as an inflow."""
    problem = ldg.Problem(heat_model(), domain, 1, boundaries=ldg.Boundary(part, flux={"c": 1}))
    mass = ldg.solve(problem, ldg.Time(0.1, step=0.1), space=ldg.Space(1)).history["mass_c"]
    return mass[0], (mass[1] - mass[0]) / 0.1


@pytest.mark.parallel
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_gmsh_formats_and_groups(folder, version, binary):
    domain = ldg.read_mesh(make(folder / "m.msh", MshFileVersion=version, Binary=binary))
    assert domain.dimension == 2
    for part in ("inlet", 3, "top"):
        assert masses(domain, part) == pytest.approx((1, 1))
    assert set(domain.by_region({"bulk": 2}).x.array) == {2}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "volume", "area"),
    [
        ({"groups": False}, 1, 4),
        ({"RecombineAll": 1, "SubdivisionAlgorithm": 1}, 1, 4),
        ({"shape": "cube", "size": 1, "order": 2}, 1, 6),
        ({"shape": "cube", "size": 2, "SubdivisionAlgorithm": 2}, 1, 6),
        ({"shape": "cube", "size": 2, "SubdivisionAlgorithm": 2, "order": 3}, 1, 6),
        ({"shape": "disc", "order": 4}, np.pi, 2 * np.pi),
        ({"shape": "disc", "order": 2}, np.pi, 2 * np.pi),
        ({"shape": "disc", "order": 3}, np.pi, 2 * np.pi),
        (
            {"shape": "disc", "order": 2, "RecombineAll": 1, "SubdivisionAlgorithm": 1},
            np.pi,
            2 * np.pi,
        ),
    ],
)
def test_kinds_of_cells(folder, options, volume, area):
    domain = ldg.read_mesh(make(folder / "m.msh", **options))
    assert masses(domain) == pytest.approx((volume, area), rel=1e-4)


@pytest.mark.parallel
def test_curved_cells_keep_the_order(folder):
    """The default degree 2 has the order 3. The sample next to the rim is the exact solution's."""

    def solve(size, comm=WORLD):
        domain = ldg.read_mesh(make(folder / "m.msh", "disc", order=2, size=size), comm=comm)

        def exact(x, t):
            return 2 + ufl.sin(x[0] + 2 * x[1]) * (1 - t)

        wall = ldg.Boundary(value={"c": exact})
        problem = ldg.Problem(heat_model(), domain, exact=exact, manufacture=True, boundaries=wall)
        return ldg.solve(problem, ldg.Time(0.1, step=0.1))

    coarse, fine = solve(0.3), solve(0.15)
    assert np.log2(coarse.errors["l2"]["c"] / fine.errors["l2"]["c"]) > 2.7
    assert fine.sample([[0.6, 0.799]])[0, 0] == pytest.approx(2 + 0.9 * np.sin(2.198), abs=1e-3)


@pytest.mark.parallel
def test_xdmf_with_tags(folder):
    """The tagged facets cover two thirds of each of two sides."""
    mesh = unit_box(2, 3, simplices=False).mesh
    facets = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[0] + x[1] < 1e-9 + 2 / 3)
    with io.XDMFFile(WORLD, folder / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(
            dmesh.meshtags(mesh, 1, facets, np.full(len(facets), 5, np.int32)), mesh.geometry
        )
    assert masses(ldg.read_mesh(folder / "m.xdmf"), 5) == pytest.approx((1, 4 / 3))


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("parts", [0, 3])
def test_refinement_keeps_the_groups(folder, version, parts):
    path = make(folder / "m.msh", MshFileVersion=version, parts=parts, PartitionCreateGhostCells=1)
    coarse, fine = ldg.read_mesh(path), ldg.read_mesh(path, refinements=1)
    assert len(fine.boundary("Inlet")) == 2 * len(coarse.boundary("Inlet"))
    assert masses(fine) == pytest.approx((1, 4))


@pytest.mark.parallel
@pytest.mark.parametrize("binary", [0, 1])
def test_comments_may_come_first(folder, binary):
    path = make(folder / "m.msh", Binary=binary)
    commented = write_on_root(folder / "c.msh", b"$Comments\nx\n$EndComments\n" + path.read_bytes())
    assert masses(ldg.read_mesh(commented), "inlet") == pytest.approx((1, 1))


NODES = np.array([[0, 0, 0], [1, 0, 0], [1, 2, 0], [0, 2, 0.0]])
"""The corners of a rectangle of 1 by 2, which is split into two triangles."""
ELEMENTS = [(1, 11, 1, 2), (1, 12, 2, 3), (2, 1, 1, 2, 3), (2, 2, 1, 3, 4), (2, 3, 1, 3, 4)]
"""Gmsh's type, the physical tag and the nodes of each. The last cell is in two groups."""


@pytest.mark.parallel
@pytest.mark.parametrize("order", ["", "<", ">"])
def test_groups_of_format_2_that_share_an_entity(folder, order):
    """The file is text if `order` is empty, and else binary with that order of bytes."""

    def row(layout, *numbers):
        if order:
            return struct.pack(order + layout, *numbers)
        return f"{' '.join(map(str, numbers))}\n".encode()

    end = b"\n" if order else b""
    content = b"$MeshFormat\n2.2 " + (b"1 8\n" + row("i", 1) + end if order else b"0 8\n")
    content += b'$EndMeshFormat\n$PhysicalNames\n1\n2 2 "sand"\n$EndPhysicalNames\n$Nodes\n4\n'
    content += b"".join(row("i3d", k, *x) for k, x in enumerate(NODES, 1))
    content += end + b"$EndNodes\n$Elements\n5\n"
    for k, (kind, group, *nodes) in enumerate(ELEMENTS, 1):
        head = (kind, 1, 2, k) if order else (k, kind, 2)
        content += row(f"{6 + len(nodes)}i", *head, group, 1, *nodes)
    path = write_on_root(folder / "m.msh", content + end + b"$EndElements\n")
    domain = ldg.read_mesh(path, refinements=1)
    assert [masses(domain, part)[1] for part in (11, 12)] == pytest.approx([1, 2])
    for group in ("1", "sand", "3"):
        assert share(domain, group) == pytest.approx(0.5)


def share(domain, region):
    """Measure a region's share of the volume."""
    problem = ldg.Problem(heat_model(), domain, 1 + domain.by_region({region: 1}, 0))
    mass = ldg.solve(problem, ldg.Time(1e3, step=1e3), space=ldg.Space(1)).history["mass_c"][0]
    return mass / masses(domain)[0] - 1


def xdmf(folder, topology, attributes, kind="Triangle"):
    """Write an XDMF mesh on the NODES, with its data in big-endian files of their own."""

    def item(name, values, dtype):
        values = np.asarray(values, dtype)
        write_on_root(folder / f"{name}.bin", b"skip" + values.tobytes())
        number = "Float" if values.dtype.kind == "f" else "Int"
        return (
            f'<DataItem Dimensions="{" ".join(map(str, values.shape))}" Format="Binary" Seek="4" '
            f'NumberType="{number}" Precision="{values.itemsize}" Endian="Big">'
            f"{name}.bin</DataItem>"
        )

    text = f'<Topology TopologyType="{kind}">{item("cells", topology, ">i4")}</Topology>'
    text += f"<Geometry>{item('x', NODES, '>f8')}</Geometry>"
    for k, (name, values) in enumerate(attributes.items()):
        text += f'<Attribute Name="{name}" Center="Cell">{item(k, values, ">f4")}</Attribute>'
    return write_on_root(folder / "m.xdmf", f"<Xdmf><Domain><Grid>{text}</Grid></Domain></Xdmf>")


@pytest.mark.parallel
def test_binary_xdmf_with_several_attributes(folder):
    cells = [[0, 1, 2], [0, 2, 3]]
    attributes = {"quality": [0.5, 1], "gmsh:geometrical": [1, 1], "gmsh:physical": [1, 2]}
    path = xdmf(folder, cells, attributes)
    assert share(ldg.read_mesh(path), 1) == pytest.approx(0.5)
    assert share(ldg.read_mesh(path, tags="gmsh:geometrical"), 1) == pytest.approx(1)
    with pytest.raises(ldg.InputError, match="Choose from: gmsh:geometrical, gmsh:physical"):
        ldg.read_mesh(path, tags="quality")
    with pytest.warns(ldg.TrustWarning, match="'a' and 'b' both have a group 2"):
        assert set(ldg.read_mesh(xdmf(folder, cells, {"a": [1, 2], "b": [2, 3]})).regions) == set(
            "123"
        )
    mixed = xdmf(folder, [2, 2, 1, 2, 4, 0, 1, 2, 4, 0, 2, 3], {"tags": [7, 1, 2]}, "Mixed")
    assert masses(ldg.read_mesh(mixed), 7) == pytest.approx((2, 2))


@pytest.mark.parallel
def test_unusable_files_name_the_cause(folder):
    intact = make(folder / "m.msh").read_bytes()
    script = f'SystemCall "touch {folder}/ran";'
    for path, message in [
        (write_on_root(folder / "cut.msh", intact[:-60]), "cut off"),
        (write_on_root(folder / "gap.msh", intact[:-300] + intact[-30:]), "damaged"),
        (write_on_root(folder / "script.msh", script), "no Gmsh mesh"),
        (write_on_root(folder / "cut.xdmf", "<Xdmf><Domain>"), "no whole XDMF"),
        (write_on_root(folder / "old.msh", b"$MeshFormat\n4.1 1 4\n\1\0\0\0"), "32-bit"),
        (folder / "absent.msh", "No such file"),
        (
            make(folder / "mixed.msh", "two squares", groups=False),
            "mixes triangles and quadrilaterals",
        ),
    ]:
        with pytest.raises(ldg.InputError, match=message):
            ldg.read_mesh(path)
    write_on_root(folder / "m.msh.opt", script)
    ldg.read_mesh(folder / "m.msh")
    assert not (folder / "ran").exists()


@pytest.mark.parallel(3)
def test_random_field_is_the_same_on_any_number_of_ranks():
    def solve(comm, seed):
        domain = unit_box(2, 4, comm=comm)
        problem = ldg.Problem(heat_model(), domain, 1 + 0.1 * ldg.random_field(domain, seed))
        return ldg.solve(problem, ldg.Time(0.001, step=0.001))

    result = solve(WORLD, 1)
    assert_same(result, solve(MPI.COMM_SELF, 1))
    assert abs(result.history["mass_c"][0] - solve(WORLD, 2).history["mass_c"][0]) > 1e-4
