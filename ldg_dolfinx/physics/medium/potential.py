"""The potential V on the mesh. It may change with the time and with the variables."""

from typing import NamedTuple

import numpy as np
from ufl.classes import Zero

from ...base import notices
from ...base.errors import TheoryWarning
from ...base.last_result import keeps_last_result
from ...base.parallel import collective, largest
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import On, factors
from ...formulas.instant import Instant
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.faces import Faces
from ...mesh.spaces.points import require
from ...mesh.spaces.reductions import extremes
from ...models.bounds import POSITIVE, Within
from ...models.model import Model
from ..data.inventory import Datum
from ..equations.equations import Equations

JUMP = 1e-6
"""A potential jumps at a face if its two sides differ by more, in the scale of w."""


class Snapshot(NamedTuple):
    """The coefficients on the owned cells. It is the same object as long as V is the same."""

    instant: Instant
    V: np.ndarray


class Potential:
    """V at any instant. `start` is that of t = 0."""

    def __init__(self, equations: Equations, basis: Basis, datum: Datum, start: Instant) -> None:
        self._equations, self._basis, self._datum = equations, basis, datum
        self._start = start
        self.kernel = equations.kernel(lambda equations: [equations.potential])
        self.varies = self.kernel.varies
        self._batches = list(basis.batches(*basis.rule))
        with collective(basis.comm):
            for points in self._batches if equations.has_potential else ():
                (values,) = self.kernel(points, at=start)
                require(np.isfinite(values), points, "The potential is not finite")

    def at(self, instant: Instant) -> Snapshot:
        return self._projected(self.kernel.relevant(instant))

    def energy(self, U: np.ndarray, instant: Instant) -> float:
        """This rank's share of ∫ωρV, for the moments U."""
        return float(np.vdot(U, self.at(instant).V))

    def spans(self, instant: Instant) -> np.ndarray:
        """By species, its highest value less its lowest."""
        return largest(self._basis.comm, self._extremes(self.at(instant))).sum(axis=0)

    @keeps_last_result
    def _extremes(self, snapshot: Snapshot) -> np.ndarray:
        return extremes(self._basis.at_points(snapshot.V))

    def jumps(self, faces: Faces, scale: np.ndarray) -> np.ndarray:
        """By face and species, whether its two sides can differ, for this `scale` of w."""
        if not self.varies:
            V = OnFaces(self, faces)(self._start)
            return (np.abs(V[:, 0] - V[:, 1]) > JUMP * scale[:, None]).any(axis=2)
        program, found = (
            GraphEvaluator(self._datum.roots),
            np.zeros((len(faces.cells), len(scale)), bool),
        )
        first, second = (program.values(program.fields_at(faces.points(k))) for k in (0, 1))
        for i, root in enumerate(self._datum.roots):
            for node in (n for n in factors([root], On.SPACE) if n.depends == On.SPACE):
                sides = np.array([first[node], second[node]], float)
                gaps = np.abs(sides[0] - sides[1]).max(axis=1)
                found[:, i] |= gaps > JUMP * np.abs(sides).max(initial=0)
        return found

    @keeps_last_result
    def _projected(self, instant: Instant) -> Snapshot:
        basis = self._basis
        if not self._equations.has_potential:
            return Snapshot(instant, np.zeros((basis.owned, self._equations.size, basis.size)))
        moments = [
            basis.moments(self.kernel(points, at=instant)[0] * basis.weights[points.cells, None])
            for points in self._batches
        ]
        return Snapshot(instant, basis.project(np.concatenate(moments)))


class OnFaces:
    """Called with an instant, it gives V as (face, side, species, point)."""

    def __init__(self, potential: Potential, faces: Faces) -> None:
        self._potential, self._sides = potential, [faces.points(side) for side in (0, 1)]

    def __call__(self, instant: Instant) -> np.ndarray:
        return self._of(self._potential.at(instant))

    @keeps_last_result
    def _of(self, snapshot: Snapshot) -> np.ndarray:
        kernel = self._potential.kernel
        return np.stack([kernel(side, at=snapshot.instant)[0] for side in self._sides], axis=1)


def warn_of_mobility(model: Model, equations: Equations) -> None:
    """A drift has the mobility 1/s'', which a user who only states bounds does not expect."""
    if model.bounds is None or not isinstance(model.entropy, Within):
        return
    charged = set(equations.fields.drifts[:, 0].tolist())
    for i, (name, interval) in enumerate(zip(model.species, model.entropy.intervals, strict=True)):
        if interval != POSITIVE and (i in charged or not isinstance(equations.potential[i], Zero)):
            notices.warn(
                f"The bounds of '{name}' change how a potential or a field moves it. The drift is "
                "not proportional to the density: it vanishes at each bound, and without bounds it "
                "does not depend on the density. For the usual drift, remove those bounds.",
                TheoryWarning,
            )
