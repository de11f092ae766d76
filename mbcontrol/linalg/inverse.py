"""Solves with one matrix, whose failures are noticed."""

import warnings
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..basics.checks import Array
from ..basics.parallel import total
from ..errors import Breakdown
from .hierarchy import Hierarchy, in_blocks
from .matrices import Matrix, Owner
from .options import (
    STATE,
    UNTUNED,
    configuring,
    default_options,
    factorisation,
    smoothing,
    tunes_linear_solver,
    v_cycle,
)

_ACCURATE = 1e-10  # the relative residual of a plain solve
_ROUND_OFF = 1e-14  # the backward error of a stable factorisation
_FACTORS = ("lu", "cholesky")


def solve_checked(ksp: Any, rhs: Any, solution: Any, what: str, transposed: bool = False) -> int:
    """Solve, and return the iterations taken; raise Breakdown unless the solve truly converged.

    An exception from a Python callback comes out as itself.
    """
    try:
        (ksp.solveTranspose if transposed else ksp.solve)(rhs, solution)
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
    """How slowly a Krylov solver converges, and so how far its error can exceed its residual.

    Args:
        usual: The largest condition number of a good V-cycle. With Gauss–Seidel as its smoother,
            that gains a digit in two iterations.
    """

    def __init__(self, usual: float = 1.5) -> None:
        self._usual, self._condition, self.is_known = usual, 1.0, False

    def residual_for(self, error: float) -> float:
        """The relative residual at which to stop for that relative error."""
        return max(error / self._condition, 1e-13)

    @property
    def is_slow(self) -> bool:
        return self._condition > self._usual

    def observe(self, iterations: int, rtol: float) -> None:
        self.is_known |= iterations > 0 and rtol <= 1e-5  # slow modes show late
        self._condition = max(self._condition, (iterations / np.log(2 / min(rtol, 1))) ** 2)


