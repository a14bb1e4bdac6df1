"""Each cell's mass matrix ∫ ω φₐ φ_b, for a medium's weight ω and the basis functions φ."""

import math

import numpy as np

from ...formulas.compiling.native import Struct, load

_ROUND_OFF = 1e-12
"""ω times the Jacobian determinant is constant in a cell if it varies by less than this share."""


class MassMatrices:
    """The mass matrices of the owned cells, for a quadrature with these `weights` (cell, point).

    On the reference cell, the quadrature has the `reference_weights`, and the basis with the values
    `table` (basis function, point) is orthonormal. So in an affine cell with a constant ω the
    matrix is a multiple of the identity, and only the other cells keep a dense one.

    factors: by cell, that multiple.
    is_dense: by cell, whether its matrix is no such multiple.
    """

    def __init__(
        self, table: np.ndarray, reference_weights: np.ndarray, weights: np.ndarray
    ) -> None:
        self._size = len(table)
        self._constant = table[0, 0]
        self._library = load(__file__, "mass.c")
        ratios = weights / reference_weights
        self.factors = ratios.mean(axis=1)
        self.is_dense = np.ptp(ratios, axis=1) > _ROUND_OFF * self.factors
        products = table.T[:, None] * table.T[..., None]  # as (point, a, b)
        self._matrices = np.tensordot(weights[self.is_dense], products, 1)
        self._inverses = np.linalg.inv(self._matrices)
        self._slots = np.where(self.is_dense, self.is_dense.cumsum() - 1, -1).astype(np.int32)
        self._matrices_in_c = self._record(self.factors, self._matrices)
        self._inverses_in_c = self._record(1 / self.factors, self._inverses)

    def averages(self) -> np.ndarray:
        """Return the weights of a polynomial's coefficients in its mean, as (cell, function)."""
        averages = np.zeros((len(self.factors), self._size))
        averages[:, 0] = 1
        averages[self.is_dense] = self._matrices[:, 0] / self._matrices[:, 0, :1]
        return self._constant * averages

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the moments of polynomials. Both are (owned cell, …, basis function)."""
        return self._apply(self._matrices_in_c, coefficients, np.empty(coefficients.shape))

    def solve(self, moments: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the coefficients of the polynomials that have these moments.

        They are put into `out` if that is given. It must not overlap the moments.
        """
        if out is None:
            out = np.empty(moments.shape)
        return self._apply(self._inverses_in_c, moments, out)

    def matrices(self, cells: np.ndarray) -> np.ndarray:
        """Return the matrices of the `cells` (…) in full, as (…, a, b)."""
        return self._in_full(self.factors[cells], self._matrices, self._slots[cells])

    def inverses(self, cells: np.ndarray) -> np.ndarray:
        """Return the inverses of those `matrices`."""
        return self._in_full(1 / self.factors[cells], self._inverses, self._slots[cells])

    def _record(self, factors: np.ndarray, dense: np.ndarray) -> Struct:
        """Fill the struct `Matrices` of mass.c."""
        return Struct(
            len(factors),
            self._size,
            factors,
            self._slots,
            dense,
        )

    def _in_full(self, factors: np.ndarray, dense: np.ndarray, slots: np.ndarray) -> np.ndarray:
        matrices = factors[..., None, None] * np.eye(self._size)
        matrices[slots >= 0] = dense[slots[slots >= 0]]
        return matrices

    def _apply(self, matrices: Struct, values: np.ndarray, out: np.ndarray) -> np.ndarray:
        rows = math.prod(values.shape[1:-1])
        self._library.apply(matrices, rows, np.ascontiguousarray(values), out)
        return out
