"""What ties the fields' equations to the species': the first instant, and a mean that is free."""

import numpy as np
import ufl

from ..discrete.discretization import Discretization
from ..discrete.scales import Scales
from ..errors import InputError, LdgError, SolveError
from ..forms.structure import reads
from ..jit.kernel import Kernel, symbol
from ..parallel import largest, total
from ..symbolic import entries
from ..systems.scheme import Blocks, Evaluation, Scaling
from ..systems.system import Stage

_NEUTRAL = 1e-4
"""A net charge below this share of all charge is the quadrature's, and is spread evenly."""


class Constraints:
    """A field *floats* if nothing sets its level. Then its mean is 0, or the exact solution's.

    Unless it `pins` such a field, the Jacobian is singular, and its owner must hold the mean.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._physics = physics = discretization.physics
        self._basis, self._fields = discretization.basis, physics.fields
        self.floating = _floating(discretization) if self._fields else np.zeros(0, int)
        self.pins = True
        if len(self.floating):
            basis = self._basis
            self._points = basis.points(basis.cells)
            self._weights = Kernel(lambda: [physics.weight])(self._points)[0] * basis.weights
            self._weights /= total(basis.comm, self._weights.sum())
            self._shares = basis.moments(self._weights)
            self._exact = None if physics.exact is None else Kernel(lambda: [physics.exact])
            self._pinned = basis.cells[basis.mesh.topology.original_cell_index[: basis.owned] == 0]

    def residual(self, stage: Stage, found: Evaluation, scales: Scales) -> np.ndarray:
        """The stage's, adjusted."""
        residual = stage.residual(found.U, found.loss, scales)
        self.adjust(stage, residual, scales)
        return residual

    def adjust(self, stage: Stage, residual: np.ndarray, scales: Scales) -> None:
        """Change a residual in place, so that the fields' equations have a solution."""
        if not (stage.instant or len(self.floating)):
            return
        fields, N = self._fields, self._fields.first
        # The fields' residual once the species' own equations hold.
        final = residual.copy()
        final[:, N:] += scales.field_times[:, None] * (fields.charges @ residual)
        if stage.instant:
            residual[:, :N], residual[:, N:] = 0, final[:, N:]
        if len(self.floating):
            net = total(self._basis.comm, self._basis.masses(final))[self.floating]
            residual[:, self.floating] -= net[:, None] * self._shares[:, None]

    def add_jacobian(self, stiffness: np.ndarray, scaling: Scaling, blocks: Blocks) -> None:
        """Hold the mean in one cell. `levelled` then moves the whole field to its mean."""
        if len(self.floating) and self.pins:
            basis, cells, own = self._basis, self._pinned, self.floating
            values = np.zeros((len(cells), len(own), basis.size, basis.size))
            values[..., 0, 0] = stiffness[cells][:, own] * (scaling.rows * scaling.columns)[own]
            blocks.add(cells[:, None], cells[:, None], values, pairs=np.c_[own, own])

    def levelled(self, X: np.ndarray, update: np.ndarray) -> np.ndarray:
        if not len(self.floating):
            return update
        sums = np.einsum("cia,ca->i", X + update, self._shares)
        if self._exact:
            sums -= np.einsum("ciq,cq->i", self._exact(self._points)[0], self._weights)
        update = update.copy()
        means = total(self._basis.comm, sums)[self.floating]
        update[:, self.floating, 0] -= means / self._basis.constant
        return update

    def require_neutral(self, found: Evaluation, load: np.ndarray, t: float) -> None:
        """`load` has the fixed charges."""
        basis, fields = self._basis, self._fields
        for j in self.floating.tolist():
            charges = fields.charges[j - fields.first, :, None] * found.U
            terms = basis.integrals(
                np.concatenate([charges, load[:, [j]], found.inflow[:, [j]]], 1)
            )
            net, whole = total(basis.comm, [terms.sum(), np.abs(terms).sum()])
            if abs(net) > _NEUTRAL * whole:
                kind: type[LdgError] = SolveError if t else InputError
                raise kind(
                    f"At t = {t:.6g} the field '{fields.names[j - fields.first]}' has a net charge "
                    f"of {net:.4g}, walls included. Without a boundary value or screening it "
                    "needs none: balance the charge with fixed_charge, or give it a boundary value."
                )


def _floating(discretization: Discretization) -> np.ndarray:
    physics, basis = discretization.physics, discretization.basis
    kernel, N = Kernel(lambda: [ufl.as_vector(physics.fields.screenings)]), physics.fields.first
    screenings = [
        np.abs(kernel(p)[0]).max(axis=(0, 2), initial=0) for p in basis.batches(*basis.rule)
    ]
    held = set((N + np.flatnonzero(largest(basis.comm, np.max(screenings, axis=0)))).tolist())
    state = [symbol(()) for _ in range(physics.size)]
    for wall in discretization.walls:
        fluxes = entries(wall.given_flux(ufl.as_vector(state)))
        held |= {*wall.values, *(j for j in wall.fluxes if j in reads(fluxes[j], state))}
    return np.array([j for j in range(N, physics.size) if j not in held], dtype=int)
