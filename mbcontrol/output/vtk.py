"""Fields for ParaView: NAME.pvd, which lists the pieces in the folder NAME."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from dolfinx import fem
from dolfinx.io import VTKFile

from ..basics.files import flush
from ..basics.parallel import shared_errors
from ..models.abilities import OnMesh
from ..models.base import Model
from ..solvers.record import Record


def field_files(model: Model, name: str) -> list[str]:
    """The files that `write_fields` writes."""
    if not isinstance(model, OnMesh):
        return []
    ranks = range(model.comm.size)
    return [f"{name}.pvd", *(piece for rank in ranks for piece in _pieces(model, name, rank))]


def write_fields(result: Record, folder: Path, name: str, doing: str) -> None:
    """Write the parts of a result that live on a mesh, if any do. Collective."""
    model = result.problem.model
    parts = result.control, result.state, result.target, result.adjoint, result.active_set
    fields = [part for part in parts if is_field(part)]
    if not isinstance(model, OnMesh):
        return
    comm, index = result.problem.model.comm, folder / name / f"{name}.pvd"
    with shared_errors(comm, doing):
        index.parent.mkdir(exist_ok=True)
    file = VTKFile(comm, index, "w")
    try:
        for time in model.field_times():
            file.write_function([_at(field, time) for field in fields], time)
    finally:
        with suppress(RuntimeError):  # it names no cause, which the check below does
            file.close()
        del file  # it writes its index once more when it is freed
    with shared_errors(comm, doing):
        for piece in _pieces(model, name, comm.rank):
            _check(folder / piece)
            flush(folder / piece)  # on a network, only the machine that wrote it can
        if comm.rank == 0:
            _check(index)
            _lift_index(index.parent)


def is_field(part: Any) -> bool:
    """Whether it is a Function, or gives one at each time."""
    return getattr(part, "function_space", None) is not None and callable(part)


def _at(field: Any, time: float) -> Any:
    return field if isinstance(field, fem.Function) else field(time)


def _pieces(model: OnMesh, name: str, rank: int) -> list[str]:
    """The files of one rank, as DOLFINx names them."""
    patterns = [f"_p{rank}_{{:06}}.vtu"] + ["{:06}.pvtu"] * (rank == 0)
    steps = range(len(model.field_times()))
    return [f"{name}/{name}{pattern.format(step)}" for step in steps for pattern in patterns]


def _check(path: Path) -> None:
    """DOLFINx ignores a write that fails, so read the file back."""
    with suppress(FileNotFoundError, ElementTree.ParseError):
        if all(map(_is_whole, ElementTree.parse(path).iterfind("UnstructuredGrid/Piece"))):
            return
    with path.open("ab") as file:  # the same fault will most likely stop this, and say why
        file.write(bytes(2**16))
        file.flush()
        os.fsync(file.fileno())
    raise OSError(f"{path.name} was cut short; the disk may have been full")


def _is_whole(piece: ElementTree.Element) -> bool:
    """A disk that was full for a moment leaves a gap amid the numbers. A space ends each."""
    for part in piece:
        rows = int(piece.get("NumberOfCells" if "Cell" in part.tag else "NumberOfPoints", 0))
        if rows and any((array.text or "").count(" ") % rows for array in part):
            return False
    return True


def _lift_index(pieces: Path) -> None:
    index = pieces / f"{pieces.name}.pvd"
    tree = ElementTree.parse(index)
    for entry in tree.iter("DataSet"):
        entry.set("file", f"{pieces.name}/{entry.get('file')}")
    tree.write(pieces.parent / index.name, xml_declaration=True, encoding="utf-8")
    index.unlink()
