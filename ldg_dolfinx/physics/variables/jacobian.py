"""The variables in Newton's step. Their rows and columns border the matrix, and are eliminated.

With J the cells' Jacobian, [[J, B], [C, D]] needs Z = −J⁻¹B and S = D + C Z once, and C times the
cells' update in each iteration. All are differences of residuals, so a variable may enter anywhere.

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

_RESPONSE = 1e-8, 1e-6, 1e-4
"""The least, the ideal and the most that a difference changes, relative to the sizes."""
_TRIES = 8
"""Each changes a difference up to a millionfold, which finds a unit between 1e-42 and 1e42."""
_BOLD = 0.1
"""A change of a variable by more than this share of its size must be seen to help."""
_HALVINGS = 40
_TINY = 1e-300


def with_variables(stage: Stage, values: np.ndarray) -> Stage:
    return stage.within(instant=stage.context.instant.with_variables(values))


class _Iterate(NamedTuple):
    """`rows` has the size of the terms in each variable's equation."""

    stage: Stage
    x: np.ndarray
    now: Residual
    defects: Defects
    rows: np.ndarray


class _Column(NamedTuple):
    """Of Z and of S, by a difference over `step` that changed the densities and the
    equations by these shares of their sizes."""

    Z: np.ndarray
    S: np.ndarray
    step: float
    of_densities: float
    of_equations: float

    @property
    def response(self) -> float:
        return max(self.of_densities, self.of_equations)


