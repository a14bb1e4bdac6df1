"""The modes of a steady state that grow, or nearly do."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ...base import notices
from ...base.errors import SetupError
from ...base.parallel import largest, total
from ...formulas.compiling.kernel import Kernel
from .equations import Factors, SteadyEquations

_ROUND = 6
"""Modes sought at a time. Each round leaves out the earlier ones, and so finds double ones."""
_MOST = 200
_FEW = 10 * _ROUND
"""With no more unknowns, all modes are found at once."""
_NEUTRAL = 1e-9
"""In the unit of the loss. A smaller rate is round-off."""


@dataclass(frozen=True)
class Spectrum:
    """`rates` are sorted by falling real part. `modes` has their vectors in columns."""

    rates: np.ndarray
    modes: np.ndarray

    @property
    def unstable(self) -> int:
        return int((self.rates.real > _NEUTRAL).sum())

    def growth(self, index: int) -> float:
        return float(self.rates[min(index, len(self.rates) - 1)].real) - _NEUTRAL

    def oscillates(self, index: int) -> bool:
        return abs(self.rates[index].imag) > 1e3 * _NEUTRAL


class Spectra:
    """Finds all rates in a disc round a positive shift. The disc reaches beyond those that grow,
    and beyond the fastest growth and oscillation of the reactions alone."""

    def __init__(self, steady: SteadyEquations) -> None:
        try:
            from slepc4py import SLEPc
        except ImportError as error:
            raise SetupError(f"branches needs SLEPc: {error}. Install slepc4py.") from None
        self._slepc, self._steady, self._comm = SLEPc, steady, steady.comm
        self._tangents: dict[int, Kernel] = {}

    def __call__(self, z: np.ndarray, near: Spectrum | None) -> Spectrum:
        steady, scales = self._steady, self._steady.family.scales
        local = self._local_rates(z)
        seen = np.append(local, near.rates[: near.unstable] if near else [])
        shift = 1.0137 * max(seen.real.max(), 1 / (scales.diffusion_times.max() * steady.rate))
        radius = 1.3 * np.hypot(shift, np.abs(seen.imag).max())

        loss, moments = steady.jacobians(z)
        self._moments = steady.bordered(moments)
        with Factors(steady.bordered(csr_array(loss + shift * moments), moments)) as self._factors:
            vectors = self._nearest(shift, radius)
            images = np.array([self._apply(vector) for vector in vectors.T]).T
        self._moments.destroy()
        values, mixtures = self._comm.bcast(np.linalg.eig(total(self._comm, vectors.T @ images)))
        finite = np.flatnonzero(np.abs(values) > 1e-12 * np.abs(values).max())
        order = finite[np.argsort((1 / values[finite]).real, kind="stable")]
        return Spectrum(shift - 1 / values[order], vectors @ mixtures[:, order])

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls it. The eigenvalues are 1/(shift − rate), and 0 for each constraint."""
        self._moments.mult(x, y)
        y.array[:] = self._factors.solve(y.array_r)

    def _apply(self, vector: np.ndarray) -> np.ndarray:
        x, y = self._moments.createVecs()
        x.array[:] = vector
        self.mult(self._moments, x, y)
        return y.array_r.copy()

    def _nearest(self, shift: float, radius: float) -> np.ndarray:
        """An orthonormal basis of the modes in the disc, and of some beyond it."""
        SLEPc, comm, sizes = self._slepc, self._comm, self._moments.getSizes()
        if sizes[0][1] <= _FEW:
            return np.eye(sizes[0][1])[slice(*self._moments.getOwnershipRange())]
        operator, found = PETSc.Mat().createPython(sizes, self, comm=comm), list[PETSc.Vec]()
        room, rng = sizes[0][1], np.random.default_rng(comm.rank)
        while len(found) < min(_MOST, room - 2 * _ROUND):
            solver, start = SLEPc.EPS().create(comm), self._moments.createVecRight()
            start.array[:] = self._apply(rng.normal(size=start.local_size))
            solver.setOperators(operator)
            solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            solver.setDimensions(_ROUND, min(5 * _ROUND, room - len(found)))
            solver.setTolerances(1e-10, 200)
            solver.setInitialSpace(start)
            solver.setDeflationSpace(found)
            solver.solve()
            values = np.array([solver.getEigenvalue(k) for k in range(solver.getConverged())])
            found += solver.getInvariantSubspace() if len(values) else []
            solver.destroy()
            distances = 1 / np.abs(values)
            if not len(values) or distances.min() > radius:
                break
            radius = max(radius, 1.3 * distances[(1 / values).real < shift].max(initial=0))
        if not len(values) or len(found) >= _MOST:
            notices.warn(
                f"Only the {len(found)} modes nearest to growth could be examined at some point, "
                "so `unstable` may be too low there."
            )
        operator.destroy()
        return np.array([vector.array_r for vector in found]).T

    def _local_rates(self, z: np.ndarray) -> np.ndarray:
        """The largest growth and the fastest oscillation that is hardly damped, in any cell."""
        steady = self._steady
        basis, of_variables = steady.family.basis, steady.variable_rates(z)
        member, *_ = max(steady.members(z), key=lambda entry: entry[1])
        equations, found = member.discretization.equations, member.evaluate(steady.unknowns(z))
        if id(member) not in self._tangents:
            self._tangents[id(member)] = equations.kernel(
                lambda equations, w: [equations.tangent(equations.f, equations.density(w))],
                (equations.size,),
            )
        centres, N = member.discretization.basis.centres(basis.cells), equations.fields.first
        (tangents,) = self._tangents[id(member)](
            centres, found.W[..., :1] * basis.constant, at=found.iterate.context.instant
        )
        rates = np.linalg.eigvals(tangents[:, :N, :N, 0]).ravel() / steady.rate
        rates = np.r_[rates, of_variables]
        lively = np.abs(rates.imag) * (rates.real > -np.abs(rates.imag) / 2)
        growth, frequency = largest(self._comm, [v.max(initial=0) for v in (rates.real, lively)])
        return np.array([growth + 1j * frequency])
