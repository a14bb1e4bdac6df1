"""What moves the densities besides diffusion: the flow, and the membranes. Both schemes use it."""

import numpy as np
import ufl

from ..discrete.discretization import Discretization
from ..discrete.membranes import Sheet
from ..forms.membranes import crossing
from ..forms.physics import Physics
from ..symbolic import Expr
from .face_terms import FaceTerms
from .flow import Density, Flow
from .scheme import Blocks, Scaling


class Transport:
    """The flow carries the one kind of density, and the membranes' laws see the other."""

    def __init__(
        self, discretization: Discretization, carried: Density, seen: Density, *, coupled: bool
    ) -> None:
        physics, self._basis = discretization.physics, discretization.basis
        self._fields, self._volumes = physics.fields, discretization.volumes
        self.flow = Flow(discretization, carried, coupled) if physics.velocities else None
        membranes = [_membrane(physics, sheet, seen) for sheet in discretization.sheets]
        self._terms: dict[str, list[Flow | FaceTerms]] = {}
        if self.flow:
            self._terms["work"] = [self.flow]
        if membranes:
            self._terms["boundary_work"] = [*membranes]

    def __bool__(self) -> bool:
        return bool(self._terms)

    def rates(self) -> np.ndarray:
        """Of the flow's fastest mode, by cell and species."""
        basis = self._basis
        if not self.flow:
            return np.zeros((basis.owned, 1))
        per_speed = (
            (basis.degree + 1) * basis.volumes / self._volumes / basis.diameters[: basis.owned]
        )
        return self.flow.speeds * per_speed[:, None]

    def add_moments(self, X: np.ndarray, W: np.ndarray, moments: np.ndarray) -> dict[str, float]:
        """Add the loss, and return this rank's share of the entropy that it makes, by its name.

        All arrays have ghosts.
        """
        own, rates = slice(self._fields.first), {}
        for name, terms in self._terms.items():
            loss = np.zeros(X.shape)
            for term in terms:
                term.add_moments(X, loss)
            moments += loss
            rates[name] = -float(np.vdot(self._fields.driven(W)[:, own], loss[:, own]))
        return rates

    def add_jacobian(self, X: np.ndarray, scaling: Scaling, blocks: Blocks) -> None:
        for terms in self._terms.values():
            for term in terms:
                term.add_jacobian(X, scaling, blocks)


def _membrane(physics: Physics, sheet: Sheet, density: Density) -> FaceTerms:
    def law(first: list[Expr], second: list[Expr], V: Expr) -> list[Expr]:
        inside, outside = [
            ufl.as_vector(density(X, V[k, :])) for k, X in enumerate((first, second))
        ]
        return [
            physics.weight * f
            for f in crossing(physics, sheet.membrane, inside, outside, physics.normal)
        ]

    return FaceTerms(sheet.faces, physics.size, law, sheet.faces.both_sides(physics.potential))
