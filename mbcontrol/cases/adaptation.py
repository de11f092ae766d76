"""The section [adapt]."""

from functools import partial
from typing import Any

import numpy as np

from ..basics.checks import Array
from ..errors import InputError
from . import values
from .tables import Table
from .values import Field


def read_adapt(table: Table) -> dict[str, Any]:
    """The keywords for `adapt`."""
    found: dict[str, Any] = {
        "rtol": table.get("rtol", values.positive),
        "max_unknowns": table.get("max_unknowns", values.whole(1)),
    }
    if field := table.field("boundary", vector=True):
        found["boundary"] = partial(_projected, field)
    table.finish()
    return {key: value for key, value in found.items() if value is not None}


def _projected(field: Field, x: Array) -> Array:
    try:
        return field(x) if field.formulas else np.zeros((0, 0))
    except InputError as error:
        raise InputError(f"{field.key}: {error}") from None
