"""Warning where the densities rest on a point at which A has an infinite slope."""

import numpy as np

from ...base import notices
from ...base.parallel import total
from ...formulas.symbolic import Expr, entries, finite
from ...formulas.tracing import Formula
from ...physics.equations.equations import Equations
from ...physics.equations.rounding import ROOT, rounded
from ...physics.interfaces.state import History
from .observer import ObservedRun, Observer

_NOTABLE = 0.1
"""The share of A that may depend on the rounding. For water that ponds on soil, the rounding then
changes the uptake by about 0.2 %."""
_OFF_THE_POINT = 1e-10
"""A is taken at densities that are smaller by this share, and so not on the steep point itself."""


class SteepLaws(Observer):
    """It warns, once, if much of A changes within the width over which a root is rounded off.

    For example, the conductivity of clay halves within 1e-4 of saturation. The flux then depends on
    digits of the density that neither the rounded law nor the estimate of the error in space sees.

    memory: whether it has warned.
    """

    name = "steep_laws"
    memory = False

    def __init__(self, run: ObservedRun) -> None:
        self._discretization = run.discretization
        equations = run.discretization.equations
        law = run.discretization.rough.smooth
        has_roots = rounded(law, equations.ramp) is not law
        self._kernel = None
        if has_roots and np.isfinite(equations.parts.ceilings).any():
            self._kernel = equations.kernel(_sensitivity, (equations.size,), of=[law])

    def output(self, history: History) -> None:
        state = history.state
        if not self._kernel or self.memory or state.time == 0:
            return
        basis = self._discretization.basis
        means = basis.integrals(state.U) / self._discretization.volumes[:, None]
        values = self._kernel(basis.centres(basis.cells), means[..., None], at=state.instant)
        # These are summed over the cells, and have the shape of A.
        changes, sizes = total(basis.comm, np.array(values)[..., 0].sum(axis=1))
        shares = np.divide(changes, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        if shares.max() > _NOTABLE:
            self.memory = True
            species = self._discretization.equations.names[shares.max(axis=1).argmax()]
            notices.warn(
                f"At t = {state.time:.6g} the densities rest where A is so steep that the flux of "
                f"'{species}' changes by {shares.max():.0%} within the width over which the law "
                "is rounded off. The result may be off by a percent or more. Ask for an "
                "`accuracy`, which narrows that width."
            )


def _sensitivity(equations: Equations, law: Formula, rho: Expr) -> list[Expr]:
    """How much each entry of A changes over the width of a rounded root, and its size."""
    at_rho = law(entries((1 - _OFF_THE_POINT) * rho))
    one_width_below = law(entries((1 - ROOT * equations.ramp) * rho))
    at_half = law(entries(0.5 * rho))
    return [abs(finite(at_rho - one_width_below)), abs(finite(at_rho)) + abs(finite(at_half))]
