"""Choosing the linear solver inside Newton's method. Nothing here depends on the clock.

A stage in which diffusion and flow reach only a few cells takes GMRES with ILU(0). Any other takes
complete factors if the problem is small, and multigrid if it is large.
"""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from ..base.last_result import keeps_last_result
from ..base.parallel import total
from ..base.thresholds import HYSTERESIS
from ..formulas.tracing import reads
from ..physics.discretization import Discretization
from ..physics.interfaces.blocks import as_pairs
from ..physics.interfaces.term import Stiffness
from .algebra import factors
from .options import Solver

_MILD = {2: 8.0, 3: 2.0}
"""By dimension, the largest τ·A·((p + 1)/h)² for ILU. It then takes about six iterations, which
cost as much as complete factors or multigrid."""
_THOROUGH = 8.0
"""The factor on that where multigrid would have to solve to seven digits."""
_STIFFEST = 1000.0
"""The largest in any case. It takes some sixty iterations."""
_FEWEST_MILD = 8000
"""Unknowns. With fewer, a Krylov iteration's calls cost more than complete factors do."""
_MOST_DIRECT = {1: math.inf, 2: 100_000, 3: 12_000}
"""By dimension, the most unknowns to factorise. Up to there multigrid is slower on one rank."""
_FACTORISING = 2
"""Ranks. Any more would only help multigrid, so the limits fall in proportion."""
_USUAL_BLOCK = {2: 12, 3: 20}
"""A cell's unknowns for which those limits hold. The factors lose ground in proportion to more."""
_FEWEST_CELLS = 30
"""With fewer there is next to no fill, and hardly a coarse level."""
_WITH_TRANSPOSES = ("bicg", "cgne", "cgls", "lsqr", "ibcgs", "qcg", "tsirm")

_MULTIGRID: dict[str, Any] = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-3,
    "ksp_max_it": 200,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_ksp_richardson_scale": 0.8,  # ILU overshoots on ill-shaped tetrahedra
    "mg_coarse_ksp_type": "preonly",
}
_WITH_REACTIONS = {"ksp_rtol": 1e-7}
"""At the edge they would multiply what a loose solve leaves in empty cells."""
_LOCAL = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_rtol": 2e-2,
    "ksp_max_it": 120,
}
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 500,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_reuse_interpolation": False,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
}
_GUIDED = {"mg_coarse_pc_gamg_reuse_interpolation": True, "mg_coarse_pc_gamg_threshold": 0.02}
"""The threshold keeps aggregates from lying along the flat cells of a double layer."""
_MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}


class Difficulty(Enum):
    """How far a stage's equations carry a change."""

    MILD = auto()
    STIFF = auto()
    SEVERE = auto()
    """As far, and through a vacuum or wherever the usual solver has failed."""


class Needs(NamedTuple):
    """What a scheme asks of its linear solvers.

    amplifies_errors: whether it would multiply what a loose solve leaves in empty cells.
    in_vacuum: whether its matrices hold densities that are tiny, in a penalty that is not.
    """

    amplifies_errors: bool = False
    in_vacuum: bool = False


@dataclass(frozen=True)
class LinearSolver:
    """PETSc's options, and the degree of the coarse level if they ask for multigrid.

    `plain` asks for a matrix without blocks, which most of PETSc's preconditioners need.
    Unless it is `forgiving`, Newton's method must go on to clear away its errors.
    `guide` is a field, whose operator decides the algebraic levels. A flow needs them `upwinded`.
    With `links`, the matrix has blocks between these pairs of species only.
    """

    options: dict[str, Any]
    coarse_degree: int | None = None
    plain: bool = False
    forgiving: bool = True
    guide: int | None = None
    upwinded: bool = False
    links: np.ndarray | None = field(default=None, compare=False)

    @property
    def direct(self) -> bool:
        return self.options.get("pc_type") in ("lu", "python")


