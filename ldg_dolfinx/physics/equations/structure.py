"""Which species act on which, as far as the formulas show it."""

import itertools

import numpy as np
from ufl.classes import Zero

from ...formulas.rewriting import nodes_of, substitute
from ...formulas.symbolic import Expr, is_parameter
from ...formulas.tracing import reads

_FEWEST_TO_SEPARATE = 3
"""On a line, fewer species than this form one group even if diffusion does not tie them.

Little would be gained by separating them, and an entry of A that is 0 may then take another value
without any compiling.
"""


class Structure:
    """The pattern of the couplings between the N species, of which fields count as further ones.

    The species fall into *groups* that have no terms in common, so that the matrices of a cell can
    be solved group by group. Either all species form one group, or each is alone. So each of the
    three sizes of a group is N or 1.

    entropy_group: the size of a group, as far as the entropy ties species together.
    group: the same for the entropy and A.
    edge_group: the same in the edge scheme, where a field's drift is part of A.
    mixing: the pairs (i, j) that share a term of the entropy.
    reactions: the pairs (i, j) for which fᵢ may depend on ρⱼ.
    is_inert: whether f is 0.
    reacts: whether the reaction of a true species depends on the state. A field's is its charge.
    """

    def __init__(
        self,
        A: Expr,
        f: Expr,
        species: int,
        *,
        separable: bool,
        has_coercivity: bool,
        dimension: int,
        has_drifts: bool,
    ) -> None:
        """A and f are traced, and their rows after those of so many `species` are the fields'.

        separable: whether the entropy is a sum of one term for each species.
        has_coercivity: whether the model gives its own s''A.
        has_drifts: whether fields move the species other than through A.
        """
        N = len(f)
        has_fields = species < N
        is_worth_separating = N >= _FEWEST_TO_SEPARATE or has_fields or dimension > 1
        are_separate = (
            is_worth_separating and separable and not has_coercivity and _diffuse_separately(A)
        )
        self.entropy_group = 1 if separable else N
        self.group = 1 if are_separate else N
        self.edge_group = N if has_drifts else self.group
        self.mixing = [(i, j) for i in range(N) for j in range(N) if i == j or not separable]
        self.reactions = [(i, j) for i in range(N) for j in sorted(reads(f[i]))]
        self.is_inert = all(isinstance(f[i], Zero) for i in range(N))
        self.reacts = any(i < species for i, _ in self.reactions)

    def links(self, group: int) -> list[tuple[int, int]]:
        """List the pairs of `reactions` that lead from one group of this size to another."""
        if group > 1:
            return []
        return [(i, j) for i, j in self.reactions if i != j]


def cross_diffusing(A: Expr) -> np.ndarray:
    """Say of each species whether its row or column of the traced A has an off-diagonal entry."""
    N = A.ufl_shape[0]
    is_crossed = np.zeros(N, bool)
    for i, j in itertools.permutations(range(N), 2):
        if not vanishes(A[i, j]):
            is_crossed[[i, j]] = True
    return is_crossed


def _diffuse_separately(A: Expr) -> bool:
    """Whether the traced A is diagonal, and each entry depends on its own species alone."""
    species = range(A.ufl_shape[0])
    is_diagonal = all(vanishes(A[i, j]) for i, j in itertools.permutations(species, 2))
    return is_diagonal and all(reads(A[i, i]) <= {i} for i in species)


def vanishes(expression: Expr) -> bool:
    """Whether UFL folds an expression to 0, once it sees which parameters are 0."""
    parameters = filter(is_parameter, nodes_of([expression]))
    zeros = {node: Zero() for node in parameters if float(node.expression()) == 0}
    try:
        return isinstance(substitute(expression, zeros), Zero)
    except (ValueError, ZeroDivisionError):  # It divides by one of them.
        return False
