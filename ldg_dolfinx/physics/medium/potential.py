"""The potential V on the mesh. It may change with the time and with the variables."""

from typing import NamedTuple

import numpy as np
from ufl.classes import Zero

from ...base import notices
from ...base.errors import TheoryWarning
from ...base.last_result import keeps_last_result
from ...base.parallel import collective, largest
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import Node, On, factors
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
"""A datum jumps at a face if its two sides differ by more than this share of its scale."""


class Snapshot(NamedTuple):
    """The coefficients of V at an instant, as (owned cell, species, basis function).

    It is the same object for as long as V is the same, so results can be kept under it.
    """

    instant: Instant
    V: np.ndarray


class Potential:
    """The medium's potential V at any instant. Making one checks it, on all ranks together.

    kernel: gives V by species, at any points.
    varies: whether V can change during a run.
    """

    def __init__(self, equations: Equations, basis: Basis, datum: Datum, start: Instant) -> None:
        """`datum` has the graphs of V, and `start` is the instant t = 0."""
        self._equations = equations
        self._basis = basis
        self._datum = datum
        self._start = start
        self._batches = list(basis.batches(*basis.rule))
        self.kernel = equations.kernel(lambda equations: [equations.potential])
        self.varies = self.kernel.varies
        with collective(basis.comm):
            if equations.has_potential:
                for points in self._batches:
                    (values,) = self.kernel(points, at=start)
                    require(np.isfinite(values), points, "The potential is not finite")

    def at(self, instant: Instant) -> Snapshot:
        """Project V onto the polynomials."""
        return self._projected(self.kernel.relevant(instant))

    def energy(self, U: np.ndarray, instant: Instant) -> float:
        """Return this rank's share of ∫ωρV, for the moments U."""
        return float(np.vdot(U, self.at(instant).V))

    def spans(self, instant: Instant) -> np.ndarray:
        """Return the highest value less the lowest, by species. All ranks call it together."""
        return largest(self._basis.comm, self._extremes(self.at(instant))).sum(axis=0)

    def jumps(self, faces: Faces, scale: np.ndarray) -> np.ndarray:
        """Say whether V can differ between the two sides of a face, as (face, species).

        `scale` is that of w, by species. It serves for a V that does not change.
        """
        if self.varies:
            return jumps_of_factors(self._datum.roots, faces)
        V = OnFaces(self, faces)(self._start)
        return (np.abs(V[:, 0] - V[:, 1]) > JUMP * scale[:, None]).any(axis=2)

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

    @keeps_last_result
    def _extremes(self, snapshot: Snapshot) -> np.ndarray:
        """Return the largest −V and the largest V on this rank, as (2, species)."""
        return extremes(self._basis.at_points(snapshot.V))


class OnFaces:
    """The potential on both sides of some faces. Its values are kept until V changes."""

    def __init__(self, potential: Potential, faces: Faces) -> None:
        self._potential = potential
        self._sides = [faces.points(side) for side in (0, 1)]

    def __call__(self, instant: Instant) -> np.ndarray:
        """Return V as (face, side, species, point)."""
        return self._values(self._potential.at(instant))

    @keeps_last_result
    def _values(self, snapshot: Snapshot) -> np.ndarray:
        kernel = self._potential.kernel
        return np.stack([kernel(side, at=snapshot.instant)[0] for side in self._sides], axis=1)


def jumps_of_factors(roots: list[Node], faces: Faces) -> np.ndarray:
    """Say as (face, root) where a subexpression that depends on the position alone jumps.

    Each is compared with its own largest magnitude on any rank. All ranks call it together.
    """
    evaluator = GraphEvaluator(roots)
    first, second = (evaluator.values(evaluator.fields_at(faces.points(k))) for k in (0, 1))
    jumps = np.zeros((len(faces.cells), len(roots)), bool)
    for i, root in enumerate(roots):
        for node in factors([root], On.SPACE):
            if node.depends == On.SPACE:
                sides = np.array([first[node], second[node]], float)
                gaps = np.abs(sides[0] - sides[1]).max(axis=1)
                size = largest(faces.basis.comm, np.abs(sides).max(initial=0))
                jumps[:, i] |= gaps > JUMP * size
    return jumps


def warn_of_mobility(model: Model, equations: Equations) -> None:
    """Warn if the bounds that a user has stated change how a potential or a field moves a species.

    A drift has the mobility 1/s'', which a user who only states bounds does not expect.
    """
    if model.bounds is None or not isinstance(model.entropy, Within):
        return
    if model.mobility is not None:
        return
    charged = set(equations.fields.drifts[:, 0].tolist())
    if energies := equations.energies:
        charged.update(energies.owners)
        charged.update(i for i in range(model.size) if energies.folded.expression[i] != 0)
    for i, (name, interval) in enumerate(zip(model.species, model.entropy.intervals, strict=True)):
        is_pushed = i in charged or not isinstance(equations.potential[i], Zero)
        if is_pushed and interval != POSITIVE:
            notices.warn(
                f"The bounds of '{name}' change how a potential or a field moves it. The drift is "
                "not proportional to the density: it vanishes at each bound, and without bounds it "
                "does not depend on the density. For the usual drift, remove those bounds, or give "
                "a mobility.",
                TheoryWarning,
            )
