"""Pictures of a written result. They are a courtesy: a failure costs a note, never the result."""

import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...result import Result
from ..tables import control_rows
from ..vtk import is_field


def draw_all(result: Result, folder: Path) -> None:
    """Runs on one rank."""
    _attempt(_draw_convergence, result, folder / "convergence.png")
    _attempt(_draw_control, result._relaxed or result, folder / "control.png")
    if result._relaxed is not None:
        _attempt(_draw_control, result, folder / "rounded.png")


def _attempt(draw: Callable[[Result, Path], None], result: Result, path: Path) -> None:
    try:
        draw(result, path)
    except ImportError as error:
        _note(path, f"{error.name} is not installed; it comes with the extra 'plot'")
    except Exception as error:
        _note(path, str(error))


def _note(path: Path, reason: str) -> None:
    print(f"Note: {path.name} was not drawn: {reason}. The results are complete.", file=sys.stderr)


def _draw_convergence(result: Result, path: Path) -> None:
    from .charts import draw_convergence

    draw_convergence(result.history, path)


def _draw_control(result: Result, path: Path) -> None:
    axis = result._problem.model._axis
    if axis is not None:
        from .charts import draw_table

        rows = control_rows(result, axis)
        labels = np.zeros(len(rows)) if callable(result.control) else result.active_set[:, 0]
        draw_table(axis, rows, labels, path)
    elif is_field(result.control):
        _render(result, path)


def _render(result: Result, path: Path) -> None:
    """In a child process, because VTK crashes where there is no OpenGL."""
    values = np.asarray(getattr(result._problem.penalty, "values", [])).tolist()
    fields = path.with_name("fields.pvd" if path.stem == "control" else f"{path.stem}.pvd")
    script = Path(__file__).with_name("scene.py")
    child = subprocess.run(
        [sys.executable, "-P", script, fields.absolute(), path.absolute()],
        input=json.dumps(values),
        capture_output=True,
        text=True,
        timeout=600,
    )
    if child.returncode != 0:
        last_line = (child.stderr.strip().splitlines() or ["no message"])[-1]
        raise RuntimeError(f"rendering needs PyVista and OpenGL (EGL or OSMesa): {last_line}")
