"""Fluxes through interior faces that are any function of the two traces, computed by faces.c.

A *trace* is the value of a cell's polynomial on a face, so each face has two.
"""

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
"""A kernel runs on at least so many points at once, since one face has too few to fill the vectors.
Its arrays for so many fit the first cache."""

type Law = Callable[..., Sequence[Expr]]
"""Each species' flux from a face's first cell to its second, in UFL.

It is called as law(equations, *subjects, first, second, V, *data). `first` and `second` list the
traces of the coordinates X, and V is the potential as (side, species). Like any builder of a
kernel, it must be no closure.
"""


class Densities(Protocol):
    """How a scheme's coordinates X give densities, in a `potential`. A kernel can depend on it.

    coupled: whether a density can depend on other species' coordinates, and not only on its own.
    """

    coupled: bool

    def carried(self, X: list[Expr], potential: Expr) -> Sequence[Expr]:
        """Return the densities that a flow moves. They need not be admissible."""

    def seen(self, X: list[Expr], potential: Expr) -> Sequence[Expr]:
        """Return the admissible densities that a user's law gets."""

    def admitted(self, rho: list[Expr]) -> Sequence[Expr]:
        """Convert the densities that are `carried` to those that are `seen`."""


def traces(faces: Faces, X: np.ndarray) -> np.ndarray:
    """Evaluate coefficients with ghosts on the faces, as (side, face, species, point)."""
    species = X.shape[1]
    values = np.empty((2, len(faces.cells), species, faces.tables.shape[2]))
    _library(faces, species).traces(faces.record, X, values)
    return values


