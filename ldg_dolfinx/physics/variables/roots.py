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
from ...base.thresholds import MARGIN, RAMP
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, Node, walk
from ...formulas.instant import Instant, Rounding
from ..data.inventory import Datum
from ..discretization import Discretization
from ..measuring.rule_values import RuleEvaluator
from ..scales.scales import Scales
from .options import have_rates

_WIDTH = RAMP**2
"""Of the variable's size, as for the root of a density."""
_LEVELS = np.logspace(-40, 40, 81)
"""A variable's size is sought among these, which covers any usual units."""


class Roots:
    """Finds the variables that stand under a root, and rounds them off."""

    def __init__(self, own: Discretization) -> None:
        count, self._own = len(own.problem.variables), own
        self._powers, self._undefined = np.zeros(count), np.zeros(count, bool)
        formulas = [root for datum in own.inventory.lasting for root in datum.roots]
        for node in walk(formulas if count else []):
            if node.kind in ("sqrt", "power"):
                self._examine(node)
        self._meter = (
            RuleEvaluator(own, own.variables) if own.variables and self._powers.any() else None
        )

    def rounding(self, scales: Scales, record: np.ndarray, instant: Instant) -> Rounding | None:
        """For a step to that instant, if there is a root. `record` has the largest values."""
        if not self._meter:
            return None
        most = self._attainable(self._meter, scales, instant)
        most = np.where(have_rates(self._own.problem.variables), most, np.inf)
        is_felt = largest(self._own.basis.comm, self._felt_on_this_rank(scales)) > 0
        # A small bath fills up to about the least level that is felt, whatever the domain holds.
        sizes = np.minimum(most, np.where(is_felt, _LEVELS, np.inf).min(axis=1))
        return partial(self._bent, sizes=np.maximum(np.nan_to_num(sizes, posinf=0), record))

    def _examine(self, root: Node) -> None:
        """Note the power of a root whose argument is 0 where a variable is, and grows with it."""
        base, *exponent = root.operands
        # An exponent that varies is taken for a square root's. It only shapes the onset.
        power = exponent[0].detail if exponent and exponent[0].kind == "number" else 0.5
        if power < 0 or not power % 1:
            return
        program = GraphEvaluator([base])
        for variable in (node for node in program.nodes if node.kind == "variable"):
            below, at_zero, above = (
                program.bounds({}, {variable: (np.float64(value),) * 2})[base]
                for value in (-1, 0, 1)
            )
            if at_zero[0] == at_zero[1] == 0 and above[1] > 0:
                k = variable.detail
                self._powers[k] = min(self._powers[k] or 1, power)
                self._undefined[k] |= below[0] < 0

    def _bent(self, variables: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        bent = variables.copy()
        for k in np.flatnonzero(self._powers):
            width = _WIDTH * sizes[k]
            if 0 < variables[k] < width:
                share = variables[k] / width
                bent[k] = width * (share**2 * (2 - share)) ** (1 / self._powers[k])
            elif self._undefined[k] and -MARGIN * sizes[k] <= variables[k] < 0:
                bent[k] = 0
        return bent

    def _attainable(self, meter: RuleEvaluator, scales: Scales, instant: Instant) -> np.ndarray:
        """How far the rates could move the variables by then, with the densities at their sizes."""
        duration = min(instant.time, float(scales.diffusion_times.min()))
        values = meter.sizes(scales, duration, duration)
        rates = meter.formula(instant, np.c_[0 * values, np.diag(values)])
        return duration * np.nan_to_num(np.abs(rates), posinf=0).max(axis=1)

    @keeps_last_result
    def _felt_on_this_rank(self, scales: Scales) -> np.ndarray:
        """By variable and level, whether that changes a law as much as the densities' sizes do."""
        own, inventory = self._own, self._own.inventory
        laws: list[tuple[Datum, float | None]] = [
            (inventory.datum("boundary value", value, wall.facets), scales.density[i])
            for wall in own.walls
            for i, value in wall.values.items()
        ]
        laws += [(datum, None) for datum in (*inventory.fluxes, inventory.reaction)]
        felt = np.zeros((len(self._powers), len(_LEVELS)), bool)
        for k, (datum, size) in itertools.product(np.flatnonzero(self._powers).tolist(), laws):
            sample = partial(self._sample, datum, k, scales.instant)
            empty, full = (sample(0 * _LEVELS, share * scales.density) for share in (0, 1))
            change = np.abs(sample(_LEVELS, scales.density) - full)
            reference = np.abs(full - empty) if size is None else size
            felt[k] |= ((change >= reference) & (reference > 0)).any(axis=(0, 2))
        return felt

    def _sample(
        self, datum: Datum, k: int, instant: Instant, levels: np.ndarray, densities: np.ndarray
    ) -> np.ndarray:
        """A datum as (entry, level of variable k, cell), with the other variables as they stand."""
        program, variables = GraphEvaluator(datum.roots), instant.variables
        fields = program.fields_at(datum.points(self._own.basis))
        inputs = {key: values[:, 0] for key, values in fields.items()}
        inputs |= dict(enumerate(densities)) | {TIME: np.float64(instant.time)}
        known = {
            node: levels[:, None] if node.detail == k else variables[node.detail]
            for node in program.nodes
            if node.kind == "variable"
        }
        values = program.values(inputs, known)
        _, *entries = np.broadcast_arrays(levels[:, None], *(values[root] for root in datum.roots))
        return np.array(entries)
