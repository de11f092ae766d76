"""VTK's unstructured grids: .vtu, and the .pvtu and .pvd files that list them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..errors import InputError
from .cell_arrays import CellArray, add_groups, is_bookkeeping
from .child import run_reader
from .contents import Block, Contents, Indices, in_three_dimensions
from .files import companion, load, parse_xml
from .geometry import check_finite, coincidence_distance
from .limits import check_count

_TYPES = {
    "point": (1,),
    "interval": (3, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "prism": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
_PIXEL_AND_VOXEL = (8, 11)  # their nodes are in DOLFINx's order already
_POLY_VERTEX = 2

type Arrays = dict[str, NDArray[Any]]


def read_vtu(path: Path, root: Element) -> Contents:
    contents, cell_arrays = read_arrays(path, root, None)
    add_groups(contents, cell_arrays)
    return contents


def read_arrays(
    path: Path, root: Element, point_array: str | None
) -> tuple[Contents, list[CellArray]]:
    """Of a file in several parts, `point_array` selects those that have it."""
    files = list(_grid_files(path, root, ("Collection", "PUnstructuredGrid")))
    pieces = [piece for _, file_pieces in files for piece in file_pieces]
    for attribute, items in [("NumberOfPoints", "nodes"), ("NumberOfCells", "elements")]:
        check_count(sum(abs(int(piece.get(attribute, 0))) for piece in pieces), items)
    paths = [str(file) for file, _ in files]
    grids: dict[str, Arrays] = {}
    for key, values in run_reader(
        "child_vtk.py", paths, module="vtkmodules", package="vtk"
    ).items():
        index, _, name = key.partition("/")
        grids.setdefault(index, {})[name] = values
    if not grids:
        raise InputError("the file holds no points")
    selected = [grid for grid in grids.values() if f"point/{point_array}" in grid]
    contents, cell_arrays = _contents(selected or list(grids.values()), in_pieces=len(pieces) > 1)
    contents.point_array_names = sorted({n for grid in grids.values() for n in _point_arrays(grid)})
    return contents, cell_arrays


def _point_arrays(grid: Arrays) -> list[str]:
    names = [key.removeprefix("point/") for key in grid if key.startswith("point/")]
    return [name for name in names if not is_bookkeeping(name)]


def _grid_files(
    path: Path, root: Element, lists: tuple[str, ...]
) -> Iterator[tuple[Path, list[dict[str, str]]]]:
    """Each .vtu file and its pieces' headers. `lists` are the kinds of list still allowed."""
    kind = root.get("type", "")
    if kind == "UnstructuredGrid":
        yield path, [piece.attrib for piece in root.iter("Piece")]
        return
    if kind not in lists:
        raise InputError(f"{path.name} holds VTK data of type {kind}. Save it as a .vtu file")
    steps = root.findall("Collection/DataSet")
    if len({step.get("timestep") for step in steps}) > 1:
        raise InputError(
            f"the file lists several time steps. Give the file of one, like {steps[-1].get('file')}"
        )
    names = [step.get("file", "") for step in steps]
    names += [piece.get("Source", "") for piece in root.iter("Piece")]
    for name in dict.fromkeys(names):
        file = companion(path, name)
        yield from _grid_files(file, parse_xml(load(file, name)), lists[lists.index(kind) + 1 :])


def _contents(grids: list[Arrays], *, in_pieces: bool) -> tuple[Contents, list[CellArray]]:
    contents = Contents(in_three_dimensions(np.concatenate([grid["points"] for grid in grids])))
    contents.single_precision = any(grid["points"].dtype == np.float32 for grid in grids)
    for name in _point_arrays(grids[0]):
        key = f"point/{name}"
        if all(key in grid for grid in grids):
            values = np.concatenate([grid[key] for grid in grids], dtype=np.float64)
            contents.point_data[name] = values.reshape(len(values), -1)
    numbers = _welded(contents) if in_pieces else np.arange(len(contents.points))
    arrays: list[CellArray] = []
    for grid in grids:
        own_numbers, numbers = np.split(numbers, [len(grid["points"])])
        for rows, block in _blocks(grid, contents):
            block = replace(block, nodes=own_numbers[block.nodes])
            contents.blocks.append(block)
            arrays += [
                (key.removeprefix("cell/"), block, values[rows])
                for key, values in grid.items()
                if key.startswith("cell/")
            ]
    return contents, arrays


def _blocks(grid: Arrays, contents: Contents) -> Iterator[tuple[Indices, Block]]:
    """Each kind of cell in a grid, and its rows in the cell arrays."""
    if "types" not in grid:
        return
    types, offsets, connectivity = grid["types"], grid["offsets"], grid["connectivity"]
    if np.any((connectivity < 0) | (connectivity >= len(grid["points"]))):
        raise InputError("an element refers to a node that the file does not hold")
    sizes = np.diff(offsets)
    for number in sorted(set(np.unique(types).tolist()) - {_POLY_VERTEX}):
        if number not in _SHAPES:
            raise InputError(
                f"VTK's cell type {number} is not supported. Split the cells, for example with "
                "ParaView's Tetrahedralize filter"
            )
        for size in np.unique(sizes[types == number]):
            rows = np.flatnonzero((types == number) & (sizes == size))
            nodes = connectivity[offsets[rows, None] + np.arange(size)].astype(np.int64)
            make_block = Block if number in _PIXEL_AND_VOXEL else contents.vtk_block
            yield rows, make_block(_SHAPES[number], nodes)


def _welded(contents: Contents) -> Indices:
    """For each point the first one at its place, since pieces repeat the points they share."""
    points = contents.points
    check_finite(points)
    pairs = KDTree(points).query_pairs(coincidence_distance(points), output_type="ndarray")
    first = np.arange(len(points))
    np.minimum.at(first, pairs[:, 1], pairs[:, 0])
    return first
