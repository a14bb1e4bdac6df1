"""The edge scheme in UFL: the LDG method for the stored density P."""

from collections.abc import Mapping, Sequence
from functools import cache, partial

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes, dot, inner

from ...base.thresholds import LEAK, ROUND_OFF
from ...formulas.rewriting import nodes_of
from ...formulas.symbolic import Expr, diagonal, entries, gradients, product
from ...formulas.symbols import SCHEME_SETTINGS, SETTINGS
from ...formulas.tracing import Formula, reads, signature
from ...physics.equations.equations import Equations
from ...physics.equations.fluxes import NumericalFluxes
from ...physics.equations.rounding import SIZES, rounded
from ...physics.walls.forms import Wall

UNDERSHOOT = 0.06
"""Where P is negative, A sees this share of its magnitude. With none, such a place would neither
diffuse nor conduct, and the equations of ions that enter an empty region would be singular."""
SCARCE = 1e-4
"""Of the size: far above the traces, and too little to move a front. The speed of a drift and the
slope of the penalty are taken at such a density, where there is less."""


class EdgeEquations:
    """The pointwise terms. `drift` is −∇V, if there is a potential.

    `smooth` is A without the terms whose integrals are differentiated instead.
    """

    coupled = False

    def __init__(self, equations: Equations, drift: fem.Function | None, smooth: Formula) -> None:
        self.equations, self._parts, self._drift = equations, equations.parts, drift
        self._smooth, self._rounded = smooth, cache(partial(rounded, ramp=equations.ramp))
        own = [smooth.expression] * (smooth is not equations.A)
        self.signature = signature([*own, *([] if drift is None else [drift])], len(own))

    def settings(self, sizes: np.ndarray, trace: float, added: np.ndarray | None) -> np.ndarray:
        """The scheme's part of `SETTINGS`.

        `trace` is the share of the `sizes` that does not react. If a diagonal is `added` to A, the
        Jacobian holds A fixed.
        """
        floors, traces = self._parts.floors(sizes), self._parts.traces(sizes, trace)
        more = 0 * sizes if added is None else added
        return np.concatenate([[added is None], sizes, floors, traces, more])

    @property
    def exactness(self) -> Expr:
        return SETTINGS[SCHEME_SETTINGS]

    def _setting(self, name: str) -> Expr:
        count, N = self._parts.count, self._parts.species
        ends = np.cumsum([SIZES, N, count, count, N]).tolist()
        k = ("sizes", "floors", "traces", "added").index(name)
        return [SETTINGS[j] for j in range(ends[k], ends[k + 1])]

    def carried(self, P: list[Expr], potential: Expr) -> list[Expr]:
        return P

    def seen(self, P: list[Expr], potential: Expr) -> list[Expr]:
        return self.admitted(P)

    def admitted(self, P: list[Expr]) -> list[Expr]:
        return self.present(self.admissible(ufl.as_vector(P)))

    def admissible(self, P: Expr) -> list[Expr]:
        """The parts that stand for P."""
        stored = self.equations.entropy.complete(entries(P))
        return self._parts.above(self._setting("floors"), stored)

    def moving(self, P: Expr) -> list[Expr]:
        """The parts at which A is taken. An undershoot of P counts as a little density."""
        stored = self.equations.entropy.complete(entries(P))
        for j in np.flatnonzero(self._parts.bounded).tolist():
            stored[j] = ufl.max_value(stored[j], -UNDERSHOOT * stored[j])
        return self._parts.above(self._setting("floors"), stored)

    def present(self, parts: list[Expr]) -> list[Expr]:
        """The densities as reactions see them."""
        return self._parts.beyond(self._setting("traces"), parts)

    def reaction(self, limited: Expr, *, among_traces: bool = False) -> Expr:
        """Beyond the edge, where only a mean can lie, a sink follows its tangent.

        Newton's method then meets no kink at 0. A Jacobian needs that tangent `among_traces` too,
        or an update from an empty cell would step over the sink.
        """
        equations, parts, N = self.equations, self._parts, self.equations.size
        given = [limited[i] for i in range(N)]
        seen, stored = self.admitted(given), equations.entropy.complete(given)
        beyond = [
            ufl.min_value(part + trace, 0) if bounded else 0
            for part, trace, bounded in zip(
                stored, self._setting("traces"), parts.bounded, strict=True
            )
        ]
        for k, room in enumerate(parts.room_terms):
            for i in np.flatnonzero(parts.shares[k]).tolist():
                beyond[i] -= beyond[N + k] * seen[i] * (1 / room)
        if among_traces:
            beyond = [rho - inside for rho, inside in zip(given, seen, strict=True)]
        tangent = equations.tangent(equations.rounded_f, ufl.as_vector(seen))
        extension = [
            ufl.conditional(ufl.lt(tangent[j, j], 0), beyond[j], 0)
            if parts.bounded[j] and (j, j) in equations.structure.reactions
            else 0
            for j in range(N)
        ]
        return equations.weight * (equations.rounded_f(seen) + tangent * ufl.as_vector(extension))

    def diffusion(self, parts: list[Expr], *, whole: bool = False) -> Expr:
        """A, in which a trace is not carried along, and a diagonal that is infinite at 0 is not."""
        equations, species = self.equations, range(self.equations.size)
        present = self._parts.beyond(self._setting("traces"), parts, ROUND_OFF)
        inside = [
            ufl.max_value(rho, LEAK * self._setting("sizes")[i]) if self._parts.bounded[i] else rho
            for i, rho in enumerate(present)
        ]
        law = self._rounded(equations.A if whole else self._smooth, loss=0)
        A, cap = equations.scaled(law(present)), equations.scaled(law(inside))
        own = [A[i, i] for i in species]
        for i in species:
            if _may_be_infinite((equations.A if whole else self._smooth).expression[i, i]):
                most = 2 * abs(cap[i, i])
                own[i] = ufl.conditional(ufl.gt(own[i], most), most, own[i])
            own[i] += self._setting("added")[i]
        return ufl.as_matrix([[own[i] if i == j else A[i, j] for j in species] for i in species])

    def transport(self, parts: list[Expr]) -> Expr:
        """A with the drift in the fields, which is a cross-diffusion with them."""
        A, fields = self.diffusion(parts), self.equations.fields
        if not len(fields.drifts):
            return A
        drift = product(self._slopes(parts), fields.felt_matrix())
        drift, N = product(self.diffusion(parts, whole=True), drift), range(self.equations.size)
        return ufl.as_matrix([[A[i, j] + drift[i, j] for j in N] for i in N])

    def _falling(self, parts: list[Expr], P: Expr | None = None) -> Expr:
        """The flux down the potential. If the `parts` are those of `moving(P)`, an undershoot
        drifts with its own sign, as it does in a flow. A constant A then leaves no kink at 0."""
        if self._drift is None:
            return ufl.zero(self.equations.size, self.equations.dimension)
        descent = product(self._slopes(parts), self._drift)
        if P is not None:
            factors = [
                ufl.conditional(ufl.lt(rho, 0), -1 / UNDERSHOOT, 1) if self._parts.bounded[i] else 1
                for i, rho in enumerate(entries(P))
            ]
            descent = product(diagonal(factors), descent)
        return product(self.diffusion(parts, whole=True), descent)

    def _slopes(self, parts: list[Expr]) -> Expr:
        """s''⁻¹, without the traces."""
        entropy = self.equations.entropy
        N, w = range(self.equations.size), entropy.gradient(parts)
        u = Formula(lambda w: ufl.as_vector(self.present(entropy.parts(w))), len(N))
        pairs = [(i, j) for i in N for j in sorted(reads(u.expression[i]))]
        known = dict(zip(pairs, gradients(u, w, pairs), strict=True))
        return ufl.as_matrix([[known.get((i, j), 0) for j in N] for i in N])

    def half_way(self, start: Expr, end: Expr) -> Expr:
        """What one end gives to Simpson's mean of A between two stored states.

        A may vanish at both ends, as between an empty cell and a full one.
        """
        own, middle = (self.diffusion(self.admissible(P)) for P in (start, (start + end) / 2))
        return self.equations.stretch * (own + 2 * middle) * (1 / 6)

    def upwinding(self, start: Expr, end: Expr, h: Expr) -> Expr:
        """h times the speed at which others, or the potential, carry each species across a face.

        The LDG flux takes one fixed side, which for half of all currents is the unstable one.
        """
        equations, N = self.equations, self.equations.size
        middle, step = (start + end) / 2, end - start
        # Well above the traces, since a speed does not vanish with the density.
        parts = self.admissible(middle + SCARCE * ufl.as_vector(self._setting("sizes")))
        A = equations.stretch * self.transport(parts)
        drift = h * equations.stretch * self._falling(parts)
        speeds = []
        for i in range(N):
            across = sum(A[i, j] * step[j] / parts[i] for j in range(N) if j != i)
            whole = across + A[i, i] * step[i] / parts[i]
            square = (drift[i, :] / parts[i]) ** 2
            if not isinstance(ufl.as_ufl(across), classes.Zero):
                square += ufl.min_value(across**2, whole**2)
            speeds.append(ufl.sqrt(square) if self._parts.bounded[i] else 0)
        # What enters a shared room pushes all that is in it back, or it would overfill the room.
        pushed = product(diagonal(self.present(self.admissible(middle))), self._parts.rivalry())
        return diagonal(speeds) - product(pushed, diagonal(speeds))

    def descent(self, parts: list[Expr], sigma: Expr) -> Expr:
        """−∇ρ − s''⁻¹∇V with the fields in V, where `sigma` is −∇P."""
        fields = self.equations.fields
        slopes = [fields.felt_matrix() * sigma] if len(fields.drifts) else []
        slopes += [] if self._drift is None else [self._drift]
        return sum((self._slopes(parts) * slope for slope in slopes), sigma)

    def flux(self, P: Expr, sigma: Expr) -> Expr:
        parts = self.moving(P)
        return product(self.transport(parts), sigma) + self._falling(parts, P)

    def excess(self, wall: Wall, P: Expr, pull: Expr) -> Expr:
        """P − P̂. A species without diffusion has no `pull`, and takes no value."""
        gaps = {
            i: ufl.conditional(ufl.gt(pull[i], 0), P[i] - value, 0)
            for i, value in wall.values.items()
        }
        return ufl.as_vector([gaps.get(i, 0) for i in range(len(P))])

    def supply(self, wall: Wall, P: Expr, pull: Expr) -> Expr:
        """The given flux. Beyond the edge, one that restores the state follows its tangent."""
        rho = ufl.variable(ufl.as_vector(self.present(self.admissible(P))))
        supply = wall.supply(rho)
        tangent = ufl.diff(supply, rho)
        extended = [
            0 if i in wall.values else supply[i] + ufl.min_value(tangent[i, i], 0) * (P[i] - rho[i])
            for i in range(len(P))
        ]
        return ufl.as_vector(extended)

    def inflow(self, wall: Wall, P: Expr, pull: Expr) -> Expr:
        """Like `Wall.inflow`, but of P, which unlike u(w) can vanish on a wall."""
        inflow = self.supply(wall, P, pull) + wall.carried(P, self.admitted)
        if not wall.values:
            return inflow
        excess = self.excess(wall, P, pull)
        flux = (self.half_way(P, P - excess) + self.half_way(P - excess, P)) * excess
        pulled = [pull[i] * flux[i] if i in wall.values else 0 for i in range(len(P))]
        return inflow - ufl.as_vector(pulled)


