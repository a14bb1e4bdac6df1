"""One column of a CSV file: its cells as text, and the numbers that they spell.

Cells are judged by their *shapes*, in which each digit has become 1, except for a leading 0. So
"-27,50" has the shape "-11,11". A million numbers have only a few shapes.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

BATCH_ROWS = 500
"""So many rows are parsed at a time. More would live long enough to keep the garbage collector
busy."""
PLAIN_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
"""A number with a decimal point or comma, or with neither, and perhaps with an exponent."""
GROUPED_NUMBER = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<grouping>[.,' ])\d{3}((?P=grouping)\d{3})*"
    r"(?:(?!(?P=grouping))(?P<decimal>[.,])\d+)?"
)
"""A number with a mark between its thousands, and perhaps with a different, decimal mark."""

_MISSING = ("", "nan", "na", "n/a", "#n/a", "-")
_BETWEEN_CELLS = "\0"
"""It joins the cells of a batch. `Rows` refuses a file that holds it."""
_LEADING_ZERO = "\1"
"""It stands for a leading 0 while the other digits become 1."""
_TO_SHAPE = str.maketrans(_LEADING_ZERO + "0123456789", "0" + 10 * "1")


class TextColumn:
    """The cells of a column, joined to one text for each batch of rows.

    A column that first appears after some full batches has so many `empty_batches`.

    shapes: the number of its cells that have each shape.
    """

    def __init__(self, empty_batches: int) -> None:
        self._batches = [_BETWEEN_CELLS.join([""] * BATCH_ROWS)] * empty_batches
        self.shapes: Counter[str] = Counter()
        if empty_batches:
            self.shapes[""] = empty_batches * BATCH_ROWS

    def add(self, cells: Sequence[str]) -> None:
        """Append a batch. All but the last must have `BATCH_ROWS` cells."""
        batch = _BETWEEN_CELLS.join(map(str.strip, cells))
        self._batches.append(batch)
        self.shapes.update(_shapes(batch))

    @property
    def is_empty(self) -> bool:
        return set(self.shapes) == {""}

    @property
    def is_text(self) -> bool:
        """Whether most of its cells are not numbers, leaving aside the missing values."""
        filled = {shape: count for shape, count in self.shapes.items() if not is_missing(shape)}
        numbers = sum(count for shape, count in filled.items() if is_number(shape))
        return 2 * numbers < sum(filled.values())

    def cell(self, row: int) -> str:
        """The text of the cell in this row, counted from 0."""
        batch, place = divmod(row, BATCH_ROWS)
        return self._batches[batch].split(_BETWEEN_CELLS)[place]

    def cells(self) -> list[str]:
        """The texts of all cells."""
        return _BETWEEN_CELLS.join(self._batches).split(_BETWEEN_CELLS)

    def first_row_with(self, shapes: set[str]) -> int:
        """The first row whose cell has one of these shapes."""
        all_shapes = (shape for batch in self._batches for shape in _shapes(batch))
        return next(row for row, shape in enumerate(all_shapes) if shape in shapes)

    def numbers(self, decimal_mark: str) -> np.ndarray:
        """Convert all cells, with NaN for the missing values. Other marks group the digits."""
        to_plain = str.maketrans(dict.fromkeys(".,' ") | {decimal_mark: "."})
        missing = set(filter(is_missing, self.shapes))
        arrays = []
        for batch in self._batches:
            cells = batch.translate(to_plain).split(_BETWEEN_CELLS)
            if missing:
                cells = ["nan" if cell in missing else cell for cell in cells]
            arrays.append(np.array(cells, float))
        return np.concatenate(arrays)


def is_number(shape: str) -> bool:
    """Whether cells of this shape are numbers, with one decimal mark or the other."""
    return bool(PLAIN_NUMBER.fullmatch(shape) or GROUPED_NUMBER.fullmatch(shape))


def is_missing(shape: str) -> bool:
    """Whether cells of this shape are empty, or say that there is no value."""
    return shape.casefold() in _MISSING


def _shapes(batch: str) -> list[str]:
    """The shapes of a batch's cells. They are made on its whole text at once."""
    text = _BETWEEN_CELLS + batch.replace(_LEADING_ZERO, "?")
    for sign in ("", "+", "-"):
        start = _BETWEEN_CELLS + sign
        text = text.replace(start + "0", start + _LEADING_ZERO)
    return text[1:].translate(_TO_SHAPE).split(_BETWEEN_CELLS)
