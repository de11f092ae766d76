"""CSV files, however a spreadsheet or a logger saved them."""

import csv
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..basics.checks import Array
from ..errors import InputError
from .decimals import MARKS, meanings, number_in
from .headers import UNIT, header_by_names, header_by_place, matches, rival_of
from .rows import COMMENT, Row, split_rows
from .text import decoded

MOST_BYTES = 2**24

_SEPARATORS = "\t;,"  # a comma last, since it may be a decimal one
_END = "\0"


class Sheet:
    """A header and the rows below it. Every fault names the file, and the line if it has one.

    Args:
        wanted: Names by which the header is told from a title. Without any, it is the text
            above the first row of numbers.
        decimal: The decimal mark, if the user has stated it.
    """

    def __init__(self, path: Path, wanted: Sequence[str], decimal: str | None) -> None:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path} is too large; the limit is {MOST_BYTES:,} bytes")
        self.path, self._stated = path, decimal
        separator, rows = self._split(decoded(path))
        self.header, last = self._heading(rows, wanted)
        self.header.cells[0] = self.header.cells[0].removeprefix(COMMENT)  # NumPy's, in quotes
        self.rows = [row for row in rows if row.line > last.line and not row.is_comment]
        if self.rows and all(UNIT.fullmatch(cell) for cell in self.rows[0].cells if cell):
            del self.rows[0]
        if not self.rows:
            raise self.fault(self.header, "there are no rows below this header")
        for row in self.rows:
            self._check_width(row, separator)
        self._mark, self._why = self._decimal_mark(separator)

    def fault(self, row: Row, cause: str, column: int | None = None) -> InputError:
        place = "" if column is None else f", column {self.header.cells[column][:40]!r}"
        return InputError(f"{self.path}, line {row.line}{place}: {cause}")

    @property
    def named(self) -> list[int]:
        return [k for k, name in enumerate(self.header.cells) if name]

    @property
    def numeric(self) -> list[int]:
        """The columns that hold more than remarks."""
        return [k for k in self.named if any(map(meanings, self.texts(k)))]

    def find(self, name: str, *, any_case: bool = True) -> int | None:
        found = matches(self.header.cells, name, any_case=any_case)
        if len(found) > 1:
            numbers = " and ".join(str(k + 1) for k in found[:5])
            raise self.fault(self.header, f"the columns {numbers} are all called {name!r}")
        return found[0] if found else None

    def column(self, name: str) -> int:
        if (found := self.find(name)) is None:
            raise self.fault(self.header, f"there is no column {name!r}, only {self.listed()}")
        return found

    def listed(self) -> str:
        names = [repr(self.header.cells[k][:40]) for k in self.named]
        return ", ".join(names[:20]) + ", ..." * (len(names) > 20)

    def texts(self, column: int) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.rows]

    def numbers(self, columns: Sequence[int]) -> Array:
        """A row for each of the file's."""
        values, is_stated = np.zeros((len(self.rows), len(columns))), self._stated is not None
        for k, column in enumerate(columns):
            for n, cell in enumerate(self.texts(column)):
                try:
                    values[n, k] = number_in(cell, self._mark, self._why, is_stated=is_stated)
                except InputError as error:
                    raise self.fault(self.rows[n], str(error), column) from None
        return values

    def _split(self, text: str) -> tuple[str, list[Row]]:
        """With the separator that sets the most numbers apart."""
        if _END in text:
            raise InputError(f"{self.path} is not a text file; save it as CSV")

        start = text[: 2**16]

        def count(separator: str) -> int:
            try:
                rows = [row for row in split_rows(start, separator) if not row.is_comment]
            except csv.Error:
                return 0
            return sum(bool(meanings(c)) for row in rows if len(row.cells) > 1 for c in row.cells)

        separator = max(_SEPARATORS, key=lambda each: (count(each), each in text))
        try:
            *rows, last = split_rows(f"{text}\n{_END}", separator)
        except csv.Error as error:
            raise InputError(f"{self.path} is not valid CSV: {error}") from None
        if last.cells != [_END]:
            raise self.fault(last, "a quotation mark is never closed")
        if not rows:
            raise InputError(f"{self.path} is empty")
        return separator, rows

    def _heading(self, rows: list[Row], wanted: Sequence[str]) -> tuple[Row, Row]:
        """The header, and the last row that belongs to it."""
        if header := header_by_names(rows, wanted):
            return header, header
        if (found := header_by_place(rows)) is None:
            raise self.fault(rows[0], "the file needs a header that names its columns")
        if not wanted and (rival := rival_of(found[0], rows)):
            warnings.warn(
                f"{self.path}: line {found[0].line} is read as the header, and line {rival.line} "
                "as a title. If they are units and names, say so with the key 'time'",
                stacklevel=1,
            )
        return found

    def _check_width(self, row: Row, separator: str) -> None:
        names = self.header.cells
        if len(row.cells) > len(names):
            hint = "; a decimal comma needs quotes or semicolons" * (separator == ",")
            cause = f"the header in line {self.header.line} has {len(names)}{hint}"
            raise self.fault(row, f"there are {len(row.cells)} cells, but {cause}")

    def _decimal_mark(self, separator: str) -> tuple[str | None, str]:
        """The first number that can have only one decides."""
        if self._stated is not None:
            return self._stated, f'decimal is "{self._stated}"'
        for row in self.rows:
            for cell in row.cells:
                if len(marks := [*meanings(cell)]) == 1:
                    return marks[0], f"{cell!r} in line {row.line} has a decimal {MARKS[marks[0]]}"
        return "." if separator == "," else None, "commas separate the cells"
