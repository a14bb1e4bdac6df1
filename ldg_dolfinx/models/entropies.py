"""The entropies that come with the package. None overflows or cancels for large |w|."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import ufl

from ..base import validation
from ..base.errors import InputError
from ..formulas.symbolic import Expr, diagonal, parameter, parameters
from .entropy import Entropy, Parts


def _x_log_x(x: Expr) -> Expr:
    """x log x, continued by 0 at and below 0."""
    return ufl.conditional(ufl.gt(x, 0), x * ufl.ln(x), 0)


class _Separable(Entropy):
    """A weighted sum of one function of each density."""

    def __init__(self, weights: Sequence[float] = (1.0,)) -> None:
        self.weights = parameters(validation.positive_list("The entropy weights", weights))
        self.size = len(self.weights)

    def _weighted(self, values: Sequence[Expr]) -> list[Expr]:
        return [weight * value for weight, value in zip(self.weights, values, strict=True)]

    def _unweighted(self, w: Parts) -> list[Expr]:
        return [value / weight for weight, value in zip(self.weights, w, strict=True)]


class Boltzmann(_Separable):
    """s = Σ πᵢ (ρᵢ (log ρᵢ − 1) + 1) with the `weights` π. It keeps ρᵢ > 0."""

    def s(self, parts: Parts) -> Expr:
        return sum(self._weighted([_x_log_x(rho) - rho + 1 for rho in parts]))

    def u(self, w: Parts) -> list[Expr]:
        return [ufl.exp(value) for value in self._unweighted(w)]

    def gradient(self, parts: Parts) -> Expr:
        return ufl.as_vector(self._weighted([ufl.ln(rho) for rho in parts]))

    def hessian(self, parts: Parts) -> Expr:
        return diagonal(self._weighted([1 / rho for rho in parts]))


class Unweighted(Boltzmann):
    """The entropy of a model that names none, until a run has looked for its weights."""

    def __init__(self, size: int) -> None:
        super().__init__([1.0] * size)


class Weighted(Boltzmann):
    """The entropy of a model that names none, with the weights that a run has found."""


class Quadratic(_Separable):
    """s = Σ πᵢ ρᵢ² / 2 with the `weights` π. It sets no bounds."""

    def __init__(self, weights: Sequence[float] = (1.0,)) -> None:
        super().__init__(weights)
        self.signed = tuple(range(self.size))

    def hessian(self, parts: Parts) -> Expr:
        return diagonal(self._weighted([1] * self.size))

    def s(self, parts: Parts) -> Expr:
        return sum(self._weighted([rho**2 / 2 for rho in parts]))

    def u(self, w: Parts) -> list[Expr]:
        return self._unweighted(w)


class VolumeFilling(Entropy):
    """s = π (Σ ρᵢ (log ρᵢ − 1) + N + 1), summed over `size` species and the solvent.

    It keeps ρᵢ > 0 and the solvent's fraction ρ₀ = 1 − Σ ρᵢ > 0.
    """

    def __init__(self, size: int, weight: float = 1.0) -> None:
        self.size = validation.integer("The number of species", size, 1)
        (self.weight,) = parameters(validation.positive_list("The entropy weight", [weight]))

    def s(self, parts: Parts) -> Expr:
        return self.weight * (sum(map(_x_log_x, parts)) + self.size)

    def u(self, w: Parts) -> list[Expr]:
        return self.parts(w)[:-1]

    def complements(self, rho: Parts) -> list[Expr]:
        return [1 - sum(rho)]

    def parts(self, w: Parts) -> list[Expr]:
        exponents = [*(value / self.weight for value in w), 0]
        # Subtracting the largest exponent keeps the powers from overflowing.
        shift = reduce(lambda a, b: ufl.conditional(ufl.gt(a, b), a, b), exponents)
        powers = [ufl.exp(exponent - shift) for exponent in exponents]
        return [power / sum(powers) for power in powers]

    def gradient(self, parts: Parts) -> Expr:
        return self.weight * ufl.as_vector([ufl.ln(rho) - ufl.ln(parts[-1]) for rho in parts[:-1]])

    def hessian(self, parts: Parts) -> Expr:
        solvent = ufl.as_matrix([[1 / parts[-1]] * self.size] * self.size)
        return self.weight * (diagonal(1 / rho for rho in parts[:-1]) + solvent)

    def excess(self, parts: Parts, values: Mapping[int, Expr]) -> dict[int, Expr]:
        # The other species keep their w, so they share what is left with the solvent.
        rest = sum(part for i, part in enumerate(parts) if i not in values)
        rest_ratio = ufl.ln((1 + (1 - sum(values.values())) / rest) / 2)
        return {
            i: 2 * self.weight * (rest_ratio - ufl.ln((1 + value / parts[i]) / 2))
            for i, value in values.items()
        }


class _Summand(NamedTuple):
    """One entropy in a sum, with the indices of its densities and complements among all parts."""

    entropy: Entropy
    species: range
    complements: range

    def species_in(self, values: Parts) -> list[Expr]:
        """Pick its own from values for all species, such as the densities or w."""
        return [values[i] for i in self.species]

    def parts_in(self, parts: Parts) -> list[Expr]:
        """Pick its own densities and complements from the parts of the whole sum."""
        return [parts[i] for i in (*self.species, *self.complements)]


class Combined(Entropy):
    """The sum of `entropies`, each for the next few species in turn.

    Its parts are the densities of all of them, and then the complements of all of them.
    """

    def __init__(self, *entropies: Entropy) -> None:
        if not entropies or not all(isinstance(entropy, Entropy) for entropy in entropies):
            raise InputError("Combined takes one or more entropies.")
        self.size = sum(entropy.size for entropy in entropies)
        self.summands: list[_Summand] = []
        next_species = 0
        next_complement = self.size
        for entropy in entropies:
            complement_count = len(entropy.complements([0.0] * entropy.size))
            species = range(next_species, next_species + entropy.size)
            complements = range(next_complement, next_complement + complement_count)
            self.summands.append(_Summand(entropy, species, complements))
            self.signed += tuple(species[i] for i in entropy.signed)
            next_species = species.stop
            next_complement = complements.stop

    def s(self, parts: Parts) -> Expr:
        return sum(summand.entropy.s(summand.parts_in(parts)) for summand in self.summands)

    def u(self, w: Parts) -> list[Expr]:
        return self.parts(w)[: self.size]

    def complements(self, rho: Parts) -> list[Expr]:
        complements: list[Expr] = []
        for summand in self.summands:
            complements.extend(summand.entropy.complements(summand.species_in(rho)))
        return complements

    def parts(self, w: Parts) -> list[Expr]:
        densities: list[Expr] = []
        complements: list[Expr] = []
        for summand in self.summands:
            parts = summand.entropy.parts(summand.species_in(w))
            densities.extend(parts[: summand.entropy.size])
            complements.extend(parts[summand.entropy.size :])
        return densities + complements

    def gradient(self, parts: Parts) -> Expr:
        gradients = (summand.entropy.gradient(summand.parts_in(parts)) for summand in self.summands)
        return ufl.as_vector([entry for gradient in gradients for entry in gradient])

    def hessian(self, parts: Parts) -> Expr:
        rows: list[list[Expr]] = [[0] * self.size for _ in range(self.size)]
        for summand in self.summands:
            block = summand.entropy.hessian(summand.parts_in(parts))
            for i, row in enumerate(summand.species):
                for j, column in enumerate(summand.species):
                    rows[row][column] = block[i, j]
        return ufl.as_matrix(rows)

    def excess(self, parts: Parts, values: Mapping[int, Expr]) -> dict[int, Expr]:
        excesses: dict[int, Expr] = {}
        for summand in self.summands:
            species = summand.species
            local_values = {i - species.start: v for i, v in values.items() if i in species}
            if local_values:
                local_excesses = summand.entropy.excess(summand.parts_in(parts), local_values)
                excesses |= {species[i]: excess for i, excess in local_excesses.items()}
        return excesses


class BinaryMixture(VolumeFilling):
    """The entropy of one species and its solvent, which share a `room`. It keeps 0 < ρ < `room`."""

    def __init__(self, weight: float, room: float = 1.0) -> None:
        super().__init__(1, weight)
        self._room = 1.0 if room == 1 else parameter(room)

    def s(self, parts: Parts) -> Expr:
        shares = [part / self._room for part in parts]
        return self._room * self.weight * (sum(map(_x_log_x, shares)) + ufl.ln(2.0))

    def complements(self, rho: Parts) -> list[Expr]:
        return [self._room - rho[0]]

    def parts(self, w: Parts) -> list[Expr]:
        exponent = w[0] / self.weight
        is_over_half = ufl.gt(exponent, 0)
        # The smaller part over the larger one is at most 1, so it cannot overflow.
        ratio = ufl.exp(ufl.conditional(is_over_half, -exponent, exponent))
        larger = self._room / (1 + ratio)
        smaller = ratio * larger
        density = ufl.conditional(is_over_half, larger, smaller)
        solvent = ufl.conditional(is_over_half, smaller, larger)
        return [density, solvent]

    def excess(self, parts: Parts, values: Mapping[int, Expr]) -> dict[int, Expr]:
        shares = {i: value / self._room for i, value in values.items()}
        return super().excess([part / self._room for part in parts], shares)


class Logistic(Combined):
    """s = Σ πᵢ (ρᵢ log ρᵢ + (1 − ρᵢ) log(1 − ρᵢ) + log 2). It keeps 0 < ρᵢ < 1."""

    def __init__(self, weights: Sequence[float] = (1.0,)) -> None:
        checked = validation.positive_list("The entropy weights", weights)
        super().__init__(*(BinaryMixture(weight) for weight in checked))


def is_separable(entropy: Entropy) -> bool:
    """Whether it is known to be a sum with one term for each species."""
    if isinstance(entropy, Combined):
        return all(is_separable(summand.entropy) for summand in entropy.summands)
    return entropy.size == 1 or type(entropy) in (Boltzmann, Unweighted, Weighted, Quadratic)
