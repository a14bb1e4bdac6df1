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

_TIMES, _PLACES = 1025, 16
_OVERSHOOT = 1e-2
"""The share of a table's range by which a computed density may pass its end."""


class TableUse:
    """One interpolation in a datum. Where the datum does not depend on it, any argument will do."""

    def __init__(self, datum: Datum, node: Node, basis: Basis) -> None:
        self._datum, self._node, self._basis = datum, node, basis
        self._program, self.of_state = GraphEvaluator(datum.roots), On.STATE in node.depends

    def check(self, end: float | None) -> None:
        """Refuse positions and times that the table lacks. Without an `end`, it may run out."""
        fields = self._program.fields_at(self._points)
        count = self._points.weights.size
        some = np.linspace(0, count - 1, min(_PLACES, count)).astype(int)
        few = {key: values.ravel()[some, None] for key, values in fields.items()}
        trials = [fields | {TIME: np.float64(time)} for time in {0.0, end or 0.0}]
        trials.append(few | {TIME: np.linspace(0, end or 0, _TIMES)})
        with collective(self._basis.comm):
            for inputs in trials:
                if complaint := self._complaint(inputs, 1e-9):
                    raise InputError(
                        f"{complaint} Check the units, add rows, or limit its argument in the "
                        f"{self._datum.name} with min, max or where."
                    )

    def watch(self, time: float, densities: Callable[[Points], np.ndarray]) -> bool:
        """Warn, and return True, if these densities have left the table."""
        inputs, rho = self._program.fields_at(self._points), densities(self._points)
        for leaf in (leaf for leaf in self._program.inputs if leaf.depends == On.STATE):
            inputs[leaf.detail] = rho[:, leaf.detail]
        mine = self._complaint(inputs | {TIME: np.float64(time)}, _OVERSHOOT)
        complaint = next(filter(None, self._basis.comm.allgather(mine)), None)
        if complaint:
            notices.warn(
                f"{complaint} From t = {time:.6g} on, the {self._datum.name} uses the value at the "
                "table's end there. Add rows."
            )
        return bool(complaint)

    @cached_property
    def _points(self) -> Points:
        return self._datum.points(self._basis)

    def _complaint(self, inputs: dict[Hashable, Any], slack: float) -> str | None:
        table, values = self._node.detail, self._program.values(inputs)
        for axis, z in enumerate(values[operand] for operand in self._node.operands):
            beyond = table.beyond(axis, z, slack)
            if beyond.any():
                exact = {key: (value, value) for key, value in inputs.items()}
                bounds = self._program.bounds(exact, {self._node: ANYTHING})
                users = [root for root in self._datum.roots if self._node in walk([root])]
                z, needed = np.broadcast_arrays(
                    z, beyond & (sum(np.less(*bounds[root]) for root in users) > 0)
                )
                if needed.any():
                    z = z[needed]
                    return table.complaint(axis, z[np.abs(z - table.axes[axis].mean()).argmax()])
        return None


def table_uses(data: list[Datum], basis: Basis) -> list[TableUse]:
    return [TableUse(d, n, basis) for d in data for n in walk(d.roots) if n.kind == "table"]