class BorderedJacobian:
    """The variables' rows and columns. Call `linearize` after each new Jacobian.

    reach: by variable, how far densities of their sizes would move it in the stage.
    undetermined: the name of one that the equations leave open, if any.
    """

    def __init__(self, operator: Operator, system: System, ksp: PETSc.KSP) -> None:
        self.equations = VariableEquations(operator.discretization)
        self._operator, self._system, self._ksp = operator, system, ksp
        self.reach = np.zeros(len(self.equations.names))
        self.undetermined: str | None = None
        self._combination = np.zeros((len(self.reach), operator.discretization.problem.model.size))

    def defects(self, stage: Stage, now: Residual) -> Defects:
        return self.equations(self._operator, stage, now.evaluation)

    def combined(self, defects: Defects) -> np.ndarray:
        return defects.equations - self._combination @ defects.masses

    def linearize(self, stage: Stage, x: np.ndarray, now: Residual, defects: Defects) -> None:
        y, differential = stage.context.instant.variables, self.equations.differential
        couplings, own = self.equations.magnitudes(now.evaluation, defects.values)
        self._combination = self._cancelling(stage, now, defects)
        g = np.abs(self.combined(defects))
        rows, sizes = g + np.abs(y) * differential, np.maximum(np.abs(y), g * differential)
        rows += (couplings + own) * ~differential
        steps = _RESPONSE[1] * np.where(sizes > 0, sizes, 1)
        given = _Iterate(stage, x, now, defects, rows)
        columns = [self._suitable_column(given, k, step) for k, step in enumerate(steps)]
        self._Z, S, steps, *shares = (np.array(part).T for part in zip(*columns, strict=True))
        responses = np.maximum(*shares)
        # The change of each that would alter some size by itself.
        self._units = steps / np.where(responses > 0, responses, 1)
        largest_terms = np.abs(S * self._units).max(axis=1) + _TINY
        rows = np.where((rows > 0) & ~differential, rows, largest_terms)
        self._inverse, self.undetermined = np.full(S.shape, np.nan), None
        if np.isfinite(scaled := S * self._units / rows[:, None]).all():
            left, values, right = np.linalg.svd(scaled)
            regular = values[-1] > 0
            if values[-1] < NEGLIGIBLE and not differential.all():
                # What only curvature or round-off has made changes with the differences.
                again = [self._column(given, k, step / 10).S for k, step in enumerate(steps)]
                weakest = left[:, -1] / rows @ np.transpose(again) @ (self._units * right[-1])
                regular = abs(weakest - values[-1]) < values[-1] / 2
            if regular:
                self._inverse = self._units[:, None] * np.linalg.inv(scaled) / rows
            else:
                self.undetermined = self.equations.names[np.abs(right[-1]).argmax()]
        self.reach = np.minimum(np.abs(self._inverse) @ couplings, self._felt(columns))

    def eliminate(
        self, stage: Stage, x: np.ndarray, now: Residual, defects: Defects, update: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From Newton's `update` of x for fixed variables, that of x and that of the variables."""
        y, g = stage.context.instant.variables, self.combined(defects)
        share = _RESPONSE[1] / max(self._size(update), _RESPONSE[1])
        ahead = g + (self._at(stage, x + share * update, y, now) - g) / share
        moved, change = self.answer(ahead)
        sizes = np.maximum(np.abs(y), np.maximum(self.reach, self._units)) + _TINY
        length, share = np.abs(change / sizes).max(), 1.0
        # An exponential law overshoots by orders of magnitude.
        for _ in range(_HALVINGS if length > _BOLD else 0):
            left = self._at(stage, x + update + share * moved, y + share * change, now)
            if np.abs(self._inverse @ left / sizes).max() < length or share * length < _BOLD:
                break
            share /= 2
        return update + share * moved, share * change

    def answer(self, defect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes of x and of the variables that remove this defect, and make no other."""
        change = -self._inverse @ defect
        return self._Z @ change, change

    def error(self, stage: Stage, defects: Defects, *, loose: bool) -> float:
        """Of the variables, relative to their sizes. After a `loose` solve they will be moved by
        their defects, so that the masses balance."""
        errors = np.abs(self._inverse @ self.combined(defects))
        if loose:
            errors = np.maximum(errors, np.abs(defects.equations) * self.equations.differential)
        return float((errors / self.sizes(stage, NEGLIGIBLE if loose else 1)).max())

    def sizes(self, stage: Stage, share: float) -> np.ndarray:
        """With this `share` of their reach."""
        own = np.maximum(
            np.abs(stage.context.instant.variables), np.abs(stage.context.histories[HISTORY])
        )
        return np.maximum(own, share * self.reach) + _TINY

    def _cancelling(self, stage: Stage, now: Residual, defects: Defects) -> np.ndarray:
        """The multiples of the masses' defects that answer alike to a uniform change of each
        species."""
        operator, found, scales = self._operator, now.evaluation, stage.context.scales
        N, changes = len(defects.masses), []
        shifts = _RESPONSE[1] * operator.units(scales, scales.density)[0] / operator.basis.constant
        for i in range(N):
            X = found.iterate.X.copy()
            X[:, i, 0] += shifts[i]
            there = self.equations(operator, stage, operator.evaluate(X, stage.context))
            changes.append(
                np.r_[there.masses - defects.masses, there.equations - defects.equations]
            )
        masses, equations = np.hsplit(np.nan_to_num(changes), [N])
        sizes = scales.density[:N]
        return np.linalg.lstsq(masses / sizes, equations)[0].T / sizes

    def _felt(self, columns: list[_Column]) -> np.ndarray:
        """By variable, the change that alters a density by its size."""
        return np.array([column.step / (column.of_densities + _TINY) for column in columns])

    def _suitable_column(self, given: _Iterate, k: int, step: float) -> _Column:
        """By a difference that is neither lost in round-off nor spoilt by curvature."""
        least = _RESPONSE[0] * abs(given.stage.context.instant.variables[k])
        unmet = (np.abs(self.combined(given.defects)) > given.rows / 2).any()
        for _ in range(_TRIES):
            column = self._column(given, k, step)
            factor = np.clip(_RESPONSE[1] / (column.response + _TINY), 1e-6, 1e6)
            if unmet or self.equations.differential[k]:  # an absent species has no size to go by
                factor = max(factor, min(_RESPONSE[0] / (column.of_equations + _TINY), 1))
            step = max(step * factor, least)
            if _RESPONSE[0] < column.response < _RESPONSE[2] or 0.5 < step / column.step < 2:
                break
        return column

    def _column(self, given: _Iterate, k: int, step: float) -> _Column:
        stage, x, now, defects, rows = given
        system, y = self._system, stage.context.instant.variables
        away = -step if y[k] < 0 else step  # from 0, where the law of an empty bath has a kink
        moved, (load, solution) = y + away * np.eye(len(y))[k], system.matrix.createVecs()
        there = system.residual(with_variables(stage, moved), x)
        np.multiply(now.whole - there.whole, system.rows, out=load.array_w)
        self._ksp.solve(load, solution)
        z = system.columns * solution.array_r
        load.destroy()
        solution.destroy()
        change = self._at(stage, x + z, moved, now) - self.combined(defects)
        shares = np.where(rows > 0, np.abs(change) / (rows + _TINY), _RESPONSE[1] * (change != 0))
        responses = np.nan_to_num([self._size(z), shares.max()], nan=np.inf)
        return _Column(z / away, change / away, step, *responses)

    def _at(self, stage: Stage, x: np.ndarray, y: np.ndarray, now: Residual) -> np.ndarray:
        stage = with_variables(stage, y)
        found = self._operator.evaluate(self._system.coordinates(x), stage.context)
        return self.combined(self.equations(self._operator, stage, found))

    def _size(self, update: np.ndarray) -> float:
        own = np.abs(self._system.coordinates(update / self._system.columns)).max(initial=0)
        return float(largest(self._operator.basis.comm, own))
