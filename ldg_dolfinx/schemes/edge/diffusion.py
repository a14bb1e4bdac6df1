"""The edge scheme's work on the cells: residual.c for the residual, jacobian.c for the Jacobian."""

from functools import cached_property, partial

import numpy as np

from ...base.last_result import keeps_last_result
from ...formulas.compiling.kernel import Build, Kernel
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
from .force import PotentialForce
from .fronts import FrontFinder
from .gradient import Gradient
from .iterate import EdgeIterate
from .limiter import Limiter
from .penalty import EdgePenalty
from .wall_conditions import EdgeWallConditions

_EXPLICIT_USES = 16
"""Explicit steps evaluate a kernel so many times as often as implicit ones do. That counts in the
decision whether it is worth compiling."""


class Storage(Term):
    """The moments of P. Their derivative is part of `EdgeDiffusion`'s."""

    account = STORED
    in_form = True

    def __init__(self, discretization: Discretization) -> None:
        self._discretization = discretization

    def residual(self, iterate: EdgeIterate, ledger: np.ndarray) -> None:
        ledger[STORED, : len(iterate.X)] = self._discretization.masses.times(iterate.X)


class EdgeDiffusion(Diffusion):
    """The reactions and the divergence of q, where σ is the LDG gradient of −P.

    Its residual includes those of the `penalty` and of `fading`, but its Jacobian does not.

    limiter, fading: they make the density that reactions see, and act on the rest of P.
    residual_packs: the cells in the packs of the residual, which have no patches.
    """

    replayable = True
    looks_back = True

    def __init__(
        self,
        discretization: Discretization,
        edge: EdgeEquations,
        gradient: Gradient,
        force: PotentialForce,
        fronts: FrontFinder,
        penalty: EdgePenalty,
    ) -> None:
        basis, equations = discretization.basis, discretization.equations
        places = Patches(basis, [])  # Without a matrix, these are only the cells and their points.
        super().__init__(discretization, places, Walls(discretization, EdgeWallConditions(edge)))
        self._discretization = discretization
        self._edge = edge
        self._gradient = gradient
        self._force = force
        on_both_sides = np.stack([penalty.uniform_eta, penalty.uniform_eta], axis=1)
        self._uniform_eta = discretization.neighbours.by_facet(discretization.faces, on_both_sides)
        self.limiter = Limiter(discretization, gradient, fronts)
        self.fading = Fading(discretization, self.limiter)
        self._group = equations.structure.edge_group
        self._links = as_pairs(equations.structure.links(self._group))
        self.residual_packs = Packs(basis, equations.size, places, self.walls.slots)
        self._record = self._make_record(penalty.kernel)

    @cached_property
    def patches(self) -> Patches:  # type: ignore[override]
        """The cells with the gradient's matrix, which the residual does not need."""
        matrices = self._discretization.operators.gradients(self._gradient.sides)
        patches = Patches(self._basis, matrices)
        self._force.readers.append(patches)
        return patches

    def residual(self, iterate: EdgeIterate, ledger: np.ndarray) -> None:
        eta = self._eta(iterate.context.scales)
        self._add_residual(iterate, ledger, eta=eta, fading=self.fading.tangent_at(iterate))

    def residual_in_form(self, iterate: EdgeIterate, ledger: np.ndarray) -> None:
        """Add the residual without the penalty and the fading, which weak_form.py lacks."""
        self._add_residual(iterate, ledger)

    def coefficients(self, evaluation: Evaluation) -> list[np.ndarray]:
        """Return those of σ and of q, each as (owned cell, species, direction, a)."""
        Sigma, Q = self._gradient_and_flux(evaluation.iterate)
        return [Sigma, self._discretization.basis.project(Q)]

    def wall_flux(self, evaluation: Evaluation) -> np.ndarray:
        return self._evaluate_again(evaluation.iterate)

    def jacobian(self, iterate: EdgeIterate, memo: None, blocks: Blocks) -> None:
        cells, N, size = iterate.X.shape
        if self._discretization.equations.structure.is_inert:
            limited, limiter_slopes = iterate.X, None
        else:
            limited, limiter_slopes = self.limiter(iterate), self.limiter.slopes(iterate)
        Sigma, _ = self._gradient_and_flux(iterate)
        link_blocks = np.empty((cells, len(self._links), size, size))
        fill_patches = partial(
            self._jacobian_library.jacobian,
            self.packs.record,
            self._jacobian_kernel,
            iterate.settings,
            iterate.context.tau,
            self._group,
            len(self._links),
            self._links,
            limited,
            iterate.ghosted,
            Sigma,
            limiter_slopes,
            self.walls.lifting_slopes(iterate),
            link_blocks,
        )
        self._add_patches(fill_patches, blocks, None if self._group == N else own_pairs(N))
        if len(self._links):
            owned = self._discretization.basis.cells[:, None]
            blocks.add(owned, owned, link_blocks, pairs=self._links)

    def _add_residual(
        self,
        iterate: EdgeIterate,
        ledger: np.ndarray,
        *,
        eta: np.ndarray | None = None,
        fading: np.ndarray | None = None,
        Sigma: np.ndarray | None = None,
        Q: np.ndarray | None = None,
    ) -> np.ndarray:
        """Add to the ledger, and return the moments of q in the cells with a Dirichlet facet.

        The optional arrays are those of `add_residual` in residual.c.
        """
        # The lifting is what Dirichlet values add to σ. The C code replaces it by the moments of q.
        at_walls = self.walls.lifting(iterate)
        self._gradient.library.add_residual(
            self._record,
            iterate.settings,
            iterate.ghosted,
            at_walls,
            eta,
            iterate.limits,
            fading,
            ledger.shape[1],
            ledger,
            Sigma,
            Q,
        )
        self.walls.subtract_outflow(at_walls, ledger)
        return at_walls

    def _evaluate_again(
        self, iterate: EdgeIterate, Sigma: np.ndarray | None = None, Q: np.ndarray | None = None
    ) -> np.ndarray:
        """Repeat `_add_residual` for the iterate of an earlier evaluation, and drop the ledger."""
        self._force.load(iterate.context.instant)
        ledger = np.zeros((1 + self.account, *iterate.ghosted.shape))
        return self._add_residual(iterate, ledger, Sigma=Sigma, Q=Q)

    def _gradient_and_flux(self, iterate: EdgeIterate) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients of σ and the moments of q, as (cell, species, direction, a)."""
        cells, N, size = iterate.X.shape
        Sigma, Q = np.zeros((2, cells, N, self._discretization.basis.dimension, size))
        self._evaluate_again(iterate, Sigma, Q)
        return Sigma, Q

    @keeps_last_result
    def _eta(self, scales: Scales) -> np.ndarray:
        """Return the penalty's factor, as (pack, species, facet, lane)."""
        cells = self._discretization.basis.cells
        neighbours = self._discretization.neighbours.cells[cells]
        conductivity = scales.conductivity_with_ghosts
        shares = harmonic_share(conductivity[cells, None], conductivity[neighbours])
        by_facet = self._uniform_eta * shares
        return in_lanes(by_facet.mT[self.places.cells.ravel()])

    def _make_record(self, penalty_kernel: Kernel) -> Struct:
        """Return the `Scheme` of residual.c."""
        discretization, gradient = self._discretization, self._gradient
        basis, equations = discretization.basis, discretization.equations
        N, d = equations.size, equations.dimension
        facets, facet_points, _ = discretization.neighbours.rim.shape
        rim = facets * facet_points
        owned = self.places.cells.ravel()
        centres = PackedPoints(basis.centres(owned, facets))
        self._force.readers += [self.places, centres]
        uses = _EXPLICIT_USES * self.places.weights.size

        # These count the vectors of a `PackWork`, and those that the two terms take after it.
        points = basis.table.shape[1]
        work_of_pack = N * (rim + (1 + 2 * d) * basis.size + (3 + 2 * d) * points)
        work_of_penalty = N * (2 + N) * facets
        work_of_fading = points + basis.size
        return Struct(
            int(not equations.structure.is_inert),
            gradient.record,
            self.residual_packs.record,
            equations.parts.record,
            self._cell_kernel(_reaction_and_flux).bound(self.places, uses),
            penalty_kernel.bound(centres, uses),
            in_lanes(discretization.averages[gradient.cells.ravel()]),
            in_lanes(basis.diameters[owned, None].repeat(facets, axis=1)),
            gradient.rim_weights,
            in_lanes(discretization.weights[owned]),
            np.empty((basis.local, N)),
            aligned_zeros(len(gradient.cells), N, rim),
            aligned_zeros(work_of_pack + work_of_penalty + work_of_fading),
        )

    def _cell_kernel(self, build: Build) -> Kernel:
        """Return a kernel of the quadrature's weight, the limited P, P and σ."""
        equations = self._discretization.equations
        N, d = equations.size, equations.dimension
        return equations.kernel(build, (), (N,), (N,), (N, d), of=[self._edge])

    @cached_property
    def _jacobian_library(self) -> Library:
        return load(__file__, "jacobian.c", **self.packs.macros(self._group))

    @cached_property
    def _jacobian_kernel(self) -> Struct:
        return self.packs.bound(self._cell_kernel(_derivatives))


