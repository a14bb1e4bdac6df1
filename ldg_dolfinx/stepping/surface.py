"""The stages and the states of a problem's surfaces, which are solved together with the bulk's.

A state of the bulk carries that of the surface. The latter has the bulk's traces as further
species, which count for no error and no result.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..base.parallel import largest
from ..base.thresholds import HYSTERESIS, NEGLIGIBLE
from ..mesh.spaces.reductions import combine
from ..newton.options import Solver
from ..physics.discretization import Discretization
from ..physics.interfaces.border import Border
from ..physics.interfaces.context import Context, Stage
from ..physics.interfaces.effect import Combination, Effect, SolverTools
from ..physics.interfaces.operator import Operator
from ..physics.interfaces.state import EDGE, SUPPLIERS, History, Plan, Solved, State, recent_peaks
from ..physics.interfaces.system import System
from ..physics.interfaces.term import PRODUCTION, Evaluation
from ..physics.scales.convergence import Tolerances
from ..physics.scales.norm import Norm
from ..physics.scales.scales import Scales
from ..physics.scales.sizes import Sizes
from ..physics.surfaces.border import SurfaceBorder
from ..physics.surfaces.exchange import SURFACE, SurfaceStage, surface_of, with_surface
from ..schemes.edge.scheme import EdgeScheme
from ..schemes.scheme import resources_for
from ..schemes.stages import Failure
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

    on_skin: the surface's discretisation.
    placement, basis, sizes, own_norm, scheme: its own too. That scheme solves nothing, but makes
        and judges the states.
    """

    def __init__(
        self, discretization: Discretization, end: float, tolerances: Tolerances, options: Solver
    ) -> None:
        """The `discretization` is the bulk's. The other arguments are those of its method."""
        super().__init__(discretization)
        assert discretization.surface
        self.placement, self.on_skin = discretization.surface
        self._count = self.placement.count
        self.basis = self.on_skin.basis
        self.sizes = Sizes(self.on_skin, end)
        resources = resources_for(
            self.on_skin, self.sizes, [], tolerances, replace(options, linear="direct", petsc={})
        )
        self._state_builder = resources.state_builder
        self.scheme = EdgeScheme(resources, fixed_steps=False)
        self.own_norm = Norm(self.on_skin)
        self._parabolicity = Parabolicity(self.on_skin)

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
        scales = self.scales_after(near, context)
        operator = self.scheme.operator(scales)
        own_context = operator.prepare(Context(context.instant, scales, context.tau, near[0].start))
        stage = Stage(own_context, combine(weights, [state.U for state in sources]))
        moments = self.scheme.predicted(context.time, Combination(weights, sources, near), scales)
        guess = self.on_skin.stored(near[0].U if moments is None else moments)
        return with_surface(context, SurfaceStage(operator, stage, guess[:, : self._count]))

    def feeding(self, scales: Scales, old: State, time: float) -> Scales:
        """Add to the bulk's scales what the surface of an `old` state could feed it by a time."""
        assert old.surface
        own, count = old.surface.scales, self._count
        sizes = own.feeding_sizes(time)[:count]
        area_per_volume = self.on_skin.volume / self.discretization.volume
        feed = area_per_volume * own.feed[count:, :count] @ sizes
        drain = area_per_volume * own.drain[count:] + scales.drain
        fed = self._agreed(feed * time / (1 + drain * time))
        # New scales cost a new Jacobian, so it is rounded down to a power of HYSTERESIS.
        powers = np.floor(np.log(np.maximum(fed, scales.density)) / np.log(HYSTERESIS))
        fed = np.where(fed > HYSTERESIS * scales.density, HYSTERESIS**powers, 0)
        return scales if (fed == scales.from_surface).all() else replace(scales, from_surface=fed)

    def scales_after(self, past: Sequence[State], bulk: Context) -> Scales:
        """The surface's scales for a step from these of its states, in this context of the bulk."""
        return self._scales(past[0].scales, recent_peaks(past), bulk)

    def with_moments(self, context: Context, U: np.ndarray) -> Context:
        """Replace the guess that `pose` has made by the surface with these moments."""
        Y = self.on_skin.stored(U)[:, : self._count]
        return with_surface(context, context.histories[SURFACE]._replace(Y=Y))

    def after_substeps(self, solved: Solved, old: State, supplied: np.ndarray) -> State | Failure:
        """As `with_state`, for an explicit step from `old` that has `supplied` this much to it.

        What it has supplied to the traces has flowed into the bulk.
        """
        result = self.with_state(solved, Combination(np.ones(1), [old], [old]))
        if isinstance(result, Failure):
            return result
        state = result.state
        assert state.surface and old.surface
        into_bulk = np.zeros(state.supplied.shape)
        into_bulk[SUPPLIERS.index("inflow")] = supplied[:, self._count :].sum(axis=0)
        surface = state.surface._replace(supplied=old.surface.supplied + supplied)
        return state._replace(supplied=state.supplied + into_bulk, surface=surface)

    def with_state(self, solved: Solved, of_bulk: Combination) -> Solved | Failure:
        """Add the surface's state to the bulk's solution, or fail if it is not admissible."""
        surface = surface_of(solved.evaluation)
        operator, stage, _ = surface.posed
        combination = _of_surface(of_bulk)
        old = combination.near[0]
        evaluation = self.own_part(surface.evaluation)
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
        judged = self.scheme.judged(new, combination, record)
        verdicts = self.discretization.basis.comm.allgather(
            judged if isinstance(judged, Failure) else judged.state.growth
        )
        for verdict in verdicts:  # All ranks must agree, as in `_agreed`.
            if isinstance(verdict, Failure):
                return verdict
        assert not isinstance(judged, Failure)
        extras = {
            RECORD: np.maximum(record, judged.state.peaks),
            EXCHANGED: self.placement.by_wall(surface.inflow),
        }
        state = solved.state._replace(
            surface=judged.state.with_extras(extras),
            growth=max(solved.state.growth, *verdicts),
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
        norm, before = self.own_norm, old.U if is_brief else None
        sizes = norm.of_errors(errors, new, _history_of(old), norm.weights(new), before)
        return self._agreed(np.array(sizes))

    def change(self, new: State, old: State) -> float:
        """Return the relative change of the surface between two states of the bulk."""
        surface, before = _surface_states([new, old])
        change = surface.U - before.U
        change[:, self._count :] = 0
        return float(self._agreed(self.own_norm.of_change(change, surface, _history_of(surface))))

    def unrest(self, new: State, old: State) -> float:
        """Return the surface's change, enlarged if it needs more time to diffuse than the bulk."""
        assert new.surface
        scales = new.surface.scales
        own_time = self._agreed(scales.diffusion_times[scales.mobile].max(initial=0))
        slowness = float(own_time) / max(new.time, new.scales.diffusion_times.max())
        return self.change(new, old) * max(slowness, 1)

    def _scales(self, old: Scales, peaks: np.ndarray, bulk: Context) -> Scales:
        """The scales for own species with these peaks, and for traces of the bulk's sizes."""
        # A trace that is noise counts with a small share of what it could have been fed. With all
        # of it, bulk and surface could raise each other's estimates in turn, from step to step.
        of_bulk = np.maximum(bulk.scales.density, NEGLIGIBLE * bulk.scales.feeding_sizes(bulk.time))
        peaks = np.concatenate([peaks[: self._count], of_bulk])
        return self.sizes.follow(old, peaks, bulk.instant)

    def own_part(self, evaluation: Evaluation) -> Evaluation:
        """Take the traces out of the balances, since they hold no mass of their own.

        So they produce nothing, and those whose means pass a bound are shifted, not mended.
        """
        means, basis = evaluation.iterate.means, self.basis
        shifts = np.zeros(evaluation.U.shape)
        shifts[..., 0] = (means.parts[:, : shifts.shape[1]] - means.stored) / basis.constant
        shifts[:, : self._count] = 0
        ledger = evaluation.ledger.copy()
        ledger[PRODUCTION, :, self._count :] = 0
        return replace(
            evaluation, U=evaluation.U + self.on_skin.masses.times(shifts), ledger=ledger
        )

    def _agreed(self, values: np.ndarray | float) -> np.ndarray:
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
