"""Whether a problem with fields has thermal equilibrium as its only steady state."""

import numpy as np
from scipy.sparse import coo_array

from ...base.parallel import any_rank, largest
from ...base.thresholds import NOISE
from ...formulas.symbolic import Expr
from ...formulas.tracing import varies
from ..discretization import Discretization
from ..equations.equations import Equations
from ..walls.forms import Wall


def contact_levels(own: Discretization) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest w of each species and field, on walls that give all a value."""
    ends = np.full((2, own.equations.size), -np.inf)
    for wall in (wall for wall in own.walls if wall.fixed.all()):
        (w,) = own.equations.kernel(_levels, of=[wall])(
            own.basis.facet_points(wall.facets), at=own.initial_instant
        )
        ends = np.maximum(ends, np.max([-w, w], axis=(1, 3), initial=-np.inf))
    below, highest = largest(own.basis.comm, ends)
    return -below, highest


def is_undriven(own: Discretization, scale: np.ndarray) -> bool:
    """Whether all contacts have the same w in its `scale`, and only reactions might disturb it."""
    equations, N = own.equations, own.equations.fields.first
    if (
        equations.carried
        or own.membrane_faces
        or equations.manufactured
        or equations.fields.attract
    ):
        return False
    data = [
        own.source(),
        equations.potential,
        equations.f.expression,
        *(wall.flux.expression for wall in own.walls),
    ]
    data += [value for wall in own.walls for value in wall.values.values()]
    fed = any(root.kind != "number" or root.detail for root in own.inventory.source.roots[:N])
    exchanges = any(min(wall.entries) < N and not wall.fixed.all() for wall in own.walls)
    if fed or exchanges or own.mobility.varies or any(map(varies, data)):
        return False
    spreads = np.ptp(contact_levels(own), axis=0)[:N]
    # Users write a built-in potential to some ten digits.
    return bool((spreads < 100 * NOISE * scale[:N]).all()) and _all_reach(own)


def _levels(equations: Equations, wall: Wall) -> list[Expr]:
    values = [wall.values[i] for i in range(equations.size)]
    return [
        equations.fields.driving(equations.entropy_variable(equations.entropy.complete(values)))
    ]


def _all_reach(own: Discretization) -> bool:
    """Whether each species can pass between all its cells and a contact. Else it keeps a mass."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    basis, count = own.basis, own.basis.cell_map.size_global
    if any_rank(basis.comm, (~own.mobility.ever & ~own.voids).any()):
        return False
    numbers = basis.cell_map.local_to_global(np.arange(basis.local, dtype=np.int32))
    contacts = [basis.facet_cells(wall.facets)[0] for wall in own.walls if wall.fixed.all()]
    for i in range(own.equations.fields.first):
        ends = numbers[np.concatenate([*contacts, np.flatnonzero(own.voids[:, i])])]
        links = np.r_[numbers[own.faces.cells[~own.closed[:, i]]], np.c_[ends, 0 * ends + count]]
        links = np.concatenate(basis.comm.allgather(links)).T
        graph = coo_array((np.ones(links.shape[1]), tuple(links)), (count + 1,) * 2)
        if connected_components(graph, directed=False)[0] > 1:
            return False
    return True
