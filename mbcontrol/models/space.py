"""A Lagrange space with its Dirichlet conditions, seen as arrays of owned nodal values."""

import numbers
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from numpy.typing import NDArray
from petsc4py import PETSc

from .._checks import Array, real_array
from .._parallel import largest, require, shared_errors, total
from .._petsc import Matrix, Owner
from .._runtime import memory
from ..errors import InputError
from .compilation import compile_expression, compile_form
from .regions import Region, as_region


def space_of(form: Any, name: str) -> Any:
    """The function space of a bilinear form."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
        raise InputError(f"{name} must be a bilinear UFL form, with a trial and a test function")
    test, trial = (argument.ufl_function_space() for argument in form.arguments())
    if test != trial:
        raise InputError(f"the trial and test functions of {name} must come from one space")
    return test


def nodal_function(space: Any, owned: Array, name: str) -> Any:
    """The Function with these owned nodal values. Collective."""
    function = fem.Function(space, name=name)
    function.x.array[: owned.size] = owned.ravel()
    function.x.scatter_forward()
    return function


def node_coordinates(V: Any) -> Array:
    """Of all local nodes; for degree 1, exactly as the mesh has them.

    DOLFINx's own table has rounding errors that depend on the partition. They would decide x > 0
    at x = 0, and make 1 / x finite there.
    """
    if V.ufl_element().degree != 1 or V.ufl_element().discontinuous:
        return V.tabulate_dof_coordinates()
    geometry, nodes, cells = V.mesh.geometry, V.dofmap.index_map, V.dofmap.list
    x = np.empty((nodes.size_local + nodes.num_ghosts, 3))
    x[cells] = geometry.x[geometry.dofmaps[0][:, : cells.shape[1]]]
    return x


class Space(Owner):
    """Assembly and interpolation for one space. It owns the matrices that it makes.

    Attributes:
        free: 1 for each owned unknown without a Dirichlet condition, else 0.
        boundary_values: The Dirichlet values, and 0 elsewhere.
    """

    def __init__(self, V: Any, bcs: Any = ()) -> None:
        super().__init__()
        element = V.ufl_element()
        if element.is_mixed or element.element_family != basix.ElementFamily.P:
            raise InputError(
                f"the element {element.family_name} has no nodal values to lump the control's "
                "mass on: use a scalar or vector Lagrange element"
            )
        if len(element.reference_value_shape) > 1:
            raise InputError("the state must be a scalar or a vector, not a tensor")
        self.V, self.mesh, self.comm = V, V.mesh, V.mesh.comm
        self.dimension = V.mesh.topology.dim
        self.shape = tuple(element.reference_value_shape)
        self.block = V.dofmap.index_map_bs
        self.nodes = V.dofmap.index_map.size_local
        self.size = self.nodes * self.block
        self.global_size = V.dofmap.index_map.size_global * self.block
        self.free, self.boundary_values = self._read_conditions(bcs)

    def _read_conditions(self, bcs: Any) -> tuple[Array, Array]:
        values = fem.Function(self.V).x.array
        free = np.ones_like(values)
        for bc in bcs if isinstance(bcs, Sequence) else [] if bcs is None else [bcs]:
            if not isinstance(bc, fem.DirichletBC):
                raise InputError(f"bcs must hold DirichletBC objects, not {type(bc).__name__}")
            if not self.V._cpp_object.contains(bc._cpp_object.function_space):
                raise InputError("a boundary condition belongs to another space than the form")
            bc.set(values)
            free[bc.dof_indices()[0]] = 0
        return free[: self.size], self.finite(values[: self.size].copy(), "the Dirichlet data")

    def finite(self, values: Array, name: str) -> Array:
        require(self.comm, np.isfinite(values).all(), f"{name} has NaN or infinite values")
        return values

    def matrix(self, form: Any, name: str) -> Matrix:
        """Assemble a bilinear form, without boundary conditions."""
        mat = fem_petsc.assemble_matrix(compile_form(form, self.comm))
        mat.assemble()
        matrix = self.keep(Matrix(mat))
        if not np.isfinite(mat.norm()):
            raise InputError(f"{name} has NaN or infinite coefficients")
        return matrix

    def check_memory(self, rows: int, what: str) -> None:
        """Refuse early if a solve's ten or so arrays of that many fields cannot fit."""
        needed = 80 * rows * largest(self.comm, self.size)
        message = f"{rows:,} {what} on this mesh need about {needed / 2**30:,.0f} GiB on one rank"
        require(self.comm, needed <= memory(), f"{message}, which is more than the machine has")

    def mass(self, region: Region | None = None) -> Matrix:
        region = region or as_region(self.mesh, None, "the mesh")
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        return self.matrix(region.integral(ufl.inner(u, v)), "the mass matrix")

    def is_symmetric(self, matrix: Matrix) -> bool:
        x = np.random.default_rng(self.comm.rank).random(self.size) - 0.5
        skew = np.abs(matrix @ x - matrix.transposed(x))
        sizes = np.abs(matrix.diagonal())
        return largest(self.comm, skew - 1e-11 * sizes) <= 1e-14 * largest(self.comm, sizes)

    def load(self, forms: Any, name: str) -> Callable[[], Array]:
        """Compile one or several linear forms; the returned function assembles their sum."""
        forms = list(forms) if isinstance(forms, Sequence) else [forms]
        for form in forms:
            arguments = form.arguments() if isinstance(form, ufl.Form) else []
            if [argument.ufl_function_space() for argument in arguments] != [self.V]:
                raise InputError(f"{name} must be linear UFL forms on the space of the equation")
        compiled = compile_form(forms, self.comm)
        index_map, block, size, comm = self.V.dofmap.index_map, self.block, self.size, self.comm

        def assemble() -> Array:
            vector = la.vector(index_map, block)
            for form in compiled:
                fem.assemble_vector(vector.array, form)
            vector.scatter_reverse(la.InsertMode.add)
            require(comm, np.isfinite(vector.array).all(), f"{name} has NaN or infinite values")
            return vector.array[:size].copy()

        return assemble

    def interpolate(self, data: Any, name: str) -> Array:
        """Nodal values of a Function, a UFL expression, a callable of x, or a constant."""
        return self.interpolator(data, name)()

    def interpolator(self, data: Any, name: str) -> Callable[..., Array]:
        """A function that interpolates the data anew; its arguments follow x to a callable."""
        if isinstance(data, (list, tuple)) and any(isinstance(x, ufl.core.expr.Expr) for x in data):
            data = ufl.as_vector(data)
        if isinstance(data, ufl.core.expr.Expr):
            data = self._compiled(data, name)
        elif isinstance(data, str):
            raise InputError(f"{name} must be a function or UFL; only case files take formulas")
        elif not callable(data):
            constant = real_array(data, name)
            if constant.shape != self.shape and not (constant.ndim == 0 and constant == 0):
                raise InputError(f"{name} has shape {constant.shape}, the state {self.shape}")
            return lambda *_: np.tile(np.broadcast_to(constant, self.block), self.nodes)
        function = fem.Function(self.V)

        def evaluate(*arguments: float) -> Array:
            if isinstance(data, (fem.Function, fem.Expression)):
                function.interpolate(data)
                return self.finite(function.x.array[: self.size].copy(), name)
            with shared_errors(self.comm, f"{name} cannot be evaluated"):
                values = self._nodal(data(self.coordinates.T.copy(), *arguments), name)
            return self.finite(values, name)

        return evaluate

    def _compiled(self, data: Any, name: str) -> Any:
        if data.ufl_shape != self.shape:
            raise InputError(f"{name} has shape {data.ufl_shape}, the state {self.shape}")
        if ufl.algorithms.extract_arguments(data):
            raise InputError(f"{name} must not contain a trial or test function")
        domains = ufl.domain.extract_domains(data)
        if any(domain is not self.mesh.ufl_domain() for domain in domains):
            raise InputError(f"{name} lives on another mesh than the equation")
        if isinstance(data, fem.Function) and data.function_space == self.V:
            return data
        # Plain UFL numbers know no mesh, and FFCx needs one.
        return compile_expression(data if domains else fem.Constant(self.mesh, 1.0) * data, self.V)

    def _nodal(self, values: Any, name: str) -> Array:
        rows = [values] if self.block == 1 else values
        if isinstance(rows, numbers.Real) or len(rows) != self.block:
            raise InputError(f"{name} must return {self.block} rows, one for each component")
        if any(np.size(row) not in (1, self.nodes) for row in rows):
            raise InputError(
                f"{name} must take x, of shape (3, n), then t if any, and return n values for "
                "each component"
            )
        columns = [np.broadcast_to(np.ravel(row), self.nodes) for row in rows]
        return np.column_stack(columns).astype(float, casting="same_kind").ravel()

    def function(self, owned: Array, name: str) -> Any:
        return nodal_function(self.V, owned, name)

    @cached_property
    def coordinates(self) -> Array:
        """Of the owned nodes, with three columns."""
        return node_coordinates(self.V)[: self.nodes]

    @cached_property
    def scalar(self) -> Any:
        """The space of one component, with the same numbering of nodes."""
        if not self.shape:
            return self.V
        return fem.functionspace(self.mesh, self.V.ufl_element().sub_elements[0])

    @cached_property
    def node_ids(self) -> NDArray[np.int64]:
        """Numbers of the owned nodes that do not depend on the partition. Collective.

        A node is named by the first input cell that holds it, and by its place in that cell.
        """
        cells = self.V.dofmap.list
        heights = node_coordinates(self.V) @ [1.0, 0.6180339887, 0.2360679775 * np.e]
        places = heights[cells].argsort(axis=1).argsort(axis=1)
        names = self.mesh.topology.original_cell_index[:, None] * cells.shape[1] + places
        index_map = self.V.dofmap.index_map
        with Owner() as owner:
            ghosts = index_map.ghosts.astype(PETSc.IntType)
            ids = owner.keep(PETSc.Vec().createGhost(ghosts, (self.nodes, None), comm=self.comm))
            with ids.localForm() as local:
                local.set(-np.inf)  # negated, since petsc4py can reduce only by the maximum
                np.maximum.at(local.array_w, cells, -names)
            ids.ghostUpdate(PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
            return -ids.array_r.astype(np.int64)

    def rigid_motions(self) -> Array:
        """Orthonormal rows that span the constants, and for a displacement the rotations too."""
        modes = [np.tile(row, self.nodes) for row in np.eye(self.block)]
        if self.block == self.mesh.geometry.dim:
            *sums, nodes = total(self.comm, *self.coordinates.sum(axis=0), self.nodes)
            x = self.coordinates - np.array(sums) / nodes
            x /= largest(self.comm, np.abs(x))
            for i in range(self.block):
                for j in range(i):
                    rotation = np.zeros((self.nodes, self.block))
                    rotation[:, i], rotation[:, j] = x[:, j], -x[:, i]
                    modes.append(rotation.ravel())
        rows = np.array(modes)
        return np.linalg.solve(np.linalg.cholesky(self.comm.allreduce(rows @ rows.T)), rows)

    def constrained(self, matrix: Matrix) -> Matrix:
        """Apply the Dirichlet conditions to an operator in place, and ready it for multigrid."""
        matrix.constrain(self.free, keep_diagonal=True)
        matrix.mat.setNearNullSpace(self._near_nullspace)
        return matrix

    @cached_property
    def _near_nullspace(self) -> Any:
        vectors = [
            self.keep(PETSc.Vec().createWithArray(mode, bsize=self.block, comm=self.comm))
            for mode in self.rigid_motions()
        ]
        return self.keep(PETSc.NullSpace().create(vectors=vectors, comm=self.comm))
