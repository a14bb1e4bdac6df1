"""The stages and the states of a problem's surfaces, which are solved together with the bulk's.

A state of the bulk carries that of the surface. The latter has the bulk's traces as further
species, which count for no error and no result.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..base.parallel import largest
from ..mesh.spaces.reductions import combine
from ..newton.options import Solver
from ..physics.discretization import Discretization
from ..physics.interfaces.border import Border
from ..physics.interfaces.context import Context, Stage
from ..physics.interfaces.effect import Combination, Effect, SolverTools
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.state import EDGE, History, Plan, Solved, State, recent_peaks
from ..physics.interfaces.system import System
from ..physics.interfaces.term import Evaluation
from ..physics.scales.convergence import Tolerances
from ..physics.scales.norm import Norm
from ..physics.scales.scales import Scales
from ..physics.scales.sizes import Sizes
from ..physics.surfaces.border import SurfaceBorder
from ..physics.surfaces.exchange import SurfaceStage, surface_of, with_surface
from ..schemes.edge.scheme import EdgeScheme
from ..schemes.scheme import resources_for
from ..schemes.stages import Failure, Task
from .parabolicity import Parabolicity

RECORD = "record"
"""The name of an extra of the surface's state: each species' largest size so far."""
EXCHANGED = "exchanged"
"""The name of another: the rates at which it lets mass into the bulk, as (wall, species)."""


def history_of_surface(history: History) -> History:
    """The same history, with the surface's states in place of the bulk's."""
    past = tuple(_surface_states(history.past))
    return history._replace(past=past, record=past[0].extras[RECORD])


class SurfaceStepping(Effect):
    """The surface's side of each stage. Only `Method` makes one, since it needs a scheme.

    placement, basis, sizes, scheme: the surface's own. That scheme solves nothing, but makes and
        judges the states.
    """

    def __init__(
        self, discretization: Discretization, end: float, tolerances: Tolerances, options: Solver
    ) -> None:
        """The `discretization` is the bulk's. The other arguments are those of its method."""
        super().__init__(discretization)
        assert discretization.surface
        self.placement, self._surface = discretization.surface
        self._count = self.placement.count
        self.basis = self._surface.basis
        self.sizes = Sizes(self._surface, end)
        resources = resources_for(
            self._surface, self.sizes, [], tolerances, replace(options, linear="direct", petsc={})
        )
        self._state_builder = resources.state_builder
        self.scheme = EdgeScheme(resources, fixed_steps=False)
        self._norm = Norm(self._surface)
        self._parabolicity = Parabolicity(self._surface)

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        return discretization.surface is not None

    def border(self, operator: Operator, system: System, ksp: PETSc.KSP) -> Border:
        return SurfaceBorder(self.placement)

    def initial_state(self, state: State, tools: SolverTools) -> State:
        sizes = self.sizes
        surface = self._state_builder.initial_state(
            sizes.first, sizes.nominal.inner_state, smooth=not sizes.extent.touches_edge
        )
        surface = surface._replace(scheme=EDGE).with_extras({RECORD: sizes.first.density})
        return state._replace(surface=self._parabolicity.judged(surface))

    def pose(self, context: Context, combination: Combination) -> Context:
        """Add the surface's stage, with a guess of its unknowns."""
        weights, sources, near = _of_surface(combination)
        scales = self._scales(near[0].scales, recent_peaks(near), context)
        operator = self.scheme.operator(scales)
        own_context = operator.prepare(Context(context.instant, scales, context.tau, near[0].start))
        stage = Stage(own_context, combine(weights, [state.U for state in sources]))
        moments = self.scheme.predicted(context.time, Combination(weights, sources, near), scales)
        guess = self._surface.stored(near[0].U if moments is None else moments)
        return with_surface(context, SurfaceStage(operator, stage, guess[:, : self._count]))

    def with_state(self, task: Task, solved: Solved) -> Solved | Failure:
        """Add the surface's state to the bulk's solution, or fail if it is not admissible."""
        surface = surface_of(solved.evaluation)
        operator, stage, _ = surface.posed
        combination = _of_surface(task.combination)
        old = combination.near[0]
        evaluation = self.with_admissible_traces(surface.evaluation)
        new = self.scheme.mended_state(operator, evaluation, stage, combination)

        # The floors and the traces must suit the sizes at the stage's end.
        peaks = np.maximum(new.state.peaks, old.peaks)
        assert solved.state.stage
        scales = self._scales(stage.context.scales, peaks, solved.state.stage.context)
        if scales is not stage.context.scales:
            operator, stage = self.scheme.operator(scales), stage.within(scales=scales)
            iterate = operator.iterate(evaluation.iterate.X, operator.prepare(stage.context))
            evaluation = replace(evaluation, iterate=iterate)
            new = self.scheme.mended_state(operator, evaluation, stage, combination)

        record = old.extras[RECORD]
        judged = self.scheme.judged(task._replace(combination=combination, record=record), new)
        if isinstance(judged, Failure):
            return judged
        extras = {
            RECORD: np.maximum(record, judged.state.peaks),
            EXCHANGED: self.placement.by_wall(surface.inflow),
        }
        state = solved.state._replace(
            surface=judged.state.with_extras(extras),
            growth=max(solved.state.growth, judged.state.growth),
        )
        return Solved(state, solved.evaluation)

    def check_parabolicity(self, state: State) -> None:
        """Raise if diffusion along the surface runs backwards in this state of the bulk."""
        assert state.surface
        self._parabolicity.judged(state.surface)

    def relative_changes(
        self, weights: np.ndarray, states: Sequence[State], *, is_brief: bool = False
    ) -> np.ndarray:
        new, old, *_ = surfaces = _surface_states(states)
        errors = combine(weights, [state.U for state in surfaces])
        errors[:, :, self._count :] = 0
        norm, before = self._norm, old.U if is_brief else None
        sizes = norm.of_errors(errors, new, _history_of(old), norm.weights(new), before)
        return self._agreed(np.array(sizes))

    def unrest(self, new: State, old: State) -> float:
        """Return the surface's change, enlarged if it needs more time to diffuse than the bulk."""
        surface, before = _surface_states([new, old])
        change = surface.U - before.U
        change[:, self._count :] = 0
        size = self._norm.of_change(change, surface, _history_of(surface))
        own_time = surface.scales.diffusion_times[surface.scales.mobile].max(initial=0)
        slowness = own_time / max(new.time, new.scales.diffusion_times.max())
        return float(self._agreed(np.array(size * max(slowness, 1))))

    def _scales(self, old: Scales, peaks: np.ndarray, bulk: Context) -> Scales:
        """The scales for own species with these peaks, and for traces of the bulk's sizes."""
        peaks = np.concatenate([peaks[: self._count], bulk.scales.density])
        return self.sizes.follow(old, peaks, bulk.instant)

    def with_admissible_traces(self, evaluation: Evaluation) -> Evaluation:
        """Shift the traces whose means pass a bound. They hold no mass that could be mended."""
        means, basis = evaluation.iterate.means, self.basis
        shifts = np.zeros(evaluation.U.shape)
        shifts[..., 0] = (means.parts[:, : shifts.shape[1]] - means.stored) / basis.constant
        shifts[:, : self._count] = 0
        return replace(evaluation, U=evaluation.U + self._surface.masses.times(shifts))

    def _agreed(self, values: np.ndarray) -> np.ndarray:
        """Give all ranks the same numbers, even if their processors round otherwise."""
        return largest(self.discretization.basis.comm, values)


def _surface_states(states: Sequence[State]) -> list[State]:
    """The surface's part of each state, at that state's own time and step."""
    surfaces = []
    for state in states:
        assert state.surface
        surfaces.append(
            state.surface._replace(instant=state.instant, dt=state.dt, iterations=state.iterations)
        )
    return surfaces


def _of_surface(combination: Combination) -> Combination:
    weights, sources, near = combination
    return Combination(weights, _surface_states(sources), _surface_states(near))


def _history_of(state: State) -> History:
    """A history of one state of the surface, with all that a `Norm` reads of one."""
    nothing = np.zeros(0)
    return History((state,), Plan(0.0, 0), {}, state.extras[RECORD], nothing, nothing)
