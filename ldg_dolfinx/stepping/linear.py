"""The linear solver inside Newton's method."""

from typing import Any

from petsc4py import PETSc

from ..systems.reduced import ReducedScheme
from ..systems.system import System
from .options import Solver


class Direct:
    def __init__(self, native: bool) -> None:
        self.defaults: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
        if not native:
            self.defaults |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}

    def close(self) -> None:
        pass


def choose(ksp: PETSc.KSP, scheme: ReducedScheme, system: System, options: Solver) -> Direct:
    return Direct(native=options.system == "condensed" and scheme.basis.comm.size == 1)


def merge(defaults: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    return defaults | given
