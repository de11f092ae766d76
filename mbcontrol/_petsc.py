"""PETSc matrices and solvers that act on NumPy arrays of owned entries, and their lifetimes."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ._checks import Array
from ._parallel import total
from .errors import Breakdown, InputError


def v_cycle(dimension: int, *, gently: bool = False) -> dict[str, Any]:
    """Options for a symmetric positive GAMG V-cycle.

    Coarsening gently saves a quarter of the iterations for twice the set-up. It pays for accurate
    solves with many modes, and is out of reach in 3D.
    """
    solid = dimension == 3
    gently = gently and not solid
    return {
        "pc_type": "gamg",
        "pc_gamg_aggressive_coarsening": 0 if gently else 1,
        # Nodes have more, and so weaker, neighbours in 3D.
        "pc_gamg_threshold": 0.01 if solid else 0.02 if gently else 0.05,
        # Few levels, and the small ones on few ranks, save rounds of messages.
        "pc_gamg_coarse_eq_limit": 300 if solid else 1500,
        "pc_gamg_process_eq_limit": 1000,
        "pc_gamg_threshold_scale": 0.7,
        "pc_gamg_reuse_interpolation": True,
        # Unlike Chebyshev, Gauss–Seidel needs no new eigenvalue estimate when the matrix changes.
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        # An aggregate with fewer unknowns than rigid motions leaves a zero row on the next level.
        "mg_levels_pc_sor_diagonal_shift": 1e-200,
        # PETSc's threshold is absolute, and would alter a matrix in small units.
        "mg_coarse_sub_pc_factor_zeropivot": 0,
    }


class Owner:
    """Destroys PETSc objects at a known point, in the same order on every rank."""

    def __init__(self) -> None:
        self._objects: list[Any] = []

    def keep[T](self, petsc_object: T) -> T:
        self._objects.append(petsc_object)
        return petsc_object

    def destroy(self) -> None:
        """Collective."""
        while self._objects:
            self._objects.pop().destroy()

    @property
    def is_destroyed(self) -> bool:
        return not self._objects

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()


class Matrix(Owner):
    """A PETSc matrix, which it owns. Products are collective."""

    def __init__(self, mat: Any) -> None:
        super().__init__()
        self.mat = self.keep(mat)
        self._columns, self._rows = map(self.keep, mat.createVecs())

    @classmethod
    def from_rows(cls, comm: MPI.Comm, rows: Any, owned_columns: int) -> Self:
        """From a SciPy matrix of this rank's rows, with global column numbers."""
        rows = rows.tocsr()
        rows.sum_duplicates()
        size = (rows.shape[0], None), (owned_columns, rows.shape[1])
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return cls(PETSc.Mat().createAIJ(size, csr=csr, comm=comm))

    def __matmul__(self, x: Array) -> Array:
        self._columns.array_w[:] = x.ravel()
        self.mat.mult(self._columns, self._rows)
        return self._rows.array_r.copy()

    def each(self, rows: Array) -> Array:
        """The product with each row of an array."""
        return np.array([self @ row for row in rows])

    def transposed(self, y: Array) -> Array:
        self._rows.array_w[:] = y.ravel()
        self.mat.multTranspose(self._rows, self._columns)
        return self._columns.array_r.copy()

    def rows(self) -> Any:
        """This rank's rows as a SciPy matrix, with global column numbers."""
        starts, columns, values = self.mat.getValuesCSR()
        shape = len(starts) - 1, self.mat.getSize()[1]
        return sparse.csr_array((values, columns, starts), shape=shape)

    def diagonal(self) -> Array:
        self.mat.getDiagonal(self._rows)
        return self._rows.array_r.copy()

    def constrain(self, free: Array, *, keep_diagonal: bool) -> Self:
        """Zero the rows and columns where `free` is 0, in place.

        A diagonal that is kept there becomes positive: such a row is no equation, and only its
        size matters.
        """
        diagonal = self.diagonal()
        sizes = np.where(diagonal == 0, np.abs(diagonal).max(initial=0), np.abs(diagonal))
        diagonal = np.where(free, diagonal, sizes)
        self._rows.array_w[:] = free
        self.mat.diagonalScale(self._rows, self._rows)
        if keep_diagonal:
            self._rows.array_w[:] = diagonal
            self.mat.setDiagonal(self._rows)
        return self


