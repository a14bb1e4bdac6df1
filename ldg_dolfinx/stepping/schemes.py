"""The two schemes with their solvers, made when first needed and kept at the present scales."""

from functools import partial
from typing import Any

import numpy as np

from ..data.timeline import SAME, just_before
from ..discrete.discretization import Discretization
from ..discrete.scales import Gauge, Scales
from ..edge.constants import KRYLOV_TRACE, PATIENCE, TRACE
from ..edge.continuation import in_diffusion, in_epsilon
from ..edge.parts import Parts
from ..edge.regime import Regime
from ..edge.scheme import EdgeEvaluation, EdgeScheme
from ..edge.sizes import Sizes
from ..fields.currents import refined_inflows
from ..fields.depletion import Depletion
from ..systems.reduced import PaperEvaluation, PaperScheme
from ..systems.scheme import Evaluation, Scheme, inflows
from .balance import MassCorrection
from .convergence import Convergence, ConvergenceWithMinorities, Tolerances
from .linear import LinearSolver, choose
from .newton import Counts, Newton
from .options import Solver
from .stages import Continuation, StageSolver
from .state import State


class Schemes:
    """With `fixed_steps`, a continuation is tried before a step is given up."""

    def __init__(
        self,
        discretization: Discretization,
        parts: Parts,
        sizes: Sizes,
        options: Solver,
        tolerances: Tolerances,
        *,
        fixed_steps: bool,
    ) -> None:
        self._discretization, self._parts, self._sizes = discretization, parts, sizes
        self._options, self.tolerances, self._fixed_steps = options, tolerances, fixed_steps
        physics, basis = discretization.physics, discretization.basis
        self._correction = MassCorrection(physics, basis)
        self.depletion = (
            Depletion(physics, basis, discretization.volumes) if physics.fields else None
        )
        self.regime, self.counts = Regime(discretization, parts, sizes), Counts()
        self._paper: tuple[PaperScheme, StageSolver[PaperEvaluation]] | None = None
        self._edge: tuple[EdgeScheme, StageSolver[EdgeEvaluation]] | None = None

    def paper(self) -> tuple[PaperScheme, StageSolver[PaperEvaluation]]:
        regime, sizes = self.regime, self._sizes
        if self._paper is None:
            scheme = self._new_paper(self._discretization, sizes.nominal)
            solver = self._solver(
                scheme,
                partial(in_epsilon, scheme) if regime.papers else None,
                self._linear(vacuum=regime.papers and sizes.extent.touches_edge, edge=False),
            )
            self._paper = scheme, solver
        if self._paper[0].scales is not sizes.scales:
            self._paper[0].rescale(sizes.scales)
        return self._paper

    def edge(self) -> tuple[EdgeScheme, StageSolver[EdgeEvaluation]]:
        scales = self._sizes.scales
        if self._edge and self._edge[0].scales is not scales:
            if self._edge[0].suits(scales):
                self._edge[0].rescale(scales)
            else:
                self._edge[1].newton.close()
                self._edge = None
        if self._edge is None:
            scheme = self._new_edge(self._discretization, scales)
            solver = self._solver(
                scheme,
                partial(in_diffusion, scheme) if self._fixed_steps else None,
                self._linear(vacuum=False, edge=True),
            )
            self._edge = scheme, solver
        return self._edge

    def _solver[E: Evaluation](
        self,
        scheme: Scheme[E],
        continuation: Continuation[E] | None,
        linear: tuple[LinearSolver, LinearSolver],
    ) -> StageSolver[E]:
        conditions = [
            i for wall in scheme.walls for i in (*wall.values, *wall.fluxes, *wall.outflow)
        ]
        walled = np.isin(range(self._parts.species), conditions)
        convergence = Convergence(scheme.basis, scheme.volumes, walled)
        if self.depletion:
            # Where the barrier holds a minority it is not resolved, and may circle for ever.
            patience = PATIENCE / 3 if isinstance(scheme, EdgeScheme) else np.inf
            convergence = ConvergenceWithMinorities(
                scheme.basis, scheme.volumes, walled, self.depletion, patience
            )
        given = self._options, self.tolerances, self._correction, convergence, self.counts
        newton = Newton(scheme, *given, linear[0])
        return StageSolver(scheme, newton, self._options.jacobian, continuation, linear)

    def twin(self, discretization: Discretization, gauge: Gauge, *, edge: bool) -> Scheme[Any]:
        """The scheme of a like problem, made as the run's own was."""
        if edge:
            scales = self._sizes.scales
            return self._new_edge(discretization, gauge(scales.density, scales.time))
        return self._new_paper(discretization, gauge(self._sizes.nominal.density, 0.0))

    def _new_paper(self, discretization: Discretization, nominal: Scales) -> PaperScheme:
        scheme = PaperScheme(discretization, nominal)
        scheme.set_level(self.regime.level)
        scheme.rescale(self._sizes.scales)
        return scheme

    def _new_edge(self, discretization: Discretization, scales: Scales) -> EdgeScheme:
        trace = TRACE if self._linear(vacuum=False, edge=True)[0].direct else KRYLOV_TRACE
        return EdgeScheme(discretization, Parts(discretization.physics.entropy), scales, trace)

    def _linear(self, *, vacuum: bool, edge: bool) -> tuple[LinearSolver, LinearSolver]:
        given = self._discretization, self._options
        return choose(*given, vacuum=vacuum, edge=edge), choose(*given, vacuum=True, edge=edge)

    def prepare(self, state: State) -> None:
        """Make the scheme that goes on from `state`, which checks the options for PETSc."""
        (self.edge if self.regime.wants_edge(state, state.time) else self.paper)()

    def distances(self, W: np.ndarray, most: int) -> np.ndarray:
        return self.edge()[0].distances(W, most)

    def results(self, state: State) -> list[np.ndarray]:
        """The coefficients of ζ, σ and q."""
        return self.maker(state).results(state.W, state.U)

    def inflows(self, state: State) -> np.ndarray:
        """This rank's share of the rates, as (wall, species)."""
        scheme: Scheme[Any] = self.maker(state)
        X = scheme.coordinates(state.W, state.U)
        if self.depletion and state.stage:
            newton = (self.edge() if state.edge else self.paper())[1].newton
            if (rates := refined_inflows(scheme, newton, state.stage, X)) is not None:
                return rates
        return inflows(scheme, X)

    def maker(self, state: State) -> PaperScheme | EdgeScheme:
        """The scheme of this state, with the data that its step saw. It also serves once closed."""
        made = self._edge if state.edge else self._paper
        new = self._new_edge if state.edge else self._new_paper
        scales = self._sizes.scales if state.edge else self._sizes.nominal
        scheme = made[0] if made else new(self._discretization, scales)
        scheme.set_time(just_before(state.time * (1 - SAME)))
        return scheme

    def forget(self) -> None:
        for made in (self._paper, self._edge):
            if made:
                made[1].newton.forget()

    def close(self) -> None:
        for made in (self._paper, self._edge):
            if made:
                made[1].newton.close()
