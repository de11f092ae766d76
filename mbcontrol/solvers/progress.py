"""The history of a solve, and its lines of progress."""

from typing import Any

from .problem import Problem
from .stage import Stage


class History:
    def __init__(self, problem: Problem, *, verbose: bool) -> None:
        self.entries: list[dict[str, Any]] = []
        self._problem = problem
        self._prints = verbose and problem.model.comm.rank == 0

    def record(self, stage: Stage) -> None:
        """Collective."""
        entry = {
            "gamma": float(stage.gamma),
            "krylov": stage.krylov,
            "off_set": self._problem.off_set(stage.control),
            "objective": float(stage.objective),
            "gap": stage.gap,
            **stage.notes,
        }
        self.entries.append(entry)

    def print_last(self) -> None:
        if self._prints:
            print(_line(self.entries[-1]), flush=True)


def _line(entry: dict[str, Any]) -> str:
    if "iterations" in entry:
        words = [f"iteration {entry['iterations']:6d}"]
    else:
        steps = entry["krylov"]
        words = [
            f"gamma {entry['gamma']:.1e}",
            f"Newton {len(steps):2d}",
            f"Krylov {sum(steps):4d}",
        ]
    words += [f"off set {entry['off_set']:6d}", f"objective {entry['objective']:.9e}"]
    error = "stationarity" if entry["gap"] is None else "gap"
    words.append(f"{error} {entry[error]:.1e}")
    return "  ".join(words)
