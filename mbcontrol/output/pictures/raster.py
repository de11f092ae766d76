"""Flat views of a body, as the simplex under each pixel.

Values are interpolated before they are coloured, so no colour appears that no value has, and the
cost of a panel does not grow with the mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...basics.checks import Array
from .bodies import Body, Indices
from .scene import Frames

_PIXELS = 400  # along the longer side
_BATCH = 2**18
_LAYERS = 21


@dataclass(frozen=True)
class Window:
    """A rectangle along two axes; in a solid, a slice at `level` of the third."""

    axes: tuple[int, int]
    low: tuple[float, float]
    high: tuple[float, float]
    level: float | None = None

    @property
    def normal(self) -> int:
        return 3 - sum(self.axes)

    @property
    def lengths(self) -> Array:
        return np.subtract(self.high, self.low)

    @property
    def extent(self) -> tuple[float, ...]:
        return self.low[0], self.high[0], self.low[1], self.high[1]

    @property
    def pixels(self) -> Indices:
        return np.ceil(_PIXELS * self.lengths / self.lengths.max()).clip(48).astype(np.intp)


def window(points: Array, axes: Sequence[int], level: float | None = None) -> Window:
    x = points[:, axes]
    return Window((axes[0], axes[1]), tuple(x.min(axis=0)), tuple(x.max(axis=0)), level)


def slices(body: Body, fields: Sequence[Frames]) -> list[Window]:
    """One across each axis where the fields are strong, the most telling first.

    The middle is preferred, but in a symmetric body it is often just where they vanish.
    """
    found = []
    for normal in (2, 1, 0):
        x = body.points[body.simplices, normal]
        low, high = x.min(axis=1), x.max(axis=1)
        levels = np.linspace(low.min(), high.max(), _LAYERS)[1:-1]
        strength = sum((_profile(field, normal, levels) for field in fields), 1e-9 + 0 * levels)
        strength *= [((low <= level) & (level < high)).any() for level in levels]
        best = (strength * (1 - 0.5 * np.linspace(-1, 1, len(levels)) ** 2)).argmax()
        level = levels[best] if strength.any() else low.min()  # a body in small, far pieces
        crossed = body.points[body.simplices[(low <= level) & (level < high)].ravel()]
        view = window(crossed, [axis for axis in range(3) if axis != normal], level)
        found.append((strength[best] * view.lengths.prod(), view))
    top = max(score for score, _ in found) or 1.0
    return [view for _, view in sorted(found, key=lambda each: -round(each[0] / top, 1))]


def _profile(field: Frames, normal: int, levels: Array) -> Array:
    """How much of the field's energy lies at each level; 1 if it is spread evenly."""
    body, weights = field.body, field.body.weights(field.on_cells)
    mean = np.einsum("r,trk->tk", weights / weights.sum(), field.values)[:, None]
    energy = ((field.values - mean * (field.role != "control")) ** 2).sum(axis=(0, 2))
    if energy.max() <= 1e-18 * (field.values**2).max():
        return 0 * levels
    x = body.points[body.simplices, normal]
    radius = np.maximum(np.ptp(x, axis=1, keepdims=True), levels[1] - levels[0])
    mass = body.volumes[:, None] * energy[body.rows(field.on_cells)]
    density = mass / mass.sum() / radius * np.ptp(levels)
    return np.array([np.vdot(density, (1 - np.abs(x - at) / radius).clip(0)) for at in levels])


class Raster:
    """
    Attributes:
        inside: Which pixels the body covers; rows go up.
        places: The centres of those pixels.
    """

    def __init__(self, body: Body, view: Window) -> None:
        self._body, size = body, view.lengths / view.pixels
        candidates, corners = _in_pixels(body, view)
        low = np.ceil(corners[..., :2].min(axis=1) - 1e-6).astype(np.intp).clip(0)
        high = np.floor(corners[..., :2].max(axis=1) + 1e-6).astype(np.intp)
        boxes = (np.minimum(high, view.pixels - 1) - low + 1).clip(0)
        edges = corners[:, 1:] - corners[:, :1]
        counts = boxes.prod(axis=1) * (np.linalg.det(edges) != 0)
        simplex = np.full(view.pixels[::-1], -1)
        barycentric = np.zeros((*simplex.shape, body.dimension + 1))
        useful = np.flatnonzero(counts)
        cuts = np.flatnonzero(np.diff(np.cumsum(counts[useful]) // _BATCH)) + 1
        for batch in np.split(useful, cuts):
            number = np.repeat(np.arange(len(batch)), counts[batch])
            which = batch[number]
            nth = np.arange(len(which)) - (np.cumsum(counts[batch]) - counts[batch])[number]
            pixel = low[which] + np.column_stack(np.divmod(nth, boxes[which, 1]))
            offsets = -corners[which, 0]
            offsets[:, :2] += pixel
            along = np.einsum("pi,pij->jp", offsets, np.linalg.inv(edges[batch])[number], order="C")
            along = np.vstack([1 - along.sum(axis=0), along])
            hit = along.min(axis=0) > -1e-9
            column, row = pixel[hit].T
            simplex[row, column], barycentric[row, column] = candidates[which[hit]], along.T[hit]
        self.inside = simplex >= 0
        self._simplex, self._barycentric = simplex[self.inside], barycentric[self.inside]
        self.places = view.low + (np.argwhere(self.inside)[:, ::-1] + 0.5) * size

    def nearest(self, on_cells: bool) -> Indices:
        """For each covered pixel, the row of the cell or of the node that it belongs to."""
        return self._body.rows(on_cells)[self._simplex, self._barycentric.argmax(axis=1)]

    def interpolate(self, rows: Array, on_cells: bool) -> Array:
        corners = rows[self._body.rows(on_cells)[self._simplex]]
        return np.einsum("pc,pck->pk", self._barycentric, corners)

    def image(self, colours: Array) -> NDArray[np.uint8]:
        """Clear where there is no body."""
        image = np.zeros((*self.inside.shape, 4), dtype=np.uint8)
        image[self.inside] = np.rint(255 * np.asarray(colours))
        return image


def _in_pixels(body: Body, view: Window) -> tuple[Indices, Array]:
    """The simplices in view, and their corners. Pixels have whole coordinates, and a third of 0."""
    size = view.lengths / view.pixels
    x = (body.points[:, view.axes] - view.low) / size - 0.5
    if view.level is None:
        return np.arange(len(body.simplices)), x[body.simplices]
    height = (body.points[:, view.normal] - view.level) / size.max()
    heights = height[body.simplices]
    crossed = np.flatnonzero((heights.min(axis=1) <= 0) & (heights.max(axis=1) > 0))
    return crossed, np.column_stack([x, height])[body.simplices[crossed]]
