"""Finite volumes of second order in NumPy: on a uniform grid, or along the radius."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from scipy.integrate import solve_ivp
from scipy.ndimage import distance_transform_edt, map_coordinates

from .chebyshev import integrate
from .statement import SIDES, Statement, Wall, compiled

_GAUSS = (-(12**-0.5), 12**-0.5)
"""The two points of Gauss, in cells from a centre."""
_MARGIN = 8
"""Cells that are added beyond each side, so that the ends of a spline are not felt within."""


class Laws:
    """A statement's formulas. Densities are arrays whose first axis is the species."""

    def __init__(self, statement: Statement) -> None:
        self.names = list(statement.initial)
        self._initial = [compiled(formula) for formula in statement.initial.values()]
        self._reaction = [compiled(formula) for formula in statement.reaction]
        rows = enumerate(statement.diffusion)
        self._A = {(i, j): compiled(a) for i, row in rows for j, a in enumerate(row) if a != "0"}

    def initial(self, x: Sequence[np.ndarray]) -> np.ndarray:
        places, zero = dict(zip("xyz", x, strict=False)), 0 * sum(x)
        return np.array([datum(**places) + zero for datum in self._initial])

    def reaction(self, rho: np.ndarray) -> np.ndarray:
        found, named = np.empty_like(rho), dict(zip(self.names, rho, strict=True))
        for row, law in zip(found, self._reaction, strict=True):
            row[...] = law(**named)
        return found

    def flux(self, left: np.ndarray, right: np.ndarray, distance: float) -> np.ndarray:
        named = dict(zip(self.names, np.maximum(left + right, 0) / 2, strict=True))
        slopes, found = (right - left) / distance, np.zeros_like(left)
        for (i, j), entry in self._A.items():
            found[i] -= entry(**named) * slopes[j]
        return found

    def inflow(self, wall: Wall, nearest: np.ndarray, second: np.ndarray, h: float) -> np.ndarray:
        """Of the first species, from the densities in the two cells before the wall."""
        if wall.flux is not None:
            at_wall = dict(zip(self.names, 1.5 * nearest - 0.5 * second, strict=True))
            return compiled(wall.flux)(**at_wall)
        held = nearest.copy()
        held[0] = wall.value
        return self.flux(held, nearest, h / 2)[0]


