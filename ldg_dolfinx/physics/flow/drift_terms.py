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
"""Of the rate at which waves cross a cell, for jumps of the whole size. Buckley and Leverett's
shock needs about 1, and more than that only spreads it."""
_AT_FLUX_JUMPS = 30.0, 0.03
"""Where the flux jumps, a cell is damped so many times more once its highest modes have this share
of the size. That flattens it to a per cent, and the highest modes of a smooth flow are far less."""


class Drift(Term):
    account, replayable = FLOW, True

    def __init__(self, own: Discretization, places: Patches, densities: Densities) -> None:
        equations, basis, N = own.equations, own.basis, own.equations.size
        self._own, self._densities = own, densities
        self._points = basis.points(basis.cells)
        within = equations.kernel(_values, (N,), of=[densities])
        # A callback may change a constant.
        self.varies = within.reads_constants or any(
            varies(law.expression) for law in equations.drifts.values()
        )
        self._divergence = Divergence(CellQuadrature(basis, N, places), within)
        self._flux = FaceFlux(own, own.faces, _across, [densities], (N,))
        self._opened = ~own.closed[..., None] * np.ones(own.faces.weights.shape[1])
        # Even in the edge scheme, a shared room makes each admissible density depend on all.
        whole = densities.coupled or len(equations.parts.room)
        self._pairs = as_pairs(
            [
                (i, j)
                for i, law in equations.drifts.items()
                for j in (range(N) if whole else sorted({i, *reads(law.expression)}))
            ]
        )

    def residual(self, point: Iterate, ledger: np.ndarray) -> None:
        self._divergence.add_moments(point, ledger[FLOW])
        self._flux.add_moments(point, ledger[FLOW], self._opened)

    def jacobian(self, point: Iterate, memo: None, blocks: Blocks) -> None:
        (slopes,) = self._slopes(
            self._points, self._own.basis.at_points(point.X), at=point.settings
        )
        self._divergence.add_jacobian(slopes, self._pairs, blocks)
        self._flux.add_jacobian(point, blocks, self._opened)

    def rates(self, scales: Scales, instant: Instant) -> np.ndarray:
        return self._own.crossing(self._own.drift_speeds(scales.density, instant))

    @cached_property
    def _slopes(self) -> Kernel:
        equations = self._own.equations
        return equations.kernel(
            _slopes, (equations.size,), of=[self._densities, self._pairs.tolist()]
        )


class ShockDamping(Term):
    """The stored polynomial decays to its mean, at a rate that its jumps set before the stage.

    Without it, a polynomial can carry a shock that no viscosity would leave, if the flux is not
    convex. The jumps of a smooth solution are of order p + 1, and so is this term. It follows Lu,
    Liu and Shu (SIAM J. Numer. Anal. 59, 2021).

    Where the flux jumps in space, a polynomial can hold a false standing shock with no jump on any
    face. Such a cell is flattened by its own highest modes. Its mean then stands for the density
    within the viscous layer, as in the monotone schemes of Karlsen and Towers (J. Hyperbolic
    Differ. Equ. 14, 2017), which converge to the limit of vanishing diffusion.
    """

    account = FLOW
    replayable = looks_back = follows_fronts = True

    def __init__(self, own: Discretization, places: Patches) -> None:
        self._own, basis, equations = own, own.basis, own.equations
        self._rows, self._quadrature = (
            list(equations.drifts),
            CellQuadrature(basis, equations.size, places),
        )
        self._shares = own.masses.averages() / basis.constant
        laws = equations.A, *equations.drifts.values()
        self._laws_vary = any(varies(law.expression) for law in laws)
        self._flux_jumps = FluxJumps(own)
        self._highest = reference.degrees(basis.cell, basis.degree) >= basis.degree

    def residual(self, point: Iterate, ledger: np.ndarray) -> np.ndarray | None:
        if (rates := point.frozen(self)) is None:
            return None
        U, quadrature = self._own.masses.times(point.X), self._quadrature
        quadrature.library.add_decay(quadrature.sizes, len(U), rates, self._shares, U, ledger[FLOW])
        return rates

    def jacobian(self, point: Iterate, memo: np.ndarray | None, blocks: Blocks) -> None:
        if memo is not None:
            cells, rows = self._own.basis.cells[:, None], self._rows
            values = memo[:, rows, None, None] * self._modes[:, None]
            flat = values.reshape(len(cells), len(rows) * self._own.basis.size**2)
            blocks.add(cells, cells, flat, pairs=as_pairs([(i, i) for i in rows]))

    @cached_property
    def _modes(self) -> np.ndarray:
        """Each cell's matrix from a polynomial to the moments of its distance from its mean."""
        mass = self._own.basis.mass(self._own.weights)
        return mass - mass[:, :, :1] * self._shares[:, None]

    @keeps_last_result
    def _crossing(self, scales: Scales, instant: Instant) -> np.ndarray:
        return self._own.crossing(self._own.drift_speeds(scales.density, instant))

    def freeze(self, context: Context) -> np.ndarray:
        """The rates of decay, by owned cell and species."""
        start, scales, instant = context.start, context.scales, context.frozen_instant
        assert start
        own, faces = self._own, self._own.faces
        P = own.basis.with_ghosts(own.stored(start.U))
        first, second = traces(faces, P)
        jumps, sums = np.abs(first - second).mean(axis=2) * ~own.closed, np.zeros(P.shape[:2])
        np.add.at(sums, faces.cells, jumps[:, None] / scales.density)
        shares = own.basis.sum_ghosts(sums) + self._at_flux_jumps(start, scales, instant)
        for members in own.equations.parts.shares != 0:  # or their room would not be damped
            shares[:, members] = shares[:, members].max(axis=1, keepdims=True)
        return (
            _DAMPING * shares * self._crossing(scales, instant if self._laws_vary else ANY_INSTANT)
        )

    def _at_flux_jumps(self, start: Start, scales: Scales, instant: Instant) -> np.ndarray:
        own, (most, saturation) = self._own, _AT_FLUX_JUMPS
        modes = own.basis.constant * own.stored(start.U)[..., self._highest]
        roughness = np.linalg.norm(modes, axis=2) / scales.density
        unresolved = self._flux_jumps.unresolved(start.U, scales, instant)
        return most * unresolved * np.minimum(roughness / saturation, 1)


def _fluxes(equations: Equations, densities: Densities, X: list[Expr]) -> list[Expr]:
    rho, seen = (f(X, equations.potential) for f in (densities.carried, densities.seen))
    still = ufl.zero(equations.dimension)
    return [
        drift.flux(equations, i, rho[i], seen) if i in equations.drifts else still
        for i in range(equations.size)
    ]


def _values(equations: Equations, densities: Densities, X: Expr) -> list[Expr]:
    return [ufl.as_tensor(_fluxes(equations, densities, entries(X)))]


def _slopes(equations: Equations, densities: Densities, pairs: list, X: Expr) -> list[Expr]:
    variables = [ufl.variable(entry) for entry in entries(X)]
    fluxes = _fluxes(equations, densities, variables)
    return [finite(ufl.as_tensor([ufl.diff(fluxes[i], variables[j]) for i, j in pairs]))]


def _across(
    equations: Equations, densities: Densities, first: Expr, second: Expr, V: Expr, opened: Expr
) -> list[Expr]:
    a, b = (list(densities.carried(X, V[k, :])) for k, X in enumerate((first, second)))
    fluxes = drift.across(equations, a, b, densities.admitted)
    return [opened[i] * fluxes.get(i, 0) for i in range(equations.size)]
