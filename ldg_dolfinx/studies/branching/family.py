"""The steady equations as a function of the parameter.

Binding a problem takes as long as a hundred residuals. So it is done at a few values, and the
residuals are interpolated between them. Most parameters enter linearly, and need two.

Throughout this folder, the parameter is given as its `share` of the way from its first value to its
last.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ...base.parallel import total
from ...formulas.extrapolation import extrapolation
from ...formulas.symbolic import Data
from ...mesh.spaces.reductions import combine
from ...physics.discretization import Discretization
from ...physics.interfaces.context import Context
from ...physics.scales.scales import Scales
from ...schemes.scheme import Scheme
from ..meshing.held import Setup
from ..perturbed import perturbed
from .member import Member, Unknowns

_INTERPOLATION_ERROR = 1e-8
"""The error allowed in an interpolated residual, relative to its change between the nodes."""
_LEAST_CHANGE = 1e-4
"""This share of the residual itself is added to that change, which may be 0."""
_DEGREES = (1, 2, 4, 8)
"""The degrees of interpolation that are tried in a piece of the range, before it is halved."""
_NARROWEST_PIECE = 1e-5
"""What needs pieces of a smaller share of the range is not smooth in the parameter."""
_TESTED_AT = 0.381966
"""Where in a piece the interpolation is tested: at no node, and in no symmetric place."""
_DISTURBANCE = 3e-3
"""A state is disturbed by this share for the test, or an equilibrium would pass any."""
_DIFFERENCE_STEP = 1e-5
"""The share of a piece over which the weights are differenced for their derivatives."""


class Lost(Exception):
    """A branch cannot go on, on any rank. The argument says why."""


class WeightedMember(NamedTuple):
    """A member, with its `weight` in an interpolated value and its `slope` in the derivative."""

    member: Member
    weight: float
    slope: float


class Family:
    """The problems for all values of the parameter. All ranks must use it together.

    first: the member for the share 0.
    integral_names: those of the user's integrals.
    scales: those that all members are evaluated with.
    units: by species, the unit of the scheme's coordinates.
    variable_units: the same by variable.
    """

    def __init__(
        self,
        setup: Setup[float],
        ends: tuple[float, float],
        first: Discretization,
        integrals: Mapping[str, Data],
        scales: Scales,
        variable_units: np.ndarray,
        scheme: Scheme,
    ) -> None:
        self._setup = setup
        self._ends = ends
        self._scheme = scheme
        self._context = Context(scales.instant, scales)
        self.first = Member(first, integrals, self._context, scheme)
        self.integral_names = list(integrals)
        self.scales = scales
        self.units = self.first.operator.units(scales, scales.density)[0]
        self.variable_units = variable_units
        self.basis = first.basis
        self.equations = first.equations
        self.volumes = first.volumes
        self.solves_for_density = self.first.operator.solves_for_density
        self._members = {0.0: self.first}
        self._nodes_of_pieces: dict[tuple[float, float], list[float]] = {}

    def value(self, share: float) -> float:
        """The value of the parameter at this share of its range."""
        return float((1 - share) * self._ends[0] + share * self._ends[1])

    def members_around(self, share: float, unknowns: Unknowns) -> list[WeightedMember]:
        """The members that interpolate the equations at this share, near these unknowns."""
        low, high = 0.0, 1.0
        nodes = self._nodes(low, high, unknowns)
        while not nodes:
            middle = (low + high) / 2
            low, high = (low, middle) if share < middle else (middle, high)
            nodes = self._nodes(low, high, unknowns)
        weights = extrapolation(share, nodes)
        step = _DIFFERENCE_STEP * (high - low)
        ahead, behind = extrapolation(share + step, nodes), extrapolation(share - step, nodes)
        slopes = (ahead - behind) / (2 * step)
        slopes = slopes - slopes.mean()  # A constant has no derivative, whatever the round-off.
        return list(map(WeightedMember, map(self._member, nodes), weights, slopes))

    def retest_interpolation(self) -> None:
        """Have each piece tested anew, since its nodes may not serve for states far from the last.

        A piece that had to be halved stays so.
        """
        self._nodes_of_pieces = {
            piece: nodes for piece, nodes in self._nodes_of_pieces.items() if not nodes
        }

    def new_member(self, share: float) -> Member:
        """Bind the problem at exactly this share. The member is not kept."""
        problem, integrals = self._setup(self.value(share))
        discretization = perturbed(self.first.discretization, problem)
        return Member(discretization, integrals, self._context, self._scheme)

    def noise(self, X: np.ndarray, seed: int = 0) -> np.ndarray:
        """Numbers up to ±1 in the shape of X, which do not depend on which rank has a cell."""
        cells = self.basis.mesh.topology.original_cell_index[: len(X), None, None]
        phases = np.arange(X.shape[1] * X.shape[2]).reshape(X.shape[1:]) ** 2
        return np.cos((7.0 + seed) * cells + phases)

    def _member(self, share: float) -> Member:
        if share not in self._members:
            self._members[share] = self.new_member(share)
        return self._members[share]

    def _nodes(self, low: float, high: float, unknowns: Unknowns) -> list[float]:
        """The nodes for the piece from `low` to `high`, or none if it must be halved."""
        if (low, high) not in self._nodes_of_pieces:
            trouble = "the problem jumps with the parameter"
            try:
                nodes = self._find_nodes(low, high, unknowns)
            except InputError as error:  # It may be only at the far end, as a diffusivity of 0.
                nodes, trouble = [], str(error).rstrip(".")
            if not nodes and high - low < _NARROWEST_PIECE:
                raise Lost(f"near {self.value(low):.6g}, {trouble}")
            self._nodes_of_pieces[low, high] = nodes
        return self._nodes_of_pieces[low, high]

    def _find_nodes(self, low: float, high: float, unknowns: Unknowns) -> list[float]:
        """The fewest Chebyshev points that interpolate well enough in a piece, or none."""
        X, y = unknowns
        disturbed = Unknowns(
            X + _DISTURBANCE * self.units[:, None] * self.noise(X) / self.basis.constant,
            y + _DISTURBANCE * self.variable_units * np.cos(np.arange(len(y))),
        )

        def norms(values: np.ndarray) -> np.ndarray:
            return np.sqrt(total(self.basis.comm, (values**2).sum(axis=(0, 2))))

        tested = low + _TESTED_AT * (high - low)
        exact = self._interpolated_terms(tested, disturbed)
        for degree in _DEGREES:
            in_piece = (1 - np.cos(np.pi * np.arange(degree + 1) / degree).round(15)) / 2
            nodes = (low + in_piece * (high - low)).tolist()
            at_nodes = [self._interpolated_terms(node, disturbed) for node in nodes]
            miss = combine(extrapolation(tested, nodes), at_nodes) - exact
            changes = norms(at_nodes[-1] - at_nodes[0]) + _LEAST_CHANGE * norms(exact) + 1e-300
            error = (norms(miss) / changes).max()
            if error <= _INTERPOLATION_ERROR:
                return nodes
            # The error is taken to fall geometrically with the degree.
            with_highest_degree = error ** (_DEGREES[-1] / degree)
            is_promising = with_highest_degree <= _INTERPOLATION_ERROR ** (1 - 0.5 / degree)
            if degree > 1 and not is_promising:
                break
        return []

    def _interpolated_terms(self, share: float, unknowns: Unknowns) -> np.ndarray:
        """All that is ever interpolated, for one member, as (owned cell, term, basis function).

        The terms that are single numbers are repeated in all cells.
        """
        member = self._member(share)
        evaluation = member.evaluate(unknowns)
        numbers = np.r_[
            member.initial_masses,
            member.initial_variables,
            member.formulas(evaluation),
            member.integrals(evaluation),
        ]
        cells, _, modes = unknowns.X.shape
        repeated = np.broadcast_to(numbers[:, None], (cells, len(numbers), modes))
        terms = np.concatenate([evaluation.loss, evaluation.U, repeated], axis=1)
        return np.ascontiguousarray(terms)
