"""From a user's constraints to their rows for one model."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..basics.checks import Array
from ..basics.parallel import require
from ..controls.coefficients import CoefficientLayout
from ..controls.layout import NOT_LUMPED, ControlLayout
from ..controls.reading import values_at
from ..errors import InputError
from ..fem.infinite import read_bound
from ..fem.regions import Region, as_region
from ..fem.series import nodal_series, takes_time
from ..fem.space import Space
from ..fem.supported import connect
from ..fem.trajectory import Trajectory
from ..objectives.constraint_rows import ConstraintRows, IntegralConstraint, NodalConstraint, Rows
from ..objectives.constraints import Budget, StateBounds
from .abilities import HasStates, StateGrid
from .base import Model, clock_for


def constraint_rows_of(
    model: Model, layout: ControlLayout, constraints: Any
) -> ConstraintRows | None:
    """Collective."""
    given = constraints if isinstance(constraints, (list, tuple)) else [constraints]
    if constraints is None or not given:
        return None
    parts: list[NodalConstraint | IntegralConstraint] = []
    shape = None
    for constraint in given:
        if isinstance(constraint, Budget):
            clock_for(model, constraint.weight, "the weight of the budget")
            parts.append(_integral_constraint(constraint, layout, model.components))
        elif not isinstance(constraint, StateBounds):
            raise InputError(
                f"constraints must be StateBounds or Budgets, not {type(constraint).__name__}"
            )
        elif not isinstance(model, HasStates):
            raise InputError(
                "StateBounds applies to Elliptic, Parabolic, Stationary and Transient, not to "
                f"{type(model).__name__}"
            )
        else:
            clock_for(model, [constraint.lower, constraint.upper], "a bound on the state")
            grid = model.state_grid()
            parts.append(_nodal_constraint(constraint, grid))
            shape = 1 if grid.times is None else len(grid.times) - 1, grid.space.size
    rows = ConstraintRows(model.comm, layout.weights, parts, shape)
    is_empty = (rows.lower > rows.upper) | (rows.lower == np.inf) | (rows.upper == -np.inf)
    require(model.comm, not is_empty.any(), "a constraint's lower bound lies above its upper bound")
    return rows


def _integral_constraint(
    budget: Budget, layout: ControlLayout, components: int
) -> IntegralConstraint:
    if not layout.is_lumped:
        raise InputError(f"{NOT_LUMPED}, so it takes no Budget. Use degree 1, or DG0")
    name = "the weight of the budget"
    if isinstance(layout, CoefficientLayout):  # only the mean adds to an integral over the period
        values = values_at(layout.spatial, components, budget.weight, name)
        density = np.concatenate([values * (stamp == 0) for stamp in layout.stamps])
    else:
        density = values_at(layout, components, budget.weight, name)
    if not layout.comm.allreduce(bool(density.any())):
        raise InputError(
            "the budget does not depend on the control: its weight, or the mean, is zero"
        )
    count = int(layout.comm.rank == 0)
    lower = np.full(count, -np.inf if budget.lower is None else budget.lower, dtype=float)
    upper = np.full(count, np.inf if budget.upper is None else budget.upper, dtype=float)
    none = np.zeros(count, dtype=np.intp)
    return IntegralConstraint(Rows(lower, upper, none, none), density, budget)


def _nodal_constraint(bounds: StateBounds, grid: StateGrid) -> NodalConstraint:
    space, steps = grid.space, 1 if grid.times is None else len(grid.times) - 1
    region = as_region(space.mesh, bounds.where, "the region of the state's bounds")
    connect(space.mesh, region.dimension)
    components, pieces, bounded = list(_components(space)), [], {}
    for k, (scalar, unknowns) in enumerate(components):
        lower, upper = (
            _series(_component_of(data, k, len(components), name), sign, scalar, grid, name)
            for data, sign, name in (
                (bounds.lower, -1, "the state's lower bound"),
                (bounds.upper, 1, "the state's upper bound"),
            )
        )
        if not space.comm.allreduce(bool((np.isfinite(lower) | np.isfinite(upper)).any())):
            continue
        nodes, names = _bounded_nodes(scalar, region)
        step = np.arange(steps)[:, None]
        ids = (names * len(components) + k) * steps + step
        pieces.append((lower[:, nodes], upper[:, nodes], step * space.size + unknowns[nodes], ids))
        bounded[k] = unknowns
    if not pieces:
        raise InputError("StateBounds has no finite bound")
    columns = [np.concatenate(column, axis=None) for column in zip(*pieces, strict=True)]
    is_bounded = (columns[0] > -np.inf) | (columns[1] < np.inf)
    columns = [column[is_bounded] for column in columns]
    is_free = np.tile(space.free, steps)[columns[2]] > 0

    def show(rows: Array) -> Any:
        if grid.times is None:
            return space.function(rows[0], "multiplier")
        return Trajectory(space.V, grid.times, np.vstack([0 * rows[:1], rows]), "multiplier")

    rows, pinned = (Rows(*(column[mask] for column in columns)) for mask in (is_free, ~is_free))
    return NodalConstraint(rows, pinned, bounded, len(components) > 1, show)


def _bounded_nodes(scalar: Space, region: Region) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """The owned nodes of a component in a region, and their names."""
    if scalar.V.ufl_element().is_real:
        return np.arange(scalar.nodes, dtype=np.int32), np.zeros(scalar.nodes, dtype=np.int64)
    if not scalar.is_nodal:
        raise InputError("StateBounds needs nodal values: bound only the state's Lagrange parts")
    nodes = fem.locate_dofs_topological(scalar.V, region.dimension, region.held)
    nodes = nodes[nodes < scalar.nodes]
    return nodes, scalar.node_ids[nodes]


def _components(space: Space) -> Iterator[tuple[Space, NDArray[np.intp]]]:
    """The scalar space of each, and for its owned nodes the state's unknowns."""
    if space.is_nodal or space.V.ufl_element().is_real:
        scalar = Space(space.scalar, any_element=True) if space.shape else space
        yield from ((scalar, np.arange(k, space.size, space.block)) for k in range(space.block))
        return
    for part in _leaves(space.V):
        V, unknowns = part.collapse() if len(part.component()) else (part, np.arange(space.size))
        own = Space(V, any_element=True)
        yield own, np.ravel(unknowns)[: own.size].astype(np.intp)


