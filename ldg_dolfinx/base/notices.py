"""Warnings that a run also keeps for its summary."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .errors import TrustWarning

_kept: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
"""The list of the innermost `keeping`."""
_PACKAGE = str(Path(__file__).parents[1])
"""A warning points at the first caller outside this folder."""


def warn(message: str, category: type[Warning] = TrustWarning) -> None:
    """Issue a warning. Within `keeping`, its text is kept, and is issued only once.

    All ranks must call it together.
    """
    if message in kept():
        return
    kept().append(message)
    warnings.warn(message, category, skip_file_prefixes=(_PACKAGE,))


def kept() -> list[str]:
    """The list of texts of the enclosing `keeping`, or a new empty list if there is none."""
    texts = _kept.get()
    return [] if texts is None else texts


@contextmanager
def keeping(texts: list[str]) -> Iterator[list[str]]:
    """Add the block's warnings to `texts`."""
    token = _kept.set(texts)
    try:
        yield texts
    finally:
        _kept.reset(token)


def replay(held: Iterable[tuple[str, type[Warning]]], issued: Iterable[str]) -> list[str]:
    """Issue the warnings that were `held` back and not yet `issued`. Return the texts of both."""
    with keeping(list(issued)) as texts:
        for text, category in held:
            warn(text, category)
    return texts


def place(x: ArrayLike) -> str:
    """Format a point's coordinates for a message."""
    coordinates = ", ".join(f"{value:.4g}" for value in np.ravel(x))
    return f"x = ({coordinates})"
