"""The LDG gradient of physics/equations/fluxes.py, in the form that needs no matrix.

In each cell, σ is −∇P plus the *lifting* of the cell's share of the jumps ⟦P⟧ on its faces. That is
the polynomial whose moments against each ψ are ∫ share ⟦P⟧ ψ·n over those faces.

On an affine cell this is the reference cell's gradient, turned by the inverse Jacobian. The basis
is orthonormal there, so no mass matrix is inverted. Only a curved cell, or one in which the
anisotropy varies, keeps a small matrix. This file builds the arrays, and gradient.h applies them.
A cell's *rim* is the points of the quadrature on all of its facets.
"""

from functools import cached_property

import basix
import numpy as np

from ...formulas.compiling.native import Library, Struct, lanes, load
from ...mesh.spaces import reference
from ...mesh.spaces.basis import Basis, element
from ...mesh.spaces.neighbours import Neighbours, is_box
from ...mesh.spaces.packed import aligned_zeros, in_lanes, in_packs
from ...mesh.spaces.points import inverse
from ...physics.assembly.matrices import Sides
from ...physics.discretization import Discretization
from ...physics.equations.fluxes import DIRECTIONS

_TABLE_ROUND_OFF = 1e-12
"""Smaller entries of the reference cell's derivative are zeros of the exact one."""

_GEOMETRY_ROUND_OFF = 1e-12
"""A cell is affine if its geometry changes by less than this share within it."""

_PACKS_AT_ONCE = 256
"""The geometry of so many packs at all points takes a few megabytes."""


