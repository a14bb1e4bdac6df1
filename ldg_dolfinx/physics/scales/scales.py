"""The problem's own scales. All defaults are multiples of these, so none depends on units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl

from ...base.errors import concerning
from ...base.last_result import keeps_last_result
from ...base.parallel import any_rank, collective, largest, total
from ...base.thresholds import HYSTERESIS, NEGLIGIBLE
from ...formulas.compiling.kernel import Kernel
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr, entries
from ...mesh.spaces.points import require
from ...models.entropy import Entropy
from ..discretization import Discretization
from ..equations.equations import Equations

SAMPLES = (0.02, 0.9)
"""Shares of the sizes at which A is looked at too, since it may vanish over a range of states."""
INNER_ROOM = 0.4
"""A state is well inside if it leaves this share of each complement, as half a full one does."""
WEAKEST = 1e-12
"""Of the largest diffusivity. Less would make the geometric mean vanish with a single cell."""
FIELD_NOISE = 2e-14
"""The round-off of a sum of charges, relative to their size."""

_HALVINGS = np.append(0.5 ** np.arange(1, 45), 0)[:, None]


@dataclass(frozen=True, eq=False)
class Scales:
    """The scales at an `instant` for species of the sizes `density`. Arrays are by species.

    inner_state: the parts of a state of that size, well inside the admissible set.
    w: the change of w that changes a density by about its own size.
    diffusivity: the size of a row of ωA there, averaged geometrically over the domain. A species
        that does not diffuse borrows that of the others, or one from the flow.
    local_diffusivity: by cell too, what is averaged.
    conductivity: by cell too, the largest such size over a few states. It is 0 where a row of A is.
    local_diffusivity_with_ghosts, conductivity_with_ghosts: the same, for the ghost cells too.
    mobile, pinned: whether the conductivity is positive anywhere, and whether it is 0 anywhere.
    cut: by cell too, whether the species diffuses in a part of the cell and hardly in the rest.
    reactivity: by cell too, the size of a row of ∂f/∂ρ.
    feed, drain: the fastest that the others could feed a species, and its own rate of loss there.
    stored: False for the fields, whose equations have no time derivative.
    own_times: L²/diffusivity. For a field, it makes the residual an error of the field.
    unscreened: the field that all the charge would make, over its size. For a species it is 0.
    """

    instant: Instant
    length: float
    density: np.ndarray
    inner_state: np.ndarray
    w: np.ndarray
    diffusivity: np.ndarray
    local_diffusivity: np.ndarray
    conductivity: np.ndarray
    local_diffusivity_with_ghosts: np.ndarray
    conductivity_with_ghosts: np.ndarray
    mobile: np.ndarray
    pinned: np.ndarray
    cut: np.ndarray
    reactivity: np.ndarray
    feed: np.ndarray
    drain: np.ndarray
    stored: np.ndarray
    own_times: np.ndarray
    unscreened: np.ndarray

    @cached_property
    def diffusion_times(self) -> np.ndarray:
        """A field has the shortest of the species'."""
        return np.where(self.stored, self.own_times, self.own_times[self.stored].min())

    @cached_property
    def strength(self) -> np.ndarray:
        """By cell, the species' diffusivity relative to the average."""
        shares = self.local_diffusivity / self.diffusivity
        return np.exp(np.log(shares[:, self.stored]).mean(axis=1))

    @property
    def mobility(self) -> np.ndarray:
        """The flux per gradient of w: the unit of the penalty and of ε."""
        return self.diffusivity * self.density / self.w

    @keeps_last_result
    def steps(self, tau: float) -> np.ndarray:
        """What multiplies each component's loss in a stage of this length."""
        return np.where(self.stored, tau, self.own_times)

    @keeps_last_result
    def fed(self, time: float) -> np.ndarray:
        """The most that the others could have fed each species by this time."""
        return self.feed * time / (1 + self.drain * time)

    def magnification(self, tau: float) -> np.ndarray:
        """By field, its relative error over that of the charge, in a stage of this length. Else 0.

        Unscreened it is (L/λ)², for the Debye length λ. In a step longer than the Debye time the
        species screen it, down to L/λ.
        """
        screened = (
            np.maximum(self.diffusion_times / tau, np.sqrt(self.unscreened)) if tau else np.inf
        )
        return ~self.stored * (1 + np.minimum(self.unscreened, screened))

    def field_noise(self, tau: float) -> np.ndarray:
        return FIELD_NOISE * self.density * self.magnification(tau)


