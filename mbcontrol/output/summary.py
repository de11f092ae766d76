"""summary.json."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..basics.stack import versions
from ..errors import InputError
from ..models.abilities import OnMesh
from ..solvers.record import Record

FORMAT = 1


def summarise(result: Record, extra: Mapping[str, Any]) -> dict[str, Any]:
    """Collective."""
    model, status, rounding = result.problem.model, result.status, {}
    if result.relaxed is not None:
        figures = {
            "status": status,
            "objective": result.objective,
            "gap": result.gap,
            "off_set": result.off_set,
        }
        result, rounding = result.relaxed, {"rounded": figures | _details(result)}
    layout = result.problem.layout
    controls = layout.places * layout.rounds * model.components
    summary = {
        "format": FORMAT,
        "status": status,
        "objective": result.objective,
        "gap": result.gap,
        "gamma": result.gamma,
        "off_set": result.off_set,
        "unknowns": 2 * model.state_unknowns() if isinstance(model, OnMesh) else controls,
        "ranks": model.comm.size,
        "seconds": result.seconds,
        **_details(result),
        **rounding,
        "history": result.history,
        "versions": versions(),
    }
    if clashes := sorted(set(summary) & set(extra)):
        raise InputError(f"extra must not replace the summary's own {', '.join(clashes)}")
    return _plain({**summary, **extra})


def _details(result: Record) -> dict[str, Any]:
    return result.details | (
        {"estimate": result.estimates[0].figures()} if result.estimates else {}
    )


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")


def stored_status(folder: Path) -> str | None:
    """The status of the result in a folder, or None if it holds none."""
    path = folder / "summary.json"
    try:
        return str(json.loads(path.read_bytes())["status"]) if path.is_file() else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _plain(value: Any) -> Any:
    """Strict JSON has no infinity, and knows nothing of NumPy."""
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, (np.ndarray, np.generic)):
        return _plain(value.tolist())
    if isinstance(value, (list, tuple)):
        return [_plain(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, (str, int, type(None))) else str(value)
