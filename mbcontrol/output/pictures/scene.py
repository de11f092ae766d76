"""Render the control beside the target and the state: `scene.py FIELDS.pvd > PICTURE.png`.

The admissible values, if any, come as JSON on standard input. This runs as a process of its own,
so it imports nothing from the package.
"""

import json
import os
import sys
from typing import Any, BinaryIO

import numpy as np
import pyvista
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch

NO_CONTROL = -9
PALETTE = [
    colormaps["tab20"](k)[:3] for k in (0, 2, 4, 6, 8, 12, 16, 18, 10, 1, 3, 5, 7, 9, 13, 17)
]
OFF_SET, UNCONTROLLED = (0.1, 0.1, 0.1), (0.88, 0.88, 0.88)
ARROWS = 16  # across the longest side
FLAT = {"lighting": False}


def read(path: str) -> Any:
    """The mesh at the time when the control is largest, among a few."""
    reader = pyvista.PVDReader(path)
    frames = []
    for time in reader.time_values[:: max(1, len(reader.time_values) // 8)]:
        reader.set_active_time_value(time)
        frames.append(reader.read()[0])
    grid = max(frames, key=lambda frame: [np.abs(frame[n]).sum() for n in ("control", "state")])
    grid.RemoveGhostCells()
    for data in (grid.point_data, grid.cell_data):
        data.pop("vtkGhostType", None)
    return grid.clean()  # joins the pieces of the ranks


def show_control(plotter: Any, grid: Any, colours: int) -> None:
    pointing = grid["control"].ndim == 2
    opacity = 0.6 if pointing and is_solid(grid) else 1.0
    if colours:
        labels = np.rint(grid["active_set"]).astype(int)
        labels = np.where(labels == NO_CONTROL, -2, np.maximum(labels, -1))
        painted = 255 * np.array([*PALETTE[:colours], UNCONTROLLED, OFF_SET])[labels]
        plotter.add_mesh(grid, scalars=painted.astype(np.uint8), rgb=True, opacity=opacity, **FLAT)
    else:
        show_field(plotter, grid, "control", opacity=opacity)
    if pointing:
        show_arrows(plotter, grid)


def show_arrows(plotter: Any, grid: Any) -> None:
    """At the vertex nearest to the centre of each box of a coarse lattice."""
    spacing = np.ptp(grid.points, axis=0).max() / ARROWS
    scaled = (grid.points - grid.points.min(axis=0)) / spacing * (1 - 1e-9)
    order = np.linalg.norm(scaled % 1 - 0.5, axis=1).argsort()
    chosen = order[np.unique(scaled[order].astype(int), axis=0, return_index=True)[1]]
    vectors = grid["control"][chosen]
    longest = np.linalg.norm(vectors, axis=1).max()
    if longest > 0:
        vectors = vectors * (0.9 * spacing / longest)
        plotter.add_arrows(grid.points[chosen] - vectors / 2, vectors, color="black")


def show_deformations(plotter: Any, grid: Any, factor: float) -> None:
    for name, colour, opacity in (("target", "grey", 0.35), ("state", "firebrick", 0.65)):
        plotter.add_mesh(grid.warp_by_vector(name, factor), color=colour, opacity=opacity)


def magnification(grid: Any) -> float:
    reach = max(np.linalg.norm(grid[name], axis=1).max() for name in ("target", "state"))
    visible = reach == 0 or 0.02 < reach / grid.length < 1
    return 1.0 if visible else float(f"{0.1 * grid.length / reach:.0e}")


def show_field(plotter: Any, grid: Any, name: str, **style: Any) -> None:
    bar = {"title": "", "n_labels": 3, "fmt": "%.2g", "position_x": 0.2, "label_font_size": 30}
    plotter.add_mesh(grid, scalars=name, scalar_bar_args=bar, **FLAT, **style)


def is_solid(grid: Any) -> bool:
    return bool(np.ptp(grid.points[:, 2]))


def photograph(show: Any, grid: Any, *arguments: Any) -> Any:
    plotter = pyvista.Plotter(window_size=(760, 860), off_screen=True)
    show(plotter, grid, *arguments)
    plotter.enable_parallel_projection()
    plotter.view_isometric() if is_solid(grid) else plotter.view_xy()
    image = plotter.screenshot(return_img=True)
    plotter.close()
    return image


def draw_curves(grid: Any, picture: BinaryIO) -> None:
    """A rod needs no renderer."""
    order = grid.points[:, 0].argsort()
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, names in zip(figure.subplots(1, 2), (["control"], ["target", "state"]), strict=True):
        for name in names:
            axes.plot(grid.points[order, 0], grid[name][order], label=name)
        axes.set_xlabel("x")
        axes.legend()
    figure.savefig(picture, format="png", dpi=130)


def render(fields: str, picture: BinaryIO, values: list[list[float]]) -> None:
    grid = read(fields)
    if not np.ptp(grid.points[:, 1:], axis=0).any():
        return draw_curves(grid, picture)
    values = values if len(values) <= len(PALETTE) and "active_set" in grid.point_data else []
    panels = {"Control": photograph(show_control, grid, len(values))}
    if grid["state"].ndim == 2:
        factor = magnification(grid)
        title = "Target (grey), achieved (red)" + ("" if factor == 1 else f", × {factor:g}")
        panels[title] = photograph(show_deformations, grid, factor)
    else:
        for name in ("target", "state"):
            panels[name.capitalize()] = photograph(show_field, grid, name)
    figure = Figure(figsize=(1.5 + 3.6 * len(panels), 4.4), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(image)
        axes.set_title(title)
        axes.set_axis_off()
    if values:
        names = [", ".join(f"{entry:.3g}" for entry in value) for value in values]
        colours = [*PALETTE[: len(values)], OFF_SET, UNCONTROLLED]
        patches = [Patch(color=colour) for colour in colours]
        figure.legend(patches, [*names, "off the set", "no control"], loc="outside left center")
    figure.savefig(picture, format="png", dpi=130)


if __name__ == "__main__":
    with open(os.dup(1), "wb") as output:
        os.dup2(2, 1)  # what the libraries print must not end up in the picture
        render(sys.argv[1], output, json.load(sys.stdin))
