"""The distance in L¹ between the densities of two passes, on different meshes."""

from dataclasses import dataclass

import numpy as np
from basix import CellType

from ...base.parallel import total
from ...mesh.layout import Layout, geometry_element
from ...mesh.lines import Lines
from ...mesh.spaces.basis import element
from ...physics.discretization import Discretization
from ...physics.interfaces.state import State


@dataclass(frozen=True)
class Samples:
    """W of this `degree` at some `times`, as in a `Reading`, in the layout's order."""

    degree: int
    times: list[float]
    W: list[np.ndarray]


@dataclass(frozen=True)
class Earlier:
    """The `samples` of the pass before the one on this `layout`. They are on a grid with these
    `lines`, or else on the layout's parents."""

    samples: Samples
    layout: Layout
    lines: Lines | None

    def distances(self, discretization: Discretization, state: State, time: float) -> np.ndarray:
        """By species, from the sample of that `time`. All ranks must call it together."""
        basis, W = discretization.basis, self.samples.W[self.samples.times.index(time)]
        rows, sums = basis.mesh.topology.original_cell_index, np.zeros(W.shape[1])
        for points in basis.batches(*basis.rule):
            old = self._at(W, basis.cell, basis.rule[0], rows[points.cells])
            (before,), (now,) = (
                discretization.density(points, w, at=state.instant)
                for w in (old, basis.at_points(state.W[points.cells]))
            )
            sums += np.einsum(
                "ciq,cq->i", np.abs(now - before), discretization.weights[points.cells]
            )
        return total(basis.comm, sums)

    def _at(
        self, W: np.ndarray, cell: CellType, points: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """The earlier w at reference `points` of these cells, as (cell, species, point)."""
        layout = self.layout
        shares = geometry_element(layout.kind, 1).tabulate(0, points)[0, :, :, 0]
        if self.lines:
            cells, places = self.lines.locate(shares @ layout.nodes[rows])
        else:
            cells, places = layout.parents[rows, None], shares @ layout.corners[rows]
        polynomials = element(cell, self.samples.degree).basix_element
        table = polynomials.tabulate(0, places.reshape(-1, layout.dimension))
        return np.vecdot(W[cells], table.reshape(*places.shape[:2], 1, W.shape[2])).mT
