"""Pictures of a written result. They are a courtesy: one that fails costs only a note."""

import io
import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ...basics.signals import is_signalled
from ...solvers.record import Record
from ..tables import Table, control_rows


def draw_all(result: Record, table: Table | None, folder: Path) -> Iterator[tuple[str, bytes]]:
    """The name and the PNG of each picture, until a signal comes. Runs on one rank."""
    painters: dict[str, Callable[[], bytes | None]] = {
        "convergence.png": lambda: _draw_convergence(result),
        "control.png": lambda: _draw_control(
            result.relaxed or result, table, folder / "fields.pvd"
        ),
    }
    if result.relaxed is not None:
        painters["rounded.png"] = lambda: _draw_control(result, table, folder / "rounded.pvd")
    for name, paint in painters.items():
        if not is_signalled() and (picture := _attempt(paint, name)):
            yield name, picture


def _attempt(paint: Callable[[], bytes | None], name: str) -> bytes | None:
    try:
        return paint()
    except ImportError as error:
        reason = f"{error.name} is not installed; it comes with the extra 'plot'"
    except Exception as error:
        reason = "interrupted" if is_signalled() else str(error)
    print(f"Note: {name} was not drawn: {reason}. The results are complete.", file=sys.stderr)
    return None


def _draw_convergence(result: Record) -> bytes:
    from .charts import draw_convergence

    draw_convergence(result.history, picture := io.BytesIO())
    return picture.getvalue()


def _draw_control(result: Record, table: Table | None, fields: Path) -> bytes | None:
    if table is None:
        return _render(result, fields)
    from .charts import draw_table

    layout, rows = result.problem.layout, control_rows(result)
    labels = np.zeros(len(rows)) if layout.kind == "coefficients" else result.active_set[:, 0]
    draw_table(table, layout.names or [], rows, labels, picture := io.BytesIO())
    return picture.getvalue()


def _render(result: Record, fields: Path) -> bytes:
    """In a child process, because VTK crashes where there is no OpenGL."""
    values = np.asarray(getattr(result.problem.penalty, "values", [])).tolist()
    script = Path(__file__).with_name("scene.py")
    child = subprocess.run(
        [sys.executable, "-P", script, fields.absolute()],
        input=json.dumps(values).encode(),
        capture_output=True,
        timeout=600,
    )
    if child.returncode != 0:
        last_line = (child.stderr.decode(errors="replace").strip().splitlines() or ["no message"])[
            -1
        ]
        raise RuntimeError(f"rendering needs PyVista and OpenGL (EGL or OSMesa): {last_line}")
    return child.stdout
