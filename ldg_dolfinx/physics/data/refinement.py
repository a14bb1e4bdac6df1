"""Subdividing the cells and facets in which data are narrow or jump, to integrate them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.parallel import largest, total
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, Node, On, factors, features
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.pieces import Pieces
from .inventory import Datum
from .piece_integrals import (
    FIRST_MOMENT,
    INTEGRAL,
    MODULUS,
    PieceIntegrator,
    PieceSamples,
    inner_corners,
    piece_samples,
)
from .poles import Boxes, enclosing_boxes

_GENTLE = 0.25
"""If no feature covers more of its range within one cell, the scheme's quadrature will do."""
_PIECE_ERROR = {1: 1e-9, 2: 1e-6, 3: 1e-4}
"""By dimension, the share of the total that may be in doubt in one piece.

A jump then takes some 1e4 pieces.
"""
_CELL_ERROR = 1e-4
"""A cell whose own quadrature is right to this share keeps it."""
_PARTS = {1: 32, 2: 2, 3: 2}
"""By dimension, the parts along each axis into which a round divides a piece.

On a line the rounds cost more than the points.
"""
_MANY_POINTS = 2**17
"""Once a round would have so many points on all ranks, the pieces are only halved."""
_MOST_POINTS = 1e7
"""The division stops before a round that would have more."""
_SMALLEST = 2.0**-36
"""It also stops once the pieces' width is this share of their cell's."""


@dataclass(frozen=True)
class Subdivision:
    """The pieces on which a datum is integrated, and what they show of it.

    pieces: they fill those of this rank's cells or facets that need them.
    rough: whether any rank has some.
    missed: what the scheme's own quadrature gets wrong, as a share of the worst factor's ∫|f|.
    place: the centre of the cell or facet in which it gets most wrong.
    doubt: what the pieces may still get wrong, as the same kind of share.
    """

    pieces: Pieces
    rough: bool
    missed: float
    place: np.ndarray
    doubt: float


class _DividedPieces(NamedTuple):
    """The result of dividing all cells or facets as far as they need it.

    pieces: the final ones, which fill them all.
    coarse, fine: the integrals by the scheme's own quadrature and by the pieces, as (cell or facet,
        3, factor).
    sizes: by factor, ∫|f| on all ranks.
    open_errors: as (piece, factor), those of the pieces that should have been divided further.
    """

    pieces: Pieces
    coarse: np.ndarray
    fine: np.ndarray
    sizes: np.ndarray
    open_errors: np.ndarray


