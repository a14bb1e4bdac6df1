"""Integrals of kernels over the cells, by the routines of cells.c."""

from functools import cached_property

import numpy as np
from basix import CellType

from ...formulas.compiling.kernel import Kernel
from ...formulas.compiling.native import Struct, lanes, load
from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis, element
from ...mesh.spaces.neighbours import is_box
from ...mesh.spaces.packed import aligned_zeros, in_lanes
from ...mesh.spaces.patches import Patches
from ..interfaces.blocks import Blocks
from ..interfaces.term import Iterate
from .packs import WORTH_COMPILING

_ROUND_OFF = 1e-12
"""Of the change of the Jacobian within a cell that is affine."""


class CellQuadrature:
    """The scheme's quadrature at these `places`, for so many species.

    tables: (1 + direction, function, point), the basis and its derivatives on one axis of a box,
        or on a whole simplex.
    """

    def __init__(self, basis: Basis, species: int, places: Patches) -> None:
        self.basis, self.places, d = basis, places, basis.dimension
        self.axes: int = d if is_box(basis.cell) else 1
        cell = CellType.interval if is_box(basis.cell) else basis.cell
        points = reference.quadrature(cell, basis.quadrature_degree)[0]
        functions = element(cell, basis.degree).basix_element
        self.tables = np.ascontiguousarray(functions.tabulate(1, points)[..., 0].mT)
        sizes = species, d, *basis.table.shape, self.axes, *self.tables.shape[1:]
        self.sizes = Struct(*sizes)
        is_large = basis.unknowns(species) >= WORTH_COMPILING
        fixed = {"FIXED_SIZES": ", ".join(map(str, sizes))} if is_large else {}
        self.library = load(__file__, "cells.c", LANES=lanes(), **fixed)
        self._work = aligned_zeros((2 + 3 * d) * species * max(basis.table.shape))

    def record(self, left_out: np.ndarray | None = None) -> Struct:
        """For the C code, with all owned cells but those that are `left_out`."""
        cells = self.places.patch[:, 0].copy()
        if left_out is not None:
            cells[np.isin(cells, left_out)] = -1
        given = cells, self.tables[0], self.places.weights, self._work
        return Struct(self.sizes, len(cells), *given)

    def bound(self, kernel: Kernel) -> Struct:
        return kernel.bound(self.places, self.places.weights.size)


class Divergence:
    """−∫F·∇λ in the cells. The kernel `flux` gives F, as (species, direction), from the values of
    the coordinates, and from those of a velocity if the calls have one."""

    def __init__(self, quadrature: CellQuadrature, flux: Kernel) -> None:
        self._quadrature, self._basis = quadrature, quadrature.basis
        gradients = Struct(self._slopes_by_axis(), *self._frames())
        self._records = quadrature.record(), gradients, quadrature.bound(flux)

    def add_moments(
        self, point: Iterate, moments: np.ndarray, velocity: np.ndarray | None = None
    ) -> None:
        """The `velocity` is at the quadrature's places."""
        X = np.ascontiguousarray(point.X)
        self._quadrature.library.add_divergence(
            *self._records, point.settings, X, velocity, moments
        )

    def add_jacobian(self, slopes: np.ndarray, pairs: np.ndarray, blocks: Blocks) -> None:
        """The `slopes` of F are (cell, pair of species, direction, point)."""
        basis, pulled = self._basis, np.einsum("cklq,cilq->cikq", self._inverses, slopes)
        values = pulled.reshape(-1, len(self._products)) @ self._products
        values = values.reshape(basis.owned, len(pairs) * basis.size**2)
        blocks.add(basis.cells[:, None], basis.cells[:, None], values, pairs=pairs)

    def _slopes_by_axis(self) -> np.ndarray:
        """The `slopes` of cells.c."""
        tables, axes = self._quadrature.tables, self._quadrature.axes
        if axes == 1:
            return -tables[1:]
        return np.where(np.eye(axes, dtype=bool)[..., None, None], -tables[1], tables[0])

    def _frames(self) -> tuple[int, np.ndarray]:
        """The `points` and `frames` of cells.c."""
        basis, points = self._basis, 1
        for batch in basis.batches(*basis.rule):
            J = batch.jacobian()
            sizes = np.abs(J[:, :1]).max(axis=(2, 3), keepdims=True)
            if (np.abs(J - J[:, :1]) > _ROUND_OFF * sizes).any():
                points = len(basis.rule[0])
        batches = basis.batches(basis.rule[0][:points])
        frames = np.concatenate([np.linalg.inv(batch.jacobian()) for batch in batches])
        return points, in_lanes(frames[self._quadrature.places.cells.ravel()])

    @cached_property
    def _inverses(self) -> np.ndarray:
        """The Jacobians' times the weights, as (cell, reference direction, direction, point)."""
        basis = self._basis
        inverses = np.moveaxis(np.linalg.inv(basis.points(basis.cells).jacobian()), 1, -1)
        return np.ascontiguousarray(inverses * basis.weights[:, None, None])

    @cached_property
    def _products(self) -> np.ndarray:
        """−∂φ_a φ_b in the reference cell, as (direction and point, a and b)."""
        basis = self._basis
        slopes = basis.element.tabulate(1, basis.rule[0])[1:, ..., 0]
        return -np.einsum("kqa,bq->kqab", slopes, basis.table).reshape(-1, basis.size**2)
