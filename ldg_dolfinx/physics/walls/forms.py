"""Boundary conditions in UFL, on pieces of the boundary where every species has just one."""

from collections.abc import Sequence

import numpy as np
import ufl

from ...base.errors import InputError
from ...base.thresholds import LARGEST_CHANGE
from ...formulas.symbolic import Data, Expr, entries, parameter, tensor
from ...formulas.symbols import unknowns
from ...formulas.tracing import Formula, reads, signature
from ..equations.equations import Equations
from ..equations.rounding import rounded
from ..flow import drift_forms as drift
from ..flow.velocity_forms import leaving, upwind
from .options import Boundary


class Wall:
    """A piece of the boundary on which each species has one condition. Fields count as species.

    facets: those of its facets that this rank owns.
    values: the Dirichlet values, by the index of the species.
    fixed: by species, whether it has a value.
    fluxes: the indices of the species that have a given flux.
    flux: those fluxes as a vector, which is a formula of the state.
    exchanged: the users' fluxes that a surface evaluates instead, by the index of the species.
    outflow: the indices of the species that the flow carries out, and that have no value.
    entries: by the index of a species, that of the problem's boundary that sets its condition.
    signature: names the structure of all these, for the kernels that are made of them.
    """

    def __init__(
        self,
        equations: Equations,
        facets: np.ndarray,
        values: dict[int, Expr],
        fluxes: dict[int, Data],
        exchanged: dict[int, Data],
        outflow: list[int],
        entries: dict[int, int],
    ) -> None:
        self.equations = equations
        self.facets = facets
        self.values = values
        self.fixed = np.array([i in values for i in range(equations.size)])
        self.fluxes = list(fluxes)
        self.flux = _trace_fluxes(equations, fluxes)
        self.exchanged = exchanged
        self.outflow = outflow
        self.entries = entries
        self._excess = equations.entropy.traced_excess(list(values))
        expressions = [self.flux.expression, self._excess.expression, *values.values()]
        self.signature = signature(expressions, list(values), self.given, outflow)

    @property
    def given(self) -> list[int]:
        """The indices of the species that have a flux, whoever evaluates it."""
        return [*self.fluxes, *self.exchanged]

    def answers(self, species: int) -> bool:
        """Say whether this species' inflow depends on the densities, so that the wall may lend.

        An `exchanged` flux does not count, since the surface would not see the loan.
        """
        if species in self.values or species in self.outflow:
            return True
        return bool(reads(self.flux.expression[species]))

    def excess(self, w: Expr) -> Expr:
        """Return w − ŵ, by species. It vanishes for those without a Dirichlet value."""
        equations = self.equations
        parts = equations.parts_of(self._with_fields_at_values(w))
        values = [self.values.get(i, 0) for i in range(equations.size)]
        soft_parts = [equations.softened(i, part) for i, part in enumerate(parts)]
        soft_values = [equations.softened(i, value) for i, value in enumerate(values)]
        return self._excess(soft_parts, soft_values)

    def inflow(self, w: Expr, pull: Expr) -> Expr:
        """Return −q̂·n by species, less the term −q·n of those with a Dirichlet value.

        Their penalty has the factor `pull`, and acts on ρ. One on w would go on draining an empty
        cell.
        """
        rho = self.equations.density(w)
        supply = self.supply(rho)
        penalized = self.equations.density(self._with_fields_at_values(w))
        penalties = {i: pull[i] * (value - penalized[i]) for i, value in self.values.items()}
        diffusive = ufl.as_vector([penalties.get(i, supply[i]) for i in range(len(rho))])
        return diffusive + self.carried(rho)

    def carried(self, rho: Expr, to_admissible: drift.ToAdmissible = list) -> Expr:
        """Return what the flow brings in, by species.

        It passes only where a species has a value or an outflow. Where it enters, it brings that
        value, or nothing.
        """
        equations, n = self.equations, self.equations.normal
        carried = equations.origins.carried
        passing = [*self.values, *self.outflow]
        inflows = {}
        for i in passing:
            if i in equations.velocities:
                velocity = equations.moving[i]
                entering = carried(i, self.values[i]) if i in self.values else 0
                rates = [leaving(velocity, -n), leaving(velocity, n)]
                inflows[i] = upwind(rates, [entering, carried(i, rho[i])])

        drifting = set(equations.drifts) & set(passing)
        if drifting:
            inside = entries(rho)
            outside = [self.values.get(i, entry) for i, entry in enumerate(inside)]
            outward_fluxes = drift.numerical_fluxes(equations, inside, outside, to_admissible)
            for i in drifting:
                if i in self.values:
                    inflows[i] = -outward_fluxes[i]
                else:
                    velocity = drift.velocity(equations, i, to_admissible(inside))
                    inflows[i] = -(carried(i, rho[i]) * leaving(velocity, n))
        return ufl.as_vector([inflows.get(i, 0) for i in range(equations.size)])

    def supply(self, rho: Expr) -> Expr:
        """Return the given flux times the medium's weight, plus what a manufactured solution needs.

        That is the exact solution's whole inflow, less what the conditions let in of it anyway.
        """
        equations, exact = self.equations, self.equations.exact
        supply = equations.weight * rounded(self.flux, equations.ramp)(rho)
        if equations.manufactured and exact is not None:
            by_conditions = equations.weight * self.flux(exact) + self.carried(exact)
            supply += ufl.dot(equations.exact_flux(), equations.normal) - by_conditions
        return supply

    def _with_fields_at_values(self, w: Expr) -> Expr:
        """Return the unknowns that the species would have if the fields had the wall's values.

        The entropy variables that drive the fluxes stay the same, and so do the fields' entries.
        """
        fields = self.equations.fields
        acting_fields = set(fields.drifts[:, 1].tolist())
        if not acting_fields & set(self.values):
            return w
        gaps = [w[j] - self.values[j] if j in self.values else 0 for j in range(len(w))]
        shifted = []
        for i, shift in enumerate(fields.felt(gaps)):
            if shift == 0:
                shifted.append(w[i])
                continue
            # A field misses its wall value by more only in Newton's first iterates.
            limit = LARGEST_CHANGE * self.equations.w_scale(i)
            shifted.append(w[i] + ufl.max_value(ufl.min_value(shift, limit), -limit))
        return ufl.as_vector(shifted)


