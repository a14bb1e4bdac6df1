"""Linear stability of a uniform equilibrium."""

import itertools
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ...base import validation
from ...base.errors import InputError, SolveError
from ...base.parallel import total
from ...formulas.compiling.kernel import Kernel, compile_kernel
from ...formulas.instant import ANY_INSTANT
from ...formulas.symbolic import Expr, entries
from ...formulas.tracing import Formula
from ...mesh.domain import SIDES, as_domain
from ...mesh.spaces.basis import Basis
from ...physics.data.initial import integrate_initial
from ...physics.data.inventory import Inventory
from ...physics.data.refinement import Refinement
from ...physics.equations.equations import Equations, trace_initial, trace_source
from ...physics.problem import Problem
from ...results.files.csv_files import write_csv

_MOST_MODES = 2_000_000
"""A box with more modes up to the largest growing wavenumber is refused."""
_FUNCTIONS_PER_WAVELENGTH = 16
"""So many basis functions along the shortest wave resolve a pattern, as a rule of thumb."""

_SCANNED = np.geomspace(0.1, 1e6, 4000)
"""The wavenumbers at which growth is sought, in units of π over the longest side of the box."""
_SCAN_MARGIN = 1.01
"""The largest of those that grows is raised by this factor, which covers the gap to the next."""
_NOISE_OF_REACTIONS = 1e-10
"""A rate below this share of the reactions' fastest is no growth."""
_NOISE_OF_TRANSPORT = 1e-13
"""In the scan, nor is one below this share of the rates of diffusion and flow."""
_PLOTTED_POINTS = 300
"""The number of wavenumbers in the dispersion relation."""
_PLOTTED_BEYOND, _PLOTTED_MODES = 1.3, 3
"""They reach so many times the largest that grows, and at least so many modes along x."""

_EQUILIBRIUM_STEPS = 300
"""The most steps in the search for an equilibrium."""
_FIRST_SHIFT, _SHIFT_DECAY = 0.1, 0.7
"""The inverse length of the first step over the fastest rate, and its factor from step to step."""
_STEP_HALVINGS = 50
"""A step that leaves the admissible set is halved at most so often."""
_AT_REST = 1e-14
"""A state is an equilibrium if f is below this share of the fastest rate times the size."""


@dataclass(frozen=True)
class Stability:
    """The growth of small perturbations of a uniform `equilibrium`, where no flux leaves.

    A perturbation cos(k·x) grows as exp(rate · t).

    modes: the growth rate of each growing Π cos(mᵢπxᵢ/Lᵢ) of the bounding box, fastest first.
        Along a periodic axis it is a wave of mᵢ periods, in whichever direction grows faster.
    wavenumbers, rates: the dispersion relation, along x if the medium is anisotropic or flows.
    shortest_wavelength: among the growing modes; infinite if none grows.
    """

    equilibrium: np.ndarray
    modes: dict[tuple[int, ...], float]
    wavenumbers: np.ndarray
    rates: np.ndarray
    shortest_wavelength: float

    def cell_size(self, degree: int) -> float:
        """A rule of thumb for the largest cells that resolve the pattern and its harmonic."""
        return self.shortest_wavelength * (degree + 1) / _FUNCTIONS_PER_WAVELENGTH

    def save(self, directory: str | PathLike[str]) -> None:
        """Write modes.csv and dispersion.png. Call it on one rank."""
        rows = [[*mode, *[0] * (3 - len(mode)), rate] for mode, rate in self.modes.items()]
        write_csv(Path(directory, "modes.csv"), ["m_x", "m_y", "m_z", "rate"], rows)
        # It is imported last, so that a fault here costs no table.
        from ...results.plots.figures import figure

        with figure(Path(directory, "dispersion.png")) as (axes,):
            axes.plot(self.wavenumbers, self.rates)
            axes.axhline(0, color="grey", linewidth=0.8)
            axes.set(xlabel="wavenumber k", ylabel="growth rate", title="dispersion relation")


