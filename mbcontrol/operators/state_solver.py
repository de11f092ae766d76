"""Newton's method for the state of one step, by PETSc's SNES.

Full steps come first, with the last factor for as long as it contracts fast. If they fail, a line
search takes over. A state is accepted when its estimated error and its residual are both small, in
each component and each equation: the residual alone hides smooth errors, and the step alone hides a
term that no derivative shows.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..basics.checks import Array
from ..basics.parallel import largest
from ..errors import Breakdown
from ..fem.paths import Path
from ..fem.space import Space
from ..fem.terms import Term
from ..linalg.krylov import Product, shell_matrix
from ..linalg.matrices import Owner
from ..linalg.options import STATE, UNTUNED, configuring, default_options, tunings
from .jacobians import Jacobians

_REASONS = PETSc.SNES.ConvergedReason
_ACCURACY = 1e-13  # the relative error of each component
BACKWARD_ERROR = 1e-12
_NOISE = 1e-7  # an error below this that has stopped falling is round-off
SLOW = 0.3  # the contraction at which it counts as having stopped
_FAST = 0.1  # the contraction with which an old factor will do
_NEAR = 1e-4  # the step at which the line search hands back
LEAST = 1e-4  # of a component's largest size so far: a smaller one is measured against this
HUGE = 1e6  # the growth of a state from which its residual must have fallen too
_SINGULAR = "its linearisation is singular or not finite, as it is if nothing holds the body"


class _Iteration:
    """What SNES calls. It raises nothing, since PETSc would not recover from that.

    Attributes:
        least: For each component, the size below which it is not resolved any further.
        norm: That of the latest residual.
    """

    def __init__(self, space: Space, equation: Term, jacobians: Jacobians) -> None:
        self._space, self._equation, self._jacobians = space, equation, jacobians
        self.least = np.zeros(len(space.components))

    def begin(self, path: Path, row: int, offset: Array | float, *, may_lag: bool) -> None:
        self._path, self._row, self._offset, self._wants_fresh = path, row, offset, not may_lag
        self._floor = np.maximum(self.least, LEAST * self._own_sizes())
        self._steps = self._last_steps = np.full(len(self.least), np.inf)
        self.norm = self._backward_error = np.inf
        self.failure = ""
        self._weights: Array | float = 1.0

    def accept(self) -> None:
        self.least = np.maximum(self.least, LEAST * self._own_sizes())

    def residual(self, _: Any, x: Any, f: Any) -> None:
        self._path.states[self._row] = x.array_r
        with np.errstate(invalid="ignore"):
            residual = self._equation.vector(self._path.values(self._row)) - self._offset
            self._residual = self._space.free * residual
            f.array_w[:] = self._weights * self._residual

    def linearise(self, _: Any, x: Any, *__: Any) -> None:
        self._path.states[self._row] = x.array_r
        self._jacobian, self._is_fresh = self._jacobians.for_iteration(
            self._path, self._row, fresh=self._wants_fresh
        )

    def equilibrate(self, x: Any, f: Any) -> None:
        """Weigh the equations alike, or a line search would see only those in large units."""
        self.residual(None, x, f)
        self.linearise(None, x)
        sizes = np.maximum(self._sizes(), self._space.components.largest(self._step(f.array_r)))
        scales = self._jacobian.scaling().rows(sizes)
        self._weights = np.divide(1, scales, where=scales > 0, out=np.ones_like(scales))

    def times(self, x: Array) -> Array:
        return self._weights * (self._jacobian.matrix @ x)

    def transposed_times(self, x: Array) -> Array:
        return self._jacobian.matrix.transposed(self._weights * x)

    def correction(self, f: Array) -> Array:
        step, largest_parts = self._step(f), self._space.components.largest
        if not (self._is_fresh or self._contracts(largest_parts(step))):
            self._jacobian, self._is_fresh = self._jacobians.for_iteration(
                self._path, self._row, fresh=True
            )
            step = self._step(f)
        self._last_steps, self._steps = self._steps, largest_parts(step)
        return step

    def _step(self, f: Array) -> Array:
        try:
            return self._space.free * self._jacobian.inverse.solve(f / self._weights)
        except Breakdown:
            self.failure = _SINGULAR
            return np.zeros_like(f)

    def _contracts(self, steps: Array) -> bool:
        """A long step with an old factor can lead far astray."""
        step, last = (_relative(each, self._sizes()) for each in (steps, self._steps))
        return step <= max(SLOW * last, _NEAR)

    def _own_sizes(self) -> Array:
        return self._space.components.largest(self._path.states[self._row])

    def _sizes(self) -> Array:
        sizes = np.maximum(self._floor, self._own_sizes())
        return self._jacobian.scaling().resolved(sizes) if len(sizes) > 1 else sizes

    def is_near(self) -> bool:
        return bool(np.isfinite(self._steps).all() and (self._steps <= _NEAR * self._sizes()).all())

    def judge_full_step(self, _: Any, iteration: int, norms: tuple[float, ...]) -> int:
        before = self.norm
        if reason := self._evident_reason(norms[2]):
            return reason
        if iteration == 0:
            return _REASONS.ITERATING
        sizes = self._sizes()
        step, last = (_relative(each, sizes) for each in (self._steps, self._last_steps))
        rate = step / (last or np.inf) if iteration > 1 else max(self.norm / before, _FAST / 2)
        left = step * (min(step, rate) if self._is_fresh else rate)
        is_noise = iteration > 1 and rate > SLOW and step <= _NOISE * (self._is_fresh or 1e-3)
        if left <= _ACCURACY or is_noise or self._jacobians.is_exact_anywhere:
            if self._has_small_residual():
                return _REASONS.CONVERGED_FNORM_RELATIVE
            self._wants_fresh = True
            return _REASONS.ITERATING
        if self._is_fresh and iteration > 2 and rate > 1:
            return _REASONS.DIVERGED_DTOL
        self._wants_fresh = rate > _FAST
        return _REASONS.ITERATING

    def _has_small_residual(self) -> bool:
        sizes, before = np.maximum(self._floor, self._own_sizes()), self._backward_error
        error = self._backward_error = self._jacobian.backward_error(
            self._residual, sizes, BACKWARD_ERROR
        )
        return error <= BACKWARD_ERROR or SLOW * before < error <= _NOISE

    def judge_search(self, _: Any, iteration: int, norms: tuple[float, ...]) -> int:
        if reason := self._evident_reason(norms[2]):
            return reason
        return _REASONS.CONVERGED_SNORM_RELATIVE if self.is_near() else _REASONS.ITERATING

    def _evident_reason(self, norm: float) -> int:
        self.norm = norm
        if self.failure or not np.isfinite(norm):
            return _REASONS.DIVERGED_FUNCTION_DOMAIN
        return _REASONS.CONVERGED_FNORM_ABS if norm == 0 else _REASONS.ITERATING


def _relative(steps: Array, sizes: Array) -> float:
    return float(np.max(steps / np.where(sizes > 0, sizes, 1)))


class StateSolver(Owner):
    """A SNES that the user has tuned goes first, and ours goes on from its result. Collective."""

    def __init__(self, space: Space, equation: Term, jacobians: Jacobians) -> None:
        super().__init__()
        self._space, self._jacobians, self._cause = space, jacobians, ""
        self._iteration = iteration = _Iteration(space, equation, jacobians)
        products = iteration.times, iteration.transposed_times
        self._matrix = self.keep(shell_matrix(space.comm, space.size, *products))
        self._x, self._f = map(self.keep, self._matrix.createVecs())
        is_tuned = any(name.startswith(("snes_", "npc_")) for name in tunings(STATE))
        prefix = UNTUNED if is_tuned else STATE
        self._tuned = self._snes(STATE, {}, None) if is_tuned else None
        full = {"snes_linesearch_type": "basic", "snes_max_it": 30}
        self._full = self._snes(prefix, full, iteration.judge_full_step)
        self._searching = self._snes(prefix, {"snes_max_it": 100}, iteration.judge_search)

    @property
    def least_sizes(self) -> Array:
        """For each component, the size below which it has not been resolved any further."""
        return self._iteration.least

    def _snes(self, prefix: str, defaults: dict[str, Any], judge: Any) -> Any:
        snes = self.keep(PETSc.SNES().create(self._space.comm))
        snes.setOptionsPrefix(prefix)
        snes.setFunction(self._iteration.residual, self._f)
        snes.setJacobian(self._iteration.linearise, self._matrix)
        ksp = snes.getKSP()
        ksp.setOptionsPrefix("mb_inside_")  # the options of the linear solver go to the Jacobian's
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Product(self._iteration.correction))
        with default_options(prefix, defaults), configuring("the state equation's solver"):
            snes.setFromOptions()
        if judge is not None:
            snes.setConvergenceTest(judge)
        return snes

    def solve(
        self, path: Path, row: int, guess: Array, fixed: Array, offset: Array | float
    ) -> None:
        """Fill in the row of the path's states at which the residual equals the offset.

        Raises Breakdown if there is none to be found.
        """
        self._problem = path, row, offset
        is_singular = False
        for start in self._starts(path, row, guess, (1 - self._space.free) * fixed):
            for attempt in (self._by_tuned, self._by_full_steps, self._by_search):
                if not attempt(start):
                    continue
                if not self._has_blown_up(start):
                    self._iteration.accept()
                    return
                is_singular = True
        raise Breakdown("model_failed", _SINGULAR if is_singular else self._cause)

    def _by_tuned(self, start: Array) -> bool:
        if self._tuned is None:
            return False
        with configuring("the state equation's solver"):  # some types refuse only when they solve
            self._run(self._tuned, start, may_lag=False)
        return self._run(self._full, self._x.array_r.copy())

    def _by_full_steps(self, start: Array) -> bool:
        return self._run(self._full, start)

    def _by_search(self, start: Array) -> bool:
        is_near = self._run(self._searching, start, may_lag=False)
        return is_near and self._run(self._full, self._x.array_r.copy(), may_lag=False)

    def _has_blown_up(self, start: Array) -> bool:
        """A singular matrix gives a state so huge that the loads vanish in its round-off."""
        (path, row, _), comm, state = self._problem, self._space.comm, self._x.array_r.copy()
        if largest(comm, np.abs(state)) <= HUGE * largest(comm, np.abs(start)):
            return False
        self._x.array_w[:] = start
        self._iteration.residual(None, self._x, self._f)
        path.states[row] = state
        return bool(self._iteration.norm > 1e-3 * self._f.norm())

    def _starts(self, path: Path, row: int, guess: Array, fixed: Array) -> list[Array]:
        """New Dirichlet values first move the whole body, since a jump could turn cells over."""
        free, jacobians = self._space.free, self._jacobians
        starts, shift = [free * guess + fixed], fixed - (1 - free) * guess
        if not jacobians.is_exact_anywhere and largest(self._space.comm, np.abs(shift)) > 0:
            path.states[row] = guess
            with suppress(Breakdown), np.errstate(invalid="ignore"):
                loads = free * jacobians.lifted(path, row, shift)
                inverse = jacobians.for_iteration(path, row, fresh=True)[0].inverse
                starts.insert(0, starts[0] - free * inverse.solve(loads))
        return starts

    def _run(self, snes: Any, start: Array, *, may_lag: bool = True) -> bool:
        path, row, offset = self._problem
        self._x.array_w[:] = path.states[row] = start
        self._iteration.begin(path, row, offset, may_lag=may_lag)
        if snes is self._searching:
            self._iteration.equilibrate(self._x, self._f)
        try:
            snes.solve(None, self._x)
        except PETSc.Error as error:
            raise error.__cause__ or error from None
        path.states[row], reason = self._x.array_r, snes.getConvergedReason()
        is_finite = np.isfinite(self._f.norm())
        if self._iteration.failure or not is_finite:
            self._cause = (
                self._iteration.failure if is_finite else "its residual is NaN or infinite"
            )
            return False
        names = {code: name for name, code in vars(_REASONS).items() if name.isupper()}
        self._cause = f"Newton's method ended with {names.get(reason, reason)}"
        # A line search fails also where the residual has become round-off.
        return reason > 0 or (snes is self._searching and self._iteration.is_near())
