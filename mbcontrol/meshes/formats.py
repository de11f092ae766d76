"""Choosing the reader from what a file holds, whatever its name."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import Element

from mpi4py import MPI

from ..basics.parallel import shared_errors
from ..errors import InputError
from .contents import Contents
from .files import as_utf8, load, parse_xml
from .msh import read_msh
from .other_formats import is_container, meshio_command, why_not_read
from .vtu import read_arrays, read_vtu
from .xdmf import read_xdmf


def read_contents(path: Path) -> Contents:
    """Read a mesh and its groups from any format."""
    source = _open(path)
    if isinstance(source, bytes):
        return read_msh(source)
    return (read_xdmf if source.tag == "Xdmf" else read_vtu)(path, source)


def read_point_data(path: Path, name: str | None) -> Contents:
    """Read a mesh and its point arrays, of a file in several parts those that have `name`."""
    source = _open(path)
    if isinstance(source, bytes) or source.tag == "Xdmf":
        name = "MSH" if isinstance(source, bytes) else "XDMF"
        raise InputError(
            f"a field is read only from VTU, not from {name}. Convert the file with "
            f"{meshio_command(path)}, or save it from ParaView as .vtu"
        )
    return read_arrays(path, source, name)[0]


def _open(path: Path) -> bytes | Element:
    """The text of an MSH file, or the root of an XDMF or VTK file."""
    data = load(path)
    text = as_utf8(data).lstrip()
    if not text:
        raise InputError("the file is empty")
    if re.search(rb"^\s*\$MeshFormat", text[:65536], re.MULTILINE) and not is_container(text):
        return text
    if text.startswith(b"<") and (root := parse_xml(data.lstrip())).tag in ("Xdmf", "VTKFile"):
        return root
    raise InputError(why_not_read(path, text))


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
