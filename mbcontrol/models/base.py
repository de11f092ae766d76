"""What a solver needs to know about a model."""

import copy
import functools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

from mpi4py import MPI
import numpy as np

from ..basics.checks import Array
from ..basics.parallel import require, total
from ..controls.layout import ControlLayout
from ..fem.clock import STOPPED, Clock
from .abilities import HasFunctional, OnMesh, ReadsUfl

_AS_A_STATE = (
    "To bound an expression of y and u, add a part to the state with an equation that makes it "
    "equal to that expression, and give that part StateBounds"
)


class _FromLayout:
    """An attribute that a model may set, and that is otherwise read off its layout."""

    def __init__(self, read: Callable[[ControlLayout], Any], default: Any = None) -> None:
        self._read, self._default = read, default

    def __get__(self, model: "Model | None", _: type) -> Any:
        if model is not None and isinstance(model.control_layout, ControlLayout):
            return self._read(model.control_layout)
        if self._default is None:
            raise AttributeError("a model must set control_layout, or weights and components")
        return self._default


class Model(ABC):
    """The tracking term F(u) = ½‖S(u) − z‖² behind a state equation.

    A control is an (n, m) array: this rank's n control points, with m components each. Controls
    are paired by Σ wᵢ uᵢ·vᵢ, summed over the ranks. Every method is collective.

    A subclass gives `residual`, `tangent` and `adjoint`. It sets `control_layout`, or just
    `weights` and `components`.

    Attributes:
        control_layout: Where the control lives. The next three follow from it, unless they are set.
        comm: The communicator.
        weights: The positive quadrature weights w of this rank's control points.
        components: m.
        linear: Whether S is affine. Only then is the problem convex, and its result certified.
        solvers: The solvers that apply.
        favoured_solvers: Those to try in turn if none is asked for; by default the first of all.
        setup_seconds: The time that building the model took, for the summary.
    """

    control_layout: ControlLayout | None = None
    linear: bool = True
    solvers: tuple[str, ...] = ("reduced", "splitting")
    favoured_solvers: tuple[str, ...] = ()
    setup_seconds = 0.0
    revision = 0  # how often its data have been replaced

    if TYPE_CHECKING:
        comm: MPI.Intracomm
        weights: Array
        components: int
    else:
        comm = _FromLayout(lambda layout: layout.comm, MPI.COMM_SELF)
        weights = _FromLayout(lambda layout: layout.weights)
        components = _FromLayout(lambda layout: len(layout.names or "u"))

    def __repr__(self) -> str:
        where = "" if self.control_layout is None else f", control {self.control_layout.describe()}"
        return f"<{type(self).__name__}: {'linear' if self.linear else 'nonlinear'}{where}>"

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


def layout_of(model: Model) -> ControlLayout:
    """Its layout, or else one with a place for each weight; with names if a table. Collective."""
    if isinstance(model, OnMesh):
        model.check_open()
    layout, components = model.control_layout, model.components
    if not isinstance(layout, ControlLayout):
        layout = ControlLayout(weights=model.weights, comm=model.comm)
    elif model.weights is not layout.weights or layout.names is not None:
        fits = np.array_equal(model.weights, layout.weights) and model.comm.size == layout.comm.size
        fits = fits and (layout.names is None or len(layout.names) == components)
        require(model.comm, fits, "comm, weights and components must fit the control_layout")
    if layout.names is None and layout.is_table:
        layout = copy.copy(layout)
        layout.names = [f"u{k + 1}" for k in range(components)]
    return layout


def clock_for(model: Model, data: Any, name: str) -> Clock:
    """That of the model, once it is clear that the data holds none of its unknowns."""
    if not isinstance(model, ReadsUfl):
        return STOPPED
    model.unknowns().refuse_in(data, name, _AS_A_STATE)
    return model.clock()


def functional_of(model: Model, u: Array) -> float:
    return model.functional(u) if isinstance(model, HasFunctional) else 0.0


def value_of(model: Model, u: Array) -> float:
    """F(u)."""
    r = model.residual(u)
    return model.inner(r, r) / 2 + functional_of(model, u)


def gradient_of(model: Model, u: Array, r: Array | None = None) -> Array:
    """∇F(u); with `r`, for that estimate of the residual."""
    gradient = model.adjoint(u, model.residual(u) if r is None else r)
    return gradient + model.functional_gradient(u) if isinstance(model, HasFunctional) else gradient


def timed[F: Callable[..., None]](constructor: F) -> F:
    """Record how long a model's constructor takes."""

    @functools.wraps(constructor)
    def construct(model: Model, *arguments: Any, **options: Any) -> None:
        began = time.perf_counter()
        constructor(model, *arguments, **options)
        model.setup_seconds = time.perf_counter() - began

    return construct  # type: ignore[return-value]
