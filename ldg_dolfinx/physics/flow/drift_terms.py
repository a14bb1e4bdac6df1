"""A velocity that depends on the densities, and the damping that selects its entropy solution."""

from functools import cached_property

import numpy as np
import ufl

from ...base.last_result import keeps_last_result
from ...formulas.compiling.kernel import Kernel
from ...formulas.instant import ANY_INSTANT, Instant
from ...formulas.symbolic import Expr, entries, finite
from ...formulas.tracing import reads, varies
from ...mesh.spaces import reference
from ...mesh.spaces.patches import Patches
from ..assembly.cells import CellQuadrature, Divergence
from ..assembly.faces import Densities, FaceFlux, traces
from ..discretization import Discretization
from ..equations.equations import Equations
from ..interfaces.blocks import Blocks, as_pairs
from ..interfaces.context import Context, Start
from ..interfaces.term import FLOW, Iterate, Term
from ..scales.scales import Scales
from . import drift_forms as drift
from .flux_jumps import FluxJumps

_DAMPING = 3.0
"""The rate of decay for jumps of the whole size, in units of the rate at which waves cross a cell.

Buckley and Leverett's shock needs about 1, and more than that only spreads it.
"""
_GAIN_AT_FLUX_JUMPS = 30.0
"""A cell where the flux jumps is damped up to so many times more. That flattens it to 1 %."""
_SATURATING_ROUGHNESS = 0.03
"""Such a cell gets the whole gain once its highest modes have this share of the species' size.

The highest modes of a smooth flow are far less.
"""


class Drift(Term):
    """The term div(ωρv) of the species whose velocity depends on the densities."""

    account = FLOW
    replayable = True

    def __init__(
        self, discretization: Discretization, places: Patches, densities: Densities
    ) -> None:
        equations, basis = discretization.equations, discretization.basis
        faces, N = discretization.faces, equations.size
        self._discretization = discretization
        self._densities = densities
        self._points = basis.points(basis.cells)
        self._pairs = _coupled_pairs(equations, densities)

        cell_fluxes = equations.kernel(_cell_fluxes, (N,), of=[densities])
        self._divergence = Divergence(CellQuadrature(basis, N, places), cell_fluxes)
        self._face_flux = FaceFlux(discretization, faces, _face_fluxes, [densities], (N,))
        # As (face, species, point): 1 where the flow passes, and 0 where the face is closed.
        self._openness = ~discretization.closed[..., None] * np.ones(faces.weights.shape[1])

        # A constant counts as varying too, since a callback may change it.
        laws_vary = any(varies(law.expression) for law in equations.drifts.values())
        self.varies = cell_fluxes.reads_constants or laws_vary

    def residual(self, iterate: Iterate, ledger: np.ndarray) -> None:
        self._divergence.add_moments(iterate, ledger[FLOW])
        self._face_flux.add_moments(iterate, ledger[FLOW], self._openness)

    def jacobian(self, iterate: Iterate, memo: None, blocks: Blocks) -> None:
        X = self._discretization.basis.at_points(iterate.X)
        (slopes,) = self._slopes(self._points, X, at=iterate.settings)
        self._divergence.add_jacobian(slopes, self._pairs, blocks)
        self._face_flux.add_jacobian(iterate, blocks, self._openness)

    def rates(self, scales: Scales, instant: Instant) -> np.ndarray:
        return _crossing_rates(self._discretization, scales, instant)

    @cached_property
    def _slopes(self) -> Kernel:
        equations = self._discretization.equations
        return equations.kernel(
            _cell_flux_slopes, (equations.size,), of=[self._densities, self._pairs.tolist()]
        )


