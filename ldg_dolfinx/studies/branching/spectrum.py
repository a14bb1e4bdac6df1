"""The modes of a steady state that grow, or nearly do.

A mode φ with the rate μ solves −F φ = μ U φ, where F and U are the derivatives of the loss and of
the moments. Rates are in the unit of the `SteadyEquations`. They are found by shift and invert: the
operator (F + shift · U)⁻¹ U has the eigenvalues 1/(shift − μ), and 0 for each constraint.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ...base import notices
from ...base.errors import SetupError
from ...base.parallel import largest, total
from ...formulas.compiling.kernel import Kernel
from .equations import SteadyEquations
from .factors import MumpsFactors
from .member import Member

_NEUTRAL = 1e-9
"""A smaller real part of a rate is round-off."""
_LEAST_FREQUENCY = 1e3 * _NEUTRAL
"""A mode with a smaller imaginary part does not count as oscillating."""

_SHIFT_BEYOND = 1.0137
"""The shift is so many times the fastest growth that is known, so that it is not a rate itself."""
_RADIUS_BEYOND = 1.3
"""The disc reaches so many times as far as the rates that it must hold."""
_ZERO_EIGENVALUE = 1e-12
"""An eigenvalue of the operator below this share of the largest is 0, and belongs to no mode."""

_MODES_IN_A_ROUND = 6
"""So many modes are sought at a time. Each round leaves out the earlier ones, and so finds double
ones."""
_KRYLOV_VECTORS = 5 * _MODES_IN_A_ROUND
"""The dimension of the space in which SLEPc seeks them."""
_SLEPC_TOLERANCE, _SLEPC_ITERATIONS = 1e-10, 200
"""What ends a round."""
_MOST_MODES = 200
"""The search ends with a warning once it has so many."""
_FEW_UNKNOWNS = 10 * _MODES_IN_A_ROUND
"""With no more unknowns, all modes are found at once."""


@dataclass(frozen=True)
class Spectrum:
    """The modes of one steady state.

    rates: sorted by falling real part.
    modes: this rank's part of their vectors, as (entry, mode).
    """

    rates: np.ndarray
    modes: np.ndarray

    @property
    def unstable(self) -> int:
        """The number of modes that grow."""
        return int((self.rates.real > _NEUTRAL).sum())

    @property
    def growing_modes(self) -> np.ndarray:
        """Their vectors, as (entry, mode)."""
        return self.modes[:, : self.unstable]

    def growth(self, index: int) -> float:
        """A number that is positive if this mode grows. The last mode stands for all later ones."""
        return float(self.rates[min(index, len(self.rates) - 1)].real) - _NEUTRAL

    def oscillates(self, index: int) -> bool:
        """Whether this mode is one of a complex pair."""
        return abs(self.rates[index].imag) > _LEAST_FREQUENCY


class Spectra:
    """Finds all rates in a disc round a positive shift. All ranks must call it together.

    The disc reaches beyond those that grow, and beyond the fastest growth and oscillation of the
    reactions alone.
    """

    def __init__(self, steady: SteadyEquations) -> None:
        try:
            from slepc4py import SLEPc
        except ImportError as error:
            raise SetupError(f"branches needs SLEPc: {error}. Install slepc4py.") from None
        self._slepc = SLEPc
        self._steady = steady
        self._comm = steady.comm
        self._reaction_kernels: dict[Member, Kernel] = {}

    def __call__(self, z: np.ndarray, nearby: Spectrum | None) -> Spectrum:
        """The spectrum at z. The rates that grow in a `nearby` one widen the disc."""
        steady, comm = self._steady, self._comm
        known = np.append(self._local_rate(z), nearby.rates[: nearby.unstable] if nearby else [])
        slowest_diffusion = 1 / (steady.family.scales.diffusion_times.max() * steady.rate)
        shift = _SHIFT_BEYOND * max(known.real.max(), slowest_diffusion)
        radius = _RADIUS_BEYOND * np.hypot(shift, np.abs(known.imag).max())

        loss, moments = steady.jacobians(z)
        self._moments = steady.bordered(moments)
        self._factors = MumpsFactors(steady.bordered(csr_array(loss + shift * moments), moments))
        with self._factors:
            subspace = self._subspace(shift, radius)
            images = np.array([self._apply(vector) for vector in subspace.T]).T
        self._moments.destroy()

        projected = total(comm, subspace.T @ images)
        eigenvalues, eigenvectors = comm.bcast(np.linalg.eig(projected))
        nonzero = np.flatnonzero(np.abs(eigenvalues) > _ZERO_EIGENVALUE * np.abs(eigenvalues).max())
        order = nonzero[np.argsort((1 / eigenvalues[nonzero]).real, kind="stable")]
        return Spectrum(shift - 1 / eigenvalues[order], subspace @ eigenvectors[:, order])

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the operator's image of x. PETSc calls it by this name."""
        self._moments.mult(x, y)
        y.array[:] = self._factors.solve(y.array_r)

    def _apply(self, vector: np.ndarray) -> np.ndarray:
        """The same for an array."""
        x, y = self._moments.createVecs()
        x.array[:] = vector
        self.mult(self._moments, x, y)
        return y.array_r.copy()

    def _subspace(self, shift: float, radius: float) -> np.ndarray:
        """An orthonormal basis of the modes in the disc and of some beyond, as (entry, vector)."""
        sizes = self._moments.getSizes()
        unknowns = sizes[0][1]
        if unknowns <= _FEW_UNKNOWNS:
            return np.eye(unknowns)[slice(*self._moments.getOwnershipRange())]
        operator = PETSc.Mat().createPython(sizes, self, comm=self._comm)
        generator = np.random.default_rng(self._comm.rank)
        vectors: list[PETSc.Vec] = []
        while len(vectors) < min(_MOST_MODES, unknowns - 2 * _MODES_IN_A_ROUND):
            eigenvalues, new_vectors = self._one_round(operator, vectors, unknowns, generator)
            vectors += new_vectors
            distances = 1 / np.abs(eigenvalues)  # of the rates from the shift
            if not len(eigenvalues) or distances.min() > radius:
                break
            grows = (1 / eigenvalues).real < shift
            radius = max(radius, _RADIUS_BEYOND * distances[grows].max(initial=0))
        if not len(eigenvalues) or len(vectors) >= _MOST_MODES:
            notices.warn(
                f"Only the {len(vectors)} modes nearest to growth could be examined at some point, "
                "so `unstable` may be too low there."
            )
        operator.destroy()
        return np.array([vector.array_r for vector in vectors]).T

    def _one_round(
        self,
        operator: PETSc.Mat,
        known: list[PETSc.Vec],
        unknowns: int,
        generator: np.random.Generator,
    ) -> tuple[np.ndarray, list[PETSc.Vec]]:
        """The largest eigenvalues apart from those of the `known` vectors, and a basis for them."""
        EPS = self._slepc.EPS
        solver = EPS().create(self._comm)
        start = self._moments.createVecRight()
        start.array[:] = self._apply(generator.normal(size=start.local_size))
        solver.setOperators(operator)
        solver.setProblemType(EPS.ProblemType.NHEP)
        solver.setDimensions(_MODES_IN_A_ROUND, min(_KRYLOV_VECTORS, unknowns - len(known)))
        solver.setTolerances(_SLEPC_TOLERANCE, _SLEPC_ITERATIONS)
        solver.setInitialSpace(start)
        solver.setDeflationSpace(known)
        solver.solve()
        eigenvalues = np.array([solver.getEigenvalue(k) for k in range(solver.getConverged())])
        vectors = solver.getInvariantSubspace() if len(eigenvalues) else []
        solver.destroy()
        return eigenvalues, vectors

    def _local_rate(self, z: np.ndarray) -> complex:
        """The extreme rate of the reactions in any one cell, and of the variables by themselves.

        Its real part is the fastest growth. Its imaginary part is the fastest oscillation that is
        hardly damped.
        """
        of_variables = self._steady.variable_rates(z)
        rates = np.r_[self._reaction_rates(z), of_variables]
        frequencies = np.abs(rates.imag)
        is_hardly_damped = rates.real > -frequencies / 2
        extremes = [rates.real.max(initial=0), frequencies[is_hardly_damped].max(initial=0)]
        growth, frequency = largest(self._comm, extremes)
        return growth + 1j * frequency

    def _reaction_rates(self, z: np.ndarray) -> np.ndarray:
        """The eigenvalues of ∂f/∂ρ at the mean of w in each owned cell, in one flat array."""
        steady, basis = self._steady, self._steady.family.basis
        member = steady.nearest_member(z)
        equations = member.discretization.equations
        evaluation = member.evaluate(steady.unknowns(z))
        if member not in self._reaction_kernels:
            self._reaction_kernels[member] = equations.kernel(
                lambda equations, w: [equations.tangent(equations.f, equations.density(w))],
                (equations.size,),
            )
        centres = member.discretization.basis.centres(basis.cells)
        mean_w = evaluation.W[..., :1] * basis.constant
        instant = evaluation.iterate.context.instant
        (jacobians,) = self._reaction_kernels[member](centres, mean_w, at=instant)
        N = equations.fields.first
        return np.linalg.eigvals(jacobians[:, :N, :N, 0]).ravel() / steady.rate
