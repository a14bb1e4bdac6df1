"""Checking a mesh against the formulas that it was cut for.

The check knows nothing of surfaces, marks or how the cells came about. It asks the user's own
tests whether they hold at points and on boxes, and compares that with the cells as they are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np

from ..layout import NONE, Layout, entities
from .function import Function
from .probing import Border, Labels, missed_borders

_MISPLACED = 0.005
"""The share of a piece's volume, or of a wall's area, that may lie on the wrong side."""
_USUAL = 1e-3
"""Of a cell's diameter: how far a quadratic facet lies off a surface that the mesh resolves."""
_NEGLIGIBLE = 1e-6
"""Of the domain's volume. So much of a region of the data may be misplaced in any case."""
_CHAMBER = 1e-3
"""Of a piece's volume. A smaller part that only seems joined to the rest is the tip of a cusp."""
_PATH = np.array([0.25, 0.5, 0.75, 1.0])
"""The shares of the way from a cell's centre to a facet's at which the formula is asked."""


@dataclass(frozen=True)
class Specification:
    """What a mesh must agree with, in the box with the two corners `bounds`.

    keep: the test that holds in the domain.
    regions: the comparisons that the solver takes at each cell's centre.
    walls: those that it takes there to pick parts of the boundary.
    speck: a volume that may be kept or dropped wrongly.
    coarseness: how many times more than usual a surface may bend within a first cell.
    """

    bounds: np.ndarray
    keep: Function | None = None
    regions: Sequence[Function] = ()
    walls: Sequence[Function] = ()
    speck: float = 0.0
    coarseness: float = 1.0


@dataclass(frozen=True)
class Fault:
    """`what` is wrong at these `places` (point, axis), as a clause for a message."""

    what: str
    places: np.ndarray


def first_fault(layout: Layout, specification: Specification, least: float = 0.0) -> Fault | None:
    """A wall is compared with the formulas as far as its cell is wide, or else to the `least`."""
    if not (specification.keep or specification.regions or specification.walls):
        return None
    return next(
        (fault for fault in _faults(layout, specification, least) if len(fault.places)), None
    )


def _faults(layout: Layout, specification: Specification, least: float) -> Iterator[Fault]:
    """Each check counts on those before it having passed."""
    keep, bounds = specification.keep, specification.bounds
    if not len(layout):
        assert keep
        yield Fault("the mesh lacks a part", missed_borders(Labels([keep]), bounds, []))
        return
    centres = layout.at(_centre(layout))[:, 0]
    yield Fault("a cell is flat or folded", centres[_are_folded(layout)])
    beyond = layout.neighbours(periodic=True)
    outer = Border(layout, beyond == NONE, least)
    at_walls, are_cut = outer.x, (beyond == NONE) & (layout.walls == NONE)
    if keep:
        sides = layout.walls[outer.cells, outer.facets]
        yield Fault("a wall has the wrong name", outer.centres[_are_off(outer, sides, bounds)])
        labels = Labels([keep])
        own = labels.of([np.ones(len(layout))])
        cut = Border(layout, are_cut, least)
        offsets, inner = cut.offsets(labels, own)
        yield from _of_pieces(layout, beyond, labels, own, cut, offsets, spare=specification.speck)
        splits = _false_splits(cut, _components(beyond, beyond != NONE), centres, labels)
        splits = splits[layout.diameters[cut.cells[splits]] > labels.pixel]
        yield Fault("the mesh parts what the formula joins", cut.centres[splits])
        yield Fault("the mesh lacks a part or a hole", missed_borders(labels, bounds, [outer]))
        at_walls = outer.x.copy()
        at_walls[sides == NONE] = inner
    for test in specification.walls:
        wrong = _are_mistaken(outer, test(centres)[outer.cells], test(at_walls))
        yield Fault("a part of the boundary is misplaced", outer.centres[wrong])
    if specification.regions:
        # A coat lies between a jump and the cut wall, so both bound its volume.
        kept = [keep] if keep else []
        labels = Labels([*kept, *specification.regions])
        taken = [test(centres) for test in specification.regions]
        own = labels.of([np.ones(len(layout)) for _ in kept] + taken)
        jumps = Border(layout, are_cut | ((beyond != NONE) & (own[:, None] != own[beyond])), least)
        offsets, _ = jumps.offsets(labels, own)
        spare = _NEGLIGIBLE * layout.volumes.sum()
        yield from _of_pieces(layout, beyond, labels, own, jumps, offsets, spare=spare)
        missed = missed_borders(labels, bounds, [outer, jumps], within=layout)
        yield Fault("the mesh lacks a jump of the data", missed)


