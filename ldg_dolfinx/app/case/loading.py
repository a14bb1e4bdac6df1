"""Reading a case file into a `CaseFile`, and writing one as text.

The *document* is the file as TOML gives it, before anything is checked or worked out.
"""

import copy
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
from .schema import FORMAT, CaseFile
from .values import fold

_LARGEST_FILE = 2**20
"""Bytes."""


def read_document(path: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Read the file, and replace the entries that `overrides` has, as in {"time.end": 2}."""
    return overridden(_read(path), overrides)


def overridden(document: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the document, in which the entries that `overrides` has are replaced."""
    document = copy.deepcopy(document)
    for key, value in overrides.items():
        with concerning(key):
            _override(document, key.split("."), value)
    return document


def validated(document: dict[str, Any]) -> CaseFile:
    """Check the document, and work out its numbers. The first fault is raised, with its key."""
    tables = {fold(key): value for key, value in document.items()}
    if tables.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"The file has format {tables['format']!r}, and this version reads format {FORMAT}."
        )
    try:
        return CaseFile.model_validate(document, context=constants(tables.get("parameters")))
    except ValidationError as failure:
        key, message = _first_fault(failure)
        with concerning(key):
            raise InputError(message) from None


def constants(parameters: Any) -> dict[str, float]:
    """The parameters that are plain numbers, which any number in the file may use."""
    numbers: dict[str, float] = {}
    if not isinstance(parameters, dict):
        return numbers
    for name, value in parameters.items():
        # One that fails here depends on x, or its fault is reported later, with its key.
        with suppress(InputError):
            numbers[canonical(name)] = translate(str(value), numbers)
    return numbers


def resolve_paths(case_file: CaseFile, folder: Path) -> None:
    """Make the case's paths absolute, in place. Relative ones start from `folder`."""

    def resolve(name: str) -> str:
        path = Path(name.strip().replace("\\", "/")).expanduser()
        return str((folder / path).absolute())

    for table in case_file.tables.values():
        table.file = resolve(table.file)
    if case_file.mesh.file is not None:
        case_file.mesh.file = resolve(case_file.mesh.file)
    if case_file.initial and case_file.initial.earlier is not None:
        case_file.initial.earlier = resolve(case_file.initial.earlier)


def as_text(case_file: CaseFile) -> str:
    """The case in TOML, as a run stores it."""
    return tomli_w.dumps(case_file.model_dump(by_alias=True, exclude_none=True))


def _first_fault(failure: ValidationError) -> tuple[str, str]:
    """The key of the first fault, such as boundary[1].on, and the message for it."""
    fault = failure.errors()[0]
    parts = [f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in fault["loc"]]
    key = "".join(parts).lstrip(".")
    if fault["type"] == "missing":
        return key, "It is missing. Add it."
    context = fault.get("ctx", {})
    if "error" in context:  # One of the schema's own validators has raised it.
        return key, str(context["error"])
    return key, f"{fault['msg']}, not {fault['input']!r}."


def _read(path: Path) -> dict[str, Any]:
    """The file's document, in whichever encoding it was saved."""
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
            as_windows = _parse(decode(content, "cp1252"))
            as_dos = _parse(decode(content, "cp437"))
            if repr(as_windows) == repr(as_dos):
                return as_windows
        raise
    return _parse(text)


def _parse(text: str) -> dict[str, Any]:
    """Parse TOML, without what editors add that TOML does not allow."""
    text = text.lstrip("\ufeff")  # A byte-order mark.
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\xa0", " ")  # A no-break space.
    text = text.rstrip("\x1a")  # The end of a file in DOS.
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "Put text and expressions in quotes, and write numbers like 0.5 or 1e-3."
        if set(text) & set("“”‘’„"):
            hint = "Replace the typographic quotes by straight ones."
        raise InputError(f"This is not valid TOML: {error}. {hint}") from None


def _override(table: Any, path: list[str], value: Any) -> None:
    """Set the entry at this path of keys in a table or a list, and make the tables on the way."""
    key = _key_in(table, path[0].strip())
    if len(path) == 1:
        table[key] = value
        return
    inner = table.setdefault(key, {}) if isinstance(table, dict) else table[key]
    # A new parameter would be used by nothing, so it is taken for a misspelt one.
    sets_parameter = fold(path[0]) == "parameters" and isinstance(inner, dict)
    if sets_parameter and fold(path[1]) not in map(fold, inner):
        raise InputError(f"The case has no such parameter. {suggestion(path[1], inner)}")
    _override(inner, path[1:], value)


def _key_in(table: Any, name: str) -> str | int:
    """The index of a list's entry, which is numbered from 1, or the key as a table spells it."""
    if isinstance(table, list) and name.isdecimal() and 1 <= int(name) <= len(table):
        return int(name) - 1
    if not isinstance(table, dict):
        raise InputError(f"There is no entry '{name}'. Entries of a list are numbered from 1.")
    if name in table:
        return name
    return next((key for key in table if fold(key) == fold(name)), name)
