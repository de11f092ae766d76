"""The distance of a state from its target."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import basix
import numpy as np
import ufl
from numpy.typing import NDArray
from scipy import sparse

from ..basics.checks import Array
from ..basics.parallel import largest, total
from ..fem.derivatives import Block, Part
from ..fem.nodes import owned_cells
from ..fem.quadrature import positive_degree
from ..fem.regions import Region, Where, as_region
from ..fem.space import Space
from ..fem.terms import Term
from ..linalg.krylov import has_negative_curvature
from ..linalg.matrices import Matrix, combination

_EVEN = basix.LatticeType.equispaced


@dataclass(frozen=True)
class Tracking:
    """The norm Σₖ cₖ rₖᵀ Wₖ rₖ of the misfits rₖ = C y − zₖ. Its methods are collective.

    A state has a row for each time or Fourier coefficient, and each misfit looks at one of them.

    Attributes:
        space: That of the state.
        quadrature: The weights in time of a state's rows, by which adjoints are defined.
        metrics: Wₖ, without Dirichlet conditions; or one for all.
        picks, factors: For each misfit the row of the state, and cₖ.
        operator: C, unless the state itself is observed.
    """

    space: Space
    quadrature: Array
    metrics: Sequence[Matrix]
    picks: NDArray[np.intp]
    factors: Array
    operator: Matrix | None = None

    @classmethod
    def over(
        cls, space: Space, where: Where, quadrature: Array, *, of_gradient: bool = False
    ) -> Self:
        """The plain integral over a model's `observation`."""
        region = as_region(space.mesh, where, "the observed region")
        V = space.scalar if space.is_nodal else space.V  # the components do not couple
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        product = ufl.inner(ufl.grad(y), ufl.grad(v)) if of_gradient else ufl.inner(y, v)
        metric = space.matrix(region.integral(product), "the observation")
        if V is not space.V:
            with metric:
                metric = space.keep(metric.for_each_component(space.block))
        return cls(space, quadrature, [metric], np.arange(len(quadrature)), quadrature)

    @cached_property
    def matrix(self) -> Matrix:
        """M = Cᵀ W C; with several metrics, for their mean."""
        metric = self.metrics[0]
        if len(self.metrics) > 1:
            terms = ((1 / len(self.metrics), each) for each in self.metrics)
            metric = self.space.keep(combination(*terms))
        if self.operator is None:
            return metric
        return self.space.keep(Matrix(metric.mat.ptap(self.operator.mat)))

    @cached_property
    def matrices(self) -> list[tuple[Matrix, Array]]:
        """Each distinct Cᵀ W C, with its factor in each row of the state."""
        if len(self.metrics) == 1:
            return [(self.matrix, self.row_factors)]
        C, rows = self.operator, len(self.quadrature)
        return [
            (
                W if C is None else self.space.keep(Matrix(W.mat.ptap(C.mat))),
                np.bincount(self.picks[own], self.factors[own], rows),
            )
            for W, own in self._distinct
        ]

    @cached_property
    def _distinct(self) -> list[tuple[Matrix, NDArray[np.intp]]]:
        """Each of several metrics once, with the misfits that it weighs."""
        misfits = defaultdict(list)
        for k, metric in enumerate(self.metrics):
            misfits[metric].append(k)
        return [(metric, np.array(own)) for metric, own in misfits.items()]

    def blocks(self, steps: int) -> Iterator[Block]:
        """Its Hessian in the state's last rows, which belong to the steps."""
        for matrix, factors in self.matrices:
            for step in np.flatnonzero(factors[-steps:]).tolist():
                part = Part("state", step)
                yield Block(part, part, matrix, factors[step - steps])

    @cached_property
    def of_gradient(self) -> bool:
        """Whether it is blind to constants, as the H¹ seminorm is."""
        sums = np.abs(self.matrix @ np.ones(self.space.size))
        seen, trace = total(self.space.comm, sums.sum(), self.matrix.diagonal().sum())
        return seen < 1e-10 * trace

    @cached_property
    def is_convex(self) -> bool:
        distinct = {id(metric): metric for metric in self.metrics}
        return not any(map(has_negative_curvature, distinct.values()))

    @cached_property
    def row_factors(self) -> Array:
        """The sum of the cₖ for each row of the state."""
        return np.bincount(self.picks, self.factors, len(self.quadrature))

    def observe(self, y: Array) -> Array:
        return y[self.picks] if self.operator is None else self.operator.each(y[self.picks])

    def inner(self, r: Array, s: Array) -> float:
        return total(self.space.comm, np.vdot(self.rows(r), self._weighed(s)))[0]

    def norm(self, r: Array) -> float:
        return float(np.sqrt(max(self.inner(r, r), 0.0)))

    def loads(self, r: Array) -> Array:
        """The derivative of ⟨r, C ·⟩, with a row for each of the state's."""
        weighed = self._weighed(r)
        if self._transposed is not None:
            weighed = self._transposed.each(weighed)
        if np.array_equal(self.picks, np.arange(len(self.quadrature))):
            return weighed
        return self._sums @ weighed

    @cached_property
    def _sums(self) -> Any:
        """The matrix that adds each misfit to its row of the state."""
        count = len(self.picks)
        entries = np.ones(count), (self.picks, np.arange(count))
        return sparse.csr_array(entries, shape=(len(self.quadrature), count))

    def adjoint_rhs(self, r: Array, others: Array | None = None) -> Array:
        """The adjoint equation's right-hand side for a misfit, and other loads on the last rows."""
        loads = self.loads(r)
        if others is not None:
            loads[len(loads) - len(others) :] += others
        return (
            loads * -self.space.free / np.where(self.quadrature, self.quadrature, np.inf)[:, None]
        )

    def lumped(self) -> Array:
        """A diagonal that can stand for M in a preconditioner; zero for a seminorm."""
        sums = np.abs(self.matrix @ np.ones(self.space.size))
        return np.maximum(sums, self.matrix.diagonal()) * (not self.of_gradient)

    def lumped_rows(self) -> Array:
        """The same for each row of the state, with its weight in time."""
        if len(self.metrics) == 1 or self.operator is not None:
            return np.outer(self.row_factors, self.lumped())
        sums = np.abs(self.loads(np.ones((len(self.picks), self.space.size))))
        return np.maximum(sums, 1e-3 * np.outer(self.row_factors, self.lumped()))

    def rows(self, r: Array) -> Array:
        return r.reshape(len(self.picks), self.metrics[0].mat.getLocalSize()[0])

    def _weighed(self, r: Array) -> Array:
        rows = self.rows(r)
        if len(self.metrics) == 1:
            return self.factors[:, None] * self._each(self.metrics[0], rows)
        products = np.empty(rows.shape)
        for metric, own in self._distinct:
            products[own] = self._each(metric, rows[own])
        return self.factors[:, None] * products

    def _each(self, metric: Matrix, rows: Array) -> Array:
        if self._is_on_one_of_many_ranks:  # PETSc would take a round of messages for each row
            return rows @ metric.rows()[:, : rows.shape[1]].T
        return metric.each(rows)

    @cached_property
    def _is_on_one_of_many_ranks(self) -> bool:
        sizes = np.diff(self.metrics[0].mat.getOwnershipRanges())
        return np.count_nonzero(sizes) == 1 < len(sizes)

    @cached_property
    def _transposed(self) -> Matrix | None:
        return None if self.operator is None else self.space.keep(self.operator.transpose())


