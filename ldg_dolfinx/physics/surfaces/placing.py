"""Finding the facets of a problem's surfaces, and posing their problem on the mesh of those."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from ...base.errors import InputError, concerning
from ...base.parallel import total
from ...formulas.compiling.memory_read import TableLabel
from ...formulas.rewriting import nodes_of, substitute
from ...formulas.symbolic import Data, Expr, entries
from ...formulas.symbols import unknowns
from ...formulas.tracing import Formula, reads
from ...mesh.domain import Domain, as_domain
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.skin import Skin
from ...models.model import Model
from ..equations.equations import Equations
from ..medium.options import Medium
from ..problem import Problem
from ..walls.facets import facets_of
from ..walls.forms import Wall, beyond_surface
from .laws import SurfaceLaws


def facets_of_surfaces(equations: Equations, problem: Problem, basis: Basis) -> list[np.ndarray]:
    """Return this rank's facets of each surface. All ranks call it together."""
    domain = as_domain(problem.domain)
    by_surface = []
    for number, surface in enumerate(problem.surfaces, 1):
        with concerning(f"surface[{number}]"):
            facets = np.setdiff1d(facets_of(equations, domain, basis, surface), domain.axis())
            if not total(basis.comm, len(facets)):
                raise InputError(
                    f"The part {surface.on!r} is the centre of the {domain.symmetry}, which has no "
                    "area."
                )
        by_surface.append(facets.astype(np.int32))
    return by_surface


