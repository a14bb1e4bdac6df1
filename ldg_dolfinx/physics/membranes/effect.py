"""What membranes add to a run: a term for the flux through each."""

import numpy as np

from ...formulas.symbolic import Expr, entries
from ...formulas.tracing import Formula
from ..assembly.faces import Densities, FaceFlux
from ..discretization import Discretization
from ..equations.equations import Equations
from ..equations.rounding import rounded
from ..interfaces.blocks import Blocks
from ..interfaces.effect import Effect, SchemeParts
from ..interfaces.term import MEMBRANES, Iterate, Term
from .faces import MembraneFaces


class MembraneEffect(Effect):
    """Faces through which a law gives the whole flux of some species."""

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        return bool(discretization.membrane_faces)

    def terms(self, scheme: SchemeParts) -> list[Term]:
        return [
            MembraneFlux(self.discretization, membrane_faces, scheme.densities)
            for membrane_faces in self.discretization.membrane_faces
        ]


class MembraneFlux(Term):
    """The flux through one membrane, from the cells inside it to those outside."""

    account = MEMBRANES
    replayable = True

    def __init__(
        self, discretization: Discretization, membrane_faces: MembraneFaces, densities: Densities
    ) -> None:
        # A confined species neither loses nor gains on the side where it does not exist.
        excluded = discretization.excluded if discretization.problem.confine else None
        self._flux = FaceFlux(
            discretization,
            membrane_faces.faces,
            _outward_fluxes,
            [membrane_faces.law, densities],
            excluded=excluded,
        )

    def residual(self, iterate: Iterate, ledger: np.ndarray) -> None:
        self._flux.add_moments(iterate, ledger[MEMBRANES])

    def jacobian(self, iterate: Iterate, memo: None, blocks: Blocks) -> None:
        self._flux.add_jacobian(iterate, blocks)


def _outward_fluxes(
    equations: Equations, law: Formula, densities: Densities, inside: Expr, outside: Expr, V: Expr
) -> list[Expr]:
    """Return ω times the law, with its jumps rounded off, for a `FaceFlux`."""
    rho_inside = densities.seen(inside, V[0, :])
    rho_outside = densities.seen(outside, V[1, :])
    flux = rounded(law, equations.ramp, loss=1)(rho_inside, rho_outside)
    return [equations.weight * entry for entry in entries(flux)]
