"""What DOLFINx's Python objects do not offer."""

from collections.abc import Callable
from typing import Any


def compiled_part(wrapper: Any) -> Any:
    """The C++ object behind a mesh, a space, a vector or the like."""
    return wrapper._cpp_object  # noqa: SLF001


def attached[T](owner: Any, name: str, make: Callable[[], T]) -> T:
    """A value that is made once and lives as long as a DOLFINx object. It must not refer to it."""
    values = vars(owner).setdefault("_mbcontrol", {})
    if name not in values:
        values[name] = make()
    return values[name]
