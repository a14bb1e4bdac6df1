"""The problem's own scales. All defaults are multiples of these, so none depends on units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl

from ...base.last_result import keeps_last_result
from ...base.parallel import any_rank, largest, total
from ...base.thresholds import FED, HYSTERESIS
from ...formulas.compiling.kernel import Kernel
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr, entries
from ...models.entropy import Entropy
from ..discretization import Discretization
from .coefficients import CoefficientSampler
from .derived import shares_as_diffusion

_FIELD_NOISE = 2e-14
"""The round-off of a sum of charges, relative to their size."""

_HALVINGS = np.append(0.5 ** np.arange(1, 45), 0)[:, None]
"""The shares of the sizes among which an inner state is sought, as a column: 1/2, 1/4, …, and 0."""
_INNER_ROOM = 0.4
"""A state is well inside if it leaves this share of each complement, as half a full one does."""

_SAMPLED_SHARES = (0.02, 0.9)
"""Shares of the sizes at which A is looked at too, since it may vanish over a range of states."""
_LACKING = 1e-100
"""The share of its density that a species keeps in the state in which it is lacking."""
_WEAKEST = 1e-12
"""The least diffusivity of a cell, as a share of the largest. Without such a limit, the geometric
mean would vanish with a single cell."""
_STRONGEST_COUPLING = 1e3
"""Cross-diffusion adds at most so many times the trace of A to a species' diffusivity."""


@dataclass(frozen=True, eq=False)
class Scales:
    """The scales at an `instant`, for species of the sizes `density`.

    Arrays are by species, unless it says otherwise. The *size of a row* of a matrix M is
    Σⱼ |Mᵢⱼ| densityⱼ / densityᵢ.

    length: L, the diagonal of the box around the domain.
    stored: False for the fields, whose equations have no time derivative.
    derived: True for the convolutions and chemical potentials among those.
    bounded: True for the problem's own species that must stay positive.
    inner_state: by part, a state of that size which is well inside the admissible set.
    w: the change of w that changes a density by about its own size.

    local_diffusivity: as (owned cell, species), the size of a row of ωA in the inner state. It is
        positive: a species that does not diffuse borrows that of the others, or one from the flow.
    diffusivity: its geometric mean over the cells.
    conductivity: as (owned cell, species), the largest size of a row over a few states. It is 0
        where that row of A is.
    local_diffusivity_with_ghosts, conductivity_with_ghosts: the same, for the ghost cells too.
    mobile, pinned: whether the conductivity is positive anywhere, and whether it is 0 anywhere.
    cut: as (owned cell, species), whether it diffuses in a part of the cell and hardly in the rest.
    own_times: L²/diffusivity, times the mean of ω. For a field, it turns the residual into an error
        of the field. The residual of a derived field is that already, so it has 1.

    reactivity: as (owned cell, species), the size of a row of ∂f/∂ρ, which is a rate.
    feed: as (i, j), the largest rate at which species j could feed species i, if that is lacking.
    drain: the species' own largest rate of loss, against which they would feed it.
    unscreened: the field that all the charge would make, over its size. For a species it is 0.
    from_surface: the most that a surface could have fed each species, if that exceeds its size.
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
    bounded: np.ndarray
    derived: np.ndarray
    own_times: np.ndarray
    unscreened: np.ndarray
    from_surface: np.ndarray | float = 0.0

    @cached_property
    def diffusion_times(self) -> np.ndarray:
        """The time in which each species diffuses across the domain. A field has the shortest."""
        return np.where(self.stored, self.own_times, self.own_times[self.stored].min())

    @cached_property
    def strength(self) -> np.ndarray:
        """Each owned cell's diffusivity over the average, as a geometric mean of the species'."""
        shares = self.local_diffusivity / self.diffusivity
        return np.exp(np.log(shares[:, self.stored]).mean(axis=1))

    @property
    def mobility(self) -> np.ndarray:
        """The flux per gradient of w, which is the unit of the penalty and of ε."""
        return self.diffusivity * self.density / self.w

    @keeps_last_result
    def steps(self, tau: float) -> np.ndarray:
        """Return what multiplies each loss in a stage of length τ: τ, or a field's own time."""
        return np.where(self.stored, tau, self.own_times)

    @keeps_last_result
    def fed(self, time: float) -> np.ndarray:
        """Return the most that the others could have fed each species by this time."""
        return self._fed_by(self.feeding_sizes(time), time)

    def feeding_sizes(self, time: float) -> np.ndarray:
        """Return the size with which each species counts when it feeds the others.

        A bounded one below FED of what it could have been fed may be all noise, which it passes
        on. So it counts as if it had got all of that.
        """
        sizes = self.density
        for _ in range(len(sizes)):  # No chain of species is longer.
            fed = self._fed_by(sizes, time)
            is_noise = self.bounded & (sizes < FED * fed)
            if not is_noise.any():
                break
            sizes = np.where(is_noise, fed, sizes)
        return sizes

    def _fed_by(self, sizes: np.ndarray, time: float) -> np.ndarray:
        return self.feed @ sizes * time / (1 + self.drain * time) + self.from_surface

    def magnification(self, tau: float) -> np.ndarray:
        """Return each field's relative error over that of the charge, in a stage of this length.

        Unscreened it is (L/λ)², for the Debye length λ. In a step longer than the Debye time the
        species screen it, down to L/λ. For a species it is 0.
        """
        ratios = self.unscreened
        if tau:
            screened = np.maximum(self.diffusion_times / tau, np.sqrt(self.unscreened))
            ratios = np.minimum(ratios, screened)
        return np.where(self.stored, 0.0, 1 + ratios)

    def field_noise(self, tau: float) -> np.ndarray:
        """Return the error that the charge's round-off makes in each field, in such a stage."""
        return _FIELD_NOISE * self.density * self.magnification(tau)


