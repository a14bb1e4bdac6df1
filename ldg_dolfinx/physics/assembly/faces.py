"""Fluxes through interior faces that are any function of the two traces."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ...formulas.compiling.kernel import Kernel
from ...formulas.compiling.native import Library, Struct, lanes, load
from ...formulas.symbolic import Expr, entries, finite
from ...mesh.spaces.faces import Faces
from ...mesh.spaces.packed import aligned_zeros
from ..discretization import Discretization
from ..equations.equations import Equations
from ..interfaces.blocks import Blocks, as_pairs
from ..interfaces.term import Iterate
from ..medium.potential import OnFaces
from .packs import ENTRIES_PER_CHUNK

_POINTS_PER_CHUNK = 128
"""One face has too few to fill the vectors. A kernel's arrays for so many fit the first cache."""

type Law = Callable[..., Sequence[Expr]]
"""The flux from the first cell to the second: law(physics, *subjects, first, second, V, *data).

V is the potential, as (side, species).
"""


class Densities(Protocol):
    """How a scheme's coordinates give densities, in a `potential`. It is a subject of kernels.

    Unless they are `coupled`, each density depends on its own coordinate alone.
    """

    coupled: bool

    def carried(self, X: list[Expr], potential: Expr) -> Sequence[Expr]:
        """What a flow moves."""

    def seen(self, X: list[Expr], potential: Expr) -> Sequence[Expr]:
        """What a user's law gets."""

    def admitted(self, rho: list[Expr]) -> Sequence[Expr]:
        """The same, from what a flow moves."""


def traces(faces: Faces, X: np.ndarray) -> np.ndarray:
    """The values of coefficients with ghosts, as (side, face, species, point)."""
    values = np.empty((2, len(faces.cells), X.shape[1], faces.tables.shape[2]))
    _library(faces, X.shape[1]).traces(faces.record, X, values)
    return values


def _chunk(faces: Faces) -> int:
    """So many faces fill whole vectors."""
    return lanes() * math.ceil(_POINTS_PER_CHUNK / (lanes() * faces.tables.shape[2]))


def _library(faces: Faces, species: int) -> Library:
    _, size, points = faces.tables.shape
    sizes = {"N": species, "SIZE": size, "POINTS": points}
    return load(__file__, "faces.c", LANES=lanes(), CHUNK=_chunk(faces), **sizes)


