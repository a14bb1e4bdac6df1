"""From the [mesh] table to a `Domain`."""

import math
from dataclasses import replace

from mpi4py import MPI

from ...base import memory
from ...base.errors import concerning
from ...mesh.box import Box
from ...mesh.domain import Domain
from ...mesh.files.reading import read_mesh
from ...mesh.shapes.shaping import box, kept_part
from ...physics.space import Space
from .formulas import Formulas
from .schema import CaseFile

_UNKNOWNS_PER_CELL = 3
"""A shape that is cut from a box may have one cell for every so many of `max_unknowns`."""


def uncut_domain(case_file: CaseFile, comm: MPI.Comm, refinements: int, components: int) -> Domain:
    """The mesh of a file, or the whole box, with its cells halved `refinements` times.

    `components` is the number of species and fields, which the memory must suffice for.
    """
    table = case_file.mesh
    if table.file is not None:
        domain = read_mesh(
            table.file,
            refinements=refinements,
            tags=table.tags,
            periodic=table.periodic is None,
            comm=comm,
        )
        return replace(domain, symmetry=table.symmetry)

    assert table.lower is not None and table.upper is not None
    factor = 2**refinements
    simplices = bool(table.simplices)
    cells = None
    if table.cells is not None:
        cells = [count * factor for count in table.cells]
        _require_memory(comm, cells, simplices, case_file.space.degree, components)
    return box(
        table.lower,
        table.upper,
        cells,
        simplices=simplices,
        finest={side: width / factor for side, width in (table.finest or {}).items()},
        symmetry=table.symmetry,
        periodic=table.periodic or (),
        comm=comm,
    )


def cut_domain(case_file: CaseFile, whole_box: Domain, formulas: Formulas) -> Domain:
    """The part of the box in which the test `keep` holds. The `formulas` are on the whole box."""
    assert isinstance(whole_box, Box)
    test = formulas.value("mesh.keep", case_file.mesh.keep)
    max_unknowns = case_file.space.max_unknowns or Space.max_unknowns
    with concerning("mesh.keep"):
        return kept_part(whole_box, test, max_unknowns / _UNKNOWNS_PER_CELL)


def _require_memory(
    comm: MPI.Comm, cells: list[int], simplices: bool, degree: int, components: int
) -> None:
    """Refuse a box on which not even explicit steps fit, before it is made.

    Whether a Jacobian must fit too is known only once the problem is set up.
    """
    dimension = len(cells)
    if not (0 < dimension <= 3 and min(cells) > 0):  # `box` has the messages for such faults.
        return
    count = math.prod(map(float, cells))
    if simplices:
        count *= math.factorial(dimension)
    needed = memory.estimate(count, dimension, simplices, degree, components, explicit=True)
    memory.require(comm, needed)
