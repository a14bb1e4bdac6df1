"""Which scheme takes a step: the paper's, or the one for the edge."""

import numpy as np

from .. import notices
from ..discrete.discretization import Discretization
from ..discrete.extremes import extremes
from ..errors import TheoryWarning
from ..fields.fitness import Fitness
from ..jit.kernel import Kernel
from ..parallel import largest
from ..stepping.state import State
from .constants import ABSENT, CONTRAST, EPSILON, HYSTERESIS, KRYLOV_TRACE, TRACE
from .parts import Parts
from .sizes import Sizes


class Regime:
    """`papers` says that the options ask for the paper's scheme, and `level` is its default ε."""

    def __init__(self, discretization: Discretization, parts: Parts, sizes: Sizes) -> None:
        space, physics, basis = discretization.space, discretization.physics, discretization.basis
        self._parts, self._sizes, self._epsilon = parts, sizes, space.regularization
        options = (space.regularization_type, space.penalty, space.quadrature_degree)
        self.papers = any(option is not None for option in (self._epsilon, *options))
        needs = self.papers and self._epsilon is None and sizes.extent.touches_edge
        self.level = EPSILON if needs else 0.0
        self.may_fall_back = self._epsilon != 0
        self._species = physics.model.species

        # A potential alone varies the densities, with a constant w.
        self._allowance, self._fields = 1.0, physics.fields
        self._fitness = Fitness(discretization) if physics.fields else None
        if physics.problem.medium.potential is not None:
            kernel = Kernel(lambda: [physics.potential])
            ends = np.max([extremes(kernel(p)[0]) for p in basis.batches(*basis.rule)], axis=0)
            spans = largest(basis.comm, ends).sum(axis=0) / sizes.nominal.w
            self._allowance = np.exp(spans[parts.bounded[: parts.species]].max(initial=0))

    @property
    def needs_edge(self) -> bool:
        """Whether a species is absent, or does not diffuse somewhere."""
        absent = self._sizes.absent & self._parts.bounded[: self._parts.species]
        return bool(self._sizes.scales.pinned.any() or absent.any())

    def wants_edge(self, state: State, time: float) -> bool:
        """For a step to `time` that starts from `state`, or has led to it."""
        if self.needs_edge:
            if self.papers:
                _warn(
                    "The paper's scheme cannot hold a species that is absent or does not diffuse. "
                    "The edge scheme takes over, without the given penalty or regularization."
                )
            return True
        near = self._contrast(state, time) > CONTRAST / (HYSTERESIS if state.edge else 1)
        if state.edge or not self.papers:
            return near
        if self._epsilon is None and self._contrast(state, time) > 1 / EPSILON:
            _warn(
                "A density vanishes, and the given penalty, regularization_type or "
                "quadrature_degree selects the paper's scheme. In it fronts can stall, empty "
                "regions fill, and absorbing walls are of first order. Remove those options."
            )
        return False

    def objection(self, state: State) -> str:
        """A sentence, if the mesh is too coarse for a field."""
        return self._fitness.objection(state, self._sizes.scales) if self._fitness else ""

    def note_fallback(self) -> None:
        given = f"The regularization {self._epsilon:g}" if self._epsilon else "The regularisation"
        _warn(
            f"{given} is too weak for a step. The edge scheme takes over until the densities "
            "have left the edge, and the statistics count its steps."
        )

    def note_rise(self) -> None:
        if self._fields.attract:
            return _warn(
                "The entropy rose by more than reactions and walls explain. With attraction, "
                "backward Euler lets it decay only in short steps. The statistics count the others."
            )
        _warn(
            "The entropy rose by more than reactions and walls explain, even with backward Euler. "
            "Either the model fails (H2a), which `check` tests, or a front needs a finer mesh. "
            "The statistics count such steps."
        )

    def note_unseen(self, lowest: np.ndarray, traces: np.ndarray, growing: np.ndarray) -> None:
        """Warn of `growing` species that are there, but too scarce to react."""
        sizes, N = self._sizes, len(lowest)
        died = sizes.absent & (sizes.record > HYSTERESIS * ABSENT)
        scarce = (lowest > TRACE * sizes.scales.density) & (lowest < traces[:N])
        for i in np.flatnonzero(growing & died).tolist():
            _warn(
                f"'{self._species[i]}' has fallen below {ABSENT:g} and counts as absent, but "
                "would now grow. Its return is not resolved."
            )
        for i in np.flatnonzero(growing & scarce).tolist():
            _warn(
                f"'{self._species[i]}' starts below {KRYLOV_TRACE:g} of its size in places, where "
                "the iterative solver keeps it from growing. If that seed matters, choose the "
                "direct one."
            )

    def _contrast(self, state: State, time: float) -> float:
        lowest, highest = self._sizes.walls.range(time)
        lowest = np.minimum(lowest, np.append(state.lowest, state.room))
        highest = np.maximum(highest, np.append(state.highest, self._parts.room))
        ratios = np.where(lowest > 0, highest / lowest, np.inf)
        if self._fitness:
            suits = self._fitness.suits_paper(state, self._sizes.scales, ahead=time > state.time)
            rooms = [suits[members].all() for members in self._parts.shares != 0]
            ratios[np.append(suits, rooms).astype(bool)] = 1
        return float(np.fmin(ratios[self._parts.bounded].max(initial=1) / self._allowance, np.inf))


def _warn(message: str) -> None:
    notices.warn(message, TheoryWarning)
