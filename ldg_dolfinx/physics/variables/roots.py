"""Variables under a root that ends where they are 0, as in Sieverts' and Freundlich's laws.

Such a law has an infinite slope at 0, round which Newton's method circles. It is undefined below,
where the error in space may take an empty bath. So the formulas see a variable's first small
values bent, such that its root sets in smoothly, and they see 0 in place of a small dip.
"""

import itertools
from functools import partial

import numpy as np

from ...base.last_result import keeps_last_result
from ...base.parallel import largest
from ...base.thresholds import RAMP
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, Node, walk
from ...formulas.graphs.operations import Interval
from ...formulas.instant import Instant, Rounding
from ..data.inventory import Datum
from ..discretization import Discretization
from ..measuring.rule_values import RuleEvaluator
from ..scales.scales import Scales
from .options import have_rates

_WIDTH = RAMP**2
"""The values are bent up to this share of the variable's size, as for the root of a density."""
_DEEPEST_DIP = 0.01
"""A dip below 0 is hidden from the formulas if it is at most this share of the variable's size."""
_LEVELS = np.logspace(-40, 40, 81)
"""A variable's size is sought among these, which covers any usual units."""


class Roots:
    """Finds the variables that stand under a root, and rounds them off."""

    def __init__(self, discretization: Discretization) -> None:
        count = len(discretization.problem.variables)
        self._discretization = discretization
        # By variable: the least power of a root that it stands under, or 0 if there is none, and
        # whether such a root is undefined where the variable is negative.
        self._powers = np.zeros(count)
        self._is_undefined_below = np.zeros(count, bool)
        formulas = [root for datum in discretization.inventory.lasting for root in datum.roots]
        for node in walk(formulas):
            if node.kind in ("sqrt", "power"):
                self._note_root(node)
        self._rule = None
        if discretization.variables and self._powers.any():
            self._rule = RuleEvaluator(discretization, discretization.variables)

    def rounding(self, scales: Scales, record: np.ndarray, instant: Instant) -> Rounding | None:
        """Make the rounding for a step to that instant, or return None if there is no root.

        `record` has each variable's largest magnitude so far. All ranks call it together.
        """
        if not self._rule:
            return None
        discretization = self._discretization
        attainable = self._attainable(self._rule, scales, instant)
        attainable = np.where(have_rates(discretization.problem.variables), attainable, np.inf)
        matters = largest(discretization.basis.comm, self._levels_that_matter(scales)) > 0
        # A small bath fills up to about the least level that matters, whatever the domain holds.
        sizes = np.minimum(attainable, np.where(matters, _LEVELS, np.inf).min(axis=1))
        return partial(self._bent, sizes=np.maximum(np.nan_to_num(sizes, posinf=0), record))

    def _note_root(self, root: Node) -> None:
        """Note the power of a root whose argument is 0 where a variable is, and grows with it."""
        base, *exponent = root.operands
        # An exponent that varies is taken for a square root's. It only shapes the onset.
        power = exponent[0].detail if exponent and exponent[0].kind == "number" else 0.5
        if power < 0 or power % 1 == 0:
            return
        evaluator = GraphEvaluator([base])

        def bounds_of_base(variable: Node, value: float) -> Interval:
            return evaluator.bounds({}, {variable: (np.float64(value),) * 2})[base]

        variables = [node for node in evaluator.nodes if node.kind == "variable"]
        for variable in variables:
            low_at_zero, high_at_zero = bounds_of_base(variable, 0)
            _, high_above = bounds_of_base(variable, 1)
            low_below, _ = bounds_of_base(variable, -1)
            if low_at_zero == high_at_zero == 0 and high_above > 0:
                k = variable.detail
                self._powers[k] = min(self._powers[k] or 1, power)
                self._is_undefined_below[k] |= low_below < 0

    def _bent(self, variables: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the values that the formulas see, for variables of these sizes."""
        bent = variables.copy()
        for k in np.flatnonzero(self._powers):
            width = _WIDTH * sizes[k]
            if 0 < variables[k] < width:
                # The root of this is a cubic, which leaves 0 with no slope.
                share = variables[k] / width
                bent[k] = width * (share**2 * (2 - share)) ** (1 / self._powers[k])
            elif self._is_undefined_below[k] and -_DEEPEST_DIP * sizes[k] <= variables[k] < 0:
                bent[k] = 0
        return bent

    def _attainable(self, rule: RuleEvaluator, scales: Scales, instant: Instant) -> np.ndarray:
        """Estimate how far the rates can move the variables by then, at the densities' sizes."""
        duration = min(instant.time, float(scales.diffusion_times.min()))
        sizes = rule.sizes(scales, duration, duration)
        # The measured values are all 0 in the first column. In each other one, one has its size.
        rates = rule.formula(instant, np.column_stack([0 * sizes, np.diag(sizes)]))
        return duration * np.nan_to_num(np.abs(rates), posinf=0).max(axis=1)

    @keeps_last_result
    def _levels_that_matter(self, scales: Scales) -> np.ndarray:
        """Say at which of `_LEVELS` a variable changes a law as much as the densities' sizes do.

        The result is (variable, level), for this rank's cells and facets.
        """
        inventory = self._discretization.inventory
        # A boundary value is compared with its species' size, which is listed with it. The other
        # laws are compared with their own change between no densities and those of their sizes.
        laws: list[tuple[Datum, float | None]] = [
            (inventory.datum("boundary value", value, wall.facets), scales.density[i])
            for wall in self._discretization.walls
            for i, value in wall.values.items()
        ]
        laws += [(datum, None) for datum in (*inventory.fluxes, inventory.reaction)]

        matters = np.zeros((len(self._powers), len(_LEVELS)), bool)
        no_levels, no_densities = np.zeros_like(_LEVELS), np.zeros_like(scales.density)
        for k, (datum, size) in itertools.product(np.flatnonzero(self._powers).tolist(), laws):
            sample = partial(self._sample, datum, k, scales.instant)
            empty = sample(no_levels, no_densities)
            filled = sample(no_levels, scales.density)
            change = np.abs(sample(_LEVELS, scales.density) - filled)
            reference = np.abs(filled - empty) if size is None else size
            matters[k] |= ((change >= reference) & (reference > 0)).any(axis=(0, 2))
        return matters

    def _sample(
        self, datum: Datum, k: int, instant: Instant, levels: np.ndarray, densities: np.ndarray
    ) -> np.ndarray:
        """Evaluate a datum at a point of each cell or facet, as (entry, level of variable k, cell).

        The other variables have their values at the instant.
        """
        evaluator = GraphEvaluator(datum.roots)
        fields = evaluator.fields_at(datum.points(self._discretization.basis))
        inputs = {key: values[:, 0] for key, values in fields.items()}
        inputs |= dict(enumerate(densities)) | {TIME: np.float64(instant.time)}
        variables = {
            node: levels[:, None] if node.detail == k else instant.variables[node.detail]
            for node in evaluator.nodes
            if node.kind == "variable"
        }
        values = evaluator.values(inputs, variables)
        _, *entries = np.broadcast_arrays(levels[:, None], *(values[root] for root in datum.roots))
        return np.array(entries)
