"""Which scheme takes a step: the paper's, or the one for the edge.

Unless the option `scheme` names one, the paper's scheme takes each step for which none of the
reasons in `SchemeSelector._takes_edge` holds. It may still fail, and then has a `fallback`.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..base.errors import InputError, concerning
from ..base.last_result import keeps_last_result
from ..base.parallel import any_rank
from ..base.thresholds import ABSENT, HYSTERESIS
from ..formulas.instant import Instant
from ..physics.discretization import Discretization
from ..physics.interfaces.effect import Effect
from ..physics.interfaces.state import EDGE, PAPER, State
from ..physics.scales.extent import CONTRAST, RETURN_MARGIN
from ..physics.scales.scales import Scales
from ..physics.scales.sizes import Sizes
from ..physics.space import Space, prefers_paper
from .contrast import ContrastMeter
from .edge.ranges import RangeFinder
from .paper.regularization import DEFAULT_EPSILON

_FALSE_PEAK = 4.0
"""The overshoot from which the edge scheme takes over. It is a multiple of `RangeFinder.tolerance`,
the error from which a cell counts as unresolved."""

_UNFIT = "The paper's scheme cannot hold a species that is absent or does not diffuse."


class SchemeSelector:
    """It chooses the scheme for each step. All ranks call each method together.

    prefers_paper: whether the options ask for the paper's scheme, at any contrast.
    paper_in_vacuum: whether they do so although the data touch the edge.
    level: the default strength ε of the paper's regularisation, in units of the mobility. It is 0
        if ε is given or is not needed. Without `prefers_paper` it is None, and the paper's scheme
        is never regularised.
    """

    def __init__(
        self,
        discretization: Discretization,
        sizes: Sizes,
        ranges: RangeFinder,
        effects: Sequence[Effect],
    ) -> None:
        space, equations = discretization.space, discretization.equations
        self._comm = discretization.basis.comm
        self._scheme_option = space.scheme
        for effect in effects:
            if effect.obstacle_to_papers_scheme:
                _refuse_papers_scheme(space, effect.obstacle_to_papers_scheme)
                self._scheme_option = EDGE
        self._given_epsilon = space.regularization
        self._parts = equations.parts
        self._bounded_parts = np.flatnonzero(equations.bounded).tolist()
        self._rough_laws = discretization.rough
        self._walls = sizes.walls
        self._ranges = ranges
        self._effects = effects
        self._may_overshoot = _may_overshoot(discretization, sizes, ranges)
        # A species' *voids* are the cells in which it can never be, as (owned cell, species). Only
        # with fields can the paper's scheme leave them out.
        self._voids_left_out = discretization.voids & bool(equations.fields)
        self._may_fall_back = space.scheme == "auto" and self._given_epsilon != 0

        self.prefers_paper = prefers_paper(space)
        self.paper_in_vacuum = self.prefers_paper and sizes.extent.touches_edge
        self.level: float | None = None
        if self.prefers_paper:
            needs_default = self.paper_in_vacuum and self._given_epsilon is None
            self.level = DEFAULT_EPSILON if needs_default else 0.0

        if space.scheme == "paper" and self._needs_edge(sizes.first):
            with concerning("space.scheme"):
                raise InputError(f'{_UNFIT} Choose "auto" or "edge".')
        self._contrast = ContrastMeter(discretization, sizes, effects)

    def choose(self, state: State, scales: Scales, instant: Instant) -> str:
        """The scheme for a step to that instant, which starts from `state` or has led to it."""
        if self._scheme_option != "auto":
            return self._scheme_option
        return EDGE if self._takes_edge(state, scales, instant) else PAPER

    def first_scheme(self, scales: Scales, touches_edge: bool) -> str:
        """The scheme to begin with, before the state at t = 0 is known whole."""
        if self._scheme_option != "auto":
            return self._scheme_option
        at_edge = self._needs_edge(scales) or (touches_edge and not self.prefers_paper)
        return EDGE if at_edge else PAPER

    def scheme_of_branches(self, state: State) -> str:
        """The scheme for a branch from this steady state, whose contrast may become anything."""
        is_kept_by_effect = any(effect.keeps_scheme_on_branches for effect in self._effects)
        return state.scheme if self.prefers_paper or is_kept_by_effect else EDGE

    def fallback(self, failed: str) -> str | None:
        """The scheme that may take a stage in which this one has failed, if there is one."""
        return EDGE if failed == PAPER and self._may_fall_back else None

    def with_ranges(self, state: State) -> State:
        """A state of the paper's scheme with its `TrustedRanges`, if `choose` will need them."""
        if self._scheme_option != "auto" or self.prefers_paper or not self._may_overshoot:
            return state
        return state._replace(ranges=self._ranges(state.U, state.scales, state.instant))

    def events(self, old: State, new: State) -> list[str]:
        """The names of the statistics that an accepted step from `old` to `new` counts for.

        "raised_regularizations" counts how often the paper's scheme was asked for, but was left.
        """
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
            epsilon = self._given_epsilon
            subject = f"The regularization {epsilon:g}" if epsilon else "The regularisation"
            return (
                f"{subject} is too weak for a step. The edge scheme takes over until the densities "
                "have left the edge, and the statistics count its steps."
            )
        if self._given_epsilon is None and any(
            self._contrast(state, new.scales, new.instant) > 1 / DEFAULT_EPSILON
            for state in (old, new)
        ):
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
        """Whether there is a reason for the edge scheme to take the step."""
        if self._needs_edge(scales):
            return True
        is_in_edge_scheme = state.scheme == EDGE
        if self.prefers_paper and not is_in_edge_scheme:
            return False
        if state.unsuited:
            return True
        if any(effect.needs_edge_scheme(state, scales, instant) for effect in self._effects):
            return True
        if self._meets_rough_diffusion(state, scales, instant):
            return True
        margin = RETURN_MARGIN if is_in_edge_scheme else 1
        if margin * self._contrast(state, scales, instant) > CONTRAST:
            return True
        if self._may_overshoot or is_in_edge_scheme:
            return margin * self._overshoot(state) > _FALSE_PEAK * self._ranges.tolerance
        return False

    def _needs_edge(self, scales: Scales) -> bool:
        """Whether a species is absent, or does not diffuse somewhere."""
        return any_rank(self._comm, self._needs_edge_on_this_rank(scales))

    @keeps_last_result
    def _needs_edge_on_this_rank(self, scales: Scales) -> bool:
        is_bounded = self._parts.bounded[: len(scales.density)]
        is_absent = (scales.density <= HYSTERESIS * ABSENT) & is_bounded
        is_immobile = (scales.conductivity == 0) & ~self._voids_left_out
        return bool(is_absent.any() or is_immobile.any())

    def _meets_rough_diffusion(self, state: State, scales: Scales, instant: Instant) -> bool:
        """Whether A jumps, or has a pole within the range of the densities and the walls."""
        laws = self._rough_laws
        if not laws.terms:
            return laws.jumps
        lowest_on_walls, highest_on_walls = self._walls.range(instant)[:, : len(state.lowest)]
        lowest = np.minimum(state.lowest, lowest_on_walls)
        highest = np.maximum(state.highest, highest_on_walls)
        return laws.jumps or bool(laws.are_met(lowest, highest, scales.density).any())

    def _overshoot(self, state: State) -> float:
        """How far a density passes all that the cells vouch for, relative to its size.

        A cell *vouches for* its mean, its wall values, and its extremes less their estimated error.
        """
        ranges = self._ranges.of(state.start, state.scales, state.instant)
        # Each array has the largest −value of each part in row 0, and the largest value in row 1.
        # The edge scheme's stored density may have reached 0, which its u(w) would not show.
        if state.scheme == EDGE and (ranges.stored[0, self._bounded_parts] >= 0).any():
            return math.inf
        N = len(state.highest)
        shown = np.maximum(ranges.stored[:, :N], [-state.lowest, state.highest])
        overshoots = (shown - ranges.vouched[:, :N]) / ranges.sizes[:N]
        return float((overshoots * state.scales.stored).max())


def _refuse_papers_scheme(space: Space, obstacle: str) -> None:
    """Raise if the options ask for the paper's scheme, in a problem with this obstacle."""
    if prefers_paper(space):
        with concerning("space"):
            raise InputError(
                f"The paper's scheme does not take {obstacle}. Remove the options that select it: "
                "scheme, penalty, regularization, regularization_type and quadrature_degree."
            )


def _may_overshoot(discretization: Discretization, sizes: Sizes, ranges: RangeFinder) -> bool:
    """Whether the paper's scheme must be watched for false peaks.

    It must if the data are rough, or if walls or a potential drive the solution. Left to
    themselves, smooth data stay as resolved as they start, or else the error estimate warns.
    """
    equations = discretization.equations
    first = ranges(discretization.initial.moments, sizes.first, discretization.initial_instant)
    overshoots = (first.stored - first.vouched) / first.sizes
    overshoot = overshoots[:, : equations.fields.first].max()
    is_rough = ranges.has_rough_data or overshoot > _FALSE_PEAK * ranges.tolerance
    is_driven = bool(discretization.walls) or equations.has_potential
    return bool(is_rough or (is_driven and not equations.manufactured))
