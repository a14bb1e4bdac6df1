"""The steady equations with their constraints, free of units, as PETSc matrices.

A vector holds the scheme's coordinates, then on the last rank the variables, a multiplier for each
constraint, and the parameter. A constraint holds a conserved quantity, or the mean of a field that
floats.
"""

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from scipy.linalg import null_space
from scipy.sparse import block_array, csr_array, hstack, vstack

from ...base.errors import SetupError
from ...base.parallel import free_dropped, largest, total
from ...mesh.spaces.reductions import peaks
from ...newton.algebra.block_matrix import BlockMatrix
from ...physics.fields.term import floating_fields
from ...physics.interfaces.term import INFLOW, MEMBRANES, PRODUCTION
from ...physics.variables.options import have_rates
from .border import Border
from .family import Family, Lost
from .member import Member, Unknowns

_INSTANT = 1e-100
"""A step so short that the Jacobian is that of the stored moments alone."""
_GONE, _INVADER = 1e-7, 1e-9
"""Of its size. The Jacobian sees so much of a species that is gone, and so its rate of return."""
_CONSERVED = 1e-9
"""A mass is conserved if it changes by less than this share of what the cells exchange."""


class SteadyEquations:
    """`units` are those of the coordinates, by species. `rate` is the unit of the loss."""

    def __init__(self, family: Family, start: Unknowns) -> None:
        if not PETSc.Sys.hasExternalPackage("mumps"):
            raise SetupError("branches needs the direct solver MUMPS, which this PETSc lacks.")
        self.family, self._basis, scales, X = family, family.basis, family.scales, start.X
        basis, operator, self.comm = family.basis, family.first.operator, family.basis.comm
        self._shape, self._last = X.shape, self.comm.rank == self.comm.size - 1
        self.units = operator.units(scales, scales.density)[0]
        self._blocks = BlockMatrix(basis, X.shape[1], operator.couplings())

        volume = float(total(self.comm, family.volumes.sum()))
        self.rate = 1 / scales.diffusion_times.min() + float(
            largest(self.comm, (scales.reactivity * scales.stored).max(initial=0))
        )
        self._per_mass = 1 / (volume * scales.density)
        self._rows = basis.cell_map.size_global * self._per_mass * scales.steps(1 / self.rate)
        self._shares = family.volumes / volume

        self._differential = have_rates(family.first.discretization.problem.variables)
        self._border = Border(family.first, self.units, family.sizes) if len(start.y) else None
        self._variable_rows = self._scaling(start)

        floating = floating_fields(family.first.discretization)
        held = np.r_[self._conserved(start), np.eye(X.shape[1] + len(start.y))[floating]]
        self._held, self._held_variables = np.hsplit(held, [X.shape[1]])
        self._local = X.size + self._last * len(start.y)
        self.size = self._local + self._last * (len(held) + 1)
        self._unknowns = basis.unknowns(X.shape[1]) + len(start.y)

    def vector(self, at: Unknowns, share: float) -> np.ndarray:
        return self._joined(at.X / self.units[:, None], at.y / self.family.sizes, 0, share)

    def _joined(
        self, cells: np.ndarray, variables: np.ndarray, constraints: np.ndarray | float, last: float
    ) -> np.ndarray:
        tail = np.r_[variables, constraints + np.zeros(len(self._held)), last]
        return np.append(cells, tail[: len(tail) * self._last])

    def coordinates(self, z: np.ndarray) -> np.ndarray:
        return z[: np.prod(self._shape)].reshape(self._shape) * self.units[:, None]

    def unknowns(self, z: np.ndarray) -> Unknowns:
        sizes = self.family.sizes
        return Unknowns(self.coordinates(z), self._tail(z)[: len(sizes)] * sizes)

    def share(self, z: np.ndarray) -> float:
        return float(self._tail(z)[-1])

    def _tail(self, z: np.ndarray) -> np.ndarray:
        length = len(self.family.sizes) + len(self._held) + 1
        return total(self.comm, z[-length:] if self._last else np.zeros(length))

    def members(self, z: np.ndarray) -> list[tuple[Member, float, float]]:
        """As `Family.weights`."""
        return self.family.weights(self.share(z), self.unknowns(z))

    def metric(self, sizes: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Weights for the mean square of a change over these `sizes`, plus the parameter's, and the
        variables' over their units or the larger `y`."""
        weights = np.outer(self._shares, (self._basis.constant * self.units / sizes) ** 2)
        variables = 1 / np.maximum(np.abs(y) / self.family.sizes, 1) ** 2
        return self._joined(weights.repeat(self._shape[2]), variables, 0, 1)

    def residual(self, z: np.ndarray, exact: Member | None = None) -> tuple[np.ndarray, np.ndarray]:
        """With 0 for the last equation, and its derivative in the parameter.

        That of an `exact` member is not interpolated, and has no derivative.
        """
        at, family, sums = self.unknowns(z), self.family, np.zeros((2, self.size))
        for member, *weights in [(exact, 1.0, 0.0)] if exact else self.members(z):
            found = member.evaluate(at)
            masses = total(self.comm, self._basis.masses(found.U))
            excess = self._held @ ((masses - member.masses * family.scales.stored) * self._per_mass)
            excess += self._held_variables @ ((at.y - member.initial) / family.sizes)
            formulas = self._variable_rows * member.formulas(found)
            own = self._joined(found.loss * self._rows[:, None], formulas, excess, 0)
            sums += np.outer(weights, own)
        sums[0, : self._local] += self._loads() @ self._tail(z)[len(at.y) : -1]
        return sums[0], sums[1]

    def cleared(self, z: np.ndarray) -> np.ndarray:
        """A guess without the round-off of species that are gone, which could grow."""
        z, X = z.copy(), self.coordinates(z)
        z[: X.size].reshape(X.shape)[:, self._gone(X)] = 0
        return z

    def _gone(self, X: np.ndarray) -> np.ndarray:
        bounded = self.family.equations.bounded[: len(self.units)] & self.family.solves_for_density
        return bounded & (largest(self.comm, peaks(X)) < _GONE * self.units)

    def jacobians(self, z: np.ndarray) -> tuple[csr_array, csr_array]:
        """This rank's rows of the derivatives of the loss and of the moments."""
        free_dropped(self.comm)  # what the solves with the last ones have left
        at, members = self.unknowns(z), self.members(z)
        X, gone = at.X, self._gone(at.X)
        X[:, gone] = 0
        X[:, gone, 0] = _INVADER * self.units[gone] / self._basis.constant
        found, matrices = [member.evaluate(at) for member, *_ in members], []
        for tau, rows in ((np.inf, self._rows), (_INSTANT, _INSTANT * self.rate * self._rows)):
            self._blocks.clear()
            for (member, weight, _), terms in zip(members, found, strict=True):
                point = replace(terms.iterate, context=replace(terms.iterate.context, tau=tau))
                self._blocks.scale(weight * rows, self.units)
                member.operator.add_jacobian(replace(terms, iterate=point), self._blocks)
            self._blocks.finish()
            plain = self._blocks.matrix.convert("aij", PETSc.Mat())
            shape = X.size, self._unknowns - len(at.y)
            matrix = csr_array(plain.getValuesCSR()[::-1], shape=shape)
            plain.destroy()
            matrix.data[np.abs(matrix.data) < np.sqrt(_INSTANT)] = 0
            matrix.eliminate_zeros()
            matrices.append(matrix)
        return self._with_variables(*matrices, members=members, at=at)

    def _with_variables(
        self, *matrices: csr_array, members: list[tuple[Member, float, float]], at: Unknowns
    ) -> tuple[csr_array, csr_array]:
        if not (border := self._border):
            return matrices[0], matrices[1]
        slopes = [[*border.columns(member, at), border.rows(member, at)] for member, *_ in members]
        weights, count = [weight for _, weight, _ in members], len(at.y)
        loss, U, own, rows = (np.tensordot(weights, part, 1) for part in zip(*slopes, strict=True))
        stored = self.rate * self._rows * self.family.scales.stored
        columns = loss * self._rows[:, None, None], U * stored[:, None, None]
        below = (
            self._variable_rows[:, None] * np.c_[rows, own],
            np.c_[0 * rows, np.diag(self._differential * 1.0)],
        )
        first, second = (
            vstack(
                [hstack([matrix, csr_array(right.reshape(-1, count))])]
                + [csr_array(last)] * self._last,
                format="csr",
            )
            for matrix, right, last in zip(matrices, columns, below, strict=True)
        )
        return first, second

    def variable_rates(self, z: np.ndarray) -> np.ndarray:
        """Those of the variables' modes if all else were held."""
        if not self._border:
            return np.zeros(0)
        member, *_ = max(self.members(z), key=lambda entry: entry[1])
        own = self._variable_rows[:, None] * self._border.columns(member, self.unknowns(z))[2]
        return np.linalg.eigvals(-own[np.ix_(self._differential, self._differential)])

    def bordered(
        self,
        matrix: csr_array,
        moments: csr_array | None = None,
        column: np.ndarray | None = None,
        row: np.ndarray | None = None,
    ) -> PETSc.Mat:
        """With the derivative of the `moments`, the constraints are added, and with them the last
        `column` and `row`. Without those, the parameter is held."""
        count, local = len(self._held), matrix.shape[0]
        right = np.zeros((local, count + 1))
        below = np.zeros((count + 1, self._unknowns + count + 1))
        if moments is not None:
            right[:, :count], below[-1, -1] = self._loads(), 1
            below[:count, : self._unknowns] = total(self.comm, self._constraints(moments))
        if column is not None and row is not None:
            right[:, -1], below[-1] = column[:local], np.concatenate(self.comm.allgather(row))
            below[:count, -1] = column[local:-1] if self._last else 0
        rows = block_array([[matrix, csr_array(right)]], format="csr")
        if self._last:
            rows = block_array([[rows], [csr_array(below)]], format="csr")
        indices = (a.astype(PETSc.IntType) for a in (rows.indptr, rows.indices))
        return PETSc.Mat().createAIJ(
            [(self.size, None)] * 2, csr=(*indices, rows.data), comm=self.comm
        )

    def close(self) -> None:
        self._blocks.matrix.destroy()

    def _scaling(self, start: Unknowns) -> np.ndarray:
        """The factors that make a loss of each variable's formula."""
        if not self._border:
            return np.zeros(0)
        first = self.family.first
        slopes = np.c_[self._border.rows(first, start), self._border.columns(first, start)[2]]
        sizes = np.where(
            self._differential, self.rate * self.family.sizes, np.abs(slopes).max(axis=1)
        )
        return -1 / np.where(sizes > 0, sizes, 1)

    def _loads(self) -> np.ndarray:
        """A multiplier is a uniform source, as (unknown, constraint). It vanishes in a solution."""
        loads = np.zeros((*self._shape, len(self._held)))
        loads[:, :, 0] = self._basis.cell_map.size_global * np.multiply.outer(
            self._shares, self._held.T
        )
        loads = loads.reshape(math.prod(self._shape), len(self._held))
        return np.r_[loads, self._held_variables.T][: self._local]

    def _constraints(self, moments: csr_array) -> np.ndarray:
        """This rank's share of their derivatives. A field has no stored moments."""
        basis, stored, size = self._basis, self.family.scales.stored, math.prod(self._shape)
        tests = np.zeros((len(self._held), *self._shape))
        tests[..., 0] = self._held[:, None] / (basis.constant * basis.cell_map.size_global)
        both = np.c_[tests.reshape(len(tests), size), self._held_variables]
        rows = both[:, : self._local] @ moments
        tests[..., 0] = (
            basis.constant
            * (self._held * ~stored * self.units / self.family.scales.density)[:, None]
            * self._shares[:, None]
        )
        start = basis.cell_map.local_range[0] * np.prod(self._shape[1:])
        rows[:, start : start + size] += tests.reshape(len(tests), size)
        return rows

    def _conserved(self, start: Unknowns) -> np.ndarray:
        """The combinations of masses and variables that no state changes, at several parameters.
        Balances may take part in the cancellation."""
        basis, family, (X, y) = self._basis, self.family, start
        changing = np.r_[family.scales.stored, np.ones(len(y), bool)]
        rng, rates = np.random.default_rng(0), []
        members = [member for member, *_ in family.weights(0, start)]
        for k in range(2 * len(changing) + 2):
            shifts, shifted = rng.uniform(0.01, 0.05, len(changing)), X.copy()
            uneven = 1 + family.noise(X, k)[..., 0] / 2
            shifted[..., 0] += uneven * shifts[: X.shape[1]] * self.units / basis.constant
            member = members[k % len(members)]
            found = member.evaluate(Unknowns(shifted, y + shifts[X.shape[1] :] * family.sizes))
            gains = basis.masses(found.gains(PRODUCTION) + found.gains(INFLOW))
            if (own := member.discretization).membrane_faces and own.problem.confine:
                confined = np.isin(own.equations.names, list(own.problem.confine))
                gains -= confined * basis.masses(found.ledger[MEMBRANES])
            gains = total(self.comm, gains) * self._per_mass
            rates.append(np.r_[gains, member.formulas(found) / family.sizes][changing])
        # Each rate in its own size, or a slow one would pass for conserved.
        sizes = np.abs(rates).max(axis=0)
        sizes = np.where(sizes > 0, sizes, 1)
        null = null_space(rates / sizes, _CONSERVED) / sizes[:, None]
        combinations = np.zeros((len(changing), null.shape[1]))
        combinations[changing] = null
        combinations[X.shape[1] :][~self._differential] = 0
        return self.comm.bcast(np.linalg.qr(combinations).Q.T)


class Factors:
    """A matrix's, by MUMPS. It is a context manager, and frees the matrix too."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix, self._pc = matrix, PETSc.PC().create(matrix.comm)
        self._pc.setOperators(matrix)
        self._pc.setType("lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._pc.getFactorMatrix().setMumpsIcntl(14, 200)  # the borders' pivots need room
        self._x, self._b = matrix.createVecs()

    def __enter__(self) -> "Factors":
        return self

    def __exit__(self, *_: object) -> None:
        for made in (self._pc, self.matrix, self._x, self._b):
            made.destroy()

    def solve(self, b: np.ndarray) -> np.ndarray:
        self._b.array[:] = b
        self._pc.apply(self._b, self._x)
        if not np.isfinite(self._x.norm()):
            raise Lost(
                "the equations are singular, as they are where a compartment or a species that "
                "does not move keeps its own mass"
            )
        return self._x.array_r.copy()