def curvatures(entropy: Entropy, rho: Expr) -> list[Expr]:
    """Build the kernel of `inner_state`, which gives the parts, s' and the diagonal of s''."""
    parts = entropy.complete(entries(rho))
    hessian = entropy.hessian(parts)
    diagonal = ufl.as_vector([hessian[i, i] for i in range(entropy.size)])
    return [ufl.as_vector(parts), entropy.gradient(parts), diagonal]


def inner_state(entropy: Entropy, kernel: Kernel, density: np.ndarray) -> tuple[np.ndarray, ...]:
    """Halve the sizes `density` until they are a state well inside the admissible set.

    It returns that state's parts, its w, and the scale of w. The `kernel` is that of `curvatures`.
    """
    N = entropy.size
    candidates = np.ones(N) * density * _HALVINGS
    parts, gradients, diagonals = kernel.at(candidates)
    complements = parts[:, N:]
    rooms = complements[-1]  # The last candidate is 0.
    chosen = (complements > _INNER_ROOM * rooms).all(axis=1).argmax()

    # The scale of w is ρs''. Where a density is small, that is the entropy's weight, whatever the
    # other bounds are. So it is taken at the smallest positive candidate, unless ρ has no bound.
    w_scale = diagonals[-2] * candidates[-2]
    signed = list(entropy.signed)
    w_scale[signed] = (diagonals[chosen] * candidates[chosen])[signed]
    return parts[chosen], gradients[chosen], w_scale


