"""The meshes that the solver makes for one problem, all with faces on its jumps."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem

from ...base.errors import InputError, concerning
from ...base.parallel import on_root
from ...formulas.graphs.graph import Node, On, walk
from ...formulas.graphs.truth import truth
from ...formulas.symbolic import Data, Expr
from ...mesh.box import Box
from ...mesh.domain import Domain, as_domain
from ...mesh.layout import Layout, domain_of, layout_of
from ...mesh.noise import random_field, seed_of
from ...mesh.shapes.checking import Fault, Specification
from ...mesh.shapes.contours import for_large_cells
from ...mesh.shapes.curving import misfits
from ...mesh.shapes.fitting import fault_of, refitted
from ...mesh.shapes.function import Function, is_geometric
from ...mesh.shapes.recovering import remarked
from ...mesh.shapes.shaping import COARSEST, grid_layout, shaped_box, shaped_mesh
from ...mesh.shapes.surfaces import Jumps, jumps_of
from ...physics.data.inventory import Inventory
from ...physics.equations.equations import Equations, trace_initial, trace_source
from ...physics.membranes.forms import trace_law
from ...physics.problem import Problem
from ...physics.scales.entropy_weights import with_weights
from ...physics.walls.forms import traced_wall
from .moving import Mover

_USUAL_MISFIT = 6e-5
"""The share of a ball's volume that the usual cut misplaces."""
_OPTIONAL = 0.01
"""The share of the cells allowed that may go to the jumps of the initial datum and the source."""


@dataclass(frozen=True)
class Outline:
    """What tells whether a layout suits a problem. It comes from the user's tests as they are
    written, so it does not depend on how a release cuts along them.

    data: whether it follows the jumps of the initial datum and the source too.
    knots: on each axis, the places of the ends and of the planes. A box can be stretched to others.
    samples: numbers that change with all else: the surfaces, the periods and a user's mesh.
    grain: the width of the cells on which noise is drawn anew, or 0 if it stays as it was given.
    coarseness: how many times more than usual a surface may bend within a cell of the first mesh.
    """

    data: bool
    knots: list[np.ndarray]
    samples: np.ndarray
    grain: float = 0.0
    coarseness: float = 1.0


