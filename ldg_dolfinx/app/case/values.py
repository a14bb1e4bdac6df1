"""The kinds of value that a case file's keys take, as types that Pydantic validates.

A *number* may be written as a formula of the constant parameters, and is worked out here. Those
parameters are the context of the validation. A *formula* stays text until there is a mesh.
"""

import math
from collections.abc import Callable, Iterable
from typing import Annotated, Any

from pydantic import BeforeValidator, ValidationInfo

from ...base.errors import InputError
from .expressions import canonical, translate

_LARGEST_NUMBER = 1e308
"""A number of this size or more does not count as finite."""


def fold(key: str) -> str:
    """The form in which keys are compared, so that their letter case does not matter."""
    return canonical(key).casefold()


def as_spelt_in(names: Iterable[str], key: str) -> str:
    """The one name that is the key but for its letter case. Failing that, the key itself."""
    alike = [name for name in names if fold(name) == fold(key)]
    return alike[0] if len(alike) == 1 else key


def _formula(value: Any) -> float | str:
    """Accept a text, or a finite number as a float."""
    if isinstance(value, str):
        return value
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (is_number and abs(value) < _LARGEST_NUMBER):
        raise InputError(f"Expected a finite number or an expression in quotes, not {value!r}.")
    return float(value)


def _formulas(value: Any) -> Any:
    """Accept a formula, or nested lists of them."""
    return list(map(_formulas, value)) if isinstance(value, list) else _formula(value)


def _number(value: Any, info: ValidationInfo) -> float:
    """Accept a number, or work out a formula of the constant parameters."""
    value = _formula(value)
    return translate(value, info.context or {}) if isinstance(value, str) else value


def _numbers(value: Any, info: ValidationInfo) -> Any:
    """Accept a number, or nested lists of them."""
    return [_numbers(v, info) for v in value] if isinstance(value, list) else _number(value, info)


def _integer(value: Any, info: ValidationInfo) -> int:
    """Accept a number that is whole up to round-off."""
    number = _number(value, info)
    if not math.isclose(number, round(number), rel_tol=1e-14):
        raise InputError(f"Expected a whole number, not {value!r}.")
    return round(number)


def _word(value: Any) -> Any:
    """Bring a word into lower case, with hyphens. Anything else is left to be refused."""
    return fold(value).replace("_", "-") if isinstance(value, str) else value


def _upper_case(value: Any, info: ValidationInfo) -> str:
    return str(value).strip().upper()


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _name_or_tag(value: Any) -> str | int:
    """Accept a text or a tag. Anything else becomes text, for a later check to quote."""
    return value if isinstance(value, str | int) else repr(value)


def _parameter(value: Any) -> Any:
    """Accept a formula, or a table of values by region."""
    return value if isinstance(value, dict) else _formula(value)


def _velocity(value: Any) -> Any:
    """Accept one velocity for all species, or a table of them by species."""
    if isinstance(value, dict):
        return {name: _formulas(velocity) for name, velocity in value.items()}
    return _formulas(value)


def _bounds(value: Any, info: ValidationInfo) -> Any:
    """Work out the ends that are formulas. The model checks all else."""
    if not isinstance(value, dict):
        return value
    return {
        name: [_bound(end, info) for end in ends] if isinstance(ends, list) else ends
        for name, ends in value.items()
    }


def _bound(end: Any, info: ValidationInfo) -> Any:
    is_formula = isinstance(end, str) and fold(end).strip(" +-") != "inf"
    if not is_formula:
        return end
    try:
        return _number(end, info)
    except InputError as error:
        raise InputError(f"{error} A bound must be the same everywhere.") from None


def _or_auto(convert: Callable[[Any, ValidationInfo], Any]) -> BeforeValidator:
    """A validator that accepts the word "auto", and gives all else to `convert`."""

    def validate(value: Any, info: ValidationInfo) -> Any:
        return "auto" if isinstance(value, str) and fold(value) == "auto" else convert(value, info)

    return BeforeValidator(validate)


FormulaEntry = Annotated[float | str, BeforeValidator(_formula)]
NestedFormulas = Annotated[Any, BeforeValidator(_formulas)]
Number = Annotated[float, BeforeValidator(_number)]
NestedNumbers = Annotated[Any, BeforeValidator(_numbers)]
NumberOrAuto = Annotated[Any, _or_auto(_number)]
Integer = Annotated[int, BeforeValidator(_integer)]
IntegerOrAuto = Annotated[Any, _or_auto(_integer)]
Word = Annotated[str, BeforeValidator(_word)]
UpperCaseOrAuto = Annotated[Any, _or_auto(_upper_case)]
NameOrTag = Annotated[Any, BeforeValidator(_name_or_tag)]
ParameterEntry = Annotated[Any, BeforeValidator(_parameter)]
VelocityEntry = Annotated[Any, BeforeValidator(_velocity)]
BoundsEntry = Annotated[Any, BeforeValidator(_bounds)]
BySpecies = dict[str, FormulaEntry]
Listed = BeforeValidator(_as_list)
"""It lets a single entry stand for a list of one."""
