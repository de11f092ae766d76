"""How far a state is from its target, in the units of what is tracked."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..basics.parallel import largest
from .tracking import Tracking


@dataclass(frozen=True, eq=False)
class ErrorNorms:
    """The root mean square and the maximum of the length of a misfit. Collective.

    Attributes:
        block: The components at each node or sensor.
        inner: The objective's inner product, whose weights are those of the mean.
        counts: True for the entries that the objective sees, in each row or in all.
        measure: The inner product of a scalar 1 with itself.
        rows: Those of a misfit that are measured.
        samples: Their values at each time.
    """

    comm: MPI.Comm
    block: int
    inner: Callable[[Array, Array], float]
    counts: NDArray[np.bool_]
    measure: float
    rows: tuple[int | None, ...] = (None,)
    samples: Callable[[Array], Iterable[Array]] = iter

    @classmethod
    def of(cls, tracking: Tracking, block: int, *rows: int | None) -> "ErrorNorms":
        """For that slice of the tracking's misfits."""
        own, metrics = slice(*rows or (None,)), tracking.metrics
        metrics = metrics[own] if len(metrics) > 1 else metrics
        part = replace(
            tracking, metrics=metrics, picks=tracking.picks[own], factors=tracking.factors[own]
        )
        counts = part.factors[:, None] * np.array([metric.diagonal() for metric in metrics]) > 0
        ones = np.ones(counts.shape)
        measure = part.inner(ones, ones) / block
        return cls(tracking.space.comm, block, part.inner, counts, measure, rows or (None,))

    def __call__(self, misfit: Array) -> dict[str, float]:
        rows = misfit[slice(*self.rows)]
        squares = (
            (each**2).reshape(-1, self.block).sum(axis=1).max(initial=0)
            for each in self.samples(rows * self.counts)
        )
        return {
            "rms": float(np.sqrt(max(self.inner(rows, rows), 0.0) / self.measure)),
            "max": float(np.sqrt(largest(self.comm, max(squares, default=0.0)))),
        }
