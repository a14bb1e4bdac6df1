"""A user's entropy, whose methods are called once and kept as formulas."""

from collections.abc import Sequence

import ufl

from ...formulas.symbolic import Expr, entries
from ...formulas.tracing import Formula
from ...models.entropies import is_separable
from ...models.entropy import Entropy
from .parts import Parts


class TracedEntropy(Entropy):
    """An entropy that answers from the recorded formulas of an `original` one.

    affine_parts: its parts, as affine functions of the densities.
    separable: whether it is a sum of one term for each species.
    formulas: all that its methods can give, for the problem's signature.
    """

    def __init__(self, original: Entropy) -> None:
        self._original = original
        self.size = original.size
        self.signed = original.signed
        self.affine_parts = Parts(original)
        self.separable = is_separable(original)
        count = self.affine_parts.count
        self._parts = Formula(lambda w: ufl.as_vector(original.parts(w)), self.size)
        self._s = Formula(original.s, count)
        self._gradient = Formula(original.gradient, count)
        self._hessian = Formula(original.hessian, count)
        self.formulas = self._parts, self._s, self._gradient, self._hessian

    def s(self, parts: Sequence[Expr]) -> Expr:
        return self._s(parts)

    def u(self, w: Sequence[Expr]) -> list[Expr]:
        return self.parts(w)[: self.size]

    def parts(self, w: Sequence[Expr]) -> list[Expr]:
        return entries(self._parts(w))

    def gradient(self, parts: Sequence[Expr]) -> Expr:
        return self._gradient(parts)

    def hessian(self, parts: Sequence[Expr]) -> Expr:
        return self._hessian(parts)

    def complements(self, rho: Sequence[Expr]) -> list[Expr]:
        """Return each complement as its room, less what the species take of it."""
        rooms = self.affine_parts.room_terms
        slopes = self.affine_parts.slopes[self.size :].tolist()
        return [
            room - sum(-slope * rho[i] for i, slope in enumerate(row) if slope)
            for room, row in zip(rooms, slopes, strict=True)
        ]

    def traced_excess(self, held: Sequence[int]) -> Formula:
        """Record `Entropy.excess` for a wall that gives values to the `held` species.

        The formula takes the parts and a value for each species. It is 0 for those not held.
        """

        def excess(parts: list[Expr], values: list[Expr]) -> Expr:
            gaps = self._original.excess(parts, {i: values[i] for i in held}) if held else {}
            return ufl.as_vector([gaps.get(i, 0) for i in range(self.size)])

        return Formula(excess, self.affine_parts.count, self.size)
