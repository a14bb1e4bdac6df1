"""Noticing that attraction has pulled a density into a point."""

import numpy as np
import ufl

from ...base import notices
from ...base.errors import SolveError
from ...formulas.symbolic import Expr
from ..discretization import Discretization
from ..equations.equations import Equations
from ..interfaces.state import State

_GROWTH = 4.0
"""Of the peak. A narrow datum that spreads is no collapse."""
_CELLS = 0.2
"""A peak is lost once the length over which attraction beats diffusion is this share of a cell."""


class Collapse:
    """A mesh stops a blow-up at the width of a cell, and the run would go on as if all were well.

    There is none on a line, or for species that fill a volume.
    """

    def __init__(self, discretization: Discretization) -> None:
        equations, self._basis = discretization.equations, discretization.basis
        fields, self._species = equations.fields, equations.names
        self._kernel = None
        self._free = ~equations.parts.shares.any(axis=0) & fields.charges.any(axis=0)
        if fields.attract and (equations.dimension > 1 or discretization.domain.symmetry):
            self._kernel = equations.kernel(_wavenumbers, (equations.size,))
            self._points = self._basis.points(self._basis.cells)

    def check(self, state: State, first_sizes: np.ndarray) -> None:
        """Raise if a peak has outgrown the sizes of the data, and lies within one cell."""
        if not (
            self._kernel and (grown := self._free & (state.peaks > _GROWTH * first_sizes)).any()
        ):
            return
        basis = self._basis
        (squares,) = self._kernel(self._points, basis.at_points(state.W), at=state.instant)
        cells = squares.max(axis=2) * grown * basis.diameters[: basis.owned, None] ** 2
        worst = cells.max(axis=1).argsort()[-1:]
        centres = basis.centres(worst).x[..., 0].tolist()
        found = [
            (cells[c].max(), cells[c].argmax(), x) for c, x in zip(worst, centres, strict=True)
        ]
        sharpness, i, centre = max(basis.comm.allreduce(found))
        if sharpness * _CELLS**2 > 1:
            raise SolveError(
                f"The solution appears to blow up: by t = {state.time:.6g} attraction has pulled "
                f"'{self._species[i]}' into one cell near {notices.place(centre)}, up to "
                f"{state.peaks[i]:.2e}. Choose an earlier end. If a finer mesh there lets the run "
                "go on much longer, the peak is only narrow."
            )


def _wavenumbers(equations: Equations, w: Expr) -> list[Expr]:
    """Jeans's, squared: that of the shortest wave that grows."""
    fields, slopes, rows = equations.fields, ufl.diff(equations.density(w), w), [0] * equations.size
    for (i, j), drive in fields.drive_of.items():
        k = j - fields.first
        rows[i] -= drive * fields.charge_of[k, i] * slopes[i, i] / fields.permittivities[k]
    return [ufl.as_vector(rows)]
