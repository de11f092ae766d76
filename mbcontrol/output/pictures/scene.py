"""What the picture of a result shows, gathered on rank 0 as plain arrays."""

from dataclasses import dataclass, replace

from mpi4py import MPI
import numpy as np

from ...basics.checks import Array
from ...controls.layout import ControlLayout
from ...fem.regions import Region
from ...models.abilities import OnMesh
from ...objectives.shown_observation import Readings
from ...penalties.base import Mask
from ...solvers.record import Record
from ..parts import Part, parts_of
from ..tables import Table, control_rows
from .bodies import Body
from .bounds import bound_charts
from .tracking import Chart, compared, observation, sensor_charts, tracking_errors

# Evenly spaced to the end, and clear of the zeros that a sine has halfway and at the start.
_MOMENTS = np.array([0.1, 0.4, 0.7, 1.0])
_IN_TIME = ("control", "state", "target", "active_set", "observed", "observation")


@dataclass(frozen=True, eq=False)
class Frames:
    """A field at the times shown, or once if it does not vary.

    Attributes:
        values: With the axes (time, node or cell, component).
        is_arrow: Whether it has a component for each direction in space.
    """

    role: str
    path: tuple[int, ...]
    shape: tuple[int, ...]
    is_arrow: bool
    on_cells: bool
    varies: bool
    body: Body
    values: Array


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """A control that is a table.

    Attributes:
        where: The time and the place of each row.
        times: The ends of the intervals, or of the samples if it `is_smooth`.
        is_off: Which rows are off the set.
    """

    where: Table
    times: Array | None
    names: list[str]
    values: Array
    is_off: Mask
    is_smooth: bool


@dataclass(frozen=True, eq=False)
class Scene:
    """
    Attributes:
        admissible: A row for each value of the penalty's set, if it has one.
        off_set: The number of control points that are off it.
        is_thin: Whether the control's nodes lie only on facets of its mesh.
        times: Those of the frames; none if nothing varies.
        ending: The final target and its match, as they are at the end.
    """

    title: str
    admissible: Array
    off_set: int
    amplitudes: Amplitudes | None
    fields: list[Frames]
    is_thin: bool
    times: list[float]
    charts: list[Chart]
    ending: list[Frames]
    sensors: Readings | None


def gather_scene(result: Record) -> Scene | None:
    """None on the other ranks. Collective."""
    model, layout = result.problem.model, result.problem.layout
    comm, is_on_mesh = model.comm, isinstance(model, OnMesh)
    every_time = np.array(model.field_times() if isinstance(model, OnMesh) else [0.0])
    moments = every_time[0] + _MOMENTS * np.ptp(every_time)
    steps = np.abs(every_time - moments[:, None]).argmin(axis=1)
    times = np.unique(every_time[steps.clip(min(1, len(every_time) - 1))]).tolist()
    fields: list[Frames] = []
    ending: list[Frames] = []
    charts = sensor_charts(result.observation.readings)
    for part in parts_of(result, control_apart=True) if is_on_mesh else ():
        body, where = Body.of(part.grid), observation(result, part)
        shown = [field for field in (*part.fields, where) if field and field.role in _IN_TIME]
        if result.observation.is_only_final:
            shown = [field for field in shown if field.role not in ("observed", "observation")]
        fields += _frames(Part(part.grid, shown), body, times, comm)
        pairs = [pair for pair in compared(part.fields) if pair[0].role == "final_target"]
        if last := [field for pair in pairs for field in pair]:
            frames = _frames(
                Part(part.grid, [*last, *filter(None, [where])]), body, times[-1:], comm
            )
            ending += [replace(each, varies=False) for each in frames]
        charts += tracking_errors(part, body, every_time, where)
    charts += bound_charts(result)
    amplitudes = _amplitudes(result, layout) if layout.is_table else None
    if comm.rank > 0:
        return None
    return Scene(
        title=_title(result),
        admissible=_admissible(result),
        off_set=result.off_set,
        amplitudes=amplitudes,
        fields=fields,
        is_thin=_is_thin(layout, fields),
        times=times if len(every_time) > 1 else [],
        charts=charts,
        ending=ending,
        sensors=result.observation.readings,
    )


def _title(result: Record) -> str:
    kind = "Control" if result.relaxed is None else "Rounded control"
    gap = "" if result.gap is None else f", at most {result.gap:.1e} above the optimum"
    is_whole = result.status in ("converged", "evaluated")
    warning = "" if is_whole else f" (not converged: {result.status})"
    if result.status == "infeasible":
        warning = f" (infeasible: it violates the constraints by {result.violation:.3g})"
    return f"{kind} with objective {result.objective:.6g}{gap}{warning}"


def _is_thin(layout: ControlLayout, fields: list[Frames]) -> bool:
    region = getattr(layout, "region", None)
    return isinstance(region, Region) and any(
        region.dimension < field.body.dimension == region.mesh.topology.dim
        for field in fields
        if field.role == "control"
    )


def _admissible(result: Record) -> Array:
    """A penalty of the user's may mean anything by `values`."""
    values = getattr(result.problem.penalty, "values", None)
    components = result.problem.model.components
    fits = isinstance(values, np.ndarray) and values.shape[1:] == (components,)
    return np.asarray(values) if fits else np.zeros((0, components))


def _frames(part: Part, own: Body, times: list[float], comm: MPI.Comm) -> list[Frames]:
    body, frames = own.gathered(comm), []
    for field in part.fields:
        pieces = comm.gather(np.array([field.at(t) for t in times[: None if field.varies else 1]]))
        if body is not None and pieces is not None:
            is_arrow = field.shape == (part.grid.mesh.geometry.dim,)
            kind = field.role, field.path, field.shape, is_arrow, field.on_cells, field.varies
            frames.append(Frames(*kind, body, np.concatenate(pieces, axis=1)))
    return frames


def _amplitudes(result: Record, layout: ControlLayout) -> Amplitudes:
    rows, is_smooth = control_rows(result), layout.kind == "coefficients"
    is_off = np.zeros(len(rows), dtype=bool) if is_smooth else result.active_set[:, 0] < 0
    return Amplitudes(layout.table(), layout.times, layout.names or [], rows, is_off, is_smooth)
