"""Integrals of users' expressions of the densities, with the medium's weight."""

from collections.abc import Mapping

import numpy as np
import ufl

from ...base.parallel import total
from ...formulas.graphs.graph import On, walk
from ...formulas.instant import Instant
from ...formulas.symbolic import Data, Expr, entries, tensor
from ...formulas.tracing import Formula
from ...mesh.spaces import reference
from ...mesh.spaces.points import Points
from ..data.initial import fine_rule
from ..data.refinement import Refinement
from ..discretization import Discretization
from ..equations.equations import Equations

_FOR_CONTOURS = {1: 64, 2: 8, 3: 3}
"""Subdivisions of each cell where a comparison of densities draws a contour through it."""


def integrand(equations: Equations, integrands: Mapping[str, Data]) -> Formula:
    def weighted(rho: list[Expr]) -> Expr:
        given = {
            **equations.fields.arguments(ufl.as_vector(rho)),
            "x": equations.x,
            "t": equations.t,
        }
        terms = [tensor(f"The integral '{k}'", v, (), **given) for k, v in integrands.items()]
        return equations.weight * ufl.as_vector(terms)

    return Formula(weighted, equations.size)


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
        equations, self._basis = discretization.equations, discretization.basis
        basis, initial = self._basis, discretization.initial.formula
        if isinstance(integrands, Formula):
            later = integrands.like(equations.weight * ufl.as_vector([integrands.expression]))
        else:
            later = integrand(equations, integrands)
        later = later.like(abs(later.expression)) if moduli else later
        first = Formula(
            lambda w: later(entries(equations.fields.joined(initial(), w))), equations.size
        )
        data = [discretization.inventory.datum("integral", f.expression) for f in (first, later)]
        rule = basis.rule
        if any(node.is_test and On.STATE in node.depends for node in walk(data[1].roots)):
            parts = _FOR_CONTOURS[basis.dimension]
            rule = reference.composite_quadrature(basis.cell, basis.quadrature_degree, parts)
        kernel = equations.kernel(lambda _, f, w: [f(w)], (equations.size,), of=[first])
        self._first = kernel, fine_rule(basis)[0], Refinement(data[0], basis)
        kernel = equations.kernel(
            lambda equations, f, w: [f(equations.density(w))],
            (equations.size,),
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