class Placement:
    """A problem's surfaces on the bulk's mesh. All ranks make it and use it together.

    skin: the mesh of all their facets.
    count: the number of their species. The traces follow those.
    regions: as (species of a surface, cell of the skin), where each lives.
    on_walls: as (wall, cell of the skin), where each of the bulk's walls lies.
    """

    def __init__(
        self,
        equations: Equations,
        problem: Problem,
        basis: Basis,
        facets: Sequence[np.ndarray],
        walls: Sequence[Wall],
    ) -> None:
        """Each surface has its `facets`. The other arguments are the bulk's."""
        self._equations = equations
        self._problem = problem
        self._walls = walls
        self._laws = SurfaceLaws(problem)
        self._restricted: dict[fem.Function, fem.Function] = {}
        self.skin = skin = Skin(basis, np.unique(np.concatenate(facets)))
        self.count = len(problem.surface_species)
        sizes = [surface.model.size for surface in problem.surfaces]
        self.regions = np.repeat([skin.contains(part) for part in facets], sizes, axis=0)
        self.on_walls = np.reshape(
            [skin.contains(wall.facets) for wall in walls], (len(walls), skin.basis.owned)
        )
        self._require_species_on_their_walls()

    def problem(self, bulk_initial: Formula) -> Problem:
        """Pose the problem on the skin, whose traces start as the bulk's initial datum."""
        equations, laws, skin = self._equations, self._laws, self.skin
        x, origins = equations.x, equations.origins
        no_sources = [ufl.zero()] * equations.size

        def initial() -> list[Expr]:
            return laws.initial(x) + entries(origins.to_user(bulk_initial()))

        def exact(t: Expr) -> list[Expr]:
            of_bulk = substitute(equations.exact, {equations.t: t})
            return laws.exact(x, t) + entries(origins.to_user(of_bulk))

        def reaction(rho: Expr, t: Expr) -> list[Expr]:
            return laws.reactions(rho, x, t) + self._fluxes(rho, t)

        model = Model(
            self._on_skin(lambda rho, t: laws.diffusion(rho, x, t)),
            laws.entropy,
            reaction=self._on_skin(reaction),
            species=laws.names,
        )
        confined = {
            name: skin.basis.cellwise(region)
            for name, region in zip(laws.names, self.regions, strict=False)
            if not region.all()
        }
        weight = equations.weight if skin.breadth == 1 else equations.weight / skin.breadth
        return Problem(
            model,
            Domain(skin.basis.mesh),
            lambda x: self._moved(initial(), x),
            source=lambda x, t: self._moved(laws.source(equations.x, t) + no_sources, x),
            medium=Medium(weight=lambda x: self._moved(weight, x)),
            exact=None if equations.exact is None else lambda x, t: self._moved(exact(t), x),
            confine=confined,
        )

    def integrand(self, name: str, data: Data) -> Data | None:
        """Restate a user's integrand for the skin, or return None if it names no species of that.

        It counts where all those that it names live.
        """

        def traced(rho: Expr, t: Expr) -> Expr:
            return self._laws.integrand(name, data, rho, self._equations.x, t)

        named = self._species_in(traced)
        if not named:
            return None
        region = self.regions[named].all(axis=0)
        if not region.any():
            raise InputError(f"{name} names species of surfaces that do not overlap.")
        return self._on_skin(lambda rho, t: self._within(region, traced(rho, t)))

    def by_wall(self, moments: np.ndarray) -> np.ndarray:
        """Sum moments (cell of the skin, species, function) to integrals, as (wall, species)."""
        return self.on_walls @ self.skin.basis.integrals(moments)

    def _fluxes(self, rho: Expr, t: Expr) -> list[Expr]:
        """Return the traces' reactions, which are the fluxes that the walls leave to the skin."""
        fluxes: list[Expr] = [ufl.zero()] * self._equations.size
        for wall, region in zip(self._walls, self.on_walls, strict=True):
            for i in wall.exchanged:
                fluxes[i] += self._within(region, self._laws.flux(wall, i, rho, t))
        return fluxes

    def _require_species_on_their_walls(self) -> None:
        """Raise if a flux names a species in a place where only another surface lies."""
        for wall, region in zip(self._walls, self.on_walls, strict=True):
            for i in wall.exchanged:
                for k in self._species_in(partial(self._laws.flux, wall, i)):
                    if (region & ~self.regions[k]).any():
                        with concerning(f"boundary[{wall.entries[i] + 1}]"):
                            raise InputError(beyond_surface(self._equations, i, k))

    def _species_in(self, law: Callable[[Expr, Expr], Expr]) -> list[int]:
        """Return the indices of the surfaces' species that a function of `rho` and `t` reads."""
        state = ufl.as_vector(unknowns(0, len(self._laws.names)))
        return sorted(k for k in reads(law(state, self._equations.t)) if k < self.count)

    def _within(self, region: np.ndarray, value: Expr) -> Expr:
        """Make a value 0 outside some cells of the skin."""
        if region.all():
            return value
        return ufl.conditional(ufl.gt(self.skin.basis.cellwise(region), 0.5), value, 0)

    def _on_skin(self, law: Callable[[Expr, Expr], Data]) -> Data:
        """Turn a function of `rho` and `t`, written for the bulk's mesh, into one for the skin."""
        return lambda rho, x, t: self._moved(law(rho, t), x)

    def _moved(self, data: Data, x: Expr) -> Expr:
        """Restate an expression, or a list of them, for the skin with its coordinates x."""
        expression = ufl.as_vector(data) if isinstance(data, list) else ufl.as_ufl(data)
        body = self.skin.body
        replacements = {}
        for node in nodes_of([expression]):
            match node:
                case classes.SpatialCoordinate() if body.dimension == 1 and len(node) == 1:
                    replacements[node] = ufl.as_vector([x[0]])
                case classes.FacetNormal():
                    replacements[node] = self._normal
                case fem.Function() if node.function_space.mesh is body.mesh:
                    if node not in self._restricted:
                        self._restricted[node] = self.skin.restricted(node)
                    replacements[node] = self._restricted[node]
                case TableLabel():  # It holds the arguments of a look-up in a table.
                    arguments = [self._moved(argument, x) for argument in node.arguments]
                    replacements[node] = TableLabel(node.table, arguments)
        return substitute(expression, replacements) if replacements else expression

    @cached_property
    def _normal(self) -> fem.Function:
        return self.skin.normal()
