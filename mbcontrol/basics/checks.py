"""Checks of plain arguments, with messages that name the argument."""

import numbers
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

type Array = NDArray[np.float64]

EPSILON = float(np.finfo(float).eps)


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """A finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not np.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        wanted = "zero or positive" if or_zero else "positive"
        raise InputError(f"{name} must be {wanted} and finite, not {value}")
    return number


def count(value: Any, name: str, *, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def real_array(values: Any, name: str, *, allow_infinite: bool = False) -> Array:
    """A copy of the values as a float array without NaN."""
    if _holds_ufl(values):  # NumPy would index it without end
        raise InputError(f"{name} must be numbers, not a Function or a UFL expression")
    check_unmasked(values, name)
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers, in lists of equal length") from None
    if np.isnan(array).any():
        raise InputError(f"{name} must not contain NaN")
    if not allow_infinite and np.isinf(array).any():
        raise InputError(f"{name} must be finite")
    return array


def check_unmasked(values: Any, name: str) -> None:
    """NumPy drops the mask when it converts an array, and what was hidden would count."""
    if isinstance(values, (list, tuple)):
        for part in values:
            check_unmasked(part, name)
    elif isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(
            f"{name} has masked entries: fill them, and give a target the weight 0 where it is "
            "missing"
        )


def _holds_ufl(values: Any) -> bool:
    if isinstance(values, (list, tuple)):
        return any(map(_holds_ufl, values))
    return hasattr(values, "ufl_shape")


def file_path(value: Any, name: str) -> Path:
    if not isinstance(value, (str, os.PathLike)):
        raise InputError(f"{name} must be a path, not {value!r}")
    return Path(value)


def one_of(value: Any, choices: Any, name: str) -> Any:
    """The value, if it is one of the choices."""
    if value not in list(choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
