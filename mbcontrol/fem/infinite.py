"""Reading fields that may be infinite, as bounds may, through code that takes only finite ones."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import FloatValue

from ..basics.checks import Array
from .supported import functions_in
from .symbolic import assign, comm_of, copy_of, terminals, value_of
from .trajectory import Trajectory

# The first stands for infinity, and stays above the second when it is interpolated or scaled.
_HUGE, _BEYOND = 1e250, 1e200


def read_bound(read: Callable[[Any], Array], data: Any, name: str) -> Array:
    """Collective."""
    values = read(_capped(data, name))
    return np.where(np.abs(values) > _BEYOND, np.copysign(np.inf, values), values)


def _capped(data: Any, name: str) -> Any:
    if isinstance(data, (list, tuple)):
        return [_capped(part, name) for part in data]
    if isinstance(data, ufl.core.expr.Expr):
        return _capped_ufl(data, name)
    if isinstance(data, Trajectory):
        return replace(data, values=_capped(data.values, name))
    if isinstance(data, (float, np.floating, np.ndarray)):
        return np.clip(data, -_HUGE, _HUGE) if np.asarray(data).dtype.kind == "f" else data
    if not callable(data) or hasattr(data, "function_space"):
        return data
    # The wrapper keeps the signature, which says whether it takes the time.
    return functools.wraps(data)(lambda *arguments: _capped(data(*arguments), name))


def _capped_ufl(data: Any, name: str) -> Any:
    functions_in(data, name)
    numbers = (each for each in extract_type(data, FloatValue) if np.isinf(float(each)))
    stand_ins = {each: ufl.as_ufl(float(np.copysign(_HUGE, float(each)))) for each in numbers}
    for terminal in terminals(data):
        values = value_of(terminal)
        if comm_of(terminal).allreduce(bool(np.isinf(values).any())):
            stand_ins[terminal] = copy_of(terminal)
            assign(stand_ins[terminal], np.clip(values, -_HUGE, _HUGE))
    return ufl.replace(data, stand_ins) if stand_ins else data
