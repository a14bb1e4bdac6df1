"""Integrals of kernels over the cells, by the routines of cells.c."""

from functools import cached_property

import numpy as np

from ...formulas.compiling.kernel import Kernel
from ...formulas.compiling.native import Struct, lanes, load
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.packed import aligned_zeros, in_lanes
from ...mesh.spaces.patches import Patches
from ...mesh.spaces.points import inverse
from ..interfaces.blocks import Blocks
from ..interfaces.term import Iterate
from .packs import WORTH_COMPILING, tables_by_axis

_AFFINE = 1e-12
"""A cell counts as affine if its map's Jacobian changes by at most this share within it."""


class CellQuadrature:
    """The scheme's quadrature for so many species, at `places` that are in packs of cells.

    axes, tables: as `tables_by_axis` gives them, with the first derivatives.
    library: the routines of cells.c.
    sizes: the struct `Sizes` that those take.
    """

    def __init__(self, basis: Basis, species: int, places: Patches) -> None:
        self.basis = basis
        self.places = places
        self.axes, self.tables = tables_by_axis(basis, derivatives=1)
        functions, points = basis.table.shape
        _, axis_functions, axis_points = self.tables.shape
        sizes = [
            species,
            basis.space_dimension,
            functions,
            points,
            self.axes,
            axis_functions,
            axis_points,
        ]
        self.sizes = Struct(*sizes)
        macros: dict[str, object] = {"LANES": lanes()}
        if basis.unknowns(species) >= WORTH_COMPILING:
            macros["FIXED_SIZES"] = ", ".join(map(str, sizes))
        self.library = load(__file__, "cells.c", **macros)
        # `add_divergence` takes the most: two scalars and two vectors, and one array for each axis.
        arrays = 2 + 3 * basis.space_dimension
        self._work = aligned_zeros(arrays * species * max(functions, points))

    def record(self, left_out: np.ndarray | None = None) -> Struct:
        """Return the struct `Quadrature`, with all owned cells but those that are `left_out`."""
        cells = self.places.patch[:, 0].copy()
        if left_out is not None:
            cells[np.isin(cells, left_out)] = -1
        return Struct(
            self.sizes,
            len(cells),
            cells,
            self.tables[0],
            self.places.weights,
            self._work,
        )

    def bound(self, kernel: Kernel) -> Struct:
        """Return the struct `Kernel` of packs.h, for a kernel at the quadrature's places."""
        return kernel.bound(self.places, self.places.weights.size)


class Divergence:
    """The cells' share −∫F·∇λ of the divergence of a flux F.

    The kernel `flux` gives F, as (species, direction), from the values of the coordinates X, and
    from those of a velocity if the calls have one.
    """

    def __init__(self, quadrature: CellQuadrature, flux: Kernel) -> None:
        self._quadrature = quadrature
        self._basis = quadrature.basis
        self._cells = quadrature.record()
        self._flux = quadrature.bound(flux)
        frame_points = 1 if self._is_affine() else len(self._basis.rule[0])
        self._gradients = Struct(
            self._slopes_by_axis(),
            frame_points,
            self._frames(frame_points),
        )

    def add_moments(
        self, iterate: Iterate, moments: np.ndarray, velocity: np.ndarray | None = None
    ) -> None:
        """Add −∫F·∇φ to the `moments`. A `velocity` is (pack, species, direction, point, lane)."""
        self._quadrature.library.add_divergence(
            self._cells,
            self._gradients,
            self._flux,
            iterate.settings,
            np.ascontiguousarray(iterate.X),
            velocity,
            moments,
        )

    def add_jacobian(self, slopes: np.ndarray, pairs: np.ndarray, blocks: Blocks) -> None:
        """Add the derivative of those moments with respect to X.

        The `slopes` are ∂Fᵢ/∂Xⱼ for the `pairs` (i, j), as (owned cell, pair, direction, point).
        """
        basis = self._basis
        in_reference_cell = np.einsum("cklq,cilq->cikq", self._weighted_inverses, slopes)
        values = in_reference_cell.reshape(-1, len(self._products)) @ self._products
        values = values.reshape(basis.owned, len(pairs) * basis.size**2)
        blocks.add(basis.cells[:, None], basis.cells[:, None], values, pairs=pairs)

    def _slopes_by_axis(self) -> np.ndarray:
        """Return the factors of the reference −∂φ, as (direction, axis, function, point)."""
        tables, axes = self._quadrature.tables, self._quadrature.axes
        if axes == 1:
            return self._padded(-tables[1:, None], axis=0)
        is_differentiated = np.eye(axes, dtype=bool)[..., None, None]
        return self._padded(np.where(is_differentiated, -tables[1], tables[0]), axis=0)

    def _padded(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Add zeros along an axis of reference directions, since cells.c has as many as x has."""
        widths = np.zeros((values.ndim, 2), int)
        widths[axis, 1] = self._basis.space_dimension - self._basis.dimension
        return np.ascontiguousarray(np.pad(values, widths))

    def _is_affine(self) -> bool:
        """Whether all of this rank's cells are."""
        for batch in self._basis.batches(*self._basis.rule):
            J = batch.jacobian()
            at_first_point = J[:, :1]
            sizes = np.abs(at_first_point).max(axis=(2, 3), keepdims=True)
            if (np.abs(J - at_first_point) > _AFFINE * sizes).any():
                return False
        return True

    def _frames(self, points: int) -> np.ndarray:
        """Return the inverse Jacobians at the first few points, as (pack, point, l, k, lane)."""
        batches = self._basis.batches(self._basis.rule[0][:points])
        inverses = np.concatenate([inverse(batch.jacobian()) for batch in batches])
        inverses = self._padded(inverses, axis=2)
        return in_lanes(inverses[self._quadrature.places.cells.ravel()])

    @cached_property
    def _weighted_inverses(self) -> np.ndarray:
        """The weighted inverse Jacobians, as (cell, reference direction, direction, point)."""
        basis = self._basis
        inverses = np.moveaxis(inverse(basis.points(basis.cells).jacobian()), 1, -1)
        return np.ascontiguousarray(inverses * basis.weights[:, None, None])

    @cached_property
    def _products(self) -> np.ndarray:
        """−∂φ_a φ_b in the reference cell, as (direction and point, a and b)."""
        basis = self._basis
        slopes = basis.element.tabulate(1, basis.rule[0])[1:, ..., 0]
        return -np.einsum("kqa,bq->kqab", slopes, basis.table).reshape(-1, basis.size**2)
