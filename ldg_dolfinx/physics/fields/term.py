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

_NEUTRAL = 1e-4
"""A net charge below this share of all charge is the quadrature's error, and is spread evenly."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
"""The rule that integrates a wall's flux in the field. It is exact up to degree 9."""


class FieldConstraints(Term):
    """Adjusts the fields' equations where they would have no single solution, and has their energy.

    It adds nothing to the loss. A field *floats* if nothing sets its level. Then its mean is 0, or
    the exact solution's.

    fixed_charges: the source, whose entries for the fields are those.
    pin: whether to make the Jacobian regular for a floating field. If not, it is singular, and its
        owner must hold the mean.
    """

    def __init__(
        self,
        discretization: Discretization,
        fixed_charges: Source,
        diffusion: Diffusion,
        *,
        pin: bool,
    ) -> None:
        equations = discretization.equations
        self._basis = basis = discretization.basis
        self._fields = equations.fields
        self._fixed_charges = fixed_charges
        self._diffusion = diffusion
        self._volumes = discretization.volumes
        self._floating = floating_fields(discretization)

        # The weights in the mean over the domain: of values at the points, and of coefficients.
        self._points = basis.points(basis.cells)
        self._point_weights = discretization.weights / discretization.volume
        self._coefficient_weights = basis.moments(self._point_weights)
        self._exact = None
        if equations.exact is not None:
            self._exact = equations.kernel(lambda equations: [equations.exact])

        # The mesh's first cell is pinned, which is the same one on any number of ranks.
        self._pinned_cells = basis.cells[:0]
        if pin and len(self._floating):
            original_numbers = basis.mesh.topology.original_cell_index[: basis.owned]
            self._pinned_cells = basis.cells[original_numbers == 0]

        self._wall_energies = [
            (equations.kernel(_wall_energy, (equations.size,), of=[facets.wall]), facets.inflow)
            for facets in diffusion.walls.facets
        ]

    def constrain(self, stage: Stage, residual: np.ndarray) -> None:
        """Drop the species' equations if the stage holds them, and a floating field's net charge.

        That charge is spread evenly, so that the field's equation has a solution.
        """
        floating = self._floating
        if not (stage.holds_densities or len(floating)):
            return
        fields, N = self._fields, self._fields.first
        # This is the fields' residual once the species' own equations hold.
        final = residual.copy()
        final[:, N:] += stage.context.scales.own_times[N:, None] * (fields.charges @ residual)
        if stage.holds_densities:
            residual[:, :N] = 0
            residual[:, N:] = final[:, N:]
        if len(floating):
            net = total(self._basis.comm, self._basis.masses(final))[floating]
            residual[:, floating] -= net[:, None] * self._coefficient_weights[:, None]

    def jacobian(self, iterate: Iterate, memo: None, blocks: Blocks) -> None:
        """Hold a floating field's mean in one cell. `with_levels_fixed` then shifts all of it."""
        cells, floating = self._pinned_cells, self._floating
        if not len(cells):
            return
        values = np.zeros((len(cells), len(floating), self._basis.size, self._basis.size))
        values[..., 0, 0] = iterate.stiffness.rates[cells][:, floating] * self._volumes[cells, None]
        blocks.add(cells[:, None], cells[:, None], values, pairs=as_pairs(floating.repeat(2)))

    def with_levels_fixed(self, iterate: Iterate, update: np.ndarray) -> np.ndarray:
        """Add to the update the constants that give the floating fields their means."""
        if not len(self._floating):
            return update
        excess = np.einsum("cia,ca->i", iterate.X + update, self._coefficient_weights)
        if self._exact:
            (exact,) = self._exact(self._points, at=iterate.context.instant)
            excess -= np.einsum("ciq,cq->i", exact, self._point_weights)
        shifts = total(self._basis.comm, excess)[self._floating]
        update = update.copy()
        update[:, self._floating, 0] -= shifts / self._basis.constant
        return update

    def check(self, evaluation: Evaluation) -> None:
        """Raise if a floating field has a net charge, for which its equation has no solution."""
        basis, fields, instant = self._basis, self._fields, evaluation.iterate.context.instant
        for j in self._floating.tolist():
            k = j - fields.first
            of_species = fields.charges[k, :, None] * evaluation.U
            fixed = self._fixed_charges.moments(instant)[:, [j]]
            on_walls = evaluation.gains(INFLOW)[:, [j]]
            charges = basis.integrals(np.concatenate([of_species, fixed, on_walls], axis=1))
            net, gross = total(basis.comm, [charges.sum(), np.abs(charges).sum()])
            if abs(net) > _NEUTRAL * gross:
                error: type[LdgError] = SolveError if instant.time else InputError
                raise error(
                    f"At t = {instant.time:.6g} the field '{fields.names[k]}' has a net charge "
                    f"of {net:.4g}, walls included. Without a boundary value or screening it "
                    "needs none: balance the charge with fixed_charge, or give it a boundary value."
                )

    def energy(self, evaluation: Evaluation) -> float:
        """Return this rank's share of the fields' energy.

        A field has strength · max over φ of [∫Qφ − ½∫(ε|∇φ|² + λφ²) + ∫Γ(φ)]. Here Q is the whole
        charge, ε the permittivity, λ the screening and Γ' a wall's flux. The derivative of that in
        ρ is the potential that acts on ρ. At the maximum, the bracket is ½∫Qφ, less half the walls'
        charge times their values, plus ∫(Γ − φΓ'/2).
        """
        fields, N = self._fields, self._fields.first
        iterate, W = evaluation.iterate, evaluation.W
        wall_flux = self._diffusion.wall_flux(evaluation)
        of_values = self._diffusion.walls.dirichlet_work(iterate, wall_flux)[N:]
        fixed = self._fixed_charges.moments(iterate.context.instant)[:, N:]
        charge = fields.charges @ evaluation.U + fixed
        energies = (np.einsum("cka,cka->k", charge, W[:, N:]) - of_values) / 2
        for kernel, integral in self._wall_energies:
            points = integral.points
            (values,) = kernel(points, W[points.cells] @ integral.table, at=iterate.settings)
            energies += np.einsum("fkq,fq->k", values, points.weights)
        return float(fields.strengths @ energies)


