"""Faces at which the medium jumps: the potential, or a species' diffusivity."""

import numpy as np
import ufl

from ..discrete.discretization import Discretization
from ..discrete.faces import Faces
from ..jit.kernel import Kernel
from ..symbolic import Expr, entries
from ..systems.scheme import Blocks, Scaling
from .constants import CONTACT, JUMP, ONE_SIDED


def faster_sides(faces: Faces, diffusivities: np.ndarray) -> np.ndarray:
    """By face and species, 1 or −1 if the first or the second cell is far faster, else 0."""
    first, second = diffusivities[faces.cells.T]
    return (first > ONE_SIDED * second).astype(int) - (second > ONE_SIDED * first)


class Contacts:
    """Where the potential jumps, so does P, and no gradient may be taken across the face.

    The flux there is a large conductance times the jump of u(w − V̄), with the mean potential V̄.
    """

    def __init__(self, discretization: Discretization, scale: np.ndarray) -> None:
        physics, faces = discretization.physics, discretization.faces
        V, self._free = (
            faces.both_sides(physics.potential),
            physics.fields.stored & ~discretization.closed,
        )
        self.closed = (np.abs(V[:, 0] - V[:, 1]) > JUMP * scale[:, None]).any(axis=(1, 2))
        self._cells, self._weights = faces.cells[self.closed], faces.weights[self.closed]
        self._signs = np.array([1.0, -1.0])[:, None, None]
        self._tables = faces.tables[faces.views[self.closed]]
        self._mean = V[self.closed].mean(axis=1, keepdims=True)

        def densities(w: Expr) -> list[Expr]:
            u = ufl.as_vector(physics.entropy.u(entries(w)))
            return [u, ufl.diff(u, w)]

        self._kernel = Kernel(densities, (physics.size,))

    def rescale(self, conductivities: np.ndarray) -> None:
        """They are by face and species."""
        self._rates = (
            CONTACT * (conductivities * self._free)[self.closed, :, None] * self._weights[:, None]
        )

    def add_moments(self, W: np.ndarray, moments: np.ndarray) -> None:
        u, _ = self._traces(W)
        flux = self._rates * (u[:, 0] - u[:, 1])
        np.add.at(moments, self._cells, self._signs * flux[:, None] @ self._tables.mT)

    def add_jacobian(self, W: np.ndarray, dW: np.ndarray, scaling: Scaling, blocks: Blocks) -> None:
        tests = self._signs * self._tables
        slopes = np.einsum("fiq,ftilq,ftcq->ftiqlc", self._rates, self._traces(W)[1], tests)
        slopes = np.einsum("ftiqlc,ftlcjb->ftiqjb", slopes, dW[self._cells])
        values = np.einsum("fsaq,ftiqjb->fsiatjb", tests, slopes)
        blocks.add(self._cells, self._cells, scaling.of(values))

    def _traces(self, W: np.ndarray) -> list[np.ndarray]:
        w = W[self._cells] @ self._tables - self._mean
        found = self._kernel(None, w.reshape(-1, *w.shape[2:]))
        return [values.reshape(len(w), 2, *values.shape[1:]) for values in found]
