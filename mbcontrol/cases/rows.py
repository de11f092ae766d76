"""From the text of a CSV file to its rows of cells."""

import csv
import io
import unicodedata
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

COMMENT = "# "


class Row(NamedTuple):
    """A comment has cells too, without its mark, since NumPy writes a header as one."""

    line: int
    cells: list[str]
    is_comment: bool = False


def split_rows(text: str, separator: str) -> Iterator[Row]:
    """Without empty ones, and without empty cells at their ends."""
    lines = enumerate(io.StringIO(text), start=1)
    for number, line in lines:
        is_comment = line.lstrip(" \ufeff\u200b").startswith(COMMENT)
        # A quoted cell may go on in the next lines, but a comment ends with its own.
        source = [line] if is_comment else chain([line], (following for _, following in lines))
        raw = next(csv.reader(source, delimiter=separator, skipinitialspace=True))
        cells = [unicodedata.normalize("NFC", cell).strip().strip("\ufeff\u200b") for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        # A spreadsheet puts quotes around a comment that holds a separator.
        is_comment |= len(cells) == 1 and cells[0].startswith(COMMENT)
        if is_comment:
            cells[0] = cells[0][1:].lstrip()
        if cells:
            yield Row(number, cells, is_comment)
