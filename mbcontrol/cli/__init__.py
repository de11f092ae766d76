"""The command `mbcontrol`. Every rank runs it, and rank 0 speaks."""

import argparse
import io
import json
import os
import shlex
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from functools import partial
from importlib import resources
from pathlib import Path

from ..basics.stack import needing_fenicsx, versions
from ..errors import InputError, MissingExtra, NotConverged
from .console import (
    BAD_INPUT,
    INTERRUPTED,
    NOT_CONVERGED,
    complain,
    say,
    speaks,
    unless_signalled,
    world,
)
from .memory import memory_guard
from .solving import checkpoint_advice, solve_case

_EXAMPLES = resources.files("mbcontrol") / "cases" / "examples"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    try:
        with warnings.catch_warnings(), needing_fenicsx():
            warnings.showwarning = lambda message, *_: complain(
                "warning: " + " ".join(str(message).split())
            )
            flags = _parse(arguments)
            if world() is None and flags.run in (_version, _example):
                return int(flags.run(flags) or 0)
            from ..basics.signals import deferred_signals

            advice = partial(checkpoint_advice, flags.out) if flags.run is solve_case else str
            with memory_guard(advice), deferred_signals(override=True):
                return int(flags.run(flags) or 0)
    except SystemExit as stop:  # from argparse
        return int(stop.code or 0)
    except (InputError, MissingExtra) as error:
        complain(f"error: {error}")
        return BAD_INPUT
    except NotConverged as error:
        complain(f"not converged: {error}")
        return NOT_CONVERGED
    except KeyboardInterrupt as stop:
        complain(str(stop) or "interrupted")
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
    mesh.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="MSH, XDMF, VTK, MED, Abaqus, Nastran, Medit or DOLFIN XML",
    )
    mesh.add_argument("--json", action="store_true", help="print JSON")
    example = command("example", _example)
    names = sorted(each.name.removesuffix(".toml") for each in _EXAMPLES.iterdir())
    example.add_argument("name", choices=names, metavar="NAME", help=", ".join(names))
    example.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="its folder")
    command("check", _check).add_argument("case", type=Path, metavar="CASE.toml")
    solve = command("solve", solve_case)
    solve.add_argument("case", type=Path, metavar="CASE.toml")
    solve.add_argument("--out", type=Path, required=True, metavar="DIR", help="the output folder")
    solve.add_argument("--resume", action="store_true", help="continue from DIR/checkpoint")
    solve.add_argument("--start", type=Path, metavar="DIR", help="start from an earlier result")
    solve.add_argument("--no-plot", dest="plot", action="store_false", help="draw no pictures")
    solve.add_argument(
        "--estimate",
        action=argparse.BooleanOptionalAction,
        help="estimate the error of the mesh; by default, if that costs less than the solve",
    )
    solve.add_argument("--quiet", action="store_true", help="print only warnings and errors")

    with ExitStack() as muted:
        if not speaks():
            muted.enter_context(redirect_stdout(io.StringIO()))
            muted.enter_context(redirect_stderr(io.StringIO()))
        flags = parser.parse_args(arguments)
        if flags.version:
            flags.run = _version
        elif flags.run is None:
            parser.error("give a command: mesh, example, check or solve")
    return flags


def _version(_: argparse.Namespace) -> None:
    say("\n".join(f"{name} {version}" for name, version in versions().items()))


def _mesh(flags: argparse.Namespace) -> None:
    """Describe a mesh and list its groups."""
    from ..meshes import read_mesh

    facts = unless_signalled(lambda: read_mesh(flags.file).describe())
    if flags.json:
        say(json.dumps(facts, indent=2))
        return
    say(
        f"{flags.file}: dimension {facts['dimension']}, {facts['vertices']:,} vertices, "
        f"{facts['cells']:,} cells, measure {facts['measure']:.6g}"
    )
    say("number  dimension       measure  name" if facts["groups"] else "It has no groups.")
    for group in facts["groups"]:
        row = "{tag:>6}  {dimension:>9}  {measure:>12.6g}".format_map(group)
        say(f"{row}  {group['name'] or '(none)'}")


def _example(flags: argparse.Namespace) -> None:
    """Write a commented case file, NAME.toml."""
    from ..basics.files import create

    path = flags.out / f"{flags.name}.toml"

    def write() -> None:
        flags.out.mkdir(parents=True, exist_ok=True)
        if os.path.lexists(path):
            raise InputError(f"{path} exists already. Move it, or choose a folder with --out")
        create(path, (_EXAMPLES / path.name).read_bytes())

    if world() is None:
        try:
            write()
        except OSError as error:
            raise InputError(f"cannot write {path}: {error}") from None
    else:
        from ..basics.parallel import on_root

        on_root(world(), write, f"cannot write {path}")
    say(f"Wrote {path}. Solve it with: mbcontrol solve {shlex.quote(str(path))} --out results")


def _check(flags: argparse.Namespace) -> None:
    """Validate a case file, and give its size without solving."""
    from ..cases.job import Job
    from ..cases.size import size_lines

    job = unless_signalled(lambda: Job.read(flags.case, world()))
    with job.model:
        say("\n".join([f"{flags.case} is valid.", *size_lines(job)]))
