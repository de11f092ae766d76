"""Which panels a scene has, and which of them share a scale."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...basics.checks import Array
from ...solvers.record import NO_CONTROL
from .colours import Ramp, Wheel, sizes
from .scene import Frames, Scene
from .tracking import compared

_FAINT = 0.1  # the fraction of a scale below which a field cannot be made out on it
_NOISE = 1e-4


@dataclass(frozen=True, eq=False)
class Layer:
    """One quantity, with a panel for each time or slice.

    Attributes:
        labels: The active set, with the axes (time, row), if this is the control.
    """

    title: str
    frames: Frames
    labels: Array | None = None

    @property
    def is_control(self) -> bool:
        return self.frames.role == "control"

    def at(self, moment: int) -> tuple[Array, Any, Any]:
        """The rows, those that are no control points, and those that are off the set."""
        moment *= self.frames.varies
        rows = self.frames.values[moment]
        labels = np.zeros(len(rows)) if self.labels is None else self.labels[moment]
        return rows, labels == NO_CONTROL, (labels < 0) & (labels != NO_CONTROL)


@dataclass(frozen=True, eq=False)
class Group:
    """Layers on one scale."""

    layers: list[Layer]
    scale: Ramp | Wheel


def groups_of(scene: Scene) -> list[Group]:
    """The control; each target, its match and their difference; the rest of the state."""
    groups = [_control(each, scene) for each in scene.fields if each.role == "control"]
    pairs = compared(scene.fields)
    for target, achieved in pairs:
        difference = replace(achieved, values=achieved.values - target.values)
        parts = zip(_split(target), _split(achieved), _split(difference), strict=True)
        for wanted, got, missed in parts:
            groups += _comparison(wanted, got, missed)
    shown = [each for pair in pairs for each in pair]
    for each in scene.fields:
        if each.role in ("state", "target") and not any(_same(each, other) for other in shown):
            groups += [_alone(layer) for layer in _split(each)]
    return groups


def _comparison(wanted: Layer, got: Layer, missed: Layer) -> list[Group]:
    shared = Ramp.over(np.concatenate([wanted.frames.values, got.frames.values]))
    difference = replace(missed, title=f"{got.title} − {wanted.title}")
    groups = [Group([wanted, got], shared), _alone(difference, signed=True)]
    values = sizes(got.frames.values)
    if _NOISE * np.abs(values).max() < np.ptp(values) < _FAINT * (shared.high - shared.low):
        groups.append(_alone(replace(got, title=f"{got.title}, on its own scale")))
    return groups


def _same(one: Frames, other: Frames) -> bool:
    """What is observed is often just a part of the state."""
    if other.role != "observed" or one.values.shape != other.values.shape:
        return one is other
    return bool(np.abs(one.values - other.values).max() <= 1e-9 * np.abs(one.values).max())


def _name(frames: Frames) -> str:
    return "_".join([frames.role.replace("_", " "), *map(str, frames.path)])


def _split(frames: Frames) -> list[Layer]:
    """Arrows and tensors stay whole, and are coloured by their length."""
    if frames.is_arrow or len(frames.shape) != 1:
        return [Layer(_name(frames), frames)]
    return _components(frames)


def _components(frames: Frames) -> list[Layer]:
    count = frames.values.shape[2]
    names = "xyz" if frames.is_arrow else range(1, count + 1)
    return [
        Layer(
            _name(frames) + f" {name}" * (count > 1),
            replace(frames, values=frames.values[..., k : k + 1], is_arrow=False),
        )
        for k, name in zip(range(count), names, strict=False)
    ]


def _alone(layer: Layer, *, signed: bool = False) -> Group:
    return Group([layer], Ramp.over(layer.frames.values, signed=signed))


def _control(frames: Frames, scene: Scene) -> Group:
    sets = [each.values[..., 0] for each in scene.fields if each.role == "active_set"]
    labels = sets[0] if sets and sets[0].shape == frames.values.shape[:2] else None
    values = frames.values if labels is None else frames.values[labels != NO_CONTROL]
    if frames.is_arrow and frames.shape == (2,):
        return Group([Layer(_name(frames), frames, labels)], Wheel(values, scene.admissible))
    layers = [replace(layer, labels=labels) for layer in _components(frames)]
    return Group(layers, Ramp.over(values.reshape(-1, 1), ticks=np.unique(scene.admissible)))
