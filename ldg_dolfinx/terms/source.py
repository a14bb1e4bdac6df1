"""The source, which does not depend on the state."""

from functools import cached_property

import numpy as np

from ..discrete.discretization import Discretization
from ..jit.native import Record
from ..memo import latest
from ..spaces.patches import Patches
from ..spaces.pieces import Pieces
from .cells import CellQuadrature
from .term import PRODUCTION, Point, Term
from .timed import Timed


class Source(Term):
    def __init__(self, discretization: Discretization, places: Patches) -> None:
        self._refinement, self._kernel = discretization.source_pieces, discretization.load
        self._basis, self._species = discretization.basis, discretization.physics.size
        self._places = places
        self._moments = Timed(self._integrate, self._kernel, discretization.physics)
        self.replayable = not self._refinement.moves

    def residual(self, point: Point, ledger: np.ndarray) -> None:
        moments = self._moments.of(point)
        self._quadrature.library.add(moments.size, moments, ledger[PRODUCTION])

    def moments(self, time: float) -> np.ndarray:
        return self._moments.at(time)

    def _integrate(self, settings: np.ndarray) -> np.ndarray:
        basis, quadrature = self._basis, self._quadrature
        moments = np.empty((basis.owned, self._species, basis.size))
        pieces = self._refinement.pieces(float(settings[0]))
        whole = self._whole_cells(pieces)
        quadrature.library.put_moments(whole, self._bound, settings, basis.owned, moments)
        if pieces:
            (source,) = self._kernel(pieces.quadrature, pieces.quadrature.weights, at=settings)
            quadrature.library.add_pieces(quadrature.sizes, *self._tests(pieces), source, moments)
        return moments

    @latest
    def _whole_cells(self, pieces: Pieces | None) -> Record:
        return self._quadrature.record(pieces.cells if pieces else None)

    @latest
    def _tests(self, pieces: Pieces) -> tuple[int, int, np.ndarray, np.ndarray]:
        """The arguments of `add_pieces` that describe them."""
        tests = np.ascontiguousarray(pieces.table.mT)
        return len(tests), tests.shape[1], pieces.cells.astype(np.int32), tests

    @cached_property
    def _quadrature(self) -> CellQuadrature:
        """Most problems have no source, and need not compile its routines."""
        return CellQuadrature(self._basis, self._species, self._places)

    @cached_property
    def _bound(self) -> Record:
        return self._quadrature.bound(self._kernel)
