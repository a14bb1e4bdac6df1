"""The steady equations as a function of the parameter.

Binding a problem takes as long as a hundred residuals. So it is done at a few values, and the
residuals are interpolated between them. Most parameters enter linearly, and need two.
"""

from collections.abc import Callable, Mapping

import numpy as np

from ...base.errors import InputError
from ...base.parallel import total
from ...formulas.extrapolation import extrapolation
from ...formulas.symbolic import Data
from ...mesh.spaces.reductions import combine
from ...physics.discretization import Discretization
from ...physics.interfaces.context import Context
from ...physics.problem import Problem
from ...physics.scales.scales import Scales
from ...schemes.scheme import Scheme
from ..perturbed import perturbed
from .member import Member, Unknowns

type Setup = Callable[[float], tuple[Problem, Mapping[str, Data]]]
"""The problem and its integrals, for a value of the parameter."""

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


class Family:
    """The parameter is given as `share` of the way from its first value to its last.

    `first` and its `integrals` are for the share 0. `sizes` are the variables'.
    """

    def __init__(
        self,
        setup: Setup,
        ends: tuple[float, float],
        first: Discretization,
        integrals: Mapping[str, Data],
        scales: Scales,
        sizes: np.ndarray,
        scheme: Scheme,
    ) -> None:
        self._setup, self._ends, self.integrals = setup, ends, list(integrals)
        self.scales, self.sizes, self._scheme = scales, sizes, scheme
        self._context = Context(scales.instant, scales)
        self.basis, self.equations, self.volumes = first.basis, first.equations, first.volumes
        self.first = Member(first, integrals, self._context, scheme)
        self.solves_for_density = self.first.operator.solves_for_density
        self._members = {0.0: self.first}
        self._pieces: dict[tuple[float, float], list[float]] = {}

    def value(self, share: float) -> float:
        return float((1 - share) * self._ends[0] + share * self._ends[1])

    def weights(self, share: float, at: Unknowns) -> list[tuple[Member, float, float]]:
        """The members around `share`, with their weights in a value there and in its derivative."""
        low, high = 0.0, 1.0
        while not (nodes := self._nodes(low, high, at)):
            middle = (low + high) / 2
            low, high = (low, middle) if share < middle else (middle, high)
        values = extrapolation(share, nodes)
        step = 1e-5 * (high - low)
        ahead, behind = (extrapolation(share + k * step, nodes) for k in (1, -1))
        slopes = (ahead - behind) / (2 * step)
        return list(zip(map(self._member, nodes), values, slopes - slopes.mean(), strict=True))

    def doubt(self) -> None:
        """Test the interpolation again, since it may not hold for states far from the last."""
        self._pieces = {ends: nodes for ends, nodes in self._pieces.items() if not nodes}

    def _nodes(self, low: float, high: float, at: Unknowns) -> list[float]:
        """Chebyshev points that serve for this piece, or none if it must be halved."""
        if (low, high) not in self._pieces:
            try:
                nodes, trouble = (
                    self._fitting(low, high, at),
                    "the problem jumps with the parameter",
                )
            except InputError as error:  # perhaps only at the far end, as a diffusivity of 0
                nodes, trouble = [], str(error).rstrip(".")
            if not nodes and high - low < _NARROWEST:
                raise Lost(f"near {self.value(low):.6g}, {trouble}")
            self._pieces[low, high] = nodes
        return self._pieces[low, high]

    def noise(self, X: np.ndarray, seed: int = 0) -> np.ndarray:
        """Numbers up to ±1 in the shape of X, whichever rank has a cell."""
        cells = self.basis.mesh.topology.original_cell_index[: len(X), None, None]
        phases = np.arange(X.shape[1] * X.shape[2]).reshape(X.shape[1:]) ** 2
        return np.cos((7.0 + seed) * cells + phases)

    def _fitting(self, low: float, high: float, at: Unknowns) -> list[float]:
        (X, y), comm = at, self.basis.comm
        units = self.first.operator.units(self.scales, self.scales.density)[0]
        rough = Unknowns(
            X + _ROUGHNESS * units[:, None] * self.noise(X) / self.basis.constant,
            y + _ROUGHNESS * self.sizes * np.cos(np.arange(len(y))),
        )

        def residual(share: float) -> np.ndarray:
            """As (cell, quantity, basis function)."""
            member = self._member(share)
            found = member.evaluate(rough)
            numbers = np.r_[
                member.masses, member.initial, member.formulas(found), member.integrals(found)
            ]
            spread = np.broadcast_to(numbers[:, None], (len(X), len(numbers), X.shape[2]))
            return np.ascontiguousarray(np.concatenate([found.loss, found.U, spread], axis=1))

        def norms(values: np.ndarray) -> np.ndarray:
            return np.sqrt(total(comm, (values**2).sum(axis=(0, 2))))

        checked = low + _CHECKED * (high - low)
        right = residual(checked)
        for degree in _DEGREES:
            shares = (1 - np.cos(np.pi * np.arange(degree + 1) / degree).round(15)) / 2
            nodes = (low + shares * (high - low)).tolist()
            values = [residual(node) for node in nodes]
            miss = combine(extrapolation(checked, nodes), values) - right
            scale = norms(values[-1] - values[0]) + 1e-4 * norms(right) + 1e-300
            error = (norms(miss) / scale).max()
            if error <= _ERROR:
                return nodes
            if not error ** (_DEGREES[-1] / degree) <= _ERROR ** (1 - 0.5 / degree) and degree > 1:
                break  # the highest degree would not do either
        return []

    def exact(self, share: float) -> Member:
        """A new one, which is not kept."""
        problem, integrals = self._setup(self.value(share))
        own = perturbed(self.first.discretization, problem)
        return Member(own, integrals, self._context, self._scheme)

    def _member(self, share: float) -> Member:
        if share not in self._members:
            self._members[share] = self.exact(share)
        return self._members[share]
