"""Newton steps for a linear model by conjugate gradients, which need only the Hessian H = S*S.

The dual iterate is y = S x for a control x. With the factor L of the derivative and r = u − x, the
step is δx = r − L v, where (I + Lᵀ H L) v = Lᵀ H r.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...basics.checks import Array
from ...linalg.krylov import conjugate_gradients
from ...models.abilities import Evaluation
from ..certificate import Certificate, certificate_of
from ..problem import Problem, dots
from .derivative_factor import DerivativeFactor
from .preconditioners import Preconditioners


class ReducedSpace:
    """A `ModelSystem` without further terms.

    Args:
        curvatures: Those of an augmented Lagrangian that is part of the model, row by row.
    """

    def __init__(
        self,
        problem: Problem,
        preconditioners: Preconditioners,
        start: Array | None,
        curvatures: Array | None = None,
    ) -> None:
        self._problem, self._preconditioners, self._curvatures = (
            problem,
            preconditioners,
            curvatures,
        )
        self._derivative: Array | None = None
        self._lagged: tuple[Array, Array, Array] | None = None
        self.x = self._origin = problem.idle if start is None else start
        residual = problem.idle_residual if start is None else problem.model.residual(start)
        self._anchor_at(problem.roughly(self.x, residual))

    def _anchor_at(self, at: Evaluation) -> None:
        """Later values of p and of the tracking term are sums of changes since this one."""
        self.p = at.descent
        self._anchor = self.x, self.p, self._problem.norm(at.dual) ** 2 / 2

    def _hessian(self, v: Array) -> Array:
        return self._problem.model.hessian(self._origin, v)

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        problem = self._problem
        if derivative is not self._derivative:
            self._derivative = derivative
            self._factor = DerivativeFactor(derivative, problem.model.weights)
            self._inverse = self._preconditioners.for_gauss_newton(
                self._origin, self._factor, self._curvatures
            )
        factor, (r, image) = self._factor, self._lag(u)
        squared = problem.pair(r, image)

        def good_enough(rhs: Any, v: Any) -> float:
            # The residual bounds the step's error in the energy norm, where the step's own size
            # is the Newton decrement; this is its estimate from above.
            return rtol * np.sqrt(max(squared - rhs.dot(v), 1e-13 * squared, 0.0))

        v, iterations = conjugate_gradients(
            problem.model.comm,
            lambda v: v + factor.reduce(self._hessian(factor.expand(v))),
            factor.reduce(image),
            good_enough,
            self._inverse,
        )
        self._preconditioners.count(iterations)
        self._dx = r - factor.expand(v)
        self._dp = -self._hessian(self._dx) if iterations else -image
        return self._dp, max(-problem.pair(self._dx, self._dp), 0.0), iterations

    def _lag(self, u: Array) -> tuple[Array, Array]:
        """u − x, and the Hessian's product with that."""
        if self._lagged is None or self._lagged[0] is not u or self._lagged[1] is not self.x:
            self._lagged = u, self.x, self._hessian(u - self.x)
        return u - self.x, self._lagged[2]

    def value_at(self, u: Array) -> tuple[float, float]:
        """F(u) less any functional at the start, and ½‖S u − y‖². The next step needs this too."""
        r, image = self._lag(u)
        slope, squared = self._problem.integrate(dots(self.p, r), dots(r, image))
        return self.value() - slope + squared / 2, squared / 2

    def move(self, length: float) -> float:
        self.x = self.x + length * self._dx
        self.p = self.p + length * self._dp
        return length

    def value(self) -> float:
        x, p, tracking = self._anchor
        return tracking - self._problem.pair(p + self.p, self.x - x) / 2

    def certifier(self, u: Array, rtol: float) -> Callable[[], Certificate]:
        problem, x = self._problem, self.x

        def certify() -> Certificate:
            lag = problem.model.tangent(u, u - x)
            proof, at = certificate_of(problem, u, rtol, lambda residual: residual - lag)
            if x is self.x:
                self._anchor_at(at)
            return proof

        return certify
