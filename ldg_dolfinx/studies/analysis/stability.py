"""Linear stability of a uniform equilibrium."""

import itertools
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...base import notices, validation
from ...base.errors import InputError, SolveError, TheoryWarning, concerning
from ...base.parallel import total
from ...formulas.instant import ANY_INSTANT
from ...formulas.tracing import Formula
from ...mesh.domain import SIDES, as_domain
from ...mesh.spaces.basis import Basis
from ...physics.convolutions.kernel_function import kernel_functions
from ...physics.convolutions.transform import KernelTransform
from ...physics.data.initial import integrate_initial
from ...physics.data.inventory import Inventory
from ...physics.data.refinement import Refinement
from ...physics.equations.equations import Equations, trace_initial, trace_source
from ...physics.problem import Problem
from ...results.files.csv_files import write_csv
from .dispersion import DispersionRelation, UniformStates

_MOST_MODES = 2_000_000
"""A box with more modes up to the largest growing wavenumber is refused."""
_FUNCTIONS_PER_WAVELENGTH = 16
"""So many basis functions along the shortest wave resolve a pattern, as a rule of thumb."""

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
    wavenumbers, rates: the dispersion relation, along x if the medium is anisotropic or flows, or
        if there are convolutions.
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


def stability(problem: Problem, *, near: ArrayLike | None = None) -> Stability:
    """Analyse the equilibrium found from `near`, by default the mean of the initial datum."""
    equations, domain = Equations(problem), as_domain(problem.domain)
    if problem.variables or problem.confine or problem.surfaces:
        raise InputError("stability takes no variables or confined species, and no surfaces.")
    if domain.is_manifold:
        raise InputError("stability knows the modes of a box, and not those of a curve or surface.")
    initial, source = trace_initial(equations, problem), trace_source(equations, problem)
    species, dimension = problem.model.size, equations.dimension
    is_periodic = np.isin(SIDES[: 2 * dimension : 2], domain.periodic)
    lengths = np.ptp(domain.bounds, axis=0)
    transforms = _transforms(problem, is_periodic)
    states = UniformStates(equations, problem, equations.load(source), transforms)
    if near is None:
        start = _initial_means(equations, problem, initial, source)
    else:
        start = validation.array("near", np.ravel(near), 1)
        if len(start) != species:
            raise InputError(f"near must have one number per species: {species}.")
        start = equations.origins.values_from_user(start)
    with_fields = np.pad(start, (0, len(problem.fields)))
    equilibrium = _equilibrium(states, with_fields, equations.bounded)

    dispersion = states.dispersion(equilibrium)
    if dispersion.V[:, ~is_periodic, :species].any():
        raise InputError("A uniform equilibrium needs a flow along the periodic axes alone.")
    limit = dispersion.growth_limit(lengths.max())
    known = min((transform.largest.min() for transform in transforms), default=np.inf)
    if _PLOTTED_BEYOND * limit > known:
        notices.warn(
            f"The kernels are left out for wavenumbers beyond {known:.3g}, and such waves may grow "
            "too. Check that diffusion damps short waves."
        )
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


def _transforms(problem: Problem, is_periodic: np.ndarray) -> list[KernelTransform]:
    """The Fourier transform of each convolution's kernel."""
    transforms = []
    for key, K in kernel_functions(problem, is_periodic).items():
        with concerning(key):
            transforms.append(KernelTransform(K))
    if transforms and not is_periodic.all():
        notices.warn(
            "A wall cuts a convolution off, so a uniform state need not be at rest beside it. "
            "These rates hold further from the walls than the kernel reaches.",
            TheoryWarning,
        )
    return transforms


def _growing_modes(
    dispersion: DispersionRelation, limit: float, lengths: np.ndarray, is_periodic: np.ndarray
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


def _equilibrium(states: UniformStates, rho: np.ndarray, is_bounded: np.ndarray) -> np.ndarray:
    """Find a zero of the reactions from this state, by linearly implicit steps of growing length.

    Unlike Newton's steps, they keep the conserved masses.
    """
    size = np.abs(rho).max() or 1.0
    for iteration in range(_EQUILIBRIUM_STEPS):
        _, f, J = states.reactions(rho)
        speed = np.abs(J).max() or np.abs(f).max() / size
        if not np.isfinite(speed):
            break
        if np.abs(f).max() <= _AT_REST * speed * size:
            return rho
        shift = _FIRST_SHIFT * speed * _SHIFT_DECAY**iteration
        step = np.linalg.lstsq(shift * np.eye(len(rho)) - J, f, rcond=1e-15)[0]
        for _ in range(_STEP_HALVINGS):
            parts = states.reactions(rho + step)[0]
            if (parts[is_bounded] >= 0).all():
                rho = rho + step
                break
            step /= 2
    raise SolveError("No uniform equilibrium was found. Give a state near one (--near).")
