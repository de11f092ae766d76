"""The fields of a record, by the mesh that they live on."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from dolfinx import fem

from ..basics.checks import Array
from ..fem.handles import compiled_part
from ..solvers.record import Record
from .sampling import Grid, Sampler, is_cellwise

ROLES = ("control", "state", "target", "adjoint", "active_set", "observed")


@dataclass(frozen=True)
class Field:
    """A field of a record, or one part of it if it is mixed.

    Attributes:
        role: The record's attribute, `final_target`, `error_indicator`, or `multiplier` and its
            constraint's number.
        path: The numbers of the subspaces that lead to this part.
        shape: Of its values.
        on_cells: Whether it has a row for each cell, and not for each node.
    """

    role: str
    path: tuple[int, ...]
    shape: tuple[int, ...]
    on_cells: bool
    source: Any
    sampler: Sampler

    @property
    def name(self) -> str:
        return "_".join([self.role, *map(str, self.path)])

    @property
    def varies(self) -> bool:
        return not isinstance(self.source, fem.Function)

    def at(self, time: float) -> Array:
        """Collective."""
        function = self.source(time) if self.varies else self.source
        function.x.scatter_forward()
        for number in self.path:
            function = function.sub(number)
        return self.sampler(function)


@dataclass(frozen=True)
class Part:
    """The fields on one mesh."""

    grid: Grid
    fields: list[Field]


def parts_of(record: Record, *, control_apart: bool = False) -> list[Part]:
    """That of the state first; a control on a submesh makes another. Collective.

    With `control_apart`, so does one with another element, which then keeps just its own nodes.
    That is for pictures, which leave out the indicators of the error.
    """
    named = {role: getattr(record, role) for role in ROLES}
    named["final_target"] = record.observation.final_target
    named |= {f"multiplier{number}": each for number, each in enumerate(record.multipliers, 1)}
    if record.estimates and not control_apart:
        named["error_indicator"] = record.estimates[0].indicators
    if record.observation.is_only_final:
        del named["target"]  # which is the same field
    sources = {role: source for role, source in named.items() if is_field(source)}
    elements = {
        source.function_space.ufl_element()
        for role, source in sources.items()
        if role != "active_set"
    }
    by_grid: dict[tuple[int, bool], dict[str, Any]] = {}
    for role in sorted(sources, key=lambda role: role != "state"):
        mesh = compiled_part(sources[role].function_space.mesh)
        is_apart = control_apart and len(elements) > 1 and role in ("control", "active_set")
        by_grid.setdefault((id(mesh), is_apart), {})[role] = sources[role]
    return [part for each in by_grid.values() if (part := _part(each))]


def is_field(part: Any) -> bool:
    """Whether it is a Function, or gives one at each time."""
    return getattr(part, "function_space", None) is not None and callable(part)


def _part(sources: dict[str, Any]) -> Part | None:
    leaves = [
        (role, path, V)
        for role in dict.fromkeys([*ROLES, *sources])
        if role in sources
        for path, V in _leaves(sources[role].function_space, role)
    ]
    if not leaves:
        return None
    elements = [V.ufl_element() for *_, V in leaves]
    grid = Grid(leaves[0][2].mesh, elements, elements[0] if leaves[0][0] == "control" else None)
    fields = [
        Field(
            role,
            path,
            tuple(V.value_shape),
            is_cellwise(V.ufl_element()),
            sources[role],
            grid.sampler(V, labels=role == "active_set"),
        )
        for role, path, V in leaves
    ]
    return Part(grid, fields)


def _leaves(V: Any, role: str, path: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Any]]:
    element = V.ufl_element()
    if element.is_mixed:
        for number in range(V.num_sub_spaces):
            yield from _leaves(V.sub(number), role, (*path, number))
    elif element.is_quadrature:
        message = f"what the {role} holds at quadrature points is neither written nor drawn"
        warnings.warn(message, stacklevel=2)
    else:
        yield path, V
