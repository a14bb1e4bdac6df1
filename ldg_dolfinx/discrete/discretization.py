"""A problem's data on its mesh, checked."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from .. import memory, notices
from ..constants import RAMP
from ..data.checks import warn_of_doubt
from ..data.inventory import Inventory
from ..data.refinement import Refinement
from ..errors import concerning
from ..forms import drift
from ..forms.measures import Rule, trace_variables
from ..forms.physics import Physics, trace_initial, trace_source
from ..forms.space import Space
from ..forms.walls import Wall
from ..jit.instant import Instant
from ..jit.kernel import Kernel
from ..jit.tracing import Formula
from ..meshes.domain import Domain, as_domain
from ..parallel import any_rank, largest, total
from ..problem import Problem, initial_values
from ..spaces.basis import Basis
from ..spaces.faces import Faces
from ..spaces.mass import MassMatrices
from ..spaces.neighbours import Neighbours
from ..spaces.operators import Operators
from ..spaces.points import FacetPoints, Points
from ..spaces.reductions import extremes
from ..symbolic import Expr
from .initial import InitialDatum, integrate_initial
from .medium import anisotropy_root, medium_weights
from .membranes import Sheet, find_sheets
from .mobility import Mobility
from .potential import Potential, warn_of_mobility
from .regions import excluded_cells
from .rough import RoughTerms
from .variables import check_variables
from .voids import find_voids
from .walls import find_walls, warn_of_jumps
from .weights import with_weights

_MANY = 50
_STATES = 8
"""At so many, a drift's speed is sampled. It only sets rates of damping."""


