"""Quadrature whose error is far below that of the model's mesh."""

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_type, has_type
from ufl.classes import Condition, SpatialCoordinate

from ..fem.compilation import deep_recursion


@deep_recursion()
def with_finer_rule(form: ufl.Form, usual: int) -> ufl.Form:
    """Each integral of a model's form with two degrees more; if it jumps, four beyond the usual.

    The rule of the user's measure is a part of the discretisation, as that of mass lumping is, so
    only a high degree stays.
    """
    integrals = []
    for integral in expand_derivatives(form).integrals():
        integrand = integral.integrand()
        needed = min(int(np.max(estimate_total_polynomial_degree(integrand))), usual + 2)
        own = max(integral.metadata().get("quadrature_degree", 0), needed)
        jumps = any(
            has_type(each, SpatialCoordinate) for each in extract_type(integrand, Condition)
        )
        degree = max(own + 2, (usual + 4) * jumps)
        integrals.append(integral.reconstruct(metadata={"quadrature_degree": degree}))
    return ufl.Form(integrals)


def with_rule(form: ufl.Form, degree: int) -> ufl.Form:
    metadata = {"quadrature_degree": degree}
    return ufl.Form([integral.reconstruct(metadata=metadata) for integral in form.integrals()])
