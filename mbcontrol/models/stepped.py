"""What the linear models that step through time share."""

import numpy as np

from ..basics.checks import Array
from ..controls.loading import Loading
from ..fem.time_grid import TimeGrid
from ..fem.trajectory import Trajectory
from ..linalg.matrices import Owner
from ..operators.sweeps import suits_factors
from ..operators.time_steps import TimeSteps
from .boundable import BoundableModel
from .linearisation import Linearisation, of_linear_model
from .saddle import Evolution, Surrogate
from .updating import UpdatableModel


class SteppedModel(BoundableModel, UpdatableModel):
    """M ∂ₜy + A y = f + B u, by the θ-scheme."""

    solvers: tuple[str, ...] = ("reduced", "splitting", "minres", "direct")
    _equation: TimeSteps

    def _set_equation(
        self, grid: TimeGrid, equation: TimeSteps, loading: Loading, forcing: Array, fixed: Array
    ) -> None:
        """Once the goal is set.

        Args:
            forcing: f in each step.
            fixed: The initial state, and then the Dirichlet values at each time.
        """
        self._equation, self._stiffness, self._loading = equation, equation.exact, loading
        self._set_up(loading.layout, loading.components, fields=grid.steps, times=grid.times)
        self._load_weights = np.full(grid.steps, grid.tau)
        if loading.is_matched_by(self._tracking.lumped_rows()[1:]) and self._space.is_nodal:
            self.favoured_solvers = ("minres", "reduced")
        self._forcing, self._fixed = forcing, fixed
        self._take_up_data(None)

    def _take_up_data(self, initial: Array | None) -> None:
        fixed, free = self._fixed, self._space.free
        if initial is not None:
            fixed[0] = np.where(free, initial, fixed[0])
        self._guesses, self._evaluated = (None, None), None
        self._set_data(self._forcing, fixed + free * (fixed[0] - fixed))

    def linearisation(self, u: Array, loads: Array | None) -> Linearisation:
        equation, steps = self._equation, len(self._times) - 1
        lags = [(equation.implicit, 1), (equation.explicit, -1)]
        return of_linear_model(self._loading, self._tracking, lags, steps, equation.tau)

    def saddle(self) -> Evolution:
        return Evolution(self._loading, self._equation, self._tracking, self._mismatch)

    def stepping_surrogate(self, owner: Owner) -> Surrogate | None:
        if self._loading.nodes is None or not suits_factors(self._space, self._fields):
            return None
        sweeps = owner.keep(self._equation.sweeps(shifted=True, exact=True))
        tau = self._equation.tau
        return Surrogate(self._loading, self._tracking.lumped_rows()[1:] / tau, sweeps, tau)

    def simulate(self) -> Trajectory:
        """The state without control. It can serve as another model's target."""
        return self._field(self._uncontrolled.copy(), "state")

    def _field(self, rows: Array, name: str) -> Trajectory:
        return Trajectory(self._space.V, self._times, rows, name)
