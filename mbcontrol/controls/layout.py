"""Where a control lives."""

import copy
from collections.abc import Sequence
from typing import Any, Literal, Self

from mpi4py import MPI
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..basics.checks import Array, real_array
from ..basics.parallel import shared_errors
from ..errors import InputError
from .variation import Differences, Variation

NOT_LUMPED = (
    "mass lumping does not suit the control's elements, of which some nodes have no positive weight"
)


class ControlLayout:
    """The places of a control, and the intervals of time on which it is constant. Collective.

    A control is an array with a row for each of this rank's places, for one interval after another,
    and a column for each component.

    Args:
        times: The increasing ends of the intervals, one more than there are intervals. Without
            them the control does not depend on time.
        points: The coordinates of this rank's places: numbers along a line, or rows in R² or R³.
        weights: The positive length, area or volume that each place stands for. Points on a line
            get those of the trapezoid rule. With neither, rank 0 has a single place of weight 1.
        names: Of the components, for tables and pictures.
        periodic: Whether the first interval follows the last, for dwell times and switches.
        comm: The ranks over which the places are spread.

    Attributes:
        weights: Of this rank's rows: their place's weight times their interval's length.
        place_weights, points, times, names, periodic, comm: As given.
        places: Their number on all ranks together.
    """

    is_lumped = True  # whether the weights integrate the control, and are not a mere scaling

    def __init__(
        self,
        *,
        times: ArrayLike | None = None,
        points: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        periodic: bool = False,
        comm: MPI.Intracomm = MPI.COMM_SELF,
    ) -> None:
        with shared_errors(comm, "the control's layout cannot be read"):
            self.points = None if points is None else _points(points)
            self.place_weights = _place_weights(weights, self.points, comm)
            self.times = None if times is None else _increasing(times, "times")
            if isinstance(names, str) or (names is not None and not len(names)):
                raise InputError("names must be a list with a name for each component")
            if periodic and times is None:
                raise InputError("a periodic control needs times")
        self.comm, self.periodic = comm, bool(periodic)
        self.names = None if names is None else [str(name) for name in names]
        self.coordinate_names: Sequence[str] = "xyz"
        counts = comm.allgather(len(self.place_weights))
        self.places, self._first_place, self._is_spread = (
            sum(counts),
            sum(counts[: comm.rank]),
            max(counts) < sum(counts),
        )
        if self.places == 0:
            raise InputError("the control has no places")
        self.weights = np.outer(self.durations, self.place_weights).ravel()

    def __repr__(self) -> str:
        return f"<ControlLayout: {self.describe()}>"

    def describe(self) -> str:
        words = [] if self.names is None else [", ".join(self.names)]
        words += [f"at {self.places:,} places"] * (self.places > 1 or self.kind == "space")
        words += [f"on {self.rounds:,} intervals"] * (self.kind == "time")
        words += [f"in {self.rounds:,} Fourier coefficients"] * (self.kind == "coefficients")
        return " ".join(words).replace("at 1 places", "at one place")

    @property
    def kind(self) -> Literal["space", "time", "coefficients"]:
        """What tells the rounds apart, in each of which all places recur."""
        return "space" if self.times is None else "time"

    @property
    def spatial(self) -> Any:
        """The layout that knows its places."""
        return self

    @property
    def durations(self) -> Array:
        """The weight of each round."""
        if self.times is None:
            return np.ones(1)
        return np.diff(self.times) if self.step is None else np.full(len(self.times) - 1, self.step)

    @property
    def rounds(self) -> int:
        return len(self.stamps)

    @property
    def stamps(self) -> Array:
        """Where each round lies among those of other layouts of the same kind."""
        return np.zeros(1) if self.times is None else (self.times[:-1] + self.times[1:]) / 2

    @property
    def step(self) -> float | None:
        """The length of the intervals, if they are equal."""
        if self.times is None:
            return None
        lengths = np.diff(self.times)
        step = float(self.times[-1] - self.times[0]) / len(lengths)
        return step if np.abs(lengths - step).max() <= 1e-6 * step else None

    @property
    def is_table(self) -> bool:
        """Whether users get the control as an array, and not as a field on a mesh."""
        return True

    def over(self, times: Array, *, periodic: bool = False) -> Self:
        """The same places on each of these intervals."""
        timed = copy.copy(self)
        timed.times, timed.periodic = times, periodic
        timed.weights = np.outer(timed.durations, self.place_weights).ravel()
        return timed

    def split[T: np.generic](self, u: NDArray[T]) -> NDArray[T]:
        """The rows with the axes (round, place, component)."""
        return u.reshape(self.rounds, len(self.place_weights), *u.shape[1:])

    def place_ids(self) -> NDArray[np.int64]:
        return self._first_place + np.arange(len(self.place_weights))

    def ids(self) -> NDArray[np.int64]:
        """A number for each row that does not depend on the number of ranks. Collective."""
        return (self.place_ids() * self.rounds + np.arange(self.rounds)[:, None]).ravel()

    def positions(self) -> Array:
        """The points; places without them lie in their order along the unit interval."""
        if self.points is not None:
            return self.points
        return (self.place_ids()[:, None] + 0.5) / self.places

    def table(self) -> dict[str, Array]:
        """For all ranks' rows, the start of their interval and their place, by name. Collective."""
        columns = {"point": np.arange(self.places, dtype=float)}
        if self.points is not None:
            points = np.concatenate(self.comm.allgather(self.points))
            columns = dict(zip(self.coordinate_names, points.T, strict=False))
        if self.times is None:
            return columns
        starts = self.times[:-1]
        tiled = {name: np.tile(column, len(starts)) for name, column in columns.items()}
        return {"t": np.repeat(starts, self.places)} | (tiled if self.places > 1 else {})

    def assemble(self, values: Array, fill: float) -> tuple[Any, Array]:
        """A function space or None, and the values of each round as it stores them. Collective."""
        return None, np.concatenate(self.comm.allgather(values), axis=1)

    def present(self, values: Array, name: str, fill: float = 0.0) -> Any:
        """This rank's rows as users see them; `fill` stands where there is no place. Collective."""
        return self.assemble(self.split(values), fill)[1].reshape(-1, values.shape[1])

    def variation(self) -> Variation:
        """The gradient whose size is the control's total variation. Collective."""
        on_line = self.points is not None and self.points.shape[1] == 1 and not self._is_spread
        in_space = self.rounds == 1 and on_line and self.points is not None
        if in_space and self.points is not None:
            in_space = self.comm.allreduce((np.diff(self.points[:, 0]) > 0).all(), MPI.LAND)
        if not (in_space or (self.places == 1 and (self.kind == "time" or self.rounds == 1))):
            raise InputError(
                "total variation needs a control that depends on space alone or on time alone, "
                "and in space either a mesh or increasing points on a line"
            )
        return Differences(self.weights)


def _increasing(values: ArrayLike, name: str) -> Array:
    array = real_array(values, name)
    if array.ndim != 1 or len(array) < 2 or (np.diff(array) <= 0).any():
        raise InputError(f"{name} must be at least two numbers in increasing order")
    return array


def _points(points: ArrayLike) -> Array:
    array = real_array(points, "points")
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3:
        raise InputError("points must be numbers, or rows of two or three coordinates")
    return array


def _place_weights(weights: ArrayLike | None, points: Array | None, comm: MPI.Comm) -> Array:
    if weights is None and points is None:
        return np.ones(int(comm.rank == 0))
    if weights is None:
        if points is None or points.shape[1] > 1 or comm.size > 1:
            raise InputError("weights are needed, unless the points lie on a line on one rank")
        return np.convolve(np.diff(_increasing(points[:, 0], "points")), [0.5, 0.5])
    array = real_array(weights, "weights")
    if array.ndim != 1 or (array <= 0).any() or (points is not None and len(points) != len(array)):
        raise InputError("weights must be positive numbers, one for each place")
    return array
