"""Where a species can diffuse at all. Samples of A could miss that, so intervals are used."""

from functools import cached_property

import numpy as np

from ...base.parallel import largest
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, Graphs, Node
from ...formulas.graphs.operations import Interval
from ...formulas.rewriting import constants_of
from ...formulas.tracing import varies
from ...mesh.spaces.basis import Basis
from ..equations.equations import Equations


class Mobility:
    """Bounds the diffusion matrix in each cell, over whole ranges of states and times.

    varies: whether A depends on the time, a variable, or a constant that a callback may change.
    """

    def __init__(self, equations: Equations, basis: Basis) -> None:
        self._equations = equations
        self._basis = basis
        self._has_constants = bool(constants_of(equations.A.expression))
        self.varies = self._has_constants or varies(equations.A.expression)

    @property
    def ever(self) -> np.ndarray:
        """Whether a species' row of A can ever be other than 0, as (owned cell, species)."""
        return self._may_be_nonzero.any(axis=2)

    @property
    def drives_others(self) -> np.ndarray:
        """By species, whether another's flux can depend on its gradient anywhere.

        All ranks read it together.
        """
        off_diagonal = self._may_be_nonzero.any(axis=0) & ~np.eye(self._equations.size, dtype=bool)
        return largest(self._basis.comm, off_diagonal.any(axis=0)) > 0

    def bounds(self, densities: np.ndarray, times: tuple[float, float]) -> np.ndarray:
        """Bound |ωA|, with the conductivity, for states up to these magnitudes and between times.

        The result is (owned cell, i, j).
        """
        graphs = self._make_graphs() if self._has_constants else self._lasting_graphs
        N = self._equations.size
        inputs = states_up_to(self._equations, densities) | {TIME: times}
        return largest_magnitudes(graphs, self._basis, inputs).reshape(-1, N, N)

    @cached_property
    def _may_be_nonzero(self) -> np.ndarray:
        """As (owned cell, i, j), whether an entry of A can be other than 0 in any state, ever.

        If A has a constant or a variable, which may become anything, then all can.
        """
        bounds = self.bounds(np.full(self._equations.size, np.inf), (0.0, np.inf))
        return (bounds != 0) | self._has_constants

    @cached_property
    def _lasting_graphs(self) -> list[Node]:
        return self._make_graphs()

    def _make_graphs(self) -> list[Node]:
        """Make a graph of each entry of the matrix that `bounds` is about."""
        equations = self._equations
        # Calling A with other states would hide its tables, and with them their bounds.
        return Graphs()(equations.stretch * equations.scaled(equations.A.expression))


def states_up_to(equations: Equations, densities: np.ndarray) -> dict[object, Interval]:
    """Return each species' admissible interval up to these magnitudes, as a graph's inputs."""
    highest = np.minimum(densities, equations.parts.ceilings)
    lowest = np.where(equations.bounded[: equations.size], 0, -highest)
    return dict(enumerate(zip(lowest, highest, strict=True)))


def largest_magnitudes(roots: list[Node], basis: Basis, inputs: dict) -> np.ndarray:
    """Bound the magnitudes of some graphs at the quadrature's points, as (owned cell, root).

    `inputs` has the intervals of what does not depend on the position.
    """
    evaluator = GraphEvaluator(roots)
    by_cell = np.zeros((basis.owned, len(roots)))
    for points in basis.batches(*basis.rule):
        places = {key: (values, values) for key, values in evaluator.fields_at(points).items()}
        bounds = evaluator.bounds(inputs | places)
        for k, root in enumerate(roots):
            low, high = bounds[root]
            magnitudes = np.maximum(-low, high)
            depends_on_place = np.ndim(magnitudes) > 0
            by_cell[points.cells, k] = magnitudes.max(axis=-1) if depends_on_place else magnitudes
    return by_cell
