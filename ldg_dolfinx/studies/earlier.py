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
from .meshing.held import HeldMesh, on_solvers_mesh
from .meshing.inherited import disagreement, solved_mesh
from .meshing.meshing import Meshing
from .meshing.moving import Mover

_MISMATCH_OF_A_RUN = 1e-9
"""How far the moments of u(w) may be from the stored ones, relative to those."""
_MISMATCH_OTHERWISE = 1e-6
"""The same for a point of a branch, which is interpolated in its parameter, and for a state with
variables, which are only as good as their solve."""


def read_density(
    directory: str | PathLike[str], problem: Problem, domain: Domain | Mesh | None = None
) -> Expr:
    """ρ = u(w) at the last checkpoint in `directory`, where `problem` was solved, as a UFL vector.

    It lives on the problem's mesh, or on `domain`, which that mesh must cover. All ranks must call
    it together.
    """
    target = as_domain(domain or problem.domain)
    solved, fault = _as_solved(Path(directory), problem)
    density = _stored_density(directory, with_weights(solved))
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
    """The problem on the mesh that the solver made, if it did, and what is wrong with that mesh."""
    comm = as_domain(problem.domain).comm
    path = directory / PASSES
    last_pass = on_root(comm, lambda: storage.load(path) if os.access(path, os.F_OK) else None)
    if last_pass is None:
        mesh, fault = solved_mesh(directory, problem)
        solved, _, _ = on_solvers_mesh(problem, Time(1), Space(), Output(), mesh)
        return solved, fault
    try:
        solved, _ = HeldMesh(last_pass.outline, last_pass.level.layout)(problem)
    except InputError:
        raise _another_problem(directory) from None
    meshing = Meshing(problem, data=last_pass.outline.data)
    layout = meshing.adopted(last_pass.level.layout, last_pass.outline)
    return solved, meshing.fault(layout) if layout else None


def _stored_density(directory: str | PathLike[str], problem: Problem) -> Expr:
    """Read the checkpoint's densities on the problem's mesh, and check that they are its own."""
    mesh = as_domain(problem.domain).mesh
    stored = checkpoint.Checkpoint(Path(directory, checkpoint.NAME), comm_of(mesh))
    entropy = with_upper_bounds(problem, stored.upper_bounds).model.entropy
    # The density does not depend on the diffusion or the reactions, whose parameters may differ.
    unit = np.eye(problem.model.size)
    model = replace(
        problem.model, diffusion=unit, reaction=None, coercivity=None, entropy=entropy, bounds=None
    )
    equations = Equations(replace(problem, model=model))
    if not stored.time:
        raise InputError(f"The run in {directory} has taken no step.")
    space = Space(**stored.header["identity"]["space"])
    basis = Basis(mesh, space.degree, space.quadrature_degree)
    stored.require_same("model", list(problem.all_names))
    stored.require_same("mesh", checkpoint.mesh_identity(basis))
    W, U = stored.cells(0, CellFiles(basis))
    if W.shape[1] != equations.size:
        raise _another_problem(directory)
    state = stored.header["states"][0]
    instant = Instant(stored.time, np.array(state.get("variables", [])))

    # The edge scheme's U holds a relaxation too, which has no mean. So only the means are compared.
    modes = 1 if state.get("edge") else basis.size
    species_U = U[:, : equations.fields.first]
    mismatch = _mismatch(equations, basis, instant, W, species_U[..., :modes])
    is_exact = stored.of_a_run and not len(instant.variables)
    allowed = _MISMATCH_OF_A_RUN if is_exact else _MISMATCH_OTHERWISE
    comm = comm_of(mesh)
    if not total(comm, mismatch) <= allowed * total(comm, np.abs(species_U).sum()):
        raise _another_problem(directory)
    return equations.shown(basis.function(W), instant)


def _mismatch(
    equations: Equations, basis: Basis, instant: Instant, W: np.ndarray, U: np.ndarray
) -> float:
    """This rank's sum of the distances between the moments of u(w) and those in U.

    U may have only the first of the species and of the basis functions.
    """
    kernel = equations.kernel(
        lambda equations, w: [equations.weight * equations.density(w)], (equations.size,)
    )
    _, species, modes = U.shape
    mismatch = 0.0
    for points in basis.batches(*basis.rule):
        (values,) = kernel(points, basis.at_points(W[points.cells]), at=instant)
        moments = basis.moments(values * points.weights[:, None])
        mismatch += np.abs(moments[:, :species, :modes] - U[points.cells]).sum()
    return mismatch


def _another_problem(directory: str | PathLike[str]) -> InputError:
    return InputError(f"The run in {directory} had another mesh, entropy or medium.")
