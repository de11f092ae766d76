"""One layer at one time, in one pair of axes."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ...basics.checks import Array
from ...objectives.shown_observation import Readings
from .bodies import Body, Indices
from .colours import OBSERVED, OFF_SET, SENSOR, UNCONTROLLED, Ramp, Wheel
from .layers import Layer
from .raster import Raster, Window
from .scene import Frames

_ARROWS, _DOTS = 12, 36  # along the longer side
_MOST_NAMES = 12


def draw_flat(
    axes: Any, view: Window, raster: Raster, layer: Layer, scale: Ramp | Wheel, moment: int
) -> bool:
    """A control is not interpolated: each point's value fills its part of the mesh.

    Says whether any part is without control.
    """
    (rows, is_absent, is_off), on_cells = layer.at(moment), layer.frames.on_cells
    nearest = raster.nearest(on_cells)
    values = rows[nearest] if layer.is_control else raster.interpolate(rows, on_cells)
    colours = scale.colours(values)
    colours[is_absent[nearest]] = UNCONTROLLED
    _show(axes, view, raster.image(colours))
    off = is_off[nearest]
    if off.any():
        _, patch, counts = np.unique(nearest[off], return_inverse=True, return_counts=True)
        centres = np.column_stack([np.bincount(patch, x) / counts for x in raster.places[off].T])
        dots = centres[_thinned(centres, view.lengths.max() / _DOTS)]
        axes.plot(*dots.T, **OFF_SET | ({"ms": 1.8, "mew": 0.25} if len(dots) > 2 * _DOTS else {}))
    if layer.frames.is_arrow and len(values):
        widest = view.lengths.max() / _ARROWS
        spacing = np.clip(view.lengths.min() / 4, widest / 2, widest)
        chosen = _thinned(raster.places[::7], spacing) * 7
        _draw_arrows(axes, raster.places[chosen], values[chosen][:, view.axes], scale, spacing)
    return bool(is_absent[nearest].any())


def draw_backdrop(axes: Any, view: Window, raster: Raster) -> None:
    """The whole body, behind a control that covers only some of it."""
    _show(axes, view, raster.image(np.array(UNCONTROLLED)))


def draw_outline(axes: Any, view: Window, raster: Raster) -> None:
    """Zero may be as white as the page."""
    if raster.inside.any() and not raster.inside.all():
        style = {"colors": "0.25", "linewidths": 0.5, "origin": "lower", "extent": view.extent}
        axes.contour(raster.inside, [0.5], **style)


def draw_observed(axes: Any, view: Window, raster: Raster, where: Frames) -> None:
    """The rim of the region in which the target counts."""
    counts = np.zeros(raster.inside.shape)
    counts[raster.inside] = where.values[0, raster.nearest(where.on_cells), 0]
    if counts.any() and not counts.all():
        style = {f"{key}s": value for key, value in OBSERVED.items()}
        axes.contour(counts, [0.5], origin="lower", extent=view.extent, **style)


def draw_sensors(axes: Any, view: Window | None, sensors: Readings, *, with_names: bool) -> None:
    """Those off a slice are hollow. Without a view, the axes are three."""
    points = np.pad(sensors.points, ((0, 0), (0, 3 - sensors.points.shape[1])))
    style = (
        SENSOR
        | {"clip_on": False, "in_layout": False}
        | ({"ms": 3} if len(points) > 4 * _MOST_NAMES else {})
    )
    if view is None:
        axes.plot(*points.T, **style)
        return
    places, is_off = points[:, view.axes], np.zeros(len(points), dtype=bool)
    if view.level is not None:
        is_off = np.abs(points[:, view.normal] - view.level) > 0.03 * view.lengths.max()
    axes.plot(*places[is_off].T, **style | {"mfc": "none"})
    axes.plot(*places[~is_off].T, **style)
    if with_names and len(places) <= _MOST_NAMES:
        look = {"textcoords": "offset points", "fontsize": 6.5, "parse_math": False}
        look["path_effects"] = [withStroke(linewidth=1.6, foreground="white")]
        for name, place in zip(sensors.names, places, strict=True):
            x, y = np.where(place > (np.array(view.low) + view.high) / 2, -1, 1)  # inwards
            side = {"ha": "left" if x > 0 else "right", "va": "bottom" if y > 0 else "top"}
            axes.annotate(name[:20], place, (3 * x, 2 * y), **look, **side).set_in_layout(False)


def frame_flat(axes: Any, view: Window, *, margin: float = 0.0) -> None:
    padding = margin * view.lengths.max()
    (left, bottom), (right, top) = np.array(view.low) - padding, np.array(view.high) + padding
    axes.set(xlim=(left, right), ylim=(bottom, top))
    axes.set(xlabel="xyz"[view.axes[0]], ylabel="xyz"[view.axes[1]])
    axes.set_aspect("equal" if view.lengths.max() <= 12 * view.lengths.min() else "auto")
    for name, length in zip("xy", view.lengths / view.lengths.max(), strict=True):
        axes.locator_params(name, nbins=4 if length > 0.7 else 2, steps=[1, 2, 5, 10])


def draw_thin(
    axes: Any, along: list[int], layer: Layer, scale: Ramp | Wheel, moment: int, as_dots: bool
) -> None:
    """What lives on surfaces, lines or points, seen along two or three coordinates."""
    (rows, is_absent, is_off), body = layer.at(moment), layer.frames.body
    on_cells, points = layer.frames.on_cells, body.points[:, along]
    corners, numbers = points[body.simplices], body.rows(on_cells).ravel()
    places = np.zeros((len(rows), len(along)))
    np.add.at(places, numbers, corners.reshape(-1, len(along)))
    places /= np.bincount(numbers)[:, None]
    colours, solid = scale.colours(rows), len(along) == 3
    if as_dots or body.dimension == 0:
        shown = ~is_absent if layer.labels is not None else layer.frames.values.any(axis=(0, 2))
        style = {"depthshade": False} if solid else {"zorder": 1.9}
        rim = {"edgecolors": "0.3", "linewidths": 0.2}
        axes.scatter(*places[shown].T, c=colours[shown], s=22, **rim, **style)
    else:
        colours[is_absent] = UNCONTROLLED
        _add(axes, _patches(corners), colours[numbers])
    spacing = np.ptp(points, axis=0).max() / _DOTS or 1.0
    axes.plot(*places[is_off][_thinned(places[is_off], spacing)].T, **OFF_SET)


def frame_solid(axes: Any, body: Body, *, with_skin: bool) -> None:
    axes.computed_zorder = False
    if with_skin:
        axes.add_collection(Poly3DCollection(body.skin(), color="0.5", alpha=0.08, lw=0, zorder=0))
    low, high = body.points.min(axis=0), body.points.max(axis=0)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set(xlabel="x", ylabel="y", zlabel="z", proj_type="ortho")
    axes.set_box_aspect(high - low, zoom=0.85)
    axes.locator_params(nbins=2)
    axes.locator_params("y", prune="lower")  # which would meet the last x
    axes.tick_params(pad=-1)
    axes.grid(False)


def _show(axes: Any, view: Window, image: Any) -> None:
    axes.imshow(image, origin="lower", extent=view.extent, interpolation="nearest")


def _thinned(places: Array, spacing: float) -> Indices:
    """The place nearest to the centre of each box of a lattice, so that marks hide little."""
    scaled = (places - places.min(axis=0, initial=np.inf)) / spacing
    order = np.linalg.norm(scaled % 1 - 0.5, axis=1).argsort()
    boxes = scaled.astype(np.int64) @ 1024 ** np.arange(places.shape[1])
    return order[np.unique(boxes[order], return_index=True)[1]]


def _draw_arrows(
    axes: Any, places: Array, vectors: Array, scale: Ramp | Wheel, spacing: float
) -> None:
    """On the scale of the colours, so that a weak field has short arrows."""
    arrows = 0.95 * spacing / scale.magnitude * vectors
    seen = np.linalg.norm(arrows, axis=1) > 0.08 * spacing
    if seen.any():
        exact = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "middle"}
        style = {"units": "inches", "width": 0.011, "color": scale.ink}
        axes.quiver(*places[seen].T, *arrows[seen].T, **exact, **style)


def _patches(corners: Array) -> Array:
    """Each corner's part of its segment or triangle."""
    middles = [(corners + np.roll(corners, shift, axis=1)) / 2 for shift in (1, -1)]
    centres = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
    outline = (
        [corners, centres] if corners.shape[1] == 2 else [corners, middles[0], centres, middles[1]]
    )
    return np.stack(outline, axis=2).reshape(-1, len(outline), corners.shape[2])


def _add(axes: Any, patches: Array, colours: Array) -> None:
    if patches.shape[1] > 2:
        axes.add_collection(Poly3DCollection(patches, color=colours, linewidths=0.2))
    else:
        lines = Line3DCollection if patches.shape[2] == 3 else LineCollection
        axes.add_collection(lines(patches, colors=colours, linewidths=5, zorder=1.9))
