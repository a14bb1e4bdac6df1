"""The edge scheme's dU/dt, as a tape of C calls on arrays that stay in place."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from dolfinx import la

from ...formulas.compiling.native import Struct, load
from ...formulas.compiling.tape import Tape
from ...physics.discretization import Discretization
from ...physics.interfaces.context import Context
from ...physics.interfaces.term import INFLOW, PRODUCTION, SIGNS, SUPPLIES, Term
from .iterate import EdgeIterate

type PointAt = Callable[[np.ndarray, np.ndarray, Context], EdgeIterate]
"""The iterate for P on the owned cells, for P with the ghosts, and for a context."""


class Rate:
    """It is the sum of the same `terms` that implicit steps solve for, without their flattening.

    A replay reads the moments `U` and the time `clock[0]`. It writes dU/dt to `value`, and this
    rank's share of the mass that each account gains to `sums`.
    """

    def __init__(self, own: Discretization, terms: Sequence[Term], point_at: PointAt) -> None:
        self._own, self._terms, self._point_at = own, terms, point_at
        basis, N = own.basis, own.equations.size
        accounts = {PRODUCTION, *(term.account for term in terms)}
        if not own.walls:
            accounts.discard(INFLOW)
        self._accounts = np.array(sorted(accounts), np.int32)
        shape = basis.local, N, basis.size
        self._ledger = np.zeros((1 + max(accounts), *shape))
        self._vectors = [la.vector(basis.cell_map, N * basis.size) for _ in range(2)]
        self._P, self._rate = (vector.array.reshape(shape) for vector in self._vectors)
        self.U, self.value = np.zeros((basis.owned, *shape[1:])), self._rate[: basis.owned]
        self.sums, self.clock = np.zeros((len(accounts), N)), np.zeros(1)
        self._library = load(__file__, "rate.c")
        self.called_back = [term for term in terms if own.potential.varies or not term.replayable]
        """The terms that a replay leaves to Python."""
        self._tapes: dict[Term, Tape] = {}
        self._recorded_at: EdgeIterate | None = None

    def supplied(self, sums: np.ndarray) -> np.ndarray:
        """What such `sums` have produced, let in and regularised, by species."""
        return SUPPLIES[:, self._accounts] @ sums / self._own.basis.constant

    def record(self, U: np.ndarray, context: Context) -> Struct:
        """The tape for a context. Only its time may differ in a replay. The penalties, the
        limiter's range and the rate of fading stay those of the context's own time."""
        own, tape, P = self._own, Tape(), self._P[: self._own.basis.owned]
        shared = own.basis.comm.size > 1
        self.U[:] = U
        with tape.recording():
            own.masses.solve(self.U, P)
        if shared:
            self._vectors[0].scatter_forward()
            tape.call_back(self._vectors[0]._cpp_object.scatter_forward)

        point = self._point_for(context)
        for term in self._terms:
            if term in self.called_back:
                tape.call_back(partial(self._add_in_python, term, context))
                continue
            if term.looks_back or term not in self._tapes:
                self._tapes[term] = self._tape_of(term, point)
            tape.extend(self._tapes[term])

        with tape.recording():
            self._library.collect(
                *(len(self._accounts), self._accounts, -SIGNS[self._accounts], *self._P.shape),
                *(self._ledger, self._rate, self.sums),
            )
        if shared:
            tape.call_back(partial(self._vectors[1]._cpp_object.scatter_reverse, la.InsertMode.add))
        return tape.record()

    def _point_for(self, context: Context) -> EdgeIterate:
        """The terms' tapes serve again if only the time and the start have changed."""
        point, before = self._point_at(self._P[: len(self.U)], self._P, context), self._recorded_at
        if before is None or before.context.scales is not context.scales:
            self._tapes.clear()
            before = self._recorded_at = replace(point, settings=point.settings.copy())
            self.clock = before.settings[:1]
        self.clock[0] = context.time
        return replace(point, settings=before.settings)

    def _tape_of(self, term: Term, point: EdgeIterate) -> Tape:
        term.residual(point, self._ledger)  # what it keeps for later calls stays off the tape
        tape = Tape()
        with tape.recording():
            term.residual(point, self._ledger)
        return tape

    def _add_in_python(self, term: Term, context: Context) -> None:
        now = replace(context, instant=context.instant.with_time(float(self.clock[0])))
        term.residual(self._point_at(self._P[: len(self.U)], self._P, now), self._ledger)
