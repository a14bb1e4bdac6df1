"""Each species' size, which follows the solution, and the scales that belong to it."""

from dataclasses import replace

import numpy as np

from ...base import notices
from ...base.errors import InputError, TheoryWarning, concerning
from ...base.parallel import any_rank, largest
from ...base.thresholds import ABSENT, HYSTERESIS
from ...formulas.instant import Instant
from ..discretization import Discretization
from .extent import Extent, WallValues, check_fluxes, check_outflows, survey
from .scales import ScaleFinder, Scales


class Sizes:
    """Making one checks the model and the walls.

    nominal: the scales of the `extent`.
    first: those of the initial datum.
    """

    def __init__(
        self, discretization: Discretization, end: float, extent: Extent | None = None
    ) -> None:
        self._equations = equations = discretization.equations
        start = discretization.initial_instant
        with concerning("boundary"):
            self.walls = WallValues(discretization)
            surveyed = survey(discretization, self.walls, end)
        self.find_scales, stored = ScaleFinder(discretization), equations.fields.stored
        thermal = self._thermal_sizes(surveyed.density)
        # A field has other units than the species, and borrows no size from them.
        own = np.maximum(self.walls.range(start)[1, : equations.size], thermal)
        density = np.where(stored, surveyed.density, np.where(own > 0, own, 1.0))
        self.extent = extent or replace(surveyed, density=density)
        with concerning("model"):
            self.find_scales.check(self.extent.density)
        self.nominal = nominal = self.find_scales(self.extent.density, start)
        carried = np.array([i in equations.carried for i in range(equations.size)])
        self._comm, self._varies = discretization.basis.comm, discretization.mobility.varies
        moves = (nominal.conductivity > 0) | carried
        if nominal.pinned.any():
            moves |= discretization.mobility.ever
        self._mobile = largest(self._comm, moves.any(axis=0)) > 0
        self._check_walls(discretization, moves)

        initial = discretization.initial
        peaks = np.maximum(-initial.lowest, initial.highest)[: equations.size] * stored
        # A given ε fills an empty domain, and needs a size to start from.
        borrows = (peaks == 0) & (discretization.space.regularization is not None)
        self._least = np.maximum(np.where(borrows, self.extent.density, ABSENT), thermal)
        density = self._sizes(peaks, start)
        self.first = (
            nominal if (density == nominal.density).all() else self.find_scales(density, start)
        )

    def follow(self, scales: Scales, peaks: np.ndarray, instant: Instant) -> Scales:
        """For species of these largest magnitudes: the same `scales`, unless much has changed."""
        density = self._sizes(peaks, instant)
        if _differ(density, scales.density):
            return self.find_scales(density, instant)
        if self._varies:
            later = self.find_scales(scales.density, instant)
            new, old = later.conductivity, scales.conductivity
            if any_rank(self._comm, ((new > HYSTERESIS * old) | (old > HYSTERESIS * new)).any()):
                return later
        return scales

    def still_hold(self, scales: Scales, instant: Instant) -> bool:
        """Whether the walls' values and the medium then leave the `scales` as they are."""
        return self.follow(scales, scales.density, instant) is scales

    def _sizes(self, peaks: np.ndarray, instant: Instant) -> np.ndarray:
        values = self.walls.range(instant)[1, : len(peaks)] * self._mobile
        return np.maximum(np.maximum(peaks, values), self._least)

    def _thermal_sizes(self, density: np.ndarray) -> np.ndarray:
        """For each field, the value that changes some density by about its own size. Else 0."""
        felt = np.abs(self._equations.fields.drive - np.eye(len(density)))
        strongest = (felt / self.find_scales.inner_state(density)[2][:, None]).max(axis=0)
        return 1 / np.where(strongest > 0, strongest, np.inf)

    def _check_walls(self, discretization: Discretization, moves: np.ndarray) -> None:
        """`moves` is by cell and species."""
        names, walls, basis = self._equations.names, discretization.walls, discretization.basis
        still, start = ~self._mobile, discretization.initial_instant
        for name in (
            name for sheet in discretization.membrane_faces for name in sheet.membrane.flux
        ):
            if still[names.index(name)]:
                with concerning("membrane"):
                    raise InputError(
                        f"'{name}' does not move, so it crosses no membrane. Remove its flux."
                    )
        with concerning("boundary"):
            check_outflows(basis, walls, start)
            check_fluxes(basis, walls, self.nominal.inner_state[: len(names)], moves, start)
        for i in sorted({i for wall in walls for i in wall.values if still[i]}):
            notices.warn(
                f"'{names[i]}' does not diffuse, so its boundary value has no effect.",
                TheoryWarning,
            )


def _differ(new: np.ndarray, old: np.ndarray) -> bool:
    return any(not 1 / HYSTERESIS <= ratio <= HYSTERESIS for ratio in (new / old).tolist())
