"""What a diagram needs of a point: its state, its numbers, and how well the mesh resolves it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...base.parallel import largest, total
from ...base.thresholds import FED, NEGLIGIBLE
from ...mesh.spaces import reference
from ...physics.interfaces.context import Stage
from ...physics.interfaces.state import SUPPLIERS, State
from ...physics.measuring.estimate import Estimator
from ...schemes.state_builder import StateBuilder
from .equations import SteadyEquations
from .member import Member
from .walker import SteadyPoint

_ZERO_MEAN = 1e-9
"""A cell's mean counts as 0 within this share of the size."""
_ROUGH_MODE = 0.2
"""The share of a mode that may lie in the highest degree. Beyond, its rate is some % off."""
_NO_PART_IN_CELLS = 1e-3**4
"""A mode with a smaller sum of squares in the cells is one of the variables alone."""
_INTERPOLATED = ("W", "U", "mass", "lowest", "highest")
"""The fields of a state that are interpolated between the members. The rest is the nearest's."""


class ExaminedPoint(NamedTuple):
    """A point of a branch, as it is stored and tabulated.

    reported: the mass, the minimum and the maximum of the user's densities, as (species, 3).
    integrals: the values of the user's.
    error: the estimate of the relative error in space in L², for the worst species or field.
    errors_by_cell: each owned cell's largest share of such an error in L¹.
    """

    state: State
    reported: np.ndarray
    integrals: np.ndarray
    error: float
    errors_by_cell: np.ndarray


class PointExaminer:
    """Examines the solutions and the modes of these equations. All ranks must use it together."""

    def __init__(self, steady: SteadyEquations) -> None:
        self._steady = steady
        self._family = steady.family
        self._comm = steady.comm
        self._tools: dict[Member, tuple[StateBuilder, Estimator]] = {}

    def examine(self, point: SteadyPoint) -> ExaminedPoint:
        """Make the state of a point, and estimate its error."""
        unknowns = self._steady.unknowns(point.z)
        members, weights, _ = zip(*self._steady.members(point.z), strict=True)
        nothing_supplied = np.zeros((len(SUPPLIERS), unknowns.X.shape[1]))
        states, reported, integrals = [], [], []
        for member in members:
            evaluation = member.evaluate(unknowns)
            stage = Stage(replace(evaluation.iterate.context, tau=0.0), unknowns.X)
            builder, _ = self._tools_of(member)
            state = builder.state(member.operator, evaluation, stage, nothing_supplied)
            states.append(state)
            reported.append(member.discretization.reported(state.mass, state.lowest, state.highest))
            integrals.append(member.integrals(evaluation))

        nearest = int(np.argmax(weights))
        error, errors_by_cell = self._errors(members[nearest], states[nearest])
        interpolated: dict[str, Any] = {
            name: np.tensordot(weights, [getattr(state, name) for state in states], 1)
            for name in _INTERPOLATED
        }
        return ExaminedPoint(
            # The time is not 0, or the state's checkpoint would pass for one without a step.
            state=states[nearest].with_time(1.0)._replace(**interpolated),
            reported=np.tensordot(weights, reported, 1),
            integrals=np.dot(weights, integrals),
            error=error,
            errors_by_cell=errors_by_cell,
        )

    def lowest_means(self, z: np.ndarray) -> np.ndarray:
        """By part, the least mean of a cell, over the size.

        It is 0 for a part that is gone everywhere, and 1 for one that cannot pass a bound.
        """
        family, parts = self._family, self._family.equations.parts
        if not family.solves_for_density:
            return np.ones(parts.count)
        U = family.first.evaluate(self._steady.unknowns(z)).U
        means = parts.of(family.basis.integrals(U) / family.volumes[:, None])
        means = means / parts.sizes(family.scales.density)
        extremes = np.max([-means, np.abs(means)], axis=1, initial=-np.inf)
        deficits, magnitudes = largest(self._comm, extremes)
        lowest = np.where(magnitudes > _ZERO_MEAN, -deficits, 0)
        return np.where(parts.bounded, lowest, 1)

    def is_admissible(self, z: np.ndarray) -> bool:
        """Whether each cell's mean is within the bounds. The edge scheme's need not be."""
        return not self._family.solves_for_density or self.lowest_means(z).min() > -_ZERO_MEAN

    def is_rough(self, mode: np.ndarray) -> bool:
        """Whether the mesh is too coarse for a mode, by its part in the highest degrees."""
        basis, p = self._family.basis, self._family.basis.degree
        squares = (self._steady.coordinates(np.abs(mode)) / self._family.units[:, None]) ** 2
        degrees = reference.degrees(basis.cell, p)
        sums = [
            squares[..., degrees >= p].sum(),
            squares[..., degrees == p - 1].sum(),
            squares.sum(),
        ]
        in_highest, in_next, in_all = total(self._comm, sums)
        if in_all < _NO_PART_IN_CELLS:
            return False
        # A wave that fits the cells lacks every other degree. A cosine has this in the highest.
        expected = (in_next / in_all) ** (p / (p - 1)) / 4 if p > 1 else 0
        return bool(max(in_highest / in_all, expected) > _ROUGH_MODE**2)

    def _errors(self, member: Member, state: State) -> tuple[float, np.ndarray]:
        """The `error` and the `errors_by_cell` of a member's state."""
        scales, volumes = self._family.scales, self._family.volumes
        _, estimator = self._tools_of(member)
        # These are the integrals of ρ² and of its error's square, as (owned cell, species).
        squares, errors = estimator.squares(
            state.instant, state.W, state.U, scales.conductivity > 0
        )
        floors = volumes.sum() * (np.where(scales.stored, FED, NEGLIGIBLE) * scales.density) ** 2
        sums = [squares.sum(axis=0) + floors, errors.sum(axis=0)]
        squared_norms, squared_errors = total(self._comm, sums)
        error = float(np.sqrt(squared_errors / squared_norms).max())

        local_norms = np.sqrt(squares * volumes[:, None]).sum(axis=0)
        norms_in_l1 = total(self._comm, local_norms + np.sqrt(floors * volumes.sum()))
        return error, (np.sqrt(errors * volumes[:, None]) / norms_in_l1).max(axis=1)

    def _tools_of(self, member: Member) -> tuple[StateBuilder, Estimator]:
        if member not in self._tools:
            discretization = member.discretization
            self._tools[member] = StateBuilder(discretization), Estimator(discretization)
        return self._tools[member]
