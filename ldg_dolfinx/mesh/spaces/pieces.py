"""Parts of cells, or of boundary facets, that can be divided again and again."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import basix
import numpy as np
from basix import CellType

from . import reference
from .basis import Basis
from .points import FacetPoints, Points


@dataclass(frozen=True, eq=False)
class Pieces:
    """Each is the image of a reference `shape` under X ↦ origin + X·frame, in one of `cells`.

    shares: of the cell's or the facet's measure.
    owners: the index of the whole piece that it came from.
    facets: the facet's number in its cell, or None for pieces of cells.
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
        """All owned cells, or these boundary facets."""
        shape, cells, numbers = basis.cell, basis.cells, None
        origins = np.zeros((len(cells), basis.dimension))
        frames = np.tile(np.eye(basis.dimension), (len(cells), 1, 1))
        if facets is not None:
            shape, (cells, numbers) = reference.facet_type(basis.cell), basis.facet_cells(facets)
            firsts = [facet[0] for facet in basix.topology(basis.cell)[basis.dimension - 1]]
            origins = basix.geometry(basis.cell)[firsts][numbers]
            frames = basix.cell.facet_jacobians(basis.cell).mT[numbers]
        count = len(cells)
        return cls(basis, shape, cells, origins, frames, np.ones(count), np.arange(count), numbers)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Pieces":
        arrays: dict[str, Any] = {name: array[chosen] for name, array in self._arrays.items()}
        return replace(self, **arrays)

    def joined(self, *others: "Pieces") -> "Pieces":
        parts = [pieces._arrays for pieces in (self, *others)]
        arrays: dict[str, Any] = {k: np.concatenate([p[k] for p in parts]) for k in self._arrays}
        return replace(self, **arrays)

    def divided(self, parts: int) -> "Pieces":
        """Into so many along each axis."""
        origins, frames = _children(self.shape, parts)
        parents = self[np.arange(len(self)).repeat(len(origins))]
        return replace(
            parents,
            origins=self.mapped(origins).reshape(parents.origins.shape),
            frames=(frames @ self.frames[:, None]).reshape(parents.frames.shape),
            shares=parents.shares / len(origins),
        )

    def mapped(self, points: np.ndarray) -> np.ndarray:
        """Points of the shape in the cells' reference coordinates, as (piece, point, axis)."""
        return self.origins[:, None] + points @ self.frames

    def points(self, points: np.ndarray, weights: np.ndarray) -> Points:
        mesh, scaled = self.basis.mesh, np.outer(self.shares, weights)
        if self.facets is None and (self.shares == 1).all():
            return Points(mesh, self.cells, points, weights)
        distinct, which = self._distinct()
        given = mesh, self.cells, distinct.mapped(points), scaled, which
        return Points(*given) if self.facets is None else FacetPoints(*given, facets=self.facets)

    @cached_property
    def rule(self) -> reference.Rule:
        """The scheme's, on the shape."""
        return reference.quadrature(self.shape, self.basis.quadrature_degree)

    @cached_property
    def quadrature(self) -> Points:
        return self.points(*self.rule)

    @cached_property
    def table(self) -> np.ndarray:
        """The basis at the `quadrature`, as (piece, function, point)."""
        return self.quadrature.tabulate(self.basis.element)[0]

    def _distinct(self) -> tuple["Pieces", np.ndarray]:
        """One piece for each place in the reference cell, and each piece's number among those."""
        keys = np.concatenate([self.origins[:, None], self.frames], axis=1)
        width = math.prod(keys.shape[1:])
        rows = keys.reshape(len(self), width).view(f"V{width * keys.itemsize}")[:, 0]
        _, first, which = np.unique(rows, return_index=True, return_inverse=True)
        return self[first], which

    @property
    def _arrays(self) -> dict[str, Any]:
        names = ("cells", "origins", "frames", "shares", "owners", "facets")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


@cache
def _children(shape: CellType, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The origins and the frames of the pieces of a shape."""
    lattice, pieces = reference.subdivision(shape, parts)
    origins = lattice[pieces[:, 0]]
    return origins, lattice[pieces[:, reference.axis_corners(shape)]] - origins[:, None]
