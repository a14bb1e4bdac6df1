"""Which scheme is the more accurate for densities whose contrast comes from a field."""

import math

import numpy as np

from ...base.parallel import largest, total
from ...base.thresholds import HYSTERESIS, STEEP
from ...mesh.spaces import reference
from ..discretization import Discretization
from ..interfaces.state import EDGE, State
from ..scales.extent import CONTRAST
from ..scales.scales import Scales

RESOLVED = 1e-6
"""With an error below this the paper's scheme is taken anyway, for its proof."""
HOPELESS_ERROR = 1e-2
"""Beyond this error, the edge scheme's w is no evidence against the paper's."""


class FieldContrast:
    """The paper's scheme is exact at equilibrium, but of first order where w has a logarithm, as
    a minority's does at a contact. The edge scheme has no error there, but replaces exp(Δ), for a
    drop Δ of the potential across a cell, by a Padé approximant.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._parts, self._voids = discretization.equations.parts, discretization.voids
        self._basis = basis = discretization.basis
        self._fields, p = discretization.equations.fields, basis.degree
        self._volumes = discretization.volumes
        self._confined = largest(basis.comm, self._voids.any(axis=0)) > 0
        self._inner = np.ones((basis.owned, len(self._fields.stored)))
        for wall in discretization.walls:
            self._inner[basis.facet_cells(wall.facets)[0]] *= ~wall.fixed
        degrees = reference.degrees(basis.cell, p)
        self._stress = basis.constant * degrees
        self._highest = basis.constant * (degrees >= p) * p / 2
        self._shares = basis.volumes / total(basis.comm, basis.volumes.sum())
        self._pade = math.factorial(p) ** 2 / math.factorial(2 * p) / math.factorial(2 * p + 1)

    def contrasts(
        self, ratios: list[float], state: State, scales: Scales, *, is_ahead: bool
    ) -> list[float]:
        """As `Effect.contrasts`. A species that the paper's scheme suits has none."""
        suits, ratios = self._suits_paper(state, scales, ahead=is_ahead), list(ratios)
        rooms = [suits[members].all() for members in self._parts.shares != 0]
        if self._confined.any():
            means = self._basis.integrals(state.U) / self._volumes[:, None]
            below, top = self._extremes(means[..., None])
            ratios[: len(top)] = np.where(self._confined, top / np.abs(below), ratios[: len(top)])
        return np.where([*suits, *rooms], 1, ratios).tolist()

    def _extremes(self, values: np.ndarray) -> np.ndarray:
        """The largest −value and value of each species, outside its voids."""
        ends = np.max([-values, values], axis=3, initial=-np.inf)
        return largest(self._basis.comm, ends.max(axis=1, initial=-np.inf, where=~self._voids))

    def _suits_paper(self, state: State, scales: Scales, *, ahead: bool) -> np.ndarray:
        """By species, whatever its contrast. A step that lies `ahead` is judged again."""
        basis, comm = self._basis, self._basis.comm
        mu, w = (W / scales.w[:, None] for W in (state.W, self._fields.driven(state.W)))
        own, felt = (self._extremes(basis.at_points(v)).sum(axis=0) for v in (w, w - mu))
        margin = 1 if state.scheme == EDGE else HYSTERESIS
        level = own < math.log(CONTRAST / HYSTERESIS * margin)
        if not state.order or self._fields.attract:  # the datum may jump between cells
            return level
        fronts = np.minimum(self._slopes(mu), self._slopes(w)) * self._inner
        steepest = largest(comm, fronts.max(axis=0, initial=0))
        _, edge = self._drops(w - mu)
        paper = total(comm, self._shares @ (w**2 @ self._highest**2 * ~self._voids))
        better = (steepest < STEEP * math.sqrt(margin / HYSTERESIS)) & (
            paper < margin * np.maximum(edge, RESOLVED)
        )
        hopeless = (edge > HOPELESS_ERROR) & (ahead | (paper < edge))
        return level | (felt > math.log(CONTRAST) / margin) & (better | hopeless)

    def objection(self, state: State) -> str:
        scales = state.scales
        drops, errors = self._drops((self._fields.driven(state.W) - state.W) / scales.w[:, None])
        return (
            f" The mesh is too coarse for the field, which changes a density by a factor of "
            f"exp({drops.max():.3g}) across one cell. Refine it, or raise the degree."
        ) * bool(errors.max() > HOPELESS_ERROR)

    def _slopes(self, coefficients: np.ndarray) -> np.ndarray:
        return np.sqrt(coefficients**2 @ self._stress**2) * ~self._voids

    def _drops(self, felt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By species, the largest drop across a cell, and the edge scheme's error from it."""
        drops = math.sqrt(12) * largest(self._basis.comm, self._slopes(felt).max(axis=0, initial=0))
        return drops, self._pade * drops ** (2 * self._basis.degree + 1)
