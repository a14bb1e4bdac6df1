"""Moving vertices onto a surface that passes close by, so that the cut leaves no slivers."""

from dataclasses import replace

import numpy as np

from ..cell_types import FACETS
from ..layout import NONE, Layout, entities
from ..splitting import Edges
from .planes import held_directions

_SNAP = 0.35
"""A vertex moves onto the surface if that is within this share of one of its edges."""
_SQUEEZE = 0.25
"""The share of its volume that such moves must leave each cell."""
_IN_PLANE = 1e-9
"""An edge lies in some planes if the squares of the sines of its angles to them sum to less."""
_LENGTH_DIGITS = 9
"""Moves are compared to so many decimals of the longest edge, so that round-off does not choose."""


def snapped(
    layout: Layout, edges: Edges, shares: np.ndarray, signs: np.ndarray
) -> tuple[Layout, np.ndarray]:
    """Move vertices along their edges onto a surface. A curved layout stays as it is.

    shares: by edge, the share of the way at which the surface meets it, or 0.
    signs: by vertex, the side of the surface that it is on, or 0 if it is on the surface.

    Return the layout and its `signs` after the moves.
    """
    if layout.degree > 1:
        return layout, signs
    shifts = _shortest_moves(layout, edges, shares, _may_move(layout, edges, signs))
    # Any point will do, since the determinant is constant in a straight simplex.
    inner_point = np.full((1, layout.dimension), 0.25)
    determinants = layout.determinants(inner_point)[:, 0]
    while True:
        distances = np.linalg.norm(shifts, axis=1)
        moved = replace(layout, nodes=layout.nodes + shifts[layout.cells])
        on_surface = (distances > 0) | (signs == 0)
        is_squeezed = moved.determinants(inner_point)[:, 0] / determinants < _SQUEEZE
        lies_in_surface = on_surface[layout.cells].all(axis=1)
        has_moved = distances[layout.cells].any(axis=1)
        spoilt = layout.cells[(is_squeezed | lies_in_surface) & has_moved]
        if not len(spoilt):
            return moved, np.where(on_surface, 0, signs)
        # In each cell that the moves have spoilt, the longest is taken back.
        shifts[spoilt[np.arange(len(spoilt)), distances[spoilt].argmax(axis=1)]] = 0


def _may_move(layout: Layout, edges: Edges, signs: np.ndarray) -> np.ndarray:
    """Return as (edge, end) whether that vertex may move along that edge.

    The edge must lie in all walls, planes and earlier surfaces that the vertex is on. A vertex that
    a period joins to another stays.
    """
    is_periodic = np.bincount(layout.classes)[layout.classes] > 1
    may_move = ~(is_periodic | _are_alone(layout, signs))[edges.ends]

    held = held_directions(layout, layout.cells, entities(layout.kind, FACETS), len(signs))
    directions = edges.vectors / edges.lengths[:, None]
    may_move &= np.einsum("ed,esdf,ef->es", directions, held[edges.ends], directions) < _IN_PLANE

    for mark in np.unique(layout.marks[layout.marks >= 0]):
        pairs = _edges_of_facets(layout, layout.marks == mark)
        edge_is_in_surface = np.isin(np.arange(len(edges)), edges.find(pairs))
        end_is_in_surface = np.isin(edges.ends, pairs)
        may_move &= edge_is_in_surface[:, None] | ~end_is_in_surface
    return may_move


def _shortest_moves(
    layout: Layout, edges: Edges, shares: np.ndarray, may_move: np.ndarray
) -> np.ndarray:
    """Return each vertex's shortest allowed move onto the surface as (vertex, axis), or zeros."""
    # As (edge, end), the multiple of the edge's vector that takes that end to the surface.
    multiples = np.c_[shares, shares - 1]
    edge, end = np.nonzero(may_move & (shares[:, None] > 0) & (np.abs(multiples) < _SNAP))
    moves = multiples[edge, end, None] * edges.vectors[edge]
    lengths = np.round(np.linalg.norm(moves, axis=1) / edges.lengths.max(), _LENGTH_DIGITS)
    # Of several moves of one vertex, the shortest is written last.
    order = np.argsort(-lengths, kind="stable")
    shifts = np.zeros(layout.x.shape)
    shifts[edges.ends[edge, end][order]] = moves[order]
    return shifts


def _are_alone(layout: Layout, signs: np.ndarray) -> np.ndarray:
    """Return by vertex whether all its neighbours in a wall or a surface have the opposite sign.

    It then alone shows where the two cross, and moving it would close the gap that they leave.
    """
    pairs = _edges_of_facets(layout, (layout.walls != NONE) | (layout.marks != NONE))
    is_alone = np.zeros(len(signs), bool)
    is_alone[pairs] = True
    is_alone[pairs[signs[pairs].prod(axis=1) >= 0]] = False
    return is_alone


def _edges_of_facets(layout: Layout, chosen: np.ndarray) -> np.ndarray:
    """List the ends (edge, 2) of the edges of the facets that a mask (cell, facet) picks."""
    vertices = layout.facet_vertices(*np.nonzero(chosen))
    return np.stack([vertices, np.roll(vertices, 1, axis=1)], axis=-1).reshape(-1, 2)
