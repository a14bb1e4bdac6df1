"""The edge scheme's dU/dt, as a tape of C calls on arrays that stay in place.

A *tape* is the list of the calls that one evaluation has made, with their arguments. To *replay* it
is to repeat those calls from C, on whatever the arrays hold by then.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from dolfinx import la

from ...formulas.compiling.native import load
from ...formulas.compiling.tape import Tape
from ...physics.discretization import Discretization
from ...physics.interfaces.context import Context
from ...physics.interfaces.term import INFLOW, PRODUCTION, SIGNS, SUPPLIES, Term
from .iterate import EdgeIterate

type _MakeIterate = Callable[[np.ndarray, np.ndarray, Context], EdgeIterate]
"""It gives the iterate for P on the owned cells, for P with the ghosts, and for a context."""
type _Derive = Callable[[np.ndarray, Context], None]
"""It puts the derived fields into P on the owned cells, for a context."""


class Rate:
    """The rate of change of the moments, for explicit steps, which replay its tape from C.

    It is the sum of the same `terms` that implicit steps solve for, without their flattening.

    A replay reads these arrays:

    U: the moments, as (owned cell, species, basis function).
    clock: its one entry is the time.

    It writes these:

    P, value: the stored density's coefficients and dU/dt, in the shape of U.
    sums: this rank's sum of the first moments, as (account in use, species). See `supplied`.

    `called_back` lists the terms that a replay leaves to Python. With a potential that varies it
    lists them all, since its force is loaded in Python. The derived fields are found in Python too,
    before the terms. Their rate is 0, and their moments in U are not read.
    """

    def __init__(
        self,
        discretization: Discretization,
        terms: Sequence[Term],
        make_iterate: _MakeIterate,
        derive: _Derive,
    ) -> None:
        self._discretization = discretization
        self._has_derived_fields = any(term.derives for term in terms)
        self._terms = terms = [term for term in terms if not term.derives]
        self._make_iterate = make_iterate
        self._derive = derive
        self._library = load(__file__, "rate.c")
        basis, N = discretization.basis, discretization.equations.size

        accounts = {PRODUCTION, *(term.account for term in terms)}
        if not discretization.walls:
            accounts.discard(INFLOW)
        self._accounts = np.array(sorted(accounts), np.int32)
        shape = basis.local, N, basis.size
        self._ledger = np.zeros((1 + max(accounts), *shape))

        # P and the rate live in DOLFINx's vectors, which exchange the ghosts' values in place.
        self._P_vector = la.vector(basis.cell_map, N * basis.size)
        self._rate_vector = la.vector(basis.cell_map, N * basis.size)
        self._ghosted_P = self._P_vector.array.reshape(shape)
        self._ghosted_rate = self._rate_vector.array.reshape(shape)

        self.U = np.zeros((basis.owned, N, basis.size))
        self.clock = np.zeros(1)
        self.P = self._ghosted_P[: basis.owned]
        self.value = self._ghosted_rate[: basis.owned]
        self.sums = np.zeros((len(accounts), N))
        self.called_back = [
            term for term in terms if discretization.potential.varies or not term.replayable
        ]
        self._tapes: dict[Term, Tape] = {}
        self._recorded_at: EdgeIterate | None = None

    def supplied(self, sums: np.ndarray) -> np.ndarray:
        """Return what such `sums` have produced, let in and regularised, as (supplier, species)."""
        return SUPPLIES[:, self._accounts] @ sums / self._discretization.basis.constant

    def record(self, U: np.ndarray, context: Context) -> Tape:
        """Return the tape for a context, recorded at the moments U. All ranks call it together.

        Only the context's time may differ in a replay. The penalties, the limiter's range and the
        rate of fading stay those of the context's own time.
        """
        is_parallel = self._discretization.basis.comm.size > 1
        tape = Tape()
        self.U[:] = U.reshape(self.U.shape)
        with tape.recording():
            self._discretization.masses.solve(self.U, self.P)
        if self._has_derived_fields:
            self._derive(self.P, context)
            tape.call_back(partial(self._derive_at_clock, context))
        if is_parallel:
            self._P_vector.scatter_forward()
            tape.call_back(self._P_vector._cpp_object.scatter_forward)

        iterate = self._iterate_for_tapes(context)
        for term in self._terms:
            if term in self.called_back:
                tape.call_back(partial(self._add_in_python, term, context))
                continue
            if term.looks_back or term not in self._tapes:
                self._tapes[term] = self._tape_of(term, iterate)
            tape.extend(self._tapes[term])

        cells, species, size = self._ghosted_P.shape
        with tape.recording():
            self._library.sum_accounts(
                len(self._accounts),
                self._accounts,
                -SIGNS[self._accounts],
                cells,
                species,
                size,
                self._ledger,
                self._ghosted_rate,
                self.sums,
            )
        if is_parallel:
            scatter_reverse = self._rate_vector._cpp_object.scatter_reverse
            tape.call_back(partial(scatter_reverse, la.InsertMode.add))
        return tape

    def _derive_at_clock(self, context: Context) -> None:
        self._derive(self.P, self._at_clock(context))

    def _at_clock(self, context: Context) -> Context:
        return replace(context, instant=context.instant.with_time(float(self.clock[0])))

    def _iterate(self, context: Context) -> EdgeIterate:
        """Return an iterate whose coordinates are views of the P that a replay solves for."""
        return self._make_iterate(self.P, self._ghosted_P, context)

    def _iterate_for_tapes(self, context: Context) -> EdgeIterate:
        """Return an iterate with the settings that the terms' tapes read, which hold the `clock`.

        Those tapes serve again if only the time and the start have changed. New scales void them.
        """
        iterate = self._iterate(context)
        if self._recorded_at is None or self._recorded_at.context.scales is not context.scales:
            self._tapes.clear()
            self._recorded_at = replace(iterate, settings=iterate.settings.copy())
            self.clock = self._recorded_at.settings[:1]  # The time is the first setting.
        self.clock[0] = context.time
        return replace(iterate, settings=self._recorded_at.settings)

    def _tape_of(self, term: Term, iterate: EdgeIterate) -> Tape:
        # In a first call the term computes what it keeps for later ones, which stays off the tape.
        term.residual(iterate, self._ledger)
        tape = Tape()
        with tape.recording():
            term.residual(iterate, self._ledger)
        return tape

    def _add_in_python(self, term: Term, context: Context) -> None:
        """Add a term to the ledger during a replay, at the time on the `clock`."""
        term.residual(self._iterate(self._at_clock(context)), self._ledger)
