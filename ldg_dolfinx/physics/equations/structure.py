"""Which species act on which, as far as the formulas show it."""

import numpy as np
from ufl.classes import Zero

from ...formulas.rewriting import nodes_of, substitute
from ...formulas.symbolic import Expr, is_parameter
from ...formulas.tracing import reads

_FEWEST = 3
"""On a line, little is gained with fewer species. A number that is 0 may then change without
compiling."""


class Structure:
    """The species fall into groups of equal size that have no terms in common.

    entropy_group: so many share a term of the entropy.
    group: so many share one of the entropy or of A.
    edge_group: the same in the edge scheme, where a field's drift is part of A.
    mixing: the pairs (i, j) that share a term of the entropy.
    reactions: the pairs (i, j) for which fᵢ may depend on ρⱼ.
    is_inert: whether f is 0.
    reacts: whether one of them is a species', and not the charge of a field.
    """

    def __init__(
        self, A: Expr, f: Expr, species: int, *, separable: bool, plain: bool, line: bool
    ) -> None:
        """A and f are traced. `separable` is about the entropy, and `plain` means no coercivity."""
        N = len(f)
        self.entropy_group, self.group = 1 if separable else N, N
        if (N >= _FEWEST or species < N or not line) and separable and plain:
            diagonal = all(_vanishes(A[i, j]) for i, j in np.argwhere(1 - np.eye(N)).tolist())
            if diagonal and all(reads(A[i, i]) <= {i} for i in range(N)):
                self.group = 1
        self.edge_group = self.group if species == N else N
        self.mixing = [(i, j) for i in range(N) for j in range(N) if i == j or not separable]
        self.reactions = [(i, j) for i in range(N) for j in sorted(reads(f[i]))]
        self.is_inert = all(isinstance(f[i], Zero) for i in range(N))
        self.reacts = any(i < species for i, _ in self.reactions)

    def links(self, group: int) -> list[tuple[int, int]]:
        """The reactions between groups of this size."""
        return [(i, j) for i, j in self.reactions if i != j and group == 1]


def cross_diffusing(A: Expr) -> np.ndarray:
    """By species, whether its row or its column of the traced A has an entry off the diagonal."""
    found = np.zeros(A.ufl_shape[0], bool)
    for i, j in np.argwhere(1 - np.eye(len(found))).tolist():
        found[[i, j]] |= not _vanishes(A[i, j])
    return found


def _vanishes(expression: Expr) -> bool:
    numbers = filter(is_parameter, nodes_of([expression]))
    zeros = {node: Zero() for node in numbers if float(node.expression()) == 0}
    try:
        return isinstance(substitute(expression, zeros), Zero)
    except (ValueError, ZeroDivisionError):  # a quotient of them
        return False
