"""The exception tree. In a parallel run each of these is raised on every rank."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .result import Result


class Error(Exception):
    """Base of all errors that mbcontrol raises."""


class InputError(Error, ValueError):
    """The problem, a file or an option is not valid. The message names the cause."""


class MissingExtra(Error, ModuleNotFoundError):
    """An optional dependency is not installed. The message names the extra that brings it."""


class OtherProblem(InputError):
    """A checkpoint does not belong to the problem that is to be resumed."""


class NoOutlet(InputError):
    """A control lets a net flow into a closed body, so that the state equation has no solution."""


class NotConverged(Error, RuntimeError):
    """A solve stopped short of its tolerance.

    Attributes:
        result: The best one found; its `status` names the reason. None where the failure
            happened outside `solve`, or before the first control was evaluated.
    """

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


class Breakdown(NotConverged):
    """Raised inside a solver or a model; `solve` attaches the last good result."""

    def __init__(self, status: str, message: str = "") -> None:
        super().__init__(message or status)
        self.status = status
        self.args = (status, message)  # so that it can be sent to other ranks

    def __str__(self) -> str:
        return str(self.args[1] or self.status)


def unless_model_fails[T](evaluate: Callable[..., T], *trial: Any) -> T | None:
    """For a trial control, at which the state equation may have no solution."""
    try:
        return evaluate(*trial)
    except Breakdown as failure:
        if failure.status != "model_failed":
            raise
        return None
