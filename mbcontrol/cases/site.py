"""A case's groups and formulas on one mesh."""

import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes

from ..basics.checks import Array
from ..basics.parallel import require, shared_errors, total
from ..errors import InputError
from ..fem.interpolants import Interpolant
from ..fem.nodes import node_coordinates
from ..fem.regions import Region, as_region
from ..meshes.geometry import place
from ..meshes.meshfile import MeshFile
from .equation import Piecewise
from .report import Report
from .values import Field, Where

type Range = tuple[Callable[[Array], Any], str]  # a test of values, and the same in words

POSITIVE: Range = (lambda value: value > 0, "be positive")
NOT_NEGATIVE: Range = (lambda value: value >= 0, "not be negative")


class Site:
    """Every method is collective. It notes a fault in the report, and then returns None."""

    def __init__(
        self, meshfile: MeshFile, regions: dict[str, Field | None], report: Report
    ) -> None:
        self.mesh, self.comm, self.report = meshfile.mesh, meshfile.mesh.comm, report
        self.dimension: int = self.mesh.topology.dim
        self.everywhere = as_region(self.mesh, None, "the mesh")
        self.scalars = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.vectors = fem.functionspace(self.mesh, ("Lagrange", 1, (self.dimension,)))
        self._cellwise = fem.functionspace(self.mesh, ("DG", 0))
        self._centres = meshes.compute_midpoints(
            self.mesh, self.dimension, self.everywhere.entities
        ).T
        self._meshfile = meshfile
        self._regions = {
            unicodedata.normalize("NFC", name): self._select(name, field) if field else None
            for name, field in regions.items()
        }

    def region(self, where: Where, dimensions: Sequence[int]) -> Region | None:
        """The union of the groups, which must have one of the dimensions."""
        parts = []
        for group in where.groups:
            with self.report.at(where.key):
                parts.append(self._group(group, where.dimension, dimensions))
        found = [part for part in parts if part is not None]
        if not found or len(found) < len(where.groups):
            return None
        if len({part.dimension for part in found}) > 1:
            self.report.add(where.key, "mixes groups of different dimensions")
            return None
        entities = np.unique(np.concatenate([part.entities for part in found]))
        return Region(self.mesh, found[0].dimension, entities, where.key)

    def cells_or_facets(self, where: Where | None) -> Region | None:
        return self.region(where, (self.dimension, self.dimension - 1)) if where else None

    def nodal(
        self,
        field: Field | None,
        region: Region | None,
        times: Sequence[float] = (0.0,),
        allowed: Range | None = None,
    ) -> "Nodal | None":
        """The field on the nodes of a region, checked at the times."""
        if field is None or region is None:
            return None
        with self.report.at(field.key):
            self.check_form(field)
            nodal = Nodal(field, self.vectors if field.is_vector else self.scalars, region)
            for t in times:
                nodal.set_time(t, allowed)
            return nodal
        return None

    def coefficient(self, given: Piecewise, allowed: Range) -> Any:
        """A Function that has on each cell the value at the cell's centre."""
        function, faults, pieces = fem.Function(self._cellwise), len(self.report), []
        claims, complete = np.zeros(len(self.everywhere.entities), dtype=int), True
        for where, field in given.pieces:
            region = self.region(where, [self.dimension]) if where else self.everywhere
            if region is None:
                complete = False
                continue
            claims[region.entities] += 1
            if field is not None:
                with self.report.at(field.key):
                    self.check_form(field)
                    found = evaluate(self.comm, field, self._centres[:, region.entities], allowed)
                    function.x.array[self._cellwise.dofmap.list[region.entities, 0]] = found[0]
                    pieces.append((region, field))
        if complete:
            self._refuse_cells(claims == 0, given.key, "get no value")
        self._refuse_cells(claims > 1, given.key, "get two values, from groups that overlap")
        if len(self.report) > faults:
            return None
        if not any(field.variables for _, field in pieces):
            return function
        interpolant = Interpolant(self._cellwise, pieces)
        interpolant.x.array[:] = function.x.array
        return interpolant

    def _refuse_cells(self, faulty: Any, key: str, fault: str) -> None:
        faulty = faulty[: self.mesh.topology.index_map(self.dimension).size_local]
        (count,) = total(self.comm, faulty.sum())
        if count:
            own = place(self._centres[:, faulty.argmax()]) if faulty.any() else None
            first = next(filter(None, self.comm.allgather(own)))
            self.report.add(key, f"{int(count):,} cells, one of them at {first}, {fault}")

    def _group(self, key: str | int, given: int | None, allowed: Sequence[int]) -> Region | None:
        name = unicodedata.normalize("NFC", key) if isinstance(key, str) else key
        if name in self._regions:
            region = self._regions[str(name)]
        else:
            region = self._from_file(name, given, allowed)
        if region is not None and (
            region.dimension not in allowed or given not in (None, region.dimension)
        ):
            wanted = " or ".join(str(each) for each in allowed if given in (None, each)) or given
            raise InputError(f"{key!r} has dimension {region.dimension}, but {wanted} is needed")
        return region

    def _from_file(self, key: str | int, given: int | None, allowed: Sequence[int]) -> Region:
        found = []
        for dimension in allowed if given is None else [given]:
            try:
                found.append(self._meshfile.group(key, dimension=dimension))
            except InputError:
                continue
        # Gmsh numbers each dimension from 1, and a boundary condition means the facets.
        if len(found) == 1 or (found and found[0].dimension == allowed[0] < self.dimension):
            return found[0]
        if found:
            sizes = " and ".join(str(each.dimension) for each in found)
            raise InputError(f"{key!r} exists in the dimensions {sizes}; add the key 'dimension'")
        try:
            return self._meshfile.group(key, dimension=given)
        except InputError as error:
            names = ", ".join(map(repr, self._regions))
            raise InputError(f"{error}{names and f'. The regions are {names}'}") from None

    def _select(self, name: str, field: Field) -> Region | None:
        with self.report.at(field.key):
            groups = self._meshfile.describe()["groups"]
            if any(name in (group["name"], str(group["tag"])) for group in groups):
                raise InputError("the mesh has a group of this name already")
            self.check_form(field)
            truth: Range = (lambda value: np.isin(value, [0, 1]), "be a condition such as x < 0.5")
            inside = evaluate(self.comm, field, self._centres, truth)[0] == 1
            require(self.comm, total(self.comm, inside.sum())[0], "holds at no cell's centre")
            return Region(self.mesh, self.dimension, self.everywhere.entities[inside], name)
        return None

    def check_form(self, field: Field) -> None:
        if absent := field.variables & set("xyz"[self.dimension :]):
            raise InputError(f"uses {min(absent)}, but the mesh has dimension {self.dimension}")
        if field.is_vector and len(field.formulas) not in (0, self.dimension):
            raise InputError(f"must have {self.dimension} components, not {len(field.formulas)}")


