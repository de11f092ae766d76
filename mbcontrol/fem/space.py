"""A function space with its Dirichlet conditions, seen as arrays of owned unknowns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from numpy.typing import NDArray
from petsc4py import PETSc

from ..basics.checks import Array
from ..basics.parallel import largest, require, total
from ..basics.runtime import memory
from ..errors import InputError
from ..linalg.inverse import suits_factorisation
from ..linalg.matrices import Matrix, Owner
from .components import Components
from .conditions import read_conditions
from .interpolation import finite, interpolator
from .measures import compiled
from .nodes import nodal_function, node_coordinates, node_ids, scalar_space, zero_vector
from .quadrature import quadrature_element_in
from .regions import Region, as_region
from .supported import check_space, is_nodal


def space_of(form: Any, name: str) -> Any:
    """The function space of a bilinear form."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
        raise InputError(f"{name} must be a bilinear UFL form, with a trial and a test function")
    test, trial = (argument.ufl_function_space() for argument in form.arguments())
    if test != trial:
        raise InputError(f"the trial and test functions of {name} must come from one space")
    return test


class Space(Owner):
    """Assembly and interpolation for one space. It owns the matrices that it makes.

    Attributes:
        is_nodal: Whether it is a Lagrange space. Only then has it coordinates and rigid motions.
        free: 1 for each owned unknown without a Dirichlet condition, else 0.
        boundary_values: The Dirichlet values, and 0 elsewhere.
    """

    def __init__(self, V: Any, bcs: Any = (), *, any_element: bool = False) -> None:
        super().__init__()
        check_space(V, any_element=any_element)
        self.is_nodal = is_nodal(V)
        self.V, self.mesh, self.comm = V, V.mesh, V.mesh.comm
        self.dimension = V.mesh.topology.dim
        self.shape = tuple(V.value_shape)
        self.block = V.dofmap.index_map_bs
        self.nodes = V.dofmap.index_map.size_local
        self.size = self.nodes * self.block
        self.global_size = V.dofmap.index_map.size_global * self.block
        self.free, self.boundary_values = read_conditions(V, bcs)

    def finite(self, values: Array, name: str) -> Array:
        return finite(self.comm, values, name)

    def matrix(self, form: Any, name: str) -> Matrix:
        """Assemble a bilinear form, without boundary conditions."""
        mat = fem_petsc.assemble_matrix(compiled(form, self.mesh, name))
        mat.assemble()
        matrix = self.keep(Matrix(mat))
        if not np.isfinite(mat.norm()):
            raise InputError(f"{name} has NaN or infinite coefficients")
        return matrix

    def check_memory(self, rows: int, what: str) -> None:
        """Refuse early if a solve's ten or so arrays of that many fields cannot fit."""
        needed = 80 * rows * largest(self.comm, self.size)
        message = f"{rows:,} {what} on this mesh need about {needed / 2**30:,.0f} GiB on one rank"
        require(
            self.comm,
            needed <= memory(),
            f"{message}, which is more than the machine has for this process",
        )

    def mass(self, region: Region | None = None) -> Matrix:
        region = region or as_region(self.mesh, None, "the mesh")
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        return self.matrix(region.integral(ufl.inner(u, v)), "the mass matrix")

    def load(self, forms: Any, name: str) -> Callable[[], Array]:
        """Compile one or several linear forms; the returned function assembles their sum."""
        forms = list(forms) if isinstance(forms, Sequence) else [forms]
        for form in forms:
            arguments = form.arguments() if isinstance(form, ufl.Form) else []
            if [argument.ufl_function_space() for argument in arguments] != [self.V]:
                raise InputError(f"{name} must be linear UFL forms on the space of the equation")
        ready = [compiled(form, self.mesh, name) for form in forms]
        V, size, comm = self.V, self.size, self.comm

        def assemble() -> Array:
            vector = zero_vector(V)
            for form in ready:
                fem.assemble_vector(vector.array, form)
            vector.scatter_reverse(la.InsertMode.add)
            return finite(comm, vector.array[:size].copy(), name)

        return assemble

    def interpolate(self, data: Any, name: str) -> Array:
        """Nodal values of a Function, a UFL expression, a callable of x, or a constant."""
        return self.interpolator(data, name)()

    def interpolator(self, data: Any, name: str) -> Callable[..., Array]:
        """A function that interpolates the data anew; its arguments follow x to a callable."""
        return interpolator(self.V, data, name)

    def for_weights(self, weight: Any) -> "Space":
        """The scalar space that holds the weight of an integral over products of its functions."""
        rule = quadrature_element_in(weight) if isinstance(weight, ufl.core.expr.Expr) else None
        degree = max(self.V.ufl_element().embedded_superdegree, 1)
        return Space(fem.functionspace(self.mesh, rule or ("DG", degree)), any_element=True)

    def shown(self, rows: Array) -> tuple[Any, Array]:
        """A function space in which rows of values can be written and drawn, and those rows."""
        return self.V, rows

    def function(self, owned: Array, name: str) -> Any:
        return nodal_function(self.V, owned, name)

    @cached_property
    def coordinates(self) -> Array:
        """Of the owned nodes, with three columns."""
        return node_coordinates(self.V)[: self.nodes]

    @cached_property
    def scalar(self) -> Any:
        """The space of one component, with the same numbering of nodes."""
        return scalar_space(self.V)

    @cached_property
    def components(self) -> Components:
        return Components(self.V)

    @property
    def node_ids(self) -> NDArray[np.int64]:
        """Numbers of the owned nodes that do not depend on the partition. Collective."""
        return node_ids(self.V)

    def suits_factorisation(self, fields: int = 1) -> bool:
        """For a system of that many fields. A slender body's factor is small. Collective."""
        if suits_factorisation(self.dimension, fields * self.global_size):
            return True
        return fields**2 * self.cross_section() * self.global_size <= 6e7

    def cross_section(self) -> float:
        """About the unknowns in a layer of cells across the body's longest side. Collective."""
        geometry = self.mesh.geometry
        lengths = [largest(self.comm, x) + largest(self.comm, -x) for x in geometry.x.T]
        spans = np.ptp(geometry.x[geometry.dofmaps[0], np.argmax(lengths)], axis=1)
        span, cells = total(self.comm, spans.sum(), len(spans))
        return float(self.global_size * span / cells / max(lengths))

    def rigid_motions(self) -> Array:
        """Orthonormal rows that span the constants, and for a displacement the rotations too."""
        modes = [np.tile(row, self.nodes) for row in np.eye(self.block)]
        if self.block == self.mesh.geometry.dim:
            *sums, nodes = total(self.comm, *self.coordinates.sum(axis=0), self.nodes)
            x = self.coordinates - np.array(sums) / nodes
            x /= largest(self.comm, np.abs(x)) or 1.0
            for i in range(self.block):
                for j in range(i):
                    rotation = np.zeros((self.nodes, self.block))
                    rotation[:, i], rotation[:, j] = x[:, j], -x[:, i]
                    modes.append(rotation.ravel())
        rows = np.array(modes)
        gram = self.comm.allreduce(rows @ rows.T)
        kept: list[int] = []
        for k in range(len(rows)):  # a straight line in space does not move when it spins
            if np.linalg.eigvalsh(gram[np.ix_([*kept, k], [*kept, k])])[0] > 1e-14 * gram[0, 0]:
                kept.append(k)
        return np.linalg.solve(np.linalg.cholesky(gram[np.ix_(kept, kept)]), rows[kept])

    def constrained(self, matrix: Matrix) -> Matrix:
        """Apply the Dirichlet conditions to an operator in place, and ready it for multigrid."""
        matrix.constrain(self.free, keep_diagonal=True)
        if self.is_nodal:
            matrix.mat.setNearNullSpace(self._near_nullspace)
        return matrix

    @cached_property
    def _near_nullspace(self) -> Any:
        vectors = [
            self.keep(PETSc.Vec().createWithArray(mode, bsize=self.block, comm=self.comm))
            for mode in self.rigid_motions()
        ]
        return self.keep(PETSc.NullSpace().create(vectors=vectors, comm=self.comm))
