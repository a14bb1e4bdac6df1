"""The convolutions of a problem, as functions of the stored densities."""

from collections.abc import Iterator, Sequence

import numpy as np
import ufl

from ...base.thresholds import ABSENT
from ...formulas.compiling.kernel import Kernel
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr, entries, finite, gradients
from ...formulas.symbols import Unknown
from ...formulas.tracing import is_linear, reads
from ...mesh.spaces.faces import Faces
from ..equations.equations import Equations
from .spectra import Spectra

_NOISE = 1e-13
"""The Fourier transforms leave round-off everywhere, below this share of the largest value. It is
removed, since reactions would multiply it in a region that should stay empty."""


class Convolver:
    """It takes the operands at the quadrature's points, and convolves their projections.

    All ranks call each method together.

    pairs: each (k, j) for which the operand of convolution k depends on species j. An operand that
        depends on none is listed with species 0.
    missed: as in `Spectra`.
    magnitudes, steepnesses, locals, fingerprints: by convolution, those of its `Spectrum`.
    """

    def __init__(self, equations: Equations, faces: Faces, spectra: Spectra) -> None:
        self._basis = basis = faces.basis
        self._grid = spectra.grid
        self._spectra = spectra.spectra
        self._batches = list(basis.batches(*basis.rule))
        self._species = equations.fields.first
        self.pairs = _pairs(equations)
        self.magnitudes = np.array([spectrum.magnitude for spectrum in self._spectra])
        self.steepnesses = np.array([spectrum.steepness for spectrum in self._spectra])
        self.fingerprints = [spectrum.fingerprint for spectrum in self._spectra]
        self.missed = spectra.missed
        self.locals = np.array([spectrum.local for spectrum in self._spectra])
        # Most operands are just a species, which needs no quadrature.
        laws = [operand.expression for operand in equations.convolutions.operands]
        are_plain = all(isinstance(law, Unknown) for law in laws)
        self._plain_species = [law.index for law in laws] if are_plain else None
        self._operands = equations.kernel(_operands, (), (self._species,))
        self._slopes = equations.kernel(_slopes, (), (self._species,))

    def __call__(self, P: np.ndarray, at: Instant | np.ndarray) -> np.ndarray:
        """Return the convolutions' coefficients, as (owned cell, convolution, basis function)."""
        operands = self._projected_operands(P, at)
        convolutions = self.nonlocal_part(operands)
        if self.locals.any():
            convolutions += self.locals[:, None] * operands
        return convolutions

    def operand_slopes(self, P: np.ndarray, at: Instant | np.ndarray) -> np.ndarray:
        """Differentiate the operands' coefficients in P's, as (owned cell, pair, a, b)."""
        basis = self._basis
        moments = [basis.mass(values) for values in self._at_points(self._slopes, P, at)]
        return basis.project(np.concatenate(moments)).mT

    def nonlocal_part(self, operands: np.ndarray) -> np.ndarray:
        """Convolve polynomials (owned cell, convolution, function), but for the `locals`."""
        moments = np.empty(operands.shape)
        for k, spectrum in enumerate(self._spectra):
            coefficients = spectrum(self._grid.spread(operands[:, k]))
            magnitudes = np.abs(coefficients)
            moments[:, k] = self._grid.moments(
                coefficients * (magnitudes > _NOISE * magnitudes.max())
            )
        return self._basis.project(moments)

    def _projected_operands(self, P: np.ndarray, at: Instant | np.ndarray) -> np.ndarray:
        """Return the operands' coefficients, as (owned cell, convolution, basis function)."""
        basis = self._basis
        if self._plain_species is not None:
            return P[:, self._plain_species]
        moments = [basis.moments(values) for values in self._at_points(self._operands, P, at)]
        return basis.project(np.concatenate(moments))

    def _at_points(
        self, kernel: Kernel, P: np.ndarray, at: Instant | np.ndarray
    ) -> Iterator[np.ndarray]:
        """Evaluate a kernel of the quadrature's weights and the densities, batch by batch."""
        basis = self._basis
        for points in self._batches:
            rho = basis.at_points(P[points.cells, : self._species])
            yield kernel(points, basis.weights[points.cells], rho, at=at)[0]


def _pairs(equations: Equations) -> list[tuple[int, int]]:
    operands = equations.convolutions.operands
    return [(k, j) for k, law in enumerate(operands) for j in sorted(reads(law.expression)) or [0]]


def _operands_at(equations: Equations, P: Sequence[Expr]) -> list[Expr]:
    """Return the operands of stored densities, which may lie beyond their bounds.

    A linear one takes them as they are, so that it sees the whole mass. Any other may be undefined
    there, and takes the nearest admissible state.
    """
    parts, N = equations.parts, len(P)
    padded = [*P, *[0] * (equations.size - N)]
    admissible = parts.above([ABSENT**2] * parts.count, equations.entropy.complete(padded))
    operands = equations.convolutions.operands
    return [law(P if is_linear(law, N) else admissible) for law in operands]


def _operands(equations: Equations, dx: Expr, P: Expr) -> list[Expr]:
    return [dx * ufl.as_vector(_operands_at(equations, entries(P)))]


def _slopes(equations: Equations, dx: Expr, P: Expr) -> list[Expr]:
    """Build the kernel of the operands' derivatives by pair."""
    slopes = gradients(lambda P: _operands_at(equations, P), P, _pairs(equations))
    return [dx * finite(ufl.as_vector(slopes))]
