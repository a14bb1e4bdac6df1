"""Choosing the linear solver inside Newton's method."""

from typing import Any

from ..discrete.discretization import Discretization
from .options import Solver

# By dimension, the most unknowns for which a factorisation is faster than multigrid.
_DIRECT_LIMITS = {1: float("inf"), 2: 50_000, 3: 4_000}

_FEWEST_CELLS = 300

_MULTIGRID = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-3,
    "ksp_max_it": 200,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
    "mg_coarse_ksp_type": "preonly",
}
# In a vacuum the regularisation's fourth-order terms rule the coarse level, and defeat GAMG.
_FACTORISED = {
    "mg_coarse_pc_type": "lu",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
    "mg_coarse_mat_mumps_icntl_14": 100,
}
_GAMG = {
    "mg_coarse_pc_type": "gamg",
    "mg_coarse_pc_gamg_coarse_eq_limit": 500,
    "mg_coarse_pc_gamg_aggressive_coarsening": 0,
    "mg_coarse_pc_gamg_reuse_interpolation": False,
    "mg_coarse_mg_levels_ksp_type": "richardson",
    "mg_coarse_mg_levels_ksp_max_it": 1,
    "mg_coarse_mg_levels_pc_type": "bjacobi",
}


def given_options(options: Solver) -> dict[str, Any]:
    return {key.lstrip("-"): value for key, value in options.petsc.items()}


def uses_multigrid(discretization: Discretization, options: Solver) -> bool:
    if options.system == "mixed" or given_options(options).get("pc_type", "mg") != "mg":
        return False
    basis = discretization.basis
    large = discretization.unknowns > _DIRECT_LIMITS[basis.dimension]
    large &= basis.cell_map.size_global > _FEWEST_CELLS
    return large if options.linear == "auto" else options.linear == "iterative"


def needs_plain_matrix(options: Solver) -> bool:
    """Most of PETSc's preconditioners cannot work with block matrices."""
    return bool({"pc_type", "pc_factor_mat_solver_type"} & set(given_options(options)))


def petsc_options(discretization: Discretization, options: Solver) -> dict[str, Any]:
    given = given_options(options)
    if uses_multigrid(discretization, options):
        return _MULTIGRID | (_FACTORISED if discretization.extent.near_edge else _GAMG) | given
    if given.get("pc_type", "lu") != "lu":
        return {"ksp_type": "gmres"} | given
    direct: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
    # PETSc's own block LU is the faster on one rank, but does not pivot between cells.
    if (
        discretization.comm.size > 1
        or options.system == "mixed"
        or discretization.basis.dimension == 3
    ):
        direct |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    return direct | given
