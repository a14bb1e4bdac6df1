"""Faces at which the medium jumps: the potential, or a species' diffusivity."""

from dataclasses import replace

import numpy as np
import ufl

from ..discrete.faces import Faces
from ..forms.fluxes import Fluxes
from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..symbolic import Expr, entries
from ..systems.scheme import Blocks, Scaling
from .constants import CONTACT, JUMP, ONE_SIDED


def faster_sides(faces: Faces, diffusivities: np.ndarray) -> np.ndarray:
    """By face and species, 1 or −1 if the first or the second cell is far faster, else 0."""
    first, second = diffusivities[faces.cells.T]
    return (first > ONE_SIDED * second).astype(int) - (second > ONE_SIDED * first)


def fluxes_by_species(
    plain: Fluxes, faces: Faces, faster: np.ndarray, closed: np.ndarray
) -> list[Fluxes]:
    """No flux crosses the `closed` faces, and q̂ is the slower side's where one is `faster`.

    Both are by face and species.
    """
    domains = []
    for i, sides in enumerate(faster.T):
        ordered = np.where((sides < 0)[:, None, None], faces.sides[:, ::-1], faces.sides)
        for k, chosen in enumerate((sides == 0, sides != 0)):
            domains.append((2 * i + k, ordered[chosen & ~closed[:, i]].ravel()))
    dS = plain.dS.reconstruct(subdomain_data=domains)
    return [replace(plain, dS=dS(2 * i), one_sided=dS(2 * i + 1)) for i in range(faster.shape[1])]


class Contacts:
    """Where the potential jumps, so does P, and no gradient may be taken across the face.

    The flux there is a large conductance times the jump of u(w − V̄), with the mean potential V̄.
    """

    def __init__(self, physics: Physics, faces: Faces, scale: np.ndarray) -> None:
        V, self._stored = faces.both_sides(physics.potential), physics.fields.stored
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
            CONTACT * (conductivities * self._stored)[self.closed, :, None] * self._weights[:, None]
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
