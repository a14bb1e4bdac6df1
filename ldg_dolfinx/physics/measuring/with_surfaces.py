"""Point values and integrals of all species, whether they live in the bulk or on a surface.

Each takes the coefficients W of the bulk's w, and those of the surface's if there is a surface.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ...base.parallel import total
from ...formulas.instant import Instant
from ...formulas.symbolic import Data
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.faces import Faces
from ..discretization import Discretization
from .functionals import Functionals
from .sampling import SHAPE_GAP, Sampler, as_points, locate, locate_nearest

_SHARPEST_BEND = np.cos(np.radians(50))
"""Straight facets whose directions differ by a smaller cosine meet in a true corner or edge."""


def reach_of(skin: Basis) -> float:
    """Return the share of a cell by which a skin may lie off the shape that it stands for.

    A chord lies below its arc by an eighth of its length times its angle. Twice that is allowed.
    """
    if skin.mesh.geometry.cmaps[0].degree > 1:
        return SHAPE_GAP
    faces = Faces(skin)
    cosines = -np.einsum("fkq,fkq->fq", faces.points(0).normal, faces.points(1).normal)
    return float(np.arccos(cosines[cosines > _SHARPEST_BEND].min(initial=1)) / 4)


def snapped(bulk: Basis, skin: Basis, x: np.ndarray, reach: float) -> np.ndarray:
    """Move the points x (point, 3) that are just outside the bulk onto the skin."""
    in_bulk, _ = locate(bulk, x)
    is_outside = total(bulk.comm, np.bincount(in_bulk, minlength=len(x))) == 0
    near, places = locate_nearest(skin, x, reach)
    moved = x.copy()
    moved[near, : bulk.dimension] = places.x[:, : bulk.dimension, 0]
    return np.where(is_outside[:, None], moved, x)


class PointValues:
    """Evaluates all species and fields at fixed points. All ranks make and use it together.

    A surface's species is 0 at a point that does not lie on that surface.

    names: the problem's `all_names`.
    coordinates: the points, as (point, 3).
    cells, surface_cells: the owned cells of the bulk, and those of the skin, that hold a point.
    """

    def __init__(self, discretization: Discretization, coordinates: ArrayLike) -> None:
        problem, basis = discretization.problem, discretization.basis
        self._discretization = discretization
        self.names = problem.all_names
        self.coordinates = x = as_points(coordinates, basis.space_dimension)
        self.surface_cells = np.zeros(0, int)
        if discretization.surface:
            skin = discretization.surface.placement.skin.basis
            reach = reach_of(skin)
            self._on_surface = Sampler(skin, x, reach)
            self.surface_cells = self._on_surface.cells
            x = snapped(basis, skin, x, reach)
        self._in_bulk = Sampler(basis, x)
        self.cells = self._in_bulk.cells

    def __call__(self, instant: Instant, W: np.ndarray, surface_W: np.ndarray | None) -> np.ndarray:
        """Return the user's values as (point, one of the `names`), on all ranks."""
        discretization = self._discretization
        values = self._in_bulk(discretization, instant, W)[:, : len(discretization.problem.names)]
        if discretization.surface is None:
            return values
        assert surface_W is not None
        placement, on_skin = discretization.surface
        of_surface = self._on_surface(on_skin, instant, surface_W)[:, : placement.count]
        return np.hstack([values, np.where(self._on_surface.found[:, None], of_surface, 0.0)])

    def is_off_surface(self) -> np.ndarray:
        """Say as (point, one of the `names`) where a surface's species does not live."""
        surface = self._discretization.surface
        is_off = np.zeros((len(self.coordinates), len(self.names)), bool)
        if surface:
            regions = surface.placement.regions
            is_off[:, -len(regions) :] = ~np.transpose(
                list(map(self._on_surface.found_in, regions))
            )
        return is_off


def integrands_by_place(
    discretization: Discretization, integrands: Mapping[str, Data]
) -> tuple[dict[str, Data], dict[str, Data]]:
    """Sort integrands into the bulk's, and those that name a surface's species.

    The latter are restated for the surface's own discretisation.
    """
    in_bulk, on_surface = {}, {}
    for name, data in integrands.items():
        restated = None
        if discretization.surface:
            restated = discretization.surface.placement.integrand(f"The integral '{name}'", data)
        if restated is None:
            in_bulk[name] = data
        else:
            on_surface[name] = restated
    return in_bulk, on_surface


class IntegralValues:
    """Integrates each of the user's expressions where its species live, as `Functionals` does."""

    def __init__(
        self,
        discretization: Discretization,
        integrands: Mapping[str, Data],
        *,
        moduli: bool = False,
    ) -> None:
        in_bulk, on_surface = integrands_by_place(discretization, integrands)
        self._is_in_bulk = np.array([name in in_bulk for name in integrands], bool)
        self._in_bulk = Functionals(discretization, in_bulk, moduli=moduli) if in_bulk else None
        self._on_surface = None
        if discretization.surface and on_surface:
            on_skin = discretization.surface.discretization
            self._on_surface = Functionals(on_skin, on_surface, moduli=moduli)

    def __call__(self, instant: Instant, W: np.ndarray, surface_W: np.ndarray | None) -> np.ndarray:
        """Return the integrals, in the order of the integrands. All ranks call it together."""
        values = np.zeros(len(self._is_in_bulk))
        if self._in_bulk:
            values[self._is_in_bulk] = self._in_bulk(instant, W)
        if self._on_surface:
            assert surface_W is not None
            values[~self._is_in_bulk] = self._on_surface(instant, surface_W)
        return values
