"""A V-cycle for fields that are coupled by terms of low order, such as a state and its adjoint:

    [ A  −G ] [y]
    [ M  Aᵀ ] [p].

It works on the hierarchy of A. The coupling GᵢᵢMᵢᵢ/Aᵢᵢ² is mostly small on fine levels, where the
fields are smoothed in turn. Where it is not, an incomplete factor smooths them together, with all
unknowns of a node in one block. On the coarsest level that factor is complete.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..basics.checks import Array
from .hierarchy import Hierarchy, Levels
from .interleaved import Blocks, Interleaved
from .krylov import PREFIX
from .matrices import Matrix, Owner
from .options import configuring, default_options, factor_on_each_rank, smoothing

_STRONG = 0.1  # the coupling above which smoothing the fields in turn may diverge
# A strong G or M of low rank makes an incomplete factor unstable, unless its diagonal is favoured.
_DAMPING = 0.8
_MOST_COARSEST = 5000  # unknowns; GAMG leaves more only where smoothing suffices
_WIDEST_FILLED = 4  # unknowns of a node, up to which a level of fill is affordable

# For an equation's field and another field, a multiple of a matrix.
type Couplings = Mapping[tuple[int, int], tuple[float, Levels]]


class CoupledCycle(Owner):
    """Its arrays have a row for each field. Collective.

    Args:
        transposed: For each field, whether its equation has Aᵀ in place of A.
        dimension: That of the mesh.
        has_barrier: Whether M will vary by many orders from node to node. Multipliers on a plateau
            of the state are then barely determined, and only a factor with fill smooths them.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        A: Matrix,
        transposed: Sequence[bool],
        dimension: int,
        *,
        has_barrier: bool = False,
    ) -> None:
        super().__init__()
        self._interpolations, block = hierarchy.interpolations, A.mat.getBlockSize()
        self._levels: list[_Level] = []
        for n, operator in enumerate(self.keep(hierarchy.operators(A))):
            is_exact = n == len(self._interpolations) and operator.mat.size[0] <= _MOST_COARSEST
            has_fill = has_barrier and n == 0 and len(transposed) * block <= _WIDEST_FILLED
            apart = smoothing(dimension, block if n == 0 and not any(transposed) else 1)
            together = factor_on_each_rank(A.comm, None if is_exact else int(has_fill))
            level = _Level(operator, transposed, None if is_exact else apart, together)
            self._levels.append(self.keep(level))

    def update(self, couplings: Couplings) -> None:
        """They stay the caller's, and must not change until the next update."""
        for n, level in enumerate(self._levels):
            level.update({at: (factor, levels[n]) for at, (factor, levels) in couplings.items()})

    def operator(self, field: int) -> Matrix:
        """A or Aᵀ, in the format whose products are fastest."""
        return self._levels[0].operators[field]

    def apply(self, rhs: Array) -> Array:
        self._levels[0].b.rows[:] = rhs
        self._cycle(0)
        return self._levels[0].x.rows.copy()

    def _cycle(self, n: int) -> None:
        level = self._levels[n]
        level.smooth(from_zero=True)
        if n < len(self._interpolations):
            interpolation, coarse = self._interpolations[n], self._levels[n + 1]
            for residual, load in zip(level.residuals(), coarse.b.vectors, strict=True):
                interpolation.multTranspose(residual, load)
            self._cycle(n + 1)
            for correction, x in zip(coarse.x.vectors, level.x.vectors, strict=True):
                interpolation.multAdd(correction, x, x)
            level.smooth(from_zero=False)


class _Fields(Owner):
    """An array with a row for each field, and PETSc's views of those rows."""

    def __init__(self, like: Matrix, fields: int) -> None:
        super().__init__()
        sizes, block = like.mat.getSizes()[0], like.mat.getBlockSize()
        self.rows = np.zeros((fields, sizes[0]))
        self.vectors = [
            self.keep(PETSc.Vec().createWithArray(row, sizes, block, like.comm))
            for row in self.rows
        ]