class Policy:
    """Once ILU has failed in a stage, it gets only far milder ones until `forget`."""

    def __init__(self, discretization: Discretization, solver: Solver) -> None:
        self._own, self._solver, basis = discretization, solver, discretization.basis
        equations, self._links = discretization.equations, _links(discretization)
        free = solver.linear == "auto" and solver.system == "condensed" and not solver.petsc
        worthwhile = basis.unknowns(equations.size) > _FEWEST_MILD and not equations.fields
        self._local = free and worthwhile and basis.dimension > 1
        mild = _MILD[basis.dimension] if self._local else 0.0
        # The others' dense blocks have so many times the entries, and iterations grow with a root.
        mild *= 1 if self._links is None else equations.size**2
        self._mild: dict[bool, float] = {}
        for amplifies_errors in (False, True):
            forgiving = self.solver(Difficulty.STIFF, Needs(amplifies_errors)).forgiving
            self._mild[amplifies_errors] = min(mild if forgiving else mild * _THOROUGH, _STIFFEST)
        self._failed = math.inf

    def reach(self, stiffness: Stiffness, tau: float, needs: Needs) -> Difficulty:
        limit = min(self._mild[needs.amplifies_errors], self._failed / HYSTERESIS)
        if needs.in_vacuum or not limit:
            return Difficulty.STIFF
        return Difficulty.MILD if tau * self._rate(stiffness) < limit else Difficulty.STIFF

    def note_failure(self, stiffness: Stiffness, tau: float) -> None:
        self._failed = tau * self._rate(stiffness)

    def forget(self) -> None:
        self._failed = math.inf

    def solver(self, reach: Difficulty, needs: Needs) -> LinearSolver:
        vacuum = reach is Difficulty.SEVERE or needs.in_vacuum
        if vacuum or reach is Difficulty.STIFF:
            return _global(self._own, self._solver, vacuum=vacuum, delicate=needs.amplifies_errors)
        ilu = _python(factors.IncompleteLU)
        if self._own.basis.comm.size > 1:  # without overlap, two ranks take twice the iterations
            ilu = {"pc_type": "asm"} | _under("sub_", ilu)
        return LinearSolver(_LOCAL | ilu, links=self._links)

    def _rate(self, stiffness: Stiffness) -> float:
        """The mean over the cells of the rate at which the fastest species crosses one."""
        basis = self._own.basis
        return float(total(basis.comm, self._sum_of_rates(stiffness))) / basis.cell_map.size_global

    @keeps_last_result
    def _sum_of_rates(self, stiffness: Stiffness) -> float:
        basis, own = self._own.basis, self._own
        widths = basis.diameters[: basis.owned] / (basis.degree + 1)
        diffusion = (
            stiffness.scales.conductivity * (basis.volumes / own.volumes / widths**2)[:, None]
        )
        rates = (diffusion + stiffness.carrying).max(axis=1)
        return float(rates.sum())


def _links(own: Discretization) -> np.ndarray | None:
    """The pairs of species that reactions and walls couple, if nothing else couples any."""
    equations = own.equations
    if (
        equations.size == 1
        or equations.structure.group > 1
        or own.membrane_faces
        or equations.drifts
    ):
        return None
    laws = [(i, wall.flux.expression[i]) for wall in own.walls for i in wall.fluxes]
    pairs = {*equations.structure.reactions, *((i, j) for i, law in laws for j in reads(law))}
    return as_pairs(sorted((i, j) for i, j in pairs if i != j))


def _global(
    discretization: Discretization, solver: Solver, *, vacuum: bool, delicate: bool
) -> LinearSolver:
    basis, equations = discretization.basis, discretization.equations
    given = {key.lstrip("-"): value for key, value in solver.petsc.items()}
    plain = bool({"pc_type", "pc_factor_mat_solver_type"} & set(given))
    # Options for PETSc's factors need those, and not the package's own.
    own = not any(key.startswith(("pc_type", "pc_factor", "mg_levels_")) for key in given)
    own &= given.get("ksp_type") not in _WITH_TRANSPOSES
    alone = basis.comm.size == 1
    limit = _MOST_DIRECT[basis.dimension]
    if basis.dimension > 1 and not (delicate or vacuum or equations.fields):  # an easy task
        limit *= min(_USUAL_BLOCK[basis.dimension] / (equations.size * basis.size), 1)
        limit *= min(_FACTORISING / basis.comm.size, 1)
    large = basis.unknowns(equations.size) > limit and basis.cell_map.size_global > _FEWEST_CELLS
    iterative = large if solver.linear == "auto" else solver.linear == "iterative"

    if iterative and solver.system == "condensed" and given.get("pc_type", "mg") == "mg":
        # With a layer of overlap, the iterations hardly grow with the ranks.
        split = {"mg_levels_pc_type": "bjacobi" if alone else "asm"}
        smoother = _under("mg_levels_sub_", _python(factors.IncompleteLU))
        # In the paper's vacuum the penalty dwarfs all else, so the smoother reduces no
        # continuous function, and the regularisation's fourth-order terms defeat GAMG.
        # With a flow GAMG takes a third more iterations, which pays only in 3D.
        upwinded = (
            bool(equations.carried) and basis.dimension == 3 and not (vacuum or equations.fields)
        )
        factorised = vacuum or (bool(equations.carried) and not upwinded)
        coarse = _under("mg_coarse_", _MUMPS if factorised else _GAMG | split)
        options = _MULTIGRID | split | (smoother if own and not vacuum else {}) | coarse
        guide = equations.fields.first if equations.fields and not factorised else None
        options |= {} if guide is None else _GUIDED
        options |= _WITH_REACTIONS if delicate else {}
        return LinearSolver(
            options | given, basis.degree if vacuum else 1, plain, not delicate, guide, upwinded
        )
    if given.get("pc_type", "lu") != "lu":
        options = {"ksp_type": "gmres"}
    elif large or (not alone and (vacuum or not own)) or solver.system == "mixed":
        options = {"ksp_type": "preonly"} | _MUMPS
    else:
        # On a line the factors are so cheap that single precision would save nothing.
        double = vacuum or basis.dimension == 1
        kind = factors.HalvedLU if not alone else factors.LU if double else factors.SingleLU
        lu = _python(kind) if own else {"pc_type": "lu"}
        options = {"ksp_type": "preonly"} | lu
    return LinearSolver(options | given, plain=plain)


def _python(kind: type) -> dict[str, Any]:
    return {"pc_type": "python", "pc_python_type": f"{kind.__module__}.{kind.__name__}"}


def _under(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in options.items()}
