"""Dwell times and limits on switches, and what was applied before the first interval."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import count, positive
from ..controls.layout import ControlLayout
from ..errors import InputError
from ..penalties.modes import Indices, Modes

NONE = -1  # the mode before the first interval, if nothing was applied


@dataclass(frozen=True, eq=False)
class Rules:
    """For the schedules of some places, or of their parts. An axis of length 1 stands for all.

    Attributes:
        dwell: The fewest intervals of a run, with the axes (schedule, mode).
        switches: The most, counting a cyclic wrap-around and one from the mode before.
        before, wait: Each schedule's mode before the first interval, and how long that must stay.
    """

    dwell: Any = 1
    switches: int | None = None
    cyclic: bool = False
    before: Any = NONE
    wait: Any = 0

    def __post_init__(self) -> None:
        before, wait = np.atleast_1d(self.before, self.wait)
        vars(self).update(dwell=np.atleast_2d(self.dwell), before=before, wait=wait)

    def at(self, schedules: Any) -> Self:
        """For one of the schedules, or an array of them."""
        fields = {"dwell": self.dwell, "before": self.before, "wait": self.wait}
        return replace(self, **{k: v[schedules] for k, v in fields.items() if len(v) != 1})

    def dwell_of(self, modes: Indices) -> Indices:
        """For a row of modes for each schedule, or for any array if there is just one."""
        columns = np.minimum(modes, self.dwell.shape[1] - 1)
        if len(self.dwell) == 1:
            return self.dwell[0][columns]
        return np.take_along_axis(self.dwell, columns, axis=1)

    def allow(self, modes: Indices) -> NDArray[np.bool_]:
        """For each row of modes."""
        modes = np.atleast_2d(modes)
        changes, clock = np.diff(modes) != 0, np.arange(modes.shape[1])
        edge = np.ones((len(modes), 1), dtype=bool)
        starts, ends = np.hstack([edge, changes]), np.hstack([changes, edge])
        begun, goes_on = np.maximum.accumulate(starts * clock, axis=1), modes[:, 0] == self.before
        needed = np.where((begun == 0) & goes_on[:, None], self.wait[:, None], self.dwell_of(modes))
        is_kept = (~ends | (clock + 1 - begun >= needed)).all(axis=1) & (goes_on | (self.wait == 0))
        used = changes.sum(axis=1) + self.cyclic * (modes[:, 0] != modes[:, -1])
        used += ~goes_on & (self.before != NONE)
        return is_kept & (self.switches is None or used <= self.switches)

    def among(self, modes: Indices) -> Self:
        """For these increasing modes, numbered anew. Those before must be among them."""
        before = np.where(self.before == NONE, NONE, np.searchsorted(modes, self.before))
        dwell = self.dwell[:, modes] if self.dwell.shape[1] > 1 else self.dwell
        return replace(self, dwell=dwell, before=before)

    def coarsened(self, factor: int, blocks: int) -> Self:
        """For that many blocks, each of at least `factor` intervals."""
        dwell, wait = (np.minimum(-(-n // factor), blocks) for n in (self.dwell, self.wait))
        return replace(self, dwell=dwell, wait=wait)

    def after(self, applied: Indices, intervals: int) -> Self:
        """Given a row of earlier modes for each schedule, oldest first."""
        before = applied[:, -1]
        ages = np.cumprod(applied[:, ::-1] == before[:, None], axis=1).sum(axis=1)
        wait = (before != NONE) * (self.dwell_of(before[:, None])[:, 0] - ages)
        return replace(self, before=before, wait=np.clip(wait, 0, intervals))


def rules_of(
    layout: ControlLayout, modes: Modes, components: int, dwell_time: Any, max_switches: Any
) -> Rules | None:
    """For this rank's places. Refuses what does not apply or cannot be met."""
    if dwell_time is None and max_switches is None:
        return None
    if layout.kind != "time":
        name = "max_switches" if dwell_time is None else "dwell_time"
        raise InputError(f"{name} does not apply, because the control does not depend on time")
    times = [dwell_time]
    if isinstance(dwell_time, (Mapping, Sequence, np.ndarray)) and not isinstance(dwell_time, str):
        times = modes.each(dwell_time, components)
    if modes.is_separate and not isinstance(dwell_time, Mapping) and isinstance(times[0], list):
        dwell = np.array([[_intervals(each, layout) for each in part] for part in times])
        dwell = np.tile(dwell, (len(layout.place_weights), 1))
    else:
        dwell = np.array([_intervals(each, layout) for each in times])
    most = None if max_switches is None else count(max_switches, "max_switches", least=0)
    return Rules(dwell, most, layout.periodic)


def _intervals(dwell_time: Any, layout: ControlLayout) -> int:
    horizon = layout.durations.sum()
    dwell = 0.0 if dwell_time is None else positive(dwell_time, "dwell_time", or_zero=True)
    if dwell > horizon * (1 + 1e-12):
        raise InputError(
            f"dwell_time = {dwell:g} cannot be met: the control lasts only {horizon:g}"
        )
    if dwell > 0 and layout.step is None:
        raise InputError("dwell_time needs intervals of equal length")
    return min(max(math.ceil(dwell / (layout.step or horizon) - 1e-9), 1), layout.rounds)
