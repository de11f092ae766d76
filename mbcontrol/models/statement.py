"""The arguments of `Stationary` and `Transient`, read into terms, spaces and data."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import numpy as np
import ufl

from ..basics.checks import Array
from ..basics.parallel import largest
from ..controls.field import FieldControl
from ..errors import InputError
from ..fem.clock import Clock
from ..fem.forms import mass_form
from ..fem.paths import Path
from ..fem.residuals import Rewriter, Unknowns, as_observed, check_unknowns
from ..fem.scheme import Scheme
from ..fem.series import boundary_series, check_steady, following
from ..fem.space import Space
from ..fem.terms import ImposedRows, Term, Values
from ..fem.time_grid import TimeGrid
from ..fem.trajectory import Trajectory
from ..linalg.options import named_options
from ..operators.coercivity import free_motions, not_held
from ..operators.pressure import Levels
from ..operators.residual_steps import StepData
from .formulation import Arguments, Formulation
from .observation import Observation
from .plain import FormEquation

_OF_THE_GOAL = "target", "observation", "weight", "final_target", "final_weight"
_IN_THE_MISFIT = (
    "Write the whole difference as `observed`, with the target 0, or give an `objective`"
)
_AS_A_CONTROL = (
    "For y = u on the boundary give control=DirichletControl(where), and write any other condition "
    "weakly, in F"
)


class Statement:
    """Without a grid the problem is stationary: one step, from the guess. Collective.

    Attributes:
        space: That of the state. It owns all PETSc objects.
        residual, mass, equation: F, the form m if any, and the residual of a step.
        imposed: The rows of a `DirichletControl`, which the residual and the equation hold.
        plain: The same equation from the user's own forms, for the final check.
        observation: What is tracked, if anything.
        functionals: The further terms of the objective, each with the steps that it is summed over.
    """

    def __init__(self, given: Arguments, grid: TimeGrid | None) -> None:
        F, y, u, bcs, data = (given[name] for name in ("F", "y", "u", "bcs", "data"))
        observed, goal = given["observed"], {name: given[name] for name in _OF_THE_GOAL}
        check_unknowns(F, y, u)
        objectives = {name: given[name] for name in ("objective", "final_objective")}
        objectives = {name: form for name, form in objectives.items() if form is not None}
        _check_objectives(objectives, observed=observed, **goal)
        self.unknowns = Unknowns(y=y, u=u)
        _refuse_in_data(self.unknowns, bcs, goal, data)
        self.grid, self.options = grid, named_options(given["petsc_options"])
        space = self.space = Space(y.function_space, bcs, any_element=True)
        if grid is None:
            check_steady(bcs, "Stationary")
        else:
            space.check_memory(grid.steps, "time steps")
        times = np.zeros(2) if grid is None else grid.times
        self.clock = following(Clock.of(given["time"]), {} if data is None else data, times)
        is_steady = grid is None or given["steady_control"]
        self.control = FieldControl(space, u, given["control"], None if is_steady else times)
        fixed = boundary_series(space, bcs, times, self.clock)
        held = space.finite(y.x.array[: space.size], "y")
        fixed[0] = held if grid is None else fixed[0] + space.free * held

        observed = None if observed is None else as_observed(observed)
        mass = None if grid is None else mass_form(space.V, given["mass"])
        forms = {"F": F, **objectives, "observed": observed, "mass": mass}
        forms = {name: form for name, form in forms.items() if form is not None}
        rewriter = Rewriter(forms, y, u, self.clock, times)
        self._generic, self._guess = self._points(fixed, rewriter.given)
        self._read_equation(rewriter, F, mass)
        self._read_objective(rewriter, objectives, observed, goal)
        self.levels = Levels(space, self.equation, [self._generic, self._guess])
        self._check_levels_are_unseen()
        fixed = fixed if self.scheme is None else self.scheme.on_steps(fixed)
        outline = Path(fixed, self.control.held[None], rewriter.given)
        offsets = self.levels.offsets(outline, self.control.unknowns)
        self.steps = StepData(times, fixed, rewriter.given, offsets)
        parts = self.control, self.scheme, self.steps, self.imposed
        self.plain = FormEquation(rewriter, F, mass, *parts, is_affine=self.equation.is_affine())
        tracked = None if self.observation is None else self.observation.goal
        self.formulation = Formulation(
            given, space, tracked, grid, self.clock, self.control, self.levels
        )

    def _points(self, fixed: Array, given: Mapping[str, Array]) -> list[Values]:
        """One that is not special, in the middle of the time, and that of the guesses."""
        components, held = self.space.components, self.control.held
        sizes = components.largest(fixed)
        # A constant shift leaves gradients alone, and moves off the zeros of the coefficients.
        y = fixed[0] + 0.37 * np.where(sizes > 0, sizes, 1)[components.labels]
        u = held + 0.37 * (largest(self.space.comm, np.abs(held)) or 1.0)
        middle = {name: rows[(len(rows) - 1) // 2 :] for name, rows in given.items()}
        return [
            Path(np.array([state, state]), control[None], middle).values(1)
            for state, control in ((y, u), (fixed[0], held))
        ]

    def _read_equation(self, rewriter: Rewriter, F: ufl.Form, mass: Any) -> None:
        trace = self.control.trace
        if trace is not None:
            F = F + trace.coupling(*self.unknowns.values(), *F.arguments())
        residual = equation = rewriter.term(F, "F")
        self.mass: Term | None = None
        self.scheme: Scheme | None = None
        if self.grid is not None:
            self.mass = rewriter.term(mass, "mass")
            components = self.space.components
            self.scheme = Scheme.of(self.grid, components, self.mass, residual, self._generic)
            rewriter.follow(self.scheme)
            equation = rewriter.step(F, mass, self.scheme)
        if equation.derivative("control") is None:
            raise InputError(
                "F does not depend on u, or only in a condition: write it with that very Function"
            )
        if (slope := equation.derivative("state")) is None:
            raise InputError("F does not depend on y: write it with that very Function")
        self.imposed: ImposedRows | None = None
        if trace is not None:
            with slope.matrix(self._generic) as jacobian:
                self.imposed = trace.rows(np.nan_to_num(jacobian.pivot_sizes(), nan=1, posinf=1))
        self.residual = residual.imposing(self.imposed)
        self.equation = self.residual if equation is residual else equation.imposing(self.imposed)

    def _read_objective(
        self,
        rewriter: Rewriter,
        objectives: Mapping[str, Any],
        observed: Any,
        goal: Mapping[str, Any],
    ) -> None:
        self.functionals: list[tuple[Term, range]] = []
        self.observation: Observation | None = None
        if _has_target(goal):
            parts = self.scheme, observed, goal, self.clock, self._generic
            self.observation = Observation(self.space, rewriter, *parts)
        steps = 1 if self.grid is None else self.grid.steps
        for name, form in objectives.items():
            if self.grid is not None and name == "objective":
                term, rows = rewriter.averaged(form, name, self.grid), range(1, steps + 1)
            else:
                term, rows = rewriter.term(form, name), range(steps, steps + 1)
            if not (term.derivative("state") or term.derivative("control")):
                raise InputError(f"{name} depends on neither y nor u")
            self.functionals.append((term, rows))

    def _check_levels_are_unseen(self) -> None:
        comm, values = self.space.comm, self._generic
        parts: list[Callable[[Values], Any]] = [term.scalar for term, _ in self.functionals]
        parts += [term.vector for term in self._observed[:1]]
        for constant, evaluate in product(self.levels.constants, parts):
            height = largest(self.space.comm, np.abs(values["state"]))
            raised = {**values, "state": values["state"] + height * constant}
            here, there = evaluate(values), evaluate(raised)
            if largest(comm, np.abs(there - here)) > 1e-9 * largest(comm, np.abs(here)):
                raise InputError(
                    "the equation fixes a part of y, such as a pressure, only up to a constant, on "
                    "which the objective depends: observe the other parts alone, as with "
                    "observed=ufl.split(y)[0], or fix that part with a Dirichlet condition"
                )

    def check_held(self, *solved: Values) -> None:
        """Refuse a constant that changes the residual neither in a solution nor elsewhere."""
        constants = self.space.components.indicators()
        points = [*solved, self._generic, self._guess]
        if free_motions(self.space, self.equation, constants, points):
            raise not_held(self.space)

    @property
    def _observed(self) -> list[Term]:
        return [] if self.observation is None else [view.term for view in self.observation.views]

    @property
    def is_affine(self) -> bool:
        """Whether what is tracked is an affine function of the control."""
        terms = self.equation, *self._observed
        return not self.functionals and all(term.is_affine() for term in terms)

    @property
    def has_fixed_matrices(self) -> bool:
        """Whether it is affine with the same matrices in each step, and observes states alone."""
        is_plain = len(self._observed) < 2 and not any("control" in t.uses for t in self._observed)
        is_steady = all(term.has_steady_slopes() for term in (self.equation, *self._observed))
        return self.is_affine and is_plain and is_steady and self.control.layout.is_lumped

    def field(self, rows: Array, name: str) -> Any:
        """Rows of a state or an adjoint as users see them."""
        rows = self.levels.centred(rows)
        if self.scheme is None:
            return self.space.function(rows[-1], name)
        is_state = len(rows) == len(self.steps.times)
        rows = self.scheme.at_times(rows) if is_state else rows
        return Trajectory(self.space.V, self.steps.times, rows, name)


def _refuse_in_data(unknowns: Unknowns, bcs: Any, goal: Mapping[str, Any], data: Any) -> None:
    unknowns.refuse_in(bcs, "a Dirichlet value", _AS_A_CONTROL)
    for name, field in goal.items():
        unknowns.refuse_in(field, name, _IN_THE_MISFIT)
    if isinstance(data, Mapping):
        unknowns.refuse_in([*data, *data.values()], "data", "Write that term into F")


def _has_target(goal: Mapping[str, Any]) -> bool:
    return goal["target"] is not None or goal["final_target"] is not None


def _check_objectives(objectives: Mapping[str, Any], **tracking: Any) -> None:
    if not _has_target(tracking):
        if not objectives:
            raise InputError("give a target to track, or an objective")
        if given := [name for name, value in tracking.items() if value is not None]:
            raise InputError(f"{given[0]} does not apply, because there is no target to track")
    for name, form in objectives.items():
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError(
                f"{name} must be a UFL functional: an integral without a test function"
            )
