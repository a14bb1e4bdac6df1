"""Making the mesh of the next pass: a finer grid, or simplices that are halved where it pays."""

from dataclasses import replace

import numpy as np

from ..constants import HOPELESS
from ..forms.space import Space
from ..meshes.layout import Layout
from ..meshes.lines import Lines
from ..meshes.splitting import quartered
from ..shapes.meshing import Meshing
from .marking import blended, gain_of, left_at, refined, singular_points, summed
from .planning import Errors, Plan, first_tolerance, plan
from .regridding import Regridding
from .request import Expectation, Level, Limit
from .survey import Findings

_AFTER_FAILURE = 6.0, 32.0
"""The gain that follows a pass that has failed, and that if its mesh was far too coarse."""
_GROWTH = {1: 16.0, 2: 10.0, 3: 12.0}
"""The largest factor in the cells, by the dimension."""
_DOUBT = 30.0
"""An error that is so many times what the mesh should give is taken to come from the steps."""
_WORTHWHILE = 1.25
"""A smaller factor in the unknowns shows nothing new."""
_OVERSHOOT, _TRIES = 1.2, 6
"""Simplices are marked anew, at most so often, while they would gain more times what is wanted."""
_LARGE = 3000
"""A first mesh with more unknowns for each species is first solved with a lower degree."""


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
        step, layout = self._plan(level, findings, errors), level.layout
        # If the densities' errors are far too small to be the cause, a singular point is.
        doubt = (
            min(_DOUBT * findings.error / errors.likely, 1)
            if errors and errors.own > findings.error
            else 1.0
        )
        shares = summed(self._measures(level, findings, doubt))
        if len(layout) > self.limit.cells(step.degree, simplices=layout.of_simplices):
            step = replace(
                step, degree=level.degree, by_degree=1.0, by_mesh=step.by_degree * step.by_mesh
            )
        most = self.limit.cells(step.degree, simplices=layout.of_simplices)
        least = len(layout) * (1 if step.degree > level.degree else _WORTHWHILE)
        gain, at_points = 1.0, 0.0
        if self.meshing.is_grid(layout):
            layout, gain = self._regridded(layout, shares, findings.axes, step, (least, most))
        elif layout.of_simplices:
            shares = blended(layout, shares, step.order, doubt)
            # At a singular point, the error falls only in inverse proportion to the degree.
            by_degree = step.degree / level.degree
            narrowing = max(step.by_mesh * step.by_degree / by_degree, 1)
            layout, gain = self._bisected(layout, shares, step, (least, most), narrowing)
            points = singular_points(level.layout, shares)
            at_points = left_at(points, level.layout, layout) / by_degree
        elif step.degree == level.degree and len(layout) * 2**layout.dimension <= most:
            layout, gain = quartered(layout), 2**step.order
        expected = findings.error / (step.by_degree * gain)
        expectation = Expectation(expected, step.order, gain, at_points)
        found = Level(layout, step.degree, step.tolerance, expectation if errors else None)
        enough = self.limit.unknowns(found) >= _WORTHWHILE * self.limit.unknowns(level)
        return found if enough or len(level.layout) < len(layout) < most / 2 else None

    def misfit(self, level: Level) -> float:
        """The share of the volume that lies on the wrong side of a surface."""
        return float(self.meshing.misfits(level.layout).sum() / level.layout.volumes.sum())

    def _plan(self, level: Level, findings: Findings, errors: Errors | None) -> Plan:
        if errors is None:
            gain = _AFTER_FAILURE[findings.roughly > HOPELESS]
            degree = max(level.degree, self._space.degree)
            return Plan(degree, level.tolerance, 1.0, gain, min(degree + 1, 3))
        degrees = self._space.degree, self._highest_degree(level)
        step = plan(level, errors, self.accuracy, degrees)
        in_space = _DOUBT * max(findings.roughly, self.misfit(level))
        if in_space < self.accuracy:
            return replace(
                step, degree=max(level.degree, self._space.degree), by_degree=1.0, by_mesh=1.0
            )
        return step

    def _highest_degree(self, level: Level) -> int:
        """Each further degree must be compiled, which pays only for a high accuracy."""
        if self._space.quadrature_degree is not None:
            return self._space.degree
        digits = -np.log10(self.accuracy) - (level.layout.dimension == 3)
        return 2 if digits < 1.5 else 3 if digits < 4.5 else 4

    def _regridded(
        self,
        layout: Layout,
        shares: np.ndarray,
        axes: np.ndarray | None,
        step: Plan,
        cells: tuple[float, float],
    ) -> tuple[Layout, float]:
        """With about the least and at most the most `cells`. Also what it should gain."""
        lines = Lines(layout)
        axes = np.ones(lines.indices.T.shape) if axes is None else lines.by_axis(axes) + 1e-300
        shares = shares[:, None] * axes / axes.sum(axis=1, keepdims=True)
        # A function of the first mesh stays what it is only if each line stays.
        knots = lines.places if self.meshing.functions else self.meshing.knots
        regridding = Regridding(lines, shares, step.order, knots, self.meshing.wraps)
        most = min(cells[1], _GROWTH[layout.dimension] * len(layout))
        places = regridding.lines(step.by_mesh, (cells[0], most))
        return self.meshing.on_lines(places), regridding.gain(places)

    def _bisected(
        self,
        layout: Layout,
        shares: np.ndarray,
        step: Plan,
        cells: tuple[float, float],
        at_points: float,
    ) -> tuple[Layout, float]:
        """The same for simplices. Those at singular points get `at_points` times narrower."""
        gain, (least, most) = step.by_mesh, cells
        if gain == 1 and least <= len(layout) and not len(singular_points(layout, shares)):
            return layout, 1.0
        wanted, best = min(_GROWTH[layout.dimension] * len(layout), most), (layout, 1.0)
        for _ in range(_TRIES):
            finer = refined(layout, shares, step.order, gain, (least, wanted), at_points)
            achieved = gain_of(layout, finer, shares, step.order)
            if len(finer) > most:
                wanted *= 0.9 * most / len(finer)
                gain, at_points = gain**0.7, at_points**0.7
                continue
            if best[0] is layout or achieved >= step.by_mesh:
                best = finer, achieved
            # Keeping the mesh conforming halves more cells than were marked.
            if achieved < _OVERSHOOT * step.by_mesh or gain == 1:
                break
            gain = max(gain * (step.by_mesh / achieved) ** 0.7, 1)
        finer, achieved = best
        return (layout if finer is layout else self.meshing.refitted(finer, most)), achieved

    def _measures(
        self, level: Level, findings: Findings, doubt: float
    ) -> list[tuple[np.ndarray, float]]:
        """Each has the cells' errors, and a weight. Those that are far below the accuracy in
        themselves count less."""
        shares, misfits = findings.shares, self.meshing.misfits(level.layout)
        known = {"data": findings.missed, "probes": shares.get("probes", misfits).max()}
        weights = {name: min(value / self.accuracy, 1) for name, value in known.items()}
        weights |= {"outputs": doubt, "mean": doubt}
        # The energy of a front's error is large on any mesh.
        weights |= {
            k: 1 / max(10 * shares[k].sum(), 1) for k in shares.keys() & {"energy", "fluxes"}
        }
        return [
            *((own, weights.get(name, 1)) for name, own in shares.items()),
            (misfits, min(10 * self.misfit(level) / self.accuracy, 1)),
        ]
