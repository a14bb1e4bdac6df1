"""Each cell's mass matrix ∫ωφφ."""

import math

import numpy as np

from ...formulas.compiling.native import Struct, load

_ROUND_OFF = 1e-12
"""Of the change of the weights' density within a cell in which it is constant."""


class MassMatrices:
    """For a quadrature with these `weights` (cell, point).

    It has the `reference_weights` on the reference cell, where the basis `table` (function, point)
    is orthonormal. So in an affine cell with a constant ω the matrix is a multiple of the identity,
    and only the other cells keep a dense one.

    factors: by cell, that multiple.
    is_dense: by cell, whether there is none.
    """

    def __init__(
        self, table: np.ndarray, reference_weights: np.ndarray, weights: np.ndarray
    ) -> None:
        self._size, self._constant = len(table), table[0, 0]
        self._library = load(__file__, "mass.c")
        densities = weights / reference_weights
        self.factors = densities.mean(axis=1)
        self.is_dense = np.ptp(densities, axis=1) > _ROUND_OFF * self.factors
        self._matrices = np.tensordot(
            weights[self.is_dense], table.T[:, None] * table.T[..., None], 1
        )
        self._inverses = np.linalg.inv(self._matrices)
        self._slots = np.where(self.is_dense, self.is_dense.cumsum() - 1, -1).astype(np.int32)
        shape = len(weights), self._size
        self._forwards = Struct(*shape, self.factors, self._slots, self._matrices)
        self._backwards = Struct(*shape, 1 / self.factors, self._slots, self._inverses)

    def averages(self) -> np.ndarray:
        """The weights of a polynomial's coefficients in its mean, as (cell, basis function)."""
        averages = np.zeros((len(self.factors), self._size))
        averages[:, 0] = 1
        averages[self.is_dense] = self._matrices[:, 0] / self._matrices[:, 0, :1]
        return self._constant * averages

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """The moments of polynomials (owned cell, …, basis function)."""
        return self._apply(self._forwards, coefficients, np.empty(coefficients.shape))

    def solve(self, moments: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The polynomials that have these moments."""
        return self._apply(
            self._backwards, moments, np.empty(moments.shape) if out is None else out
        )

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        """Those of these cells in full, with two more axes."""
        return self._in_full(self.factors[cells], self._matrices, self._slots[cells])

    def inverses(self, cells: np.ndarray) -> np.ndarray:
        """The inverses of those `matrices`."""
        return self._in_full(1 / self.factors[cells], self._inverses, self._slots[cells])

    def _in_full(self, factors: np.ndarray, dense: np.ndarray, slots: np.ndarray) -> np.ndarray:
        matrices = factors[..., None, None] * np.eye(self._size)
        matrices[slots >= 0] = dense[slots[slots >= 0]]
        return matrices

    def _apply(self, matrices: Struct, values: np.ndarray, out: np.ndarray) -> np.ndarray:
        rows = math.prod(values.shape[1:-1])
        self._library.apply(matrices, rows, np.ascontiguousarray(values), out)
        return out
