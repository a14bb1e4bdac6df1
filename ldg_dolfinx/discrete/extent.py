"""How large the densities will be, and whether the data touch the edge of the admissible set."""

from dataclasses import dataclass

import numpy as np
import ufl

from ..forms.physics import Physics
from ..forms.walls import Wall
from ..jit.kernel import Kernel
from ..parallel import collective, largest
from ..symbolic import Expr, entries
from .basis import Basis
from .initial import InitialDatum, check_admissible
from .points import require

_ON_EDGE, _NEAR_EDGE = 1e-30, 1e-8


@dataclass(frozen=True)
class Extent:
    density: np.ndarray
    touches_edge: bool
    near_edge: bool


def survey(
    physics: Physics, basis: Basis, initial: InitialDatum, walls: list[Wall], end: float
) -> Extent:
    """Look at the initial datum, and at the boundary data and sources at a few times.

    Later data count only for species that start from nothing, so `end` rarely matters.
    """
    size = physics.size
    density = np.maximum(-initial.lowest, initial.highest)[:size]
    times = end * np.array([0, 0.1, 0.3, 0.7, 1])
    values, supplies = np.zeros((2, len(times), size))
    with collective(basis.comm):
        for wall in walls:
            value, supply = _wall_data(wall, basis, times, density)
            values, supplies = np.maximum(values, value), np.maximum(supplies, supply)
        if not density.all():
            supplies = np.maximum(supplies, _source(physics, basis, times))
    physics.time.value = 0
    values, supplies = largest(basis.comm, [values, supplies])
    for later in (values.max(axis=0), end * supplies.max(axis=0)):
        density = np.where(density > 0, np.maximum(density, values[0]), later)
    density = np.where(density > 0, density, density.max() or 1.0)

    typical = np.append(density, np.ones(len(physics.bounded) - size))
    lowest = (initial.lowest / typical)[physics.bounded].min(initial=1)
    touches = bool(lowest < _ON_EDGE) or _projection_leaves(physics, basis, initial)
    return Extent(density, touches, touches or bool(lowest < _NEAR_EDGE))


def _projection_leaves(physics: Physics, basis: Basis, initial: InitialDatum) -> bool:
    """If it stays inside at the quadrature points, some u(w) has the datum's moments."""

    def parts(weighted: Expr) -> list[Expr]:
        return [ufl.as_vector(physics.entropy.complete(entries(weighted / physics.weight)))]

    kernel, projection = Kernel(parts, (physics.size,)), basis.project(initial.moments)
    outside = 0
    for points in basis.batches(*basis.rule):
        (values,) = kernel(points, basis.at_points(projection[points.cells]))
        outside += int((values[:, physics.bounded] <= 0).sum())
    return bool(largest(basis.comm, outside))


def _wall_data(
    wall: Wall, basis: Basis, times: np.ndarray, density: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The largest Dirichlet values, and inflows per unit volume, by time and species."""
    physics = wall.physics
    parts = physics.entropy.complete([wall.values.get(i, 0) for i in range(physics.size)])
    kernel = Kernel(lambda rho: [ufl.as_vector(parts), wall.given_flux(rho)], (physics.size,))
    points = basis.facet_points(wall.facets)
    rho = np.broadcast_to(
        density[:, None] / 2, (len(wall.facets), physics.size, points.x.shape[-1])
    )
    values, supplies = [], []
    for time in times:
        physics.time.value = time
        value, flux = kernel(points, rho)
        check_admissible(physics, value, points, f"At t = {time:g}, the boundary value")
        if time == 0 and density.all():
            require(~np.isnan(flux), points, "The boundary flux is not a number")
        values.append(np.abs(value[:, : physics.size]).max(axis=(0, 2), initial=0))
        supplies.append(_peak(flux) / np.ptp(physics.domain.bounds, axis=0).max())
    return np.array(values), np.array(supplies)


def _source(physics: Physics, basis: Basis, times: np.ndarray) -> np.ndarray:
    kernel = Kernel(lambda: [physics.source / physics.weight])
    peaks = []
    for time in times:
        physics.time.value = time
        peaks.append(np.max([_peak(kernel(p)[0]) for p in basis.batches(*basis.rule)], axis=0))
    return np.array(peaks)


def _peak(values: np.ndarray) -> np.ndarray:
    return np.abs(values).max(axis=(0, 2), initial=0, where=np.isfinite(values))
