"""Which scheme takes a step: the paper's, or the one for the edge."""

import math

import numpy as np

from ..constants import ABSENT, CONTRAST, EPSILON, HYSTERESIS, MARGIN
from ..discrete.discretization import Discretization
from ..discrete.flux_jumps import FluxJumps
from ..discrete.potential import Snapshot
from ..discrete.scales import Scales
from ..discrete.sizes import Sizes
from ..edge.ranges import Ranges
from ..errors import InputError, concerning
from ..forms.space import prefers_paper
from ..memo import latest
from ..parallel import any_rank, largest
from ..spaces.reductions import extremes
from .state import State


class SchemeSelector:
    """prefers_paper: the options ask for the paper's scheme, at any contrast.
    level: its default ε over the mobility then. Else None, and it is never regularised.
    may_fall_back: whether the edge scheme may take a step in which the paper's fails.
    """

    def __init__(self, discretization: Discretization, sizes: Sizes, ranges: Ranges) -> None:
        space, physics, basis = discretization.space, discretization.physics, discretization.basis
        self._parts, self._walls, self._scheme = physics.parts, sizes.walls, space.scheme
        self._epsilon, self._ranges = space.regularization, ranges
        self._rough = discretization.rough
        self._flux_jumps = FluxJumps(discretization) if physics.drifts else None
        # Left to themselves, smooth data stay as resolved as they start, or the estimate warns.
        first = ranges(discretization.initial.moments, sizes.first, 0.0)
        excess = ((first.stored - first.vouched) / first.sizes)[:, : physics.fields.first].max()
        rough = ranges.tolerance == MARGIN or excess > HYSTERESIS * ranges.tolerance
        driven = bool(discretization.walls) or physics.has_potential
        self._may_jump = rough or (driven and not physics.manufactured)
        self.prefers_paper = prefers_paper(space)
        self.paper_in_vacuum = self.prefers_paper and sizes.extent.touches_edge
        needed = self.paper_in_vacuum and self._epsilon is None
        self.level = EPSILON * needed if self.prefers_paper else None
        self.may_fall_back = space.scheme == "auto" and self._epsilon != 0
        self._voids, self._comm = discretization.voids & bool(physics.fields), basis.comm
        if space.scheme == "paper" and self._needs_edge(sizes.first):
            with concerning("space.scheme"):
                raise InputError(f'{_UNFIT} Choose "auto" or "edge".')

        self._bounded = np.flatnonzero(physics.bounded).tolist()
        self._potential, self._w = discretization.potential, sizes.nominal.w
        self._basis = basis
        self._drifting = self._jumping = np.zeros(physics.size, bool)
        if physics.has_potential and not physics.fields:  # those have a rule of their own
            jumps = self._potential.jumps(discretization.faces, self._w).any(axis=0)
            self._drifting = physics.bounded[: physics.size]
            self._jumping = (largest(basis.comm, jumps) > 0) & self._drifting

    def takes_edge(self, state: State, scales: Scales, time: float) -> bool:
        """For a step to `time` that starts from `state`, or has led to it."""
        if self._scheme != "auto":
            return self._scheme == "edge"
        if self._needs_edge(scales):
            return True
        if self.prefers_paper and not state.edge:
            return False
        margin = HYSTERESIS if state.edge else 1
        return (
            state.unsuited
            # Each change of scheme jolts the inflows, which a variable's error control would see.
            or (state.edge and len(state.variables) > 0)
            or self._meets_rough_diffusion(state, scales, time)
            or self._meets_flux_jump(state, scales, time)
            or margin * self._contrast(state, scales, time) > CONTRAST
            or (
                (self._may_jump or state.edge)
                and margin * self._overshoot(state) > HYSTERESIS * self._ranges.tolerance
            )
        )

    def starts_at_edge(self, scales: Scales, touches_edge: bool) -> bool:
        """Before the state at t = 0 is known whole."""
        if self._scheme != "auto":
            return self._scheme == "edge"
        return self._needs_edge(scales) or (touches_edge and not self.prefers_paper)

    def follows_by_edge(self, state: State) -> bool:
        """For a branch of steady states, on which the contrast may become anything."""
        return state.edge or not self.prefers_paper

    def warning(self, old: State, new: State) -> str | None:
        """What to say of an accepted step, if options have asked for the paper's scheme."""
        if not self.prefers_paper:
            return None
        if new.edge and self._needs_edge(new.scales):
            return (
                f"{_UNFIT} The edge scheme takes over, without the given penalty or regularization."
            )
        if new.edge:
            given = (
                f"The regularization {self._epsilon:g}" if self._epsilon else "The regularisation"
            )
            return (
                f"{given} is too weak for a step. The edge scheme takes over until the densities "
                "have left the edge, and the statistics count its steps."
            )
        vanishes = (self._contrast(s, new.scales, new.time) > 1 / EPSILON for s in (old, new))
        if self._epsilon is None and any(vanishes):
            return (
                "A density vanishes, and the given scheme, penalty, regularization_type or "
                "quadrature_degree selects the paper's scheme. In it fronts can stall, empty "
                "regions fill, and absorbing walls are of first order. Remove those options."
            )
        return None

    def objection(self, state: State) -> str:
        """A sentence, if the mesh is so coarse that Newton's method may fail in both schemes."""
        return ""

    @latest
    def _needs_edge(self, scales: Scales) -> bool:
        """Whether a species is absent, or does not diffuse somewhere. With fields, the paper's
        scheme can leave voids out."""
        absent = (scales.density <= HYSTERESIS * ABSENT) & self._parts.bounded[
            : len(scales.density)
        ]
        pinned = any_rank(self._comm, ((scales.conductivity == 0) & ~self._voids).any())
        return bool(absent.any() or pinned)

    def _meets_rough_diffusion(self, state: State, scales: Scales, time: float) -> bool:
        if not self._rough.terms:
            return self._rough.jumps
        low, high = self._walls.range(time)[:, : len(state.lowest)]
        ends = np.minimum(state.lowest, low), np.maximum(state.highest, high)
        return self._rough.jumps or bool(self._rough.are_met(*ends, scales.density).any())

    def _meets_flux_jump(self, state: State, scales: Scales, time: float) -> bool:
        """Only the edge scheme damps the false shocks that can stand at one."""
        if self._flux_jumps is None:
            return False
        return any_rank(self._comm, self._flux_jumps.unresolved(state.U, scales, time).any())

    def _overshoot(self, state: State) -> float:
        """How far a density passes all that the cells vouch for, relative to its size."""
        *_, sizes, vouched, stored = self._ranges(state.U, state.scales, state.time)
        N = len(state.highest)
        shown = np.maximum(stored[:, :N], [-state.lowest, state.highest])
        if state.edge and (stored[0, self._bounded] >= 0).any():  # as its u(w) would not show
            return math.inf
        return float(((shown - vouched[:, :N]) / sizes[:N] * state.scales.stored).max())

    def _contrast(self, state: State, scales: Scales, time: float) -> float:
        ratios = self._ratios(state, scales, time)
        allowances = self._allowances(self._potential.at(time))
        contrasts = [ratios[j] / allowances[j] for j in self._bounded]
        return max([1.0, *contrasts, *self._of_entropy_variables(state)])

    def _of_entropy_variables(self, state: State) -> list[float]:
        """The contrast that w shows, where the potential's allowance would excuse too much.

        At a jump, that is a density that falls steeply towards the poorer side. After the edge
        scheme, it is a tail that consists of that scheme's errors.
        """
        judged = self._drifting if state.edge else self._jumping
        if not judged.any():
            return []
        w = self._basis.at_points(state.W, self._basis.samples[1])
        spans = largest(self._comm, extremes(w)).sum(axis=0) / self._w
        return np.exp(spans[judged]).tolist()

    @latest
    def _allowances(self, potential: Snapshot) -> list[float]:
        """By part, the contrast that the potential alone makes, with a constant w."""
        members, N = self._parts.slopes != 0, self._parts.species
        members[:N] |= members[N:].T @ members[N:]
        spans = self._potential.spans(potential) / self._w
        return np.exp((members * spans).max(axis=1)).tolist()

    def _ratios(self, state: State, scales: Scales, time: float) -> list[float]:
        """Of each part's largest value to its least, the walls' included."""
        lowest = state.lowest.tolist() + state.room.tolist()
        highest = state.highest.tolist() + self._parts.room.tolist()
        ends = zip(lowest, highest, *self._walls.range(time).tolist(), strict=True)
        return [max(b, d) / min(a, c) if min(a, c) > 0 else math.inf for a, b, c, d in ends]


_UNFIT = "The paper's scheme cannot hold a species that is absent or does not diffuse."
