"""The terms a(ρⱼ − c) b of an entry Aᵢⱼ in which a jumps, is steep, has a pole or is a table."""

from typing import NamedTuple

import numpy as np
import ufl

from ...base import notices
from ...base.errors import SolveError
from ...base.last_result import keeps_last_result
from ...base.thresholds import HYSTERESIS, MARGIN, RAMP
from ...formulas.compiling.entries import Entries
from ...formulas.graphs.antiderivative import Antiderivative
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, Node, On, walk
from ...formulas.graphs.roughness import densities_of, has_pole, rough_nodes
from ...formulas.rewriting import constants_of, substitute
from ...formulas.symbolic import VARIABLES, Expr
from ...formulas.symbols import unknowns
from ...formulas.tracing import Formula
from ..data.inventory import Inventory
from ..equations.equations import Equations
from ..scales.mobility import states_up_to
from .separation import separate
from .shifts import candidate_arguments, shifted

_STEP_LIKE = ("tanh", "erf", "min_value", "max_value")
"""The operations besides tests that can make a step."""


class RoughTerm(NamedTuple):
    """The term a·b of the entry of A in this `row` and `column`.

    a: a function of the column's density ρ alone. With a shift, it is instead a function of the
        input that follows the last density, which stands for ρ − c.
    b: the other factor, which may depend on anything.
    shift: c, or None.
    """

    row: int
    column: int
    a: Node
    b: Expr
    shift: Expr | None = None


