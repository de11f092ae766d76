"""What can be done with a user's UFL before anything is assembled."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import (
    Abs,
    Atan2,
    BesselFunction,
    Condition,
    MathFunction,
    MaxValue,
    MinValue,
    Power,
    RealValue,
    Sqrt,
)
from ufl.corealg.multifunction import MultiFunction

from ..basics.checks import Array
from .compilation import deep_recursion
from .nodes import nodal_function

_NOT_POLYNOMIAL = (Abs, Atan2, BesselFunction, Condition, MathFunction, MaxValue, MinValue)
_TINY = 1e-100  # it changes no base but zero, in any units


def terminals(expression: Any) -> list[Any]:
    """Its Functions and Constants."""
    return [*extract_coefficients(expression), *extract_constants(expression)]


def contains(expression: Any, *wanted: Any) -> bool:
    return any(terminal is one for terminal in terminals(expression) for one in wanted)


class _FiniteSlopes(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def sqrt(self, _: Any, base: Any) -> Any:
        return ufl.sqrt(base + _TINY)

    def power(self, power: Any, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, RealValue) and float(exponent).is_integer():
            return self.reuse_if_untouched(power, base, exponent)
        return (base + _TINY) ** exponent


def with_finite_slopes(form: ufl.Form) -> ufl.Form:
    """For derivatives. At y = 0, UFL's rules give 0/0 for |y| y and ∞ · 0 for a power law."""
    return map_integrand_dags(_FiniteSlopes(), form) if extract_type(form, (Sqrt, Power)) else form


def derivative(form: ufl.Form, function: Any, argument: Any = None) -> ufl.Form | None:
    """None if it vanishes."""
    if not contains(form, function):
        return None
    with deep_recursion():
        slope = expand_derivatives(ufl.derivative(with_finite_slopes(form), function, argument))
    return slope if isinstance(slope, ufl.Form) and not slope.empty() else None


def is_rational_in(form: ufl.Form, *functions: Any) -> bool:
    """Only then do its derivatives tell all: the jump of a condition or an angle shows in none."""
    return not any(contains(call, *functions) for call in extract_type(form, _NOT_POLYNOMIAL))


def private_copies(expressions: Iterable[Any]) -> dict[Any, Any]:
    """A copy of each Function and Constant, made in their order so that forms keep their code."""
    found = {id(one): one for expression in expressions for one in terminals(expression)}
    return {one: copy_of(one) for one in sorted(found.values(), key=lambda one: one.count())}


def comm_of(terminal: Any) -> Any:
    is_constant = isinstance(terminal, fem.Constant)
    return (terminal.ufl_domain().ufl_cargo() if is_constant else terminal.function_space.mesh).comm


def value_of(terminal: Any) -> Array:
    return np.array(terminal.value if isinstance(terminal, fem.Constant) else terminal.x.array)


def assign(terminal: Any, values: Array | float) -> None:
    """A Constant's value, or at least the owned values of a Function. Collective."""
    if isinstance(terminal, fem.Constant):
        terminal.value = np.reshape(values, terminal.ufl_shape)
    else:
        terminal.x.array[: np.size(values)] = values
        terminal.x.scatter_forward()


def copy_of(terminal: Any) -> Any:
    """Collective."""
    if isinstance(terminal, fem.Constant):
        return fem.Constant(terminal.ufl_domain(), np.array(terminal.value))
    return nodal_function(terminal.function_space, terminal.x.array, terminal.name)
