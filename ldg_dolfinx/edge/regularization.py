"""ε c_h, with which the paper's scheme has a solution at the edge."""

from functools import cached_property

import numpy as np
from scipy.sparse import bsr_array

from ..discrete.basis import Basis
from ..discrete.operators import Operators
from ..forms.space import Space
from .constants import SMOOTHING_LENGTH


class Regularization:
    """`strength` is each cell's diffusivity relative to the mean."""

    def __init__(
        self, operators: Operators, basis: Basis, space: Space, strength: np.ndarray
    ) -> None:
        self._operators, self._basis, self._space = operators, basis, space
        self._strength = strength

    @cached_property
    def C(self) -> bsr_array:
        """The paper's matrix, for a given ε."""
        ones = np.ones(self._basis.owned)
        matrix = self._operators.first_order(ones) + self._operators.mass()
        if self._space.regularization_type == "H2":
            matrix = matrix + self._operators.second_order(ones, lifted=True)
        return matrix

    @cached_property
    def C_default(self) -> bsr_array:
        """The terms of C that keep the mass, free of units."""
        basis, space = self._basis, self._space
        matrix = self._operators.first_order(self._strength)
        kind = space.regularization_type if space.regularization is None else None
        if kind != "H1":
            lengths = SMOOTHING_LENGTH * basis.diameters[: basis.owned] / basis.degree
            matrix = matrix + self._operators.second_order(
                np.sqrt(self._strength) * lengths, lifted=kind == "H2"
            )
        return matrix

    def terms(self, default: np.ndarray) -> list[tuple[np.ndarray, bsr_array]]:
        """Each species' ε with its matrix: the given ε, and the `default` ones."""
        given = np.full(len(default), self._space.regularization or 0, float)
        terms = [(given, self.C)] if given.any() else []
        return [*terms, (default, self.C_default)] if default.any() else terms