class ShockDamping(Term):
    """Lets the stored polynomial decay to its mean, at a rate that its jumps set before the stage.

    Without it, a polynomial can carry a shock that no viscosity would leave, if the flux is not
    convex. The jumps of a smooth solution are of order p + 1, and so is this term. It follows Lu,
    Liu and Shu (SIAM J. Numer. Anal. 59, 2021).

    Where the flux jumps in space, a polynomial can hold a false standing shock with no jump on any
    face. Such a cell is flattened by its own highest modes. Its mean then stands for the density
    within the viscous layer, as in the monotone schemes of Karlsen and Towers (J. Hyperbolic
    Differ. Equ. 14, 2017), which converge to the limit of vanishing diffusion.
    """

    account = FLOW
    replayable = True
    looks_back = True
    follows_fronts = True

    def __init__(
        self, discretization: Discretization, places: Patches, flux_jumps: FluxJumps
    ) -> None:
        equations, basis = discretization.equations, discretization.basis
        self._discretization = discretization
        self._flux_jumps = flux_jumps
        self._drifting = list(equations.drifts)
        self._quadrature = CellQuadrature(basis, equations.size, places)
        # As (owned cell, basis function): the moments of a constant, over its first moment.
        self._constant_moments = discretization.masses.averages() / basis.constant
        self._is_highest_mode = reference.degrees(basis.cell, basis.degree) >= basis.degree
        laws = [equations.A, *equations.drifts.values()]
        self._laws_vary = any(varies(law.expression) for law in laws)

    def freeze(self, context: Context) -> np.ndarray:
        """Return the rates of decay, as (owned cell, species)."""
        start, scales, instant = context.start, context.scales, context.frozen_instant
        assert start
        strengths = self._face_jumps(start, scales) + self._at_flux_jumps(start, scales, instant)
        # Species that share a room decay alike. Else their complement would not be damped.
        for members in self._discretization.equations.parts.shares != 0:
            strengths[:, members] = strengths[:, members].max(axis=1, keepdims=True)
        crossing = self._kept_crossing_rates(scales, instant if self._laws_vary else ANY_INSTANT)
        return _DAMPING * strengths * crossing

    def residual(self, iterate: Iterate, ledger: np.ndarray) -> np.ndarray | None:
        """Add the decay. The memo is its rates, or None if the stage has no start to set them."""
        rates = iterate.frozen(self)
        if rates is None:
            return None
        U = self._discretization.masses.times(iterate.X)
        self._quadrature.library.add_decay(
            self._quadrature.sizes,
            len(U),
            rates,
            self._constant_moments,
            U,
            ledger[FLOW],
        )
        return rates

    def jacobian(self, iterate: Iterate, memo: np.ndarray | None, blocks: Blocks) -> None:
        if memo is None:
            return
        basis, drifting = self._discretization.basis, self._drifting
        cells = basis.cells[:, None]
        matrices = memo[:, drifting, None, None] * self._deviation_matrices[:, None]
        values = matrices.reshape(len(cells), len(drifting) * basis.size**2)
        blocks.add(cells, cells, values, pairs=as_pairs([(i, i) for i in drifting]))

    @cached_property
    def _deviation_matrices(self) -> np.ndarray:
        """Each cell's matrix from a polynomial to the moments of its distance from its mean."""
        mass = self._discretization.basis.mass(self._discretization.weights)
        return mass - mass[:, :, :1] * self._constant_moments[:, None]

    @keeps_last_result
    def _kept_crossing_rates(self, scales: Scales, instant: Instant) -> np.ndarray:
        return _crossing_rates(self._discretization, scales, instant)

    def _face_jumps(self, start: Start, scales: Scales) -> np.ndarray:
        """Sum the jumps of P on each cell's open faces, over the size, as (owned cell, species)."""
        discretization = self._discretization
        basis, faces = discretization.basis, discretization.faces
        P = basis.with_ghosts(discretization.stored(start.U))
        first, second = traces(faces, P)
        jumps = np.abs(first - second).mean(axis=2) * ~discretization.closed
        sums = np.zeros(P.shape[:2])
        np.add.at(sums, faces.cells, jumps[:, None] / scales.density)
        return basis.sum_ghosts(sums)

    def _at_flux_jumps(self, start: Start, scales: Scales, instant: Instant) -> np.ndarray:
        """Return what the cells at a jump of the flux add to `_face_jumps`."""
        discretization = self._discretization
        P = discretization.stored(start.U)
        highest_modes = discretization.basis.constant * P[..., self._is_highest_mode]
        roughness = np.linalg.norm(highest_modes, axis=2) / scales.density
        unresolved = self._flux_jumps.unresolved(start.U, scales, instant)
        return _GAIN_AT_FLUX_JUMPS * unresolved * np.minimum(roughness / _SATURATING_ROUGHNESS, 1)


def _crossing_rates(discretization: Discretization, scales: Scales, instant: Instant) -> np.ndarray:
    """Return the rates at which the fastest waves cross a cell, as (owned cell, species)."""
    return discretization.crossing(discretization.drift_speeds(scales.density, instant))


def _coupled_pairs(equations: Equations, densities: Densities) -> np.ndarray:
    """List the pairs (i, j) for which the flux of species i may depend on the coordinate j."""
    # Even in the edge scheme, a shared room makes each admissible density depend on all.
    depends_on_all = densities.coupled or len(equations.parts.room) > 0
    pairs = []
    for i, law in equations.drifts.items():
        columns = range(equations.size) if depends_on_all else sorted({i, *reads(law.expression)})
        pairs += [(i, j) for j in columns]
    return as_pairs(pairs)


def _fluxes(equations: Equations, densities: Densities, X: list[Expr]) -> list[Expr]:
    """Return each species' ωρv within a cell, for the scheme's coordinates X."""
    carried = densities.carried(X, equations.potential)
    admissible = densities.seen(X, equations.potential)
    no_flux = ufl.zero(equations.space_dimension)
    return [
        drift.flux(equations, i, carried[i], admissible) if i in equations.drifts else no_flux
        for i in range(equations.size)
    ]


def _cell_fluxes(equations: Equations, densities: Densities, X: Expr) -> list[Expr]:
    """Build the kernel of ωρv, as (species, direction)."""
    return [ufl.as_tensor(_fluxes(equations, densities, entries(X)))]


def _cell_flux_slopes(
    equations: Equations, densities: Densities, pairs: list, X: Expr
) -> list[Expr]:
    """Build the kernel of ∂(ωρᵢvᵢ)/∂Xⱼ, as (pair of i and j, direction)."""
    variables = [ufl.variable(entry) for entry in entries(X)]
    fluxes = _fluxes(equations, densities, variables)
    return [finite(ufl.as_tensor([ufl.diff(fluxes[i], variables[j]) for i, j in pairs]))]


def _face_fluxes(
    equations: Equations, densities: Densities, first: Expr, second: Expr, V: Expr, openness: Expr
) -> list[Expr]:
    """Return each species' flux from a face's first cell to its second, for a `FaceFlux`."""
    rho_first = list(densities.carried(first, V[0, :]))
    rho_second = list(densities.carried(second, V[1, :]))
    fluxes = drift.numerical_fluxes(equations, rho_first, rho_second, densities.admitted)
    return [openness[i] * fluxes.get(i, 0) for i in range(equations.size)]
