"""Which scheme takes a step: the paper's, or the one for the edge."""

import math
from collections.abc import Sequence

import numpy as np

from ..base.errors import InputError, concerning
from ..base.last_result import keeps_last_result
from ..base.parallel import any_rank, largest
from ..base.thresholds import ABSENT, HYSTERESIS, MARGIN
from ..formulas.instant import Instant
from ..mesh.spaces.reductions import extremes
from ..physics.discretization import Discretization
from ..physics.interfaces.effect import Effect
from ..physics.interfaces.state import EDGE, PAPER, State
from ..physics.scales.extent import CONTRAST
from ..physics.scales.scales import Scales
from ..physics.scales.sizes import Sizes
from ..physics.space import prefers_paper
from .edge.ranges import RangeFinder
from .paper.regularization import EPSILON


class SchemeSelector:
    """prefers_paper: the options ask for the paper's scheme, at any contrast.
    level: its default ε over the mobility then. Else None, and it is never regularised.
    """

    def __init__(
        self,
        discretization: Discretization,
        sizes: Sizes,
        ranges: RangeFinder,
        effects: Sequence[Effect],
    ) -> None:
        space, equations, basis = (
            discretization.space,
            discretization.equations,
            discretization.basis,
        )
        self._parts, self._walls, self._scheme = equations.parts, sizes.walls, space.scheme
        self._epsilon, self._ranges = space.regularization, ranges
        self._rough = discretization.rough
        self._effects = effects
        # Left to themselves, smooth data stay as resolved as they start, or the estimate warns.
        first = ranges(discretization.initial.moments, sizes.first, discretization.initial_instant)
        excess = ((first.stored - first.vouched) / first.sizes)[:, : equations.fields.first].max()
        rough = ranges.tolerance == MARGIN or excess > HYSTERESIS * ranges.tolerance
        driven = bool(discretization.walls) or equations.has_potential
        self._may_jump = rough or (driven and not equations.manufactured)
        self.prefers_paper = prefers_paper(space)
        self.paper_in_vacuum = self.prefers_paper and sizes.extent.touches_edge
        needed = self.paper_in_vacuum and self._epsilon is None
        self.level = EPSILON * needed if self.prefers_paper else None
        self._may_fall_back = space.scheme == "auto" and self._epsilon != 0
        self._voids, self._comm = discretization.voids & bool(equations.fields), basis.comm
        if space.scheme == "paper" and self._needs_edge(sizes.first):
            with concerning("space.scheme"):
                raise InputError(f'{_UNFIT} Choose "auto" or "edge".')

        self._bounded = np.flatnonzero(equations.bounded).tolist()
        self._potential, self._w = discretization.potential, sizes.nominal.w
        self._basis = basis
        self._first_allowances = self._allowances(discretization.initial_instant)
        self._drifting = self._jumping = np.zeros(equations.size, bool)
        if equations.has_potential and not equations.fields:  # those have a rule of their own
            jumps = self._potential.jumps(discretization.faces, self._w).any(axis=0)
            self._drifting = equations.bounded[: equations.size]
            self._jumping = (largest(basis.comm, jumps) > 0) & self._drifting

    def choose(self, state: State, scales: Scales, instant: Instant) -> str:
        """The scheme for a step to that instant, which starts from `state` or has led to it."""
        if self._scheme != "auto":
            return self._scheme
        return EDGE if self._takes_edge(state, scales, instant) else PAPER

    def first_scheme(self, scales: Scales, touches_edge: bool) -> str:
        """The scheme to begin with, before the state at t = 0 is known whole."""
        if self._scheme != "auto":
            return self._scheme
        at_edge = self._needs_edge(scales) or (touches_edge and not self.prefers_paper)
        return EDGE if at_edge else PAPER

    def scheme_of_branches(self, state: State) -> str:
        """The scheme for a branch from this steady state, whose contrast may become anything."""
        stays = self.prefers_paper or any(e.keeps_scheme_on_branches for e in self._effects)
        return state.scheme if stays else EDGE

    def fallback(self, failed: str) -> str | None:
        """The scheme that may take a stage in which this one has failed, if there is one."""
        return EDGE if failed == PAPER and self._may_fall_back else None

    def with_ranges(self, state: State) -> State:
        """A state of the paper's scheme with its ranges, if `choose` is going to need them."""
        if self._scheme != "auto" or self.prefers_paper or not self._may_jump:
            return state
        return state._replace(ranges=self._ranges(state.U, state.scales, state.instant))

    def events(self, old: State, new: State) -> list[str]:
        """The statistics that an accepted step counts for."""
        if new.scheme != EDGE:
            return []
        if self.prefers_paper and old.scheme == PAPER:
            return ["edge_steps", "raised_regularizations"]
        return ["edge_steps"]

    def warning(self, old: State, new: State) -> str | None:
        """What to say of an accepted step, if options have asked for the paper's scheme."""
        if not self.prefers_paper:
            return None
        if new.scheme == EDGE and self._needs_edge(new.scales):
            return (
                f"{_UNFIT} The edge scheme takes over, without the given penalty or regularization."
            )
        if new.scheme == EDGE:
            given = (
                f"The regularization {self._epsilon:g}" if self._epsilon else "The regularisation"
            )
            return (
                f"{given} is too weak for a step. The edge scheme takes over until the densities "
                "have left the edge, and the statistics count its steps."
            )
        vanishes = (self._contrast(s, new.scales, new.instant) > 1 / EPSILON for s in (old, new))
        if self._epsilon is None and any(vanishes):
            return (
                "A density vanishes, and the given scheme, penalty, regularization_type or "
                "quadrature_degree selects the paper's scheme. In it fronts can stall, empty "
                "regions fill, and absorbing walls are of first order. Remove those options."
            )
        return None

    def objection(self, state: State) -> str:
        """A sentence, if the mesh is so coarse that Newton's method may fail in both schemes."""
        return "".join(effect.objection(state) for effect in self._effects)

    def _takes_edge(self, state: State, scales: Scales, instant: Instant) -> bool:
        if self._needs_edge(scales):
            return True
        has_edge = state.scheme == EDGE
        if self.prefers_paper and not has_edge:
            return False
        margin = HYSTERESIS if has_edge else 1
        return (
            state.unsuited
            or any(effect.needs_edge_scheme(state, scales, instant) for effect in self._effects)
            or self._meets_rough_diffusion(state, scales, instant)
            or margin * self._contrast(state, scales, instant) > CONTRAST
            or (
                (self._may_jump or has_edge)
                and margin * self._overshoot(state) > HYSTERESIS * self._ranges.tolerance
            )
        )

    def _needs_edge(self, scales: Scales) -> bool:
        """Whether a species is absent, or does not diffuse somewhere. With fields, the paper's
        scheme can leave voids out."""
        return any_rank(self._comm, self._needs_edge_on_this_rank(scales))

    @keeps_last_result
    def _needs_edge_on_this_rank(self, scales: Scales) -> bool:
        bounded = self._parts.bounded[: len(scales.density)]
        absent = (scales.density <= HYSTERESIS * ABSENT) & bounded
        pinned = (scales.conductivity == 0) & ~self._voids
        return bool(absent.any() or pinned.any())

    def _meets_rough_diffusion(self, state: State, scales: Scales, instant: Instant) -> bool:
        if not self._rough.terms:
            return self._rough.jumps
        low, high = self._walls.range(instant)[:, : len(state.lowest)]
        ends = np.minimum(state.lowest, low), np.maximum(state.highest, high)
        return self._rough.jumps or bool(self._rough.are_met(*ends, scales.density).any())

    def _overshoot(self, state: State) -> float:
        """How far a density passes all that the cells vouch for, relative to its size."""
        ranges = self._ranges.of(state.start, state.scales, state.instant)
        sizes, vouched, stored = ranges.sizes, ranges.vouched, ranges.stored
        N = len(state.highest)
        shown = np.maximum(stored[:, :N], [-state.lowest, state.highest])
        if (
            state.scheme == EDGE and (stored[0, self._bounded] >= 0).any()
        ):  # as its u(w) would not show
            return math.inf
        return float(((shown - vouched[:, :N]) / sizes[:N] * state.scales.stored).max())

    def _contrast(self, state: State, scales: Scales, instant: Instant) -> float:
        ratios = self._ratios(state, scales, instant)
        for effect in self._effects:
            ratios = effect.contrasts(ratios, state, scales, is_ahead=instant.time > state.time)
        allowances = self._allowances(instant) if self._potential.varies else self._first_allowances
        contrasts = [ratios[j] / allowances[j] for j in self._bounded]
        return max([1.0, *contrasts, *self._of_entropy_variables(state)])

    def _of_entropy_variables(self, state: State) -> list[float]:
        """The contrast that w shows, where the potential's allowance would excuse too much.

        At a jump, that is a density that falls steeply towards the poorer side. After the edge
        scheme, it is a tail that consists of that scheme's errors.
        """
        judged = self._drifting if state.scheme == EDGE else self._jumping
        if not judged.any():
            return []
        w = self._basis.at_points(state.W, self._basis.samples[1])
        spans = largest(self._comm, extremes(w)).sum(axis=0) / self._w
        return np.exp(spans[judged]).tolist()

    def _allowances(self, instant: Instant) -> list[float]:
        """By part, the contrast that the potential alone makes, with a constant w."""
        members, N = self._parts.slopes != 0, self._parts.species
        members[:N] |= members[N:].T @ members[N:]
        spans = self._potential.spans(instant) / self._w
        return np.exp((members * spans).max(axis=1)).tolist()

    def _ratios(self, state: State, scales: Scales, instant: Instant) -> list[float]:
        """Of each part's largest value to its least, the walls' included."""
        lowest = state.lowest.tolist() + state.room.tolist()
        highest = state.highest.tolist() + self._parts.room.tolist()
        ends = zip(lowest, highest, *self._walls.range(instant).tolist(), strict=True)
        return [max(b, d) / min(a, c) if min(a, c) > 0 else math.inf for a, b, c, d in ends]


_UNFIT = "The paper's scheme cannot hold a species that is absent or does not diffuse."
