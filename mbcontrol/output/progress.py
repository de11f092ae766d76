"""Signs of life on standard error: a bar on a terminal, and otherwise a plain line now and then."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from mpi4py import MPI

from ..basics.activity import listening
from ..basics.text import printable

_SECONDS = 5.0  # between the lines of a log


class Status:
    """The listener that remembers."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._began, self._subject = say, time.monotonic(), ""
        self._task, self._errors = "setting up", (0.0, 0.0)

    def begin(self, task: str, subject: str) -> None:
        self._task, self._errors = task, (0.0, 0.0)
        if subject and subject != self._subject:
            self._subject = subject
            self._say(f"{task.capitalize()} {printable(subject)}")

    def advance(self, error: float, goal: float) -> None:
        if self._task.startswith("solving") and 0 < goal < math.inf and 0 <= error < math.inf:
            self._errors = max(error, goal), goal

    def text(self) -> str:
        error, goal = self._errors
        gap = f", relative gap {error:.0e} of {goal:.0e}" if goal else ""
        return f"{time.monotonic() - self._began:4.0f} s  {self._task}{gap}"

    def fraction(self) -> float | None:
        """Of the digits that are wanted; None if the task has no measure."""
        error, goal = self._errors
        return max(math.log(error) / math.log(goal), 0.0) if 0 < goal < 1 else None


@contextmanager
def shown_progress(comm: MPI.Comm) -> Iterator[None]:
    """Collective. Rank 0 speaks."""
    status = Status(_say if comm.rank == 0 else lambda _: None)
    with ExitStack() as stack:
        stack.enter_context(listening(status))
        if comm.size == 1 and sys.stderr.isatty():
            stack.enter_context(_bar(status))
        elif comm.rank == 0:
            stack.enter_context(_lines(status))
        yield


def _say(text: str) -> None:
    with suppress(OSError, ValueError):  # a closed log must not end a solve
        sys.stderr.write(text + "\n")
        sys.stderr.flush()


@contextmanager
def _lines(status: Status) -> Iterator[None]:
    done = threading.Event()

    def tick() -> None:
        while not done.wait(_SECONDS):
            _say(status.text())

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def _bar(status: Status) -> Iterator[None]:
    from rich.columns import Columns
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.text import Text

    def picture() -> Columns:
        fraction = status.fraction()
        bar = ProgressBar(1, fraction or 0, width=24, pulse=fraction is None)
        return Columns([bar, Text(status.text())])

    console = Console(stderr=True, soft_wrap=True, markup=False, highlight=False)
    # Output that goes to a file must stay there, and not be drawn above the bar.
    shared = sys.stdout.isatty()
    with Live(console=console, get_renderable=picture, transient=True, redirect_stdout=shared):
        console.show_cursor()  # a second signal ends the process, and would leave it hidden
        yield
