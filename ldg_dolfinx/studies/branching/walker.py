"""Steps along a branch, by pseudo-arclength continuation."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...base import signals
from ...base.errors import InputError
from ...base.parallel import any_rank, largest, total
from ...mesh.spaces.reductions import peaks
from ...physics.fields.currents import DIFFERENCE_STEP
from .equations import SteadyEquations
from .factors import MumpsFactors
from .family import Lost
from .member import Member
from .spectrum import Spectra, Spectrum

_MOST_ITERATIONS = 10
"""Newton's method is given up after so many."""
_TOLERANCE = 1e-10
"""It has converged once an update is shorter than this."""
_NOISY = 1e-6
"""Beside a branch point round-off keeps the updates above the tolerance, but below this."""
_LOCATED = 1e-7
"""An event is bracketed to this share of a step."""


class Diverged(Lost):
    """A step has failed, but a shorter one may still succeed."""


@dataclass(frozen=True)
class SteadyPoint:
    """A solution z of the `SteadyEquations`, at this `share` of the parameter's range.

    tangent: the direction of the branch, as a vector of length 1.
    slope: the parameter's entry in it.
    """

    z: np.ndarray
    share: float
    tangent: np.ndarray
    slope: float
    spectrum: Spectrum


class Walker:
    """Finds points of a branch near given ones. All ranks must use it together.

    Lengths are relative to the range of the parameter, and to the state last given to `rescale`.

    along_parameter: the vector in which the parameter's share is 1, and all else is 0.
    """

    def __init__(self, steady: SteadyEquations, start: np.ndarray) -> None:
        self.steady = steady
        self._spectra = Spectra(steady)
        self._comm = steady.comm
        # w has no natural zero, so its size is its distance from the first state's.
        self._origin = 0.0 if steady.family.solves_for_density else steady.coordinates(start)
        self.along_parameter = steady.vector(steady.unknowns(np.zeros(steady.size)), share=1)
        self.rescale(start)

    def rescale(self, z: np.ndarray) -> None:
        """Measure changes relative to this state from here on, where it exceeds the units."""
        family = self.steady.family
        X, y = self.steady.unknowns(z)
        sizes = largest(self._comm, peaks(X - self._origin)) * family.basis.constant
        self._metric = self.steady.metric(np.maximum(family.units, sizes), y)

    def dot(self, first: np.ndarray, second: np.ndarray) -> float:
        """The scalar product that all lengths and angles are taken in."""
        return float(total(self._comm, first @ (self._metric * second)))

    def length(self, vector: np.ndarray) -> float:
        return np.sqrt(self.dot(vector, vector))

    def unit(self, vector: np.ndarray) -> np.ndarray:
        return vector / self.length(vector)

    def corrected(self, guess: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solution in the plane through `guess` with this `normal`, and the tangent there."""
        z = self.steady.cleared(guess)
        last_length = np.inf
        for _ in range(_MOST_ITERATIONS):
            update, tangent = self.linearized(z, normal)
            length = self.length(update)
            if length < _TOLERANCE or last_length / 2 < length < _NOISY:
                if length < last_length / 2:  # Otherwise the update is only round-off.
                    z = z - update
                return z, self.unit(tangent)
            if not length < min(2 * last_length, 1):
                break
            z = z - update
            last_length = length
        raise Diverged("Newton's method fails")

    def linearized(self, z: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What Newton's method subtracts from z within that plane, and a tangent of any length."""
        signals.raise_if_signalled(signals.pending(self._comm))
        steady = self.steady
        residual, derivative = steady.residual(z)
        if any_rank(self._comm, not np.isfinite(residual).all()):
            raise Diverged("the residual is not finite")
        loss, moments = steady.jacobians(z)
        matrix = steady.bordered(loss, moments, column=derivative, row=self._metric * normal)
        with MumpsFactors(matrix) as factors:
            return factors.solve(residual), factors.solve(self.along_parameter)

    def point(
        self, z: np.ndarray, tangent: np.ndarray, neighbour: SteadyPoint | None
    ) -> SteadyPoint:
        """Make a point of a solution. Its modes are sought near those of its `neighbour`."""
        return SteadyPoint(
            z=z,
            share=self.steady.share(z),
            tangent=tangent,
            slope=self.steady.share(tangent),
            spectrum=self._spectra(z, neighbour.spectrum if neighbour else None),
        )

    def between(self, first: SteadyPoint, second: SteadyPoint, s: float) -> SteadyPoint:
        """The point at the fraction s of the way from the first to the second.

        Hermite's guess is close enough to stay on this branch where another crosses it.
        """
        chord = second.z - first.z
        length = self.length(chord)
        bend = (1 - s) * (length * first.tangent - chord) - s * (length * second.tangent - chord)
        z, tangent = self.corrected(first.z + s * chord + s * (1 - s) * bend, normal=chord)
        return self.point(z, tangent, first)

    def located(
        self, first: SteadyPoint, second: SteadyPoint, test: Callable[[SteadyPoint], float]
    ) -> SteadyPoint:
        """The point between the two at which the `test` changes its sign, by Brent's method."""
        from scipy.optimize import brentq  # It is slow to import.

        points = {0.0: first, 1.0: second}

        def test_at(s: float) -> float:
            if s not in points:
                points[s] = self.between(first, second, s)
            return test(points[s])

        with suppress(Lost):  # On a branch point itself the equations are singular.
            brentq(test_at, 0, 1, xtol=_LOCATED, disp=False)
        return min(points.values(), key=lambda point: abs(test(point)))

    def inflows(self, point: SteadyPoint) -> np.ndarray:
        """The rates of inflow at a point, as (boundary entry, species).

        With fields, interpolating or rounding can change that of a majority by more than its value.
        The effect of a Newton update for the point's own problem takes that away.
        """
        steady, family, z = self.steady, self.steady.family, point.z

        def inflows_at(member: Member, z: np.ndarray) -> np.ndarray:
            return member.inflows(member.evaluate(steady.unknowns(z)))

        weighted = [weight * inflows_at(member, z) for member, weight, _ in steady.members(z)]
        interpolated = np.sum(weighted, axis=0)
        if not (interpolated.size and family.equations.fields):
            return interpolated
        with suppress(Lost, InputError):
            loss, moments = steady.jacobians(z)
            with MumpsFactors(steady.bordered(loss, moments)) as factors:
                exact = family.new_member(point.share)
                residual, _ = steady.residual(z, exact)
                update = factors.solve(residual)
                length = self.length(update)
                if length < _NOISY:  # It is not so at a fold.
                    stretch = DIFFERENCE_STEP / max(length, 1e-16)
                    ahead = inflows_at(exact, z - stretch * update)
                    behind = inflows_at(exact, z + stretch * update)
                    return inflows_at(exact, z) + (ahead - behind) / (2 * stretch)
        return interpolated
