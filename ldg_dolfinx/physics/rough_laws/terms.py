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
from ..data.inventory import Inventory
from ..equations.equations import Equations
from ..scales.mobility import states_up_to
from .separation import separate
from .shifts import arguments, shifted


class RoughTerm(NamedTuple):
    """a is a function of the density `column`. With a `shift` c, it is one of the input that
    follows the last density, which stands for ρ − c."""

    row: int
    column: int
    a: Node
    b: Expr
    shift: Expr | None = None


class RoughTerms:
    """`means` are the species' at t = 0.

    smooth: A without the `terms`.
    rows: by species, whether it has a term.
    jumps: whether A has a jump or a pole whose place is not one value of a density.
    """

    def __init__(self, equations: Equations, inventory: Inventory, means: np.ndarray) -> None:
        self._equations, self._means, self._graphs, N = (
            equations,
            means,
            inventory.graphs,
            equations.size,
        )
        self._box = states_up_to(equations, np.full(N, np.inf)) | {TIME: (0.0, np.inf)}
        self.terms, self.smooth = list[RoughTerm](), equations.A
        self._frozen: list[tuple[Expr, np.ndarray]] = []
        rest = inventory.diffusive[0].roots
        if rough_nodes(rest, self._box) or self._mixed(rest):
            entries = np.reshape(np.array(Entries()(equations.A.expression)), (N, N)).tolist()
            for i, j in np.ndindex(N, equations.fields.first):
                entries[i][j] = self._take(i, j, self._take_shifted(i, j, entries[i][j]), j)
            self.smooth = equations.A.like(ufl.as_matrix(entries)) if self.terms else equations.A
            rest = self._graphs(self.smooth.expression)
        left = [(root, k % N) for k, root in enumerate(rest)]
        left += [(self._graphs(term.b)[0], term.column) for term in self.terms]
        tests = [(densities_of(n), j) for root, j in left for n in walk([root]) if n.is_test]
        self.jumps = any(held for held, _ in tests) or any(t.shift is not None for t in self.terms)
        self.rows = np.isin(range(N), [term.row for term in self.terms])
        for j in sorted({j for held, j in tests if j in held}):
            notices.warn(
                f"A jumps with '{equations.names[j]}' in a way that cannot be integrated, and the "
                "result may be far off: by 30 % where A is 0 on one side. Write each test as "
                f"{equations.names[j]} > c, with one c but for constants."
            )

    def _take(self, i: int, j: int, entry: Expr, variable: int, shift: Expr | None = None) -> Expr:
        """What is left of an entry without its terms that are rough in that `variable`."""
        atoms = rough_nodes(self._graphs(ufl.as_ufl(entry)), self._box)

        def is_rough(e: Expr) -> bool:
            return any(atoms.get(node) == variable for node in walk(self._graphs(e)))

        def plain(e: Expr) -> Expr:
            own = unknowns(0, variable + 1)
            return e if shift is None else substitute(e, {own[variable]: own[j] - shift})

        if variable not in atoms.values():
            return plain(entry)
        products = separate(entry, variable, is_rough)
        rough = [(self._graphs(a)[0], plain(b)) for a, b in products if is_rough(a)]
        self._freeze(*(a for a, _ in products if is_rough(a)))
        self.terms += [RoughTerm(i, j, a, b, shift) for a, b in rough]
        return sum((plain(a * b) for a, b in products if not is_rough(a)), ufl.zero())

    def _take_shifted(self, i: int, j: int, entry: Expr) -> Expr:
        N, count = self._equations.size, len(self.terms)
        for argument in arguments(entry) if self._mixed(self._graphs(entry)) else ():
            if found := shifted(entry, argument, j, unknowns(0, N + 1)[N], self._graphs):
                rest = self._take(i, j, found[0], N, found[1])
                if len(self.terms) > count:
                    self._freeze(*arguments(entry))
                    return rest
        return entry

    def _mixed(self, roots: list[Node]) -> bool:
        """Whether a test, a step or a pole that can be passed holds a density and something else.
        In a mixture A sees admissible states alone, which pass no pole."""
        nodes = [n for n in walk(roots) if On.STATE in n.depends and not n.is_polynomial]
        mixed = [n for n in nodes if densities_of(n) and len(_unknowns_of(n)) > 1]
        if any(n.is_test or n.kind in ("tanh", "erf", "min_value", "max_value") for n in mixed):
            return True
        if (
            not mixed
            or np.isfinite(self._equations.parts.ceilings[: self._equations.fields.first]).all()
        ):
            return False
        bounds = GraphEvaluator(mixed).bounds(self._box)
        return any(has_pole(node, bounds, within=True) for node in mixed)

    def _freeze(self, *expressions: Expr) -> None:
        constants = [node for node in constants_of(*expressions) if node is not VARIABLES]
        self._frozen += [(node, node.value.copy()) for node in constants]

    def check_constants(self) -> None:
        """After a callback, which may have changed one that an integral has taken as it was."""
        if any((node.value != value).any() for node, value in self._frozen):
            raise SolveError(
                "A callback has changed a constant that sets where A jumps or has a pole. "
                "Write that place as a function of t instead."
            )

    @keeps_last_result
    def integrals(self, sizes: np.ndarray) -> dict[int, Antiderivative]:
        """By term without a shift, as far as species of these sizes get before those change."""
        box = states_up_to(self._equations, 2 * HYSTERESIS * sizes)
        centres = (self._means + sizes) / 2 - RAMP * sizes
        return {
            number: Antiderivative(a, j, sizes[j], box[j], centres[j])
            for number, (_, j, a, _, shift) in enumerate(self.terms)
            if shift is None
        }

    def are_met(self, lowest: np.ndarray, highest: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """For ranges of states as (…, species): whether a term is so rough in that species' range
        that no quadrature follows it."""
        met, margin = np.zeros(lowest.shape, bool), MARGIN * sizes
        for number, integral in self.integrals(sizes).items():
            j = self.terms[number].column
            ends = lowest[..., j] - margin[j], highest[..., j] + margin[j]
            first, last = np.searchsorted(integral.steps, ends)
            met[..., j] |= first < last
        return met


def _unknowns_of(node: Node) -> list[Node]:
    """The densities, variables, coordinates and the time that it holds."""
    return [n for n in walk([node]) if n.depends and not n.operands]
