"""The source, which does not depend on the state."""

from functools import cached_property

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
        return discretization.equations.manufactured or not isinstance(
            discretization.source(), Zero
        )

    def terms(self, scheme: SchemeParts) -> list[Term]:
        return [Source(self.discretization, scheme.diffusion.places)]


class Source(Term):
    def __init__(self, discretization: Discretization, places: Patches) -> None:
        self._refinement, self._kernel = discretization.source_pieces, discretization.load
        self._basis, self._species = discretization.basis, discretization.equations.size
        self._places = places
        self._moments = Timed(self._integrate, self._kernel)
        self.replayable = not self._refinement.moves

    def residual(self, point: Iterate, ledger: np.ndarray) -> None:
        moments = self._moments.of(point, self._refinement.pieces(point.context.time))
        self._quadrature.library.add(moments.size, moments, ledger[PRODUCTION])

    def moments(self, instant: Instant) -> np.ndarray:
        return self._moments.at(instant, self._refinement.pieces(instant.time))

    def _integrate(self, settings: np.ndarray, pieces: Pieces | None) -> np.ndarray:
        basis, quadrature = self._basis, self._quadrature
        moments = np.empty((basis.owned, self._species, basis.size))
        whole = self._whole_cells(pieces)
        quadrature.library.put_moments(whole, self._bound, settings, basis.owned, moments)
        if pieces:
            (source,) = self._kernel(pieces.quadrature, pieces.quadrature.weights, at=settings)
            quadrature.library.add_pieces(quadrature.sizes, *self._tests(pieces), source, moments)
        return moments

    @keeps_last_result
    def _whole_cells(self, pieces: Pieces | None) -> Struct:
        return self._quadrature.record(pieces.cells if pieces else None)

    @keeps_last_result
    def _tests(self, pieces: Pieces) -> tuple[int, int, np.ndarray, np.ndarray]:
        """The arguments of `add_pieces` that describe them."""
        tests = np.ascontiguousarray(pieces.table.mT)
        return len(tests), tests.shape[1], pieces.cells.astype(np.int32), tests

    @cached_property
    def _quadrature(self) -> CellQuadrature:
        """Most problems have no source, and need not compile its routines."""
        return CellQuadrature(self._basis, self._species, self._places)

    @cached_property
    def _bound(self) -> Struct:
        return self._quadrature.bound(self._kernel)