def traced_wall(
    equations: Equations,
    boundaries: Sequence[Boundary],
    entries: dict[int, int],
    facets: np.ndarray,
    *,
    on_surface: bool,
) -> Wall:
    """Make the wall on these facets from the user's conditions.

    `entries` says which of the `boundaries` sets each species' condition, if any does. A wall
    that is `on_surface` leaves all fluxes that depend on a density to that surface.
    """
    values, fluxes, exchanged, outflow = {}, {}, {}, []
    for i, name in enumerate(equations.names):
        boundary = boundaries[entries[i]] if i in entries else Boundary()
        if name in boundary.value:
            data = boundary.value[name]
            value = tensor(f"The value of '{name}'", data, (), x=equations.x, t=equations.t)
            values[i] = equations.origins.from_user(i, value)
            continue
        if name in boundary.flux:
            flux = boundary.flux[name]
            if _is_exchanged(equations, i, flux, on_surface=on_surface):
                exchanged[i] = flux
            else:
                fluxes[i] = flux
        # A manufactured solution has an outflow everywhere. If its whole flux were given where the
        # flow leaves, the error would have a boundary layer there.
        if equations.manufactured or name in boundary.outflow:
            outflow.append(i)
    return Wall(equations, facets, values, fluxes, exchanged, outflow, entries)


def beyond_surface(equations: Equations, species: int, named: int) -> str:
    """Say that the flux of a species names this one of a surface where that does not lie."""
    return (
        f"The flux of '{equations.names[species]}' names '{equations.surface_species[named]}' "
        "where that has no surface. Give the boundary and the surface the same `on` and `where`."
    )


def _is_exchanged(equations: Equations, species: int, flux: Data, *, on_surface: bool) -> bool:
    """Say whether a surface is to evaluate a flux. Raise if it needs a surface, and has none."""
    if not equations.surface_species:
        return False
    named = sorted(reads(_traced_flux(equations, species, flux, [parameter(1)] * equations.size)))
    if named and not on_surface:
        raise InputError(beyond_surface(equations, species, named[0]))
    state = list(unknowns(0, equations.size))
    return on_surface and bool(reads(_traced_flux(equations, species, flux, state)))


def _traced_flux(equations: Equations, species: int, flux: Data, rho: list[Expr]) -> Expr:
    """Trace a user's flux for the bulk's state `rho`."""
    state = equations.state_at_wall(rho)
    arguments = {"x": equations.x, "t": equations.t, **state, "n": equations.normal}
    return tensor(f"The flux of '{equations.names[species]}'", flux, (), **arguments)


def _trace_fluxes(equations: Equations, fluxes: dict[int, Data]) -> Formula:
    """Trace the users' fluxes as one vector, which is a formula of the state."""

    def vector(rho: list[Expr]) -> Expr:
        traced = {i: _traced_flux(equations, i, data, rho) for i, data in fluxes.items()}
        by_species = ufl.as_vector([traced.get(i, 0) for i in range(equations.size)])
        return equations.origins.oriented(by_species)

    return Formula(vector, equations.size)
