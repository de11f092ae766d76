"""What the linear models without time share."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from dolfinx import fem

from ..basics.checks import Array
from ..linalg.matrices import Owner
from ..operators.balance import Balance
from ..operators.sweeps import Sweeps, suits_factors
from .boundable import BoundableModel
from .linearisation import Linearisation, of_linear_model
from .saddle import Saddle, Surrogate


class BalancedModel(BoundableModel):
    """A y = f + B u."""

    solvers: tuple[str, ...] = ("minres", "reduced", "splitting", "multigrid")
    _equation: Balance
    _load_weights = np.ones(1)

    def _set_equation(self, equation: Balance, forcing: Array) -> None:
        """Once the loading and the goal are set."""
        self._set_up(self._loading.layout, self._loading.components, fields=1)
        self._equation, self._stiffness = equation, equation.exact
        self._set_data(forcing[None], self._space.boundary_values[None])
        self._choose_stationary_solvers(parts=1, is_definite=equation.is_definite)

    def simulate(self) -> fem.Function:
        """The state without control, as a Function."""
        return self._field(self._uncontrolled, "state")

    def _field(self, rows: Array, name: str) -> Any:
        return self._space.function(rows[0], name)

    def linearisation(self, u: Array, loads: Array | None) -> Linearisation:
        found = of_linear_model(self._loading, self._tracking, [(self._equation.matrix, 1)], 1, 1)
        return found._replace(hierarchy=self._equation.hierarchy)

    def saddle(self) -> Saddle:
        equation = self._equation
        return Saddle(
            self._loading,
            equation,
            equation.matrix,
            self._tracking,
            self._mismatch,
            resists_multigrid=equation.give_up_weak_multigrid,
            transposed=equation.transposed,
            is_definite=equation.is_definite,
            hierarchy=equation.hierarchy,
        )

    def stepping_surrogate(self, owner: Owner) -> Surrogate | None:
        K, is_definite = self._equation.matrix, self._equation.is_definite
        is_symmetric = K is self._equation.transposed
        if self._loading.nodes is None or not suits_factors(self._space, 1):
            return None
        if is_symmetric and not is_definite:  # a shift could make it singular
            return None
        sweeps = Sweeps(self._space, K, K, 1, "factor", symmetric=is_symmetric, shifted=True)
        return Surrogate(self._loading, self._tracking.lumped_rows(), owner.keep(sweeps), 1.0)

    def _factorised(self) -> AbstractContextManager[None]:
        return self._equation.factorised()
