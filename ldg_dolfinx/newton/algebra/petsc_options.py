"""PETSc's options for one SNES, and what can be wrong with the user's."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ...base import notices
from ...base.errors import InputError, SetupError

TOLERANCES = {"snes_rtol", "snes_atol", "snes_stol"}
DIFFERENCES = {"snes_mf_operator", "snes_mf", "snes_fd", "snes_fd_color"}
"""They ask for an up-to-date Jacobian by differences. The exact one takes its place."""
_instances = itertools.count()


class PetscOptions:
    """`chosen` includes those that the user has `given`."""

    def __init__(self, chosen: Mapping[str, Any], given: Mapping[str, Any]) -> None:
        self._given = {key.lstrip("-"): value for key, value in given.items()}
        if "mumps" in chosen.values() and not PETSc.Sys.hasExternalPackage("mumps"):
            raise SetupError(
                "This problem needs the direct solver MUMPS, which this PETSc was built without. "
                "Install one that has it (Spack: petsc+mumps), or name another in the `petsc` "
                "option pc_factor_mat_solver_type."
            )
        if ignored := sorted(TOLERANCES & set(self._given)):
            message = f"{', '.join(ignored)}: the solver's own `tolerance` decides convergence."
            notices.warn(message, UserWarning)
        self.differences = any(
            self._given[key] is not False for key in DIFFERENCES & set(self._given)
        )
        if self.differences:
            notices.warn(
                "The Jacobian is exact, so none is made by differences or applied matrix-free. It "
                'is renewed in each iteration instead, as with jacobian = "fresh".',
                UserWarning,
            )
        self.prefix = f"ldg{next(_instances)}_"
        self._database = PETSc.Options(self.prefix)
        self._keys = [key for key in chosen if key not in DIFFERENCES]
        for key in self._keys:
            self._database[key] = chosen[key]
        self._unchecked = set(self._given) - DIFFERENCES - TOLERANCES

    def note_unused(self) -> None:
        """Call it after a solve, by when PETSc has read all that it knows."""
        if not self._unchecked:
            return
        used = PETSc.Options().used  # it takes no notice of a database's own prefix
        unused = sorted(key for key in self._unchecked if not used(self.prefix + key))
        self._unchecked = set()
        if unused:
            notices.warn(
                f"PETSc has not used the option(s) {', '.join(unused)}. They are misspelt, or "
                "belong to a solver that is not in use.",
                UserWarning,
            )

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn PETSc's errors into the user's, if there are options that may have caused them."""
        try:
            yield
        except PETSc.Error as error:
            if error.__cause__ is not None:  # raised by one of the callbacks
                raise error.__cause__ from None
            if not self._given:
                raise
            details = [line.partition("] ")[2] for line in str(error).splitlines()]
            cause = " ".join(line for line in details if line and "() at " not in line)
            raise InputError(f"PETSc cannot work with the options {self._given}: {cause}") from None

    def close(self) -> None:
        for key in self._keys:
            del self._database[key]
