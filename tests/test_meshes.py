"""Mesh files, made here with Gmsh and DOLFINx."""

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import io
from dolfinx import mesh as dmesh
from support import WORLD, assert_same, heat_model, unit_box, write_on_root

import ldg_dolfinx as ldg


def make(path, shape="square", *, order=1, size=0.3, groups=True, **options):
    if WORLD.rank == 0:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        {
            "square": lambda: occ.addRectangle(0, 0, 5, 1, 1),
            "disc": lambda: occ.addDisk(0, 0, 0, 1, 1),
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
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(path))
        gmsh.finalize()
    WORLD.barrier()
    return path


def masses(domain, part="all"):
    """The volume, and the area of a part of the boundary."""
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
    mesh = unit_box(2, 3, simplices=False).mesh
    facets = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[0] + x[1] < 1e-9 + 2 / 3)
    with io.XDMFFile(WORLD, folder / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(
            dmesh.meshtags(mesh, 1, facets, np.full(len(facets), 5, np.int32)), mesh.geometry
        )
    assert masses(ldg.read_mesh(folder / "m.xdmf"), 5) == pytest.approx((1, 4 / 3))


def test_refinement_keeps_the_groups(folder):
    path = make(folder / "m.msh")
    coarse, fine = ldg.read_mesh(path), ldg.read_mesh(path, refinements=1)
    assert len(fine.boundary("Inlet")) == 2 * len(coarse.boundary("Inlet"))


@pytest.mark.parallel
def test_unusable_files_name_the_cause(folder):
    whole = make(folder / "m.msh").read_bytes()
    script = f'SystemCall "touch {folder}/ran";'
    for path, message in [
        (write_on_root(folder / "cut.msh", whole[:-60]), "cut off"),
        (write_on_root(folder / "gap.msh", whole[:-300] + whole[-30:]), "damaged"),
        (write_on_root(folder / "script.msh", script), "no Gmsh mesh"),
        (write_on_root(folder / "cut.xdmf", "<Xdmf><Domain>"), "no whole XDMF"),
        (folder / "absent.msh", "No such file"),
        (
            make(folder / "mixed.msh", "two squares", groups=False),
            "mixes triangles and quadrilaterals",
        ),
        (make(folder / "shell.msh", "sphere", groups=False, size=1), "xy plane"),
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
