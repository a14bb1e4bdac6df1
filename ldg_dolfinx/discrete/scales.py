"""The problem's own scales. All defaults are multiples of these, so none depends on units."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl

from ..edge.constants import NEGLIGIBLE, ROUND_OFF
from ..errors import concerning
from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..models.entropy import Entropy
from ..parallel import collective, largest, total
from ..symbolic import Expr, entries
from .basis import Basis
from .points import require

_SAMPLES = (0.02, 0.9)
"""Shares of the sizes at which A is looked at too, since it may vanish over a range of states."""
_MORE_SAMPLES = (0.1, 0.3, 0.7, 0.99, 1.5, 2.5, 4.0)
"""Before a species counts as one that does not diffuse."""


@dataclass(frozen=True)
class Scales:
    """The scales at `time` for species of the sizes `density`. Arrays are by species.

    inner_state: the parts of a state of that size, well inside the admissible set.
    w: the change of w that changes a density by about its own size.
    diffusivity: the size of a row of ωA there, averaged geometrically over the domain. A species
        that does not diffuse borrows that of the others, or one from the flow.
    local_diffusivity: by cell too, what is averaged.
    strength: by cell alone, the species' diffusivity relative to the average.
    conductivity: by cell too, the largest such size over a few states. It is 0 where a row of A is.
    mobile, pinned: whether the conductivity is positive anywhere, and whether it is 0 anywhere.
    reactivity: by cell too, the size of a row of ∂f/∂ρ.
    feed, drain: the fastest that the others could feed a species, and its own rate of loss there.
    stored: False for the fields, which have the species' shortest diffusion time.
    field_times: for them alone, what makes the residual an error of the field: L²/permittivity.
    unscreened: the field that all the charge would make, over its size.
    """

    time: float
    length: float
    density: np.ndarray
    inner_state: np.ndarray
    w: np.ndarray
    diffusivity: np.ndarray
    diffusion_times: np.ndarray
    local_diffusivity: np.ndarray
    strength: np.ndarray
    conductivity: np.ndarray
    mobile: np.ndarray
    pinned: np.ndarray
    reactivity: np.ndarray
    feed: np.ndarray
    drain: np.ndarray
    stored: np.ndarray
    field_times: np.ndarray
    unscreened: np.ndarray

    def steps(self, tau: float) -> np.ndarray:
        """What multiplies each component's loss in a stage of this length."""
        return np.append(np.full(self.stored.sum(), tau), self.field_times)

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
        return ROUND_OFF / 5 * self.density * self.magnification(tau)

    @property
    def mobility(self) -> np.ndarray:
        """The flux per gradient of w: the unit of the penalty and of ε."""
        return self.diffusivity * self.density / self.w

    def fed(self, time: float) -> np.ndarray:
        """The most that the others could have fed each species by this time."""
        return self.feed * time / (1 + self.drain * time)


class InnerStates:
    def __init__(self, entropy: Entropy) -> None:
        self._entropy = entropy

        def complete(rho: Expr) -> list[Expr]:
            parts = entropy.complete(entries(rho))
            hessian = entropy.hessian(parts)
            curvatures = ufl.as_vector([hessian[i, i] for i in range(entropy.size)])
            return [ufl.as_vector(parts), entropy.gradient(parts), curvatures]

        self._kernel = Kernel(complete, (entropy.size,))

    def __call__(self, density: np.ndarray) -> tuple[np.ndarray, ...]:
        """The parts of a state well inside the admissible set, its w, and the scale of w."""
        size = self._entropy.size
        candidates = np.ones(size) * density * np.append(0.5 ** np.arange(1, 45), 0)[:, None]
        parts, gradients, curvatures = self._kernel.at(candidates)
        best = np.argmax((parts[:, size:] > 0.4 * parts[-1, size:]).all(axis=1))
        # Where a density is small, ρs'' is the entropy's weight, whatever the other bounds are.
        dilute, typical = (curvatures[k] * candidates[k] for k in (-2, best))
        signed = np.isin(range(size), self._entropy.signed)
        return parts[best], gradients[best], np.where(signed, typical, dilute)