class Meshing:
    """All ranks must use it together. With `data`, the jumps of the initial datum and of the source
    get faces too, which they do not need. `grain` and `coarseness` are as in an `Outline`.

    problem: the given one, with the parts that it picks from a user's mesh as groups.
    functions: those in its formulas that live on its own mesh, each with its seed if it is noise.
    """

    def __init__(
        self, problem: Problem, *, data: bool, grain: float = 0.0, coarseness: float = 1.0
    ) -> None:
        self.problem = problem = _with_groups(with_weights(problem))
        self._domain = domain = as_domain(problem.domain)
        self._grid = domain.grid if isinstance(domain, Box) and domain.is_intact else None
        self._base = None if self._grid else layout_of(domain)
        self._inventory, self._wheres, regions = _formulas(problem)
        given = [self._inventory.initial, self._inventory.source]
        needed = [d for d in self._inventory.lasting if all(d is not other for other in given)]
        self._roots = [*regions, *(root for datum in needed for root in datum.roots)]
        self._optional = [root for datum in given for root in datum.roots]
        self._at_walls = [root for d in needed if d.facets is not None for root in d.roots]
        functions = _functions_on(domain, [*self._roots, *self._optional])
        self.functions = {function: seed_of(function) for function in functions}
        self._grain, self._coarseness = grain, coarseness
        if self._grid and grain:
            self._grid = self._grid.with_cells_within(grain)
        self._choose(data=data)

    def first(self, most: float) -> Layout:
        """It raises if the jumps need over `most` cells."""
        if self.outline.data:
            with suppress(InputError):
                return self._shaped(max(_OPTIONAL * most, self._domain_cells() * 2))
            self._choose(data=False)
        with concerning("mesh"):
            return self._shaped(most)

    @property
    def is_free(self) -> bool:
        """Whether the first mesh is the solver's to choose."""
        return self._grid is not None and self._grid.chosen

    @property
    def has_noise(self) -> bool:
        return any(seed is not None for seed in self.functions.values())

    def is_grid(self, layout: Layout) -> bool:
        """Whether it fills a box with intervals, rectangles or bricks."""
        is_box = self._grid is not None and self._grid.keep is None
        return is_box and (layout.dimension == 1 or not layout.of_simplices)

    @property
    def knots(self) -> list[np.ndarray]:
        """The lines that a grid must have on each axis."""
        assert self._grid
        sides = zip(self._grid.bounds.T, self._jumps.planes, strict=True)
        return [np.r_[ends[0], planes, ends[1]] for ends, planes in sides]

    def on_lines(self, lines: list[np.ndarray]) -> Layout:
        """A grid whose `lines` include the `knots`."""
        assert self._grid
        grid = replace(self._grid, lines=lines, simplices=False)
        return on_root(self._domain.comm, lambda: grid_layout(grid, self._jumps.planes))

    def refitted(self, layout: Layout, most: float) -> Layout:
        """A refinement of a layout, on the surfaces again. It raises if that cannot be done."""
        with concerning("mesh"):
            return on_root(
                self._domain.comm, lambda: refitted(layout, self.surfaces, self.specification, most)
            )

    def adopted(self, layout: Layout, outline: Outline) -> Layout | None:
        """The layout of a like problem, stretched to this one if need be, and if it can be."""
        own, stretches = self.outline, self._grid is not None and not self._written.surfaces
        shapes = [[a.shape for a in (o.samples, *o.knots)] for o in (own, outline)]
        if shapes[0] != shapes[1] or not np.allclose(own.samples, outline.samples, 1e-11, 0):
            return None
        if all(map(np.array_equal, own.knots, outline.knots)):
            return layout
        axes = zip(np.moveaxis(layout.nodes, -1, 0), outline.knots, own.knots, strict=True)
        nodes = np.stack([np.interp(*axis) for axis in axes], axis=-1)
        return replace(layout, nodes=nodes) if stretches else None

    def remarked(self, layout: Layout) -> Layout:
        """A stored layout, whose marks may number the surfaces as they are written."""
        if [f.node for f in self.surfaces] == [f.node for f in self._written.surfaces]:
            return layout
        return on_root(self._domain.comm, lambda: remarked(layout, self.surfaces))

    def fault(self, layout: Layout) -> Fault | None:
        """Where a stored layout does not agree with the formulas."""
        return on_root(self._domain.comm, lambda: fault_of(layout, self.specification))

    def mover(self, layout: Layout, domain: Domain | None = None) -> Mover:
        """To the `domain` of this layout. A curved face lies a little off its surface, so a test
        for that gets one value in each cell."""
        domain = domain or domain_of(layout, self._domain)
        graphs, original = self._inventory.graphs, domain.mesh.topology.original_cell_index

        @cache
        def cellwise(test: Node) -> Expr:
            function = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)), name="side")
            values = _at_centres(Function(test), layout)
            function.x.array[function.function_space.dofmap.list[:, 0]] = values[original]
            return ufl.gt(function, 0.5)

        def instead(test: Expr) -> Expr | None:
            node = graphs(ufl.conditional(test, 1, 0))[0].operands[:1]
            return cellwise(*node) if set(node) & self._curved else None

        return Mover(domain, instead if self._curved else None, self._noises)

    def misfits(self, layout: Layout) -> np.ndarray:
        """By cell, about the volume that lies on the wrong side of a surface."""
        found = misfits(layout, self.surfaces)
        if self._curved:
            points, weights = basix.make_quadrature(basix.CellType[layout.kind], 2)
            x = layout.at(points)
            for test in map(Function, self._curved):
                wrong = test(x) != _at_centres(test, layout)[:, None]
                found = np.maximum(found, layout.volumes * (wrong @ weights) / weights.sum())
        return found

    @cached_property
    def _noises(self) -> dict[fem.Function, fem.Function]:
        """For each noise, that of the same seed on the mesh that it belongs to."""
        grid = self._grid
        if self._grain:
            layout = self._shaped(np.inf)
        elif grid and grid.chosen and grid.keep is not None and self.has_noise:
            # The box's own mesh may be a coarse stand-in. Stored runs have the noise of this one.
            jumps = jumps_of([grid.keep], self._inventory.graphs, grid.bounds)
            given = grid, jumps, Specification(grid.bounds, Function(grid.keep)), np.inf
            layout = on_root(self._domain.comm, lambda: shaped_box(*given))
        else:
            return {}
        first = domain_of(layout, self._domain)
        return {
            f: random_field(first, seed) for f, seed in self.functions.items() if seed is not None
        }

    def _suits_bricks(self) -> bool:
        """Whether rectangles or bricks are the better cells. They need fewer unknowns and less
        work, but cannot be refined around a point, or hold a function of the given simplices."""
        assert self._grid
        if not self._grid.chosen or self._grid.keep is not None:
            return False
        if any(not self._grain or seed is None for seed in self.functions.values()):
            return False
        # The solution is singular where a wall's law changes, and where two interfaces meet.
        given = self._inventory.graphs, self._grid.bounds
        layered = sum(len(planes) > 0 for planes in jumps_of(self._roots, *given).planes) <= 1
        return layered and not jumps_of(self._wheres + self._at_walls, *given)

    def _choose(self, *, data: bool) -> None:
        domain, grid = self._domain, self._grid
        keep = [grid.keep] if grid and grid.keep is not None else []
        of_data = self._roots + self._optional * data
        roots = self._wheres + self._roots + keep + self._optional * data
        bounds = grid.bounds if grid else domain.bounds
        places = (
            bounds[0]
            + np.ptp(bounds, axis=0) * (np.sqrt([[2, 3, 5], [7, 11, 13]]) % 1)[:, : len(bounds.T)]
        )

        def in_order(jumps: Jumps) -> Jumps:
            """The marks of a stored layout count on this order."""
            if self._base and not self._base.of_simplices:
                return Jumps([planes[:0] for planes in jumps.planes], [])
            surfaces = sorted(jumps.surfaces, key=lambda f: np.nan_to_num(f(places)).tolist())
            return Jumps(jumps.planes, surfaces)

        graphs = self._inventory.graphs
        self._jumps = in_order(jumps_of(roots, graphs, bounds))
        self._written = written = in_order(jumps_of(roots, graphs, bounds, as_written=True))
        self.surfaces = self._jumps.surfaces
        if self._coarseness > 1:
            self.surfaces = for_large_cells(self.surfaces, bounds)
        tests = (node for node in walk(roots) if node.is_test and is_geometric(node))
        self._curved = {t for t in tests if written.surfaces and Function(t).is_curved}
        self.specification = Specification(
            bounds,
            Function(keep[0]) if keep else None,
            self._comparisons(of_data),
            self._comparisons(self._wheres),
            coarseness=self._coarseness,
        )
        samples = [surface(places) for surface in written.surfaces]
        samples.append(np.array(grid.wraps if grid else [len(domain.periodic)], dtype=float))
        if self._base:
            samples.append(np.abs(self._base.nodes).sum(axis=(0, 1)))
        knots = [np.r_[a, p, b] for a, b, p in zip(*bounds, written.planes, strict=True)]
        self.outline = Outline(
            data, knots, np.nan_to_num(np.concatenate(samples)), self._grain, self._coarseness
        )

    def _comparisons(self, roots: list[Node]) -> list[Function]:
        """Those that get one value in each cell."""
        tests = (node for node in walk(roots) if node in self._curved)
        return [Function(test) for test in tests if test.kind not in ("eq", "ne")]

    def _shaped(self, most: float) -> Layout:
        grid = self._grid
        if grid and self._suits_bricks():
            grid = replace(grid, simplices=False)

        def shape() -> Layout:
            if grid:
                return shaped_box(grid, self._jumps, self.specification, most)
            assert self._base
            return shaped_mesh(self._base, self._jumps, self.specification, most)

        return on_root(self._domain.comm, shape)

    def _domain_cells(self) -> int:
        return self._domain.mesh.topology.index_map(self._domain.dimension).size_global


