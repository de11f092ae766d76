"""Groups from the integer cell arrays of XDMF and VTU files."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .contents import Block, Contents, Label

MOST_VALUES = 10_000

type CellArray = tuple[str, Block, NDArray[Any]]


def is_bookkeeping(name: str) -> bool:
    """Whether an array was added by VTK or meshio for their own use."""
    return name.startswith(("vtk", "gmsh:")) and name != "gmsh:physical"


def add_groups(contents: Contents, arrays: list[CellArray]) -> None:
    """Make a group of each value. It is named ARRAY=VALUE where the number alone may not do."""
    arrays = [
        (name, block, values.ravel())
        for name, block, values in arrays
        if values.dtype.kind in "iu" and values.size == len(block.nodes) > 0
        if not is_bookkeeping(name)
    ]
    sources = {(name, block.dimension) for name, block, _ in arrays}
    arrays_in = Counter(dimension for _, dimension in sources)
    for name, block, values in arrays:
        order = np.argsort(values, kind="stable")
        tags, starts = np.unique(values[order], return_index=True)
        if len(tags) > MOST_VALUES:
            contents.warnings.append(
                f"the cell array {name!r} has over {MOST_VALUES:,} values and makes no groups"
            )
            continue
        for tag, rows in zip(tags.tolist(), np.split(order, starts[1:]), strict=True):
            if tag == 0 and name == "gmsh:physical":
                continue
            group_name = f"{name}={tag}" if arrays_in[block.dimension] > 1 else None
            label = Label(group_name, tag, block.dimension)
            contents.groups.setdefault(label, []).append(block.select(rows))
