"""Approximate inverses of I + Lᵀ H L, where H is Gauss–Newton's Hessian with the constraints'.

Most steps need none, so each is set up only when CG has cost about as much as it will.

| Preconditioner | Needs |
|---|---|
| Cholesky's factor of the dense matrix | a linear model, and at most some thousand controls |
| the sparse factor of the augmented system | a model with matrices, of a size that fits |
| that system by GMRES and a V-cycle | a stationary model with matrices, and "multigrid" |
| matching, by two sweeps | a linear model, with a nodal control where the state is observed |
| Nyström's sketch | nothing, so it serves users' own models |
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ...basics.checks import Array
from ...linalg.krylov import Operator
from ...linalg.matrices import Owner
from ...models.abilities import HasDenseHessian, HasSurrogate
from .. import settings
from ..problem import Problem
from .augmented_system import AugmentedSolver
from .costs import Factorisation
from .derivative_factor import DerivativeFactor
from .krylov_solver import KrylovSolver
from .matching import Matching
from .sketch import Sketch, rank_for
from .solver import Derivatives
from .sparse_factor import SparseFactor


class Preconditioners(Owner):
    """Collective.

    Args:
        factorisation: The one that may be used.
        at_once: Whether to use it from the first step on.
        multigrid: A solver to use throughout instead, which it takes over.
    """

    def __init__(
        self,
        problem: Problem,
        factorisation: Factorisation | None,
        *,
        at_once: bool = False,
        multigrid: KrylovSolver | None = None,
    ) -> None:
        super().__init__()
        self._problem, self._factorisation, self._at_once = problem, factorisation, at_once
        self._longest, self._spent, self._sketched_at = np.inf if at_once else 0, 0, 0
        self._multigrid = multigrid and self.keep(multigrid)
        self._sketch: Sketch | None = None
        self._linearised_at: Array | None = None

    def count(self, iterations: int) -> None:
        """Those of one solve."""
        self._longest, self._spent = max(self._longest, iterations), self._spent + iterations

    def at(self, u: Array, factor: DerivativeFactor, curvatures: Array | None) -> Operator | None:
        """For the model's derivatives at u, and these curvatures in the constraints' rows."""
        model, constraints, cost = (
            self._problem.model,
            self._problem.constraints,
            self._factorisation,
        )
        barrier = (
            None if constraints is None or curvatures is None else constraints.on_states(curvatures)
        )
        if self._multigrid is not None:
            return self._inverted(self._multigrid, u, factor, curvatures)
        if barrier is None and self._longest <= settings.EASY_SOLVE:
            return None
        dense = model.dense_hessian() if isinstance(model, HasDenseHessian) else None
        if dense is not None and (
            dense.is_cheap or (constraints is not None and not self._at_once)
        ):
            return _cholesky(factor, dense.matrix(barrier))
        is_hard = (
            cost is not None
            and min(self._longest, self._spent / settings.KINKED_PATIENCE) > cost.iterations
        )
        if cost is not None and (is_hard or self._at_once):
            return self._inverted(self._solver, u, factor, curvatures)
        if self._longest > settings.EASY_SOLVE and self._matching is not None:
            return self._matching.inverse(factor, barrier)
        rank, is_fixed = rank_for(self._problem), model.linear and constraints is None
        patience = min(2 * rank, settings.SKETCH_PATIENCE) if self._sketch is None else rank
        is_due = self._spent - self._sketched_at > patience and not (is_fixed and self._sketch)
        is_due &= self._problem.has_target or barrier is not None
        if is_due and self._longest > settings.EASY_SOLVE:
            self._sketch, self._sketched_at = Sketch(self._problem, u, curvatures), self._spent
        return None if self._sketch is None else self._sketch.inverse(factor)

    def for_gauss_newton(
        self, u: Array, factor: DerivativeFactor, curvatures: Array | None
    ) -> Operator | None:
        """The same for a Hessian without any of the functional's, which may leave none at all."""
        problem = self._problem
        return (
            self.at(u, factor, curvatures)
            if problem.has_target or problem.has_state_bounds
            else None
        )

    @cached_property
    def _matching(self) -> Matching | None:
        model = self._problem.model
        surrogate = model.stepping_surrogate(self) if isinstance(model, HasSurrogate) else None
        if surrogate is None or not surrogate.control.is_matched_by(surrogate.seen):
            return None
        return Matching(surrogate)

    @cached_property
    def _solver(self) -> SparseFactor:
        assert self._factorisation is not None
        return self.keep(SparseFactor(self._problem, *self._factorisation[:2]))

    def multigrid_at(self, u: Array) -> KrylovSolver | None:
        """That solver, if there is one, with the model's derivatives at u."""
        return self._multigrid and self._linearised(self._multigrid, u)

    def _linearised[S: AugmentedSolver](self, solver: S, u: Array) -> S:
        if u is not self._linearised_at:
            self._linearised_at = u
            solver.linearise(u, None)
        return solver

    def _inverted(
        self, solver: AugmentedSolver, u: Array, factor: DerivativeFactor, curvatures: Array | None
    ) -> Operator | None:
        derivatives = Derivatives(factor, np.zeros(0) if curvatures is None else curvatures)
        return solver.reduced_inverse if self._linearised(solver, u).update(derivatives) else None


def _cholesky(factor: DerivativeFactor, hessian: Array) -> Operator:
    """From the dense matrix W H. Only the columns of L that are not zero take part."""
    blocks, used = factor.blocks(), factor.lengths.ravel() > 0
    points = np.arange(len(blocks) + 1)
    L = sparse.bsr_array((blocks, points[:-1], points), (len(used), len(used))).T.tocsr()[used]
    L.eliminate_zeros()
    system = L @ (L @ hessian).T
    # The shift keeps the matrix definite where round-off has swallowed the identity.
    system[np.diag_indices_from(system)] += 1 + 1e-14 * system.trace()
    triangle = linalg.cho_factor(system, check_finite=False)

    def apply(w: Array) -> Array:
        x = w.copy()
        x[used] = linalg.cho_solve(triangle, w[used], check_finite=False)
        return x

    return apply
