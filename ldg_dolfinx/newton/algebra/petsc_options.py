"""PETSc's options for one SNES, and what can be wrong with the user's."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ...base import notices
from ...base.errors import InputError, SetupError

_TOLERANCES = {"snes_rtol", "snes_atol", "snes_stol"}
"""These options have no effect, since the package has its own test of convergence."""
_DIFFERENCES = {"snes_mf_operator", "snes_mf", "snes_fd", "snes_fd_color"}
"""These options ask for an up-to-date Jacobian by differences. The exact one takes its place."""
_instances = itertools.count()


def without_dashes(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options without the dashes that precede their names on a command line."""
    return {key.lstrip("-"): value for key, value in options.items()}


class PetscOptions:
    """The options of one SNES. They stay in PETSc's database until it is closed.

    prefix: the prefix under which they stand there, which no other SNES has.
    asks_for_differences: whether the user has asked for a Jacobian by differences.
    """

    def __init__(self, options: Mapping[str, Any], user_options: Mapping[str, Any]) -> None:
        """Put the `options` into the database. They include the `user_options`."""
        self._user_options = user_options = without_dashes(user_options)
        if "mumps" in options.values() and not PETSc.Sys.hasExternalPackage("mumps"):
            raise SetupError(
                "This problem needs the direct solver MUMPS, which this PETSc was built without. "
                "Install one that has it (Spack: petsc+mumps), or name another in the `petsc` "
                "option pc_factor_mat_solver_type."
            )
        ignored = sorted(_TOLERANCES & set(user_options))
        if ignored:
            message = f"{', '.join(ignored)}: the solver's own `tolerance` decides convergence."
            notices.warn(message, UserWarning)
        self.asks_for_differences = any(
            user_options[key] is not False for key in _DIFFERENCES & set(user_options)
        )
        if self.asks_for_differences:
            notices.warn(
                "The Jacobian is exact, so none is made by differences or applied matrix-free. It "
                'is renewed in each iteration instead, as with jacobian = "fresh".',
                UserWarning,
            )
        self.prefix = f"ldg{next(_instances)}_"
        self._database = PETSc.Options(self.prefix)
        self._keys = [key for key in options if key not in _DIFFERENCES]
        for key in self._keys:
            self._database[key] = options[key]
        self._unchecked = set(user_options) - _DIFFERENCES - _TOLERANCES

    def warn_of_unused(self) -> None:
        """Warn once of the user's options that PETSc has not read.

        Call it after a solve, by when PETSc has read all that it knows.
        """
        if not self._unchecked:
            return
        is_used = PETSc.Options().used  # This method takes no notice of a database's own prefix.
        unused = sorted(key for key in self._unchecked if not is_used(self.prefix + key))
        self._unchecked = set()
        if unused:
            notices.warn(
                f"PETSc has not used the option(s) {', '.join(unused)}. They are misspelt, or "
                "belong to a solver that is not in use.",
                UserWarning,
            )

    @contextmanager
    def blaming_the_user(self) -> Iterator[None]:
        """Turn PETSc's errors into errors of the input, if the user has given it any options."""
        try:
            yield
        except PETSc.Error as error:
            if error.__cause__ is not None:  # One of the callbacks has raised it.
                raise error.__cause__ from None
            if not self._user_options:
                raise
            # Keep PETSc's message, without the ranks in brackets and without its traceback.
            details = [line.partition("] ")[2] for line in str(error).splitlines()]
            cause = " ".join(line for line in details if line and "() at " not in line)
            raise InputError(
                f"PETSc cannot work with the options {self._user_options}: {cause}"
            ) from None

    def close(self) -> None:
        """Take the options out of the database."""
        for key in self._keys:
            del self._database[key]
