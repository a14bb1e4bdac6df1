"""The pointwise terms of a problem in UFL. Both systems are built from these."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import ScalarValue, Zero

from .. import validation
from ..errors import InputError, concerning
from ..meshes.domain import as_domain
from ..problem import Problem
from ..symbolic import Data, Expr, diagonal, entries, evaluate, finite, gradients, parameter, tensor
from .fields import Fields
from .flow import velocities
from .structure import Structure


@dataclass(frozen=True)
class Terms:
    """What the equations need of w. Each carries the medium's weight."""

    w: Expr
    """The entropy variable that drives the fluxes, with the fields' potentials."""
    u: Expr
    stored: Expr
    """u, and 0 for a field."""
    f: Expr
    A: Expr
    At_hessian: Expr


class Physics:
    """A problem's data as UFL expressions of the position `x` and the time `t`.

    `model` and `size` count the fields as further species: see `Fields`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.domain = as_domain(problem.domain)
        self.dimension = self.domain.dimension
        mesh = self.domain.mesh
        self.x = ufl.SpatialCoordinate(mesh)
        self.normal = ufl.FacetNormal(mesh)
        self.time = fem.Constant(mesh, 0.0)
        self.t = ufl.variable(self.time)
        with concerning("field"):
            self.fields = Fields(problem, self.x, self.t)
        self.model = self.fields.model()
        self.entropy, self.size = self.model.entropy, self.model.size

        count = len(self.entropy.complete([0.0] * self.size))
        self.bounded = np.array([i not in self.entropy.signed for i in range(count)])
        # Part of the regularisation: A and s'' see this share of an inner state, mixed in.
        self.softening = fem.Constant(mesh, 0.0)
        self.inner_state = fem.Constant(mesh, np.zeros(count))

        self.w_scale = fem.Constant(mesh, np.ones(self.size))

        medium = problem.medium
        self.girth: Expr = 1
        """The circumference of a cylinder at x, or the area of a sphere."""
        if self.domain.symmetry is not None:
            ring = 2 * np.pi * abs(self.x[0])
            self.girth = ring if self.domain.symmetry == "cylinder" else 2 * ring * abs(self.x[0])
        self.weight = self.girth * self._factor("The weight", medium.weight)
        self.potential = self._by_species("The potential", medium.potential, 0, x=self.x)
        with concerning("medium.velocity"):
            self.velocities = velocities(
                medium.velocity, problem.model.species, mesh, self.x, self.t
            )
        still = ufl.zero(self.dimension)
        self.moving = [self.weight * self.velocities.get(i, still) for i in range(self.size)]
        """ωv, by species."""
        conductivity = evaluate("The conductivity", medium.conductivity, x=self.x)
        self.anisotropy: Expr | None = None
        if isinstance(conductivity, list | tuple | np.ndarray) or _shape(conductivity):
            shape = (self.dimension,) * 2
            self.anisotropy = tensor("The conductivity", conductivity, shape, x=self.x)
            conductivity = None
            if self.fields:
                raise InputError("With a field, the conductivity must be a single expression.")
        self.conductivity = self._factor("The conductivity", conductivity)

        self.stretch = 1 if self.anisotropy is None else ufl.tr(self.anisotropy) / self.dimension

        self.exact: Expr | None = None
        if problem.exact is not None:
            with concerning("exact"):
                self.exact = self._by_name(
                    "The exact solution", problem.exact, problem.names, x=self.x, t=self.t
                )
        self.initial = self.exact
        """Its entries for the fields mean nothing."""
        if problem.initial is not None:
            with concerning("initial"):
                self.initial = self._by_species("The initial datum", problem.initial, x=self.x)
        source = self._by_species("The source", problem.source, 0, x=self.x, t=self.t)
        fixed_charges = [*[0] * self.fields.first, *self.fields.fixed_charges]
        source = self.fields.joined(source, fixed_charges)
        self.source = self._manufactured_source() if problem.manufacture else self.weight * source

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.model, self.fields.first, self.x, self.t)

    def parts(self, w: Expr) -> list[Expr]:
        """The densities u(w − V), followed by their complements."""
        return self.parts_in(w, self.potential)

    def parts_in(self, w: Expr, potential: Expr) -> list[Expr]:
        return self.entropy.parts([w[i] - potential[i] for i in range(self.size)])

    def density(self, w: Expr) -> Expr:
        return ufl.as_vector(self.parts(w)[: self.size])

    def start(self, w: Expr) -> Expr:
        """The state at t = 0: the initial datum, and the fields of w."""
        return self.fields.joined(self.initial, w)

    def reaction(self, w: Expr) -> Expr:
        f = self.model.f(self.parts(w), self.x, self.t)
        return ufl.as_vector([self.weight * entry for entry in entries(f)])

    def tangent(self, rho: Expr) -> Expr:
        """∂f/∂ρ, where it is finite."""
        pairs, species = self.structure.reactions, range(self.size)
        found = gradients(lambda rho: self.model.f(rho, self.x, self.t), rho, pairs)
        known = dict(zip(pairs, map(finite, found), strict=True))
        return ufl.as_matrix([[known.get((i, j), 0) for j in species] for i in species])

    def slopes(self, terms: Callable[[Expr], list[Expr]], w: Expr, group: int) -> list[Expr]:
        """The derivatives of terms (…, i) in w as (…, i, j), or as (…, i) for groups of one."""
        if group > 1:
            return [ufl.diff(term, w) for term in terms(w)]
        shift = parameter(0)
        shifted = ufl.as_vector([entry + shift for entry in entries(w)])
        return [ufl.diff(term, shift) for term in terms(shifted)]

    def density_slopes(self, w: Expr) -> Expr:
        """u', in the groups of the entropy."""
        return self.slopes(lambda w: [self.density(w)], w, self.structure.entropy_group)[0]

    def entropy_density(self, parts: Sequence[Expr]) -> Expr:
        """The species' own, without the fields' energy."""
        energy = ufl.dot(ufl.as_vector(parts[: self.size]), self.potential)
        own = [*parts[: self.fields.first], *parts[self.size :]]
        return self.weight * (self.problem.model.entropy.s(own) + energy)

    def entropy_variable(self, parts: Sequence[Expr]) -> Expr:
        return self.entropy.gradient(parts) + self.potential

    def softened(self, index: int, part: Expr) -> Expr:
        return part + self.softening * (self.inner_state[index] - part)

    def terms(self, w: Expr) -> Terms:
        parts = self.parts(w)
        soft = [self.softened(i, part) for i, part in enumerate(parts)]
        u = self.weight * self.density(w)
        return Terms(
            w=self.fields.driving(w),
            u=u,
            stored=self.fields.storing(u),
            f=self.reaction(w),
            A=self.diffusion(soft),
            At_hessian=self._scaled(self._hessian_A(soft)).T,
        )

    def diffusion(self, parts: Sequence[Expr]) -> Expr:
        return self._scaled(self.model.A(parts, self.x, self.t))

    def _hessian_A(self, parts: Sequence[Expr]) -> Expr:
        if self.structure.group == self.size:
            return self.model.hessian_A(parts, self.x, self.t)
        hessian, A = self.entropy.hessian(parts), self.model.A(parts, self.x, self.t)
        return diagonal(hessian[i, i] * A[i, i] for i in range(self.size))

    def _scaled(self, matrix: Expr) -> Expr:
        factors = [self.weight * (self.conductivity if s else 1) for s in self.fields.stored]
        if self.structure.group < self.size:
            return diagonal(factor * matrix[i, i] for i, factor in enumerate(factors))
        return diagonal(factors) * matrix if self.fields else factors[0] * matrix

    def exact_gradient(self) -> Expr:
        """What −σ approximates, before any anisotropy: ∇ρ + s''⁻¹∇V of the exact solution."""
        gradient = self._grad(self.exact)
        if self.problem.medium.potential is None and not self.fields:
            return gradient
        felt = self.potential + ufl.as_vector(self.fields.felt(self.exact))
        w = ufl.variable(self.entropy.gradient(self.entropy.complete(entries(self.exact))))
        drift = ufl.dot(ufl.diff(ufl.as_vector(self.entropy.u(entries(w))), w), self._grad(felt))
        return gradient + drift

    def exact_flux(self) -> Expr:
        """The negative of the whole flux."""
        flux = self.diffusion(self.entropy.complete(entries(self.exact))) * self.exact_gradient()
        flux = flux if self.anisotropy is None else flux * self.anisotropy
        if self.velocities:
            flux -= ufl.as_tensor(
                [rho * v for rho, v in zip(entries(self.exact), self.moving, strict=True)]
            )
        return flux

    def _manufactured_source(self) -> Expr:
        reaction = self.model.f(entries(self.exact), self.x, self.t)
        rate = self.fields.storing(ufl.diff(self.exact, self.t))
        return self.weight * (rate - reaction) - ufl.div(self.exact_flux())

    def _grad(self, vector: Expr) -> Expr:
        # UFL cannot differentiate an expression that mentions no mesh.
        return ufl.grad(vector + parameter(0) * ufl.as_vector([self.x[0]] * self.size))

    def _factor(self, name: str, data: Data) -> Expr:
        return ufl.as_ufl(1) if data is None else tensor(name, data, (), x=self.x)

    def _by_species(self, name: str, data: Data, missing: Expr = None, **arguments: Expr) -> Expr:
        """With zeros for the fields."""
        vector = self._by_name(name, data, self.problem.model.species, missing, **arguments)
        return self.fields.storing(vector)

    def _by_name(
        self, name: str, data: Data, names: Sequence[str], missing: Expr = None, **arguments: Expr
    ) -> Expr:
        data = evaluate(name, data, **arguments)
        if data is None and missing is not None:
            return ufl.zero(len(names))
        if isinstance(data, Mapping):
            for key in data:
                if key in self.fields.names and key not in names:
                    raise InputError(
                        f"{name} is for species. The field '{key}' follows from its charges and "
                        "its boundary conditions: remove the entry."
                    )
                validation.one_of("species", key, names)
            for key in names:
                if key not in data and missing is None:
                    kind = "field" if key in self.fields.names else "species"
                    raise InputError(f"{name} has no entry for the {kind} '{key}'. Add one.")
            data = [data.get(key, missing) for key in names]
        vector = tensor(name, data, (len(names),), **arguments)
        # UFL would work out the logarithm of a literal at once, and fail on 0.
        literal = [isinstance(entry, Zero | ScalarValue) for entry in entries(vector)]
        if missing is None and any(literal):
            pairs = zip(entries(vector), literal, strict=True)
            return ufl.as_vector([parameter(float(e)) if fixed else e for e, fixed in pairs])
        return vector


def _shape(value: Expr) -> tuple[int, ...]:
    return getattr(value, "ufl_shape", ())