def _leaves(V: Any) -> list[Any]:
    parts = [V.sub(k) for k in range(V.num_sub_spaces)]
    return [leaf for part in parts for leaf in _leaves(part)] or [V]


def _component_of(data: Any, k: int, count: int, name: str) -> Any:
    """What a bound says about one component."""
    if isinstance(data, (list, tuple)) or (isinstance(data, np.ndarray) and data.ndim):
        if len(data) != count:
            raise InputError(
                f"{name} has {len(data)} entries, but the state has {count} components"
            )
        return data[k]
    if count == 1 or not callable(data):
        return data
    if isinstance(data, ufl.core.expr.Expr):
        if data.ufl_shape not in ((), (count,)):
            raise InputError(
                f"{name} has shape {data.ufl_shape}, but the state has {count} components"
            )
        return data[k] if data.ufl_shape else data
    if isinstance(data, Trajectory):
        raise InputError(
            f"{name} of a vector must be a list with a scalar field for each component"
        )

    def picked(values: Any, nodes: int) -> Any:
        is_scalar = isinstance(values, numbers.Real) or (
            isinstance(values, np.ndarray) and values.shape == (nodes,)
        )
        return values if is_scalar else values[k]

    if takes_time(data):
        return lambda x, t: picked(data(x, t), x.shape[1])
    return lambda x: picked(data(x), x.shape[1])


def _series(data: Any, sign: int, scalar: Space, grid: StateGrid, name: str) -> Array:
    """A row of nodal values for each step."""
    times = np.zeros(1) if grid.times is None else grid.times[1:]
    if data is None or (isinstance(data, numbers.Real) and np.isinf(float(data))):
        return np.full((len(times), scalar.size), sign * np.inf if data is None else data)

    def read(field: Any) -> Array:
        if grid.times is None:
            return scalar.interpolate(field, name)[None]
        return nodal_series(scalar, field, name, grid.times, grid.clock)[1:]

    return read_bound(read, data, name)