@dataclass(frozen=True)
class _DispersionRelation:
    """The equations for a small wave on the equilibrium. The first components are the `species`.

    J: the Jacobian of the reactions, as (component, component).
    A: the diffusion matrix, with the drift in the fields, in the same shape.
    K: the anisotropy, as (axis, axis).
    V: the velocities, as (component, axis).
    """

    species: int
    J: np.ndarray
    A: np.ndarray
    K: np.ndarray
    V: np.ndarray

    @property
    def noise(self) -> float:
        """The largest rate that does not count as growth."""
        N = self.species
        return _NOISE_OF_REACTIONS * np.abs(np.linalg.eigvals(self.J[:N, :N])).max()

    def rates(self, k: np.ndarray) -> np.ndarray:
        """The largest growth rate of each wave vector in k, which is as (wave, axis)."""
        matrices = self.J - np.einsum("mi,ij,mj->m", k, self.K, k)[:, None, None] * self.A
        if self.V.any():
            matrices = matrices - 1j * (k @ self.V.T)[..., None] * np.eye(len(self.V))
        return np.linalg.eigvals(self._without_fields(matrices)).real.max(axis=1)

    def growth_limit(self, longest_side: float) -> float:
        """A wavenumber just beyond all that grow, or 0 if none does."""
        N, K, V = self.species, self.K, self.V
        scan = np.pi / longest_side * _SCANNED
        transport = scan**2 * np.abs(self.A[:N, :N]).max() * K.max() + scan * np.abs(V).max()
        noise = self.noise + _NOISE_OF_TRANSPORT * transport
        # The slowest diffusion lets the shortest waves grow, unless species pass each other.
        directions = [np.linalg.eigh(K)[1][:, 0]]
        directions += [slip / np.linalg.norm(slip) for slip in V - V[0] if slip.any()]
        growing = [scan[self.rates(np.outer(scan, direction)) > noise] for direction in directions]
        return _SCAN_MARGIN * np.concatenate(growing).max(initial=0)

    def _without_fields(self, matrices: np.ndarray) -> np.ndarray:
        """The matrices for the species alone, once the fields have followed them."""
        N = self.species
        if matrices.shape[1] == N:
            return matrices
        followed = np.linalg.pinv(matrices[:, N:, N:]) @ matrices[:, N:, :N]
        return matrices[:, :N, :N] - matrices[:, :N, N:] @ followed


def stability(problem: Problem, *, near: ArrayLike | None = None) -> Stability:
    """Analyse the equilibrium found from `near`, by default the mean of the initial datum."""
    equations, domain = Equations(problem), as_domain(problem.domain)
    if problem.variables or problem.confine or equations.drifts:
        raise InputError(
            "stability takes no variables, confined species or velocity of the densities."
        )
    initial, source = trace_initial(equations, problem), trace_source(equations, problem)
    species, dimension = problem.model.size, equations.dimension
    linearized = _linearization(equations, problem, equations.load(source))
    if near is None:
        start = _initial_means(equations, problem, initial, source)
    else:
        start = validation.array("near", np.ravel(near), 1)
        if len(start) != species:
            raise InputError(f"near must have one number per species: {species}.")
        start = equations.origins.values_from_user(start)
    with_fields = np.pad(start, (0, len(problem.fields)))
    equilibrium = _equilibrium(linearized, with_fields, equations.bounded)

    _, _, J, A, K, V = _terms_at(linearized, equilibrium)
    is_periodic = np.isin(SIDES[: 2 * dimension : 2], domain.periodic)
    if V[:, ~is_periodic].any():
        raise InputError("A uniform equilibrium needs a flow along the periodic axes alone.")
    dispersion = _DispersionRelation(species, J, A, K, V)
    lengths = np.ptp(domain.bounds, axis=0)
    limit = dispersion.growth_limit(lengths.max())
    modes, largest_k = _growing_modes(dispersion, limit, lengths, is_periodic)

    last_plotted = max(_PLOTTED_BEYOND * limit, _PLOTTED_MODES * np.pi / lengths[0])
    wavenumbers = np.linspace(0, last_plotted, _PLOTTED_POINTS)
    return Stability(
        equilibrium=equations.origins.values_to_user(equilibrium[:species]),
        modes=modes,
        wavenumbers=wavenumbers,
        rates=dispersion.rates(np.outer(wavenumbers, np.eye(dimension)[0])),
        shortest_wavelength=2 * np.pi / largest_k if largest_k else np.inf,
    )


