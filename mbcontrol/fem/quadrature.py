"""The quadrature rules of forms, and Functions that have values only at a rule's points."""

from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import compute_form_data, extract_elements
from ufl.algorithms.analysis import extract_sub_elements
from ufl.classes import Jacobian
from ufl.utils.sorting import canonicalize_metadata

from ..basics.checks import Array


def rule_of(integral: Any) -> str:
    """A name that the integrals share which FFCx adds up before it chooses their rule."""
    return str(canonicalize_metadata(integral.metadata()))


def quadrature_element_in(expression: Any) -> Any:
    """That of a Function in a quadrature space, or None. FFCx puts its rule in place of any."""
    elements = extract_sub_elements(extract_elements(expression))
    return next((element for element in elements if element.is_quadrature), None)


def custom_rule(points: Array, weights: Array) -> dict[str, Any]:
    """The metadata of a measure."""
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def positive_degree(cell: basix.CellType, degree: int) -> int:
    """The lowest degree from this one on whose rule has no negative weight."""
    while cell != basix.CellType.point and basix.make_quadrature(cell, degree)[1].min() <= 0:
        degree += 1
    return degree


def fitted(element: Any, degree: int, at: Array) -> Array:
    """The matrix from a cell's values in a quadrature space to their fit at other points.

    That is the polynomial of least squares, of this degree or of the highest that they determine.
    """
    points, weights = element.custom_quadrature()
    roots, kind = np.sqrt(np.abs(weights)), basix.PolynomialType.legendre
    while True:
        known, wanted = (
            basix.tabulate_polynomials(kind, element.cell_type, degree, x).T for x in (points, at)
        )
        if np.linalg.matrix_rank(known, rtol=1e-3) == known.shape[1]:
            return wanted @ np.linalg.pinv(roots[:, None] * known) * roots
        degree -= 1


def with_their_rule(integrals: list[Any]) -> list[Any]:
    """Integrals with one measure, into which the rule of their sum is written."""
    metadata, whole = integrals[0].metadata(), ufl.Form(integrals)
    if (element := quadrature_element_in(whole)) is not None:
        metadata = custom_rule(*element.custom_quadrature())
    elif metadata.get("quadrature_degree", -1) < 0 and "quadrature_points" not in metadata:
        metadata = metadata | {"quadrature_degree": _estimated_degree(whole)}
    return [each.reconstruct(metadata=metadata) for each in integrals]


def _estimated_degree(form: ufl.Form) -> int:
    """That of the rule which FFCx chooses if the measure names none."""
    data = compute_form_data(
        form,
        do_apply_function_pullbacks=True,
        do_apply_integral_scaling=True,
        do_apply_geometry_lowering=True,
        preserve_geometry_types=(Jacobian,),
        do_apply_restrictions=True,
        do_append_everywhere_integrals=False,
    )
    integrals = (integral for part in data.integral_data for integral in part.integrals)
    return max(int(np.max(each.metadata()["estimated_polynomial_degree"])) for each in integrals)
