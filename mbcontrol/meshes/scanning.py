"""Reading runs of numbers, from text or binary data, without trusting the counts in them."""

import re
import warnings
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError


class Numbers(Protocol):
    """A cursor in a section of an MSH file. A kind is "int", "size" or "real"."""

    def records(self, count: int, *columns: tuple[str, int]) -> list[NDArray[Any]]:
        """Read `count` records, and return one table for each (kind, width) in them."""

    def left(self, kind: str) -> int:
        """How many numbers of this kind are still unread."""


class TextNumbers:
    def __init__(self, text: bytes) -> None:
        self._unread = parse_numbers(text)

    def records(self, count: int, *columns: tuple[str, int]) -> list[NDArray[Any]]:
        width = sum(width for _, width in columns)
        _check_available(count, len(self._unread) // width)
        table = self._unread[: count * width].reshape(count, width)
        self._unread = self._unread[count * width :]
        tables, start = [], 0
        for kind, width in columns:
            part = table[:, start : start + width]
            tables.append(part if kind == "real" else as_integers(part))
            start += width
        return tables

    def left(self, kind: str) -> int:
        return len(self._unread)


class BinaryNumbers:
    def __init__(self, data: bytes, byte_order: str, size_bytes: int) -> None:
        self._unread = memoryview(data)
        codes = {"int": "i4", "size": f"i{size_bytes}", "real": "f8"}
        self._types = {kind: np.dtype(byte_order + code) for kind, code in codes.items()}

    def records(self, count: int, *columns: tuple[str, int]) -> list[NDArray[Any]]:
        record = np.dtype([("", self._types[kind], (width,)) for kind, width in columns])
        _check_available(count, len(self._unread) // record.itemsize)
        table = np.frombuffer(self._unread, record, count)
        self._unread = self._unread[table.nbytes :]
        return [
            table[f"f{index}"].astype(np.float64 if kind == "real" else np.int64)
            for index, (kind, _) in enumerate(columns)
        ]

    def left(self, kind: str) -> int:
        return len(self._unread) // self._types[kind].itemsize


def take(numbers: Numbers, kind: str, count: int) -> list[Any]:
    """The next few numbers, as a list."""
    return numbers.records(count, (kind, 1))[0].ravel().tolist()


def parse_numbers(text: bytes) -> NDArray[np.float64]:
    with warnings.catch_warnings(action="error"):  # older NumPy only warns, and stops early
        try:
            return np.fromstring(text.strip(), sep=" ")
        except (ValueError, DeprecationWarning):
            stray = re.search(rb"(?<!\S)(?![-+]?\d*\.?\d*(?:[eE][-+]?\d+)?(?!\S))\S{1,40}", text)
    word = repr(stray[0].decode(errors="replace")) if stray else "other text"
    raise InputError(f"the file has {word} where a number should be")


def as_integers(values: NDArray[Any]) -> NDArray[np.int64]:
    with np.errstate(invalid="ignore"):
        integers = values.astype(np.int64)
    if not np.array_equal(integers, values):
        stray = values[integers != values][0]
        raise InputError(f"the file is damaged: it has {stray} where an integer should be")
    return integers


def leading_records(values: NDArray[np.int64], width: int, header: slice) -> NDArray[np.int64]:
    """The records at the start of `values` that have the same header as the first, as a table.

    The window grows geometrically, so that both long and short runs take linear time.
    """
    available = len(values) // width
    _check_available(1, available)
    table = values[: available * width].reshape(available, width)
    count = 1
    while count < available:
        differs = (table[count : 8 * count, header] != table[0, header]).any(axis=1)
        if differs.any():
            return table[: count + differs.argmax()]
        count += len(differs)
    return table


def _check_available(count: int, available: int) -> None:
    if not 0 <= count <= available:
        raise InputError(
            f"the file is truncated or damaged: it announces {count:,} entries where "
            f"{available:,} are left"
        )
