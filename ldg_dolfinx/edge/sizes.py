"""Each species' size, which follows the solution, and the scales that belong to it."""

from dataclasses import replace

import numpy as np

from .. import notices
from ..discrete.discretization import Discretization
from ..discrete.scales import Gauge, InnerStates
from ..errors import InputError, TheoryWarning, concerning
from ..forms.physics import Physics
from .constants import ABSENT, HYSTERESIS
from .extent import Extent, WallValues, check_fluxes, check_outflows, survey


class Sizes:
    """Making one checks the model and the walls.

    scales: for the present sizes. It is replaced when one has changed by HYSTERESIS.
    nominal: the scales of the `extent`.
    record: the largest sizes so far.
    """

    def __init__(
        self, discretization: Discretization, end: float, extent: Extent | None = None
    ) -> None:
        physics, basis, walls = discretization.physics, discretization.basis, discretization.walls
        initial, self._species = discretization.initial, physics.size
        with concerning("boundary"):
            self.walls = WallValues(physics, basis, walls)
            surveyed = survey(physics, basis, initial, self.walls, end)
        thermal = _thermal_sizes(physics, surveyed.density)
        self.extent = extent or replace(
            surveyed, density=_with_fields(physics, surveyed.density, self.walls, thermal)
        )
        self._gauge = Gauge(physics, basis, discretization.volumes)
        with concerning("model"):
            self._gauge.check(self.extent.density)
        self.nominal = nominal = self._gauge(self.extent.density, 0.0)
        carried = np.isin(range(physics.size), list(physics.velocities))
        moves = (nominal.conductivity > 0) | carried | self._gauge.varies
        self._mobile = nominal.mobile | carried
        for membrane in physics.problem.membranes:
            for name in membrane.flux:
                if not (self._mobile[physics.model.species.index(name)] or self._gauge.varies):
                    with concerning("membrane"):
                        raise InputError(
                            f"'{name}' does not move, so it crosses no membrane. Remove its flux."
                        )
        with concerning("boundary"):
            check_outflows(basis, walls)
            check_fluxes(basis, walls, nominal.inner_state[: physics.size], moves)
        for i in sorted({i for wall in walls for i in wall.values}):
            if not (self._mobile[i] or self._gauge.varies):
                notices.warn(
                    f"'{physics.model.species[i]}' does not diffuse, so its boundary value has "
                    "no effect.",
                    TheoryWarning,
                )

        peaks = np.maximum(-initial.lowest, initial.highest)[: physics.size] * nominal.stored
        # A given ε fills an empty domain, and needs a size to start from.
        borrows = (peaks == 0) & (discretization.space.regularization is not None)
        self._least = np.maximum(np.where(borrows, self.extent.density, ABSENT), thermal)
        self.record = density = self._sizes(peaks, 0.0)
        self.scales = nominal if (density == nominal.density).all() else self._gauge(density, 0.0)

    @property
    def absent(self) -> np.ndarray:
        return self.scales.density <= HYSTERESIS * ABSENT

    def follow(self, peaks: np.ndarray, time: float) -> None:
        """Move on to species of these largest magnitudes."""
        density, old = self._sizes(peaks, time), self.scales
        if _differ(density, old.density):
            self.scales = self._gauge(density, time)
        elif self._gauge.varies:
            later = self._gauge(old.density, time)
            if _differ(later.diffusivity, old.diffusivity) or (later.mobile != old.mobile).any():
                self.scales = later

    def outgrown(self, peaks: np.ndarray) -> bool:
        return bool((peaks > HYSTERESIS * self.scales.density).any())

    def restore(self, density: list[float], time: float, record: list[float]) -> None:
        self.scales, self.record = self._gauge(np.array(density), time), np.array(record)

    def _sizes(self, peaks: np.ndarray, time: float) -> np.ndarray:
        values = self.walls.range(time)[1, : self._species] * self._mobile
        return np.max([peaks, values, self._least], axis=0)


def _thermal_sizes(physics: Physics, density: np.ndarray) -> np.ndarray:
    """For each field, the value that changes some density by about its own size. Else 0."""
    if not physics.fields:
        return np.zeros(physics.size)
    felt = np.abs(physics.fields.drive - np.eye(physics.size))
    strongest = (felt / InnerStates(physics.entropy)(density)[2][:, None]).max(axis=0)
    return 1 / np.where(strongest > 0, strongest, np.inf)


def _with_fields(
    physics: Physics, density: np.ndarray, walls: WallValues, thermal: np.ndarray
) -> np.ndarray:
    """A field has other units than the species, and borrows no size from them."""
    own = np.maximum(walls.range(0.0)[1, : physics.size], thermal)
    return np.where(physics.fields.stored, density, np.where(own > 0, own, 1.0))


def _differ(new: np.ndarray, old: np.ndarray) -> bool:
    return bool(np.maximum(new / old, old / new).max() > HYSTERESIS)
