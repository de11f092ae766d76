"""Parts of a mesh: subdomains, boundary parts and inner interfaces."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from numpy.typing import NDArray

from .._parallel import shared_errors, total
from ..errors import InputError
from .compilation import compile_form

type Marker = Callable[[NDArray[np.float64]], NDArray[np.bool_]]


@dataclass(frozen=True, eq=False)
class Region:
    """Mesh entities of one dimension.

    Attributes:
        mesh: The DOLFINx mesh.
        dimension: The entities' topological dimension.
        entities: Their sorted local indices on this rank, ghosts included.
        name: What messages call the region.
    """

    mesh: Any
    dimension: int
    entities: NDArray[np.int32]
    name: str = "region"

    def integral(self, integrand: Any) -> Any:
        """The UFL form of the integral over the region. Collective on first use.

        UFL cannot add integrals over different regions into one form; models take lists instead.
        """
        forms = [
            (ufl.avg(integrand) if measure.integral_type() == "interior_facet" else integrand)
            * measure
            for measure in self._measures
        ]
        return sum(forms[1:], forms[0])

    def measure(self) -> float:
        """The region's length, area or volume. Collective."""
        form = compile_form(self.integral(fem.Constant(self.mesh, 1.0)), self.mesh.comm)
        return total(self.mesh.comm, fem.assemble_scalar(form))[0]

    @cached_property
    def _measures(self) -> list[Any]:
        topology = self.mesh.topology
        if self.dimension == topology.dim:
            kinds = ["dx"]
        elif self.dimension == topology.dim - 1:
            topology.create_connectivity(self.dimension, topology.dim)
            owned = self.entities[self.entities < topology.index_map(self.dimension).size_local]
            outer = np.isin(owned, meshes.exterior_facet_indices(topology))
            counts = total(self.mesh.comm, outer.sum(), (~outer).sum())
            kinds = [kind for kind, count in zip(["ds", "dS"], counts, strict=True) if count]
        else:
            raise InputError(
                f"{self.name} has dimension {self.dimension} in a mesh of dimension "
                f"{topology.dim}: only cells and facets can be integrated over"
            )
        tags = meshes.meshtags(self.mesh, self.dimension, self.entities, 1)
        return [
            ufl.Measure(kind, domain=self.mesh, subdomain_data=tags, subdomain_id=1)
            for kind in kinds or ["ds"]
        ]


def boundary(mesh: Any, marker: Marker | None = None) -> Region:
    """The boundary facets whose vertices all satisfy `marker(x)`; by default all. Collective."""
    if not isinstance(mesh, meshes.Mesh):
        raise InputError(f"boundary takes a mesh first, not {type(mesh).__name__}")
    dimension = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dimension, dimension + 1)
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
        where = _from_measure(mesh, where, role)
    if where is None:
        cells = mesh.topology.index_map(dimension)
        everything = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        region = Region(mesh, dimension, everything, role)
    elif isinstance(where, Region):
        region = where
    elif _is_tagged(where):
        tags, wanted = where
        if tags.topology is not mesh.topology._cpp_object:
            raise InputError(f"{role} is tagged on another mesh than the equation's")
        found = tags.indices[np.isin(tags.values, wanted)]
        region = Region(mesh, tags.dim, np.unique(found).astype(np.int32), f"tag {wanted}")
    elif callable(where) and not isinstance(where, ufl.core.expr.Expr):
        region = Region(mesh, dimension, _locate(mesh, dimension, where, role), role)
    else:
        raise InputError(
            f"{role} must be a Region, a marker function, a pair (MeshTags, tag) or a UFL "
            f"measure, not {type(where).__name__}"
        )
    if region.mesh.ufl_domain() is not mesh.ufl_domain():
        raise InputError(f"{role} lies on another mesh than the equation")
    (count,) = total(mesh.comm, len(region.entities))
    if count == 0:
        marked = callable(where) and region.dimension == dimension
        hint = ". A function marks whole cells; for facets use boundary(mesh, function)" * marked
        raise InputError(f"{role} is empty: it selects no cell or facet of the mesh{hint}")
    return region


def _is_tagged(where: Any) -> bool:
    return isinstance(where, tuple) and len(where) == 2 and isinstance(where[0], meshes.MeshTags)


def _from_measure(mesh: Any, measure: Any, role: str) -> Any:
    if measure.subdomain_id() != "everywhere":
        if measure.subdomain_data() is None:
            raise InputError(f"{role} is a measure with a tag but without subdomain_data")
        return measure.subdomain_data(), measure.subdomain_id()
    if measure.integral_type() == "cell":
        return None
    if measure.integral_type() == "exterior_facet":
        return boundary(mesh)
    raise InputError(f"{role} is an inner-facet measure, which needs a tag")


def _locate(mesh: Any, dimension: int, marker: Marker, role: str) -> NDArray[np.int32]:
    mesh.topology.create_connectivity(dimension, 0)
    mesh.topology.create_connectivity(0, mesh.topology.dim)
    with shared_errors(
        mesh.comm, f"the marker function of {role} must return booleans (smooth profiles are UFL)"
    ):

        def checked(x: NDArray[np.float64]) -> NDArray[np.bool_]:
            return np.broadcast_to(marker(x), x.shape[1:]).astype(bool, casting="safe")

        entities = meshes.locate_entities(mesh, dimension, checked)
    return np.sort(entities)
