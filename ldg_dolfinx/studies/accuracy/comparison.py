"""The distance in L¹ between the densities of two passes, on different meshes."""

from dataclasses import dataclass

import numpy as np
from basix import CellType

from ...base.parallel import total
from ...mesh.layout import Layout, geometry_element
from ...mesh.lines import GridLines
from ...mesh.spaces.basis import element
from ...physics.discretization import Discretization
from ...physics.interfaces.state import State
from .surfaces import SurfaceSamples


@dataclass(frozen=True)
class Samples:
    """The solution of a pass at some of its outputs, which the next pass is compared with.

    times: those of the outputs, with infinity for the end, which may differ from pass to pass.
    W: for each time, the coefficients of w for this `degree`, as (cell of the layout, species or
        field, basis function).
    surface: the densities on the problem's surfaces, if it has any.
    """

    degree: int
    times: list[float]
    W: list[np.ndarray]
    surface: SurfaceSamples | None = None


@dataclass(frozen=True)
class EarlierDensities:
    """The `samples` of the pass before, as seen from the present pass's `layout`.

    They are on a grid with these `lines`, or else on the parents of the layout's cells.
    """

    samples: Samples
    layout: Layout
    lines: GridLines | None

    def distances(self, discretization: Discretization, state: State, time: float) -> np.ndarray:
        """By species and field, the distance in L¹ of the state from the sample of that `time`.

        All ranks must call it together.
        """
        basis = discretization.basis
        earlier_W = self.samples.W[self.samples.times.index(time)]
        in_layout = basis.mesh.topology.original_cell_index
        distances = np.zeros(earlier_W.shape[1])
        for points in basis.batches(*basis.rule):
            earlier_w = self._w_at(earlier_W, basis.cell, basis.rule[0], in_layout[points.cells])
            w = basis.at_points(state.W[points.cells])
            (before,) = discretization.density(points, earlier_w, at=state.instant)
            (now,) = discretization.density(points, w, at=state.instant)
            weights = discretization.weights[points.cells]
            distances += np.einsum("ciq,cq->i", np.abs(now - before), weights)
        return total(basis.comm, distances)

    def _w_at(
        self, W: np.ndarray, cell_type: CellType, points: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """The earlier w at reference `points` of these layout cells, as (cell, species, point)."""
        layout = self.layout
        vertex_weights = geometry_element(layout.kind, 1).tabulate(0, points)[0, :, :, 0]
        if self.lines:
            earlier_cells, earlier_points = self.lines.locate(vertex_weights @ layout.nodes[cells])
        else:
            earlier_cells = layout.parents[cells, None]
            earlier_points = vertex_weights @ layout.corners[cells]
        polynomials = element(cell_type, self.samples.degree).basix_element
        table = polynomials.tabulate(0, earlier_points.reshape(-1, layout.dimension))
        table = table.reshape(*earlier_points.shape[:2], 1, W.shape[2])
        return np.vecdot(W[earlier_cells], table).mT
