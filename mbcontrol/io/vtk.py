"""Fields for ParaView: NAME.pvd, which lists the pieces in the folder NAME."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from dolfinx import fem
from dolfinx.io import VTKFile

from .._parallel import on_root
from ..result import Result

PIECE = re.compile(r"[a-z]+(_p\d+_)?\d{6}\.p?vtu")


def write_fields(result: Result, folder: Path, name: str) -> None:
    """Write the parts of a result that live on a mesh, if any do. Collective."""
    model = result._problem.model
    parts = result.control, result.state, result.target, result.adjoint, result.active_set
    fields = [part for part in parts if is_field(part)]
    if not fields:
        return
    pieces = folder / name
    with VTKFile(model.comm, pieces / f"{name}.pvd", "w") as file:
        for time in [0.0] if model._times is None else model._times:
            file.write_function([_at(field, time) for field in fields], float(time))
    del file  # it writes its index once more when it is freed
    model.comm.Barrier()
    on_root(model.comm, lambda: _lift_index(pieces), f"cannot write {name}.pvd")


def is_field(part: Any) -> bool:
    """Whether it is a Function, or gives one at each time."""
    return getattr(part, "function_space", None) is not None and callable(part)


def _at(field: Any, time: float) -> Any:
    return field if isinstance(field, fem.Function) else field(time)


def _lift_index(pieces: Path) -> None:
    index = pieces / f"{pieces.name}.pvd"
    tree = ElementTree.parse(index)
    for entry in tree.iter("DataSet"):
        entry.set("file", f"{pieces.name}/{entry.get('file')}")
    tree.write(pieces.parent / index.name, xml_declaration=True, encoding="utf-8")
    index.unlink()
