"""Where an observed expression is evaluated: at the nodes of a space, or at quadrature points."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.classes import GeometricFacetQuantity

from ..basics.checks import Array
from ..basics.parallel import largest
from ..errors import InputError
from ..fem.interpolation import as_field, check_field, finite
from ..fem.nodes import owned_cells
from ..fem.quadrature import custom_rule, fitted, positive_degree, quadrature_element_in
from ..fem.regions import Region
from ..fem.space import Space
from ..fem.terms import Term

_SPIKE = 1e12  # times the median


def degree_for(observed: Any, V: Any) -> int:
    """That of a space which holds it exactly, if it is a polynomial of a modest degree."""
    least = max(V.ufl_element().embedded_superdegree, 1)
    degree = int(np.max(estimate_total_polynomial_degree(expand_derivatives(observed))))
    return int(np.clip(degree, least, 2 * least + 1))


def is_on_facets(data: Any) -> bool:
    """Whether it holds a normal or the like, which has no value inside a cell."""
    return isinstance(data := as_field(data), ufl.core.expr.Expr) and has_type(
        data, GeometricFacetQuantity
    )


def is_singular(space: Space, values: Array) -> bool:
    """Whether a formula has divided by zero at some point, or by its round-off. Collective."""
    sizes = np.where(np.isnan(values), np.inf, np.abs(values))
    highest, typical = (largest(space.comm, s) for s in (sizes, np.median(np.r_[0, sizes])))
    return highest == np.inf or highest > _SPIKE * typical > 0


def _discontinuous(mesh: Any, degree: int, shape: tuple[int, ...]) -> Any:
    degree *= mesh.topology.dim > 0
    element = basix.ufl.element("DG", mesh.basix_cell(), degree, shape=shape or None)
    return fem.functionspace(mesh, element)


class Nodes(Space):
    """A discontinuous Lagrange space on the whole mesh."""

    def __init__(self, mesh: Any, degree: int, shape: tuple[int, ...]) -> None:
        super().__init__(_discontinuous(mesh, degree, shape), any_element=True)

    def sampling(self, expression: Any) -> ufl.Form:
        """The form whose vector holds its values."""
        points = self.V.element.interpolation_points
        measure = ufl.dx(domain=self.mesh, metadata=custom_rule(points, np.ones(len(points))))
        volume = abs(ufl.JacobianDeterminant(self.mesh))
        return ufl.inner(expression, ufl.TestFunction(self.V)) / volume * measure


class QuadraturePoints(Space):
    """Those of a region. Facets become a mesh of their own, since two may share a cell.

    Args:
        degree: That of the polynomials which show the values.
    """

    def __init__(self, V: Any, region: Region, degree: int) -> None:
        super().__init__(V, any_element=True)
        self._region, self._degree = region, degree

    @classmethod
    def of(cls, region: Region, degree: int, shape: tuple[int, ...], rule: Any) -> Self:
        """By the rule of a quadrature element, or else one that suits squares of that degree."""
        mesh = region.mesh
        if region.dimension < mesh.topology.dim:
            if rule is not None:
                raise InputError("a Function in a quadrature space has no values on facets")
            mesh = meshes.create_submesh(mesh, region.dimension, region.held)[0]
        if (cell := mesh.basix_cell()) == basix.CellType.point:
            return cls(_discontinuous(mesh, 0, shape), region, 0)
        points, weights = basix.make_quadrature(cell, positive_degree(cell, 2 * degree + 2))
        if rule is not None:
            points, weights = rule.custom_quadrature()
        element = basix.ufl.quadrature_element(cell, shape, points=points, weights=weights)
        return cls(fem.functionspace(mesh, element), region, degree)

    @property
    def observation(self) -> Region | None:
        """The region, as a part of this space's mesh."""
        return self._region if self.mesh is self._region.mesh else None

    def sampling(self, expression: Any) -> ufl.Form:
        """The form whose vector holds its values; on an inner facet, the mean of both sides."""
        test = ufl.TestFunction(self.V)
        return self._region.integral(ufl.inner(expression, test) / self._weights)

    @cached_property
    def _weights(self) -> Any:
        scalars = self.for_weights(None)
        form = self._region.integral(ufl.TestFunction(scalars.V))
        return scalars.function(Term(form, self._region.mesh, {}, "observed").vector({}), "weights")

    def for_weights(self, weight: Any) -> Space:
        return QuadraturePoints(self.scalar, self._region, self._degree)

    def interpolator(self, data: Any, name: str) -> Callable[..., Array]:
        if not isinstance(data := as_field(data), ufl.core.expr.Expr):
            return super().interpolator(data, name)
        check_field(self.V, data, name)
        term, comm = Term(self.sampling(data), self._region.mesh, {}, name), self.comm
        return lambda *_: finite(comm, term.vector({}), name)

    def shown(self, rows: Array) -> tuple[Any, Array]:
        if self.dimension == 0:
            return self.V, rows
        W, cells = self._polynomials, owned_cells(self.mesh)
        rule = quadrature_element_in(ufl.Coefficient(self.V))
        fit = fitted(rule, self._degree, W.element.interpolation_points)
        values = rows.reshape(len(rows), self.nodes, self.block)[:, self.V.dofmap.list[cells]]
        nodal = np.zeros((len(rows), W.dofmap.index_map.size_local, self.block))
        nodal[:, W.dofmap.list[cells]] = fit @ values
        return W, nodal.reshape(len(rows), nodal[0].size)

    @cached_property
    def _polynomials(self) -> Any:
        return _discontinuous(self.mesh, self._degree, self.shape)