def _reaction_and_flux(
    equations: Equations, edge: EdgeEquations, dx: Expr, limited: Expr, P: Expr, sigma: Expr
) -> list[Expr]:
    """Build the kernel of residual.c: f and q, times the quadrature's weight `dx`."""
    return [dx * edge.reaction(limited), dx * edge.flux(P, sigma)]


def _derivatives(
    equations: Equations, edge: EdgeEquations, dx: Expr, limited: Expr, P: Expr, sigma: Expr
) -> list[Expr]:
    """Build the kernel of jacobian.c: A, the storage's weight, ∂f/∂ρ and ∂q/∂P, times `dx`.

    ∂q/∂P is taken at a fixed σ, and is 0 unless the settings ask for the exact Jacobian.
    """
    group = equations.structure.edge_group

    def flux_by_direction(P: Expr) -> list[Expr]:
        return [edge.settings.is_jacobian_exact * edge.flux(P, sigma).T]

    df = equations.reaction_slopes(partial(edge.reaction, among_traces=True), limited, group)
    (dq,) = equations.slopes(flux_by_direction, P, group)
    storage = equations.weight * diagonal(equations.fields.stored.astype(float).tolist())
    A = edge.matrix_of_sigma(P)
    return [dx * grouped(A, group), dx * grouped(storage, group), dx * finite(df), dx * finite(dq)]
