"""The keys `sensors` and `readings` of [target]."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..basics.checks import Array
from . import values
from .data import Files, file_table
from .formulas import Formula
from .rows import COMMENT
from .sheets import Sheet
from .tables import Table
from .values import Field

MOST_SENSORS = 10_000
_NAME_COLUMNS = ("name", "sensor", "id", "label")

type Places = dict[str, list[float]]


def read_sensors(target: Table, files: Files) -> Places:
    """Empty after a fault."""
    table, faults = file_table(target, "sensors"), len(target.report)
    if "file" in table and not isinstance(table.entries["file"], list):
        column = table.get("column", values.text)
        places = files.read(table, ["x", "y", "z"], lambda sheet: _places(sheet, column)) or {}
        table.finish()
    else:
        point = values.list_of(values.number)
        places = {values.text(n or "?"): table.get(n, point) or [] for n in table.entries}
        if not places:
            target.fault("sensors", "names no sensor")
    if len(places) > MOST_SENSORS:
        target.fault("sensors", f"has {len(places):,} entries; the limit is {MOST_SENSORS:,}")
    return places if len(target.report) == faults else {}


def _places(sheet: Sheet, column: str | None) -> Places:
    axes = [sheet.column("x")]
    if sheet.find("y") is not None or sheet.find("z") is not None:
        axes += [sheet.column(axis) for axis in "yz" if axis == "y" or sheet.find(axis) is not None]
    points = sheet.numbers(axes).tolist()
    if column is None and len(axes) == len(sheet.named):
        return {f"s{number}": point for number, point in enumerate(points, 1)}
    names = _names(sheet, _name_column(sheet, axes) if column is None else sheet.column(column))
    return dict(zip(names, points, strict=True))


def _name_column(sheet: Sheet, taken: Sequence[int]) -> int:
    found = [k for name in _NAME_COLUMNS if (k := sheet.find(name)) is not None]
    others = found or [k for k in sheet.named if k not in taken]
    if not found and len(others) != 1:
        raise sheet.fault(sheet.header, "call the column with the sensors' names 'name'")
    return others[0]


def _names(sheet: Sheet, column: int) -> list[str]:
    lines: dict[str, int] = {}
    for row, name in zip(sheet.rows, sheet.texts(column), strict=True):
        if not name:
            raise sheet.fault(row, "the sensor has no name", column)
        if name in lines:
            raise sheet.fault(row, f"{name[:40]!r} is in line {lines[name]} too", column)
        if name.startswith(COMMENT):  # a spreadsheet may have quoted or moved it
            cause = f"{name[:40]!r} is a sensor, since its line does not start with {COMMENT!r}"
            warnings.warn(str(sheet.fault(row, cause, column)), stacklevel=1)
        lines[name] = row.line
    return list(lines)


def read_readings(
    target: Table, files: Files, places: Places, *, components: str, timed: bool
) -> dict[str, Field]:
    """A field for each sensor. `components` has a letter for each of a vector's."""
    table, key = file_table(target, "readings"), target.key("readings")
    columns = table.get("column", values.one_or_list(values.text))
    suffixes, formulas = [f"_{axis}" for axis in components] or [""], None
    names = [name + suffix for name in places for suffix in suffixes]
    if not places:
        return {}
    if timed and "column" not in table:
        formulas = [Formula(("t", (curve, 1))) for curve in files.curves(table, names) or ()]
    else:
        wanted = [columns] if isinstance(columns, str) else columns or []
        if wanted and len(wanted) != len(suffixes):
            table.fault("column", f"must name {len(suffixes)}, one for each component")
            return {}

        def take(sheet: Sheet) -> Array:
            return _by_row(sheet, wanted, list(places)) if wanted else _by_column(sheet, names)

        found = files.read(table, wanted or names, take)
        formulas = [] if found is None else [Formula((each,)) for each in found.ravel().tolist()]
    table.finish(["time", "outside"], "readings that do not change in time")
    size = len(suffixes)
    return {
        name: Field(key, formulas[k * size : (k + 1) * size], bool(components))
        for k, name in enumerate(places if formulas else ())
    }


def _by_column(sheet: Sheet, names: list[str]) -> Array:
    columns = [sheet.column(name) for name in names]
    if len(set(columns)) < len(columns):
        raise sheet.fault(sheet.header, "each sensor needs a column of its own")
    if len(sheet.rows) > 1:
        raise sheet.fault(sheet.rows[1], "an equation without time takes one row of readings")
    return sheet.numbers(columns)


def _by_row(sheet: Sheet, wanted: list[str], sensors: list[str]) -> Array:
    columns = [sheet.column(name) for name in wanted]
    axes = [k for axis in "xyz" if (k := sheet.find(axis)) is not None]
    names = _names(sheet, _name_column(sheet, [*columns, *axes]))
    rows = dict(zip(names, sheet.numbers(columns), strict=True))
    for missing in (name for name in sensors if name not in rows):
        raise sheet.fault(sheet.header, f"no row below is for the sensor {missing!r}")
    return np.array([rows[name] for name in sensors])
