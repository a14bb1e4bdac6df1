"""A problem's data on its mesh, checked."""

from dataclasses import dataclass
from functools import cached_property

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
from .data.checks import warn_of_doubt
from .data.initial import InitialDatum, integrate_initial
from .data.inventory import Inventory
from .data.refinement import Refinement
from .equations.equations import Equations, trace_initial, trace_source
from .flow import drift_forms as drift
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
from .variables.checks import check_variables
from .variables.options import initial_values
from .walls.facets import find_walls, warn_of_jumps
from .walls.forms import Wall

_MANY = 50
_STATES = 8
"""At so many, a drift's speed is sampled. It only sets rates of damping."""


@dataclass(frozen=True, eq=False)
class Discretization:
    """weights: those of the quadrature, times the medium's ω.
    root: the anisotropy's square root.
    source_pieces, flux_pieces: where the source and each wall's flux need a finer quadrature.
    closed: by face and species, where a membrane gives the whole flux, or
        there is none since one side is among the species' `voids`.
    excluded: by cell, with ghosts, and species, where a confined one does not exist.
    initial_instant: t = 0, with the variables' initial values.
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
        return RoughTerms(self.equations, self.inventory, masses / self.volume)

    @cached_property
    def operators(self) -> FormMatrices:
        return FormMatrices(self.faces, self.space.alpha, self.root)

    @cached_property
    def density(self) -> Kernel:
        """ρ and the fields, from w."""
        return self.equations.kernel(
            lambda equations, w: [equations.density(w)], (self.equations.size,)
        )

    @cached_property
    def weighted_density(self) -> Kernel:
        """ωu and ωu' in the entropy's groups, times the weights that it is given, from w."""
        return self.equations.kernel(_weighted_density, (), (self.equations.size,))

    @cached_property
    def load(self) -> Kernel:
        """The source, times the weights that it is given."""
        return self.equations.kernel(
            lambda equations, source, dx: [dx * equations.load(source)], (), of=[self.source]
        )

    @cached_property
    def moving(self) -> Kernel:
        """ωv, as (species, direction)."""
        return self.equations.kernel(lambda equations: [ufl.as_tensor(equations.moving)])

    def extremes(self, parts: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The largest −value and value of each part, where it exists."""
        if not self.problem.confine:
            return extremes(parts)
        exists = np.ones(parts.shape[:2], bool)
        exists[:, : self.equations.size] = ~self.excluded[cells]
        return np.max([-parts, parts], axis=(1, 3), initial=-np.inf, where=exists[..., None])

    def drift_speeds(self, sizes: np.ndarray, instant: Instant) -> np.ndarray:
        """By cell and species, ω times the fastest wave in states up to these `sizes`."""
        basis, room = self.basis, (self.equations.parts.shares @ sizes).max(initial=1)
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
        return self.equations.kernel(drift.fastest, (self.equations.size,))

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
        return self.equations.kernel(
            lambda equations, initial, w: [equations.fields.joined(initial(), w)],
            (self.equations.size,),
            of=[self.initial.formula],
        )

    def by_boundary(self, inflows: np.ndarray) -> np.ndarray:
        """From this rank's share by wall to the user's rates, as (boundary entry, species)."""
        rates = np.zeros((len(self.problem.boundaries), self.equations.size))
        for wall, inflow in zip(self.walls, inflows, strict=True):
            for species, entry in wall.entries.items():
                rates[entry, species] += inflow[species]
        rates = self.equations.origins.oriented_values(total(self.basis.comm, rates))
        return rates[:, : self.equations.fields.first]

    def reported(self, mass: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """The mass and the extremes of the user's densities, as (species, 3)."""
        origins = self.equations.origins
        mass = origins.oriented_values(mass) + origins.offsets * self.volume
        return np.array([mass, *origins.extremes(lowest, highest)]).T[: self.problem.model.size]


def _weighted_density(equations: Equations, dx: Expr, w: Expr) -> list[Expr]:
    slopes = equations.slopes(
        lambda w: [equations.density(w)], w, equations.structure.entropy_group
    )
    return [dx * equations.weight * u for u in (equations.density(w), *slopes)]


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
    equations = Equations(problem, min(RAMP, space.accuracy or RAMP), present)
    at_start = Instant(0.0, initial_values(problem.variables))
    warn_of_mobility(problem.model, equations)
    initial, source = trace_initial(equations, problem), trace_source(equations, problem)
    with concerning("medium"):
        medium = medium_weights(equations, basis, at_start), anisotropy_root(equations, basis)
    with concerning("boundary"):
        walls = find_walls(equations, problem, basis, excluded)
    membrane_faces, closed = find_membrane_faces(equations, problem, faces)
    with concerning("variable"):
        variables = trace_variables(equations, problem) if problem.variables else None
    laws = [sheet.law for sheet in membrane_faces], [variables.formula] if variables else []
    inventory = Inventory(equations, initial, source, walls, *laws)
    check_variables(problem, inventory, variables)
    with concerning("medium"):
        potential = Potential(equations, basis, inventory.potential, at_start)
    start, *later = (
        Refinement(datum, basis)
        for datum in (inventory.initial, inventory.source, *inventory.fluxes)
    )
    with concerning("exact" if problem.initial is None else "initial"):
        datum = integrate_initial(equations, initial, basis, start, at_start)
    for refinement in (start, *later):
        warn_of_doubt(refinement)
    for flux in inventory.fluxes:
        warn_of_jumps(flux, basis)
    mobility = Mobility(equations, basis)
    voids = find_voids(problem, equations, basis, mobility, inventory, source, datum.moments)
    voids |= excluded[: basis.owned]
    closed |= basis.with_ghosts(voids * 1.0)[faces.cells].any(axis=1)
    return Discretization(
        *(
            problem,
            space,
            equations,
            basis,
            faces,
            *medium,
            potential,
            walls,
            membrane_faces,
            closed,
        ),
        *(datum, source, inventory, later[0], later[1:], mobility, voids, variables, excluded),
        initial_instant=at_start,
    )


def memory_needed(basis: Basis, species: int, *, explicit: bool = False) -> float:
    simplices = basis.mesh.ufl_cell().is_simplex
    cells = basis.cell_map.size_global
    return memory.estimate(
        cells, basis.dimension, simplices, basis.degree, species, explicit=explicit
    )
