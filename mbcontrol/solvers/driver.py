"""The one loop over a solver's stages: record, save, and end with the best control."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from ..basics import activity
from ..basics.checks import Array
from ..errors import Breakdown, NoOutlet, NotConverged
from .certificate import Certificate, certificate_of
from .final_check import Checked, final_check
from .history import History
from .options import Options
from .problem import Problem
from .stage import Stage, Start
from .strategy import stages
from .termination import Termination


class Store(Protocol):
    """Where a solve is saved. Its methods are collective."""

    path: Path

    def save(self, stage: Stage, history: list[dict[str, Any]]) -> None: ...

    def save_start(self, control: Array) -> None:
        """Leave something to resume from, if no stage has been saved."""


@dataclass(frozen=True)
class Outcome:
    """What a solve has found. `message` says why it stopped short, if it did."""

    control: Array
    proof: Certificate
    status: str
    message: str
    history: list[dict[str, Any]]
    notes: dict[str, Any]
    checked: Checked | None


def run(
    problem: Problem,
    options: Options,
    start: Start,
    history: History,
    store: Store | None,
    resources: ExitStack,
) -> Outcome:
    """Collective. Raises NotConverged only if no control at all can be evaluated."""
    termination, status, message = Termination(problem, options.rtol or 1e-8), "converged", ""
    origin = problem.idle if start.control is None else start.control
    finalists: dict[str, Stage] = {}
    checked = None
    try:
        for stage in stages(problem, options, termination, start, len(history.entries), resources):
            finalists = _finalists(finalists, stage)
            if stage.converged and not problem.has_gap:
                termination.consider(stage.control, stage.certify())
            if stage.converged:  # before a line of progress or a checkpoint says so
                checked = _check(problem, termination)
                stage = replace(stage, converged=False) if checked.fault else stage
            if stage.converged and termination.is_short_of_goal():
                stage.notes["rounding_floor"] = termination.proof.gap
            history.record(stage, termination.proof if stage.converged else None)
            if store is not None:
                store.save(stage, history.entries)
            history.print_last()
            size = abs(stage.objective) or 1.0
            activity.advance(stage.estimate / size, termination.goal(stage.objective) / size)
            if checked is not None:
                break
    except Breakdown as failure:
        status, message = failure.status, str(failure)
    except KeyboardInterrupt:
        if store is None:
            raise
        store.save_start(origin)
        status, message = "interrupted", f"stopped by a signal; resume from {store.path}"
    if message:
        checked = None
        try:
            _certify_best(problem, termination, history, finalists, origin)
        except Breakdown:
            if termination.control is None:
                raise NotConverged(message) from None
    assert termination.control is not None
    entries = history.bounded_by(termination.proof)
    # The stationarity belongs to one control, which need not be the last.
    own = [stage.notes for stage in finalists.values() if stage.control is termination.control]
    notes = {"stationarity": own[0]["stationarity"]} if own and "stationarity" in own[0] else {}
    return Outcome(termination.control, termination.proof, status, message, entries, notes, checked)


def _check(problem: Problem, termination: Termination) -> Checked:
    assert termination.control is not None
    checked = final_check(problem, termination.control, termination.proof)
    if checked.fault is not None and checked.fault.is_ill_posed:
        raise NoOutlet(checked.fault.message)
    return checked


def _finalists(earlier: dict[str, Stage], stage: Stage) -> dict[str, Stage]:
    """The stages that may hold the best control. Estimates cannot tell which of them does."""
    return {
        "lowest": min(stage, earlier.get("lowest", stage), key=lambda one: one.objective),
        "surest": min(stage, earlier.get("surest", stage), key=lambda one: one.estimate),
        "closest": min(
            stage, earlier.get("closest", stage), key=lambda one: one.notes.get("violation", 0)
        ),
        "last": stage,
    }


def _certify_best(
    problem: Problem,
    termination: Termination,
    history: History,
    finalists: dict[str, Stage],
    origin: Array,
) -> None:
    if not finalists:
        termination.consider(origin, certificate_of(problem, origin, termination.rtol)[0])
    for stage in {id(stage): stage for stage in finalists.values()}.values():
        termination.consider(stage.control, proof := stage.certify())
        if stage is finalists["last"]:
            history.correct_last(proof)
