"""A cross-diffusion model: ∂ₜρ − div(A(ρ)∇ρ) = f(ρ), and its entropy."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import ufl

from ..base.errors import InputError
from ..formulas.symbolic import Data, Expr, tensor
from .bounds import POSITIVE, Shifted, Within, read_bounds
from .entropies import Unweighted, Weighted
from .entropy import Entropy, Parts
from .origins import Origins


@dataclass(frozen=True)
class Model:
    """The diffusion matrix A, the reactions f and an entropy, which sets the bounds.

    In place of an entropy, `bounds` may give intervals by species, as in {"u": (0, 1), "v": None}.
    With neither, the densities are positive, and a run also keeps the upper bounds that it finds
    in the model. `bounds={}` keeps it from that. There are as many densities as `species` names.
    `diffusion` and `reaction` are UFL functions of any of `rho`, `x`, `t` and a problem's
    `fields`. `coercivity` may give s''A in closed form, where the product cancels near the edge.

    Three more functions make it a gradient flow, ∂ₜρ = div(A∇ρ + M∇Ψ) + f, where Ψ is the sum of
    any potentials and ∂e/∂ρ − div(κ∇ρ). The `mobility` M is a matrix like A, which may then be left
    out. By default it is A s''⁻¹. The `energy` e is a function of `rho`, `x` and `t`. The
    `gradient_energy` κ is a symmetric matrix, and a function of `x` and `t`.
    """

    diffusion: Data = None
    entropy: Entropy = None  # type: ignore[assignment]
    _: KW_ONLY
    reaction: Data = None
    species: Sequence[str] = ()
    coercivity: Data = None
    bounds: Mapping[str, Any] | None = None
    mobility: Data = None
    energy: Data = None
    gradient_energy: Data = None

    def __post_init__(self) -> None:
        # The class is frozen, so its fields are completed through `object`.
        if self.entropy is None:
            object.__setattr__(self, "entropy", Unweighted(self._count_species()))
        if not isinstance(self.entropy, Entropy):
            raise InputError(f"entropy must be an Entropy such as Boltzmann(), not {self.entropy}.")
        object.__setattr__(self, "species", self._checked_names())
        if self.bounds is not None:
            object.__setattr__(self, "entropy", self._entropy_of_bounds())

    def _count_species(self) -> int:
        """The number of species where no entropy gives it: that of the names, or of the rows."""
        if isinstance(self.species, str):
            return 1
        if len(self.species):
            return len(self.species)
        matrix = self.mobility if self.diffusion is None else self.diffusion
        return len(matrix) if isinstance(matrix, list | tuple | np.ndarray) else 1

    def _checked_names(self) -> tuple[str, ...]:
        """The species' names. By default they are rho, or rho1, rho2 and so on."""
        size = self.size
        default = ["rho"] if size == 1 else [f"rho{i + 1}" for i in range(size)]
        names = (self.species,) if isinstance(self.species, str) else tuple(self.species or default)
        if len(names) != size:
            raise InputError(f"The model has {size} species, but {len(names)} names: {names}.")
        for name in names:
            if not isinstance(name, str) or not name.strip() or not name.isprintable():
                raise InputError(f"A species' name must be printable text, not {name!r}.")
            if name in ("t", "x", "y", "z") or names.count(name) > 1:
                raise InputError(f"The name '{name}' is taken by a coordinate or another species.")
        return names

    def _entropy_of_bounds(self) -> Entropy:
        """The entropy that keeps the species within the user's `bounds`."""
        intervals = read_bounds(self.bounds, self.species)
        if isinstance(self.entropy, Within):
            # It comes from a case file or from a copy of the model, and has the weights.
            return Within(intervals, self.entropy.weights)
        if not isinstance(self.entropy, Unweighted | Weighted):
            raise InputError("Give an entropy or bounds, but not both: the entropy sets bounds.")
        return self.entropy if set(intervals) == {POSITIVE} else Within(intervals)

    @property
    def origins(self) -> Origins:
        """The bounds from which the densities in `A`, `f` and `hessian_A` are measured."""
        if isinstance(self.entropy, Shifted):
            return self.entropy.origins
        return Origins.zero(self.size)

    @property
    def size(self) -> int:
        """The number of species."""
        return self.entropy.size

    def with_reaction(self, reaction: Data) -> "Model":
        """The same model with `reaction` added to its own."""

        def both(
            rho: Expr,
            x: Expr,
            t: Expr,
            fields: Expr = None,
            bulk: Expr = None,
            surface: Expr = None,
        ) -> Expr:
            offered = {"fields": fields, "bulk": bulk, "surface": surface}
            arguments = {"rho": rho, "x": x, "t": t}
            arguments |= {key: value for key, value in offered.items() if value is not None}
            added = tensor("The reaction", reaction, (self.size,), **arguments)
            if self.reaction is None:
                return added
            return tensor("The reaction", self.reaction, (self.size,), **arguments) + added

        return replace(self, reaction=both)

    def A(self, parts: Parts, x: Expr, t: Expr, **more: Expr) -> Expr:
        """The diffusion matrix in UFL. `more` has further arguments, such as the `fields`."""
        shape = self.size, self.size
        if self.diffusion is None and self.mobility is not None:
            return ufl.zero(*shape)
        return self._evaluate(
            "The diffusion matrix", self.diffusion, shape, parts, x=x, t=t, **more
        )

    def f(self, parts: Parts, x: Expr, t: Expr, **more: Expr) -> Expr:
        """The vector of the reactions in UFL, for the same arguments as `A`."""
        if self.reaction is None:
            return ufl.zero(self.size)
        return self._evaluate("The reaction", self.reaction, (self.size,), parts, x=x, t=t, **more)

    def hessian_A(self, parts: Parts, x: Expr, t: Expr, **more: Expr) -> Expr:
        """The matrix s''A in UFL, for the same arguments as `A`."""
        if self.coercivity is None:
            return self.entropy.hessian(parts) * self.A(parts, x, t, **more)
        shape = self.size, self.size
        return self._evaluate("The coercivity", self.coercivity, shape, parts, x=x, t=t, **more)

    def _evaluate(
        self, name: str, data: Data, shape: tuple[int, ...], parts: Parts, **arguments: Expr
    ) -> Expr:
        """Evaluate the user's data at the user's densities, and convert it to the solver's."""
        rho = self.origins.to_user(ufl.as_vector(parts[: self.size]))
        return self.origins.oriented(tensor(name, data, shape, rho=rho, **arguments))
