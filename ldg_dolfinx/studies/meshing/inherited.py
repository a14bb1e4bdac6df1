"""The mesh of a stored run, which another release may have cut in another way."""

import tomllib
from pathlib import Path

from ...base import notices
from ...base.errors import InputError
from ...base.parallel import on_root
from ...mesh.box import Box
from ...mesh.domain import as_domain
from ...mesh.layout import Layout
from ...mesh.shapes.checking import Fault
from ...mesh.shapes.recovering import has_places, layout_through, shifted_border
from ...physics.problem import Problem
from ...physics.space import Space
from ...results.directory import earlier_checkpoint
from ...results.files import checkpoint
from ...results.files.files import CASE
from ...results.files.options import Output
from ...results.stored.snapshots import StoredFields
from ..accuracy.request import Limit, is_cut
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
    """For a run with `cells`, the folder's mesh if cutting anew would not give it. `case` is the
    text of case.toml."""
    comm = as_domain(problem.domain).comm
    if not (output.resume and is_cut(problem) and earlier_checkpoint(output, comm)):
        return None
    path = Path(output.directory or "")
    if not (found := _recovered(path, problem, space)):
        return None
    if on_root(comm, lambda: _has_other_grid(path, case)):
        return None  # the checkpoint refuses the new mesh
    mesh, fault = found
    require_agreement(path, fault)
    notices.warn(_INHERITED)
    return mesh


def solved_mesh(directory: Path, problem: Problem) -> tuple[HeldMesh | None, Fault | None]:
    """The same for reading the run's densities, with what is wrong with that mesh."""
    found = _recovered(directory, problem, Space()) if is_cut(problem) else None
    return found or (None, None)


def require_agreement(directory: Path, fault: Fault | None) -> None:
    if fault:
        raise InputError(f"Cannot resume: {disagreement(directory, fault)} {_REMEDY}")


def disagreement(directory: Path, fault: Fault) -> str:
    return (
        f"the mesh in {directory} does not agree with the formulas near "
        f"{notices.place(fault.places[0])}, where {fault.what}. Either an earlier release has cut "
        "it inexactly, or it was cut for another shape."
    )


def _recovered(
    directory: Path, problem: Problem, space: Space
) -> tuple[HeldMesh, Fault | None] | None:
    """From the lattices in fields/mesh.h5, which are all that a run with `cells` keeps of it."""
    box = problem.domain
    assert isinstance(box, Box)
    earlier = checkpoint.Checkpoint(directory / checkpoint.NAME, box.comm)
    warnings = earlier.header.get("warnings", [])
    is_old = earlier.header["format"] < _SAME_CUTTER or _INHERITED in warnings
    if not (is_old and earlier.of_a_run and earlier.time):
        return None
    meshing = Meshing(problem, data=False)
    fresh = Limit(problem, space).first(meshing)

    def recover() -> tuple[Layout, Fault | None] | None:
        stored = StoredFields(directory)
        lattice, d = stored.lattice, stored.dimension
        if d != fresh.dimension or stored.cell.name not in ("triangle", "tetrahedron"):
            return None  # only simplices are cut
        places = stored.points[:, :d].reshape(-1, len(lattice), d)
        if stored.cell.name == fresh.kind and has_places(fresh, lattice, places):
            return None
        if stored.divisions < fresh.degree:
            raise InputError(
                f"The run in {directory} had another mesh than this release cuts, and at its "
                f"degree the folder does not hold the curved faces. {_REMEDY}"
            )
        layout = layout_through(stored.cell.name, lattice, places, box.grid)
        return layout, shifted_border(layout, meshing.specification, meshing.outline.knots)

    if not (found := on_root(box.comm, recover)):
        return None
    layout, shifted = found
    return HeldMesh(meshing.outline, layout), meshing.fault(layout) or shifted


def _has_other_grid(directory: Path, case: str | None) -> bool:
    """Only a case file says which box and `cells` a cut mesh came from."""
    try:
        texts = (directory / CASE).read_text(encoding="utf-8-sig"), case or ""
        stored, given = (tomllib.loads(text)["mesh"] | {"keep": None} for text in texts)
    except (OSError, ValueError, KeyError):
        return False
    return stored != given
