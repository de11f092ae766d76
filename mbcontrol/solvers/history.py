"""The history of a solve, and its lines of progress."""

from typing import Any

from .certificate import Certificate
from .problem import Problem
from .stage import Stage


class History:
    """While the solve runs, its entries have an `estimate` and no `gap`."""

    def __init__(self, problem: Problem, *, verbose: bool) -> None:
        self.entries: list[dict[str, Any]] = []
        self._problem = problem
        self._prints = verbose and problem.model.comm.rank == 0

    def record(self, stage: Stage, proof: Certificate | None) -> None:
        """Collective."""
        entry = {
            "gamma": float(stage.gamma),
            "krylov": stage.krylov,
            "off_set": self._problem.off_set(stage.control),
            "objective": float((proof or stage).objective),
            "gap": proof and proof.gap,
            **({"estimate": float(stage.estimate)} if self._problem.has_gap else {}),
            **stage.notes,
        }
        self.entries.append(entry)

    def correct_last(self, proof: Certificate) -> None:
        self.entries[-1] |= {"objective": proof.objective, "gap": proof.gap}

    def print_last(self) -> None:
        if self._prints:
            print(_line(self.entries[-1]), flush=True)

    def bounded_by(self, final: Certificate) -> list[dict[str, Any]]:
        """The entries, each with a gap that is a bound on |its objective − the minimum|.

        The final certificate encloses the minimum, and so proves or corrects each estimate.
        """
        if final.gap is None:
            return self.entries
        low, high = final.objective - final.gap, final.objective + final.floor

        def gap(entry: dict[str, Any]) -> float:
            if entry["gap"] is not None and "estimate" in entry:
                return float(entry["gap"])
            claim = entry.get("estimate", entry["gap"])  # older checkpoints call it the gap
            return float(max(claim, entry["objective"] - low, high - entry["objective"]))

        return [entry | {"gap": gap(entry)} for entry in self.entries]


def _line(entry: dict[str, Any]) -> str:
    if "iterations" in entry and entry.get("solver") != "direct":
        words = [f"iteration {entry['iterations']:6d}"]
    else:
        steps = entry["krylov"]
        newton = f"Newton {len(steps):2d}" if steps or entry["gamma"] else "crossover"
        words = [
            f"gamma {entry['gamma']:.1e}",
            "interior " if "phase" in entry else newton,
            f"Krylov {sum(steps):4d}",
        ]
    words += [f"off set {entry['off_set']:6d}", f"objective {entry['objective']:.9e}"]
    error = next(key for key in ("gap", "estimate", "stationarity") if entry.get(key) is not None)
    words.append(f"{error} {entry[error]:.1e}")
    if "violation" in entry:
        words.append(f"violation {entry['violation']:.1e}")
    if "rounding_floor" in entry:
        words.append("(round-off allows no less)")
    return "  ".join(words)
