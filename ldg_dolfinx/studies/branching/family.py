"""The steady equations as a function of the parameter.

Setting up a problem takes as long as hundreds of residuals. So it is done at a few values, and the
residuals are interpolated between them. Most parameters enter linearly, and need two.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...discrete.discretization import Discretization
from ...discrete.scales import Scales
from ...edge.constants import TRACE
from ...edge.parts import Parts
from ...edge.scheme import EdgeScheme
from ...errors import InputError
from ...parallel import total
from ...problem import Problem
from ...stepping import formulas
from ...systems.reduced import PaperScheme
from ...systems.scheme import Scheme
from ..twins import twin_of

_ERROR = 1e-8
"""Of an interpolated residual, relative to its change between the nodes."""
_DEGREES = (1, 2, 4, 8)
_NARROWEST = 1e-5
"""Of the range. What needs narrower pieces is not smooth in the parameter."""
_CHECKED = 0.381966
"""Where in a piece the interpolation is tested: at no node, and in no symmetric place."""
_ROUGHNESS = 3e-3
"""A state is disturbed by this share for the test, or an equilibrium would pass any."""


class Lost(Exception):
    """A branch cannot go on, on any rank. The argument says why."""


@dataclass(frozen=True)
class Member:
    """`masses` are those of its initial datum."""

    discretization: Discretization
    scheme: Scheme[Any]
    masses: np.ndarray


class Family:
    """The parameter is given as `share` of the way from its first value to its last."""

    def __init__(
        self,
        problem: Callable[[float], Problem],
        ends: tuple[float, float],
        first: Discretization,
        scales: Scales,
        *,
        edge: bool,
        time: float,
    ) -> None:
        self._problem, self._ends, self._first = problem, ends, first
        self.scales, self.edge, self._time = scales, edge, time
        self.basis, self.physics, self.volumes = first.basis, first.physics, first.volumes
        self._members = {0.0: self._member_of(first)}
        self._pieces: dict[tuple[float, float], list[float]] = {}
        self.first = self._members[0.0]

    def value(self, share: float) -> float:
        return float((1 - share) * self._ends[0] + share * self._ends[1])

    def weights(self, share: float, X: np.ndarray) -> list[tuple[Member, float, float]]:
        """The members around `share`, with their weights in a value there and in its derivative."""
        low, high = 0.0, 1.0
        while not (nodes := self._nodes(low, high, X)):
            middle = (low + high) / 2
            low, high = (low, middle) if share < middle else (middle, high)
        values = formulas.extrapolation(share, nodes)
        step = 1e-5 * (high - low)
        ahead, behind = (formulas.extrapolation(share + k * step, nodes) for k in (1, -1))
        slopes = (ahead - behind) / (2 * step)
        return list(zip(map(self._member, nodes), values, slopes - slopes.mean(), strict=True))

    def _nodes(self, low: float, high: float, X: np.ndarray) -> list[float]:
        """Chebyshev points that serve for this piece, or none if it must be halved."""
        if (low, high) not in self._pieces:
            try:
                nodes, trouble = self._fitting(low, high, X), "the problem jumps with the parameter"
            except InputError as error:  # perhaps only at the far end, as a diffusivity of 0
                nodes, trouble = [], str(error).rstrip(".")
            if not nodes and high - low < _NARROWEST:
                raise Lost(f"near {self.value(low):.6g}, {trouble}")
            self._pieces[low, high] = nodes
        return self._pieces[low, high]

    def _fitting(self, low: float, high: float, X: np.ndarray) -> list[float]:
        cells = self.basis.mesh.topology.original_cell_index[: len(X), None, None]
        noise = np.cos(7.0 * cells + np.arange(X.shape[1] * X.shape[2]).reshape(X.shape[1:]) ** 2)
        units = self.first.scheme.units(self.scales.density)[0]
        rough = X + _ROUGHNESS * units[:, None] * noise / self.basis.constant

        def residual(share: float) -> np.ndarray:
            member = self._member(share)
            found = member.scheme.evaluate(rough)
            return np.array([found.loss, found.U, np.broadcast_to(member.masses[:, None], X.shape)])

        def norms(values: np.ndarray) -> np.ndarray:
            return np.sqrt(total(self.basis.comm, (values**2).sum(axis=(1, 3))))

        checked = low + _CHECKED * (high - low)
        right = residual(checked)
        for degree in _DEGREES:
            shares = (1 - np.cos(np.pi * np.arange(degree + 1) / degree).round(15)) / 2
            nodes = (low + shares * (high - low)).tolist()
            values = [residual(node) for node in nodes]
            miss = formulas.combine(formulas.extrapolation(checked, nodes), values) - right
            scale = norms(values[-1] - values[0]) + 1e-4 * norms(right) + 1e-300
            error = (norms(miss) / scale).max()
            if error <= _ERROR:
                return nodes
            if not error ** (_DEGREES[-1] / degree) <= _ERROR ** (1 - 0.5 / degree) and degree > 1:
                break  # the highest degree would not do either
        return []

    def _member(self, share: float) -> Member:
        if share not in self._members:
            twin = twin_of(self._first, self._problem(self.value(share)))
            self._members[share] = self._member_of(twin)
        return self._members[share]

    def _member_of(self, discretization: Discretization) -> Member:
        scheme: PaperScheme | EdgeScheme
        if self.edge:
            scheme = EdgeScheme(
                discretization, Parts(discretization.physics.entropy), self.scales, TRACE
            )
            scheme.drop_barrier()
        else:
            scheme = PaperScheme(discretization, self.scales)
        scheme.constraints.pins = False
        scheme.set_time(self._time)
        masses = total(self.basis.comm, self.basis.masses(discretization.initial.moments))
        return Member(discretization, scheme, masses)
