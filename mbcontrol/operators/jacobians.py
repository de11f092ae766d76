"""The derivative of a step's residual with respect to its state, ready to be solved with."""

from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from ..basics.checks import Array
from ..fem.derivatives import Assemblies, Slot
from ..fem.paths import Path, Rows
from ..fem.space import Space
from ..fem.terms import Term
from ..linalg.two_way import TwoWayInverse
from .scaling import Scaling, largest_ratio


@dataclass
class Jacobian(Slot):
    inverse: TwoWayInverse = field(kw_only=True)
    space: Space = field(kw_only=True)
    _scaling: Scaling | None = None

    def scaling(self) -> Scaling:
        self._scaling = self._scaling or Scaling(self.space, (1, self.matrix))
        return self._scaling

    def backward_error(self, residual: Array, sizes: Array, enough: float) -> float:
        """The diagonal alone gives a bound, which is returned if it is small enough."""
        scales = np.abs(self.matrix.diagonal()) * sizes[self.space.components.labels]
        bound = largest_ratio(self.space.comm, residual, scales)
        if bound <= enough:
            return bound
        return largest_ratio(self.space.comm, residual, self.scaling().rows(sizes))

    def refresh(self) -> None:
        """Take up new values of the matrix."""
        self.key = self._scaling = None
        self.inverse.refresh()


class Jacobians(Assemblies):
    """With the Dirichlet conditions applied. Collective.

    Attributes:
        is_exact_anywhere: Whether they do not depend on the state.
    """

    _slots: dict[Rows, Any]

    def __init__(self, space: Space, term: Term, *, keeps_steps: bool) -> None:
        super().__init__(term, keeps_steps=keeps_steps)
        self._space = space
        self._last: Jacobian | None = None
        self.is_exact_anywhere = "state" not in term.uses
        # In 3D a factor that changes with the state or the control serves too few solves to pay.
        is_renewed = space.dimension == 3 and bool(term.uses)
        self._multigrid = space.is_nodal and not space.suits_factorisation(4 if is_renewed else 1)

    def final(self, path: Path, row: int) -> Jacobian:
        """At the path's state, which must not change any more."""
        return self._in_use(cast(Jacobian, self.at(path, row)))

    def solve(self, path: Path, row: int, rhs: Array, *, transposed: bool = False) -> Array:
        return self.final(path, row).inverse.solve(self._space.free * rhs, transposed=transposed)

    def for_iteration(self, path: Path, row: int, *, fresh: bool) -> tuple[Jacobian, bool]:
        """One for a state that still changes, and whether it belongs to the present state."""
        if self.is_exact_anywhere:
            return self.final(path, row), True
        if not fresh and (old := self._slots.get(self._place(path, row))):
            return self._in_use(old), False
        return self._in_use(self._fill(path, row)), True

    def _in_use(self, jacobian: Jacobian) -> Jacobian:
        """Where communicators run short, a step keeps its factor only until the next is used."""
        last, self._last = self._last, jacobian
        if last is not None and last is not jacobian and last.inverse.is_a_strain:
            last.inverse.release()
        return jacobian

    def lifted(self, path: Path, row: int, shift: Array) -> Array:
        """The change of the residual if the Dirichlet values move by the shift."""
        with self._term.matrix(path.values(row)) as whole:
            return whole @ shift

    def _fill(self, path: Path, row: Rows) -> Jacobian:
        slot, space = super()._fill(path, row), self._space
        space.constrained(slot.matrix)
        if isinstance(slot, Jacobian):
            slot.refresh()
            return slot
        inverse = TwoWayInverse(slot.matrix, space.dimension, multigrid=self._multigrid)
        jacobian = Jacobian(slot.matrix, inverse=self.keep(inverse), space=space)
        self._slots[self._place(path, row)] = jacobian
        return jacobian
