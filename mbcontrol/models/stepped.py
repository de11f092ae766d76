"""What the linear models that step through time share."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import largest
from ..controls.loading import Loading
from ..fem.time_grid import TimeGrid
from ..fem.trajectory import Trajectory
from ..linalg.matrices import Owner
from ..operators.impulse import impulse_hessian, is_affordable
from ..operators.sweeps import suits_factors
from ..operators.time_steps import TimeSteps
from .boundable import BoundableModel
from .linearisation import Linearisation, of_linear_model
from .saddle import Evolution, Surrogate

_FACTORED = {1: 500_000, 2: 40_000, 3: 15_000}  # the unknowns of all steps, by dimension


class SteppedModel(BoundableModel):
    """M ∂ₜy + A y = f + B u, by the θ-scheme."""

    solvers: tuple[str, ...] = ("reduced", "splitting", "minres")
    _equation: TimeSteps
    _dense_hessian: Array | None = None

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
        unknowns = grid.steps * self._space.global_size
        if not loading.layout.is_table and unknowns <= _FACTORED[self._space.dimension]:
            self.solvers = (*self.solvers, "direct")
        start = fixed + self._space.free * (fixed[0] - fixed)
        self._set_data(forcing, start)

    def hessian(self, u: Array, direction: Array) -> Array:
        if self._dense_hessian is None:
            return super().hessian(u, direction)
        return (self._dense_hessian @ direction.ravel()).reshape(direction.shape) / self.weights[
            :, None
        ]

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

    def weighted_hessian_matrix(self) -> Array | None:
        return self._dense_hessian

    def simulate(self) -> Trajectory:
        """The state without control. It can serve as another model's target."""
        return self._field(self._uncontrolled.copy(), "state")

    @contextmanager
    def _factorised(self) -> Iterator[None]:
        loading, tracking = self._loading, self._tracking
        steps, columns = loading.layout.rounds, loading.layout.places * self.components
        observed = int(largest(self.comm, np.count_nonzero(tracking.matrix.diagonal())))
        factors = tracking.row_factors[1:]
        is_uniform = len(tracking.metrics) == 1 and (factors[:-1] == factors[0]).all()

        def respond(column: int) -> Array:
            impulse = np.zeros((len(self.weights), self.components))
            impulse.ravel()[column : column + 1] = 1
            return self.tangent_and_states(impulse, impulse)[1]

        if loading.repeats_in_time and is_uniform and is_affordable(steps, columns, observed):
            self._dense_hessian = impulse_hessian(
                self.comm, respond, columns, tracking.matrix, factors
            )
        try:
            yield
        finally:
            self._dense_hessian = None

    def _field(self, rows: Array, name: str) -> Trajectory:
        return Trajectory(self._space.V, self._times, rows, name)