def coarseness_for(accuracy: float) -> float:
    """The misplaced volume of a quadratic wall goes with the fourth power of its bend."""
    return float(np.clip((accuracy / _USUAL_MISFIT) ** 0.25, 1, COARSEST))


def _functions_on(domain: Domain, roots: list[Node]) -> list[fem.Function]:
    inputs = (
        node.detail[0] for node in walk(roots) if node.kind == "input" and node.depends == On.SPACE
    )
    functions = (terminal for terminal in inputs if isinstance(terminal, fem.Function))
    sources = (getattr(function, "source", function) for function in functions)
    return list(dict.fromkeys(f for f in sources if f.function_space.mesh is domain.mesh))


def _at_centres(test: Function, layout: Layout) -> np.ndarray:
    centre = basix.geometry(basix.CellType[layout.kind]).mean(axis=0, keepdims=True)
    return test(layout.at(centre)[:, 0])


def _formulas(problem: Problem) -> tuple[Inventory, list[Node], list[Node]]:
    """With the tests of `where`, and the regions and fixed charges. No condition needs to have a
    facet yet."""
    equations, given = Equations(problem), problem.boundaries
    walls, laws, wheres, tests = [], [], [], []
    with concerning("boundary"):
        for k, boundary in enumerate(given):
            entries = dict.fromkeys(range(equations.size), k)
            walls.append(traced_wall(equations, given, entries, np.zeros(0, int)))
            if boundary.where is not None:
                wheres.append(truth("where", boundary.where, x=equations.x))
    for number, membrane in enumerate(problem.membranes, 1):
        with concerning(f"membrane[{number}]"):
            laws.append(trace_law(equations, membrane))
            if isinstance(membrane.inside, ufl.classes.Expr):
                tests.append(truth("inside", membrane.inside))
    for name, region in problem.confine.items():
        if isinstance(region, ufl.classes.Expr):
            tests.append(truth(f"The region of '{name}'", region))
    data = trace_initial(equations, problem), trace_source(equations, problem)
    inventory, fields = Inventory(equations, *data, walls, laws), equations.fields

    def roots(expressions: list[Expr]) -> list[Node]:
        return [root for one in expressions for root in inventory.graphs(ufl.as_ufl(one))]

    return inventory, roots(wheres), roots([*tests, *fields.fixed_charges])


def _with_groups(problem: Problem) -> Problem:
    """A test that picks the facets of a user's mesh by their corners need not hold between them."""
    domain, boundaries = as_domain(problem.domain), list(problem.boundaries)
    if not (isinstance(domain, Box) and domain.is_intact):
        facets = dict(domain.facets)
        for k, boundary in enumerate(boundaries):
            if callable(boundary.on):
                boundaries[k] = replace(boundary, on=f"boundary[{k + 1}]")
                facets[f"boundary[{k + 1}]"] = domain.boundary(boundary.on)
        domain = replace(domain, facets=facets)
    x = ufl.SpatialCoordinate(domain.mesh)
    membranes = [replace(one, inside=_as_formula(one.inside, x)) for one in problem.membranes]
    confine = {name: _as_formula(region, x) for name, region in problem.confine.items()}
    return replace(
        problem, domain=domain, boundaries=boundaries, membranes=membranes, confine=confine
    )


def _as_formula(inside: Data, x: Expr) -> Data:
    """A function that was written for NumPy's arrays may serve for UFL's coordinates too."""
    if not isinstance(inside, str | int | ufl.classes.Expr):
        with suppress(Exception):
            if isinstance(test := inside(x), ufl.classes.Condition):
                return test
    return inside
