"""Compiled forms of a system of ODEs, assembled for all steps at once on a cell for each step.

This shares nothing with `BatchedTerm`, so that the final check can hold one against the other.
"""

from functools import cached_property
from typing import Any

from mpi4py import MPI
import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem
from dolfinx import mesh as meshes
from ufl.algorithms import expand_derivatives

from ..basics.checks import Array
from ..basics.parallel import shared_errors
from . import symbolic
from .compilation import deep_recursion
from .terms import Term, Values


class StepMesh:
    """An interval of unit cells, on the rank that owns the unknowns of the space. Collective."""

    def __init__(self, V: Any, steps: int) -> None:
        self._V, self._steps = V, steps
        self._spaces: dict[tuple[int, ...], Any] = {}
        self._terms: dict[Term, Term] = {}
        one = fem.Constant(V.mesh, 1.0)
        self._volume = Term(one * ufl.dx, V.mesh, {}, "the mesh").scalar({})

    def vector(self, term: Term, values: Values) -> Array:
        """For a term without x, whose Functions are uniform. Values have a row for each step."""
        rows = np.zeros((self._steps, 0))
        with shared_errors(self._V.mesh.comm, f"{term.name} cannot be assembled"):
            if self._V.dofmap.index_map.size_local:
                if term not in self._terms:
                    self._terms[term] = self._moved(term)
                moved = self._terms[term]
                inputs = {name: values[name].ravel() for name in moved.uses}
                rows = moved.vector(inputs).reshape(self._steps, -1)
        return self._volume * rows

    @cached_property
    def _mesh(self) -> Any:
        return meshes.create_interval(MPI.COMM_SELF, self._steps, [0, self._steps])

    def _space(self, shape: tuple[int, ...]) -> Any:
        """All of them number the cells alike, and any numbering will do."""
        if shape not in self._spaces:
            constants = element("DG", "interval", 0, shape=shape or None)
            self._spaces[shape] = fem.functionspace(self._mesh, constants)
        return self._spaces[shape]

    @deep_recursion()
    def _moved(self, term: Term) -> Term:
        form = expand_derivatives(term.form)
        (test,), names = term.form.arguments(), {id(term.variables[k]): k for k in term.uses}
        stand_ins, variables = {test: ufl.TestFunction(self._space(test.ufl_shape))}, {}
        for one in symbolic.terminals(form):
            if name := names.get(id(one)):
                stand_ins[one] = variables[name] = fem.Function(self._space(one.ufl_shape))
            else:
                value = symbolic.value_of(one).reshape(one.ufl_shape)
                stand_ins[one] = fem.Constant(self._mesh, value)
        integrand = ufl.replace(sum(each.integrand() for each in form.integrals()), stand_ins)
        return Term(integrand * ufl.dx(self._mesh, degree=0), self._mesh, variables, term.name)
