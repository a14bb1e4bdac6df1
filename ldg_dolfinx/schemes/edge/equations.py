"""The edge scheme's reactions and fluxes at one point, in UFL, as functions of the stored density.

The stored density P may lie beyond the edge of the admissible set, where a model's laws are not
defined. So each law is taken at an admissible state that stands for P. Such a state is a list of
`parts`: the densities, followed by their complements.
"""

from functools import cache, partial

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from ...base.thresholds import ROUND_OFF
from ...formulas.rewriting import nodes_of
from ...formulas.symbolic import Expr, diagonal, entries, product
from ...formulas.tracing import Formula, reads, signature
from ...physics.energies.forms import inverse_hessian
from ...physics.equations.equations import Equations
from ...physics.equations.rounding import rounded
from .settings import EdgeSettings

_UNDERSHOOT = 0.06
"""Where P is negative, A sees this share of its magnitude. With none, such a place would neither
diffuse nor conduct, and the equations of ions that enter an empty region would be singular."""

SCARCE = 1e-4
"""A share of the size that is far above the traces, and too little to move a front. The speed of a
drift and the slope of the penalty are taken at such a density, where there is less."""

_CAP_DENSITY = 1e-7
_CAP_FACTOR = 2
"""A diagonal entry of A that may be infinite at 0 is capped at _CAP_FACTOR times the value that it
has where no density is below _CAP_DENSITY of its size."""