def _may_be_infinite(law: Expr) -> bool:
    """Whether it divides by a function of the densities, or has a power or a logarithm of one."""
    for node in nodes_of([law]):
        if isinstance(node, classes.Division) and reads(node.ufl_operands[1]):
            return True
        if isinstance(node, classes.Power | classes.Ln) and reads(node):
            return True
    return False


def three_equations(
    limited: Expr,
    fields: Sequence[Expr],
    tests: Sequence[Expr],
    terms: EdgeEquations,
    fluxes: NumericalFluxes,
    walls: Mapping[ufl.Measure, Wall],
    *,
    tau: Expr,
    pull: Expr,
) -> ufl.Form:
    """σ = −∇P, q = Aσ and the balance. The reactions see the `limited` P."""
    (P, sigma, q), (lam, psi, theta) = fields, tests
    dx, n, physical, b_h = fluxes.dx, fluxes.n, fluxes.physical, fluxes.b_h

    gradient = inner(sigma, psi) * dx - b_h(P, psi)
    flux = inner(q - terms.flux(P, sigma), theta) * dx
    stored = terms.equations.fields.storing(terms.equations.weight * P)
    tau_lam = ufl.elem_mult(tau, lam)
    balance = (dot(stored, lam) - dot(terms.reaction(limited), tau_lam)) * dx + b_h(tau_lam, q)
    for ds, wall in walls.items():
        balance -= dot(terms.inflow(wall, P, pull), tau_lam) * ds
        if wall.values:
            gradient -= dot(terms.excess(wall, P, pull), physical(psi) * n) * ds
            balance += dot(diagonal(wall.fixed.astype(float)) * physical(q) * n, tau_lam) * ds
    return gradient + flux + balance
