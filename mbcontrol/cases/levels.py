"""The section [mesh]: a case's mesh, and the coarser ones of the same part."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from mpi4py import MPI

from ..basics.parallel import shared_errors
from ..basics.runtime import memory
from ..errors import InputError
from ..meshes.checks import checked_measures, find_domain
from ..meshes.connections import check_connections
from ..meshes.contents import Contents
from ..meshes.distribution import create_mesh
from ..meshes.formats import read_contents, reading, warn_once
from ..meshes.groups import match_groups
from ..meshes.halving import refined
from ..meshes.limits import BYTES_PER_ITEM
from ..meshes.meshfile import MeshFile, read_mesh
from . import values
from .grids import grid
from .tables import Table
from .values import Kind

BYTES_PER_CELL = 3 * BYTES_PER_ITEM  # building a mesh holds more at once than reading one
_SHAPES = {"interval": 1, "rectangle": 2, "box": 3}


@dataclass(frozen=True)
class MeshSource:
    """A file, or else the cells and corners of a built-in mesh.

    Unless it is `careful`, round-off places nodes and breaks ties, as in the meshes to which
    the checkpoints of release 0.1 belong.
    """

    refine: int = 0
    file: Path | None = None
    coarse_file: Path | None = None
    cells: list[int] = field(default_factory=list)
    start: list[float] = field(default_factory=list)
    end: list[float] = field(default_factory=list)
    careful: bool = True

    def coarser(self) -> Self | None:
        if self.refine:
            return replace(self, refine=self.refine - 1)
        if self.coarse_file:
            return replace(self, file=self.coarse_file, coarse_file=None)
        if max(self.cells, default=0) > 1:
            return replace(self, cells=[(n + 1) // 2 for n in self.cells])
        return None

    def load(self, comm: MPI.Comm) -> MeshFile:
        """Collective. Rank 0 makes the arrays, and they then go the way of a file's."""
        if self.file and not self.refine:
            return read_mesh(self.file, comm=comm)
        name = self.file or Path("the built-in mesh")
        contents = self._read(comm, name) if self.file else None
        domain, shared = None, None
        with shared_errors(comm, f"cannot build {name}"):
            if comm.rank == 0:
                fine = self._grid() if contents is None else self._refined(contents)
                domain = find_domain(fine)
                sizes = checked_measures(domain)
                shared = match_groups(fine, domain, sizes), float(sizes.sum()), fine.why_no_groups
                notes = [*contents.warnings, *fine.warnings] if contents else []
                del contents, fine
        warn_once(comm, name, notes if comm.rank == 0 else [])
        return MeshFile(name, create_mesh(comm, domain), *comm.bcast(shared))

    @staticmethod
    def _read(comm: MPI.Comm, path: Path) -> Contents | None:
        with reading(comm, path):
            contents = read_contents(path) if comm.rank == 0 else None
            if contents is not None:
                domain = find_domain(contents)
                checked_measures(domain)
                check_connections(domain, contents.warnings)
        return contents

    def _refined(self, contents: Contents) -> Contents:
        cells = find_domain(contents).cells
        _check_size(len(cells.nodes) << cells.dimension * self.refine, "refine")
        for _ in range(self.refine):
            contents = refined(contents, careful=self.careful)
        return contents

    def _grid(self) -> Contents:
        cells = [n << self.refine for n in self.cells]
        culprit = "cells and refine" if self.refine else "cells"
        _check_size(math.prod(cells) * math.factorial(len(cells)), culprit)
        return grid(cells, self.start, self.end, careful=self.careful)


def _check_size(cells: int, keys: str) -> None:
    if cells * BYTES_PER_CELL > (available := memory()):
        raise InputError(
            f"with this value of {keys} it would have {cells:,} cells, but "
            f"{available / 2**30:.1f} GiB of memory hold at most {available // BYTES_PER_CELL:,}"
        )


def read_mesh_source(table: Table, existing: Kind[Path]) -> MeshSource | None:
    refine = table.get("refine", values.whole(0, 20)) or 0
    file, shape = table.get("file", existing), table.get("shape", values.choice(*_SHAPES))
    source, subject = None, None
    if ("file" in table) == ("shape" in table):
        table.report.add(table.name, "needs either a file or a shape")
    elif "file" in table:
        coarse, subject = table.get("coarse_file", existing), "a mesh file"
        source = MeshSource(refine, file, coarse) if file else None
    elif shape is not None:
        source, subject = _built_in(table, _SHAPES[shape], refine), "a built-in mesh"
    table.finish(["coarse_file", "cells", "from", "to"], subject)
    return source


def _built_in(table: Table, dimension: int, refine: int) -> MeshSource | None:
    faults, corner = len(table.report), values.list_of(values.number, dimension)
    cells = table.get("cells", values.list_of(values.whole(1), dimension), required=True)
    start = table.get("from", corner) or [0.0] * dimension
    end = table.get("to", corner) or [1.0] * dimension
    if cells is None or len(table.report) > faults:
        return None
    if not all(1e-30 < b - a < 1e30 for a, b in zip(start, end, strict=True)):
        table.fault("to", "must exceed mesh.from in each coordinate, by 1e-30 to 1e30")
        return None
    return MeshSource(refine, cells=cells, start=start, end=end)
