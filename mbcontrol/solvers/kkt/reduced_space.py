"""Newton steps by conjugate gradients in the control space; they need only the Hessian H = S*S.

The dual iterate is y = S x for a control x. With D = L Lᵀ and r = u − x, the step is
δx = r − L v, where (I + Lᵀ H L) v = Lᵀ H r. Only points with D ≠ 0 take part in that system.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...basics.checks import Array
from ...linalg.krylov import conjugate_gradients
from ...linalg.matrices import Owner
from ...models.abilities import Evaluation, HasDenseHessian, HasSurrogate
from ..certificate import Certificate, certificate_of
from ..problem import Problem, dots
from .derivative_factor import DerivativeFactor
from .matching import Matching
from .sketch import Sketch

_WORTH_A_FACTORISATION = 15  # iterations of one step
_WORTH_A_SKETCH = 400  # iterations in all, which is half of what a sketch costs


class ReducedStep(Owner):
    def __init__(self, problem: Problem, start: Array | None, *, may_sketch: bool = True) -> None:
        super().__init__()
        self._problem, self._is_hard, self._spent = problem, False, 0
        self._derivative: Array | None = None
        self._lagged: tuple[Array, Array, Array] | None = None
        self._may_sketch = may_sketch
        self._x = problem.idle if start is None else start
        residual = problem.idle_residual if start is None else problem.model.residual(start)
        self._anchor_at(problem.roughly(self._x, residual))

    def _anchor_at(self, at: Evaluation) -> None:
        """Later values of p and of the tracking term are sums of changes since this one."""
        self.p = at.descent
        self._anchor = self._x, self.p, self._problem.norm(at.dual) ** 2 / 2

    def _hessian(self, v: Array) -> Array:
        return self._problem.model.hessian(self._problem.idle, v)

    @cached_property
    def _matching(self) -> Matching | None:
        model = self._problem.model
        surrogate = model.stepping_surrogate(self) if isinstance(model, HasSurrogate) else None
        if surrogate is None or not surrogate.control.is_matched_by(surrogate.seen):
            return None
        return Matching(surrogate)

    def _prepare(
        self, derivative: Array
    ) -> tuple[DerivativeFactor, Callable[[Array], Array] | None]:
        """The roots, and a preconditioner once the steps have proved hard without one."""
        model, is_hard = self._problem.model, self._is_hard
        if is_hard and self._matching is not None:
            roots = DerivativeFactor(derivative, model.weights, symmetric=True)
            return roots, roots.matched(self._matching)
        roots = DerivativeFactor(derivative, model.weights)
        dense = model.weighted_hessian_matrix() if isinstance(model, HasDenseHessian) else None
        if is_hard and dense is not None:
            return roots, roots.factorise(dense)
        if is_hard and self._spent > _WORTH_A_SKETCH and self._may_sketch:
            return roots, self._sketch.preconditioner(roots)
        return roots, None

    @cached_property
    def _sketch(self) -> Sketch:
        return Sketch(self._problem, self._hessian)

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        problem = self._problem
        if derivative is not self._derivative:
            self._derivative, self._prepared = derivative, self._prepare(derivative)
        roots, precondition = self._prepared
        r, pull = self._lag(u)
        squared = problem.pair(r, pull)
        floor = 1e-13 * squared

        def good_enough(rhs: Any, v: Any) -> float:
            # The residual bounds the step's error in the energy norm, where the step's own size
            # is the Newton decrement; this is its estimate from above.
            return rtol * np.sqrt(max(squared - rhs.dot(v), floor, 0.0))

        v, iterations = conjugate_gradients(
            problem.model.comm,
            lambda v: v + roots.reduce(self._hessian(roots.expand(v))),
            roots.reduce(pull),
            good_enough,
            precondition,
        )
        self._is_hard |= iterations > _WORTH_A_FACTORISATION
        self._spent += iterations
        self._dx = r - roots.expand(v)
        self._dp = -self._hessian(self._dx) if iterations else -pull
        return self._dp, max(-problem.pair(self._dx, self._dp), 0.0), iterations

    def _lag(self, u: Array) -> tuple[Array, Array]:
        """u − x, and the Hessian's product with that."""
        if self._lagged is None or self._lagged[0] is not u or self._lagged[1] is not self._x:
            self._lagged = u, self._x, self._hessian(u - self._x)
        return u - self._x, self._lagged[2]

    def tracking_at(self, u: Array) -> tuple[float, float]:
        """F(u) less any functional at the start, and ½‖S u − y‖². The next step needs this too."""
        r, pull = self._lag(u)
        slope, squared = self._problem.integrate(dots(self.p, r), dots(r, pull))
        return self.tracking() - slope + squared / 2, squared / 2

    def move(self, length: float) -> float:
        self._x = self._x + length * self._dx
        self.p = self.p + length * self._dp
        return length

    def tracking(self) -> float:
        x, p, tracking = self._anchor
        return tracking - self._problem.pair(p + self.p, self._x - x) / 2

    def certifier(self, u: Array, rtol: float) -> Callable[[], Certificate]:
        problem, x = self._problem, self._x

        def certify() -> Certificate:
            lag = problem.model.tangent(u, u - x)
            proof, at = certificate_of(problem, u, rtol, lambda residual: residual - lag)
            if x is self._x:
                self._anchor_at(at)
            return proof

        return certify
