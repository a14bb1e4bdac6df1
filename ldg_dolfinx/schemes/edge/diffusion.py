"""The edge scheme's work on the cells: residual.c for the residual, jacobian.c for the Jacobian."""

from functools import cached_property, partial

import numpy as np

from ...base.last_result import keeps_last_result
from ...formulas.compiling.native import Library, Struct, load
from ...formulas.symbolic import Expr, diagonal, finite, grouped
from ...mesh.spaces.packed import PackedPoints, aligned_zeros, in_lanes
from ...mesh.spaces.patches import Patches
from ...physics.assembly.packs import Packs
from ...physics.discretization import Discretization
from ...physics.equations.equations import Equations
from ...physics.interfaces.blocks import Blocks, as_pairs, own_pairs
from ...physics.interfaces.diffusion import Diffusion
from ...physics.interfaces.term import STORED, Evaluation, Term
from ...physics.scales.scales import Scales
from ...physics.walls.terms import Walls
from .conductances import harmonic_share
from .equations import EdgeEquations
from .fading import Fading
from .force import Force
from .fronts import FrontFinder
from .gradient import Gradient
from .iterate import EdgeIterate
from .limiter import Limiter
from .penalty import EdgePenalty

_USES = 16
"""Explicit steps evaluate a kernel so many times as often as implicit ones do."""


class Storage(Term):
    """The moments of P. Their derivative is part of `EdgeDiffusion`'s."""

    account, in_form = STORED, True

    def __init__(self, own: Discretization) -> None:
        self._own = own

    def residual(self, point: EdgeIterate, ledger: np.ndarray) -> None:
        ledger[STORED, : len(point.X)] = self._own.masses.times(point.X)


