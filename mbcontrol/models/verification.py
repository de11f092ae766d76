"""The final check of a state and an adjoint against the equation as it was stated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import largest, total
from ..errors import NoOutlet
from ..fem.space import Space
from ..objectives.tracking import Tracking
from ..operators.pressure import Levels
from ..operators.scaling import largest_ratio
from .plain import PlainEquation, Point

WRONG_STATE, WRONG_ADJOINT, NOT_CONVEX = "wrong_state", "wrong_adjoint", "not_convex"

_BACKWARD_ERROR = 2e-7  # just above the round-off at which Newton's method may stop
_NET_FLOW = 1e-6  # of its terms, which is what a budget that balances it may miss by
_DOT_PRODUCT = 1e-7  # of its terms
_ROUND_OFF = 1e-14  # of a row's terms
CHECK_OPTIONS = "Try without any PETSc options for the state equation"
_INDEFINITE = (
    "the tracking term is not convex, so no gap holds: its quadrature rule has negative weights. "
    "Give the observation a measure of another degree"
)
_NO_OUTLET = (
    "the equation has no solution for this control: a net flow of {:.3g} enters a body without an "
    "outlet. Leave an outlet, or balance the control, as with Budget(lower=0, upper=0)"
)


class Fault(NamedTuple):
    """Why a result cannot be trusted. It `is_ill_posed` if no solver could do better."""

    status: str
    message: str
    is_ill_posed: bool = False


class Verdict(NamedTuple):
    """A fault; or F to first order in the state's residual, its round-off and its gradient."""

    fault: Fault | None = None
    value: float | None = None
    noise: float = 0.0
    gradient: Array | None = None


class Adjoint(NamedTuple):
    """What a model has found out about the derivatives of F.

    Attributes:
        multipliers: Of the rows of the residual, with their weights in time.
        loads: ∂F/∂y.
        gradient: ∇F(u), with respect to the `weights` of the control points.
        slope: That of F along a direction, by other products than those which gave the loads.
    """

    multipliers: Array
    loads: Array
    gradient: Array
    weights: Array
    slope: Callable[[Point], float]


def residual_fault(space: Space, residual: Array, scales: Array) -> Fault | None:
    """Each free row is measured against its own terms; see `Scaling`. Collective."""
    error = largest_ratio(space.comm, np.where(space.free, residual, 0), scales)
    if error <= _BACKWARD_ERROR:
        return None
    return Fault(
        WRONG_STATE,
        f"the state does not satisfy the equation as it was written: its residual is "
        f"{error:.1e} of the terms. {CHECK_OPTIONS}",
    )


@dataclass(frozen=True)
class StateCheck:
    """Collective.

    Attributes:
        sizes: Those of the state's components.
        scales: Those of the terms in each row of the residual; see `Scaling`.
    """

    space: Space
    equation: PlainEquation
    at: Point
    sizes: Array
    scales: Array
    levels: Levels | None = None

    def fault(self, residual: Array) -> Fault | None:
        comm = self.space.comm
        if fault := residual_fault(self.space, residual, self.scales):
            return fault
        for constant in [] if self.levels is None else self.levels.constants:
            part = constant > 0
            flows = (
                np.broadcast_to(rows, residual.shape)[:, part] for rows in (residual, self.scales)
            )
            nets, sizes = comm.allreduce(np.array([rows.sum(axis=1) for rows in flows]))
            if not (np.abs(nets) <= _NET_FLOW * sizes).all():
                return Fault(WRONG_STATE, _NO_OUTLET.format(np.abs(nets).max()), is_ill_posed=True)
        return None

    def refuse_net_flow(self) -> None:
        """For a state that has no adjoint."""
        if (fault := self.fault(self.equation.residual(self.at))) and fault.is_ill_posed:
            raise NoOutlet(fault.message)

    def verdict(self, value: float, adjoint: Adjoint, norm: Tracking | None) -> Verdict:
        """For the F that the model has found, and its norm if F is to be convex."""
        if norm is not None and not norm.is_convex:
            return Verdict(Fault(NOT_CONVEX, _INDEFINITE))
        residual = self.equation.residual(self.at)
        if fault := self.fault(residual) or self._adjoint_fault(adjoint, residual):
            return Verdict(fault)
        multipliers = self.space.free * adjoint.multipliers
        error, terms = total(
            self.space.comm,
            np.vdot(multipliers, np.where(self.space.free, residual, 0)),
            (np.abs(multipliers) * self.scales).sum(),
        )
        return Verdict(None, value + error, _ROUND_OFF * terms, adjoint.gradient)

    def _adjoint_fault(self, adjoint: Adjoint, residual: Array) -> Fault | None:
        """Along any direction, the Lagrangian must change by the gradient's part alone."""
        comm, free, direction = self.space.comm, self.space.free, self._direction(adjoint)
        change = np.where(free, self.equation.change(self.at, direction, residual), 0)
        weighted = adjoint.multipliers * change
        claimed = adjoint.weights[:, None] * adjoint.gradient * direction.u
        carried, promised, size, squares, noise = total(
            comm,
            weighted.sum(),
            claimed.sum(),
            np.abs(claimed).sum() + np.abs(adjoint.loads * direction.states).sum(),
            np.vdot(weighted, weighted),
            (np.abs(adjoint.multipliers) * self.scales).sum(),
        )
        miss = abs(adjoint.slope(direction) + carried - promised)
        if miss <= _DOT_PRODUCT * (size + np.sqrt(squares)) + _ROUND_OFF * noise:
            return None
        return Fault(
            WRONG_ADJOINT,
            f"the adjoint fails the dot-product test against the state equation, by "
            f"{miss / (size or np.inf):.1e} of the terms. {CHECK_OPTIONS}",
        )

    def _direction(self, adjoint: Adjoint) -> Point:
        """Random, but with the signs of the objective's slopes, so that errors add up."""
        space, (states, u) = self.space, self.at
        rng = np.random.default_rng(space.comm.rank)
        heights = space.free * np.where(self.sizes > 0, self.sizes, 1)[space.components.labels]
        dstates = np.copysign(heights * rng.random(states.shape), adjoint.loads)
        dstates[: len(states) - len(adjoint.multipliers)] = 0  # the initial state is given
        size = largest(space.comm, np.abs(u)) or 1.0
        return Point(dstates, np.copysign(size * rng.random(u.shape), adjoint.gradient))