class _Smoother(Owner):
    def __init__(self, mat: Any, name: str, options: Mapping[str, Any]) -> None:
        super().__init__()
        self.mat, self._ksp = mat, self.keep(PETSc.KSP().create(mat.getComm()))
        self._ksp.setOptionsPrefix(prefix := f"{PREFIX}{name}_")
        self._ksp.setOperators(mat)
        untested = {"ksp_norm_type": "none", "ksp_convergence_test": "skip"}
        with default_options(prefix, {**options, **untested}), configuring("a smoother"):
            self._ksp.setFromOptions()
            self._ksp.setUp()
            self._ksp.getPC().setUpOnBlocks()

    def __call__(self, b: Any, x: Any, from_zero: bool) -> None:
        self._ksp.setInitialGuessNonzero(not from_zero)
        self._ksp.solve(b, x)


class _Level(Owner):
    """It improves x for the right-hand side b.

    Args:
        apart, together: The options of the two smoothers. The coarsest level has only the second.
    """

    def __init__(
        self,
        A: Matrix,
        transposed: Sequence[bool],
        apart: Mapping[str, Any] | None,
        together: Mapping[str, Any],
    ) -> None:
        super().__init__()
        self.x, self.b, self._r = (self.keep(_Fields(A, len(transposed))) for _ in range(3))
        self._image, self._options = self.keep(A.mat.createVecLeft()), (apart, together)
        backward = self.keep(A.transpose()) if any(transposed) else A
        self.operators = [backward if each else A for each in transposed]
        self._whole = self.keep(Interleaved(A, len(transposed), 1.0 if apart is None else _DAMPING))
        self._apart: dict[Matrix, _Smoother] = {}
        self._together: _Smoother | None = None
        self._of_whole = self.keep(Owner())

    def update(self, couplings: Blocks) -> None:
        self._couplings, (apart, together) = couplings, self._options
        self._is_strong = apart is None or self._couples_strongly()
        if apart is not None and not self._is_strong:
            for A in self.operators:
                if A not in self._apart:
                    self._apart[A] = self.keep(_Smoother(A.mat, "mg_levels", apart))
            return
        own = {(field, field): (1.0, A) for field, A in enumerate(self.operators)}
        whole = self._whole.assembled({**own, **couplings})
        if self._together is None or whole is not self._together.mat:
            self._of_whole.destroy()
            name = "mg_coarse" if apart is None else "mg_coupled"
            self._together = self._of_whole.keep(_Smoother(whole, name, together))
            self._whole_x, self._whole_b = map(self._of_whole.keep, whole.createVecs())

    def _couples_strongly(self) -> bool:
        A = self.operators[0]
        sizes = {at: np.abs(f * B.diagonal()) for at, (f, B) in self._couplings.items()}
        limit = _STRONG * A.diagonal() ** 2
        is_strong = any((size * sizes[j, i] > limit).any() for (i, j), size in sizes.items())
        return bool(A.comm.allreduce(is_strong))

    def smooth(self, *, from_zero: bool) -> None:
        if self._is_strong:
            self._smooth_together(from_zero)
            return
        for field, (A, x) in enumerate(zip(self.operators, self.x.vectors, strict=True)):
            load = self._load(field, known=field if from_zero else len(self.operators))
            self._apart[A](load, x, from_zero)

    def _smooth_together(self, from_zero: bool) -> None:
        assert self._together is not None
        if not from_zero:
            self.residuals()
        x, b = map(self._whole.nodal, (self.x.rows, (self.b if from_zero else self._r).rows))
        self._whole_b.array_w.reshape(b.shape)[:] = b
        self._together(self._whole_b, self._whole_x, from_zero=True)
        x[:] = self._whole_x.array_r.reshape(x.shape) + (0 if from_zero else x)

    def _load(self, field: int, known: int) -> Any:
        """The field's right-hand side, less its couplings with the first `known` fields."""
        load = self._r.vectors[field]
        self.b.vectors[field].copy(load)
        for (row, column), (factor, matrix) in self._couplings.items():
            if row == field and column < known:
                matrix.mat.mult(self.x.vectors[column], self._image)
                load.axpy(-factor, self._image)
        return load

    def residuals(self) -> list[Any]:
        for field, (A, x) in enumerate(zip(self.operators, self.x.vectors, strict=True)):
            load = self._load(field, known=len(self.operators))
            A.mat.mult(x, self._image)
            load.axpy(-1.0, self._image)
        return self._r.vectors
