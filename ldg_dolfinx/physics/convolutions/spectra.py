"""Choosing the grid on which a mesh's convolutions are computed.

On a periodic mesh it need only resolve the densities. A wall cuts the operand off, and that jump
makes a layer as wide as the kernel. So with walls the grid must resolve the kernels too.
"""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from dolfinx.mesh import exterior_facet_indices

from ...base import notices
from ...base.errors import InputError, concerning
from ...base.parallel import total
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import Graphs
from ...formulas.symbols import Clock, coordinates
from ...formulas.tracing import Formula
from ...mesh.domain import as_domain
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.faces import Faces
from ...models.model import Model
from ..assembly.packs import WORTH_COMPILING
from ..equations.parts import Parts
from ..problem import Problem
from .forms import Convolutions
from .grid import Grid, periodic_axes
from .kernel_function import KernelFunction, kernel_functions
from .spectrum import UNRESOLVED, Spectrum

_SMALL_TAIL = 0.02
"""A grid as coarse as the cells will do if the kernels pass at most this share of its short waves.
What it misses is then far below the cells' own error."""
_NODES_PER_TAIL = {1: 2**19, 2: 2**18, 3: 2**17}
"""By dimension, a grid with walls is halved while it has fewer nodes than this times the `tail`. So
a kernel is resolved well where that is cheap, and barely where a transform takes milliseconds."""


class Spectra:
    """The `grid` of a mesh, and the `spectra` of the kernels on it. All ranks make it together.

    positive: the indices, among the components, of the convolutions that cannot be negative.
    missed: the share of a convolution's integral that is wrong since the grid misses its layer at
        the walls. It is 0 if the grid resolves all kernels.
    """

    def __init__(self, problem: Problem, faces: Faces) -> None:
        domain, basis = as_domain(problem.domain), faces.basis
        with concerning("convolution"):
            if domain.symmetry:
                raise InputError(f"A convolution needs the whole body, and no {domain.symmetry}.")
            wraps = periodic_axes(domain, faces)
        functions = kernel_functions(problem, wraps)
        walls = _walls_per_volume(basis)

        per_cell, *finer = _intervals_per_cell(problem, basis)
        self._take(Grid(domain, basis, wraps, per_cell), functions)
        if finer and self._tail > _SMALL_TAIL:
            (per_cell,) = finer
            self._take(Grid(domain, basis, wraps, per_cell), functions)
        while walls and self._is_worth_halving():
            per_cell *= 2
            grid = Grid(domain, basis, wraps, per_cell)
            if grid.shape == self.grid.shape:  # The largest cells allow no finer one.
                break
            self._take(grid, functions)

        self.missed = 0.0
        for convolution, K, spectrum in zip(
            problem.convolutions, functions.values(), self.spectra, strict=True
        ):
            if walls and spectrum.tail > UNRESOLVED:
                self._note_missed_layer(convolution.name, K, spectrum, walls)

        traced = Convolutions(problem, coordinates(domain.dimension)[0], Clock())
        self.positive = [
            row
            for row, operand, spectrum in zip(
                traced.rows, traced.operands, self.spectra, strict=True
            )
            if spectrum.is_positive and _is_positive(operand, problem.model)
        ]

    def _take(self, grid: Grid, functions: dict[str, KernelFunction]) -> None:
        self.grid = grid
        self.spectra = []
        for key, K in functions.items():
            with concerning(key):
                self.spectra.append(Spectrum(K, grid))
        self._tail = max(spectrum.tail for spectrum in self.spectra)

    def _is_worth_halving(self) -> bool:
        nodes = max(math.prod(spectrum.padded_shape) for spectrum in self.spectra)
        return nodes < self._tail * _NODES_PER_TAIL[len(self.grid.shape)]

    def _note_missed_layer(
        self, name: str, K: KernelFunction, spectrum: Spectrum, walls: float
    ) -> None:
        """Warn, and add to `missed`. A wall takes up to half of a kernel, a quarter on average."""
        width = float(min(K.reach.max(), self.grid.spacing.max()))
        missed = spectrum.tail * width * walls / 4
        self.missed = max(self.missed, missed)
        notices.warn(
            f"The kernel of '{name}' is too narrow or too singular for this mesh. Within "
            f"{width:.2g} of a wall the convolution is far off, which changes its integral by "
            f"about {missed:.0e} of itself. If that matters, refine the whole mesh."
        )


def _walls_per_volume(basis: Basis) -> float:
    """Return the area of the domain's boundary over its volume."""
    facets = exterior_facet_indices(basis.mesh.topology).astype(np.int32)
    on_this_rank = basis.facet_points(facets).weights.sum(), basis.volumes.sum()
    area, volume = total(basis.comm, on_this_rank)
    return float(area / volume)


def _intervals_per_cell(problem: Problem, basis: Basis) -> list[int]:
    """List one or two grids that may resolve the densities. The last has a spline for each unknown.

    On a line a finer grid is cheap, so it is always used. The coarse grid is not tried with a
    potential, whose derivatives amplify the short waves that it misses.
    """
    if basis.dimension == 1:
        return [2 * (basis.degree + 1)]
    fine = max(basis.degree, 2)
    is_large = basis.unknowns(1) >= WORTH_COMPILING
    return [1, fine] if is_large and problem.medium.potential is None else [fine]


def _is_positive(operand: Formula, model: Model) -> bool:
    """Whether interval arithmetic shows that an operand is negative in no admissible state."""
    parts = Parts(model.entropy)
    lowest = np.where(parts.bounded[: model.size], 0, -np.inf)
    states: dict[Hashable, Any] = dict(enumerate(zip(lowest, parts.ceilings, strict=True)))
    (root,) = Graphs()(operand.expression)
    low, _ = GraphEvaluator([root]).bounds(states)[root]
    return bool(low >= 0)
