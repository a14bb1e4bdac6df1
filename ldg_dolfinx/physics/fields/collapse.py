"""Noticing that attraction has pulled a density into a point."""

import numpy as np
import ufl

from ...base import notices
from ...base.errors import SolveError
from ...formulas.symbolic import Expr, entries, finite
from ..discretization import Discretization
from ..equations.equations import Equations
from ..equations.traced import ZERO
from ..interfaces.state import State

_GROWTH = 4.0
"""A peak must have grown by this factor, since a narrow datum that spreads is no collapse."""
_SHARE_OF_CELL = 0.2
"""A peak is lost once the length over which attraction beats diffusion is this share of a cell."""


class Collapse:
    """Ends a run in which attraction makes a density blow up.

    A mesh stops a blow-up at the width of a cell, and the run would go on as if all were well.
    There is no blow-up on a line, or for species that fill a volume.
    """

    def __init__(self, discretization: Discretization) -> None:
        equations = discretization.equations
        self._basis = discretization.basis
        self._names = equations.names
        is_unbounded = ~equations.parts.shares.any(axis=0)
        self._can_collapse = is_unbounded & equations.fields.charges.any(axis=0)
        self._kernel = None
        if may_blow_up(discretization):
            self._kernel = equations.kernel(_squared_wavenumbers, (equations.size,))
            self._points = self._basis.points(self._basis.cells)

    def check(self, state: State, data_sizes: np.ndarray) -> None:
        """Raise if a peak has outgrown the sizes of the data, and lies within one cell.

        All ranks call it together.
        """
        if self._kernel is None:
            return
        has_grown = self._can_collapse & (state.peaks > _GROWTH * data_sizes)
        if not has_grown.any():
            return
        basis = self._basis
        (squares,) = self._kernel(self._points, basis.at_points(state.W), at=state.instant)
        # As (owned cell, species): the square of the wavenumber times the cell's diameter.
        sharpness = squares.max(axis=2) * has_grown * basis.diameters[: basis.owned, None] ** 2

        # A rank without cells has no candidate. The sum of the ranks' lists joins them.
        sharpest_cells = sharpness.max(axis=1).argsort()[-1:]
        centres = basis.centres(sharpest_cells).x[..., 0].tolist()
        candidates = [
            (sharpness[cell].max(), sharpness[cell].argmax(), centre)
            for cell, centre in zip(sharpest_cells, centres, strict=True)
        ]
        sharpest, i, centre = max(basis.comm.allreduce(candidates))
        if sharpest * _SHARE_OF_CELL**2 > 1:
            raise SolveError(
                f"The solution appears to blow up: by t = {state.time:.6g} attraction has pulled "
                f"'{self._names[i]}' into one cell near {notices.place(centre)}, up to "
                f"{state.peaks[i]:.2e}. Choose an earlier end. If a finer mesh there lets the run "
                "go on much longer, the peak is only narrow."
            )


def may_blow_up(discretization: Discretization) -> bool:
    """Say whether a field attracts, in a body that is more than a line."""
    equations = discretization.equations
    is_line = equations.dimension == 1 and not discretization.domain.symmetry
    return equations.fields.attract and not is_line


def _squared_wavenumbers(equations: Equations, w: Expr) -> list[Expr]:
    """Build the kernel of Jeans's wavenumber squared, by species.

    That is the wavenumber of the shortest wave that grows.
    """
    fields = equations.fields
    rho = equations.density(w)
    squares = [0] * equations.size
    for (k, i), charge in fields.charge_of.items():
        j = fields.first + k
        # This is the species' drift per gradient of the field, over its diffusivity.
        if equations.energies:
            A = equations.A(entries(rho))
            response = finite(A[i, j] / (A[i, i] + ZERO))
        else:
            response = fields.drive_of.get((i, j), 0) * ufl.diff(rho, w)[i, i]
        squares[i] -= response * charge / fields.permittivities[k]
    return [ufl.as_vector(squares)]
