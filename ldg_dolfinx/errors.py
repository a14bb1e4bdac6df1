"""What can go wrong. Each of these errors is raised on all ranks at once."""

from typing import Any


class LdgError(Exception):
    """Base of the errors of this package."""


class InputError(LdgError, ValueError):
    """The problem, the options or a file are not valid."""


class SetupError(LdgError, RuntimeError):
    """The installation or the launcher is not usable."""


class OutputError(LdgError, OSError):
    """Results could not be written."""


class SolveError(LdgError, RuntimeError):
    """The time stepping failed. `result` holds the last accepted state, if there is one."""

    result: Any = None


class TheoryWarning(UserWarning):
    """The run goes on, outside the hypotheses under which the method is proved to work."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run, after a checkpoint was written."""

    signal = 2
