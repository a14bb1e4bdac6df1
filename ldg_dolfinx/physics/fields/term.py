"""What ties the fields' equations to the species': the first instant, a free mean, the energy."""

import numpy as np
import ufl

from ...base.errors import InputError, LdgError, SolveError
from ...base.parallel import largest, total
from ...formulas.symbolic import Expr, entries
from ...formulas.tracing import reads
from ..discretization import Discretization
from ..equations.equations import Equations
from ..interfaces.blocks import Blocks, as_pairs
from ..interfaces.context import Stage
from ..interfaces.diffusion import Diffusion
from ..interfaces.term import INFLOW, Evaluation, Iterate, Term
from ..source import Source
from ..walls.forms import Wall

NEUTRAL = 1e-4
"""A net charge below this share of all charge is the quadrature's, and is spread evenly."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
"""For a wall's flux as a function of the field. They are exact up to degree 9."""


class FieldConstraints(Term):
    """A field *floats* if nothing sets its level. Then its mean is 0, or the exact solution's.

    Unless it is to `pin` such a field, the Jacobian is singular, and its owner must hold the mean.
    """

    def __init__(
        self, discretization: Discretization, source: Source, diffusion: Diffusion, *, pin: bool
    ) -> None:
        equations, self._basis = discretization.equations, discretization.basis
        basis, self._fields = self._basis, equations.fields
        self._source, self._diffusion = source, diffusion
        self._floating, self._volumes = floating_fields(discretization), discretization.volumes
        self._points = basis.points(basis.cells)
        self._weights = discretization.weights / discretization.volume
        self._shares = basis.moments(self._weights)
        self._exact = (
            None
            if equations.exact is None
            else equations.kernel(lambda equations: [equations.exact])
        )
        first = basis.mesh.topology.original_cell_index[: basis.owned] == 0
        self._pinned = basis.cells[first & pin & (len(self._floating) > 0)]
        self._walls = [
            (equations.kernel(_wall_energy, (equations.size,), of=[facets.wall]), facets.inflow)
            for facets in diffusion.walls.facets
        ]

    def constrain(self, stage: Stage, residual: np.ndarray) -> None:
        if not (stage.holds_densities or len(self._floating)):
            return
        fields, N = self._fields, self._fields.first
        # The fields' residual once the species' own equations hold.
        final = residual.copy()
        final[:, N:] += stage.context.scales.own_times[N:, None] * (fields.charges @ residual)
        if stage.holds_densities:
            residual[:, :N], residual[:, N:] = 0, final[:, N:]
        if len(self._floating):
            net = total(self._basis.comm, self._basis.masses(final))[self._floating]
            residual[:, self._floating] -= net[:, None] * self._shares[:, None]

    def jacobian(self, point: Iterate, memo: None, blocks: Blocks) -> None:
        """Hold the mean in one cell. `levelled` then moves the whole field to its mean."""
        if len(cells := self._pinned):
            own, size = self._floating, self._basis.size
            values = np.zeros((len(cells), len(own), size, size))
            values[..., 0, 0] = point.stiffness.rates[cells][:, own] * self._volumes[cells, None]
            blocks.add(cells[:, None], cells[:, None], values, pairs=as_pairs(own.repeat(2)))

    def levelled(self, point: Iterate, update: np.ndarray) -> np.ndarray:
        if not len(self._floating):
            return update
        sums = np.einsum("cia,ca->i", point.X + update, self._shares)
        if self._exact:
            (exact,) = self._exact(self._points, at=point.context.instant)
            sums -= np.einsum("ciq,cq->i", exact, self._weights)
        update = update.copy()
        means = total(self._basis.comm, sums)[self._floating]
        update[:, self._floating, 0] -= means / self._basis.constant
        return update

    def check(self, found: Evaluation) -> None:
        basis, fields, instant = self._basis, self._fields, found.iterate.context.instant
        t = instant.time
        for j in self._floating.tolist():
            charges = fields.charges[j - fields.first, :, None] * found.U
            others = self._source.moments(instant)[:, [j]], found.gains(INFLOW)[:, [j]]
            terms = basis.integrals(np.concatenate([charges, *others], axis=1))
            net, whole = total(basis.comm, [terms.sum(), np.abs(terms).sum()])
            if abs(net) > NEUTRAL * whole:
                kind: type[LdgError] = SolveError if t else InputError
                raise kind(
                    f"At t = {t:.6g} the field '{fields.names[j - fields.first]}' has a net charge "
                    f"of {net:.4g}, walls included. Without a boundary value or screening it "
                    "needs none: balance the charge with fixed_charge, or give it a boundary value."
                )

    def energy(self, found: Evaluation) -> float:
        """strength · max over φ of [∫Qφ − ½∫(ε|∇φ|² + κφ²) + ∫Γ(φ)], with Γ' a wall's flux.

        Q is the whole charge. The derivative in ρ is the potential that ρ feels. At the maximum,
        the energy is ½∫Qφ, less half the walls' charge times their values, plus ∫(Γ − φΓ'/2).
        """
        fields, N, W = self._fields, self._fields.first, found.W
        held = self._diffusion.walls.held_work(found.iterate, self._diffusion.wall_flux(found))
        charge = (
            fields.charges @ found.U + self._source.moments(found.iterate.context.instant)[:, N:]
        )
        energies = (np.einsum("cka,cka->k", charge, W[:, N:]) - held[N:]) / 2
        for kernel, rule in self._walls:
            (values,) = kernel(
                rule.points, W[rule.points.cells] @ rule.table, at=found.iterate.settings
            )
            energies += np.einsum("fkq,fq->k", values, rule.points.weights)
        return float(fields.strengths @ energies)


def floating_fields(discretization: Discretization) -> np.ndarray:
    """Their indices among the components."""
    equations, basis = discretization.equations, discretization.basis
    N = equations.fields.first
    if not equations.fields:
        return np.zeros(0, int)
    kernel = equations.kernel(lambda equations: [ufl.as_vector(equations.fields.screenings)])
    screenings = [
        np.abs(kernel(p)[0]).max(axis=(0, 2), initial=0) for p in basis.batches(*basis.rule)
    ]
    held = set((N + np.flatnonzero(largest(basis.comm, np.max(screenings, axis=0)))).tolist())
    for wall in discretization.walls:
        held |= {*wall.values, *(j for j in wall.fluxes if j in reads(wall.flux.expression[j]))}
    return np.array([j for j in range(N, equations.size) if j not in held], dtype=int)


def _wall_energy(equations: Equations, wall: Wall, w: Expr) -> list[Expr]:
    state = entries(equations.density(w))

    def flux(j: int, share: float) -> Expr:
        scaled = [share * value if i == j else value for i, value in enumerate(state)]
        return wall.supply(ufl.as_vector(scaled))[j]

    def energy(j: int) -> Expr:
        rule = zip(((1 + _NODES) / 2).tolist(), (_WEIGHTS / 2).tolist(), strict=True)
        return state[j] * (sum(c * flux(j, share) for share, c in rule) - flux(j, 1) / 2)

    own = range(equations.fields.first, len(state))
    return [ufl.as_vector([0 if j in wall.values else energy(j) for j in own])]
