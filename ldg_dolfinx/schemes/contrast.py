"""The contrast of a state, which is the main reason to leave the paper's scheme.

A part's *contrast* is its largest value over its least, the walls' values included. Where that is
large, w = s'(ρ) is steep, and polynomials follow it poorly.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..base.parallel import largest
from ..formulas.instant import Instant
from ..mesh.spaces.reductions import extremes
from ..physics.discretization import Discretization
from ..physics.interfaces.effect import Effect
from ..physics.interfaces.state import EDGE, State
from ..physics.scales.scales import Scales
from ..physics.scales.sizes import Sizes


class ContrastMeter:
    """It measures the contrast that counts against the paper's scheme. All ranks use it together.

    What a potential makes with a constant w does not count, since the scheme has that exactly.
    """

    def __init__(
        self, discretization: Discretization, sizes: Sizes, effects: Sequence[Effect]
    ) -> None:
        equations = discretization.equations
        self._basis = discretization.basis
        self._parts = equations.parts
        self._bounded_parts = np.flatnonzero(equations.bounded).tolist()
        self._walls = sizes.walls
        self._potential = discretization.potential
        self._w_scale = sizes.nominal.w
        self._effects = effects
        self._first_allowances = self._allowances(discretization.initial_instant)

        # By species: whether it drifts in a potential, and whether that potential jumps.
        self._drifts = np.zeros(equations.size, bool)
        self._meets_jump = np.zeros(equations.size, bool)
        if equations.has_potential and not equations.fields:  # Fields have a rule of their own.
            jumps = self._potential.jumps(discretization.faces, self._w_scale).any(axis=0)
            self._drifts = equations.bounded[: equations.size]
            self._meets_jump = (largest(self._basis.comm, jumps) > 0) & self._drifts

    def __call__(self, state: State, scales: Scales, instant: Instant) -> float:
        """The largest contrast of any bounded part, for a step between `state` and that instant."""
        ratios = self._ratios(state, instant)
        for effect in self._effects:
            ratios = effect.contrasts(ratios, state, scales, is_ahead=instant.time > state.time)
        allowances = self._allowances(instant) if self._potential.varies else self._first_allowances
        contrasts = [ratios[part] / allowances[part] for part in self._bounded_parts]
        return max([1.0, *contrasts, *self._contrasts_of_w(state)])

    def _ratios(self, state: State, instant: Instant) -> list[float]:
        """By part, its largest value over its least. A complement's largest is its whole room."""
        lowest = state.lowest.tolist() + state.room.tolist()
        highest = state.highest.tolist() + self._parts.room.tolist()
        lowest_on_walls, highest_on_walls = self._walls.range(instant).tolist()
        lows = map(min, lowest, lowest_on_walls)
        highs = map(max, highest, highest_on_walls)
        return [high / low if low > 0 else math.inf for low, high in zip(lows, highs, strict=True)]

    def _allowances(self, instant: Instant) -> list[float]:
        """By part, the contrast that the potential alone makes, with a constant w."""
        N = self._parts.species
        # As (part, species): whose potential a part feels. Species that share a complement feel
        # each other's.
        feels = self._parts.slopes != 0
        feels[:N] |= feels[N:].T @ feels[N:]
        spans = self._potential.spans(instant) / self._w_scale
        return np.exp((feels * spans).max(axis=1)).tolist()

    def _contrasts_of_w(self, state: State) -> list[float]:
        """The contrast of exp(w), for the species in which `_allowances` would excuse too much.

        At a jump of the potential, it shows a density that falls steeply towards the poorer side.
        After the edge scheme, it shows a tail that consists of that scheme's errors.
        """
        is_judged = self._drifts if state.scheme == EDGE else self._meets_jump
        if not is_judged.any():
            return []
        w = self._basis.at_points(state.W, self._basis.samples[1])  # On a lattice in each cell.
        # The extremes are the largest −w and the largest w, so their sum is the span.
        spans = largest(self._basis.comm, extremes(w)).sum(axis=0) / self._w_scale
        return np.exp(spans[is_judged]).tolist()
