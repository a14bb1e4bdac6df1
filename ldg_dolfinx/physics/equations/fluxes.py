"""The numerical fluxes ŵ and q̂ on interior facets, and the bilinear forms that they define.

Vectors have one entry per species and matrices one row. Nothing depends on which side is "+".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import ufl

from ...formulas.symbolic import Expr

DIRECTIONS = {1: [-1.0], 2: [1.0, 0.9182736455], 3: [1.0, 0.9182736455, 0.8365472910]}
"""By dimension, the fixed direction that tells the two sides of a facet apart.

It is the paper's, turned slightly so that no facet of a usual mesh is parallel to it.
"""


@dataclass(frozen=True)
class NumericalFluxes:
    """The LDG fluxes ŵ = {w}_α and q̂ = {q}_(1−α) + η_F ⟦w⟧.

    n, h: the facet's normal and the cell's diameter.
    alpha: the weight α.
    root: L in the anisotropy K = L Lᵀ, if there is one. A curve or a surface always has one, whose
        columns are tangent to it.
    dx, dS: the measures of the cells and of the interior facets.
    one_sided: the measure of the facets on which ŵ is the value on the "+" side, if there are any.
        `dS` then leaves those out.
    by_species: the fluxes of each species, if the species differ in their facets.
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
        """Return {v}_α, which has the weight α on the side that the fixed direction leaves."""
        direction = ufl.as_vector(DIRECTIONS[len(self.n)])
        orientation = ufl.sign(ufl.dot(direction, self.n("+") - self.n("-")))
        plus_weight = 0.5 + (alpha - 0.5) * orientation
        return plus_weight * v("+") + (1 - plus_weight) * v("-")

    def h_F(self) -> Expr:
        """Return the smaller of the two cells' diameters."""
        return ufl.min_value(self.h("+"), self.h("-"))

    def eta_F(self, strength: Expr) -> Expr:
        """Return the harmonic mean of the two cells' `strength` of the penalty, over h_F."""
        return 1 / (ufl.avg(1 / strength) * self.h_F())

    def w_hat(self, w: Expr) -> Expr:
        return self.average(w, self.alpha)

    def physical(self, q: Expr) -> Expr:
        """Return the physical flux q Lᵀ.

        With an anisotropy, ζ, σ and q are held in the frame in which that is the identity.
        """
        return q if self.root is None else q * self.root.T

    def b_h(self, w: Expr, psi: Expr) -> ufl.Form:
        """Return −∫∇w : ψ + Σ_K ∫_∂K (w − ŵ)·ψn: the paper's b_h, integrated by parts.

        In this form a constant w gives zero on curved cells too, whatever the quadrature.
        b_h(λ, q) is −∫q:∇λ + ∫{q}_(1−α) : ⟦λ⟧_N.
        """
        if self.by_species:
            return sum(
                fluxes.b_h(ufl.as_vector([w[i]]), ufl.as_tensor([psi[i, :]]))
                for i, fluxes in enumerate(self.by_species)
            )
        psi = self.physical(psi)
        lifted = sum(ufl.dot(w(K) - self.w_hat(w), psi(K) * self.n(K)) for K in "+-")
        form = -ufl.inner(ufl.grad(w), psi) * self.dx + lifted * self.dS
        if self.one_sided is not None:
            form += ufl.dot(w("-") - w("+"), psi("-") * self.n("-")) * self.one_sided
        return form

    def s_h(self, w: Expr, lam: Expr, strength: Expr) -> ufl.Form:
        """Return ∫ η_F ⟦w⟧·⟦λ⟧, the penalty's share of ∫ q̂ : ⟦λ⟧_N."""
        return self.eta_F(strength) * ufl.dot(ufl.jump(w), ufl.jump(lam)) * self.dS
