"""A cross-diffusion model: ∂ₜρ − div(A(ρ)∇ρ) = f(ρ), and its entropy."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import ufl

from ..base.errors import InputError
from ..formulas.symbolic import Data, Expr, tensor
from .bounds import POSITIVE, Within, read_bounds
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
    """

    diffusion: Data
    entropy: Entropy = None  # type: ignore[assignment]
    _: KW_ONLY
    reaction: Data = None
    species: Sequence[str] = ()
    coercivity: Data = None
    bounds: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.entropy is None:
            rows = (
                len(self.diffusion) if isinstance(self.diffusion, list | tuple | np.ndarray) else 1
            )
            count = 1 if isinstance(self.species, str) else len(self.species) or rows
            object.__setattr__(self, "entropy", Unweighted(count))
        if not isinstance(self.entropy, Entropy):
            raise InputError(f"entropy must be an Entropy such as Boltzmann(), not {self.entropy}.")
        size = self.entropy.size
        default = ["rho"] if size == 1 else [f"rho{i + 1}" for i in range(size)]
        names = (self.species,) if isinstance(self.species, str) else tuple(self.species or default)
        if len(names) != size:
            raise InputError(f"The model has {size} species, but {len(names)} names: {names}.")
        for name in names:
            if not isinstance(name, str) or not name.strip() or not name.isprintable():
                raise InputError(f"A species' name must be printable text, not {name!r}.")
            if name in ("t", "x", "y", "z") or names.count(name) > 1:
                raise InputError(f"The name '{name}' is taken by a coordinate or another species.")
        object.__setattr__(self, "species", names)
        if self.bounds is not None:
            object.__setattr__(self, "entropy", self._entropy_of_bounds())

    def _entropy_of_bounds(self) -> Entropy:
        intervals = read_bounds(self.bounds, self.species)
        if isinstance(self.entropy, Within):  # it has the weights, from a case file or a copy
            return Within(intervals, self.entropy.weights)
        if not isinstance(self.entropy, Unweighted | Weighted):
            raise InputError("Give an entropy or bounds, but not both: the entropy sets bounds.")
        return self.entropy if set(intervals) == {POSITIVE} else Within(intervals)

    @property
    def origins(self) -> Origins:
        """The methods A, f and hessian_A are written in the distances from these."""
        return self.entropy.origins if isinstance(self.entropy, Within) else Origins.zero(self.size)

    @property
    def size(self) -> int:
        """The number of species."""
        return self.entropy.size

    def with_reaction(self, reaction: Data) -> "Model":
        """The same model with `reaction` added to its own."""

        def both(rho: Expr, x: Expr, t: Expr, fields: Expr = None) -> Expr:
            more = {} if fields is None else {"fields": fields}
            added = tensor("The reaction", reaction, (self.size,), rho=rho, x=x, t=t, **more)
            if self.reaction is None:
                return added
            own = tensor("The reaction", self.reaction, (self.size,), rho=rho, x=x, t=t, **more)
            return own + added

        return replace(self, reaction=both)

    def A(self, parts: Parts, x: Expr, t: Expr, **more: Expr) -> Expr:
        return self._term("The diffusion matrix", self.diffusion, 2, parts, x=x, t=t, **more)

    def f(self, parts: Parts, x: Expr, t: Expr, **more: Expr) -> Expr:
        if self.reaction is None:
            return ufl.zero(self.size)
        return self._term("The reaction", self.reaction, 1, parts, x=x, t=t, **more)

    def hessian_A(self, parts: Parts, x: Expr, t: Expr, **more: Expr) -> Expr:
        if self.coercivity is None:
            return self.entropy.hessian(parts) * self.A(parts, x, t, **more)
        return self._term("The coercivity", self.coercivity, 2, parts, x=x, t=t, **more)

    def _term(self, name: str, data: Data, rank: int, parts: Parts, **arguments: Expr) -> Expr:
        rho = self.origins.to_user(ufl.as_vector(parts[: self.size]))
        return self.origins.oriented(tensor(name, data, (self.size,) * rank, rho=rho, **arguments))
