"""A problem's model and medium in UFL. Both schemes and both systems are built from these."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import ScalarValue, Zero

from ...base import validation
from ...base.errors import InputError, concerning
from ...base.thresholds import RAMP
from ...formulas.compiling.kernel import Build, Kernel, signed_program
from ...formulas.instant import Instant
from ...formulas.rewriting import constants_of, on_mesh, substitute
from ...formulas.symbolic import (
    MOST_VARIABLES,
    VARIABLES,
    Data,
    Expr,
    diagonal,
    entries,
    evaluate,
    finite,
    flattened,
    gradients,
    parameter,
    parameters,
    product,
    tensor,
)
from ...formulas.symbols import SCHEME_SETTINGS, SETTINGS, Clock, Shape, coordinates
from ...formulas.tracing import Formula, signature, varies
from ...mesh.domain import as_domain
from ..fields.forms import Fields
from ..flow.velocity_forms import velocities
from ..problem import Problem
from .entropy import TracedEntropy
from .rounding import SIZES, rounded
from .structure import Structure

LAG = 1.5e-12
"""Of the time. A step that ends on a switch has not seen it, so u(w − V) must not either: V is
taken this much earlier, which is just beyond what counts as the same time."""

ZERO = parameter(0)
"""A zero that UFL does not fold away."""


@dataclass(frozen=True)
class Pointwise:
    """What the four equations need of w. Each carries the medium's weight."""

    w: Expr
    """The entropy variable that drives the fluxes, with the fields' potentials."""
    u: Expr
    stored: Expr
    """u, and 0 for a field."""
    f: Expr
    A: Expr
    At_hessian: Expr


