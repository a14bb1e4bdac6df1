"""Parts of cells, or of boundary facets, that can be divided again and again.

Data that are narrow or that jump are integrated on such pieces.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from basix import CellType

from . import reference
from .basis import Basis
from .points import FacetPoints, Points

_BY_PIECE = ("cells", "origins", "frames", "shares", "owners", "facets")
"""The fields of Pieces that have a row for each piece."""


@dataclass(frozen=True, eq=False)
class Pieces:
    """Images of a reference `shape` under the maps X ↦ origin + X·frame into reference cells.

    cells: by piece, the cell that it lies in.
    origins, frames: as (piece, axis) and as (piece, axis of the shape, axis).
    shares: by piece, its share of the measure of the reference cell or facet.
    owners: by piece, the index of the `whole` piece that it came from.
    facets: by piece, its facet's number in its cell. It is None for pieces of cells.
    """

    basis: Basis
    shape: CellType
    cells: np.ndarray
    origins: np.ndarray
    frames: np.ndarray
    shares: np.ndarray
    owners: np.ndarray
    facets: np.ndarray | None

    @classmethod
    def whole(cls, basis: Basis, facets: np.ndarray | None = None) -> "Pieces":
        """Make one piece of each owned cell, or else of each of these boundary facets."""
        if facets is None:
            shape = basis.cell
            cells = basis.cells
            numbers = None
            origins = np.zeros((len(cells), basis.dimension))
            frames = np.tile(np.eye(basis.dimension), (len(cells), 1, 1))
        else:
            shape = reference.facet_type(basis.cell)
            cells, numbers = basis.facet_cells(facets)
            facet_origins, tangents = reference.facet_maps(basis.cell)
            origins = facet_origins[numbers]
            frames = tangents[numbers]
        return cls(
            basis=basis,
            shape=shape,
            cells=cells,
            origins=origins,
            frames=frames,
            shares=np.ones(len(cells)),
            owners=np.arange(len(cells)),
            facets=numbers,
        )

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Pieces":
        arrays: dict[str, Any] = {name: array[chosen] for name, array in self._arrays.items()}
        return replace(self, **arrays)

    def joined(self, *others: "Pieces") -> "Pieces":
        """Append other pieces of the same shape."""
        parts = [pieces._arrays for pieces in (self, *others)]
        arrays: dict[str, Any] = {
            name: np.concatenate([part[name] for part in parts]) for name in self._arrays
        }
        return replace(self, **arrays)

    def divided(self, parts: int) -> "Pieces":
        """Divide each piece into `parts` along each axis. Its children follow each other."""
        origins, frames = _children(self.shape, parts)
        children_per_piece = len(origins)
        parents = self[np.arange(len(self)).repeat(children_per_piece)]
        return replace(
            parents,
            origins=self.mapped(origins).reshape(parents.origins.shape),
            frames=(frames @ self.frames[:, None]).reshape(parents.frames.shape),
            shares=parents.shares / children_per_piece,
        )

    def mapped(self, points: np.ndarray) -> np.ndarray:
        """Map points of the shape to the cells' reference coordinates, as (piece, point, axis)."""
        return self.origins[:, None] + points @ self.frames

    def points(self, points: np.ndarray, weights: np.ndarray) -> Points:
        """Put a quadrature rule of the shape into each piece."""
        mesh = self.basis.mesh
        if self.facets is None and (self.shares == 1).all():
            return Points(mesh, self.cells, points, weights)
        distinct, which = self._distinct()
        mapped = distinct.mapped(points)
        scaled_weights = np.outer(self.shares, weights)
        if self.facets is None:
            return Points(mesh, self.cells, mapped, scaled_weights, which)
        return FacetPoints(mesh, self.cells, mapped, scaled_weights, which, facets=self.facets)

    @cached_property
    def rule(self) -> reference.Rule:
        """The quadrature rule of the basis's degree on the shape."""
        return reference.quadrature(self.shape, self.basis.quadrature_degree)

    @cached_property
    def quadrature(self) -> Points:
        """That `rule` in each piece."""
        return self.points(*self.rule)

    @cached_property
    def table(self) -> np.ndarray:
        """The basis at the `quadrature`, as (piece or 1, basis function, point)."""
        return self.quadrature.tabulate(self.basis.element)[0]

    def _distinct(self) -> tuple["Pieces", np.ndarray]:
        """Return one piece for each place in the reference cell, and each piece's among those."""
        maps = np.concatenate([self.origins[:, None], self.frames], axis=1)
        width = math.prod(maps.shape[1:])
        # Seen as raw bytes, each piece's map is one item that can be sorted.
        keys = maps.reshape(len(self), width).view(f"V{width * maps.itemsize}")[:, 0]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        return self[first], which

    @property
    def _arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _BY_PIECE if getattr(self, name) is not None}


@cache
def _children(shape: CellType, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the origins and the frames of the pieces of a subdivided shape."""
    lattice, pieces = reference.subdivision(shape, parts)
    origins = lattice[pieces[:, 0]]
    return origins, lattice[pieces[:, reference.axis_corners(shape)]] - origins[:, None]
