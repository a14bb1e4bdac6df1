"""Fluxes through interior faces that are any function of the two traces. Both systems use them."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Zero

from ..discrete.faces import Faces
from ..jit.kernel import Kernel, symbol
from ..jit.native import Record, load
from ..symbolic import Expr, entries, finite
from .packs import ENTRIES_PER_CHUNK
from .scheme import Blocks, Scaling

type Law = Callable[..., Sequence[Expr]]
"""The flux from the first cell to the second, from the two traces as lists, and from the data."""


class FaceTerms:
    """`data` are arrays (face, *shape, point), which the owner may change in place.

    Unless it is `coarse`, the flux vanishes for continuous functions.
    """

    def __init__(
        self, faces: Faces, species: int, law: Law, *data: np.ndarray, coarse: bool = True
    ) -> None:
        self._cells, self._law, self._data, self._coarse = faces.cells, law, data, coarse
        self._places, self._weights = faces.points(0), faces.weights
        _, self._size, points = faces.tables.shape
        self._shape = len(faces.cells), species, points
        self._shapes = [(species,), (species,), *(values.shape[1:-1] for values in data)]
        self._record = Record(faces.cells, faces.views, faces.tables, faces.weights)
        self._library = load(__file__, "face_terms.c", N=species, SIZE=self._size, POINTS=points)
        self._values = Kernel(
            lambda a, b, *data: [ufl.as_vector(law(entries(a), entries(b), *data))], *self._shapes
        )

    def add_moments(self, X: np.ndarray, moments: np.ndarray) -> None:
        """Add what the cells lose. Both arrays have ghosts."""
        (flux,) = self._values(self._places, *self._traces(X), *self._data)
        self._library.residual(self._record, len(flux), flux, moments)

    def add_jacobian(self, X: np.ndarray, scaling: Scaling, blocks: Blocks) -> None:
        pairs, kernel = self._slopes
        (slopes,) = kernel(self._places, *self._traces(X), *self._data)
        factors = scaling.rows[pairs[:, 0]] * scaling.columns[pairs[:, 1]]
        length = len(pairs) * (2 * self._size) ** 2
        chunk = 1 + ENTRIES_PER_CHUNK // length
        for first in range(0, len(slopes), chunk):
            cells = self._cells[first : first + chunk]
            values = np.empty((len(cells), length))
            self._library.jacobian(
                self._record, first, first + len(cells), len(pairs), factors, slopes, values
            )
            blocks.add(cells, cells, values, self._coarse, pairs)

    def _traces(self, X: np.ndarray) -> np.ndarray:
        traces, X = np.empty((2, *self._shape)), np.ascontiguousarray(X)
        for side, values in enumerate(traces):
            self._library.traces(self._record, len(values), side, X, values)
        return traces

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, Kernel]:
        """The pairs of species that may act on each other, and their slopes by side."""
        species = range(self._shape[1])

        def slopes(pairs: list[list[int]], a: Expr, b: Expr, *data: Expr) -> list[list[Expr]]:
            sides = [[ufl.variable(entry) for entry in entries(side)] for side in (a, b)]
            flux = [ufl.as_ufl(entry) for entry in self._law(*sides, *data)]
            return [[ufl.diff(flux[i], side[j]) for i, j in pairs] for side in sides]

        every = [[i, j] for i in species for j in species]
        found = zip(every, *slopes(every, *map(symbol, self._shapes)), strict=True)
        pairs = [
            pair
            for pair, *both in found
            if pair[0] == pair[1] or not all(isinstance(expand_derivatives(e), Zero) for e in both)
        ]
        kernel = Kernel(
            lambda *given: [finite(ufl.as_matrix(slopes(pairs, *given)))], *self._shapes
        )
        return np.array(pairs), kernel
