"""A model whose equation is any residual, and whose derivatives come from UFL."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, Self, cast

import numpy as np
from ufl.algorithms.analysis import extract_type
from ufl.classes import Grad

from ..basics.checks import Array
from ..basics.parallel import total
from ..errors import Breakdown, InputError
from ..fem.batched import BatchedTerm
from ..fem.derivatives import Block
from ..fem.paths import Fields, Path
from ..linalg.hierarchy import Hierarchy
from ..objectives.functional import Functional
from ..objectives.goal import Goal
from ..objectives.observed import Observed
from ..operators.batched_steps import BatchedSteps
from ..operators.residual_steps import ResidualSteps, has_room_for
from .abilities import Evaluation, Solution, StateGrid
from .batching import Terms, terms_of
from .linearisation import Linearisation
from .mesh_model import MeshModel
from .plain import Point
from .statement import Statement
from .step_errors import with_errors
from .verification import Adjoint, StateCheck, Verdict

_REMEMBERED = 3  # a line search goes back to a control that it has tried before


@dataclass
class _Point:
    """A control, and what has been found out about it."""

    u: Array
    path: Path
    misfit: Array
    functional: float
    gradient: Array | None = None
    loads: Array | None = (
        None  # on the states, which the next two and the path's multipliers include
    )
    adjoint: Array = field(init=False)
    loaded_gradient: Array = field(init=False)


class ResidualModel(MeshModel):
    """Without a target, it has an empty residual."""

    solvers: tuple[str, ...] = ("reduced", "splitting", "direct", "minres")
    _steps: ResidualSteps
    _observed: Observed | None = None
    _functionals: list[Functional]
    _points: list[_Point]
    _predicted: Path | None = None

    @classmethod
    def _of(cls, statement: Statement, affine: type[MeshModel], began: float) -> Self:
        """Of the `affine` kind if its matrices can be assembled once, unless it is batched."""
        terms = terms_of(statement)
        if statement.has_fixed_matrices and not isinstance(terms.equation, BatchedTerm):
            model = cast(Any, affine)(statement)
        else:
            model = object.__new__(cls)
            cls._build(model, statement, terms)
        model.setup_seconds = time.perf_counter() - began
        return cast(Self, model)

    def _build(self, statement: Statement, terms: Terms) -> None:
        self._statement, self._control, self._points = statement, statement.control, []
        self._clock, self._unknowns = statement.clock, statement.unknowns
        self._space, self.linear = statement.space, statement.is_affine
        self.formulation = statement.formulation
        space, times = statement.space, statement.steps.times
        keeps = has_room_for(space, len(times) - 1)
        equation, views, functionals = terms
        if isinstance(equation, BatchedTerm):
            self._steps = space.keep(BatchedSteps(space, equation, statement.steps))
            self._plain = statement.plain.on_step_mesh(space.V)
        else:
            self._plain = statement.plain
            data = equation, statement.steps, statement.options
            self._steps = space.keep(ResidualSteps(space, *data, keeps_steps=keeps))
        if (seen := statement.observation) is not None:
            self._observed = space.keep(Observed(views, seen.goal, keeps_steps=keeps))
            self._goal: Goal | None = seen.goal
        self._functionals = [space.keep(Functional(*f, keeps_steps=keeps)) for f in functionals]
        if statement.grid is None and space.is_nodal and not isinstance(equation, BatchedTerm):
            self.solvers = (*ResidualModel.solvers, "multigrid")
        self._control_costs: dict[bytes, Functional] = {}
        self._set_up(
            self._control.layout,
            self._control.space.block,
            fields=len(times) - 1,
            times=None if statement.grid is None else times,
        )

    def with_control_cost(self, alphas: Array) -> Self:
        if (key := alphas.tobytes()) not in self._control_costs:
            rows = self._steps.rows[: self._control.layout.rounds]
            cost = Functional(self._control.cost(alphas), rows, keeps_steps=True)
            self._control_costs[key] = self._space.keep(cost)
        costed, functionals = (
            object.__new__(type(self)),
            [*self._functionals, self._control_costs[key]],
        )
        # It keeps this model alive, whose end would free what they share.
        vars(costed).update(
            vars(self), _functionals=functionals, _points=[], linear=False, _of_model=self
        )
        costed.formulation = replace(self.formulation, control_cost=alphas)
        return costed

    def has_sensors(self) -> bool:
        return (seen := self._statement.observation) is not None and seen.goal.probes is not None

    def is_material_layout(self) -> bool:
        layout, slope = self._control.layout, self._statement.residual.derivative("state")
        mixed = slope and slope.derivative("control")
        is_on_cells = self._control.space.V.ufl_element().degree == 0 and not layout.is_table
        if not (mixed and is_on_cells and layout.kind == "space" and self._space.dimension > 1):
            return False
        return bool(extract_type(mixed.form, Grad))

    def first_control(self) -> Array:
        return self._control.guess()

    def _at(self, u: Array) -> _Point:
        """A known point, or else the solution from the nearest one. The latest in use come last."""
        self.check_open()
        points, predicted, self._predicted = self._points, self._predicted, None
        distances = total(self.comm, *(self.weights @ ((u - p.u) ** 2).sum(axis=1) for p in points))
        nearest = points[int(np.argmin(distances))] if points else None
        if nearest is not None and min(distances) == 0:
            points.append(points.pop(int(np.argmin(distances))))
            return nearest
        point = self._solved(u, predicted or (nearest.path if nearest else None))
        self._points = [*points[1 - _REMEMBERED :], point]
        return point

    def _solved(self, u: Array, near: Path | None) -> _Point:
        controls = self._control.spread(u, self._control.held)
        try:
            path = self._steps.solve(controls, near)
            misfit = np.zeros(0) if self._observed is None else self._observed.misfit(path)
            point = _Point(u.copy(), path, misfit, sum(f.value(path) for f in self._functionals))
            if not np.isfinite(total(self.comm, point.misfit.sum())[0] + point.functional):
                raise Breakdown("model_failed", "the objective is NaN or infinite")
        except Breakdown as failure:
            if near is not None:
                raise
            self._statement.check_held()
            raise InputError(
                f"at the starting control, {failure}. Put a better guess into y and u, or check "
                "that the equation has exactly one solution there"
            ) from None
        if near is None and not self._steps.has_inverted_all:
            self._statement.check_held(path.values(1))
        return point

    def _path_for_slopes(self, u: Array) -> Path:
        return self._points[-1].path if self.linear and self._points else self._at(u).path

    def residual(self, u: Array) -> Array:
        return self._at(u).misfit.copy()

    def functional(self, u: Array) -> float:
        return self._at(u).functional if self._functionals else 0.0

    def inner(self, r: Array, s: Array) -> float:
        return 0.0 if self._observed is None else self._observed.norm.inner(r, s)

    def state_grid(self) -> StateGrid:
        times = None if self._statement.grid is None else self._times
        return StateGrid(self._space, times, self._clock)

    def residual_and_states(self, u: Array) -> tuple[Array, Array]:
        point = self._at(u)
        return point.misfit.copy(), point.path.states[1:].copy()

    def tangent(self, u: Array, direction: Array) -> Array:
        return np.zeros(0) if self._observed is None else self.tangent_and_states(u, direction)[0]

    def tangent_and_states(self, u: Array, direction: Array) -> tuple[Array, Array]:
        path = self._path_for_slopes(u)
        moved = self._moved(path, direction)
        image = np.zeros(0) if self._observed is None else self._observed.image(path, moved)
        return image, moved.states[1:]

    def adjoint(self, u: Array, r: Array) -> Array:
        if self._observed is None:
            return np.zeros_like(u, dtype=float)
        if not (self.linear or self._functionals) and self._agree(r, self._at(u).misfit):
            return self._gradient(self._at(u))
        return self.adjoint_with_loads(u, r, 0.0)

    def adjoint_with_loads(self, u: Array, r: Array, loads: Array | float) -> Array:
        path = self._path_for_slopes(u)
        sums = path.zeros() if self._observed is None else self._observed.loads(path, r)
        return self._carried_back(path, sums, loads)

    def functional_gradient(self, u: Array) -> Array:
        if not self._functionals:
            return np.zeros_like(u, dtype=float)
        point = self._at(u)
        if self._observed is None:
            return self._gradient(point)
        return self._carried_back(point.path, self._loads(point.path, 0 * point.misfit, None), 0.0)

    def hessian(self, u: Array, direction: Array) -> Array:
        return self.hessian_with_loads(u, direction, None, 0.0)

    def hessian_with_loads(
        self, u: Array, direction: Array, loads: Array | None, springs: Array | float
    ) -> Array:
        if self.linear:
            image, states = self.tangent_and_states(u, direction)
            return self.adjoint_with_loads(u, image, springs * states)
        path = self._weighed(self._at(u), loads).path
        moved = self._moved(path, direction)
        sums = path.zeros() if self._observed is None else self._observed.hessian_loads(path, moved)
        for functional in self._functionals:
            functional.add_hessian_loads(path, moved, sums)
        self._steps.derivatives.curvature.add(path, self._steps.rows, moved, sums)
        return self._carried_back(path, sums, springs * moved.states[1:])

    def linearisation(self, u: Array, loads: Array | None) -> Linearisation:
        path, control = self._weighed(self._at(u), loads).path, self._control
        is_controlled = np.isin(np.arange(control.space.size), control.unknowns)
        parts: list[Any] = [self._steps, self._observed, *self._functionals]
        blocks: Iterable[Block] = chain(*(part.blocks(path) for part in parts if part))
        if self._observed is None:
            # There is no Gauss–Newton part. A compliance owes its convex part to the mixed terms.
            blocks = (b._replace(is_optional=b.is_optional and b.row == b.column) for b in blocks)

        def predict(change: Array) -> None:
            self._predicted = Path(path.states.copy(), path.controls, path.given)
            self._predicted.states[1:] += change.reshape(len(self._steps.rows), self._space.size)

        def hierarchy() -> Hierarchy:
            return self._steps.jacobians.final(path, 1).inverse.hierarchy()

        steps = len(self._steps.rows)
        return Linearisation(self._space, steps, is_controlled, blocks, predict, hierarchy)

    def _moved(self, path: Path, direction: Array) -> Fields:
        return self._steps.tangent(path, self._control.spread(direction, 0.0))

    def _carried_back(self, path: Path, sums: Fields, loads: Array | float) -> Array:
        sums.states[1:] += loads
        self._steps.adjoint(path, sums)
        return self._control.density(sums.controls)

    def _agree(self, first: Any, second: Any) -> bool:
        return not self.comm.allreduce(not np.array_equal(first, second))

    def _gradient(self, point: _Point) -> Array:
        gradient = self._weighed(point, None).gradient if point.gradient is None else point.gradient
        assert gradient is not None
        return gradient.copy()

    def _loads(self, path: Path, r: Array, on_states: Array | None) -> Fields:
        """The partial derivatives of F + Σ on_states · states, with r for the residual."""
        sums = path.zeros() if self._observed is None else self._observed.loads(path, r)
        for functional in self._functionals:
            functional.add_loads(path, sums)
        sums.states[1:] += 0.0 if on_states is None else on_states
        return sums

    def _weighed(self, point: _Point, loads: Array | None) -> _Point:
        """With the multipliers of F + Σ loads · states in its path."""
        observed, path, imposed = self._observed, point.path, self._statement.imposed
        if path.multipliers and self._agree(loads, point.loads):
            return point
        sums = self._loads(path, point.misfit, loads)
        point.adjoint, point.loads = self._steps.adjoint(path, sums), loads
        own = {} if observed is None else observed.multipliers(path, point.misfit)
        path.weigh(own | {"multiplier": point.adjoint * (1 if imposed is None else imposed.kept)})
        point.loaded_gradient = self._control.density(sums.controls)
        if loads is None:
            point.gradient = point.loaded_gradient
        return point

    def evaluate_with_errors(
        self, u: Array, dual: Callable[[Array], Array], rtol: float, loads: Array | None = None
    ) -> Evaluation:
        """Its solves are as accurate as they can be. Only an affine model needs their errors."""
        point = self._at(u)
        path, r = point.path, dual(point.misfit.copy())
        sums = self._loads(path, r, loads)
        multipliers = self._steps.adjoint(path, sums)
        descent = -self._control.density(sums.controls)
        at = Evaluation(point.misfit.copy(), r, descent, states=path.states[1:].copy())
        if not self.linear or self._observed is None:
            return at
        return with_errors(at, self._steps, self._observed, self._control, path, sums, multipliers)

    def simulate(self) -> Any:
        """The state for the values that u held when the model was built."""
        point = self._at(self.first_control())
        if not self._statement.levels.is_balanced:
            self._state_check(point).refuse_net_flow()
        return self._statement.field(point.path.states.copy(), "state")

    def solution_for(self, u: Array, loads: Array | None = None) -> Solution:
        statement, point = self._statement, self._weighed(self._at(u), loads)
        tau, seen = 1.0 if statement.grid is None else statement.grid.tau, statement.observation
        state = statement.field(point.path.states.copy(), "state")
        adjoint = statement.field(point.adjoint[1:] / tau, "adjoint")
        solution = Solution(state, adjoint, verdict=self._verdict(point))
        if seen is None:
            return solution
        goal, rows = seen.goal, point.misfit + seen.goal.target
        return replace(
            solution,
            target=goal.shown(goal.target, "target"),
            observed=goal.shown(rows, "observed") if seen.views or goal.probes else None,
            observation=goal.observation(rows, None if seen.views else point.path.states),
            misfit=point.misfit,
            error_norms=goal.error_norms(),
        )

    def _state_check(self, point: _Point) -> StateCheck:
        statement, path = self._statement, point.path
        sizes = self._steps.sizes(path), self._steps.scales(path)
        at = Point(path.states, point.u)
        return StateCheck(self._space, self._plain, at, *sizes, statement.levels)

    def _verdict(self, point: _Point) -> Verdict:
        path, r, observed = point.path, point.misfit, self._observed
        partial, untracked = (self._loads(path, each, point.loads) for each in (r, 0 * r))

        def slope(direction: Point) -> float:
            moved = Fields(direction.states, self._control.spread(direction.u, 0.0))
            tracked = 0.0 if observed is None else self.inner(r, observed.image(path, moved))
            return tracked + total(self.comm, untracked.dot(moved))[0]

        # The parts of F may cancel, and then their own sizes set the test's round-off.
        terms = np.copysign(np.abs(partial.states) + np.abs(untracked.states), partial.states)
        claim = Adjoint(point.adjoint[1:], terms, point.loaded_gradient, self.weights, slope)
        norm = observed.norm if self.linear and observed is not None else None
        return self._state_check(point).verdict(
            self.inner(r, r) / 2 + point.functional, claim, norm
        )
