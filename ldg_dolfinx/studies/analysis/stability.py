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
from ...mesh.domain import SIDES, as_domain
from ...mesh.spaces.basis import Basis
from ...physics.data.initial import integrate_initial
from ...physics.data.inventory import Inventory
from ...physics.data.refinement import Refinement
from ...physics.equations.equations import Equations, trace_initial, trace_source
from ...physics.problem import Problem
from ...results.files.csv_files import write_csv

_MOST_MODES = 2_000_000
_FUNCTIONS_PER_WAVELENGTH = 16


@dataclass(frozen=True)
class Stability:
    """A perturbation cos(k·x) of `equilibrium` grows as exp(rate · t), where no flux leaves.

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
        from ...results.plots.figures import figure  # last, so that a fault here costs no table

        with figure(Path(directory, "dispersion.png")) as (axes,):
            axes.plot(self.wavenumbers, self.rates)
            axes.axhline(0, color="grey", linewidth=0.8)
            axes.set(xlabel="wavenumber k", ylabel="growth rate", title="dispersion relation")


def stability(problem: Problem, *, near: ArrayLike | None = None) -> Stability:
    """Analyse the equilibrium found from `near`, by default the mean of the initial datum."""
    equations, domain = Equations(problem), as_domain(problem.domain)
    if problem.variables or problem.confine or equations.drifts:
        raise InputError(
            "stability takes no variables, confined species or velocity of the densities."
        )
    initial, source = trace_initial(equations, problem), trace_source(equations, problem)
    size, dimension = problem.model.size, equations.dimension
    linearized = _linearization(equations, problem, equations.load(source))
    if near is None:
        basis = Basis(domain.mesh, 2)
        refinement = Refinement(Inventory(equations, initial, source).initial, basis)
        datum = integrate_initial(equations, initial, basis, refinement, ANY_INSTANT)
        mass = basis.masses(datum.moments)
        start = total(basis.comm, mass[:size]) / total(basis.comm, basis.volumes.sum())
    elif len(start := validation.array("near", np.ravel(near), 1)) != size:
        raise InputError(f"near must have one number per species: {size}.")
    else:
        start = equations.origins.values_from_user(start)
    equilibrium = _equilibrium(
        linearized, np.pad(start, (0, len(problem.fields))), equations.bounded
    )
    _, _, J, A, K, V = (values[0] for values in linearized.at([equilibrium]))
    wraps = np.isin(SIDES[: 2 * dimension : 2], domain.periodic)
    if V[:, ~wraps].any():
        raise InputError("A uniform equilibrium needs a flow along the periodic axes alone.")

    def rate(k: np.ndarray) -> np.ndarray:
        """For wave vectors in rows."""
        matrices = J - np.einsum("mi,ij,mj->m", k, K, k)[:, None, None] * A
        if V.any():
            matrices = matrices - 1j * (k @ V.T)[..., None] * np.eye(len(V))
        return np.linalg.eigvals(_without_fields(matrices, size)).real.max(axis=1)

    lengths = np.ptp(domain.bounds, axis=0)
    noise = 1e-10 * np.abs(np.linalg.eigvals(J[:size, :size])).max()
    scan = np.pi / lengths.max() * np.geomspace(0.1, 1e6, 4000)
    floor = noise + 1e-13 * (
        scan**2 * np.abs(A[:size, :size]).max() * K.max() + scan * np.abs(V).max()
    )
    # The slowest diffusion lets the shortest waves grow, unless species pass each other.
    directions = [np.linalg.eigh(K)[1][:, 0], *(v / np.linalg.norm(v) for v in V - V[0] if v.any())]
    reach = 1.01 * max(scan[rate(np.outer(scan, d)) > floor].max(initial=0) for d in directions)

    units = np.pi * (1 + wraps) / lengths
    counts = np.floor(reach / units) + 1
    if counts.prod() > _MOST_MODES:
        raise InputError(
            f"Wavenumbers up to {reach:.3g} or beyond grow, which no mesh of this box resolves. "
            "Check that the model is parabolic."
        )
    indices = np.indices(counts.astype(int).tolist()).reshape(dimension, -1).T
    k = indices * units
    signs = itertools.product(*([1, -1] if wrap else [1] for wrap in wraps))
    rates = np.max([rate(k * sign) for sign in signs], axis=0)
    order = [i for i in np.argsort(-rates, kind="stable") if rates[i] > noise]

    wavenumbers = np.linspace(0, max(1.3 * reach, 3 * np.pi / lengths[0]), 300)
    largest_k = np.linalg.norm(k[order], axis=1).max(initial=0)
    return Stability(
        equilibrium=equations.origins.values_to_user(equilibrium[:size]),
        modes={tuple(indices[i].tolist()): float(rates[i]) for i in order},
        wavenumbers=wavenumbers,
        rates=rate(np.outer(wavenumbers, np.eye(dimension)[0])),
        shortest_wavelength=2 * np.pi / largest_k if largest_k else np.inf,
    )


def _without_fields(matrices: np.ndarray, N: int) -> np.ndarray:
    """The species' own, once the fields have followed them."""
    if matrices.shape[1] == N:
        return matrices
    followed = np.linalg.pinv(matrices[:, N:, N:]) @ matrices[:, N:, :N]
    return matrices[:, :N, :N] - matrices[:, :N, N:] @ followed


def _linearization(equations: Equations, problem: Problem, source: Expr) -> Kernel:
    def terms(rho: Expr) -> list[Expr]:
        parts = equations.entropy.complete(entries(rho))
        f = equations.f(parts) + source / equations.weight
        K = (
            ufl.Identity(equations.dimension)
            if equations.anisotropy is None
            else equations.anisotropy
        )
        A = equations.diffusion(parts) / equations.weight
        w = ufl.variable(equations.entropy.gradient(parts))
        if equations.fields:
            A += A * ufl.diff(equations.density(w), w) * equations.fields.felt_matrix()
        return [
            ufl.as_vector(parts),
            f,
            ufl.diff(f, rho),
            A,
            K,
            ufl.as_tensor(equations.moving) / equations.weight,
        ]

    kernel = compile_kernel(terms, (equations.size,))
    if kernel.needs_places or problem.medium.potential is not None or problem.membranes:
        raise InputError(
            "A uniform equilibrium needs a model, a source and a medium that do not depend on the "
            "position, and no potential or membrane."
        )
    return kernel


def _equilibrium(linearized: Kernel, rho: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Linearly implicit steps of growing length. Unlike Newton's, they keep conserved masses."""
    size = np.abs(rho).max() or 1.0
    for iteration in range(300):
        _, f, J = (values[0] for values in linearized.at([rho])[:3])
        speed = np.abs(J).max() or np.abs(f).max() / size
        if not np.isfinite(speed):
            break
        if np.abs(f).max() <= 1e-14 * speed * size:
            return rho
        shifted = 0.1 * speed * 0.7**iteration * np.eye(len(rho)) - J
        step = np.linalg.lstsq(shifted, f, rcond=1e-15)[0]
        for _ in range(50):
            if (linearized.at([rho + step])[0][0][bounded] >= 0).all():
                rho = rho + step
                break
            step /= 2
    raise SolveError("No uniform equilibrium was found. Give a state near one (--near).")
