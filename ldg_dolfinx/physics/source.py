"""The source: a gain that depends on the place and the time, but not on the densities."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from ufl.classes import Zero

from ..base.last_result import keeps_last_result
from ..formulas.compiling.native import Struct
from ..formulas.instant import Instant
from ..mesh.spaces.patches import Patches
from ..mesh.spaces.pieces import Pieces
from .assembly.cells import CellQuadrature
from .assembly.timed import Timed
from .discretization import Discretization
from .interfaces.effect import Effect, SchemeParts
from .interfaces.term import PRODUCTION, Iterate, Term


class SourceEffect(Effect):
    """A source that is given, or that a manufactured solution needs."""

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        is_given = not isinstance(discretization.source(), Zero)
        return is_given or discretization.equations.manufactured

    def terms(self, scheme: SchemeParts) -> list[Term]:
        return [Source(self.discretization, scheme.diffusion.places)]


class _PieceTests(NamedTuple):
    """The cell of each piece, and that cell's basis as (piece, point, basis function)."""

    cells: np.ndarray
    table: np.ndarray


class Source(Term):
    """The source's moments. They do not depend on X, so the term has no Jacobian.

    A cell in which the source is narrow or jumps is integrated in pieces. All others take the
    scheme's quadrature, whose points are the `places`.
    """

    def __init__(self, discretization: Discretization, places: Patches) -> None:
        self._basis = discretization.basis
        self._species = discretization.equations.size
        self._places = places
        self._refinement = discretization.source_pieces
        self._kernel = discretization.load
        self._moments = Timed(self._integrate, self._kernel)
        self.replayable = not self._refinement.moves

    def residual(self, iterate: Iterate, ledger: np.ndarray) -> None:
        moments = self._moments.of(iterate, self._refinement.pieces(iterate.context.time))
        self._quadrature.library.add(moments.size, moments, ledger[PRODUCTION])

    def moments(self, instant: Instant) -> np.ndarray:
        """Return ∫ ω · source · φ, as (owned cell, species, basis function)."""
        return self._moments.at(instant, self._refinement.pieces(instant.time))

    def _integrate(self, settings: np.ndarray, pieces: Pieces | None) -> np.ndarray:
        """Compute the moments in the whole cells, and add those of the pieces."""
        basis, quadrature = self._basis, self._quadrature
        moments = np.empty((basis.owned, self._species, basis.size))
        quadrature.library.put_moments(
            self._whole_cells(pieces), self._bound_kernel, settings, basis.owned, moments
        )
        if pieces:
            (weighted,) = self._kernel(pieces.quadrature, pieces.quadrature.weights, at=settings)
            cells, table = self._tests(pieces)
            count, points, _ = table.shape
            quadrature.library.add_pieces(
                quadrature.sizes, count, points, cells, table, weighted, moments
            )
        return moments

    @keeps_last_result
    def _whole_cells(self, pieces: Pieces | None) -> Struct:
        """Return the C code's quadrature on the cells that have no pieces."""
        return self._quadrature.record(pieces.cells if pieces else None)

    @keeps_last_result
    def _tests(self, pieces: Pieces) -> _PieceTests:
        return _PieceTests(pieces.cells.astype(np.int32), np.ascontiguousarray(pieces.table.mT))

    @cached_property
    def _quadrature(self) -> CellQuadrature:
        """The quadrature, made on first use so that nothing is compiled for an unused term."""
        return CellQuadrature(self._basis, self._species, self._places)

    @cached_property
    def _bound_kernel(self) -> Struct:
        return self._quadrature.bound(self._kernel)
