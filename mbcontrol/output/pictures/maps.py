"""Fields in two or three dimensions: a column for each quantity, a row for each time or slice."""

from functools import cache
from typing import Any

import numpy as np

from . import panels
from .bodies import Body
from .colours import Wheel
from .layers import Group, Layer
from .raster import Raster, Window, slices, window
from .scene import Scene

_KEY, _WHEEL, _TITLE, _AXIS = 0.12, 0.8, 0.27, 0.48  # heights in inches


class Maps:
    """
    Attributes:
        size: In inches.
        has_grey: After drawing, whether some part is without control.
    """

    def __init__(self, scene: Scene, groups: list[Group], most_views: int = 3) -> None:
        self._scene, self.has_grey = scene, False
        self._body = body = max((each.body for each in scene.fields), key=lambda b: b.dimension)
        views = _views(scene, body)[:most_views]
        moments = range(len(scene.times))
        self._rows = [(views[0], n) for n in moments] or [(view, 0) for view in views]
        self._raster = cache(Raster)
        self._labelled: set[int] = set()  # the rows whose vertical axis has its numbers
        self._bands = _bands(groups, 5 if len(self._rows) == 1 else 7)
        self._columns = max(sum(len(group.layers) for group in band) for band in self._bands)
        shapes = [1.0 if view is None else np.divide(*view.lengths[::-1]) for view, _ in self._rows]
        side = 1.8 if len(self._rows) > 1 else 2.3 if self._columns > 2 else 3.2
        width = side / np.clip(np.mean(shapes), 0.75, 1.4)
        self._heights = [width * np.clip(shape, 0.15, 2.5) for shape in shapes]
        bands = [sum(self._band_heights(band)) for band in self._bands]
        captions = (
            _TITLE * len(self._rows) + _AXIS * (1 + (1 if scene.times else len(views)))
        ) * len(bands)
        self._widths = np.ones(self._columns)
        for column, layer in enumerate(layer for group in self._bands[0] for layer in group.layers):
            if self._is_solid(layer) and body.dimension == 3 and not scene.times:
                self._widths[column] = 1.8
        self.size = (width + 0.28) * self._widths.sum() + 0.5, sum(bands) + captions

    def draw(self, figure: Any) -> None:
        heights = [height for band in self._bands for height in self._band_heights(band)]
        grid = figure.add_gridspec(
            len(heights), self._columns, height_ratios=heights, width_ratios=self._widths
        )
        rows = len(self._rows)
        for top, band in zip(range(0, len(heights), rows + 1), self._bands, strict=True):
            column = 0
            for group in band:
                first = column
                for layer in group.layers:
                    self._draw_column(figure, grid, top, column, layer, group)
                    column += 1
                key = figure.add_subplot(grid[top + rows, first:column])
                if not isinstance(group.scale, Wheel):
                    key.set_axis_off()
                    fraction = _KEY / heights[top + rows]
                    key = key.inset_axes((0.05, 1 - fraction, 0.9, fraction))
                group.scale.draw_key(key)

    def _band_heights(self, band: list[Group]) -> list[float]:
        has_wheel = any(isinstance(group.scale, Wheel) for group in band)
        return [*self._heights, _WHEEL if has_wheel else _KEY]

    def _is_thin(self, layer: Layer) -> bool:
        return self._as_dots(layer) or layer.frames.body.dimension < len(self._body.axes)

    def _as_dots(self, layer: Layer) -> bool:
        return layer.is_control and self._scene.is_thin

    def _is_solid(self, layer: Layer) -> bool:
        """Whether it is seen whole, in three axes."""
        return self._is_thin(layer) and len(self._body.axes) == 3

    def _draw_column(
        self, figure: Any, grid: Any, top: int, column: int, layer: Layer, group: Group
    ) -> None:
        body, times, varies = self._body, self._scene.times, layer.frames.varies
        is_solid = self._is_solid(layer)
        is_single = (not varies) if times else is_solid
        for row, (view, moment) in enumerate(self._rows[: 1 if is_single else None], top):
            end = row + (len(self._rows) if is_solid and not times else 1)
            axes = figure.add_subplot(grid[row:end, column], projection="3d" if is_solid else None)
            words = [f"t = {times[moment]:.4g}" if varies else "fixed in time"] if times else []
            if is_solid or view is None:
                panels.draw_thin(axes, body.axes, layer, group.scale, moment, self._as_dots(layer))
                panels.frame_solid(axes, body, with_skin=body.dimension == 3)
            else:
                self._draw_flat(axes, view, layer, group, moment)
                if view.level is not None:
                    words.append(f"{'xyz'[view.normal]} = {_level(view):.4g}")
                if row in self._labelled:
                    axes.set_ylabel("")
                    axes.tick_params(labelleft=False)
                if varies and moment < len(times) - 1:
                    axes.set_xlabel("")
                    axes.tick_params(labelbottom=False)
                if not self._is_thin(layer):  # which has a margin, and so other limits
                    self._labelled.add(row)
            if self._scene.sensors is not None and not layer.is_control:
                on = None if is_solid else view
                panels.draw_sensors(axes, on, self._scene.sensors, with_names=row == top)
            axes.set_title("\n".join(filter(None, [layer.title * (row == top), ", ".join(words)])))

    def _draw_flat(self, axes: Any, view: Window, layer: Layer, group: Group, moment: int) -> None:
        is_thin, as_dots = self._is_thin(layer), self._as_dots(layer)
        body, own = self._body, layer.frames.body
        whole = self._raster(body, view) if body.dimension > 1 else None
        raster = None if is_thin else self._raster(own, view)
        if whole is not None and (raster is None or (whole.inside & ~raster.inside).any()):
            panels.draw_backdrop(axes, view, whole)
            self.has_grey = True
        if raster is None:
            panels.draw_thin(axes, body.axes, layer, group.scale, moment, as_dots)
        else:
            self.has_grey |= panels.draw_flat(axes, view, raster, layer, group.scale, moment)
        if whole is not None:
            panels.draw_outline(axes, view, whole)
            for where in () if layer.is_control else self._scene.fields:
                if where.role == "observation":
                    panels.draw_observed(axes, view, whole, where)
        panels.frame_flat(axes, view, margin=0.04 * is_thin)


def _views(scene: Scene, body: Body) -> list[Window | None]:
    """None stands for three axes, in which a surface or a curve is seen whole."""
    if body.dimension == 3:
        solid = [each for each in scene.fields if each.body.dimension == 3]
        roles = ["state", "target", "final_target", *["control"] * (not scene.is_thin)]
        return [*slices(body, [each for each in solid if each.role in roles])]
    return [window(body.points, body.axes) if len(body.axes) == 2 else None]


def _level(view: Window) -> float:
    """0 for what only round-off keeps from it."""
    level = view.level or 0.0
    return level if abs(level) > 1e-12 * view.lengths.max() else 0.0


def _bands(groups: list[Group], most: int) -> list[list[Group]]:
    """The groups in lines of at most so many columns."""
    bands: list[list[Group]] = []
    for group in groups:
        if not bands or sum(len(each.layers) for each in (*bands[-1], group)) > most:
            bands.append([])
        bands[-1].append(group)
    return bands
