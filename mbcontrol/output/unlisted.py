"""The files of release 0.1, which kept no list of them, told from their names and first bytes.

This describes that release, and does not follow what later ones write.
"""

import json
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_INDEX = b"<?xml version='1.0' encoding='utf-8'?>\n<VTKFile type=\"Collection\""
_PIECE = b'<?xml version="1.0"?>\n<VTKFile type="'
_TABLE = re.compile(rb"(t|x|y|z|point|start,end),.*?\r\n(-?\d[\d.e+-]*,)+-?\d[\d.e+-]*\r\n", re.S)
_DRAFTED = re.compile(
    r"summary\.json|(control|schedule)\.csv"
    r"|(fields|rounded)(\.pvd|/\2(\.pvd|(_p\d+_)?\d{6}\.p?vtu))?"
)
# Width and height in pixels. A scene's width is rounded down from a product of floats.
_CONTROL = {(1080, 480), (1300, 468), (1130, 572), (1131, 572), (1598, 572), (1599, 572)}
_PICTURES = {
    "convergence.png": {(1320, 384)},
    "control.png": _CONTROL,
    "rounded.png": _CONTROL,
    "comparison.png": {(1440, 480)},  # this one and the next two are the demos' own
    "coefficient.png": {(1200, 360)},
    "magnetisation.png": {(480, 504), (1920, 504)},
}


def written(folder: Path) -> list[str]:
    """The files that belong to the folder's summary, if that is one of ours."""
    try:
        summary = json.loads(_head(folder / "summary.json", -1) or b"")
        if summary["format"] != 1 or "mbcontrol" not in summary["versions"]:
            return []
        ranks, is_rounded = int(summary["ranks"]), "rounded" in summary
    except (ValueError, LookupError, TypeError):
        return []
    names = ["summary.json", *_series(folder, "fields", ranks)]
    if is_rounded:
        names += _series(folder, "rounded", ranks)
    if b'Name="control"' not in (_head(folder / "fields/fields000000.pvtu") or b""):
        tables = ["control.csv", "schedule.csv"] if is_rounded else ["control.csv"]
        names += [name for name in tables if _TABLE.match(_head(folder / name) or b"")]
    pictures = [name for name in _PICTURES if is_rounded or name != "rounded.png"]
    return names + [name for name in pictures if _picture_size(folder / name) in _PICTURES[name]]


def drafts(folder: Path) -> Iterator[Path]:
    """Those that killed runs left behind."""
    for draft in folder.glob(".draft-" + "[a-z0-9_]" * 8):
        if draft.is_dir() and all(
            _DRAFTED.fullmatch(str(path.relative_to(draft))) for path in draft.rglob("*")
        ):
            yield draft


def _series(folder: Path, name: str, ranks: int) -> Iterator[str]:
    index = _head(folder / f"{name}.pvd", -1) or b""
    steps = re.findall(rf'file="{name}/{name}(\d{{6}})\.pvtu"', index.decode(errors="replace"))
    if not (steps and index.startswith(_INDEX)):
        return
    yield f"{name}.pvd"
    for step in steps:
        for piece in (f"{step}.pvtu", *(f"_p{rank}_{step}.vtu" for rank in range(ranks))):
            head = _head(folder / name / f"{name}{piece}", len(_PIECE))
            if head is not None and _PIECE.startswith(head):  # it may have been cut short
                yield f"{name}/{name}{piece}"


def _picture_size(path: Path) -> tuple[int, ...] | None:
    head = _head(path, 100) or b""
    is_plot = head.startswith(b"\x89PNG") and b"Software\0Matplotlib" in head
    return struct.unpack(">II", head[16:24]) if is_plot else None


def _head(path: Path, size: int = 2**20) -> bytes | None:
    """The first bytes of a plain file."""
    with suppress(OSError):
        if path.is_file() and not path.is_symlink():
            with path.open("rb") as file:
                return file.read(size)
    return None
