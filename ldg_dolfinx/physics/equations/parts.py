"""The parts of a state: its densities, and the complements that they leave.

A *complement* is what is left of a total that some species share, such as the solvent's fraction
1 − Σρᵢ. That total is its *room*, and those species are its *members*.
"""

import itertools
from functools import cached_property

import numpy as np
import ufl

from ...base.thresholds import ABSENT, FLOOR, NOISE, ROUND_OFF
from ...formulas.compiling.native import Struct
from ...formulas.symbolic import Expr, parameter
from ...models.entropy import Entropy

_HUGE = 2.0**400
"""A density beside which any room is lost in round-off, so that the slopes come out exactly."""


class Parts:
    """The affine map parts = `offset` + `slopes` ρ of an entropy. The densities are first.

    species, count: the numbers of the species and of the parts.
    offset, slopes: as (part) and (part, species).
    bounded: by part, whether it must stay positive. The others may have either sign.
    room: by complement, its value where all densities are 0.
    room_terms: the same in UFL, as parameters, so that another bound needs no new compiled code.
    shares: as (complement, species), the share of the room that a unit of the species takes.
    ceilings: by species, the largest value that it can have, which may be infinite.
    """

    def __init__(self, entropy: Entropy) -> None:
        N = entropy.size

        def parts_at(rho: np.ndarray) -> np.ndarray:
            return np.array([float(part) for part in entropy.complete(rho.tolist())])

        self.species = N
        self.offset = parts_at(np.zeros(N))
        along_axes = np.array([parts_at(_HUGE * unit) for unit in np.eye(N)])
        self.slopes = np.ascontiguousarray((along_axes - self.offset).T / _HUGE)
        self.count = len(self.offset)
        self.bounded = np.array([j not in entropy.signed for j in range(self.count)])
        self.room = self.offset[N:]
        self.room_terms = [1.0 if room == 1 else parameter(room) for room in self.room]
        self.shares = -self.slopes[N:] / self.room[:, None]
        largest_shares = self.shares.max(axis=0, initial=0)
        self.ceilings = np.divide(
            1, largest_shares, out=np.full(N, np.inf), where=largest_shares > 0
        )

    # For arrays.

    @cached_property
    def record(self) -> Struct:
        """The struct `Parts` of schemes/edge/parts.h."""
        return Struct(
            self.offset.copy(),
            self.slopes,
            self.bounded.astype(np.int32),
        )

    def of(self, densities: np.ndarray) -> np.ndarray:
        """Return the parts of densities that are listed along the last axis."""
        return self.offset + densities @ self.slopes.T

    def sizes(self, densities: np.ndarray) -> np.ndarray:
        """Extend the species' sizes to all parts. That of a complement is its room."""
        return np.concatenate([densities, self.room])

    def floors(self, sizes: np.ndarray) -> np.ndarray:
        """Return the value that each part shows in an empty cell, for species of these sizes."""
        return np.concatenate([FLOOR * sizes, ROUND_OFF * self.room])

    def traces(self, sizes: np.ndarray, share: float) -> np.ndarray:
        """Return how much of each part does not react: for a species, this share of its size."""
        return np.concatenate([share * sizes, NOISE * self.room])

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """List the pairs of parts whose ratios make up w, and the inverse of each pair's room.

        The first array is (pair, 2). Any two of a complement and its members are a pair. A species
        that shares no room is paired with −1, an unlimited partner, and its room counts as 1.
        """
        alone = np.flatnonzero(~self.shares.any(axis=0)).tolist()
        pairs = [(i, -1) for i in alone]
        inverse_rooms = [1.0] * len(alone)
        for k, room in enumerate(self.room):
            for pair in itertools.combinations([*self._members(k), self.species + k], 2):
                pairs.append(pair)
                inverse_rooms.append(1 / room)
        return np.array(pairs, np.int32).reshape(-1, 2), np.array(inverse_rooms)

    # In UFL.

    def rivalry(self) -> Expr:
        """Return the matrix of the shares of species i's room that a unit of species j takes."""
        rows: list[list[Expr]] = [[0] * self.species for _ in range(self.species)]
        for k, room in enumerate(self.room_terms):
            for i, j in itertools.product(self._members(k), repeat=2):
                rows[i][j] += self._volume(k, j) / room
        return ufl.as_matrix(rows)

    def above(self, floors: Expr, stored: list[Expr]) -> list[Expr]:
        """Make admissible parts of any `stored` ones.

        Each bounded part is raised to its floor. A complement and its members are then scaled so
        that they fill their room again.
        """
        parts = list(stored)
        for j in np.flatnonzero(self.bounded).tolist():
            parts[j] = ufl.max_value(stored[j], floors[j])
        for k, room in enumerate(self.room_terms):
            members, complement = self._members(k), self.species + k
            if len(members) == 1:
                # This does the same as the scaling, without a division at each point.
                (i,) = members
                parts[i] = ufl.min_value(parts[i], (room - floors[complement]) / self._volume(k, i))
                parts[complement] = ufl.min_value(parts[complement], room)
            else:
                taken = sum(self._volume(k, i) * parts[i] for i in members)
                scale = room / (parts[complement] + taken)
                for j in (*members, complement):
                    parts[j] *= scale
        return parts

    def beyond(self, traces: Expr, parts: list[Expr], spare: float = 0.0) -> list[Expr]:
        """Return the densities with all `traces` taken away.

        The members of a complement fill up its trace, but leave the share `spare` of the room.
        """

        def without_trace(j: int) -> Expr:
            """Rise from 0 at part j's trace, to the whole part from twice the trace on."""
            ramp = ufl.conditional(ufl.gt(parts[j], traces[j]), 2 * (parts[j] - traces[j]), 0)
            return ufl.conditional(ufl.lt(ramp, parts[j]), ramp, parts[j])

        # A density is left just above 0, since a model may hold log ρ.
        densities = [
            without_trace(i) + ABSENT**2 if self.bounded[i] else parts[i]
            for i in range(self.species)
        ]
        for k, room in enumerate(self.room_terms):
            members, complement = self._members(k), self.species + k
            left = without_trace(complement)
            if len(members) == 1:
                # The room must come out exactly full, or reactions would multiply the round-off.
                (i,) = members
                filling = (room - left) / self._volume(k, i) * (1 - spare)
                is_fuller_half = ufl.lt(parts[complement], room / 2)
                densities[i] = ufl.conditional(is_fuller_half, filling, densities[i])
            else:
                for i in members:
                    densities[i] *= 1 + (parts[complement] - left) * (1 / room) - spare
        return densities

    def _members(self, k: int) -> list[int]:
        """List the species that share the room of complement k."""
        return np.flatnonzero(self.shares[k]).tolist()

    def _volume(self, k: int, species: int) -> float:
        """Return the amount of complement k that a unit of a species displaces."""
        return -float(self.slopes[self.species + k, species])
