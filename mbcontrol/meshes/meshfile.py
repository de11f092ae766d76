"""A mesh from a file, with its groups."""

import copy
import os
import unicodedata
from pathlib import Path
from typing import Any

from mpi4py import MPI
import numpy as np
from dolfinx.mesh import Mesh

from ..errors import InputError
from ..fem.regions import Region
from .checks import checked_measures, find_domain
from .connections import check_connections
from .contents import Label
from .distribution import create_mesh, local_cells, local_entities
from .formats import read_contents, reading, warn_once
from .groups import NO_ELEMENTS, Groups, match_groups


class MeshFile:
    """A mesh and its groups, as `read_mesh` returns them. `meshfile[key]` is `group(key)`.

    Attributes:
        mesh: The DOLFINx mesh, with ghost cells across shared facets.
        path: The file that it was read from.
    """

    def __init__(
        self, path: Path, mesh: Mesh, groups: Groups, measure: float, why_no_groups: str
    ) -> None:
        self.path = path
        self.mesh = mesh
        self._measure = measure
        self._why_no_groups = why_no_groups
        self._unusable = groups.unusable
        self._measures = {group.label: group.measure for group in groups.usable}
        self._regions: dict[Label, Region] = {}
        local = {mesh.topology.dim: local_cells(mesh)}
        for dimension, vertices in groups.entities.items():
            local[dimension] = local_entities(mesh, dimension, vertices)
        for group in groups.usable:
            label = group.label
            found = local[label.dimension][group.members]
            entities = np.sort(found[found >= 0]).astype(np.int32)
            name = f"group {label.name or label.tag!r}"
            self._regions[label] = Region(mesh, label.dimension, entities, name)

    def group(self, key: str | int, *, dimension: int | None = None) -> Region:
        """The group with this name or number; `dimension` chooses if several have it."""
        labels = self._labels(key, dimension)
        if len(labels) == 1:
            return self._regions[labels[0]]
        # Gmsh lets several groups of one dimension have the same name, which then means them all.
        entities = np.unique(np.concatenate([self._regions[label].entities for label in labels]))
        return Region(self.mesh, labels[0].dimension, entities, f"group {key!r}")

    def __getitem__(self, key: str | int) -> Region:
        return self.group(key)

    __iter__ = None  # or Python would iterate by asking for the groups 0, 1, 2, ...

    def cells(self, key: str | int) -> Region:
        """The group of cells with this name or number."""
        return self.group(key, dimension=self.mesh.topology.dim)

    def facets(self, key: str | int) -> Region:
        """The group of outer or inner facets with this name or number."""
        return self.group(key, dimension=self.mesh.topology.dim - 1)

    def on(self, mesh: Mesh) -> "MeshFile":
        """The same groups on a mesh that `adapt` has made from its own. Collective."""
        refined = copy.copy(self)
        regions = {label: region.on(mesh) for label, region in self._regions.items()}
        vars(refined).update(mesh=mesh, _regions=regions)
        return refined

    def describe(self) -> dict[str, Any]:
        """Counts and measures of the mesh and its groups, ready for JSON. Alike on all ranks."""
        topology = self.mesh.topology
        return {
            "dimension": topology.dim,
            "vertices": topology.index_map(0).size_global,
            "cells": topology.index_map(topology.dim).size_global,
            "measure": self._measure,
            "groups": [
                {
                    "name": label.name,
                    "tag": label.tag,
                    "dimension": label.dimension,
                    "measure": size,
                }
                for label, size in self._measures.items()
            ],
        }

    def _labels(self, key: str | int, dimension: int | None) -> list[Label]:
        if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
            raise InputError(f"a group is given by its name or its number, not by {key!r}")
        key = unicodedata.normalize("NFC", key) if isinstance(key, str) else int(key)
        known = [*self._regions, *self._unusable]
        is_number = isinstance(key, str) and key.removeprefix("-").isdecimal()
        if is_number and all(key != each.name for each in known):
            key = int(key)  # the keys of a TOML table are always strings
        matches = [
            label
            for label in known
            if key in (label.name, label.tag) and dimension in (None, label.dimension)
        ]
        usable = [label for label in matches if label in self._regions]
        if not usable:
            raise InputError(self._why_missing(key, dimension, matches))
        # What a key means in the mesh's own file does not change with the files beside it.
        usable = [label for label in usable if not label.beside] or usable
        if len({label.dimension for label in usable}) > 1:
            advice = "Give its dimension, or use cells() or facets()"
        elif len(usable) > 1 and isinstance(key, int):
            advice = "Give its name"
        else:
            return usable
        raise InputError(f"group {key!r} is ambiguous in {self.path}: {_listed(usable)}. {advice}")

    def _why_missing(self, key: str | int, dimension: int | None, matches: list[Label]) -> str:
        if matches and (self._regions or self._unusable[matches[0]] != NO_ELEMENTS):
            return f"in {self.path}, the group {matches[0]} {self._unusable[matches[0]]}"
        missing = f"{self.path} has no group {key!r}"
        if not self._regions:
            return f"{missing}: the file assigns no groups. {self._why_no_groups}"
        wanted = "" if dimension is None else f" of dimension {dimension}"
        return f"{missing}{wanted}. Its groups are {_listed(list(self._regions))}"


def read_mesh(path: str | os.PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> MeshFile:
    """Read a mesh with its groups. Collective.

    The formats are Gmsh MSH, XDMF, VTU, legacy VTK, MED, Abaqus, Nastran, Medit and DOLFIN XML.
    Only rank 0 opens the file and issues warnings. `mesh.topology.original_cell_index` is the same
    for a cell on any number of ranks.

    Args:
        path: The file.
        comm: The ranks over which the mesh is spread.

    Raises:
        InputError: On every rank, if the file is not a mesh that can be used.
    """
    path = Path(path)
    domain, shared, warnings = None, None, []
    with reading(comm, path):
        if comm.rank == 0:
            contents = read_contents(path)
            domain, warnings = find_domain(contents), contents.warnings
            cell_measures = checked_measures(domain)
            check_connections(domain, warnings)
            groups = match_groups(contents, domain, cell_measures)
            shared = groups, float(cell_measures.sum()), contents.why_no_groups
            del contents
    warn_once(comm, path, warnings)
    return MeshFile(path, create_mesh(comm, domain), *comm.bcast(shared))


def _listed(labels: list[Label], most: int = 100) -> str:
    rest = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(map(str, labels[:most])) + rest
