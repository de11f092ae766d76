"""Line charts, with Matplotlib."""

from typing import Any, BinaryIO

import numpy as np
from matplotlib.figure import Figure

from ...basics.checks import Array
from ...models.base import Axis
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


def draw_table(axis: Axis, control: Array, labels: Array, file: BinaryIO) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    if axis.times is None:
        _draw_lines(figure, axis, control, labels)
    else:
        panels = figure.subplots(1, len(axis.columns), squeeze=False)[0]
        for axes, name, column in zip(panels, axis.columns, control.T, strict=True):
            sheet = column.reshape(len(axis.times), -1)
            figure.colorbar(axes.pcolormesh(axis.coordinates, axis.times, sheet))
            axes.set(xlabel=axis.name, ylabel="t")
            axes.set_title(name, parse_math=False)
    figure.savefig(file, format="png", dpi=120)


def _draw_lines(figure: Figure, axis: Axis, control: Array, labels: Array) -> None:
    axes = figure.subplots()
    x, names = axis.coordinates, list(axis.columns)
    if len(x) == 1:
        handles = [axes.bar(k, value) for k, value in enumerate(control[0])]
        axes.set_xticks([])
    else:
        style = "steps-post" if axis.name == "t" else "default"
        handles = axes.plot(x, control, drawstyle=style)
        singular = labels == SINGULAR
        if singular.any():
            handles += axes.plot(x[singular], np.zeros(singular.sum()), "kx")
            names.append("singular")
        axes.set_xlabel(axis.name)
    axes.set_ylabel("control")
    for text in figure.legend(handles, names, loc="outside right upper").get_texts():
        text.set_parse_math(False)  # a $ in a user's name is no formula
