"""The Kirchhoff transform Φ(s) = ∫a of a rough term a(s) b of A, and its argument s = ρⱼ − c."""

import math
from collections.abc import Iterable

import numpy as np
import ufl

from ...base.last_result import keeps_last_result
from ...base.parallel import largest, total
from ...base.thresholds import HYSTERESIS
from ...formulas.graphs.antiderivative import Antiderivative
from ...formulas.symbolic import Expr, entries, finite
from ...formulas.tracing import Formula, reads
from ...mesh.spaces.points import Points
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from .iterate import EdgeIterate

_OFF_CENTRE = 0.01
"""With a shift, the `centre` of the `Antiderivative` lies this share of the size from 0, on the
side where s mostly is. It decides from which side Φ approaches a pole."""


class KirchhoffTransform:
    """The antiderivative Φ of the rough term of this `number`, and its shift c.

    Values of P are (cell or facet, species, point). `centres` are those of all cells, with ghosts.

    has_shift: whether there is one. Otherwise c is 0.
    columns: the species that s depends on, with j first.
    """

    def __init__(self, discretization: Discretization, number: int, centres: Points) -> None:
        self._discretization = discretization
        self._number = number
        self._term = term = discretization.rough.terms[number]
        self._centres = centres
        self.has_shift = term.shift is not None
        self.columns = [term.column]
        if self.has_shift:
            N = discretization.equations.size
            shift = Formula(lambda _: term.shift, N)
            self._kernel = discretization.equations.kernel(_shift_and_slopes, (N,), of=[shift])
            self.columns += sorted(reads(term.shift))

    def shift(self, points: Points, P: np.ndarray, settings: np.ndarray) -> np.ndarray:
        """Return c for the values of P at these points, as (cell or facet, point)."""
        if not self.has_shift:
            return np.zeros((len(P), P.shape[2]))
        return self._kernel(points, P, at=settings)[0]

    def shift_slopes(self, points: Points, P: np.ndarray, settings: np.ndarray) -> np.ndarray:
        """Return ∂c/∂ρ for the values of P at these points, in their shape."""
        if not self.has_shift:
            return np.zeros(P.shape)
        return self._kernel(points, P, at=settings)[1]

    def antiderivative(
        self, iterate: EdgeIterate, wall_values: Iterable[np.ndarray]
    ) -> Antiderivative:
        """Return Φ for the iterate's stage. All ranks must call this together.

        `wall_values` has those of ρⱼ on each wall that gives any. Without a shift, Φ turns linear
        before a pole that they and the means are still far from, since P may overshoot.
        """
        if self.has_shift:
            return self._shifted_antiderivative(*self._size_and_sign(iterate))
        sizes = iterate.context.scales.density
        Phi = self._discretization.rough.integrals(sizes)[self._number]
        if not len(Phi.poles):
            return Phi
        highest = iterate.frozen_means.stored[:, self._term.column].max(initial=-np.inf)
        for values in wall_values:
            highest = values.max(initial=highest)
        return Phi.short_of_poles(float(largest(self._discretization.basis.comm, highest)))

    def _size_and_sign(self, iterate: EdgeIterate) -> tuple[float, float]:
        """Return the size of s and the sign of its sum over the cells, at the start of the stage.

        The size is rounded up to a power of HYSTERESIS, so that Φ is seldom made anew.
        """
        basis, j = self._discretization.basis, self._term.column
        means = iterate.frozen_means.stored[..., None]
        s = means[:, j] - self.shift(self._centres, means, iterate.settings)
        s = s[: basis.owned]
        largest_s = float(largest(basis.comm, np.abs(s).max(initial=0)))
        size = max(iterate.context.scales.density[j], largest_s)
        sign = float(np.sign(total(basis.comm, s.sum())))
        return HYSTERESIS ** math.ceil(math.log(size, HYSTERESIS)), sign

    @keeps_last_result
    def _shifted_antiderivative(self, size: float, sign: float) -> Antiderivative:
        # In a term with a shift, s is the input that follows the last density.
        index_of_s = self._discretization.equations.size
        ends = np.array(-HYSTERESIS * size), np.array(HYSTERESIS * size)
        return Antiderivative(self._term.a, index_of_s, size, ends, sign * _OFF_CENTRE * size)


def _shift_and_slopes(equations: Equations, shift: Formula, P: Expr) -> list[Expr]:
    """Build the kernel of c and ∂c/∂ρ."""
    return [shift(entries(P)), finite(ufl.diff(shift(entries(P)), P))]
