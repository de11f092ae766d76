"""The bounds of the state over time, beside the state."""

from typing import Any

from mpi4py import MPI
import numpy as np

from ...basics.checks import Array
from ...fem.trajectory import Trajectory
from ...objectives.constraint_rows import NodalConstraint
from ...solvers.record import Record
from .tracking import Chart


def bound_charts(result: Record) -> list[Chart]:
    """One for each component that a constraint bounds. Collective."""
    constraints, state, charts = result.problem.constraints, result.state, []
    if constraints is None or not isinstance(state, Trajectory):
        return []
    comm, states = result.problem.model.comm, state.values[1:]
    for number, part in enumerate(constraints.parts, 1):
        if not isinstance(part, NodalConstraint):
            continue
        columns: list[Any] = [np.concatenate(c) for c in zip(part.rows, part.pinned, strict=True)]
        lower, upper, entries, _ = columns
        order = entries.argsort()
        nodes = entries[order][: len(entries) // len(states)]  # the same in every step
        for component, unknowns in part.components.items():
            own = np.isin(nodes, unknowns)
            sides = (
                side[order].reshape(len(states), len(nodes))[:, own] for side in (lower, upper)
            )
            name = f"component {component + 1} of the state" if part.is_of_many else "the state"
            title = f"Constraint {number}: {name} on its region"
            charts.append(_chart(comm, title, state.times[1:], states[:, nodes[own]], *sides))
    return charts


def _chart(comm: MPI.Comm, title: str, times: Array, y: Array, lower: Array, upper: Array) -> Chart:
    curves, bounds = {}, {}
    for name, side, sign, bound in (
        ("maximum", "upper", 1, upper),
        ("minimum", "lower", -1, lower),
    ):
        curves[name] = _at_largest(comm, sign * y, y)
        tightest, loosest = (_at_largest(comm, s * bound, bound) for s in (-sign, sign))
        if not np.isfinite(tightest).any():
            continue
        if np.allclose(tightest, loosest, rtol=1e-12, atol=0):
            bounds[name] = f"{side} bound", tightest
        else:  # the extreme need not be where the bound matters
            closest, excess = f"where closest to the {side} bound", sign * (y - bound)
            curves[closest] = _at_largest(comm, excess, y)
            bounds[closest] = f"{side} bound there", _at_largest(comm, excess, bound)
    return Chart(title, times, curves, bounds)


def _at_largest(comm: MPI.Comm, scores: Array, values: Array) -> Array:
    """In each row, the value where the score is largest on any rank."""
    found = None
    if scores.size:
        best = np.arange(len(scores)), scores.argmax(axis=1)
        found = scores[best], values[best]
    scores, values = np.swapaxes([each for each in comm.allgather(found) if each], 0, 1)
    return values[scores.argmax(axis=0), np.arange(scores.shape[1])]
