"""Integrals of users' expressions of the densities, with the medium's weight."""

from collections.abc import Mapping

import numpy as np
import ufl

from ..data.graph import On, walk
from ..data.refinement import Refinement
from ..forms.physics import Physics
from ..jit.instant import Instant
from ..jit.tracing import Formula
from ..parallel import total
from ..spaces import reference
from ..spaces.points import Points
from ..symbolic import Data, Expr, entries, tensor
from .discretization import Discretization
from .initial import fine_rule

_FOR_CONTOURS = {1: 64, 2: 8, 3: 3}
"""Subdivisions of each cell where a comparison of densities draws a contour through it."""


def integrand(physics: Physics, integrands: Mapping[str, Data]) -> Formula:
    def weighted(rho: list[Expr]) -> Expr:
        given = {**physics.fields.arguments(ufl.as_vector(rho)), "x": physics.x, "t": physics.t}
        terms = [tensor(f"The integral '{k}'", v, (), **given) for k, v in integrands.items()]
        return physics.weight * ufl.as_vector(terms)

    return Formula(weighted, physics.size)


class Functionals:
    """The scheme's own quadrature is used where it can be, so that ∫ρ is the mass exactly.

    With `moduli`, those of the integrands are integrated.
    """

    def __init__(
        self,
        discretization: Discretization,
        integrands: Mapping[str, Data] | Formula,
        *,
        moduli: bool = False,
    ) -> None:
        physics, self._basis = discretization.physics, discretization.basis
        basis, initial = self._basis, discretization.initial.formula
        if isinstance(integrands, Formula):
            later = integrands.like(physics.weight * ufl.as_vector([integrands.expression]))
        else:
            later = integrand(physics, integrands)
        later = later.like(abs(later.expression)) if moduli else later
        first = Formula(lambda w: later(entries(physics.fields.joined(initial(), w))), physics.size)
        data = [discretization.inventory.datum("integral", f.expression) for f in (first, later)]
        rule = basis.rule
        if any(node.is_test and On.STATE in node.depends for node in walk(data[1].roots)):
            parts = _FOR_CONTOURS[basis.dimension]
            rule = reference.composite_quadrature(basis.cell, basis.quadrature_degree, parts)
        kernel = physics.kernel(lambda _, f, w: [f(w)], (physics.size,), of=[first])
        self._first = kernel, fine_rule(basis)[0], Refinement(data[0], basis)
        kernel = physics.kernel(
            lambda physics, f, w: [f(physics.density(w))],
            (physics.size,),
            of=[later],
        )
        self._later = kernel, rule, Refinement(data[1], basis)
        self._batches = list(basis.batches(*basis.rule))

    def __call__(self, instant: Instant, W: np.ndarray) -> np.ndarray:
        """At t = 0 they are those of the initial datum."""
        return total(self._basis.comm, self.by_cell(instant, W).sum(axis=0))

    def by_cell(self, instant: Instant, W: np.ndarray) -> np.ndarray:
        basis, (kernel, rule, refinement) = (
            self._basis,
            self._later if instant.time else self._first,
        )

        def summed(points: Points, w: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.vecdot(kernel(points, w, at=instant)[0], weights[:, None])

        def anywhere(points: Points) -> np.ndarray:
            w = W[points.cells] @ points.tabulate(basis.element)[0]
            return summed(points, w, points.weights)

        if rule is basis.rule:  # variables measure in each iteration, so nothing is made anew
            parts = [
                summed(points, basis.at_points(W[points.cells]), basis.weights[points.cells])
                for points in self._batches
            ]
        else:
            parts = [anywhere(points) for points in basis.batches(*rule)]
        sums = np.concatenate(parts)
        if pieces := refinement.pieces(instant.time):
            sums[pieces.cells] = 0
            np.add.at(sums, pieces.cells, anywhere(pieces.quadrature))
        return sums
