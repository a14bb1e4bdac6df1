"""Checking the [definitions] of a case, whether or not any formula uses them."""

from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter

from ...base.errors import InputError, concerning
from ...base.validation import suggestion
from .expressions import canonical, names_in
from .functions import FUNCTIONS, MEASURES

_BUILT_IN = {*FUNCTIONS, *MEASURES, "where", "random", "pi", "π"}
"""Formulas know these names in any letter case."""


def require_no_cycle(definitions: Mapping[str, str]) -> None:
    """Raise if a definition depends on itself."""
    uses = {canonical(name): names_in(text) for name, text in definitions.items()}
    try:
        TopologicalSorter(uses).prepare()
    except CycleError as error:
        # The sorter lists each name before the one that uses it.
        cycle = error.args[1][::-1]
        with concerning(f"definitions.{cycle[0]}"):
            raise InputError(f"It depends on itself: {' uses '.join(cycle)}.") from None


def require_known_names(definitions: Mapping[str, str], known: Collection[str]) -> None:
    """Raise if a definition has a name that no formula of the case could use."""
    for name, text in definitions.items():
        for used in names_in(text):
            if used not in known and used.lower() not in _BUILT_IN:
                with concerning(f"definitions.{name}"):
                    raise InputError(f"The name '{used}' is not known. {suggestion(used, known)}")
