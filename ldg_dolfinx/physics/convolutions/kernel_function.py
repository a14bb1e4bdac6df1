"""A kernel function K(s) of the offset s = x′ − x: its values, its bounds and its reach."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ...base.errors import InputError, concerning
from ...formulas.compiling.kernel import compile_kernel
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import Graphs
from ...formulas.symbolic import Data, entries
from ...mesh.domain import as_domain
from ..problem import Problem
from .forms import trace_kernel_function

_SAMPLES = 4096
_DECADES = 9
"""K is first sampled at so many random offsets, whose lengths span so many decades."""
_NEGLIGIBLE_TAIL = 1e-13
"""The reach ends where all that lies beyond it is at most this share of ∫|K|."""
_BISECTIONS = 45
"""The logarithm of the reach is found by so many bisections, which is to round-off."""
_SHORTEST_REACH = 1e-12
"""The least reach, as a share of the largest offset."""
_TABLE_SLACK = 1e-9
"""An argument may lie outside a table by this share of its range."""


class KernelFunction:
    """A kernel function for the offsets up to `extents` along each axis.

    Offsets are arrays (axis, …). Nothing here communicates, and all ranks get the same results.

    size: a rough estimate of ∫|K|, which is 0 if the samples have missed all of K.
    reach: by axis, the largest offset at which K counts. It is at most the extent.
    """

    def __init__(self, data: Data, extents: np.ndarray) -> None:
        self.extents = extents
        formula = trace_kernel_function(data, len(extents))
        self._kernel = compile_kernel(lambda s: [formula(entries(s))], extents.shape)
        (self._root,) = Graphs()(formula.expression)
        self._evaluator = GraphEvaluator([self._root])

        random = np.random.default_rng(0)
        shares = np.logspace(-_DECADES, 0, _SAMPLES)
        offsets = extents[:, None] * shares * random.uniform(-1, 1, (len(extents), _SAMPLES))
        values = self(offsets)
        self._check_tables(offsets, values)
        boxes = np.prod(2 * extents) * shares ** len(extents)
        self.size = float(np.mean(np.abs(values) * boxes)) * _DECADES * np.log(10)
        self.reach = np.array([self._reach_along(axis) for axis in range(len(extents))])

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        """Evaluate K. It raises where K is not a number, and gives 0 there beyond the extents."""
        flat = offsets.reshape(len(offsets), -1)
        values = self._kernel(None, flat[None])[0][0]
        is_bad = ~np.isfinite(values)
        if is_bad.any():
            is_needed = (np.abs(flat) <= self.extents[:, None]).all(axis=0)
            is_undefined = np.isnan(values) & is_needed
            if is_undefined.any():
                place = ", ".join(f"{s:.6g}" for s in flat[:, is_undefined.argmax()])
                raise InputError(f"The kernel is not a number at x′ − x = ({place}).")
            values[is_bad & ~is_needed] = 0
        return values.reshape(offsets.shape[1:])

    def largest(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Bound |K| on the boxes with these corners. The bound may be far too high, or infinite."""
        boxes: dict[Hashable, Any] = dict(enumerate(zip(lower, upper, strict=True)))
        low, high = self._evaluator.bounds(boxes)[self._root]
        return np.broadcast_to(np.maximum(-low, high), lower.shape[1:])

    def _reach_along(self, axis: int) -> float:
        """Find the offset along an axis beyond which K is negligible, by interval arithmetic."""
        extents = self.extents
        allowed = _NEGLIGIBLE_TAIL * self.size / np.prod(2 * extents)

        def is_negligible_beyond(offset: float) -> bool:
            # These are the two slabs at the ends of the axis.
            upper = np.tile(extents[:, None], 2)
            lower = -upper
            lower[axis, 0], upper[axis, 1] = offset, -offset
            return bool((self.largest(lower, upper) <= allowed).all())

        near, far = _SHORTEST_REACH * extents[axis], extents[axis]
        if not is_negligible_beyond(far):
            return float(far)
        for _ in range(_BISECTIONS):
            middle = np.sqrt(near * far)
            if is_negligible_beyond(middle):
                far = middle
            else:
                near = middle
        return float(far)

    def _check_tables(self, offsets: np.ndarray, values: np.ndarray) -> None:
        """Raise if K goes on beyond the end of a table, with the table's last value."""
        by_node = self._evaluator.values(dict(enumerate(offsets)))
        for node in self._evaluator.nodes:
            if node.kind != "table":
                continue
            for axis, operand in enumerate(node.operands):
                arguments = np.broadcast_to(by_node[operand], values.shape)
                is_beyond = node.detail.beyond(axis, arguments, _TABLE_SLACK)
                is_lacking = is_beyond & (by_node[node] != 0) & (values != 0)
                if is_lacking.any():
                    raise InputError(
                        f"{node.detail.complaint(axis, arguments[is_lacking][-1])} Let the table "
                        "end with a value of 0, or limit the kernel with where."
                    )


def kernel_functions(problem: Problem, wraps: np.ndarray) -> dict[str, KernelFunction]:
    """Make each convolution's function, under the key by which its faults are reported.

    `wraps` says of each axis whether it is periodic. The offsets then reach half way around.
    """
    lengths = np.ptp(as_domain(problem.domain).bounds, axis=0)
    functions = {}
    for number, convolution in enumerate(problem.convolutions, 1):
        key = f"convolution[{number}].kernel"
        with concerning(key):
            functions[key] = KernelFunction(
                convolution.kernel, np.where(wraps, lengths / 2, lengths)
            )
    return functions
