"""A user's entropy, recorded once."""

from collections.abc import Sequence

import ufl

from ...formulas.symbolic import Expr, entries
from ...formulas.tracing import Formula
from ...models.entropies import is_separable
from ...models.entropy import Entropy
from .parts import Parts


class TracedEntropy(Entropy):
    """`formulas` are all that its methods can give."""

    def __init__(self, given: Entropy) -> None:
        self._given, self.size, self.signed = given, given.size, given.signed
        self.affine, self.separable = Parts(given), is_separable(given)
        count = self.affine.count
        self._parts = Formula(lambda w: ufl.as_vector(given.parts(w)), self.size)
        self._s, self._gradient = Formula(given.s, count), Formula(given.gradient, count)
        self._hessian = Formula(given.hessian, count)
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
        rows = zip(self.affine.room_terms, self.affine.slopes[self.size :].tolist(), strict=True)
        return [room - sum(-c * rho[i] for i, c in enumerate(row) if c) for room, row in rows]

    def traced_excess(self, held: Sequence[int]) -> Formula:
        """`excess` as a vector, of the parts and of values for the `held` species."""

        def excess(parts: list[Expr], values: list[Expr]) -> Expr:
            gaps = self._given.excess(parts, {i: values[i] for i in held}) if held else {}
            return ufl.as_vector([gaps.get(i, 0) for i in range(self.size)])

        return Formula(excess, self.affine.count, self.size)
