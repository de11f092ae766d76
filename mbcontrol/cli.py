"""The command `mbcontrol`. Every rank runs it, and rank 0 speaks."""

import argparse
import io
import json
import os
import shlex
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from .errors import Error, InputError, NotConverged

if TYPE_CHECKING:
    from .result import Result

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
_EXAMPLES = resources.files(__package__) / "io" / "cases" / "examples"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _complain(
                "warning: " + " ".join(str(message).split())
            )
            flags = _parse(arguments)
            return int(flags.run(flags) or 0)
    except SystemExit as stop:  # from argparse
        return int(stop.code or 0)
    except InputError as error:
        _complain(f"error: {error}")
        return BAD_INPUT
    except ModuleNotFoundError as error:
        if error.name not in ("mpi4py", "dolfinx", "petsc4py", "basix", "ufl"):
            raise
        print(f"error: {error}. Install mbcontrol with its extra 'fenicsx'", file=sys.stderr)
        return BAD_INPUT
    except NotConverged as error:
        _complain(f"not converged: {error}")
        return NOT_CONVERGED
    except KeyboardInterrupt:
        _complain("interrupted before the solve began. To resume, run the same command again")
        return INTERRUPTED


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="mbcontrol", description="Optimal control with multibang and switching structure."
    )
    parser.add_argument("--version", action="store_true", help="show the stack's versions")
    parser.set_defaults(run=None)
    commands = parser.add_subparsers(title="commands")

    def command(name: str, run: Callable[..., int | None]) -> argparse.ArgumentParser:
        flags = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
        flags.set_defaults(run=run)
        return flags

    mesh = command("mesh", _mesh)
    mesh.add_argument("file", type=Path, metavar="FILE", help="in Gmsh MSH, XDMF or VTU format")
    mesh.add_argument("--json", action="store_true", help="print JSON")
    example = command("example", _example)
    names = sorted(each.name.removesuffix(".toml") for each in _EXAMPLES.iterdir())
    example.add_argument("name", choices=names, metavar="NAME", help=", ".join(names))
    example.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="its folder")
    solve = command("solve", _solve)
    solve.add_argument("case", type=Path, metavar="CASE.toml")
    solve.add_argument("--out", type=Path, required=True, metavar="DIR", help="the output folder")
    solve.add_argument("--resume", action="store_true", help="continue from DIR/checkpoint")
    solve.add_argument("--no-plot", dest="plot", action="store_false", help="draw no pictures")
    solve.add_argument("--quiet", action="store_true", help="print only warnings and errors")

    with ExitStack() as muted:
        if _world().rank > 0:
            muted.enter_context(redirect_stdout(io.StringIO()))
            muted.enter_context(redirect_stderr(io.StringIO()))
        flags = parser.parse_args(arguments)
        if flags.version:
            flags.run = _version
        elif flags.run is None:
            parser.error("give a command: mesh, example or solve")
    return flags


def _version(_: argparse.Namespace) -> None:
    from .io.summary import versions

    _say("\n".join(f"{name} {version}" for name, version in versions().items()))


def _mesh(flags: argparse.Namespace) -> None:
    """Describe a mesh and list its groups."""
    from .io.meshes import read_mesh

    with _deferred_signals() as stop_if_signalled:
        facts = read_mesh(flags.file).describe()
        stop_if_signalled()
    if flags.json:
        _say(json.dumps(facts, indent=2))
        return
    _say(
        f"{flags.file}: dimension {facts['dimension']}, {facts['vertices']:,} vertices, "
        f"{facts['cells']:,} cells, measure {facts['measure']:.6g}"
    )
    _say("number  dimension       measure  name" if facts["groups"] else "It has no groups.")
    for group in facts["groups"]:
        row = "{tag:>6}  {dimension:>9}  {measure:>12.6g}".format_map(group)
        _say(f"{row}  {group['name'] or '(none)'}")