def _of_pieces(
    layout: Layout,
    beyond: np.ndarray,
    labels: Labels,
    own: np.ndarray,
    border: Border,
    offsets: np.ndarray,
    spare: float,
) -> Iterator[Fault]:
    """The faults of the pieces: the cells that have the same `own` label and are joined by facets.

    `offsets` are those of the `border` of the pieces, and `spare` is a volume that does not count.
    """
    volumes, centres = layout.volumes, layout.at(_centre(layout))[:, 0]
    links = (beyond != NONE) & (own[:, None] == own[beyond])
    pieces = _components(beyond, links)
    counts = layout.diameters > labels.pixel  # an image says nothing about smaller cells

    shifted, misplaced = _misplaced(layout, border, offsets, labels.pixel)
    misplaced = np.where(labels(centres) != own, np.maximum(misplaced, volumes), misplaced)
    shifted, misplaced = shifted * counts, misplaced * counts
    errors = np.abs(np.bincount(pieces, shifted)) + np.bincount(pieces, misplaced)
    excessive = errors > _MISPLACED * np.bincount(pieces, volumes) + spare
    blame = np.abs(shifted) + misplaced
    usual = np.bincount(pieces, blame) / np.bincount(pieces, blame > 0).clip(1)
    yield Fault("the volume is wrong", centres[excessive[pieces] & (blame >= usual[pieces] / 2)])

    matters = counts & (volumes > spare)
    false = np.flatnonzero((offsets == np.inf).all(axis=1) & matters[border.cells])
    start = border.x[false, 0]
    false = false[
        labels.stay(start, start + border.normals[false, 0] * border.reach[false, None] / 2)
    ]
    yield Fault("the mesh has a wall that the formula lacks", border.centres[false])

    joins = _false_joins(layout, beyond, links, pieces, _have_paths(layout, labels, own))
    yield Fault("the mesh joins parts that the formula keeps apart", centres[joins & matters])


def _misplaced(
    layout: Layout, border: Border, offsets: np.ndarray, pixel: float
) -> tuple[np.ndarray, np.ndarray]:
    """By cell, the volume between its facets and the true border, in two parts.

    The first has a sign, and comes from offsets that are usual for a curved facet. They cancel
    between the two walls of a thin shell. The second comes from larger ones, which must not.
    """
    lost, weights = np.isinf(offsets), border.weights
    gaps = (np.where(lost, 0, np.abs(offsets)) - pixel / 4).clip(0)
    usual = gaps < _USUAL * layout.diameters[border.cells, None]
    slices = layout.volumes[border.cells, None] * weights / weights.sum(axis=1, keepdims=True)
    signed = np.sign(offsets) * gaps * weights * usual
    unsigned = np.where(lost, slices, gaps * weights * ~usual)
    shifted, misplaced = (
        np.bincount(border.cells, part.sum(axis=1), len(layout)) for part in (signed, unsigned)
    )
    return shifted, misplaced


def _have_paths(layout: Layout, labels: Labels, own: np.ndarray) -> np.ndarray:
    """By cell and facet, whether the formula has the cell's label all the way between them."""
    centre, corners = _centre(layout), basix.geometry(basix.CellType[layout.kind])
    ends = corners[entities(layout.kind, -2)].mean(axis=1)
    paths = (centre + _PATH[:, None] * (end - centre) for end in ends)
    return np.column_stack(
        [(labels(layout.at(path)) == own[:, None]).all(axis=1) for path in paths]
    )


