"""The penalty on the jumps of P. It is proportional to A, and so fades where A does."""

from functools import cached_property

import numpy as np
import ufl

from ..discrete.basis import Basis
from ..discrete.faces import Faces
from ..jit.kernel import Kernel
from ..jit.native import Record, load
from ..symbolic import Expr, finite
from ..systems.packs import ENTRIES_PER_CHUNK
from ..systems.scheme import Blocks, Scaling
from .equations import EdgeTerms


class Penalty:
    """`eta` is by face and species. `averages` gives the cells' means. All include ghosts."""

    def __init__(self, terms: EdgeTerms, basis: Basis, faces: Faces, averages: np.ndarray) -> None:
        self._terms, self._cells, self._averages = terms, faces.cells, averages
        self._centres, species = basis.centres(faces.cells.ravel()), terms.physics.size
        self._shapes = [(species,)] * 2
        self._h = basis.cellwise(basis.diameters)
        self._values = Kernel(lambda *means: [self._half(*means)], *self._shapes)
        self.eta = np.zeros((len(faces.cells), species))
        self._record = Record(faces.cells, faces.views, faces.tables, faces.weights, self.eta)
        _, size, points = faces.tables.shape
        self._library = load(__file__, "penalty.c", N=species, SIZE=size, POINTS=points)
        entries = (2 * species * size) ** 2
        self._store = np.empty((1 + ENTRIES_PER_CHUNK // entries, entries))

    def moments(self, P: np.ndarray, means: np.ndarray) -> np.ndarray:
        moments, (A,) = np.zeros(P.shape), self._by_side(self._values, means)
        self._library.residual(self._record, len(self._cells), P, A, moments)
        return moments

    def add_jacobian(
        self, P: np.ndarray, means: np.ndarray, scaling: Scaling, blocks: Blocks
    ) -> None:
        A, by_own, by_other = self._by_side(self._slopes, means)
        slopes = by_own + by_other[:, ::-1]
        for first in range(0, len(self._cells), len(self._store)):
            cells = self._cells[first : first + len(self._store)]
            self._library.jacobian(
                *(self._record, first, first + len(cells), scaling.rows, scaling.columns),
                *(P, A, slopes, self._averages, self._store),
            )
            blocks.add(cells, cells, self._store[: len(cells)], coarse=False)

    def _half(self, own: Expr, other: Expr) -> Expr:
        return self._terms.half_way(own, other) + self._terms.upwinding(own, other, self._h) / 2

    def _by_side(self, kernel: Kernel, means: np.ndarray) -> list[np.ndarray]:
        ends = (means[cells.ravel(), :, None] for cells in (self._cells, self._cells[:, ::-1]))
        return [v.reshape(len(v) // 2, 2, *v.shape[1:]) for v in kernel(self._centres, *ends)]

    @cached_property
    def _slopes(self) -> Kernel:
        def slopes(*means: Expr) -> list[Expr]:
            A = self._half(*means)
            return [A, *(finite(ufl.diff(A, mean)) for mean in means)]

        return Kernel(slopes, *self._shapes)
