"""Terms of a system of ODEs, which NumPy evaluates for many steps at once."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.classes import GeometricQuantity

from ..basics.checks import Array
from ..basics.parallel import total
from ..linalg.bidiagonal import BlockDiagonal
from . import symbolic
from .compilation import deep_recursion
from .nodes import owned_cells
from .tape import Tape, Unsupported
from .terms import Term, Values

_MOST_SAMPLES = 200  # values of an observed expression at all nodes together


def is_uniform(V: Any) -> bool:
    """Whether its unknowns are the components of one value, as in a real space."""
    element = V.ufl_element()
    return (
        not (element.is_mixed or element.is_quadrature)
        and element.embedded_superdegree == 0
        and V.dofmap.index_map.size_global == 1
        and V.dofmap.index_map_bs == math.prod(V.value_shape)
    )


def batched(term: Term, *, is_sampled: bool = False) -> Term:
    """The term as a `BatchedTerm`, or as it is if it cannot be one. Collective.

    Args:
        is_sampled: Whether it is the `Nodes.sampling` of an expression, and no integral.
    """
    mesh, integrals = term.mesh, term.form.integrals()
    is_owner = term.variables["state"].function_space.dofmap.index_map.size_local > 0
    spaces = [each.ufl_function_space() for each in term.form.arguments()]
    if is_sampled:
        nodes, block = spaces[0].dofmap.index_map, spaces.pop().dofmap.index_map_bs
        fits = nodes.size_local == is_owner * nodes.size_global
        fits &= nodes.size_global * block <= _MOST_SAMPLES
    else:
        fits = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        fits &= not has_type(term.form, GeometricQuantity)
        fits &= all(_covers_the_mesh(each, mesh) for each in integrals)
    functions = term.variables["state"], term.variables["control"], *term.form.coefficients()
    spaces += [function.function_space for function in functions]
    fits &= all(is_uniform(V) and V.dofmap.index_map.size_local == is_owner for V in spaces)
    fits &= all(V.ufl_domain() is mesh.ufl_domain() for V in spaces)
    if not mesh.comm.allreduce(bool(fits), MPI.LAND):
        return term
    found = BatchedTerm(term, None if is_sampled else _volume(mesh), is_owner=is_owner)
    return found if mesh.comm.allreduce(found.is_supported(), MPI.LAND) else term


def _covers_the_mesh(integral: Any, mesh: Any) -> bool:
    """And by a rule that is exact for constants."""
    return (
        (integral.integral_type(), integral.subdomain_id()) == ("cell", "everywhere")
        and integral.ufl_domain() is mesh.ufl_domain()
        and "quadrature_points" not in integral.metadata()
    )


def _volume(mesh: Any) -> float:
    """Of a mesh of straight simplices. Collective."""
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][owned_cells(mesh)]]
    edges = corners[:, 1:] - corners[:, :1]
    volumes = np.sqrt(np.linalg.det(edges @ edges.mT)) / math.factorial(mesh.topology.dim)
    return total(mesh.comm, volumes.sum())[0]


class BatchedTerm(Term):
    """Its values have a row for each step, as its vectors have. Only `scalar` communicates.

    Args:
        volume: That of the mesh, or None for samples at nodes, each of which gets the same value.
        is_owner: Whether this is the rank that owns all unknowns. The others compute nothing.

    Attributes:
        single: The same term for one step at a time.
    """

    def __init__(self, single: Term, volume: float | None, *, is_owner: bool) -> None:
        super().__init__(single.form, single.mesh, single.variables, single.name)
        self.single, self._volume, self._is_owner = single, volume, is_owner
        maps = [each.ufl_function_space().dofmap for each in self.form.arguments()]
        self._blocks = [each.index_map_bs for each in maps]
        self._nodes = [each.index_map.size_local for each in maps]

    def batches(self, rows: Iterable[int]) -> Iterable[Any]:
        return [rows]

    def derivative(self, variable: str) -> Term | None:
        if variable not in self._derivatives:
            slope = self.single.derivative(variable)
            self._derivatives[variable] = None if slope is None else self._like(slope)
        return self._derivatives[variable]

    def weighted(self, variable: str) -> Term:
        return self._like(self.single.weighted(variable))

    def _like(self, single: Term) -> Term:
        return BatchedTerm(single, self._volume, is_owner=self._is_owner)

    def is_supported(self) -> bool:
        """If it is, then so are its derivatives."""
        try:
            return not self._is_owner or self._tape is not None
        except Unsupported:
            return False

    @cached_property
    def _tape(self) -> Tape:
        with deep_recursion():
            integrands = [each.integrand() for each in expand_derivatives(self.form).integrals()]
            return Tape(integrands, len(self._blocks), self._leaf)

    def _leaf(self, terminal: Any, component: int) -> float | tuple[str, int]:
        for name in self.uses:
            if terminal is self.variables[name]:
                return name, component
        if isinstance(terminal, (fem.Constant, fem.Function)):
            return float(symbolic.value_of(terminal).flat[component])
        if self._volume is None and isinstance(terminal, ufl.JacobianDeterminant):
            return 1.0  # it cancels that of the measure
        raise Unsupported

    def _input(self, name: str, rows: Array) -> Array:
        """The multiplier of samples is the only variable with several nodes, and they add up."""
        rows, size = rows.reshape(len(rows), -1), math.prod(self.variables[name].ufl_shape)
        return rows if rows.shape[1] == size else rows.reshape(len(rows), -1, size).sum(axis=1)

    def _evaluate(self, values: Values) -> Array:
        steps = len(values["state"])
        if not self._is_owner:
            return np.zeros((steps, *self._nodes))
        inputs = {name: self._input(name, values[name]) for name in self.uses}
        result = self._tape.evaluate(inputs, (steps, *self._blocks))
        return np.tile(result, (1, *self._nodes)) if self._volume is None else self._volume * result

    def scalar(self, values: Values) -> float:
        """The sum over the steps."""
        return total(self.mesh.comm, self._evaluate(values).sum())[0]

    def vector(self, values: Values) -> Array:
        return self._evaluate(values)

    def matrix(self, values: Values, into: Any = None) -> Any:
        """A `BlockDiagonal`."""
        if into is None:
            return BlockDiagonal(self.mesh.comm, self._evaluate(values))
        into.blocks = self._evaluate(values)
        return into
