"""From a file and overrides to validated tables."""

import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from ...base.errors import InputError, concerning
from ...base.text import decode
from ...base.validation import suggestion
from .expressions import canonical, translate
from .schema import FORMAT, CaseFile, fold

_LARGEST_FILE = 2**20


def load(path: Path, overrides: Mapping[str, Any]) -> CaseFile:
    return validated(read_document(path, overrides))


def read_document(path: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    document = _read(path)
    for key, value in overrides.items():
        with concerning(key):
            _override(document, key.split("."), value)
    return document


def validated(document: dict[str, Any]) -> CaseFile:
    tables = {fold(key): value for key, value in document.items()}
    if tables.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"The file has format {tables['format']!r}, and this version reads format {FORMAT}."
        )
    try:
        return CaseFile.model_validate(document, context=constants(tables.get("parameters")))
    except ValidationError as failure:
        error = failure.errors()[0]
        key = "".join(f"[{k + 1}]" if isinstance(k, int) else f".{k}" for k in error["loc"])
        message = str(error.get("ctx", {}).get("error", f"{error['msg']}, not {error['input']!r}."))
        with concerning(key.lstrip(".")):
            raise InputError(
                "It is missing. Add it." if error["type"] == "missing" else message
            ) from None


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}.") from None
    if len(content) > _LARGEST_FILE:
        raise InputError("The file is larger than 1 MiB, which no case file is.")
    try:
        text = decode(content)
    except InputError:
        # The code page is not known, which does no harm as long as only comments depend on it.
        with suppress(InputError):
            western, other = (_parse(decode(content, page)) for page in ("cp1252", "cp437"))
            if repr(western) == repr(other):
                return western
        raise
    return _parse(text)


def _parse(text: str) -> dict[str, Any]:
    text = (
        text.lstrip("\ufeff")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
        .replace("\xa0", " ")
        .rstrip("\x1a")
    )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "Put text and expressions in quotes, and write numbers like 0.5 or 1e-3."
        if set(text) & set("“”‘’„"):
            hint = "Replace the typographic quotes by straight ones."
        raise InputError(f"This is not valid TOML: {error}. {hint}") from None


def _override(table: Any, path: list[str], value: Any) -> None:
    key: Any = path[0].strip()
    if isinstance(table, list) and key.isdecimal() and 1 <= int(key) <= len(table):
        key = int(key) - 1
    elif not isinstance(table, dict):
        raise InputError(f"There is no entry '{key}'. Entries of a list are numbered from 1.")
    elif key not in table:
        key = next((other for other in table if fold(other) == fold(key)), key)
    if len(path) == 1:
        table[key] = value
        return
    inner = table.setdefault(key, {}) if isinstance(table, dict) else table[key]
    if (
        fold(path[0]) == "parameters"
        and isinstance(inner, dict)
        and fold(path[1]) not in map(fold, inner)
    ):
        raise InputError(f"The case has no such parameter. {suggestion(path[1], inner)}")
    _override(inner, path[1:], value)


def as_text(tables: CaseFile) -> str:
    return tomli_w.dumps(tables.model_dump(by_alias=True, exclude_none=True))


def constants(parameters: Any) -> dict[str, float]:
    """The parameters that are plain numbers, which any number in the file may use."""
    numbers: dict[str, float] = {}
    for name, value in parameters.items() if isinstance(parameters, dict) else ():
        with suppress(InputError):  # it depends on x, or its fault is reported with its key later
            numbers[canonical(name)] = translate(str(value), numbers)
    return numbers
