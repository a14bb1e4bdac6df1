"""The penalty η Ā ⟦P⟧ on the jumps of P across interior faces.

Ā is the mean of A between the two cells' means, plus h times the speed of any drift. So the
penalty vanishes where A does.
"""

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
from .conductances import penalties, uniform_penalties
from .equations import SCARCE, EdgeEquations
from .iterate import EdgeIterate

_RELATIVE_STEP = np.sqrt(np.finfo(float).eps)
"""The usual step of a forward difference, which balances its truncation against round-off."""

_ENTRIES_AT_ONCE = 4 * ENTRIES_PER_CHUNK
"""The faces' matrices are made in chunks of about so many entries."""


class _FaceChunk:
    """Some of the faces, with so many `samples` of A on each of their sides.

    numbers: those of the faces.
    cells: (face, side).
    centres, diameters: of those cells, as (face and side, sample).
    """

    def __init__(self, faces: Faces, numbers: np.ndarray, samples: int) -> None:
        basis = faces.basis
        self.numbers = numbers.astype(np.int32)
        self.cells = faces.cells[numbers]
        self.centres: Points = basis.centres(self.cells.ravel(), samples)
        self.diameters = basis.diameters[self.cells.reshape(-1, 1)].repeat(samples, axis=1)


class EdgePenalty(Term):
    """The penalty's coefficients and its Jacobian. residual.c adds its residual.

    No flux crosses the faces that are `closed`, by face and species. `averages` (cell, a) has the
    weights of the coefficients in each cell's mean.

    kernel: gives one cell's half of Ā.
    uniform_eta: by face and species, the factor η if both sides conduct alike.
    """

    account = DIFFUSION

    def __init__(
        self, edge: EdgeEquations, faces: Faces, closed: np.ndarray, averages: np.ndarray
    ) -> None:
        self._faces = faces
        self._open = ~closed
        self._averages = averages
        self._species = N = edge.equations.size
        self._group = edge.equations.structure.edge_group
        self._pairs = None if self._group == N else own_pairs(N)
        size = faces.basis.size
        self._entries_per_face = N * self._group * (2 * size) ** 2
        self.kernel = edge.equations.kernel(_half_of_coefficient, (N,), (N,), (), of=[edge])
        self.uniform_eta = uniform_penalties(faces) * self._open

    def jacobian(self, iterate: EdgeIterate, memo: None, blocks: Blocks) -> None:
        """Add the derivative, with that of Ā by differences.

        For N species, the N³ formulas of Ā's exact derivative would take minutes to compile. While
        diffusion is added to ease a stage, Ā is held fixed.
        """
        scales = iterate.context.scales
        samples = 1  # Ā at the means, and then with each species of a group moved on either side
        if iterate.context.easing.smoothing is None:
            samples += 2 * self._group
        steps = _RELATIVE_STEP * (np.abs(iterate.means.stored) + SCARCE * scales.density)
        for chunk in self._chunks(samples):
            halves = self._sampled_halves(iterate, chunk, steps)
            values = np.empty((len(chunk.numbers), self._entries_per_face))
            self._library.jacobian(
                self._faces.record,
                len(chunk.numbers),
                chunk.numbers,
                samples,
                self._eta(scales),
                iterate.ghosted,
                halves,
                steps,
                self._averages,
                values,
            )
            blocks.add(chunk.cells, chunk.cells, values, coarse=False, pairs=self._pairs)

    def _sampled_halves(
        self, iterate: EdgeIterate, chunk: _FaceChunk, steps: np.ndarray
    ) -> np.ndarray:
        """Return each side's half of Ā at the samples that penalty.c describes."""
        sides, samples = chunk.diameters.shape
        own_means, other_means = np.empty((2, sides, self._species, samples))
        self._library.sample_states(
            self._faces.record,
            len(chunk.numbers),
            chunk.numbers,
            samples,
            iterate.means.stored,
            steps,
            own_means,
            other_means,
        )
        (halves,) = self.kernel(
            chunk.centres, own_means, other_means, chunk.diameters, at=iterate.settings
        )
        return halves

    @keeps_last_result
    def _chunks(self, samples: int) -> list[_FaceChunk]:
        numbers = np.arange(len(self._faces.cells))
        length = 1 + _ENTRIES_AT_ONCE // self._entries_per_face
        return [
            _FaceChunk(self._faces, numbers[first : first + length], samples)
            for first in range(0, len(numbers), length)
        ]

    @keeps_last_result
    def _eta(self, scales: Scales) -> np.ndarray:
        """Return η, as (face, species)."""
        return np.ascontiguousarray(penalties(self._faces, scales) * self._open)

    @cached_property
    def _library(self) -> Library:
        _, size, points = self._faces.tables.shape
        return load(
            __file__, "penalty.c", N=self._species, GROUP=self._group, SIZE=size, POINTS=points
        )


def _half_of_coefficient(
    equations: Equations, edge: EdgeEquations, own_mean: Expr, other_mean: Expr, h: Expr
) -> list[Expr]:
    """Build the kernel of one cell's half of Ā, from the two cells' means and its diameter."""
    half = edge.half_of_mean_A(own_mean, other_mean) + edge.upwinding(own_mean, other_mean, h) / 2
    return [grouped(half, equations.structure.edge_group)]
