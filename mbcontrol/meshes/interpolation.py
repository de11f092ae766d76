"""Evaluating point data between the points of a file, on one rank."""

import numpy as np
from scipy.spatial import KDTree

from ..errors import InputError
from .checks import checked_measures, find_domain
from .contents import Contents, Floats
from .geometry import diameters, place
from .locating import evaluate, locate

# Two meshes of one curved boundary differ by about this fraction of a cell.
_OVERHANG = 0.1


def interpolate(
    contents: Contents,
    data: Floats,
    nodes: Floats,
    dimension: int,
    tolerance: float,
    warnings: list[str],
) -> Floats:
    """The values at `nodes`, which belong to a mesh with `dimension` coordinates.

    The file's points are uncertain by `tolerance`.
    """
    try:
        domain = find_domain(contents)
        checked_measures(domain)
    except InputError as error:
        raise InputError(
            f"{len(nodes):,} nodes, the first at {place(nodes[0])}, are not points of the file, "
            f"and interpolation is not possible: {error}"
        ) from None
    if domain.cells.dimension != dimension:
        raise InputError(
            f"the file's mesh has dimension {domain.cells.dimension}, and the space's {dimension}"
        )
    warnings += contents.warnings
    nodes = nodes[:, :dimension]
    found = locate(domain, nodes, tolerance, _OVERHANG)
    if len(outside := nodes[np.isinf(found.distances)]):
        distances, _ = KDTree(domain.points).query(outside)
        raise InputError(
            f"{len(outside):,} nodes lie outside the file's mesh, the farthest at "
            f"{place(outside[distances.argmax()])}, {distances.max():.3g} from its points. Check "
            "that both meshes have the same units and origin"
        )
    if overhanging := np.count_nonzero(found.distances > tolerance):
        warnings.append(
            f"{overhanging:,} nodes lie outside the file's mesh by up to "
            f"{found.distances.max():.3g}, as on a curved boundary; their values are extrapolated"
        )
    cells = domain.cells.select(found.cells)
    size = float(np.median(diameters(domain.points, cells)))
    if contents.single_precision and tolerance > 0.01 * size:
        warnings.append(
            f"the points are in single precision, which here places them only to {tolerance:.2g} "
            f"in cells of size {size:.2g}. Save them as Float64, or nearer to the origin"
        )
    return evaluate(cells, data[domain.file_nodes[cells.nodes]], found.reference)
