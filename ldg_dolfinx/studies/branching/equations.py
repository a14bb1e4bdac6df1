"""The steady equations with their constraints, free of units, as vectors and PETSc matrices.

A vector z holds this rank's coordinates of the scheme. On the last rank a *tail* follows: the
variables, a multiplier for each constraint, and the parameter's share. The equations have the same
order: the loss, the variables' formulas, the constraints, and one that picks a point of the branch.
"""

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from scipy.sparse import block_array, csr_array, hstack, vstack

from ...base.parallel import free_dropped, largest, total
from ...mesh.spaces.reductions import peaks
from ...newton.algebra.block_matrix import BlockMatrix
from ...physics.interfaces.term import Evaluation
from ...physics.variables.options import have_rates
from .constraints import SteadyConstraints
from .differences import VariableDifferences
from .factors import require_mumps
from .family import Family, WeightedMember
from .member import Member, Unknowns

_BRIEF_STEP = 1e-100
"""A step so short that the Jacobian is that of the stored moments alone."""
_GONE = 1e-7
"""A species counts as gone if all its coordinates are below this share of their unit."""
_INVADER = 1e-9
"""The Jacobian sees this share of a species that is gone, and so the rate at which it returns."""


class SteadyEquations:
    """The equations of a family, scaled for its `start`. All ranks must use it together.

    rate: the unit of the loss, and so of the modes' rates, as an inverse time.
    size: the length of this rank's part of a vector.
    """

    def __init__(self, family: Family, start: Unknowns) -> None:
        require_mumps()
        basis, scales, (X, y) = family.basis, family.scales, start
        self.family = family
        self.comm = basis.comm
        self._shape = X.shape
        self._has_tail = self.comm.rank == self.comm.size - 1
        self._blocks = BlockMatrix(basis, X.shape[1], family.first.operator.couplings())

        volume = float(total(self.comm, family.volumes.sum()))
        reactivity = largest(self.comm, (scales.reactivity * scales.stored).max(initial=0))
        self.rate = 1 / scales.diffusion_times.min() + float(reactivity)
        self._volume_shares = family.volumes / volume
        # By species, these factors free the loss of its units.
        per_mass = 1 / (volume * scales.density)
        self._loss_factors = basis.cell_map.size_global * per_mass * scales.steps(1 / self.rate)

        self._have_rates = have_rates(family.first.discretization.problem.variables)
        self._differences = None
        if len(y):
            self._differences = VariableDifferences(
                family.first, family.units, family.variable_units
            )
        self._formula_factors = self._find_formula_factors(start)

        # These count the coordinates and the variables, without the multipliers and the parameter.
        self._local_unknowns = X.size + len(y) if self._has_tail else X.size
        self._global_unknowns = basis.unknowns(X.shape[1]) + len(y)
        self._constraints = SteadyConstraints(family, start, volume, self._local_unknowns)
        self._tail_size = len(y) + self._constraints.count + 1
        self.size = X.size + self._tail_size if self._has_tail else X.size

    def close(self) -> None:
        """Free its PETSc matrix."""
        self._blocks.matrix.destroy()

    # Vectors.

    def vector(self, unknowns: Unknowns, share: float) -> np.ndarray:
        """The vector z of these unknowns and this share, with multipliers of 0."""
        X = unknowns.X / self.family.units[:, None]
        y = unknowns.y / self.family.variable_units
        return self._joined(X, y, np.zeros(self._constraints.count), share)

    def coordinates(self, z: np.ndarray) -> np.ndarray:
        """The scheme's coordinates X in a vector, with their units."""
        return self._in_cells(z) * self.family.units[:, None]

    def unknowns(self, z: np.ndarray) -> Unknowns:
        """The coordinates and the variables in a vector, with their units."""
        units = self.family.variable_units
        return Unknowns(self.coordinates(z), self._tail(z)[: len(units)] * units)

    def share(self, z: np.ndarray) -> float:
        """The parameter's share in a vector."""
        return float(self._tail(z)[-1])

    def members(self, z: np.ndarray) -> list[WeightedMember]:
        """The members that interpolate the equations at z."""
        return self.family.members_around(self.share(z), self.unknowns(z))

    def nearest_member(self, z: np.ndarray) -> Member:
        """The one of those that has the largest weight."""
        return max(self.members(z), key=lambda weighted: weighted.weight).member

    def metric(self, sizes: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The weights, by entry of a vector, of the squared length of a change.

        That is the mean square of the coordinates' change over these `sizes` by species, plus the
        squares of the share's, and of the variables' over their units or the larger values `y`.
        """
        family = self.family
        by_species = (family.basis.constant * family.units / sizes) ** 2
        of_cells = np.outer(self._volume_shares, by_species).repeat(self._shape[2])
        of_variables = 1 / np.maximum(np.abs(y) / family.variable_units, 1) ** 2
        return self._joined(of_cells, of_variables, np.zeros(self._constraints.count), 1)

    def cleared(self, z: np.ndarray) -> np.ndarray:
        """A copy of a guess without the round-off of species that are gone, which could grow."""
        cleared = z.copy()
        self._in_cells(cleared)[:, self._are_gone(self.coordinates(z))] = 0
        return cleared

    def _in_cells(self, z: np.ndarray) -> np.ndarray:
        """A view of a vector without its tail, as (owned cell, species, basis function)."""
        return z[: math.prod(self._shape)].reshape(self._shape)

    def _tail(self, z: np.ndarray) -> np.ndarray:
        """The tail of a vector, on all ranks."""
        length = self._tail_size
        return total(self.comm, z[-length:] if self._has_tail else np.zeros(length))

    def _joined(
        self, cells: np.ndarray, variables: np.ndarray, constraints: np.ndarray, last: float
    ) -> np.ndarray:
        """This rank's part of the vector with these entries."""
        tail = np.r_[variables, constraints, last] if self._has_tail else []
        return np.append(cells, tail)

    def _are_gone(self, X: np.ndarray) -> np.ndarray:
        """By species, whether it has died out. Only a scheme for the densities lets one do so."""
        family = self.family
        can_vanish = family.equations.bounded[: len(family.units)] & family.solves_for_density
        return can_vanish & (largest(self.comm, peaks(X)) < _GONE * family.units)

    # The equations and their derivatives.

    def residual(self, z: np.ndarray, exact: Member | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The residual, with 0 for the last equation, and its derivative in the share.

        That of an `exact` member is not interpolated, and has no derivative.
        """
        unknowns = self.unknowns(z)
        members = [WeightedMember(exact, 1.0, 0.0)] if exact else self.members(z)
        residual, derivative = np.zeros(self.size), np.zeros(self.size)
        for member, weight, slope in members:
            evaluation = member.evaluate(unknowns)
            loss = evaluation.loss * self._loss_factors[:, None]
            constraints = self._constraints.residuals(member, evaluation, unknowns.y)
            formulas = self._formula_factors * member.formulas(evaluation)
            of_member = self._joined(loss, formulas, constraints, 0)
            residual += weight * of_member
            derivative += slope * of_member
        multipliers = self._tail(z)[len(unknowns.y) : -1]
        residual[: self._local_unknowns] += self._constraints.columns() @ multipliers
        return residual, derivative

    def jacobians(self, z: np.ndarray) -> tuple[csr_array, csr_array]:
        """This rank's rows of the derivatives of the loss and of the moments.

        They have rows and columns for the coordinates and the variables, and no others.
        """
        free_dropped(self.comm)  # It frees what the solves with the last ones have left.
        unknowns, members = self.unknowns(z), self.members(z)
        X, are_gone = unknowns.X, self._are_gone(unknowns.X)
        X[:, are_gone] = 0
        X[:, are_gone, 0] = _INVADER * self.family.units[are_gone] / self.family.basis.constant
        evaluations = [weighted.member.evaluate(unknowns) for weighted in members]
        loss = self._assembled(members, evaluations, np.inf, self._loss_factors)
        moment_factors = _BRIEF_STEP * self.rate * self._loss_factors
        moments = self._assembled(members, evaluations, _BRIEF_STEP, moment_factors)
        return self._with_variables(loss, moments, members, unknowns)

    def variable_rates(self, z: np.ndarray) -> np.ndarray:
        """The rates that the variables' modes would have if all else were held."""
        if not self._differences:
            return np.zeros(0)
        columns = self._differences.columns(self.nearest_member(z), self.unknowns(z))
        block = self._formula_factors[:, None] * columns.formulas
        return np.linalg.eigvals(-block[np.ix_(self._have_rates, self._have_rates)])

    def bordered(
        self,
        matrix: csr_array,
        moments: csr_array | None = None,
        column: np.ndarray | None = None,
        row: np.ndarray | None = None,
    ) -> PETSc.Mat:
        """Make a PETSc matrix of one from `jacobians`, with the rest of the rows and columns.

        Those are 0 unless the derivative of the `moments` is given, which adds the constraints. The
        parameter is then held, unless this rank's parts of a last `column` and `row` are given too.
        """
        count, unknowns, local = self._constraints.count, self._global_unknowns, matrix.shape[0]
        right = np.zeros((local, count + 1))
        below = np.zeros((count + 1, unknowns + count + 1))
        if moments is not None:
            right[:, :count] = self._constraints.columns()
            below[:count, :unknowns] = self._constraints.rows(moments)
            below[-1, -1] = 1
        if column is not None and row is not None:
            right[:, -1] = column[:local]
            below[-1] = np.concatenate(self.comm.allgather(row))
            if self._has_tail:
                below[:count, -1] = column[local:-1]
        rows = block_array([[matrix, csr_array(right)]], format="csr")
        if self._has_tail:
            rows = block_array([[rows], [csr_array(below)]], format="csr")
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        sizes = self.size, None
        return PETSc.Mat().createAIJ([sizes, sizes], csr=csr, comm=self.comm)

    def _assembled(
        self,
        members: list[WeightedMember],
        evaluations: list[Evaluation],
        tau: float,
        factors: np.ndarray,
    ) -> csr_array:
        """This rank's rows of the derivative of U/τ + loss in X, times these factors by species."""
        self._blocks.clear()
        for (member, weight, _), evaluation in zip(members, evaluations, strict=True):
            context = replace(evaluation.iterate.context, tau=tau)
            iterate = replace(evaluation.iterate, context=context)
            self._blocks.scale(weight * factors, self.family.units)
            member.operator.add_jacobian(replace(evaluation, iterate=iterate), self._blocks)
        self._blocks.finish()
        converted = self._blocks.matrix.convert("aij", PETSc.Mat())
        row_starts, columns, values = converted.getValuesCSR()
        shape = math.prod(self._shape), self.family.basis.unknowns(self._shape[1])
        matrix = csr_array((values, columns, row_starts), shape=shape)
        converted.destroy()
        # This drops what the loss adds to the moments in the brief step.
        matrix.data[np.abs(matrix.data) < np.sqrt(_BRIEF_STEP)] = 0
        matrix.eliminate_zeros()
        return matrix

    def _with_variables(
        self, loss: csr_array, moments: csr_array, members: list[WeightedMember], unknowns: Unknowns
    ) -> tuple[csr_array, csr_array]:
        """Add the variables' rows and columns to the derivatives of the loss and of the moments."""
        if not self._differences:
            return loss, moments
        columns, rows = [], []
        for weighted in members:
            columns.append(self._differences.columns(weighted.member, unknowns))
            rows.append(self._differences.rows(weighted.member, unknowns))

        def interpolated(by_member: list[np.ndarray]) -> np.ndarray:
            return np.tensordot([weighted.weight for weighted in members], by_member, 1)

        loss_in_y = interpolated([column.loss for column in columns])
        moments_in_y = interpolated([column.U for column in columns])
        formulas_in_y = interpolated([column.formulas for column in columns])
        formulas_in_X = interpolated(rows)
        moment_factors = self.rate * self._loss_factors * self.family.scales.stored
        loss = self._extended(
            loss,
            right=loss_in_y * self._loss_factors[:, None, None],
            below=self._formula_factors[:, None] * np.c_[formulas_in_X, formulas_in_y],
        )
        # A variable with a rate is its own moment, and one with a balance has none.
        moments = self._extended(
            moments,
            right=moments_in_y * moment_factors[:, None, None],
            below=np.c_[np.zeros(formulas_in_X.shape), np.diag(self._have_rates.astype(float))],
        )
        return loss, moments

    def _extended(self, matrix: csr_array, right: np.ndarray, below: np.ndarray) -> csr_array:
        """Add the variables' columns to a matrix, and on the last rank their rows."""
        blocks = [hstack([matrix, csr_array(right.reshape(-1, len(below)))])]
        if self._has_tail:
            blocks.append(csr_array(below))
        return vstack(blocks, format="csr")

    def _find_formula_factors(self, start: Unknowns) -> np.ndarray:
        """By variable, the factor that makes a loss without units of its formula.

        A balance has no unit of its own, so it is divided by its largest derivative.
        """
        if not self._differences:
            return np.zeros(0)
        first = self.family.first
        in_X = self._differences.rows(first, start)
        in_y = self._differences.columns(first, start).formulas
        of_balances = np.abs(np.c_[in_X, in_y]).max(axis=1)
        units = np.where(self._have_rates, self.rate * self.family.variable_units, of_balances)
        return -1 / np.where(units > 0, units, 1)
