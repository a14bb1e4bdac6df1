"""Which species act on which, as far as the formulas show it."""

import numpy as np
import ufl
from ufl.classes import Zero
from ufl.corealg.traversal import unique_pre_traversal

from ..jit.kernel import symbol
from ..jit.rewriting import find_inputs, substitute
from ..models.entropies import is_separable
from ..models.model import Model
from ..symbolic import Expr

_FEWEST = 3
"""With fewer species little is gained, and a number that is 0 may change without compiling."""


class Structure:
    """The species fall into groups of equal size that have no terms in common.

    entropy_group: so many share a term of the entropy.
    group: so many share one of the entropy or of A.
    reactions: the pairs (i, j) for which fᵢ may depend on ρⱼ.
    reacts: whether one of them is a species', and not the charge of a field.
    """

    def __init__(self, model: Model, species: int, x: Expr, t: Expr) -> None:
        N = model.size
        rho = [symbol(()) for _ in range(N)]
        self.entropy_group = 1 if is_separable(model.entropy) else N
        self.group = N
        if (N >= _FEWEST or species < N) and self.entropy_group == 1 and model.coercivity is None:
            A = model.A(rho, x, t)
            diagonal = all(_vanishes(A[i, j]) for i, j in np.argwhere(1 - np.eye(N)).tolist())
            if diagonal and all(reads(A[i, i], rho) <= {i} for i in range(N)):
                self.group = 1
        f = model.f(rho, x, t)
        self.reactions = [(i, j) for i in range(N) for j in sorted(reads(f[i], rho))]
        self.reacts = any(i < species for i, _ in self.reactions)


def reads(expression: Expr, symbols: list[Expr]) -> set[int]:
    """The indices of the symbols that it holds."""
    nodes = set(unique_pre_traversal(ufl.as_ufl(expression)))
    return {k for k, known in enumerate(symbols) if known in nodes}


def _vanishes(expression: Expr) -> bool:
    numbers = find_inputs([expression]).parameters
    zeros = {node: Zero() for node, value in numbers.items() if value == 0}
    try:
        return isinstance(substitute(expression, zeros), Zero)
    except (ValueError, ZeroDivisionError):  # a quotient of them
        return False
