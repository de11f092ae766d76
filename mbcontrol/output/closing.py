"""A result as text: the lines with which the command and the demos end."""

from ..solvers.record import Record


def closing_lines(result: Record) -> list[str]:
    """The objective, the gap and the constraints, before any rounding too; then the errors."""
    if (relaxed := result.relaxed) is None:
        lines = _objective_lines(result.status, result)
    else:
        title = "relaxed" if relaxed.status == "converged" else relaxed.status
        own = "rounded" if result.status == relaxed.status else f"rounded, {result.status}"
        lines = _objective_lines(title, relaxed) + _objective_lines(own, result)
    return lines + _tracking_lines(result) + estimate_lines(result)


def estimate_lines(result: Record) -> list[str]:
    """None unless the error of its mesh, or that of the relaxed result, has been estimated."""
    if not result.estimates:
        return [] if result.relaxed is None else estimate_lines(result.relaxed)
    (estimate,), lines = result.estimates, []
    if adaptation := result.details.get("adaptation"):
        last, solves = adaptation["levels"][-1], len(adaptation["levels"])
        steps = f" and {last['steps']:,} steps" * bool(last["steps"])
        lines.append(
            f"Solve {solves} has {last['cells']:,} cells{steps}. Its objective is "
            f"{result.objective:.9g}, and corrected by the estimate {estimate.corrected:.9g}."
        )
    return [*lines, str(estimate)]


def _objective_lines(title: str, result: Record) -> list[str]:
    bound = "" if result.gap is None else f", at most {result.gap:.1e} above the optimum"
    if bound and "rounding_floor" in result.details:
        bound += " (round-off, not rtol, set this gap)"
    return [f"{title}: objective {result.objective:.12g}{bound}", *constraint_lines(result)]


def _tracking_lines(result: Record) -> list[str]:
    error, lines = result.details.get("tracking_error", {}), []
    subject = "The state" if result.relaxed is None else "With the rounded control, the state"
    for aim, sizes in (("target", error), ("final target", error.get("final"))):
        if sizes:
            idle = sizes["uncontrolled"]
            before = f"; without control by {idle['rms']:.3g} and {idle['max']:.3g}" if idle else ""
            lines.append(
                f"{subject} misses its {aim} by {sizes['rms']:.3g} in the root mean square and "
                f"{sizes['max']:.3g} at most{before}."
            )
    return lines


def constraint_lines(result: Record) -> list[str]:
    lines = []
    for number, each in enumerate(result.details.get("constraints", ()), 1):
        what = f"budget at {each['value']:.7g}" if each["type"] == "budget" else "state bounds"
        lines.append(f"  constraint[{number}]: {what}, violation {each['violation']:.3g}")
    return lines
