"""A result's folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._parallel import on_root, rest
from ..result import Result
from .folders import replacing
from .pictures import draw_all
from .summary import stored_status, summarise, write_summary
from .tables import write_control, write_schedule
from .vtk import write_fields


def write_result(result: Result, folder: Path, plot: bool, extra: Mapping[str, Any]) -> Path:
    """Collective."""
    comm = result._problem.model.comm
    summary = summarise(result, extra)
    doing = f"cannot write to the folder {folder}"
    earlier = on_root(comm, lambda: stored_status(folder), doing)
    if result.status != "converged" and earlier == "converged":
        folder = folder / "failed"
    with replacing(folder, comm) as draft:
        relaxed = result._relaxed or result
        write_fields(relaxed, draft, "fields")
        on_root(comm, lambda: write_control(relaxed, draft / "control.csv"), doing)
        if result is not relaxed:
            write_fields(result, draft, "rounded")
            on_root(comm, lambda: write_schedule(result, draft / "schedule.csv"), doing)
        on_root(comm, lambda: write_summary(summary, draft), doing)
    if plot:
        if comm.rank == 0:
            draw_all(result, folder)
        rest(comm)
    return folder
