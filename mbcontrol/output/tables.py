"""Controls that are tables, as CSV."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ..basics.checks import Array
from ..models.base import Axis
from ..result import Result


def write_control(result: Result, path: Path) -> None:
    """One row for each control point; in time, that is the start of its interval."""
    axis = result._problem.model._axis
    if axis is not None:
        places = axis.places()
        rows = np.column_stack([*map(_tidy, places.values()), control_rows(result, axis)]).tolist()
        _write(path, [*places, *axis.columns], rows)


def write_schedule(result: Result, path: Path) -> None:
    """In time, one row for each stretch over which the control does not change."""
    axis = result._problem.model._axis
    if axis is None or axis.name != "t":
        return write_control(result, path)
    values = result.control
    first = np.flatnonzero(np.append(True, np.diff(values, axis=0).any(axis=1)))
    times = _tidy(result._problem.model._layout().step * np.append(first, len(values)))
    rows = np.column_stack([times[:-1], times[1:], values[first]]).tolist()
    return _write(path, ["start", "end", *axis.columns], rows)


def control_rows(result: Result, axis: Axis) -> Array:
    """The control at the axis's places; a Fourier series is sampled there."""
    if not callable(result.control):
        return result.control
    times = axis.coordinates if axis.times is None else axis.times
    return np.concatenate([result.control(t) for t in times])


def _tidy(coordinates: Array) -> Array:
    """0.15 for 3 × 0.05, without its rounding error."""
    return np.array([float(f"{value:.14g}") for value in coordinates])


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[float]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([[_as_text(name) for name in header], *rows])


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a user's name as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
