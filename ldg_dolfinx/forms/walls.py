"""Boundary conditions in UFL, on pieces of the boundary where every species has just one."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx.mesh import exterior_facet_indices

from ..errors import InputError
from ..parallel import total
from ..symbolic import Data, Expr, tensor
from .flow import leaving, upwind
from .physics import Physics

_WIDEST_GAP = 2.0
"""In the scale of w. A field misses its wall value by more only in Newton's first iterates."""


@dataclass(frozen=True)
class Wall:
    """Owned `facets`, with the Dirichlet `values` and the `fluxes` by index of the species.

    `outflow` lists those that have neither, and that the flow carries out.

    `entries` has the index of the problem's boundary that each of them comes from.
    """

    physics: Physics
    facets: np.ndarray
    values: dict[int, Expr]
    fluxes: dict[int, Data]
    outflow: list[int]
    entries: dict[int, int]

    @property
    def fixed(self) -> np.ndarray:
        """Which species have a Dirichlet value."""
        return np.array([i in self.values for i in range(self.physics.size)])

    def _at_values(self, w: Expr) -> Expr:
        """The unknowns with the same entropy variables, where the fields have the wall's values."""
        fields = self.physics.fields
        if not set(self.values) & set(fields.drifts[:, 1].tolist()):
            return w
        gaps = [w[j] - self.values[j] if j in self.values else 0 for j in range(len(w))]
        shifts = zip(fields.felt(gaps), _WIDEST_GAP * self.physics.w_scale, strict=True)
        return w + ufl.as_vector(
            [
                0 if gap == 0 else ufl.max_value(ufl.min_value(gap, most), -most)
                for gap, most in shifts
            ]
        )

    def excess(self, w: Expr) -> Expr:
        """w − ŵ. It vanishes for species without a Dirichlet value."""
        physics = self.physics
        parts = [
            physics.softened(i, part) for i, part in enumerate(physics.parts(self._at_values(w)))
        ]
        values = {i: physics.softened(i, value) for i, value in self.values.items()}
        gaps = physics.entropy.excess(parts, values)
        return ufl.as_vector([gaps.get(i, 0) for i in range(self.physics.size)])

    def inflow(self, w: Expr, pull: Expr) -> Expr:
        """−q̂·n, less the term −q·n of species with a Dirichlet value.

        Their penalty, `pull`, acts on ρ: one on w would go on draining an empty cell.
        """
        rho = self.physics.density(w)
        inflow, held = self.supply(rho), self.physics.density(self._at_values(w))
        pulled = {i: pull[i] * (value - held[i]) for i, value in self.values.items()}
        return ufl.as_vector([pulled.get(i, inflow[i]) for i in range(len(rho))]) + self.carried(
            rho
        )

    def carried(self, rho: Expr) -> Expr:
        """What the flow brings in through the wall's openings. It brings a value, or nothing."""
        physics, n = self.physics, self.physics.normal
        fluxes = {
            i: upwind(
                [leaving(physics.moving[i], side) for side in (-n, n)],
                [self.values.get(i, 0), rho[i]],
            )
            for i in (*self.values, *self.outflow)
            if i in physics.velocities
        }
        return ufl.as_vector([fluxes.get(i, 0) for i in range(physics.size)])

    def supply(self, rho: Expr) -> Expr:
        """The given flux with the medium's weight, and what a manufactured solution needs."""
        physics = self.physics
        supply = physics.weight * self.given_flux(rho)
        if physics.problem.manufacture:
            given = physics.weight * self.given_flux(physics.exact) + self.carried(physics.exact)
            supply += ufl.dot(physics.exact_flux(), physics.normal) - given
        return supply

    def given_flux(self, rho: Expr) -> Expr:
        physics = self.physics
        arguments = {
            "x": physics.x,
            "t": physics.t,
            **physics.fields.arguments(rho),
            "n": physics.normal,
        }
        given = {
            i: tensor(f"The flux of '{physics.model.species[i]}'", data, (), **arguments)
            for i, data in self.fluxes.items()
        }
        return ufl.as_vector([given.get(i, 0) for i in range(physics.size)])


def find_walls(physics: Physics) -> list[Wall]:
    """Split the boundary by the conditions that hold, in the same order on all ranks."""
    domain, species = physics.domain, list(physics.model.species)
    given = physics.problem.boundaries
    order = sorted(range(len(given)), key=lambda index: given[index].on != "all")
    boundaries = [given[index] for index in order]
    exterior = exterior_facet_indices(domain.mesh.topology)
    outer = ~np.isin(exterior, domain.axis())
    governing = np.full((len(exterior), physics.size), -1)
    for index, boundary in enumerate(boundaries):
        rows = np.isin(exterior, domain.boundary(boundary.on))
        if boundary.on != "all" and boundary.value and not total(domain.comm, (rows & outer).sum()):
            raise InputError(
                f"The part {boundary.on!r} is the centre of the {domain.symmetry}, where no value "
                "can be held. Remove the condition, or start the mesh at a radius above 0."
            )
        rows &= outer
        rivals = [k for k, b in enumerate(boundaries) if (b.on == "all") == (boundary.on == "all")]
        if still := [
            name for name in boundary.outflow if species.index(name) not in physics.velocities
        ]:
            raise InputError(f"'{still[0]}' has an outflow, but no velocity in the medium.")
        for name in (*boundary.flux, *boundary.value, *boundary.outflow):
            column = governing[:, species.index(name)]
            if total(domain.comm, np.isin(column[rows], rivals).sum()):
                raise InputError(
                    f"'{name}' has two conditions on some of the part {boundary.on!r}."
                )
            column[rows] = index

    local = set(map(tuple, np.unique(governing, axis=0).tolist()))
    walls = []
    for combination in sorted(set().union(*domain.comm.allgather(local))):
        values, fluxes, outflow = {}, {}, []
        for i, (name, index) in enumerate(zip(species, combination, strict=True)):
            if index >= 0 and name in boundaries[index].value:
                value = boundaries[index].value[name]
                values[i] = tensor(f"The value of '{name}'", value, (), x=physics.x, t=physics.t)
            elif index >= 0 and name in boundaries[index].flux:
                fluxes[i] = boundaries[index].flux[name]
            # A whole flux that is given where the flow leaves would make a layer of the error.
            if i not in values and (
                physics.problem.manufacture or (index >= 0 and i not in fluxes)
            ):
                outflow.append(i)
        if values or fluxes or outflow:
            facets = exterior[(governing == combination).all(axis=1)]
            entries = {i: order[index] for i, index in enumerate(combination) if index >= 0}
            walls.append(Wall(physics, facets, values, fluxes, outflow, entries))
    return walls