def curvatures(entropy: Entropy, rho: Expr) -> list[Expr]:
    """The kernel of `inner_state`."""
    parts = entropy.complete(entries(rho))
    hessian = entropy.hessian(parts)
    diagonal = ufl.as_vector([hessian[i, i] for i in range(entropy.size)])
    return [ufl.as_vector(parts), entropy.gradient(parts), diagonal]


def inner_state(entropy: Entropy, kernel: Kernel, density: np.ndarray) -> tuple[np.ndarray, ...]:
    """The parts of a state well inside the admissible set, its w, and the scale of w."""
    size = entropy.size
    candidates = np.ones(size) * density * _HALVINGS
    parts, gradients, diagonals = kernel.at(candidates)
    best = (parts[:, size:] > INNER_ROOM * parts[-1, size:]).all(axis=1).argmax()
    # Where a density is small, ρs'' is the entropy's weight, whatever the other bounds are.
    scale, signed = diagonals[-2] * candidates[-2], list(entropy.signed)
    scale[signed] = (diagonals[best] * candidates[best])[signed]
    return parts[best], gradients[best], scale


def _coefficients(equations: Equations, rho: Expr) -> list[Expr]:
    return [
        equations.stretch * equations.diffusion(rho),
        equations.tangent(equations.f, rho),
        equations.f(rho),
    ]


