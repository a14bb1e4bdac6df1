"""The linear solvers, each as a set of options for PETSc. linear.py chooses among them.

The `user_options` are those of `Solver.petsc`, without dashes. They override all others.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..physics.discretization import Discretization
from .algebra import factors

_GMRES_WITH_ILU = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_rtol": 2e-2,
    "ksp_max_it": 120,
}
_GMRES_FOR_DISTANT_COUPLINGS = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-3,
    "ksp_gmres_restart": 100,
    "ksp_max_it": 200,
}
"""The factors lack those of convolutions and of surfaces, so they are only a preconditioner."""
_MULTIGRID: dict[str, Any] = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-3,
    "ksp_max_it": 200,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_ksp_richardson_scale": 0.8,  # ILU overshoots on ill-shaped tetrahedra.
    "mg_coarse_ksp_type": "preonly",
    "pc_use_amat": False,  # The smoother is to leave out any distant couplings.
}
_TIGHT_MULTIGRID = {"ksp_rtol": 1e-7}
"""In the edge scheme, reactions would multiply what a looser solve leaves in empty cells."""
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 500,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_reuse_interpolation": False,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
}
"""PETSc's algebraic multigrid, as the solver of the coarse level."""
_GUIDED_GAMG = {
    "mg_coarse_pc_gamg_reuse_interpolation": True,
    "mg_coarse_pc_gamg_threshold": 0.02,
}
"""GAMG keeps the levels that it has made for a guiding field. The threshold keeps aggregates from
lying along the flat cells that resolve a thin layer of charge."""
_MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
"""Complete factors by MUMPS. Its option 14 is the spare work space, in per cent."""
_METHODS_WITH_TRANSPOSES = ("bicg", "cgne", "cgls", "lsqr", "ibcgs", "qcg", "tsirm")
"""The Krylov methods that apply the preconditioner's transpose, which the package's own lack."""


@dataclass(frozen=True)
class LinearSolver:
    """A linear solver: PETSc's options for it, and what it needs of the matrix.

    coarse_degree: the polynomial degree of the coarse level, if the options ask for multigrid.
    needs_entries: whether the matrix must be stored entry by entry and not in blocks, as most of
        PETSc's preconditioners need.
    allows_early_stop: whether Newton's method may stop at its loose tolerance. Else it must go on,
        to clear away this solver's errors.
    guiding_field: the index of the field from whose block of the matrix GAMG makes its levels for
        all species, or None if it makes them from the whole matrix.
    upwinded: whether the coarse level must get the diffusion of an upwind scheme, for a flow.
    links: as (pair, 2), the only different species that the matrix couples, or None if it may
        couple any. With them it is a `TileMatrix`.
    """

    options: dict[str, Any]
    coarse_degree: int | None = None
    needs_entries: bool = False
    allows_early_stop: bool = True
    guiding_field: int | None = None
    upwinded: bool = False
    links: np.ndarray | None = field(default=None, compare=False)

    @property
    def direct(self) -> bool:
        """Whether its preconditioner is one factorisation of the whole matrix, complete or not."""
        return self.options.get("pc_type") in ("lu", "python")


def incomplete_factors(discretization: Discretization, links: np.ndarray | None) -> LinearSolver:
    """GMRES with the package's ILU(0)."""
    preconditioner = _python_preconditioner(factors.IncompleteLU)
    if discretization.basis.comm.size > 1:
        # Without the overlap of additive Schwarz, two ranks take twice the iterations.
        preconditioner = {"pc_type": "asm"} | _prefixed("sub_", preconditioner)
    return LinearSolver(_GMRES_WITH_ILU | preconditioner, links=links)


