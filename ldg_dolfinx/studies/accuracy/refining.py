"""Making the mesh of the next pass: a finer grid, or simplices that are halved where it pays."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...mesh.layout import Layout
from ...mesh.lines import Lines
from ...mesh.splitting import quartered
from ...physics.fields.contrast import HOPELESS_ERROR
from ...physics.space import Space
from ..meshing.meshing import Meshing
from .layers import arises_at_walls, has_room_for_layer, layered
from .marking import blended, gain_of, left_at, refined, singular_points, summed
from .planning import Errors, PassPlan, first_tolerance, plan
from .regridding import Regridding
from .request import Expectation, Level, Limit
from .survey import Findings

_AFTER_FAILURE = 6.0, 32.0
"""The gain that follows a pass that has failed, and that if its mesh was far too coarse."""
_GROWTH = {1: 16.0, 2: 10.0, 3: 12.0}
"""The largest factor in the cells, by the dimension."""
_DOUBT = 30.0
"""An error that is so many times a pass's own estimate is taken to have another cause."""
_WORTHWHILE = 1.25
"""A smaller factor in the unknowns shows nothing new."""
_OVERSHOOT, _TRIES = 1.2, 6
"""Simplices are marked anew, at most so often, while they would gain more times what is wanted."""
_DAMPING = 0.7
"""The power of its miss by which the gain is corrected for the next try."""
_LARGE = 3000
"""A first mesh with more unknowns for each species is first solved with a lower degree."""


class _Finer(NamedTuple):
    """A mesh, and what is expected of it. `gain` is `by_mesh` in an `Expectation`."""

    layout: Layout
    gain: float
    at_points: float = 0.0


