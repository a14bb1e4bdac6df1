"""Recording a problem's model, medium and exact solution in UFL.

To *trace* a user's function is to call it with symbols for its arguments, and keep the expression.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from ufl.classes import ScalarValue, Zero

from ...base import validation
from ...base.errors import InputError, concerning
from ...formulas.rewriting import constants_of
from ...formulas.symbolic import VARIABLES, Data, Expr, entries, evaluate, parameter, tensor
from ...formulas.symbols import Clock, coordinates, unknowns
from ...formulas.tracing import Formula, Signature, signature, varies
from ...mesh.domain import as_domain
from ..convolutions.forms import Convolutions
from ..energies.forms import Energies, trace_energies
from ..energies.temperature import find_temperature
from ..fields.forms import Fields
from ..flow.velocity_forms import velocities
from ..problem import Problem
from .entropy import TracedEntropy
from .structure import Structure

LAG = 1.5e-12
"""The share of the time by which the potential V is taken earlier.

A step that ends on a switch of the data has not seen that switch, so u(w − V) must not see it
either. This much is just beyond what counts as the same time.
"""

ZERO = parameter(0)
"""A zero that UFL does not fold away."""


class TracedProblem:
    """What the user's functions give, for ω ∂ₜρ − div(ω A (∇ρ + s''⁻¹∇V) K) + div(ωρv) = ω f.

    It holds no mesh. All densities are the solver's own, which `origins` relates to the user's.

    x, normal, t: the symbols of the position and of a facet's normal on any mesh, and of the time.
    dimension, space_dimension: the number of components of σ and q, and that of x and of a
        velocity. The first is less on a curve or a surface.
    size, names: those of the species, with the `fields` counted as further species.
    surface_species: the names of those on the problem's surfaces, which are not among these.
    ramp: the share of a density over which a law's jumps are rounded off.
    length: the diagonal of the box around the domain.

    entropy: s, with u and the derivatives.
    parts, bounded: the densities and their complements, and whether each must stay positive.
    A, f: the diffusion matrix and the reactions, as formulas of the densities.
    convolutions: their operands.
    energies: the terms of a gradient flow, or None. Its potential is among those, and the one
        below is 0. A then has all that its mobility moves, and `users_A` is A without that.
    temperature: the entropy's share θ in the free energy, or None if there is no such number.
    entropy_share, theta: that share, or else 1, as a number and in UFL.
    coercivity: the formula of s''A, if the model gives one.
    species_entropy: with fields, the formula of s without their quadratic terms. Else None.
    structure: which species act on which.

    weight: ω. It includes the `circumference` of a cylinder at x, or the area of a sphere.
    conductivity, anisotropy: K is the first if it is a scalar, and the second is then None. If it
        is a matrix it is the second, and the first is 1.
    stretch: the mean eigenvalue of the anisotropy, or 1.
    potential, has_potential: V by species, and whether it is other than 0.
    velocities, drifts: v, by the index of a species. The drifts depend on the densities, and are
        formulas of those. `carried` lists the species that have either.

    exact, manufactured: the exact solution or None, and whether the data are derived from it.
    signature: names the structure of all these, but not their numbers. So a problem with another
        mesh or other numbers finds its kernels compiled.
    """

    def __init__(
        self, problem: Problem, ramp: float, present: Mapping[int, Expr], positive: Sequence[int]
    ) -> None:
        """Trace the problem.

        present: by confined species, a function that is 1 in its cells and else 0.
        positive: the indices of the convolutions that cannot be negative.
        """
        self.dimension = as_domain(problem.domain).dimension
        self.space_dimension = as_domain(problem.domain).space_dimension
        self.x, self.normal = coordinates(self.space_dimension)
        self.t = ufl.variable(Clock())
        self.ramp = parameter(ramp)
        self._box = as_domain(problem.domain).bounds
        self.length = parameter(np.linalg.norm(np.ptp(self._box, axis=0)))
        self._present = present
        self.surface_species = problem.surface_species
        self._field_names = problem.names[problem.model.size :]
        self.convolutions = Convolutions(problem, self.x, self.t)
        self._trace_energies(problem, positive)
        with concerning("field"):
            self.fields = Fields(
                problem,
                self.names,
                self.x,
                self.t,
                drive_species=not self.energies,
                positive=positive,
            )
        self.origins = self.fields.origins
        with concerning("model"):
            self._trace_model(problem)
        self._trace_weight(problem)
        self._trace_potential(problem)
        with concerning("medium.velocity"):
            self._trace_velocities(problem)
        self._trace_conductivity(problem)
        with concerning("exact"):
            self._trace_exact_solution(problem)
        self._refuse_misplaced_variables()
        self.signature = self._signature()

    # The steps of the tracing.

    def _trace_energies(self, problem: Problem, positive: Sequence[int]) -> None:
        """Trace any gradient flow, and name the components, of which it may add some."""
        model = problem.model

        def potential(fields: dict[str, Expr]) -> Expr:
            data = problem.medium.potential
            V = self._by_name("The potential", data, model.species, 0, x=self.x, t=self.t, **fields)
            return model.origins.oriented(V)

        self.energies = trace_energies(problem, potential, self.x, self.t, positive)
        owners = self.energies.owners if self.energies else []
        of_potentials = [f"the chemical potential of {model.species[i]}" for i in owners]
        self.names = (*problem.names, *of_potentials)

    def _trace_model(self, problem: Problem) -> None:
        model, species = self.fields.model(), problem.model.size
        x, t = self.x, self.t
        self.size = model.size
        self.entropy = TracedEntropy(model.entropy)
        self.parts = self.entropy.affine_parts
        self.bounded = self.parts.bounded
        self.users_A = Formula(lambda rho: self.confined(model.A(rho, x, t)), self.size)
        self.A = self.users_A
        self.temperature: float | None = 1.0
        if self.energies:
            self._add_energies(self.energies, has_mobility=problem.model.mobility is not None)
        self.entropy_share = 1.0 if self.temperature is None else self.temperature
        self.theta = parameter(self.entropy_share) if self.energies else ufl.as_ufl(1)
        self.f = Formula(lambda rho: self.confined(model.f(rho, x, t)), self.size)

        self.coercivity: Formula | None = None
        if model.coercivity is not None:
            self.coercivity = Formula(
                lambda rho: self.confined(model.hessian_A(rho, x, t)), self.size
            )
        self.species_entropy: Formula | None = None
        if species < self.size:
            # The parts are the species, then the fields, and then the complements.
            self.species_entropy = Formula(
                lambda parts: problem.model.entropy.s(parts[:species] + parts[self.size :]),
                self.parts.count,
            )
        self.structure = Structure(
            self.A.expression,
            self.f.expression,
            species,
            separable=self.entropy.separable,
            has_coercivity=model.coercivity is not None,
            dimension=self.dimension,
            has_drifts=bool(self.fields),
        )

    def _add_energies(self, energies: Energies, *, has_mobility: bool) -> None:
        """Let A have the terms of a gradient flow, and find its temperature."""
        state = list(unknowns(0, self.size))
        A = self.users_A.expression
        M = energies.mobility(state, A, self.entropy)
        self.A = self.A.like(self.confined(energies.whole_matrix(state, A, M)))
        if has_mobility:
            hessian = self.entropy.hessian(self.entropy.complete(state))
            self.temperature = find_temperature(
                A, self.confined(M), hessian, self.parts.ceilings, self._box
            )

    def _trace_weight(self, problem: Problem) -> None:
        symmetry = as_domain(problem.domain).symmetry
        self.circumference: Expr = 1
        if symmetry is not None:
            radius = abs(self.x[0])
            circle = 2 * np.pi * radius
            self.circumference = circle if symmetry == "cylinder" else 2 * circle * radius
        self.weight = self.circumference * self._factor("The weight", problem.medium.weight)

    def _trace_potential(self, problem: Problem) -> None:
        self._users_potential = None if self.energies else problem.medium.potential
        self.potential = self.potential_at(self.t)
        if varies(self.potential):
            self.potential = self.potential_at((1 - LAG) * self.t)
        self.has_potential = not isinstance(self.potential, Zero)

    def _trace_velocities(self, problem: Problem) -> None:
        def arguments(state: Expr) -> dict[str, Expr]:
            return {"x": self.x, "t": self.t, **self.fields.arguments(state)}

        mesh = as_domain(problem.domain).mesh
        self.velocities, self.drifts = velocities(
            problem.medium.velocity, problem.model.species, mesh, self.size, arguments
        )
        self.carried = sorted({*self.velocities, *self.drifts})

    def _trace_conductivity(self, problem: Problem) -> None:
        name = "The conductivity"
        K = evaluate(name, problem.medium.conductivity, x=self.x)
        ufl_shape = getattr(K, "ufl_shape", ())
        is_matrix = isinstance(K, list | tuple | np.ndarray) or len(ufl_shape) > 0
        self.anisotropy: Expr | None = None
        self.stretch: Expr = 1
        if not is_matrix:
            self.conductivity = self._factor(name, K)
            return
        self.anisotropy = tensor(name, K, (self.space_dimension,) * 2, x=self.x)
        if self.fields:
            raise InputError("With a field, the conductivity must be a single expression.")
        self.conductivity = ufl.as_ufl(1)
        self.stretch = ufl.tr(self.anisotropy) / self.space_dimension

    def _trace_exact_solution(self, problem: Problem) -> None:
        self.manufactured = problem.manufacture
        self.exact: Expr = None
        if problem.exact is None:
            return
        name = "The exact solution"
        given = evaluate(name, problem.exact, x=self.x, t=self.t)
        names = problem.names
        if not self.manufactured:
            # Only a manufactured source needs the convolutions, whose errors are not reported.
            count = self.fields.rows.stop
            if isinstance(given, Mapping):
                given = {**dict.fromkeys(names[count:], 0), **given}
            elif _length(given) != len(names):
                names = names[:count]
        exact = entries(self._by_name(name, given, names, x=self.x, t=self.t))
        self.exact = self.from_user(ufl.as_vector(exact + [ZERO] * (self.size - len(exact))))
        if self.manufactured and self.energies:
            self.exact = self._with_chemical_potentials(entries(self.exact), self.energies)

    def _with_chemical_potentials(self, exact: list[Expr], energies: Energies) -> Expr:
        """Complete the exact solution."""
        gradient = self._grad(ufl.as_vector(exact[: self.fields.first]))
        of_gradients = ufl.div(self.weight * energies.kappa * gradient) / self.weight
        for i, j in energies.chemical_potentials.items():
            exact[j] = energies.local[j](exact) - of_gradients[i]
        return ufl.as_vector(exact)

    def _grad(self, vector: Expr) -> Expr:
        # UFL cannot differentiate an expression that mentions no mesh, so 0 · x is added.
        return ufl.grad(vector + ZERO * ufl.as_vector([self.x[0]] * len(vector)))

    def _refuse_misplaced_variables(self) -> None:
        """Raise if the problem's variables enter a datum that must not depend on them."""
        data = [
            self.weight,
            self.conductivity,
            self.anisotropy,
            self.exact,
            *self.fields.permittivities,
            *self.fields.screenings,
        ]
        if VARIABLES in constants_of(*(datum for datum in data if datum is not None)):
            raise InputError(
                "A weight, a conductivity, a permittivity, a screening or an exact solution "
                "cannot depend on variables."
            )

    def _signature(self) -> Signature:
        """Name all that a kernel's builder can see here. Whatever is added above belongs in it."""
        fields = self.fields
        formulas = [*self.entropy.formulas, self.species_entropy, self.A, self.f, self.coercivity]
        formulas += self.convolutions.operands
        if energies := self.energies:
            formulas += [self.users_A, energies.energy, energies.users_potential, energies.folded]
            formulas += [*energies.local.values(), energies.energy.like(energies.kappa)]
        optional = [self.anisotropy, self.exact]
        expressions = [
            *(formula.expression for formula in formulas if formula),
            self.x,
            self.t,
            self.ramp,
            self.length,
            self.theta,
            ZERO,
            *self.parts.room_terms,
            self.circumference,
            self.weight,
            self.conductivity,
            self.potential,
            *self.velocities.values(),
            *(drift.expression for drift in self.drifts.values()),
            *(expression for expression in optional if expression is not None),
            *fields.permittivities,
            *fields.screenings,
            *fields.charge_of.values(),
            *fields.drive_of.values(),
        ]
        facts = [
            [self.parts.slopes.tolist(), self.entropy.signed],
            [self.origins.offsets.tolist(), self.origins.signs.tolist()],
            [fields.first, list(fields.charge_of), list(fields.drive_of), list(self.velocities)],
            [list(self.drifts), fields.positive, self.convolutions.rows],
            energies and [energies.owners, energies.fourth_order, energies.drifting],
            [item is None for item in (self.coercivity, *optional)],
            [vars(self.structure), self.manufactured, self.dimension],
        ]
        return signature(expressions, *facts)

    # Reading the user's data.

    def potential_at(self, time: Expr) -> Expr:
        """Trace the potential V, by species, with this expression for the time."""
        V = self.by_species("The potential", self._users_potential, 0, x=self.x, t=time)
        return self.origins.oriented(V)

    def state_at_wall(self, rho: Sequence[Expr]) -> dict[str, Expr]:
        """Return the state's arguments of a flux or an integrand, for the solver's densities.

        The species of any surfaces are the unknowns of a second state.
        """
        arguments = self.fields.arguments(ufl.as_vector(rho))
        if self.surface_species:
            arguments["surface"] = ufl.as_vector(unknowns(1, len(self.surface_species)))
        return arguments

    def from_user(self, state: Expr) -> Expr:
        """Convert a vector of the user's densities to the solver's."""
        if not self.origins.moved.any():
            return state
        return ufl.as_vector([self.origins.from_user(i, state[i]) for i in range(self.size)])

    def confined(self, data: Expr) -> Expr:
        """Make a vector's or a matrix's entries for each species 0 where that does not exist."""
        if not self._present:
            return data
        masked = np.empty(data.ufl_shape, object)
        for index in np.ndindex(data.ufl_shape):
            entry = data[index]
            if not isinstance(entry, Zero):
                for species in sorted(self._present.keys() & set(index)):
                    entry = ufl.conditional(ufl.gt(self._present[species], 0.5), entry, 0)
            masked[index] = entry
        return ufl.as_tensor(masked.tolist())

    def by_species(self, name: str, data: Data, missing: Expr = None, **arguments: Expr) -> Expr:
        """Trace data that have an entry for each species. The vector has zeros for the fields.

        name: what messages call the data.
        missing: the value of an entry that is left out. Without one, all must be given.
        arguments: what a user's function may depend on.
        """
        species = self.names[: self.fields.first]
        return self.fields.storing(self._by_name(name, data, species, missing, **arguments))

    def _by_name(
        self, name: str, data: Data, names: Sequence[str], missing: Expr = None, **arguments: Expr
    ) -> Expr:
        """Trace data into a vector with an entry for each of the `names`, as `by_species` does."""
        data = evaluate(name, data, **arguments)
        if data is None and missing is not None:
            return ufl.zero(len(names))
        if isinstance(data, Mapping):
            self._check_keys(name, data, names, needs_all=missing is None)
            data = [data.get(key, missing) for key in names]
        vector = tensor(name, data, (len(names),), **arguments)
        return _without_literals(vector) if missing is None else vector

    def _check_keys(
        self, name: str, data: Mapping[str, Data], names: Sequence[str], *, needs_all: bool
    ) -> None:
        """Raise if a user's dict has a key that is not among the `names`, or lacks one."""
        for key in data:
            if key in self._field_names and key not in names:
                raise InputError(
                    f"{name} is for species. The field '{key}' follows from its charges and "
                    "its boundary conditions: remove the entry."
                )
            validation.one_of("species", key, names)
        for key in names:
            if needs_all and key not in data:
                kind = "field" if key in self._field_names else "species"
                raise InputError(f"{name} has no entry for the {kind} '{key}'. Add one.")

    def _factor(self, name: str, data: Data) -> Expr:
        """Trace a scalar function of x, which is 1 if it is not given."""
        return ufl.as_ufl(1) if data is None else tensor(name, data, (), x=self.x)


def _without_literals(vector: Expr) -> Expr:
    """Make a parameter of each entry that is a literal number.

    UFL would work out the logarithm of a literal at once, and fail on 0.
    """

    def is_literal(entry: Expr) -> bool:
        return isinstance(entry, Zero | ScalarValue)

    values = entries(vector)
    if not any(is_literal(value) for value in values):
        return vector
    return ufl.as_vector([parameter(float(v)) if is_literal(v) else v for v in values])


def _length(data: Data) -> int:
    """How many entries a user's list or UFL vector has. A single expression counts as one."""
    if isinstance(data, list | tuple):
        return len(data)
    shape = data.shape if isinstance(data, np.ndarray) else getattr(data, "ufl_shape", ())
    return shape[0] if shape else 1
