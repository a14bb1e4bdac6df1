"""Turing's spots on the unit sphere, by Schnakenberg's reactions.

    ∂ₜu = Δu + γ (a − u + u²v),    ∂ₜv = d Δv + γ (b − u²v),

where Δ is the Laplacian along the surface. Gmsh makes the mesh, whose cells are curved.
"""

from pathlib import Path

import gmsh
import options
import ufl

import ldg_dolfinx as ldg

A, B, D, GAMMA, END = 0.1, 0.9, 20.0, 150.0, 0.5


def write_sphere(path: Path, cell_size: float) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", cell_size)
    gmsh.option.setNumber("Mesh.ElementOrder", 3)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()


arguments = options.parse(__doc__)
path = arguments.output / "sphere.msh"
if options.ROOT:
    arguments.output.mkdir(parents=True, exist_ok=True)
    write_sphere(path, 0.3 if arguments.small else 0.15)

model = ldg.Model(
    [[1, 0], [0, D]],
    reaction=lambda rho: [
        GAMMA * (A - rho[0] + rho[0] ** 2 * rho[1]),
        GAMMA * (B - rho[0] ** 2 * rho[1]),
    ],
    species=["u", "v"],
)
# The uniform state, with a ripple that has no symmetry.
initial = {
    "u": lambda x: (
        A + B + ufl.sin(5 * x[0] + 1) * ufl.sin(4 * x[1] + 2) * ufl.sin(3 * x[2] + 4) / 9
    ),
    "v": B / (A + B) ** 2,
}
problem = ldg.Problem(model, ldg.read_mesh(path), initial)
integrals = {"square": lambda rho: rho[0] ** 2}
output = ldg.Output(arguments.output, every=END / 20, integrals=integrals, overwrite=True)
result = ldg.solve(problem, END, space=ldg.Space(3), output=output)
ldg.plot(arguments.output, animation=not arguments.small)
options.report(arguments.output, square=result.integrals["square"][-1])
