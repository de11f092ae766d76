"""What only some models can do. Others ask with `isinstance`; each method is collective."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

from ..basics.checks import Array
from ..fem.clock import Clock
from ..fem.residuals import Unknowns
from ..fem.space import Space
from ..linalg.matrices import Owner
from ..objectives.error_norms import ErrorNorms
from ..objectives.shown_observation import ShownObservation
from .dense_hessian import DenseHessian
from .formulation import Formulation
from .linearisation import Linearisation
from .saddle import Cycle, Evolution, Saddle, Surrogate
from .verification import Verdict


@dataclass(frozen=True)
class Solution:
    """What a result shows of one control, beside the control itself.

    `observed` is what the target is compared with, if that is not the state. `observation` is the
    rest of what its picture needs. `misfit` is the residual, which the `error_norms` measure: first
    against the target, then against a final one. `verdict` is that of the model's own check.
    """

    state: Any = None
    adjoint: Any = None
    target: Any = None
    observed: Any = None
    details: dict[str, Any] = field(default_factory=dict)
    observation: ShownObservation = field(default_factory=ShownObservation)
    misfit: Any = None
    error_norms: list[ErrorNorms] = field(default_factory=list)
    verdict: Verdict = field(default_factory=Verdict)


@dataclass(frozen=True)
class Evaluation:
    """What a certificate needs of a model, with the errors that its solves have left.

    Attributes:
        residual: S(u) − z.
        dual: The residual r that gives the lower bound.
        descent: −S′(u)* r.
        state_error: An estimate of the norm of the error in `residual`.
        adjoint_error: An estimate of the error in `descent`, up to its sign.
        assembly_error: By how much round-off in the assembly may have changed the objective.
        states, state_errors: For bounds on the state: its rows, and an estimate of their errors.
    """

    residual: Array
    dual: Array
    descent: Array
    state_error: float = 0.0
    adjoint_error: Array | float = 0.0
    assembly_error: float = 0.0
    states: Array | None = None
    state_errors: Array | None = None


class StateGrid(NamedTuple):
    """Where a state has its values."""

    space: Space
    times: Array | None
    clock: Clock

    @property
    def steps(self) -> int:
        return 1 if self.times is None else len(self.times) - 1


@runtime_checkable
class ShowsState(Protocol):
    def solution_for(self, u: Array) -> Solution: ...


@runtime_checkable
class HasSensors(Protocol):
    def has_sensors(self) -> bool:
        """Whether its solutions come with readings."""


@runtime_checkable
class HasStates(Protocol):
    """Its state can be bounded. States and loads have a row for each time after the initial one."""

    def state_grid(self) -> StateGrid: ...

    def residual_and_states(self, u: Array) -> tuple[Array, Array]: ...

    def tangent_and_states(self, u: Array, direction: Array) -> tuple[Array, Array]: ...

    def adjoint_with_loads(self, u: Array, r: Array, loads: Array) -> Array:
        """S′(u)* r, plus the gradient of Σ loads · states."""

    def hessian_with_loads(
        self, u: Array, direction: Array, loads: Array | None, springs: Array
    ) -> Array:
        """That of F plus a term with the slopes `loads` and the curvatures `springs` in the states.

        The last name is a released one; it stands for the diagonal of a barrier Hessian.
        """

    def solution_for(self, u: Array, loads: Array | None = None) -> Solution:
        """The adjoint is that of F + Σ loads · states."""


@runtime_checkable
class ReadsUfl(Protocol):
    """Bounds and other data may be UFL, which can hold what the model's own forms do."""

    def clock(self) -> Clock: ...

    def unknowns(self) -> Unknowns: ...


@runtime_checkable
class OnMesh(Protocol):
    """Its state is a field, which is written for ParaView."""

    def state_mesh(self) -> Any: ...

    def field_times(self) -> list[float]:
        """The times at which the fields are written."""

    def state_unknowns(self) -> int:
        """On all ranks, over all steps or modes."""

    def check_open(self) -> None:
        """Raise InputError if the model has been closed."""


@runtime_checkable
class HasFormulation(Protocol):
    """It keeps its continuous problem, so that the error of its mesh can be estimated."""

    formulation: Formulation


@runtime_checkable
class HasFunctional(Protocol):
    """Its F has a further term, which is no squared residual. `hessian` includes it."""

    def functional(self, u: Array) -> float: ...

    def functional_gradient(self, u: Array) -> Array: ...


@runtime_checkable
class TakesControlCost(Protocol):
    def with_control_cost(self, alphas: Array) -> Any:
        """The same model with ∫ Σⱼ αⱼ uⱼ²/2 in F, integrated without lumping."""


@runtime_checkable
class MayBeMaterialLayout(Protocol):
    def is_material_layout(self) -> bool:
        """Whether the control is a coefficient of a gradient on each cell, in 2D or 3D."""


@runtime_checkable
class HasGuess(Protocol):
    def first_control(self) -> Array:
        """Where to start, since its equation may have no solution at zero."""


@runtime_checkable
class EstimatesErrors(Protocol):
    """Its solves are not exact, and it can say by how much."""

    def evaluate_with_errors(
        self, u: Array, dual: Callable[[Array], Array], rtol: float, loads: Array | None = None
    ) -> Evaluation:
        """To that relative accuracy. `dual` makes the r of the lower bound from the residual.

        The descent includes that of Σ loads · states.
        """


@runtime_checkable
class Factorises(Protocol):
    def repeated_solves(self) -> AbstractContextManager[None]:
        """Many solves will follow, so set-up time is well spent."""


@runtime_checkable
class HasDenseHessian(Protocol):
    def dense_hessian(self) -> DenseHessian | None:
        """During `repeated_solves`, if the control has few enough values."""

    def weighted_hessian_matrix(self) -> Array | None:
        """Its matrix, if that is cheap."""


@runtime_checkable
class HasSurrogate(Protocol):
    def stepping_surrogate(self, owner: Owner) -> Surrogate | None:
        """None unless its control is nodal and its factors fit. The owner keeps what is made."""


@runtime_checkable
class HasLinearisation(Protocol):
    """It hands over its derivatives as sparse matrices, whether it is linear or not."""

    def state_grid(self) -> StateGrid: ...

    def linearisation(self, u: Array, loads: Array | None) -> Linearisation:
        """The Hessian is that of F + Σ loads · states."""


@runtime_checkable
class HasSaddle(Protocol):
    """It hands over its matrices, and so offers the solver "minres"."""

    def saddle(self) -> Saddle | Evolution | Cycle: ...

    def suggest(self, state: Array, adjoint: Array) -> None:
        """Offer starting values for the next solves with A and with Aᵀ."""
