"""Ready-made bilinear forms and Dirichlet conditions."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..basics.checks import positive, real_array
from ..errors import InputError
from .conditions import Condition
from .interpolation import FieldData, interpolator
from .nodes import nodal_function, scalar_space
from .regions import Where, as_boundary
from .series import needs_time
from .space import space_of
from .supported import check_mesh, check_space
from .symbolic import assign

type Coefficient = float | ufl.core.expr.Expr


def diffusion(
    V: fem.FunctionSpace,
    conductivity: Coefficient | ArrayLike = 1.0,
    *,
    reaction: Coefficient | None = None,
) -> ufl.Form:
    """The form of −div(k ∇y) + c y.

    Args:
        V: A scalar or vector function space.
        conductivity: k, as a number, a matrix or UFL.
        reaction: c, as a number or UFL.
    """
    _check_space(V, "diffusion")
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = coefficient(V, conductivity, "conductivity")
    if k.ufl_shape not in ((), (V.mesh.geometry.dim,) * 2):
        raise InputError(f"conductivity must be a scalar or a square matrix, not {k.ufl_shape}")
    flux = ufl.dot(ufl.grad(y), k) if k.ufl_shape else k * ufl.grad(y)
    integrand = ufl.inner(flux, ufl.grad(v))
    if reaction is not None:
        integrand += coefficient(V, reaction, "reaction", or_zero=True) * ufl.inner(y, v)
    return integrand * ufl.dx


def elasticity(
    V: fem.FunctionSpace, youngs_modulus: Coefficient, poisson_ratio: Coefficient
) -> ufl.Form:
    """The form of isotropic linear elasticity; plane strain in 2D.

    Args:
        V: A space of vectors with a component for each coordinate.
        youngs_modulus: E, as a number or UFL.
        poisson_ratio: ν, between −1 and ½, as a number or UFL.
    """
    _check_space(V, "elasticity")
    dimension = V.mesh.geometry.dim
    if tuple(V.value_shape) != (dimension,):
        raise InputError(f"elasticity needs a space of vectors with {dimension} components")
    if not isinstance(poisson_ratio, ufl.core.expr.Expr):
        if not (isinstance(poisson_ratio, numbers.Real) and -1 < float(poisson_ratio) < 0.5):
            raise InputError(f"poisson_ratio must lie between -1 and 0.5, not {poisson_ratio!r}")
        poisson_ratio = fem.Constant(V.mesh, float(poisson_ratio))
    E, nu = coefficient(V, youngs_modulus, "youngs_modulus"), poisson_ratio
    mu, lam = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear = 2 * mu * ufl.inner(ufl.sym(ufl.grad(y)), ufl.sym(ufl.grad(v)))
    return (shear + lam * ufl.div(y) * ufl.div(v)) * ufl.dx


def dirichlet(
    V: fem.FunctionSpace,
    where: Where = None,
    value: FieldData = 0.0,
    *,
    component: int | None = None,
) -> fem.DirichletBC:
    """A DOLFINx Dirichlet condition. Collective.

    Args:
        V: The function space, or a part `V.sub(i)` of one. The condition fixes its unknowns on the
            region, so only the normal part in H(div), and the tangential one in H(curl).
        where: A region, or a marker function of boundary facets; by default the whole boundary.
        value: A constant, a callable of x, a UFL expression or a Function. For `Parabolic` and
            `Transient` also a callable of (x, t), or UFL that contains their `time`.
        component: Fix this component of a vector only, or this part of a mixed space.
    """
    _check_space(V, "dirichlet")
    region = as_boundary(V.mesh, where, "the Dirichlet boundary")
    if component is not None and component not in range(V.num_sub_spaces):
        raise InputError(f"the space has no component {component!r}; they count from 0")
    part = V if component is None else V.sub(component)
    W = _space_of_values(V, component)
    check_space(W, any_element=True)
    if W.ufl_element().is_mixed:
        raise InputError(
            "a mixed space takes a condition for each part: give V.sub(i) or component"
        )
    if not any(map(any, W.ufl_element().num_entity_dofs[:-1])):
        raise InputError("a discontinuous space takes its boundary values weakly, in the form")
    # Only the cells at the region have a say in a value that jumps.
    touching = np.unique(region.touching()[0][:, 0])
    evaluate, timed = interpolator(W, value, "the Dirichlet value", touching), needs_time(value)
    data = nodal_function(W, np.zeros(0), "value")

    def renew(t: float) -> None:
        assign(data, evaluate(t) if timed else evaluate())

    renew(0.0)
    if W is part:
        bc = fem.dirichletbc(data, fem.locate_dofs_topological(V, region.dimension, region.held))
    else:
        pairs = fem.locate_dofs_topological((part, W), region.dimension, region.held)
        bc = fem.dirichletbc(data, pairs, part)
    return Condition(bc, value, region, part.component(), renew, takes_time=timed)


def _space_of_values(V: Any, component: int | None) -> Any:
    if component is None:
        return V.collapse()[0] if len(V.component()) else V
    if V.ufl_element().is_mixed or len(V.component()):
        return V.sub(component).collapse()[0]
    return scalar_space(V)


def mass_form(V: Any, mass: Any) -> Any:
    """The form of a time derivative, given as a form or as its coefficient."""
    if not isinstance(mass, ufl.Form):
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return coefficient(V, mass, "mass", or_zero=True) * ufl.inner(y, v) * ufl.dx
    if space_of(mass, "mass") != V:
        raise InputError("mass and a must be forms on the same space")
    return mass


def coefficient(V: Any, value: Any, name: str, *, or_zero: bool = False) -> Any:
    """UFL as it is; numbers as a Constant, so that changing them compiles nothing."""
    if isinstance(value, ufl.core.expr.Expr):
        return value
    if callable(value):
        raise InputError(f"{name} must be a number or UFL; write it with ufl.SpatialCoordinate")
    if isinstance(value, (Sequence, np.ndarray)) and not isinstance(value, str):
        return fem.Constant(V.mesh, real_array(value, name))
    return fem.Constant(V.mesh, positive(value, name, or_zero=or_zero))


def _check_space(V: Any, user: str) -> None:
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(f"{user} takes a function space first, not {type(V).__name__}")
    check_mesh(V.mesh)
