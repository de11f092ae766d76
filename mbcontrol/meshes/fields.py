"""Measured fields: point data of a VTK or XDMF file as a finite element function."""

import os
from pathlib import Path
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from ..errors import InputError
from .contents import Contents, Floats
from .formats import read_point_data, reading, warn_once
from .geometry import check_finite, coincidence_distance, extent, place
from .interpolation import interpolate


def read_field(path: str | os.PathLike[str], name: str | None, space: Any) -> Any:
    """Read a point-data array of a VTK or XDMF file into a Lagrange space. Collective.

    A node that coincides with a point of the file gets that point's value exactly. The others are
    interpolated in the file's cells. `name` may be None if the file has only one array.

    Raises:
        InputError: On every rank, if the array is unknown, not finite or of another size than the
            space's values, or if nodes lie outside the file's mesh.
    """
    path, comm = Path(path), space.mesh.comm
    element = space.ufl_element()
    if element.is_mixed or element.element_family != basix.ElementFamily.P or space.component():
        raise InputError("a field can be read only into a Lagrange space, not a mixed or sub-space")
    owned = space.dofmap.index_map.size_local
    nodes = comm.gather(space.tabulate_dof_coordinates()[:owned])
    by_rank, warnings = None, list[str]()
    with reading(comm, path):
        if comm.rank == 0:
            contents = read_point_data(path, name)
            data = _components(_array(contents, name), space.dofmap.index_map_bs)
            values = _at_nodes(contents, data, np.vstack(nodes), space.mesh.geometry.dim, warnings)
            by_rank = np.split(values, np.cumsum([len(part) for part in nodes[:-1]], dtype=int))
    warn_once(comm, path, warnings)
    function = fem.Function(space, name=name or "field")
    own_values = comm.scatter(by_rank).ravel()
    function.x.array[: len(own_values)] = own_values
    function.x.scatter_forward()
    return function


def _array(contents: Contents, name: str | None) -> Floats:
    arrays, known = contents.point_data, contents.point_array_names
    if not known:
        raise InputError(
            "a field must be point data, and this file has none. ParaView's filter "
            '"Cell Data to Point Data" converts cell data'
        )
    if name is None and len(known) == 1 and arrays:
        (name,) = known
    if name is None or name not in arrays:
        fault = "name the array to read" if name is None else f"there is no point array {name!r}"
        raise InputError(f"{fault}. The point arrays are {', '.join(map(repr, known))}")
    faulty = ~np.isfinite(arrays[name]).all(axis=1)
    if faulty.any():
        raise InputError(
            f"the array {name!r} is NaN or infinite at {faulty.sum():,} points, the first at "
            f"{place(contents.points[faulty.argmax()])}"
        )
    return arrays[name]


def _components(data: Floats, wanted: int) -> Floats:
    """VTK pads vectors to three components with zeros."""
    found = data.shape[1]
    mismatch = f"the array has {found} components but the space has {wanted}"
    if found != wanted and not wanted < found == 3:
        raise InputError(mismatch)
    if np.abs(data[:, wanted:]).max(initial=0) > 1e-7 * np.abs(data).max():
        raise InputError(f"{mismatch}, and the others are not zero")
    return data[:, :wanted]


def _at_nodes(
    contents: Contents, data: Floats, nodes: Floats, dimension: int, warnings: list[str]
) -> Floats:
    check_finite(contents.points)
    points, round_off = contents.points.copy(), _single_round_off(contents)
    tolerance = 1e-7 * extent(points) + coincidence_distance(points)
    if dimension < 3 and extent(points[:, dimension:]) <= tolerance + round_off[dimension:].max():
        # As read_mesh does with a mesh parallel to the xy-plane.
        points[:, dimension:], round_off[dimension:] = 0, 0
    distances, nearest = KDTree(points).query(nodes, k=2)
    values = data[nearest[:, 0]]
    between = distances[:, 0] > tolerance
    # Far from the origin, round-off can be as large as the cells. It explains a distance only if it
    # explains all of them: otherwise this is another mesh, whose nodes are near by chance.
    if (np.abs(points[nearest[:, 0]] - nodes) <= tolerance + round_off).all():
        between[:] = False
    twins = ~between & (distances[:, 1] - distances[:, 0] <= coincidence_distance(points))
    jumps = np.abs(values[twins] - data[nearest[twins, 1]])
    if jumps.max(initial=0) > 1e-7 * extent(data) + 1e-14 * np.abs(data).max():
        warnings.append("the field has several values at some points, and one of them is used")
    if between.any():
        tolerance += float(np.linalg.norm(round_off))
        values[between] = interpolate(
            contents, data, nodes[between], dimension, tolerance, warnings
        )
    return values


def _single_round_off(contents: Contents) -> Floats:
    """How far single precision, which VTU files often hold, has moved a point along each axis."""
    points = contents.points
    round_off = 2.0**-24 * np.abs(points).max(axis=0)
    # A converter may have widened the points since. But whole numbers look the same, so believe
    # that only where it makes little difference.
    widened = (
        round_off.max() < 1e-4 * extent(points) and (points == points.astype(np.float32)).all()
    )
    return round_off * (contents.single_precision or widened)
