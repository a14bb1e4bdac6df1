"""The pointwise expressions of a problem's equations, from which both schemes are built.

The paper's four equations themselves are in schemes/paper/equations.py.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from ...base.errors import concerning
from ...base.thresholds import RAMP
from ...formulas.compiling.kernel import Build, Kernel, signed_program
from ...formulas.instant import Instant
from ...formulas.rewriting import on_mesh, substitute
from ...formulas.symbolic import (
    MOST_VARIABLES,
    VARIABLES,
    Expr,
    diagonal,
    entries,
    finite,
    flattened,
    gradients,
    parameter,
    parameters,
    product,
)
from ...formulas.symbols import SCHEME_SETTINGS, SETTINGS, Shape
from ...formulas.tracing import Formula, varies
from ..problem import Problem
from .rounding import SIZES, rounded
from .traced import LAG, ZERO, TracedProblem


@dataclass(frozen=True)
class Pointwise:
    """What the paper's four equations need at a point, as functions of the unknown w.

    w: the entropy variable that drives the fluxes, with the fields' potentials.
    u: ωu(w).
    stored: the same, but 0 for a field.
    f: ωf.
    A, At_hessian: A and Aᵀs'', times ω and a scalar conductivity.
    """

    w: Expr
    u: Expr
    stored: Expr
    f: Expr
    A: Expr
    At_hessian: Expr


class Equations(TracedProblem):
    """A problem's equations in UFL, and the kernels that evaluate them.

    `TracedProblem` describes the attributes. The methods combine those into u(w), ωf, ωA and so on.
    Their argument `w` is a UFL vector by species, and `parts` lists the densities and then their
    complements.
    """

    def __init__(
        self,
        problem: Problem,
        ramp: float = RAMP,
        present: Mapping[int, Expr] | None = None,
        positive: Sequence[int] = (),
    ) -> None:
        super().__init__(problem, ramp, present or {}, positive)
        self._kernels_with_constants: list[Kernel] = []

    # Kernels.

    def kernel(self, build: Build, *shapes: Shape, of: Sequence[object] = ()) -> Kernel:
        """Make the kernel of `build(equations, *of, *arguments)`, for arguments of these shapes.

        `build` returns a list of expressions, and runs only if no problem of the same structure has
        had this kernel. So it must get all that it reads through its arguments, and be no closure.
        """
        program, inputs = signed_program(build, (self, *of), shapes)
        kernel = Kernel(program, inputs)
        if kernel.reads_constants:
            self._kernels_with_constants.append(kernel)
        return kernel

    def vanishing(self, build: Build, *shapes: Shape, of: Sequence[object] = ()) -> set[int]:
        """Find the entries of that kernel that are zero for any arguments. It compiles nothing."""
        program, _ = signed_program(build, (self, *of), shapes)
        return set(program.vanishing)

    def reread(self) -> None:
        """Take the present values of the user's `fem.Constant`s, which a callback may change."""
        for kernel in self._kernels_with_constants:
            kernel.reread()

    # The densities and the entropy.

    def parts_of(self, w: Expr, potential: Expr = None) -> list[Expr]:
        """Return the densities u(w − V) and their complements. V is the medium's, unless given."""
        V = self.potential if potential is None else potential
        return self.entropy.parts([w[i] - V[i] for i in range(self.size)])

    def density(self, w: Expr) -> Expr:
        """Return the vector ρ = u(w − V)."""
        return ufl.as_vector(self.parts_of(w)[: self.size])

    def entropy_density(self, parts: Sequence[Expr]) -> Expr:
        """Return ω (θs + ρ·V). It is the species' alone, without the energies of any terms."""
        s = self.species_entropy or self.entropy.s
        energy = ufl.dot(ufl.as_vector(parts[: self.size]), self.potential)
        return self.weight * (self.theta * s(parts) + energy)

    def entropy_variable(self, parts: Sequence[Expr]) -> Expr:
        """Return the vector w = s'(ρ) + V."""
        return self.entropy.gradient(parts) + self.potential

    def shown(self, w: fem.Function, instant: Instant) -> Expr:
        """Return the user's densities at an instant, in an expression that DOLFINx can compile."""
        V = self.potential
        if varies(V):
            values = np.pad(instant.variables, (0, MOST_VARIABLES - len(instant.variables)))
            replacements = {VARIABLES: ufl.as_vector(parameters(values))}
            V = substitute(self.potential_at(parameter((1 - LAG) * instant.time)), replacements)
        V = on_mesh(V, w.function_space.mesh)
        state = ufl.as_vector(self.parts_of(w, V)[: self.size])
        return self.fields.arguments(state)["rho"]

    # Diffusion, reactions and flow.

    def diffusion(self, parts: Sequence[Expr]) -> Expr:
        """Return A, times ω and a scalar conductivity."""
        return self.scaled(self.A(parts))

    def hessian_A(self, parts: Sequence[Expr]) -> Expr:
        """Return s''A, in the model's own form if it gives one."""
        if self.coercivity:
            return self.coercivity(parts)
        hessian, A = self.entropy.hessian(parts), self.users_A(parts)
        if self.structure.group == self.size:
            return product(hessian, A)
        return diagonal(hessian[i, i] * A[i, i] for i in range(self.size))

    def scaled(self, matrix: Expr) -> Expr:
        """Multiply a matrix by ω, and its species' rows by a scalar conductivity too.

        If diffusion ties no species to another, only the diagonal is kept.
        """
        factors = [
            self.weight * (self.conductivity if is_species else 1)
            for is_species in self.fields.stored
        ]
        if self.structure.group < self.size:
            return diagonal(factor * matrix[i, i] for i, factor in enumerate(factors))
        return product(diagonal(factors), matrix)

    @cached_property
    def rounded_f(self) -> Formula:
        """f with ramps in place of its jumps. It reads the sizes from a scheme's settings."""
        return rounded(self.f, self.ramp)

    def reaction(self, w: Expr) -> Expr:
        """Return the vector ωf, with f rounded."""
        return ufl.as_vector([self.weight * f for f in entries(self.rounded_f(self.parts_of(w)))])

    @cached_property
    def moving(self) -> list[Expr]:
        """ωv by species, for the velocities that do not depend on the densities. Else it is 0."""
        at_rest = ufl.zero(self.space_dimension)
        return [self.weight * self.velocities.get(i, at_rest) for i in range(self.size)]

    # Derivatives, for Jacobians. `Structure` explains the groups and their links.

    def tangent(self, f: Formula, rho: Expr) -> Expr:
        """Return the matrix ∂f/∂ρ, with 0 where it is not finite."""
        pairs, species = self.structure.reactions, range(self.size)
        slopes = dict(zip(pairs, map(finite, gradients(f, rho, pairs)), strict=True))
        return ufl.as_matrix([[slopes.get((i, j), 0) for j in species] for i in species])

    def slopes(self, terms: Callable[[Expr], list[Expr]], w: Expr, group: int) -> list[Expr]:
        """Differentiate each of `terms(w)`, which are (…, i), with respect to w.

        The results are (…, i, j). For groups of one species they are the diagonals, (…, i).
        """
        if group > 1:
            return [ufl.diff(term, w) for term in terms(w)]
        # Entry i depends on wᵢ alone, so one derivative along (1, …, 1) gives the whole diagonal.
        shifted = ufl.as_vector([entry + ZERO for entry in entries(w)])
        return [ufl.diff(term, ZERO) for term in terms(shifted)]

    def reaction_slopes(self, reaction: Callable[[Expr], Expr], w: Expr, group: int) -> Expr:
        """Differentiate `reaction(w)` with respect to w.

        The result is a matrix. For groups of one it is a vector: the diagonal, and then the links.
        """
        if group > 1:
            return ufl.diff(reaction(w), w)
        pairs = [(i, i) for i in range(self.size)] + self.structure.links(group)
        return flattened(gradients(reaction, w, pairs))

    # The paper's scheme. Its settings are the softening, the sizes, the parts of an inner state,
    # the scale of w and the penalty, in that order.

    def pointwise(self, w: Expr) -> Pointwise:
        """Gather the terms of the four equations."""
        softened = [self.softened(i, part) for i, part in enumerate(self.parts_of(w))]
        u = self.weight * self.density(w)
        return Pointwise(
            w=self.fields.driving(w),
            u=u,
            stored=self.fields.storing(u),
            f=self.reaction(w),
            A=self.diffusion(softened),
            At_hessian=self.scaled(self.hessian_A(softened)).T + self._ones_in_voids(softened),
        )

    def softened(self, index: int, part: Expr) -> Expr:
        """Mix a small share of a state well inside the admissible set into one part.

        That belongs to the default regularisation, under which A and s'' see such parts.
        """
        share = SETTINGS[SCHEME_SETTINGS]
        inner_part = SETTINGS[SIZES + self.size + index]
        return part + share * (inner_part - part)

    def w_scale(self, index: int) -> Expr:
        """Return the change of a species' w that changes its density by about its own size."""
        return SETTINGS[SIZES + self.size + self.parts.count + index]

    @property
    def eta(self) -> Expr:
        """The vector of the species' penalties."""
        first = SIZES + 2 * self.size + self.parts.count
        return ufl.as_vector([SETTINGS[first + i] for i in range(self.size)])

    def _ones_in_voids(self, parts: Sequence[Expr]) -> Expr:
        """Return a diagonal matrix that is 1 where a species has no row of A, and else 0.

        Added to Aᵀs'', it keeps the second equation regular. Only problems with fields get it.
        """
        if not self.fields:
            return ufl.zero(self.size, self.size)
        A = self.A(parts)
        return diagonal(ufl.conditional(ufl.eq(A[i, i], 0), 1, 0) for i in range(self.size))

    # The exact solution, and the source.

    def exact_gradient(self) -> Expr:
        """Return ∇ρ + s''⁻¹∇V of the exact solution, which −σ approximates but for any anisotropy.

        V includes what each species feels of the fields.
        """
        gradient = self._grad(self.exact)
        if not (self.has_potential or self.fields):
            return gradient
        V = self.potential + ufl.as_vector(self.fields.felt(self.exact))
        w = ufl.variable(self.entropy.gradient(self.entropy.complete(entries(self.exact))))
        inverse_hessian = ufl.diff(ufl.as_vector(self.entropy.u(entries(w))), w)
        return gradient + ufl.dot(inverse_hessian, self._grad(V))

    def exact_flux(self) -> Expr:
        """Return the negative of the exact solution's whole flux, as (species, direction)."""
        rho = entries(self.exact)
        flux = self.diffusion(rho) * self.exact_gradient()
        if self.anisotropy is not None:
            flux = flux * self.anisotropy
        if self.carried:
            velocities = list(self.moving)
            for i, drift in self.drifts.items():
                velocities[i] = self.weight * drift(rho)
            carried = [self.origins.carried(i, rho[i]) * v for i, v in enumerate(velocities)]
            flux -= ufl.as_tensor(carried)
        return flux

    def load(self, source: Formula) -> Expr:
        """Return ω times the given `source`, or times the one that makes the exact solution."""
        if not self.manufactured:
            return self.weight * source()
        rate = self.fields.storing(ufl.diff(self.exact, self.t))
        load = self.weight * (rate - self.f(entries(self.exact))) - ufl.div(self.exact_flux())
        if not self.fields.derived.any():
            return load
        return ufl.as_vector(
            [0 if is_so else load[i] for i, is_so in enumerate(self.fields.derived)]
        )


def all_parts(equations: Equations, w: Expr) -> list[Expr]:
    """Build the kernel that gives the vector of the densities and their complements, from w."""
    return [ufl.as_vector(equations.parts_of(w))]


def trace_initial(equations: Equations, problem: Problem) -> Formula:
    """Trace the initial datum, or else the exact solution. The fields' entries mean nothing."""
    if problem.initial is None:
        return Formula(lambda: equations.confined(equations.exact))
    with concerning("initial"):
        datum = equations.by_species("The initial datum", problem.initial, x=equations.x)
        return Formula(lambda: equations.confined(equations.from_user(datum)))


def trace_source(equations: Equations, problem: Problem) -> Formula:
    """Trace the species' source. The fields' entries are their fixed charges."""
    fields = equations.fields
    source = equations.by_species("The source", problem.source, 0, x=equations.x, t=equations.t)
    source = equations.confined(equations.origins.oriented(source))
    fixed_charges = [0] * fields.first + fields.fixed_charges + [0] * fields.derived.sum()
    return Formula(lambda: fields.joined(source, fixed_charges))
