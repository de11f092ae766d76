"""A user's residual and objective, checked and rewritten in private variables."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments

from ..basics.checks import Array
from ..errors import InputError
from . import symbolic
from .clock import Clock, mentions
from .compilation import deep_recursion, refusing_faulty_ufl
from .handles import compiled_part
from .measures import with_fixed_quadrature
from .nodes import nodal_function
from .scheme import Scheme
from .supported import functions_in
from .terms import GIVEN, Term
from .time_grid import TimeGrid


class Unknowns(dict[str, Any]):
    """The user's Functions y and u, by name."""

    def refuse_in(self, data: Any, name: str, way: str) -> None:
        """Data is read once, and would keep them at their first guess."""
        for label, function in self.items():
            if mentions(data, function):
                raise InputError(
                    f"{name} contains {label}, but is data that cannot change with it. {way}. For "
                    f"the values that {label} holds now, give {label}.copy()"
                )


def check_unknowns(F: Any, y: Any, u: Any) -> None:
    for name, function in (("y", y), ("u", u)):
        if not isinstance(function, fem.Function):
            raise InputError(f"{name} must be a DOLFINx Function, not {type(function).__name__}")
        if len(function.function_space.component()):
            raise InputError(f"{name} must be a whole Function, not a part from sub() or split()")
    if y is u or compiled_part(y.x) is compiled_part(u.x):
        raise InputError("y and u must be two Functions")
    if not isinstance(F, ufl.Form):
        raise InputError(f"F must be a UFL form, not {type(F).__name__}; for a == L give a - L")
    if len(F.arguments()) != 1:
        raise InputError(
            "F must be a residual, with a test function and with y in place of a trial function"
        )
    if F.arguments()[0].ufl_function_space() != y.function_space:
        raise InputError("the test function of F must come from the space of y")


def as_observed(observed: Any) -> Any:
    if isinstance(observed, (list, tuple)) and all(hasattr(x, "ufl_shape") for x in observed):
        observed = ufl.as_tensor(observed)
    if not isinstance(observed, ufl.core.expr.Expr) or extract_arguments(observed):
        raise InputError("observed must be a UFL expression of y, without a test function")
    return observed


class Rewriter:
    """Makes Terms that no later change of the user's Functions and Constants reaches. Collective.

    Args:
        forms: By name, all UFL that will be rewritten.

    Attributes:
        state: The user's y.
        given: By variable, the rows at these times of what follows the clock in the forms.
    """

    def __init__(self, forms: dict[str, Any], y: Any, u: Any, clock: Clock, times: Array) -> None:
        timed = [terminal for terminal in clock if mentions(forms, terminal)]
        changing = [("y", y), ("u", u), *((getattr(g, "name", ""), g) for g in timed)]
        for name, form in forms.items():
            functions_in(form, name)
            _check_has_no_alias(form, changing, name)
        self.state, self._mesh = y, y.function_space.mesh
        self._now = symbolic.private_copies([*forms.values(), y, u])
        self._variables = {"state": self._now[y], "control": self._now[u]}
        self._before = self._now | {y: self.add_variable("previous", y.function_space)}
        self.add_variable("multiplier", y.function_space)
        self._changing, self.given = [y, *timed], {}
        for k, terminal in enumerate(timed):
            name, self._before[terminal] = f"{GIVEN} {k}", symbolic.copy_of(terminal)
            self._variables[name] = self._now[terminal]
            self._variables[f"previous {name}"] = self._before[terminal]
            self.given[name] = clock.ticking(partial(symbolic.value_of, terminal), times)

    def add_variable(self, name: str, V: Any) -> Any:
        if name not in self._variables:
            self._variables[name] = nodal_function(V, np.zeros(0), name)
        return self._variables[name]

    def follow(self, scheme: Scheme) -> None:
        """From now on, an algebraic component has the same value at both ends of a step."""
        ends = self._variables["state"], self._variables["previous"]
        self._before[self.state] = scheme.components.blend(scheme.algebraic, *ends)

    def term(self, form: ufl.Form, name: str) -> Term:
        """At the end of a step."""
        return self._term(self._rewritten(form, name, 1.0), name)

    def averaged(self, form: ufl.Form, name: str, grid: TimeGrid) -> Term:
        """Its integral over a step."""
        tau = fem.Constant(self._mesh, grid.tau)
        return self._term(tau * self._rewritten(form, name, grid.theta), name)

    def step(self, F: ufl.Form, mass: ufl.Form, scheme: Scheme) -> Term:
        """The residual of a step of m(∂ₜy, v) + F = 0."""
        grid, (test,) = scheme.grid, F.arguments()
        change = self._variables["state"] - self._variables["previous"]
        rate = {mass.arguments()[1]: fem.Constant(self._mesh, 1 / grid.tau) * change}
        inertia = expand_derivatives(ufl.replace(self._rewritten(mass, "mass", grid.theta), rate))
        if not scheme.constraints.any():
            return self._term(inertia + self._rewritten(F, "F", grid.theta), "F")
        for theta, rows in ((1.0, scheme.constraints), (grid.theta, ~scheme.constraints)):
            own = scheme.components.blend(rows, test, ufl.zero(test.ufl_shape))
            inertia += expand_derivatives(ufl.replace(self._rewritten(F, "F", theta), {test: own}))
        return self._term(inertia, "F")

    def observation(self, form: ufl.Form, *, at_start: bool = False) -> Term:
        """At the end of a step, or at its start."""
        with refusing_faulty_ufl("observed"):
            form = ufl.replace(with_fixed_quadrature(form), self._before if at_start else self._now)
        return self._term(form, "observed")

    def plain(self, form: ufl.Form, name: str) -> Term:
        """The user's form as it is. The variable `rate` takes the place of a trial function."""
        return self._term(self._with_rate(ufl.replace(form, self._now)), name)

    def plain_derivative(self, forms: Sequence[ufl.Form]) -> Term:
        """That of the sum of such forms, along the variables whose names begin with d."""
        with deep_recursion():
            whole = sum(self._with_rate(self._rewritten(form, "F", 1.0)) for form in forms)
            whole = symbolic.with_finite_slopes(whole)
            slopes = [
                ufl.derivative(whole, one, self.add_variable(f"d{name}", one.function_space))
                for name in ("state", "control", "rate")
                if (one := self._variables.get(name)) is not None and symbolic.contains(whole, one)
            ]
            return self._term(expand_derivatives(sum(slopes)), "F")

    def _with_rate(self, form: ufl.Form) -> ufl.Form:
        trial = form.arguments()[1:]
        return ufl.replace(
            form, {v: self.add_variable("rate", self.state.function_space) for v in trial}
        )

    def _rewritten(self, form: ufl.Form, name: str, theta: float) -> ufl.Form:
        with refusing_faulty_ufl(name):
            form = with_fixed_quadrature(form)
        now = ufl.replace(form, self._now)
        if theta == 1 or not symbolic.contains(form, *self._changing):
            return now
        return theta * now + (1 - theta) * ufl.replace(form, self._before)

    def _term(self, form: ufl.Form, name: str) -> Term:
        return Term(form, self._mesh, self._variables, name)


def _check_has_no_alias(form: Any, changing: list[tuple[str, Any]], name: str) -> None:
    """To UFL such a part is mere data, which would keep its values."""
    for terminal in symbolic.terminals(form):
        for label, whole in changing:
            if terminal is not whole and mentions(terminal, whole):
                raise InputError(
                    f"{name} holds a part from {label}.sub() or {label}.split(): use "
                    f"ufl.split({label})"
                )
