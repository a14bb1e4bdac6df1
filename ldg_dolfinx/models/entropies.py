"""The entropies that come with the package. None overflows or cancels for large |w|."""

from collections.abc import Mapping, Sequence
from functools import reduce

import ufl

from ..base import validation
from ..base.errors import InputError
from ..formulas.symbolic import Expr, diagonal, parameter, parameters
from .entropy import Entropy, Parts


def _x_log_x(x: Expr) -> Expr:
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
    """That of a model that names none. A run looks for its weights."""

    def __init__(self, size: int) -> None:
        super().__init__([1.0] * size)


class Weighted(Boltzmann):
    """That of a model that names none, with the weights that a run has found."""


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


class Combined(Entropy):
    """The sum of `entropies`, each for the next few species in turn."""

    def __init__(self, *entropies: Entropy) -> None:
        if not entropies or not all(isinstance(entropy, Entropy) for entropy in entropies):
            raise InputError("Combined takes one or more entropies.")
        self.size = sum(entropy.size for entropy in entropies)
        self._terms: list[tuple[Entropy, range, range]] = []
        species, extra = 0, self.size
        for entropy in entropies:
            count = len(entropy.complements([0.0] * entropy.size))
            own = range(species, species + entropy.size)
            self._terms.append((entropy, own, range(extra, extra + count)))
            self.signed += tuple(own[i] for i in entropy.signed)
            species, extra = own.stop, extra + count

    def _split(self, parts: Parts) -> list[tuple[Entropy, range, list[Expr]]]:
        return [(e, own, [parts[i] for i in (*own, *extra)]) for e, own, extra in self._terms]

    def s(self, parts: Parts) -> Expr:
        return sum(entropy.s(mine) for entropy, _, mine in self._split(parts))

    def u(self, w: Parts) -> list[Expr]:
        return self.parts(w)[: self.size]

    def complements(self, rho: Parts) -> list[Expr]:
        return [c for e, own, _ in self._terms for c in e.complements([rho[i] for i in own])]

    def parts(self, w: Parts) -> list[Expr]:
        pieces = [(e.size, e.parts([w[i] for i in own])) for e, own, _ in self._terms]
        densities = [part for size, mine in pieces for part in mine[:size]]
        return densities + [part for size, mine in pieces for part in mine[size:]]

    def gradient(self, parts: Parts) -> Expr:
        return ufl.as_vector([v for e, _, mine in self._split(parts) for v in e.gradient(mine)])

    def hessian(self, parts: Parts) -> Expr:
        rows = []
        for entropy, own, mine in self._split(parts):
            block = entropy.hessian(mine)
            for i in range(entropy.size):
                rows.append([block[i, j - own.start] if j in own else 0 for j in range(self.size)])
        return ufl.as_matrix(rows)

    def excess(self, parts: Parts, values: Mapping[int, Expr]) -> dict[int, Expr]:
        result: dict[int, Expr] = {}
        for entropy, own, mine in self._split(parts):
            if given := {i - own.start: value for i, value in values.items() if i in own}:
                result |= {own[i]: gap for i, gap in entropy.excess(mine, given).items()}
        return result


class BinaryMixture(VolumeFilling):
    """One species and its solvent, which share a `room`. It keeps 0 < ρ < `room`."""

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
        rising = ufl.gt(exponent, 0)
        ratio = ufl.exp(ufl.conditional(rising, -exponent, exponent))
        larger = self._room / (1 + ratio)
        smaller = ratio * larger
        return [ufl.conditional(rising, larger, smaller), ufl.conditional(rising, smaller, larger)]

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
        return all(is_separable(term) for term, _, _ in entropy._terms)
    return entropy.size == 1 or type(entropy) in (Boltzmann, Unweighted, Weighted, Quadratic)
