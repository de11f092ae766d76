"""Dirichlet conditions, read into nodal values."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import cpp, fem

from ..basics.checks import Array
from ..basics.parallel import shared_errors
from ..errors import InputError
from .handles import compiled_part
from .nodes import summed, zero_vector
from .regions import Region

type BoundaryConditions = fem.DirichletBC | Sequence[fem.DirichletBC] | None


class Condition(fem.DirichletBC):
    """A condition that remembers the value from which it was interpolated.

    Attributes:
        given: That value.
        region, part: Where it holds, and the numbers of the subspaces that lead to what it fixes.
        takes_time: Whether the value is a callable of (x, t).
        renew: Interpolates it anew; such a callable at the given time. Collective.
    """

    def __init__(
        self,
        bc: Any,
        given: Any,
        region: Region,
        part: Sequence[int],
        renew: Callable[[float], None],
        *,
        takes_time: bool,
    ) -> None:
        super().__init__(compiled_part(bc))
        self.given, self.region, self.part = given, region, part
        self.renew, self.takes_time = renew, takes_time

    def ingredients(self) -> list[Any]:
        return [self.given]


def as_list(bcs: Any) -> Sequence[Any]:
    return bcs if isinstance(bcs, Sequence) else [] if bcs is None else [bcs]


def read_conditions(V: Any, bcs: Any) -> tuple[Array, Array]:
    """For each owned unknown 1 if it is free, and its value if not. Collective."""
    bcs = as_list(bcs)
    size = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    if not bcs:
        return np.ones(size), np.zeros(size)
    for bc in bcs:
        _check(V, bc)
        if isinstance(bc.g, cpp.fem.Function_float64):
            bc.g.x.scatter_forward()
    values, fixed = zero_vector(V).array, zero_vector(V).array
    with shared_errors(V.mesh.comm, "a boundary condition cannot be read"):
        for bc in bcs:
            fixed[bc.dof_indices()[0]] = 1
            bc.set(values)
        if not np.isfinite(values).all():
            raise InputError("the Dirichlet data has NaN or infinite values")
    # A condition may list a node only on ranks that do not own it.
    counts = summed(V, fixed)
    elsewhere = summed(V, values) / np.maximum(counts, 1)
    return 1.0 * (counts == 0), np.where(fixed[:size], values[:size], elsewhere)


def _check(V: Any, bc: Any) -> None:
    if not isinstance(bc, fem.DirichletBC):
        raise InputError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}")
    if not isinstance(compiled_part(bc), cpp.fem.DirichletBC_float64):
        raise InputError("the value of a boundary condition must be real, in float64")
    if not compiled_part(V).contains(bc.function_space):
        raise InputError("a boundary condition belongs to another space than the form")
