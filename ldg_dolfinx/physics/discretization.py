"""A problem on its mesh: all that the schemes need of it, and that lasts for the whole run.

`discretize` checks the problem's data, and makes the `Discretization` that holds them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..base import memory, notices
from ..base.errors import concerning
from ..base.parallel import any_rank, largest, total
from ..base.thresholds import RAMP
from ..formulas.compiling.kernel import Kernel
from ..formulas.instant import Instant
from ..formulas.symbolic import Expr
from ..formulas.tracing import Formula
from ..mesh.domain import Domain, as_domain
from ..mesh.spaces.basis import Basis
from ..mesh.spaces.faces import Faces
from ..mesh.spaces.mass import MassMatrices
from ..mesh.spaces.neighbours import Neighbours
from ..mesh.spaces.points import FacetPoints, Points
from ..mesh.spaces.reductions import extremes
from .assembly.matrices import FormMatrices
from .convolutions.convolver import Convolver
from .convolutions.spectra import Spectra
from .data.checks import check_data, warn_of_doubt
from .data.initial import InitialDatum, integrate_initial
from .data.inventory import Inventory
from .data.refinement import Refinement
from .energies.checks import check_energies
from .equations.equations import Equations, trace_initial, trace_source
from .flow import drift_forms
from .measuring.rules import Rule, trace_variables
from .medium.checks import anisotropy_root, medium_weights
from .medium.potential import Potential, warn_of_mobility
from .medium.regions import excluded_cells
from .medium.voids import find_voids
from .membranes.faces import MembraneFaces, find_membrane_faces
from .problem import Problem
from .rough_laws.terms import RoughTerms
from .scales.entropy_weights import with_weights
from .scales.mobility import Mobility
from .space import Space
from .surfaces.placing import Placement, facets_of_surfaces
from .variables.checks import check_variables
from .variables.options import initial_values
from .walls.facets import find_walls, warn_of_jumps
from .walls.forms import Wall

_MANY_SPECIES = 50
"""With more species and fields than this, the user is warned that the set-up may be slow."""
_DRIFT_SAMPLES = 8
"""The number of states at which a drift's speed is sampled. It only sets rates of damping."""


class DiscreteSurface(NamedTuple):
    """Where a problem's surfaces lie, and their own problem on the mesh of those facets."""

    placement: Placement
    discretization: "Discretization"

    @property
    def diffuses(self) -> bool:
        """Whether any of their species moves along the wall."""
        return bool(self.discretization.mobility.ever.any())


