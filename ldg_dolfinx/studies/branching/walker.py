"""Steps along a branch, by pseudo-arclength continuation."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...base import signals
from ...base.errors import InputError
from ...base.parallel import any_rank, largest, total
from ...mesh.spaces.reductions import peaks
from ...physics.fields.currents import DIFFERENCE
from .equations import Factors, SteadyEquations
from .family import Lost
from .member import Member
from .spectrum import Spectra, Spectrum

_ITERATIONS = 10
_TOLERANCE = 1e-10
_NOISY = 1e-6
"""Beside a branch point round-off keeps the updates above the tolerance, but below this."""
_LOCATED = 1e-7
"""Of a step: how closely an event is bracketed."""


class Diverged(Lost):
    """A shorter step may still succeed."""


@dataclass(frozen=True)
class SteadyPoint:
    """`tangent` has length 1, and `slope` is its share of the parameter."""

    z: np.ndarray
    share: float
    tangent: np.ndarray
    slope: float
    spectrum: Spectrum


class Walker:
    """Lengths are relative to the range of the parameter, and to the sizes given to `measure`."""

    def __init__(self, steady: SteadyEquations, start: np.ndarray) -> None:
        self.steady, self._spectra, self._comm = steady, Spectra(steady), steady.comm
        # w has no natural zero, so its size is its distance from the first state's.
        self._origin = steady.coordinates(start) * (not steady.family.solves_for_density)
        self.along_parameter = steady.vector(steady.unknowns(np.zeros(steady.size)), 1)
        self.measure(start)

    def measure(self, z: np.ndarray) -> None:
        """From now on, changes are relative to this state, if it is larger than the first."""
        family, (X, y) = self.steady.family, self.steady.unknowns(z)
        sizes = largest(self._comm, peaks(X - self._origin)) * family.basis.constant
        self._metric = self.steady.metric(np.maximum(self.steady.units, sizes), y)

    def dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(total(self._comm, first @ (self._metric * second)))

    def unit(self, vector: np.ndarray) -> np.ndarray:
        return vector / np.sqrt(self.dot(vector, vector))

    def corrected(self, guess: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solution in the plane through `guess` with this `normal`, and the tangent there."""
        z, last = self.steady.cleared(guess), np.inf
        for _ in range(_ITERATIONS):
            update, tangent = self.linearized(z, normal)
            size = np.sqrt(self.dot(update, update))
            if size < _TOLERANCE or last / 2 < size < _NOISY:
                return z - update * (size < last / 2), self.unit(tangent)
            if not size < min(2 * last, 1):
                break
            z, last = z - update, size
        raise Diverged("Newton's method fails")

    def linearized(self, z: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What Newton's method takes from z within that plane, and a tangent."""
        signals.heed(signals.pending(self._comm))
        steady, row = self.steady, self._metric * normal
        residual, column = steady.residual(z)
        if any_rank(self._comm, not np.isfinite(residual).all()):
            raise Diverged("the residual is not finite")
        with Factors(steady.bordered(*steady.jacobians(z), column, row)) as factors:
            return factors.solve(residual), factors.solve(self.along_parameter)

    def inflows(self, point: SteadyPoint) -> np.ndarray:
        """As (boundary entry, species). With fields, interpolating or rounding can change that of a
        majority by more than its value. The effect of an exact Newton update takes that away."""
        steady, family, z = self.steady, self.steady.family, point.z

        def of(member: Member, z: np.ndarray) -> np.ndarray:
            return member.inflows(member.evaluate(steady.unknowns(z)))

        rates = np.sum([weight * of(member, z) for member, weight, _ in steady.members(z)], 0)
        if not (rates.size and family.equations.fields):
            return rates
        with suppress(Lost, InputError), Factors(steady.bordered(*steady.jacobians(z))) as J:
            exact = family.exact(point.share)
            update = J.solve(steady.residual(z, exact)[0])
            if (size := np.sqrt(self.dot(update, update))) < _NOISY:  # not so at a fold
                stretch = DIFFERENCE / max(size, 1e-16)
                ahead, behind = (of(exact, z - sign * stretch * update) for sign in (1, -1))
                return of(exact, z) + (ahead - behind) / (2 * stretch)
        return rates

    def point(self, z: np.ndarray, tangent: np.ndarray, near: SteadyPoint | None) -> SteadyPoint:
        share = self.steady.share
        return SteadyPoint(
            z, share(z), tangent, share(tangent), self._spectra(z, near.spectrum if near else None)
        )

    def between(self, first: SteadyPoint, second: SteadyPoint, share: float) -> SteadyPoint:
        """Hermite's guess is close enough to stay on this branch where another crosses it."""
        chord = second.z - first.z
        length, s = np.sqrt(self.dot(chord, chord)), share
        bends = (1 - s) * (length * first.tangent - chord) - s * (length * second.tangent - chord)
        return self.point(*self.corrected(first.z + s * chord + s * (1 - s) * bends, chord), first)

    def located(
        self, first: SteadyPoint, second: SteadyPoint, test: Callable[[SteadyPoint], float]
    ) -> tuple[float, SteadyPoint]:
        """Where between the two the `test` changes its sign, as a share of the way and a point."""
        from scipy.optimize import brentq  # slow to import

        points = {0.0: first, 1.0: second}

        def value(share: float) -> float:
            if share not in points:
                points[share] = self.between(first, second, share)
            return test(points[share])

        with suppress(Lost):  # on a branch point itself the equations are singular
            brentq(value, 0, 1, xtol=_LOCATED, disp=False)
        best = min(points, key=lambda share: abs(test(points[share])))
        return best, points[best]
