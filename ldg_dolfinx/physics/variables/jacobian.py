"""The variables in Newton's step. Their rows and columns border the matrix, and are eliminated.

The cells have the unknowns x and the Jacobian J, and the variables are y. To solve with the matrix
[[J, B], [C, D]], one needs Z = −J⁻¹B and the Schur complement S = D + C Z once, and C times the
update of x in each iteration. All are differences of residuals, so a variable may enter anywhere.

A stiff exchange makes S the small difference of large numbers, which inexact factors would spoil.
So each equation is first combined with the balances of mass, in which the exchange cancels.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...base.parallel import largest
from ...base.thresholds import NEGLIGIBLE
from ..interfaces.context import Stage
from ..interfaces.operator import Operator
from ..interfaces.system import Residual, System
from .equations import HISTORY, Defects, VariableEquations

# The *response* to a difference is what it changes in the densities or in the variables' equations,
# relative to their sizes.
_IDEAL_RESPONSE = 1e-6
"""The response that a difference aims at."""
_LEAST_RESPONSE = 1e-8
"""A smaller one may be lost in round-off."""
_LARGEST_RESPONSE = 1e-4
"""A larger one may be spoilt by curvature."""
_LARGEST_RESCALING = 1e6
"""In the search for a suitable difference, one try changes it by this factor at most."""
_TRIES = 8
"""So many tries find a variable's unit between 1e-42 and 1e42."""
_NEARLY_SINGULAR = 1e-3
"""A singular value of the scaled S that is below this may be an error of the differences."""
_RECHECK_FACTOR = 10
"""Such a value is taken again with differences that are shorter by this factor."""
_LARGE_CHANGE = 0.1
"""A change of a variable by more than this share of its size must be seen to help."""
_MOST_HALVINGS = 40
"""A change that does not help is halved so often at most."""
_TINY = 1e-300
"""It is added to a divisor that may be 0."""


def with_variables(stage: Stage, values: np.ndarray) -> Stage:
    """Return the same stage with these values of the variables."""
    return stage.within(instant=stage.context.instant.with_variables(values))


class _BasePoint(NamedTuple):
    """The iterate from which differences are taken. The stage has its variables.

    row_sizes: by variable, the size of the terms in its equation.
    """

    stage: Stage
    x: np.ndarray
    residual: Residual
    defects: Defects
    row_sizes: np.ndarray


class _BorderColumn(NamedTuple):
    """One variable's columns of Z and of S.

    step: the length of the difference by which they were found.
    density_response, equation_response: the relative changes that this made.
    """

    Z: np.ndarray
    S: np.ndarray
    step: float
    density_response: float
    equation_response: float

    @property
    def response(self) -> float:
        return max(self.density_response, self.equation_response)