def _growing_modes(
    dispersion: _DispersionRelation, limit: float, lengths: np.ndarray, is_periodic: np.ndarray
) -> tuple[dict[tuple[int, ...], float], float]:
    """The `modes` of a `Stability` in a box of these lengths, and the largest of their wavenumbers.

    No wavenumber beyond the `limit` grows.
    """
    fundamentals = np.where(is_periodic, 2 * np.pi, np.pi) / lengths
    counts = np.floor(limit / fundamentals) + 1
    if counts.prod() > _MOST_MODES:
        raise InputError(
            f"Wavenumbers up to {limit:.3g} or beyond grow, which no mesh of this box resolves. "
            "Check that the model is parabolic."
        )
    indices = np.indices(counts.astype(int).tolist()).reshape(len(lengths), -1).T
    k = indices * fundamentals
    signs = itertools.product(*([1, -1] if periodic else [1] for periodic in is_periodic))
    rates = np.max([dispersion.rates(k * sign) for sign in signs], axis=0)
    fastest_first = np.argsort(-rates, kind="stable")
    growing = fastest_first[rates[fastest_first] > dispersion.noise]
    modes = {tuple(indices[i].tolist()): float(rates[i]) for i in growing}
    return modes, np.linalg.norm(k[growing], axis=1).max(initial=0)


def _initial_means(
    equations: Equations, problem: Problem, initial: Formula, source: Formula
) -> np.ndarray:
    """By species, the mean of the initial datum. All ranks must call it together."""
    basis = Basis(as_domain(problem.domain).mesh, 2)
    refinement = Refinement(Inventory(equations, initial, source).initial, basis)
    datum = integrate_initial(equations, initial, basis, refinement, ANY_INSTANT)
    masses = basis.masses(datum.moments)[: problem.model.size]
    return total(basis.comm, masses) / total(basis.comm, basis.volumes.sum())


def _linearization(equations: Equations, problem: Problem, source: Expr) -> Kernel:
    """Compile the parts, f, and the J, A, K and V of the dispersion relation, as functions of ρ."""

    def terms(rho: Expr) -> list[Expr]:
        parts = equations.entropy.complete(entries(rho))
        f = equations.f(parts) + source / equations.weight
        K = equations.anisotropy
        if K is None:
            K = ufl.Identity(equations.dimension)
        A = equations.diffusion(parts) / equations.weight
        w = ufl.variable(equations.entropy.gradient(parts))
        if equations.fields:
            A += A * ufl.diff(equations.density(w), w) * equations.fields.potential_matrix()
        V = ufl.as_tensor(equations.moving) / equations.weight
        return [ufl.as_vector(parts), f, ufl.diff(f, rho), A, K, V]

    kernel = compile_kernel(terms, (equations.size,))
    if kernel.needs_places or problem.medium.potential is not None or problem.membranes:
        raise InputError(
            "A uniform equilibrium needs a model, a source and a medium that do not depend on the "
            "position, and no potential or membrane."
        )
    return kernel


def _terms_at(linearized: Kernel, rho: np.ndarray) -> list[np.ndarray]:
    """The parts, f, J, A, K and V at one state."""
    return [values[0] for values in linearized.at([rho])]


def _equilibrium(linearized: Kernel, rho: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    """Find a zero of the reactions from this state, by linearly implicit steps of growing length.

    Unlike Newton's steps, they keep the conserved masses.
    """
    size = np.abs(rho).max() or 1.0
    for iteration in range(_EQUILIBRIUM_STEPS):
        _, f, J, *_ = _terms_at(linearized, rho)
        speed = np.abs(J).max() or np.abs(f).max() / size
        if not np.isfinite(speed):
            break
        if np.abs(f).max() <= _AT_REST * speed * size:
            return rho
        shift = _FIRST_SHIFT * speed * _SHIFT_DECAY**iteration
        step = np.linalg.lstsq(shift * np.eye(len(rho)) - J, f, rcond=1e-15)[0]
        for _ in range(_STEP_HALVINGS):
            parts = _terms_at(linearized, rho + step)[0]
            if (parts[is_bounded] >= 0).all():
                rho = rho + step
                break
            step /= 2
    raise SolveError("No uniform equilibrium was found. Give a state near one (--near).")
