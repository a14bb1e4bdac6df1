"""The penalty on the jumps of P. It is proportional to A, and so fades where A does."""

from functools import cached_property

import numpy as np

from ...base.last_result import keeps_last_result
from ...formulas.compiling.native import Library, load
from ...formulas.symbolic import Expr, grouped
from ...mesh.spaces.faces import Faces
from ...mesh.spaces.points import Points
from ...physics.assembly.packs import ENTRIES_PER_CHUNK
from ...physics.equations.equations import Equations
from ...physics.interfaces.blocks import Blocks, own_pairs
from ...physics.interfaces.term import DIFFUSION, Term
from ...physics.scales.scales import Scales
from .conductances import FACE_PENALTY, on_faces
from .equations import SCARCE, EdgeEquations
from .iterate import EdgeIterate

_DIFFERENCE = np.sqrt(np.finfo(float).eps)


class _Sides:
    """Both sides of the `chosen` faces, with so many samples of A for each."""

    def __init__(self, faces: Faces, chosen: np.ndarray, samples: int) -> None:
        basis, self.cells, self.faces = faces.basis, faces.cells[chosen], chosen.astype(np.int32)
        self.centres: Points = basis.centres(self.cells.ravel(), samples)
        self.h = basis.diameters[self.cells.reshape(-1, 1)].repeat(samples, axis=1)


class EdgePenalty(Term):
    """No flux crosses the `closed` faces. `averages` gives the cells' means.

    residual.c adds its residual, with the `kernel` that gives a cell's half of Ā.
    """

    account = DIFFUSION

    def __init__(
        self, edge: EdgeEquations, faces: Faces, closed: np.ndarray, averages: np.ndarray
    ) -> None:
        self._faces, self._open, self._averages = faces, ~closed, averages
        per_length = (faces.basis.degree + 1) ** 2 / faces.h[:, None]
        self.full_eta = FACE_PENALTY * per_length * self._open
        """By face and species, its factor if both sides conduct alike."""
        self._species, (_, size, points) = edge.equations.size, faces.tables.shape
        N = self._species
        self.kernel = edge.equations.kernel(_half, (N,), (N,), (), of=[edge])
        self._record, self._group = faces.record, edge.equations.structure.edge_group
        self._pairs = None if self._group == N else own_pairs(N)
        self._sizes = {"N": N, "GROUP": self._group, "SIZE": size, "POINTS": points}
        self._entries = 4 * N * self._group * size**2

    @cached_property
    def _library(self) -> Library:
        return load(__file__, "penalty.c", **self._sizes)

    def jacobian(self, point: EdgeIterate, memo: None, blocks: Blocks) -> None:
        """That of Ā is by differences: its N³ formulas would take minutes to compile."""
        scales, exact = point.context.scales, point.context.easing.smoothing is None
        steps = _DIFFERENCE * (np.abs(point.means.stored) + SCARCE * scales.density)
        for sides in self._chunks(1 + 2 * self._group * exact):
            A = self._halves(point, sides, steps)
            values = np.empty((len(sides.cells), self._entries))
            self._library.jacobian(
                *(self._record, len(values), sides.faces, A.shape[-1], self.eta(scales)),
                *(point.ghosted, A, steps, self._averages, values),
            )
            blocks.add(sides.cells, sides.cells, values, coarse=False, pairs=self._pairs)

    def _halves(self, point: EdgeIterate, sides: _Sides, steps: np.ndarray) -> np.ndarray:
        count, samples = sides.h.shape
        own, other = np.empty((2, count, self._species, samples))
        given = count // 2, sides.faces, samples, point.means.stored, steps
        self._library.states(self._record, *given, own, other)
        return self.kernel(sides.centres, own, other, sides.h, at=point.settings)[0]

    @keeps_last_result
    def _chunks(self, samples: int) -> list[_Sides]:
        faces = np.arange(len(self._faces.cells))
        count = 1 + 4 * ENTRIES_PER_CHUNK // self._entries
        firsts = range(0, len(faces), count)
        return [_Sides(self._faces, faces[first : first + count], samples) for first in firsts]

    @keeps_last_result
    def eta(self, scales: Scales) -> np.ndarray:
        return np.ascontiguousarray(FACE_PENALTY * on_faces(self._faces, scales)[0] * self._open)


def _half(equations: Equations, edge: EdgeEquations, own: Expr, other: Expr, h: Expr) -> list[Expr]:
    whole = edge.half_way(own, other) + edge.upwinding(own, other, h) / 2
    return [grouped(whole, equations.structure.edge_group)]
