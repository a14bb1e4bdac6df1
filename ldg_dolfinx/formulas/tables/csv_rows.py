"""The rows of a CSV file, as spreadsheets and instruments save it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice

from ...base.errors import InputError
from ...base.text import decode

NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,' eE+-]*")
HEAD = 1000
"""The rows from which the layout is judged."""
_SEPARATORS = ("\t", ";", "|", ",", " ")
_TYPOGRAPHY: dict[str, str | int | None] = {
    "−": "-",
    "–": "-",
    "’": "'",
    "\u200b": None,
    "\ufeff": None,
}

type Row = tuple[int, list[str]]
"""A line's number, and its cells."""


class Rows:
    """Without comments and empty rows. They are read as they are asked for, to spare memory."""

    def __init__(self, content: bytes) -> None:
        text = decode(content, "cp1252")  # only titles and spaces differ between code pages
        if not text.isascii():
            plain = {c: unicodedata.normalize("NFKC", c) for c in set(text) if _is_variant(c)}
            text = text.translate(str.maketrans(plain | _TYPOGRAPHY))
        text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\0")
        if "#" in text:  # but a cell's #DIV/0! is no comment
            text = re.sub(r"(?m)^[ \t]*#(?![A-Z/0]+[!?]|N/A).*$", "", text)
        if "\0" in text:
            raise InputError("This is not a text file. Save the sheet as CSV.")
        self._content = text.encode()
        heads = {separator: self._head(separator) for separator in _SEPARATORS}
        self.separator = max(heads, key=lambda separator: _merit(heads[separator]))
        self.head = heads[self.separator]

    def from_line(self, first: int, *, titled: bool = False) -> Iterator[Row]:
        """If the first row is `titled`, it may show where the columns lie."""
        rows = (row for row in self._rows(self.separator) if row[0] >= first)
        try:
            yield from self._aligned(rows, first, titled) if self.separator == " " else rows
        except csv.Error as error:
            raise InputError(f"It has a quotation mark that is not closed: {error}.") from None

    def _lines(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self._content), "utf-8", newline="\n")

    def _rows(self, separator: str) -> Iterator[Row]:
        reader = csv.reader(self._lines(), delimiter=separator, skipinitialspace=True)
        for cells in reader:
            if separator == " " and cells and not cells[-1]:
                cells.pop()
            if "".join(cells).strip():
                yield reader.line_num, cells

    def _head(self, separator: str) -> list[Row]:
        try:
            rows = list(islice(self._rows(separator), HEAD))
        except csv.Error:
            return []
        return [(line, [cell.strip() for cell in cells]) for line, cells in rows]

    def _aligned(self, rows: Iterator[Row], first: int, titled: bool) -> Iterator[Row]:
        """Among spaces a blank cell shows only in where the others stand."""
        head = [row for row in self.head if row[0] >= first]
        width = max((len(cells) for _, cells in head), default=0)
        full = {line for line, cells in head if len(cells) == width}
        lines = enumerate(self._lines(), 1)
        spans = [_spans(text) for line, text in islice(lines, max(full, default=0)) if line in full]
        columns = [(min(own)[0], max(b for _, b in own)) for own in zip(*spans, strict=False)]
        lines = enumerate(self._lines(), 1)
        for line, cells in rows:
            if len(cells) < width and not (titled and line == first):
                text = next(text for number, text in lines if number == line)
                if "  " in f" {text}".rstrip():
                    cells = _placed(line, cells, _spans(text), columns)
            yield line, cells


def _is_variant(character: str) -> bool:
    """A wide digit or a special space is the plain one. An exponent or an index is not."""
    form = unicodedata.decomposition(character)
    return form.startswith(("<wide>", "<narrow>")) or unicodedata.category(character) == "Zs"


def _merit(rows: list[Row]) -> tuple[int, int]:
    """The rows with several numbers, and failing that those with several cells."""
    numbers = sum(sum(bool(NUMERIC.fullmatch(cell)) for cell in cells) > 1 for _, cells in rows)
    return numbers, sum(len(cells) > 1 for _, cells in rows)


def _spans(text: str) -> list[tuple[int, int]]:
    return [found.span() for found in re.finditer(r'"[^"]*"|[^ \n]+', text)]


def _placed(
    line: int, cells: list[str], spans: list[tuple[int, int]], columns: list[tuple[int, int]]
) -> list[str]:
    placed = [""] * len(columns)
    for cell, (start, end) in zip(cells, spans, strict=False):
        under = [k for k, (low, high) in enumerate(columns) if start < high and low < end]
        if len(under) != 1 or placed[under[0]]:
            raise InputError(
                f"line {line} has fewer cells than others, and it is not clear which is blank. "
                "Align the columns, or separate them by commas or tabs."
            )
        placed[under[0]] = cell
    return placed
