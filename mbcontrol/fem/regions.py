"""Parts of a mesh: subdomains, boundary parts and inner interfaces."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx import mesh as meshes
from numpy.typing import NDArray
from ufl.algorithms.analysis import has_type
from ufl.classes import Restricted

from ..basics.parallel import shared_errors, total
from ..errors import InputError
from .handles import attached, compiled_part
from .measures import Indices, Parts, compiled, dimension_of, measured, tagged
from .nodes import owned_cells
from .origins import descends_from, refined_entities, refinements_of
from .supported import connect

type Marker = Callable[[NDArray[np.float64]], NDArray[np.bool_]]
type Where = Region | Marker | tuple[meshes.MeshTags, int | Sequence[int]] | ufl.Measure | None


@dataclass(frozen=True, eq=False)
class Region:
    """Mesh entities of one dimension.

    Args:
        mesh: The DOLFINx mesh.
        dimension: The entities' topological dimension.
        entities: Their local indices on this rank, which are sorted here and kept once each. An
            entity that several ranks hold belongs to the region if any of them lists it.
        name: What messages call the region.
    """

    mesh: meshes.Mesh
    dimension: int
    entities: Indices
    name: str = "region"
    _quadrature: dict[str, Any] = field(default_factory=dict, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.mesh, meshes.Mesh):
            raise InputError(f"Region takes a mesh first, not {type(self.mesh).__name__}")
        if self.dimension not in range(self.mesh.topology.dim + 1):
            raise InputError(f"the mesh has no entities of dimension {self.dimension!r}")
        # Faulty entities wait for the first collective use, which can tell all ranks.
        entities = np.sort(self.entities, axis=None)  # several times as fast as np.unique
        entities = np.delete(entities, np.flatnonzero(entities[1:] == entities[:-1]))
        if entities.dtype.kind in "iuf" and (entities % 2.0**31 // 1 == entities).all():
            entities = entities.astype(np.int32)
        object.__setattr__(self, "entities", entities)

    def integral(self, integrand: ufl.core.expr.Expr | float) -> ufl.Form:
        """The UFL form of the integral over the region. Collective on first use.

        On an inner facet the integrand is the mean of both sides. Integrals over any regions can
        be added. Models, unlike `fem.form`, also take their sum with measures that have tags.

        Args:
            integrand: Scalar UFL, which may hold trial and test functions.
        """
        for domain in ufl.domain.extract_domains(ufl.as_ufl(integrand)):
            if (refined := refinements_of(self.mesh).get(domain.ufl_id())) is not None:
                return self.on(refined).integral(integrand)
        if max(self._measures) > 1 and has_type(ufl.as_ufl(integrand), Restricted):
            raise InputError(
                f"{self.name} takes the mean of both sides itself: for jump, avg, '+' or '-' use "
                "a measure dS"
            )
        forms = [
            (integrand if sides == 1 else integrand / sides) * measure
            for sides, measure in self._measures.items()
        ]
        return sum(forms[1:], forms[0])

    def on(self, mesh: Any) -> "Region":
        """Its counterpart if `adapt` has made that mesh from its own, else itself. Collective."""
        if not descends_from(mesh, compiled_part(self.mesh.topology)):
            return self
        entities = refined_entities(mesh, self.dimension, self.held)
        return Region(mesh, self.dimension, entities, self.name, _quadrature=self._quadrature)

    def measure(self) -> float:
        """The region's length, area or volume. Collective."""
        form = compiled(self.integral(fem.Constant(self.mesh, 1.0)), self.mesh, self.name)
        return total(self.mesh.comm, fem.assemble_scalar(form))[0]

    @cached_property
    def count(self) -> int:
        """Of the entities that the ranks list, after a check of them. Collective."""
        connect(self.mesh, self.dimension)
        entities = self.entities
        valid = (
            entities.dtype == np.int32 and ((entities >= 0) & (entities < self._local_size)).all()
        )
        count, faults = total(self.mesh.comm, len(entities), not valid)
        if faults:
            raise InputError(
                f"the entities of {self.name} must be local indices of the mesh's entities of "
                f"dimension {self.dimension}"
            )
        return int(count)

    @property
    def _local_size(self) -> int:
        index_map = self.mesh.topology.index_map(self.dimension)
        return index_map.size_local + index_map.num_ghosts

    @cached_property
    def held(self) -> Indices:
        """All of its entities that this rank holds, ghosts included. Collective."""
        if not self.count or not total(self.mesh.comm, len(self.entities) < self._local_size)[0]:
            return self.entities
        return np.flatnonzero(self._tally(self.entities)).astype(np.int32)

    def _tally(self, entities: Indices) -> NDArray[np.int32]:
        """How often the ranks together list each local entity. Collective."""
        counts = la.vector(self.mesh.topology.index_map(self.dimension), dtype=np.int32)
        counts.array[:] = np.bincount(entities, minlength=self._local_size)
        counts.scatter_reverse(la.InsertMode.add)
        counts.scatter_forward()
        return counts.array.copy()

    def touching(self) -> tuple[Indices, Indices]:
        """Rows (owned cell, place in it) for its entities, and the entity of each. Collective."""
        held, topology, cells = self.held, self.mesh.topology, owned_cells(self.mesh)
        links = topology.connectivity(topology.dim, self.dimension)
        found = np.flatnonzero(np.isin(links.array[: links.offsets[len(cells)]], held))
        holders = np.searchsorted(links.offsets, found, side="right") - 1
        rows = np.column_stack([holders, found - links.offsets[holders]])
        return rows.astype(np.int32), links.array[found]

    @cached_property
    def _measures(self) -> dict[int, Any]:
        """By the number of cells at an entity. Each side counts alone, so no ghost is needed."""
        top = self.mesh.topology.dim
        if self.dimension == top:
            return {1: self._measure("dx", self.held[self.held < len(owned_cells(self.mesh))])}
        if self.dimension != top - 1:
            raise InputError(
                f"{self.name} has dimension {self.dimension} in a mesh of dimension {top}: only "
                "cells and facets can be integrated over"
            )
        rows, facets = self.touching()
        sides = self._tally(facets)[facets]
        numbers = set().union(*self.mesh.comm.allgather(np.unique(sides).tolist()))
        return {n: self._measure("ds", rows[sides == n].ravel()) for n in sorted(numbers or {1})}

    def _measure(self, kind: str, domain: Indices) -> Any:
        """All regions of a mesh share their subdomain data, as DOLFINx wants of one form."""
        parts: Parts = attached(self.mesh, kind, Parts)
        numbers: dict[bytes, int] = attached(self.mesh, f"{kind} numbers", dict)
        key = b"".join(self.mesh.comm.allgather(hashlib.sha256(domain.tobytes()).digest()))
        if key not in numbers:
            numbers[key] = len(parts) + 1
            parts.append((numbers[key], domain))
        return ufl.Measure(kind, self.mesh, numbers[key], dict(self._quadrature), parts)