class Refinement:
    """Finds the pieces on which one datum can be integrated. All ranks call its methods together.

    It looks at the datum's factors that depend on the position, and at any `more` such nodes.

    may_be_rough: whether any of them has a feature, such as a bell, a step or a wave.
    moves: whether one of those depends on the time too, so that each time has its own pieces.
    """

    def __init__(self, datum: Datum, basis: Basis, more: list[Node] | None = None) -> None:
        self.datum = datum
        self._basis = basis
        facets_are_points = datum.facets is not None and basis.dimension == 1
        candidates = [] if facets_are_points else factors(datum.roots, On.SPACE) + (more or [])
        by_candidate = {node: features([node], On.SPACE) for node in candidates}
        # The features of each factor that has any.
        self._features = {node: parts for node, parts in by_candidate.items() if parts}
        self._all_features = features(self._features, On.SPACE)
        self._evaluator = GraphEvaluator(self._features)
        self.may_be_rough = bool(self._features)
        self.moves = any(On.TIME in node.depends for node in self._features)
        # The latest subdivision, and the time for which it was made.
        self._subdivision: Subdivision | None = None
        self._time: float | None = None

    def at(self, time: float) -> Subdivision | None:
        """Return the subdivision for this time, or None if the datum is gentle."""
        if self.may_be_rough and (self._time is None or (self.moves and time != self._time)):
            self._time = time
            with np.errstate(all="ignore"):
                self._subdivision = None if self._is_gentle(time) else self._subdivide(time)
        return self._subdivision

    def pieces(self, time: float) -> Pieces | None:
        """Return this rank's pieces for this time, or None if no rank has any."""
        subdivision = self.at(time)
        return subdivision.pieces if subdivision and subdivision.rough else None

    @cached_property
    def _undivided(self) -> Pieces:
        return Pieces.whole(self._basis, self.datum.facets)

    @cached_property
    def _samples(self) -> PieceSamples:
        return piece_samples(self._undivided)

    @cached_property
    def _boxes(self) -> Boxes:
        """The inputs' ranges over the corners and the centre of each cell or facet."""
        corners = inner_corners(self._undivided.shape)
        places = np.concatenate([corners, corners.mean(axis=0, keepdims=True)])
        points = self._undivided.points(places, np.ones(len(places)))
        return enclosing_boxes(self._evaluator.fields_at(points))

    def _is_gentle(self, time: float) -> bool:
        """Say whether all features vary so little within each cell that no piece is needed."""
        if any(feature.kind == "table" for feature in self._all_features):
            return False
        bounds = self._evaluator.bounds(self._boxes | {TIME: (np.float64(time),) * 2})
        # Each of these two is (feature, cell).
        low, high = np.array([bounds[feature] for feature in self._all_features]).swapaxes(0, 1)
        on_this_rank = np.max([-low, high, high - low], axis=2, initial=-np.inf)
        minus_lowest, highest, widest = largest(self._basis.comm, on_this_rank)
        return bool((np.isfinite(widest) & (widest <= _GENTLE * (minus_lowest + highest))).all())

    def _subdivide(self, time: float) -> Subdivision:
        """Divide, and keep the pieces only where the scheme's own quadrature proves to be wrong."""
        comm = self._basis.comm
        division = self._divide(time)
        sizes = np.where(division.sizes > 0, division.sizes, np.inf)
        corrections = division.fine - division.coarse

        # A cell's errors count against its own ∫|f|, or against that of an average cell.
        errors = np.abs(corrections[:, [INTEGRAL, FIRST_MOMENT]]).max(axis=1)
        average = sizes / total(comm, len(errors))
        allowed = _CELL_ERROR * np.maximum(division.fine[:, MODULUS], average)
        needs_pieces = (errors > allowed).any(axis=1)

        # The errors of many pieces have no common sign, so their squares are added.
        doubt = np.sqrt(total(comm, (division.open_errors**2).sum(axis=0))) / sizes
        is_rough = bool(total(comm, needs_pieces.any()))
        missed = np.abs(total(comm, corrections[:, INTEGRAL].sum(axis=0))) / sizes
        return Subdivision(
            pieces=division.pieces[needs_pieces[division.pieces.owners]],
            rough=is_rough,
            missed=float(missed.max()),
            place=self._centre_of_worst((errors / sizes).max(axis=1)),
            doubt=float(doubt.max()),
        )

    def _divide(self, time: float) -> _DividedPieces:
        """Divide the pieces that are in doubt, in rounds, until none is or a limit is met."""
        comm, pieces = self._basis.comm, self._undivided
        integrate = PieceIntegrator(self._features, self._evaluator, pieces, self._samples, time)
        dimension = pieces.frames.shape[1]
        parts = _PARTS[dimension]
        width = 1.0
        integrals, errors = integrate(pieces)
        coarse = integrals
        fine = np.zeros(coarse.shape)
        finished = []
        while True:
            sizes = total(comm, fine[:, MODULUS].sum(axis=0) + integrals[:, MODULUS].sum(axis=0))
            in_doubt = (errors > _PIECE_ERROR[dimension] * sizes).any(axis=1)
            points_in_doubt = total(comm, in_doubt.sum()) * len(self._samples.points)
            if points_in_doubt * parts**dimension >= _MANY_POINTS:
                parts = 2
            is_too_costly = points_in_doubt * parts**dimension > _MOST_POINTS
            is_last_round = not points_in_doubt or width <= _SMALLEST or is_too_costly

            is_finished = ~in_doubt | is_last_round
            finished.append(pieces[is_finished])
            np.add.at(fine, pieces.owners[is_finished], integrals[is_finished])
            if is_last_round:
                all_pieces = finished[0].joined(*finished[1:])
                return _DividedPieces(all_pieces, coarse, fine, sizes, open_errors=errors[in_doubt])
            pieces = pieces[in_doubt].divided(parts)
            width /= parts
            integrals, errors = integrate(pieces)

    def _centre_of_worst(self, errors: np.ndarray) -> np.ndarray:
        """Return the centre of the cell or facet with the largest of the `errors` on any rank."""
        candidates = []
        if len(errors):
            worst = np.argsort(errors)[-1]
            x = self._undivided[np.array([worst])].quadrature.x[0]
            candidates.append((errors[worst], x.mean(axis=1).tolist()))
        _, centre = max(self._basis.comm.allreduce(candidates))  # The sum of lists joins them.
        return np.array(centre)
