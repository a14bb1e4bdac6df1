"""The solution at one time, with its diagnostics."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import ufl

from ..discrete import reference
from ..discrete.discretization import Discretization
from ..discrete.extremes import extremes
from ..discrete.initial import InitialDatum
from ..edge.constants import NEGLIGIBLE
from ..fields.energy import Energy
from ..jit.kernel import Kernel
from ..jit.native import lanes
from ..parallel import largest, total
from ..symbolic import Expr, entries
from ..systems.scheme import Evaluation, Scheme
from ..systems.system import Stage

SUPPLIERS = ("produced", "inflow", "regularized")
"""What changes the mass: reactions and sources, the boundary, and ε c_h."""


class Change(NamedTuple):
    W: np.ndarray
    U: np.ndarray
    inflows: np.ndarray | None = None


@dataclass(frozen=True)
class State:
    """W and U live on the owned cells; all else is reduced over the ranks.

    At t = 0, W is only a first guess. `supplied` is the mass that each of SUPPLIERS has added
    since then. The rates satisfy W · dU/dt = work + boundary_work − dissipation.

    edge: the edge scheme made it, so U holds the relaxation too.
    room: the lowest value of each complement.
    floor_mass: what u(w) holds beyond U. `mass` includes it.
    growth: the rate at which reactions multiply a density that is still small.
    stage: the equation that it solves. A checkpoint does not keep it, nor the next.
    changes: what a small change of each fitted parameter does to it.
    """

    time: float
    W: np.ndarray
    U: np.ndarray
    entropy: float
    mass: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    supplied: np.ndarray
    diffusion: float = 0.0
    penalty: float = 0.0
    regularization: float = 0.0
    work: float = 0.0
    boundary_work: float = 0.0
    entropy_scale: float = 0.0
    dt: float = 0.0
    order: int = 0
    iterations: int = 0
    edge: bool = False
    room: np.ndarray = field(default_factory=lambda: np.zeros(0))
    floor_mass: np.ndarray | float = 0.0
    growth: float = 0.0
    stage: Stage | None = None
    changes: Sequence[Change] = ()

    @property
    def peaks(self) -> np.ndarray:
        return np.maximum(self.highest, -self.lowest)

    @property
    def dissipation(self) -> float:
        return self.diffusion + self.penalty + self.regularization


class Diagnostics:
    """Makes states. Extremes are taken at the quadrature points and on a lattice in each cell."""

    def __init__(self, discretization: Discretization) -> None:
        self._physics = physics = discretization.physics
        self._basis = discretization.basis
        self._energy = Energy(discretization) if physics.fields else None
        lattice, _ = reference.output_lattice(self._basis.cell, self._basis.degree)
        points = np.concatenate([self._basis.rule[0], lattice])
        points = np.pad(points, ((0, -len(points) % lanes()), (0, 0)), "edge")  # for full vectors
        self._table = self._basis.tabulate(points)
        self._batches = list(self._basis.batches(points))

        def pointwise(w: Expr) -> list[Expr]:
            parts = physics.parts(w)
            return [ufl.as_vector(parts), physics.entropy_density(parts)]

        self._kernel = Kernel(pointwise, (physics.size,))

    def initial_state(
        self, initial: InitialDatum, volumes: np.ndarray, inner: np.ndarray, *, smooth: bool
    ) -> State:
        """`inner` is a state well inside. A `smooth` datum's projection is admissible."""
        species, self._own_entropy = self._physics.size, initial.entropy
        return State(
            time=0.0,
            W=self._first_guess(initial.moments, volumes, inner[:species], smooth=smooth),
            U=initial.moments,
            entropy=initial.entropy,
            mass=total(self._basis.comm, self._basis.masses(initial.moments)),
            lowest=initial.lowest[:species],
            highest=initial.highest[:species],
            supplied=np.zeros((len(SUPPLIERS), species)),
            room=initial.lowest[species:],
        )

    def with_fields[E: Evaluation](
        self, start: State, scheme: Scheme[E], terms: E, stage: Stage
    ) -> State:
        """The initial state, with the fields that an instant stage has found."""
        stored, comm = self._physics.fields.stored, self._basis.comm
        terms = replace(terms, U=np.where(stored[:, None], start.U, terms.U))
        scheme.constraints.require_neutral(terms, scheme.load, 0.0)
        found = self.state(scheme, terms, stage, start.supplied)
        return replace(
            start,
            W=np.where(stored[:, None], start.W, terms.W),
            U=terms.U,
            entropy=self._own_entropy + float(total(comm, self._field_energy(scheme, terms))),
            lowest=np.where(stored, start.lowest, found.lowest),
            highest=np.where(stored, start.highest, found.highest),
        )

    def _field_energy[E: Evaluation](self, scheme: Scheme[E], terms: E) -> float:
        if not self._energy:
            return 0.0
        held = scheme.boundary.held_work(scheme.coordinates(terms.W, terms.U), terms.wall_q)
        return self._energy(terms.W, terms.U, scheme.load, held)

    def state[E: Evaluation](
        self, scheme: Scheme[E], terms: E, stage: Stage, supplied: np.ndarray
    ) -> State:
        """After a `stage` whose history was `supplied` this mass."""
        basis, W, N, fields = self._basis, terms.W, self._physics.size, self._physics.fields
        entropy, bounds = 0.0, np.full((2, len(self._physics.bounded)), -np.inf)
        for points in self._batches:
            parts, density = self._kernel(points, basis.at_points(W[points.cells], self._table))
            entropy += np.vdot(density[:, : len(basis.rule[1])], basis.weights[points.cells])
            bounds = np.maximum(bounds, extremes(parts))
        lowest, highest = largest(basis.comm, bounds) * [[-1], [1]]

        own = slice(fields.first)
        w, U, unit = fields.driven(W)[:, own], terms.U[:, own], scheme.scales.w[own]
        rates = terms.rates | {
            "entropy": entropy + self._field_energy(scheme, terms),
            "work": np.vdot(w, terms.production[:, own]) + terms.rates.get("work", 0),
            "boundary_work": np.vdot(w, terms.inflow[:, own]) + terms.rates.get("boundary_work", 0),
            "entropy_scale": np.abs(w * U).sum() + (np.abs(basis.integrals(U)) @ unit).sum(),
        }
        sums = total(basis.comm, list(rates.values())).tolist()
        masses = [basis.masses(m) for m in (terms.U, terms.production, terms.inflow)]
        mass, stored, *gains = total(basis.comm, [terms.mass, *masses, terms.regularization_mass])
        supplied = supplied + stage.tau * np.array(gains)
        state = State(
            stage.time,
            W,
            terms.U,
            0.0,
            mass,
            lowest[:N],
            highest[:N],
            supplied,
            order=1,
            stage=stage,
        )
        return replace(
            state, room=lowest[N:], floor_mass=mass - stored, **dict(zip(rates, sums, strict=True))
        )

    def _first_guess(
        self, U: np.ndarray, volumes: np.ndarray, inner: np.ndarray, *, smooth: bool
    ) -> np.ndarray:
        """s' of the projected datum. On the edge, where s' is infinite, of means just inside."""
        physics, basis = self._physics, self._basis
        means, projection = basis.integrals(U) / volumes[:, None], basis.project(U)
        means += NEGLIGIBLE * (inner - means)

        def guess(mean: Expr, weighted: Expr) -> list[Expr]:
            rho = weighted / physics.weight if smooth else mean
            return [physics.entropy_variable(physics.entropy.complete(entries(rho)))]

        kernel, moments = Kernel(guess, (physics.size,), (physics.size,)), []
        for points in basis.batches(*basis.rule):
            weights = basis.weights[points.cells, None]
            mean = means[points.cells, :, None] * np.ones_like(weights)
            (w,) = kernel(points, mean, basis.at_points(projection[points.cells]))
            moments.append(basis.moments(w * weights))
        return basis.project(np.concatenate(moments))
