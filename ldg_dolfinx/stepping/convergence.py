"""When Newton's method is done. Sizes are densities relative to each species' size."""

from typing import NamedTuple

import numpy as np

from ..discrete.basis import Basis
from ..discrete.extremes import peaks
from ..discrete.scales import Scales
from ..edge.constants import FED, LEAK, NEGLIGIBLE, ROUND_OFF
from ..fields.depletion import Depletion
from ..parallel import largest, total
from ..systems.system import Stage

_REDUCTION = 0.05
"""A guess of high order multiplies the last steps' errors about twentyfold, so a solve must take
the residual down by that much, however small it is."""


class Tolerances(NamedTuple):
    """A solve may stop at the `loose` one, if it can keep the masses and bounds of the `tight`."""

    tight: float
    loose: float


class Convergence:
    """Follows the iterates of one solve.

    It is done when the residual, as a density in each cell, is below the tolerance. In long steps
    round-off keeps the residual above that. Then it is done when the densities have stopped
    changing, the masses balance and the residual is small for the step's stiffness.

    error: an estimate of the iterate's, if the iteration is seen to converge.
    defect: the mass that the residual has, by species.
    """

    def __init__(self, basis: Basis, volumes: np.ndarray, walled: np.ndarray) -> None:
        """`walled` says which species have a boundary condition."""
        self._walled, species = walled, len(walled)
        self._basis, self._volume = basis, total(basis.comm, volumes.sum())
        self._per_volume = np.outer(1 / volumes / basis.constant, np.ones(species))

    def start(self, stage: Stage, scales: Scales, diffusion: np.ndarray, tolerance: float) -> None:
        """`diffusion` is the rate of the fastest diffusive mode, by cell and species."""
        self._tolerance, self._scale, self._scales = tolerance, scales.density, scales
        steps = scales.steps(stage.tau)
        self._per_stiffness = self._per_volume / (1 + steps * (diffusion + scales.reactivity))
        rates = [rate.max(axis=0, initial=0) for rate in (diffusion, scales.reactivity)]
        # In a long step, round-off hides the mass of a species that has all but vanished, and
        # that which walls and fast reactions exchange.
        hidden, exchanged = ROUND_OFF * (1 + steps * largest(self._basis.comm, rates))
        self._unshared = exchanged + hidden * self._walled
        self._floor = self._scale * np.clip(hidden / tolerance, NEGLIGIBLE, 1)
        self._fed = FED * scales.fed(stage.time)
        if len(scales.field_times):
            self._floor = np.where(scales.stored, self._floor, NEGLIGIBLE * self._scale)
            self._unshared = np.where(scales.stored, self._unshared, np.inf)
            self._noise = np.array([scales.field_noise(0.0), scales.field_noise(stage.tau)])
        self._U: np.ndarray | None = None
        self.residual = self.change = self._initial = np.inf
        self.contraction = 0.0
        self.done = False

    def update(
        self, U: np.ndarray, residual: np.ndarray, *, damped: bool, levels: np.ndarray | None = None
    ) -> None:
        """`levels` lowers the sizes, by cell and species."""
        first = self._U is None
        moved = np.zeros_like(U) if self._U is None else U - self._U
        local, stiff = self._per_volume, self._per_stiffness
        if levels is not None:
            local, stiff = local / levels, stiff / levels
        sizes = [peaks(U, self._per_volume), peaks(residual, local), peaks(moved, local)]
        found = largest(self._basis.comm, [*sizes, peaks(residual, stiff)])
        size = np.where(found[0] < NEGLIGIBLE * self._scale, self._floor, found[0])
        size = np.maximum(size, self._fed)
        self.sizes = np.max([self._scale, size, found[3]], axis=0)
        if len(self._scales.field_times):
            found[1:3] = np.maximum(found[1:3] - self._noise, 0)
            self.sizes = np.maximum(self._scale, found[0]) * np.where(
                self._scales.stored, 1, 1 + self._scales.unscreened
            )
        """What the species may amount to after the next update."""
        plain, change, relative = (found[1:] / size).max(axis=1)
        self.defect = defect = total(self._basis.comm, self._basis.masses(residual))
        imbalance = (np.abs(defect) / (self._volume * size) - self._unshared).max()

        by_residual = plain / self.residual if self.residual > 0 else 0.0
        by_change = change / self.change if self.change > 0 else 0.0
        rate = max(by_residual, by_change) if np.isfinite(self.change) else 1.0
        remaining = change * (rate / (1 - rate) if rate < 0.5 else 1.0)
        settled = max(remaining, relative, imbalance) <= self._tolerance and not damped
        # The barrier multiplies a complement's round-off, in the residual but not in the update.
        settled |= change < ROUND_OFF and max(imbalance, relative) <= LEAK
        # One iteration is the least: without it, short steps would never move.
        self.done = not first and bool(plain <= self._tolerance or settled)
        estimate = min(plain, max(remaining, relative) if rate < 0.5 else np.inf)
        self._initial = plain if first else self._initial
        self.error = estimate if plain < _REDUCTION * self._initial and not damped else np.inf
        self.contraction = by_residual if relative > self._tolerance else by_change
        self.rose = self.contraction > 1
        self.residual, self.change, self._U = plain, np.inf if first else change, U


class ConvergenceWithMinorities(Convergence):
    """It also waits for the minorities, for up to `patience` iterations after the others."""

    def __init__(
        self,
        basis: Basis,
        volumes: np.ndarray,
        walled: np.ndarray,
        depletion: Depletion,
        patience: float,
    ) -> None:
        super().__init__(basis, volumes, walled)
        self._patience = patience
        self._depletion, self._minorities = depletion, Convergence(basis, volumes, walled)

    def start(self, stage: Stage, scales: Scales, diffusion: np.ndarray, tolerance: float) -> None:
        super().start(stage, scales, diffusion, tolerance)
        self._waited = 0
        self._minorities.start(stage, scales, diffusion, tolerance)

    def update(
        self, U: np.ndarray, residual: np.ndarray, *, damped: bool, levels: np.ndarray | None = None
    ) -> None:
        super().update(U, residual, damped=damped)
        minorities, levels = self._minorities, self._depletion.levels(U, self._scales)
        minorities.update(U, residual, damped=damped, levels=levels)
        self.contraction = max(self.contraction, minorities.contraction)
        self._waited += self.done
        self.done &= minorities.done or self._waited > self._patience
        self.error = max(self.error, minorities.error)
