"""Choosing the linear solver inside Newton's method."""

from typing import Any

from ..discrete.discretization import Discretization
from ..systems import factors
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
    return _is_large(discretization) if options.linear == "auto" else options.linear == "iterative"


def needs_plain_matrix(options: Solver) -> bool:
    """Most of PETSc's preconditioners cannot work with block matrices."""
    return bool({"pc_type", "pc_factor_mat_solver_type"} & set(given_options(options)))


def petsc_options(discretization: Discretization, options: Solver) -> dict[str, Any]:
    given, vacuum = given_options(options), discretization.extent.near_edge
    # Options for PETSc's own factors need those.
    own = not any(key.startswith(("pc_type", "pc_factor", "mg_levels_")) for key in given)
    if uses_multigrid(discretization, options):
        smoother = _python("mg_levels_sub_", factors.IncompleteLU) if own and not vacuum else {}
        return _MULTIGRID | (_FACTORISED if vacuum else _GAMG) | smoother | given
    if given.get("pc_type", "lu") != "lu":
        return {"ksp_type": "gmres"} | given
    direct: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
    if discretization.comm.size > 1 or options.system == "mixed" or _is_large(discretization):
        direct |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    elif own:
        direct |= _python("", factors.LU if vacuum else factors.SingleLU)
    return direct | given


def _is_large(discretization: Discretization) -> bool:
    basis = discretization.basis
    many = basis.cell_map.size_global > _FEWEST_CELLS
    return many and discretization.unknowns > _DIRECT_LIMITS[basis.dimension]


def _python(prefix: str, kind: type) -> dict[str, str]:
    name = f"{kind.__module__}.{kind.__name__}"
    return {f"{prefix}pc_type": "python", f"{prefix}pc_python_type": name}
