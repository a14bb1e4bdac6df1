"""Integrating a datum's factors over pieces of cells or facets, with an estimate of the error.

Two quadrature rules give that estimate where the samples resolve all features. Where they do not,
it is the most that the bounds of interval arithmetic allow.
"""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from basix import CellType

from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, Node
from ...formulas.graphs.operations import Interval
from ...mesh.spaces import reference
from ...mesh.spaces.pieces import Pieces
from .poles import Poles, enclosing_boxes

INTEGRAL, FIRST_MOMENT, MODULUS = range(3)
"""The three integrals that are taken of a factor f: of f, of f times a linear function, of |f|."""

_FIT_DEGREE = 3
"""A feature that a piece resolves is near a polynomial of this degree."""
_MISFIT = 0.03
"""A feature is not resolved if that polynomial misses its samples by this share of their spread."""
_HIDDEN = 3.0
"""Nor is it if its bounds are this many times as far apart as its samples."""
_ROUND_OFF = 1e-12
"""Both tests allow for this share of the samples' largest magnitude."""
_EXTRA_DEGREE = 2
"""The second rule's degree is so much above the scheme's."""
_LEAST_DEGREE = 8
"""Its degree is at least this."""
_TILT = np.array([1, 0.7, 0.4])
"""The gradient of the first moment's linear function, in a cell's reference coordinates."""
_INSET = 1e-9
"""Corners are sampled this far inside, so that a jump on a face belongs to neither cell."""
_POINTS_PER_BATCH = 2**17
"""An array of so many values takes a megabyte."""


class PieceSamples(NamedTuple):
    """Where a piece is sampled: at the points of two quadrature rules, and at its corners.

    points: as (point, axis), in the piece's reference shape.
    weights, other_weights: those of the scheme's rule and of the second one. Each is 0 at the
        points that are not its own.
    to_misfit: the matrix that takes the polynomial that fits best off the samples.
    """

    points: np.ndarray
    weights: np.ndarray
    other_weights: np.ndarray
    to_misfit: np.ndarray


def piece_samples(pieces: Pieces) -> PieceSamples:
    """Make the samples for pieces of this shape and with this basis."""
    shape = pieces.shape
    nodes, weights = pieces.rule
    other_degree = max(pieces.basis.quadrature_degree + _EXTRA_DEGREE, _LEAST_DEGREE)
    other_nodes, other_weights = reference.quadrature(shape, other_degree)
    corners = inner_corners(shape)
    points = np.concatenate([nodes, other_nodes, corners])
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, shape, _FIT_DEGREE, points)
    return PieceSamples(
        points=points,
        weights=np.pad(weights, (0, len(other_nodes) + len(corners))),
        other_weights=np.pad(other_weights, (len(nodes), len(corners))),
        to_misfit=np.eye(len(points)) - np.linalg.pinv(table) @ table,
    )


def inner_corners(shape: CellType) -> np.ndarray:
    """Return the corners of a reference shape, moved a hair towards its centre."""
    corners = basix.geometry(shape)
    return corners + _INSET * (corners.mean(axis=0) - corners)


class PieceIntegrator:
    """Integrates some factors at one time, over any pieces of the `undivided` ones.

    It does not communicate.

    features: for each factor, its parts that can bring a feature of their own.
    evaluator: that of all the factors.
    """

    def __init__(
        self,
        features: dict[Node, list[Node]],
        evaluator: GraphEvaluator,
        undivided: Pieces,
        samples: PieceSamples,
        time: float,
    ) -> None:
        self._features = features
        self._evaluator = evaluator
        self._samples = samples
        self._time = np.float64(time)
        self._poles = Poles(evaluator, undivided, time)
        self._removable_sizes = {node: self._poles.removable_sizes(node) for node in features}

    def __call__(self, pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
        """Return the three integrals as (piece, 3, factor), and the errors as (piece, factor)."""
        batch_count = 1 + len(pieces) * len(self._samples.points) // _POINTS_PER_BATCH
        batches = np.array_split(np.arange(len(pieces)), batch_count)
        integrals, errors = zip(*(self._integrate(pieces[rows]) for rows in batches), strict=True)
        return np.concatenate(integrals), np.concatenate(errors)

    def _integrate(self, pieces: Pieces) -> tuple[np.ndarray, np.ndarray]:
        samples, time = self._samples, self._time
        # With weights of 1 in the reference shape, either rule can be applied afterwards.
        points = pieces.points(samples.points, np.ones(len(samples.points)))
        inputs = self._evaluator.fields_at(points)
        values = self._evaluator.values(inputs | {TIME: time})
        bounds = self._evaluator.bounds(enclosing_boxes(inputs) | {TIME: (time, time)})
        volumes = points.weights @ samples.weights
        linear = pieces.mapped(samples.points) @ _TILT[: pieces.basis.dimension] - 0.5

        @cache  # Several factors may have the same feature.
        def is_unresolved(feature: Node) -> np.ndarray:
            return ~self._is_resolved(values[feature], bounds[feature])

        integrals, errors = [], []
        for factor, features in self._features.items():
            weighted = np.nan_to_num(values[factor], posinf=0, neginf=0) * points.weights
            integrands = weighted, weighted * linear, np.abs(weighted)
            integrals.append([integrand @ samples.weights for integrand in integrands])

            removable_sizes = self._removable_sizes[factor][pieces.owners]
            is_unsure = np.zeros(len(pieces), bool)
            for feature in features:
                # The parts that cancel at a removable singularity would never be resolved.
                has_pole = self._poles.is_unbounded[feature][pieces.owners]
                cancels = np.isfinite(removable_sizes) & has_pole
                is_unsure |= is_unresolved(feature) & ~cancels
            # A datum that is nowhere finite is reported as such elsewhere, and needs no pieces.
            is_unsure &= np.isfinite(values[factor]).any(axis=1)

            low, high = bounds[factor]
            by_bounds = np.fmin(high - low, 2 * removable_sizes) * volumes
            by_rules = np.abs(weighted @ (samples.weights - samples.other_weights))
            errors.append(np.where(is_unsure, by_bounds, by_rules))
        return np.transpose(integrals), np.transpose(errors)

    def _is_resolved(self, values: np.ndarray, bounds: Interval) -> np.ndarray:
        """Say by piece whether a feature's samples (piece, point) show all that it does there."""
        low, high = bounds
        spread = np.ptp(values, axis=1)
        noise = _ROUND_OFF * np.abs(values).max(axis=1)
        misfit = np.abs(values @ self._samples.to_misfit).max(axis=1)
        return (misfit <= _MISFIT * spread + noise) & (high - low <= _HIDDEN * spread + noise)
