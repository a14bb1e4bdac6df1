"""The package's errors and warnings. An error that strikes only some ranks ends the job."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class LdgError(Exception):
    """The base class of this package's errors."""


class InputError(LdgError, ValueError):
    """The problem, the options or a file are not valid."""

    key: str | None = None
    """The entry of a case file that is at fault, if that is known."""


@contextmanager
def concerning(key: str) -> Iterator[None]:
    """Set the `key` of an `InputError` that the block raises, unless it already has one."""
    try:
        yield
    except InputError as error:
        error.key = error.key or key
        raise


class SetupError(LdgError, RuntimeError):
    """The installation or the launcher is not usable."""


class OutputError(LdgError, OSError):
    """Results could not be written."""


class SolveError(LdgError, RuntimeError):
    """The time stepping failed. `result` holds the last accepted state, if there is one."""

    result: Any = None


class TheoryWarning(UserWarning):
    """The run goes on, outside the hypotheses under which the method is proved to work."""


class TrustWarning(UserWarning):
    """The run goes on, but its result may be far off, or take too long to get."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run, after a checkpoint was written."""

    signal = 2
    """The signal's number. The default is that of SIGINT."""
