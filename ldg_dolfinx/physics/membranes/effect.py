"""The flux through a membrane."""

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
        membrane_faces = self.discretization.membrane_faces
        return [
            MembraneFlux(self.discretization, sheet, scheme.densities) for sheet in membrane_faces
        ]


class MembraneFlux(Term):
    account, replayable = MEMBRANES, True

    def __init__(self, own: Discretization, sheet: MembraneFaces, densities: Densities) -> None:
        excluded = own.excluded if own.problem.confine else None
        self._flux = FaceFlux(own, sheet.faces, _law, [sheet.law, densities], excluded=excluded)

    def residual(self, point: Iterate, ledger: np.ndarray) -> None:
        self._flux.add_moments(point, ledger[MEMBRANES])

    def jacobian(self, point: Iterate, memo: None, blocks: Blocks) -> None:
        self._flux.add_jacobian(point, blocks)


def _law(
    equations: Equations, law: Formula, densities: Densities, inside: Expr, outside: Expr, V: Expr
) -> list[Expr]:
    sides = densities.seen(inside, V[0, :]), densities.seen(outside, V[1, :])
    flux = rounded(law, equations.ramp, loss=1)(*sides)
    return [equations.weight * entry for entry in entries(flux)]