def weighted_masses(space: Space, region: Region, own: Space, weights: Array) -> list[Matrix]:
    """One for each row of a weight's nodal values in its `own` space. Collective."""
    density = own.function(weights[0], "weight")
    product = ufl.inner(ufl.TrialFunction(space.V), ufl.TestFunction(space.V))
    form = region.integral(density * product)
    if own.is_nodal and _dips_below_zero(own, weights):
        cell = basix.cell.subentity_types(space.mesh.basix_cell())[region.dimension][0]
        rule = {"quadrature_degree": positive_degree(cell, 3 * own.V.ufl_element().degree)}
        clipped = region.integral(ufl.max_value(density, 0) * product)
        form = ufl.Form([each.reconstruct(metadata=rule) for each in clipped.integrals()])
    term = Term(form, space.mesh, {"weight": density}, "the weight")
    return [space.keep(term.matrix({"weight": row})) for row in weights]


def _dips_below_zero(own: Space, weights: Array) -> bool:
    """Between its nodes, as an interpolant of a higher degree does beside a jump."""
    element = own.V.element.basix_element
    if element.degree < 2:
        return False
    points = basix.create_lattice(element.cell_type, 4 * element.degree, _EVEN, True)
    table, nodes = element.tabulate(0, points)[0, :, :, 0], own.V.dofmap.list[owned_cells(own.mesh)]
    lowest = min((row[nodes] @ table.T).min(initial=0) for row in weights)
    return largest(own.comm, -lowest) > 1e-12 * largest(own.comm, weights)
