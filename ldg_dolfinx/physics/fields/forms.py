"""Fields that the densities make, as further components that store nothing.

The unknowns are (μ, φ), with ρ = u(μ − V). The entropy variable that drives the fluxes is
w = μ + strength · charges · φ. A field is its own density, under a quadratic entropy.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import ufl

from ...formulas.symbolic import Data, Expr, entries, parameter, tensor
from ...models.entropies import Combined, Quadratic
from ...models.model import Model
from ..problem import Problem


class Fields:
    """`charges` is (field, component), and w = `drive` @ (μ, φ). `stored` marks the species."""

    def __init__(self, problem: Problem, x: Expr, t: Expr) -> None:
        self._model, given = problem.model, problem.fields
        self.names, self.first = tuple(field.name for field in given), problem.model.size
        names = problem.names
        self.stored = np.arange(len(names)) < self.first
        rows = [[field.charges.get(name, 0) for name in names] for field in given]
        charges = np.array(rows, dtype=float).reshape(-1, len(names))
        self.origins = problem.model.origins.padded(len(names))
        self.charges = self.origins.oriented_values(charges)
        self.strengths = np.array([field.strength for field in given], dtype=float)
        self.drive = np.eye(len(names))
        self.drive[:, self.first :] += self.charges.T * self.strengths
        self.drifts = np.argwhere(self.drive - np.eye(len(names))).astype(np.int32, order="C")
        """The pairs of a species and a field that it feels."""

        def read(key: str, **arguments: Expr) -> list[Expr]:
            return [
                tensor(f"The {key} of '{f.name}'", getattr(f, key), (), x=x, **arguments)
                for f in given
            ]

        self.permittivities, self.screenings = read("permittivity"), read("screening")
        at_origins = (charges @ self.origins.offsets).tolist()
        self.fixed_charges = [
            own + more for own, more in zip(read("fixed_charge", t=t), at_origins, strict=True)
        ]
        self.charge_of = {
            (k, i): parameter(self.charges[k, i]) for k, i in np.argwhere(self.charges).tolist()
        }
        self.drive_of = {(i, j): parameter(self.drive[i, j]) for i, j in self.drifts.tolist()}

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def attract(self) -> bool:
        return bool((self.strengths[self.charges.any(axis=1)] < 0).any())

    def model(self) -> Model:
        """The species' model with a row for each field."""
        model, N = self._model, self.first
        if not self:
            return model

        def reaction(rho: Expr, x: Expr, t: Expr) -> list[Expr]:
            rows = entries(model.f(entries(rho), x, t, **self._named(rho)))
            for k, screening in enumerate(self.screenings):
                charge = sum(z * rho[i] for (own, i), z in self.charge_of.items() if own == k)
                rows.append(charge - screening * rho[N + k])
            return rows

        def bordered(block: Callable[..., Expr]) -> Data:
            def matrix(rho: Expr, x: Expr, t: Expr) -> Expr:
                inner, size = block(entries(rho), x, t, **self._named(rho)), range(len(rho))
                rows = [[inner[i, j] if max(i, j) < N else 0 for j in size] for i in size]
                for k, permittivity in enumerate(self.permittivities, N):
                    rows[k][k] = permittivity
                return ufl.as_matrix(rows)

            return matrix

        return Model(
            bordered(model.A),
            Combined(model.entropy, Quadratic([1.0] * len(self.names))),
            reaction=reaction,
            species=(*model.species, *self.names),
            coercivity=None if model.coercivity is None else bordered(model.hessian_A),
        )

    def at_rest(self) -> Model:
        """The species' model where all fields are zero."""
        model, zeros = self._model, [parameter(0) for _ in self.names]

        def frozen(name: str, data: Data, shape: tuple[int, ...]) -> Data:
            fields = ufl.as_vector(zeros)
            return lambda rho, x, t: tensor(name, data, shape, rho=rho, x=x, t=t, fields=fields)

        if not self:
            return model
        size = (model.size,)
        reaction = None if model.reaction is None else frozen("The reaction", model.reaction, size)
        diffusion = frozen("The diffusion matrix", model.diffusion, size * 2)
        return replace(model, diffusion=diffusion, reaction=reaction)

    def arguments(self, state: Expr) -> dict[str, Expr]:
        """The densities and the fields of a `state`, as users' functions get them."""
        state = self.origins.to_user(state)
        if not self:
            return {"rho": state}
        return {"rho": ufl.as_vector(entries(state)[: self.first]), **self._named(state)}

    def _named(self, state: Expr) -> dict[str, Expr]:
        return {"fields": ufl.as_vector(entries(state)[self.first :])}

    def felt(self, fields: Expr) -> list[Expr]:
        """By component, the potential that it feels from the field entries of a vector."""
        felt: list[Expr] = [0] * len(self.stored)
        for (i, j), drive in self.drive_of.items():
            felt[i] += drive * fields[j]
        return felt

    def felt_matrix(self) -> Expr:
        N = range(len(self.stored))
        return ufl.as_matrix([[self.drive_of.get((i, j), 0) for j in N] for i in N])

    def driving(self, unknowns: Expr) -> Expr:
        """(w, φ) in UFL."""
        if not self:
            return unknowns
        return ufl.as_vector([unknowns[i] + felt for i, felt in enumerate(self.felt(unknowns))])

    def driven(self, coefficients: np.ndarray) -> np.ndarray:
        """The same for coefficients."""
        return self.drive @ coefficients if self.names else coefficients

    def storing(self, vector: Expr) -> Expr:
        """A vector with zeros for the fields."""
        return self.joined(vector, [0] * len(self.stored))

    def joined(self, densities: Expr, fields: Expr) -> Expr:
        """The species' entries of one vector, and the fields' of another."""
        if not self:
            return densities
        sources = [densities if stored else fields for stored in self.stored]
        return ufl.as_vector([source[i] for i, source in enumerate(sources)])