class FaceKernel:
    """A kernel at the points on one `side` of the faces, which gives a value for each species.

    It gets so many `traces`, and then so many `data`, as arrays (face, *shape, point).
    record: the `Law` of faces.c.
    read: for each of the data, whether the kernel reads it. The others may be None.
    """

    def __init__(
        self,
        kernel: Kernel,
        faces: Faces,
        side: int,
        species: int,
        *,
        data: int,
        traces: int = 0,
    ) -> None:
        self._faces, self._species, points = faces, species, faces.tables.shape[2]
        inputs = {
            details[0]: details[2] for kind, _, details in kernel.program.steps if kind == "input"
        }
        sizes = np.array([inputs.get(traces + k, 0) for k in range(data)], np.int64)
        self.read = sizes > 0
        entries = (traces + 1) * species + int(sum(inputs.values()))
        work = aligned_zeros(entries * points * _chunk(faces) // lanes())
        bound = kernel.bound(faces.points(side), faces.weights.size)
        self.record = Struct(bound, data, sizes, work)

    def __call__(self, settings: np.ndarray, *data: np.ndarray) -> np.ndarray:
        """The values of one that gets no traces, as (face, species, point)."""
        faces = self._faces
        values = np.empty((len(faces.cells), self._species, faces.tables.shape[2]))
        library = _library(faces, self._species)
        library.law_values(faces.record, self.record, settings, values, *data)
        return values


class FaceFlux:
    """Each call takes `data` of the given `shapes`, as arrays (face, *shape, point).

    `excluded` says by cell and species which sides neither lose nor gain.
    """

    def __init__(
        self,
        own: Discretization,
        faces: Faces,
        law: Law,
        of: Sequence[Any],
        *shapes: tuple[int, ...],
        excluded: np.ndarray | None = None,
    ) -> None:
        equations, shapes = own.equations, ((2, own.equations.size), *shapes)
        self._potential, self._excluded = OnFaces(own.potential, faces), excluded
        self._equations, self._faces, self._places = equations, faces, faces.points(0)
        N, self._size = equations.size, faces.tables.shape[1]
        self._shapes, self._of = ((N,), (N,), *shapes), (law, len(shapes), *of)
        self._tests, self._library = np.ascontiguousarray(faces.tables.mT), _library(faces, N)
        kernel = equations.kernel(_values, *self._shapes, of=self._of)
        self._values = FaceKernel(kernel, faces, 0, N, data=len(shapes), traces=2)

    def add_moments(self, point: Iterate, moments: np.ndarray, *data: np.ndarray) -> None:
        """Add what the cells lose to the `moments`, which have ghosts."""
        V = self._potential(point.context.instant) if self._values.read[0] else None
        self._library.residual(
            *(self._faces.record, self._tests, self._excluded, self._values.record),
            *(point.settings, point.ghosted, moments),
            *(None if values is None else np.ascontiguousarray(values) for values in (V, *data)),
        )

    def add_jacobian(
        self, point: Iterate, blocks: Blocks, *data: np.ndarray, coarse: bool = True
    ) -> None:
        pairs, kernel = self._slopes
        given = *traces(self._faces, point.ghosted), self._potential(point.context.instant), *data
        (slopes,) = kernel(self._places, *given, at=point.settings)
        length = len(pairs) * (2 * self._size) ** 2
        chunk = 1 + ENTRIES_PER_CHUNK // length
        for first in range(0, len(slopes), chunk):
            cells = self._faces.cells[first : first + chunk]
            values = np.empty((len(cells), length))
            self._library.jacobian(
                self._faces.record, first, first + len(cells), len(pairs), slopes, values
            )
            if self._excluded is not None:
                rows = self._excluded[cells][..., pairs[:, 0]].swapaxes(1, 2)
                values.reshape(*rows.shape, -1)[rows] = 0
            blocks.add(cells, cells, values, coarse, pairs)

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, Kernel]:
        """The pairs of species that act on each other, and their slopes by side."""
        equations, N = self._equations, self._equations.size
        every = [(i, j) for i in range(N) for j in range(N)]
        zeros = equations.vanishing(_slopes, *self._shapes, of=(every, *self._of))
        pairs = [(i, j) for k, (i, j) in enumerate(every) if i == j or not {k, N * N + k} <= zeros]
        return as_pairs(pairs), equations.kernel(_slopes, *self._shapes, of=(pairs, *self._of))


def _flux(
    equations: Equations, law: Law, count: int, given: tuple, each: Callable
) -> tuple[list, list]:
    """`given` has the law's subjects, the two traces and `count` data."""
    cut = len(given) - count - 2
    sides = [[each(entry) for entry in entries(side)] for side in given[cut : cut + 2]]
    return sides, [ufl.as_ufl(f) for f in law(equations, *given[:cut], *sides, *given[cut + 2 :])]


def _values(equations: Equations, law: Law, count: int, *given: Any) -> list[Expr]:
    return [ufl.as_vector(_flux(equations, law, count, given, ufl.as_ufl)[1])]


def _slopes(equations: Equations, pairs: list, law: Law, count: int, *given: Any) -> list[Expr]:
    sides, flux = _flux(equations, law, count, given, ufl.variable)
    slopes = [[ufl.diff(flux[i], side[j]) for i, j in pairs] for side in sides]
    return [finite(expand_derivatives(ufl.as_matrix(slopes)))]