def combination(*terms: tuple[float, Matrix]) -> Matrix:
    """A new matrix: the sum of the terms (factor, matrix), with room for the entries of all."""
    factors, matrices = zip(*terms, strict=True)
    mat = matrices[0].mat.copy()
    for matrix in matrices[1:]:
        mat.axpy(1, matrix.mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    if any(factor != 1 for factor in factors):
        refill(mat, factors, matrices)
    return Matrix(mat)


def refill(mat: Any, factors: Sequence[float], terms: Sequence[Matrix | None]) -> None:
    """Overwrite a PETSc matrix with a sum of terms whose entries its pattern covers."""
    mat.zeroEntries()
    entries, structure = mat.getInfo()["nz_used"], PETSc.Mat.Structure
    for factor, term in zip(factors, terms, strict=True):
        if factor and term is not None:
            same = term.mat.getInfo()["nz_used"] == entries
            pattern = structure.SAME_NONZERO_PATTERN if same else structure.SUBSET_NONZERO_PATTERN
            mat.axpy(factor, term.mat, pattern)


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, Any]) -> Iterator[None]:
    """Put options into PETSc's database for a while, unless they are there already."""
    database = PETSc.Options(prefix)
    added = [name for name in defaults if not database.hasName(name)]
    for name in added:
        database[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            del database[name]


@contextmanager
def user_options(prefix: str, options: Mapping[str, Any] | None) -> Iterator[None]:
    """Apply a user's options for a while, and warn of those that nothing has read."""
    if not isinstance(options or {}, Mapping):
        raise InputError("petsc_options must be a dict of option names and values")
    named = {str(name).lstrip("-"): value for name, value in (options or {}).items()}
    with default_options(prefix, named):
        yield
        unused = [name for name in named if not PETSc.Options().used(prefix + name)]
    if unused:
        warnings.warn(f"PETSc did not use the options {', '.join(unused)}", stacklevel=1)


@contextmanager
def configuring(what: str) -> Iterator[None]:
    """Turn PETSc's refusal of an option or a matrix into an InputError."""
    try:
        yield
    except PETSc.Error as error:
        reason = " ".join(line.split("] ", 1)[-1] for line in str(error).splitlines()[-2:])
        raise InputError(f"PETSc cannot set up {what}; check its options. {reason}") from None


def solve_checked(ksp: Any, rhs: Any, solution: Any, what: str) -> int:
    """Solve, and return the iterations taken; raise Breakdown unless the solve truly converged.

    An exception from a Python callback comes out as itself.
    """
    try:
        ksp.solve(rhs, solution)
    except PETSc.Error as error:
        raise error.__cause__ or error from None
    reason = ksp.getConvergedReason()
    # MUMPS can return infinities and report success.
    if reason > 0 and np.isfinite(solution.norm(PETSc.NormType.NORM_1)):
        return int(ksp.getIterationNumber())
    names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
    cause = names.get(reason, reason) if reason <= 0 else "a solution that is not finite"
    raise Breakdown(
        "linear_solver_failed",
        f"the solver for {what} failed with {cause} after {ksp.getIterationNumber()} iterations; "
        f"its PETSc options have the prefix {ksp.getOptionsPrefix()}",
    )


class Pace:
    """How slowly a Krylov solver converges, and so how far its error can exceed its residual."""

    def __init__(self) -> None:
        self._condition = 1.0

    def residual_for(self, error: float) -> float:
        """The relative residual at which to stop for that relative error."""
        return max(error / self._condition, 1e-13)

    def observe(self, iterations: int, rtol: float) -> None:
        self._condition = max(self._condition, (iterations / np.log(2 / min(rtol, 1))) ** 2)


class Inverse(Owner):
    """Solves with a state equation's matrix, by a factorisation or with multigrid."""

    def __init__(
        self,
        matrix: Matrix,
        dimension: int,
        *,
        direct: bool,
        symmetric: bool = True,
        pivoting: bool = False,
    ) -> None:
        super().__init__()
        comm = self._comm = matrix.mat.getComm().tompi4py()
        self._matrix, self._pace, mat = matrix, Pace(), matrix.mat
        self._ranges = None
        options: dict[str, Any] = {"ksp_type": "cg" if symmetric else "gmres", "ksp_rtol": 1e-10}
        options |= {"ksp_max_it": 2000, "ksp_atol": 0, "ksp_divtol": 1e30, **v_cycle(dimension)}
        if direct:
            options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 0}
            if comm.size > 1 and mat.getSize()[0] <= 50_000:
                # A copy of a small factor on each rank costs one message per solve. PETSc's
                # PCREDUNDANT would take MPI communicators, of which there are few.
                self._ranges, mat = mat.getOwnershipRanges(), self.keep(self._gathered()).mat
            if pivoting or mat.getComm().size > 1:
                options["pc_factor_mat_solver_type"] = "mumps"
        self.ksp = self.keep(PETSc.KSP().create(mat.getComm()))
        self.ksp.setOptionsPrefix("mb_state_")
        self.ksp.setOperators(mat)
        with default_options("mb_state_", options), configuring("the state equation's solver"):
            self.ksp.setFromOptions()
            self.ksp.setUp()
        self._solution, self._rhs = map(self.keep, mat.createVecs())
        self._rtol, self._iterates = self.ksp.rtol, self.ksp.getType() != "preonly"

    def solve(self, rhs: Array, guess: Array | None = None, *, rtol: float | None = None) -> Array:
        """Collective.

        Args:
            guess: It is scaled to fit, so that a poor one does no harm.
            rtol: The relative error that will do, in place of the solver's own tolerance.
        """
        self._put(rhs, self._rhs)
        if self._iterates:
            self.ksp.rtol = self._rtol if rtol is None else self._pace.residual_for(rtol)
            self.ksp.setInitialGuessNonzero(guess is not None)
        if self._iterates and guess is not None:
            work, energy = total(self._comm, guess @ rhs, guess @ (self._matrix @ guess))
            self._put(guess * (work / energy if energy > 0 else 0.0), self._solution)
        iterations = solve_checked(self.ksp, self._rhs, self._solution, "the state equation")
        if self._iterates:
            self._pace.observe(iterations, self.ksp.rtol)
        return self._taken()

    def refresh(self) -> None:
        """Take up new values of the matrix, whose pattern must be the same. Collective."""
        if self._ranges is not None:  # PETSc itself notices a change of the matrix that it holds
            with self._gathered() as whole:
                whole.mat.copy(self.ksp.getOperators()[0], structure=True)

    def _gathered(self) -> Matrix:
        rows = sparse.vstack(self._comm.allgather(self._matrix.rows()))
        return Matrix.from_rows(MPI.COMM_SELF, rows, rows.shape[0])

    def probe(self, rhs: Array) -> tuple[Array, int]:
        """A rough solve that may fail: its last iterate and PETSc's reason for stopping."""
        tolerances = self.ksp.getTolerances()
        self.ksp.setTolerances(rtol=1e-2, max_it=50)
        self.ksp.setInitialGuessNonzero(False)
        self._put(rhs, self._rhs)
        self.ksp.solve(self._rhs, self._solution)
        self._pace.observe(self.ksp.getIterationNumber(), 1e-2)
        self.ksp.setTolerances(*tolerances)
        return self._taken(), self.ksp.getConvergedReason()

    def _put(self, owned: Array, vector: Any) -> None:
        if self._ranges is None:
            vector.array_w[:] = owned
        else:
            self._comm.Allgatherv(
                np.ascontiguousarray(owned), (vector.array_w, np.diff(self._ranges))
            )

    def _taken(self) -> Array:
        if self._ranges is None:
            return self._solution.array_r.copy()
        return self._solution.array_r[slice(*self._ranges[self._comm.rank :][:2])].copy()


def suits_factorisation(dimension: int, unknowns: int) -> bool:
    """Whether a sparse factor is small enough to beat multigrid over many solves."""
    return unknowns <= {1: 10**8, 2: 600_000, 3: 30_000}[dimension]