@dataclass(frozen=True, eq=False)
class Discretization:
    """A problem's data on its mesh, checked. Both schemes share it.

    In its arrays, fields count as further species. Assume that a method or property communicates,
    so that all ranks must use it together.

    problem, space: what the user has asked for, with any weights or bounds that the solver has
        added to the entropy.
    equations: the problem in UFL.
    inventory: all its formulas, as graphs for interval arithmetic.
    basis, faces: the polynomials and the quadrature in the cells, and on the interior faces.

    weights: those of the quadrature times the medium's ω, as (owned cell, point).
    root: L in K = L Lᵀ, if there is an anisotropy K or the mesh is a curve or a surface. The
        gradients and the flux are held in the frame of its columns.
    potential: the medium's V.
    mobility: where each species can diffuse at all.

    walls: the pieces of the boundary, on each of which every species has a single condition.
    membrane_faces: the faces and the law of each membrane.
    excluded: as (cell with ghosts, species), where a confined species does not exist.
    voids: as (owned cell, species), where a species can never be. It includes the `excluded`.
    closed: as (face, species), where the scheme's own flux is left out. A membrane gives the whole
        flux there, or there is none since one side is a void.

    initial: the initial datum, with its moments.
    initial_instant: t = 0, with the variables' initial values.
    source: the given source, followed by the fields' fixed charges.
    source_pieces, flux_pieces: where the source and each wall's flux need a finer quadrature.
    variables: the equations of the problem's variables, if it has any.
    convolver: what computes its convolutions, if it has any.
    surface: all its surfaces together, if it has any.
    traces: in the problem of those surfaces, the number of its last species that are the bulk's.
    """

    problem: Problem
    space: Space
    equations: Equations
    basis: Basis
    faces: Faces
    weights: np.ndarray
    root: fem.Function | None
    potential: Potential
    walls: list[Wall]
    membrane_faces: list[MembraneFaces]
    closed: np.ndarray
    initial: InitialDatum
    source: Formula
    inventory: Inventory
    source_pieces: Refinement
    flux_pieces: list[Refinement]
    mobility: Mobility
    voids: np.ndarray
    variables: Rule | None
    excluded: np.ndarray
    initial_instant: Instant
    convolver: Convolver | None
    surface: DiscreteSurface | None
    traces: int = 0

    def check_data(self, end: float | None) -> None:
        """Raise if the data of the bulk or of a surface are not valid up to this time."""
        check_data(self.inventory, self.basis, end)
        if self.surface:
            self.surface.discretization.check_data(end)

    # The mesh, with the medium's weight ω.

    @property
    def domain(self) -> Domain:
        return as_domain(self.problem.domain)

    @property
    def unknowns(self) -> int:
        """The number of coefficients on all ranks, with those of any surface's species."""
        count = self.basis.unknowns(self.equations.size)
        if self.surface:
            count += self.surface.discretization.basis.unknowns(self.surface.placement.count)
        return count

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each owned cell's ∫ω."""
        return self.weights.sum(axis=1)

    @cached_property
    def volume(self) -> float:
        """The whole domain's ∫ω."""
        return float(total(self.basis.comm, self.volumes.sum()))

    @cached_property
    def masses(self) -> MassMatrices:
        """Each cell's mass matrix ∫ωφφ."""
        if self.weights is self.basis.weights:
            return self.basis.mass_matrices
        return MassMatrices(self.basis.table, self.basis.rule[1], self.weights)

    @cached_property
    def averages(self) -> np.ndarray:
        """Each coefficient's weight in a polynomial's mean, as (cell with ghosts, function)."""
        return self.basis.with_ghosts(self.masses.averages())

    @cached_property
    def on_walls(self) -> list[tuple[FacetPoints, np.ndarray]]:
        """Each wall's quadrature points, and the basis there as (facet, function, point)."""
        by_wall = [self.basis.facet_points(wall.facets) for wall in self.walls]
        return [(points, points.tabulate(self.basis.element)[0]) for points in by_wall]

    @cached_property
    def neighbours(self) -> Neighbours:
        """Each cell's neighbours, with a quadrature on the facets between them.

        On affine cells without an anisotropy, the facets' integrands only have the degree 2p.
        """
        basis = self.basis
        if self.root is not None or any_rank(basis.comm, basis.mass_matrices.is_dense.any()):
            return Neighbours(basis, basis.quadrature_degree)
        return Neighbours(basis, 2 * basis.degree)

    @cached_property
    def operators(self) -> FormMatrices:
        """The constant matrices of the method: the LDG gradient, the penalty and c_h."""
        return FormMatrices(self.faces, self.space.alpha, self.root)

    # The problem's laws.

    @cached_property
    def rough(self) -> RoughTerms:
        """The terms of A that jump or have a pole, and the smooth rest of it."""
        masses = total(self.basis.comm, self.basis.masses(self.initial.moments))
        return RoughTerms(self.equations, self.inventory, masses / self.volume)

    @cached_property
    def density(self) -> Kernel:
        """The kernel that gives ρ and the fields, from w."""
        return self.equations.kernel(_density, (self.equations.size,))

    @cached_property
    def weighted_density(self) -> Kernel:
        """The kernel that gives ωu and ωu' times the quadrature's weights, from those and from w.

        The derivative is laid out as `Equations.slopes` does for the entropy's groups.
        """
        return self.equations.kernel(_weighted_density, (), (self.equations.size,))

    @cached_property
    def load(self) -> Kernel:
        """The kernel that gives the source times ω and the quadrature's weights, from those."""
        return self.equations.kernel(_weighted_source, (), of=[self.source])

    # Flows.

    @cached_property
    def moving(self) -> Kernel:
        """The kernel that gives ωv for the given velocities, as (species, direction)."""
        return self.equations.kernel(_weighted_velocities)

    def drift_speeds(self, sizes: np.ndarray, instant: Instant) -> np.ndarray:
        """Estimate ω times the fastest wave of the drifts, as (owned cell, species).

        It is sampled at the cells' centres, in admissible states up to these `sizes`.
        """
        basis = self.basis
        overfilling = (self.equations.parts.shares @ sizes).max(initial=1)
        states = np.outer(sizes / overfilling, np.linspace(0, 1, _DRIFT_SAMPLES + 1)[1:])
        in_cells = np.broadcast_to(states, (basis.owned, *states.shape))
        centres = basis.centres(basis.cells, _DRIFT_SAMPLES)
        return self._wave_speeds(centres, in_cells, at=instant)[0].max(axis=2)

    def crossing(self, speeds: np.ndarray) -> np.ndarray:
        """Convert speeds, which include ω, to the rates at which they cross a cell's finest mode.

        Both are (owned cell, species).
        """
        basis = self.basis
        widths = basis.diameters[: basis.owned] * self.volumes / basis.volumes
        return speeds * ((basis.degree + 1) / widths)[:, None]

    @cached_property
    def _wave_speeds(self) -> Kernel:
        return self.equations.kernel(drift_forms.fastest, (self.equations.size,))

    # Reading a solution.

    def stored(self, U: np.ndarray) -> np.ndarray:
        """Return the coefficients of the stored density: the polynomial P with these moments."""
        return self.masses.solve(U)

    def largest_means(self, U: np.ndarray) -> np.ndarray:
        """Return each species' largest magnitude of a cell's mean, over all ranks."""
        means = np.abs(self.basis.integrals(U)) / self.volumes[:, None]
        return largest(self.basis.comm, means.max(axis=0, initial=0))

    def extremes(self, parts: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the largest −value and the largest value of each part, as (2, part).

        `parts` is (one of the `cells`, part, point). A confined species counts only where it
        exists. Other ranks' cells are not included.
        """
        if not self.problem.confine:
            return extremes(parts)
        exists = np.ones(parts.shape[:2], bool)
        exists[:, : self.equations.size] = ~self.excluded[cells]
        return np.max([-parts, parts], axis=(1, 3), initial=-np.inf, where=exists[..., None])

    def densities(self, instant: Instant, points: Points, w: np.ndarray) -> np.ndarray:
        """Return ρ and the fields from the values of w at some points, as (cell, species, point).

        At t = 0, where the species' w is only a guess, ρ is the initial datum itself.
        """
        if instant.time > 0:
            return self.density(points, w, at=instant)[0]
        species = self.problem.model.size

        def datum_at(others: Points) -> np.ndarray:
            unused_w = np.zeros((len(others.cells), w.shape[1], others.places.shape[1]))
            return self._datum_and_fields(others, unused_w, at=instant)[0][:, :species]

        values = self._datum_and_fields(points, w, at=instant)[0]
        # At a removable singularity, as sin(x)/x has, the datum is replaced by its limit.
        self.initial.limits.mend(values[:, :species], points, datum_at)
        return values

    @cached_property
    def _datum_and_fields(self) -> Kernel:
        return self.equations.kernel(
            _initial_density, (self.equations.size,), of=[self.initial.formula]
        )

    def by_boundary(self, inflows: np.ndarray) -> np.ndarray:
        """Convert this rank's share of the inflows, (wall, species), to those that a user sees.

        These are summed over all ranks, as (entry of the problem's `boundaries`, species).
        """
        rates = np.zeros((len(self.problem.boundaries), self.equations.size))
        for wall, inflow in zip(self.walls, inflows, strict=True):
            for species, entry in wall.entries.items():
                rates[entry, species] += inflow[species]
        rates = self.equations.origins.oriented_values(total(self.basis.comm, rates))
        return rates[:, : self.equations.fields.first]

    def reported(self, mass: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """Convert a state's mass and extremes to those of the user's densities, as (species, 3).

        They differ for a species that the solver stores as its distance from a bound.
        """
        origins = self.equations.origins
        mass = origins.oriented_values(mass) + origins.offsets * self.volume
        return np.array([mass, *origins.extremes(lowest, highest)]).T[: self.problem.model.size]


def discretize(
    problem: Problem, space: Space, like: Faces | None = None, *, explicit: bool = False
) -> Discretization:
    """Put a problem on its mesh, and check its data. All ranks call it together.

    like: the faces of an earlier discretisation in the same `space`. They are reused, with their
        basis, if the mesh is the same.
    explicit: whether the steps may be explicit, so that the memory need not suffice for a Jacobian.
    """
    if len(problem.names) > _MANY_SPECIES:
        notices.warn(
            f"With more than {_MANY_SPECIES} species and fields the first set-up can take minutes: "
            "its time grows with the cube of their number."
        )
    problem = with_weights(problem)
    faces = _faces_for(problem, space, like, explicit=explicit)
    basis = faces.basis
    instant = Instant(0.0, initial_values(problem.variables))

    # Record the user's functions in UFL.
    excluded = excluded_cells(problem, basis)
    confined = sorted(problem.names.index(name) for name in problem.confine)
    present = {i: basis.cellwise(1.0 - excluded[: basis.owned, i]) for i in confined}
    spectra = Spectra(problem, faces) if problem.convolutions else None
    positive = spectra.positive if spectra else []
    equations = Equations(problem, min(RAMP, space.accuracy or RAMP), present, positive)
    excluded = np.pad(excluded, ((0, 0), (0, equations.size - len(problem.names))))
    warn_of_mobility(problem.model, equations)
    initial_formula = trace_initial(equations, problem)
    source = trace_source(equations, problem)

    # Find the medium, the walls and the membranes on the mesh.
    with concerning("medium"):
        weights = medium_weights(equations, basis, instant)
        root = anisotropy_root(equations, basis)
    of_surfaces = facets_of_surfaces(equations, problem, basis)
    with concerning("boundary"):
        walls = find_walls(equations, problem, basis, excluded, of_surfaces)
    membrane_faces, closed = find_membrane_faces(equations, problem, faces)

    # List all formulas.
    with concerning("variable"):
        variables = trace_variables(equations, problem) if problem.variables else None
    membrane_laws = [membrane.law for membrane in membrane_faces]
    variable_laws = [variables.formula] if variables else []
    inventory = Inventory(equations, initial_formula, source, walls, membrane_laws, variable_laws)
    check_variables(problem, inventory, variables)
    with concerning("medium"):
        potential = Potential(equations, basis, inventory.potential, instant)
    if equations.energies:
        check_energies(equations, faces, walls, inventory, instant)

    # Subdivide the cells in which data are narrow or jump, and integrate the initial datum.
    initial_pieces = Refinement(inventory.initial, basis)
    source_pieces = Refinement(inventory.source, basis)
    flux_pieces = [Refinement(flux, basis) for flux in inventory.fluxes]
    with concerning("exact" if problem.initial is None else "initial"):
        initial = integrate_initial(equations, initial_formula, basis, initial_pieces, instant)
    for refinement in (initial_pieces, source_pieces, *flux_pieces):
        warn_of_doubt(refinement)
    for flux in inventory.fluxes:
        warn_of_jumps(flux, basis)

    # Close the faces of the cells in which a species can never be.
    mobility = Mobility(equations, basis)
    voids = find_voids(problem, equations, basis, mobility, inventory, source, initial.moments)
    voids |= excluded[: basis.owned]
    closed |= basis.with_ghosts(voids.astype(float))[faces.cells].any(axis=1)
    if equations.energies:  # Such a face holds ∇ρ·n = 0, as a wall does.
        for i, j in equations.energies.chemical_potentials.items():
            closed[:, j] = closed[:, i]

    surface = None
    if problem.surfaces:
        placement = Placement(equations, problem, basis, of_surfaces, walls)
        on_skin = discretize(placement.problem(initial_formula), space, Faces(placement.skin.basis))
        surface = DiscreteSurface(placement, replace(on_skin, traces=equations.size))

    return Discretization(
        problem=problem,
        space=space,
        equations=equations,
        basis=basis,
        faces=faces,
        weights=weights,
        root=root,
        potential=potential,
        walls=walls,
        membrane_faces=membrane_faces,
        closed=closed,
        initial=initial,
        source=source,
        inventory=inventory,
        source_pieces=source_pieces,
        flux_pieces=flux_pieces,
        mobility=mobility,
        voids=voids,
        variables=variables,
        excluded=excluded,
        initial_instant=instant,
        convolver=Convolver(equations, faces, spectra) if spectra else None,
        surface=surface,
    )


def count_components(problem: Problem) -> int:
    """Estimate the number of species and fields before any tracing, derived ones included."""
    model = problem.model
    return len(problem.names) + (0 if model.gradient_energy is None else model.size)


def memory_needed(basis: Basis, species: int, *, explicit: bool = False) -> float:
    """Estimate the bytes that a run needs on all ranks together, with or without a Jacobian."""
    simplices = basis.mesh.ufl_cell().is_simplex
    cells = basis.cell_map.size_global
    return memory.estimate(
        cells, basis.dimension, simplices, basis.degree, species, explicit=explicit
    )


def _faces_for(problem: Problem, space: Space, like: Faces | None, *, explicit: bool) -> Faces:
    """Make the faces and their basis if the memory will suffice, or reuse those of `like`."""
    mesh = as_domain(problem.domain).mesh
    if like and like.basis.mesh is mesh:
        return like
    basis = Basis(mesh, space.degree, space.quadrature_degree)
    with concerning("mesh"):
        memory.require(
            basis.comm, memory_needed(basis, count_components(problem), explicit=explicit)
        )
    return Faces(basis)


# The expressions of the kernels above.


def _density(equations: Equations, w: Expr) -> list[Expr]:
    return [equations.density(w)]


def _weighted_density(equations: Equations, dx: Expr, w: Expr) -> list[Expr]:
    group = equations.structure.entropy_group
    (slope,) = equations.slopes(lambda w: [equations.density(w)], w, group)
    return [dx * equations.weight * equations.density(w), dx * equations.weight * slope]


def _weighted_source(equations: Equations, source: Formula, dx: Expr) -> list[Expr]:
    return [dx * equations.load(source)]


def _weighted_velocities(equations: Equations) -> list[Expr]:
    return [ufl.as_tensor(equations.moving)]


def _initial_density(equations: Equations, initial: Formula, w: Expr) -> list[Expr]:
    return [equations.fields.joined(initial(), w)]
