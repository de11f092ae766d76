"""What the Newton methods ask of a KKT system.

Semismooth Newton and the interior point method both linearise each term of the problem to

    value + δvalue = aim + D δdual,

and the system sees nothing else of it. The penalty's value is u, and its dual is p = −∇F.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from ...basics.checks import Array
from ...basics.parallel import total
from ...linalg.matrices import Owner
from ..certificate import Certificate
from ..problem import Problem, blockwise


class KKTSystem(Protocol):
    """Keeps the iterate's state and adjoint. Collective."""

    p: Array

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        """For the penalty's aim u and its D: δp, ‖δy‖² and the Krylov iterations."""

    def move(self, length: float) -> float:
        """Add that multiple of the last direction, or less if the model asks; returns which."""


class ModelSystem(KKTSystem, Protocol):
    """That of a model, which can tell how good its iterate is."""

    def value(self) -> float:
        """F at the iterate's state."""

    def certifier(self, u: Array, rtol: float) -> Callable[[], Certificate]:
        """A function for the certificate that the present duals give for u.

        If they have not moved by then, the call may also rid p of the errors that it has gathered.
        """


@dataclass
class Term:
    """A term beside the penalty. The method sets `derivative` and `aim`, and the system the rest.

    Attributes:
        dual, change: Its multipliers, and their part of the last direction.
        miss, slope: Its value less its aim, and the value's part of the last direction.
    """

    dual: Array
    derivative: Array = field(init=False)
    aim: Array = field(init=False)
    change: Array = field(init=False)
    miss: Array = field(init=False)
    slope: Array = field(init=False)


class Direction(NamedTuple):
    """The changes of the states, of the control, of p and of the budgets' multipliers.

    Attributes:
        energy: Its square in a norm of the system.
    """

    dy: Array | None
    du: Array
    dp: Array
    dbudgets: Array
    energy: float
    iterations: int


class TermSystem(Owner, ABC):
    """A `ModelSystem` with the terms "rows", of the constraints, and "flux", of total variation.

    Attributes:
        is_rough: Whether its solves gain only a few digits, and need regularisation for that.
        states: Those of the iterate, if they are bounded.
    """

    p: Array
    states: Array | None
    is_rough = False

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self._problem, self._constraints = problem, problem.constraints
        self.terms: dict[str, Term] = {}
        self._derivative: Array | None = None

    @abstractmethod
    def start(self, duals: dict[str, Array]) -> None:
        """With these for the terms, and the adjoint that fits them."""

    @abstractmethod
    def control(self, u: Array) -> Array:
        """The one that belongs to the iterate's state, where the penalty's term has u."""

    @abstractmethod
    def optimality(self, u: Array) -> list[float]:
        """Its objective, and the error in the optimality conditions but for the constraints'."""

    @abstractmethod
    def value(self) -> float: ...

    @abstractmethod
    def certifier(self, u: Array, rtol: float) -> Callable[[], Certificate]: ...

    @abstractmethod
    def _update(self, derivative: Array) -> None:
        """Take up the derivatives of all terms."""

    @abstractmethod
    def _solve(self, u: Array, rtol: float) -> Direction:
        """For the penalty's aim, and the misses of the other terms."""

    @abstractmethod
    def _advance(self, length: float) -> float:
        """Move the state and the control, as `move` says."""

    def _dual(self, name: str) -> Array | None:
        return self.terms[name].dual if name in self.terms else None

    def values(self, u: Array) -> dict[str, Array]:
        """Of each term, at the iterate."""
        return self._values(self.states, self.control(u))

    def _values(self, states: Array | None, u: Array) -> dict[str, Array]:
        constraints, variation = self._constraints, self._problem.variation
        found = {} if constraints is None else {"rows": constraints.values(states, u)}
        return found | ({} if variation is None else {"flux": variation.apply(u)})

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        if derivative is not self._derivative:
            self._derivative = derivative
            self._update(derivative)
        for name, value in self.values(u).items():
            self.terms[name].miss = value - self.terms[name].aim
        step = self._step = self._solve(u, rtol)
        for name, slope in self._values(step.dy, step.du).items():
            self.terms[name].slope = slope
        if flux := self.terms.get("flux"):
            flux.change = blockwise(flux.derivative, flux.miss + flux.slope)
        if self._constraints is None:
            return step.dp, step.energy, step.iterations
        rows, is_budget = self.terms["rows"], self._constraints.is_budget
        rows.change = (rows.miss + rows.slope) / rows.derivative
        rows.change[is_budget] = step.dbudgets[: is_budget.sum()]
        of_rows = total(self._problem.model.comm, rows.derivative @ rows.change**2)[0]
        return step.dp, step.energy + of_rows, step.iterations

    def move(self, length: float) -> float:
        length = self._advance(length)
        for term in self.terms.values():
            term.dual = term.dual + length * term.change
        if rows := self.terms.get("rows"):  # so that a linearisation that is kept stays the same
            rows.aim = rows.aim + length * rows.derivative * rows.change
        return length
