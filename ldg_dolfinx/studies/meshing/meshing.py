"""The meshes that the solver makes for one problem, all with faces on its jumps."""

from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem

from ...base.errors import InputError, concerning
from ...base.parallel import on_root
from ...formulas.graphs.graph import Node, walk
from ...formulas.symbolic import Expr
from ...mesh.box import Box
from ...mesh.domain import Domain, as_domain
from ...mesh.layout import Layout, domain_of, layout_of
from ...mesh.noise import random_field, seed_of
from ...mesh.shapes.checking import Fault, Specification
from ...mesh.shapes.contours import for_large_cells
from ...mesh.shapes.curving import misfits
from ...mesh.shapes.fitting import fault_of, refitted
from ...mesh.shapes.function import SpatialFunction, is_geometric
from ...mesh.shapes.recovering import remarked
from ...mesh.shapes.shaping import COARSEST, grid_layout, shaped_box, shaped_mesh
from ...mesh.shapes.surfaces import Jumps, jumps_of
from ...physics.problem import Problem
from ...physics.scales.entropy_weights import with_weights
from .formulas import FormulasToMesh, with_groups
from .moving import Mover
from .outline import Outline

_USUAL_MISFIT = 6e-5
"""The share of a ball's volume that the usual cut misplaces."""
_CELLS_FOR_DATA = 0.01
"""The share of the cells allowed that may go to the jumps of the initial datum and the source."""
_SAMPLE_PLACES = np.sqrt([[2, 3, 5], [7, 11, 13]]) % 1
"""The two places at which the surfaces' functions are sampled, as shares of the bounding box. They
are irrational, and so in no special position. Stored outlines and marks depend on them."""


