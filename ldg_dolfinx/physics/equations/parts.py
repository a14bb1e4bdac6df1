"""The parts of a state as affine functions of the densities, and their floors and traces."""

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
    """parts = `offset` + `slopes` ρ: the densities, then the complements.

    `shares` is (complement, species): what a unit of each species takes of each complement's room.
    """

    def __init__(self, entropy: Entropy) -> None:
        self.species = N = entropy.size
        corners = (_HUGE * np.eye(N + 1, N, -1)).tolist()
        values = np.array([list(map(float, entropy.complete(rho))) for rho in corners])
        self.offset = values[0]
        self.slopes = np.ascontiguousarray((values[1:] - values[0]).T / _HUGE)
        self.count = len(self.offset)
        self.bounded = np.array([j not in entropy.signed for j in range(self.count)])
        self.room = self.offset[N:]
        self.shares = -self.slopes[N:] / self.room[:, None]
        most = self.shares.max(axis=0, initial=0)
        self.ceilings = np.divide(1, most, out=np.full(N, np.inf), where=most > 0)
        """The largest value that each species can have."""
        self.room_terms = [1.0 if room == 1 else parameter(room) for room in self.room]
        """The rooms in UFL, where another bound needs no new compiled code."""

    @cached_property
    def record(self) -> Struct:
        """For the C code, as edge/parts.h has it."""
        return Struct(self.offset.copy(), self.slopes, self.bounded.astype(np.int32))

    def of(self, densities: np.ndarray) -> np.ndarray:
        """The parts of densities that are listed along the last axis."""
        return self.offset + densities @ self.slopes.T

    def sizes(self, densities: np.ndarray) -> np.ndarray:
        return np.concatenate([densities, self.room])

    def floors(self, sizes: np.ndarray) -> np.ndarray:
        return np.concatenate([FLOOR * sizes, ROUND_OFF * self.room])

    def traces(self, sizes: np.ndarray, share: float) -> np.ndarray:
        return np.concatenate([share * sizes, NOISE * self.room])

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The ratios of parts that make up w, and the inverse of each one's room.

        A row names two parts. −1 stands for the unlimited partner of a species on its own.
        """
        N = self.species
        alone = np.flatnonzero(~self.shares.any(axis=0))
        rows = [(i, -1, 1.0) for i in alone]
        for k, shares in enumerate(self.shares):
            members = [*np.flatnonzero(shares), N + k]
            rows += [(*pair, 1 / self.room[k]) for pair in itertools.combinations(members, 2)]
        table = np.array(rows).reshape(-1, 3)
        return table[:, :2].astype(np.int32), table[:, 2].copy()

    def rivalry(self) -> Expr:
        """In UFL, the share of species i's room that a unit of species j takes."""
        rows: list[list[Expr]] = [[0] * self.species for _ in range(self.species)]
        for room, slopes in zip(self.room_terms, self.slopes[self.species :], strict=True):
            for i, j in itertools.product(np.flatnonzero(slopes).tolist(), repeat=2):
                rows[i][j] += -float(slopes[j]) / room
        return ufl.as_matrix(rows)

    def above(self, floors: Expr, stored: list[Expr]) -> list[Expr]:
        """Admissible parts for any `stored` ones."""
        parts = list(stored)
        for j in np.flatnonzero(self.bounded).tolist():
            parts[j] = ufl.max_value(stored[j], floors[j])
        for k, shares in enumerate(self.shares):
            members, last = np.flatnonzero(shares).tolist(), self.species + k
            room, sizes = self.room_terms[k], [-float(self.slopes[last, i]) for i in members]
            if len(members) == 1:  # the same as below, without a division at each point
                parts[members[0]] = ufl.min_value(
                    parts[members[0]], (room - floors[last]) / sizes[0]
                )
                parts[last] = ufl.min_value(parts[last], room)
                continue
            taken = sum(size * parts[i] for size, i in zip(sizes, members, strict=True))
            scale = room / (parts[last] + taken)
            for j in (*members, last):
                parts[j] *= scale
        return parts

    def beyond(self, traces: Expr, parts: list[Expr], spare: float = 0.0) -> list[Expr]:
        """The densities with all traces taken away, but for the share `spare` of a complement."""

        def kept(j: int) -> Expr:
            """It rises from 0 at the trace, and is the whole part from twice that on."""
            ramp = ufl.conditional(ufl.gt(parts[j], traces[j]), 2 * (parts[j] - traces[j]), 0)
            return ufl.conditional(ufl.lt(ramp, parts[j]), ramp, parts[j])

        # Not quite zero, since a model may hold log ρ.
        densities = [
            kept(i) + ABSENT**2 if self.bounded[i] else parts[i] for i in range(self.species)
        ]
        for k, shares in enumerate(self.shares):
            last, room, members = self.species + k, self.room_terms[k], np.flatnonzero(shares)
            for i in members.tolist():
                if len(members) == 1:  # exactly full, or reactions would multiply the round-off
                    full = (room - kept(last)) / -float(self.slopes[last, i]) * (1 - spare)
                    densities[i] = ufl.conditional(
                        ufl.lt(parts[last], room / 2), full, densities[i]
                    )
                else:
                    densities[i] *= 1 + (parts[last] - kept(last)) * (1 / room) - spare
        return densities