class BorderedJacobian:
    """The variables' rows and columns. Call `linearize` after each new Jacobian of the cells.

    All ranks call its methods together.

    coupling_scales: by variable, how far densities of their sizes would move it in the stage, but
        no more than the change of it that would alter a density by its size.
    undetermined: the name of a variable that the equations leave open, if any.
    """

    def __init__(self, operator: Operator, system: System, ksp: PETSc.KSP) -> None:
        self._operator = operator
        self._system = system
        self._ksp = ksp
        self.equations = VariableEquations(operator.discretization)
        count = len(self.equations.names)
        self.coupling_scales = np.zeros(count)
        self.undetermined: str | None = None
        # As (variable, species): the multiples of the balances of mass that each equation loses.
        self._mass_multiples = np.zeros((count, operator.discretization.problem.model.size))

    def defects(self, stage: Stage, residual: Residual) -> Defects:
        """Evaluate the variables' equations at the iterate that has this residual."""
        return self.equations(self._operator, stage, residual.evaluation)

    def combined(self, defects: Defects) -> np.ndarray:
        """Return the defects of the equations after they are combined with the balances of mass."""
        return defects.equations - self._mass_multiples @ defects.masses

    def linearize(self, stage: Stage, x: np.ndarray, residual: Residual, defects: Defects) -> None:
        """Make Z and the inverse of S at the iterate x, which has this residual and defects."""
        have_rates = self.equations.have_rates
        of_densities, of_variables = self.equations.magnitudes(residual.evaluation, defects.values)
        self._mass_multiples = self._cancelling_multiples(stage, residual, defects)

        magnitudes = np.abs(stage.context.instant.variables)
        defect_sizes = np.abs(self.combined(defects))
        row_sizes = defect_sizes + np.where(have_rates, magnitudes, of_densities + of_variables)
        base = _BasePoint(stage, x, residual, defects, row_sizes)
        # The defect of a variable with a rate has that variable's units, so it is a size too.
        sizes = np.maximum(magnitudes, defect_sizes * have_rates)
        first_steps = _IDEAL_RESPONSE * np.where(sizes > 0, sizes, 1)
        columns = [self._suitable_column(base, k, step) for k, step in enumerate(first_steps)]

        steps = np.array([column.step for column in columns])
        responses = np.array([column.response for column in columns])
        # By variable, the change of it that would alter a density or an equation by its size.
        self._units = steps / np.where(responses > 0, responses, 1)
        self._Z = np.array([column.Z for column in columns]).T
        self._inverse, self.undetermined = self._invert(base, columns)

        density_responses = np.array([column.density_response for column in columns])
        altering_densities = steps / (density_responses + _TINY)
        self.coupling_scales = np.minimum(np.abs(self._inverse) @ of_densities, altering_densities)

    def eliminate(
        self, stage: Stage, x: np.ndarray, defects: Defects, update: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the updates of x and of the variables, from the `update` of x for fixed ones."""
        y, defect = stage.context.instant.variables, self.combined(defects)
        # C times the update is a difference over a share of it.
        probe = _IDEAL_RESPONSE / max(self._relative_size(update), _IDEAL_RESPONSE)
        after_update = defect + (self._defect_at(stage, x + probe * update, y) - defect) / probe
        x_change, y_change = self.answer(after_update)

        # With an exponential law the variables overshoot by orders of magnitude. So a large change
        # is halved until the one that would follow it is shorter.
        sizes = np.maximum(np.abs(y), np.maximum(self.coupling_scales, self._units)) + _TINY
        length = np.abs(y_change / sizes).max()
        share = 1.0
        if length > _LARGE_CHANGE:
            for _ in range(_MOST_HALVINGS):
                left = self._defect_at(stage, x + update + share * x_change, y + share * y_change)
                next_length = np.abs(self._inverse @ left / sizes).max()
                if next_length < length or share * length < _LARGE_CHANGE:
                    break
                share /= 2
        return update + share * x_change, share * y_change

    def answer(self, defect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the changes of x and y that remove this combined defect, and make no other."""
        y_change = -self._inverse @ defect
        return self._Z @ y_change, y_change

    def error(self, stage: Stage, defects: Defects, *, loose: bool) -> float:
        """Estimate the largest error of a variable, relative to its size.

        After a `loose` solve, those with a rate will be moved by their defects, so that the masses
        balance. That move then counts as an error too.
        """
        errors = np.abs(self._inverse @ self.combined(defects))
        if not loose:
            return float((errors / self.sizes(stage)).max())
        errors = np.maximum(errors, np.abs(defects.equations) * self.equations.have_rates)
        return float((errors / self.sizes(stage, coupling_share=NEGLIGIBLE)).max())

    def sizes(self, stage: Stage, coupling_share: float = 1) -> np.ndarray:
        """Return each variable's magnitude in the stage, or this share of its coupling scale.

        The larger of the two counts.
        """
        context = stage.context
        magnitudes = np.maximum(
            np.abs(context.instant.variables), np.abs(context.histories[HISTORY])
        )
        return np.maximum(magnitudes, coupling_share * self.coupling_scales) + _TINY

    def _cancelling_multiples(
        self, stage: Stage, residual: Residual, defects: Defects
    ) -> np.ndarray:
        """Find the multiples of the masses' defects that cancel each equation's exchange.

        They are those that change as the equation does when any one species is raised uniformly.
        The result is (variable, species).
        """
        operator, scales, N = self._operator, stage.context.scales, len(defects.masses)
        units = operator.units(scales, scales.density)[0]
        shifts = _IDEAL_RESPONSE * units / operator.basis.constant
        mass_changes, equation_changes = [], []
        for i in range(N):
            X = residual.evaluation.iterate.X.copy()
            X[:, i, 0] += shifts[i]
            shifted = self.equations(operator, stage, operator.evaluate(X, stage.context))
            mass_changes.append(shifted.masses - defects.masses)
            equation_changes.append(shifted.equations - defects.equations)
        sizes = scales.density[:N]
        relative_changes = np.nan_to_num(mass_changes) / sizes
        return np.linalg.lstsq(relative_changes, np.nan_to_num(equation_changes))[0].T / sizes

    def _invert(
        self, base: _BasePoint, columns: list[_BorderColumn]
    ) -> tuple[np.ndarray, str | None]:
        """Return the inverse of S, and the name of a variable that it leaves open, if any.

        The inverse is NaN if there is such a variable, or if S is not finite.
        """
        have_rates, units = self.equations.have_rates, self._units
        S = np.array([column.S for column in columns]).T
        largest_terms = np.abs(S * units).max(axis=1) + _TINY
        row_scales = np.where((base.row_sizes > 0) & ~have_rates, base.row_sizes, largest_terms)
        scaled = S * units / row_scales[:, None]
        if not np.isfinite(scaled).all():
            return np.full(S.shape, np.nan), None

        left, singular_values, right = np.linalg.svd(scaled)
        least = singular_values[-1]
        is_regular = least > 0
        if least < _NEARLY_SINGULAR and not have_rates.all():
            # A singular value that only curvature or round-off has made changes with the steps.
            shorter = [
                self._column(base, k, column.step / _RECHECK_FACTOR).S
                for k, column in enumerate(columns)
            ]
            least_again = (left[:, -1] / row_scales) @ np.transpose(shorter) @ (units * right[-1])
            is_regular = abs(least_again - least) < least / 2
        if not is_regular:
            return np.full(S.shape, np.nan), self.equations.names[np.abs(right[-1]).argmax()]
        return units[:, None] * np.linalg.inv(scaled) / row_scales, None

    def _suitable_column(self, base: _BasePoint, k: int, step: float) -> _BorderColumn:
        """Find variable k's columns, by a difference that neither round-off nor curvature spoils.

        The search begins with this `step`.
        """
        shortest = _LEAST_RESPONSE * abs(base.stage.context.instant.variables[k])
        is_far_from_solution = (np.abs(self.combined(base.defects)) > base.row_sizes / 2).any()
        for _ in range(_TRIES):
            column = self._column(base, k, step)
            factor = _IDEAL_RESPONSE / (column.response + _TINY)
            factor = np.clip(factor, 1 / _LARGEST_RESCALING, _LARGEST_RESCALING)
            if is_far_from_solution or self.equations.have_rates[k]:
                # An absent species has no size to go by, so its response must not shorten the step
                # until that of the equations is lost.
                factor = max(factor, min(_LEAST_RESPONSE / (column.equation_response + _TINY), 1))
            step = max(step * factor, shortest)
            is_suitable = _LEAST_RESPONSE < column.response < _LARGEST_RESPONSE
            has_settled = 0.5 < step / column.step < 2
            if is_suitable or has_settled:
                break
        return column

    def _column(self, base: _BasePoint, k: int, step: float) -> _BorderColumn:
        """Find variable k's columns by a difference of this length."""
        y = base.stage.context.instant.variables
        # The step leads away from 0, where the law of an empty bath has a kink.
        signed_step = -step if y[k] < 0 else step
        moved = y.copy()
        moved[k] += signed_step
        residual = self._system.residual(with_variables(base.stage, moved), base.x)
        x_change = self._solve(base.residual.whole - residual.whole)
        change = self._defect_at(base.stage, base.x + x_change, moved) - self.combined(base.defects)

        # An equation without a size is content with any change that it shows.
        by_equation = np.where(
            base.row_sizes > 0,
            np.abs(change) / (base.row_sizes + _TINY),
            np.where(change != 0, _IDEAL_RESPONSE, 0),
        )
        responses = [self._relative_size(x_change), by_equation.max()]
        density_response, equation_response = np.nan_to_num(responses, nan=np.inf)
        return _BorderColumn(
            Z=x_change / signed_step,
            S=change / signed_step,
            step=step,
            density_response=density_response,
            equation_response=equation_response,
        )

    def _solve(self, right_side: np.ndarray) -> np.ndarray:
        """Apply J⁻¹ to a vector with units. The system's matrix is free of them."""
        system = self._system
        load, solution = system.matrix.createVecs()
        np.multiply(right_side, system.rows, out=load.array_w)
        self._ksp.solve(load, solution)
        result = system.columns * solution.array_r
        load.destroy()
        solution.destroy()
        return result

    def _defect_at(self, stage: Stage, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Evaluate the combined defects of the variables' equations at (x, y)."""
        stage = with_variables(stage, y)
        evaluation = self._operator.evaluate(self._system.coordinates(x), stage.context)
        return self.combined(self.equations(self._operator, stage, evaluation))

    def _relative_size(self, update: np.ndarray) -> float:
        """Return the largest change of a coordinate in an update of x, in its unit."""
        changes = self._system.coordinates(update / self._system.columns)
        return float(largest(self._operator.basis.comm, np.abs(changes).max(initial=0)))
