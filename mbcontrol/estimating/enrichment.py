"""The state's space with one degree more, and the maps between the two."""

from collections.abc import Iterator
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from scipy import sparse

from ..basics.checks import Array
from ..controls.operators import selection
from ..errors import InputError
from ..fem.space import Space
from ..linalg.matrices import Matrix, Owner, combination


class Enrichment(Owner):
    """V ⊂ W. Collective.

    Attributes:
        coarse, fine: V and W, as yet without Dirichlet conditions.
        embedding: The matrix from V to W.
        degree: The highest of W's polynomials.
    """

    def __init__(self, V: Any) -> None:
        super().__init__()
        element = _enriched(V.ufl_element())
        W = V if element == V.ufl_element() else fem.functionspace(V.mesh, element)
        self.coarse, self.fine = (self.keep(Space(each, any_element=True)) for each in (V, W))
        self.degree = max(element.embedded_superdegree, 1)
        self.embedding = self.keep(_interpolation(self.coarse, self.fine))
        self._interpolation = self.keep(_interpolation(self.fine, self.coarse))

    @property
    def is_trivial(self) -> bool:
        """Whether V has no error to show, as for a system of ODEs."""
        return self.fine.V is self.coarse.V

    def surplus(self, w: Array) -> Array:
        """The hierarchical surplus: what is left beyond the interpolant in V."""
        return w - self.embedding @ (self._interpolation @ w)


def _enriched(element: Any) -> Any:
    if element.is_real:
        return element
    if element.is_mixed:
        return basix.ufl.mixed_element([_enriched(part) for part in element.sub_elements])
    if element.sub_elements:
        scalar, shape = _enriched(element.sub_elements[0]), element.reference_value_shape
        return basix.ufl.blocked_element(scalar, shape, element.is_symmetric or None)
    family = None if element.is_quadrature else element.element_family
    if family in (None, basix.ElementFamily.custom):
        if element.is_quadrature or element.basix_sobolev_space != basix.SobolevSpace.H1:
            raise _refusal(element)
        degree = max(element.embedded_superdegree, element.embedded_subdegree + 1)
        return basix.ufl.element("P", element.cell_type, degree)
    if family == basix.ElementFamily.CR:
        raise _refusal(element)
    variant = element.lagrange_variant if element.degree > 1 else basix.LagrangeVariant.unset
    return basix.ufl.element(
        family, element.cell_type, element.degree + 1, variant, discontinuous=element.discontinuous
    )


def _refusal(element: Any) -> InputError:
    return InputError(
        f"the error cannot be estimated for the element {element.family_name}, which no element of "
        "a higher degree contains: solve on a finer mesh, and compare"
    )


def _interpolation(source: Space, target: Space) -> Matrix:
    if source.V is target.V or source.V.ufl_element().is_real:
        return selection(target, np.arange(target.size, dtype=np.int32), np.ones(target.size))
    if source.is_nodal and target.V.element.interpolation_ident:
        return _nodal_interpolation(source, target)
    if not source.V.ufl_element().is_mixed:
        mat = fem_petsc.interpolation_matrix(source.V, target.V)
        mat.assemble()
        return Matrix(mat)
    with Owner() as owner:
        terms = []
        for (old, right), (new, left) in zip(_parts(source), _parts(target), strict=True):
            inner, outer, own = map(owner.keep, (right, left, _interpolation(old, new)))
            product = outer.mat.matMatMult(own.mat, owner.keep(inner.transpose()).mat)
            terms.append((1, owner.keep(Matrix(product))))
        return combination(*terms)


def _nodal_interpolation(source: Space, target: Space) -> Matrix:
    """Any one cell gives the row of a node, which is five times as fast as DOLFINx's assembly."""
    old, new = source.V.dofmap, target.V.dofmap
    points = target.V.element.interpolation_points
    table = source.V.element.basix_element.tabulate(0, points)[0, :, :, 0]
    places = np.empty(new.index_map.size_local + new.index_map.num_ghosts, dtype=np.intp)
    places[new.list.ravel()] = np.arange(new.list.size)
    cells, nodes = np.divmod(places[: target.nodes], len(points))
    values, columns = table[nodes], old.list[cells]
    is_kept = np.abs(values) > 1e-12
    starts = np.r_[0, is_kept.sum(axis=1).cumsum()]
    entries = values[is_kept], old.index_map.local_to_global(columns[is_kept]), starts
    rows = sparse.csr_array(entries, (target.nodes, old.index_map.size_global))
    if source.block > 1:
        rows = sparse.kron(rows, sparse.eye_array(source.block), "csr")
    return Matrix.from_rows(source.comm, rows, source.size, source.block)


def _parts(space: Space) -> Iterator[tuple[Space, Matrix]]:
    """Each as a space of its own, with the matrix from there into the whole."""
    for k in range(space.V.num_sub_spaces):
        V, unknowns = space.V.sub(k).collapse()
        own = Space(V, any_element=True)
        yield own, selection(space, np.ravel(unknowns)[: own.size], np.ones(own.size))
