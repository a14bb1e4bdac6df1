"""The mobility M, the energies e and κ, and the potential Ψ, in UFL."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from ufl import classes

from ...base.errors import InputError, concerning
from ...formulas.symbolic import Data, Expr, entries, gradients, parameter, product, tensor
from ...formulas.symbols import unknowns
from ...formulas.tracing import Formula, depends_on_position, derivative, is_linear, reads
from ...models.entropy import Entropy
from ..equations.structure import vanishes
from ..fields.forms import named_fields
from ..problem import Problem

type Matrix = list[list[Expr]]


class Energies:
    """The terms of a gradient flow. Its formulas take a state that has the problem's `names` first.

    users_potential: V by species, for the solver's densities. It may depend on the fields.
    energy: e, which is 0 if there is none.
    has_energy: whether the model has e or κ.
    kappa: κ as a matrix between the species, which is 0 if there is none.
    fourth_order: the species that have a row in κ.
    folded: by species, the terms of Ψ that A takes over.
    owners: the species that have a chemical potential, in the order of those.
    chemical_potentials: by owner, the index of its chemical potential among the components.
    local: by that index, the terms of the chemical potential but for −div(κ∇ρ).
    drifting: the indices of the components that are smooth on the scale of the cells, so that their
        gradients carry the densities as a velocity does. They are the convolutions among the
        `folded` terms, and the chemical potentials that depend on no species.
    """

    def __init__(
        self, problem: Problem, potential: Formula, x: Expr, t: Expr, positive: Sequence[int]
    ) -> None:
        """`potential` is the traced V, and `positive` is as in `named_fields`."""
        self._positive = positive
        self._problem = problem
        self._x, self._t = x, t
        self._species = N = problem.model.size
        self._count = len(problem.names)
        self.users_potential = potential
        model = problem.model
        self.has_energy = model.energy is not None or model.gradient_energy is not None
        with concerning("model.energy"):
            self.energy = self._traced("The energy", model.energy, ())
            self._check_energy()
        with concerning("model.gradient_energy"):
            kappa = self._traced("The gradient energy", model.gradient_energy, (N, N))
            self.kappa = kappa.expression
            self.fourth_order = self._rows_of_kappa()

        folded: list[Expr] = []
        local: dict[int, Expr] = {}
        for i, terms in enumerate(self._terms_of_potentials()):
            is_folded = [
                i not in self.fourth_order and not depends_on_position(term) for term in terms
            ]
            folded.append(sum(term for term, is_so in zip(terms, is_folded, strict=True) if is_so))
            rest = [term for term, is_so in zip(terms, is_folded, strict=True) if not is_so]
            if rest or i in self.fourth_order:
                local[i] = sum(rest)
        self.owners = list(local)
        self.folded = potential.like(ufl.as_vector(folded))
        self.chemical_potentials = {i: self._count + k for k, i in enumerate(self.owners)}
        self.local = {j: potential.like(local[i]) for i, j in self.chemical_potentials.items()}

        first_convolution = N + len(problem.fields)
        self.drifting = [j for j in sorted(reads(self.folded.expression)) if j >= first_convolution]
        for i, j in self.chemical_potentials.items():
            if i not in self.fourth_order and reads(self.local[j].expression).isdisjoint(range(N)):
                self.drifting.append(j)

    def mobility(self, state: Sequence[Expr], A: Expr, entropy: Entropy) -> Expr:
        """Return M between the species. By default it is A s''⁻¹, with the species' block of A."""
        N = self._species
        if self._problem.model.mobility is not None:
            return self._given_mobility(state)
        of_species = ufl.as_matrix([[A[i, j] for j in range(N)] for i in range(N)])
        u = Formula(lambda w: ufl.as_vector(entropy.u(w)), len(state))
        w = entropy.gradient(entropy.complete(list(state)))
        return product(of_species, inverse_hessian(u, w, N))

    def whole_matrix(self, state: Sequence[Expr], A: Expr, M: Expr) -> Expr:
        """Return the matrix of the larger system, from the model's A padded to all components."""
        N, size = self._species, len(state)
        slopes: Matrix = [[0] * size for _ in range(N)]
        for (i, j), slope in self._folded_slopes.items():
            slopes[i][j] = slope(state)
        for i, j in self.chemical_potentials.items():
            slopes[i][j] = 1
        by_potentials = product(M, ufl.as_matrix(slopes))

        rows: Matrix = [[A[i, j] for j in range(size)] for i in range(size)]
        for i, j in np.ndindex(N, size):
            rows[i][j] += by_potentials[i, j]
        for i in self.fourth_order:
            for j in self.fourth_order:
                rows[self.chemical_potentials[i]][j] = self.kappa[i, j]
        return ufl.as_matrix(rows)

    @cached_property
    def _given_mobility(self) -> Formula:
        N = self._species
        with concerning("model.mobility"):
            return self._traced("The mobility", self._problem.model.mobility, (N, N))

    @cached_property
    def _folded_slopes(self) -> dict[tuple[int, int], Formula]:
        """∂Ψᵢ/∂stateⱼ of the folded terms, for the pairs (i, j) for which it need not be 0."""
        folded = self.folded
        return {
            (i, j): derivative(folded.like(folded.expression[i]), j, self._count)
            for i in range(self._species)
            for j in sorted(reads(folded.expression[i]))
        }

    def _traced(self, name: str, data: Data, shape: tuple[int, ...]) -> Formula:
        """Trace a function of the user's for the solver's densities. It is 0 if there is none."""
        problem = self._problem

        def build(state: list[Expr]) -> Expr:
            if data is None:
                return ufl.zero(*shape)
            arguments = named_fields(state, self._species, self._positive)
            rho = problem.model.origins.to_user(ufl.as_vector(state[: self._species]))
            traced = tensor(name, data, shape, rho=rho, x=self._x, t=self._t, **arguments)
            return problem.model.origins.oriented(traced) if shape else traced

        return Formula(build, self._count)

    def _check_energy(self) -> None:
        others = sorted(j for j in reads(self.energy.expression) if j >= self._species)
        if others:
            raise InputError(
                f"The energy cannot depend on '{self._problem.names[others[0]]}', since that "
                "depends on the densities everywhere. Let the species feel it as a potential."
            )

    def _rows_of_kappa(self) -> list[int]:
        """List the species with a gradient energy. checks.py sees to it that κ is positive."""
        if reads(self.kappa):
            raise InputError("The gradient energy cannot depend on the densities or the fields.")
        species = range(self._species)
        rows = [
            i
            for i in species
            if not all(vanishes(self.kappa[i, j]) and vanishes(self.kappa[j, i]) for j in species)
        ]
        if self._problem.model.gradient_energy is not None and not rows:
            raise InputError("The gradient energy must be positive, and it is 0. Remove it.")
        return rows

    def _terms_of_potentials(self) -> list[list[Expr]]:
        """List by species the terms of V + βzφ + ∂e/∂ρ."""
        problem, state = self._problem, unknowns(0, self._count)
        by_species = []
        for i, name in enumerate(problem.model.species):
            of_energy = derivative(self.energy, i, self._count).expression
            terms = [*_terms_of(self.users_potential.expression[i]), *_terms_of(of_energy)]
            for j, field in enumerate(problem.fields, self._species):
                drive = problem.model.origins.signs[i] * field.strength * field.charges.get(name, 0)
                if drive:
                    terms.append(parameter(drive) * state[j])
            by_species.append(terms)
        return by_species


