"""Sum-up rounding: along a path, take the mode with the largest accumulated deviation."""

from collections import defaultdict

from mpi4py import MPI
import numpy as np

from ..basics.checks import Array
from ..basics.parallel import largest
from ..controls.layout import ControlLayout
from ..penalties.modes import Indices, Modes
from .hilbert import hilbert_keys


def sum_up(modes: Indices, amounts: Array, most_on: int | None = None) -> Indices:
    """One of each row's own modes, such that the running sums of the amounts stay close.

    Between the row and its modes there may be an axis of parts, each with a sum of its own. Of
    those that want the mode 1, only the `most_on` that are furthest behind get it.
    """
    shape = len(modes), int(np.prod(modes.shape[1:-1])), modes.shape[-1]
    deviations: list[dict[int, float]] = [defaultdict(float) for _ in range(shape[1])]
    chosen = []
    for row in zip(modes.reshape(shape).tolist(), amounts.reshape(shape).tolist(), strict=True):
        picks, leads = [], []
        for deviation, own_modes, own_amounts in zip(deviations, *row, strict=True):
            present = []
            for mode, amount in zip(own_modes, own_amounts, strict=True):
                if amount > 0:
                    deviation[mode] += amount
                    present.append(mode)
            picks.append(max(sorted(present), key=deviation.__getitem__))
            leads.append(deviation[1] - deviation[0] if len(present) > 1 else np.inf)
        if most_on is not None and sum(picks) > most_on:
            for part in sorted(np.flatnonzero(picks), key=leads.__getitem__)[:-most_on]:
                picks[part] = 0
        for deviation, pick, own_amounts in zip(deviations, picks, row[1], strict=True):
            deviation[pick] -= sum(own_amounts)
        chosen.append(picks)
    return np.array(chosen, dtype=np.intp).reshape(modes.shape[:-1])


def along_curve(layout: ControlLayout, modes: Modes, u: Array, pieces: int) -> Indices:
    """Round the mixed points in the order of a Hilbert curve, and at each place in time.

    Returns three rows: the modes when the path is walked forwards, those when it is walked
    backwards, and in which of the equal pieces of the path each lies.

    Collective. Rank 0 walks the path, so that the partition has no say.
    """
    comm, parts = layout.comm, modes.parts(u.shape[1])
    present, amounts = (each.reshape(len(u), parts, each.shape[1]) for each in modes.mixture(u))
    chosen = np.zeros((len(u), parts, 3), dtype=np.intp)
    chosen[..., :2] = np.take_along_axis(present, amounts.argmax(axis=2)[..., None], axis=2)
    weighted = amounts * layout.weights[:, None, None]
    # Whole numbers break ties alike on any number of ranks, whatever the last digits of the solve.
    units = np.rint(weighted * (2**20 / (max(largest(comm, weighted.sum(axis=2)), 0) or 1.0)))
    mixed = np.flatnonzero((np.count_nonzero(units, axis=2) > 1).any(axis=1))
    stamp, place = np.divmod(mixed, max(len(layout.place_weights), 1))
    keys = curve_keys(layout, place)
    gathered = comm.gather((keys, stamp, layout.ids()[mixed], present[mixed], units[mixed]))
    answers = None
    if gathered is not None:
        keys, stamps, ids, all_modes, all_units = map(np.concatenate, zip(*gathered, strict=True))
        path = np.lexsort((ids, stamps, keys))
        picks = np.empty((len(path), parts, 3), dtype=np.intp)
        for column, order in enumerate((path, path[::-1])):
            picks[order, :, column] = sum_up(all_modes[order], all_units[order], modes.most_on)
        picks[path, :, 2] = np.arange(len(path))[:, None] * pieces // max(len(path), 1)
        answers = np.split(picks, np.cumsum([len(each[0]) for each in gathered])[:-1])
    chosen[mixed] = comm.scatter(answers)
    return chosen.reshape(-1, 3).T


def curve_keys(layout: ControlLayout, places: Indices) -> Indices:
    """Where some of this rank's places lie along the curve. Collective."""
    return hilbert_keys(_in_unit_cube(layout.comm, layout.positions())[places])


def _in_unit_cube(comm: MPI.Intracomm, places: Array) -> Array:
    shifted = places + [largest(comm, -column) for column in places.T]
    return shifted / (largest(comm, shifted) or 1.0)
