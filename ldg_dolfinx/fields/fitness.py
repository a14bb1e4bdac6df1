"""Which scheme is the more accurate for densities whose contrast comes from a field."""

import math

import numpy as np

from ..discrete import reference
from ..discrete.discretization import Discretization
from ..discrete.extremes import extremes
from ..discrete.scales import Scales
from ..edge.constants import CONTRAST, HYSTERESIS, STEEP
from ..parallel import largest, total
from ..stepping.state import State

_RESOLVED = 1e-6
"""With an error below this the paper's scheme is taken anyway, for its proof."""
_HOPELESS = 1e-2
"""Beyond this error, the edge scheme's w is no evidence against the paper's."""


class Fitness:
    """The paper's scheme is exact at equilibrium, but of first order where w has a logarithm, as
    a minority's does at a contact. The edge scheme has no error there, but replaces exp(Δ), for a
    drop Δ of the potential across a cell, by a Padé approximant.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._basis = basis = discretization.basis
        self._fields, p = discretization.physics.fields, basis.degree
        self._inner = np.ones((basis.owned, len(self._fields.stored)))
        for wall in discretization.walls:
            self._inner[basis.facet_cells(wall.facets)[0]] *= ~wall.fixed
        degrees = reference.degrees(basis.cell, p)
        self._stress, self._highest = (
            basis.constant * degrees,
            basis.constant * (degrees >= p) * p / 2,
        )
        self._shares = basis.volumes / total(basis.comm, basis.volumes.sum())
        self._pade = math.factorial(p) ** 2 / math.factorial(2 * p) / math.factorial(2 * p + 1)

    def suits_paper(self, state: State, scales: Scales, *, ahead: bool) -> np.ndarray:
        """By species, whatever its contrast. A step that lies `ahead` is judged again."""
        basis, comm = self._basis, self._basis.comm
        mu, w = (W / scales.w[:, None] for W in (state.W, self._fields.driven(state.W)))
        own, felt = (largest(comm, extremes(basis.at_points(v))).sum(axis=0) for v in (w, w - mu))
        margin = 1 if state.edge else HYSTERESIS
        level = own < math.log(CONTRAST / HYSTERESIS * margin)
        if not state.order or self._fields.attract:  # the datum may jump between cells
            return level
        slopes = [np.sqrt(v**2 @ self._stress**2) for v in (mu, w, w - mu)]
        fronts = np.minimum(*slopes[:2]) * self._inner
        steepest, drop = largest(comm, [v.max(axis=0, initial=0) for v in (fronts, slopes[2])])
        edge = self._pade * (math.sqrt(12) * drop) ** (2 * basis.degree + 1)
        paper = total(comm, self._shares @ (w**2 @ self._highest**2))
        better = (steepest < STEEP * math.sqrt(margin / HYSTERESIS)) & (
            paper < margin * np.maximum(edge, _RESOLVED)
        )
        hopeless = (edge > _HOPELESS) & (ahead | (paper < edge))
        return level | (felt > math.log(CONTRAST) / margin) & (better | hopeless)
