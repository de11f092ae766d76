"""What a solver needs to know about a model."""

import functools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Self

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..basics.parallel import total
from ..controls.variation import Differences, Variation
from ..errors import InputError


@dataclass(frozen=True)
class Solution:
    """What a result shows of one control, beside the control itself."""

    state: Any = None
    adjoint: Any = None
    target: Any = None
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Evaluation:
    """What a certificate needs of a model, with the errors that its solves have left.

    Attributes:
        residual: S(u) − z.
        dual: The residual r that gives the lower bound.
        descent: −S′(u)* r.
        state_error: An estimate of the norm of the error in `residual`.
        adjoint_error: An estimate of the error in `descent`, up to its sign.
        assembly_error: By how much rounding in the assembly may have changed the objective.
    """

    residual: Array
    dual: Array
    descent: Array
    state_error: float = 0.0
    adjoint_error: Array | float = 0.0
    assembly_error: float = 0.0


@dataclass(frozen=True)
class Axis:
    """Where the rows of a control that is a table lie, and what its columns are called."""

    name: str
    coordinates: Array
    columns: Sequence[str]
    times: Array | None = None  # at each of which all the coordinates recur

    def places(self) -> dict[str, Array]:
        """The coordinates of each row, by name."""
        if self.times is None:
            return {self.name: self.coordinates}
        times, along = np.meshgrid(self.times, self.coordinates, indexing="ij")
        return {"t": times.ravel(), self.name: along.ravel()}


@dataclass(frozen=True)
class Layout:
    """The control points are all of this rank's places, for one stamp after another.

    Attributes:
        kind: "space", with one stamp; "time", where the stamps are the middles of equal intervals
            of length `step`; or "coefficients", where they number the Fourier coefficients.
    """

    places: Array
    kind: str = "space"
    stamps: Array = field(default_factory=lambda: np.zeros(1))
    step: float = 0.0
    cyclic: bool = False  # whether the first interval follows the last


class Model(ABC):
    """The tracking term F(u) = ½‖S(u) − z‖² behind a state equation.

    A control is an (n, m) array: this rank's n control points, with m components each. Controls
    are paired by Σ wᵢ uᵢ·vᵢ, summed over the ranks. Every method is collective.

    A subclass sets `weights` and `components`, and gives `residual`, `tangent` and `adjoint`.

    Attributes:
        comm: The communicator.
        weights: The positive quadrature weights w of this rank's control points.
        components: m.
        linear: Whether S is affine. Only then is the problem convex, and its result certified.
        solvers: The solvers that apply, the default first.
    """

    comm: MPI.Intracomm = MPI.COMM_SELF
    weights: Array
    components: int
    linear: bool = True
    solvers: tuple[str, ...] = ("reduced", "splitting")
    _axis: Axis | None = None
    _times: Array | None = None  # at which a time series is written
    _dense_hessian: Array | None = None  # W ∇²F, where one rank holds all the control points
    _groups = 1  # equal runs of control points that may each have their own penalty
    _setup_seconds = 0.0

    @abstractmethod
    def residual(self, u: Array) -> Array:
        """This rank's part of S(u) − z, in any shape."""

    @abstractmethod
    def tangent(self, u: Array, direction: Array) -> Array:
        """S′(u) applied to a direction."""

    @abstractmethod
    def adjoint(self, u: Array, r: Array) -> Array:
        """S′(u)* r, with respect to `inner` and the weights. For r = S(u) − z it is ∇F(u)."""

    def inner(self, r: Array, s: Array) -> float:
        """The inner product of two residuals, summed over the ranks; Euclidean by default."""
        return total(self.comm, float(np.vdot(r, s)))[0]

    def hessian(self, u: Array, direction: Array) -> Array:
        """∇²F(u) applied to a direction. The default, S′* S′, is exact for a linear model."""
        return self.adjoint(u, self.tangent(u, direction))

    def close(self) -> None:  # noqa: B027  (most models own nothing)
        """Free the model's PETSc objects now. Its results can then no longer be rounded."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _check_open(self) -> None:  # noqa: B027
        """Raise InputError if the model has been closed."""

    def _evaluate(self, u: Array, dual: Callable[[Array], Array], rtol: float) -> Evaluation:
        """To that relative accuracy. `dual` makes r from the residual. By default all is exact."""
        residual = self.residual(u)
        r = dual(residual)
        return Evaluation(residual, r, -self.adjoint(u, r))

    def _solution(self, u: Array) -> Solution:
        return Solution()

    def _present(self, values: Array, name: str, fill: float = 0.0) -> Any:
        """Values at the control points as users see them; `fill` stands where there is none."""
        return np.concatenate(self.comm.allgather(values))

    def _unknowns(self) -> int:
        """The size of the optimality system."""
        return self.comm.allreduce(len(self.weights) * self.components)

    def _point_ids(self) -> NDArray[np.int64]:
        """A number for each control point that does not depend on the number of ranks."""
        return np.arange(len(self.weights)) + (self.comm.exscan(len(self.weights)) or 0)

    def _layout(self) -> Layout:
        """By default the points lie in their order along the unit interval."""
        count = self.comm.allreduce(len(self.weights))
        return Layout((self._point_ids()[:, None] + 0.5) / count)

    def _variation(self) -> Variation:
        """The gradient whose size is the control's total variation; a table's by default."""
        axis = self._axis
        if axis is None or axis.times is not None or self._groups > 1:
            raise InputError(
                "total variation needs a control that depends on space alone or on time alone"
            )
        return Differences(self.weights)

    def _repeated_solves(self) -> AbstractContextManager[None]:
        """Announce many calls of `hessian`, so that the model may factorise."""
        return nullcontext()


def timed[F: Callable[..., None]](constructor: F) -> F:
    """Record how long a model's constructor takes."""

    @functools.wraps(constructor)
    def construct(model: Model, *arguments: Any, **options: Any) -> None:
        began = time.perf_counter()
        constructor(model, *arguments, **options)
        model._setup_seconds = time.perf_counter() - began

    return construct  # type: ignore[return-value]
