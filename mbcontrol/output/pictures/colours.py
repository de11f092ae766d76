"""From values to colours, and the keys that lead back."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, hsv_to_rgb
from matplotlib.ticker import MaxNLocator

from ...basics.checks import Array

UNCONTROLLED = (0.72, 0.72, 0.72, 1.0)
OFF_SET = {"marker": "o", "ls": "", "ms": 2.8, "mfc": "black", "mec": "white", "mew": 0.45}
OBSERVED = {"color": "magenta", "linestyle": "--", "linewidth": 1.0}
SENSOR = {"marker": "^", "ls": "", "ms": 5.5, "mfc": "cyan", "mec": "black", "mew": 0.6}
_MOST_TICKS = 7


def off_set_label(count: int) -> str:
    return f"off the set ({count:,} control point{'s' * (count != 1)} in all)"


@dataclass(frozen=True, eq=False)
class Ramp:
    """Ordered colours for numbers, or for the lengths of vectors. With both signs, 0 is white."""

    mappable: Any
    low: float
    high: float
    of_lengths: bool
    ticks: Array
    ink = "white"  # of arrows

    @classmethod
    def over(cls, values: Array, *, signed: bool = False, ticks: Array | None = None) -> Self:
        """`values` has the components last. The scale covers the `ticks` too."""
        of_lengths, ticks = values.shape[-1] > 1, np.zeros(0) if ticks is None else ticks
        numbers = np.concatenate([sizes(values).ravel(), ticks, [0.0] * of_lengths])
        numbers = numbers[np.isfinite(numbers)] if np.isfinite(numbers).any() else np.zeros(1)
        low, high = float(numbers.min()), float(numbers.max())
        magnitude = max(-low, high)
        has_both_signs = min(-low, high) > 0.02 * magnitude
        if not of_lengths and (signed or has_both_signs or magnitude == 0):
            magnitude = magnitude or 1.0
            if not (has_both_signs and len(ticks)):
                low, high = -magnitude, magnitude
            mappable = ScalarMappable(Normalize(-magnitude, magnitude), "RdBu_r")
        else:
            if high - low <= 1e-12 * magnitude:
                low, high = min(low, 0.0), max(high, 0.0) + (magnitude == 0)
            mappable = ScalarMappable(Normalize(low, high), "viridis")
        return cls(mappable, low, high, of_lengths, ticks)

    @property
    def magnitude(self) -> float:
        return max(-self.low, self.high)

    def colours(self, rows: Array) -> Array:
        return self.mappable.to_rgba(sizes(rows))

    def draw_key(self, axes: Any, **place: Any) -> None:
        """In the axes, or if a `place` is given, beside them."""
        where = {"ax": axes, **place} if place else {"cax": axes, "orientation": "horizontal"}
        ends = self.low, self.high
        bar = np.ravel(axes)[0].figure.colorbar(self.mappable, **where)
        (bar.ax.set_ylim if place else bar.ax.set_xlim)(*ends)
        gaps = np.diff(self.ticks)
        if 0 < len(gaps) < _MOST_TICKS and gaps.min() > 0.12 * (self.high - self.low):
            ticks = self.ticks
        else:
            ticks = MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3).tick_values(*ends)
            if len(ticks := ticks[(self.low <= ticks) & (ticks <= self.high)]) > 4:
                ticks = ticks[(ticks == 0).argmax() % 2 :: 2]
        digits = 4 + int(np.log10(self.magnitude / (self.high - self.low)).clip(0))
        bar.set_ticks(ticks, labels=[_number(tick, digits) for tick in ticks])
        if self.of_lengths:
            bar.set_label("magnitude")


class Wheel:
    """For vectors in the plane: the hue is the direction, and zero is white."""

    ink = "black"

    def __init__(self, values: Array, admissible: Array) -> None:
        self._admissible = admissible
        self.magnitude = (
            float(max(sizes(each).max(initial=0) for each in (values, admissible))) or 1.0
        )

    def colours(self, rows: Array) -> Array:
        hue = np.arctan2(rows[..., 1], rows[..., 0]) / (2 * np.pi) % 1
        strength = (sizes(rows) / self.magnitude).clip(0, 1)
        rgb = hsv_to_rgb(np.stack([hue, 0.8 * strength, 1 - 0.1 * strength], axis=-1))
        return np.concatenate([rgb, np.ones_like(rgb[..., :1])], axis=-1)

    def draw_key(self, axes: Any) -> None:
        edge = 1.15 * self.magnitude
        line = np.linspace(-edge, edge, 101)
        plane = np.stack(np.meshgrid(line, line), axis=-1)
        image = self.colours(plane)
        image[sizes(plane) > edge] = 0
        axes.imshow(image, origin="lower", extent=(-edge, edge, -edge, edge))
        axes.set_ylabel("control y")
        axes.set_xlabel("control x")
        axes.locator_params(nbins=3, steps=[1, 2, 4, 5, 10])
        axes.ticklabel_format(scilimits=(-3, 4))
        if len(self._admissible):
            axes.plot(*self._admissible.T, "k+", markersize=4)


def _number(value: float, digits: int) -> str:
    """Whole, since a common factor or offset beside a small key is easily missed."""
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value + 0.0:.{digits}g}").replace("-", "−")


def sizes(values: Array) -> Array:
    """A number itself, or the length of a vector."""
    return values[..., 0] if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)
