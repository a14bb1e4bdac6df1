"""The values of stored fields between the points of their lattice.

The logarithms of positive densities are interpolated, and those that share a room are scaled to
fill it. That keeps their bounds, and is exact for the packaged entropies with no potential.
"""

from functools import cached_property

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from scipy.interpolate import LinearNDInterpolator, make_interp_spline

from ...base.thresholds import ROUND_OFF
from ...mesh.spaces.basis import Basis
from ...physics.measuring.sampling import locate
from .snapshots import StoredFields

_FULL = 1e-9
"""A cell with less room left is full, and the logarithm of that room is round-off."""
_CURVED = 1e-13
"""A mesh is curved if a point lies off its straight cell by this share of the coordinates."""
_OVERSHOOT = 1e-3
"""At t = 0, a polynomial may leave the range of all stored values by this share of the range."""
_OVERSHOOT_OF_CONSTANT = 1e-13
"""It may also leave it by this share of the highest value, since the range may be empty."""
_INWARD = 1e-9
"""A place moves this share of the way to its cell's centre, so as to lie within the lattice."""


class Interpolation:
    """The mesh of stored fields, with the element that interpolates on each cell's lattice.

    It works on one rank.

    nodes: the numbers of the stored points that are the element's nodes, as (cell, node).
    basis: one on that mesh, which serves to locate points.
    """

    def __init__(self, fields: StoredFields) -> None:
        self.fields = fields
        self.element = _lagrange(fields.cell, fields.divisions)
        self.nodes = fields.nodes(self.element.points)

        x = fields.points[:, : fields.space_dimension]
        linear = _lagrange(fields.cell, 1)
        corners = x[fields.nodes(linear.points)]
        straight = linear.tabulate(0, self.element.points)[0, ..., 0] @ corners
        is_curved = np.abs(straight - x[self.nodes]).max() > _CURVED * np.abs(x).max()
        self.basis = Basis(_disconnected_mesh(fields, self.element if is_curved else linear), 1)