class FaceKernel:
    """A kernel that gives a value for each species, at the points on one `side` of the faces.

    Its arguments are so many `traces`, and then so many `data`, as arrays (face, *shape, point).

    record: the struct `Law` of faces.c.
    reads: for each of the data, whether the kernel reads it. The others may be given as None.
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
        self._faces = faces
        self._species = species
        input_sizes = _sizes_of_inputs(kernel)
        data_sizes = np.array([input_sizes.get(traces + k, 0) for k in range(data)], np.int64)
        self.reads = data_sizes > 0

        # The work space has the traces, the result and a copy of each input, for a chunk of faces.
        per_point = (traces + 1) * species + int(sum(input_sizes.values()))
        points = faces.tables.shape[2] * _faces_per_chunk(faces)
        self.record = Struct(
            kernel.bound(faces.points(side), faces.weights.size),
            data,
            data_sizes,
            aligned_zeros(per_point * points // lanes()),
        )

    def __call__(self, settings: np.ndarray, *data: np.ndarray) -> np.ndarray:
        """Evaluate a kernel that gets no traces, as (face, species, point)."""
        faces = self._faces
        values = np.empty((len(faces.cells), self._species, faces.tables.shape[2]))
        library = _library(faces, self._species)
        library.law_values(faces.record, self.record, settings, values, *data)
        return values


class FaceFlux:
    """The term ∫ flux ⟦λ⟧ on some faces, with its Jacobian, for the flux that a `Law` gives.

    of: the law's subjects.
    shapes: those of the law's data. Each call takes these as arrays (face, *shape, point).
    excluded: as (cell with ghosts, species), the sides that neither lose nor gain.
    """

    def __init__(
        self,
        discretization: Discretization,
        faces: Faces,
        law: Law,
        of: Sequence[Any],
        *shapes: tuple[int, ...],
        excluded: np.ndarray | None = None,
    ) -> None:
        equations = discretization.equations
        N = equations.size
        self._equations = equations
        self._faces = faces
        self._places = faces.points(0)
        self._tests = np.ascontiguousarray(faces.tables.mT)
        self._potential = OnFaces(discretization.potential, faces)
        self._excluded = excluded
        self._library = _library(faces, N)

        # For the kernels, the potential is the first of the data.
        data_shapes = [(2, N), *shapes]
        self._shapes = [(N,), (N,), *data_shapes]
        self._subjects = [law, len(of), *of]
        kernel = equations.kernel(_flux_values, *self._shapes, of=self._subjects)
        self._flux = FaceKernel(kernel, faces, 0, N, data=len(data_shapes), traces=2)
        self._reads_potential = bool(self._flux.reads[0])

    def add_moments(self, iterate: Iterate, moments: np.ndarray, *data: np.ndarray) -> None:
        """Add what the cells lose to the `moments`, which have ghosts."""
        V = None
        if self._reads_potential:
            V = np.ascontiguousarray(self._potential(iterate.context.instant))
        self._library.residual(
            self._faces.record,
            self._tests,
            self._excluded,
            self._flux.record,
            iterate.settings,
            iterate.ghosted,
            moments,
            V,
            *[None if values is None else np.ascontiguousarray(values) for values in data],
        )

    def add_jacobian(
        self, iterate: Iterate, blocks: Blocks, *data: np.ndarray, coarse: bool = True
    ) -> None:
        """Add the derivative of those moments with respect to X. `Blocks.add` explains `coarse`."""
        faces = self._faces
        pairs, kernel = self._pairs_and_slopes
        first_trace, second_trace = traces(faces, iterate.ghosted)
        V = self._potential(iterate.context.instant)
        (slopes,) = kernel(self._places, first_trace, second_trace, V, *data, at=iterate.settings)

        entries_per_face = len(pairs) * (2 * faces.tables.shape[1]) ** 2
        chunk = 1 + ENTRIES_PER_CHUNK // entries_per_face
        for first in range(0, len(slopes), chunk):
            cells = faces.cells[first : first + chunk]
            end = first + len(cells)
            values = np.empty((len(cells), entries_per_face))
            self._library.jacobian(faces.record, first, end, len(pairs), slopes, values)
            if self._excluded is not None:
                # As (face, pair, side), the rows that belong to an excluded species.
                rows = self._excluded[cells][..., pairs[:, 0]].swapaxes(1, 2)
                values.reshape(*rows.shape, -1)[rows] = 0
            blocks.add(cells, cells, values, coarse, pairs)

    @cached_property
    def _pairs_and_slopes(self) -> tuple[np.ndarray, Kernel]:
        """The pairs (i, j) for which flux i can depend on Xⱼ, and the kernel of those slopes.

        The diagonal is always among the pairs.
        """
        equations, shapes, N = self._equations, self._shapes, self._equations.size
        all_pairs = [(i, j) for i in range(N) for j in range(N)]
        zeros = equations.vanishing(_flux_slopes, *shapes, of=[all_pairs, *self._subjects])
        pairs = []
        for k, (i, j) in enumerate(all_pairs):
            vanishes_on_both_sides = k in zeros and len(all_pairs) + k in zeros
            if i == j or not vanishes_on_both_sides:
                pairs.append((i, j))
        return as_pairs(pairs), equations.kernel(_flux_slopes, *shapes, of=[pairs, *self._subjects])


def _flux_values(equations: Equations, law: Law, subjects: int, *arguments: Any) -> list[Expr]:
    """Build a law's kernel. The `arguments` are so many `subjects`, two traces and the data."""
    first, second, *data = arguments[subjects:]
    flux = law(equations, *arguments[:subjects], entries(first), entries(second), *data)
    return [ufl.as_vector([ufl.as_ufl(entry) for entry in flux])]


def _flux_slopes(
    equations: Equations, pairs: list, law: Law, subjects: int, *arguments: Any
) -> list[Expr]:
    """Build the kernel of a law's derivatives with respect to its traces, as (side, pair)."""
    first, second, *data = arguments[subjects:]
    sides = [[ufl.variable(entry) for entry in entries(trace)] for trace in (first, second)]
    flux = [ufl.as_ufl(entry) for entry in law(equations, *arguments[:subjects], *sides, *data)]
    slopes = [[ufl.diff(flux[i], side[j]) for i, j in pairs] for side in sides]
    return [finite(expand_derivatives(ufl.as_matrix(slopes)))]


def _sizes_of_inputs(kernel: Kernel) -> dict[float, float]:
    """Return the number of entries of each array that a kernel reads, by the array's position."""
    sizes = {}
    for kind, _, details in kernel.program.steps:
        if kind == "input":
            position, _, size = details
            sizes[position] = size
    return sizes


def _faces_per_chunk(faces: Faces) -> int:
    """Return the number of faces that a kernel runs on at once. They fill whole vectors."""
    return lanes() * math.ceil(_POINTS_PER_CHUNK / (lanes() * faces.tables.shape[2]))


def _library(faces: Faces, species: int) -> Library:
    """Return the routines of faces.c, compiled for these sizes."""
    _, functions, points = faces.tables.shape
    return load(
        __file__,
        "faces.c",
        LANES=lanes(),
        CHUNK=_faces_per_chunk(faces),
        N=species,
        SIZE=functions,
        POINTS=points,
    )
