"""Making the mesh of the next pass: a finer grid, or simplices that are halved where it pays."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.last_result import keeps_last_result
from ...mesh.layout import Layout
from ...mesh.lines import GridLines
from ...mesh.splitting import halved_along_axes
from ...physics.discretization import count_components
from ...physics.fields.contrast import HOPELESS_ERROR
from ...physics.space import Space
from ..meshing.meshing import Meshing
from . import marking
from .layers import arises_at_walls, is_too_flat, layered
from .planning import PassErrors, PassPlan, first_tolerance, plan_pass
from .regridding import Regridding
from .request import Expectation, Level, SizeLimit
from .shares import AT_OUTPUTS, AT_PROBES, ENERGY_AT_OUTPUTS, MEAN, MEAN_ENERGY, MISSED_DATA
from .survey import Findings

_LARGE_FIRST_MESH = 3000
"""A first mesh with more unknowns for each species is first solved with a lower degree."""
_GAIN_AFTER_FAILURE = 6.0
"""The gain that is planned after a pass that has failed."""
_GAIN_AFTER_HOPELESS_FAILURE = 32.0
"""The same if its mesh was far too coarse."""
_HIGHEST_ORDER_AFTER_FAILURE = 3
"""No higher order is assumed for that gain."""
_DIGITS_FOR_DEGREE_3, _DIGITS_FOR_DEGREE_4 = 1.5, 4.5
"""Each further degree must be compiled, which pays only for an accuracy of so many digits."""
_MORE_DIGITS_ON_BRICKS, _MORE_DIGITS_ON_TETRAHEDRA = 1, 2
"""In 3D a further degree takes four times the memory, and on tetrahedra Newton's method needs far
more iterations with it. So it takes so many more digits there."""
_UNEXPLAINED = 30.0
"""An error that is so many times a pass's own estimate is taken to have another cause than what
that estimate measures: the time steps, or a singular point."""

_MOST_GROWTH = {1: 16.0, 2: 10.0, 3: 12.0}
"""By the dimension, the largest factor by which the number of cells grows in one pass."""
_LEAST_GROWTH = 1.25
"""The least factor by which the unknowns should grow in one pass. Less shows nothing new."""
_LARGE_ENERGY = 10
"""A measure of the energy's error loses weight once so many times its sum exceeds 1."""
_MISFIT_WEIGHT = 10
"""The misplaced volume has its full weight once so many times its share exceeds the accuracy."""

_OVERSHOOT = 1.2
"""Simplices are marked anew while they would gain so many times what is wanted."""
_MOST_MARKINGS = 6
"""They are marked at most so often."""
_DAMPING = 0.7
"""The power of its miss by which the gain is corrected for the next marking."""
_BELOW_LIMIT = 0.9
"""After a marking that gave too many cells, the next aims at this share of the limit."""


class _FinerMesh(NamedTuple):
    """A mesh with the `gain` that is expected of it. `at_points` is as in an `Expectation`."""

    layout: Layout
    gain: float
    at_points: float = 0.0