class EdgeEquations:
    """The pointwise terms of the edge scheme. To the effects, it is the scheme's `Densities`.

    `force` is −∇V, as (species, direction), if there is a potential. `smooth_A` is A without the
    rough terms, which kirchhoff.py treats. On a surface, the last `of_bulk` species are the bulk's
    values at the wall.
    """

    coupled = False

    def __init__(
        self, equations: Equations, force: fem.Function | None, smooth_A: Formula, of_bulk: int = 0
    ) -> None:
        self.equations = equations
        self._own_species = equations.size - of_bulk
        self.settings = EdgeSettings(equations.parts)
        self._parts = equations.parts
        self._force = force
        self._drifting = equations.energies.drifting if equations.energies else []
        self._smooth_A = smooth_A
        self._rounded = cache(partial(rounded, ramp=equations.ramp))

        # The signature has what a kernel can see of this object besides the `equations`.
        laws = [] if smooth_A is equations.A else [smooth_A.expression]
        functions = [] if force is None else [force]
        self.signature = signature([*laws, *functions], len(laws), of_bulk)

    # The states that stand for P.

    def admissible(self, P: Expr) -> list[Expr]:
        """Return the parts of P, with none below its floor."""
        stored = self.equations.entropy.complete(entries(P))
        return self._parts.above(self.settings.floors, stored)

    def parts_for_A(self, P: Expr) -> list[Expr]:
        """Return the parts at which A is taken. An undershoot of P counts as a little density."""
        stored = self.equations.entropy.complete(entries(P))
        for j in np.flatnonzero(self._parts.bounded).tolist():
            stored[j] = ufl.max_value(stored[j], -_UNDERSHOOT * stored[j])
        return self._parts.above(self.settings.floors, stored)

    def without_traces(self, parts: list[Expr]) -> list[Expr]:
        """Return the densities of admissible `parts`, with all traces taken away."""
        return self._parts.beyond(self.settings.traces, parts)

    def admitted(self, P: list[Expr]) -> list[Expr]:
        """Return the densities that a user's law gets for P: admissible, and without traces."""
        return self.without_traces(self.admissible(ufl.as_vector(P)))

    def seen(self, P: list[Expr], potential: Expr) -> list[Expr]:
        """Return the `admitted` densities, which do not depend on the potential."""
        return self.admitted(P)

    def carried(self, P: list[Expr], potential: Expr) -> list[Expr]:
        """Return what a flow moves, which is P itself."""
        return P

    # The reactions.

    def reaction(self, limited: Expr, *, among_traces: bool = False) -> Expr:
        """Return ωf at the `limited` density.

        That lies beyond the edge only if the cell's mean does. There f is extended linearly in each
        species that is its own sink (∂fⱼ/∂ρⱼ < 0), so that Newton's method meets no kink at 0.

        Within a trace of the edge, f is constant. With `among_traces` the extension covers that
        range too. A Jacobian needs this, or an update from an empty cell would step over the sink.

        f is not extended beyond the edge in the bulk's values at a wall. Nothing mends those, so
        an undershoot would take from the surface what that does not have.
        """
        equations = self.equations
        densities = [limited[i] for i in range(equations.size)]
        admitted = self.admitted(densities)
        offsets = beyond = self._offsets_beyond_edge(densities, admitted)
        if among_traces:
            offsets = [rho - inside for rho, inside in zip(densities, admitted, strict=True)]

        tangent = equations.tangent(equations.rounded_f, ufl.as_vector(admitted))
        sink_offsets: list[Expr] = [0] * equations.size
        for j in range(equations.size):
            if self._parts.bounded[j] and (j, j) in equations.structure.reactions:
                offset = offsets[j] if j < self._own_species else offsets[j] - beyond[j]
                sink_offsets[j] = ufl.conditional(ufl.lt(tangent[j, j], 0), offset, 0)
        extended = equations.rounded_f(admitted) + tangent * ufl.as_vector(sink_offsets)
        return equations.weight * extended

    def _offsets_beyond_edge(self, densities: list[Expr], admitted: list[Expr]) -> list[Expr]:
        """Return by species how far the `densities` lie beyond the edge, by more than a trace.

        What a complement lacks is put down to the species that share it, by their `admitted`
        densities.
        """
        parts = self._parts
        stored = self.equations.entropy.complete(densities)
        offsets = [
            ufl.min_value(part + trace, 0) if is_bounded else 0
            for part, trace, is_bounded in zip(
                stored, self.settings.traces, parts.bounded, strict=True
            )
        ]
        for k, room in enumerate(parts.room_terms):
            for i in np.flatnonzero(parts.shares[k]).tolist():
                offsets[i] -= offsets[parts.species + k] * admitted[i] * (1 / room)
        return offsets[: parts.species]

    # The flux within a cell.

    def flux(self, P: Expr, sigma: Expr) -> Expr:
        """Return q, as (species, direction), where `sigma` is −∇P."""
        down_potential = self._flux_down_potential(self.parts_for_A(P), P)
        return product(self.matrix_of_sigma(P), sigma) + down_potential

    def matrix_of_sigma(self, P: Expr) -> Expr:
        """Return the matrix that multiplies σ in the flux."""
        A = self._transport(self.parts_for_A(P))
        if not self._drifting:
            return A
        # Beyond the edge, a drift is the mirror image of that inside, so that it has no kink. An
        # undershoot then drifts with its own sign, as it does in a flow.
        size = self.equations.size
        nearest = self.admissible(P)
        mirrored = self.admissible(2 * ufl.as_vector(nearest[:size]) - P)
        at_nearest, at_mirrored = self._drift_columns(nearest), self._drift_columns(mirrored)
        rows = [[A[i, j] for j in range(size)] for i in range(size)]
        for k, j in enumerate(self._drifting):
            for i in range(size):
                rows[i][j] = 2 * at_nearest[i, k] - at_mirrored[i, k]
        return ufl.as_matrix(rows)

    def _transport(self, parts: list[Expr]) -> Expr:
        """Return A, plus the drift in the fields.

        The fields φ give the species the potentials Zφ, where Z is their `potential_matrix`. So the
        drift is a cross-diffusion with the fields, whose matrix is A s''⁻¹ Z.
        """
        A = self._diffusion(parts)
        fields = self.equations.fields
        if not len(fields.drifts):
            return A
        by_fields = product(self._inverse_hessian(parts), fields.potential_matrix())
        drift = product(self._diffusion(parts, with_rough_terms=True), by_fields)
        species = range(self.equations.size)
        return ufl.as_matrix([[A[i, j] + drift[i, j] for j in species] for i in species])

    def driving_gradient(self, parts: list[Expr], sigma: Expr) -> Expr:
        """Return −∇ρ − s''⁻¹∇V with the fields in V, where `sigma` is −∇P."""
        fields = self.equations.fields
        forces = []
        if len(fields.drifts):
            forces.append(fields.potential_matrix() * sigma)
        if self._force is not None:
            forces.append(self._force)
        return sum((self._inverse_hessian(parts) * force for force in forces), sigma)

    def _diffusion(self, parts: list[Expr], *, with_rough_terms: bool = False) -> Expr:
        """Return the `_whole_matrix`, without the columns of the `drifting` components."""
        A = self._whole_matrix(parts, with_rough_terms=with_rough_terms)
        if not self._drifting:
            return A
        species = range(self.equations.size)
        return ufl.as_matrix(
            [[0 if j in self._drifting else A[i, j] for j in species] for i in species]
        )

    def _whole_matrix(self, parts: list[Expr], *, with_rough_terms: bool) -> Expr:
        """Return A, with the medium's factors and any added diffusion.

        It is taken without the traces, so that those are not carried along, and with the share
        ROUND_OFF of each room left free. Its jumps and roots are rounded off. A diagonal entry that
        may be infinite at 0 is capped.
        """
        equations, settings = self.equations, self.settings
        species = range(equations.size)
        law = equations.A if with_rough_terms else self._smooth_A
        densities = self._parts.beyond(settings.traces, parts, ROUND_OFF)
        off_the_edge = [
            ufl.max_value(rho, _CAP_DENSITY * size) if self._parts.bounded[i] else rho
            for i, (rho, size) in enumerate(zip(densities, settings.sizes, strict=True))
        ]
        rounded_law = self._rounded(law, loss=0)
        A = equations.scaled(rounded_law(densities))
        A_off_the_edge = equations.scaled(rounded_law(off_the_edge))

        rows = [[A[i, j] for j in species] for i in species]
        for i, added in enumerate(settings.added_diffusion):
            if _may_be_infinite(law.expression[i, i]):
                cap = _CAP_FACTOR * abs(A_off_the_edge[i, i])
                rows[i][i] = ufl.conditional(ufl.gt(rows[i][i], cap), cap, rows[i][i])
            rows[i][i] += added
        return ufl.as_matrix(rows)

    def _flux_down_potential(self, parts: list[Expr], P: Expr | None = None) -> Expr:
        """Return −A s''⁻¹∇V, as (species, direction).

        If P is given, the `parts` must be `parts_for_A(P)`. An undershoot then drifts with its own
        sign, as it does in a flow, so that a constant A leaves no kink at 0.
        """
        if self._force is None:
            return ufl.zero(self.equations.size, self.equations.dimension)
        drift = product(self._inverse_hessian(parts), self._force)
        if P is not None:
            # These factors undo what `parts_for_A` has done to an undershoot.
            factors: list[Expr] = [1] * self.equations.size
            for i, rho in enumerate(entries(P)):
                if self._parts.bounded[i]:
                    factors[i] = ufl.conditional(ufl.lt(rho, 0), -1 / _UNDERSHOOT, 1)
            drift = product(diagonal(factors), drift)
        return product(self._diffusion(parts, with_rough_terms=True), drift)

    def _inverse_hessian(self, parts: list[Expr]) -> Expr:
        """Return s''⁻¹, as the derivative of u(w) without the traces."""
        entropy = self.equations.entropy
        size = self.equations.size
        u = Formula(lambda w: ufl.as_vector(self.without_traces(entropy.parts(w))), size)
        return inverse_hessian(u, entropy.gradient(parts), size)

    # The drift of a gradient flow, down the gradients of its `drifting` components.

    def _drift_columns(self, parts: list[Expr]) -> Expr:
        """Return the columns of A that belong to those components."""
        A = self._whole_matrix(parts, with_rough_terms=True)
        return ufl.as_matrix(
            [[A[i, j] for j in self._drifting] for i in range(self.equations.size)]
        )

    def _wave_speeds(self, P: Expr, jump: Expr, h: Expr) -> list[Expr]:
        """Bound by species h times the speed of the drift's waves, for this `jump` of the means.

        Species that share a room get the same. A speed that is typical of the drift is added. In a
        steady state nothing else would damp the wiggles that a convolution is too smooth to see.
        """
        size, parts = self.equations.size, self._parts
        sizes = [*self.settings.sizes, *parts.room_terms]
        # The slope of a root is taken where it is finite.
        floors = [SCARCE * size for size in sizes]
        inside = parts.above(floors, self.equations.entropy.complete(entries(P)))
        groups = [np.flatnonzero(members).tolist() for members in parts.shares]
        groups += [[i] for i in range(self.equations.fields.first) if not parts.shares[:, i].any()]

        drops = ufl.as_vector([jump[j] for j in self._drifting])
        at_inside = self._drift_columns(inside)
        typical_drops = [h * sizes[j] / self.equations.length for j in self._drifting]
        typical = at_inside * ufl.as_vector(typical_drops)
        speeds: list[Expr] = [0] * size
        for group in groups:
            square = sum((typical[i] / sizes[i]) ** 2 for i in group)
            for j in group:
                step = floors[j] / 2
                lowered = [rho - step if k == j else rho for k, rho in enumerate(inside[:size])]
                at_lowered = self._drift_columns(self.equations.entropy.complete(lowered))
                change = (at_inside - at_lowered) * drops
                square += sum(change[i] ** 2 for i in group) / step**2
            for i in group:
                speeds[i] = ufl.sqrt(square)
        return speeds

    # The coefficients of the penalty on a face.

    def half_of_mean_A(self, start: Expr, end: Expr) -> Expr:
        """Return what the `start` gives to Simpson's mean of A between two stored states.

        That is (A(start) + 2 A(middle))/6, times the anisotropy's mean eigenvalue, the `stretch`.
        The middle is needed, since A may vanish at both ends, as between an empty cell and a full
        one.
        """
        at_start = self._diffusion(self.admissible(start))
        at_middle = self._diffusion(self.admissible((start + end) / 2))
        return self.equations.stretch * (at_start + 2 * at_middle) * (1 / 6)

    def upwinding(self, start: Expr, end: Expr, h: Expr) -> Expr:
        """Return a matrix with h times the speed at which each species is carried across a face.

        It is carried by the other species, or by a potential. The penalty needs this because the
        LDG flux takes one fixed side, which for half of all currents is the unstable one. `start`
        and `end` are the stored states on the two sides.
        """
        equations = self.equations
        species = range(equations.size)
        middle = (start + end) / 2
        jump = end - start
        # The state is well above the traces, since a speed does not vanish with the density.
        inside = ufl.as_vector(self.admissible(middle)[: equations.size])
        parts = self.admissible(inside + SCARCE * ufl.as_vector(self.settings.sizes))
        A = equations.stretch * self._transport(parts)
        drift = h * equations.stretch * self._flux_down_potential(parts)
        speeds = []
        for i in species:
            # These are h times a velocity, with jump/h for the gradient. The smaller of the two
            # counts, so a drift that the species' own diffusion balances has no speed.
            by_others = sum(A[i, j] * jump[j] / parts[i] for j in species if j != i)
            by_all = by_others + A[i, i] * jump[i] / parts[i]
            square = (drift[i, :] / parts[i]) ** 2
            if not isinstance(ufl.as_ufl(by_others), classes.Zero):
                square += ufl.min_value(by_others**2, by_all**2)
            speeds.append(ufl.sqrt(square) if self._parts.bounded[i] else 0)

        # What enters a shared room pushes all that is in it back, or it would overfill the room.
        densities = self.without_traces(self.admissible(middle))
        pushed_back = product(diagonal(densities), self._parts.rivalry())
        matrix = diagonal(speeds) - product(pushed_back, diagonal(speeds))
        if self._drifting:
            matrix += equations.stretch * diagonal(self._wave_speeds(start, jump, h))
        return matrix


def _may_be_infinite(law: Expr) -> bool:
    """Whether a law divides by a function of the densities, or has a power or logarithm of one."""
    for node in nodes_of([law]):
        if isinstance(node, classes.Division) and reads(node.ufl_operands[1]):
            return True
        if isinstance(node, classes.Power | classes.Ln) and reads(node):
            return True
    return False