class RoughTerms:
    """Splits A into its rough terms and a smooth rest. `means` are the species' at t = 0.

    terms: the rough terms.
    smooth: A without them.
    rows: by species, whether its row has a term.
    jumps: whether A has a jump or a pole whose place is not one value of a density.
    """

    def __init__(self, equations: Equations, inventory: Inventory, means: np.ndarray) -> None:
        N = equations.size
        self._equations = equations
        self._means = means
        self._graphs = inventory.graphs
        # The ranges of the inputs, for interval arithmetic: all states at all times.
        self._box = states_up_to(equations, np.full(N, np.inf)) | {TIME: (0.0, np.inf)}
        # The users' constants that have gone into an integral, each with the value that it had.
        self._fixed_constants: list[tuple[Expr, np.ndarray]] = []

        self.terms: list[RoughTerm] = []
        self.smooth = equations.A
        entries = inventory.diffusive[0].roots
        if rough_nodes(entries, self._box) or self._has_moving_jump(entries):
            self.smooth = self._extract_all()
            entries = self._graphs(self.smooth.expression)
        self.rows = np.isin(range(N), [term.row for term in self.terms])

        tests = self._remaining_tests(entries)
        has_shift = any(term.shift is not None for term in self.terms)
        self.jumps = has_shift or any(densities for densities, _ in tests)
        for j in sorted({column for densities, column in tests if column in densities}):
            notices.warn(
                f"A jumps with '{equations.names[j]}' in a way that cannot be integrated, and the "
                "result may be far off: by 30 % where A is 0 on one side. Write each test as "
                f"{equations.names[j]} > c, with one c but for constants."
            )

    def check_constants(self) -> None:
        """Raise if a callback has changed a constant whose value has gone into an integral."""
        if any((constant.value != value).any() for constant, value in self._fixed_constants):
            raise SolveError(
                "A callback has changed a constant that sets where A jumps or has a pole. "
                "Write that place as a function of t instead."
            )

    @keeps_last_result
    def integrals(self, sizes: np.ndarray) -> dict[int, Antiderivative]:
        """Tabulate Φ = ∫a of each term that has no shift, by the term's number.

        The tables go twice as far as species of these sizes get before their sizes are taken anew.
        """
        box = states_up_to(self._equations, 2 * HYSTERESIS * sizes)
        # These densities tell on which side of a pole the species are.
        centres = (self._means + sizes) / 2 - RAMP * sizes
        integrals = {}
        for number, term in enumerate(self.terms):
            if term.shift is None:
                j = term.column
                integrals[number] = Antiderivative(term.a, j, sizes[j], box[j], centres[j])
        return integrals

    def are_met(self, lowest: np.ndarray, highest: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Say whether a term is so rough within a range of densities that no quadrature follows it.

        The ends of the ranges and the result are (…, species). Each range is widened by as much as
        u(w) may pass it.
        """
        is_met = np.zeros(lowest.shape, bool)
        margin = MARGIN * sizes
        for number, integral in self.integrals(sizes).items():
            j = self.terms[number].column
            ends = lowest[..., j] - margin[j], highest[..., j] + margin[j]
            first, last = np.searchsorted(integral.steps, ends)
            is_met[..., j] |= first < last
        return is_met

    def _extract_all(self) -> Formula:
        """Move the rough terms of all entries into `terms`, and return the rest of A."""
        A, N = self._equations.A, self._equations.size
        entries = np.reshape(np.array(Entries()(A.expression)), (N, N)).tolist()
        for i, j in np.ndindex(N, self._equations.fields.first):
            rest = self._extract_shifted(i, j, entries[i][j])
            entries[i][j] = self._extract(i, j, rest)
        return A.like(ufl.as_matrix(entries)) if self.terms else A

    def _extract_shifted(self, i: int, j: int, entry: Expr) -> Expr:
        """Extract the terms of Aᵢⱼ that are rough in ρⱼ − c, for the first shift c that has any."""
        if not self._has_moving_jump(self._graphs(entry)):
            return entry
        N, count_before = self._equations.size, len(self.terms)
        distance = unknowns(0, N + 1)[N]
        arguments = candidate_arguments(entry)
        for argument in arguments:
            result = shifted(entry, argument, j, distance, self._graphs)
            if result is None:
                continue
            rewritten, shift = result
            rest = self._extract(i, j, rewritten, shift)
            if len(self.terms) > count_before:
                self._fix_constants(arguments)
                return rest
        return entry

    def _extract(self, i: int, j: int, entry: Expr, shift: Expr | None = None) -> Expr:
        """Move the terms of Aᵢⱼ that are rough in ρⱼ into `terms`, and return the rest.

        With a `shift` c, they are those that are rough in the input that stands for ρⱼ − c.
        """
        index = j if shift is None else self._equations.size
        rough_parts = rough_nodes(self._graphs(ufl.as_ufl(entry)), self._box)

        def is_rough(e: Expr) -> bool:
            return any(rough_parts.get(node) == index for node in walk(self._graphs(e)))

        def in_densities(e: Expr) -> Expr:
            if shift is None:
                return e
            inputs = unknowns(0, index + 1)
            return substitute(e, {inputs[index]: inputs[j] - shift})

        if index not in rough_parts.values():
            return in_densities(entry)
        rest = ufl.zero()
        for a, b in separate(entry, index, is_rough):
            if is_rough(a):
                self.terms.append(RoughTerm(i, j, self._graphs(a)[0], in_densities(b), shift))
                self._fix_constants([a])
            else:
                rest = rest + in_densities(a * b)
        return rest

    def _has_moving_jump(self, roots: list[Node]) -> bool:
        """Say whether a test, a step or a pole holds a density together with some other input.

        A pole counts only if it can be passed. In a mixture A sees admissible states alone, which
        pass none.
        """
        nodes = [n for n in walk(roots) if On.STATE in n.depends and not n.is_polynomial]
        mixed = [n for n in nodes if densities_of(n) and len(_inputs_of(n)) > 1]
        if not mixed:
            return False
        if any(node.is_test or node.kind in _STEP_LIKE for node in mixed):
            return True
        ceilings = self._equations.parts.ceilings[: self._equations.fields.first]
        if np.isfinite(ceilings).all():
            return False
        bounds = GraphEvaluator(mixed).bounds(self._box)
        return any(has_pole(node, bounds, within=True) for node in mixed)

    def _remaining_tests(self, smooth_entries: list[Node]) -> list[tuple[set[int], int]]:
        """List the tests that are left in the rest of A, and in the terms' factors b.

        Each is given as the densities that it holds, and the column of A in which it stands.
        """
        N = self._equations.size
        with_columns = [(root, k % N) for k, root in enumerate(smooth_entries)]
        with_columns += [(self._graphs(term.b)[0], term.column) for term in self.terms]
        return [
            (densities_of(node), column)
            for root, column in with_columns
            for node in walk([root])
            if node.is_test
        ]

    def _fix_constants(self, expressions: list[Expr]) -> None:
        """Note the present values of the users' constants in these, for `check_constants`."""
        constants = [node for node in constants_of(*expressions) if node is not VARIABLES]
        self._fixed_constants += [(constant, constant.value.copy()) for constant in constants]


def _inputs_of(node: Node) -> list[Node]:
    """List the densities, variables, coordinates and the time that a node holds."""
    return [n for n in walk([node]) if n.depends and not n.operands]
