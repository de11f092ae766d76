"""Finding the boxes that hold given points, by comparisons alone, so at any scale."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from .contents import Floats, Indices

_PAIRS_AT_ONCE = 20_000  # a point can lie in the boxes of thousands of thin, slanted cells


class Boxes:
    """A binary tree of bounding boxes, which is searched for many points at once."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self._order = KDTree(lower + upper, leafsize=2).indices  # neighbours come together
        self._levels: list[tuple[Floats, Floats]] = []
        lower, upper = lower[self._order], upper[self._order]
        while not self._levels or len(lower) > 1:
            # An empty box completes the last pair.
            odd = [(0, len(lower) % 2), (0, 0)]
            lower = np.pad(lower, odd, constant_values=np.inf)
            upper = np.pad(upper, odd, constant_values=-np.inf)
            self._levels.append((lower.T.copy(), upper.T.copy()))
            lower, upper = np.minimum(lower[::2], lower[1::2]), np.maximum(upper[::2], upper[1::2])

    def around(self, points: Floats) -> Iterator[tuple[Indices, Indices]]:
        """All pairs of a point and a box that holds it, in batches that keep a point's together."""
        rows: Indices = np.arange(len(points))
        yield from self._descend(points, rows, np.zeros_like(rows), len(self._levels))

    def _descend(
        self, points: Floats, rows: Indices, boxes: Indices, height: int
    ) -> Iterator[tuple[Indices, Indices]]:
        if len(rows) > _PAIRS_AT_ONCE and rows[0] < rows[-1]:
            early = 2 * rows < rows[0] + rows[-1]
            for half in (early, ~early):
                yield from self._descend(points, rows[half], boxes[half], height)
        elif len(rows) and height:
            rows, boxes = np.repeat(rows, 2), np.c_[2 * boxes, 2 * boxes + 1].ravel()
            for x, low, high in zip(points.T, *self._levels[height - 1], strict=True):
                inside = (low[boxes] <= x[rows]) & (x[rows] <= high[boxes])
                rows, boxes = rows[inside], boxes[inside]
            yield from self._descend(points, rows, boxes, height - 1)
        elif len(rows):
            yield rows, self._order[boxes]
