"""Boundary conditions in UFL, on pieces of the boundary where every species has just one."""

from collections.abc import Sequence

import numpy as np
import ufl

from ...base.thresholds import LARGEST_CHANGE
from ...formulas.symbolic import Data, Expr, entries, tensor
from ...formulas.tracing import Formula, reads, signature
from ..equations.equations import Equations
from ..equations.rounding import rounded
from ..flow import drift_forms as drift
from ..flow.velocity_forms import leaving, upwind
from .options import Boundary


class Wall:
    """Owned `facets`, with the Dirichlet `values` and the `fluxes` by index of the species.

    outflow: the species that have neither, and that the flow carries out.
    entries: the index of the problem's boundary that each condition comes from.
    fixed: whether each species has a value.
    flux: the given fluxes as a vector, for a state.
    """

    def __init__(
        self,
        equations: Equations,
        facets: np.ndarray,
        values: dict[int, Expr],
        fluxes: dict[int, Data],
        outflow: list[int],
        entries: dict[int, int],
    ) -> None:
        self.equations, self.facets, self.entries = equations, facets, entries
        self.values, self.fluxes, self.outflow = values, list(fluxes), outflow
        self.fixed = np.array([i in values for i in range(equations.size)])

        def flux(rho: list[Expr]) -> Expr:
            state = equations.fields.arguments(ufl.as_vector(rho))
            given = {"x": equations.x, "t": equations.t, **state, "n": equations.normal}
            own = {
                i: tensor(f"The flux of '{equations.names[i]}'", data, (), **given)
                for i, data in fluxes.items()
            }
            return equations.origins.oriented(
                ufl.as_vector([own.get(i, 0) for i in range(equations.size)])
            )

        self.flux = Formula(flux, equations.size)
        self._excess = equations.entropy.traced_excess(list(values))
        self.signature = signature(
            [self.flux.expression, self._excess.expression, *values.values()],
            *(list(values), self.fluxes, outflow),
        )

    def answers(self, species: int) -> bool:
        """Whether its inflow depends on the densities."""
        law = self.flux.expression[species]
        return species in (*self.values, *self.outflow) or bool(reads(law))

    def _at_values(self, w: Expr) -> Expr:
        """The unknowns with the same entropy variables, where the fields have the wall's values."""
        fields = self.equations.fields
        if not set(self.values) & set(fields.drifts[:, 1].tolist()):
            return w
        gaps = [w[j] - self.values[j] if j in self.values else 0 for j in range(len(w))]
        shifted = []
        for i, gap in enumerate(fields.felt(gaps)):
            # A field misses its wall value by more only in Newton's first iterates.
            most = LARGEST_CHANGE * self.equations.w_scale(i)
            shifted.append(
                w[i] if gap == 0 else w[i] + ufl.max_value(ufl.min_value(gap, most), -most)
            )
        return ufl.as_vector(shifted)

    def excess(self, w: Expr) -> Expr:
        """w − ŵ. It vanishes for species without a Dirichlet value."""
        equations = self.equations
        parts = equations.parts_of(self._at_values(w))
        values = [self.values.get(i, 0) for i in range(equations.size)]
        return self._excess(
            *([equations.softened(i, entry) for i, entry in enumerate(v)] for v in (parts, values))
        )

    def inflow(self, w: Expr, pull: Expr) -> Expr:
        """−q̂·n, less the term −q·n of species with a Dirichlet value.

        Their penalty, `pull`, acts on ρ: one on w would go on draining an empty cell.
        """
        rho = self.equations.density(w)
        inflow, held = self.supply(rho), self.equations.density(self._at_values(w))
        pulled = {i: pull[i] * (value - held[i]) for i, value in self.values.items()}
        return ufl.as_vector([pulled.get(i, inflow[i]) for i in range(len(rho))]) + self.carried(
            rho
        )

    def carried(self, rho: Expr, seen: drift.Seen = list) -> Expr:
        """What the flow brings in through the wall's openings. It brings a value, or nothing."""
        equations, n, whole = self.equations, self.equations.normal, self.equations.origins.carried
        fluxes = {
            i: upwind(
                [leaving(equations.moving[i], side) for side in (-n, n)],
                [whole(i, self.values[i]) if i in self.values else 0, whole(i, rho[i])],
            )
            for i in (*self.values, *self.outflow)
            if i in equations.velocities
        }
        if drifting := set(equations.drifts) & {*self.values, *self.outflow}:
            inside = entries(rho)
            outside = [self.values.get(i, entry) for i, entry in enumerate(inside)]
            passing = drift.across(equations, inside, outside, seen)
            for i in drifting:
                out = whole(i, rho[i]) * leaving(drift.velocity(equations, i, seen(inside)), n)
                fluxes[i] = -passing[i] if i in self.values else -out
        return ufl.as_vector([fluxes.get(i, 0) for i in range(equations.size)])

    def supply(self, rho: Expr) -> Expr:
        """The given flux with the medium's weight, and what a manufactured solution needs."""
        equations = self.equations
        supply = equations.weight * rounded(self.flux, equations.ramp)(rho)
        if equations.manufactured and equations.exact is not None:
            given = equations.weight * self.flux(equations.exact) + self.carried(equations.exact)
            supply += ufl.dot(equations.exact_flux(), equations.normal) - given
        return supply


def traced_wall(
    equations: Equations,
    boundaries: Sequence[Boundary],
    entries: dict[int, int],
    facets: np.ndarray,
) -> Wall:
    """`entries` says which of the `boundaries` sets each species' condition, if any does."""
    values, fluxes, outflow = {}, {}, []
    for i, name in enumerate(equations.names):
        boundary = boundaries[entries[i]] if i in entries else Boundary()
        if name in boundary.value:
            given = boundary.value[name]
            value = tensor(f"The value of '{name}'", given, (), x=equations.x, t=equations.t)
            values[i] = equations.origins.from_user(i, value)
        elif name in boundary.flux:
            fluxes[i] = boundary.flux[name]
        # A whole flux that is given where the flow leaves would make a layer of the error.
        if i not in values and (equations.manufactured or name in boundary.outflow):
            outflow.append(i)
    return Wall(equations, facets, values, fluxes, outflow, entries)
