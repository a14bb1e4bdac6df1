"""Subdividing the cells and facets in which data are narrow or jump, to integrate them."""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property

import basix
import numpy as np
from basix import CellType

from ...base.parallel import largest, total
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, Node, On, factors, features
from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.pieces import Pieces
from .inventory import Datum
from .poles import Poles

_GENTLE = 0.25
"""If no feature covers more of its range within one cell, the scheme's quadrature will do."""
_PIECE_ERROR = {1: 1e-9, 2: 1e-6, 3: 1e-4}
"""The share of the total that may be in doubt in one piece. A jump then takes some 1e4 pieces."""
_CELL_ERROR = 1e-4
"""A cell whose own quadrature is right to this share keeps it."""
_MISFIT, _HIDDEN = 0.03, 3.0
"""A feature is not resolved in a piece if a cubic misses its samples by this share of their
spread, or if its bounds are this many times as far apart as they."""
_PARTS = {1: 32, 2: 2, 3: 2}
"""The parts of a piece along each axis. On a line the rounds cost more than the points."""
_SMALLEST = 2.0**-36
"""Of a cell's width."""
_MOST_POINTS = 1e7
"""In one round, on all ranks."""
_BATCH = 2**17
_INSET = 1e-9
"""Corners lie this far inside, so that a jump on a face belongs to neither cell."""


@dataclass(frozen=True)
class Subdivision:
    """`pieces` fill the cells or facets that need them. `rough` says if any rank has some.

    As shares of the worst factor's total, `missed` is what the scheme's own quadrature gets wrong,
    most of all near `place`, and `doubt` is what the pieces may still get wrong.
    """

    pieces: Pieces
    rough: bool
    missed: float
    place: np.ndarray
    doubt: float