class ScaleFinder:
    """Measures the scales."""

    def __init__(self, discretization: Discretization) -> None:
        self._discretization, self._basis = discretization, discretization.basis
        self._equations = equations = discretization.equations
        basis, shape = self._basis, (equations.size,)
        self._length = float(np.linalg.norm(np.ptp(discretization.domain.bounds, axis=0)))
        self._weight = discretization.volume / float(total(basis.comm, basis.volumes.sum()))
        self._inner = equations.kernel(
            lambda equations, rho: curvatures(equations.entropy, rho), shape
        )
        self._kernel = equations.kernel(_coefficients, shape)
        self._batches = list(basis.batches(*basis.rule))

    def inner_state(self, density: np.ndarray) -> tuple[np.ndarray, ...]:
        return inner_state(self._equations.entropy, self._inner, density)

    def check(self, density: np.ndarray) -> None:
        """Refuse a model or a source that is not a number at t = 0 in a state of this size."""
        state = self.inner_state(density)[0][: len(density), None]
        with collective(self._basis.comm):
            for points in self._batches:
                ones = np.ones_like(self._basis.weights[points.cells])
                A, _, f = self._kernel(
                    points, state * ones[:, None], at=self._discretization.initial_instant
                )
                require(np.isfinite(A), points, "The diffusion matrix is not finite")
                require(np.isfinite(f), points, "The reaction is not finite")
                with concerning("source"):
                    (source,) = self._discretization.load(
                        points, ones, at=self._discretization.initial_instant
                    )
                    require(~np.isnan(source), points, "The source is not a number")

    def __call__(self, density: np.ndarray, instant: Instant) -> Scales:
        basis, comm, N = self._basis, self._basis.comm, len(density)
        parts, _, w = self.inner_state(density)
        stored, by_cell = self._equations.fields.stored, np.zeros((basis.owned, N))
        ratios = density / density[:, None] - np.eye(N)

        def row_sizes(matrices: np.ndarray, most: float = 1.0) -> np.ndarray:
            """Row sums in the species' sizes. A tiny one couples by at `most` so many traces."""
            own, across = matrices.diagonal(0, -2, -1), (matrices * ratios).sum(axis=-1)
            trace = own @ stored[:, None]
            return own + np.where((trace > 0) & stored, np.minimum(across, most * trace), across)

        used = (self._equations.parts.shares @ density).max(initial=np.finfo(float).tiny)
        sampled = np.outer(SAMPLES, density) / max(used, 1)
        lacking = parts[:N] * np.maximum(1 - np.eye(N), 1e-100)[: N * (N > 1)]
        A, tangent = self._averages(np.concatenate([[parts[:N]], sampled, lacking]), instant)
        local = by_cell + row_sizes(A[0], most=1 / NEGLIGIBLE)
        peak = largest(comm, local.max(axis=0, initial=0))
        borrowed = peak[stored].max() or self._carrying(density, instant) or 1.0
        local = np.where(peak > 0, np.maximum(local, WEAKEST * peak), borrowed)
        mean = np.exp(total(comm, np.log(local).sum(axis=0)) / basis.cell_map.size_global)

        conductivity = by_cell + row_sizes(A[: 1 + len(sampled)]).max(axis=0)
        if any_rank(comm, not conductivity.all()):
            # It may still conduct in a state that it reaches before the sizes are taken anew.
            bounds = self._discretization.mobility.bounds(HYSTERESIS * density, (instant.time,) * 2)
            most = row_sizes(np.where(np.isfinite(bounds), bounds, borrowed))
            conductivity = np.where(conductivity > 0, conductivity, most)
        reactivity, spread = by_cell + row_sizes(tangent[0]), 1 / (self._weight * self._length**2)
        rates = tangent + spread * A
        # Species i, where it is lacking itself.
        feeds = np.einsum("icij,ij->ci", rates[-N:], (1 - np.eye(N)) * density)
        drains = rates[0].diagonal(0, -2, -1) * (N > 1)
        found = [conductivity > 0, conductivity == 0, reactivity, by_cell + feeds, by_cell + drains]
        mobile, pinned, fastest, feed, drain = largest(comm, np.max(found, axis=1, initial=0))
        times = 1 / (spread * mean)
        return Scales(
            instant=instant,
            length=self._length,
            density=density,
            inner_state=parts,
            w=w,
            diffusivity=mean,
            local_diffusivity=local,
            conductivity=conductivity,
            local_diffusivity_with_ghosts=basis.with_ghosts(local),
            conductivity_with_ghosts=basis.with_ghosts(conductivity),
            mobile=mobile > 0,
            pinned=pinned > 0,
            cut=self._cut(parts[:N], instant) & stored,
            reactivity=reactivity,
            feed=feed * stored,
            drain=drain,
            stored=stored,
            own_times=times,
            unscreened=times * fastest * ~stored,
        )

    def _cut(self, state: np.ndarray, instant: Instant) -> np.ndarray:
        cut = np.zeros((self._basis.owned, len(state)), bool)
        for points in self._batches if self._kernel.needs_places else ():
            ones = np.ones_like(self._basis.weights[points.cells, None])
            A = self._kernel(points, state[:, None] * ones, at=instant)[0]
            own = np.abs(A.diagonal(0, 1, 2))  # (cell, point, species)
            cut[points.cells] = own.min(axis=1) < NEGLIGIBLE**2 * own.max(axis=1)
        return cut

    def _carrying(self, density: np.ndarray, instant: Instant) -> float:
        """The diffusivity that would cross the domain as fast as the flow does."""
        if not self._equations.carried:
            return 0.0
        (velocities,) = self._discretization.moving(
            self._basis.centres(self._basis.cells), at=instant
        )
        fastest = np.abs(velocities).max(initial=0)
        if self._equations.drifts:
            fastest = self._discretization.drift_speeds(density, instant).max(initial=fastest)
        return self._length * float(largest(self._basis.comm, fastest))

    def _averages(self, states: np.ndarray, instant: Instant) -> np.ndarray:
        """The means of |A| and |∂f/∂ρ| as (2, state, cell or 1, i, j), or 0 where there is none."""
        if not self._kernel.needs_places:
            means = np.abs(self._kernel(None, states[..., None], at=instant)[:2])[
                :, :, None, ..., 0
            ]
        else:
            means = np.empty((2, len(states), self._basis.owned, *[states.shape[1]] * 2))
            for points in self._batches:
                ones = np.ones_like(self._basis.weights[points.cells, None])
                for k, state in enumerate(states):
                    values = self._kernel(points, state[:, None] * ones, at=instant)[:2]
                    means[:, k, points.cells] = np.abs(values).mean(axis=-1)
        return np.where(np.isfinite(means), means, 0)
