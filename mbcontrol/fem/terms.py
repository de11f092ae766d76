"""Forms of named variables, with their derivatives."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ..basics.checks import Array
from ..basics.parallel import total
from ..linalg.matrices import Matrix
from . import symbolic
from .measures import compiled
from .nodes import zero_vector

UNKNOWNS = ("state", "previous", "control")  # the state at the end and at the start of a step
GIVEN = "given"  # in the names of the variables that follow the clock

type Values = Mapping[str, Array]


class Term:
    """A form of any rank. It is compiled on first use, and its methods are collective.

    Args:
        variables: Private Functions and Constants by name, which each assembly overwrites.
        name: For messages.

    Attributes:
        uses, given: The names of the variables that occur in it, and those that follow the clock.
    """

    def __init__(self, form: ufl.Form, mesh: Any, variables: Mapping[str, Any], name: str) -> None:
        self.form, self.mesh, self.variables, self.name = form, mesh, variables, name
        present = set(map(id, symbolic.terminals(form)))
        self.uses = {key for key, one in variables.items() if id(one) in present}
        self.given = {key for key in self.uses if GIVEN in key}
        self._derivatives: dict[str, Term | None] = {}

    def batches(self, rows: Iterable[int]) -> Iterable[Any]:
        """The rows in the groups that it evaluates at once, which here are single ones."""
        return rows

    def derivative(self, variable: str) -> "Term | None":
        """None if it vanishes."""
        if variable in self.uses and variable not in self._derivatives:
            slope = symbolic.derivative(self.form, self.variables[variable])
            self._derivatives[variable] = None if slope is None else self._slope(slope, variable)
        return self._derivatives.get(variable)

    def _slope(self, form: ufl.Form, variable: str) -> "Term":
        return self._with(form)

    def weighted(self, variable: str) -> "Term":
        """The functional with that variable in place of the test function."""
        (test,) = self.form.arguments()
        return self._with(ufl.replace(self.form, {test: self.variables[variable]}))

    def imposing(self, rows: "ImposedRows | None") -> "Term":
        if rows is None:
            return self
        return _ImposedTerm(self.form, self.mesh, self.variables, self.name, rows)

    def _with(self, form: ufl.Form) -> "Term":
        return Term(form, self.mesh, self.variables, self.name)

    def is_affine(self) -> bool:
        """In all unknowns together."""
        names = self.uses.intersection(UNKNOWNS)
        if not symbolic.is_rational_in(self.form, *(self.variables[name] for name in names)):
            return False
        return not any(names & slope.uses for name in names if (slope := self.derivative(name)))

    def has_steady_slopes(self) -> bool:
        return not any(slope.given for name in UNKNOWNS if (slope := self.derivative(name)))

    @cached_property
    def _compiled(self) -> Any:
        return compiled(self.form, self.mesh, self.name)

    def _at(self, values: Values) -> Any:
        for name in sorted(self.uses):
            symbolic.assign(self.variables[name], values[name])
        return self._compiled

    def scalar(self, values: Values) -> float:
        return total(self.mesh.comm, fem.assemble_scalar(self._at(values)))[0]

    def vector(self, values: Values) -> Array:
        """Its owned entries."""
        V = self.form.arguments()[0].ufl_function_space()
        vector = zero_vector(V)
        fem.assemble_vector(vector.array, self._at(values))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs].copy()

    def matrix(self, values: Values, into: Matrix | None = None) -> Matrix:
        """A new one, which the caller destroys, unless one of its pattern is given."""
        form = self._at(values)
        if into is None:
            mat = fem_petsc.assemble_matrix(form)
            mat.assemble()
            return Matrix(mat)
        into.mat.zeroEntries()
        fem_petsc.assemble_matrix(into.mat, form)
        into.mat.assemble()
        return into


class ImposedRows(NamedTuple):
    """Linear equations that take the place of some of a residual's.

    Attributes:
        kept: 0 in their rows, and 1 in the others.
        slopes: Their matrices by variable, within the patterns of the residual's derivatives.
    """

    kept: Array
    slopes: Mapping[str, Matrix]

    def amended(self, residual: Array, values: Mapping[str, Any]) -> Array:
        imposed = sum(matrix @ values[name] for name, matrix in self.slopes.items())
        return np.where(self.kept, residual, imposed)


class _ImposedTerm(Term):
    """A residual, or one of its derivatives. In `weighted`, the multiplier must vanish there."""

    def __init__(
        self, form: ufl.Form, mesh: Any, variables: Mapping[str, Any], name: str, rows: ImposedRows
    ) -> None:
        super().__init__(form, mesh, variables, name)
        self._rows = rows

    def _slope(self, form: ufl.Form, variable: str) -> Term:
        own = {name: matrix for name, matrix in self._rows.slopes.items() if name == variable}
        return self._with(form).imposing(ImposedRows(self._rows.kept, own))

    def vector(self, values: Values) -> Array:
        return self._rows.amended(super().vector(values), values)

    def matrix(self, values: Values, into: Matrix | None = None) -> Matrix:
        matrix = super().matrix(values, into)
        matrix.scale_rows(self._rows.kept)
        for slope in self._rows.slopes.values():
            matrix.mat.axpy(1, slope.mat, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return matrix