def trace_energies(
    problem: Problem,
    potential: Callable[[dict[str, Expr]], Expr],
    x: Expr,
    t: Expr,
    positive: Sequence[int],
) -> Energies | None:
    """Trace a gradient flow, or return None if the problem is none.

    `potential` gives V by species, from the arguments that it may have besides x and t.
    """
    model, count = problem.model, len(problem.names)
    # A linear potential takes the convolutions as they are, so that it keeps its energy.
    V = Formula(lambda state: potential(named_fields(state, model.size, ())), count)
    if not all(is_linear(V.like(entry), count) for entry in entries(V.expression)):
        V = Formula(lambda state: potential(named_fields(state, model.size, positive)), count)
    has_keys = any(key is not None for key in (model.mobility, model.energy, model.gradient_energy))
    return Energies(problem, V, x, t, positive) if has_keys or reads(V.expression) else None


def inverse_hessian(u: Formula, w: Expr, species: int) -> Expr:
    """Return s''⁻¹ between the first so many species, as u'(w), which has no pole."""
    pairs = [(i, j) for i in range(species) for j in sorted(reads(u.expression[i]))]
    slopes = dict(zip(pairs, gradients(u, w, pairs), strict=True))
    rows = [[slopes.get((i, j), 0) for j in range(species)] for i in range(species)]
    return ufl.as_matrix(rows)


def _terms_of(expression: Expr) -> list[Expr]:
    """Write an expression as a sum. A factor that is the same everywhere is multiplied out."""
    if isinstance(expression, classes.Zero):
        return []
    operands = expression.ufl_operands
    if isinstance(expression, classes.Sum):
        return [term for operand in operands for term in _terms_of(operand)]
    if isinstance(expression, classes.Division) and _is_uniform(operands[1]):
        return [term / operands[1] for term in _terms_of(operands[0])]
    if isinstance(expression, classes.Product):
        for factor, other in (operands, reversed(operands)):
            if _is_uniform(factor):
                return [factor * term for term in _terms_of(other)]
    return [expression]


def _is_uniform(expression: Expr) -> bool:
    return not (depends_on_position(expression) or reads(expression))
