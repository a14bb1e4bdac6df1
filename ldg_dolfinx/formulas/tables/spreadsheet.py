"""Columns of numbers from a CSV file."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import batched, zip_longest
from pathlib import Path

import numpy as np

from ...base import validation
from ...base.errors import InputError
from .csv_rows import NUMERIC, Row, Rows

_LARGEST = 2**24
_MOST_CELLS = 2**24
_BATCH = 500
"""Rows. More would live long enough to keep the garbage collector busy."""
_MISSING = ("", "nan", "na", "n/a", "#n/a", "-")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*(?:(?!\1)([.,])\d+)?")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|mean|average):?")
_SHAPE = str.maketrans("\x01023456789", "0111111111")


class _Column:
    """Its cells as one text for each batch of rows.

    A cell's shape has 1 for each digit but a leading 0. A million numbers have only a few shapes.
    """

    def __init__(self, earlier: Sequence[int]) -> None:
        self.batches = ["\0" * (count - 1) for count in earlier]
        self.shapes = Counter({"": sum(earlier)} if earlier else {})

    def add(self, cells: Sequence[str]) -> None:
        self.batches.append("\0".join(map(str.strip, cells)))
        self.shapes.update(_shapes(self.batches[-1]))

    @property
    def is_text(self) -> bool:
        filled = [(s, n) for s, n in self.shapes.items() if s.casefold() not in _MISSING]
        return sum(n if _is_number(shape) else -n for shape, n in filled) < 0

    def first(self, shapes: set[str]) -> tuple[int, str]:
        """The first row whose cell has one of these shapes, and that cell."""
        pairs = (
            p for text in self.batches for p in zip(_shapes(text), text.split("\0"), strict=True)
        )
        return next((row, cell) for row, (shape, cell) in enumerate(pairs) if shape in shapes)

    def numbers(self, mark: str) -> np.ndarray:
        plain = str.maketrans(dict.fromkeys(".,' ") | {mark: "."})
        missing = {shape for shape in self.shapes if shape.casefold() in _MISSING}
        parts = (text.translate(plain).split("\0") for text in self.batches)
        if missing:
            parts = (["nan" if cell in missing else cell for cell in cells] for cells in parts)
        return np.concatenate([np.array(cells, float) for cells in parts])


class Sheet:
    """Its columns count from 0. If `wanted` has names, its rows start below those. Else its
    titles are the row above the numbers that has the most `known` names.

    titles: the cell above each column, or an empty one.
    lines: each row's line in the file.
    filled: the columns that have any cell.
    """

    def __init__(
        self, path: Path, wanted: Sequence[str | int] = (), *, known: Sequence[str] = ()
    ) -> None:
        with path.open("rb") as file:
            content = file.read(_LARGEST + 1)
        if len(content) > _LARGEST:
            raise InputError("The file is larger than 16 MiB. Thin it out.")
        rows = Rows(content)
        self._separator, self._columns = rows.separator, list[_Column]()
        names = [name for name in wanted if isinstance(name, str)]
        above = _titles(rows.head, names) if names else -1
        start = above + 1 + _start(rows.head[above + 1 :])
        if not names:
            counts = [len(known) - len(_lacking(row, known)) for row in rows.head[:start]]
            above = max(reversed(range(start)), key=counts.__getitem__, default=-1)
        titles = rows.head[above] if above >= 0 else (0, [])
        guided = above >= 0 and bool(known or names)
        first = rows.head[start][0]
        body = rows.from_line(titles[0] if guided else first, titled=guided)
        self.lines = self._take(row for row in body if row[0] >= first)
        self.titles = (titles[1] + [""] * len(self._columns))[: len(self._columns)]
        self.filled = [k for k, column in enumerate(self._columns) if set(column.shapes) != {""}]
        if rows.separator == "," and len(self.filled) == 2:
            _refuse_split_decimals(rows.head)

    def is_text(self, column: int) -> bool:
        """Whether most of its cells are not numbers."""
        return self._columns[column].is_text

    def find(self, column: str | int) -> int:
        """By its title, or by its number from 1."""
        if isinstance(column, int):
            return validation.integer("A column's number", column, 1, len(self._columns)) - 1
        alike = [k for k, title in enumerate(self.titles) if title == column]
        alike = alike or [k for k, title in enumerate(self.titles) if is_like(title, column)]
        if len(alike) != 1:
            fault = f"{len(alike)} columns have that title" if alike else "it has no values"
            raise InputError(f"The column '{column}' cannot be used: {fault}.")
        return alike[0]

    def numbers(
        self, chosen: Sequence[int], *, gaps: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """As (row, column), and the rows' lines. With `gaps`, a missing value is NaN.

        Rows in which all of these cells are empty are left out.
        """
        columns = [self._columns[k] for k in chosen]
        for column in columns:
            allowed = _MISSING if gaps else ("",)
            if bad := {s for s in column.shapes if not (_is_number(s) or s.casefold() in allowed)}:
                raise self._not_a_number(*column.first(bad))
        for column in self._columns:
            if _TOTAL.fullmatch(cell := column.batches[-1].rpartition("\0")[2]):
                raise InputError(f"line {self.lines[-1]}, '{cell}', is no measurement. Remove it.")
        mark = self._decimal_mark(columns)
        values = np.column_stack([column.numbers(mark) for column in columns])
        for row, k in np.argwhere(np.isinf(values))[:1]:
            batch = columns[k].batches[row // _BATCH]
            raise self._not_a_number(row, batch.split("\0")[row % _BATCH])
        kept = ~np.isnan(values).all(axis=1)
        for line in () if gaps else self.lines[kept & np.isnan(values).any(axis=1)][:1]:
            raise InputError(f"line {line} has an empty cell. Fill it, or remove the row.")
        return values[kept], self.lines[kept]

    def _take(self, rows: Iterator[Row]) -> np.ndarray:
        lines: list[np.ndarray] = []
        for batch in batched(rows, _BATCH):
            numbers, cells = zip(*batch, strict=True)
            width = max(map(len, cells))
            if max(width, len(self._columns)) * (len(lines) * _BATCH + len(batch)) > _MOST_CELLS:
                raise InputError(f"It has more than {_MOST_CELLS} cells. Thin it out.")
            earlier = [_BATCH] * len(lines) if width > len(self._columns) else []
            self._columns += [_Column(earlier) for _ in range(len(self._columns), width)]
            for column, own in zip_longest(self._columns, zip_longest(*cells, fillvalue="")):
                column.add(own or [""] * len(batch))
            lines.append(np.array(numbers))
        return np.concatenate(lines)

    def _not_a_number(self, row: int, cell: str) -> InputError:
        return InputError(
            f"line {self.lines[row]}: '{cell[:40]}' is not a finite number. Give plain numbers "
            "such as 1.5e3, without units, dates or remarks."
        )

    def _decimal_mark(self, columns: list[_Column]) -> str:
        """From the cells that can be read in one way only."""
        evidence: dict[str, tuple[_Column, str]] = {}
        doubtful = []
        for column in columns:
            for shape in column.shapes:
                grouped, plain = _GROUPED.fullmatch(shape), _PLAIN.fullmatch(shape)
                if grouped and plain:
                    doubtful += [(column, shape)] * (grouped[1] == "," or self._separator == ";")
                elif grouped:
                    mark = grouped[3] or {".": ",", ",": "."}.get(grouped[1], "")
                    evidence.setdefault(mark, (column, shape))
                elif plain:
                    evidence.setdefault("".join(set(shape) & set(".,")), (column, shape))
        evidence.pop("", None)
        if len(evidence) > 1:
            (a, first), (b, second) = sorted(c.first({shape}) for c, shape in evidence.values())
            raise InputError(
                f"line {self.lines[a]} has '{first}' and line {self.lines[b]} has '{second}'. Use "
                "one decimal mark throughout."
            )
        # Unless semicolons hint at a spreadsheet's locale, a point is a decimal one.
        if doubtful and not evidence:
            row, cell = doubtful[0][0].first({doubtful[0][1]})
            raise InputError(
                f"line {self.lines[row]}: in '{cell}' the mark may be a decimal one or group "
                "thousands. Save the file without grouping, and with other than three decimals."
            )
        return next(iter(evidence), ".")


def _shapes(text: str) -> list[str]:
    text = "\0" + text.replace("\1", "?")
    for sign in ("", "+", "-"):
        text = text.replace(f"\0{sign}0", f"\0{sign}\1")
    return text[1:].translate(_SHAPE).split("\0")


def _is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_like(title: str, name: str) -> bool:
    """Whatever the letter case, and for either form of µ."""
    first, second = (unicodedata.normalize("NFKC", s).strip().casefold() for s in (title, name))
    return first == second


def _start(rows: list[Row]) -> int:
    """The index of the first row of numbers."""
    for index, (_, cells) in enumerate(rows):
        numeric = [bool(NUMERIC.fullmatch(cell)) for cell in cells if cell]
        opens = numeric[0] and (len(cells) > 1 or index == len(rows) - 1)
        # A row of data with a fault must not pass for a title.
        faulty = len(numeric) > 1 and all(numeric[1:]) and next(filter(None, cells))[-1] != ":"
        if opens or faulty or sum(numeric) > 1:
            return index
    raise InputError(
        "It has no rows of numbers. Separate the columns by commas, semicolons or tabs."
    )


def _titles(rows: list[Row], names: list[str]) -> int:
    """The index of the first row that has these."""
    best = min(rows, key=lambda row: (len(_lacking(row, names)), -len(row[1])), default=(0, []))
    for name in _lacking(best, names):
        raise InputError(f"It has no column '{name}'. {validation.suggestion(name, best[1])}")
    return rows.index(best)


def _lacking(row: Row, names: Sequence[str]) -> list[str]:
    return [name for name in names if not any(is_like(cell, name) for cell in row[1])]


def _refuse_split_decimals(rows: list[Row]) -> None:
    """One column with decimal commas looks like two columns of whole numbers."""
    titled = not NUMERIC.fullmatch(rows[0][1][0]) and len(rows[0][1]) == 1
    body = [cells for _, cells in rows[1:]]
    if titled and all(len(cells) == 2 and "".join(cells).lstrip("-").isdigit() for cells in body):
        raise InputError(
            f"line {rows[1][0]}: '{','.join(body[0])}' may be one number or two, and the title "
            "names one column. Name both, or use decimal points."
        )