class Gradient:
    """The LDG gradient of a polynomial's negative. All ranks must make it together.

    No flux crosses the `closed` faces, and the flux is the slower side's where one is `faster`.
    Both are by face and species, as for `FormMatrices.sides`.

    cells: (pack, lane), the owned ones and then the ghosts.
    rim_weights: (owned pack, rim point, lane), those of the facets' quadrature.
    library: residual.c, compiled for this problem's sizes.
    record: the `Gradient` of gradient.h.
    """

    def __init__(
        self, discretization: Discretization, closed: np.ndarray, faster: np.ndarray
    ) -> None:
        self._discretization = discretization
        self._basis = basis = discretization.basis
        self._neighbours = neighbours = discretization.neighbours
        self._closed = closed
        self._faster = faster
        facets, facet_points, _ = neighbours.rim.shape
        self._rim_size = facets * facet_points

        self._owned_packs = in_packs(basis.cells)
        ghost_packs = in_packs(np.arange(basis.owned, basis.local, dtype=np.int32))
        self.cells = np.concatenate([self._owned_packs, ghost_packs])
        # The cells of a pack ascend, until spare lanes repeat the last.
        used_lanes = 1 + (np.diff(self.cells, axis=1) > 0).sum(axis=1)

        self.rim_weights, shares = self._weights_and_shares()
        _, share_sets, shares_per_set, _ = shares.shape
        self.library = _load_library(discretization, shares_per_set)
        frames, is_affine = self._frames()
        slots, matrices = self._curved_packs(is_affine)
        N = discretization.equations.size
        self.record = Struct(
            len(self._owned_packs),
            len(self.cells),
            share_sets,
            _reference_tables(basis, neighbours),
            np.array([basis.constant]),
            self.cells,
            used_lanes.astype(np.int32),
            np.ascontiguousarray(neighbours.cells[self._owned_packs].mT),
            self._indices_across(),
            shares,
            frames,
            slots,
            matrices,
            aligned_zeros(len(self.cells), N, basis.size),
            aligned_zeros(len(self.cells), N, self._rim_size),
        )

    @cached_property
    def sides(self) -> list[Sides]:
        """The lists of faces that give the same gradient as a UFL form."""
        return self._discretization.operators.sides(self._closed, self._faster)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """Return the coefficients of −∇X, as (owned cell, species, direction, a). X has ghosts."""
        basis = self._basis
        Sigma = np.zeros((basis.owned, X.shape[1], basis.dimension, basis.size))
        self.library.add_gradient(self.record, np.ascontiguousarray(X), Sigma)
        return Sigma

    def _indices_across(self) -> np.ndarray:
        """Return where each rim point's other side is, as (pack, rim point, lane).

        Each is a flat index into traces (pack, species, rim point, lane), for the first species.
        """
        basis, neighbours = self._basis, self._neighbours
        # The ghosts begin with a new pack.
        positions = np.arange(basis.local, dtype=np.int32)
        positions[basis.owned :] += self._owned_packs.size - basis.owned
        pack, lane = np.divmod(positions[neighbours.cells, None], lanes())
        vector = pack * self._discretization.equations.size * self._rim_size + neighbours.matching
        indices = (vector * lanes() + lane).reshape(basis.local, self._rim_size)
        return np.ascontiguousarray(indices[self.cells].mT)

    def _weights_and_shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the `rim_weights`, and the share of each jump that is lifted into the cell.

        The shares are (owned pack, set, facet or rim point, lane). There is a set for each species
        if any face is closed or one-sided, and else one for all.
        """
        cells = self._owned_packs.ravel()
        is_open, slower = self._kinds_of_facets()
        sets = is_open.shape[2]
        facets, points, _ = self._neighbours.rim.shape
        alpha = self._discretization.space.alpha
        weights, orientations = self._weights_and_orientations()

        shares = np.empty((len(cells), sets, facets, points))
        for batch in _batches(len(cells)):
            for facet in range(facets):
                # The share is 1 − α on the side that the fixed direction leaves, and α on the
                # other. On a one-sided face, the slower cell has all of the jump.
                leaving = orientations[cells[batch], None, facet]
                two_sided_share = 0.5 - (alpha - 0.5) * leaving
                is_one_sided = slower[batch, facet, :, None] != 0
                is_slower = slower[batch, facet, :, None] > 0
                share = np.where(is_one_sided, is_slower, two_sided_share)
                shares[batch, :, facet] = share * is_open[batch, facet, :, None]
        if (shares == shares[..., :1]).all():  # One for each facet will do, as on flat facets.
            shares = shares[..., :1]
        on_rim = shares.reshape(len(cells), sets, facets * shares.shape[3])
        return in_lanes(weights[cells].reshape(-1, self._rim_size)), in_lanes(on_rim)

    def _weights_and_orientations(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the facets' weights, and the sign of the fixed direction's way out through them.

        Both are (cell with ghosts, facet, point). Where a surface bends, the normals of two cells
        are not opposite, so their difference decides.
        """
        basis, neighbours = self._basis, self._neighbours
        direction = np.array(DIRECTIONS[basis.space_dimension])
        cells = np.arange(basis.local, dtype=np.int32)
        weights, outwards = np.empty((2, *neighbours.matching.shape))
        for batch in _batches(len(cells)):
            for facet in range(len(neighbours.rim)):
                places = neighbours.points(cells[batch], facet)
                weights[batch, facet] = places.weights
                outwards[batch, facet] = direction @ places.normal
        by_cell = outwards.reshape(basis.local, self._rim_size)
        return weights, np.sign(
            outwards - by_cell[neighbours.cells[..., None], neighbours.matching]
        )

    def _kinds_of_facets(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which facets are open, and which are one-sided, as (lane of any pack, facet, set).

        The first is 1 if a flux crosses the facet to another cell. The second is 1 if the cell is
        far slower than its neighbour, and −1 if it is far faster. Else both are 0.
        """
        closed, faster, faces = self._closed, self._faster, self._discretization.faces
        may_species_differ = self._basis.comm.allreduce(closed.any() or faster.any())
        sets = closed.shape[1] if may_species_differ else 1
        closed, faster = closed[:, :sets], faster[:, :sets]
        cells = self._owned_packs.ravel()
        is_open = self._neighbours.by_facet(faces, np.stack([~closed, ~closed], axis=1))
        slower = self._neighbours.by_facet(faces, np.stack([-faster, faster], axis=1))
        return is_open[cells], slower[cells]

    def _frames(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the `frames` of gradient.h, and as (owned pack, lane) whether a cell is affine.

        A frame is the transposed inverse Jacobian J⁻ᵀ, or Lᵀ J⁻ᵀ with an anisotropy K = L Lᵀ. A
        cell in which that `root` L varies does not count as affine.
        """
        basis, root = self._basis, self._discretization.root
        cells = self._owned_packs.ravel()
        frames = np.empty((len(cells), basis.dimension, basis.dimension))
        is_affine = np.empty(len(cells), bool)
        for batch in _batches(len(cells)):
            points = basis.points(cells[batch])
            jacobians = points.distinct_jacobians()
            frame = inverse(jacobians[:, 0]).mT
            is_affine[batch] = _is_uniform(jacobians)
            if root is not None:
                roots = np.moveaxis(points.values_of(root), -1, 1)
                frame = roots[:, 0].mT @ frame
                is_affine[batch] &= _is_uniform(roots)
            frames[batch] = frame
        return in_lanes(frames), is_affine.reshape(-1, lanes())

    def _curved_packs(self, is_affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `slots` and `matrices` of gradient.h, for the packs that are not affine."""
        basis = self._basis
        curved = np.flatnonzero(~is_affine.all(axis=1))
        slots = np.full(len(self._owned_packs), -1, np.int32)
        slots[curved] = np.arange(len(curved))
        height, width = basis.dimension * basis.size, basis.size + self._rim_size
        matrices = aligned_zeros(len(curved), height, width)
        for first in range(0, len(curved), _PACKS_AT_ONCE):
            batch = slice(first, first + _PACKS_AT_ONCE)
            matrices[batch] = in_lanes(self._matrices(self._owned_packs[curved[batch]].ravel()))
        return slots, matrices

    def _matrices(self, cells: np.ndarray) -> np.ndarray:
        """Return the inverse mass matrix times those of −∫∇P·ψ and of ∫⟦P⟧ψ·n, side by side.

        They are (cell, direction and a, coefficient or rim point).
        """
        basis, neighbours, root = self._basis, self._neighbours, self._discretization.root
        points = basis.points(cells)
        slopes = basis.element.tabulate(1, basis.rule[0])[1:, ..., 0]
        gradients = np.einsum("cqlk,lqb->ckqb", inverse(points.jacobian()), slopes)
        if root is not None:
            gradients = np.einsum("clkq,clqb->ckqb", points.values_of(root), gradients)
        blocks = [-(basis.table * points.weights[:, None, None]) @ gradients]
        for facet, reference_points in enumerate(neighbours.rim):
            places = neighbours.points(cells, facet)
            normals = places.normal * places.weights[:, None]
            if root is not None:
                normals = np.einsum("clkq,clq->ckq", places.values_of(root), normals)
            blocks.append(basis.tabulate(reference_points) * normals[:, :, None])
        masses = basis.mass(points.weights)[:, None]
        matrices = np.linalg.solve(masses, np.concatenate(blocks, axis=-1))
        matrices[..., 0] = 0  # The constant has no gradient.
        return matrices.reshape(len(cells), basis.dimension * basis.size, -1)


def _batches(count: int) -> list[slice]:
    """Split so many cells into slices of _PACKS_AT_ONCE packs."""
    length = _PACKS_AT_ONCE * lanes()
    return [slice(first, first + length) for first in range(0, count, length)]


def _is_uniform(matrices: np.ndarray) -> np.ndarray:
    """Return by cell whether the matrices (cell, point, i, j) are the same at all points."""
    changes = np.abs(matrices - matrices[:, :1]).max(axis=(1, 2, 3))
    return changes <= _GEOMETRY_ROUND_OFF * np.abs(matrices[:, 0]).max(axis=(1, 2))


def _reference_tables(basis: Basis, neighbours: Neighbours) -> Struct:
    """Return the `Reference` of transforms.h. On a box, its tables are those of one axis."""
    if is_box(basis.cell):
        cell = basix.CellType.interval
        rim_points = np.array([[0.0], [1.0]])
    else:
        cell = basis.cell
        rim_points = np.concatenate(neighbours.rim)
    functions = element(cell, basis.degree).basix_element
    points, weights = reference.quadrature(cell, basis.quadrature_degree)
    values, *derivatives = functions.tabulate(1, points)[..., 0]
    slopes = -(values.T * weights) @ np.array(derivatives)
    slopes[np.abs(slopes) < _TABLE_ROUND_OFF] = 0
    on_rim = functions.tabulate(0, rim_points)[0, ..., 0]
    facet_points, _ = reference.quadrature(cell, neighbours.degree)
    on_facets = functions.tabulate(0, facet_points)[0, ..., 0]
    return Struct(
        np.ascontiguousarray(values.T),
        np.ascontiguousarray(slopes),
        np.ascontiguousarray(on_rim),
        np.ascontiguousarray(neighbours.reference_normals()),
        np.ascontiguousarray(on_facets.T),
    )


def _load_library(discretization: Discretization, shares_per_set: int) -> Library:
    """Compile residual.c, with the sizes that it and its headers describe."""
    basis, equations = discretization.basis, discretization.equations
    facets, facet_points, _ = discretization.neighbours.rim.shape
    points = basis.table.shape[1]
    if is_box(basis.cell):
        line_functions = basis.degree + 1
        line_points = round(points ** (1 / basis.dimension))
        facet_line_points = round(facet_points ** (1 / (basis.dimension - 1)))
    else:
        line_functions = basis.size
        line_points = points
        facet_line_points = 0
    return load(
        __file__,
        "residual.c",
        SHARES=shares_per_set,
        LANES=lanes(),
        N=equations.size,
        COUPLED=equations.size - (0 if equations.energies else len(equations.convolutions.rows)),
        PARTS=equations.parts.count,
        GROUP=equations.structure.edge_group,
        D=basis.dimension,
        BOX=int(is_box(basis.cell)),
        SIZE=basis.size,
        POINTS=points,
        LINE=line_functions,
        LINE_POINTS=line_points,
        FACET_LINE_POINTS=facet_line_points,
        FACETS=facets,
        RIM=facets * facet_points,
    )
