"""The faults of a case file, gathered so that they can be shown together."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError

_MOST_SHOWN = 100


class Report:
    """All ranks must note the same faults."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._faults: dict[str, None] = {}  # an ordered set

    def __len__(self) -> int:
        return len(self._faults)

    def add(self, key: str, fault: str) -> None:
        self._faults[f"{key}: {fault}"] = None

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Note an InputError under the key, and go on after the block."""
        try:
            yield
        except InputError as error:
            self.add(key, str(error))

    def raise_if_any(self) -> None:
        if not self._faults:
            return
        lines = list(self._faults)[:_MOST_SHOWN]
        if len(self) > _MOST_SHOWN:
            lines.append(f"and {len(self) - _MOST_SHOWN:,} more")
        heading = f"{self._path} has {len(self):,} error{'s' * (len(self) > 1)}:"
        raise InputError("\n  ".join([heading, *lines]))
