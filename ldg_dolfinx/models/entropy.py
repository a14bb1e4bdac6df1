"""What the method needs to know about an entropy."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import ufl

from ..formulas.symbolic import Expr, entries

type Parts = Sequence[Expr]
"""The densities of a state, followed by its complements."""


class Entropy(ABC):
    """A convex entropy density s of `size` species, and the inverse u of its gradient.

    Write `s` and `u` in UFL; s' and s'' follow by differentiation. The methods work on a list
    of *parts*: the densities, followed by any `complements`, such as a solvent's fraction.
    A state is admissible where all parts are positive, except the `signed` ones.
    """

    size: int
    signed: tuple[int, ...] = ()

    @abstractmethod
    def s(self, parts: Parts) -> Expr:
        """The entropy density. It should be finite on the edge of the admissible set too."""

    @abstractmethod
    def u(self, w: Parts) -> list[Expr]:
        """The densities that belong to the entropy variables w."""

    def complements(self, rho: Parts) -> list[Expr]:
        """Affine functions of the densities that must stay positive, besides the densities."""
        return []

    def parts(self, w: Parts) -> list[Expr]:
        """All parts in terms of w. Override it where `complements` would lose digits."""
        return self.complete(self.u(w))

    def gradient(self, parts: Parts) -> Expr:
        """s', as a vector."""
        # The chain rule uses the complements as given. 1 − Σρ would lose a small one's digits.
        rho = ufl.variable(ufl.as_vector(parts[: self.size]))
        all_parts = ufl.variable(ufl.as_vector(parts))
        parts_by_rho = ufl.diff(ufl.as_vector(self.complete(entries(rho))), rho)
        s_by_parts = ufl.diff(self.s(entries(all_parts)), all_parts)
        return ufl.dot(s_by_parts, parts_by_rho)

    def hessian(self, parts: Parts) -> Expr:
        """s'', as a matrix."""
        rho = ufl.variable(ufl.as_vector(parts[: self.size]))
        return ufl.diff(self.gradient(self.complete(entries(rho))), rho)

    def excess(self, parts: Parts, values: Mapping[int, Expr]) -> dict[int, Expr]:
        """How far w lies above the entropy variables that give some species these densities.

        The `values` and the result are by the species' indices. Only half the way is taken, and the
        result doubled. That is exact to first order, and finite for values on the edge of the
        admissible set.
        """
        rho = parts[: self.size]
        halfway = self.complete([(r + values.get(i, r)) / 2 for i, r in enumerate(rho)])
        difference = self.gradient(parts) - self.gradient(halfway)
        return {i: 2 * difference[i] for i in values}

    def complete(self, rho: Parts) -> list[Expr]:
        """The parts of a state given by its densities."""
        return [*rho, *self.complements(rho)]