class Refinement:
    """Looks at the factors of a datum that depend on the position, and at any `more` such nodes."""

    def __init__(self, datum: Datum, basis: Basis, more: list[Node] | None = None) -> None:
        self.datum, self._basis = datum, basis
        on_points = datum.facets is not None and basis.dimension == 1
        candidates = [] if on_points else factors(datum.roots, On.SPACE) + (more or [])
        self._features = {node: features([node], On.SPACE) for node in candidates}
        self._factors = [node for node in self._features if self._features[node]]
        self.may_be_rough = bool(self._factors)
        self._program, self._parts = (
            GraphEvaluator(self._factors),
            features(self._factors, On.SPACE),
        )
        self.moves = any(On.TIME in node.depends for node in self._factors)
        self._time: float | None = None
        self._found: Subdivision | None = None

    def at(self, time: float) -> Subdivision | None:
        """None if the datum is gentle. All ranks must call it together."""
        if self._factors and (self._time is None or (self.moves and time != self._time)):
            self._time = time
            with np.errstate(all="ignore"):
                self._found = None if self._is_gentle() else self._subdivide()
        return self._found

    def pieces(self, time: float) -> Pieces | None:
        """None if no rank has any."""
        found = self.at(time)
        return found.pieces if found and found.rough else None

    @cached_property
    def _whole(self) -> Pieces:
        return Pieces.whole(self._basis, self.datum.facets)

    @cached_property
    def _boxes(self) -> dict:
        corners = _corners(self._whole.shape)
        points = np.concatenate([corners, corners.mean(axis=0, keepdims=True)])
        fields = self._program.fields_at(self._whole.points(points, np.ones(len(points))))
        return {key: (values.min(axis=1), values.max(axis=1)) for key, values in fields.items()}

    def _is_gentle(self) -> bool:
        if any(part.kind == "table" for part in self._parts):
            return False
        bounds = self._program.bounds(self._boxes | {TIME: (np.float64(self._time),) * 2})
        low, high = np.array([bounds[part] for part in self._parts]).swapaxes(0, 1)
        ends = np.max([-low, high, high - low], axis=2, initial=-np.inf)
        depth, height, widest = largest(self._basis.comm, ends)
        return bool((np.isfinite(widest) & (widest <= _GENTLE * (depth + height))).all())

    def _subdivide(self) -> Subdivision:
        comm, pieces = self._basis.comm, self._whole
        assert self._time is not None
        poles = Poles(self._program, pieces, self._time)
        removable = {node: poles.removable(node) for node in self._factors}
        dimension = pieces.frames.shape[1]
        allowed, parts = _PIECE_ERROR[dimension], _PARTS[dimension]
        leaves, sums, width = [], np.zeros((len(pieces), 3, len(self._factors))), 1.0
        for depth in itertools.count():
            integrals, errors = self._examine(pieces, poles, removable)
            if depth == 0:
                plain = integrals
            size = total(comm, sums[:, 2].sum(axis=0) + integrals[:, 2].sum(axis=0))
            split = (errors > allowed * size).any(axis=1)
            points = total(comm, split.sum()) * len(self._samples[0])
            parts = parts if points * parts**dimension < _BATCH else 2
            last = not points or width <= _SMALLEST or points * parts**dimension > _MOST_POINTS
            done = ~split | last
            leaves.append(pieces[done])
            np.add.at(sums, pieces.owners[done], integrals[done])
            if last:
                break
            pieces, width = pieces[split].divided(parts), width / parts

        size = np.where(size > 0, size, np.inf)
        gaps = np.abs(sums - plain)[:, :2].max(axis=1)
        typical = size / total(comm, len(sums))
        rough = (gaps > _CELL_ERROR * np.maximum(sums[:, 2], typical)).any(axis=1)
        found = leaves[0].joined(*leaves[1:])
        shares = (gaps / size).max(axis=1)
        worst = [(shares[k], self._centre(k)) for k in np.argsort(shares)[-1:]]
        # The errors of many pieces have no common sign.
        doubt = np.sqrt(total(comm, (errors[split] ** 2).sum(axis=0))) / size
        return Subdivision(
            pieces=found[rough[found.owners]],
            rough=bool(total(comm, rough.any())),
            missed=float((np.abs(total(comm, (sums - plain)[:, 0].sum(axis=0))) / size).max()),
            place=np.array(max(comm.allreduce(worst))[1]),
            doubt=float(doubt.max()),
        )

    def _centre(self, index: int) -> list[float]:
        return self._whole[np.array([index])].quadrature.x[0].mean(axis=1).tolist()

    @cached_property
    def _samples(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points, the weights of the scheme's rule and of another, and what takes off a cubic."""
        shape, (own, weights) = self._whole.shape, self._whole.rule
        other, more = reference.quadrature(shape, max(self._basis.quadrature_degree + 2, 8))
        points = np.concatenate([own, other, _corners(shape)])
        rules = np.zeros((2, len(points)))
        rules[0, : len(own)], rules[1, len(own) : len(own) + len(more)] = weights, more
        cubics = basix.tabulate_polynomials(basix.PolynomialType.legendre, shape, 3, points)
        return points, rules, np.eye(len(points)) - np.linalg.pinv(cubics) @ cubics

    def _examine(
        self, pieces: Pieces, poles: Poles, removable: dict[Node, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """As (piece, 3, factor): ∫f, a first moment and ∫|f|. As (piece, factor): their error.

        `removable` is what the `poles` of the whole pieces give for each factor.
        """
        count = 1 + len(pieces) * len(self._samples[0]) // _BATCH
        batches = np.array_split(np.arange(len(pieces)), count)
        found = [self._batch(pieces[k], poles, removable) for k in batches]
        integrals, errors = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
        return integrals, errors

    def _batch(
        self, pieces: Pieces, poles: Poles, removable: dict[Node, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        X, rules, misfit = self._samples
        points, time = pieces.points(X, np.ones(len(X))), np.float64(self._time)
        fields = self._program.fields_at(points)
        values = self._program.values(fields | {TIME: time})
        boxes = {key: (v.min(axis=1), v.max(axis=1)) for key, v in fields.items()}
        bounds = self._program.bounds(boxes | {TIME: (time, time)})

        @cache
        def unresolved(node: Node) -> np.ndarray:
            spread, (low, high) = np.ptp(values[node], axis=1), bounds[node]
            noise = 1e-12 * np.abs(values[node]).max(axis=1)
            fits = np.abs(values[node] @ misfit).max(axis=1) <= _MISFIT * spread + noise
            return ~(fits & (high - low <= _HIDDEN * spread + noise))

        tilt = (pieces.mapped(X) @ np.array([1, 0.7, 0.4])[: self._basis.dimension]) - 0.5
        integrals, errors = [], []
        for node in self._factors:
            weighted = np.nan_to_num(values[node], posinf=0, neginf=0) * points.weights
            integrals.append([v @ rules[0] for v in (weighted, weighted * tilt, np.abs(weighted))])
            # The parts that cancel at a removable singularity would never be resolved.
            sizes = removable[node][pieces.owners]
            unsure = np.zeros(len(pieces), bool)
            for part in self._features[node]:
                cancels = np.isfinite(sizes) & poles.within[part][pieces.owners]
                unsure |= unresolved(part) & ~cancels
            # Where the datum is nowhere finite, that is reported as such.
            unsure &= np.isfinite(values[node]).any(axis=1)
            risk = np.fmin(bounds[node][1] - bounds[node][0], 2 * sizes) * (
                points.weights @ rules[0]
            )
            errors.append(np.where(unsure, risk, np.abs(weighted @ (rules[0] - rules[1]))))
        return np.transpose(integrals), np.transpose(errors)


def _corners(shape: CellType) -> np.ndarray:
    corners = basix.geometry(shape)
    return corners + _INSET * (corners.mean(axis=0) - corners)
