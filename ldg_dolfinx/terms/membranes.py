"""The flux through a membrane."""

import numpy as np

from ..algebra.blocks import Blocks
from ..discrete.discretization import Discretization
from ..discrete.membranes import Sheet
from ..forms.physics import Physics
from ..forms.rounding import rounded
from ..jit.tracing import Formula
from ..symbolic import Expr, entries
from .effect import Effect, SchemeParts
from .faces import Densities, FaceFlux
from .term import MEMBRANES, Point, Term


class MembraneEffect(Effect):
    """Faces through which a law gives the whole flux of some species."""

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        return bool(discretization.sheets)

    def terms(self, scheme: SchemeParts) -> list[Term]:
        sheets = self.discretization.sheets
        return [MembraneFlux(self.discretization, sheet, scheme.densities) for sheet in sheets]


class MembraneFlux(Term):
    account, replayable = MEMBRANES, True

    def __init__(self, own: Discretization, sheet: Sheet, densities: Densities) -> None:
        excluded = own.excluded if own.problem.confine else None
        self._flux = FaceFlux(own, sheet.faces, _law, [sheet.law, densities], excluded=excluded)

    def residual(self, point: Point, ledger: np.ndarray) -> None:
        self._flux.add_moments(point, ledger[MEMBRANES])

    def jacobian(self, point: Point, memo: None, blocks: Blocks) -> None:
        self._flux.add_jacobian(point, blocks)


def _law(
    physics: Physics, law: Formula, densities: Densities, inside: Expr, outside: Expr, V: Expr
) -> list[Expr]:
    sides = densities.seen(inside, V[0, :]), densities.seen(outside, V[1, :])
    flux = rounded(law, physics.ramp, loss=1)(*sides)
    return [physics.weight * entry for entry in entries(flux)]
