"""Warning where the densities rest on a point at which A has an infinite slope."""

import numpy as np

from ...base import notices
from ...base.parallel import total
from ...base.thresholds import NOISE
from ...formulas.symbolic import Expr, entries, finite
from ...formulas.tracing import Formula
from ...physics.equations.equations import Equations
from ...physics.equations.rounding import ROOT, rounded
from ...physics.interfaces.state import History
from .observer import ObservedRun, Observer

_NOTABLE = 0.1
"""The share of A that may depend on the rounding. For water that ponds on soil, the rounding then
changes the uptake by about 0.2 %."""


class SteepLaws(Observer):
    """The conductivity of clay halves within 1e-4 of saturation. The flux then depends on digits of
    the density that neither the rounded law nor the estimate of the error in space sees.

    `memory` is whether it has warned.
    """

    name, memory = "steep_laws", False

    def __init__(self, scene: ObservedRun) -> None:
        self._own = own = scene.discretization
        equations, law = own.equations, own.rough.smooth
        self._kernel = None
        has_roots = rounded(law, equations.ramp) is not law
        if has_roots and np.isfinite(equations.parts.ceilings).any():
            self._kernel = equations.kernel(_sensitivity, (equations.size,), of=[law])

    def output(self, history: History) -> None:
        if not self._kernel or self.memory or not history.state.time:
            return
        own, basis, state = self._own, self._own.basis, history.state
        means = basis.integrals(state.U) / own.volumes[:, None]
        values = self._kernel(basis.centres(basis.cells), means[..., None], at=state.instant)
        changes, sizes = total(basis.comm, np.array(values)[..., 0].sum(axis=1))
        shares = np.divide(changes, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        if shares.max() > _NOTABLE:
            self.memory = True
            species = own.equations.names[shares.max(axis=1).argmax()]
            notices.warn(
                f"At t = {state.time:.6g} the densities rest where A is so steep that the flux of "
                f"'{species}' changes by {shares.max():.0%} within the width over which the law "
                "is rounded off. The result may be off by a percent or more. Ask for an "
                "`accuracy`, which narrows that width."
            )


def _sensitivity(equations: Equations, law: Formula, rho: Expr) -> list[Expr]:
    """How much each entry of A changes over the width of a rounded root, and its size."""
    here, near, far = (
        law(entries(share * rho)) for share in (1 - NOISE, 1 - ROOT * equations.ramp, 0.5)
    )
    return [abs(finite(here - near)), abs(finite(here)) + abs(finite(far))]
