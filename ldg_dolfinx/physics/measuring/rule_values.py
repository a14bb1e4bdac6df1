"""The values of the integrals, inflows and point values that a rule asks for."""

import math
from collections.abc import Callable

import numpy as np

from ...base.last_result import keeps_last_result
from ...base.parallel import largest, total
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr
from ...formulas.tracing import Formula
from ..discretization import Discretization
from ..equations.equations import Equations
from ..scales.scales import Scales
from ..variables.options import have_rates
from ..walls.facets import facets_of
from .functionals import Functionals
from .rules import Request, Rule
from .sampling import Sampler

type Reader = Callable[[Instant, np.ndarray], np.ndarray]
"""From an instant and W to each owned cell's share of a value."""


class RuleEvaluator:
    """All ranks must use it together, and get the same numbers.

    sharing: for each point value, this rank's cells that hold the point.
    """

    def __init__(self, own: Discretization, rule: Rule) -> None:
        self._own, self._requests, equations = own, rule.requests, own.equations
        self.needs_inflows = any(request.kind == "inflow" for request in rule.requests)
        self._count = max(len(rule.requests), 1)
        self._formula = equations.kernel(_value, (self._count,), of=[rule.formula])
        self._kernels = {
            k: equations.kernel(_weighted, (equations.size,), of=[request.formula])
            for k, request in enumerate(rule.requests)
            if request.formula
        }
        self._extents: dict[int, float] = {}
        self.sharing: list[np.ndarray] = []
        self._readers = {k: self._reader(k, rule.requests[k]) for k in self._kernels}

    def read(
        self,
        instant: Instant,
        W: np.ndarray,
        inflows: np.ndarray | None,
        extremes: dict[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """`inflows` is by boundary and species."""
        values = np.zeros(self._count)
        if self._readers:
            sums = [reader(instant, W).sum() for reader in self._readers.values()]
            values[list(self._readers)] = total(self._own.basis.comm, sums)
        for k, request in enumerate(self._requests):
            if extremes and request.kind in extremes:
                values[k] = extremes[request.kind][request.species]
        return values if inflows is None else self.with_inflows(values, inflows)

    def shares(self, instant: Instant, W: np.ndarray, inflows: np.ndarray) -> np.ndarray:
        """The values as (owned cell, request), from `inflows` as (wall, cell, species)."""
        shares = np.zeros((len(W), self._count))
        for k, request in enumerate(self._requests):
            if k in self._readers:
                shares[:, k] = self._readers[k](instant, W)
            for wall, rates in zip(self._own.walls, inflows, strict=True):
                if (
                    request.kind == "inflow"
                    and wall.entries.get(request.species) == request.boundary
                ):
                    shares[:, k] += self._own.equations.origins.oriented_values(rates)[
                        :, request.species
                    ]
        return shares

    def with_inflows(self, values: np.ndarray, inflows: np.ndarray) -> np.ndarray:
        values = values.copy()
        for k, request in enumerate(self._requests):
            if request.kind == "inflow":
                values[k] = inflows[request.boundary, request.species]
        return values

    def formula(self, instant: Instant, values: np.ndarray) -> np.ndarray:
        """The rule's entries, for a column of values each."""
        if instant.rounding:  # a variable with a balance must see itself unrounded
            differential = have_rates(self._own.problem.variables)
            seen = np.where(differential, instant.rounded_variables, instant.variables)
            instant = Instant(instant.time, seen)
        return self._formula(None, values[None], at=instant)[0][0]

    def sizes(self, scales: Scales, tau: float, longest: float = math.inf) -> np.ndarray:
        """What the values amount to where the densities have their sizes. In a long step, no more
        flows in than the domain holds, and that takes the `longest` time at most."""
        sizes = largest(self._own.basis.comm, self._typical_on_this_rank(scales))
        for k, request in enumerate(self._requests):
            if request.kind == "inflow":
                time = max(tau, min(scales.diffusion_times[request.species], longest))
                sizes[k] = scales.density[request.species] * self._own.volume / time
        return sizes

    @keeps_last_result
    def _typical_on_this_rank(self, scales: Scales) -> np.ndarray:
        basis, sizes = self._own.basis, np.zeros(self._count)
        centres = basis.centres(basis.cells, 2)
        rho = np.outer(scales.inner_state[: len(scales.density)], [1, 0.5])
        for k, kernel in self._kernels.items():
            values = kernel(
                centres, np.broadcast_to(rho, (basis.owned, *rho.shape)), at=scales.instant
            )
            sizes[k] = np.nan_to_num(np.abs(values[0]), posinf=0).max(initial=0) * self._extents[k]
        return sizes

    def _reader(self, k: int, request: Request) -> Reader:
        own, basis, kernel, formula = self._own, self._own.basis, self._kernels[k], request.formula
        assert formula
        if request.kind == "at":
            sampler, self._extents[k] = Sampler(basis, [request.point]), 1.0
            self.sharing.append(sampler.cells)

            def sample(instant: Instant, W: np.ndarray) -> np.ndarray:
                (rho,) = sampler.stored(own, instant, W)
                return sampler.shares(kernel, rho, instant)

            return sample
        if request.boundary < 0:
            integrate, self._extents[k] = Functionals(own, formula), own.volume
            return lambda instant, W: integrate.by_cell(instant, W)[:, 0]
        boundary = own.problem.boundaries[request.boundary]
        points = basis.facet_points(facets_of(own.equations, own.domain, basis, boundary))
        table = points.tabulate(basis.element)[0]
        ones = np.ones((len(table), own.equations.size, table.shape[-1]))
        weights = points.weights * kernel(points, ones, at=own.initial_instant)[1]
        self._extents[k] = float(total(basis.comm, weights.sum()))

        def over_wall(instant: Instant, W: np.ndarray) -> np.ndarray:
            rho = own.densities(instant, points, W[points.cells] @ table)
            sums = (kernel(points, rho, at=instant)[0] * weights).sum(axis=1)
            return np.bincount(points.cells, sums, basis.owned)

        return over_wall


def _value(_: Equations, formula: Formula, values: Expr) -> list[Expr]:
    return [formula(values)]


def _weighted(equations: Equations, formula: Formula, rho: Expr) -> list[Expr]:
    return [formula(rho), equations.weight]
