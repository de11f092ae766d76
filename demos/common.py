"""What the demos share: their common flags, and how they end."""

import argparse
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import mbcontrol as mb
from mbcontrol.cli.memory import memory_guard
from mpi4py import MPI

COMM = MPI.COMM_WORLD


def parser(name: str, description: str | None, *, in_time: bool = False) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--out", type=Path, default=Path("out") / name, help="the output folder")
    flags.add_argument("--no-plot", dest="plot", action="store_false", help="draw no pictures")
    flags.add_argument("--round", action="store_true", help="add an exactly admissible control")
    flags.add_argument("--estimate", action="store_true", help="estimate the error of the mesh")
    flags.set_defaults(dwell_time=None, max_switches=None)
    if in_time:
        flags.add_argument("--dwell-time", type=float, help="round, with runs at least this long")
        flags.add_argument("--max-switches", type=at_least(0), help="round, with at most so many")
    return flags


def at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return whole_number


def say(text: str, *, file: Any = None) -> None:
    if COMM.rank == 0:
        print(text, file=file, flush=True)


def checked[M: mb.Model](model: M, flags: argparse.Namespace, *pictures: str) -> M:
    """The model, once it is clear that its result will overwrite no file of the user's."""
    also = pictures if flags.plot else ()
    flags.folder.check(model, rounded=flags.round, plot=flags.plot, also=also)
    flags.folder.stop_if_signalled()
    return model


def solve_nested(
    build: Callable[[int], mb.Model], penalty: mb.Penalty, cells: int, **options: Any
) -> mb.Result:
    """Solve on the mesh with that many cells a side; if it is large, start from coarser ones."""
    sizes = [cells]
    while sizes[0] > 64:
        sizes.insert(0, max(sizes[0] // 4, 32))
    return mb.solve(build(cells), penalty, start=map(build, sizes[:-1]), **options)


def save(result: mb.Result, flags: argparse.Namespace, **extra: Any) -> Path:
    """Write the result with the flags that led to it, and rounded too if that is wanted."""
    return rounded_and_saved(result, flags, **extra)[1]


def rounded_and_saved(
    result: mb.Result, flags: argparse.Namespace, **extra: Any
) -> tuple[mb.Result, Path]:
    inputs = {k: v for k, v in vars(flags).items() if k not in ("out", "plot", "folder")}
    final = result
    try:
        if flags.estimate and not result.estimates:
            result.estimate()
        if flags.round:
            flags.folder.stop_if_signalled()
            final = result.round(dwell_time=flags.dwell_time, max_switches=flags.max_switches)
    finally:  # what is refused or interrupted must not cost the solve
        folder = final.write(flags.out, plot=flags.plot, extra={"inputs": inputs, **extra})
        say(f"{final}\nResults are in {folder}")
    return final, folder


def draw(
    flags: argparse.Namespace, folder: Path, name: str, painter: Callable[[BinaryIO], None]
) -> None:
    """Add a picture of the demo's own to a result's folder, if pictures are wanted and possible."""
    if not flags.plot:
        return
    flags.folder.stop_if_signalled()
    picture = io.BytesIO()
    if COMM.rank == 0:
        try:
            painter(picture)
        except ImportError as error:
            say(f"Note: {name} was not drawn: {error.name} is not installed.", file=sys.stderr)
    mb.OutputFolder(folder).add(name, picture.getvalue() or None)


def paint(axes: Any, folder: Path, field: str, **style: Any) -> tuple[Any, Any]:
    """Show a written field on triangles with Matplotlib, which needs no OpenGL."""
    import pyvista

    grid = pyvista.read(folder / "fields.pvd")[0]
    triangles = grid.cell_connectivity.reshape(-1, 3)
    axes.set_aspect("equal")
    x, y, _ = grid.points.T
    return axes.tripcolor(x, y, triangles, grid[field], shading="gouraud", **style), grid


def run(demo: Callable[[argparse.Namespace], object], flags: argparse.ArgumentParser) -> None:
    """Run a demo.

    The exit status is 2 for bad input or too little memory, 3 if a solve fails, 130 after a signal.
    """
    chosen = flags.parse_args()
    chosen.round |= (chosen.dwell_time, chosen.max_switches) != (None, None)
    try:
        with memory_guard(), mb.OutputFolder(chosen.out, progress=True) as chosen.folder:
            chosen.folder.stop_if_signalled()
            try:
                demo(chosen)
            except mb.NotConverged as error:
                say(f"not converged: {error}", file=sys.stderr)
                if error.result is not None:
                    chosen.round = chosen.estimate = False
                    save(error.result, chosen)
                sys.exit(3)
            chosen.folder.stop_if_signalled()
    except mb.InputError as error:
        say(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        say("interrupted", file=sys.stderr)
        sys.exit(130)