def complete_factors(
    discretization: Discretization,
    user_options: dict[str, Any],
    *,
    in_vacuum: bool,
    needs_mumps: bool,
) -> LinearSolver:
    """A direct solve, by the package's own factors where they serve, else by MUMPS or PETSc."""
    basis = discretization.basis
    is_parallel = basis.comm.size > 1
    needs_petscs_factors = _needs_petscs_factors(user_options)
    preconditioner: dict[str, Any]
    if needs_mumps or (is_parallel and (in_vacuum or needs_petscs_factors)):
        preconditioner = _MUMPS
    elif needs_petscs_factors:
        preconditioner = {"pc_type": "lu"}
    elif is_parallel:
        preconditioner = _python_preconditioner(factors.HalvedLU)
    elif in_vacuum or basis.dimension == 1:
        # On a line the factors are so cheap that single precision would save nothing.
        preconditioner = _python_preconditioner(factors.LU)
    else:
        preconditioner = _python_preconditioner(factors.SingleLU)
    surface = discretization.surface
    reaches_far = discretization.convolver or (surface and surface.diffuses)
    method = _GMRES_FOR_DISTANT_COUPLINGS if reaches_far else {"ksp_type": "preonly"}
    options = method | preconditioner | user_options
    return LinearSolver(options, needs_entries=_needs_entries(user_options))


def multigrid(
    discretization: Discretization,
    user_options: dict[str, Any],
    *,
    in_vacuum: bool,
    amplifies_errors: bool,
) -> LinearSolver:
    """GMRES with multigrid. ILU(0) smooths, and the continuous functions are the coarse level.

    The last two arguments are those of `Needs` in linear.py.

    In a vacuum the paper's penalty dwarfs all else, so the smoother reduces no continuous function,
    and the coarse level must have the full degree. The regularisation's terms of fourth order
    defeat GAMG there, so MUMPS factorises that level.
    """
    basis, equations = discretization.basis, discretization.equations
    # With a layer of overlap, the iterations hardly grow with the ranks.
    subdomains = {"mg_levels_pc_type": "asm" if basis.comm.size > 1 else "bjacobi"}
    options = _MULTIGRID | subdomains
    if not (in_vacuum or _needs_petscs_factors(user_options)):
        options |= _prefixed("mg_levels_sub_", _python_preconditioner(factors.IncompleteLU))

    # With a flow GAMG takes a third more iterations, which pays only in 3D.
    has_flow = bool(equations.carried)
    upwinded = has_flow and basis.dimension == 3 and not (in_vacuum or equations.fields)
    guiding_field = None
    if in_vacuum or (has_flow and not upwinded):
        options |= _prefixed("mg_coarse_", _MUMPS)
    else:
        options |= _prefixed("mg_coarse_", _GAMG | subdomains)
        if equations.fields:
            guiding_field = equations.fields.first
            options |= _GUIDED_GAMG

    if amplifies_errors:
        options |= _TIGHT_MULTIGRID
    return LinearSolver(
        options=options | user_options,
        coarse_degree=basis.degree if in_vacuum else 1,
        needs_entries=_needs_entries(user_options),
        allows_early_stop=not amplifies_errors,
        guiding_field=guiding_field,
        upwinded=upwinded,
    )


def users_preconditioner(user_options: dict[str, Any]) -> LinearSolver:
    """GMRES with the preconditioner that the user has named."""
    options = {"ksp_type": "gmres"} | user_options
    return LinearSolver(options, needs_entries=_needs_entries(user_options))


def _needs_entries(user_options: dict[str, Any]) -> bool:
    """Whether the user has named a preconditioner or a package, which may not take blocks."""
    return "pc_type" in user_options or "pc_factor_mat_solver_type" in user_options


def _needs_petscs_factors(user_options: dict[str, Any]) -> bool:
    """Whether the user's options work only with PETSc's factors, and not with the package's own."""
    prefixes = ("pc_type", "pc_factor", "mg_levels_")
    configures_factors = any(key.startswith(prefixes) for key in user_options)
    return configures_factors or user_options.get("ksp_type") in _METHODS_WITH_TRANSPOSES


def _python_preconditioner(kind: type) -> dict[str, Any]:
    """The options with which PETSc makes its preconditioner of this class."""
    return {"pc_type": "python", "pc_python_type": f"{kind.__module__}.{kind.__name__}"}


def _prefixed(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in options.items()}
