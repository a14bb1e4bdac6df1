"""The values of the integrals, inflows and point values that a rule asks for."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.last_result import keeps_last_result
from ...base.parallel import largest, total
from ...formulas.compiling.kernel import Kernel
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr
from ...formulas.tracing import Formula
from ..discretization import Discretization
from ..equations.equations import Equations
from ..scales.scales import Scales
from ..variables.options import have_rates
from ..walls.facets import facets_of
from .functionals import Functionals
from .rules import Rule
from .sampling import Sampler

_TYPICAL_SHARES = (1, 0.5)
"""A value's size is taken at these shares of a state well inside the admissible set."""


class _Gauge(NamedTuple):
    """Takes one integral or point value.

    by_cell: gives each owned cell's share of the value, from an instant and W.
    kernel: gives the measured expression and the medium's weight, from the densities.
    extent: the value if that expression is 1 everywhere.
    """

    by_cell: Callable[[Instant, np.ndarray], np.ndarray]
    kernel: Kernel
    extent: float


class RuleEvaluator:
    """Takes the values that a rule requests, and evaluates its formula for them.

    All ranks must use it together, and get the same numbers. The *values* are an array with an
    entry for each request, or a single 0 if there is none.

    needs_inflows: whether any request is for an inflow.
    sharing: for each point value, this rank's cells that hold the point.
    """

    def __init__(self, discretization: Discretization, rule: Rule) -> None:
        self._discretization = discretization
        self._requests = rule.requests
        self._count = max(len(rule.requests), 1)
        self._formula = discretization.equations.kernel(_value, (self._count,), of=[rule.formula])
        # These two are by the number of the request.
        self._inflows = {k: r for k, r in enumerate(rule.requests) if r.kind == "inflow"}
        self._gauges: dict[int, _Gauge] = {}
        self.needs_inflows = bool(self._inflows)
        self.sharing: list[np.ndarray] = []
        for k, request in enumerate(rule.requests):
            if request.formula is None:
                continue
            if request.kind == "at":
                sampler = Sampler(discretization.basis, [request.point])
                self.sharing.append(sampler.cells)
                self._gauges[k] = _point_gauge(discretization, request.formula, sampler)
            elif request.boundary < 0:
                self._gauges[k] = _volume_gauge(discretization, request.formula)
            else:
                self._gauges[k] = _boundary_gauge(discretization, request.formula, request.boundary)

    def read(
        self,
        instant: Instant,
        W: np.ndarray,
        inflows: np.ndarray | None,
        extremes: dict[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Return the values, for the state in which w has the coefficients W.

        inflows: the rates as (boundary, species), if the rule needs them.
        extremes: the "lowest" and the "highest" value of each species, if it may ask for those.
        """
        values = np.zeros(self._count)
        if self._gauges:
            sums = [gauge.by_cell(instant, W).sum() for gauge in self._gauges.values()]
            values[list(self._gauges)] = total(self._discretization.basis.comm, sums)
        if extremes:
            for k, request in enumerate(self._requests):
                if request.kind in extremes:
                    values[k] = extremes[request.kind][request.species]
        return values if inflows is None else self.with_inflows(values, inflows)

    def shares(self, instant: Instant, W: np.ndarray, inflows: np.ndarray) -> np.ndarray:
        """Return the cells' shares of the values, as (owned cell, request).

        The `inflows` are (wall, owned cell, species).
        """
        origins = self._discretization.equations.origins
        shares = np.zeros((len(W), self._count))
        for k, gauge in self._gauges.items():
            shares[:, k] = gauge.by_cell(instant, W)
        for k, request in self._inflows.items():
            for wall, rates in zip(self._discretization.walls, inflows, strict=True):
                if wall.entries.get(request.species) == request.boundary:
                    shares[:, k] += origins.oriented_values(rates)[:, request.species]
        return shares

    def with_inflows(self, values: np.ndarray, inflows: np.ndarray) -> np.ndarray:
        """Return the values with these other `inflows`, which are (boundary, species)."""
        values = values.copy()
        for k, request in self._inflows.items():
            values[k] = inflows[request.boundary, request.species]
        return values

    def formula(self, instant: Instant, values: np.ndarray) -> np.ndarray:
        """Evaluate the rule as (entry, column), for several sets of values (request, column)."""
        if instant.rounding:
            # A variable that has a balance must see itself unrounded.
            has_rate = have_rates(self._discretization.problem.variables)
            variables = np.where(has_rate, instant.rounded_variables, instant.variables)
            instant = Instant(instant.time, variables)
        return self._formula(None, values[None], at=instant)[0][0]

    def sizes(self, scales: Scales, tau: float, longest: float = math.inf) -> np.ndarray:
        """Estimate what the values amount to where the densities have their sizes.

        An inflow is taken to fill the domain in the diffusion time, or in the time `longest` if
        that is shorter. But no more than the domain holds flows in during a stage of length `tau`.
        """
        discretization = self._discretization
        sizes = largest(discretization.basis.comm, self._sizes_on_this_rank(scales))
        for k, request in self._inflows.items():
            time = max(tau, min(scales.diffusion_times[request.species], longest))
            sizes[k] = scales.density[request.species] * discretization.volume / time
        return sizes

    @keeps_last_result
    def _sizes_on_this_rank(self, scales: Scales) -> np.ndarray:
        """Estimate the sizes of integrals and point values, from samples at the cells' centres."""
        basis = self._discretization.basis
        centres = basis.centres(basis.cells, len(_TYPICAL_SHARES))
        states = np.outer(scales.inner_state[: len(scales.density)], _TYPICAL_SHARES)
        rho = np.broadcast_to(states, (basis.owned, *states.shape))
        sizes = np.zeros(self._count)
        for k, gauge in self._gauges.items():
            samples, _ = gauge.kernel(centres, rho, at=scales.instant)
            sizes[k] = np.nan_to_num(np.abs(samples), posinf=0).max(initial=0) * gauge.extent
        return sizes


def _point_gauge(discretization: Discretization, formula: Formula, sampler: Sampler) -> _Gauge:
    """Make the gauge of an expression's value at the sampler's only point."""
    kernel = _kernel_of(discretization.equations, formula)

    def by_cell(instant: Instant, W: np.ndarray) -> np.ndarray:
        (rho,) = sampler.stored(discretization, instant, W)
        return sampler.shares(kernel, rho, instant)

    return _Gauge(by_cell, kernel, extent=1.0)


def _volume_gauge(discretization: Discretization, formula: Formula) -> _Gauge:
    """Make the gauge of an expression's integral over the domain."""
    kernel = _kernel_of(discretization.equations, formula)
    functionals = Functionals(discretization, formula)

    def by_cell(instant: Instant, W: np.ndarray) -> np.ndarray:
        return functionals.by_cell(instant, W)[:, 0]

    return _Gauge(by_cell, kernel, extent=discretization.volume)


def _boundary_gauge(discretization: Discretization, formula: Formula, index: int) -> _Gauge:
    """Make the gauge of an expression's integral over the problem's boundary of this index."""
    equations, basis = discretization.equations, discretization.basis
    kernel = _kernel_of(equations, formula)
    boundary = discretization.problem.boundaries[index]
    points = basis.facet_points(facets_of(equations, discretization.domain, basis, boundary))
    table = points.tabulate(basis.element)[0]
    any_densities = np.ones((len(table), equations.size, table.shape[-1]))
    _, medium_weight = kernel(points, any_densities, at=discretization.initial_instant)
    weights = points.weights * medium_weight

    def by_cell(instant: Instant, W: np.ndarray) -> np.ndarray:
        rho = discretization.densities(instant, points, W[points.cells] @ table)
        by_facet = (kernel(points, rho, at=instant)[0] * weights).sum(axis=1)
        return np.bincount(points.cells, by_facet, basis.owned)

    return _Gauge(by_cell, kernel, extent=float(total(basis.comm, weights.sum())))


def _kernel_of(equations: Equations, formula: Formula) -> Kernel:
    return equations.kernel(_expression_and_weight, (equations.size,), of=[formula])


def _expression_and_weight(equations: Equations, formula: Formula, rho: Expr) -> list[Expr]:
    return [formula(rho), equations.weight]


def _value(_: Equations, formula: Formula, values: Expr) -> list[Expr]:
    return [formula(values)]
