"""A model's Dirichlet conditions, stated anew in any space with the same parts as its own."""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import mesh as meshes

from ..basics.checks import Array
from ..controls.operators import DirichletControl
from ..fem.conditions import Condition, as_list, read_conditions
from ..fem.forms import dirichlet
from ..fem.handles import compiled_part
from ..fem.nodes import nodal_function, owned_cells
from ..fem.regions import Region
from ..fem.space import Space
from ..fem.supported import connect
from ..models.formulation import Formulation
from .data import Data


class Fixed(NamedTuple):
    """A part of the state on a region. Without a value, the state's own is exact there."""

    part: tuple[int, ...]
    region: Region
    value: Any = None
    is_control: bool = False


def fixed_parts(formulation: Formulation) -> list[Fixed]:
    """In the order in which they override each other. Collective."""
    space, control, found = formulation.space, formulation.arguments["control"], []
    if isinstance(control, DirichletControl):
        trace = None if formulation.control is None else formulation.control.trace
        part = () if trace is None or trace.component is None else (trace.component,)
        found.append(Fixed(part, control.region(space.mesh), is_control=True))
    for bc in as_list(formulation.arguments["bcs"]):
        if isinstance(bc, Condition):
            found.append(Fixed(tuple(bc.part), bc.region, bc.given))
        else:
            part = tuple(bc.function_space.component())
            found += [Fixed(part, region) for region in _regions_of(bc, space, part)]
    return found


class Boundary:
    """It fixes the unknowns in the space's `free`. Collective.

    Attributes:
        is_controlled: For each unknown, whether a `DirichletControl` gives it.
    """

    def __init__(self, space: Space, parts: list[Fixed], data: Data) -> None:
        self._data, self._values = data, []
        self.is_controlled = np.zeros(space.size, dtype=bool)
        for part, region, value, is_control in parts:
            exact = 0.0 if value is None else data.with_formulas(value, at_nodes=True)
            bc = dirichlet(_subspace(space.V, part), region, exact)
            free, values = read_conditions(space.V, bc)
            is_timed = value is not None and (bc.takes_time or data.clock.runs_in(value))
            self._values.append((free == 0, None if value is None else values, is_timed and bc))
            self.is_controlled = np.where(free, self.is_controlled, is_control)
            space.free *= free
        self._V = space.V

    def error(self, state: Array, t: float, share: float = 1.0) -> Array:
        """The values at that time, times the share, less the state's; 0 at free unknowns."""
        error = np.zeros_like(state)
        for is_fixed, values, timed in self._values:
            if timed:
                self._data.show(t)
                timed.renew(t)
            now = read_conditions(self._V, timed)[1] if timed else values
            error[is_fixed] = 0 if now is None else (share * now - state)[is_fixed]
        return error


def _subspace(V: Any, part: tuple[int, ...]) -> Any:
    return reduce(lambda space, k: space.sub(k), part, V)


def _regions_of(bc: Any, space: Space, part: tuple[int, ...]) -> Iterator[Region]:
    """A condition of DOLFINx knows only its unknowns.

    The boundary's facets explain most of them. Inner entities count only where those do not, since
    an edge that cuts a corner has fixed ends too.
    """
    mesh, top, V = space.mesh, space.dimension, _subspace(space.V, part)
    layout, block = compiled_part(V).dofmap.dof_layout, V.dofmap.bs
    is_fixed = nodal_function(space.V, 1 - read_conditions(space.V, bc)[0], "").x.array > 0
    is_left, cells = is_fixed, owned_cells(mesh)
    for dimension, is_outer in [(top - 1, True), *((d, False) for d in range(top, -1, -1))]:
        if not space.comm.allreduce(bool(is_left.any())):
            return
        connect(mesh, dimension)
        count = len(basix.topology(mesh.basix_cell())[dimension])
        entities = mesh.topology.connectivity(top, dimension).array.reshape(-1, count)[cells]
        closures = np.array([layout.entity_closure_dofs(dimension, k) for k in range(count)], int)
        unknowns = block * V.dofmap.list[cells][:, closures]
        chosen = is_fixed[unknowns].all(axis=2) & is_left[unknowns].any(axis=2)
        if is_outer:
            chosen &= np.isin(entities, meshes.exterior_facet_indices(mesh.topology))
        region = Region(mesh, dimension, entities[chosen], "a Dirichlet boundary")
        if region.count:
            yield region
            still_free = read_conditions(space.V, dirichlet(V, region))[0]
            is_left = is_left & (nodal_function(space.V, still_free, "").x.array > 0)