def _false_joins(
    layout: Layout, beyond: np.ndarray, links: np.ndarray, pieces: np.ndarray, paths: np.ndarray
) -> np.ndarray:
    """By cell, whether it lies where two chambers meet that no path of the formula's connects."""
    from scipy.sparse.csgraph import dijkstra  # slow to import

    is_back = beyond[beyond] == np.arange(len(layout))[:, None, None]
    parts = _components(beyond, links & paths & (paths[beyond] & is_back).any(axis=2))
    whole = np.bincount(pieces, layout.volumes)[pieces]
    sound = paths.any(axis=1) & (np.bincount(parts, layout.volumes)[parts] > _CHAMBER * whole)
    if len(np.unique(parts[sound])) == len(np.unique(pieces[sound])):
        return np.zeros(len(layout), bool)
    graph = _graph(beyond, links)
    nearest = dijkstra(
        graph, indices=np.flatnonzero(sound), min_only=True, return_predecessors=True
    )
    chambers = parts[nearest[2].clip(0)]
    return (links & (chambers[:, None] != chambers[beyond])).any(axis=1)


def _false_splits(
    walls: Border, pieces: np.ndarray, centres: np.ndarray, labels: Labels
) -> np.ndarray:
    """The facets through which the formula holds from their cell to one of another piece."""
    from scipy.spatial import KDTree  # slow to import

    own, found = pieces[walls.cells], [np.zeros(0, int)]
    # Any two pieces differ in a bit of their numbers.
    for bit in range(int(own.max(initial=0)).bit_length()):
        rows, others = (np.flatnonzero((own >> bit) % 2 == side) for side in (0, 1))
        if len(rows) and len(others):
            distances, nearest = KDTree(walls.centres[others]).query(walls.centres[rows])
            close = distances < walls.reach[rows]
            rows, others, count = rows[close], others[nearest[close]], walls.samples.shape[1]
            gates = walls.samples[rows].reshape(-1, centres.shape[1])
            rows, others = rows.repeat(count), others.repeat(count)
            out = (labels(gates) != 0) & labels.stay(centres[walls.cells[others]], gates)
            found.append(rows[out][labels.stay(centres[walls.cells[rows[out]]], gates[out])])
    return np.unique(np.concatenate(found))


def _graph(beyond: np.ndarray, links: np.ndarray) -> Any:
    from scipy.sparse import csr_array  # slow to import

    ends = np.nonzero(links)[0].astype(np.int32), beyond[links].astype(np.int32)
    return csr_array((np.ones(links.sum()), ends), shape=(len(beyond),) * 2)


def _components(beyond: np.ndarray, links: np.ndarray) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components  # slow to import

    return connected_components(_graph(beyond, links), directed=False)[1]


def _are_folded(layout: Layout) -> np.ndarray:
    points, _ = basix.make_quadrature(basix.CellType[layout.kind], 4)
    determinants = layout.determinants(points)
    turned = determinants.min(axis=1) * determinants.max(axis=1) <= 0
    return turned | (layout.volumes < 1e-13 * layout.diameters**layout.dimension)


def _are_off(walls: Border, sides: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """By facet, whether it is named after one of the box's `sides`, but does not lie in it."""
    axes, ends = np.divmod(sides.clip(0), 2)
    places = walls.x[np.arange(len(sides)), :, axes]
    slack = 1e-9 * np.abs(bounds).max(axis=0)[axes]
    return (sides != NONE) & (np.abs(places - bounds[ends, axes, None]).max(axis=1) > slack)


def _are_mistaken(walls: Border, taken: np.ndarray, true: np.ndarray) -> np.ndarray:
    """By facet, whether a test is `taken` to have another value there than it has on the `true`
    wall. That is a fault only if it concerns a fair share of the part, or of the rest."""
    wrong = taken[:, None] != true
    smaller = min(walls.weights[true > 0].sum(), walls.weights[true == 0].sum())
    return wrong.any(axis=1) & (walls.weights[wrong].sum() > _MISPLACED * smaller)


def _centre(layout: Layout) -> np.ndarray:
    return basix.geometry(basix.CellType[layout.kind]).mean(axis=0, keepdims=True)
