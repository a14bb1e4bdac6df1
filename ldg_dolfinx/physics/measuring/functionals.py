"""Integrals of users' expressions of the densities, with the medium's weight."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import ufl

from ...base.parallel import total
from ...formulas.compiling.kernel import Kernel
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
from .rules import user_arguments

_PARTS_FOR_CONTOURS = {1: 64, 2: 8, 3: 3}
"""By dimension, the parts along each axis into which the cells are divided if an integrand compares
densities. Such a test draws a contour through the cells."""


def integrand(equations: Equations, integrands: Mapping[str, Data]) -> Formula:
    """Trace the user's integrands, times the medium's weight, as one vector of the state."""

    def weighted(rho: list[Expr]) -> Expr:
        arguments = user_arguments(equations, rho)
        terms = [
            tensor(f"The integral '{name}'", data, (), **arguments)
            for name, data in integrands.items()
        ]
        return equations.weight * ufl.as_vector(terms)

    return Formula(weighted, equations.size)


class _Integration(NamedTuple):
    """How some integrands are integrated.

    kernel: gives their values from those of w.
    rule: the quadrature for whole cells.
    refinement: subdivides the cells in which they are narrow, or jump, with the position.
    """

    kernel: Kernel
    rule: reference.Rule
    refinement: Refinement


class Functionals:
    """Integrates expressions of the densities over the domain. All ranks call it together.

    The scheme's own quadrature is used where it can be, so that ∫ρ is the mass exactly. At t = 0
    the densities are the initial datum itself.

    integrands: the user's, by name, or a single one that is already traced, without the weight.
    moduli: whether to integrate their absolute values instead.
    """

    def __init__(
        self,
        discretization: Discretization,
        integrands: Mapping[str, Data] | Formula,
        *,
        moduli: bool = False,
    ) -> None:
        equations = discretization.equations
        if isinstance(integrands, Formula):
            formula = integrands.like(equations.weight * ufl.as_vector([integrands.expression]))
        else:
            formula = integrand(equations, integrands)
        if moduli:
            formula = formula.like(abs(formula.expression))
        self._basis = discretization.basis
        self._of_datum = _integration_of_datum(discretization, formula)
        self._of_solution = _integration_of_solution(discretization, formula)
        # Variables measure in each of Newton's iterations, so these points are made only once.
        self._batches = list(self._basis.batches(*self._basis.rule))

    def __call__(self, instant: Instant, W: np.ndarray) -> np.ndarray:
        """Return the integrals, for the state in which w has the coefficients W."""
        return total(self._basis.comm, self.by_cell(instant, W).sum(axis=0))

    def by_cell(self, instant: Instant, W: np.ndarray) -> np.ndarray:
        """Return the cells' shares of the integrals, as (owned cell, integrand)."""
        basis = self._basis
        kernel, rule, refinement = self._of_solution if instant.time else self._of_datum

        def integrate(points: Points, w: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return np.vecdot(kernel(points, w, at=instant)[0], weights[:, None])

        def integrate_at_other_points(points: Points) -> np.ndarray:
            w = W[points.cells] @ points.tabulate(basis.element)[0]
            return integrate(points, w, points.weights)

        if rule is basis.rule:
            by_batch = [
                integrate(points, basis.at_points(W[points.cells]), basis.weights[points.cells])
                for points in self._batches
            ]
        else:
            by_batch = [integrate_at_other_points(points) for points in basis.batches(*rule)]
        integrals = np.concatenate(by_batch)

        pieces = refinement.pieces(instant.time)
        if pieces:
            integrals[pieces.cells] = 0
            np.add.at(integrals, pieces.cells, integrate_at_other_points(pieces.quadrature))
        return integrals


def _integration_of_datum(discretization: Discretization, formula: Formula) -> _Integration:
    """Prepare the integrals at t = 0, where only the fields are taken from w."""
    equations, basis = discretization.equations, discretization.basis
    initial = discretization.initial.formula
    of_w = Formula(
        lambda w: formula(entries(equations.fields.joined(initial(), w))), equations.size
    )
    kernel = equations.kernel(lambda _, f, w: [f(w)], (equations.size,), of=[of_w])
    datum = discretization.inventory.datum("integral", of_w.expression)
    rule, _ = fine_rule(basis)
    return _Integration(kernel, rule, Refinement(datum, basis))


def _integration_of_solution(discretization: Discretization, formula: Formula) -> _Integration:
    """Prepare the integrals after t = 0, where the densities are u(w)."""
    equations, basis = discretization.equations, discretization.basis
    kernel = equations.kernel(
        lambda equations, f, w: [f(equations.density(w))], (equations.size,), of=[formula]
    )
    datum = discretization.inventory.datum("integral", formula.expression)
    rule = basis.rule
    if any(node.is_test and On.STATE in node.depends for node in walk(datum.roots)):
        parts = _PARTS_FOR_CONTOURS[basis.dimension]
        rule = reference.composite_quadrature(basis.cell, basis.quadrature_degree, parts)
    return _Integration(kernel, rule, Refinement(datum, basis))
