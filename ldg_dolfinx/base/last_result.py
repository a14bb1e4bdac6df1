"""Keeping the last result of a method, so that it need not be computed again."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

_computing: list[str] = []
"""The methods whose results are being computed to be kept, the innermost last."""


def keeps_last_result[S, *A, R](method: Callable[[S, *A], R]) -> Callable[[S, *A], R]:
    """Let the method's object keep its last result, and return that for the same arguments.

    Arrays and tuples are the same if they are one object, and all else if it is equal. The method
    must have no side effect. It must not communicate, since one rank may find a kept result that
    another lacks.
    """
    attribute = f"_last_result_of_{method.__name__}"

    @wraps(method)
    def keeping(self: Any, *arguments: *A) -> R:
        last_call = self.__dict__.get(attribute)
        if last_call is not None:
            last_arguments, last_result = last_call
            if all(map(_are_same, last_arguments, arguments)):
                return last_result
        _computing.append(method.__qualname__)
        try:
            result = method(self, *arguments)
        finally:
            _computing.pop()
        self.__dict__[attribute] = arguments, result
        return result

    return keeping


def assert_may_communicate() -> None:
    """Check that the caller is not a method that keeps its result.

    This fails on one rank too, whereas the hang that it prevents would be rare and need several.
    """
    assert not _computing, f"{_computing[-1]} keeps its result, so it must not communicate"


def _are_same(first: Any, second: Any) -> bool:
    """Whether two arguments count as the same."""
    if first is second:
        return True
    # A tuple may hold arrays, which == would compare entry by entry.
    by_identity = np.ndarray, tuple
    if isinstance(first, by_identity) or isinstance(second, by_identity):
        return False
    return bool(first == second)
