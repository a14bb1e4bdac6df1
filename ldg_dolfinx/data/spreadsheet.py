"""Columns of numbers from a CSV file, as spreadsheets and instruments save it."""

import csv
import io
import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..text import decode

_LARGEST = 2**24
_MISSING = ("nan", "na", "n/a", "#n/a", "-")
_SEPARATORS = ("\t", ";", "|", ",", " ")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*(?:(?!\1)([.,])\d+)?")
_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,' eE+-]*")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "’": "'", "\u200b": None, "\ufeff": None})

type Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """`values` is (row, column), and `lines` has each row's line in the file.

    `titles` are the cells just above the columns, or empty.
    """

    values: np.ndarray
    lines: list[int]
    titles: list[str]


def read_file(path: Path, *, gaps: bool = False) -> Sheet:
    with path.open("rb") as file:
        content = file.read(_LARGEST + 1)
    if len(content) > _LARGEST:
        raise InputError("The file is larger than 16 MiB. Thin it out.")
    return read_sheet(content, gaps=gaps)


def read_sheet(content: bytes, *, gaps: bool = False) -> Sheet:
    """Comments, and empty rows and columns are left out. With `gaps`, an empty cell is NaN."""
    # Only titles and spaces differ between code pages.
    text = unicodedata.normalize("NFKC", decode(content, "cp1252")).translate(_TYPOGRAPHY)
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\0")
    text = re.sub(r"(?m)^[ \t]*#(?![A-Z/0]+[!?]|N/A).*$", "", text)  # but not a cell's #DIV/0!
    if "\0" in text:
        raise InputError("This is not a text file. Save the sheet as CSV.")
    readings = {separator: _rows(text, separator) for separator in _SEPARATORS}
    separator = max(readings, key=lambda s: _merit(readings[s]))
    rows = _without_titles(readings[separator])
    above = readings[separator][: -len(rows)]
    if gaps:
        rows = [
            (line, ["" if c.casefold() in _MISSING else c for c in cells]) for line, cells in rows
        ]
    used = sorted({k for _, cells in rows for k, cell in enumerate(cells) if cell})
    if separator == "," and len(used) == 2:
        _refuse_split_decimals(readings[separator])
    mark = _decimal_mark(rows, separator)
    values = [
        [
            math.nan if gaps and not cell else _number(cell, mark, line)
            for cell in _chosen(cells, used)
        ]
        for line, cells in rows
    ]
    return Sheet(
        np.array(values), [line for line, _ in rows], _chosen(above[-1][1] if above else [], used)
    )


def _chosen(cells: list[str], columns: list[int]) -> list[str]:
    return [cells[k] if k < len(cells) else "" for k in columns]


def _rows(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    return [row for row in rows if any(row[1])]


def _merit(rows: list[Row]) -> tuple[int, int]:
    """The rows with several numbers, and failing that those with several cells."""
    numbers = sum(sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells) > 1 for _, cells in rows)
    return numbers, sum(len(cells) > 1 for _, cells in rows)


def _without_titles(rows: list[Row]) -> list[Row]:
    """The numbers start with the first row that starts with one, and has another cell."""
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        if _NUMERIC.fullmatch(filled[0]) and (len(cells) > 1 or index == len(rows) - 1):
            return rows[index:]
        if len(filled) > 1 and all(map(_NUMERIC.fullmatch, filled[1:])) and filled[0][-1] != ":":
            return rows[index:]  # a row of data with a fault, which must not pass for a title
    raise InputError(
        "It has no rows of numbers. Separate the columns by commas, semicolons or tabs."
    )


def _refuse_split_decimals(rows: list[Row]) -> None:
    """One column with decimal commas looks like two columns of whole numbers."""
    titled = not _NUMERIC.fullmatch(rows[0][1][0]) and len(rows[0][1]) == 1
    body = [cells for _, cells in rows[1:]]
    if titled and all(len(cells) == 2 and "".join(cells).lstrip("-").isdigit() for cells in body):
        raise InputError(
            f"line {rows[1][0]}: '{','.join(body[0])}' may be one number or two, and the title "
            "names one column. Name both, or use decimal points."
        )


def _decimal_mark(rows: list[Row], separator: str) -> str:
    """From the cells that can be read in one way only."""
    evidence: dict[str, tuple[int, str]] = {}
    doubtful = None
    for line, cells in rows:
        for cell in cells:
            grouped, plain = _GROUPED.fullmatch(cell), _PLAIN.fullmatch(cell)
            if grouped and plain:
                doubtful = doubtful or (line, cell, grouped[1])
            elif grouped:
                evidence.setdefault(
                    grouped[3] or {".": ",", ",": "."}.get(grouped[1], ""), (line, cell)
                )
            elif plain:
                evidence.setdefault("".join(set(cell) & set(".,")), (line, cell))
    evidence.pop("", None)
    if len(evidence) > 1:
        (a, first), (b, second) = evidence.values()
        raise InputError(
            f"line {a} has '{first}' and line {b} has '{second}'. Use one decimal mark throughout."
        )
    # Where commas separate, or nothing hints at a spreadsheet's locale, a point is a decimal one.
    if not evidence and doubtful and (doubtful[2] == "," or separator == ";"):
        raise InputError(
            f"line {doubtful[0]}: in '{doubtful[1]}' the mark may be a decimal one or group "
            "thousands. Save the file without grouping, and with other than three decimals."
        )
    return next(iter(evidence), ".")


def _number(cell: str, mark: str, line: int) -> float:
    if not cell:
        raise InputError(f"line {line} has an empty cell. Fill it, or remove the row.")
    grouped, digits = _GROUPED.fullmatch(cell), cell
    if grouped and grouped[1] != mark:
        digits = cell.replace(grouped[1], "")
    if not _PLAIN.fullmatch(digits) or not math.isfinite(value := float(digits.replace(",", "."))):
        raise InputError(
            f"line {line}: '{cell[:40]}' is not a finite number. Give plain numbers, without "
            "units, dates or remarks."
        )
    return value
