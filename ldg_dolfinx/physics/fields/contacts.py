"""Whether a problem with fields has thermal equilibrium as its only steady state."""

import numpy as np
from scipy.sparse import coo_array

from ...base.parallel import any_rank, largest
from ...formulas.symbolic import Expr
from ...formulas.tracing import varies
from ..discretization import Discretization
from ..equations.equations import Equations
from ..walls.forms import Wall

_SAME_LEVEL = 1e-8
"""Two contacts have the same w if they differ by less than this share of its scale.

Users write a built-in potential to some ten digits.
"""


def contact_levels(discretization: Discretization) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the largest w of each species and field on the contacts, at t = 0.

    Only the walls that give all of them a value count. All ranks call it together.
    """
    equations, basis = discretization.equations, discretization.basis
    extremes = np.full((2, equations.size), -np.inf)
    for wall in _full_contacts(discretization):
        kernel = equations.kernel(_w_on_contact, of=[wall])
        (w,) = kernel(basis.facet_points(wall.facets), at=discretization.initial_instant)
        extremes = np.maximum(extremes, np.max([-w, w], axis=(1, 3), initial=-np.inf))
    minus_lowest, highest = largest(basis.comm, extremes)
    return -minus_lowest, highest


def is_undriven(discretization: Discretization, w_scales: np.ndarray) -> bool:
    """Say whether all contacts have the same w, and nothing but reactions might disturb that.

    `w_scales` has the scale of each component's w. All ranks call it together.
    """
    equations = discretization.equations
    N = equations.fields.first
    if (
        equations.carried
        or equations.energies
        or equations.fields.derived.any()
        or discretization.membrane_faces
        or equations.manufactured
        or equations.fields.attract
        or _has_supplies(discretization)
        or _data_vary(discretization)
    ):
        return False
    spreads = np.ptp(contact_levels(discretization), axis=0)[:N]
    have_same_level = bool((spreads < _SAME_LEVEL * w_scales[:N]).all())
    return have_same_level and _all_reach_a_contact(discretization)


def _full_contacts(discretization: Discretization) -> list[Wall]:
    """List the walls that give a value to every species and field."""
    return [wall for wall in discretization.walls if wall.fixed.all()]


def _has_supplies(discretization: Discretization) -> bool:
    """Say whether a species has a source, or a condition on a wall that is no full contact."""
    N = discretization.equations.fields.first
    sources = discretization.inventory.source.roots[:N]
    if any(source.kind != "number" or source.detail != 0 for source in sources):
        return True
    return any(min(wall.entries) < N and not wall.fixed.all() for wall in discretization.walls)


def _data_vary(discretization: Discretization) -> bool:
    """Say whether any coefficient or condition depends on the time or on a variable."""
    equations = discretization.equations
    data = [discretization.source(), equations.potential, equations.f.expression]
    for wall in discretization.walls:
        data += [wall.flux.expression, *wall.values.values()]
    return discretization.mobility.varies or any(map(varies, data))


def _w_on_contact(equations: Equations, wall: Wall) -> list[Expr]:
    """Build the kernel of the w that drives the fluxes, for a full contact's values."""
    values = [wall.values[i] for i in range(equations.size)]
    unknowns = equations.entropy_variable(equations.entropy.complete(values))
    return [equations.fields.driving(unknowns)]


def _all_reach_a_contact(discretization: Discretization) -> bool:
    """Say whether each species can pass between all of its cells and a contact.

    Else it keeps a mass somewhere, on which the steady state depends.
    """
    from scipy.sparse.csgraph import connected_components  # It is slow to import.

    basis, voids = discretization.basis, discretization.voids
    if any_rank(basis.comm, (~discretization.mobility.ever & ~voids).any()):
        return False
    # The graph has a node for each cell of the whole mesh, and one more for the outside. That is
    # linked to the cells at the contacts, and to the voids, which need no way out.
    outside = basis.cell_map.size_global
    nodes = basis.cell_map.local_to_global(np.arange(basis.local, dtype=np.int32))
    at_contacts = [basis.facet_cells(wall.facets)[0] for wall in _full_contacts(discretization)]
    for i in range(discretization.equations.fields.first):
        open_faces = nodes[discretization.faces.cells[~discretization.closed[:, i]]]
        exits = nodes[np.concatenate([*at_contacts, np.flatnonzero(voids[:, i])])]
        to_outside = np.column_stack([exits, np.full_like(exits, outside)])
        links = np.concatenate(basis.comm.allgather(np.concatenate([open_faces, to_outside])))
        graph = coo_array((np.ones(len(links)), tuple(links.T)), (outside + 1, outside + 1))
        component_count, _ = connected_components(graph, directed=False)
        if component_count > 1:
            return False
    return True
