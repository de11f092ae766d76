"""Boundary conditions on one mesh."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh as meshes

from ..basics.parallel import total
from ..fem.forms import dirichlet
from ..fem.regions import Region, boundary
from .equation import Condition
from .loads import Load
from .site import NOT_NEGATIVE, Nodal, Site


@dataclass(frozen=True)
class _Placed:
    given: Condition
    region: Region
    value: Nodal | None
    coefficient: Nodal | None


class Conditions:
    """Making it notes the faults; its methods need a report without any. Collective."""

    def __init__(self, site: Site, conditions: list[Condition], times: list[float]) -> None:
        self._site, self._outer = site, boundary(site.mesh)
        self._all = [each for given in conditions if (each := self._place(given, times))]
        for first, second in combinations(self._all, 2):
            if _exclusive(first.given, second.given) and self._meet(first.region, second.region):
                site.report.add(second.given.key, f"overlaps with {first.given.key}")

    def fixed(self, V: Any) -> list[Any]:
        return [
            dirichlet(
                V,
                each.region,
                each.value.function if each.value else 0.0,
                component=each.given.component,
            )
            for each in self._of_type("dirichlet")
        ]

    def values(self) -> list[Nodal]:
        return [each.value for each in self._all if each.value]

    def robin_terms(self, V: Any) -> list[Any]:
        """They share one set of tags, or UFL could not add them to a form."""
        robin, mesh = self._of_type("robin"), self._site.mesh
        if not robin:
            return []
        facets = np.concatenate([each.region.entities for each in robin])
        tags = np.repeat(np.arange(len(robin)), [len(each.region.entities) for each in robin])
        facets, first = np.unique(facets, return_index=True)
        marks = meshes.meshtags(mesh, self._outer.dimension, facets, tags[first].astype(np.int32))
        ds = ufl.Measure("ds", domain=mesh, subdomain_data=marks)
        product = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V))
        return [
            each.coefficient.function * product * ds(tag)
            for tag, each in enumerate(robin)
            if each.coefficient
        ]

    def loads(self) -> list[Load]:
        return [
            Load(each.value, each.coefficient.function if each.coefficient else 1)
            for each in self._of_type("neumann") + self._of_type("robin")
            if each.value
        ]

    def refuse_on(self, region: Region | None, key: str) -> None:
        """Note those that share a facet with a Dirichlet control, by default on all outer ones."""
        for each in self._all:
            if each.given.component is None and self._meet(each.region, region or self._outer):
                self._site.report.add(key, f"overlaps with {each.given.key}")

    def _of_type(self, kind: str) -> list[_Placed]:
        return [each for each in self._all if each.given.type == kind]

    def _place(self, given: Condition, times: list[float]) -> _Placed | None:
        site, dimensions = self._site, [self._outer.dimension]
        if given.type in ("dirichlet", None):
            dimensions += [*range(self._outer.dimension), site.dimension]
        region = site.region(given.where, dimensions) if given.where else self._outer
        if given.component is not None and given.component >= site.dimension:
            site.report.add(f"{given.key}.component", f"the mesh has dimension {site.dimension}")
        if region is None:
            return None
        if given.type == "robin":
            owned = region.entities < site.mesh.topology.index_map(region.dimension).size_local
            inner = np.setdiff1d(region.entities[owned], self._outer.entities)
            if total(site.comm, len(inner))[0]:
                site.report.add(given.key, "a Robin condition needs facets on the outer boundary")
        value = site.nodal(given.value, region, times)
        coefficient = site.nodal(given.coefficient, region, allowed=NOT_NEGATIVE)
        return _Placed(given, region, value, coefficient)

    def _meet(self, first: Region, second: Region) -> bool:
        shared = len(np.intersect1d(first.entities, second.entities))
        return first.dimension == second.dimension and total(self._site.comm, shared)[0] > 0


def _exclusive(first: Condition, second: Condition) -> bool:
    """Whether one would repeat or override the other on the same facet."""
    if first.type is None or second.type is None:
        return False
    kinds = {(each.type, each.component) for each in (first, second)}
    return len(kinds) == 1 or ("dirichlet", None) in kinds
