"""The numerical fluxes ŵ and q̂ on interior facets, and the linear forms that they define.

Vectors have one entry per species and matrices one row. Nothing depends on which side is "+".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import ufl

from ...formulas.symbolic import Expr

# The paper's direction, turned slightly so that no facet of a usual mesh is parallel to it.
DIRECTIONS = {1: [-1.0], 2: [1.0, 0.9182736455], 3: [1.0, 0.9182736455, 0.8365472910]}


@dataclass(frozen=True)
class NumericalFluxes:
    """`h` is the cell diameter. `root` is L in the anisotropy K = L Lᵀ, if there is one.

    On the facets of `one_sided`, which `dS` then leaves out, ŵ is the value on the "+" side.
    If the species differ in their facets, each has its own in `by_species`.
    """

    n: Expr
    h: Expr
    alpha: Expr
    root: Expr | None
    dx: ufl.Measure
    dS: ufl.Measure
    one_sided: ufl.Measure | None = None
    by_species: Sequence["NumericalFluxes"] = ()

    def average(self, v: Expr, alpha: Expr) -> Expr:
        """{v}_α, with the weight α on the side that the fixed direction leaves."""
        direction = ufl.as_vector(DIRECTIONS[len(self.n)])
        plus = 0.5 + (alpha - 0.5) * ufl.sign(ufl.dot(direction, self.n("+") - self.n("-")))
        return plus * v("+") + (1 - plus) * v("-")

    def h_F(self) -> Expr:
        return ufl.min_value(self.h("+"), self.h("-"))

    def eta_F(self, strength: Expr) -> Expr:
        """The harmonic mean of the two cells' penalties, over h."""
        return 1 / (ufl.avg(1 / strength) * self.h_F())

    def w_hat(self, w: Expr) -> Expr:
        return self.average(w, self.alpha)

    def physical(self, q: Expr) -> Expr:
        """q Lᵀ. With an anisotropy, ζ, σ and q are held in the frame where it is the identity."""
        return q if self.root is None else q * self.root.T

    def b_h(self, w: Expr, psi: Expr) -> ufl.Form:
        """−∫∇w : ψ + Σ_K ∫_∂K (w − ŵ)·ψn: the paper's b_h, integrated by parts.

        In this form a constant w gives zero on curved cells too, whatever the quadrature.
        b_h(λ, q) is −∫q:∇λ + ∫{q}_(1−α) : ⟦λ⟧_N.
        """
        if self.by_species:
            return sum(
                own.b_h(ufl.as_vector([w[i]]), ufl.as_tensor([psi[i, :]]))
                for i, own in enumerate(self.by_species)
            )
        psi = self.physical(psi)
        lifted = sum(ufl.dot(w(K) - self.w_hat(w), psi(K) * self.n(K)) for K in "+-")
        form = -ufl.inner(ufl.grad(w), psi) * self.dx + lifted * self.dS
        if self.one_sided is not None:
            form += ufl.dot(w("-") - w("+"), psi("-") * self.n("-")) * self.one_sided
        return form

    def s_h(self, w: Expr, lam: Expr, strength: Expr) -> ufl.Form:
        """The penalty's share of ∫ q̂ : ⟦λ⟧_N."""
        return self.eta_F(strength) * ufl.dot(ufl.jump(w), ufl.jump(lam)) * self.dS
