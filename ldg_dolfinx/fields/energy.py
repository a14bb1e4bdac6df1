"""The fields' share of the entropy."""

import numpy as np
import ufl

from ..discrete.discretization import Discretization
from ..forms.structure import reads
from ..forms.walls import Wall
from ..jit.kernel import Kernel, symbol
from ..symbolic import Expr, entries

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
"""For a wall's flux as a function of the field. They are exact up to degree 9."""


class Energy:
    """strength · max over φ of [∫Qφ − ½∫(ε|∇φ|² + κφ²) + ∫Γ(φ)], with Γ' a wall's flux.

    Q is the whole charge. The derivative in ρ is the potential that ρ feels. At the maximum,
    the energy is ½∫Qφ, less half the walls' charge times their values, plus ∫(Γ − φΓ'/2).
    """

    def __init__(self, discretization: Discretization) -> None:
        self._physics, basis = discretization.physics, discretization.basis
        self._fields, self._walls = self._physics.fields, []
        for wall in discretization.walls:
            points = basis.facet_points(wall.facets)
            kernel = Kernel(lambda w, wall=wall: [self._on_wall(wall, w)], (self._physics.size,))
            self._walls.append((kernel, points, points.tabulate(basis.element)[0]))

    def __call__(self, W: np.ndarray, U: np.ndarray, load: np.ndarray, held: np.ndarray) -> float:
        """This rank's share. `held` is ∫ value · inflow over the walls that have a value."""
        fields, N = self._fields, self._fields.first
        charge = fields.charges @ U + load[:, N:]
        energies = (np.einsum("cka,cka->k", charge, W[:, N:]) - held[N:]) / 2
        for kernel, points, table in self._walls:
            (values,) = kernel(points, W[points.cells] @ table)
            energies += np.einsum("fkq,fq->k", values, points.weights)
        return float(fields.strengths @ energies)

    def _on_wall(self, wall: Wall, w: Expr) -> Expr:
        state = entries(self._physics.density(w))

        def flux(j: int, share: float) -> Expr:
            scaled = [share * value if i == j else value for i, value in enumerate(state)]
            return wall.supply(ufl.as_vector(scaled))[j]

        def energy(j: int) -> Expr:
            rule = zip(((1 + _NODES) / 2).tolist(), (_WEIGHTS / 2).tolist(), strict=True)
            return state[j] * (sum(c * flux(j, share) for share, c in rule) - flux(j, 1) / 2)

        own = range(self._fields.first, len(state))
        return ufl.as_vector([0 if j in wall.values else energy(j) for j in own])


def pumps_energy(discretization: Discretization) -> bool:
    """Whether the fields' data vary in time or with other unknowns, or a membrane holds one.

    That does work on the fields, which the entropy does not count.
    """
    physics, N = discretization.physics, discretization.physics.fields.first
    state = [symbol(()) for _ in range(physics.size)]
    data = [(j, physics.source[j]) for j in range(N, physics.size)]
    for wall in discretization.walls:
        supply = wall.supply(ufl.as_vector(state))
        data += [(j, wall.values.get(j, supply[j])) for j in range(N, physics.size)]
    crossed = {name for membrane in physics.problem.membranes for name in membrane.flux}
    return bool(crossed & set(physics.fields.names)) or any(
        reads(datum, [*state, physics.time]) - {j} for j, datum in data
    )
