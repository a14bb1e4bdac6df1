"""Columns of numbers from a CSV file."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import batched, zip_longest
from pathlib import Path

import numpy as np

from ...base import validation
from ...base.errors import InputError
from .columns import BATCH_ROWS, GROUPED_NUMBER, PLAIN_NUMBER, TextColumn, is_missing, is_number
from .csv_rows import NUMERIC, Row, Rows

_MOST_BYTES = 2**24
_MOST_CELLS = 2**24
_QUOTED_CHARACTERS = 40
"""A message quotes so much of a cell."""
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|mean|average):?")
"""A cell that marks the last row as a summary of the others."""
_OTHER_MARK = {".": ",", ",": "."}


class Sheet:
    """The columns of a CSV file, which count from 0.

    If `wanted` has names, the titles are the row that has those, and the numbers start below it.
    Else the titles are the row above the numbers that has the most `known` names.

    titles: the cell above each column, or an empty one.
    lines: each row's line in the file.
    filled: the columns that have any cell.
    """

    def __init__(
        self, path: Path, wanted: Sequence[str | int] = (), *, known: Sequence[str] = ()
    ) -> None:
        rows = Rows(_read(path))
        self._separator = rows.separator
        names = [name for name in wanted if isinstance(name, str)]
        title_row, first_line = _find_titles_and_numbers(rows.head, names, known)
        title_line, titles = title_row or (0, [])
        if title_row and (known or names):
            # The titles are trusted, so they help to show where the columns lie.
            body = rows.from_line(title_line, titled=True)
        else:
            body = rows.from_line(first_line)
        self._columns, self.lines = _to_columns(
            (line, cells) for line, cells in body if line >= first_line
        )
        width = len(self._columns)
        self.titles = (titles + [""] * width)[:width]
        self.filled = [k for k, column in enumerate(self._columns) if not column.is_empty]
        if rows.separator == "," and len(self.filled) == 2:
            _refuse_split_decimals(rows.head)

    def is_text(self, column: int) -> bool:
        """Whether most of a column's cells are not numbers."""
        return self._columns[column].is_text

    def find(self, column: str | int) -> int:
        """The index of the column that a user names by its title, or by its number from 1."""
        if isinstance(column, int):
            return validation.integer("A column's number", column, 1, len(self._columns)) - 1
        matches = [k for k, title in enumerate(self.titles) if title == column]
        if not matches:
            matches = [k for k, title in enumerate(self.titles) if is_like(title, column)]
        if len(matches) != 1:
            fault = f"{len(matches)} columns have that title" if matches else "it has no values"
            raise InputError(f"The column '{column}' cannot be used: {fault}.")
        return matches[0]

    def numbers(
        self, chosen: Sequence[int], *, gaps: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The numbers in the chosen columns as (row, column), and the rows' lines in the file.

        Rows in which all of these cells are empty are left out. Any other missing value is an
        error, or is NaN if `gaps` are allowed.
        """
        columns = [self._columns[k] for k in chosen]
        for column in columns:
            self._refuse_text(column, gaps=gaps)
        self._refuse_total()
        decimal_mark = self._decimal_mark(columns)
        values = np.column_stack([column.numbers(decimal_mark) for column in columns])
        overflows = np.argwhere(np.isinf(values))
        if len(overflows):
            row, k = overflows[0]
            raise self._not_a_number(columns[k], row)
        is_kept = ~np.isnan(values).all(axis=1)
        incomplete = self.lines[is_kept & np.isnan(values).any(axis=1)]
        if len(incomplete) and not gaps:
            raise InputError(f"line {incomplete[0]} has an empty cell. Fill it, or remove the row.")
        return values[is_kept], self.lines[is_kept]

    def texts(self, column: int, lines: np.ndarray) -> list[str]:
        """The cells of a column on these lines of the file."""
        cells = self._columns[column].cells()
        return [cells[row] for row in self.lines.searchsorted(lines)]

    def _refuse_text(self, column: TextColumn, *, gaps: bool) -> None:
        """Raise for a cell that is neither empty nor a number. With `gaps`, it may say "n/a"."""
        bad = {shape for shape in column.shapes if shape and not is_number(shape)}
        if gaps:
            bad = {shape for shape in bad if not is_missing(shape)}
        if bad:
            raise self._not_a_number(column, column.first_row_with(bad))

    def _refuse_total(self) -> None:
        """Raise if any column labels the last row as a total or a mean."""
        for column in self._columns:
            cell = column.cell(len(self.lines) - 1)
            if _TOTAL.fullmatch(cell):
                raise InputError(f"line {self.lines[-1]}, '{cell}', is no measurement. Remove it.")

    def _not_a_number(self, column: TextColumn, row: int) -> InputError:
        cell = column.cell(row)[:_QUOTED_CHARACTERS]
        return InputError(
            f"line {self.lines[row]}: '{cell}' is not a finite number. Give plain numbers "
            "such as 1.5e3, without units, dates or remarks."
        )

    def _decimal_mark(self, columns: list[TextColumn]) -> str:
        """Tell the decimal mark from the cells that can be read in one way only."""
        evidence: dict[str, tuple[TextColumn, str]] = {}
        doubtful = []
        for column in columns:
            for shape in column.shapes:
                mark = _decimal_mark_of(shape)
                if mark:
                    evidence.setdefault(mark, (column, shape))
                # Unless semicolons hint at a spreadsheet's locale, a point is a decimal one.
                elif mark is None and ("," in shape or self._separator == ";"):
                    doubtful.append((column, shape))
        if len(evidence) > 1:
            examples = sorted(self._example(column, shape) for column, shape in evidence.values())
            (first_line, first), (second_line, second) = examples
            raise InputError(
                f"line {first_line} has '{first}' and line {second_line} has '{second}'. Use "
                "one decimal mark throughout."
            )
        if doubtful and not evidence:
            line, cell = self._example(*doubtful[0])
            raise InputError(
                f"line {line}: in '{cell}' the mark may be a decimal one or group "
                "thousands. Save the file without grouping, and with other than three decimals."
            )
        return next(iter(evidence), ".")

    def _example(self, column: TextColumn, shape: str) -> tuple[int, str]:
        """The line and the text of the column's first cell that has this shape."""
        row = column.first_row_with({shape})
        return self.lines[row], column.cell(row)


def is_like(title: str, name: str) -> bool:
    """Whether a title is this name, in any letter case and with either form of µ."""
    first, second = (unicodedata.normalize("NFKC", s).strip().casefold() for s in (title, name))
    return first == second


def _read(path: Path) -> bytes:
    """The content of a file, unless it is too large."""
    with path.open("rb") as file:
        content = file.read(_MOST_BYTES + 1)
    if len(content) > _MOST_BYTES:
        raise InputError("The file is larger than 16 MiB. Thin it out.")
    return content


def _to_columns(rows: Iterator[Row]) -> tuple[list[TextColumn], np.ndarray]:
    """Gather rows into columns, filled up with empty cells. Return those and the rows' lines."""
    columns: list[TextColumn] = []
    lines = []
    for earlier_batches, batch in enumerate(batched(rows, BATCH_ROWS)):
        line_numbers, cells_by_row = zip(*batch, strict=True)
        width = max(len(columns), *map(len, cells_by_row))
        if width * (earlier_batches * BATCH_ROWS + len(batch)) > _MOST_CELLS:
            raise InputError(f"It has more than {_MOST_CELLS} cells. Thin it out.")
        while len(columns) < width:
            columns.append(TextColumn(empty_batches=earlier_batches))
        cells_by_column = zip_longest(*cells_by_row, fillvalue="")
        for column, cells in zip_longest(columns, cells_by_column):
            column.add(cells or [""] * len(batch))
        lines.append(np.array(line_numbers))
    return columns, np.concatenate(lines)


def _decimal_mark_of(shape: str) -> str | None:
    """The decimal mark that cells of this shape imply.

    It is "" if they imply none, and None if their mark may as well group thousands, as in 1,250.
    """
    grouped = GROUPED_NUMBER.fullmatch(shape)
    plain = PLAIN_NUMBER.fullmatch(shape)
    if grouped and plain:
        return None
    if grouped:
        return grouped["decimal"] or _OTHER_MARK.get(grouped["grouping"], "")
    if plain:
        return "".join(set(shape) & set(".,"))
    return ""


def _find_titles_and_numbers(
    head: list[Row], names: list[str], known: Sequence[str]
) -> tuple[Row | None, int]:
    """The row of titles as `Sheet` chooses it, if any, and the line on which the numbers start."""
    if names:
        index = _index_of_titles(head, names)
        below = head[index + 1 :]
        first_line, _ = below[_index_of_first_numbers(below)]
        return head[index], first_line
    index = _index_of_first_numbers(head)
    first_line, _ = head[index]
    # Of rows that have equally many known names, the one nearest to the numbers is taken.
    titles = min(reversed(head[:index]), key=lambda row: len(_lacking(row, known)), default=None)
    return titles, first_line


def _index_of_first_numbers(rows: list[Row]) -> int:
    """The index of the first row of numbers."""
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        is_numeric = [bool(NUMERIC.fullmatch(cell)) for cell in filled]
        opens_with_number = is_numeric[0] and (len(cells) > 1 or index == len(rows) - 1)
        # A row of data with a fault in its first cell must not pass for a title.
        is_faulty = len(filled) > 1 and all(is_numeric[1:]) and not filled[0].endswith(":")
        if opens_with_number or is_faulty or sum(is_numeric) > 1:
            return index
    raise InputError(
        "It has no rows of numbers. Separate the columns by commas, semicolons or tabs."
    )


def _index_of_titles(rows: list[Row], names: list[str]) -> int:
    """The index of the row that has all these names. Of several, it is the first of the widest."""

    def misfit(row: Row) -> tuple[int, int]:
        _, cells = row
        return len(_lacking(row, names)), -len(cells)

    best = min(rows, key=misfit, default=(0, []))
    lacking = _lacking(best, names)
    if lacking:
        _, titles = best
        suggestion = validation.suggestion(lacking[0], titles)
        raise InputError(f"It has no column '{lacking[0]}'. {suggestion}")
    return rows.index(best)


def _lacking(row: Row, names: Sequence[str]) -> list[str]:
    """Those of the names that no cell of the row has."""
    _, cells = row
    return [name for name in names if not any(is_like(cell, name) for cell in cells)]


def _refuse_split_decimals(rows: list[Row]) -> None:
    """Raise if two columns of whole numbers under one title may be one with decimal commas."""
    (_, titles), *body = rows
    if len(titles) != 1 or NUMERIC.fullmatch(titles[0]):
        return
    if all(len(cells) == 2 and "".join(cells).lstrip("-").isdigit() for _, cells in body):
        line, cells = body[0]
        raise InputError(
            f"line {line}: '{','.join(cells)}' may be one number or two, and the title "
            "names one column. Name both, or use decimal points."
        )
