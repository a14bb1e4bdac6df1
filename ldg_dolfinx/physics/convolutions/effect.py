"""What convolutions add to a run."""

from collections.abc import Callable

import numpy as np

from ...base.errors import InputError, concerning
from ...base.parallel import largest
from ..discretization import Discretization
from ..fields.derived import with_derived_fields
from ..interfaces.blocks import Blocks, as_pairs
from ..interfaces.effect import Effect, SchemeParts, SolverTools
from ..interfaces.state import State
from ..interfaces.term import Iterate, Term


class ConvolutionEffect(Effect):
    """Convolutions of the densities, which any law may read."""

    obstacle_to_papers_scheme = "a convolution"

    @staticmethod
    def applies_to(discretization: Discretization) -> bool:
        return discretization.convolver is not None

    def terms(self, scheme: SchemeParts) -> list[Term]:
        return [ConvolutionEquations(self.discretization)]

    def initial_state(self, state: State, tools: SolverTools) -> State:
        """Return the state with its convolutions, and refuse those that are undefined."""
        discretization = self.discretization
        assert discretization.convolver
        first = discretization.convolver(discretization.stored(state.U), state.instant)
        is_undefined = largest(discretization.basis.comm, np.isnan(first).any(axis=(0, 2))) > 0
        for number in np.flatnonzero(is_undefined) + 1:
            with concerning(f"convolution[{number}].of"):
                raise InputError("It is not finite at the initial densities.")
        return with_derived_fields(state, discretization.equations.convolutions.rows, tools)


class ConvolutionEquations(Term):
    """The equations ω(K∗g − c) = 0 of the convolutions c, which each iterate meets.

    The derivative of K∗g couples all cells. So the matrix has only what stays within a cell, and
    the rest is a product.
    """

    reaches_far = True

    def __init__(self, discretization: Discretization) -> None:
        assert discretization.convolver
        self._convolver = discretization.convolver
        self._masses = discretization.masses
        self._cells = discretization.basis.cells
        self.derives = discretization.equations.convolutions.rows

    def derive(self, X: np.ndarray, settings: np.ndarray) -> np.ndarray:
        return self._convolver(X, settings)

    def jacobian(self, iterate: Iterate, memo: None, blocks: Blocks) -> None:
        convolver, cells = self._convolver, self._cells[:, None]
        masses = self._masses.matrices(cells)
        own = as_pairs([(row, row) for row in self.derives])
        blocks.add(cells, cells, -masses.repeat(len(own), axis=1), pairs=own)
        if convolver.locals.any():
            slopes = convolver.operand_slopes(iterate.X, iterate.settings)
            factors = convolver.locals[[k for k, _ in convolver.pairs], None, None]
            pairs = as_pairs([(self.derives[k], j) for k, j in convolver.pairs])
            blocks.add(cells, cells, factors * (masses @ slopes), pairs=pairs)

    def distant_jacobian(
        self, iterate: Iterate, memo: object
    ) -> Callable[[np.ndarray], np.ndarray]:
        convolver = self._convolver
        slopes = convolver.operand_slopes(iterate.X, iterate.settings)

        def product(change: np.ndarray) -> np.ndarray:
            operands = np.zeros((len(change), len(self.derives), change.shape[2]))
            for pair, (k, j) in enumerate(convolver.pairs):
                operands[:, k] += np.einsum("cab,cb->ca", slopes[:, pair], change[:, j])
            loss = np.zeros(change.shape)
            loss[:, self.derives] = self._masses.times(convolver.nonlocal_part(operands))
            return loss

        return product
