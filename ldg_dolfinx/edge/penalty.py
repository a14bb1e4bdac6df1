"""The penalty on the jumps of P. It is proportional to A, and so fades where A does."""

import numpy as np

from ..discrete.basis import Basis
from ..discrete.faces import Faces
from ..discrete.points import Points
from ..jit.kernel import Kernel
from ..jit.native import Record, load
from ..symbolic import Expr
from ..systems.packs import ENTRIES_PER_CHUNK
from ..systems.scheme import Blocks, Scaling
from .constants import SHARE
from .equations import EdgeTerms

_DIFFERENCE = np.sqrt(np.finfo(float).eps)


class Penalty:
    """`eta` is by face and species. `averages` gives the cells' means. All include ghosts."""

    def __init__(self, terms: EdgeTerms, basis: Basis, faces: Faces, averages: np.ndarray) -> None:
        self._sizes, self._cells, self._averages = terms.sizes, faces.cells, averages
        self._exactness, self._areas = terms.exactness, faces.weights.sum(axis=1)
        N, h = terms.physics.size, basis.cellwise(basis.diameters)

        def half(own: Expr, other: Expr) -> list[Expr]:
            return [terms.half_way(own, other) + terms.upwinding(own, other, h) / 2]

        self._kernel = Kernel(half, (N,), (N,))
        self.eta = np.zeros((len(faces.cells), N))
        self._record = Record(faces.cells, faces.views, faces.tables, faces.weights, self.eta)
        _, size, points = faces.tables.shape
        self._library = load(__file__, "penalty.c", N=N, SIZE=size, POINTS=points)
        entries = (2 * N * size) ** 2
        self._store = np.empty((1 + 16 * ENTRIES_PER_CHUNK // entries, entries))
        self._centres = basis.centres(faces.cells.ravel())
        self._chunks = {
            first: basis.centres(faces.cells[first : first + len(self._store)].ravel())
            for first in range(0, len(faces.cells), len(self._store))
        }

    def moments(self, P: np.ndarray, means: np.ndarray) -> np.ndarray:
        moments, A = np.zeros(P.shape), self._halves(self._centres, *self._ends(self._cells, means))
        self._library.residual(self._record, len(self._cells), P, A, moments)
        return moments

    def conductances(self, means: np.ndarray) -> np.ndarray:
        """This rank's share of their sum over each cell's faces, by species."""
        A = self._halves(self._centres, *self._ends(self._cells, means))
        sums, faces = np.zeros(means.shape), np.einsum("fsii,fi,f->fi", A, self.eta, self._areas)
        np.add.at(sums, self._cells, faces[:, None])
        return sums

    def add_jacobian(
        self, P: np.ndarray, means: np.ndarray, scaling: Scaling, blocks: Blocks
    ) -> None:
        for first, centres in self._chunks.items():
            cells = self._cells[first : first + len(self._store)]
            A, slopes = self._linearized(centres, *self._ends(cells, means))
            self._library.jacobian(
                *(self._record, first, len(cells), scaling.rows, scaling.columns),
                *(P, A, slopes, self._averages, self._store),
            )
            blocks.add(cells, cells, self._store[: len(cells)], coarse=False)

    def _linearized(
        self, centres: Points, own: np.ndarray, other: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivative is by differences: its N³ formulas would take minutes to compile."""
        A = self._halves(centres, own, other)
        slopes = np.empty((*A.shape, own.shape[-1]))
        if not self._exactness.value:
            return A, np.zeros(slopes.shape)
        steps = _DIFFERENCE * (np.abs(own) + SHARE * self._sizes.value)
        for j, unit in enumerate(np.eye(own.shape[-1])):
            moved = own + steps * unit
            change = self._halves(centres, moved, other) - A
            change += (self._halves(centres, own, moved[:, ::-1]) - A)[:, ::-1]
            slopes[..., j] = change / steps[..., j, None, None]
        return A, slopes

    def _ends(self, cells: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By face and side, that side's mean and the other one's."""
        return means[cells], means[cells[:, ::-1]]

    def _halves(self, centres: Points, *ends: np.ndarray) -> np.ndarray:
        N = ends[0].shape[-1]
        (A,) = self._kernel(centres, *(end.reshape(-1, N, 1) for end in ends))
        return A.reshape(-1, 2, N, N)
