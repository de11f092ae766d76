"""Controls that are tables, and the values at sensors, as CSV."""

import csv
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from ..basics.checks import Array
from ..objectives.shown_observation import Readings
from ..solvers.record import Record

type Table = dict[str, Array]  # the time and the place of each row, by name


def write_control(result: Record, table: Table, path: Path) -> None:
    """One row for each control point; in time, that is the start of its interval."""
    rows = np.column_stack([*map(_tidy, table.values()), control_rows(result)]).tolist()
    _write(path, [*table, *(result.problem.layout.names or ())], rows)


def write_schedule(result: Record, table: Table, path: Path) -> None:
    """In time, one row for each stretch over which the control does not change."""
    layout, values = result.problem.layout, control_rows(result)
    if layout.times is None or layout.places > 1:
        return write_control(result, table, path)
    first = np.flatnonzero(np.append(True, np.diff(values, axis=0).any(axis=1)))
    times = _tidy(layout.times[np.append(first, len(values))])
    rows = np.column_stack([times[:-1], times[1:], values[first]]).tolist()
    return _write(path, ["start", "end", *(layout.names or ())], rows)


def write_sensors(readings: Readings, path: Path) -> None:
    """A row for each time. A final target has a value only in the last."""
    times, count = readings.times, readings.achieved.shape[2]
    columns = [("t", _tidy(times).tolist())] if times.any() else []
    for k, name in enumerate(readings.names):
        for c, label in enumerate(component_names(name, count, "_")):
            columns.append((label, readings.achieved[:, k, c].tolist()))
            if readings.wanted is not None:
                columns.append((f"{label}_target", readings.wanted[:, k, c].tolist()))
            if readings.final is not None:
                final = [None] * (len(times) - 1) + [float(readings.final[k, c])]
                columns.append((f"{label}_final_target", final))
    header, cells = zip(*columns, strict=True)
    _write(path, header, zip(*cells, strict=True))


def component_names(name: str, count: int, joint: str) -> list[str]:
    marks = "xyz"[:count] if count <= 3 else range(1, count + 1)
    return [f"{name}{joint}{mark}" for mark in marks] if count > 1 else [name]


def control_rows(result: Record) -> Array:
    """The control in the table's rows; a Fourier series is sampled there."""
    layout = result.problem.layout
    if layout.kind != "coefficients" or layout.times is None:
        return result.control
    return np.concatenate([result.control(t) for t in layout.times[:-1]])


def _tidy(coordinates: Array) -> Array:
    """0.15 for 3 × 0.05, without its round-off."""
    return np.array([float(f"{value:.14g}") for value in coordinates])


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[float]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([distinct([_as_text(name) for name in header]), *rows])


def distinct(names: Sequence[str]) -> list[str]:
    """An actuator may be called t, or like another: it becomes t_2, unless that is taken too."""
    found: dict[str, None] = {}
    for name in names:
        numbered = (f"{name}_{number}" for number in itertools.count(2))
        free = (other for other in numbered if other not in found and other not in names)
        found[next(free) if name in found else name] = None
    return list(found)


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a user's name as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
