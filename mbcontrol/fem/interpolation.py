"""The owned nodal values of fields, in all the forms in which users give them."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from ..basics.checks import Array, check_unmasked, real_array
from ..basics.parallel import require, shared_errors
from ..errors import InputError
from .compilation import compile_expression
from .nodes import nodal_function, node_coordinates, owned_cells, summed, zero_vector
from .quadrature import fitted, quadrature_element_in
from .submeshes import embedding_of, is_parent, other_meshes
from .supported import functions_in, is_nodal

# A Function is UFL too.
type FieldData = (
    ufl.core.expr.Expr | Sequence[ufl.core.expr.Expr | float] | Callable[..., Any] | ArrayLike
)


def interpolator(
    V: Any, data: Any, name: str, cells: NDArray[np.int32] | None = None
) -> Callable[..., Array]:
    """A function that interpolates the data anew; its arguments follow x to a callable. Collective.

    Where UFL jumps, a node takes the mean over those of the owned `cells` that hold it, on any
    rank. By default all cells count.
    """
    if isinstance(data := as_field(data), ufl.core.expr.Expr):
        return _of_ufl(V, data, name, owned_cells(V.mesh) if cells is None else cells)
    if isinstance(data, str):
        raise InputError(f"{name} must be a function or UFL; only case files take formulas")
    if callable(data):
        return _of_callable(V, data, name)
    with shared_errors(V.mesh.comm, f"{name} cannot be read"):
        constant = real_array(data, name)
        if constant.shape != V.value_shape and not (constant.ndim == 0 and constant == 0):
            raise InputError(f"{name} has shape {constant.shape}, but must have {V.value_shape}")
    if constant.any() and not _holds_values(V):
        return _of_callable(V, lambda *_: constant, name)
    row = np.resize(constant, V.dofmap.index_map_bs)
    return lambda *_: np.tile(row, V.dofmap.index_map.size_local)


def as_field(data: Any) -> Any:
    """A list that holds UFL as one expression, and anything else as it is."""
    is_vector = isinstance(data, (list, tuple))
    is_ufl = is_vector and any(isinstance(entry, ufl.core.expr.Expr) for entry in data)
    return ufl.as_vector(data) if is_ufl else data


def check_field(V: Any, data: Any, name: str) -> None:
    """That UFL can be a field of that space."""
    if data.ufl_shape != V.value_shape:
        raise InputError(f"{name} has shape {data.ufl_shape}, but must have {V.value_shape}")
    if ufl.algorithms.extract_arguments(data):
        raise InputError(f"{name} must not contain a trial or test function")


def finite(comm: Any, values: Array, name: str) -> Array:
    require(comm, np.isfinite(values).all(), f"{name} has NaN or infinite values")
    return values


def _holds_values(V: Any) -> bool:
    """Whether its unknowns are the entries of a field at points, and not moments or the like."""
    element = V.ufl_element()
    return not (element.is_mixed or element.is_symmetric) and V.element.interpolation_ident


def _of_callable(V: Any, function: Callable[..., Any], name: str) -> Callable[..., Array]:
    comm, shape = V.mesh.comm, tuple(V.value_shape)
    if V.ufl_element().is_mixed:
        raise InputError(f"{name} is in a mixed space, whose parts must be given one by one")
    if not _holds_values(V):
        return _by_dolfinx(V, lambda *t: lambda x: _called(function, x, t, shape, name), name)
    x = node_coordinates(V)[: V.dofmap.index_map.size_local].T

    def evaluate(*arguments: float) -> Array:
        with shared_errors(comm, f"{name} cannot be evaluated"):
            nodal = _called(function, x.copy(), arguments, shape, name).T.ravel()
        return finite(comm, nodal, name)

    return evaluate


def _called(
    function: Any, x: Array, arguments: Sequence[float], shape: tuple[int, ...], name: str
) -> Array:
    """Its values at the points, with a row for each component."""
    values, block = function(x, *arguments), int(np.prod(shape))
    check_unmasked(values, name)
    rows = [values] if block == 1 else values
    if len(shape) == 2 and not isinstance(rows, numbers.Real) and len(rows) == shape[0]:
        rows = [entry for row in rows for entry in row]
    if isinstance(rows, numbers.Real) or len(rows) != block:
        raise InputError(f"{name} must return {block} rows, one for each component")
    if any(np.size(row) not in (1, x.shape[1]) for row in rows):
        raise InputError(
            f"{name} must take x, of shape (3, n), then t if any, and return n values for each "
            "component"
        )
    filled = [np.broadcast_to(np.ravel(row), x.shape[1]) for row in rows]
    return np.array(filled).astype(float, casting="same_kind")


def _by_dolfinx(V: Any, source_at: Callable[..., Any], name: str) -> Callable[..., Array]:
    """DOLFINx knows the maps of Piola and the moments of each element."""
    function = nodal_function(V, np.zeros(0), name)
    size = V.dofmap.index_map.size_local * V.dofmap.index_map_bs

    def evaluate(*arguments: float) -> Array:
        source = source_at(*arguments)
        with shared_errors(V.mesh.comm, f"{name} cannot be evaluated"):
            function.interpolate(source)
        return finite(V.mesh.comm, function.x.array[:size].copy(), name)

    return evaluate


def _of_ufl(V: Any, data: Any, name: str, cells: NDArray[np.int32]) -> Callable[..., Array]:
    mesh, block = V.mesh, V.dofmap.index_map_bs
    size = V.dofmap.index_map.size_local * block
    check_field(V, data, name)
    functions, maps = functions_in(data, name), _maps_to_parent(data, mesh, name)
    if isinstance(data, fem.Function) and data.function_space == V:
        return lambda *_: finite(mesh.comm, data.x.array[:size].copy(), name)

    # Plain UFL numbers know no mesh, and FFCx needs one.
    data = data if ufl.domain.extract_domains(data) else fem.Constant(mesh, 1.0) * data
    points, to_nodes = _evaluation(V, data, name)
    expression = compile_expression(data, points, mesh.comm, maps)

    def updated(*_: float) -> Any:
        for function in functions:
            function.x.scatter_forward()
        return expression

    if not (_holds_values(V) or is_nodal(V)):
        return _by_dolfinx(V, updated, name)
    unknowns = (V.dofmap.list[cells, :, None] * block + np.arange(block)).ravel()
    length = len(zero_vector(V).array)
    counts = np.maximum(summed(V, np.bincount(unknowns, minlength=length).astype(float)), 1)

    def evaluate(*_: float) -> Array:
        values = finite(mesh.comm, updated().eval(mesh, cells), name)
        if to_nodes is not None:
            values = to_nodes @ values.reshape(*values.shape[:2], block)
        # Only the differences from one cell's value are averaged, so continuous data stays exact.
        one = zero_vector(V)
        one.array[unknowns] = values.ravel()
        one.scatter_forward()
        differences = np.bincount(unknowns, values.ravel() - one.array[unknowns], length)
        return one.array[:size] + summed(V, differences.astype(float)) / counts

    return evaluate


def _evaluation(V: Any, data: Any, name: str) -> tuple[Array, Array | None]:
    """The points of a cell at which to evaluate UFL, and any matrix from there to the unknowns."""
    points, rule = V.element.interpolation_points, quadrature_element_in(data)
    to_nodes = (
        None if V.element.interpolation_ident else V.element.basix_element.interpolation_matrix
    )
    if rule is None or rule == quadrature_element_in(ufl.Coefficient(V)):
        return points, to_nodes
    if not is_nodal(V):
        raise InputError(
            f"{name} has a Function in a quadrature space, which has no values at this element's "
            "points: project it into a discontinuous space first"
        )
    fit = fitted(rule, V.ufl_element().degree, points)
    return rule.custom_quadrature()[0], fit if to_nodes is None else to_nodes @ fit


def _maps_to_parent(data: Any, mesh: Any, name: str) -> list[Any]:
    """Data may live on the mesh from which that of the equation was cut."""
    others = other_meshes(data, mesh)
    known = [mesh.ufl_domain(), *(other.ufl_domain() for other in others)]
    is_elsewhere = any(domain not in known for domain in ufl.domain.extract_domains(data))
    if is_elsewhere or not all(is_parent(other, mesh) for other in others):
        raise InputError(f"{name} lives on another mesh than the equation")
    return [embedding_of(mesh, other, name).entity_map for other in others]