def boundary(mesh: meshes.Mesh, marker: Marker | None = None) -> Region:
    """The boundary facets whose vertices all satisfy `marker(x)`; by default all. Collective.

    Args:
        mesh: A DOLFINx mesh.
        marker: Takes coordinates of shape (3, n), and gives n booleans.
    """
    if not isinstance(mesh, meshes.Mesh):
        raise InputError(f"boundary takes a mesh first, not {type(mesh).__name__}")
    dimension = mesh.topology.dim - 1
    connect(mesh, dimension)
    facets = meshes.exterior_facet_indices(mesh.topology)
    if marker is not None:
        facets = np.intersect1d(facets, _locate(mesh, dimension, marker, "the boundary"))
    return Region(mesh, dimension, facets.astype(np.int32), "the boundary part")


def as_region(mesh: Any, where: Any, role: str) -> Region:
    """Read any of the ways to name a part of the mesh, and refuse an empty one. Collective.

    `where` is None for the whole mesh, a Region, a marker function that selects the cells whose
    vertices all satisfy it, a pair (MeshTags, tag), or a UFL measure such as `dx(2)` or `ds`.
    """
    dimension = mesh.topology.dim
    if isinstance(where, ufl.Measure):
        region = _from_measure(mesh, where, role)
    elif where is None:
        cells = mesh.topology.index_map(dimension)
        everything = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        region = Region(mesh, dimension, everything, role)
    elif isinstance(where, Region):
        region = where.on(mesh)
    elif _is_tagged(where):
        tags, wanted = where
        region = Region(mesh, tags.dim, tagged(mesh, tags, wanted, role), f"tag {wanted}")
    elif callable(where) and not isinstance(where, ufl.core.expr.Expr):
        region = Region(mesh, dimension, _locate(mesh, dimension, where, role), role)
    else:
        raise InputError(
            f"{role} must be a Region, a marker function, a pair (MeshTags, tag) or a UFL "
            f"measure, not {type(where).__name__}"
        )
    if compiled_part(region.mesh) is not compiled_part(mesh):
        raise InputError(f"{role} lies on another mesh than the equation")
    if region.count == 0:
        marked = callable(where) and not isinstance(where, ufl.Measure)
        hint = ". A function marks whole cells; for facets use boundary(mesh, function)" * marked
        raise InputError(f"{role} is empty: it selects no cell or facet of the mesh{hint}")
    return region


def as_boundary(mesh: Any, where: Any, role: str) -> Region:
    """Likewise, but None is the whole boundary, and a function marks facets of it."""
    if where is None or (callable(where) and not isinstance(where, (Region, ufl.Measure))):
        where = boundary(mesh, where)
    return as_region(mesh, where, role)


def _is_tagged(where: Any) -> bool:
    return isinstance(where, tuple) and len(where) == 2 and isinstance(where[0], meshes.MeshTags)


def _from_measure(mesh: Any, measure: Any, role: str) -> Region:
    if measure.ufl_domain() is not None and measure.ufl_domain() is not mesh.ufl_domain():
        raise InputError(f"{role} is a measure of another mesh than the equation's")
    kind, wanted = measure.integral_type(), measure.subdomain_id()
    if isinstance(wanted, tuple) and len(set(wanted)) < len(wanted):
        raise InputError(f"{role} repeats a tag, whose part DOLFINx would count twice")
    entities = measured(mesh, kind, measure.subdomain_data(), wanted, role)
    dimension = dimension_of(mesh, kind, role)
    return Region(mesh, dimension, entities, role, _quadrature=measure.metadata())


def _locate(mesh: Any, dimension: int, marker: Marker, role: str) -> Indices:
    mesh.topology.create_connectivity(dimension, 0)
    mesh.topology.create_connectivity(0, mesh.topology.dim)
    with shared_errors(
        mesh.comm, f"the marker function of {role} must return booleans (smooth profiles are UFL)"
    ):

        def checked(x: NDArray[np.float64]) -> NDArray[np.bool_]:
            return np.broadcast_to(marker(x), x.shape[1:]).astype(bool, casting="safe")

        entities = meshes.locate_entities(mesh, dimension, checked)
    return entities