class Grid:
    """With `cells` along a unit of length. A shape is the cells whose centres it holds."""

    def __init__(self, statement: Statement, cells: float) -> None:
        self._statement, self._laws = statement, Laws(statement)
        counts = [max(round(cells * length), 3) for length in statement.upper]
        self._h = np.divide(statement.upper, counts)
        lines = [(np.arange(n) + 0.5) * h for n, h in zip(counts, self._h, strict=True)]
        self._x = np.meshgrid(*lines, indexing="ij", sparse=True)
        self._kept = self._at(statement.keep) > 0 if statement.keep else None
        self._speeds = [
            self._at(formula, axis) if formula != "0" else None
            for axis, formula in enumerate(statement.velocity)
        ]
        self._parts = [self._at(wall.where) if wall.where else None for wall in statement.walls]
        self.inflows = np.zeros(len(statement.walls))

    def solve(self, tolerance: float) -> np.ndarray:
        """The cells' means at the end. It leaves the `inflows` of that time."""
        start = 0
        for shifts in product(_GAUSS, repeat=len(self._h)):
            x = [x + shift * h for x, shift, h in zip(self._x, shifts, self._h, strict=True)]
            start += self._laws.initial(x) / 2 ** len(self._h)
        final = integrate(self._rate, start, self._statement.end, tolerance)
        self._rate(final)
        return final

    def sample(self, rho: np.ndarray, points: np.ndarray, order: int) -> np.ndarray:
        """By splines, as (point, species)."""
        if self._kept is not None:
            rho = rho[:, *distance_transform_edt(~self._kept, return_indices=True)[1]]
        for axis in range(len(self._h)):
            rho = np.moveaxis(rho, axis + 1, 0)
            if "xyz"[axis] in self._statement.periodic:
                rho = np.concatenate([rho[-_MARGIN:], rho, rho[:_MARGIN]])
            else:
                for _ in range(_MARGIN):
                    before, after = (3 * own[0] - 3 * own[1] + own[2] for own in (rho, rho[::-1]))
                    rho = np.concatenate([[before], rho, [after]])
            rho = np.moveaxis(rho, 0, axis + 1)
        places = (points / self._h + _MARGIN - 0.5).T
        return np.array(
            [map_coordinates(own, places, order=order, mode="nearest") for own in rho]
        ).T

    def _at(self, formula: str, faces: int | None = None) -> np.ndarray:
        """At the centres, or at the upper faces across an axis."""
        x = [x + (axis == faces) * self._h[axis] / 2 for axis, x in enumerate(self._x)]
        return compiled(formula)(**dict(zip("xyz", x, strict=False))) + 0 * sum(x)

    def _rate(self, rho: np.ndarray) -> np.ndarray:
        change, volume = self._laws.reaction(rho), self._h.prod()
        self.inflows[:] = 0
        for axis, h in enumerate(self._h):
            # These are views, in which the axis comes right after the species.
            own, gain = rho.swapaxes(1, axis + 1), change.swapaxes(1, axis + 1)
            wraps = "xyz"[axis] in self._statement.periodic
            left, right = (own, np.roll(own, -1, axis=1)) if wraps else (own[:, :-1], own[:, 1:])
            flux = self._laws.flux(left, right, h)
            if self._speeds and (speeds := self._speeds[axis]) is not None:
                flux += speeds.swapaxes(0, axis)[: left.shape[1]] * (left + right) / 2
            if self._kept is not None:
                kept = self._kept.swapaxes(0, axis)
                flux *= kept[:-1] & kept[1:]
            flux /= h
            if wraps:
                gain += np.roll(flux, 1, axis=1) - flux
            else:
                gain[:, :-1] -= flux
                gain[:, 1:] += flux
            for k, wall in enumerate(self._statement.walls):
                for end, inward in enumerate((slice(None), slice(None, None, -1))):
                    if wall.on in ("cut", SIDES[2 * axis + end]):
                        through = self._through(k, axis, inward, own[:, inward], gain[0, inward])
                        self.inflows[k] += through * volume
        return change if self._kept is None else change * self._kept

    def _through(
        self, number: int, axis: int, inward: slice, rho: np.ndarray, gain: np.ndarray
    ) -> float:
        """Add what a wall at the start of the views lets in to `gain`, and return its sum."""
        wall, h = self._statement.walls[number], self._h[axis]
        if wall.on == "cut":
            kept = self._kept.swapaxes(0, axis)[inward]
            first, *others = np.nonzero(kept[1:] & ~kept[:-1])
            cells = (first + 1, *others)
            inflow = self._laws.inflow(wall, rho[:, *cells], rho[:, *cells], h) / h
            gain[cells] += inflow
            return inflow.sum()
        inflow = self._laws.inflow(wall, rho[:, 0], rho[:, 1], h) / h
        if (part := self._parts[number]) is not None:
            inflow = inflow * part.swapaxes(0, axis)[inward][0]
        gain[0] += inflow
        return inflow.sum()


def along_radius(statement: Statement, volumes: int) -> tuple[Callable, list[float]]:
    """The densities at the end as a function of points, and the inflow through the walls."""
    radial, laws, d = statement.radial, Laws(statement), statement.dimension
    edges = np.linspace(*radial.radii, volumes + 1)
    centres, h = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    areas, sizes = edges ** (d - 1), np.diff(edges**d) / d

    def fluxes(rho: np.ndarray) -> np.ndarray:
        found = np.zeros((len(rho), volumes + 1))
        found[:, 1:-1] = laws.flux(rho[:, :-1], rho[:, 1:], h)
        if radial.within:
            found[0, :1] = laws.inflow(radial.within, rho[:, :1], rho[:, 1:2], h)
        if radial.without:
            found[0, -1:] = -laws.inflow(radial.without, rho[:, -1:], rho[:, -2:-1], h)
        return found * areas

    def rate(_: float, flat: np.ndarray) -> np.ndarray:
        rho = flat.reshape(volumes, -1).T
        return (laws.reaction(rho) - np.diff(fluxes(rho)) / sizes).T.ravel()

    start = laws.initial([radial.centre[0] + centres, *radial.centre[1:]])
    band = 2 * len(start) - 1
    # A front that is pulled by its tail needs that tail down to tiny values.
    options = {"rtol": 1e-7, "atol": 1e-14, "lband": band, "uband": band}
    end = statement.end
    final = solve_ivp(rate, (0, end), start.T.ravel(), "LSODA", [end], **options).y
    final = final.reshape(volumes, -1).T

    def sample(points: np.ndarray) -> np.ndarray:
        radii = np.linalg.norm(points - radial.centre, axis=1)
        return np.transpose([np.interp(radii, centres, rho) for rho in final])

    first, last = fluxes(final)[0, [0, -1]]
    return sample, [2 * (d - 1) * np.pi * (first - last)] * len(statement.walls)
