"""Line charts, with Matplotlib."""

from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
from matplotlib.figure import Figure

from ...basics.checks import Array
from ...penalties.base import SINGULAR


def draw_convergence(history: list[dict[str, Any]], file: BinaryIO) -> None:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    errors, points, work = figure.subplots(1, 3)
    by_gamma = all(entry["gamma"] > 0 for entry in history)
    x = [entry["gamma"] if by_gamma else entry.get("iterations", 1) for entry in history]
    for key in ("gap", "estimate", "stationarity"):
        shown = [(at, entry[key]) for at, entry in zip(x, history, strict=True) if entry.get(key)]
        if shown:
            errors.semilogy(*zip(*shown, strict=True), "o-", label=key)
            errors.legend()
    points.plot(x, [entry["off_set"] for entry in history], "o-")
    points.set_yscale("symlog", linthresh=1)
    points.set(title="Points off the set", ylim=(0, None))
    errors.set_title("Distance from optimality")
    for axes in (errors, points):
        axes.set_xlabel("γ" if by_gamma else "iteration")
        if by_gamma:
            axes.set_xscale("log")
            axes.invert_xaxis()
    krylov = [count for entry in history for count in entry["krylov"]]
    if krylov:
        work.bar(np.arange(1, len(krylov) + 1), krylov)
        work.set(title="Krylov iterations", xlabel="Newton step")
    else:
        work.plot(x, [entry["objective"] for entry in history])
        work.set(title="Objective", xlabel="iteration")
    figure.savefig(file, format="png", dpi=120)


def draw_table(
    table: dict[str, Array], names: Sequence[str], control: Array, labels: Array, file: BinaryIO
) -> None:
    """`table` has the time and the place of each row of the control."""
    figure = Figure(figsize=(9, 4), layout="constrained")
    if len(table) == 1:
        _draw_lines(figure, *next(iter(table.items())), list(names), control, labels)
    else:
        panels = figure.subplots(1, len(names), squeeze=False)[0]
        for axes, name, column in zip(panels, names, control.T, strict=True):
            figure.colorbar(_draw_sheet(axes, table, column))
            axes.set_title(name, parse_math=False)
    figure.savefig(file, format="png", dpi=120)


def _draw_sheet(axes: Any, table: dict[str, Array], column: Array) -> Any:
    first, second, *others = table
    if first != "t":
        axes.set(xlabel=first, ylabel=second)
        return axes.scatter(table[first], table[second], c=column)
    times = np.unique(table["t"])
    sheet = column.reshape(len(times), -1)
    along = table[second][: sheet.shape[1]]
    if others or (np.diff(along) <= 0).any():
        second, along = "point", np.arange(len(along), dtype=float)
    axes.set(xlabel=second, ylabel="t")
    return axes.pcolormesh(along, times, sheet)


def _draw_lines(
    figure: Figure, along: str, x: Array, names: list[str], control: Array, labels: Array
) -> None:
    axes = figure.subplots()
    if len(x) == 1:
        handles = [axes.bar(k, value) for k, value in enumerate(control[0])]
        axes.set_xticks([])
    else:
        style = "steps-post" if along == "t" else "default"
        handles = axes.plot(x, control, drawstyle=style)
        singular = labels == SINGULAR
        if singular.any():
            handles += axes.plot(x[singular], np.zeros(singular.sum()), "kx")
            names.append("singular")
        axes.set_xlabel(along)
    axes.set_ylabel("control")
    for text in figure.legend(handles, names, loc="outside right upper").get_texts():
        text.set_parse_math(False)  # a $ in a user's name is no formula
