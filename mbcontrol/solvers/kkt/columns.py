"""The states of a table's columns, from which springs on the state give a dense matrix."""

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import largest
from ...models.saddle import Cycle, Evolution, Saddle

_MOST_ENTRIES = 5e7  # of the stored states, on one rank
_MOST_WORK = 1e10  # multiplications; beyond that the weakest springs are left out


class Columns:
    """Collective."""

    def __init__(self, saddle: Saddle | Evolution | Cycle) -> None:
        self._saddle, layout = saddle, saddle.control.layout
        self._controls = layout.places * layout.rounds * saddle.control.components
        self._states: Array | None = None

    def _responses(self, steps: int, size: int) -> Array | None:
        """By step, unknown and column, and a last step of zeros; of one round, if all are alike."""
        control = self._saddle.control
        columns = self._controls // (control.layout.rounds if control.repeats_in_time else 1)
        fits = columns * steps * largest(control.space.comm, size) <= _MOST_ENTRIES
        if self._states is None and fits:
            self._states = np.zeros((steps + 1, size, columns))
            for column in range(columns):
                unit = np.zeros((len(control.layout.weights), control.components))
                unit.ravel()[column : column + 1] = 1
                self._states[:-1, :, column] = self._saddle.equation.solve(control.loads(unit))[
                    -steps:
                ]
        return self._states

    def gram(self, springs: Array) -> Array:
        """Σ spring · row ⊗ row, where a row says how one nodal value depends on the control.

        It is zero if the states do not fit into memory.
        """
        states, matrix = self._responses(*springs.shape), np.zeros((self._controls, self._controls))
        if states is None:
            return matrix
        repeats = self._controls // states.shape[2]
        scores = springs * np.einsum("tic,tic->ti", states[:-1], states[:-1]).cumsum(axis=0)
        chosen = np.argsort(-scores, axis=None)[: int(_MOST_WORK / self._controls**2)]
        chosen = chosen[scores.ravel()[chosen] > 0]
        for part in np.array_split(chosen, len(chosen) // 4000 + 1):
            step, unknown = np.divmod(part, springs.shape[1] or 1)
            lags = np.maximum(step[:, None] - np.arange(repeats), -1)  # the last row is zero
            rows = states[lags, unknown[:, None]].reshape(len(part), self._controls)
            rows *= np.sqrt(springs.ravel()[part])[:, None]
            matrix += rows.T @ rows
        return self._saddle.control.space.comm.allreduce(matrix)
