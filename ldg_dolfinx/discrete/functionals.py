"""Integrals of users' expressions of the densities, with the medium's weight."""

from collections.abc import Mapping

import numpy as np
import ufl

from ..data.graph import On, walk
from ..data.refinement import Refinement
from ..jit.kernel import Kernel
from ..parallel import total
from ..symbolic import Data, Expr, tensor
from . import reference
from .discretization import Discretization
from .initial import fine_rule
from .points import Points

_FOR_CONTOURS = {1: 64, 2: 8, 3: 3}
"""Subdivisions of each cell where a comparison of densities draws a contour through it."""


class Functionals:
    """The scheme's own quadrature is used where it can be, so that ∫ρ is the mass exactly."""

    def __init__(self, discretization: Discretization, integrands: Mapping[str, Data]) -> None:
        self._physics = physics = discretization.physics
        self._basis, inventory = discretization.basis, discretization.inventory
        basis, shape = self._basis, (physics.size,)

        def weighted(rho: Expr) -> Expr:
            given = {**physics.fields.arguments(rho), "x": physics.x, "t": physics.t}
            terms = [tensor(f"The integral '{k}'", v, (), **given) for k, v in integrands.items()]
            return physics.weight * ufl.as_vector(terms)

        self.datum = inventory.datum("integral", weighted(inventory.state))
        rule = basis.rule
        if any(node.is_test and On.STATE in node.depends for node in walk(self.datum.roots)):
            parts = _FOR_CONTOURS[basis.dimension]
            rule = reference.composite_quadrature(basis.cell, basis.quadrature_degree, parts)
        later = Kernel(lambda w: [weighted(physics.density(w))], shape)
        self._later = later, rule, Refinement(self.datum, basis)
        first = inventory.datum("integral", weighted(physics.start(inventory.state)))
        kernel = Kernel(lambda w: [weighted(physics.start(w))], shape)
        self._first = kernel, fine_rule(basis)[0], Refinement(first, basis)

    def __call__(self, time: float, W: np.ndarray) -> np.ndarray:
        """At t = 0 they are those of the initial datum."""
        basis, (kernel, rule, refinement) = self._basis, self._later if time else self._first
        self._physics.time.value = time

        def by_cell(points: Points) -> np.ndarray:
            (values,) = kernel(points, W[points.cells] @ points.tabulate(basis.element)[0])
            return np.einsum("ciq,cq->ci", values, points.weights)

        sums = np.concatenate([by_cell(points) for points in basis.batches(*rule)])
        if pieces := refinement.pieces(time):
            sums[pieces.cells] = 0
            np.add.at(sums, pieces.cells, by_cell(pieces.quadrature))
        return total(basis.comm, sums.sum(axis=0))
