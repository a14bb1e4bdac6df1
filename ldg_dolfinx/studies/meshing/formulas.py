"""The formulas of a problem, sorted by how its meshes must follow their jumps."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from ...base.errors import concerning
from ...formulas.graphs.graph import Node, On, walk
from ...formulas.graphs.truth import truth
from ...formulas.symbolic import Data, Expr
from ...formulas.symbols import unknowns
from ...mesh.box import Box
from ...mesh.domain import Domain, as_domain
from ...physics.data.inventory import Inventory
from ...physics.equations.equations import Equations, trace_initial, trace_source
from ...physics.membranes.forms import trace_law
from ...physics.problem import Problem
from ...physics.surfaces.laws import SurfaceLaws
from ...physics.walls.forms import Wall, traced_wall


class FormulasToMesh:
    """A problem's formulas as graphs of scalar operations, in which their jumps can be found.

    Each list has the root of a graph for each entry of a formula. The walls are traced without
    facets, since the mesh that has those may not exist yet.

    graphs: what turns further expressions into such graphs.
    of_model: the formulas whose jumps need faces: the coefficients, the laws of walls and
        membranes, the regions and the fixed charges.
    of_walls: those of them that are given on facets.
    of_data: the initial datum and the source, whose jumps do not need faces.
    wheres: the boundaries' tests `where`.
    """

    def __init__(self, problem: Problem) -> None:
        equations = Equations(problem)
        walls, wheres, laws, regions = [], [], [], []
        with concerning("boundary"):
            for k, boundary in enumerate(problem.boundaries):
                # Each boundary is traced as if it alone set the conditions of all species.
                entries = dict.fromkeys(range(equations.size), k)
                walls.append(
                    traced_wall(
                        equations, problem.boundaries, entries, np.zeros(0, int), on_surface=True
                    )
                )
                if boundary.where is not None:
                    wheres.append(truth("where", boundary.where, x=equations.x))
        for surface in problem.surfaces:
            if surface.where is not None:
                wheres.append(truth("where", surface.where, x=equations.x))
        for number, membrane in enumerate(problem.membranes, 1):
            with concerning(f"membrane[{number}]"):
                laws.append(trace_law(equations, membrane))
                if isinstance(membrane.inside, ufl.classes.Expr):
                    regions.append(truth("inside", membrane.inside))
        for name, region in problem.confine.items():
            if isinstance(region, ufl.classes.Expr):
                regions.append(truth(f"The region of '{name}'", region))
        initial = trace_initial(equations, problem)
        source = trace_source(equations, problem)
        inventory = Inventory(equations, initial, source, walls, laws)

        self.graphs = inventory.graphs
        self.wheres = self._roots_of(wheres)
        self.of_model = self._roots_of([*regions, *equations.fields.fixed_charges])
        self.of_walls: list[Node] = []
        for datum in inventory.lasting:
            if datum is not inventory.initial and datum is not inventory.source:
                self.of_model += datum.roots
                if datum.facets is not None:
                    self.of_walls += datum.roots
        self.of_data = [*inventory.initial.roots, *inventory.source.roots]
        if problem.surfaces:
            self._add_surfaces(problem, equations, walls)

    def _add_surfaces(self, problem: Problem, equations: Equations, walls: list[Wall]) -> None:
        """Add the formulas of the surfaces, and the fluxes that the walls leave to those."""
        laws, x, t = SurfaceLaws(problem), equations.x, equations.t
        rho = ufl.as_vector(unknowns(0, len(laws.names)))
        fluxes = [laws.flux(wall, i, rho, t) for wall in walls for i in wall.exchanged]
        on_walls = self._roots_of([laws.diffusion(rho, x, t), *laws.reactions(rho, x, t), *fluxes])
        self.of_model += on_walls
        self.of_walls += on_walls
        self.of_data += self._roots_of([*laws.initial(x), *laws.source(x, t)])

    def functions_on(self, domain: Domain) -> list[fem.Function]:
        """The functions in the model and the data that live on this domain's mesh.

        One that was moved from another mesh counts as the function that it came from.
        """
        functions = []
        for node in walk([*self.of_model, *self.of_data]):
            is_spatial_input = node.kind == "input" and node.depends == On.SPACE
            if is_spatial_input and isinstance(node.detail[0], fem.Function):
                function = getattr(node.detail[0], "source", node.detail[0])
                if function.function_space.mesh is domain.mesh:
                    functions.append(function)
        return list(dict.fromkeys(functions))

    def _roots_of(self, expressions: list[Expr]) -> list[Node]:
        return [root for expression in expressions for root in self.graphs(ufl.as_ufl(expression))]


def with_groups(problem: Problem) -> Problem:
    """Restate the parts that the problem picks by functions, so that they outlast a refinement.

    A test that picks the facets of a user's mesh by their corners need not hold between them, so
    those facets become a named group. Regions become formulas where they can.
    """
    domain = as_domain(problem.domain)
    boundaries, surfaces = list(problem.boundaries), list(problem.surfaces)
    if not (isinstance(domain, Box) and domain.is_intact):
        facets = dict(domain.facets)
        parts: dict[str, list] = {"boundary": boundaries, "surface": surfaces}
        for kind, entries in parts.items():
            for k, entry in enumerate(entries):
                if callable(entry.on):
                    name = f"{kind}[{k + 1}]"
                    entries[k] = replace(entry, on=name)
                    facets[name] = domain.boundary(entry.on)
        domain = replace(domain, facets=facets)
    x = ufl.SpatialCoordinate(domain.mesh)
    membranes = [replace(one, inside=_as_formula(one.inside, x)) for one in problem.membranes]
    confine = {name: _as_formula(region, x) for name, region in problem.confine.items()}
    return replace(
        problem,
        domain=domain,
        boundaries=boundaries,
        surfaces=surfaces,
        membranes=membranes,
        confine=confine,
    )


def _as_formula(region: Data, x: Expr) -> Data:
    """The region as a test in UFL if it can be had as one, and else as it was given.

    A function that was written for NumPy's arrays may serve for UFL's coordinates too.
    """
    if not isinstance(region, str | int | ufl.classes.Expr):
        with suppress(Exception):
            test = region(x)
            if isinstance(test, ufl.classes.Condition):
                return test
    return region
