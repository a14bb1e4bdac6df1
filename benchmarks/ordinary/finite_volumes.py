"""Plain finite volumes for ∂ₜρ − (A(ρ)ρ' − vρ)' = f(ρ) + g(x) on (0, 1), as a second opinion.

They share no code and no idea with the LDG solver: the unknowns are the densities' cell means,
and SciPy's BDF integrates them in time.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import ode

type Function = Callable[[np.ndarray], Any]

TOLERANCE = 1e-7
RESOLUTION = 1e-4  # the absolute tolerance over the relative one, in a species' present size
SMALLEST, LARGEST = 1e-33, 1e12  # the sizes between which a species is followed
MOST_STEPS = 12_000
SLIVER = 1e-6  # the width of the volumes that hold the walls' states, as a share of the others

# Gauss's three points on (0, 1).
NODES, WEIGHTS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


class UnresolvedError(Exception):
    """The finite volumes give no answer that can be trusted."""


@dataclass(frozen=True)
class Bar:
    """A problem. Functions of `rho` or `x` return a list by species, and `diffusion` a matrix.

    walls: for the left and the right end, by species' index, a value or the inflow as a function
        of `rho`. Other species have no flux.
    mobility: a factor on each row of A, as a function of `x`. It may jump at faces.
    breaks: where the initial datum or the source is not smooth.
    velocity: v ≥ 0, by species. A wall's inflow is the whole one.
    membrane: by species' index, the flux at x = 1/2 as a function of its values left and right.
        The other species are continuous there.
    between: by species, ∫A dρ from the states left of the faces to those right of them. It also
        gets x and t, and replaces `diffusion`. It may jump at the times `switches`.
    baths: for the left and the right end, by species' index, the volume and the first value of a
        stirred bath. It takes the place of the sliver there.
    drift: the first species' flux from its values left and right of the faces, their x, and t.
    exists: a factor of 0 or 1 on each species' rate, as a function of `x`.
    """

    diffusion: Function
    reaction: Function
    initial: Function
    walls: Sequence[Mapping[int, float | Function]]
    end: float
    source: Function | None = None
    mobility: Function | None = None
    breaks: Sequence[float] = ()
    velocity: Sequence[float] = ()
    membrane: Mapping[int, Callable] = field(default_factory=dict)
    between: Callable | None = None
    switches: Sequence[float] = ()
    tolerance: float = TOLERANCE
    baths: Sequence[Mapping[int, tuple[float, float]]] = ({}, {})
    drift: Callable | None = None
    exists: Function | None = None


def solve(bar: Bar, volumes: int) -> np.ndarray:
    """The cell means at the end, as (species, volumes). An absent species is exactly zero."""
    return solve_with_inflows(bar, volumes)[0]


def solve_with_inflows(bar: Bar, volumes: int) -> tuple[np.ndarray, np.ndarray]:
    """The cell means at the end, and the rates of inflow then, as (species, left and right)."""
    state = _means(bar.initial, volumes, bar.breaks)
    for column, wall in zip((0, -1), bar.walls, strict=True):
        for i, condition in wall.items():
            if not callable(condition):
                state[i, column] = condition
    for column, baths in zip((0, -1), bar.baths, strict=True):
        for i, (_, level) in baths.items():
            state[i, column] = level
    fluxes, rate = _fluxes_and_rate(bar, len(state), volumes)

    # Absent species are left out, or round-off in the linear solves would seed them.
    present = state.any(axis=1)
    generic = np.random.default_rng(0).uniform(0.1, 0.2, state.shape)
    periods = list(pairwise([0, *sorted(bar.switches), bar.end]))
    for _ in state:
        for period in periods:
            present |= rate(generic * present[:, None], np.mean(period), 0.0).any(axis=1)
    if not present.any():
        raise UnresolvedError("nothing is present")

    def reduced(time: float, clock: float, y: np.ndarray) -> np.ndarray:
        state[present] = y.reshape(volumes + 2, -1).T
        return rate(state, time, clock)[present].T.ravel()

    reach = 2 if len(bar.velocity) or bar.membrane or bar.drift else 1
    with warnings.catch_warnings(action="ignore"):  # failures raise instead
        for start, end in periods:
            given = state[present].T, end - start, reach, bar.tolerance
            state[present] = _integrate(partial(reduced, (start + end) / 2), *given).T
    flux = fluxes(state, (start + end) / 2, end - start)
    return state[:, 1:-1], np.c_[flux[:, 1], -flux[:, -2]]


def _stacked(entries: Sequence[Any], size: int) -> np.ndarray:
    rows = np.empty((len(entries), size))
    for row, entry in zip(rows, entries, strict=True):
        row[:] = entry
    return rows


def _means(function: Function, volumes: int, breaks: Sequence[float]) -> np.ndarray:
    """Cell means, with the outer ones repeated for the slivers."""
    cuts = np.union1d(np.linspace(0, 1, volumes + 1), np.clip(breaks, 0, 1))
    starts, widths = cuts[:-1], np.diff(cuts)
    values = sum(
        weight * _stacked(function(starts + node * widths), len(starts))
        for node, weight in zip(NODES, WEIGHTS, strict=True)
    )
    owners = np.minimum((starts + widths / 2) * volumes, volumes - 1).astype(int)
    means = [np.bincount(owners, row * widths) * volumes for row in values]
    return np.pad(means, ((0, 0), (1, 1)), "edge")


def _fluxes_and_rate(bar: Bar, species: int, volumes: int) -> tuple[Callable, Callable]:
    """The fluxes through the faces, and ∂ₜρ. Both are functions of ρ as (species, volumes + 2), of
    a time between the last switch and the next, and of the time since the last.

    A sliver at each wall settles at once to the wall's state, even if a nonlinear law defines it.
    """
    widths = np.r_[SLIVER, np.ones(volumes), SLIVER] / volumes
    centres = np.r_[0, (np.arange(volumes) + 0.5) / volumes, 1]
    mobility = _stacked(bar.mobility(centres) if bar.mobility else [1] * species, volumes + 2)
    with np.errstate(divide="ignore"):
        resistance = widths / 2 / mobility
    conductance = 1 / (resistance[:, :-1] + resistance[:, 1:])
    source = _means(bar.source, volumes, bar.breaks) if bar.source else 0
    exists = _stacked(bar.exists(centres), volumes + 2) if bar.exists else 1
    quarters = (
        np.clip(np.arange(volumes + 1) + np.c_[[-0.25, 0.25]], 0.25, volumes - 0.25) / volumes
    )

    def fluxes(rho: np.ndarray, time: float, clock: float) -> np.ndarray:
        flux = np.zeros((species, volumes + 3))
        if bar.between:
            # Each half of the way lies in another volume, and may be shut.
            halves = np.empty((2, species, volumes + 1))
            for i, both in enumerate(bar.between(rho[:, :-1], rho[:, 1:], quarters, time)):
                halves[:, i] = both
            first, second = halves
            share = second / np.where(first + second, first + second, 1) if bar.switches else 0.5
            flux[:, 1:-1] = -(share * first + (1 - share) * second)
        else:
            flux[:, 1:-1] = -_along_segments(bar.diffusion, rho)
        if bar.membrane:
            flux[:, volumes // 2 + 1] = -_past_membrane(bar, rho)
        flux[:, 1:-1] *= conductance
        if len(bar.velocity):
            flux[:, 1:-1] += np.c_[bar.velocity] * _upwind(rho)
        if bar.drift:
            sides = _upwind(rho[:1])[0], _upwind(rho[:1, ::-1])[0, ::-1]
            flux[0, 1:-1] += bar.drift(*sides, np.linspace(0, 1, volumes + 1), clock)
        for i, law in bar.membrane.items():
            k = volumes // 2
            sides = 1.5 * rho[i, [k, k + 1]] - 0.5 * rho[i, [k - 1, k + 2]]
            flux[i, k + 1] = law(*np.maximum(sides, 0))
        return flux

    def rate(rho: np.ndarray, time: float, clock: float) -> np.ndarray:
        flux = fluxes(rho, time, clock)
        change = (flux[:, :-1] - flux[:, 1:]) / widths + source
        change += _stacked(bar.reaction(rho), volumes + 2)
        for column, wall in zip((0, -1), bar.walls, strict=True):
            for i, condition in wall.items():
                if callable(condition):
                    change[i, column] += condition(rho[:, column]) / widths[column]
                else:
                    change[i, column] = 0
        for column, inward, baths in zip((0, -1), (1, -1), bar.baths, strict=True):
            for i, (volume, _) in baths.items():
                change[i, column] = -inward * flux[i, column + inward] / volume
        return change * exists

    return fluxes, rate


def _along_segments(diffusion: Function, rho: np.ndarray) -> np.ndarray:
    """∫A dρ between neighbours. With A averaged like this, a front can enter a vacuum."""
    jump = rho[:, 1:] - rho[:, :-1]
    found = np.zeros(jump.shape)
    for i, row in enumerate(diffusion(rho[:, None, :-1] + NODES[:, None] * jump[:, None])):
        for j, entry in enumerate(row):
            if isinstance(entry, np.ndarray):
                found[i] += WEIGHTS @ entry * jump[j]
            elif entry:
                found[i] += entry * jump[j]
    return found


def _past_membrane(bar: Bar, rho: np.ndarray) -> np.ndarray:
    """∫A dρ across x = 1/2 for the species that the membrane does not name. They are continuous,
    and feel the slopes of the others on each side, but not their jumps."""
    k, named = rho.shape[1] // 2 - 1, list(bar.membrane)
    centres = rho[:, [k, k + 1]]
    sides = np.repeat(centres.mean(axis=1, keepdims=True), 2, axis=1)
    sides[named] = np.maximum(1.5 * centres - 0.5 * rho[:, [k - 1, k + 2]], 0)[named]
    left, _, right = _along_segments(bar.diffusion, np.c_[centres[:, 0], sides, centres[:, 1]]).T
    diagonal = [np.ravel(row[i]) for i, row in enumerate(bar.diffusion(centres[:, None]))]
    on_left, on_right = np.abs(_stacked(diagonal, 2)).T + 1e-300
    # The two halves are resistances in series.
    return 2 * (on_right * left + on_left * right) / (on_left + on_right)


def _upwind(rho: np.ndarray) -> np.ndarray:
    """The values at the volumes' right ends, with van Albada's slopes. They are of second order."""
    jumps = np.diff(rho)
    jumps[:, 0] *= 2  # a sliver is only half a volume away
    before, after = jumps[:, :-1], jumps[:, 1:].copy()
    after[:, -1] = before[:, -1]
    slopes = before * after * (before + after) / (before**2 + after**2 + 1e-300)
    return rho[:, :-1] + np.pad(slopes / 2, ((0, 0), (1, 0)))


def _integrate(
    rate: Callable[..., np.ndarray], state: np.ndarray, end: float, reach: int, tolerance: float
) -> np.ndarray:
    """Advance a state (volumes, species), with new tolerances whenever a species changes size."""
    band, steps, start = (reach + 1) * state.shape[1] - 1, 0, 0.0
    while True:
        peak = np.abs(state[1:-1]).max(axis=0)
        scale = np.where(peak > 0, peak, 1e-12)
        solver = ode(lambda t, y, start=start: rate(start + t, y)).set_integrator(
            "vode",
            method="bdf",
            with_jacobian=True,
            lband=band,
            uband=band,
            rtol=tolerance,
            atol=np.tile(RESOLUTION * tolerance * scale, len(state)),
        )
        solver.set_initial_value(state.ravel())
        size = peak
        while ((size <= 1e3 * scale) & (size >= 1e-2 * np.minimum(peak, scale))).all():
            state = solver.integrate(end, step=True).reshape(state.shape)
            size, steps = np.abs(state[1:-1]).max(axis=0), steps + 1
            if not solver.successful() or steps > MOST_STEPS:
                raise UnresolvedError("the time integration failed")
            if solver.t >= end:
                return solver.integrate(end).reshape(state.shape)
            peak = np.maximum(peak, size)
        if not (size < LARGEST).all() or (size < np.minimum(SMALLEST, 1e-2 * peak)).any():
            raise UnresolvedError("a species leaves the range of sizes")
        start, end = start + solver.t, end - solver.t
