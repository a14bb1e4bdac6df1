"""The flux that keeps the cells' means admissible.

A polynomial undershoots beside a front. Where a part's mean falls below SHARE of its magnitude in
the neighbours, they make up the difference, the richest first. Anywhere else the flux is zero.
A wall counts as a neighbour that is as rich as its outflow is strong.
"""

from dataclasses import dataclass

import numpy as np

from ..discrete.basis import Basis
from ..parallel import total
from ..systems.scheme import Blocks, Scaling
from .constants import NOISE, ONSET, ROUND_OFF, SHARE
from .parts import Parts


@dataclass(frozen=True)
class Demands:
    """One entry for each part that a cell draws through a face. `cells` is (taker, giver or −1).

    `fluxes` are by species, and so are their `slopes` in that part's mean. `stiffness` tells in
    powers of two how far each is switched on.
    """

    keys: np.ndarray
    cells: np.ndarray
    parts: np.ndarray
    fluxes: np.ndarray
    slopes: np.ndarray
    stiffness: np.ndarray


class Barrier:
    """`cells` is (face, side), and `walled` lists the cells that have a boundary condition.

    `averages` gives each cell's mean. Arrays by cell include the ghosts.
    """

    def __init__(
        self,
        basis: Basis,
        cells: np.ndarray,
        walled: np.ndarray,
        parts: Parts,
        averages: np.ndarray,
    ) -> None:
        self._basis, self._walled, self._parts, self._averages = basis, walled, parts, averages
        typical = total(basis.comm, basis.volumes.sum()) / basis.cell_map.size_global
        self._most = NOISE * typical / basis.with_ghosts(basis.volumes[:, None])
        # Each face from both sides, then the walls, as cells that follow the ghosts.
        walls = np.c_[walled, basis.local + np.arange(len(walled))]
        self._links = np.concatenate([cells, cells[:, ::-1], walls])
        self._entries = (self._links[:, :1] * parts.count + np.arange(parts.count)).ravel()

    def rescale(self, faces: np.ndarray, cells: np.ndarray, sizes: np.ndarray) -> None:
        """Take the conductances of the faces and across the cells, by species."""
        conductances = np.concatenate([faces, faces, cells[self._walled]])
        parts = self._parts
        shared = (conductances[:, None] * (parts.shares != 0)).max(axis=2)
        conductances = np.concatenate([conductances, shared], axis=1)
        self._rates, walls = conductances / SHARE, conductances[2 * len(faces) :]
        self._per_flux = np.where(walls > 0, 1 / (self._basis.constant * walls), 0)
        self._open = (self._rates > 0) & parts.bounded
        self._sizes = parts.sizes(sizes)
        self.ease(0)

    def demands(self, P: np.ndarray, means: np.ndarray, inflow: np.ndarray) -> Demands:
        """`means` are the parts of the stored means, and `inflow` is the walls' moments."""
        basis, parts = self._basis, self._parts
        offered, around = self._offers(P, means, inflow)
        levels = SHARE * np.sqrt(around)
        lacking = levels - (means + self._slack).ravel()

        keys = np.flatnonzero((lacking[self._entries] > 0) & (offered > 0))
        (faces, drawn), entries = np.divmod(keys, parts.count), self._entries[keys]
        cells = np.where(self._links[faces] < basis.local, self._links[faces], -1)
        if len(parts.room):
            movable = np.maximum(means[cells[:, 0]], 0) * (self._rates[faces] > 0)
            directions = parts.directions(movable)[np.arange(len(keys)), drawn]
        else:
            directions = parts.slopes[drawn]
        rates = basis.constant * self._rates[faces, drawn] * offered[keys] / around[entries]
        rates, lacking, levels = rates[:, None] * directions, lacking[entries], levels[entries]
        # It sets in quadratically, or Newton's method would circle round the kink. Below zero it
        # is stiffer again by 1/SHARE, so that no undershoot gets far.
        onset, beyond = np.minimum(lacking / levels, 1), np.maximum(lacking - levels, 0)
        fluxes = (ONSET * onset**2 * levels / 2 + beyond / SHARE)[:, None] * rates
        onset = np.where(beyond > 0, 1 / SHARE, ONSET * onset)
        return Demands(keys, cells, drawn, fluxes, onset[:, None] * rates, np.frexp(onset)[1])

    def ease(self, share: float) -> None:
        """Let means fall this share of their size below the edge, but no more mass than NOISE.

        Between cells that diffusion crosses many times in a step, it undoes what the barrier
        moves, and Newton's method may circle for the sake of an undershoot that does not matter.
        """
        self._slack = np.maximum(np.minimum(share, self._most), ROUND_OFF) * self._sizes

    def restrained(self, X: np.ndarray, update: np.ndarray) -> np.ndarray:
        """A mean that crosses the edge stops just beyond it, where the barrier can be seen."""
        parts, rows, slack = self._parts, self._averages[: len(X)], self._slack[: len(X)]
        before, after = (parts.of(np.einsum("cia,ca->ci", P, rows)) for P in (X, X + update))
        overshoot = np.minimum(after + 3 * slack, 0) * (before > -2 * slack) * parts.bounded
        if not overshoot.any():
            return update
        update, directions = update.copy(), parts.directions(np.maximum(after, 0))
        update[..., 0] -= np.einsum("cj,cji->ci", overshoot, directions) / self._basis.constant
        return update

    def _offers(
        self, P: np.ndarray, means: np.ndarray, inflow: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The giver's squared magnitude by link and part, and the sum by taker and part."""
        basis, parts = self._basis, self._parts
        rough = parts.slopes @ P[..., 1:] if len(parts.room) else P[..., 1:]
        squares = np.maximum(means, 0) ** 2 + basis.constant**2 * np.einsum(
            "cja,cja->cj", rough, rough
        )
        lost = np.minimum(inflow[self._walled, :, 0] @ parts.slopes.T, 0) * self._per_flux
        offered = (np.concatenate([squares, lost**2])[self._links[:, 1]] * self._open).ravel()
        around = np.bincount(self._entries, offered, means.size).reshape(means.shape)
        return offered, basis.with_ghosts(basis.sum_ghosts(around)).ravel()

    def add_moments(self, demands: Demands, moments: np.ndarray) -> None:
        """What the cells lose to each other."""
        inner = demands.cells[:, 1] >= 0
        np.add.at(moments[..., 0], demands.cells[inner], demands.fluxes[inner, None] * [[-1], [1]])

    def from_walls(self, demands: Demands) -> np.ndarray:
        """The moments of what the walls give back, on the owned cells."""
        moments = np.zeros((self._basis.owned, self._parts.species, self._basis.size))
        outer = demands.cells[:, 1] < 0
        np.add.at(moments[..., 0], demands.cells[outer, 0], demands.fluxes[outer])
        return moments

    def add_jacobian(self, demands: Demands, scaling: Scaling, blocks: Blocks) -> None:
        """Only in the taker's mean. All else acts SHARE times more weakly."""
        takers, size = demands.cells[:, :1], self._basis.size
        slopes = self._parts.slopes[demands.parts, :, None] * self._averages[takers]
        values = np.zeros((len(takers), 2, self._parts.species, size, 1, *slopes.shape[1:]))
        values[:, 0, :, 0, 0] = demands.slopes[..., None, None] * slopes[:, None]
        values[:, 1] = -values[:, 0]
        blocks.add(demands.cells, takers, scaling.of(values))
