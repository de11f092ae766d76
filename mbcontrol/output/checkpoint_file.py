"""The checkpoint format, which any number of ranks can write or read.

Format 1 is a line that names the file, one line of JSON, and then for each array that the JSON
lists: the ids of its rows as little-endian int64, then the rows as little-endian float64.
"""

import itertools
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..basics.files import create, flush, lock
from ..basics.parallel import shared_errors
from ..errors import InputError

FORMAT = 1
_FIRST_LINE = b"mbcontrol checkpoint\n"
_CHUNK = 2**20  # rows that a rank reads at a time
_PATIENCE = 600  # seconds to wait for another process that is writing the same checkpoint

type Ids = NDArray[np.int64]


def write(
    path: Path, comm: MPI.Intracomm, header: dict[str, Any], arrays: dict[str, tuple[Ids, Array]]
) -> None:
    """Each rank writes its own rows, and the file replaces the old one once it is complete."""
    doing = f"cannot write the checkpoint {path}"
    local = {name: (len(ids), _checksum(ids, rows)) for name, (ids, rows) in arrays.items()}
    ranks = comm.allgather(local)
    layout = {
        name: {
            "rows": sum(rank[name][0] for rank in ranks),
            "columns": rows.shape[1],
            "checksum": sum(rank[name][1] for rank in ranks) % 2**64,
        }
        for name, (_, rows) in arrays.items()
    }
    head = _FIRST_LINE + json.dumps({"format": FORMAT, **header, "arrays": layout}).encode() + b"\n"
    offset = len(head)
    with (
        _draft(path, head, comm, doing) as draft,
        shared_errors(comm, doing),
        draft.open("r+b") as file,
    ):
        for name, (ids, rows) in arrays.items():
            before = sum(rank[name][0] for rank in ranks[: comm.rank])
            for block, width in ((ids.astype("<i8"), 1), (rows.astype("<f8"), rows.shape[1])):
                file.seek(offset + 8 * width * before)
                file.write(block.tobytes())
                offset += 8 * width * layout[name]["rows"]
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _draft(path: Path, head: bytes, comm: MPI.Comm, doing: str) -> Iterator[Path]:
    """A file that starts with `head`, and takes the place of `path` if the block succeeds."""
    draft = path.with_name(f".{path.name}.draft")
    with ExitStack() as cleanup:
        with shared_errors(comm, doing):
            if comm.rank == 0:
                cleanup.enter_context(lock(draft.with_suffix(".lock"), _PATIENCE))
                draft.unlink(missing_ok=True)
                create(draft, head)
                cleanup.callback(draft.unlink, missing_ok=True)
        yield draft
        with shared_errors(comm, doing):
            if comm.rank == 0:
                draft.replace(path)
                flush(path.parent)


def is_replaceable(path: Path) -> bool:
    """Whether writing a checkpoint there would destroy nothing but an earlier checkpoint."""
    if not path.is_file():
        return not os.path.lexists(path)
    with path.open("rb") as file:
        return _FIRST_LINE.startswith(file.read(len(_FIRST_LINE)))


def keep_if_unfinished(path: Path) -> Path | None:
    """Give the checkpoint a new name, unless its solve is known to have converged."""
    if not path.is_file() or path.stat().st_size <= len(_FIRST_LINE) or _is_finished(path):
        return None
    suffixes = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (path.with_name(f"{path.name}.unfinished{suffix}") for suffix in suffixes)
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def _is_finished(path: Path) -> bool:
    with suppress(OSError, ValueError, LookupError, TypeError):
        header = read_header(path)
        if "converged" in header:
            return bool(header["converged"])
        # Release 0.1 did not say, but the command left a summary of the same solve beside it.
        summary = json.loads(path.with_name("summary.json").read_bytes())
        return bool(summary["status"] == "converged" and summary["history"] == header["history"])
    return False


def read_header(path: Path) -> dict[str, Any]:
    """The JSON, with each array's "offset" in the file added."""
    if not path.is_file():
        raise InputError(f"there is no checkpoint {path} to resume from")
    with path.open("rb") as file:
        if file.readline(len(_FIRST_LINE)) != _FIRST_LINE:
            raise InputError(f"{path} is not a checkpoint")
        header = json.loads(file.readline(2**26))
        offset = file.tell()
    if header["format"] != FORMAT:
        raise InputError(f"{path} has format {header['format']}, which needs a newer mbcontrol")
    for array in header["arrays"].values():
        array["offset"] = offset
        offset += 8 * array["rows"] * (1 + array["columns"])
    if offset != path.stat().st_size:
        raise InputError(f"{path} is damaged: it should have {offset} bytes")
    return header


def read_rows(path: Path, array: dict[str, Any], wanted: Ids) -> Array | None:
    """The rows with these ids, or None if the file lacks one."""
    count, columns = array["rows"], array["columns"]
    rows, order = np.full((len(wanted), columns), np.nan), np.argsort(wanted)
    checksum = 0
    for first in range(0, count, _CHUNK):
        size = min(_CHUNK, count - first)
        ids = np.fromfile(path, "<i8", size, offset=array["offset"] + 8 * first)
        start = array["offset"] + 8 * (count + first * columns)
        stored = np.fromfile(path, "<f8", size * columns, offset=start).reshape(size, columns)
        checksum += _checksum(ids, stored)
        mine = np.isin(ids, wanted)
        rows[order[np.searchsorted(wanted, ids[mine], sorter=order)]] = stored[mine]
    if checksum % 2**64 != array["checksum"]:
        raise InputError(f"{path} is damaged: its checksum does not match")
    return rows if np.isfinite(rows).all() else None


def read_ids(path: Path, array: dict[str, Any]) -> Ids:
    """Those of an array without columns."""
    ids = np.fromfile(path, "<i8", array["rows"], offset=array["offset"])
    if _checksum(ids, np.zeros(0)) % 2**64 != array["checksum"]:
        raise InputError(f"{path} is damaged: its checksum does not match")
    return ids


def _checksum(ids: Ids, rows: Array) -> int:
    """The sum of the 64-bit words, which does not depend on their order."""
    return sum(int(np.ascontiguousarray(block).view(np.uint64).sum()) for block in (ids, rows))