class Nodal:
    """A Function with a field's values on a region, and zero elsewhere. Collective."""

    def __init__(self, field: Field, space: Any, region: Region) -> None:
        self.field, self.region, self.is_timed = field, region, "t" in field.variables
        pieces = [(region, field)]
        self.function = Interpolant(space, pieces) if field.variables else fem.Function(space)
        space.mesh.topology.create_connectivity(region.dimension, space.mesh.topology.dim)
        self._nodes = fem.locate_dofs_topological(space, region.dimension, region.entities)
        self._x = node_coordinates(space)[self._nodes].T
        self._is_whole = len(self._nodes) == len(node_coordinates(space))

    def data(self) -> Any:
        """As a model takes it: the Function, or if it depends on time a callable of (x, t)."""
        if not self.is_timed:
            return self.function
        at = self.field.for_model(self.region.mesh.topology.dim)
        if self._is_whole:
            return at
        from scipy.spatial import KDTree  # which takes a while to import

        tree, near = KDTree(self._x.T), 1e-12 * np.abs(self.region.mesh.geometry.x).max(initial=0)

        def on_region(x: Array, t: float) -> Array:
            """Elsewhere the formula need not have a value."""
            inside = tree.query(x.T, distance_upper_bound=near)[0] < np.inf
            values = np.zeros(x.shape[1])
            values[inside] = at(x[:, inside], t)
            return values

        return on_region

    def values_at(self, t: float) -> Array:
        """For a model's clock, which does not know the key for its faults."""
        try:
            self.set_time(t)
        except InputError as error:
            raise InputError(f"{self.field.key}: {error}") from None
        return self.function.x.array

    def set_time(self, t: float, allowed: Range | None = None) -> None:
        if self.field.formulas:
            found = evaluate(self.region.mesh.comm, self.field, self._x, allowed, t)
            self.function.x.array.reshape(-1, len(found))[self._nodes] = found.T
            self.function.x.scatter_forward()


def evaluate(comm: Any, field: Field, x: Array, allowed: Range | None, t: float = 0.0) -> Array:
    """The field at this rank's points, or an error on all ranks."""
    with shared_errors(comm, "cannot be evaluated"):
        found = field(x, t)
        if allowed is not None and (faulty := ~allowed[0](found[0])).any():
            first = faulty.argmax()
            where = f" at {place(x[:, first])}" if field.variables else ""
            raise InputError(f"must {allowed[1]}, but is {found[0, first]:g}{where}")
    return found
