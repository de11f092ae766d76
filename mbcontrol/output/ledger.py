"""Which files of a folder a run wrote, and replacing those alone. For one rank, under the lock.

Format 1 is JSON. "files" gives the size, time and SHA-256 of each file by its relative path, so a
file that has been changed since is the user's. While a complete draft moves in, "leaving" lists
the earlier files likewise; from then on the next run can finish the move.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypedDict

from ..basics.files import create, flush
from ..errors import InputError
from . import unlisted

FORMAT = 1
NAME = ".mbcontrol-files.json"
DRAFT = ".draft-mbcontrol"
_SEAL = "summary.json"  # goes first and comes last, so that it never describes a mixture


class Entry(TypedDict):
    size: int
    mtime_ns: int
    sha256: str


type Entries = dict[str, Entry]


def owned(folder: Path) -> Entries:
    """The files that a run wrote, and that are still as it left them."""
    if not os.path.lexists(folder / NAME):
        return {name: _record(folder / name) for name in unlisted.written(folder)}
    files, _ = _read(folder)
    return {name: record for name, record in files.items() if _matches(folder / name, record)}


def check_free(folder: Path, names: Iterable[str], ours: Entries) -> None:
    """Raise InputError unless each name is free, or one of ours."""
    names = set(names)
    taken = {name for name in names - set(ours) if os.path.lexists(folder / name)}
    for parent in {os.path.dirname(name) for name in names} - {""}:
        path = folder / parent
        if not path.is_dir():
            taken |= {parent} if os.path.lexists(path) else set()
        elif path.stat().st_dev != folder.stat().st_dev:
            raise InputError(f"{path} must be on the same file system as {folder}")
        elif not os.access(path, os.W_OK | os.X_OK):
            raise InputError(f"cannot write to the folder {path}: permission denied")
    if taken:
        listed = ", ".join(str(folder / name) for name in sorted(taken)[:5])
        more = f" and {len(taken) - 5} more" if len(taken) > 5 else ""
        raise InputError(
            f"the results would overwrite what mbcontrol did not write, or what has been changed "
            f"since: {listed}{more}. Move that away, or choose another folder"
        )


def add(folder: Path, name: str, data: bytes) -> None:
    """Put one more file beside the others. It goes when they are replaced."""
    (folder / DRAFT).mkdir()
    try:
        create(folder / DRAFT / name, data)
        move_in(folder, replace_all=False)
    finally:
        with suppress(OSError, InputError):  # the first error is the one to report
            recover(folder)


def move_in(folder: Path, *, replace_all: bool) -> None:
    """Move the draft's files in, in place of all earlier ones or only of their namesakes."""
    draft, ours = folder / DRAFT, owned(folder)
    paths = sorted(draft.rglob("*"))
    for path in (*paths, draft):
        flush(path)
    new = {str(path.relative_to(draft)): _record(path) for path in paths if path.is_file()}
    check_free(folder, new, ours)
    leaving = {name: record for name, record in ours.items() if replace_all or name in new}
    files = new if replace_all else ours | new
    _write(folder, files=files, leaving=leaving)
    _finish(folder, files, leaving)


def recover(folder: Path) -> None:
    """Finish a move that has begun, and remove the drafts that never got so far."""
    if os.path.lexists(folder / NAME):
        files, leaving = _read(folder)
        if leaving is not None:
            _finish(folder, files, leaving)
    for draft in (folder / DRAFT, *unlisted.drafts(folder)):
        shutil.rmtree(draft, ignore_errors=True)


def _finish(folder: Path, files: Entries, leaving: Entries) -> None:
    """Safe to repeat, wherever it was cut short."""
    draft = folder / DRAFT
    coming = {name for name in files if (draft / name).is_file()}
    ours = {
        name: record
        for name, record in leaving.items()
        if (name in coming or name not in files) and _matches(folder / name, record)
    }
    check_free(folder, coming, ours)
    for name in sorted(ours, key=lambda name: name != _SEAL):
        (folder / name).unlink()
    for name in sorted(coming, key=lambda name: name == _SEAL):
        (folder / name).parent.mkdir(exist_ok=True)
        (draft / name).replace(folder / name)
    for parent in {(folder / name).parent for name in coming}:
        flush(parent)
    _write(folder, files=files)


def _record(path: Path) -> Entry:
    status = path.stat()
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {"size": status.st_size, "mtime_ns": status.st_mtime_ns, "sha256": digest}


def _matches(path: Path, record: Entry) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    status = path.stat()
    return status.st_size == record["size"] and (
        status.st_mtime_ns == record["mtime_ns"] or _record(path)["sha256"] == record["sha256"]
    )


def _read(folder: Path) -> tuple[Entries, Entries | None]:
    path = folder / NAME
    with suppress(json.JSONDecodeError, UnicodeError, LookupError, TypeError, AttributeError):
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT:
            raise InputError(f"{path} has format {stored['format']}, which needs a newer mbcontrol")
        files, leaving = stored["files"], stored.get("leaving")
        if all(
            _is_inside(name) and record.keys() >= Entry.__required_keys__
            for name, record in (*files.items(), *(leaving or {}).items())
        ):
            return files, leaving
    raise InputError(f"{path}, the list of the files that a run wrote, is damaged. Delete it")


def _is_inside(name: str) -> bool:
    return not os.path.isabs(name) and ".." not in name.split("/")


def _write(folder: Path, **lists: Entries) -> None:
    path = folder / DRAFT / NAME
    path.parent.mkdir(exist_ok=True)
    path.unlink(missing_ok=True)
    create(path, json.dumps({"format": FORMAT, **lists}, indent=1).encode() + b"\n")
    path.replace(folder / NAME)
    flush(folder)
