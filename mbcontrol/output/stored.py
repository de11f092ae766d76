"""The control in the folder of an earlier run, as the start of another."""

import csv
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import on_root, require, shared_errors
from ..controls.layout import ControlLayout
from ..errors import InputError
from ..meshes.files import companion, load, parse_xml
from ..penalties.base import Mask
from ..solvers.record import NO_CONTROL
from ..solvers.transfer import carry
from . import vtu
from .vtk import FORMAT, FORMAT_KEY

_PLACING = ("points", "connectivity", "offsets", "active_set")


@dataclass(frozen=True)
class _Samples:
    """This rank's part of a stored control.

    Attributes:
        times: From which each sample holds, and then the end of the last; None if there are none.
        values: With the axes (time, point, component).
    """

    times: Array | None
    points: Array
    values: Array


def read_control(folder: Path, layout: ControlLayout, components: int) -> Array:
    """The relaxed control of a written result, at the points of a layout. Collective.

    The result may come from any number of ranks, any mesh and any steps in time.
    """
    comm, doing = layout.comm, f"cannot read the control in {folder}"
    if not on_root(comm, (folder / "summary.json").is_file, doing):
        raise InputError(f"start: {folder} is not the folder of a result; it has no summary.json")
    samples = (_from_table if layout.is_table else _from_fields)(folder, layout, components, doing)
    times, values = samples.times, samples.values
    require(comm, np.isfinite(values).all(), f"{doing}: it has NaN or infinite values")
    require(comm, np.isfinite(samples.points).all(), f"{doing}: its points are not finite")
    if layout.kind == "space":  # a control that is fixed in time is written at every step
        require(comm, (values == values[:1]).all(), _other_kind(folder))
        return carry(samples.points, values[:1], layout)
    if times is None:
        raise InputError(_other_kind(folder))
    if layout.kind == "coefficients":
        return carry(samples.points, _coefficients(times, values, layout.stamps), layout)
    held = (np.searchsorted(times, layout.stamps, side="right") - 1).clip(0, len(values) - 1)
    return carry(samples.points, values[held], layout)


def _other_kind(folder: Path) -> str:
    return f"start: {folder} holds another kind of control, with other components or coordinates"


def _coefficients(times: Array, values: Array, stamps: Array) -> Array:
    """A stamp is the number of a mode, plus a half for its sine. Modes too fast to see get 0."""
    modes, is_sine = np.floor(stamps), stamps % 1 > 0
    angles = 2 * np.pi * np.outer(times[:-1] / times[-1], modes)
    waves = np.where(is_sine, np.sin(angles), np.cos(angles)) * (2 * modes < len(values))
    return np.tensordot(np.linalg.pinv(waves), values, axes=1)


def _from_table(folder: Path, layout: ControlLayout, components: int, doing: str) -> _Samples:
    path, leading = folder / "control.csv", list(layout.table())

    def read() -> _Samples:
        if not path.is_file():
            raise InputError(f"{_other_kind(folder)}: there is no control.csv")
        with path.open(newline="", encoding="utf-8") as file:
            header, *lines = csv.reader(file)
        if header[:-components] != leading:
            raise InputError(_other_kind(folder))
        rows = np.array(lines, dtype=float).reshape(len(lines), len(header))
        in_time, times = int(leading[0] == "t"), None
        if in_time:
            starts = np.unique(rows[:, 0])
            times = np.append(starts, starts[-1] + np.diff(starts, prepend=starts[0] - 1)[-1])
        rounds = rows.reshape(1 if times is None else len(times) - 1, -1, len(header))
        points = rounds[0, :, in_time:-components]
        if layout.points is None:
            points = (np.arange(len(points))[:, None] + 0.5) / len(points)
        elif not points.size:  # a table in time does not say where its only place is
            points = np.zeros((1, layout.points.shape[1]))
        return _Samples(times, points, rounds[..., -components:])

    whole = on_root(layout.comm, read, doing)
    mine = slice(None if layout.comm.rank == 0 else 0)
    return _Samples(whole.times, whole.points[mine], whole.values[:, mine])


def _from_fields(folder: Path, layout: ControlLayout, components: int, doing: str) -> _Samples:
    comm, dimension = layout.comm, layout.positions().shape[1]
    times, steps = on_root(comm, lambda: _series(folder), doing)
    steps = steps[:-1] or steps  # the last time repeats the last interval
    points, values = [np.zeros((0, dimension))], [np.zeros((len(steps), 0, components))]
    with shared_errors(comm, doing):
        for files in list(zip(*steps, strict=True))[comm.rank :: comm.size]:
            x, kept = _places(files[0])
            rows = {file: _control(file)[kept] for file in set(files)}
            u = np.array([rows[file] for file in files])
            is_padded = u.shape[2] == 3 and components < 3 and not u[..., components:].any()
            if x[:, dimension:].any() or not (u.shape[2] == components or is_padded):
                raise InputError(_other_kind(folder))
            points.append(x[kept, :dimension])
            values.append(u[..., :components])
    return _Samples(
        np.array(times) if len(times) > 1 else None,
        np.concatenate(points),
        np.concatenate(values, axis=1),
    )


def _series(folder: Path) -> tuple[list[float], list[list[Path]]]:
    """The times, and for each the pieces of the part that holds the control."""
    index = folder / "fields.pvd"
    if not index.is_file():
        raise InputError(f"start: {folder} has no fields.pvd; was it written without fields?")
    root = _listing(index)
    if (version := int(root.get(FORMAT_KEY, 1))) > FORMAT:
        raise InputError(f"{index} has format {version}, which needs a newer mbcontrol")
    parts: dict[str | None, dict[float, Path]] = {}
    for entry in root.iter("DataSet"):
        file = _beside(index, entry.attrib["file"])
        parts.setdefault(entry.get("part"), {})[float(entry.attrib["timestep"])] = file
    for files in parts.values():
        steps = [_pieces(file) for file in files.values()]
        if vtu.unpack(steps[0][0].read_bytes(), ["control"]):
            return list(files), steps
    raise InputError(f"{_other_kind(folder)}: fields.pvd has no array called control")


def _pieces(file: Path) -> list[Path]:
    if file.suffix != ".pvtu":
        return [file]
    listed = _listing(file).iter("Piece")
    return [_beside(file, piece.attrib["Source"]) for piece in listed]


def _listing(path: Path) -> Element:
    try:
        return parse_xml(load(path))
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None


def _beside(listing: Path, name: str) -> Path:
    try:
        return companion(listing, name)
    except InputError as error:
        raise InputError(f"cannot read {listing}: {error}") from None


def _control(piece: Path) -> Array:
    (values,) = vtu.unpack(piece.read_bytes(), ["control"]).values()
    return values


def _places(piece: Path) -> tuple[Array, Mask]:
    """The point of each row of the control, and whether it is a control point."""
    arrays = vtu.unpack(piece.read_bytes(), [*_PLACING, "control"])
    x, section = arrays["Points/points"], "PointData"
    if "CellData/control" in arrays:
        nodes = arrays["Cells/connectivity"].reshape(len(arrays["Cells/offsets"]), -1)
        x, section = x[nodes].mean(axis=1), "CellData"
    labels = arrays.get(f"{section}/active_set", np.zeros((len(x), 1)))
    return x, labels[:, 0] != NO_CONTROL
