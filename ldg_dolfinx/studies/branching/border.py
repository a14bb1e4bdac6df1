"""The variables' rows and columns in the steady equations' Jacobian, by central differences.

A cell's share in a measured value depends on a few cells only. So all cells of one colour, of which
no share sees two, are changed at once.
"""

from itertools import count, product

import numpy as np
from scipy.sparse import csr_array

from ...base.parallel import total
from ...physics.interfaces.term import Evaluation
from .member import Member, Unknowns

_STEP = 1e-6
"""Of the units. The error is then that of round-off, about 1e-10."""
_SIGNS = (1, -1)


class Border:
    """Slopes are per unit: `units` of the coordinates by species, and `sizes` of the variables."""

    def __init__(self, first: Member, units: np.ndarray, sizes: np.ndarray) -> None:
        self._basis, self._units, self._sizes = first.operator.basis, units, sizes
        self._seen = _seen_by(first)
        self._colours = _colours(self._seen)
        self._owned = slice(*self._basis.cell_map.local_range)

    def columns(self, member: Member, at: Unknowns) -> list[np.ndarray]:
        """Of the loss, the moments and the formulas, with the variable as the last axis."""
        columns = []
        for step, size in zip(np.eye(len(at.y)), self._sizes, strict=True):
            share = _STEP * max(1, abs(step @ at.y) / size)
            ends = []
            for sign in _SIGNS:
                found = member.evaluate(at._replace(y=at.y + sign * share * size * step))
                ends.append((found.loss, found.U, member.formulas(found)))
            columns.append([(a - b) / (2 * share) for a, b in zip(*ends, strict=True)])
        return [np.stack(parts, axis=-1) for parts in zip(*columns, strict=True)]

    def rows(self, member: Member, at: Unknowns) -> np.ndarray:
        """Of the formulas, as (variable, coordinate on any rank)."""
        comm, colours = self._basis.comm, self._colours
        weights = self._formula_slopes(member, member.evaluate(at))
        rows = np.zeros((len(colours), *at.X.shape[1:], len(at.y)))
        for colour, (i, a) in product(range(colours.max() + 1), np.ndindex(at.X.shape[1:])):
            step = np.zeros(at.X.shape)
            step[colours[self._owned] == colour, i, a] = _STEP * self._units[i]
            ahead, behind = (
                member.shares(member.evaluate(at._replace(X=at.X + sign * step))) for sign in _SIGNS
            )
            changes = np.concatenate(comm.allgather((ahead - behind) @ weights.T / (2 * _STEP)))
            rows[colours == colour, i, a] = (self._seen.T @ changes)[colours == colour]
        return rows.reshape(-1, len(at.y)).T

    def _formula_slopes(self, member: Member, found: Evaluation) -> np.ndarray:
        """As (variable, measured value)."""
        meter, instant, scales = member.meter, found.iterate.context.instant, member.context.scales
        assert meter
        values = total(self._basis.comm, member.shares(found).sum(axis=0))
        sizes = np.maximum(meter.sizes(scales, 0.0), np.abs(values))
        steps = _STEP * np.where(sizes > 0, sizes, 1)
        ahead, behind = (
            meter.formula(instant, values[:, None] + sign * np.diag(steps)) for sign in _SIGNS
        )
        return (ahead - behind) / (2 * steps)


def _seen_by(member: Member) -> csr_array:
    """By global numbers, 1 where the shares of the row's cell depend on the column's."""
    own, meter = member.discretization, member.meter
    assert meter
    basis, comm = own.basis, own.basis.comm
    cells = np.arange(basis.cell_map.size_global)

    def gathered(local: np.ndarray) -> np.ndarray:
        numbers = basis.cell_map.local_to_global(local.ravel().astype(np.int32))
        return np.concatenate(comm.allgather(numbers.reshape(local.shape)))

    pairs = [np.c_[cells, cells]]
    pairs += [np.array(list(product(gathered(held), repeat=2))) for held in meter.sharing]
    if meter.needs_inflows:
        faces = gathered(own.faces.cells)
        faces = np.concatenate([faces, faces[:, ::-1]])
        pairs.append(faces[np.isin(faces[:, 0], gathered(member.operator.diffusion.walls.cells))])
    rows, columns = np.unique(np.concatenate(pairs), axis=0).T
    return csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(cells),) * 2)


def _colours(seen: csr_array) -> np.ndarray:
    conflicts, colours = csr_array(seen.T @ seen), np.full(seen.shape[0], -1)
    for cell, others in enumerate(np.split(conflicts.indices, conflicts.indptr[1:-1])):
        colours[cell] = next(colour for colour in count() if colour not in colours[others])
    return colours
