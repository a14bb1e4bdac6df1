"""Where a species can diffuse at all. Samples of A could miss that, and intervals cannot."""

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
    """`varies` says whether A depends on the time, or on a constant that a callback may change."""

    def __init__(self, equations: Equations, basis: Basis) -> None:
        self._equations, self._basis = equations, basis
        self._open = bool(constants_of(equations.A.expression))
        self.varies = self._open or varies(equations.A.expression)

    @property
    def ever(self) -> np.ndarray:
        """By cell and species, whether its row of A can be other than 0 in any state."""
        return self._entries.any(axis=2)

    @property
    def is_felt(self) -> np.ndarray:
        """By species, whether another's flux can depend on its gradient anywhere."""
        across = self._entries.any(axis=0) & ~np.eye(self._equations.size, dtype=bool)
        return largest(self._basis.comm, across.any(axis=0)) > 0

    @cached_property
    def _entries(self) -> np.ndarray:
        return (self.bounds(np.full(self._equations.size, np.inf), (0.0, np.inf)) != 0) | self._open

    def bounds(self, densities: np.ndarray, times: tuple[float, float]) -> np.ndarray:
        """On |ωA| as (cell, i, j), for states up to these magnitudes."""
        roots = self._graph() if self._open else self._roots
        N = self._equations.size
        inputs = states_up_to(self._equations, densities) | {TIME: times}
        return largest_magnitudes(roots, self._basis, inputs).reshape(-1, N, N)

    @cached_property
    def _roots(self) -> list[Node]:
        return self._graph()

    def _graph(self) -> list[Node]:
        equations = self._equations
        # Calling A with other states would hide its tables, and with them their bounds.
        return Graphs()(equations.stretch * equations.scaled(equations.A.expression))


def states_up_to(equations: Equations, densities: np.ndarray) -> dict[object, Interval]:
    """The admissible box of states with these largest magnitudes, as a program's inputs."""
    highest = np.minimum(densities, equations.parts.ceilings)
    lowest = np.where(equations.bounded[: equations.size], 0, -highest)
    return dict(enumerate(zip(lowest, highest, strict=True)))


def largest_magnitudes(roots: list[Node], basis: Basis, inputs: dict) -> np.ndarray:
    """As (cell, root), at the quadrature's points, for these intervals of the other inputs."""
    program, found = GraphEvaluator(roots), np.zeros((basis.owned, len(roots)))
    for points in basis.batches(*basis.rule):
        places = {key: (values, values) for key, values in program.fields_at(points).items()}
        bounds = program.bounds(inputs | places)
        for k, root in enumerate(roots):
            magnitudes = np.maximum(-bounds[root][0], bounds[root][1])
            found[points.cells, k] = magnitudes.max(axis=-1) if np.ndim(magnitudes) else magnitudes
    return found
