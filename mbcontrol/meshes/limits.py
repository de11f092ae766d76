"""Limits on the size of a mesh, applied before memory is spent on it."""

from ..basics.runtime import memory
from ..errors import InputError

# Less than reading takes, and far less than a solve: what is refused could not have been used.
BYTES_PER_ITEM = 400
BYTES_PER_FILE_BYTE = 4


def check_count(count: int, items: str) -> None:
    """Refuse a number of nodes or elements that cannot fit."""
    available = memory()
    if count * BYTES_PER_ITEM > available:
        raise InputError(
            f"the file claims {count:,} {items}, but {available / 2**30:.1f} GiB of memory hold "
            f"at most {available // BYTES_PER_ITEM:,}. Use a coarser mesh or a larger machine"
        )


def largest_file() -> int:
    """The most bytes that a file, or the arrays unpacked from it, may have."""
    return memory() // BYTES_PER_FILE_BYTE
