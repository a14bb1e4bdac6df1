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


def warn(message: str, category: type[Warning] = TrustWarning) -> None:
    """All ranks must call it together. Within `keeping`, each text is issued once."""
    if message in kept():
        return
    kept().append(message)
    warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parents[1]),))


def kept() -> list[str]:
    """The texts of the enclosing `keeping`."""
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


def replay(held: Iterable[tuple[str, type[Warning]]], said: Iterable[str]) -> list[str]:
    """Issue warnings that were held back, unless they were `said`. Return the texts of both."""
    with keeping(list(said)) as texts:
        for text, category in held:
            warn(text, category)
    return texts


def place(x: ArrayLike) -> str:
    """Coordinates, as messages give them."""
    return f"x = ({', '.join(f'{value:.4g}' for value in np.ravel(x))})"
