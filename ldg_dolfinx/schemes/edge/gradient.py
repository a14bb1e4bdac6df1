"""The LDG gradient of `forms/fluxes.py`, in the form that needs no matrix.

On an affine cell it is the reference cell's own, turned by the inverse Jacobian. Only a curved
cell, or one in which the anisotropy varies, keeps a small matrix.
"""

from functools import cached_property

import basix
import numpy as np

from ...formulas.compiling.native import Struct, lanes, load
from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis, element
from ...mesh.spaces.neighbours import Neighbours, is_box
from ...mesh.spaces.packed import aligned_zeros, in_lanes, in_packs
from ...physics.assembly.matrices import Sides
from ...physics.discretization import Discretization
from ...physics.equations.fluxes import DIRECTIONS

_ROUND_OFF = 1e-12
"""Of a table's entries, and of the change of the geometry within a cell that is affine."""
_PACKS_AT_ONCE = 256
"""Their geometry at all points takes a few megabytes."""


class Gradient:
    """No flux crosses the `closed` faces, and it is the slower side's where one is `faster`.

    Both are by face and species, as for `Operators.sides`.

    cells: (pack, lane), the owned ones and then the ghosts.
    areas: (owned pack, rim point, lane), the weights of the facets' quadrature.
    """

    def __init__(self, own: Discretization, closed: np.ndarray, faster: np.ndarray) -> None:
        self._own, basis, neighbours = own, own.basis, own.neighbours
        self._closed, self._faster = closed, faster
        self._owned = owned = in_packs(basis.cells)
        ghosts = in_packs(np.arange(basis.owned, basis.local, dtype=np.int32))
        self.cells = np.concatenate([owned, ghosts])
        filled = 1 + (np.diff(self.cells, axis=1) > 0).sum(axis=1)
        N, rim = own.equations.size, neighbours.rim[..., 0].size
        self.areas, shares = self._on_facets(closed, faster)
        self.library = load(__file__, "residual.c", SHARES=shares.shape[2], **_macros(own))
        self.record = Struct(
            *(len(owned), len(self.cells), shares.shape[1]),
            _reference(basis, neighbours),
            np.array([basis.constant]),
            self.cells,
            filled.astype(np.int32),
            np.ascontiguousarray(neighbours.cells[owned].mT),
            self._across(),
            shares,
            *self._geometry(),
            aligned_zeros(len(self.cells), N, basis.size),
            aligned_zeros(len(self.cells), N, rim),
        )

    @cached_property
    def sides(self) -> list[Sides]:
        """For the same gradient as a UFL form."""
        return self._own.operators.sides(self._closed, self._faster)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Of minus these coefficients with ghosts, as (owned cell, species, direction, a)."""
        basis = self._own.basis
        found = np.zeros((basis.owned, coefficients.shape[1], basis.dimension, basis.size))
        self.library.gradient(self.record, np.ascontiguousarray(coefficients), found)
        return found

    def _across(self) -> np.ndarray:
        """Where the traces (pack, species, rim point, lane) have each point's other side."""
        basis, neighbours = self._own.basis, self._own.neighbours
        rim = neighbours.rim[..., 0].size
        places = np.arange(basis.local, dtype=np.int32)
        places[basis.owned :] += self._owned.size - basis.owned
        pack, lane = np.divmod(places[neighbours.cells, None], lanes())
        indices = (pack * self._own.equations.size * rim + neighbours.matching) * lanes() + lane
        return np.ascontiguousarray(indices.reshape(basis.local, rim)[self.cells].mT)

    def _on_facets(self, closed: np.ndarray, faster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `areas`, and the share of each jump that is lifted into the cell."""
        own, neighbours, cells = self._own, self._own.neighbours, self._owned.ravel()
        sets = closed.shape[1] if own.basis.comm.allreduce(closed.any() or faster.any()) else 1
        opened = np.stack([~closed[:, :sets]] * 2, axis=1)
        opened = neighbours.by_facet(own.faces, opened)[cells]
        slower = np.stack([-faster[:, :sets], faster[:, :sets]], axis=1)
        slower = neighbours.by_facet(own.faces, slower)[cells]
        facets, points, dimension = neighbours.rim.shape
        areas = np.empty((len(cells), facets, points))
        shares = np.empty((len(cells), sets, facets, points))
        for batch in _batches(len(cells)):
            for facet in range(facets):
                places = neighbours.points(cells[batch], facet)
                areas[batch, facet] = places.weights
                leaving = np.sign(np.array(DIRECTIONS[dimension]) @ places.normal)[:, None]
                sided = slower[batch, facet, :, None]
                share = np.where(sided, sided > 0, 0.5 - (own.space.alpha - 0.5) * leaving)
                shares[batch, :, facet] = share * opened[batch, facet, :, None]
        if (shares == shares[..., :1]).all():  # as on flat facets
            shares = shares[..., :1]
        on_rim = shares.reshape(len(cells), sets, facets * shares.shape[3])
        return in_lanes(areas.reshape(-1, facets * points)), in_lanes(on_rim)

    def _geometry(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `frames`, `slots` and `matrices` of gradient.h."""
        basis, cells, d = self._own.basis, self._owned.ravel(), self._own.basis.dimension
        frames, affine = np.empty((len(cells), d, d)), np.empty(len(cells), bool)
        for batch in _batches(len(cells)):
            points = basis.points(cells[batch])
            jacobians = points.distinct_jacobians()
            frames[batch] = np.linalg.inv(jacobians[:, 0]).mT
            affine[batch] = _is_uniform(jacobians)
            if self._own.root is not None:
                roots = np.moveaxis(points.values_of(self._own.root), -1, 1)
                frames[batch] = roots[:, 0].mT @ frames[batch]
                affine[batch] &= _is_uniform(roots)
        curved = np.flatnonzero(~affine.reshape(-1, lanes()).all(axis=1))
        slots = np.full(len(self._owned), -1, np.int32)
        slots[curved] = np.arange(len(curved))
        width = basis.size + self._own.neighbours.rim[..., 0].size
        matrices = aligned_zeros(len(curved), d * basis.size, width)
        for first in range(0, len(curved), _PACKS_AT_ONCE):
            batch = slice(first, first + _PACKS_AT_ONCE)
            matrices[batch] = in_lanes(self._matrices(self._owned[curved[batch]].ravel()))
        return in_lanes(frames), slots, matrices

    def _matrices(self, cells: np.ndarray) -> np.ndarray:
        """M⁻¹ times −∫∇P·ψ and ∫⟦P⟧ψ·n, as (cell, direction and a, coefficient or rim point)."""
        basis, neighbours, root = self._own.basis, self._own.neighbours, self._own.root
        points = basis.points(cells)
        slopes = basis.element.tabulate(1, basis.rule[0])[1:, ..., 0]
        gradients = np.einsum("cqlk,lqb->ckqb", np.linalg.inv(points.jacobian()), slopes)
        if root is not None:
            gradients = np.einsum("clkq,clqb->ckqb", points.values_of(root), gradients)
        blocks = [-(basis.table * points.weights[:, None, None]) @ gradients]
        for facet, rim in enumerate(neighbours.rim):
            places = neighbours.points(cells, facet)
            normals = places.normal * places.weights[:, None]
            if root is not None:
                normals = np.einsum("clkq,clq->ckq", places.values_of(root), normals)
            blocks.append(basis.tabulate(rim) * normals[:, :, None])
        masses = basis.mass(points.weights)[:, None]
        matrices = np.linalg.solve(masses, np.concatenate(blocks, axis=-1))
        matrices[..., 0] = 0  # the constant has no gradient
        return matrices.reshape(len(cells), basis.dimension * basis.size, -1)


def _batches(count: int) -> list[slice]:
    length = _PACKS_AT_ONCE * lanes()
    return [slice(first, first + length) for first in range(0, count, length)]


def _is_uniform(matrices: np.ndarray) -> np.ndarray:
    """By cell, whether the matrices (cell, point, i, j) are the same at all points."""
    changes = np.abs(matrices - matrices[:, :1]).max(axis=(1, 2, 3))
    return changes <= _ROUND_OFF * np.abs(matrices[:, 0]).max(axis=(1, 2))


def _reference(basis: Basis, neighbours: Neighbours) -> Struct:
    """The `Reference` of transforms.h."""
    cell = basix.CellType.interval if is_box(basis.cell) else basis.cell
    points, weights = reference.quadrature(cell, basis.quadrature_degree)
    functions = element(cell, basis.degree).basix_element
    values, *derivatives = functions.tabulate(1, points)[..., 0]
    slopes = -(values.T * weights) @ np.array(derivatives)
    slopes[np.abs(slopes) < _ROUND_OFF] = 0
    rim = np.array([[0.0], [1.0]]) if is_box(basis.cell) else np.concatenate(neighbours.rim)
    tables = values.T, slopes, functions.tabulate(0, rim)[0, ..., 0], neighbours.reference_normals()
    along_facets = functions.tabulate(0, reference.quadrature(cell, neighbours.degree)[0])
    return Struct(*map(np.ascontiguousarray, (*tables, along_facets[0, ..., 0].T)))


def _macros(own: Discretization) -> dict[str, int]:
    basis, equations, box = own.basis, own.equations, is_box(own.basis.cell)
    facets, facet_points, _ = own.neighbours.rim.shape
    points = basis.table.shape[1]
    return {
        "LANES": lanes(),
        "N": equations.size,
        "PARTS": equations.parts.count,
        "GROUP": equations.structure.edge_group,
        "D": basis.dimension,
        "BOX": int(box),
        "SIZE": basis.size,
        "POINTS": points,
        "LINE": basis.degree + 1 if box else basis.size,
        "LINE_POINTS": round(points ** (1 / basis.dimension)) if box else points,
        "FACET_LINE_POINTS": round(facet_points ** (1 / (basis.dimension - 1))) if box else 0,
        "FACETS": facets,
        "RIM": facets * facet_points,
    }