class Refiner:
    """Chooses the level of each pass. All ranks must use it together.

    In its methods, `shares` are the cells' parts in the error, in the order of the level's layout.
    A *gain* is the factor by which the error falls from one pass to the next.
    """

    def __init__(self, meshing: Meshing, space: Space, accuracy: float) -> None:
        self.meshing = meshing
        self.accuracy = accuracy
        self.limit = SizeLimit(meshing.problem, space)
        self._space = space

    def first(self) -> Level:
        """Make the first level. Its degree is the user's, or one less if the mesh is large."""
        degree = self._space.degree
        level = Level(self.limit.first_layout(self.meshing), degree, first_tolerance(self.accuracy))
        is_large = self.limit.unknowns(level) > _LARGE_FIRST_MESH * count_components(
            self.meshing.problem
        )
        if is_large and degree > 1 and self._space.quadrature_degree is None:
            return replace(level, degree=degree - 1)
        return level

    def after(self, level: Level, findings: Findings, errors: PassErrors | None) -> Level | None:
        """Make the level that follows a pass on this one, or None if the limit leaves no room.

        The `errors` are None if that pass has failed.
        """
        plan = self._within_limit(level, self._plan(level, findings, errors))
        finer = self._finer_mesh(level, plan, findings, errors)
        expectation = Expectation(
            error=findings.error / (plan.by_degree * finer.gain),
            order=plan.order,
            by_mesh=finer.gain,
            at_points=finer.at_points,
        )
        next_level = Level(
            finer.layout, plan.degree, plan.tolerance, expectation if errors else None
        )
        # A level that has hardly grown is of use only if it is not the limit that has held it back.
        has_grown = self.limit.unknowns(next_level) >= _LEAST_GROWTH * self.limit.unknowns(level)
        has_room = len(level.layout) < len(finer.layout) < self._most_cells(level, plan) / 2
        return next_level if has_grown or has_room else None

    def misfit(self, level: Level) -> float:
        """The share of the volume that lies on the wrong side of a curved wall or interface."""
        return float(self._misfits(level.layout).sum() / level.layout.volumes.sum())

    @keeps_last_result
    def _misfits(self, layout: Layout) -> np.ndarray:
        """That volume by cell. It is kept, since judging a pass and refining it both need it."""
        return self.meshing.misfits(layout)

    # The plan.

    def _plan(self, level: Level, findings: Findings, errors: PassErrors | None) -> PassPlan:
        """Plan the next pass, without regard to the limit. `errors` are None after a failure."""
        degree = max(level.degree, self._space.degree)
        if errors is None:
            was_hopeless = findings.approximate_error > HOPELESS_ERROR
            return PassPlan(
                degree=degree,
                tolerance=level.tolerance,
                by_degree=1.0,
                by_mesh=_GAIN_AFTER_HOPELESS_FAILURE if was_hopeless else _GAIN_AFTER_FAILURE,
                order=min(degree + 1, _HIGHEST_ORDER_AFTER_FAILURE),
            )
        plan = plan_pass(
            level,
            errors,
            self.accuracy,
            least_degree=self._space.degree,
            highest_degree=self._highest_degree(level),
        )
        most_in_space = _UNEXPLAINED * max(findings.approximate_error, self.misfit(level))
        if most_in_space < self.accuracy:  # The steps are to blame, so the mesh changes least.
            return replace(plan, degree=degree, by_degree=1.0, by_mesh=1.0)
        return plan

    def _highest_degree(self, level: Level) -> int:
        """The highest degree that may pay for this accuracy."""
        if self._space.quadrature_degree is not None:
            return self._space.degree
        layout, digits = level.layout, -np.log10(self.accuracy)
        if layout.dimension == 3:
            digits -= _MORE_DIGITS_ON_TETRAHEDRA if layout.of_simplices else _MORE_DIGITS_ON_BRICKS
        if digits < _DIGITS_FOR_DEGREE_3:
            return 2
        return 3 if digits < _DIGITS_FOR_DEGREE_4 else 4

    def _within_limit(self, level: Level, plan: PassPlan) -> PassPlan:
        """Take back the plan's higher degree if the mesh is already too large for that."""
        if len(level.layout) <= self._most_cells(level, plan):
            return plan
        by_mesh = plan.by_degree * plan.by_mesh
        return replace(plan, degree=level.degree, by_degree=1.0, by_mesh=by_mesh)

    def _most_cells(self, level: Level, plan: PassPlan) -> float:
        """The most cells that the limit allows with the plan's degree."""
        return self.limit.cells(plan.degree, simplices=level.layout.of_simplices)

    def _range_of_cells(self, level: Level, plan: PassPlan) -> tuple[float, float]:
        """The fewest and the most cells that the next mesh should have."""
        count = len(level.layout)
        fewest = count if plan.degree > level.degree else _LEAST_GROWTH * count
        most = min(_MOST_GROWTH[level.layout.dimension] * count, self._most_cells(level, plan))
        return fewest, most

    # The mesh.

    def _finer_mesh(
        self, level: Level, plan: PassPlan, findings: Findings, errors: PassErrors | None
    ) -> _FinerMesh:
        """Refine the level's mesh in the way that suits its cells."""
        weight_of_densities = 1.0
        if errors and errors.in_space > findings.error:
            # If the densities' errors are far too small to cause a flux's, a singular point does.
            weight_of_densities = min(_UNEXPLAINED * findings.error / errors.likely, 1)
        shares = self._shares(level, findings, weight_of_densities)

        if self.meshing.is_grid(level.layout):
            return self._regridded(level, plan, shares, findings.axes)
        if not level.layout.of_simplices:
            return self._halved_everywhere(level, plan)
        shares = marking.blended(level.layout, shares, plan.order, weight_of_densities)
        if errors and self._needs_layer(level, plan, findings):
            layout, gain = layered(level.layout, shares)
            fits = len(level.layout) < len(layout) <= self._most_cells(level, plan)
            if fits and not is_too_flat(layout):
                return _FinerMesh(layout, gain)
        return self._bisected(level, plan, shares)

    def _shares(self, level: Level, findings: Findings, weight_of_densities: float) -> np.ndarray:
        """Combine all measures of the error into one number for each cell.

        Each measure is scaled to add up to its weight. Those that are far below the accuracy in
        themselves weigh less.
        """
        weights = {
            AT_OUTPUTS: weight_of_densities,
            MEAN: weight_of_densities,
            AT_PROBES: min(findings.at_probes / self.accuracy, 1),
            MISSED_DATA: min(findings.missed / self.accuracy, 1),
        }
        for name in findings.shares.keys() & {MEAN_ENERGY, ENERGY_AT_OUTPUTS}:
            # The energy of a front's error is large on any mesh.
            weights[name] = 1 / max(_LARGE_ENERGY * findings.shares[name].sum(), 1)
        measures = [(by_cell, weights.get(name, 1)) for name, by_cell in findings.shares.items()]
        weight_of_misfits = min(_MISFIT_WEIGHT * self.misfit(level) / self.accuracy, 1)
        measures.append((self._misfits(level.layout), weight_of_misfits))
        scaled = [by_cell * (weight / (by_cell.sum() or 1)) for by_cell, weight in measures]
        return np.sum(scaled, axis=0)

    def _regridded(
        self, level: Level, plan: PassPlan, shares: np.ndarray, axes: np.ndarray | None
    ) -> _FinerMesh:
        """Draw new lines for a grid. `axes` are as in `Findings`."""
        lines = GridLines(level.layout)
        by_axis = np.ones(lines.indices.T.shape) if axes is None else lines.by_axis(axes) + 1e-300
        shares = shares[:, None] * by_axis / by_axis.sum(axis=1, keepdims=True)
        # A user's `fem.Function` on the first mesh stays what it is only if each line stays.
        keeps_lines = bool(self.meshing.functions)
        knots = lines.places if keeps_lines else self.meshing.knots
        # Then less than halving would leave cells as they are. On a line, halving costs little.
        halves = (keeps_lines and plan.degree == level.degree) or level.layout.dimension == 1
        regridding = Regridding(lines, shares, plan.order, knots, halves=halves)
        new_lines = regridding.lines(plan.by_mesh, self._range_of_cells(level, plan))
        return _FinerMesh(self.meshing.on_lines(new_lines), regridding.gain(new_lines))

    def _needs_layer(self, level: Level, plan: PassPlan, findings: Findings) -> bool:
        """Whether the error arises along walls that absorb, and not at points of them."""
        layout, errors = level.layout, findings.shares[AT_OUTPUTS]
        if layout.dimension == 1 or not findings.absorbing or plan.by_mesh == 1:
            return False
        is_singular = len(marking.singular_points(layout, errors / errors.sum())) > 0
        return arises_at_walls(layout, errors) and not is_singular

    def _bisected(self, level: Level, plan: PassPlan, shares: np.ndarray) -> _FinerMesh:
        """Halve simplices, so that they gain what is planned and not much more."""
        layout = level.layout
        allowed_cells = self._most_cells(level, plan)
        fewest_cells, most_cells = self._range_of_cells(level, plan)
        singular = marking.singular_points(layout, shares)
        best = unchanged = _FinerMesh(layout, gain=1.0)
        if plan.by_mesh == 1 and fewest_cells <= len(layout) and not len(singular):
            return unchanged

        # At a singular point, the error falls only in inverse proportion to the degree.
        # The rest of the planned gain must come from the width, with which it falls in proportion.
        by_degree_at_points = plan.degree / level.degree
        narrowing = max(plan.by_mesh * plan.by_degree / by_degree_at_points, 1)
        gain = plan.by_mesh
        for _ in range(_MOST_MARKINGS):
            halvings = marking.halvings_for(
                layout, shares, plan.order, gain, fewest_cells, most_cells
            )
            finer = marking.halved(layout, halvings, singular, narrowing)
            if len(finer) > allowed_cells:
                most_cells *= _BELOW_LIMIT * allowed_cells / len(finer)
                gain, narrowing = gain**_DAMPING, narrowing**_DAMPING
                continue
            achieved = marking.gain_of(layout, finer, shares, plan.order)
            if best is unchanged or achieved >= plan.by_mesh:
                width_left = marking.width_left_at(singular, layout, finer)
                best = _FinerMesh(finer, achieved, at_points=width_left / by_degree_at_points)
            # Keeping the mesh conforming halves more cells than were marked.
            if achieved < _OVERSHOOT * plan.by_mesh or gain == 1:
                break
            gain = max(gain * (plan.by_mesh / achieved) ** _DAMPING, 1)
        if best is unchanged:
            return unchanged
        return best._replace(layout=self.meshing.refitted(best.layout, allowed_cells))

    def _halved_everywhere(self, level: Level, plan: PassPlan) -> _FinerMesh:
        """Halve all cells along all axes: rectangles and bricks that form no grid allow no less.

        The mesh stays as it is if the degree rises, or if the limit leaves no room.
        """
        layout = level.layout
        fits = len(layout) * 2**layout.dimension <= self._most_cells(level, plan)
        if plan.degree == level.degree and fits:
            return _FinerMesh(halved_along_axes(layout), gain=2**plan.order)
        return _FinerMesh(layout, gain=1.0)
