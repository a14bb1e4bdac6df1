"""Fields that the densities make, as further components that store nothing.

The unknowns are (μ, φ), with ρ = u(μ − V). The entropy variable that drives the fluxes is
w = μ + strength · charges · φ. A field is its own density, under a quadratic entropy. Here μ is
s'(ρ) + V, and not the chemical potential of a gradient flow.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import ufl

from ...base.thresholds import ABSENT
from ...formulas.symbolic import Data, Expr, entries, parameter, tensor
from ...models.entropies import Combined, Quadratic
from ...models.model import Model
from ..problem import Problem


def named_fields(state: Sequence[Expr], first: int, positive: Sequence[int]) -> dict[str, Expr]:
    """Return the argument `fields` of users' functions, if a state has any from the index `first`.

    The projection of a `positive` convolution may dip below 0, and no law is to see that. It is
    left just above 0, since a law may hold its logarithm.
    """
    named = [
        ufl.max_value(state[j], ABSENT**2) if j in positive else state[j]
        for j in range(first, len(state))
    ]
    return {"fields": ufl.as_vector(named)} if named else {}


class Fields:
    """A problem's fields in UFL, of which there may be none. It is false in that case.

    The *components* are the species, then these fields, and then the *derived* fields: the
    convolutions and the chemical potentials. Those store nothing either, but have no charges.

    names: the fields' names.
    first: the index of the first field among the components, which is the number of species.
    stored: by component, whether it is a species.
    derived: by component, whether it is a derived field.
    origins: the bounds from which the components are measured.
    charges: as (field, component), for the solver's densities. Derived fields have rows of zeros.
    strengths: by row of the `charges`.
    permittivities, screenings, fixed_charges: by field.
    rows: the indices of the fields among the components, without the derived ones.
    couplings: as (component, component), the potential that a unit of field j puts species i in.
    drive: the matrix that gives (w, φ) = `drive` @ (μ, φ). In a gradient flow it is the identity,
        since the fields act through the potential Ψ there.
    drifts: as (pair, 2), each species and a field that acts on it, as indices of components.
    charge_of, drive_of: the entries of `charges`, and those of `drive` off its diagonal, that are
        not 0. They are parameters in UFL, by their pairs of indices.
    """

    def __init__(
        self,
        problem: Problem,
        components: Sequence[str],
        x: Expr,
        t: Expr,
        *,
        drive_species: bool,
        positive: Sequence[int] = (),
    ) -> None:
        """Trace the fields, for these names of all `components`.

        drive_species: whether the fields enter w.
        positive: the indices of the convolutions that cannot be negative.
        """
        fields, size = problem.fields, len(components)
        self._named = len(problem.names)
        self.positive = list(positive)
        self._model = problem.model
        self.names = tuple(field.name for field in fields)
        self.first = problem.model.size
        self.stored = np.arange(size) < self.first
        self.rows = range(self.first, self.first + len(fields))
        self.derived = np.arange(size) >= self.rows.stop
        self.origins = problem.model.origins.padded(size)

        users_charges = np.zeros((size - self.first, size))
        self.strengths = np.zeros(size - self.first)
        for k, field in enumerate(fields):
            users_charges[k] = [field.charges.get(name, 0) for name in components]
            self.strengths[k] = field.strength
        self.charges = self.origins.oriented_values(users_charges)
        self.couplings = np.zeros((size, size))
        self.couplings[:, self.first :] = self.charges.T * self.strengths
        self.drive = np.eye(size) + drive_species * self.couplings
        self.drifts = np.argwhere(self.drive - np.eye(size)).astype(np.int32, order="C")

        def trace(option: str, **arguments: Expr) -> list[Expr]:
            return [
                tensor(f"The {option} of '{field.name}'", getattr(field, option), (), **arguments)
                for field in fields
            ]

        self.permittivities = trace("permittivity", x=x)
        self.screenings = trace("screening", x=x)
        # A species that is measured from a bound other than 0 has a charge there, which is fixed.
        at_origins = (users_charges[: len(fields)] @ self.origins.offsets).tolist()
        self.fixed_charges = [
            charge + at_origin
            for charge, at_origin in zip(trace("fixed_charge", x=x, t=t), at_origins, strict=True)
        ]
        self.charge_of = {
            (k, i): parameter(self.charges[k, i]) for k, i in np.argwhere(self.charges).tolist()
        }
        self.drive_of = {(i, j): parameter(self.drive[i, j]) for i, j in self.drifts.tolist()}

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def attract(self) -> bool:
        """Whether a field that has charges pulls like ones together."""
        return bool((self.strengths[self.charges.any(axis=1)] < 0).any())

    def model(self) -> Model:
        """Return the species' model with a row for each field.

        A field's diffusivity is its permittivity, and its reaction is the species' charge less its
        screening. The rows of the derived fields are 0.
        """
        model, N = self._model, self.first
        if self.stored.all():
            return model

        def reaction(rho: Expr, x: Expr, t: Expr) -> list[Expr]:
            rows = entries(model.f(entries(rho), x, t, **self._named_fields(rho)))
            for k, screening in enumerate(self.screenings):
                charge = sum(z * rho[i] for (field, i), z in self.charge_of.items() if field == k)
                rows.append(charge - screening * rho[N + k])
            return rows + [0] * (len(rho) - len(rows))

        def with_permittivities(species_matrix: Callable[..., Expr]) -> Data:
            def matrix(rho: Expr, x: Expr, t: Expr) -> Expr:
                block = species_matrix(entries(rho), x, t, **self._named_fields(rho))
                indices = range(len(rho))
                rows = [[block[i, j] if max(i, j) < N else 0 for j in indices] for i in indices]
                for j, permittivity in enumerate(self.permittivities, N):
                    rows[j][j] = permittivity
                return ufl.as_matrix(rows)

            return matrix

        return Model(
            with_permittivities(model.A),
            Combined(model.entropy, Quadratic([1.0] * len(self.strengths))),
            reaction=reaction,
            coercivity=None if model.coercivity is None else with_permittivities(model.hessian_A),
        )

    def at_rest(self) -> Model:
        """Return the species' model where all fields are zero."""
        model, N = self._model, self.first
        if self._named == N:
            return model
        zeros = ufl.as_vector([parameter(0) for _ in range(N, self._named)])

        def without_fields(name: str, data: Data, shape: tuple[int, ...]) -> Data:
            return lambda rho, x, t: tensor(name, data, shape, rho=rho, x=x, t=t, fields=zeros)

        reaction = None
        if model.reaction is not None:
            reaction = without_fields("The reaction", model.reaction, (N,))
        diffusion = None
        if model.diffusion is not None:
            diffusion = without_fields("The diffusion matrix", model.diffusion, (N, N))
        return replace(model, diffusion=diffusion, reaction=reaction)

    def arguments(self, state: Expr) -> dict[str, Expr]:
        """Return the densities and the fields of a `state`, as users' functions get them."""
        state = self.origins.to_user(state)
        if self.stored.all():
            return {"rho": state}
        return {"rho": ufl.as_vector(entries(state)[: self.first]), **self._named_fields(state)}

    def _named_fields(self, state: Expr) -> dict[str, Expr]:
        return named_fields(entries(state)[: self._named], self.first, self.positive)

    def felt(self, vector: Expr) -> list[Expr]:
        """Return by component the potential w − μ that the field entries of a vector put it in."""
        potentials: list[Expr] = [0] * len(self.stored)
        for (i, j), drive in self.drive_of.items():
            potentials[i] += drive * vector[j]
        return potentials

    def potential_matrix(self) -> Expr:
        """Return the matrix that takes (μ, φ) to the potentials w − μ, in UFL."""
        indices = range(len(self.stored))
        return ufl.as_matrix([[self.drive_of.get((i, j), 0) for j in indices] for i in indices])

    def driving(self, unknowns: Expr) -> Expr:
        """Turn (μ, φ) into (w, φ), in UFL."""
        if not self:
            return unknowns
        potentials = self.felt(unknowns)
        return ufl.as_vector([unknowns[i] + potential for i, potential in enumerate(potentials)])

    def driven(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn (μ, φ) into (w, φ), for coefficients (cell, component, basis function)."""
        return self.drive @ coefficients if self.names else coefficients

    def storing(self, vector: Expr) -> Expr:
        """Return the vector with zeros for the fields."""
        return self.joined(vector, [0] * len(self.stored))

    def joined(self, densities: Expr, fields: Expr) -> Expr:
        """Join the species' entries of one vector with the fields' entries of another."""
        if self.stored.all():
            return densities
        return ufl.as_vector(
            [densities[i] if is_species else fields[i] for i, is_species in enumerate(self.stored)]
        )
