"""What is compared with the target, where, and how far apart the two are over time."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import largest, total
from ...fem.nodes import nodal_function
from ...objectives.shown_observation import Readings
from ...solvers.record import Record
from ..parts import Field, Part
from ..tables import component_names, distinct
from .bodies import Body

_MOST_SENSORS = 8


@dataclass(frozen=True, eq=False)
class Chart:
    """Curves over time, by their names. A scene may have any number of these.

    Attributes:
        aims: For some curves, the name and the values of what they should follow or stay within.
        ends: For some, the final target.
        ticks: Names that stand in for the times, if the values are no series.
        from_zero: Whether the values are sizes.
    """

    title: str
    times: Array
    curves: dict[str, Array]
    aims: dict[str, tuple[str, Array]] = field(default_factory=dict)
    ends: dict[str, float] = field(default_factory=dict)
    ticks: list[str] | None = None
    from_zero: bool = False


class Named(Protocol):
    @property
    def role(self) -> str: ...
    @property
    def path(self) -> tuple[int, ...]: ...
    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def on_cells(self) -> bool: ...


def compared[F: Named](fields: list[F]) -> list[tuple[F, F]]:
    """Each part of a target, and what is meant to match it."""
    role = "observed" if any(each.role == "observed" for each in fields) else "state"
    return [
        (target, achieved)
        for target in fields
        for achieved in fields
        if target.role.endswith("target")
        and achieved.role == role
        and (target.path, target.shape, target.on_cells)
        == (achieved.path, achieved.shape, achieved.on_cells)
    ]


def observation(result: Record, part: Part) -> Field | None:
    """1 where the target counts and 0 elsewhere, if that is only a region. Collective."""
    region = result.observation.region
    target = next((each for each in part.fields if each.role.endswith("target")), None)
    if target is None or region is None:
        return None
    function = nodal_function(region.space, region.counts, "observation")
    sampler = part.grid.sampler(region.space, labels=True)
    return Field("observation", (), (), target.on_cells, function, sampler)


def sensor_charts(readings: Readings | None) -> list[Chart]:
    """Over time, or if there is only one, sensor by sensor."""
    if readings is None:
        return []
    times, count = readings.times, readings.achieved.shape[2]
    names = [each for name in readings.names for each in component_names(name, count, " ")]
    achieved = readings.achieved.reshape(len(times), -1)
    wanted = None if readings.wanted is None else readings.wanted.reshape(achieved.shape)
    final = None if readings.final is None else readings.final.ravel()
    if len(times) == 1:
        aims = {"achieved": ("target", wanted[0])} if wanted is not None else {}
        aims |= {"achieved": ("final target", final)} if final is not None else {}
        places = np.arange(len(names), dtype=float)
        return [Chart("Sensors", places, {"achieved": achieved[0]}, aims, ticks=names)]
    title, shown = "Sensors", np.arange(len(names))
    if len(names) > _MOST_SENSORS:
        misses = np.zeros(len(names)) if wanted is None else np.abs(achieved - wanted).max(axis=0)
        misses = misses if final is None else np.maximum(misses, np.abs(achieved[-1] - final))
        shown = np.sort(misses.argsort()[-_MOST_SENSORS:])
        title += f": the {_MOST_SENSORS} of {len(names):,} that are furthest from their targets"
    names = distinct(names)
    curves = {names[k]: achieved[:, k] for k in shown}
    aims = {} if wanted is None else {names[k]: ("target", wanted[:, k]) for k in shown}
    ends = {} if final is None else {names[k]: float(final[k]) for k in shown}
    return [Chart(title, times, curves, aims, ends)]


def tracking_errors(part: Part, body: Body, times: Array, where: Field | None) -> list[Chart]:
    """Collective."""
    charts, comm = [], part.grid.mesh.comm
    for target, achieved in compared(part.fields) if len(times) > 1 else ():
        if target.role != "target":
            continue
        weights, rows = body.weights(target.on_cells), []
        if where is not None:
            weights *= where.at(times[0])[:, 0]
        for time in times:
            wanted = target.at(time)
            squares = ((achieved.at(time) - wanted) ** 2).sum(axis=1)
            sums = weights @ squares, weights @ (wanted**2).sum(axis=1), weights.sum()
            error, size, volume = total(comm, *sums)
            rows.append([error / volume, largest(comm, squares[weights > 0]), size / volume])
        names = "root mean square", "maximum", "root mean square of the target"
        place = "over the whole mesh" if where is None else "in the observed region"
        title = f"Tracking error |{achieved.name} − {target.name}| {place}"
        charts.append(
            Chart(title, times, dict(zip(names, np.sqrt(rows).T, strict=True)), from_zero=True)
        )
    return charts
