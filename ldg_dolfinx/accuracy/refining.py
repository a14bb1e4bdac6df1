"""Choosing the mesh, the degree and the tolerance of the next pass."""

from dataclasses import replace

import numpy as np

from ..constants import HOPELESS
from ..forms.space import Space
from ..meshes.splitting import quartered
from ..problem import Problem
from ..shapes.meshing import Meshing
from .marking import blended, refined
from .request import Level, Limit
from .storage import Estimate
from .survey import Findings

_GAINS = 6.0, 32.0
"""The range of factors by which a pass aims to lower the error. With the least, its distance from
the pass before is mostly the error of that one."""
_LOOSEST, _TIGHTEST = 3e-3, 1e-10
"""Of the tolerances. Above, error control is erratic. Below, round-off decides the steps."""
_GROWTH = {1: (2.0, 8.0), 2: (1.6, 4.0), 3: (1.4, 3.0)}
"""The least and the largest factor in the cells. The least keeps the earlier passes cheap."""
_ORDER = 3
"""In the cells' widths: between that of a front and that of a smooth solution."""
_DOUBT = 30.0
"""An error that is so many times what the mesh should give is taken to come from the steps."""
_WORTHWHILE = 1.25
"""A smaller factor in the unknowns shows nothing new."""


class Refiner:
    """All ranks must use it together."""

    def __init__(self, problem: Problem, space: Space, accuracy: float, *, data: bool) -> None:
        self.meshing, self.limit = Meshing(problem, data=data), Limit(problem, space)
        self._space, self.accuracy = space, accuracy

    def first(self) -> Level:
        layout = self.limit.first(self.meshing)
        return Level(layout, self._space.degree, min(self.accuracy, _LOOSEST))

    def after(self, level: Level, findings: Findings, estimate: Estimate | None) -> Level | None:
        """A pass that is not whole has no `estimate`. The limit may leave no room for a level."""
        layout, degree, tolerance, gain = level.layout, level.degree, level.tolerance, _GAINS[0]
        if not estimate and findings.roughly > HOPELESS:
            gain = _GAINS[1]
        if estimate:
            degree, gain = self._degree(level), self._gain(level, findings, estimate)
            tolerance = max(tolerance / self._tightening(findings, estimate), _TIGHTEST)
        if len(layout) > self.limit.cells(degree, simplices=layout.of_simplices):
            degree = level.degree
        most = self.limit.cells(degree, simplices=layout.of_simplices)
        if layout.of_simplices:
            order = min(degree + 1, _ORDER)
            shares = blended(layout, self._measures(level, findings), order)
            least, wanted = np.multiply(_GROWTH[layout.dimension], len(layout))
            least = len(layout) if degree > level.degree else least
            wanted = min(wanted, most)
            while len(finer := refined(layout, shares, order, gain, (least, wanted))) > most:
                wanted, gain = 0.9 * wanted * most / len(finer), gain**0.7
                if wanted < len(layout):
                    finer = layout
                    break
            layout = self.meshing.refitted(finer, most)
        elif degree == level.degree and len(layout) * 2**layout.dimension <= most:
            layout = quartered(layout)
        found = replace(level, layout=layout, degree=degree, tolerance=tolerance)
        enough = self.limit.unknowns(found) >= _WORTHWHILE * self.limit.unknowns(level)
        return found if enough or len(level.layout) < len(layout) < most / 2 else None

    def misfit(self, level: Level) -> float:
        """The share of the volume that lies on the wrong side of a surface."""
        return float(self.meshing.misfits(level.layout).sum() / level.layout.volumes.sum())

    def _gain(self, level: Level, findings: Findings, estimate: Estimate) -> float:
        at_most = _DOUBT * max(findings.roughly, self.misfit(level))
        if at_most < self.accuracy:
            return _WORTHWHILE
        return float(np.clip(min(estimate.likely, at_most) / self.accuracy, *_GAINS))

    def _tightening(self, findings: Findings, estimate: Estimate) -> float:
        """Where the error in space falls slowly, that in time need not fall faster."""
        if estimate.safe > _DOUBT * findings.roughly:
            return float(np.clip(estimate.safe / self.accuracy, *_GAINS))
        return _GAINS[0] / 2 if estimate.share > 1 / _GAINS[0] else _GAINS[0]

    def _degree(self, level: Level) -> int:
        """One more, up to what pays at this accuracy. In 3D that costs four times the memory."""
        digits = -np.log10(self.accuracy) - (level.layout.dimension == 3)
        useful = 2 if digits < 1.5 else 3 if digits < 4.5 else 4
        return level.degree + (level.degree < useful and self._space.quadrature_degree is None)

    def _measures(self, level: Level, findings: Findings) -> list[tuple[np.ndarray, float]]:
        """Those that are far below the accuracy in themselves count less."""
        shares, misfits = findings.shares, self.meshing.misfits(level.layout)
        known = {"data": findings.missed, "probes": shares.get("probes", misfits).max()}
        weights = {name: min(value / self.accuracy, 1) for name, value in known.items()}
        # The energy of a front's error is large on any mesh.
        weights |= {
            k: 1 / max(10 * shares[k].sum(), 1) for k in shares.keys() & {"energy", "fluxes"}
        }
        return [
            *((own, weights.get(name, 1)) for name, own in shares.items()),
            (misfits, min(10 * self.misfit(level) / self.accuracy, 1)),
        ]