class EdgeDiffusion(Diffusion):
    """Its fields are σ and q. Its residual includes those of the `penalty` and of `fading`."""

    replayable = looks_back = True

    def __init__(
        self,
        own: Discretization,
        edge: EdgeEquations,
        gradient: Gradient,
        force: Force,
        fronts: FrontFinder,
        penalty: EdgePenalty,
    ) -> None:
        places = Patches(own.basis, [])
        super().__init__(own, places, Walls(own, edge))
        self._force = force
        self._own, self._gradient = own, gradient
        self._full_eta = own.neighbours.by_facet(
            own.faces, np.stack([penalty.full_eta] * 2, axis=1)
        )
        self.limiter = Limiter(own, gradient, fronts)
        self.fading = Fading(own, self.limiter)
        equations, basis = own.equations, own.basis
        N, d = equations.size, equations.dimension
        self._group = equations.structure.edge_group
        self._links = as_pairs(equations.structure.links(self._group))
        self._kernel = partial(equations.kernel, of=[edge])
        self._shapes = (), (N,), (N,), (N, d)

        self.cells = Packs(basis, N, places, self.walls.slots)
        """The packs of the residual, which have no patches."""
        owned, (facets, facet_points, _) = places.cells.ravel(), own.neighbours.rim.shape
        centres, rim = PackedPoints(basis.centres(owned, facets)), facets * facet_points
        force.readers += [places, centres]
        uses, points = _USES * places.weights.size, basis.table.shape[1]
        work = N * (rim + (1 + 2 * d) * basis.size + (3 + 2 * d) * points + (2 + N) * facets)
        self._record = Struct(
            int(not equations.structure.is_inert),
            *(gradient.record, self.cells.record, equations.parts.record),
            self._kernel(_values, *self._shapes).bound(places, uses),
            penalty.kernel.bound(centres, uses),
            in_lanes(own.averages[gradient.cells.ravel()]),
            in_lanes(basis.diameters[owned, None].repeat(facets, axis=1)),
            gradient.areas,
            in_lanes(own.weights[owned]),
            np.empty((basis.local, N)),
            aligned_zeros(len(gradient.cells), N, rim),
            aligned_zeros(work + points + basis.size),
        )

    @cached_property
    def patches(self) -> Patches:  # type: ignore[override]
        """With the gradient's matrix, which only Jacobians need."""
        patches = Patches(self._basis, self._own.operators.gradients(self._gradient.sides))
        self._force.readers.append(patches)
        return patches

    def residual(self, point: EdgeIterate, ledger: np.ndarray) -> None:
        self._add(point, ledger, self._eta(point.context.scales), self.fading.tangent_at(point))

    def residual_in_form(self, point: EdgeIterate, ledger: np.ndarray) -> None:
        self._add(point, ledger)

    def coefficients(self, found: Evaluation) -> list[np.ndarray]:
        Sigma, Q = self._fields(found.iterate)
        return [Sigma, self._own.basis.project(Q)]

    def wall_flux(self, found: Evaluation) -> np.ndarray:
        return self._again(found.iterate)

    def jacobian(self, point: EdgeIterate, memo: None, blocks: Blocks) -> None:
        links, (cells, N, size) = self._links, point.X.shape
        between = np.empty((cells, len(links), size, size))
        limited, slopes = point.X, None
        if not self._equations.structure.is_inert:
            limited, slopes = self.limiter(point), self.limiter.slopes(point)
        fill = partial(
            self._library.jacobian,
            *(self.packs.record, self._slopes, point.settings, point.context.tau, self._group),
            *(len(links), links, limited, point.ghosted, self._fields(point)[0], slopes),
            *(self.walls.lifting_slopes(point), between),
        )
        self._add_patches(fill, blocks, None if self._group == N else own_pairs(N))
        if len(links):
            own = self._own.basis.cells[:, None]
            blocks.add(own, own, between, pairs=links)

    def _add(
        self,
        point: EdgeIterate,
        ledger: np.ndarray,
        eta: np.ndarray | None = None,
        fading: np.ndarray | None = None,
        Sigma: np.ndarray | None = None,
        Q: np.ndarray | None = None,
    ) -> np.ndarray:
        """Add to the ledger, and return the moments of q in the cells with a Dirichlet facet."""
        at_walls = self.walls.lifting(point)
        self._gradient.library.residual(
            *(self._record, point.settings, point.ghosted, at_walls, eta),
            point.limits,
            *(fading, ledger.shape[1], ledger, Sigma, Q),
        )
        self.walls.subtract_outflow(at_walls, ledger)
        return at_walls

    def _again(self, point: EdgeIterate, *fields: np.ndarray) -> np.ndarray:
        """As `_add`, for a point of an earlier evaluation and with a ledger that is dropped."""
        self._force.load(point.context.instant)
        ledger = np.zeros((1 + self.account, *point.ghosted.shape))
        return self._add(point, ledger, None, None, *fields)

    def _fields(self, point: EdgeIterate) -> np.ndarray:
        """The coefficients of σ and the moments of q, each as (cell, species, direction, a)."""
        cells, N, size = point.X.shape
        fields = np.zeros((2, cells, N, self._equations.dimension, size))
        self._again(point, *fields)
        return fields

    @keeps_last_result
    def _eta(self, scales: Scales) -> np.ndarray:
        """The penalty's factor, as (pack, species, facet, lane)."""
        own, conductivity = self._own, scales.conductivity_with_ghosts
        cells = own.basis.cells
        shares = harmonic_share(
            conductivity[cells, None], conductivity[own.neighbours.cells[cells]]
        )
        by_facet = self._full_eta * shares
        return in_lanes(by_facet.mT[self.places.cells.ravel()])

    @cached_property
    def _library(self) -> Library:
        return load(__file__, "jacobian.c", **self.packs.macros(self._group))

    @cached_property
    def _slopes(self) -> Struct:
        return self.packs.bound(self._kernel(_slopes, *self._shapes))


def _values(
    equations: Equations, edge: EdgeEquations, dx: Expr, limited: Expr, P: Expr, sigma: Expr
) -> list[Expr]:
    return [dx * edge.reaction(limited), dx * edge.flux(P, sigma)]


def _slopes(
    equations: Equations, edge: EdgeEquations, dx: Expr, limited: Expr, P: Expr, sigma: Expr
) -> list[Expr]:
    group = equations.structure.edge_group
    varying = [
        equations.reaction_slopes(partial(edge.reaction, among_traces=True), limited, group),
        *equations.slopes(lambda P: [edge.exactness * edge.flux(P, sigma).T], P, group),
    ]
    weight = equations.weight * diagonal(equations.fields.stored.astype(float).tolist())
    matrices = [grouped(m, group) for m in (edge.transport(edge.moving(P)), weight)]
    return [dx * e for e in (*matrices, *map(finite, varying))]