class Meshing:
    """Makes and adapts the layouts of one problem. All ranks must use it together.

    With `data`, the jumps of the initial datum and of the source get faces too, which they do not
    need. `grain` and `coarseness` are as in an `Outline`.

    problem: the given one, with the parts that it picks from a user's mesh as groups.
    functions: those in its formulas that live on its own mesh, each with its seed if it is noise.
    outline: its geometry, to compare with that of a stored or a held layout.
    specification: the tests that a layout is checked against.
    """

    def __init__(
        self, problem: Problem, *, data: bool, grain: float = 0.0, coarseness: float = 1.0
    ) -> None:
        self.problem = with_groups(with_weights(problem))
        self._domain = domain = as_domain(self.problem.domain)
        # The layouts come either from the grid of a box or from the user's mesh.
        self._grid = domain.grid if isinstance(domain, Box) and domain.is_intact else None
        self._users_layout = None if self._grid else layout_of(domain)
        self._formulas = FormulasToMesh(self.problem)
        self.functions = {f: seed_of(f) for f in self._formulas.functions_on(domain)}
        self._grain = grain
        self._coarseness = coarseness
        if self._grid and grain:
            self._grid = self._grid.with_cells_within(grain)
        self._find_jumps(data=data)

    @property
    def is_free(self) -> bool:
        """Whether the first mesh is the solver's to choose."""
        return self._grid is not None and self._grid.chosen

    @property
    def has_noise(self) -> bool:
        """Whether a formula holds random numbers."""
        return any(seed is not None for seed in self.functions.values())

    @property
    def knots(self) -> list[np.ndarray]:
        """The lines that a grid must have on each axis."""
        assert self._grid
        return _knots(self._grid.bounds, self._jumps)

    def is_grid(self, layout: Layout) -> bool:
        """Whether the layout fills a box with intervals, rectangles or bricks."""
        is_box = self._grid is not None and self._grid.keep is None
        return is_box and (layout.dimension == 1 or not layout.of_simplices)

    def first_layout(self, most_cells: float) -> Layout:
        """Make the first layout, or raise if the jumps need more than so many cells.

        The jumps of the data are given up if a mesh with them would need more than a small share of
        those cells, and more than twice the present ones. That changes the `outline`.
        """
        if self.outline.data:
            domain = self._domain
            present_cells = domain.mesh.topology.index_map(domain.dimension).size_global
            with suppress(InputError):
                return self._shaped(max(_CELLS_FOR_DATA * most_cells, 2 * present_cells))
            self._find_jumps(data=False)
        with concerning("mesh"):
            return self._shaped(most_cells)

    def on_lines(self, lines: list[np.ndarray]) -> Layout:
        """Make a grid from `lines` that include the `knots`."""
        assert self._grid
        grid = replace(self._grid, lines=lines, simplices=False)
        return on_root(self._domain.comm, lambda: grid_layout(grid, self._jumps.planes))

    def refitted(self, layout: Layout, most_cells: float) -> Layout:
        """Put a refined layout onto the surfaces again, or raise if that cannot be done."""
        with concerning("mesh"):
            return on_root(
                self._domain.comm,
                lambda: refitted(layout, self._surfaces, self.specification, most_cells),
            )

    def adopted(self, layout: Layout, outline: Outline) -> Layout | None:
        """Adopt the layout of a problem with that `outline`, or return None if it does not suit.

        It is returned itself if the geometry is the same. A box without curved surfaces can be
        stretched to other knots.
        """
        if not self.outline.is_like(outline):
            return None
        if self.outline.has_knots_of(outline):
            return layout
        can_stretch = self._grid is not None and not self._written_jumps.surfaces
        return self.outline.stretched(layout, outline) if can_stretch else None

    def remarked(self, layout: Layout) -> Layout:
        """Renew the marks of a stored layout, which say on which surface each facet lies.

        They may number the surfaces as the user has written them, and not as they are cut.
        """
        as_cut = [surface.node for surface in self._surfaces]
        as_written = [surface.node for surface in self._written_jumps.surfaces]
        if as_cut == as_written:
            return layout
        return on_root(self._domain.comm, lambda: remarked(layout, self._surfaces))

    def fault(self, layout: Layout) -> Fault | None:
        """Find where a stored layout does not agree with the formulas, if anywhere."""
        return on_root(self._domain.comm, lambda: fault_of(layout, self.specification))

    def mover(self, layout: Layout, domain: Domain | None = None) -> Mover:
        """Make what moves formulas to this layout, whose `domain` may have been made already.

        A curved face lies a little off its surface. So a test that changes on such a surface is
        replaced by its value at each cell's centre, which puts the jump exactly on the faces.
        """
        domain = domain or domain_of(layout, self._domain)
        in_layout = domain.mesh.topology.original_cell_index

        @cache
        def cellwise(test: Node) -> Expr:
            function = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)), name="side")
            values = _at_centres(SpatialFunction(test), layout)
            function.x.array[function.function_space.dofmap.list[:, 0]] = values[in_layout]
            return ufl.gt(function, 0.5)

        def replace_test(test: Expr) -> Expr | None:
            # The graph of this conditional has the test's as its first operand, unless it has been
            # reduced to a number.
            operands = self._formulas.graphs(ufl.conditional(test, 1, 0))[0].operands
            is_curved = bool(operands) and operands[0] in self._curved_tests
            return cellwise(operands[0]) if is_curved else None

        return Mover(domain, replace_test if self._curved_tests else None, self._redrawn_noises)

    def misfits(self, layout: Layout) -> np.ndarray:
        """By cell, about the volume that lies on the wrong side of a surface."""
        volumes = misfits(layout, self._surfaces)
        if self._curved_tests:
            points, weights = basix.make_quadrature(basix.CellType[layout.kind], 2)
            x = layout.at(points)
            for test in map(SpatialFunction, self._curved_tests):
                is_wrong = test(x) != _at_centres(test, layout)[:, None]
                volumes = np.maximum(volumes, layout.volumes * (is_wrong @ weights) / weights.sum())
        return volumes

    def _find_jumps(self, *, data: bool) -> None:
        """Find the planes and surfaces to follow, and make the specification and the outline."""
        formulas, grid = self._formulas, self._grid
        keep = [grid.keep] if grid and grid.keep is not None else []
        of_data = formulas.of_data if data else []
        roots = formulas.wheres + formulas.of_model + keep + of_data
        bounds = grid.bounds if grid else self._domain.bounds
        places = bounds[0] + np.ptp(bounds, axis=0) * _SAMPLE_PLACES[:, : bounds.shape[1]]

        # The mesh is cut along surfaces that are rewritten to suit the cutting. The outline has
        # them as the user has written them, so that it does not depend on that rewriting.
        self._jumps = self._ordered(jumps_of(roots, formulas.graphs, bounds), places)
        as_written = jumps_of(roots, formulas.graphs, bounds, as_written=True)
        self._written_jumps = self._ordered(as_written, places)
        self._surfaces = self._jumps.surfaces
        if self._coarseness > 1:
            self._surfaces = for_large_cells(self._surfaces, bounds)
        self._curved_tests: set[Node] = set()
        if self._written_jumps.surfaces:
            tests = [node for node in walk(roots) if node.is_test and is_geometric(node)]
            self._curved_tests = {test for test in tests if SpatialFunction(test).is_curved}
        self.specification = Specification(
            bounds,
            SpatialFunction(keep[0]) if keep else None,
            self._curved_inequalities(formulas.of_model + of_data),
            self._curved_inequalities(formulas.wheres),
            coarseness=self._coarseness,
        )
        self.outline = Outline(
            data=data,
            knots=_knots(bounds, self._written_jumps),
            samples=self._samples_at(places),
            grain=self._grain,
            coarseness=self._coarseness,
        )

    def _ordered(self, jumps: Jumps, places: np.ndarray) -> Jumps:
        """Sort the surfaces by their values at the places, as the marks of a stored layout expect.

        A user's mesh of rectangles or bricks is not cut, so it gets no jumps.
        """
        if self._users_layout and not self._users_layout.of_simplices:
            return Jumps([planes[:0] for planes in jumps.planes], [])
        surfaces = sorted(jumps.surfaces, key=lambda f: np.nan_to_num(f(places)).tolist())
        return Jumps(jumps.planes, surfaces)

    def _curved_inequalities(self, roots: list[Node]) -> list[SpatialFunction]:
        """The inequalities in these formulas that get one value in each cell."""
        tests = [node for node in walk(roots) if node in self._curved_tests]
        return [SpatialFunction(test) for test in tests if test.kind not in ("eq", "ne")]

    def _samples_at(self, places: np.ndarray) -> np.ndarray:
        """The `samples` of the outline, for the `places` (place, axis).

        They are the surfaces' values there, the periods, and a checksum of a user's mesh.
        """
        samples = [surface(places) for surface in self._written_jumps.surfaces]
        periods = self._grid.wraps if self._grid else [len(self._domain.periodic)]
        samples.append(np.array(periods, dtype=float))
        if self._users_layout:
            samples.append(np.abs(self._users_layout.nodes).sum(axis=(0, 1)))
        return np.nan_to_num(np.concatenate(samples))

    def _shaped(self, most_cells: float) -> Layout:
        """Cut the box or the user's mesh along the jumps, on rank 0."""
        grid = self._grid
        if grid and self._suits_bricks():
            grid = replace(grid, simplices=False)

        def shape() -> Layout:
            if grid:
                return shaped_box(grid, self._jumps, self.specification, most_cells)
            assert self._users_layout
            return shaped_mesh(self._users_layout, self._jumps, self.specification, most_cells)

        return on_root(self._domain.comm, shape)

    def _suits_bricks(self) -> bool:
        """Whether rectangles or bricks are the better cells.

        They need fewer unknowns and less work, but cannot be refined around a point, or hold a
        function of the given simplices.
        """
        grid, formulas = self._grid, self._formulas
        assert grid
        if not grid.chosen or grid.keep is not None:
            return False
        # Noise that is drawn anew needs no simplices, but any other function does.
        is_redrawn = [self._grain and seed is not None for seed in self.functions.values()]
        if not all(is_redrawn):
            return False
        # The solution is singular where two interfaces meet, and where a wall's law changes.
        planes = jumps_of(formulas.of_model, formulas.graphs, grid.bounds).planes
        if sum(len(across_axis) > 0 for across_axis in planes) > 1:
            return False
        return not jumps_of(formulas.wheres + formulas.of_walls, formulas.graphs, grid.bounds)

    @cached_property
    def _redrawn_noises(self) -> dict[fem.Function, fem.Function]:
        """For each function that is noise, the one with the same seed that takes its place.

        With a `grain`, noise is drawn on cells of that width. On a shape without `cells`, it is
        drawn on the box cut by `keep` alone. Otherwise it stays as it is, and this is empty.
        """
        grid = self._grid
        if self._grain:
            layout = self._shaped(np.inf)
        elif grid and grid.chosen and grid.keep is not None and self.has_noise:
            # The box's own mesh may be a coarse stand-in. Stored runs have the noise of this one.
            jumps = jumps_of([grid.keep], self._formulas.graphs, grid.bounds)
            shape = Specification(grid.bounds, SpatialFunction(grid.keep))
            layout = on_root(self._domain.comm, lambda: shaped_box(grid, jumps, shape, np.inf))
        else:
            return {}
        domain = domain_of(layout, self._domain)
        return {
            function: random_field(domain, seed)
            for function, seed in self.functions.items()
            if seed is not None
        }


def coarseness_for(accuracy: float) -> float:
    """The `coarseness` of an outline that this accuracy allows.

    The misplaced volume of a quadratic wall goes with the fourth power of its bend.
    """
    return float(np.clip((accuracy / _USUAL_MISFIT) ** 0.25, 1, COARSEST))


def _knots(bounds: np.ndarray, jumps: Jumps) -> list[np.ndarray]:
    """On each axis, the ends of the box with the places of the planes between them."""
    return [
        np.r_[lower, planes, upper]
        for (lower, upper), planes in zip(bounds.T, jumps.planes, strict=True)
    ]


def _at_centres(test: SpatialFunction, layout: Layout) -> np.ndarray:
    """The value of a test at the centre of each cell."""
    centre = basix.geometry(basix.CellType[layout.kind]).mean(axis=0, keepdims=True)
    return test(layout.at(centre)[:, 0])
