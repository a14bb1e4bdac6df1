"""An earlier run's densities, as an initial datum."""

import os
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
from dolfinx.mesh import Mesh

from ..base import notices
from ..base.errors import InputError
from ..base.parallel import comm_of, on_root, total
from ..formulas.instant import Instant
from ..formulas.rewriting import on_mesh
from ..formulas.symbolic import Expr
from ..mesh.domain import Domain, as_domain
from ..mesh.shapes.checking import Fault
from ..mesh.spaces.basis import Basis
from ..models.model import Model
from ..physics.equations.equations import Equations
from ..physics.problem import Problem
from ..physics.scales.entropy_weights import with_weights
from ..physics.scales.upper_bounds import with_upper_bounds
from ..physics.space import Space
from ..results.files import checkpoint
from ..results.files.cell_files import CellFiles
from ..results.files.files import PASSES
from ..results.files.options import Output
from ..stepping.options import Time
from .accuracy import storage
from .meshing.held import HeldMesh, with_faces
from .meshing.inherited import disagreement, solved_mesh
from .meshing.meshing import Meshing
from .meshing.moving import Mover


def read_density(
    directory: str | PathLike[str], problem: Problem, domain: Domain | Mesh | None = None
) -> Expr:
    """ρ = u(w) at the last checkpoint in `directory`, where `problem` was solved, as a UFL vector.

    It lives on the problem's mesh, or on `domain`, which that mesh must cover.
    """
    target = as_domain(domain or problem.domain)
    solved, fault = _as_solved(Path(directory), problem)
    problem = with_weights(solved)
    mesh = as_domain(problem.domain).mesh
    stored = checkpoint.Checkpoint(Path(directory, checkpoint.NAME), comm_of(mesh))
    # The density depends on the entropy and the medium alone.
    entropy = with_upper_bounds(problem, stored.upper_bounds).model.entropy
    model = Model(np.eye(problem.model.size), entropy, species=problem.model.species)
    equations = Equations(replace(problem, model=model))
    if not stored.time:
        raise InputError(f"The run in {directory} has taken no step.")
    space = Space(**stored.header["identity"]["space"])
    basis = Basis(mesh, space.degree, space.quadrature_degree)
    stored.require_same("model", list(problem.names))
    stored.require_same("mesh", checkpoint.mesh_identity(basis))
    (W, U), state = stored.cells(0, CellFiles(basis)), stored.header["states"][0]
    instant = Instant(stored.time, np.array(state.get("variables", [])))
    # The edge scheme's U holds a relaxation too, which has no mean.
    compared = 1 if state.get("edge") else basis.size

    kernel = equations.kernel(
        lambda equations, w: [equations.weight * equations.density(w)], (equations.size,)
    )
    mismatch, N = 0.0, equations.fields.first
    for points in basis.batches(*basis.rule):
        (values,) = kernel(points, basis.at_points(W[points.cells]), at=instant)
        moments = basis.moments(values * points.weights[:, None])
        mismatch += np.abs(moments - U[points.cells])[:, :N, :compared].sum()
    # A branch is interpolated in its parameter, and variables are only as good as their solve.
    slack = 1e-9 if stored.of_a_run and not len(instant.variables) else 1e-6
    if not total(comm_of(mesh), mismatch) <= slack * total(comm_of(mesh), np.abs(U[:, :N]).sum()):
        raise InputError(f"The run in {directory} had another mesh, entropy or medium.")

    density = equations.shown(basis.function(W), instant)
    if not fault:
        return on_mesh(Mover(target)(density), target.mesh)
    doubt = disagreement(Path(directory), fault)
    notices.warn(f"The earlier densities may be wrong: {doubt}")
    try:
        return on_mesh(Mover(target)(density), target.mesh)
    except InputError as error:
        raise InputError(
            f"The earlier densities do not cover the domain: {doubt} Compute that run anew."
        ) from error


def _as_solved(directory: Path, problem: Problem) -> tuple[Problem, Fault | None]:
    """On the mesh that the solver chose, if it did, and what is wrong with that mesh."""
    comm = as_domain(problem.domain).comm
    path = directory / PASSES
    stored = on_root(comm, lambda: storage.load(path) if os.access(path, os.F_OK) else None)
    if stored is None:
        mesh, fault = solved_mesh(directory, problem)
        return with_faces(problem, Time(1), Space(), Output(), mesh)[0], fault
    try:
        solved, _ = HeldMesh(stored.outline, stored.level.layout)(problem)
    except InputError:
        raise InputError(f"The run in {directory} had another mesh, entropy or medium.") from None
    meshing = Meshing(problem, data=stored.outline.data)
    layout = meshing.adopted(stored.level.layout, stored.outline)
    return solved, meshing.fault(layout) if layout else None