@dataclass(frozen=True, eq=False)
class Discretization:
    """weights: those of the quadrature, times the medium's ω.
    root: the anisotropy's square root.
    source_pieces, flux_pieces: where the source and each wall's flux need a finer quadrature.
    closed: by face and species, where one of the membranes' `sheets` gives the whole flux, or
        there is none since one side is among the species' `voids`.
    excluded: by cell, with ghosts, and species, where a confined one does not exist.
    initial_instant: t = 0, with the variables' initial values.
    """

    problem: Problem
    space: Space
    physics: Physics
    basis: Basis
    faces: Faces
    weights: np.ndarray
    root: fem.Function | None
    potential: Potential
    walls: list[Wall]
    sheets: list[Sheet]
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

    @property
    def domain(self) -> Domain:
        return as_domain(self.problem.domain)

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each cell's ∫ω."""
        return self.weights.sum(axis=1)

    @cached_property
    def volume(self) -> float:
        return float(total(self.basis.comm, self.volumes.sum()))

    @cached_property
    def averages(self) -> np.ndarray:
        """By cell, with ghosts: the weights of a polynomial's coefficients in its mean."""
        return self.basis.with_ghosts(self.masses.averages())

    def stored(self, U: np.ndarray) -> np.ndarray:
        """The polynomial P that has these moments."""
        return self.masses.solve(U)

    @cached_property
    def masses(self) -> MassMatrices:
        """Each cell's ∫ωφφ."""
        if self.weights is self.basis.weights:
            return self.basis.mass_matrices
        return MassMatrices(self.basis.table, self.basis.rule[1], self.weights)

    @cached_property
    def on_walls(self) -> list[tuple[FacetPoints, np.ndarray]]:
        """Each wall's quadrature points, and the basis there as (facet, function, point)."""
        places = [self.basis.facet_points(wall.facets) for wall in self.walls]
        return [(points, points.tabulate(self.basis.element)[0]) for points in places]

    def largest_means(self, U: np.ndarray) -> np.ndarray:
        """By species, the largest magnitude of a cell's mean."""
        means = np.abs(self.basis.integrals(U)) / self.volumes[:, None]
        return largest(self.basis.comm, means.max(axis=0, initial=0))

    @cached_property
    def neighbours(self) -> Neighbours:
        """On affine cells without an anisotropy, the facets' integrands have the degree 2p."""
        basis = self.basis
        bent = self.root is not None or any_rank(basis.comm, basis.mass_matrices.is_dense.any())
        return Neighbours(basis, basis.quadrature_degree if bent else 2 * basis.degree)

    @cached_property
    def rough(self) -> RoughTerms:
        masses = total(self.basis.comm, self.basis.masses(self.initial.moments))
        return RoughTerms(self.physics, self.inventory, masses / self.volume)

    @cached_property
    def operators(self) -> Operators:
        return Operators(self.faces, self.space.alpha, self.root)

    @cached_property
    def density(self) -> Kernel:
        """ρ and the fields, from w."""
        return self.physics.kernel(lambda physics, w: [physics.density(w)], (self.physics.size,))

    @cached_property
    def weighted_density(self) -> Kernel:
        """ωu and ωu' in the entropy's groups, times the weights that it is given, from w."""
        return self.physics.kernel(_weighted_density, (), (self.physics.size,))

    @cached_property
    def load(self) -> Kernel:
        """The source, times the weights that it is given."""
        return self.physics.kernel(
            lambda physics, source, dx: [dx * physics.load(source)], (), of=[self.source]
        )

    @cached_property
    def moving(self) -> Kernel:
        """ωv, as (species, direction)."""
        return self.physics.kernel(lambda physics: [ufl.as_tensor(physics.moving)])

    def extremes(self, parts: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The largest −value and value of each part, where it exists."""
        if not self.problem.confine:
            return extremes(parts)
        exists = np.ones(parts.shape[:2], bool)
        exists[:, : self.physics.size] = ~self.excluded[cells]
        return np.max([-parts, parts], axis=(1, 3), initial=-np.inf, where=exists[..., None])

    def drift_speeds(self, sizes: np.ndarray, instant: Instant) -> np.ndarray:
        """By cell and species, ω times the fastest wave in states up to these `sizes`."""
        basis, room = self.basis, (self.physics.parts.shares @ sizes).max(initial=1)
        states = np.outer(sizes / room, np.linspace(0, 1, _STATES + 1)[1:])
        given = np.broadcast_to(states, (basis.owned, *states.shape))
        return self._speeds(basis.centres(basis.cells, _STATES), given, at=instant)[0].max(axis=2)

    def crossing(self, speeds: np.ndarray) -> np.ndarray:
        """The rates at which waves cross a cell's finest mode. The `speeds` carry ω."""
        basis = self.basis
        widths = basis.diameters[: basis.owned] * self.volumes / basis.volumes
        return speeds * ((basis.degree + 1) / widths)[:, None]

    @cached_property
    def _speeds(self) -> Kernel:
        return self.physics.kernel(drift.fastest, (self.physics.size,))

    def densities(self, instant: Instant, points: Points, w: np.ndarray) -> np.ndarray:
        """From the values of w at these points. At t = 0, ρ is the initial datum."""
        if instant.time > 0:
            return self.density(points, w, at=instant)[0]

        def datum(places: Points) -> np.ndarray:
            unused = np.zeros((len(places.cells), w.shape[1], places.places.shape[1]))
            return self._initial_density(places, unused, at=instant)[0][:, :species]

        species = self.problem.model.size
        values = self._initial_density(points, w, at=instant)[0]
        self.initial.limits.mend(values[:, :species], points, datum)
        return values

    @cached_property
    def _initial_density(self) -> Kernel:
        return self.physics.kernel(
            lambda physics, initial, w: [physics.fields.joined(initial(), w)],
            (self.physics.size,),
            of=[self.initial.formula],
        )

    def by_boundary(self, inflows: np.ndarray) -> np.ndarray:
        """From this rank's share by wall to the user's rates, as (boundary entry, species)."""
        rates = np.zeros((len(self.problem.boundaries), self.physics.size))
        for wall, inflow in zip(self.walls, inflows, strict=True):
            for species, entry in wall.entries.items():
                rates[entry, species] += inflow[species]
        rates = self.physics.origins.oriented_values(total(self.basis.comm, rates))
        return rates[:, : self.physics.fields.first]

    def reported(self, mass: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """The mass and the extremes of the user's densities, as (species, 3)."""
        origins = self.physics.origins
        mass = origins.oriented_values(mass) + origins.offsets * self.volume
        return np.array([mass, *origins.extremes(lowest, highest)]).T[: self.problem.model.size]


def _weighted_density(physics: Physics, dx: Expr, w: Expr) -> list[Expr]:
    slopes = physics.slopes(lambda w: [physics.density(w)], w, physics.structure.entropy_group)
    return [dx * physics.weight * u for u in (physics.density(w), *slopes)]


def discretize(
    problem: Problem, space: Space, like: Faces | None = None, *, explicit: bool = False
) -> Discretization:
    """`like` is of an earlier one in the same `space`, which saves work if the mesh is the same.

    If the steps may be `explicit`, the memory need not suffice for a Jacobian.
    """
    if len(problem.names) > _MANY:
        notices.warn(
            f"With more than {_MANY} species and fields the first set-up can take minutes: its "
            "time grows with the cube of their number."
        )
    problem = with_weights(problem)
    mesh = as_domain(problem.domain).mesh
    if like and like.basis.mesh is mesh:
        basis, faces = like.basis, like
    else:
        basis = Basis(mesh, space.degree, space.quadrature_degree)
        with concerning("mesh"):
            memory.require(basis.comm, memory_needed(basis, len(problem.names), explicit=explicit))
        faces = Faces(basis)
    excluded = excluded_cells(problem, basis)
    confined = sorted(map(problem.names.index, problem.confine))
    present = {i: basis.cellwise(1.0 - excluded[: basis.owned, i]) for i in confined}
    physics = Physics(problem, min(RAMP, space.accuracy or RAMP), present)
    at_start = Instant(0.0, initial_values(problem.variables))
    warn_of_mobility(problem.model, physics)
    initial, source = trace_initial(physics, problem), trace_source(physics, problem)
    with concerning("medium"):
        medium = medium_weights(physics, basis, at_start), anisotropy_root(physics, basis)
    with concerning("boundary"):
        walls = find_walls(physics, problem, basis, excluded)
    sheets, closed = find_sheets(physics, problem, faces)
    with concerning("variable"):
        variables = trace_variables(physics, problem) if problem.variables else None
    laws = [sheet.law for sheet in sheets], [variables.formula] if variables else []
    inventory = Inventory(physics, initial, source, walls, *laws)
    check_variables(problem, inventory, variables)
    with concerning("medium"):
        potential = Potential(physics, basis, inventory.potential, at_start)
    start, *later = (
        Refinement(datum, basis)
        for datum in (inventory.initial, inventory.source, *inventory.fluxes)
    )
    with concerning("exact" if problem.initial is None else "initial"):
        datum = integrate_initial(physics, initial, basis, start, at_start)
    for refinement in (start, *later):
        warn_of_doubt(refinement)
    for flux in inventory.fluxes:
        warn_of_jumps(flux, basis)
    mobility = Mobility(physics, basis)
    voids = find_voids(problem, physics, basis, mobility, inventory, source, datum.moments)
    voids |= excluded[: basis.owned]
    closed |= basis.with_ghosts(voids * 1.0)[faces.cells].any(axis=1)
    return Discretization(
        *(problem, space, physics, basis, faces, *medium, potential, walls, sheets, closed),
        *(datum, source, inventory, later[0], later[1:], mobility, voids, variables, excluded),
        initial_instant=at_start,
    )


def memory_needed(basis: Basis, species: int, *, explicit: bool = False) -> float:
    simplices = basis.mesh.ufl_cell().is_simplex
    cells = basis.cell_map.size_global
    return memory.estimate(
        cells, basis.dimension, simplices, basis.degree, species, explicit=explicit
    )