class Equations:
    """A problem's equations in UFL. They hold no mesh: `x` and `normal` stand for those of any.

    The user's functions are called once, here. `signature` names the structure of all that they
    gave, so a problem with another mesh or other numbers finds its kernels compiled.

    `size` and `names` count the fields as further species: see `Fields`. `ramp` is the width
    over which jumps in the densities are rounded off. `present` has, by confined species, a
    function that is 1 in its cells and 0 in the others.
    """

    def __init__(
        self, problem: Problem, ramp: float = RAMP, present: Mapping[int, Expr] | None = None
    ) -> None:
        domain = as_domain(problem.domain)
        self.dimension, self.names = domain.dimension, problem.names
        self.x, self.normal = coordinates(self.dimension)
        self._present = present or {}
        self.t, self.ramp = ufl.variable(Clock()), parameter(ramp)
        with concerning("field"):
            self.fields = fields = Fields(problem, self.x, self.t)
        self.origins = fields.origins
        with concerning("model"):
            self._trace_model(problem)
        self._trace_medium(problem)
        self.manufactured, self.exact = problem.manufacture, None
        if problem.exact is not None:
            with concerning("exact"):
                given = "The exact solution", problem.exact, self.names
                self.exact = self.from_user(self._by_name(*given, x=self.x, t=self.t))
        self._with_constants: list[Kernel] = []
        fixed = self.weight, self.conductivity, self.anisotropy, self.exact
        if VARIABLES in constants_of(
            *(e for e in fixed if e is not None), *fields.permittivities, *fields.screenings
        ):
            raise InputError(
                "A weight, a conductivity, a permittivity, a screening or an exact solution "
                "cannot depend on variables."
            )

        formulas = [*self.entropy.formulas, self._own_entropy, self.A, self.f, self._coercivity]
        optional = [self.anisotropy, self.exact]
        self.signature = signature(
            [
                *(formula.expression for formula in formulas if formula),
                *(self.x, self.t, self.ramp, ZERO, *self.parts.room_terms),
                *(self.circumference, self.weight, self.conductivity, self.potential),
                *self.velocities.values(),
                *(drift.expression for drift in self.drifts.values()),
                *(expression for expression in optional if expression is not None),
                *(*fields.permittivities, *fields.screenings),
                *(*fields.charge_of.values(), *fields.drive_of.values()),
            ],
            [self.parts.slopes.tolist(), self.entropy.signed],
            [self.origins.offsets.tolist(), self.origins.signs.tolist()],
            [fields.first, list(fields.charge_of), list(fields.drive_of), list(self.velocities)],
            list(self.drifts),
            [item is None for item in (self._coercivity, *optional)],
            [vars(self.structure), self.manufactured],
        )

    def _trace_model(self, problem: Problem) -> None:
        model, where, species = self.fields.model(), (self.x, self.t), problem.model.size
        self.entropy = entropy = TracedEntropy(model.entropy)
        self.size, self.parts, self.bounded = model.size, entropy.affine, entropy.affine.bounded
        self.A = Formula(lambda rho: self.confined(model.A(rho, *where)), model.size)
        self.f = Formula(lambda rho: self.confined(model.f(rho, *where)), model.size)
        self._coercivity = self._own_entropy = None
        if model.coercivity is not None:
            self._coercivity = Formula(
                lambda rho: self.confined(model.hessian_A(rho, *where)), model.size
            )
        if self.fields:
            self._own_entropy = Formula(
                lambda parts: problem.model.entropy.s(parts[:species] + parts[model.size :]),
                self.parts.count,
            )
        self.structure = Structure(
            *(self.A.expression, self.f.expression, species),
            separable=entropy.separable,
            plain=model.coercivity is None,
            line=self.dimension == 1,
        )

    def _trace_medium(self, problem: Problem) -> None:
        medium, domain = problem.medium, as_domain(problem.domain)
        self.circumference: Expr = 1
        """The circumference of a cylinder at x, or the area of a sphere."""
        if domain.symmetry is not None:
            ring = 2 * np.pi * abs(self.x[0])
            self.circumference = (
                ring if domain.symmetry == "cylinder" else 2 * ring * abs(self.x[0])
            )
        self.weight = self.circumference * self._factor("The weight", medium.weight)
        self._potential = medium.potential
        self.potential = self.potential_at(self.t)
        if varies(self.potential):
            self.potential = self.potential_at((1 - LAG) * self.t)
        self.has_potential = not isinstance(self.potential, Zero)
        with concerning("medium.velocity"):
            self.velocities, self.drifts = velocities(
                *(medium.velocity, problem.model.species, domain.mesh, self.size),
                lambda state: {"x": self.x, "t": self.t, **self.fields.arguments(state)},
            )
        self.carried = sorted({*self.velocities, *self.drifts})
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

    def potential_at(self, time: Expr) -> Expr:
        given = self.by_species("The potential", self._potential, 0, x=self.x, t=time)
        return self.origins.oriented(given)

    def from_user(self, state: Expr) -> Expr:
        """Convert a vector of the user's densities to the solver's."""
        if not self.origins.moved.any():
            return state
        return ufl.as_vector([self.origins.from_user(i, state[i]) for i in range(self.size)])

    def confined(self, data: Expr) -> Expr:
        """A vector or a matrix, with zeros for each species where it does not exist."""
        if not self._present:
            return data
        found = np.empty(data.ufl_shape, object)
        for index in np.ndindex(data.ufl_shape):
            entry = data[index]
            for i in () if isinstance(entry, Zero) else sorted(self._present.keys() & set(index)):
                entry = ufl.conditional(ufl.gt(self._present[i], 0.5), entry, 0)
            found[index] = entry
        return ufl.as_tensor(found.tolist())

    def kernel(self, build: Build, *shapes: Shape, of: Sequence[object] = ()) -> Kernel:
        """The expressions `build(equations, *of, *arguments)`, for arguments of these shapes."""
        kernel = Kernel(*signed_program(build, (self, *of), shapes))
        if kernel.reads_constants:
            self._with_constants.append(kernel)
        return kernel

    def vanishing(self, build: Build, *shapes: Shape, of: Sequence[object] = ()) -> set[int]:
        """Which entries of that kernel are zero for any arguments. It compiles nothing."""
        return set(signed_program(build, (self, *of), shapes)[0].vanishing)

    def reread(self) -> None:
        """Take the present values of the user's `fem.Constant`s, which a callback may change."""
        for kernel in self._with_constants:
            kernel.reread()

    @cached_property
    def moving(self) -> list[Expr]:
        """ωv, by species."""
        still = ufl.zero(self.dimension)
        return [self.weight * self.velocities.get(i, still) for i in range(self.size)]

    def parts_of(self, w: Expr, potential: Expr = None) -> list[Expr]:
        """The densities u(w − V), followed by their complements."""
        V = self.potential if potential is None else potential
        return self.entropy.parts([w[i] - V[i] for i in range(self.size)])

    def density(self, w: Expr) -> Expr:
        return ufl.as_vector(self.parts_of(w)[: self.size])

    def shown(self, w: fem.Function, instant: Instant) -> Expr:
        """The species' densities of a state, in an expression that DOLFINx can compile."""
        V = self.potential
        if varies(V):
            values = np.pad(instant.variables, (0, MOST_VARIABLES - len(instant.variables)))
            given = {VARIABLES: ufl.as_vector(parameters(values))}
            V = substitute(self.potential_at(parameter((1 - LAG) * instant.time)), given)
        V = on_mesh(V, w.function_space.mesh)
        return self.fields.arguments(ufl.as_vector(self.parts_of(w, V)[: self.size]))["rho"]

    @cached_property
    def rounded_f(self) -> Formula:
        """It needs a scheme's settings."""
        return rounded(self.f, self.ramp)

    def reaction(self, w: Expr) -> Expr:
        return ufl.as_vector([self.weight * f for f in entries(self.rounded_f(self.parts_of(w)))])

    def tangent(self, f: Formula, rho: Expr) -> Expr:
        """∂f/∂ρ, where it is finite."""
        pairs, species = self.structure.reactions, range(self.size)
        known = dict(zip(pairs, map(finite, gradients(f, rho, pairs)), strict=True))
        return ufl.as_matrix([[known.get((i, j), 0) for j in species] for i in species])

    def slopes(self, terms: Callable[[Expr], list[Expr]], w: Expr, group: int) -> list[Expr]:
        """The derivatives of terms (…, i) in w as (…, i, j), or as (…, i) for groups of one."""
        if group > 1:
            return [ufl.diff(term, w) for term in terms(w)]
        shifted = ufl.as_vector([entry + ZERO for entry in entries(w)])
        return [ufl.diff(term, ZERO) for term in terms(shifted)]

    def reaction_slopes(self, reaction: Callable[[Expr], Expr], w: Expr, group: int) -> Expr:
        """The whole derivative. For groups of one, its diagonal and then the links."""
        if group > 1:
            return ufl.diff(reaction(w), w)
        pairs = [*((i, i) for i in range(self.size)), *self.structure.links(group)]
        return flattened(gradients(reaction, w, pairs))

    def entropy_density(self, parts: Sequence[Expr]) -> Expr:
        """The species' own, without the fields' energy."""
        energy = ufl.dot(ufl.as_vector(parts[: self.size]), self.potential)
        return self.weight * ((self._own_entropy or self.entropy.s)(parts) + energy)

    def entropy_variable(self, parts: Sequence[Expr]) -> Expr:
        return self.entropy.gradient(parts) + self.potential

    def diffusion(self, parts: Sequence[Expr]) -> Expr:
        return self.scaled(self.A(parts))

    # The paper's scheme.

    @property
    def eta(self) -> Expr:
        return ufl.as_vector([self.w_scale(self.size + i) for i in range(self.size)])

    def softened(self, index: int, part: Expr) -> Expr:
        """Part of the regularisation: A and s'' see a share of an inner state, mixed in."""
        return part + SETTINGS[SCHEME_SETTINGS] * (SETTINGS[SIZES + self.size + index] - part)

    def w_scale(self, index: int) -> Expr:
        return SETTINGS[SIZES + self.size + self.parts.count + index]

    def pointwise(self, w: Expr) -> Pointwise:
        soft = [self.softened(i, part) for i, part in enumerate(self.parts_of(w))]
        u = self.weight * self.density(w)
        return Pointwise(
            w=self.fields.driving(w),
            u=u,
            stored=self.fields.storing(u),
            f=self.reaction(w),
            A=self.diffusion(soft),
            At_hessian=self.scaled(self.hessian_A(soft)).T + self._in_voids(soft),
        )

    def _in_voids(self, parts: Sequence[Expr]) -> Expr:
        """What keeps the second equation regular where a species has no row of A."""
        if not self.fields:
            return ufl.zero(self.size, self.size)
        A = self.A(parts)
        return diagonal(ufl.conditional(ufl.eq(A[i, i], 0), 1, 0) for i in range(self.size))

    def hessian_A(self, parts: Sequence[Expr]) -> Expr:
        if self._coercivity:
            return self._coercivity(parts)
        hessian, A = self.entropy.hessian(parts), self.A(parts)
        if self.structure.group == self.size:
            return product(hessian, A)
        return diagonal(hessian[i, i] * A[i, i] for i in range(self.size))

    def scaled(self, matrix: Expr) -> Expr:
        factors = [self.weight * (self.conductivity if s else 1) for s in self.fields.stored]
        if self.structure.group < self.size:
            return diagonal(factor * matrix[i, i] for i, factor in enumerate(factors))
        return product(diagonal(factors), matrix)

    # The exact solution.

    def exact_gradient(self) -> Expr:
        """What −σ approximates, before any anisotropy: ∇ρ + s''⁻¹∇V of the exact solution."""
        gradient = self._grad(self.exact)
        if not (self.has_potential or self.fields):
            return gradient
        felt = self.potential + ufl.as_vector(self.fields.felt(self.exact))
        w = ufl.variable(self.entropy.gradient(self.entropy.complete(entries(self.exact))))
        drift = ufl.dot(ufl.diff(ufl.as_vector(self.entropy.u(entries(w))), w), self._grad(felt))
        return gradient + drift

    def exact_flux(self) -> Expr:
        """The negative of the whole flux."""
        flux = self.diffusion(entries(self.exact)) * self.exact_gradient()
        flux = flux if self.anisotropy is None else flux * self.anisotropy
        if self.carried:
            moving = list(self.moving)
            for i, drift in self.drifts.items():
                moving[i] = self.weight * drift(entries(self.exact))
            carried = [self.origins.carried(i, rho) for i, rho in enumerate(entries(self.exact))]
            flux -= ufl.as_tensor([rho * v for rho, v in zip(carried, moving, strict=True)])
        return flux

    def load(self, source: Formula) -> Expr:
        """The given `source` with the medium's weight, or the one that makes the exact solution."""
        if not self.manufactured:
            return self.weight * source()
        rate = self.fields.storing(ufl.diff(self.exact, self.t))
        return self.weight * (rate - self.f(entries(self.exact))) - ufl.div(self.exact_flux())

    def _grad(self, vector: Expr) -> Expr:
        # UFL cannot differentiate an expression that mentions no mesh.
        return ufl.grad(vector + ZERO * ufl.as_vector([self.x[0]] * self.size))

    # Reading the user's data.

    def _factor(self, name: str, data: Data) -> Expr:
        return ufl.as_ufl(1) if data is None else tensor(name, data, (), x=self.x)

    def by_species(self, name: str, data: Data, missing: Expr = None, **arguments: Expr) -> Expr:
        """With zeros for the fields."""
        vector = self._by_name(name, data, self.names[: self.fields.first], missing, **arguments)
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


def all_parts(equations: Equations, w: Expr) -> list[Expr]:
    """A kernel."""
    return [ufl.as_vector(equations.parts_of(w))]


def trace_initial(equations: Equations, problem: Problem) -> Formula:
    """Its entries for the fields mean nothing."""
    if problem.initial is None:
        return Formula(lambda: equations.confined(equations.exact))
    with concerning("initial"):
        given = equations.by_species("The initial datum", problem.initial, x=equations.x)
        return Formula(lambda: equations.confined(equations.from_user(given)))


def trace_source(equations: Equations, problem: Problem) -> Formula:
    """The fields' entries are their fixed charges."""
    fields = equations.fields
    source = equations.by_species("The source", problem.source, 0, x=equations.x, t=equations.t)
    source = equations.confined(equations.origins.oriented(source))
    return Formula(lambda: fields.joined(source, [*[0] * fields.first, *fields.fixed_charges]))


def _shape(value: Expr) -> tuple[int, ...]:
    return getattr(value, "ufl_shape", ())
