"""The Newton step of the control, at a point where the state and adjoint equations hold:

    (I + Lᵀ H L) w = Lᵀ (loads − H offset),     δu = offset + L w.

L is the factor of the penalty's derivative. H is the reduced Hessian of the Lagrangian, with the
barrier Hessians of the bounds on the state and of the total variation. Each budget adds a row.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray

from ...basics.checks import Array
from ...basics.parallel import total
from ...linalg.matrices import Owner
from ..problem import Problem, blockwise
from .derivative_factor import DerivativeFactor
from .system import Direction


class Derivatives(NamedTuple):
    """Those of the terms.

    Attributes:
        rows, cells: The barrier Hessians, of the constraints and of the total variation.
        exactness: The part that H includes of what Gauss–Newton leaves out.
    """

    factor: DerivativeFactor
    rows: Array
    cells: Array | None = None
    exactness: float = 0.0


class Solved(NamedTuple):
    """The unknowns of the system, and `descent` = loads − H δu less the budgets' part."""

    w: Array
    dy: Array | None
    dbudgets: Array
    descent: Array
    iterations: int


class KKTSolver(Owner, ABC):
    """Collective.

    Attributes:
        levels: Of exactness, among which it can choose, from the highest.
        knows_inertia: Whether `update` notices each Hessian that is not definite.
    """

    levels: Sequence[float] = (1.0,)
    knows_inertia = False

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self._problem = problem

    @abstractmethod
    def linearise(self, u: Array, multipliers: Array | None) -> None:
        """Take the model's derivatives from there."""

    def predict(self, dy: Array | None) -> None:
        """Let the model's next solve start from the states after that change."""

    def update(self, derivatives: Derivatives) -> bool:
        """Returns False if the matrix is known not to be definite."""
        self._derivatives = derivatives
        return self._prepare()

    @abstractmethod
    def _prepare(self) -> bool: ...

    @abstractmethod
    def _solve(
        self, offset: Array, start: Array, loads: Array, misses: Array, rtol: float
    ) -> Solved | None:
        """With `start` added to the right-hand side; None if it meets negative curvature."""

    def solve(
        self, offset: Array, loads: Array, misses: Array, is_loose: NDArray[np.bool_], rtol: float
    ) -> Direction | None:
        """For loads on the control, and the constraints' values less their aims.

        Where D is large, the offset and L w nearly cancel. So along the axes that are marked as
        loose, w stands for their sum. δp comes from w, so that it gives the step that is taken.
        """
        problem, (factor, barrier, *_) = self._problem, self._derivatives
        along = factor.damping * factor.along_axes(offset)
        start = np.divide(along, factor.lengths, where=is_loose, out=0 * along).ravel()
        offset = blockwise(factor.axes, np.where(is_loose, 0, along))
        if (found := self._solve(offset, start, loads, misses, rtol)) is None:
            return None
        w, dy, dbudgets, descent, iterations = found
        du, own = offset + factor.expand(w), w @ w
        if (constraints := problem.constraints) is not None:
            forces = barrier * misses
            forces[constraints.is_budget] = dbudgets[: constraints.is_budget.sum()]
            own -= forces @ constraints.values(dy, du)
        energy = total(problem.model.comm, own)[0] + problem.pair(loads - descent, du)
        if energy < 0 and not (self.knows_inertia or problem.model.linear):
            return None
        dp = factor.lift(w - start, descent) - factor.shift * du
        return Direction(dy, du, dp, dbudgets, energy, iterations)


class Bordered:
    """Solves [[K, C], [Cᵀ, −diag(c)]] by its Schur complement, from K⁻¹ C. Collective."""

    def __init__(self, comm: MPI.Comm, columns: Array, responses: Array, corner: Array) -> None:
        self._comm, self._columns, self._responses = comm, columns, responses
        self._schur = comm.allreduce(columns @ responses.T) + np.diag(corner)

    def solve(self, x: Array, rhs: Array) -> tuple[Array, Array]:
        """Both parts of the solution, from K⁻¹ times the first right-hand side, and the second."""
        border = np.linalg.solve(self._schur, self._comm.allreduce(self._columns @ x) - rhs)
        return x - border @ self._responses, border
