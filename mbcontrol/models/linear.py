"""What the linear models on a mesh share: A y = B u, tracked in the norm of a matrix."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

from ..basics.checks import EPSILON, Array
from ..basics.parallel import largest, total
from ..controls.loading import Loading
from ..linalg.exact import ExactMatrix
from ..linalg.refinement import ROUGH, Equation, Refined, refine
from ..objectives.goal import Goal
from ..objectives.shown_observation import Seen, ShownObservation
from ..objectives.tracking import Tracking
from ..operators.pressure import Levels
from ..operators.scaling import Scaling
from .abilities import Evaluation, Solution
from .dense_hessian import DenseHessian
from .mesh_model import MeshModel
from .plain import PlainEquation, Point
from .verification import Adjoint, StateCheck, Verdict

_RELIABLE = 1e-9  # the relative error of plain solves up to which iterations may use them
_SHOWN = 1e-9  # the relative error of the fields of a result
_FROM_A_GUESS = 1e-6


class LinearModel(MeshModel):
    """States, loads and adjoints are arrays with a row for each time step or Fourier coefficient.

    The state without control is solved for once, to the last digit, and taken off the target.
    Everything else is then accurate relative to what the control changes.

    Attributes:
        _stiffness: The matrix of the form a, whose round-off matters most.
        _load_weights: The weights in time of the rows of a load.
        _offset: What is observed of the state zero.
        _plain, _scaling, _levels: For the final check.
    """

    _equation: Equation
    _stiffness: ExactMatrix
    _loading: Loading
    _tracking: Tracking
    _load_weights: Array
    _target: Array
    _plain: PlainEquation
    _scaling: Scaling
    _levels: Levels | None = None
    _goal: Goal | None = None
    _dense: DenseHessian | None = None
    _offset: Array | float = 0.0
    _guesses: tuple[Array | None, Array | None] = (None, None)
    _evaluated: Array | None = None  # the control to which the guessed state belongs exactly
    _plain_error: float | None = 0.0  # None until it has been measured

    @abstractmethod
    def _field(self, rows: Array, name: str) -> Any:
        """Rows as users see them."""

    def _set_goal(self, goal: Goal) -> None:
        self._goal, self._tracking, self._target = goal, goal.tracking, goal.target

    def has_sensors(self) -> bool:
        return self._goal is not None and self._goal.probes is not None

    def _set_data(self, forcing: Array, fixed: Array) -> None:
        """`fixed` is a state with the Dirichlet and initial values."""
        self._uncontrolled = self._refine(forcing, fixed, lambda _: 0.0).values
        self._mismatch = self._target - self._offset - self._tracking.observe(self._uncontrolled)

    def _misfit(self, y: Array) -> Array:
        return self._tracking.observe(y) - self._mismatch

    def _choose_stationary_solvers(self, parts: int, *, is_definite: bool) -> None:
        """For systems of that many fields, which do not step through time."""
        has_norm = is_definite and self._tracking.operator is None
        is_table = self._loading.layout.is_table  # few controls, which MinRes's norms leave out
        self.solvers = ("minres", "reduced") if has_norm else ("reduced", "minres")
        self.solvers += ("splitting",) if is_table else ("splitting", "direct")
        self.solvers += ("multigrid",) * self._space.is_nodal
        direct = ("direct",) * (not is_table and self._space.suits_factorisation(2 * parts))
        if has_norm:
            self.favoured_solvers = (
                ("reduced", "minres") if is_table else ("minres", *direct, "reduced")
            )
        else:
            self.favoured_solvers = ("reduced", *direct)

    def residual(self, u: Array) -> Array:
        return self.tangent(u, u) - self._mismatch

    def tangent(self, u: Array, direction: Array) -> Array:
        return self._tracking.observe(self._solve(self._loading.loads(direction)))

    def adjoint(self, u: Array, r: Array) -> Array:
        return -self._loading.sample(self._solve(self._tracking.adjoint_rhs(r), adjoint=True))

    def inner(self, r: Array, s: Array) -> float:
        return self._tracking.inner(r, s)

    def _bounded(self, rows: Array) -> Array:
        """Those of a state that a bound can hold: the initial one is given."""
        return rows[len(rows) - len(self._load_weights) :]

    def suggest(self, state: Array, adjoint: Array) -> None:
        self._guesses, self._evaluated = (state, adjoint), None

    @contextmanager
    def repeated_solves(self) -> Iterator[None]:
        self._plain_error, loading, tracking = None, self._loading, self._tracking
        is_stepped = len(tracking.quadrature) > len(self._load_weights)
        if loading.layout.is_table or (is_stepped and loading.repeats_in_time):
            dense = DenseHessian(loading, tracking, self._solve, is_stepped=is_stepped)
            self._dense = dense if dense.is_affordable else None
        try:
            with self._factorised():
                yield
        finally:
            self._plain_error, self._dense = 0.0, None

    def dense_hessian(self) -> DenseHessian | None:
        return self._dense

    def weighted_hessian_matrix(self) -> Array | None:
        return self._dense.matrix() if self._dense is not None and self._dense.is_cheap else None

    def hessian(self, u: Array, direction: Array) -> Array:
        if (matrix := self.weighted_hessian_matrix()) is None:
            return super().hessian(u, direction)
        return (matrix @ direction.ravel()).reshape(direction.shape) / self.weights[:, None]

    def _factorised(self) -> AbstractContextManager[None]:
        """Trade set-up time for cheaper solves."""
        return nullcontext()

    def evaluate_with_errors(
        self, u: Array, dual: Callable[[Array], Array], rtol: float, loads: Array | None = None
    ) -> Evaluation:
        state = self._accurate_state(u, rtol)
        residual = self._misfit(state.values)
        r = self._tracking.rows(dual(residual))
        adjoint = self._accurate_costate(r, rtol, loads)
        self._guesses, self._evaluated = (
            (state.values, adjoint.values),
            u if rtol <= _SHOWN else None,
        )
        stored = EPSILON * (np.abs(self._target) + np.abs(self._target - self._mismatch)) / 2
        return Evaluation(
            residual,
            r,
            self._loading.sample(adjoint.values),
            state_error=2 * self._seen_norm(state.correction) + self._tracking.norm(stored),
            adjoint_error=2 * self._loading.sample(adjoint.correction),
            assembly_error=self._assembly_error(state.values + self._uncontrolled, adjoint.values),
            states=self._bounded(state.values + self._uncontrolled),
            state_errors=2 * np.abs(self._bounded(state.correction)),
        )

    def solution_for(self, u: Array, loads: Array | None = None) -> Solution:
        state, adjoint = self._guesses
        if u is self._evaluated and state is not None and adjoint is not None:
            # That adjoint belongs to the certificate's residual, which is close to the control's.
            rhs = self._tracking.adjoint_rhs(self._misfit(state), loads)
            adjoint = self._refine(rhs, adjoint, lambda p: 1e-4 * self._size(p), True, 1e-5).values
        else:
            state = self._accurate_state(u, _SHOWN).values
            adjoint = self._accurate_costate(self._misfit(state), _SHOWN, loads).values
        if (verdict := self._verdict(u, state, adjoint, loads)).fault:
            # The error was measured in the largest component, which can hide that of another.
            self._guesses = state, adjoint
            state = self._accurate_state(u, 0.0).values
            adjoint = self._accurate_costate(self._misfit(state), 0.0, loads).values
            verdict = self._verdict(u, state, adjoint, loads)
        self._guesses, self._evaluated = (None, None), None
        show = self._field if self._goal is None else self._goal.shown
        is_whole = self._tracking.operator is None
        misfit = self._misfit(state)
        observed, state = misfit + self._target, state + self._uncontrolled
        if self._goal is None:
            observation = ShownObservation(
                Seen.where(self._space, self._tracking.matrix.diagonal())
            )
        else:
            observation = self._goal.observation(
                observed, state if self._tracking is self._goal.tracking else None
            )
        return Solution(
            state=self._field(state, "state"),
            adjoint=self._field(adjoint, "adjoint"),
            target=show(self._target, "target"),
            observed=None if is_whole else show(observed, "observed"),
            observation=observation,
            misfit=misfit,
            error_norms=[] if self._goal is None else self._goal.error_norms(),
            verdict=verdict,
        )

    def _state_check(self, u: Array, state: Array) -> StateCheck:
        """Of a state as `_solve` gives it, without the uncontrolled part."""
        sizes = np.maximum(*map(self._space.components.largest, (state, self._uncontrolled)))
        at, scales = Point(state + self._uncontrolled, u), self._scaling.rows(sizes)
        return StateCheck(self._space, self._plain, at, sizes, scales, self._levels)

    def _verdict(self, u: Array, state: Array, adjoint: Array, loads: Array | None) -> Verdict:
        tracking, r = self._tracking, self._misfit(state)
        slopes = tracking.loads(r)
        self._bounded(slopes)[:] += (others := 0.0 if loads is None else loads)

        def slope(direction: Point) -> float:
            bounded = total(self.comm, (others * self._bounded(direction.states)).sum())[0]
            return tracking.inner(r, tracking.observe(direction.states)) + bounded

        multipliers, gradient = (
            self._load_weights[:, None] * adjoint,
            -self._loading.sample(adjoint),
        )
        claim = Adjoint(multipliers, slopes, gradient, self.weights, slope)
        return self._state_check(u, state).verdict(tracking.inner(r, r) / 2, claim, tracking)

    def _assembly_error(self, state: Array, adjoint: Array) -> float:
        """By how much the objective may differ from that of matrices assembled exactly."""
        state = state[-len(adjoint) :]  # the initial state has no equation
        seen, unseen = self._stiffness.assembly_error(state)
        sure, possible = total(
            self.comm,
            self._load_weights @ np.einsum("ri,ri->r", adjoint, seen),
            self._load_weights @ np.einsum("ri,ri->r", np.abs(adjoint), unseen),
        )
        shift = self._equation.solve(self._space.free * (seen + unseen * np.sign(state)), rtol=0.1)
        return 2 * abs(sure) + possible + self._seen_norm(shift) ** 2

    def _seen_norm(self, y: Array) -> float:
        return self._tracking.norm(self._tracking.observe(y))

    def _accurate_state(self, u: Array, rtol: float) -> Refined:
        def goal(y: Array) -> float:
            """The error must be small beside both the misfit and the control's effect."""
            misfit, whole = self._tracking.norm(self._misfit(y)), self._seen_norm(y)
            return rtol * self._size(y) * (min(misfit / whole, 1.0) if whole > 0 else 1.0)

        return self._from_guess(self._loading.loads(u), self._guesses[0], goal, adjoint=False)

    def _accurate_costate(self, r: Array, rtol: float, loads: Array | None) -> Refined:
        rhs = self._tracking.adjoint_rhs(r, loads)
        return self._from_guess(rhs, self._guesses[1], lambda p: rtol * self._size(p), adjoint=True)

    def _from_guess(
        self, rhs: Array, guess: Array | None, goal: Callable[[Array], float], *, adjoint: bool
    ) -> Refined:
        if guess is None or self._size(rhs) == 0:
            return self._refine(
                rhs, self._equation.solve(rhs, adjoint=adjoint), goal, adjoint, ROUGH
            )
        return self._refine(rhs, guess, goal, adjoint, _FROM_A_GUESS)

    def _solve(self, rhs: Array, *, adjoint: bool = False) -> Array:
        """A plain solve, unless the first one has shown that such solves lose many digits."""
        plain = self._equation.solve(rhs, adjoint=adjoint)
        if self._plain_error is not None and self._plain_error <= _RELIABLE:
            return plain
        if (size := self._size(plain)) == 0:
            return plain
        y = self._refine(rhs, plain, lambda _: _RELIABLE * size, adjoint, 1e-4).values
        self._plain_error = max(self._size(y - plain) / size, self._plain_error or 0.0)
        return y

    def _refine(
        self,
        rhs: Array,
        start: Array,
        goal: Callable[[Array], float],
        adjoint: bool = False,
        rtol: float = 1e-10,
    ) -> Refined:
        rhs = self._space.free * rhs
        return refine(
            self._equation, rhs, start, size=self._size, goal=goal, adjoint=adjoint, rtol=rtol
        )

    def _size(self, rows: Array) -> float:
        return largest(self.comm, np.abs(rows))