class Inverse(Owner):
    """Solves with a state equation's matrix, by a factorisation or with multigrid.

    A solver that the user has tuned may be loose, or no solver at all. So its solutions are
    refined until their true residual is small, and if that fails the default takes its place.

    Args:
        defaults: Further options for multigrid.

    Attributes:
        iterates: Whether it is a Krylov method, which takes no transposed solves.
    """

    def __init__(
        self,
        matrix: Matrix,
        dimension: int,
        *,
        direct: bool,
        symmetric: bool = True,
        pivoting: bool = False,
        defaults: Mapping[str, Any] | None = None,
        prefix: str = STATE,
    ) -> None:
        super().__init__()
        comm = self._comm = matrix.comm
        self._matrix, self.pace, mat = matrix, Pace(), matrix.mat
        self._ranges, self._is_tuned = None, tunes_linear_solver(prefix)
        krylov = "cg" if symmetric else "gmres"
        options: dict[str, Any] = {"ksp_type": krylov, "ksp_rtol": _ACCURATE, "ksp_max_it": 2000}
        options |= {"ksp_atol": 0, "ksp_divtol": 1e30, **v_cycle(dimension), **(defaults or {})}
        if direct and PETSc.Options(prefix).getString("pc_type", "lu") in _FACTORS:
            if comm.size > 1 and suits_copies(mat.getSize()[0]):
                self._ranges, mat = mat.getOwnershipRanges(), self.keep(matrix.gathered()).mat
            # PETSc's LU is twice as fast in blocks, but few other methods take them.
            if mat.getComm().size == 1 and mat.getBlockSize() > 1:
                is_plain = not (pivoting or self._is_tuned)
                mat = self.keep(mat.convert("baij", PETSc.Mat())) if is_plain else mat
            options = factorisation(mat, dimension, pivoting=pivoting)
        self._blocked, self._dimension = None, dimension
        smoother = smoothing(dimension, mat.getBlockSize() if symmetric else 1)
        if not (direct or self._is_tuned) and smoother["pc_type"] == "pbjacobi":
            self._blocked, self.pace = self.keep(in_blocks(matrix)), Pace(usual=4.5)
            options |= {f"mg_fine_{key}": value for key, value in smoother.items()}
        self.ksp = self.keep(PETSc.KSP().create(mat.getComm()))
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(mat if self._blocked is None else self._blocked.mat, mat)
        with default_options(prefix, options), configuring("the state equation's solver"):
            self.ksp.setFromOptions()
            if self.ksp.getType() == "preonly" and self.ksp.getPC().getType() not in _FACTORS:
                self.ksp.setType(krylov)
                self.ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
            self.ksp.setUp()
        self._solution, self._rhs = map(self.keep, mat.createVecs())
        self._rtol, self.iterates = min(self.ksp.rtol, _ACCURATE), self.ksp.getType() != "preonly"
        self._substitute: Inverse | None = None
        kind = {"direct": direct or not self.iterates, "symmetric": symmetric, "pivoting": pivoting}
        self._untuned = partial(
            Inverse, matrix, dimension, **kind, defaults=defaults, prefix=UNTUNED
        )

    def solve(
        self,
        rhs: Array,
        guess: Array | None = None,
        *,
        rtol: float | None = None,
        transposed: bool = False,
    ) -> Array:
        """Collective.

        Args:
            guess: It is scaled to fit, so that a poor one does no harm.
            rtol: The relative error that will do, in place of the solver's own tolerance.
            transposed: For a factorisation only.
        """
        if self._substitute is not None:
            return self._substitute.solve(rhs, guess, rtol=rtol, transposed=transposed)
        rtol = self._rtol if rtol is None else self.pace.residual_for(rtol)
        if not self._is_tuned:
            return self._solved(rhs, guess, rtol, transposed)
        try:
            return self._refined(rhs, guess, rtol, transposed)
        except Breakdown as failure:
            cause = str(failure)
        substitute = self._untuned()
        try:
            x = substitute.solve(rhs, transposed=transposed)
        except Breakdown:  # the matrix is at fault, and not the options
            substitute.destroy()
            raise Breakdown("linear_solver_failed", cause) from None
        self._substitute = self.keep(substitute)
        warnings.warn(f"{cause}. The default solver takes its place", stacklevel=1)
        return x

    def _solved(self, rhs: Array, guess: Array | None, rtol: float, transposed: bool) -> Array:
        self._put(rhs, self._rhs)
        if self.iterates:
            self.ksp.rtol = rtol
            self.ksp.setInitialGuessNonzero(guess is not None)
        if self.iterates and guess is not None:
            pairing, energy = total(self._comm, guess @ rhs, guess @ (self._matrix @ guess))
            self._put(guess * (pairing / energy if energy > 0 else 0.0), self._solution)
        iterations = solve_checked(
            self.ksp, self._rhs, self._solution, "the state equation", transposed
        )
        if self.iterates:
            self.pace.observe(iterations, rtol)
        return self._taken()

    def _refined(self, rhs: Array, guess: Array | None, rtol: float, transposed: bool) -> Array:
        """Until the residual is below rtol or is round-off, with the matrix at unit pivots."""
        matrix, roots = self._matrix, self._roots
        x, before = self._solved(rhs, guess, rtol, transposed), np.inf
        while True:
            residual = rhs - (matrix.transposed(x) if transposed else matrix @ x)
            parts = residual / roots, rhs / roots, x * roots
            left, load, size = np.sqrt(total(self._comm, *(part @ part for part in parts)))
            if left <= (enough := rtol * load + _ROUND_OFF * size):
                return x
            if not left < before / 5:
                raise Breakdown(
                    "linear_solver_failed",
                    f"the solver for the state equation leaves a relative residual of "
                    f"{left / load:.1e}; its PETSc options have the prefix {STATE}",
                )
            x = x + self._solved(residual, None, min(enough / left / 10, 1e-2), transposed)
            before = left

    @cached_property
    def _roots(self) -> Array:
        return np.sqrt(self._matrix.pivot_sizes())

    def refresh(self) -> None:
        """Take up new values of the matrix, in the same pattern. Collective."""
        vars(self).pop("_roots", None)
        if self._substitute is not None:
            self._substitute.refresh()
            return
        held = self.ksp.getOperators()[0]
        if held == self._matrix.mat:  # PETSc itself notices a change of the matrix that it holds
            return
        with Owner() as owner:
            mat = (
                self._matrix if self._ranges is None else owner.keep(self._matrix.gathered())
            ).mat
            if mat.getType() != held.getType():
                mat = owner.keep(mat.convert("baij", PETSc.Mat()))
            mat.copy(held, structure=True)

    def hierarchy(self) -> Hierarchy:
        """For the matrix's present values. The caller destroys it. Collective."""
        self._gamg.setUp()
        return Hierarchy(self._matrix, self._gamg, self._blocked)

    @cached_property
    def _gamg(self) -> Any:
        """The solver's own preconditioner, if it is of that type."""
        if (own := self.keep(self.ksp.getPC())).getType() == "gamg":
            return own
        gamg = self.keep(PETSc.PC().create(self._comm))
        gamg.setOptionsPrefix(UNTUNED)
        gamg.setOperators(self._matrix.mat)
        with default_options(UNTUNED, v_cycle(self._dimension)), configuring("multigrid"):
            gamg.setFromOptions()
            gamg.setUp()
        return gamg

    def probe(self, rhs: Array) -> tuple[Array, int]:
        """A rough solve that may fail: its last iterate and PETSc's reason for stopping."""
        tolerances = self.ksp.getTolerances()
        self.ksp.setTolerances(rtol=1e-2, max_it=50)
        self.ksp.setInitialGuessNonzero(False)
        self._put(rhs, self._rhs)
        self.ksp.solve(self._rhs, self._solution)
        self.pace.observe(self.ksp.getIterationNumber(), 1e-2)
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


def suits_copies(unknowns: int) -> bool:
    """Whether each rank should hold the whole factor, so that a solve costs one message.

    PETSc's PCREDUNDANT does the same, but takes MPI communicators, of which there are few.
    """
    return unknowns <= 50_000


def suits_factorisation(dimension: int, unknowns: int, copies: int = 1) -> bool:
    """Whether sparse factors beat multigrid over many solves, and that many fit into memory."""
    each, altogether = {1: (1e8, 1e8), 2: (6e5, 2e6), 3: (3e4, 2e5)}[dimension]
    return unknowns <= each and copies * unknowns <= altogether