def floating_fields(discretization: Discretization) -> np.ndarray:
    """Return the indices, among the components, of the fields whose level nothing sets.

    Screening sets it, and so does a wall's value, or a wall's flux that depends on the field. All
    ranks call it together.
    """
    equations, basis = discretization.equations, discretization.basis
    N = equations.fields.first
    if not equations.fields:
        return np.zeros(0, int)
    kernel = equations.kernel(lambda equations: [ufl.as_vector(equations.fields.screenings)])
    by_batch = [
        np.abs(kernel(points)[0]).max(axis=(0, 2), initial=0)
        for points in basis.batches(*basis.rule)
    ]
    screenings = largest(basis.comm, np.max(by_batch, axis=0))
    anchored = set((N + np.flatnonzero(screenings)).tolist())
    for wall in discretization.walls:
        anchored.update(wall.values)
        anchored.update(j for j in wall.fluxes if j in reads(wall.flux.expression[j]))
    return np.array([j for j in equations.fields.rows if j not in anchored], dtype=int)


def _wall_energy(equations: Equations, wall: Wall, w: Expr) -> list[Expr]:
    """Build the kernel of Γ − φΓ'/2 by field, where Γ is the integral of the wall's flux in φ."""
    state = entries(equations.density(w))
    shares, weights = ((1 + _NODES) / 2).tolist(), (_WEIGHTS / 2).tolist()

    def flux(j: int, share: float) -> Expr:
        """Return the flux of field j where it has only this share of its value."""
        scaled = [share * value if i == j else value for i, value in enumerate(state)]
        return wall.supply(ufl.as_vector(scaled))[j]

    def energy(j: int) -> Expr:
        mean = sum(weight * flux(j, share) for share, weight in zip(shares, weights, strict=True))
        return state[j] * (mean - flux(j, 1) / 2)

    fields = range(equations.fields.first, len(state))
    return [ufl.as_vector([0 if j in wall.values else energy(j) for j in fields])]