class ScaleFinder:
    """Measures the `Scales` for any sizes of the species. All ranks use it together."""

    def __init__(self, discretization: Discretization) -> None:
        equations, basis = discretization.equations, discretization.basis
        self._discretization = discretization
        self._equations = equations
        self._basis = basis
        self._stored = equations.fields.stored
        is_own = np.arange(equations.size) < equations.size - discretization.traces
        self._bounded = equations.parts.bounded[: equations.size] & is_own
        self._length = float(np.linalg.norm(np.ptp(discretization.domain.bounds, axis=0)))
        mean_weight = discretization.volume / float(total(basis.comm, basis.volumes.sum()))
        # It turns an entry of ωA into the rate at which that diffuses across the domain.
        self._rate_per_diffusivity = 1 / (mean_weight * self._length**2)
        self._curvatures = equations.kernel(
            lambda equations, rho: curvatures(equations.entropy, rho), (equations.size,)
        )
        self._sampler = CoefficientSampler(discretization)
        has_derived_fields = equations.fields.derived.any()
        self._shares = shares_as_diffusion(discretization) if has_derived_fields else None

    def inner_state(self, density: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return what the function `inner_state` does, for this problem's entropy."""
        return inner_state(self._equations.entropy, self._curvatures, density)

    def check(self, density: np.ndarray) -> None:
        """Refuse a model or a source that is not a number at t = 0 in a state of this size."""
        parts, _, _ = self.inner_state(density)
        self._sampler.check(parts[: len(density)])

    def __call__(self, density: np.ndarray, instant: Instant) -> Scales:
        """Measure the scales for species of these sizes."""
        basis, stored, N = self._basis, self._stored, len(density)
        parts, _, w_scale = self.inner_state(density)
        inner = parts[:N]

        # The states are the inner one, a few more for the conductivity, and those for the feed.
        sampled = self._sampled_states(density)
        states = np.concatenate([[inner], sampled, _lacking_states(inner)])
        A, tangent = self._sampler.mean_magnitudes(states, instant)
        if self._shares is not None:
            A = A * self._shares[:, None]
            tangent = np.broadcast_to(tangent, A.shape)

        local_diffusivity, borrowed = self._local_diffusivity(A[0], density, instant)
        sum_of_logarithms = total(basis.comm, np.log(local_diffusivity).sum(axis=0))
        diffusivity = np.exp(sum_of_logarithms / basis.cell_map.size_global)
        derived = self._equations.fields.derived
        own_times = np.where(derived, 1, 1 / (self._rate_per_diffusivity * diffusivity))
        conductivity = self._conductivity(A[: 1 + len(sampled)], density, instant, borrowed)
        reactivity = self._in_all_cells(self._row_sizes(tangent[0], density))
        feed, drain = self._exchanges(tangent + self._rate_per_diffusivity * A)

        by_cell = [conductivity > 0, conductivity == 0, reactivity]
        mobile, pinned, fastest_reaction = largest(basis.comm, np.max(by_cell, axis=1, initial=0))
        return Scales(
            instant=instant,
            length=self._length,
            density=density,
            inner_state=parts,
            w=w_scale,
            diffusivity=diffusivity,
            local_diffusivity=local_diffusivity,
            conductivity=conductivity,
            local_diffusivity_with_ghosts=basis.with_ghosts(local_diffusivity),
            conductivity_with_ghosts=basis.with_ghosts(conductivity),
            mobile=mobile > 0,
            pinned=pinned > 0,
            cut=self._sampler.cut_cells(inner, instant) & stored,
            reactivity=reactivity,
            feed=np.where(stored[:, None], feed, 0.0),
            drain=drain,
            stored=stored,
            bounded=self._bounded,
            derived=derived,
            own_times=own_times,
            unscreened=np.where(stored, 0.0, own_times * fastest_reaction),
        )

    def _sampled_states(self, density: np.ndarray) -> np.ndarray:
        """Return shares of the sizes, as (state, species), scaled down to fit any room."""
        overfilling = (self._equations.parts.shares @ density).max(initial=1)
        return np.outer(_SAMPLED_SHARES, density) / overfilling

    def _local_diffusivity(
        self, A: np.ndarray, density: np.ndarray, instant: Instant
    ) -> tuple[np.ndarray, float]:
        """Return the diffusivity by cell and species, and the one that an immobile species borrows.

        `A` is (cell, i, j), in the inner state.
        """
        local = self._in_all_cells(self._row_sizes(A, density, _STRONGEST_COUPLING))
        peaks = largest(self._basis.comm, local.max(axis=0, initial=0))
        borrowed = peaks[self._stored].max() or self._diffusivity_of_flow(density, instant) or 1.0
        return np.where(peaks > 0, np.maximum(local, _WEAKEST * peaks), borrowed), borrowed

    def _diffusivity_of_flow(self, density: np.ndarray, instant: Instant) -> float:
        """Return the diffusivity that would cross the domain as fast as the flow does, or 0."""
        if not self._equations.carried:
            return 0.0
        basis = self._basis
        (velocities,) = self._discretization.moving(basis.centres(basis.cells), at=instant)
        fastest = np.abs(velocities).max(initial=0)
        if self._equations.drifts:
            fastest = self._discretization.drift_speeds(density, instant).max(initial=fastest)
        return self._length * float(largest(basis.comm, fastest))

    def _conductivity(
        self, A: np.ndarray, density: np.ndarray, instant: Instant, borrowed: float
    ) -> np.ndarray:
        """Return the conductivity by cell and species, from `A` as (state, cell, i, j).

        Where all these samples give 0, a bound on A is taken. `borrowed` replaces an infinite one.
        """
        conductivity = self._in_all_cells(self._row_sizes(A, density).max(axis=0))
        if not any_rank(self._basis.comm, not conductivity.all()):
            return conductivity
        # The cell may still conduct in a state that is reached before the sizes are taken anew.
        now = instant.time, instant.time
        bounds = self._discretization.mobility.bounds(HYSTERESIS * density, now)
        possible = self._row_sizes(np.where(np.isfinite(bounds), bounds, borrowed), density)
        return np.where(conductivity > 0, conductivity, possible)

    def _exchanges(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `feed` and the `drain` of `Scales`.

        `rates` is (state, cell, i, j): how fast species j changes species i, by reaction and by
        diffusion. The inner state is the first, and the `_lacking_states` are the last.
        """
        N = rates.shape[-1]
        if N == 1:
            return np.zeros((1, 1)), np.zeros(1)
        fastest = largest(self._basis.comm, rates.max(axis=1, initial=0))
        # Each species i is fed by all others, in the state in which it is lacking itself.
        feed = np.einsum("iij->ij", fastest[-N:]) * (1 - np.eye(N))
        return feed, fastest[0].diagonal()

    def _row_sizes(
        self, matrices: np.ndarray, density: np.ndarray, strongest_coupling: float = 1.0
    ) -> np.ndarray:
        """Return the size of each row of some `matrices` (…, i, j), as (…, i).

        In the row of a tiny species, the entries off the diagonal would count without limit. So
        together they count for at most `strongest_coupling` times the trace, if that is positive.
        """
        stored = self._stored
        size_ratios = density / density[:, None] - np.eye(len(density))  # 0 on the diagonal
        diagonal = matrices.diagonal(axis1=-2, axis2=-1)
        coupling = (matrices * size_ratios).sum(axis=-1)
        trace = diagonal @ stored[:, None]
        limited = np.minimum(coupling, strongest_coupling * trace)
        return diagonal + np.where((trace > 0) & stored, limited, coupling)

    def _in_all_cells(self, values: np.ndarray) -> np.ndarray:
        """Expand values (cell, species), where one cell may stand for all, to the owned cells."""
        return np.zeros((self._basis.owned, values.shape[1])) + values


def _lacking_states(state: np.ndarray) -> np.ndarray:
    """Return the state with each species in turn all but removed, as (state, species).

    There are none for a single species, since nothing could feed it.
    """
    N = len(state)
    if N == 1:
        return np.zeros((0, 1))
    return state * np.where(np.eye(N, dtype=bool), _LACKING, 1.0)