class LocatedPoints:
    """Points x, as (point, 3), with the cells that hold them.

    A point that several cells share gets their mean, as a probe does. So the arrays here are by
    *pair* of a point and a cell that holds it.

    inside: by point, whether any cell holds it.
    """

    def __init__(
        self, interpolation: Interpolation, x: np.ndarray, reach: float | None = None
    ) -> None:
        """`reach` is as in `locate`."""
        self._fields = interpolation.fields
        self._element = interpolation.element
        self._point_of_pair, pairs = locate(interpolation.basis, x, reach)
        cells = pairs.mesh.topology.original_cell_index[pairs.cells]
        self._nodes = interpolation.nodes[cells]
        self._places = pairs.places[:, 0]  # In the reference cell, as (pair, axis).
        self._weights = pairs.tabulate(self._element)[0, ..., 0]  # As (pair, node).
        self.inside = np.bincount(self._point_of_pair, minlength=len(x)) > 0

    def interpolate(self, values: np.ndarray, *, initial: bool) -> np.ndarray:
        """The values at the points as (point, name), from those as (name, point of the lattice).

        They are NaN outside the mesh, and 0 outside a species' region. `initial` says whether they
        are those at t = 0.
        """
        at_nodes = values[:, self._nodes]  # As (name, pair, node).
        in_region = ~np.isnan(at_nodes[..., 0])
        with np.errstate(all="ignore"):
            at_pairs = self._high_order(at_nodes)
            is_poor = in_region & ~_is_plausible(at_pairs, values, initial=initial)
        # The species that share a room fall back together, so that they still fit into it.
        for members in self._fields.shares != 0:
            is_poor[members] = is_poor[members].any(axis=0)
        if is_poor.any():
            at_pairs = np.where(is_poor, np.vecdot(at_nodes, self._linear_weights), at_pairs)
        return self._mean_over_cells(at_pairs, in_region)

    def _mean_over_cells(self, at_pairs: np.ndarray, in_region: np.ndarray) -> np.ndarray:
        """From (name, pair) to (point, name). Only the cells of a species' region count for it."""
        sums = np.zeros((len(self.inside), len(at_pairs)))
        counts = np.zeros(sums.shape)
        np.add.at(sums, self._point_of_pair, np.where(in_region, at_pairs, 0).T)
        np.add.at(counts, self._point_of_pair, in_region.T)
        return np.where(self.inside[:, None], sums / counts.clip(1), np.nan)

    def _high_order(self, at_nodes: np.ndarray) -> np.ndarray:
        """Interpolate with the element and within the bounds, to (name, pair).

        The result is not finite where a positive density vanishes in the cell.
        """
        fields = self._fields
        at_pairs = np.vecdot(at_nodes, self._weights)
        # The runs of earlier releases do not say which densities are positive.
        positive = fields.positive or [
            name in fields.species and not (values < 0).any()
            for name, values in zip(fields.names, at_nodes, strict=True)
        ]
        at_pairs[positive] = self._through_logarithms(at_nodes[positive])
        for shares in fields.shares:
            members = shares != 0
            room_at_nodes = 1 - np.tensordot(shares[members], at_nodes[members], 1)
            is_full = room_at_nodes.max(axis=1, initial=0) < _FULL
            room = np.where(
                is_full,
                room_at_nodes.mean(axis=1).clip(0),
                self._through_logarithms(room_at_nodes, floor=ROUND_OFF),
            )
            at_pairs[members] /= shares[members] @ at_pairs[members] + room
        return at_pairs

    def _through_logarithms(self, at_nodes: np.ndarray, floor: float = 0.0) -> np.ndarray:
        """Interpolate the logarithms. It gives NaN unless all of a cell's values exceed `floor`."""
        at_pairs = np.exp(np.vecdot(np.log(at_nodes), self._weights))
        return np.where((at_nodes > floor).all(axis=-1), at_pairs, np.nan)

    @cached_property
    def _linear_weights(self) -> np.ndarray:
        """The weights of piecewise linear interpolation on the lattice, as (pair, node)."""
        nodes = self._element.points
        identity = np.eye(len(nodes))
        places = self._places.clip(0, 1)
        dimension = places.shape[1]
        if dimension == 1:
            order = nodes[:, 0].argsort()
            return make_interp_spline(nodes[order, 0], identity[order], 1)(places[:, 0])
        is_simplex = len(basix.geometry(self._fields.cell)) == dimension + 1
        if is_simplex:
            places = places / places.sum(axis=1, keepdims=True).clip(1)
        inner_places = places + _INWARD * (nodes.mean(axis=0) - places)
        return LinearNDInterpolator(nodes, identity)(inner_places)


def _is_plausible(at_pairs: np.ndarray, stored: np.ndarray, *, initial: bool) -> np.ndarray:
    """Whether interpolated values are finite, and at t = 0 also in the range of the stored ones.

    The initial datum may jump within a cell, and a polynomial would then overshoot.
    """
    low = np.fmin.reduce(stored, axis=1)[:, None]
    high = np.fmax.reduce(stored, axis=1)[:, None]
    margin = np.inf
    if initial:
        margin = _OVERSHOOT * (high - low) + _OVERSHOOT_OF_CONSTANT * np.abs(high)
    return (at_pairs > low - margin) & (at_pairs < high + margin)


def _disconnected_mesh(
    fields: StoredFields, geometry: basix.finite_element.FiniteElement
) -> mesh.Mesh:
    """The stored cells as a mesh on this rank alone, in which no two share a node."""
    element = basix.ufl.element(
        "Lagrange",
        fields.cell,
        geometry.degree,
        basix.LagrangeVariant.equispaced,
        shape=(fields.space_dimension,),
    )
    x = fields.points[
        fields.nodes(geometry.points), : fields.space_dimension
    ]  # As (cell, node, axis).
    cells = np.arange(len(x) * geometry.dim).reshape(len(x), -1)
    return mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), np.concatenate(x))


def _lagrange(cell: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )
