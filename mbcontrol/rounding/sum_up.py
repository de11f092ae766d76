"""Sum-up rounding: along a path, take the mode with the largest accumulated deviation."""

from collections import defaultdict

from mpi4py import MPI
import numpy as np

from ..basics.checks import Array
from ..basics.parallel import largest
from ..controls.layout import ControlLayout
from ..penalties.modes import Indices
from .hilbert import hilbert_keys


def sum_up(modes: Indices, amounts: Array) -> Indices:
    """One of each row's own modes, such that the running sums of the amounts stay close."""
    deviation: dict[int, float] = defaultdict(float)
    chosen = []
    for row_modes, row_amounts in zip(modes.tolist(), amounts.tolist(), strict=True):
        present = []
        for mode, amount in zip(row_modes, row_amounts, strict=True):
            if amount > 0:
                deviation[mode] += amount
                present.append(mode)
        chosen.append(max(sorted(present), key=deviation.__getitem__))
        deviation[chosen[-1]] -= sum(row_amounts)
    return np.array(chosen, dtype=np.intp)


def along_curve(layout: ControlLayout, modes: Indices, amounts: Array, pieces: int) -> Indices:
    """Round the mixed points in the order of a Hilbert curve, and at each place in time.

    Returns three rows: each point's mode when the path is walked forwards, its mode when it is
    walked backwards, and in which of the equal pieces of the path it lies.

    Collective. Rank 0 walks the path, so that the partition has no say.
    """
    comm, places = layout.comm, layout.positions()
    chosen = np.outer(modes[np.arange(len(modes)), amounts.argmax(axis=1)], [1, 1, 0])
    weighted = amounts * layout.weights[:, None]
    # Whole numbers break ties alike on any number of ranks, whatever the last digits of the solve.
    units = np.rint(weighted * (2**20 / (max(largest(comm, weighted.sum(axis=1)), 0) or 1.0)))
    mixed = np.flatnonzero(np.count_nonzero(units, axis=1) > 1)
    stamp, place = np.divmod(mixed, max(len(places), 1))
    keys = hilbert_keys(_in_unit_cube(comm, places)[place])
    parts = comm.gather((keys, stamp, layout.ids()[mixed], modes[mixed], units[mixed]))
    answers = None
    if parts is not None:
        keys, stamps, ids, all_modes, all_units = map(np.concatenate, zip(*parts, strict=True))
        path = np.lexsort((ids, stamps, keys))
        picks = np.empty((len(path), 3), dtype=np.intp)
        for column, order in enumerate((path, path[::-1])):
            picks[order, column] = sum_up(all_modes[order], all_units[order])
        picks[path, 2] = np.arange(len(path)) * pieces // max(len(path), 1)
        answers = np.split(picks, np.cumsum([len(part[0]) for part in parts])[:-1])
    chosen[mixed] = comm.scatter(answers)
    return chosen.T


def _in_unit_cube(comm: MPI.Intracomm, places: Array) -> Array:
    shifted = places + [largest(comm, -column) for column in places.T]
    return shifted / (largest(comm, shifted) or 1.0)
