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
"""A cell that looks like a number, in any locale. It need not be a valid one."""
_HEAD_ROWS = 1000
"""The layout is judged from so many rows."""
_SEPARATORS = ("\t", ";", "|", ",", " ")
"""Of two that fit a file equally well, the earlier one is taken."""
_COMMENT = re.compile(r"(?m)^[ \t]*#(?![A-Z/0]+[!?]|N/A).*$")
"""A line that starts with #, unless that begins a spreadsheet's error such as #DIV/0!."""
_TYPOGRAPHY: dict[str, str | int | None] = {
    "−": "-",
    "–": "-",
    "’": "'",
    "\u200b": None,
    "\ufeff": None,
}
"""Typographic characters with the plain ones that replace them, or None for invisible ones."""

type Row = tuple[int, list[str]]
"""A line's number, and its cells."""
type _Span = tuple[int, int]
"""Where a cell or a column starts and ends in a line of text."""


class Rows:
    """The rows of a file, without comments and empty rows.

    They are parsed only as they are asked for, to spare memory.

    separator: the character between the cells, as judged from the first rows.
    head: those first rows, with no spaces around their cells.
    """

    def __init__(self, content: bytes) -> None:
        self._content = _plain_text(content).encode()
        heads = {separator: self._head(separator) for separator in _SEPARATORS}
        self.separator = max(heads, key=lambda separator: _merit(heads[separator]))
        self.head = heads[self.separator]

    def from_line(self, first: int, *, titled: bool = False) -> Iterator[Row]:
        """The rows from this line on. If the first is `titled`, it may show where columns lie."""
        rows = ((line, cells) for line, cells in self._rows(self.separator) if line >= first)
        try:
            yield from self._aligned(rows, first, titled) if self.separator == " " else rows
        except csv.Error as error:
            raise InputError(f"It has a quotation mark that is not closed: {error}.") from None

    def _lines(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self._content), "utf-8", newline="\n")

    def _rows(self, separator: str) -> Iterator[Row]:
        """All rows that are not empty, as this separator splits them."""
        reader = csv.reader(self._lines(), delimiter=separator, skipinitialspace=True)
        for cells in reader:
            if separator == " " and cells and not cells[-1]:
                cells.pop()
            if "".join(cells).strip():
                yield reader.line_num, cells

    def _head(self, separator: str) -> list[Row]:
        """The first rows as this separator splits them, or none if it cannot."""
        try:
            rows = list(islice(self._rows(separator), _HEAD_ROWS))
        except csv.Error:
            return []
        return [(line, [cell.strip() for cell in cells]) for line, cells in rows]

    def _aligned(self, rows: Iterator[Row], first: int, titled: bool) -> Iterator[Row]:
        """Restore the blank cells of rows that spaces separate, from where the others stand."""
        head = [(line, cells) for line, cells in self.head if line >= first]
        width = max((len(cells) for _, cells in head), default=0)
        columns = self._column_spans({line for line, cells in head if len(cells) == width})
        numbered_lines = enumerate(self._lines(), 1)
        for line, cells in rows:
            is_title = titled and line == first
            if len(cells) < width and not is_title:
                text = next(text for number, text in numbered_lines if number == line)
                has_gap = "  " in f" {text}".rstrip()
                if has_gap:
                    cells = _placed(line, cells, _cell_spans(text), columns)
            yield line, cells

    def _column_spans(self, full_lines: set[int]) -> list[_Span]:
        """The span that each column covers in these lines, none of which lacks a cell."""
        numbered_lines = islice(enumerate(self._lines(), 1), max(full_lines, default=0))
        rows = [_cell_spans(text) for line, text in numbered_lines if line in full_lines]
        return [
            (min(start for start, _ in column), max(end for _, end in column))
            for column in zip(*rows, strict=False)
        ]


def _plain_text(content: bytes) -> str:
    """Decode a file, with plain characters, plain ends of lines, and its comments blanked out."""
    # Any code page will do as the fallback, since only titles and spaces differ between them.
    text = decode(content, "cp1252")
    if not text.isascii():
        plain = {c: unicodedata.normalize("NFKC", c) for c in set(text) if _is_variant(c)}
        text = text.translate(str.maketrans(plain | _TYPOGRAPHY))
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\0")
    if "#" in text:
        text = _COMMENT.sub("", text)
    if "\0" in text:
        raise InputError("This is not a text file. Save the sheet as CSV.")
    return text


def _is_variant(character: str) -> bool:
    """Whether it stands for a plain character, as a wide digit or a special space does.

    An exponent or an index does not.
    """
    form = unicodedata.decomposition(character)
    return form.startswith(("<wide>", "<narrow>")) or unicodedata.category(character) == "Zs"


def _merit(rows: list[Row]) -> tuple[int, int]:
    """How well a separator fits: the rows with several numbers, then those with several cells."""
    numbers_by_row = [sum(bool(NUMERIC.fullmatch(cell)) for cell in cells) for _, cells in rows]
    return sum(count > 1 for count in numbers_by_row), sum(len(cells) > 1 for _, cells in rows)


def _cell_spans(text: str) -> list[_Span]:
    """Where the cells stand in a line that spaces separate."""
    return [match.span() for match in re.finditer(r'"[^"]*"|[^ \n]+', text)]


def _placed(line: int, cells: list[str], spans: list[_Span], columns: list[_Span]) -> list[str]:
    """Put each cell into the one column that its span overlaps, and leave the others blank."""
    placed = [""] * len(columns)
    for cell, (start, end) in zip(cells, spans, strict=False):
        overlapped = [k for k, (low, high) in enumerate(columns) if start < high and low < end]
        if len(overlapped) != 1 or placed[overlapped[0]]:
            raise InputError(
                f"line {line} has fewer cells than others, and it is not clear which is blank. "
                "Align the columns, or separate them by commas or tabs."
            )
        placed[overlapped[0]] = cell
    return placed
