"""The mesh of a stored run, which another release may have cut in another way.

A run with `cells` on a cut shape keeps no layout. All that its folder has of the mesh is in
fields/mesh.h5: each cell's *lattice*, the points at which the densities are written for viewing.
So the mesh is recovered from those. Its *fault*, if it has one, is a place where it does not agree
with the problem's formulas.
"""

import tomllib
from pathlib import Path

from ...base import notices
from ...base.errors import InputError
from ...base.parallel import on_root
from ...mesh.box import Box
from ...mesh.domain import as_domain
from ...mesh.layout import Layout
from ...mesh.shapes.checking import Fault
from ...mesh.shapes.recovering import layout_from_lattice, maps_lattice_to, shifted_border
from ...physics.problem import Problem
from ...physics.space import Space
from ...results.directory import earlier_checkpoint
from ...results.files import checkpoint
from ...results.files.files import CASE
from ...results.files.options import Output
from ...results.stored.snapshots import StoredFields
from ..accuracy.request import SizeLimit, is_cut
from .held import HeldMesh
from .meshing import Meshing

_SAME_CUTTER = 5
"""From this format of the checkpoint on, the same problem gives the same mesh again."""
_INHERITED = (
    "The run goes on with the mesh in its folder, which an earlier release has cut. A new run "
    "would have another mesh."
)
"""A checkpoint keeps its run's warnings, so this one also marks the folder for later readers.
Its wording is therefore a part of the format."""
_REMEDY = "To compute it anew, use another folder or --overwrite."


def resumed_mesh(
    problem: Problem, space: Space, output: Output, case: str | None
) -> HeldMesh | None:
    """The folder's mesh, if a run with `cells` is resumed and cutting anew would not give it.

    `case` is the text of case.toml. All ranks must call it together.
    """
    comm = as_domain(problem.domain).comm
    if not (output.resume and is_cut(problem) and earlier_checkpoint(output, comm)):
        return None
    path = Path(output.directory or "")
    recovered = _recovered(path, problem, space)
    if not recovered:
        return None
    if on_root(comm, lambda: _has_other_grid(path, case)):
        return None  # The checkpoint refuses the new mesh.
    mesh, fault = recovered
    require_agreement(path, fault)
    notices.warn(_INHERITED)
    return mesh


def solved_mesh(directory: Path, problem: Problem) -> tuple[HeldMesh | None, Fault | None]:
    """The mesh that a stored run was solved on, and its fault. Both are None if it can be cut anew.

    All ranks must call it together.
    """
    recovered = _recovered(directory, problem, Space()) if is_cut(problem) else None
    return recovered or (None, None)


def require_agreement(directory: Path, fault: Fault | None) -> None:
    """Refuse to resume the run if its mesh has a fault."""
    if fault:
        raise InputError(f"Cannot resume: {disagreement(directory, fault)} {_REMEDY}")


def disagreement(directory: Path, fault: Fault) -> str:
    """Describe the fault of a stored mesh, as the rest of a sentence."""
    return (
        f"the mesh in {directory} does not agree with the formulas near "
        f"{notices.place(fault.places[0])}, where {fault.what}. Either an earlier release has cut "
        "it inexactly, or it was cut for another shape."
    )


def _recovered(
    directory: Path, problem: Problem, space: Space
) -> tuple[HeldMesh, Fault | None] | None:
    """Recover the stored mesh with its fault, or return None if cutting anew gives that mesh."""
    box = problem.domain
    assert isinstance(box, Box)
    earlier = checkpoint.Checkpoint(directory / checkpoint.NAME, box.comm)
    warnings = earlier.header.get("warnings", [])
    is_old = earlier.header["format"] < _SAME_CUTTER or _INHERITED in warnings
    if not (is_old and earlier.of_a_run and earlier.time):
        return None
    meshing = Meshing(problem, data=False)
    fresh = SizeLimit(problem, space).first_layout(meshing)

    def recover() -> tuple[Layout, Fault | None] | None:
        stored = StoredFields(directory)
        lattice, dimension = stored.lattice, stored.dimension
        if dimension != fresh.dimension or stored.cell.name not in ("triangle", "tetrahedron"):
            return None  # Only simplices are cut.
        # The places are as (cell, point of the lattice, axis).
        places = stored.points[:, :dimension].reshape(-1, len(lattice), dimension)
        if stored.cell.name == fresh.kind and maps_lattice_to(fresh, lattice, places):
            return None
        if stored.divisions < fresh.degree:
            raise InputError(
                f"The run in {directory} had another mesh than this release cuts, and at its "
                f"degree the folder does not hold the curved faces. {_REMEDY}"
            )
        layout = layout_from_lattice(stored.cell.name, lattice, places, box.grid)
        return layout, shifted_border(layout, meshing.specification, meshing.outline.knots)

    recovered = on_root(box.comm, recover)
    if not recovered:
        return None
    layout, fault_of_border = recovered
    return HeldMesh(meshing.outline, layout), meshing.fault(layout) or fault_of_border


def _has_other_grid(directory: Path, case: str | None) -> bool:
    """Whether the stored run is known to have had another box or other `cells`.

    Only a case file says which of those a cut mesh came from.
    """

    def grid_in(text: str) -> dict[str, object]:
        return tomllib.loads(text)["mesh"] | {"keep": None}

    try:
        stored_case = (directory / CASE).read_text(encoding="utf-8-sig")
        return grid_in(stored_case) != grid_in(case or "")
    except (OSError, ValueError, KeyError):
        return False