def _example(flags: argparse.Namespace) -> None:
    """Write a commented case file, NAME.toml."""
    from ._parallel import on_root

    path = flags.out / f"{flags.name}.toml"

    def write() -> None:
        flags.out.mkdir(parents=True, exist_ok=True)
        if os.path.lexists(path):
            raise InputError(f"{path} exists already. Move it, or choose a folder with --out")
        with path.open("xb") as file:
            file.write((_EXAMPLES / path.name).read_bytes())

    on_root(_world(), write, f"cannot write {path}")
    _say(f"Wrote {path}. Solve it with: mbcontrol solve {shlex.quote(str(path))} --out results")


def _solve(flags: argparse.Namespace) -> int:
    """Solve a case file, and write the results for ParaView."""
    comm, checkpoint = _world(), flags.out / "checkpoint"
    with _deferred_signals() as stop_if_signalled:
        from ._parallel import on_root
        from .io.cases.job import Job
        from .io.folders import check_writable

        check_writable(flags.out, comm)
        if flags.resume and not on_root(comm, checkpoint.exists, f"cannot read {checkpoint}"):
            raise InputError(f"there is no {checkpoint} to resume from. Leave out --resume")
        try:
            job = Job.read(flags.case, comm)
        except InputError:
            stop_if_signalled()  # Ctrl-C also ends the form compiler, which is no fault of the case
            raise
        with job.model:
            start = None if flags.resume else job.coarse_start(stop_if_signalled)
            stop_if_signalled()
            try:
                result = job.solve(
                    start=start, checkpoint=checkpoint, resume=flags.resume, verbose=not flags.quiet
                )
            except NotConverged as error:
                if error.result is None:
                    raise
                return _stopped(error.result, str(error), flags, job.inputs)
            if job.case.rounding is not None:
                relaxed = result
                try:
                    result = relaxed.round(**job.case.rounding)
                except Error as error:
                    folder = _write(relaxed, flags, job.inputs)
                    _complain(f"error: rounding: {error}\nThe relaxed result is in {folder}")
                    return BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED
                _announce(flags, "relaxed", relaxed)
            folder = _write(result, flags, job.inputs)
            _announce(flags, "converged" if job.case.rounding is None else "rounded", result)
            if not flags.quiet:
                _say(f"The results are in {folder}")
    return 0


def _stopped(result: "Result", why: str, flags: argparse.Namespace, inputs: Any) -> int:
    where = f"The last good result is in {_write(result, flags, inputs)}"
    if result.status == "interrupted":
        _complain(f"interrupted. {where}. To resume, run the same command with --resume")
        return INTERRUPTED
    _complain(f"not converged: {why}\n{where}")
    return NOT_CONVERGED


def _write(result: "Result", flags: argparse.Namespace, inputs: Any) -> Path:
    return result.write(flags.out, plot=flags.plot, extra={"inputs": inputs})


def _announce(flags: argparse.Namespace, title: str, result: "Result") -> None:
    if not flags.quiet:
        bound = "" if result.gap is None else f", at most {result.gap:.1e} above the optimum"
        _say(f"{title}: objective {result.objective:.12g}{bound}")


@contextmanager
def _deferred_signals() -> Iterator[Callable[[], None]]:
    """Give a collective check that raises KeyboardInterrupt after SIGINT or SIGTERM.

    A rank that raised by itself could leave the others waiting. A second signal stops at once.
    """
    received = []

    def note(number: int, _: object) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    def stop_if_signalled() -> None:
        if _world().allreduce(len(received)):
            raise KeyboardInterrupt

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop_if_signalled
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _world() -> Any:
    from mpi4py import MPI

    return MPI.COMM_WORLD


def _say(text: str, file: TextIO | None = None) -> None:
    """Names from users' files must not reach the terminal as control sequences."""
    if _world().rank == 0:
        file = file or sys.stdout
        plain = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
        encoding = file.encoding or "utf-8"
        print(plain.encode(encoding, "backslashreplace").decode(encoding), file=file, flush=True)


def _complain(text: str) -> None:
    _say(text, sys.stderr)