class Refiner:
    """All ranks must use it together."""

    def __init__(self, meshing: Meshing, space: Space, accuracy: float) -> None:
        self.meshing, self.limit = meshing, Limit(meshing.problem, space)
        self._space, self.accuracy = space, accuracy

    def first(self) -> Level:
        """Its degree is the given one, or the next below if the mesh is large."""
        degree, tolerance = self._space.degree, first_tolerance(self.accuracy)
        level = Level(self.limit.first(self.meshing), degree, tolerance)
        is_large = self.limit.unknowns(level) > _LARGE * len(self.meshing.problem.names)
        if is_large and degree > 1 and self._space.quadrature_degree is None:
            return replace(level, degree=degree - 1)
        return level

    def after(self, level: Level, findings: Findings, errors: Errors | None) -> Level | None:
        """After a pass with these `errors`, which are None if it has failed. The limit may leave no
        room for a level."""
        step = self._within_limit(level, self._plan(level, findings, errors))
        # If the densities' errors are far too small to cause the fluxes', a singular point does.
        of_densities = 1.0  # the weight of their errors
        if errors and errors.own > findings.error:
            of_densities = min(_DOUBT * findings.error / errors.likely, 1)
        shares = summed(self._measures(level, findings, of_densities))
        if self.meshing.is_grid(level.layout):
            finer = self._regridded(level, step, shares, findings.axes)
        elif level.layout.of_simplices:
            shares = blended(level.layout, shares, step.order, of_densities)
            if errors and self._needs_layer(level, step, findings):
                finer = self._layered(level, step, shares)
            else:
                finer = self._bisected(level, step, shares)
        else:
            finer = self._quartered(level, step)

        expected = findings.error / (step.by_degree * finer.gain)
        expectation = Expectation(expected, step.order, finer.gain, finer.at_points)
        found = Level(finer.layout, step.degree, step.tolerance, expectation if errors else None)
        enough = self.limit.unknowns(found) >= _WORTHWHILE * self.limit.unknowns(level)
        has_room = len(level.layout) < len(finer.layout) < self._most_cells(level, step) / 2
        return found if enough or has_room else None

    def misfit(self, level: Level) -> float:
        """The share of the volume that lies on the wrong side of a surface."""
        return float(self.meshing.misfits(level.layout).sum() / level.layout.volumes.sum())

    def _plan(self, level: Level, findings: Findings, errors: Errors | None) -> PassPlan:
        if errors is None:
            gain = _AFTER_FAILURE[findings.roughly > HOPELESS_ERROR]
            degree = max(level.degree, self._space.degree)
            return PassPlan(degree, level.tolerance, 1.0, gain, min(degree + 1, 3))
        degrees = self._space.degree, self._highest_degree(level)
        step = plan(level, errors, self.accuracy, degrees)
        in_space = _DOUBT * max(findings.roughly, self.misfit(level))
        if in_space < self.accuracy:  # the steps are to blame, so the mesh changes least
            return replace(
                step, degree=max(level.degree, self._space.degree), by_degree=1.0, by_mesh=1.0
            )
        return step

    def _highest_degree(self, level: Level) -> int:
        """Each further degree must be compiled, which pays only for a high accuracy. In 3D it takes
        four times the memory, and on tetrahedra Newton's method needs far more iterations with it.
        """
        if self._space.quadrature_degree is not None:
            return self._space.degree
        digits = -np.log10(self.accuracy)
        if level.layout.dimension == 3:
            digits -= 2 if level.layout.of_simplices else 1
        return 2 if digits < 1.5 else 3 if digits < 4.5 else 4

    def _within_limit(self, level: Level, step: PassPlan) -> PassPlan:
        """Without a higher degree, if the mesh is already too large for that."""
        if len(level.layout) <= self._most_cells(level, step):
            return step
        by_mesh = step.by_degree * step.by_mesh
        return replace(step, degree=level.degree, by_degree=1.0, by_mesh=by_mesh)

    def _most_cells(self, level: Level, step: PassPlan) -> float:
        return self.limit.cells(step.degree, simplices=level.layout.of_simplices)

    def _range_of_cells(self, level: Level, step: PassPlan) -> tuple[float, float]:
        count = len(level.layout)
        least = count if step.degree > level.degree else _WORTHWHILE * count
        return least, min(_GROWTH[level.layout.dimension] * count, self._most_cells(level, step))

    def _regridded(
        self, level: Level, step: PassPlan, shares: np.ndarray, axes: np.ndarray | None
    ) -> _Finer:
        """`shares` are the cells' parts in the error, and `axes` are as in `Findings`."""
        lines = Lines(level.layout)
        axes = np.ones(lines.indices.T.shape) if axes is None else lines.by_axis(axes) + 1e-300
        shares = shares[:, None] * axes / axes.sum(axis=1, keepdims=True)
        # A function of the first mesh stays what it is only if each line stays.
        knots = lines.places if self.meshing.functions else self.meshing.knots
        # Then less than halving would leave cells as they are. On a line, halving costs little.
        is_stuck = bool(self.meshing.functions) and step.degree == level.degree
        halves = is_stuck or level.layout.dimension == 1
        regridding = Regridding(lines, shares, step.order, knots, halves=halves)
        places = regridding.lines(step.by_mesh, self._range_of_cells(level, step))
        return _Finer(self.meshing.on_lines(places), regridding.gain(places))

    def _needs_layer(self, level: Level, step: PassPlan, findings: Findings) -> bool:
        """Whether the error arises along walls that absorb, and not at points of them."""
        layout, errors = level.layout, findings.shares["outputs"]
        if layout.dimension == 1 or not findings.absorbing or step.by_mesh == 1:
            return False
        at_points = len(singular_points(layout, errors / errors.sum())) > 0
        return arises_at_walls(layout, errors) and has_room_for_layer(layout) and not at_points

    def _layered(self, level: Level, step: PassPlan, shares: np.ndarray) -> _Finer:
        layout, gain = layered(level.layout, shares)
        if not len(level.layout) < len(layout) <= self._most_cells(level, step):
            return self._bisected(level, step, shares)
        return _Finer(layout, gain)

    def _bisected(self, level: Level, step: PassPlan, shares: np.ndarray) -> _Finer:
        layout, most = level.layout, self._most_cells(level, step)
        least, wanted = self._range_of_cells(level, step)
        # At a singular point, the error falls only in inverse proportion to the degree.
        points, by_degree = singular_points(layout, shares), step.degree / level.degree
        if step.by_mesh == 1 and least <= len(layout) and not len(points):
            return _Finer(layout, 1.0)
        gain, narrowing = step.by_mesh, max(step.by_mesh * step.by_degree / by_degree, 1)
        best = _Finer(layout, 1.0)
        for _ in range(_TRIES):
            finer = refined(layout, shares, step.order, gain, (least, wanted), points, narrowing)
            if len(finer) > most:
                wanted *= 0.9 * most / len(finer)
                gain, narrowing = gain**_DAMPING, narrowing**_DAMPING
                continue
            achieved = gain_of(layout, finer, shares, step.order)
            if best.layout is layout or achieved >= step.by_mesh:
                best = _Finer(finer, achieved, left_at(points, layout, finer) / by_degree)
            # Keeping the mesh conforming halves more cells than were marked.
            if achieved < _OVERSHOOT * step.by_mesh or gain == 1:
                break
            gain = max(gain * (step.by_mesh / achieved) ** _DAMPING, 1)
        if best.layout is layout:
            return best
        return best._replace(layout=self.meshing.refitted(best.layout, most))

    def _quartered(self, level: Level, step: PassPlan) -> _Finer:
        """Rectangles and bricks that form no grid can only be halved everywhere."""
        layout = level.layout
        fits = len(layout) * 2**layout.dimension <= self._most_cells(level, step)
        if step.degree == level.degree and fits:
            return _Finer(quartered(layout), 2**step.order)
        return _Finer(layout, 1.0)

    def _measures(
        self, level: Level, findings: Findings, of_densities: float
    ) -> list[tuple[np.ndarray, float]]:
        """Each has the cells' errors, and a weight. Those that are far below the accuracy in
        themselves count less, and the densities' have the weight `of_densities`."""
        shares, misfits = findings.shares, self.meshing.misfits(level.layout)
        known = {"data": findings.missed, "probes": shares.get("probes", misfits).max()}
        weights = {name: min(value / self.accuracy, 1) for name, value in known.items()}
        weights |= {"outputs": of_densities, "mean": of_densities}
        # The energy of a front's error is large on any mesh.
        weights |= {
            k: 1 / max(10 * shares[k].sum(), 1) for k in shares.keys() & {"energy", "fluxes"}
        }
        return [
            *((own, weights.get(name, 1)) for name, own in shares.items()),
            (misfits, min(10 * self.misfit(level) / self.accuracy, 1)),
        ]
