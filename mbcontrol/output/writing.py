"""A result's folder."""

import itertools
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..basics import activity
from ..basics.checks import count
from ..basics.parallel import on_root, rest, shared_errors
from ..basics.signals import deferred_signals
from ..controls.layout import ControlLayout
from ..errors import InputError
from ..models.abilities import HasSensors
from ..models.base import Model
from ..solvers.record import Record
from . import ledger
from .folders import cannot_write, check_free, locked, replacing
from .pictures import draw_all
from .summary import stored_status, summarise, write_summary
from .tables import write_control, write_schedule, write_sensors
from .vtk import field_files, write_fields

_WHOLE = ("converged", "evaluated")  # the statuses of results that a failed one must not replace


@dataclass(frozen=True)
class Wanted:
    """The arguments of `Result.write` that say what is written."""

    plot: bool = False
    fields: bool = True
    every: int = 1

    def __post_init__(self) -> None:
        count(self.every, "every")
        if not isinstance(self.fields, (bool, np.bool_)):
            raise InputError(f"fields must be True or False, not {self.fields!r}")


def result_files(model: Model, wanted: Wanted, *, rounded: bool) -> list[str]:
    """The files that a result of this model will be written to."""
    layout = model.control_layout
    has_table = not isinstance(layout, ControlLayout) or layout.is_table
    plot = bool(wanted.plot)
    names = ["summary.json"] + ["convergence.png"] * plot
    parts = [("fields", "control.csv", "control.png"), ("rounded", "schedule.csv", "rounded.png")]
    for fields, table, picture in parts[: 1 + rounded]:
        names += field_files(model, fields, wanted.every) if wanted.fields else []
        names += [table] * has_table + [picture] * plot
    if isinstance(model, HasSensors) and model.has_sensors():
        names += ["sensors.csv", "rounded_sensors.csv"][: 1 + rounded]
    return names


def write_record(result: Record, folder: Path, wanted: Wanted, extra: Mapping[str, Any]) -> Path:
    """Collective."""
    activity.begin("writing")
    model = result.problem.model
    comm, summary = model.comm, summarise(result, extra)
    names = result_files(model, wanted, rounded=result.relaxed is not None)
    with deferred_signals(), locked(folder, comm):
        if result.status in _WHOLE:
            return _write(result, summary, folder, names, wanted)
        place = on_root(comm, lambda: _place_for_failure(folder, names), cannot_write(folder))
        with locked(place, comm):
            return _write(result, summary, place, names, wanted)


def _place_for_failure(folder: Path, names: Sequence[str]) -> Path:
    """The folder, or if it holds a converged result, a subfolder where nothing is in the way."""
    others = (folder / f"failed-{number}" for number in itertools.count(2))
    place, places = folder, itertools.chain([folder / "failed"], others)
    while stored_status(place) in _WHOLE or not (place == folder or _is_free(place, names)):
        place = next(places)
    return place


def _is_free(folder: Path, names: Sequence[str]) -> bool:
    if not folder.is_dir():
        return not os.path.lexists(folder)
    with suppress(InputError):
        ledger.check_free(folder, names, ledger.owned(folder))
        return True
    return False


def _write(
    result: Record, summary: dict[str, Any], folder: Path, names: Sequence[str], wanted: Wanted
) -> Path:
    comm, doing = result.problem.model.comm, cannot_write(folder)
    relaxed = result.relaxed or result
    layout = result.problem.layout
    table = layout.table() if layout.is_table else None
    check_free(folder, names, comm)
    with replacing(folder, comm) as draft:
        if wanted.fields:
            write_fields(relaxed, draft, "fields", wanted.every, doing)
        if wanted.fields and result is not relaxed:
            write_fields(result, draft, "rounded", wanted.every, doing)
        with shared_errors(comm, doing):
            if comm.rank == 0:
                if table is not None:
                    write_control(relaxed, table, draft / "control.csv")
                if table is not None and result is not relaxed:
                    write_schedule(result, table, draft / "schedule.csv")
                if relaxed.observation.readings is not None:
                    write_sensors(relaxed.observation.readings, draft / "sensors.csv")
                if result.observation.readings is not None and result is not relaxed:
                    write_sensors(result.observation.readings, draft / "rounded_sensors.csv")
                write_summary(summary, draft)
    if wanted.plot:  # only now, so that a slow or failing picture cannot cost the result
        pictures = draw_all(result)
        with shared_errors(comm, f"the results are in {folder}, but a picture cannot be written"):
            try:
                for name, picture in pictures:
                    ledger.add(folder, name, picture)
            finally:
                rest(comm)
    return folder