class Gauge:
    """Measures the scales. `varies` says whether they depend on the time."""

    def __init__(self, physics: Physics, basis: Basis, volumes: np.ndarray) -> None:
        self._physics, self._basis = physics, basis
        self._inner_states = InnerStates(physics.entropy)
        self._length = float(np.linalg.norm(np.ptp(physics.domain.bounds, axis=0)))
        self._weight = np.divide(*total(basis.comm, [volumes.sum(), basis.volumes.sum()]))

        def terms(rho: Expr) -> list[Expr]:
            f = physics.model.f(entries(rho), physics.x, physics.t)
            return [physics.stretch * physics.diffusion(entries(rho)), f, physics.tangent(rho)]

        self._kernel = Kernel(terms, (physics.size,))
        self.varies = self._kernel.reads(physics.time)

    def check(self, density: np.ndarray) -> None:
        """Refuse a model or a source that is not a number at t = 0 in a state of this size."""
        physics, basis = self._physics, self._basis
        state = self._inner_states(density)[0][: physics.size, None]
        source, physics.time.value = Kernel(lambda: [physics.source]), 0
        with collective(basis.comm):
            for points in basis.batches(*basis.rule):
                A, f, _ = self._kernel(
                    points, state * np.ones_like(basis.weights[points.cells, None])
                )
                require(np.isfinite(A), points, "The diffusion matrix is not finite")
                require(np.isfinite(f), points, "The reaction is not finite")
                with concerning("source"):
                    require(~np.isnan(source(points)[0]), points, "The source is not a number")

    def __call__(self, density: np.ndarray, time: float) -> Scales:
        basis, comm, N = self._basis, self._basis.comm, len(density)
        self._physics.time.value = time
        inner_state, _, w = self._inner_states(density)
        inner, ratios = inner_state[:N], density / density[:, None]
        A, _, tangent = self._averages(inner)
        stored = self._physics.fields.stored
        row_sizes = partial(_row_sizes, ratios=ratios, stored=stored)
        local = row_sizes(A, most=1 / NEGLIGIBLE)
        peak = largest(comm, local.max(axis=0, initial=0))
        local = np.where(
            peak > 0, np.maximum(local, 1e-12 * peak), peak[stored].max() or self._carrying() or 1.0
        )
        mean = np.exp(total(comm, np.log(local).sum(axis=0)) / basis.cell_map.size_global)

        rooms, left = np.array(
            [self._physics.entropy.complements(list(k * density)) for k in (0, 1)]
        )
        used = (1 - left / rooms).max(initial=1e-300)
        fullness = max(used, 1)
        matrices = [A, *(self._averages(share / fullness * density)[0] for share in _SAMPLES)]
        conductivity = np.max([row_sizes(matrix) for matrix in matrices], axis=0)
        if largest(comm, (conductivity == 0).any()):
            for share in _MORE_SAMPLES:
                state = min(share, 0.999 / used) * density
                found = row_sizes(self._averages(state)[0])
                conductivity = np.where(conductivity > 0, conductivity, found)
        mobile, pinned = largest(
            comm, [(conductivity > 0).any(axis=0), (conductivity == 0).any(axis=0)]
        )
        feed, drain = self._feeds(inner, density, tangent, A)
        times, reactivity = self._length**2 * self._weight / mean, row_sizes(tangent)
        return Scales(
            time=time,
            length=self._length,
            density=density,
            inner_state=inner_state,
            w=w,
            diffusivity=mean,
            diffusion_times=np.where(stored, times, times[stored].min()),
            local_diffusivity=local,
            strength=np.exp(np.log(local / mean)[:, stored].mean(axis=1)),
            conductivity=conductivity,
            mobile=mobile > 0,
            pinned=pinned > 0,
            reactivity=reactivity,
            feed=feed * stored,
            drain=drain,
            stored=stored,
            field_times=times[~stored],
            unscreened=times * largest(comm, reactivity.max(axis=0, initial=0)),
        )

    def _carrying(self) -> float:
        """The diffusivity that would cross the domain as fast as the flow does."""
        if not self._physics.velocities:
            return 0.0
        kernel = Kernel(lambda: [ufl.as_tensor(self._physics.moving)])
        (velocities,) = kernel(self._basis.centres(self._basis.cells))
        return self._length * float(largest(self._basis.comm, np.abs(velocities).max(initial=0)))

    def _feeds(
        self, inner: np.ndarray, density: np.ndarray, tangent: np.ndarray, A: np.ndarray
    ) -> np.ndarray:
        spread, found = 1 / (self._weight * self._length**2), np.zeros((2, len(inner)))
        for i, others in enumerate(1 - np.eye(len(inner)) if len(inner) > 1 else []):
            across, _, slopes = self._averages(inner * np.maximum(others, 1e-100))
            feed = (slopes[:, i] + spread * across[:, i]) @ (others * density)
            drain = tangent[:, i, i] + spread * A[:, i, i]
            found[:, i] = feed.max(initial=0), drain.max(initial=0)
        return largest(self._basis.comm, found)

    def _averages(self, state: np.ndarray) -> list[np.ndarray]:
        """Each cell's mean of |A|, |f| and |∂f/∂ρ| at this state, or 0 where there is none."""
        basis = self._basis
        if self._kernel.needs_places:
            ones = np.ones((1, len(basis.rule[1])))
            batches = [
                self._kernel(points, state[:, None] * ones * np.ones((len(points.cells), 1, 1)))
                for points in basis.batches(*basis.rule)
            ]
        else:
            batches = [self._kernel(None, state[None, :, None])]
        means = [np.concatenate([np.abs(b[k]).mean(axis=-1) for b in batches]) for k in range(3)]
        return [
            np.broadcast_to(np.where(np.isfinite(m), m, 0), (basis.owned, *m.shape[1:]))
            for m in means
        ]


def _row_sizes(
    matrices: np.ndarray, ratios: np.ndarray, stored: np.ndarray, most: float = 1.0
) -> np.ndarray:
    """Each row's sum in the species' sizes. A tiny one's coupling is at `most` so many traces."""
    own = np.einsum("cii->ci", matrices)
    across = (matrices * (ratios - np.eye(len(ratios)))).sum(axis=2)
    trace = own[:, stored].sum(axis=1, keepdims=True)
    return own + np.where((trace > 0) & stored, np.minimum(across, most * trace), across)
