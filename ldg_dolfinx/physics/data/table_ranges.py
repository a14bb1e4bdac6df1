"""Finding out whether a table is needed outside its range."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np

from ...base import notices
from ...base.errors import InputError
from ...base.parallel import collective
from ...formulas.graphs.evaluator import ANYTHING, GraphEvaluator
from ...formulas.graphs.graph import TIME, Node, On, walk
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.points import Points
from .inventory import Datum

_SAMPLED_TIMES = 1025
"""Between the start and the end of a run, a table's arguments are checked at so many times."""
_SAMPLED_PLACES = 16
"""At those times, they are checked at only so many of each rank's points."""
_ROUND_OFF = 1e-9
"""The share of a table's range by which a position or a time may pass its end."""
_OVERSHOOT = 1e-2
"""The same for a computed density."""


class TableUse:
    """One interpolation in a datum. Where the datum does not depend on it, any argument will do.

    All ranks call its methods together.

    of_state: whether its arguments depend on the solution, so that they cannot be checked ahead.
    """

    def __init__(self, datum: Datum, node: Node, basis: Basis) -> None:
        self._datum = datum
        self._node = node
        self._basis = basis
        self._evaluator = GraphEvaluator(datum.roots)
        self.of_state = On.STATE in node.depends

    def check(self, end: float | None) -> None:
        """Refuse positions and times that the table lacks. Without an `end`, only t = 0 counts."""
        everywhere = self._evaluator.fields_at(self._points)
        count = self._points.weights.size
        chosen = np.linspace(0, count - 1, min(_SAMPLED_PLACES, count)).astype(int)
        at_a_few_places = {key: values.ravel()[chosen, None] for key, values in everywhere.items()}
        trials = [everywhere | {TIME: np.float64(time)} for time in {0.0, end or 0.0}]
        trials.append(at_a_few_places | {TIME: np.linspace(0, end or 0, _SAMPLED_TIMES)})
        with collective(self._basis.comm):
            for inputs in trials:
                if complaint := self._complaint(inputs, _ROUND_OFF):
                    raise InputError(
                        f"{complaint} Check the units, add rows, or limit its argument in the "
                        f"{self._datum.name} with min, max or where."
                    )

    def watch(self, time: float, densities: Callable[[Points], np.ndarray]) -> bool:
        """Warn, and return True, if the densities have left the table.

        `densities(points)` gives them as (cell, species, point).
        """
        inputs = self._evaluator.fields_at(self._points)
        rho = densities(self._points)
        for node in self._evaluator.inputs:
            if node.depends == On.STATE:
                inputs[node.detail] = rho[:, node.detail]
        on_this_rank = self._complaint(inputs | {TIME: np.float64(time)}, _OVERSHOOT)
        complaints = [text for text in self._basis.comm.allgather(on_this_rank) if text]
        if complaints:
            notices.warn(
                f"{complaints[0]} From t = {time:.6g} on, the {self._datum.name} uses the value at "
                "the table's end there. Add rows."
            )
        return bool(complaints)

    @cached_property
    def _points(self) -> Points:
        return self._datum.points(self._basis)

    def _complaint(self, inputs: dict[Hashable, Any], slack: float) -> str | None:
        """Return a sentence if the inputs pass the table's range by more than the share `slack`."""
        table = self._node.detail
        values = self._evaluator.values(inputs)
        for axis, operand in enumerate(self._node.operands):
            is_beyond = table.beyond(axis, values[operand], slack)
            if not is_beyond.any():
                continue
            is_lacking = is_beyond & self._is_needed(inputs)
            arguments, is_lacking = np.broadcast_arrays(values[operand], is_lacking)
            if is_lacking.any():
                lacking = arguments[is_lacking]
                furthest = lacking[np.abs(lacking - table.axes[axis].mean()).argmax()]
                return table.complaint(axis, furthest)
        return None

    def _is_needed(self, inputs: dict[Hashable, Any]) -> np.ndarray:
        """Say at which inputs the datum is uncertain if the table may have any value."""
        as_intervals = {key: (value, value) for key, value in inputs.items()}
        bounds = self._evaluator.bounds(as_intervals, {self._node: ANYTHING})
        is_needed = np.asarray(False)
        for root in self._datum.roots:
            if self._node in walk([root]):
                low, high = bounds[root]
                is_needed = is_needed | (low < high)
        return is_needed


def table_uses(data: list[Datum], basis: Basis) -> list[TableUse]:
    """List all interpolations of tables in these data."""
    return [
        TableUse(datum, node, basis)
        for datum in data
        for node in walk(datum.roots)
        if node.kind == "table"
    ]
