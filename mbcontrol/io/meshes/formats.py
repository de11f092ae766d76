"""Choosing the reader from what a file holds, whatever its name."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from ..._parallel import shared_errors
from ...errors import InputError
from .contents import Contents
from .files import as_utf8, load, parse_xml
from .msh import read_msh
from .vtu import read_vtu
from .xdmf import read_xdmf

_OTHER_FORMATS = {
    b"\x1f\x8b": "the file is compressed with gzip. Unpack it first",
    b"PK\x03\x04": "the file is a zip archive. Unpack it first",
    b"\x89HDF": "the file holds HDF5 data. Give the .xdmf file that describes it",
    b"# vtk DataFile": "the file is in the legacy VTK format. Save it as .vtu",
    b"$NOD": "the file is in the format MSH 1. Save it as MSH 4.1",
}


def read_contents(path: Path, point_array: str | None = None) -> Contents:
    """Read any format. Of a file in several parts, `point_array` selects those that have it."""
    data = load(path)
    text = as_utf8(data).lstrip()
    if not text:
        raise InputError("the file is empty")
    for start, message in _OTHER_FORMATS.items():
        if text.startswith(start):
            raise InputError(message)
    if re.search(rb"^\s*\$MeshFormat", text[:65536], re.MULTILINE):
        return read_msh(text)
    if text.startswith(b"<"):
        root = parse_xml(data.lstrip())
        if root.tag == "Xdmf":
            return read_xdmf(path, root)
        if root.tag == "VTKFile":
            return read_vtu(path, root, point_array)
    raise InputError(
        "the file is not a mesh in Gmsh MSH, XDMF or VTU format. A geometry (.geo, .step) must be "
        "meshed first, for example with `gmsh -3 part.geo`"
    )


@contextmanager
def reading(comm: MPI.Comm, path: Path) -> Iterator[None]:
    """Raise any failure of the local work inside on every rank, with the file's name."""
    with shared_errors(comm, f"cannot read {path}"):
        try:
            yield
        except InputError as error:
            raise InputError(f"cannot read {path}: {error}") from None


def warn_once(comm: MPI.Comm, path: Path, messages: list[str]) -> None:
    """Warn on rank 0. Collective, because a filter can turn a warning into an error."""
    with shared_errors(comm, "a warning is treated as an error"):
        for message in dict.fromkeys(messages if comm.rank == 0 else []):
            warnings.warn(f"{path}: {message}", stacklevel=3)
